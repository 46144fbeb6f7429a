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
use crate::status::Status;

/// A solve that takes longer than this is in a valley, and needs the general loop's remedies.
const MOST_ITERATIONS: usize = 12;
/// The least pivot of the scaled JᵀJ.
const LEAST_PIVOT: f64 = 1e-9;
/// Gains are never assumed to shrink faster than this from one iteration to the next.
const FASTEST_RATE: f64 = 2e-3;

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
        match region.n {
            1 => self.sprint_with::<1>(task, goal),
            2 => self.sprint_with::<2>(task, goal),
            3 => self.sprint_with::<3>(task, goal),
            4 => self.sprint_with::<4>(task, goal),
            5 => self.sprint_with::<5>(task, goal),
            6 => self.sprint_with::<6>(task, goal),
            7 => self.sprint_with::<7>(task, goal),
            8 => self.sprint_with::<8>(task, goal),
            9 => self.sprint_with::<9>(task, goal),
            10 => self.sprint_with::<10>(task, goal),
            _ => Ok(()),
        }
    }

    #[inline(never)]
    fn sprint_with<const N: usize>(&mut self, task: &mut Task<'_>, goal: Goal) -> Flow {
        let is_free: [bool; N] = from_fn(|j| !task.region.is_pinned(j));
        let weights = array(&self.model.scaling.weights);
        let mut model = Model::new(&self.point, &self.ranges, weights, is_free);
        let mut last_gain = 0.0;
        self.state.radius = self.point.misfit();
        while self.state.iterations < MOST_ITERATIONS.min(self.state.iteration_limit) {
            let Some((d, step)) = model.solve(self.state.radius) else { break };
            if !self.place_trial(task, d) {
                break;
            }
            let excess = self.overreach(task, &step);
            if excess > 1.0 {
                self.state.radius = 0.8 * step.length / excess;
                continue;
            }
            // Near a minimum each gain is a steady share of the last, so the next can be foretold.
            let next_gain = step.gain * (step.gain / last_gain).clamp(FASTEST_RATE, 1.0);
            if step.damping == 0.0 && next_gain <= self.state.optimality * self.point.cost {
                return self.finish_sprint(task, goal, &model, d, step.gain);
            }

            self.sampler.evaluator.linearize(task, &mut self.trial)?;
            let ratio = (self.point.cost - self.trial.cost) / step.gain;
            if !(self.trial.linearized && ratio >= POOR) {
                break;
            }
            let has_large_residuals =
                self.trial.cost >= FAST_FALL * self.point.cost && (ratio - 1.0).abs() > 0.25;
            self.move_to_trial(task.region);
            model = Model::new(&self.point, &self.ranges, weights, is_free);
            let radius = next_radius(self.state.radius, &step, step.gain, ratio);
            self.state.radius = radius * model.length(d) / step.length;
            last_gain = if step.damping == 0.0 { step.gain } else { 0.0 };
            if has_large_residuals {
                break;
            }
        }
        Ok(())
    }

    /// Puts `trial` at the end of the step `d`; false if that comes too near a bound.
    #[inline(always)]
    fn place_trial<const N: usize>(&mut self, task: &Task<'_>, d: [f64; N]) -> bool {
        let (p, share) = (array::<N>(&self.point.p), self.state.approach);
        let (lower, upper) = (array::<N>(&task.region.lower), array::<N>(&task.region.upper));
        let to: [f64; N] = from_fn(|j| p[j] + d[j]);
        self.step[..N].copy_from_slice(&d);
        self.trial.p[..N].copy_from_slice(&to);
        (0..N).fold(true, |is_inside, j| {
            let far = p[j] + d[j] * (1.0 / share);
            is_inside & (lower[j] == upper[j] || lower[j] < far && far < upper[j])
        })
    }

    /// Takes a last step `d` that is too short to need evaluating, and ends the solve if the point
    /// is a minimum.
    fn finish_sprint<const N: usize>(
        &mut self,
        task: &mut Task<'_>,
        goal: Goal,
        model: &Model<N>,
        d: [f64; N],
        gain: f64,
    ) -> Flow {
        let precision = self.options.function_precision;
        self.model.scaling.update(task, &self.point, &self.ranges, precision);
        let is_noisy = self.model.scaling.noise > 1e-9 * self.point.misfit();
        if is_noisy || goal == Goal::Certify && !self.is_plain_minimum(task, model, d, gain)? {
            return Ok(());
        }
        self.model.qp.clear();
        self.point.p.iter_mut().zip(d).for_each(|(p, d)| *p += d);
        self.point.cost -= gain;
        Err(Status::Converged.into())
    }

    /// The test of [`Self::is_gauss_newton_enough`], at a probe that lies beyond the last step, so
    /// that it vouches for that step too.
    fn is_plain_minimum<const N: usize>(
        &mut self,
        task: &mut Task<'_>,
        model: &Model<N>,
        d: [f64; N],
        gain: f64,
    ) -> Flow<bool> {
        // The probe's length, as a change in the residuals.
        let length = 4.0 * gain.max(1e-10 * self.point.cost).sqrt();
        let mixed = model
            .factor
            .conjugate(from_fn(|k| if model.is_free[k] { irregular(k, 0) * length } else { 0.0 }));
        let probe: [f64; N] = from_fn(|j| d[j] + mixed[j]);
        if !self.place_trial(task, probe) {
            return Ok(false);
        }
        self.sampler.evaluator.linearize(task, &mut self.trial)?;
        // Were JᵀJ the whole Hessian, the gradient there would be JᵀJ times `mixed`.
        let gradient = array::<N>(self.trial.gradient());
        let unexplained = from_fn(|j| {
            if model.is_free[j] { gradient[j] - dot(model.hessian[j], mixed) } else { 0.0 }
        });
        let (rise, error) =
            (self.trial.cost - self.point.cost, model.factor.inverse_form(unexplained));
        Ok(self.trial.linearized
            && error.sqrt() < SMALL_CURVATURE * length
            && (0.0..4.0 * N as f64 * length * length + self.cost_noise())
                .contains(&(rise + gain + self.cost_noise())))
    }
}

