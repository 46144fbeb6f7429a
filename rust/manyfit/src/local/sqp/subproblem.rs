//! The trust-region subproblem at one point, in scaled variables:
//!
//! minimise gᵀd + ½ dᵀ(JᵀJ + S + μW) d subject to the linearised constraints,
//!
//! where S is the quasi-Newton term and μ keeps the step within the radius.

use super::curvature::Curvature;
use super::damping::Damping;
use super::linearization::Linearization;
use super::relaxation::Relaxation;
use super::scaling::Scaling;
use crate::linalg::{
    Poll, Size, add_outer, dot, norm, qr, quadratic_form, scale, triangular, with_size,
    write_scaled,
};
use crate::local::rules::{CHOLESKY_DAMPING, IDLE_WEIGHT, NORMAL_SHARE};
use crate::objective::{Point, Task};
use crate::options::Options;
use crate::qp::{Activity, Constraints, Qp};
use crate::region::Region;

/// Below this pivot, Cholesky of the scaled JᵀJ has too few digits left.
const LEAST_PIVOT: f64 = 1e-11;
/// Where JᵀJ is that ill-conditioned, an S below this is only the rounding error in differences of it.
const LOST_CURVATURE: f64 = 1e-6;
/// The least damping worth applying to a QR factor.
const QR_DAMPING: f64 = 1e-30;
/// The diagonal given to directions that the Jacobian does not determine.
const UNDETERMINED_WEIGHT: f64 = 1e-6;

/// A trust radius that limits nothing.
pub const NO_LIMIT: f64 = 1e150;

/// A proposed step; its coordinates are [`Subproblem::step`].
#[derive(Clone, Copy, Default)]
pub struct Step {
    /// In the trust region's norm.
    pub length: f64,
    /// The fall in the cost that the model predicts.
    pub reduction: f64,
    /// The rate at which the cost changes along the step.
    pub slope: f64,
    /// The weighted violation that the linearisation predicts.
    pub violation: f64,
    pub damping: f64,
    /// Whether the constraints had to be relaxed.
    pub relaxed: bool,
}

pub struct Subproblem {
    n: usize,
    /// The relative accuracy of the model's values.
    pub precision: f64,
    pub scaling: Scaling,
    pub linear: Linearization,
    pub qp: Qp,
    /// [H g], n rows.
    pub model: Vec<f64>,
    /// The same without S, while S is part of it.
    gauss_newton: Vec<f64>,

    /// ‖S‖ if S is part of the model, else zero.
    pub curvature: f64,
    /// The factor behind the last step.
    pub factor: Vec<f64>,
    /// The rank of J, once `triangle` holds its QR factor.
    pub rank: Option<usize>,
    /// The share of the way to a bound or linear row that a step may go.
    fraction: f64,
    triangle: Vec<f64>,
    order: Vec<usize>,
    /// The limits given to the QP, which may be relaxed.
    lower: Vec<f64>,
    upper: Vec<f64>,
    /// Constraints that are expected to stay active, and are added to H as penalties.
    anchors: Vec<Activity>,
    relaxation: Relaxation,
    /// The last μ, as a guess for the next.
    pub damping: f64,
    /// Changes of the working set since the model was built.
    pub minor_iterations: usize,
    scratch: Vec<f64>,
}

impl Subproblem {
    pub fn new(region: &Region, options: &Options) -> Self {
        let (n, total) = (region.n, region.total());
        let mut qp = Qp::new(n, total - n);
        if let Some(limit) = options.minor_iteration_limit {
            qp.set_iteration_limit(limit);
        }
        Self {
            n,
            precision: options.function_precision,
            scaling: Scaling::new(n),
            linear: Linearization::new(region),
            qp,
            model: vec![0.0; n * (n + 1)],
            gauss_newton: vec![0.0; n * (n + 1)],

            curvature: 0.0,
            factor: vec![0.0; n * (n + 1)],
            rank: None,
            fraction: 1.0,
            triangle: vec![0.0; n * (n + 1)],
            order: vec![0; n],
            lower: vec![0.0; total],
            upper: vec![0.0; total],
            anchors: vec![Activity::Free; total],
            relaxation: Relaxation::new(region),
            damping: 0.0,
            minor_iterations: 0,
            scratch: vec![0.0; n + 1],
        }
    }

