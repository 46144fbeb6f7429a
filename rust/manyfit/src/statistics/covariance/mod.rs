//! The covariance of a fit: s² Z (ZᵀJᵀJZ)⁻¹ Zᵀ, where Z spans what no active constraint holds.

use super::variance::{residual_variance, robust_variance};
use crate::function::{Conditioning, Need};
use crate::linalg::{NullSpace, Size, add_outer, axpy, multiply, norm, qr, triangular};
use crate::linalg::{with_size, write_scaled};
use crate::local::{Solution, Solver, rank_threshold};
use crate::objective::{Evaluator, Loss, Moments, Point, Sweep, Task, Weighting};
use crate::qp::Activity;
use crate::status::Status;

/// The uncertainty of a solution.
#[derive(Clone, Debug, PartialEq)]
pub struct Uncertainty {
    /// n × n. An undetermined parameter has an infinite variance and NaN covariances.
    pub covariance: Vec<f64>,
    /// The parameters that the data do not determine.
    pub undetermined: Vec<bool>,
    /// Data points less the directions that they determine.
    pub dof: usize,
}

impl Uncertainty {
    /// That of a solution about which nothing is known.
    pub fn unknown(n: usize) -> Self {
        Self { covariance: vec![f64::NAN; n * n], undetermined: vec![false; n], dof: 0 }
    }

    /// The standard error of parameter `j`.
    pub fn stderr(&self, j: usize) -> f64 {
        self.covariance[j * (self.undetermined.len() + 1)].sqrt()
    }

    /// Turns the covariance for a unit variance into that for this one.
    pub(crate) fn scale(&mut self, variance: f64) {
        // A parameter that is held has no error, even if the variance is infinite.
        for entry in &mut self.covariance {
            *entry = if *entry == 0.0 { 0.0 } else { *entry * variance };
        }
        let n = self.undetermined.len();
        for j in (0..n).filter(|&j| self.undetermined[j]) {
            for k in 0..n {
                let entry = if j == k { f64::INFINITY } else { f64::NAN };
                (self.covariance[j * n + k], self.covariance[k * n + j]) = (entry, entry);
            }
        }
    }

    /// Whether the error of parameter `j`, at this `variance` of the data, may mean a plateau.
    fn is_suspect(&self, j: usize, solution: &Solution, variance: f64) -> bool {
        let square = variance * self.covariance[j * (self.undetermined.len() + 1)];
        square > (SUSPECT_ERROR * solution.p[j]).powi(2)
    }
}

/// One thread's scratch for computing uncertainties.
pub struct Statistics {
    n: usize,
    /// The reciprocals of the Jacobian's column norms; zero for a parameter held at a bound.
    inverse: Vec<f64>,
    /// The triangle of the scaled J, and that times Z.
    factor: Vec<f64>,
    reduced: Vec<f64>,
    /// Rows whose outer products sum to the scaled covariance.
    roots: Vec<f64>,
    null_space: NullSpace,
    order: Vec<usize>,
    vector: Vec<f64>,
    gram: Vec<f64>,
    /// How the rows of J are weighted, and the moments that go with that under a robust loss.
    weighting: Weighting,
    moments: Option<Moments>,
}

/// With pivots above this, inverting JᵀJ keeps about eight digits.
pub const SAFE_PIVOT: f64 = 1e-6;
/// An error this many times its parameter's value may mean a plateau.
pub const SUSPECT_ERROR: f64 = 1e3;
/// An exact fit has no errors, but rounding still limits what it determines. It is tested for
/// plateaus as if its data were this many times as noisy as rounding makes them.
pub const EXACT_FIT_NOISE: f64 = 1e6;

impl Statistics {
    pub fn new(n: usize) -> Self {
        Self {
            n,
            inverse: vec![0.0; n],
            factor: vec![0.0; n * (n + 1)],
            reduced: vec![0.0; n * n],
            roots: vec![0.0; n * (n + 1)],
            null_space: NullSpace::new(n),
            order: vec![0; n],
            vector: vec![0.0; n],
            gram: vec![0.0; (n + 1) * (n + 1)],
            weighting: Weighting::Curvature,
            moments: None,
        }
    }

    /// Describes a `solution` at which [J r]ᵀ[J r] is `gram`, if that is the usual case: only bounds are
    /// active, JᵀJ is well conditioned, and no error is suspect. Otherwise returns false.
    ///
    /// `points` counts the data that have weight. This evaluates nothing, and allocates nothing.
    pub fn describe(
        &mut self,
        gram: &[f64],
        solution: &Solution,
        scaling: (usize, bool),
        out: &mut Uncertainty,
    ) -> bool {
        self.moments = None;
        self.describe_weighted(gram, solution, scaling, out)
    }

