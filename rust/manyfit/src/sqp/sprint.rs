//! The main loop's usual case, at a size fixed when compiling.
//!
//! In most iterations of a small fit no constraint binds, JᵀJ is well conditioned, and the step
//! does what was predicted. Such an iteration needs no QP, merit function or quasi-Newton term,
//! and fits in registers. The first that is otherwise hands the solve to the general loop.

use std::array::from_fn;

use super::certify::SMALL_CURVATURE;
use super::curvature::FAST_FALL;
use super::damping::Damping;
use super::escape::irregular;
use super::scaling::least_scale;
use super::subproblem::{CHOLESKY_DAMPING, Step};
use super::{Flow, Goal, POOR, Point, Solver, Task, next_radius};
use crate::linalg::fixed::{Ldl, array, dot};
use crate::linalg::{Fixed, axpy, larger, with_size};
use crate::region::Region;
use crate::status::Status;

/// A solve that takes longer than this is in a valley, and needs the general loop's remedies.
const MOST_ITERATIONS: usize = 12;
/// The least pivot of the scaled JᵀJ.
const LEAST_PIVOT: f64 = 1e-9;
/// Gains are never assumed to shrink faster than this from one iteration to the next.
const FASTEST_RATE: f64 = 2e-3;
/// The same where the test for a minimum bounds the rate afterwards.
const FASTEST_TESTED_RATE: f64 = 3e-4;

/// Symmetry can hold every iterate on the ridge through a saddle. So steps that gain less than
/// `NUDGE_BELOW` of the cost get a nudge, in a direction that mixes all, worth `NUDGE` of their gain.
/// Off a saddle it would grow. If it has instead fallen to `NUDGE_DECAY` of one direction's share
/// within an iteration, the point is a minimum, and no evaluation need be spent to show that.
const NUDGE_BELOW: f64 = 0.9;
const NUDGE: f64 = 3e-4;
const NUDGE_DECAY: f64 = 0.1;

impl Solver {
    /// Iterates while the case is the usual one. Leaves the trust radius for the general loop.
    pub(super) fn sprint(&mut self, task: &mut Task<'_>, goal: Goal) -> Flow {
        let (region, options) = (task.region, &self.options);
        let is_steered = options.step_limit.is_some()
            || options.line_search_tolerance.is_some()
            || options.infinite_step_size.is_some()
            || options.unit_initial_hessian;
        if is_steered || region.total() > region.n || !task.is_compiled() {
            return Ok(());
        }
        with_size!(region.n, size => self.sprint_with(size, task, goal), _ => Ok(()))
    }

    #[inline(never)]
    fn sprint_with<const N: usize>(
        &mut self,
        size: Fixed<N>,
        task: &mut Task<'_>,
        goal: Goal,
    ) -> Flow {
        let frame = Frame::<N>::new(task.region, &self.model.scaling.weights);
        // An affine model is solved in one step, and has no saddles.
        let needs_test = goal == Goal::Certify && !task.is_affine();
        let fastest_rate = if needs_test { FASTEST_TESTED_RATE } else { FASTEST_RATE };
        let mut past = Past { step: [0.0; N], gain: 0.0, reach: 0.0, nudges: [0.0; 2] };
        self.state.radius = self.point.misfit();
        while self.state.iterations < MOST_ITERATIONS.min(self.state.iteration_limit) {
            let model = Model::new(&frame, &self.point, &self.ranges);
            if past.reach > 0.0 {
                // The scaling changes with the point; the radius keeps its ratio to the last step.
                self.state.radius = std::mem::take(&mut past.reach) * model.length(past.step);
            }
            let Some((mut d, step, factor)) = model.solve(self.state.radius) else { break };
            let (cost, is_full) = (self.point.cost, step.damping == 0.0);

            // Near a minimum each gain is a steady share of the last, so the next can be foretold.
            let next_gain = step.gain * (step.gain / past.gain).clamp(fastest_rate, 1.0);
            if is_full && next_gain <= self.state.optimality * cost {
                let has_died_out =
                    past.gain < 1e-2 * cost && step.gain < NUDGE_DECAY / N as f64 * past.nudges[1];
                let is_minimum = self.place_trial(&frame, d)
                    && (!needs_test
                        || has_died_out
                        || self.probe_beyond(task, &frame, &factor, d, step.gain)?);
                return if is_minimum { self.finish_sprint(task, d, step.gain) } else { Ok(()) };
            }

            let nudge = if needs_test && is_full && step.gain < cost * NUDGE_BELOW {
                NUDGE * step.gain
            } else {
                0.0
            };
            if nudge > 0.0 {
                let mixed = frame.mixed_step(&factor, nudge);
                d = from_fn(|j| d[j] + mixed[j]);
            }
            if !self.place_trial(&frame, d) {
                break;
            }
            if !is_full && self.rein_in(task, &step) {
                continue;
            }

            self.sampler.evaluator.linearize(task, &mut self.trial)?;
            let ratio = (cost - self.trial.cost) / step.gain;
            if !(self.trial.linearized && ratio >= POOR) {
                break;
            }
            self.move_to_trial(size, task.region);
            self.state.radius = next_radius(self.state.radius, &step, step.gain, ratio);
            let (gain, nudges) =
                if is_full { (step.gain, [nudge, past.nudges[0]]) } else { (0.0, [0.0; 2]) };
            past = Past { step: d, gain, reach: self.state.radius / step.length, nudges };
            let has_large_residuals =
                self.point.cost >= FAST_FALL * cost && (ratio - 1.0).abs() > 0.25;
            if has_large_residuals {
                break;
            }
        }
        Ok(())
    }