/// gᵀd + ½ dᵀJᵀJ d, in the parameters' own units.
struct Model<const N: usize> {
    hessian: [[f64; N]; N],
    gradient: [f64; N],
    /// The squared scales D², and the same weighted as in the trust region's norm.
    squares: [f64; N],
    metric: [f64; N],
    is_free: [bool; N],
    /// The factor behind the last step.
    factor: Ldl<N>,
}

impl<const N: usize> Model<N> {
    #[inline(always)]
    fn new(point: &Point, ranges: &[f64], weights: [f64; N], is_free: [bool; N]) -> Self {
        let (gram, ranges) = (&point.gram[..(N + 1) * (N + 1)], array::<N>(ranges));
        let mut hessian: [[f64; N]; N] = from_fn(|i| array(&gram[i * (N + 1)..]));
        let mut gradient = array(&gram[N * (N + 1)..]);
        let misfit = point.misfit();
        let mut squares: [f64; N] =
            from_fn(|j| hessian[j][j].max(least_scale(misfit, ranges[j], weights[j]).powi(2)));
        if is_free != [true; N] {
            for j in (0..N).filter(|&j| !is_free[j]) {
                (0..N).for_each(|k| (hessian[j][k], hessian[k][j]) = (0.0, 0.0));
                (hessian[j][j], squares[j], gradient[j]) = (1.0, 1.0, 0.0);
            }
        }
        let metric = from_fn(|j| weights[j] * squares[j]);
        Self { hessian, gradient, squares, metric, is_free, factor: Ldl([[0.0; N]; N]) }
    }

    #[inline(always)]
    fn length(&self, d: [f64; N]) -> f64 {
        dot(from_fn(|j| self.metric[j] * d[j]), d).sqrt()
    }

    /// The step of length at most about `radius`; `None` if JᵀJ is too ill-conditioned.
    #[inline(always)]
    fn solve(&mut self, radius: f64) -> Option<([f64; N], Step)> {
        let mut damping = Damping::new(0.0, CHOLESKY_DAMPING, radius);
        for _ in 0..Damping::ATTEMPTS {
            let mut damped = self.hessian;
            (0..N).for_each(|j| damped[j][j] += damping.value * self.metric[j]);
            self.factor = Ldl::new(damped, self.squares.map(|square| LEAST_PIVOT * square))?;
            let d = self.factor.solve(self.gradient).map(|d| -d);
            let length = self.length(d);
            if damping.fits(length) {
                let (slope, damping) = (dot(self.gradient, d), damping.value);
                let gain = 0.5 * (damping * length * length - slope);
                return Some((d, Step { length, gain, slope, damping, ..Step::default() }));
            }
            damping.adjust(length, self.factor.inverse_form(from_fn(|j| self.metric[j] * d[j])));
        }
        None
    }
}

/// A = L Δ Lᵀ: Lᵀ above the diagonal, and 1 / Δ on it.
struct Ldl<const N: usize>([[f64; N]; N]);

impl<const N: usize> Ldl<N> {
    /// `None` unless every pivot is above its floor.
    #[inline(always)]
    fn new(mut a: [[f64; N]; N], floors: [f64; N]) -> Option<Self> {
        let mut is_definite = true;
        for i in 0..N {
            let (row, inverse) = (a[i], 1.0 / a[i][i]);
            is_definite &= row[i] > floors[i].max(1e-290);
            for k in i + 1..N {
                a[i][k] = row[k] * inverse;
                for j in k..N {
                    a[k][j] -= a[i][k] * row[j];
                }
            }
            a[i][i] = inverse;
        }
        is_definite.then_some(Self(a))
    }

    /// L⁻¹v.
    #[inline(always)]
    fn forward(&self, mut v: [f64; N]) -> [f64; N] {
        for i in 0..N {
            for k in i + 1..N {
                v[k] -= self.0[i][k] * v[i];
            }
        }
        v
    }

    /// L⁻ᵀv.
    #[inline(always)]
    fn backward(&self, mut v: [f64; N]) -> [f64; N] {
        for k in (0..N).rev() {
            for i in 0..k {
                v[i] -= self.0[i][k] * v[k];
            }
        }
        v
    }

    /// A⁻¹v.
    #[inline(always)]
    fn solve(&self, v: [f64; N]) -> [f64; N] {
        let u = self.forward(v);
        self.backward(from_fn(|i| u[i] * self.0[i][i]))
    }

    /// vᵀA⁻¹v.
    #[inline(always)]
    fn inverse_form(&self, v: [f64; N]) -> f64 {
        let u = self.forward(v);
        dot(from_fn(|i| u[i] * self.0[i][i]), u)
    }

    /// Σ cₖ zₖ, where ZᵀAZ = I.
    #[inline(always)]
    fn conjugate(&self, c: [f64; N]) -> [f64; N] {
        self.backward(from_fn(|i| c[i] * self.0[i][i].sqrt()))
    }
}

/// The first `N` values.
#[inline(always)]
fn array<const N: usize>(values: &[f64]) -> [f64; N] {
    let values = &values[..N];
    from_fn(|j| values[j])
}

#[inline(always)]
fn dot<const N: usize>(a: [f64; N], b: [f64; N]) -> f64 {
    (1..N).fold(a[0] * b[0], |sum, j| sum + a[j] * b[j])
}
