//! The loop, for one problem in each lane. A lane that stops keeps its last point.

use super::model::{DampedStep, Frame, Metric, Quadratic};
use crate::linalg::fixed::{Ldl, Vector, dot};
use crate::local::sqp::NEAR;
use crate::local::sqp::dominance::{MOST_AT_FIRST, MOST_AT_SECOND, MOST_IN_ALL};
use crate::local::sqp::escape::irregular;
use crate::local::sqp::radius::{POOR, grown_radius};
use crate::simd::{Flags, Isa, Lanes, array_of};
use crate::status::Status;

/// A solve that takes longer than this is in a valley, and needs the general loop's remedies.
const MOST_ITERATIONS: usize = 16;
/// This many poor steps may be taken back, and tried again at `RETREAT` of their length.
const MOST_REJECTIONS: f64 = 3.0;
const RETREAT: f64 = 0.4;
/// Near a minimum, each Gauss-Newton step leaves the share of the error by which its gain misses the
/// prediction. Above this, the residuals are large enough to repay a quasi-Newton term.
const SLOWEST_RATE: f64 = 0.4;
/// Gains are never assumed to shrink faster than this from one iteration to the next.
const FASTEST_RATE: f64 = 2e-3;
/// The same where the test for a minimum bounds the rate afterwards.
const FASTEST_TESTED_RATE: f64 = 3e-4;

/// What a solve is asked for.
#[derive(Clone, Copy)]
pub struct Rules {
    pub iteration_limit: usize,
    /// The relative gain that counts as none.
    pub optimality: f64,
    /// The share of the way to a bound that a step may go.
    pub approach: f64,
    /// How the end is shown to be no saddle, if it must be.
    pub test: Option<Probes>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Probes {
    AlongAxes,
    InTurn,
}

/// The functions that the loop runs on. Implementations must be `#[inline(always)]`.
pub trait Evaluate<S: Isa, const N: usize> {
    fn evaluate(&mut self, frame: &Frame<S, N>, p: Vector<S, N>)
    -> Result<Quadratic<S, N>, Status>;

    /// Hears that the last point evaluated has been kept, in some lane.
    #[inline(always)]
    fn accept(&mut self) {}
}

/// The state of the loop.
pub struct Iterate<S: Isa, const N: usize> {
    pub p: Vector<S, N>,
    pub at: Quadratic<S, N>,
    pub ranges: Vector<S, N>,
    pub radius: Lanes<S>,
    is_running: Flags<S>,
    /// Whether no step could gain more. The point may yet be a saddle.
    pub is_stationary: Flags<S>,
    /// Whether a minimum lies `last_step` away, `last_gain` lower: too near to need evaluating.
    pub has_arrived: Flags<S>,
    pub last_step: Vector<S, N>,
    pub last_gain: Lanes<S>,
}

/// What the last accepted steps leave behind.
struct Past<S: Isa, const N: usize> {
    step: Vector<S, N>,
    /// Its gain if it was a full step, and otherwise zero.
    gain: Lanes<S>,
    /// The trust radius as a multiple of its length.
    reach: Lanes<S>,
}

impl<S: Isa, const N: usize> Iterate<S, N> {
    #[inline(always)]
    pub fn new(
        p: Vector<S, N>,
        at: Quadratic<S, N>,
        ranges: Vector<S, N>,
        starts: Flags<S>,
    ) -> Self {
        let zero = at.cost.like(0.0);
        Self {
            p,
            at,
            ranges,
            radius: at.residual_norm(),
            is_running: starts & at.is_finite(),
            is_stationary: zero.gt(0.0),
            has_arrived: zero.gt(0.0),
            last_step: [zero; N],
            last_gain: zero,
        }
    }

