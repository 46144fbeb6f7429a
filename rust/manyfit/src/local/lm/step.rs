//! The Levenberg-Marquardt step within bounds, for one problem in each lane:
//!
//! (JᵀJ + μ W D²) d = −Jᵀr on the parameters that no bound holds.
//!
//! A lane that has its step only recomputes it while others go on, so no lane affects another.

use super::Evaluate;
use super::model::{Quadratic, hold};
use super::shape::Shape;
use super::subproblem::{Step, Subproblem};
use crate::linalg::lanes::{dot, factorize, forward, solve};
use crate::local::rules::{RADIUS_SLACK, crossing_excess};
use crate::simd::{Flags, Isa, Lanes};

/// Below this pivot, the scaled JᵀJ leaves a step too few digits.
pub const LEAST_PIVOT: f64 = 1e-9;
/// Keeps the floor of a pivot above the numbers that underflow.
pub const LEAST_FLOOR: f64 = 1e-290;
/// The damping that lifts a singular JᵀJ above the least pivot, even for a linear parameter.
pub const SINGULAR_DAMPING: f64 = 1e-6;
/// Factorisations allowed for finding μ, beyond one for each bound.
const MOST_ATTEMPTS: usize = 20;

/// The step, and the workspace that finds it.
pub struct DampedStep<S: Isa, Z: Shape> {
    step: Step<S, Z>,
    /// W D², and the least pivots.
    metric: Z::Vector<Lanes<S>>,
    floors: Z::Vector<Lanes<S>>,
    /// The parameters that a bound stops, and where.
    is_held: Z::Vector<Flags<S>>,
    stops: Z::Vector<Lanes<S>>,
    factor: Z::Square<Lanes<S>>,
    scratch: Z::Vector<Lanes<S>>,
}

impl<S: Isa, Z: Shape> DampedStep<S, Z> {
    #[inline(always)]
    pub fn new(isa: S, shape: Z) -> Self {
        let (zero, no) = (Lanes::splat(isa, 0.0), Flags::all(isa, false));
        Self {
            step: Step::new(isa, shape),
            metric: shape.vector(zero),
            floors: shape.vector(zero),
            is_held: shape.vector(no),
            stops: shape.vector(zero),
            factor: shape.square(zero),
            scratch: shape.vector(zero),
        }
    }

    /// The length of `d` in the trust region's norm. Leaves W D² d in the scratch.
    #[inline(always)]
    fn measure(&mut self) -> Lanes<S> {
        for ((out, &metric), &d) in self.scratch.iter_mut().zip(&*self.metric).zip(&*self.step.d) {
            *out = metric * d;
        }
        dot(&self.scratch, &self.step.d).sqrt()
    }

    /// Writes the step for one μ to `d`. Returns whether the matrix was safely definite.
    #[inline(always)]
    fn solve(&mut self, at: &Quadratic<S, Z>, damping: Lanes<S>, has_stops: bool) -> Flags<S> {
        let n = self.step.d.len();
        at.write_hessian(1.0, &mut self.factor);
        for (j, (d, &gradient)) in self.step.d.iter_mut().zip(at.gradient()).enumerate() {
            self.factor[j * (n + 1)] = self.factor[j * (n + 1)] + self.metric[j] * damping;
            *d = self.is_held[j].select(self.stops[j] - at.p[j], -gradient);
        }
        for j in 0..if has_stops { n } else { 0 } {
            let moved = self.stops[j] - at.p[j];
            if (!moved.eq(0.0)).any() {
                for i in 0..n {
                    let is_unmoved = self.is_held[i] | moved.eq(0.0);
                    self.step.d[i] = is_unmoved
                        .select(self.step.d[i], self.step.d[i] - at.hessian(i, j) * moved);
                }
            }
        }
        hold(&self.is_held, &mut self.factor);
        let is_definite = factorize(&mut self.factor, &self.floors);
        solve(&self.factor, &mut self.step.d);
        is_definite
    }

    /// The most by which the step leaps across zero in any nonlinear parameter.
    #[inline(always)]
    fn crossing_excess(&self, at: &Quadratic<S, Z>, weights: &[f64]) -> Lanes<S> {
        let mut most = self.step.length.like(0.0);
        for (j, &weight) in weights[..self.step.d.len()].iter().enumerate() {
            if weight == 1.0 {
                most = crossing_excess(at.magnitudes[j], at.p[j], at.p[j] + self.step.d[j])
                    .larger(most);
            }
        }
        most
    }

    /// Writes `trial`. In the lanes `among` these, holds the parameter that first passes its bound
    /// there, and returns where there is one.
    #[inline(always)]
    fn stop_at_first_bound(
        &mut self,
        at: &Quadratic<S, Z>,
        fraction: Lanes<S>,
        among: Flags<S>,
    ) -> Flags<S> {
        let mut passes = among & !among;
        for j in 0..self.step.d.len() {
            let limit = Self::limit(at, j, self.step.d[j], fraction);
            let is_past =
                ((at.p[j] + self.step.d[j] - limit) * self.step.d[j]).gt(0.0) & !self.is_held[j];
            self.step.trial[j] = self.is_held[j].select(self.stops[j], at.p[j] + self.step.d[j]);
            self.scratch[j] = is_past.select(limit, f64::NAN);
            passes = passes | is_past;
        }
        let meets = among & passes;
        if meets.any() {
            // The share of the step at which each limit is met; NaN where it is not.
            let mut first = fraction.like(f64::INFINITY);
            for j in 0..self.step.d.len() {
                first = ((self.scratch[j] - at.p[j]) / self.step.d[j]).smaller(first);
            }
            for j in 0..self.step.d.len() {
                let is_first = meets & ((self.scratch[j] - at.p[j]) / self.step.d[j]).le(first);
                self.is_held[j] = self.is_held[j] | is_first;
                self.stops[j] = is_first.select(self.scratch[j], self.stops[j]);
                self.floors[j] = is_first.select(0.0, self.floors[j]);
            }
        }
        meets
    }