    /// Puts `trial` at the end of the step `d`; false if that comes too near a bound.
    #[inline(always)]
    fn place_trial<const N: usize>(&mut self, frame: &Frame<N>, d: [f64; N]) -> bool {
        let (p, stretch) = (array::<N>(&self.point.p), 1.0 / self.state.approach);
        self.trial.p[..N].copy_from_slice(&from_fn::<_, N, _>(|j| p[j] + d[j]));
        (0..N).fold(true, |is_inside, j| {
            let far = p[j] + stretch * d[j];
            is_inside & (frame.lower[j] < far) & (far < frame.upper[j])
        })
    }

    /// Ends the solve with a step `d` that is too short to need evaluating, unless rounding matters.
    fn finish_sprint<const N: usize>(&mut self, task: &Task<'_>, d: [f64; N], gain: f64) -> Flow {
        let precision = self.options.function_precision;
        self.model.scaling.update(Fixed::<N>, task, &self.point, &self.ranges, precision);
        if self.model.scaling.noise > 1e-9 * self.point.misfit() {
            return Ok(());
        }
        self.model.qp.clear();
        axpy(1.0, &d, &mut self.point.p[..N]);
        self.point.cost -= gain;
        Err(Status::Converged.into())
    }

    /// The test of [`Self::is_gauss_newton_enough`], at a probe beyond the last step `d`.
    #[inline(never)]
    fn probe_beyond<const N: usize>(
        &mut self,
        task: &mut Task<'_>,
        frame: &Frame<N>,
        factor: &Ldl<N>,
        d: [f64; N],
        gain: f64,
    ) -> Flow<bool> {
        let rise = 8.0 * N as f64 * gain.max(1e-10 * self.point.cost);
        let mixed = frame.mixed_step(factor, rise);
        if !self.place_trial(frame, from_fn(|j| d[j] + mixed[j])) {
            return Ok(false);
        }
        self.sampler.evaluator.linearize(task, &mut self.trial)?;
        // Were JᵀJ the whole Hessian, the gradient there would be JᵀJ times `mixed`.
        let (hessian, gradient) = (frame.system(&self.point).0, frame.system(&self.trial).1);
        let unexplained = factor.inverse_form(from_fn(|j| gradient[j] - dot(hessian[j], mixed)));
        Ok(self.trial.linearized && unexplained < SMALL_CURVATURE.powi(2) * 2.0 * rise / N as f64)
    }
}

/// What the last accepted steps leave behind.
struct Past<const N: usize> {
    step: [f64; N],
    /// Its gain if it was a full step, and otherwise zero.
    gain: f64,
    /// The trust radius as a multiple of its length, until that has been applied.
    reach: f64,
    /// What its nudge, and that of the step before, added to the cost.
    nudges: [f64; 2],
}

/// What stays the same through a solve.
struct Frame<const N: usize> {
    /// The bounds, which are infinite for a pinned parameter: its steps are zero.
    lower: [f64; N],
    upper: [f64; N],
    is_pinned: [bool; N],
    weights: [f64; N],
}