    /// Iterates until every lane has arrived, or has met something out of the usual.
    #[inline(always)]
    pub fn run(
        &mut self,
        evaluator: &mut impl Evaluate<S, N>,
        frame: &Frame<S, N>,
        rules: Rules,
    ) -> Result<(), Status> {
        let (zero, stretch) = (Lanes::splat(frame.isa, 0.0), 1.0 / rules.approach);
        let mut past = Past { step: [zero; N], gain: zero, reach: zero };
        let mut rejections = zero;
        for iteration in 0..MOST_ITERATIONS.min(rules.iteration_limit) {
            let metric = Metric::new(frame, &self.at, self.ranges);
            if iteration > 0 {
                // The scaling changes with the point; the radius keeps its ratio to the last step.
                self.radius = past.reach * metric.length(past.step);
            }
            let step = metric.step(&self.at, self.radius, self.is_running);
            let is_allowed = step.is_full | !frame.leaps(self.p, step.d, self.ranges);
            self.is_running = step.is_sound & is_allowed & frame.admits(self.p, step.d, stretch);

            let is_last = self.is_running & self.is_last(&step, &past, rules);
            self.is_stationary = self.is_stationary | is_last;
            self.last_step = is_last.select_each(step.d, self.last_step);
            self.last_gain = is_last.select(step.gain, self.last_gain);
            self.is_running = self.is_running & !is_last;
            if !self.is_running.any() {
                break;
            }

            let p = array_of!(N, j => self.is_running.select(self.p[j] + step.d[j], self.p[j]));
            let trial = evaluator.evaluate(frame, p)?;
            self.is_running = self.is_running & trial.is_finite();
            let ratio = (self.at.cost - trial.cost) / step.gain;
            let is_kept = ratio.like(POOR).le(ratio);
            rejections = is_kept.select(rejections, rejections + 1.0);
            self.is_running = self.is_running & !rejections.gt(MOST_REJECTIONS);
            if !self.is_running.any() {
                break;
            }

            let is_near = step.gain.lt(self.at.cost * NEAR);
            let has_large_residuals = is_kept & is_near & (ratio - 1.0).abs().gt(SLOWEST_RATE);
            let moves = self.is_running & is_kept;
            if moves.any() {
                self.move_to(moves, frame, p, &trial);
                evaluator.accept();
            }
            let grown = grown_radius(self.radius, step.length, ratio);
            self.radius = is_kept.select(grown, step.length * RETREAT);
            past = Past {
                step: step.d,
                gain: (step.is_full & is_kept).select(step.gain, 0.0),
                reach: self.radius / step.length,
            };
            self.is_running = self.is_running & !has_large_residuals;
            if !self.is_running.any() {
                break;
            }
        }
        self.has_arrived = match rules.test {
            Some(probes) => self.rule_out_saddles(evaluator, frame, probes)?,
            None => self.is_stationary,
        };
        Ok(())
    }

    /// Near a minimum each gain is a steady share of the last, so the next can be foretold.
    #[inline(always)]
    fn is_last(&self, step: &DampedStep<S, N>, past: &Past<S, N>, rules: Rules) -> Flags<S> {
        let fastest = if rules.test.is_some() { FASTEST_TESTED_RATE } else { FASTEST_RATE };
        let rate = (step.gain / past.gain).smaller(1.0).larger(fastest);
        step.is_full & (step.gain * rate).le(self.at.cost * rules.optimality)
    }

    /// The test of [`dominance`](crate::local::sqp::dominance). Returns the stationary lanes that pass.
    #[inline(always)]
    fn rule_out_saddles(
        &self,
        evaluator: &mut impl Evaluate<S, N>,
        frame: &Frame<S, N>,
        probes: Probes,
    ) -> Result<Flags<S>, Status> {
        let zero = self.radius.like(0.0);
        let (factor, _) = Ldl::new(self.at.hessian, [zero; N]);
        // The square of an offset along one direction, in the norm of JᵀJ. It dwarfs the last step.
        let square = self.last_gain.larger(self.at.cost * 1e-10) * 16.0;
        let mut offset = frame.mixed_step(&factor, square, |k| irregular(k, 0));
        let (mut is_open, mut passes, mut total) = (self.is_stationary, zero.gt(0.0), zero);
        let turns = if probes == Probes::AlongAxes { N } else { 2 };
        for turn in 0..turns {
            if probes == Probes::AlongAxes {
                offset = frame.mixed_step(&factor, square, |k| f64::from(k == turn));
            }
            let d = array_of!(N, j => self.last_step[j] + offset[j]);
            is_open = is_open & frame.admits(self.p, d, 1.0);
            if !is_open.any() {
                break;
            }
            // Were JᵀJ the whole Hessian, the gradient there would be JᵀJ times the offset.
            let p = array_of!(N, j => is_open.select(self.p[j] + d[j], self.p[j]));
            let (probe, explained) = (evaluator.evaluate(frame, p)?, self.at.times(offset));
            let rest = array_of!(N, j => probe.gradient[j] - explained[j]);
            let product = factor.solve(rest);
            let share = (dot(rest, product) / square).abs().sqrt();
            is_open = is_open & probe.is_finite();
            if probes == Probes::AlongAxes {
                total = total + share * share;
                is_open = is_open & total.lt(MOST_IN_ALL.powi(2));
            } else {
                let limit = if turn == 0 { MOST_AT_FIRST } else { MOST_AT_SECOND };
                passes = passes | is_open & share.lt(limit);
                is_open = is_open & !passes;
                offset = array_of!(N, j => product[j] / share);
            }
        }
        Ok(if probes == Probes::AlongAxes { is_open } else { passes })
    }

    #[inline(always)]
    fn move_to(
        &mut self,
        moves: Flags<S>,
        frame: &Frame<S, N>,
        p: Vector<S, N>,
        at: &Quadratic<S, N>,
    ) {
        let p = moves.select_each(p, self.p);
        (self.ranges, self.p) = (frame.follow(self.ranges, self.p, p), p);
        self.at.replace(moves, at);
    }
}
