//! The Levenberg-Marquardt step within bounds, for one problem in each lane:
//!
//! (JᵀJ + μ W D²) d = −Jᵀr on the parameters that no bound holds.
//!
//! A lane that has its step only recomputes it while others go on, so no lane affects another.

use super::model::{Quadratic, hold};
use super::shape::Shape;
use crate::linalg::lanes::{dot, factorize, forward, solve};
use crate::local::rules::{RADIUS_SLACK, crossing_excess};
use crate::simd::{Flags, Isa, Lanes};

/// Below this pivot, the scaled JᵀJ leaves a step too few digits.
pub const LEAST_PIVOT: f64 = 1e-9;
/// Keeps the floor of a pivot above the numbers that underflow.
pub const LEAST_FLOOR: f64 = 1e-290;
/// The damping that lifts a singular JᵀJ above the least pivot, even for a linear parameter.
const SINGULAR_DAMPING: f64 = 1e-6;
/// Factorisations allowed for finding μ, beyond one for each bound.
const MOST_ATTEMPTS: usize = 20;

/// A proposed step, and the workspace that finds it.
pub struct DampedStep<S: Isa, Z: Shape> {
    pub d: Z::Vector<Lanes<S>>,
    /// Where it ends: exactly on the bounds that it meets.
    pub trial: Z::Vector<Lanes<S>>,
    /// In the trust region's norm.
    pub length: Lanes<S>,
    /// The reduction of the cost that the model predicts, and the cost's slope along the step.
    pub predicted: Lanes<S>,
    pub slope: Lanes<S>,
    /// Whether it is undamped, and meets no new bound.
    pub is_full: Flags<S>,
    /// Whether JᵀJ had to be damped to be factorised.
    pub is_singular: Flags<S>,
    /// Whether there is a step at all.
    pub is_found: Flags<S>,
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
            d: shape.vector(zero),
            trial: shape.vector(zero),
            length: zero,
            predicted: zero,
            slope: zero,
            is_full: no,
            is_singular: no,
            is_found: no,
            metric: shape.vector(zero),
            floors: shape.vector(zero),
            is_held: shape.vector(no),
            stops: shape.vector(zero),
            factor: shape.square(zero),
            scratch: shape.vector(zero),
        }
    }

    /// Takes the trust region's norm from the point `at`.
    #[inline(always)]
    pub fn rescale(&mut self, at: &Quadratic<S, Z>, weights: &[f64]) {
        for (j, &weight) in weights[..self.d.len()].iter().enumerate() {
            let square = at.squared_scale(j, weight);
            self.is_held[j] = at.is_held(j);
            self.stops[j] = at.p[j];
            self.metric[j] = self.is_held[j].select(0.0, square * weight);
            self.floors[j] = self.is_held[j].select(0.0, square * LEAST_PIVOT + LEAST_FLOOR);
        }
    }

    /// The length of `d` in that norm. Leaves W D² d in the scratch.
    #[inline(always)]
    pub fn measure(&mut self) -> Lanes<S> {
        for ((out, &metric), &d) in self.scratch.iter_mut().zip(&*self.metric).zip(&*self.d) {
            *out = metric * d;
        }
        dot(&self.scratch, &self.d).sqrt()
    }

    /// Finds steps no longer than about `radius` for the lanes that are `wanted`. They go at most the
    /// share `fraction` of the way to a bound.
    ///
    /// From μ = 0, Newton's method on 1 / ‖d(μ)‖ never overshoots (Moré 1978), so it needs no safeguard.
    #[inline(always)]
    pub fn find(
        &mut self,
        at: &Quadratic<S, Z>,
        weights: &[f64],
        radius: &mut Lanes<S>,
        fraction: Lanes<S>,
        wanted: Flags<S>,
    ) {
        let mut damping = radius.like(0.0);
        let mut is_stopped = damping.gt(0.0);
        (self.is_found, self.is_singular) = (is_stopped, is_stopped);
        let mut is_open = wanted;
        for _ in 0..MOST_ATTEMPTS + weights.len() {
            let is_definite = self.solve(at, damping, is_stopped.any());
            self.length = self.measure();
            let is_singular = is_open & !is_definite & damping.lt(SINGULAR_DAMPING);
            self.is_singular = self.is_singular | is_singular;
            let is_sound = is_open & is_definite & self.length.is_finite();

            // Once a bound has stopped a step, μ is settled.
            let may_damp = is_sound & !is_stopped;
            if (may_damp & damping.gt(0.0)).any() {
                let excess = self.crossing_excess(at, weights);
                let leaps = may_damp & damping.gt(0.0) & excess.gt(1.0);
                let shorter = self.length * (1.0 / RADIUS_SLACK / RADIUS_SLACK) / excess;
                *radius = leaps.select(shorter.smaller(*radius), *radius);
            }
            let is_long = may_damp & (*radius * RADIUS_SLACK).lt(self.length);
            if is_long.any() {
                let form = forward(&self.factor, &mut self.scratch);
                let rise = (self.length / *radius - 1.0) * self.length * self.length / form;
                damping = is_long.select(damping + rise, damping);
            }
            damping = is_singular.select(SINGULAR_DAMPING, damping);

            let meets_bound = self.stop_at_first_bound(at, fraction, is_sound & !is_long);
            is_stopped = is_stopped | meets_bound;
            self.is_found = self.is_found | is_sound & !is_long & !meets_bound;
            is_open = is_singular | is_long | meets_bound;
            if !is_open.any() {
                break;
            }
        }
        self.is_full = damping.eq(0.0) & !is_stopped;
        self.predict(at, damping, is_stopped);
        self.is_found = self.is_found & !self.predicted.lt(0.0);
    }

    /// Writes the step for one μ to `d`. Returns whether the matrix was safely definite.
    #[inline(always)]
    fn solve(&mut self, at: &Quadratic<S, Z>, damping: Lanes<S>, has_stops: bool) -> Flags<S> {
        let n = self.d.len();
        at.write_hessian(1.0, &mut self.factor);
        for (j, (d, &gradient)) in self.d.iter_mut().zip(at.gradient()).enumerate() {
            self.factor[j * (n + 1)] = self.factor[j * (n + 1)] + self.metric[j] * damping;
            *d = self.is_held[j].select(self.stops[j] - at.p[j], -gradient);
        }
        for j in 0..if has_stops { n } else { 0 } {
            let moved = self.stops[j] - at.p[j];
            if (!moved.eq(0.0)).any() {
                for i in 0..n {
                    let is_unmoved = self.is_held[i] | moved.eq(0.0);
                    self.d[i] = is_unmoved.select(self.d[i], self.d[i] - at.hessian(i, j) * moved);
                }
            }
        }
        hold(&self.is_held, &mut self.factor);
        let is_definite = factorize(&mut self.factor, &self.floors);
        solve(&self.factor, &mut self.d);
        is_definite
    }

    /// The most by which the step leaps across zero in any nonlinear parameter.
    #[inline(always)]
    fn crossing_excess(&self, at: &Quadratic<S, Z>, weights: &[f64]) -> Lanes<S> {
        let mut most = self.length.like(0.0);
        for (j, &weight) in weights[..self.d.len()].iter().enumerate() {
            if weight == 1.0 {
                most = crossing_excess(at.magnitudes[j], at.p[j], at.p[j] + self.d[j]).larger(most);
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
        for j in 0..self.d.len() {
            let limit = Self::limit(at, j, self.d[j], fraction);
            let is_past = ((at.p[j] + self.d[j] - limit) * self.d[j]).gt(0.0) & !self.is_held[j];
            self.trial[j] = self.is_held[j].select(self.stops[j], at.p[j] + self.d[j]);
            self.scratch[j] = is_past.select(limit, f64::NAN);
            passes = passes | is_past;
        }
        let meets = among & passes;
        if meets.any() {
            // The share of the step at which each limit is met; NaN where it is not.
            let mut first = fraction.like(f64::INFINITY);
            for j in 0..self.d.len() {
                first = ((self.scratch[j] - at.p[j]) / self.d[j]).smaller(first);
            }
            for j in 0..self.d.len() {
                let is_first = meets & ((self.scratch[j] - at.p[j]) / self.d[j]).le(first);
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
        for ((out, &gradient), d) in self.scratch.iter_mut().zip(at.gradient()).zip(&*self.d) {
            *out = d.eq(0.0).select(0.0, gradient);
        }
        self.slope = dot(&self.scratch, &self.d);
        self.predicted = (damping * self.length * self.length - self.slope) * 0.5;
        if is_stopped.any() {
            let mut form = damping.like(0.0);
            for (i, &own) in self.d.iter().enumerate() {
                for (j, &other) in self.d[..=i].iter().enumerate() {
                    let product = own * other * if i == j { 0.5 } else { 1.0 };
                    form = form + product.eq(0.0).select(0.0, product * at.hessian(i, j));
                }
            }
            self.predicted = is_stopped.select(-self.slope - form, self.predicted);
        }
    }
}
