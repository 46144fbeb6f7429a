//! The sprint's loop, for one problem in each lane. A lane that stops keeps its last point.

use super::model::{Frame, Metric, Quadratic, Step};
use crate::linalg::fixed::Vector;
use crate::simd::{Flags, Isa, Lanes, array_of};
use crate::sqp::certify::SMALL_CURVATURE;
use crate::sqp::curvature::FAST_FALL;
use crate::sqp::radius::{POOR, grown_radius};
use crate::status::Status;

/// A solve that takes longer than this is in a valley, and needs the general loop's remedies.
const MOST_ITERATIONS: usize = 12;
/// One poor step may be taken back, and tried again at this share of its length.
const RETREAT: f64 = 0.4;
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
    /// Whether the end must be shown to be no saddle.
    pub needs_test: bool,
}

/// The functions that a sprint runs on. Implementations must be `#[inline(always)]`.
pub trait Course<S: Isa, const N: usize> {
    fn evaluate(&mut self, frame: &Frame<S, N>, p: Vector<S, N>)
    -> Result<Quadratic<S, N>, Status>;

    /// Hears that the last point evaluated has been kept, in some lane.
    #[inline(always)]
    fn accept(&mut self) {}
}

/// The state of a sprint.
pub struct Runner<S: Isa, const N: usize> {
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

impl<S: Isa, const N: usize> Runner<S, N> {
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
            radius: at.misfit(),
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
        course: &mut impl Course<S, N>,
        frame: &Frame<S, N>,
        rules: Rules,
    ) -> Result<(), Status> {
        let (zero, stretch) = (Lanes::splat(frame.isa, 0.0), 1.0 / rules.approach);
        let is_tested = Flags::all(frame.isa, rules.needs_test);
        let mut past = Past { step: [zero; N], gain: zero, reach: zero };
        let mut has_stumbled = Flags::all(frame.isa, false);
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
            let is_probing = is_last & is_tested;
            self.is_stationary = self.is_stationary | is_last;
            self.last_step = is_last.select_each(step.d, self.last_step);
            self.last_gain = is_last.select(step.gain, self.last_gain);
            self.has_arrived = self.has_arrived | is_last & !is_probing;
            self.is_running = self.is_running & (is_probing | !is_last);

            // Symmetry can hold every iterate on the ridge through a saddle, where no step shows it.
            let rise = step.gain.larger(self.at.cost * 1e-10) * (8.0 * N as f64);
            let (mut d, mut mixed) = (step.d, [zero; N]);
            if is_probing.any() {
                mixed = frame.mixed_step(&step.factor, rise);
                d = array_of!(N, j => is_probing.select(d[j] + mixed[j], d[j]));
                self.is_running = self.is_running & frame.admits(self.p, d, stretch);
            }
            if !self.is_running.any() {
                break;
            }

            let p = array_of!(N, j => self.is_running.select(self.p[j] + d[j], self.p[j]));
            let trial = course.evaluate(frame, p)?;
            self.is_running = self.is_running & trial.is_finite();
            if is_probing.any() {
                let passes = self.is_gauss_newton_enough(&step, mixed, rise, &trial);
                self.has_arrived = self.has_arrived | self.is_running & is_probing & passes;
            }
            let ratio = (self.at.cost - trial.cost) / step.gain;
            let is_kept = ratio.like(POOR).le(ratio);
            self.is_running = self.is_running & !is_probing & (is_kept | !has_stumbled);
            has_stumbled = has_stumbled | !is_kept;
            if !self.is_running.any() {
                break;
            }

            let has_large_residuals =
                is_kept & (self.at.cost * FAST_FALL).le(trial.cost) & (ratio - 1.0).abs().gt(0.25);
            let moves = self.is_running & is_kept;
            if moves.any() {
                self.move_to(moves, frame, p, &trial);
                course.accept();
            }
            let grown = grown_radius(self.radius, step.length, ratio);
            self.radius = is_kept.select(grown, step.length * RETREAT);
            past = Past {
                step: d,
                gain: (step.is_full & is_kept).select(step.gain, 0.0),
                reach: self.radius / step.length,
            };
            self.is_running = self.is_running & !has_large_residuals;
            if !self.is_running.any() {
                break;
            }
        }
        Ok(())
    }

    /// Near a minimum each gain is a steady share of the last, so the next can be foretold.
    #[inline(always)]
    fn is_last(&self, step: &Step<S, N>, past: &Past<S, N>, rules: Rules) -> Flags<S> {
        let fastest = if rules.needs_test { FASTEST_TESTED_RATE } else { FASTEST_RATE };
        let rate = (step.gain / past.gain).smaller(1.0).larger(fastest);
        step.is_full & (step.gain * rate).le(self.at.cost * rules.optimality)
    }

    /// The general loop's test of that name, at a `probe` that lies `mixed` beyond the last step.
    /// Were JᵀJ the whole Hessian, the gradient there would be JᵀJ times `mixed`.
    #[inline(always)]
    fn is_gauss_newton_enough(
        &self,
        step: &Step<S, N>,
        mixed: Vector<S, N>,
        rise: Lanes<S>,
        probe: &Quadratic<S, N>,
    ) -> Flags<S> {
        let explained = self.at.times(mixed);
        let rest = step.factor.inverse_form(array_of!(N, j => probe.gradient[j] - explained[j]));
        rest.lt(rise * (SMALL_CURVATURE.powi(2) * 2.0 / N as f64))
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