    /// How far parameter `j` may go in the direction of `d`.
    #[inline(always)]
    fn limit(at: &Quadratic<S, Z>, j: usize, d: Lanes<S>, fraction: Lanes<S>) -> Lanes<S> {
        let bound = d.gt(0.0).select(at.upper[j], at.lower[j]);
        fraction.lt(1.0).select(at.p[j] + (bound - at.p[j]) * fraction, bound)
    }

    /// Sets the slope gᵀd, and the predicted reduction −gᵀd − ½ dᵀJᵀJ d.
    #[inline(always)]
    fn predict(&mut self, at: &Quadratic<S, Z>, damping: Lanes<S>, is_stopped: Flags<S>) {
        // A fixed parameter's derivative may be anything, even NaN.
        for ((out, &gradient), d) in self.scratch.iter_mut().zip(at.gradient()).zip(&*self.step.d) {
            *out = d.eq(0.0).select(0.0, gradient);
        }
        self.step.slope = dot(&self.scratch, &self.step.d);
        self.step.predicted =
            (damping * self.step.length * self.step.length - self.step.slope) * 0.5;
        if is_stopped.any() {
            let mut form = damping.like(0.0);
            for (i, &own) in self.step.d.iter().enumerate() {
                for (j, &other) in self.step.d[..=i].iter().enumerate() {
                    let product = own * other * if i == j { 0.5 } else { 1.0 };
                    form = form + product.eq(0.0).select(0.0, product * at.hessian(i, j));
                }
            }
            self.step.predicted = is_stopped.select(-self.step.slope - form, self.step.predicted);
        }
    }
}

impl<S: Isa, Z: Shape> Subproblem<S, Z> for DampedStep<S, Z> {
    const CERTIFIES: bool = true;

    #[inline(always)]
    fn step(&mut self) -> &mut Step<S, Z> {
        &mut self.step
    }

    #[inline(always)]
    fn rescale(&mut self, at: &Quadratic<S, Z>, weights: &[f64]) -> (Lanes<S>, Lanes<S>) {
        for (j, &weight) in weights[..self.step.d.len()].iter().enumerate() {
            let square = at.squared_scale(j, weight);
            self.is_held[j] = at.is_held(j);
            self.stops[j] = at.p[j];
            self.metric[j] = self.is_held[j].select(0.0, square * weight);
            self.floors[j] = self.is_held[j].select(0.0, square * LEAST_PIVOT + LEAST_FLOOR);
        }
        (self.measure(), (at.cost() * 2.0).sqrt())
    }

    /// From μ = 0, Newton's method on 1 / ‖d(μ)‖ never overshoots (Moré 1978), so it needs no safeguard.
    #[inline(always)]
    fn find(
        &mut self,
        _: &mut dyn Evaluate,
        at: &Quadratic<S, Z>,
        weights: &[f64],
        radius: &mut Lanes<S>,
        fraction: Lanes<S>,
        wanted: Flags<S>,
    ) {
        let mut damping = radius.like(0.0);
        let mut is_stopped = damping.gt(0.0);
        (self.step.is_found, self.step.is_singular) = (is_stopped, is_stopped);
        let mut is_open = wanted;
        for _ in 0..MOST_ATTEMPTS + weights.len() {
            let is_definite = self.solve(at, damping, is_stopped.any());
            self.step.length = self.measure();
            let is_singular = is_open & !is_definite & damping.lt(SINGULAR_DAMPING);
            self.step.is_singular = self.step.is_singular | is_singular;
            let is_sound = is_open & is_definite & self.step.length.is_finite();

            // Once a bound has stopped a step, μ is settled.
            let may_damp = is_sound & !is_stopped;
            if (may_damp & damping.gt(0.0)).any() {
                let excess = self.crossing_excess(at, weights);
                let leaps = may_damp & damping.gt(0.0) & excess.gt(1.0);
                let shorter = self.step.length * (1.0 / RADIUS_SLACK / RADIUS_SLACK) / excess;
                *radius = leaps.select(shorter.smaller(*radius), *radius);
            }
            let is_long = may_damp & (*radius * RADIUS_SLACK).lt(self.step.length);
            if is_long.any() {
                let form = forward(&self.factor, &mut self.scratch);
                let rise =
                    (self.step.length / *radius - 1.0) * self.step.length * self.step.length / form;
                damping = is_long.select(damping + rise, damping);
            }
            damping = is_singular.select(SINGULAR_DAMPING, damping);

            let meets_bound = self.stop_at_first_bound(at, fraction, is_sound & !is_long);
            is_stopped = is_stopped | meets_bound;
            self.step.is_found = self.step.is_found | is_sound & !is_long & !meets_bound;
            is_open = is_singular | is_long | meets_bound;
            if !is_open.any() {
                break;
            }
        }
        self.step.is_full = damping.eq(0.0) & !is_stopped;
        self.predict(at, damping, is_stopped);
        self.step.is_found = self.step.is_found & !self.step.predicted.lt(0.0);
    }
}