    /// Builds the Gauss-Newton model at `point`.
    pub fn build(&mut self, task: &Task<'_>, point: &Point, magnitudes: &[f64]) {
        with_size!(self.n, size => {
            self.scaling.update(size, task, point, magnitudes, self.precision);
            self.linear.update(size, task.region, point, &self.scaling, magnitudes);
            write_scaled(size, &point.gram, &self.scaling.inverse, &mut self.model);
        });
        (self.curvature, self.rank, self.fraction, self.minor_iterations) = (0.0, None, 1.0, 0);
    }

    /// Adds the quasi-Newton term to the model.
    pub fn add_curvature(&mut self, curvature: &mut Curvature) {
        let Some(term) = curvature.term() else { return };
        self.gauss_newton.copy_from_slice(&self.model);
        self.curvature = with_size!(self.n, size => add_scaled(size, term, &self.scaling.inverse, &mut self.model));
    }

    /// Subtracts from `out` the product of S with this multiple of a scaled `direction`.
    pub fn subtract_curvature(&self, amount: f64, direction: &[f64], out: &mut [f64]) {
        let rows =
            self.model.chunks_exact(self.n + 1).zip(self.gauss_newton.chunks_exact(self.n + 1));
        for (out, (with, without)) in out.iter_mut().zip(rows).filter(|_| self.curvature > 0.0) {
            *out -= amount * (dot(with, direction) - dot(without, direction));
        }
    }

    /// Returns to Gauss-Newton.
    fn drop_curvature(&mut self) {
        std::mem::swap(&mut self.model, &mut self.gauss_newton);
        self.curvature = 0.0;
    }

    /// Lets steps go this share of the way to each bound and linear row.
    pub fn set_fraction(&mut self, share: f64) {
        if share != self.fraction {
            let (count, factor) = (self.linear.nonlinear().start, share / self.fraction);
            scale(factor, &mut self.linear.lower[..count]);
            scale(factor, &mut self.linear.upper[..count]);
            self.fraction = share;
        }
    }

    /// Whether the last step was held by a bound, or by a linear row that is no equality.
    pub fn meets_limit(&self) -> bool {
        let of_linear = &self.qp.working_set()[..self.linear.nonlinear().start];
        of_linear.iter().any(|activity| matches!(activity, Activity::Lower | Activity::Upper))
    }

    /// Gives the [`IDLE_WEIGHT`] to parameters that the residuals ignore.
    pub fn steady_idle_parameters(&mut self) {
        for entry in self.model.iter_mut().step_by(self.n + 2).filter(|entry| **entry == 0.0) {
            *entry = IDLE_WEIGHT;
        }
    }

    /// Replaces the Hessian by the identity, in the parameters' own units.
    pub fn use_identity(&mut self) {
        for (i, row) in self.model.chunks_exact_mut(self.n + 1).enumerate() {
            row[..self.n].fill(0.0);
            row[i] =
                Some(self.scaling.inverse[i].powi(2)).filter(|&entry| entry > 0.0).unwrap_or(1.0);
        }
        self.curvature = 1.0;
    }

    /// Holds every parameter but these where it is.
    pub fn hold_all_but(&mut self, free: &[usize]) {
        for j in (0..self.n).filter(|j| !free.contains(j)) {
            (self.linear.lower[j], self.linear.upper[j]) = (0.0, 0.0);
        }
    }

    /// Replaces the gradient by one given in the parameters' own units.
    pub fn set_gradient(&mut self, gradient: &[f64]) {
        let entries = self.model.iter_mut().skip(self.n).step_by(self.n + 1);
        for ((entry, gradient), inverse) in entries.zip(gradient).zip(&self.scaling.inverse) {
            *entry = gradient * inverse;
        }
    }

    /// Replaces the objective by the length of the step.
    pub fn seek_nearest(&mut self) {
        self.model.fill(0.0);
        self.model.iter_mut().step_by(self.n + 2).for_each(|entry| *entry = 1.0);
        self.qp.working_set_mut().fill(Activity::Free);
        self.damping = 0.0;
    }

    /// Forgets the guesses that the last solve left.
    pub fn clear(&mut self) {
        self.qp.clear();
        self.relaxation.clear();
    }

