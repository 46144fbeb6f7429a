//! One solve, while it waits for a lane and after it has left it.

use super::Settings;
use crate::linalg::gram::triangle;
use crate::local::rules::{Goal, LEAST_MAGNITUDE, MAGNITUDE_SHARE};
use crate::local::{Criterion, LocalJob, Solution, Start};
use crate::objective::Task;
use crate::qp::Activity;
use crate::status::Status;

/// Rounding error above this share of ‖r‖ blurs the tests for a minimum, and is left to SQP.
pub const MOST_NOISE: f64 = 1e-9;
/// A solve that needs more evaluations than this is in a curved valley, for which SQP has remedies.
const MOST_EVALUATIONS: u64 = 30;

/// What a solve needs next.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Stage {
    /// Trust-region steps.
    #[default]
    Descending,
    /// A Newton step, since the residuals are too large for Gauss-Newton to converge quickly.
    Slow,
    /// The second-order test.
    Stationary,
    /// Nothing.
    Converged,
    /// SQP.
    Unfinished,
}

impl Stage {
    pub(super) const ALL: [Self; 5] =
        [Self::Descending, Self::Slow, Self::Stationary, Self::Converged, Self::Unfinished];

    /// Its place in [`Self::ALL`], as a lane can hold it.
    pub(super) fn code(self) -> f64 {
        f64::from(self as u8)
    }
}

/// The state of one solve. Its vectors are reused from job to job.
pub struct Iterate {
    pub stage: Stage,
    /// The number of its data set.
    pub data: usize,
    /// The rows of that which have weight.
    pub points: usize,
    pub p: Vec<f64>,
    pub cost: f64,
    pub iterations: usize,
    pub evaluations: u64,
    /// The accepted points, each with the evaluations so far, if paths are recorded.
    pub path: Vec<(Vec<f64>, u64)>,
    pub(super) goal: Goal,
    pub(super) evaluation_limit: u64,
    pub(super) lower: Vec<f64>,
    pub(super) upper: Vec<f64>,
    pub(super) data_norm: f64,
    /// Zero for a parameter that is itself zero, until there are derivatives to go by.
    pub(super) magnitudes: Vec<f64>,
    /// The lower triangle of [J r]ᵀ[J r], by rows. A last step that is not evaluated leaves it be.
    pub(super) gram: Vec<f64>,
    pub(super) radius: f64,
    /// The end of a Newton step that has yet to be tried, and the reduction that it predicts.
    pub(super) trial: Vec<f64>,
    pub(super) predicted: f64,
    /// The working set and its multipliers, once a solve with constraints has converged.
    pub(super) working_set: Vec<(Activity, f64)>,
}

impl Iterate {
    pub fn new(n: usize) -> Self {
        Self {
            stage: Stage::Unfinished,
            data: 0,
            points: 0,
            p: vec![0.0; n],
            cost: f64::INFINITY,
            iterations: 0,
            evaluations: 0,
            path: Vec::new(),
            goal: Goal::Explore,
            evaluation_limit: 0,
            lower: vec![0.0; n],
            upper: vec![0.0; n],
            data_norm: 0.0,
            magnitudes: vec![0.0; n],
            gram: vec![0.0; triangle(n + 1)],
            radius: 0.0,
            trial: vec![0.0; n],
            predicted: 0.0,
            working_set: Vec::new(),
        }
    }

    /// Begins `job`.
    pub fn reset(&mut self, job: &LocalJob<'_>) {
        let is_finite = job.p.iter().all(|p| p.is_finite());
        self.stage = if is_finite { Stage::Descending } else { Stage::Unfinished };
        (self.data, self.goal, self.cost) = (job.data, job.goal, f64::INFINITY);
        (self.iterations, self.evaluations) = (0, 0);
        self.evaluation_limit = job.evaluation_limit.unwrap_or(u64::MAX).min(MOST_EVALUATIONS);
        self.p.copy_from_slice(job.p);
        for (j, magnitude) in self.magnitudes.iter_mut().enumerate() {
            *magnitude = job.magnitudes.get(j).copied().unwrap_or(0.0);
        }
        self.path.clear();
    }