    /// The same under any loss, by one more sweep.
    pub fn describe_anew(
        &mut self,
        evaluator: &mut Evaluator,
        task: &mut Task<'_>,
        solution: &Solution,
        absolute_sigma: bool,
        out: &mut Uncertainty,
    ) -> Result<bool, Status> {
        let is_absolute = absolute_sigma || task.has_counts();
        let is_robust = task.loss.0 != Loss::Linear && !is_absolute;
        self.weighting = if is_robust { Weighting::Information } else { Weighting::Curvature };
        let mut gram = std::mem::take(&mut self.gram);
        let swept = evaluator.sum(task, self.sweep(task, solution), &mut gram);
        self.moments = is_robust.then(|| evaluator.moments());
        let scaling = (task.points, is_absolute);
        let is_described = swept.map(|()| self.describe_weighted(&gram, solution, scaling, out));
        self.gram = gram;
        is_described
    }

    fn sweep<'a>(&self, task: &Task<'_>, solution: &'a Solution) -> Sweep<'a> {
        Sweep { weighting: self.weighting, ..Sweep::new(&solution.p, Need::Jacobian, task.loss) }
    }

    #[inline]
    fn describe_weighted(
        &mut self,
        gram: &[f64],
        solution: &Solution,
        (points, absolute_sigma): (usize, bool),
        out: &mut Uncertainty,
    ) -> bool {
        let n = self.n;
        if solution.activity[n..].iter().any(|&activity| activity != Activity::Free) {
            return false;
        }
        let is_factorized = with_size!(n, size => {
            let is_factorized = self.factorize(size, gram, solution);
            if is_factorized {
                triangular::invert_transposed(size, &self.factor, &mut self.roots);
                sum_squares(size, &mut self.roots, &self.inverse, &mut out.covariance);
            }
            is_factorized
        });
        let rank = self.inverse.iter().filter(|&&inverse| inverse > 0.0).count();
        out.dof = points.saturating_sub(rank);
        let (variance, tested) = self.variances(solution, points, out.dof, absolute_sigma);
        if !is_factorized || (0..n).any(|j| out.is_suspect(j, solution, tested)) {
            return false;
        }
        out.undetermined.fill(false);
        out.scale(variance);
        true
    }

    /// Describes the `solution` that `solver` has just reached, whatever the case.
    pub fn assess(
        &mut self,
        solver: &mut Solver,
        task: &mut Task<'_>,
        solution: &Solution,
        scaling: (usize, bool),
        out: &mut Uncertainty,
    ) -> Result<(), Status> {
        let (point, evaluator, units) = solver.end();
        let Some(units) = units else {
            return self.assess_at(point, evaluator, task, solution, scaling, out);
        };
        let mut solution = solution.clone();
        units.convert(&mut solution, true);
        units
            .apply(task, |task| self.assess_at(point, evaluator, task, &solution, scaling, out))?;
        units.convert_covariance(&mut out.covariance);
        Ok(())
    }

    /// The same, given the `point` of the solution and the means to evaluate others.
    pub fn assess_at(
        &mut self,
        point: &Point,
        evaluator: &mut Evaluator,
        task: &mut Task<'_>,
        solution: &Solution,
        (points, absolute_sigma): (usize, bool),
        out: &mut Uncertainty,
    ) -> Result<(), Status> {
        out.undetermined.fill(false);
        if !point.linearized || solution.violation > 0.0 {
            out.covariance.fill(f64::NAN);
            return Ok(());
        }
        if self.n.is_stopped(&|| task.cancellation.check().is_err()) {
            return task.cancellation.status();
        }
        // Under any other loss, the steps weigh the rows otherwise than the covariance does.
        let is_plain = task.loss.0 == Loss::Linear;
        let is_described = if is_plain {
            self.describe(&point.gram, solution, (points, absolute_sigma), out)
        } else {
            self.describe_anew(evaluator, task, solution, absolute_sigma, out)?
        };
        if is_described {
            return Ok(());
        }
        let is_factorized = self.factorize(self.n, &point.gram, solution) && is_plain;
        let rank = self.invert_reduced(point, evaluator, task, solution, is_factorized, out)?;
        sum_squares(self.n, &mut self.roots, &self.inverse, &mut out.covariance);
        out.dof = points.saturating_sub(rank);
        let (variance, tested) = self.variances(solution, points, out.dof, absolute_sigma);
        self.flag_plateaus(point, evaluator, task, solution, tested, out)?;
        out.scale(variance);
        Ok(())
    }

