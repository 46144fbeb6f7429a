//! The covariance of a fit: s² Z (ZᵀJᵀJZ)⁻¹ Zᵀ, where Z spans what no active constraint holds.

use crate::function::Need;
use crate::linalg::{NullSpace, Size, add_outer, axpy, dot, norm, qr, triangular, with_size};
use crate::local::{Solution, Solver, rank_threshold};
use crate::objective::{Loss, Weighting};
use crate::objective::{Sweep, Task};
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
        }
    }

    /// Describes the `solution` that `solver` has just reached. `points` counts the data that have weight.
    pub fn assess(
        &mut self,
        solver: &mut Solver,
        task: &mut Task<'_>,
        solution: &Solution,
        (points, absolute_sigma): (usize, bool),
        out: &mut Uncertainty,
    ) -> Result<(), Status> {
        let n = self.n;
        out.undetermined.fill(false);
        if !solver.point.linearized || solution.violation > 0.0 {
            out.covariance.fill(f64::NAN);
            return Ok(());
        }
        for (j, inverse) in self.inverse.iter_mut().enumerate() {
            let column = solver.point.sensitivity(j).sqrt();
            // A parameter that only constraints mention still needs a unit.
            let unit = if column > 1e-140 {
                1.0 / column
            } else {
                solution.lengths[j] / solver.point.residual_norm().max(solution.noise).max(1e-140)
            };
            *inverse = if solution.activity[j] == Activity::Free { unit } else { 0.0 };
        }
        let is_factorized =
            task.loss.0 == Loss::Linear && with_size!(n, size => self.factorize_gram(size, solver));
        let is_free = solution.activity[n..].iter().all(|&activity| activity == Activity::Free);
        let rank = if is_factorized && is_free {
            with_size!(n, size => self.invert_factor(size))
        } else {
            self.invert_reduced(solver, task, solution, is_factorized, &mut out.undetermined)?
        };

        out.dof = points.saturating_sub(rank);
        let variance = if absolute_sigma {
            1.0
        } else if out.dof > 0 {
            2.0 * solution.cost / out.dof as f64
        } else {
            f64::INFINITY
        };
        with_size!(n, size => square_roots(size, &mut self.roots, &self.inverse, &mut out.covariance));
        let tested = if variance.is_finite() { variance } else { 2.0 * solution.cost };
        let tested = tested.max((EXACT_FIT_NOISE * solution.noise).powi(2));
        self.flag_plateaus(solver, task, solution, tested, out)?;
        // A parameter that is held has no error, even if the variance is infinite.
        for entry in &mut out.covariance {
            *entry = if *entry == 0.0 { 0.0 } else { *entry * variance };
        }
        for j in (0..n).filter(|&j| out.undetermined[j]) {
            for k in 0..n {
                let entry = if j == k { f64::INFINITY } else { f64::NAN };
                (out.covariance[j * n + k], out.covariance[k * n + j]) = (entry, entry);
            }
        }
        Ok(())
    }

    /// Finds J's triangle without another sweep, by Cholesky; false if JᵀJ is too ill-conditioned.
    fn factorize_gram(&mut self, size: impl Size, solver: &Solver) -> bool {
        solver.point.write_scaled(size, &self.inverse, &mut self.factor);
        triangular::cholesky(size, &mut self.factor, SAFE_PIVOT) > SAFE_PIVOT
    }

    /// The quick way, where only bounds are active. Returns the rank.
    fn invert_factor(&mut self, size: impl Size) -> usize {
        triangular::invert_transposed(size, &self.factor, &mut self.roots);
        self.inverse[..size.get()].iter().filter(|&&inverse| inverse > 0.0).count()
    }

    /// The general way, by rank-revealing QR of JZ. Returns the rank.
    fn invert_reduced(
        &mut self,
        solver: &mut Solver,
        task: &mut Task<'_>,
        solution: &Solution,
        is_factorized: bool,
        undetermined: &mut [bool],
    ) -> Result<usize, Status> {
        let (n, region, error) = (self.n, task.region, task.residuals.jacobian_error());
        self.null_space.clear();
        for j in (0..n).filter(|&j| self.inverse[j] == 0.0) {
            self.null_space.exclude(|normal| normal[j] = 1.0);
        }
        let normals = region.rows.chunks_exact(n).chain(solver.point.normals.chunks_exact(n));
        for (source, _) in normals
            .zip(&solution.activity[n..])
            .filter(|(_, activity)| **activity != Activity::Free)
        {
            self.null_space
                .exclude(|normal| (0..n).for_each(|j| normal[j] = source[j] * self.inverse[j]));
        }
        let basis = self.null_space.complete();
        let free = basis.len() / n;
        self.roots.fill(0.0);
        if free == 0 {
            return Ok(0);
        }

        let triangle = if is_factorized {
            self.factor.chunks_exact_mut(n + 1).enumerate().for_each(|(i, row)| row[..i].fill(0.0));
            &mut self.factor
        } else {
            let sweep = Sweep {
                weighting: Weighting::Curvature,
                ..Sweep::new(&solution.p, Need::Jacobian, task.loss)
            };
            solver.sampler.evaluator.triangle(task, sweep, &self.inverse)?
        };
        let reduced = &mut self.reduced[..n * free];
        for (row, source) in reduced.chunks_exact_mut(free).zip(triangle.chunks_exact(n + 1)) {
            row.iter_mut()
                .zip(basis.chunks_exact(n))
                .for_each(|(entry, z)| *entry = dot(source, z));
        }
        let order = &mut self.order[..free];
        let rank = qr::reveal_rank(reduced, free, order, 5.0 * rank_threshold(n, error));
        for row in reduced.chunks_exact_mut(free).take(rank) {
            self.vector.iter_mut().zip(order.iter()).for_each(|(entry, &k)| *entry = row[k]);
            row.copy_from_slice(&self.vector[..free]);
        }

        // Column k of R⁻¹ if it has a pivot; otherwise the null vector that column k gives.
        for (k, root) in self.roots.chunks_exact_mut(n + 1).take(free).enumerate() {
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
        solver: &mut Solver,
        task: &mut Task<'_>,
        solution: &Solution,
        variance: f64,
        out: &mut Uncertainty,
    ) -> Result<(), Status> {
        const SHARE: f64 = 0.05;
        let (n, region) = (self.n, task.region);
        let expected = 0.5 * SHARE * SHARE * variance;
        let is_measurable = expected.is_finite()
            && expected
                > 100.0 * solution.noise * solver.point.residual_norm() + 1e-12 * solution.cost;
        if !is_measurable
            || solution.activity[region.first_nonlinear()..]
                .iter()
                .any(|&activity| activity != Activity::Free)
        {
            return Ok(());
        }
        for j in 0..n {
            let square = variance * out.covariance[j * (n + 1)];
            if out.undetermined[j] || square <= (SUSPECT_ERROR * solution.p[j]).powi(2) {
                continue;
            }
            for side in [-SHARE, SHARE] {
                self.vector.copy_from_slice(&solution.p);
                axpy(
                    side * variance / square.sqrt(),
                    &out.covariance[j * n..][..n],
                    &mut self.vector,
                );
                let is_inside = |index| {
                    region.violation(index, region.linear().value(index, &self.vector))
                        <= 1e-14 * region.linear().size(index, &self.vector) * f64::from(index >= n)
                };
                if (0..region.first_nonlinear()).all(is_inside) {
                    let mut squares = [0.0];
                    solver.sampler.evaluator.sum(
                        task,
                        Sweep::new(&self.vector, Need::Values, task.loss),
                        &mut squares,
                    )?;
                    out.undetermined[j] |=
                        !(0.01..100.0).contains(&((0.5 * squares[0] - solution.cost) / expected));
                }
            }
        }
        Ok(())
    }
}

/// Writes the sum of the outer products of the `roots`, in the parameters' units.
fn square_roots(size: impl Size, roots: &mut [f64], inverse: &[f64], out: &mut [f64]) {
    let n = size.get();
    let out = &mut out[..n * n];
    out.fill(0.0);
    for root in roots[..n * (n + 1)].chunks_exact_mut(n + 1) {
        root.iter_mut().zip(&inverse[..n]).for_each(|(entry, inverse)| *entry *= inverse);
        add_outer(root.iter().copied(), &root[..n], out);
    }
}