    /// Takes in what the data set says of this solve, and moves the start inside the bounds.
    pub(super) fn enter(&mut self, task: &Task<'_>) {
        if self.evaluations > 0 {
            return;
        }
        let region = task.region;
        (self.data_norm, self.points) = (task.residuals.data_norm(), task.points);
        region.clamp(&mut self.p);
        for (j, magnitude) in self.magnitudes.iter_mut().enumerate() {
            (self.lower[j], self.upper[j]) = (region.lower[j], region.upper[j]);
            let size = if *magnitude > 0.0 { *magnitude } else { self.p[j].abs() };
            if size > 0.0 {
                *magnitude = size.min(region.width(j)).max(LEAST_MAGNITUDE);
            }
        }
    }

    /// Keeps the present point, which took this many evaluations to reach.
    pub(super) fn record(&mut self, evaluations: u64) {
        self.path.push((self.p.clone(), evaluations));
    }

    /// Where SQP should resume, if this loop made any progress.
    pub fn resumption(&self) -> Option<Start<'_>> {
        let radius = if self.radius.is_normal() { self.radius } else { 0.0 };
        let start = Start { magnitudes: &self.magnitudes, radius, ..Start::at(&self.p) };
        (self.iterations > 0).then_some(Start { iterations: self.iterations, ..start })
    }

    /// Writes the whole of [J r]ᵀ[J r].
    pub fn write_gram(&self, out: &mut [f64]) {
        let order = self.p.len() + 1;
        for i in 0..order {
            for (j, &entry) in self.gram[triangle(i)..][..=i].iter().enumerate() {
                (out[i * order + j], out[j * order + i]) = (entry, entry);
            }
        }
    }

    /// Writes the solve's record, with this `status`. Returns false if rounding error matters, so that
    /// only SQP can judge the point.
    pub fn write(&self, settings: &Settings, status: Status, out: &mut Solution) -> bool {
        let (n, residual_norm) = (self.p.len(), (2.0 * self.cost).sqrt());
        let mut noise = settings.precision * (self.data_norm + residual_norm);
        for (j, &p) in self.p.iter().enumerate() {
            let (column, slope) =
                (self.gram[triangle(j + 1) - 1].sqrt(), self.gram[triangle(n) + j]);
            out.activity[j] = match (p == self.lower[j], p == self.upper[j]) {
                (true, true) => Activity::Equal,
                (true, false) if slope > 0.0 => Activity::Lower,
                (false, true) if slope < 0.0 => Activity::Upper,
                _ => Activity::Free,
            };
            let is_active = out.activity[j] != Activity::Free && slope.is_finite();
            out.multipliers[j] = if is_active { slope } else { 0.0 };
            out.lengths[j] = 0.0;
            if out.activity[j] != Activity::Equal {
                noise += f64::EPSILON * column * p.abs();
                let longest = self.magnitudes[j] / (MAGNITUDE_SHARE * settings.weights[j]);
                out.lengths[j] = (residual_norm / column).min(longest);
            }
        }
        for (index, &held) in self.working_set.iter().enumerate() {
            (out.activity[index], out.multipliers[index]) = held;
        }
        out.p.copy_from_slice(&self.p);
        out.magnitudes.copy_from_slice(&self.magnitudes);
        (out.cost, out.violation, out.noise, out.blur) = (self.cost, 0.0, noise, 0.0);
        (out.status, out.offender, out.settled) = (status, None, true);
        (out.iterations, out.evaluations) = (self.iterations, self.evaluations);
        // The last step squares the share of the cost that is left to remove.
        let left = (self.predicted / self.cost).powi(2);
        let criterion = if status.is_success() { Criterion::Reduction } else { Criterion::None };
        out.reason = criterion.at(left, settings.tolerances[self.goal as usize].optimality);
        noise <= MOST_NOISE * residual_norm
    }
}