    /// The covariance as SciPy has it: the inverse of the cost's Gauss-Newton Hessian, scaled by the
    /// cost. Of the `solution` only the point, the cost and the working set are read.
    pub fn by_curvature(
        task: &mut Task<'_>,
        solution: &Solution,
        is_absolute: bool,
    ) -> Result<Uncertainty, Status> {
        let n = task.region.n;
        let (mut this, mut out) = (Self::new(n), Uncertainty::unknown(n));
        let (mut point, mut evaluator) = (Point::new(task.region), Evaluator::new(n));
        point.p.copy_from_slice(&solution.p);
        task.begin(&point.p)?;
        task.refine(Conditioning::MayBePoor);
        evaluator.linearize(task, &mut point)?;
        this.factorize(n, &point.gram, solution);
        let rank = this.invert_reduced(&point, &mut evaluator, task, solution, false, &mut out)?;
        sum_squares(n, &mut this.roots, &this.inverse, &mut out.covariance);
        out.dof = task.points.saturating_sub(rank);
        out.scale(residual_variance(solution.cost, out.dof, is_absolute));
        Ok(out)
    }

    /// The factor of the covariance, and the variance of the data at which to look for plateaus.
    fn variances(
        &self,
        solution: &Solution,
        points: usize,
        dof: usize,
        is_absolute: bool,
    ) -> (f64, f64) {
        let variance = residual_variance(solution.cost, dof, is_absolute);
        let tested = if variance.is_finite() { variance } else { 2.0 * solution.cost };
        let factor = self.moments.map_or(variance, |moments| robust_variance(moments, points, dof));
        (factor, tested.max((EXACT_FIT_NOISE * solution.noise).powi(2)))
    }

    /// Chooses the units, and finds the triangle of the scaled J without another sweep, by Cholesky.
    /// False if JᵀJ is too ill-conditioned for that.
    #[inline(always)]
    fn factorize(&mut self, size: impl Size, gram: &[f64], solution: &Solution) -> bool {
        /// Below this, a square has underflowed or nearly.
        const LEAST_NORM: f64 = 1e-140;
        let n = size.get();
        for (j, inverse) in self.inverse[..n].iter_mut().enumerate() {
            let column = gram[j * (n + 2)].sqrt();
            *inverse = if solution.activity[j] != Activity::Free {
                0.0
            } else if column > LEAST_NORM {
                1.0 / column
            } else {
                // A parameter that only constraints mention still needs a unit.
                let norm = (2.0 * solution.cost).sqrt().max(solution.noise).max(LEAST_NORM);
                (solution.lengths[j] / norm).max(f64::MIN_POSITIVE)
            };
        }
        write_scaled(size, gram, &self.inverse, &mut self.factor);
        triangular::cholesky(size, &mut self.factor, SAFE_PIVOT) > SAFE_PIVOT
    }

    /// The general way, by rank-revealing QR of JZ. Returns the rank.
    fn invert_reduced(
        &mut self,
        point: &Point,
        evaluator: &mut Evaluator,
        task: &mut Task<'_>,
        solution: &Solution,
        is_factorized: bool,
        Uncertainty { undetermined, .. }: &mut Uncertainty,
    ) -> Result<usize, Status> {
        let (n, region, error) = (self.n, task.region, task.residuals.jacobian_error());
        let cancellation = task.cancellation;
        let poll = &|| cancellation.check().is_err();
        let go_on = || if n.is_stopped(poll) { cancellation.status() } else { Ok(()) };
        let sweep = self.sweep(task, solution);
        self.null_space.clear();
        for j in (0..n).filter(|&j| self.inverse[j] == 0.0) {
            self.null_space.exclude(|normal| normal[j] = 1.0);
        }
        let normals = region.rows.chunks_exact(n).chain(point.normals.chunks_exact(n));
        for (source, _) in normals
            .zip(&solution.activity[n..])
            .filter(|(_, activity)| **activity != Activity::Free)
        {
            self.null_space
                .exclude(|normal| (0..n).for_each(|j| normal[j] = source[j] * self.inverse[j]));
            go_on()?;
        }
        let basis = self.null_space.basis();
        let free = basis.len() / n;
        self.roots.fill(0.0);
        if free == 0 {
            return Ok(0);
        }

        let triangle = if is_factorized {
            self.factor.chunks_exact_mut(n + 1).enumerate().for_each(|(i, row)| row[..i].fill(0.0));
            &mut self.factor
        } else {
            evaluator.triangle(task, sweep, &self.inverse)?
        };
        let reduced = &mut self.reduced[..n * free];
        for (row, source) in reduced.chunks_exact_mut(free).zip(triangle.chunks_exact(n + 1)) {
            multiply(n, basis, n, source, row);
            go_on()?;
        }
        let order = &mut self.order[..free];
        let rank = qr::reveal_rank(reduced, free, order, 5.0 * rank_threshold(n, error), poll);
        for row in reduced.chunks_exact_mut(free).take(rank) {
            self.vector.iter_mut().zip(order.iter()).for_each(|(entry, &k)| *entry = row[k]);
            row.copy_from_slice(&self.vector[..free]);
        }

        // Column k of R⁻¹ if it has a pivot; otherwise the null vector that column k gives.
        for (k, root) in self.roots.chunks_exact_mut(n + 1).take(free).enumerate() {
            go_on()?;
            let coefficients = &mut self.vector[..rank];
            for (i, entry) in coefficients.iter_mut().enumerate() {
                *entry = if k < rank { f64::from(i == k) } else { -reduced[i * free + k] };
            }
            triangular::solve(reduced, free, coefficients);
            let own = (k >= rank).then_some((1.0, order[k]));
            for (coefficient, column) in
                coefficients.iter().copied().zip(order.iter().copied()).chain(own)
            {
                axpy(coefficient, &basis[column * n..][..n], root);
            }
            if k >= rank {
                let threshold = (100.0 * error).sqrt() * norm(root);
                undetermined
                    .iter_mut()
                    .zip(root.iter())
                    .for_each(|(flag, entry)| *flag |= entry.abs() > threshold);
                root.fill(0.0);
            }
        }
        Ok(rank)
    }