    /// Guesses the first working set: the constraints within `tolerance` (1 + |limit|) of a limit.
    pub fn crash(&mut self, region: &Region, point: &Point, tolerance: f64) {
        let values =
            (0..region.first_nonlinear()).map(|index| region.linear().value(index, &point.p));
        for (index, value) in
            values.chain(point.c.iter().copied()).enumerate().filter(|_| tolerance > 0.0)
        {
            let is_near = |limit: f64| (value - limit).abs() < tolerance * (1.0 + limit.abs());
            if is_near(region.lower[index]) {
                self.qp.working_set_mut()[index] = Activity::Lower;
            } else if is_near(region.upper[index]) {
                self.qp.working_set_mut()[index] = Activity::Upper;
            }
        }
    }

    /// Whether `step` was held back only because JᵀJ is too ill-conditioned to factorise.
    pub fn wants_triangle(&self, step: &Step, radius: f64) -> bool {
        step.damping == CHOLESKY_DAMPING
            && step.length < radius
            && self.rank.is_none()
            && self.curvature < LOST_CURVATURE
    }

    /// Works from the QR factor of the scaled [J r] from now on, less the directions in which J
    /// is no larger than its own `error`.
    pub fn use_triangle(&mut self, triangle: &mut [f64], error: f64, poll: Poll<'_>) {
        let n = self.n;
        if !triangle.iter().all(|entry| entry.is_finite()) {
            return;
        }
        let rank = qr::reveal_rank(
            &mut triangle[..n * (n + 1)],
            n + 1,
            &mut self.order,
            rank_threshold(n, error),
            poll,
        );
        self.triangle.fill(0.0);
        for (k, row) in triangle.chunks_exact_mut(n + 1).take(n).enumerate() {
            if n.is_stopped(poll) {
                return;
            }
            if k >= rank {
                row.fill(0.0);
                row[self.order[k]] = UNDETERMINED_WEIGHT;
            }
            qr::append_row(&mut self.triangle, row);
        }
        if self.curvature > 0.0 {
            self.drop_curvature();
        }
        (self.rank, self.damping) = (Some(rank), 0.0);
    }

    /// Finds a step of length at most about `radius`; `None` if the QP fails at any damping, or
    /// the run is stopped.
    pub fn solve(&mut self, task: &Task<'_>, radius: f64) -> Option<Step> {
        let poll = &|| task.cancellation.check().is_err();
        with_size!(self.n, size => self.solve_sized(size, radius, poll))
    }

    #[inline(never)]
    fn solve_sized(&mut self, size: impl Size, radius: f64, poll: Poll<'_>) -> Option<Step> {
        let violation = self.linear.violation_after(None);
        let is_far = violation > 0.3 * radius;
        let mut relax = is_far;
        let (length, damping) = loop {
            self.lower.copy_from_slice(&self.linear.lower);
            self.upper.copy_from_slice(&self.linear.upper);
            if relax {
                let (weights, share) = (&self.scaling.weights, NORMAL_SHARE * radius);
                self.relaxation.solve(size, &self.linear, weights, share, poll);
                self.relaxation.widen(&self.linear, &mut self.lower, &mut self.upper);
            }
            match self.fit_radius(size, radius, violation > 0.0 && !relax, poll) {
                Some(found) => break found,
                None if violation > 0.0 && !relax => relax = true,
                None => return None,
            }
        };
        self.damping = damping;
        let (n, d) = (size.get(), &self.qp.x()[..size.get()]);
        let slope: f64 = self.model.chunks_exact(n + 1).zip(d).map(|(row, d)| row[n] * d).sum();
        let reduction = if self.rank.is_some() {
            let change = |(i, row): (usize, &[f64])| {
                let moved = dot(&row[i..n], &d[i..]);
                -moved * (row[n] + 0.5 * moved)
            };
            self.triangle.chunks_exact(n + 1).enumerate().map(change).sum()
        } else {
            -slope - 0.5 * quadratic_form(&self.model, n + 1, d)
        };
        let after = if relax { self.linear.violation_after(Some(d)) } else { 0.0 };
        Some(Step {
            length,
            reduction,
            slope,
            violation: after,
            damping,
            relaxed: after > 1e-6 * violation,
        })
    }