impl<const N: usize> Frame<N> {
    #[inline(always)]
    fn new(region: &Region, weights: &[f64]) -> Self {
        let (lower, upper) = (array::<N>(&region.lower), array::<N>(&region.upper));
        let is_pinned: [bool; N] = from_fn(|j| lower[j] == upper[j]);
        Self {
            lower: from_fn(|j| if is_pinned[j] { f64::NEG_INFINITY } else { lower[j] }),
            upper: from_fn(|j| if is_pinned[j] { f64::INFINITY } else { upper[j] }),
            is_pinned,
            weights: array(weights),
        }
    }

    /// JᵀJ and Jᵀr, with rows of the identity for pinned parameters.
    #[inline(always)]
    fn system(&self, point: &Point) -> ([[f64; N]; N], [f64; N]) {
        let gram = &point.gram[..(N + 1) * (N + 1)];
        let mut hessian: [[f64; N]; N] = from_fn(|i| array(&gram[i * (N + 1)..]));
        let mut gradient = array(&gram[N * (N + 1)..]);
        for j in 0..if self.is_pinned == [false; N] { 0 } else { N } {
            if self.is_pinned[j] {
                (0..N).for_each(|k| (hessian[j][k], hessian[k][j]) = (0.0, 0.0));
                (hessian[j][j], gradient[j]) = (1.0, 0.0);
            }
        }
        (hessian, gradient)
    }

    /// A step that mixes all directions alike, and from a minimum would add about `rise` to the cost.
    #[inline(always)]
    fn mixed_step(&self, factor: &Ldl<N>, rise: f64) -> [f64; N] {
        let each = |k: usize| if self.is_pinned[k] { 0.0 } else { 2.0 / N as f64 * rise };
        factor.backward(from_fn(|k| irregular(k, 0) * (each(k) * factor.inverse_pivot(k)).sqrt()))
    }
}

/// gᵀd + ½ dᵀJᵀJ d, in the parameters' own units.
struct Model<'a, const N: usize> {
    frame: &'a Frame<N>,
    point: &'a Point,
    /// The squared scales D².
    squares: [f64; N],
}

impl<'a, const N: usize> Model<'a, N> {
    #[inline(always)]
    fn new(frame: &'a Frame<N>, point: &'a Point, ranges: &[f64]) -> Self {
        let (gram, ranges, misfit) =
            (&point.gram[..N * (N + 1)], array::<N>(ranges), point.misfit());
        let square = |j: usize| {
            larger(least_scale(misfit, ranges[j], frame.weights[j]).powi(2), gram[j * (N + 2)])
        };
        Self {
            frame,
            point,
            squares: from_fn(|j| if frame.is_pinned[j] { 1.0 } else { square(j) }),
        }
    }

    /// W D² d.
    #[inline(always)]
    fn weigh(&self, d: [f64; N]) -> [f64; N] {
        from_fn(|j| self.frame.weights[j] * self.squares[j] * d[j])
    }

    #[inline(always)]
    fn length(&self, d: [f64; N]) -> f64 {
        dot(self.weigh(d), d).sqrt()
    }

    /// The step of length at most about `radius`, and its factor; `None` if JᵀJ is ill-conditioned.
    #[inline(always)]
    fn solve(&self, radius: f64) -> Option<([f64; N], Step, Ldl<N>)> {
        let mut damping = Damping::new(0.0, CHOLESKY_DAMPING, radius);
        for _ in 0..Damping::ATTEMPTS {
            let (mut hessian, gradient) = self.frame.system(self.point);
            let added = self.weigh([damping.value; N]);
            (0..N).for_each(|j| hessian[j][j] += added[j]);
            let factor =
                Ldl::new(hessian, self.squares.map(|square| LEAST_PIVOT * square + 1e-290))?;
            let d = factor.solve(gradient.map(|g| -g));
            let length = self.length(d);
            if damping.fits(length) {
                let (slope, damping) = (dot(gradient, d), damping.value);
                let gain = 0.5 * (damping * length * length - slope);
                return Some((d, Step { length, gain, slope, damping, ..Step::default() }, factor));
            }
            damping.adjust(length, factor.inverse_form(self.weigh(d)));
        }
        None
    }
}