    /// An error far larger than its value belongs either to a parameter near zero or to one out on
    /// a plateau. Only in the first case does the cost rise as the covariance says it will. That
    /// is still the one for a unit `variance`.
    fn flag_plateaus(
        &mut self,
        point: &Point,
        evaluator: &mut Evaluator,
        task: &mut Task<'_>,
        solution: &Solution,
        variance: f64,
        out: &mut Uncertainty,
    ) -> Result<(), Status> {
        /// The share of an error to move by, and the range of rises that agree with the expected one.
        const SHARE: f64 = 0.05;
        const AGREEMENT: std::ops::Range<f64> = 0.01..100.0;
        let (n, region, linear) = (self.n, task.region, task.region.linear());
        let expected = 0.5 * SHARE * SHARE * variance;
        let rounding = 100.0 * solution.noise * point.residual_norm() + 1e-12 * solution.cost;
        let nonlinear = &solution.activity[region.first_nonlinear()..];
        let is_on_curve = nonlinear.iter().any(|&activity| activity != Activity::Free);
        if !(expected.is_finite() && expected > rounding) || is_on_curve {
            return Ok(());
        }
        for j in 0..n {
            if !out.is_suspect(j, solution, variance) {
                continue;
            }
            // The others follow the parameter along its valley. Their own moves can make up the rise,
            // so it also moves alone.
            for (side, is_alone) in [(-SHARE, false), (SHARE, false), (-SHARE, true), (SHARE, true)]
            {
                let (p, column) = (&mut self.vector, &out.covariance[j * n..][..n]);
                p.copy_from_slice(&solution.p);
                if is_alone {
                    p[j] += side * (variance / point.sensitivity(j)).sqrt();
                } else {
                    axpy(side * (variance / column[j]).sqrt(), column, p);
                }
                let is_inside = |index| {
                    let rounding = if index < n { 0.0 } else { 1e-14 * linear.size(index, p) };
                    region.violation(index, linear.value(index, p)) <= rounding
                };
                if !out.undetermined[j] && (0..region.first_nonlinear()).all(is_inside) {
                    let mut squares = [0.0];
                    evaluator.sum(task, Sweep::new(p, Need::Values, task.loss), &mut squares)?;
                    let rise = 0.5 * squares[0] - solution.cost;
                    out.undetermined[j] = !AGREEMENT.contains(&(rise / expected));
                }
            }
        }
        Ok(())
    }
}

/// Writes the sum of the outer products of the `roots`, in the parameters' units.
fn sum_squares(size: impl Size, roots: &mut [f64], inverse: &[f64], out: &mut [f64]) {
    let n = size.get();
    let out = &mut out[..n * n];
    out.fill(0.0);
    for root in roots[..n * (n + 1)].chunks_exact_mut(n + 1) {
        root.iter_mut().zip(&inverse[..n]).for_each(|(entry, inverse)| *entry *= inverse);
        add_outer(size, root.iter().copied(), &root[..n], out);
    }
}

#[cfg(test)]
mod tests;