    /// Searches for μ, and returns the step's length with it. If `may_relax`, gives up at the first
    /// sign that the constraints are to blame.
    fn fit_radius(
        &mut self,
        size: impl Size,
        radius: f64,
        may_relax: bool,
        poll: Poll<'_>,
    ) -> Option<(f64, f64)> {
        let floor = if self.rank.is_some() { QR_DAMPING } else { CHOLESKY_DAMPING };
        let mut damping = Damping::new(self.damping, floor, radius);
        for _ in (0..Damping::ATTEMPTS).take_while(|_| !size.is_stopped(poll)) {
            if let Err(failure) = self.solve_damped(size, damping.value, poll) {
                if matches!(failure, Failure::Indefinite(pivot) if pivot < -1e-6)
                    && self.curvature > 0.0
                    && !self.may_convexify(damping.value)
                {
                    self.drop_curvature();
                    continue;
                }
                damping.raise(match failure {
                    Failure::Qp if may_relax => return None,
                    Failure::Qp => 1e-6,
                    Failure::Indefinite(pivot) => (-pivot).min(self.curvature),
                });
                continue;
            }
            let weighted = &mut self.scratch[..size.get()];
            let (d, weights) = (&self.qp.x()[..size.get()], &self.scaling.weights[..size.get()]);
            let length = Damping::weigh(d, weights, weighted);
            if damping.fits(length) {
                return Some((length, damping.value));
            }
            if may_relax && length > radius && damping.value > 1e3 {
                return None;
            }
            damping.adjust(length, self.qp.reduced_inverse_form(size, &self.factor, weighted));
        }
        None
    }

    /// Whether an indefinite S may be damped instead of dropped. Damping adds μ times the violation to
    /// the multipliers, and they weigh the next S, so that must be small beside the gradient.
    fn may_convexify(&self, damping: f64) -> bool {
        const LEAST_DAMPING: f64 = 1e-2;
        const MOST_INFLATION: f64 = 0.1;
        let gradient = self.model.iter().skip(self.n).step_by(self.n + 1);
        let inflation = damping.max(LEAST_DAMPING) * self.linear.violation_after(None);
        !self.linear.nonlinear().is_empty()
            && inflation < MOST_INFLATION * gradient.map(|g| g * g).sum::<f64>().sqrt()
    }

    /// Solves the QP for one μ.
    ///
    /// H need only be positive definite on the null space of the active constraints. Where it is
    /// not so everywhere, penalties on those constraints make it so, and change neither the step
    /// nor the multipliers as long as the constraints stay active.
    fn solve_damped(
        &mut self,
        size: impl Size,
        damping: f64,
        poll: Poll<'_>,
    ) -> Result<(), Failure> {
        let plain = if self.rank.is_some()
            || size.is_wide()
                && self.curvature > 0.0
                && self.qp.working_set().contains(&Activity::Equal)
        {
            Err(Failure::Indefinite(0.0))
        } else {
            self.factorize(size, damping, false, poll)
        };
        if plain.is_ok() {
            return self.solve_qp(poll);
        }
        for (index, anchor) in self.anchors.iter_mut().enumerate() {
            let is_equality = self.lower[index] == self.upper[index];
            *anchor = if is_equality { Activity::Equal } else { self.qp.working_set()[index] };
        }
        if self.rank.is_none() && self.anchors.iter().all(|&anchor| anchor == Activity::Free) {
            return plain;
        }
        loop {
            self.factorize(size, damping, true, poll)?;
            self.solve_qp(poll)?;
            let mut released = false;
            for (anchor, &activity) in self.anchors.iter_mut().zip(self.qp.working_set()) {
                if matches!(*anchor, Activity::Lower | Activity::Upper) && *anchor != activity {
                    (*anchor, released) = (Activity::Free, true);
                }
            }
            if !released {
                return Ok(());
            }
        }
    }

    fn solve_qp(&mut self, poll: Poll<'_>) -> Result<(), Failure> {
        let constraints =
            Constraints { rows: &self.linear.rows, lower: &self.lower, upper: &self.upper };
        let outcome = self.qp.solve_polling(&self.factor, &constraints, poll);
        self.minor_iterations += self.qp.iterations();
        if outcome.is_ok() && norm(self.qp.x()).is_finite() { Ok(()) } else { Err(Failure::Qp) }
    }

