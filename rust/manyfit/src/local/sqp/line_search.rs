//! Looks along an accepted step for a better point than its end.

use super::incumbent::Incumbent;
use super::oracle::Oracle;
use super::subproblem::Step;
use super::trial::Trial;
use crate::linalg::{dot, norm};
use crate::local::rules::{self, CHOLESKY_DAMPING, scalar};
use crate::options::Options;
use crate::status::Status;

/// Newton's steps shrink by 1 − 1/k at a root of order k, so by ½ or less, and not at all on an exponential.
const MULTIPLE_ROOT_RATE: f64 = 0.4;
const EXPONENTIAL_RATE: f64 = 0.9;
/// The squared cosine of the angle, about 8°, within which two steps are along one line.
const ALIGNED: f64 = 0.98;

pub struct LineSearch {
    /// The last accepted step.
    pub last_step: Vec<f64>,
    /// Full steps in a row along one line.
    aligned: usize,
    step_limit: Option<f64>,
    tolerance: Option<f64>,
}

impl LineSearch {
    pub fn new(n: usize, options: &Options) -> Self {
        let (step_limit, tolerance) = (options.step_limit, options.line_search_tolerance);
        Self { last_step: vec![0.0; n], aligned: 0, step_limit, tolerance }
    }

    pub fn clear(&mut self) {
        self.last_step.fill(0.0);
        self.aligned = 0;
    }

    /// The largest multiple of `step` from `p` that the user's step limit allows.
    pub fn longest_multiple(&self, p: &[f64], step: &[f64]) -> f64 {
        self.step_limit.map_or(f64::INFINITY, |limit| limit * (1.0 + norm(p)) / norm(step))
    }

    /// Leaves the best point found in `trial`.
    pub fn run(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        step: &Step,
    ) -> Result<(), Status> {
        let longest = self.longest_multiple(&here.point.p, &trial.step);
        let is_full = step.damping <= 10.0 * CHOLESKY_DAMPING;
        let rate = if is_full { self.rate(&trial.step, &here.magnitudes) } else { 0.0 };
        self.aligned = if rate > MULTIPLE_ROOT_RATE { self.aligned + 1 } else { 0 };
        let fall = trial.point.cost / here.point.cost;

        // Full steps that hardly shrink, along one line, mark a multiple root or the side of an
        // exponential, where Gauss-Newton needs dozens of iterations to do what doubling does.
        let height = trial.point.residual_norm() / oracle.task.residuals.data_norm();
        let costs = [here.point.cost, step.reduction, trial.point.cost].map(scalar);
        if is_full && rules::is_on_exponential(costs, scalar(height)).lane(0) {
            let multiple = rules::multiple_past_exponential(height);
            try_multiple(oracle, here, trial, multiple.min(longest), true)?;
        } else if self.aligned >= 2 {
            let is_exponential = rate > EXPONENTIAL_RATE && fall < 0.2;
            let (growth, most) = if is_exponential { (4.0, 256.0) } else { (2.0, 64.0) };
            let mut multiple = growth;
            while multiple <= longest.min(most)
                && try_multiple(oracle, here, trial, multiple, is_exponential)?
            {
                multiple *= growth;
            }
        }
        self.tolerance.map_or(Ok(()), |tolerance| refine(oracle, here, trial, tolerance, longest))
    }

    /// The length of `step` beside that of the last one, or zero if it turns aside.
    fn rate(&self, step: &[f64], magnitudes: &[f64]) -> f64 {
        let (mut along, mut new, mut old) = (0.0, 0.0, 0.0);
        for ((step, last), magnitude) in step.iter().zip(&self.last_step).zip(magnitudes) {
            let (step, last) = (step / magnitude, last / magnitude);
            (along, new, old) = (along + step * last, new + step * step, old + last * last);
        }
        if along > 0.0 && along * along > ALIGNED * new * old { (new / old).sqrt() } else { 0.0 }
    }
}

/// Takes secant steps until the slope is below `tolerance` of its first value.
fn refine(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
    tolerance: f64,
    longest: f64,
) -> Result<(), Status> {
    const MOST_SECANTS: usize = 5;
    let first_slope = dot(here.point.gradient(), &trial.step);
    let (mut last_multiple, mut last_slope, mut multiple) = (0.0, first_slope, 1.0);
    for _ in 0..MOST_SECANTS {
        let slope = dot(trial.point.gradient(), &trial.step);
        let secant = multiple - slope * (multiple - last_multiple) / (slope - last_slope);
        let next = secant.max(0.1 * multiple).min(4.0 * multiple).min(longest);
        let is_done = first_slope >= 0.0 || slope.abs() <= tolerance * -first_slope;
        if is_done || next == multiple || !try_multiple(oracle, here, trial, next, false)? {
            break;
        }
        (last_multiple, last_slope, multiple) = (multiple, slope, next);
    }
    Ok(())
}

/// Tries this multiple of the step, and makes it the trial point if it is better.
fn try_multiple(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
    multiple: f64,
    is_exponential: bool,
) -> Result<bool, Status> {
    for ((to, from), step) in trial.spare.p.iter_mut().zip(&here.point.p).zip(&trial.step) {
        *to = from + multiple * step;
    }
    oracle.visit(&mut trial.spare)?;
    // High on an exponential, the merit's weights say nothing of the points far below.
    let has_descended = is_exponential && trial.spare.cost < 1e-3 * trial.point.cost;
    let merit = |point| here.merit_of(oracle.region, point);
    let is_better = (has_descended || merit(&trial.spare) < merit(&trial.point))
        && oracle.complete(&mut trial.spare, &here.magnitudes)?;
    if is_better {
        trial.promote_spare();
    }
    Ok(is_better)
}