    fn factorize(
        &mut self,
        size: impl Size,
        damping: f64,
        anchored: bool,
        poll: Poll<'_>,
    ) -> Result<(), Failure> {
        let (n, orthogonal) = (size.get(), self.rank.is_some());
        let source = if orthogonal { &self.triangle } else { &self.model };
        self.factor[..n * (n + 1)].copy_from_slice(&source[..n * (n + 1)]);
        for (j, weight) in
            self.scaling.weights[..if damping > 0.0 { n } else { 0 }].iter().enumerate()
        {
            if orthogonal && size.is_stopped(poll) {
                return Err(Failure::Qp);
            } else if orthogonal {
                self.scratch.fill(0.0);
                self.scratch[j] = (damping * weight).sqrt();
                qr::append_row(&mut self.factor, &mut self.scratch);
            } else {
                self.factor[j * (n + 2)] += (damping * weight).max(CHOLESKY_DAMPING);
            }
        }
        let penalty = 1.0 + 100.0 * self.curvature;
        for (index, &anchor) in self.anchors.iter().enumerate().take_while(|_| anchored) {
            let limit =
                if anchor == Activity::Upper { self.upper[index] } else { self.lower[index] };
            if anchor == Activity::Free || !limit.is_finite() {
                continue;
            }
            if size.is_stopped(poll) {
                return Err(Failure::Qp);
            }
            self.scratch.fill(0.0);
            self.linear.write_normal(index, &mut self.scratch);
            self.scratch[n] = -limit;
            if orthogonal {
                qr::append_row(&mut self.factor, &mut self.scratch);
            } else {
                let normal = &self.scratch[..n + 1];
                add_outer(size, normal.iter().map(|a| penalty * a), normal, &mut self.factor);
            }
        }
        if orthogonal {
            return Ok(());
        }
        let pivot = triangular::cholesky(size, &mut self.factor, LEAST_PIVOT);
        if pivot > LEAST_PIVOT { Ok(()) } else { Err(Failure::Indefinite(pivot)) }
    }

    /// The scaled coordinates of the last step.
    #[inline]
    pub fn step(&self) -> &[f64] {
        self.qp.x()
    }

    /// Writes the point that the last step reaches from `from`, exactly on the bounds that it meets.
    #[inline]
    pub fn advance(&self, region: &Region, from: &[f64], to: &mut [f64]) {
        for (j, to) in to.iter_mut().enumerate() {
            *to = match self.qp.working_set()[j] {
                Activity::Lower if self.fraction == 1.0 => region.lower[j],
                Activity::Upper if self.fraction == 1.0 => region.upper[j],
                _ => from[j] + self.step()[j] * self.scaling.inverse[j],
            };
        }
    }

    /// Turns the `values` of the nonlinear constraints after the last step, which were `before`, into the
    /// scaled amounts by which the active ones fall short of their predictions. Returns the norm of those.
    pub fn shortfalls(&self, before: &[f64], values: &mut [f64]) -> f64 {
        for ((value, before), index) in values.iter_mut().zip(before).zip(self.linear.nonlinear()) {
            let change = self.linear.weights[index - self.n] * (*value - before);
            *value = match self.qp.working_set()[index] {
                Activity::Free => 0.0,
                _ => self.linear.constraints().value(index, self.step()) - change,
            };
        }
        norm(values)
    }

    /// The multiplier of general constraint `index`, in the user's units.
    #[inline]
    pub fn multiplier(&self, index: usize) -> f64 {
        self.qp.multipliers()[index] * self.linear.weights[index - self.n]
    }
}

/// Adds the n × n `term`, scaled on both sides, to [H g]. Returns its Frobenius norm.
fn add_scaled(size: impl Size, term: &[f64], inverse: &[f64], model: &mut [f64]) -> f64 {
    let n = size.get();
    let (inverse, mut square) = (&inverse[..n], 0.0);
    let rows = model.chunks_exact_mut(n + 1).zip(term.chunks_exact(n));
    for ((row, source), own) in rows.zip(inverse) {
        let mut row_square = 0.0;
        for ((entry, source), factor) in row.iter_mut().zip(source).zip(inverse) {
            let scaled = source * own * factor;
            *entry += scaled;
            row_square += scaled * scaled;
        }
        square += row_square;
    }
    square.sqrt()
}

/// The length below which a unit column, less its part along the others, is only its own `error`.
pub fn rank_threshold(n: usize, error: f64) -> f64 {
    (20.0 * f64::EPSILON).max(2.0 * error) * (n as f64).sqrt()
}

#[derive(Clone, Copy)]
enum Failure {
    /// With the offending pivot.
    Indefinite(f64),
    Qp,
}
