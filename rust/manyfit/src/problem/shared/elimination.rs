//! Eliminates one curve's own parameters from its linearised fit.
//!
//! With the own columns first, the triangle of [J r] is
//!
//! ```text
//! R₁₁ R₁₂ z₁
//!     R₂₂ z₂
//! ```
//!
//! The own parameters can zero the first rows whatever the shared ones do, by following them with the
//! slopes −R₁₁⁻¹R₁₂. So [R₂₂ z₂] is all that the curve says of the shared ones, and R₂₂ᵀR₂₂ is the
//! Schur complement of JᵀJ (Golub and Pereyra 1973; Kaufman 1975).

use super::partition::Partition;
use crate::function::{self, Conditioning, Need};
use crate::linalg::{add_outer, axpy, dot, norm, qr, scale, triangular, write_scaled};
use crate::local::rank_threshold;
use crate::objective::{Evaluator, Moments, Sweep, Task, Weighting};
use crate::statistics::SAFE_PIVOT;
use crate::status::Status;

/// Below this, the square of a column's norm has underflowed, or nearly.
const LEAST_NORM: f64 = 1e-140;
/// A constraint with less than this share of its normal left in the own columns does not move them.
const LEAST_SHARE: f64 = 1e-10;
/// An own fit that could gain less than this share of its cost is at its minimum.
const STATIONARY: f64 = 1e-6;
/// Below this share of the data, residuals are only rounding error.
pub const ROUNDING: f64 = 1e3 * f64::EPSILON;

/// One thread's scratch. Columns are scaled to unit length, and are in the order of `columns`.
pub struct Elimination {
    /// The own parameters, then the shared ones.
    columns: Vec<usize>,
    own: usize,
    evaluator: Evaluator,
    gram: Vec<f64>,
    ordered: Vec<f64>,
    /// The reciprocal of each column's norm, or zero if it is held.
    inverse: Vec<f64>,
    /// n rows of [J r], of which the first `rank` have their pivots in the columns `pivots`.
    rows: Vec<f64>,
    pivots: Vec<usize>,
    rank: usize,
    /// The active constraints, each solved for one of the own columns `dependents`.
    normals: Vec<f64>,
    dependents: Vec<usize>,
    /// The relative error of a column.
    error: f64,
    vector: Vec<f64>,
}

/// What a curve adds to the joint fit, beside its rows.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub cost: f64,
    pub points: usize,
    /// The directions that the own parameters take from those.
    pub rank: usize,
    /// The norm of the data; and that plus those of the model's terms, which sets the rounding error.
    pub data: f64,
    pub size: f64,
    /// The relative error of a Jacobian column.
    pub error: f64,
    /// Whether a derivative by a shared parameter is NaN or infinite.
    pub is_singular: bool,
    /// Those of a robust loss, if the rows were weighted for its covariance.
    pub moments: Moments,
}

impl Totals {
    pub fn add(&mut self, other: Self) {
        self.cost += other.cost;
        self.points += other.points;
        self.rank += other.rank;
        self.data = self.data.hypot(other.data);
        self.size = self.size.hypot(other.size);
        self.error = self.error.max(other.error);
        self.is_singular |= other.is_singular;
        self.moments += other.moments;
    }
}

impl Elimination {
    pub fn new(partition: &Partition) -> Self {
        let columns: Vec<_> = partition.own.iter().chain(&partition.shared).copied().collect();
        let (n, own) = (columns.len(), partition.own.len());
        Self {
            columns,
            own,
            evaluator: Evaluator::new(n),
            gram: vec![0.0; (n + 1) * (n + 1)],
            ordered: vec![0.0; (n + 1) * (n + 1)],
            inverse: vec![0.0; n],
            rows: vec![0.0; n * (n + 1)],
            pivots: vec![0; own],
            rank: 0,
            normals: Vec::new(),
            dependents: Vec::new(),
            error: 0.0,
            vector: vec![0.0; n + 1],
        }
    }

    /// The evaluations of the model since the last call.
    pub fn take_evaluations(&mut self) -> u64 {
        std::mem::take(&mut self.evaluator.count)
    }

    /// Linearises `task` at `p`, where its limits `is_active` hold the own parameters.
    pub fn factorize(
        &mut self,
        task: &mut Task<'_>,
        p: &[f64],
        is_active: &[bool],
        weighting: Weighting,
    ) -> Result<Totals, Status> {
        let sweep = Sweep { weighting, ..Sweep::new(p, Need::Jacobian, task.loss) };
        task.begin(p)?;
        task.refine(Conditioning::MayBePoor);
        self.evaluator.sum(task, sweep, &mut self.gram)?;
        self.error = task.jacobian_error();
        let mut totals = self.choose_units(task, p, is_active);
        if !totals.cost.is_finite() {
            return Err(Status::NotFinite);
        }
        if weighting == Weighting::Information {
            totals.moments = self.evaluator.moments();
        }
        self.triangularize(task, sweep, &is_active[p.len()..])?;
        // The own solve has shown that a gain which remains cannot be had: a parameter is at a kink,
        // or on its way to infinity. A step that counted on it would have the wrong gradient.
        let noise = ROUNDING * totals.size;
        while weighting == Weighting::Gradient
            && self.remaining_gain() > STATIONARY * totals.cost + noise * noise
            && self.hold_steepest()
        {
            self.triangularize(task, sweep, &is_active[p.len()..])?;
        }
        totals.rank = self.pivots[..self.rank].iter().filter(|&&k| self.inverse[k] > 0.0).count();
        Ok(totals)
    }

    /// Finds the rows, given which of the general constraints are active.
    fn triangularize(
        &mut self,
        task: &mut Task<'_>,
        sweep: Sweep<'_>,
        is_active: &[bool],
    ) -> Result<(), Status> {
        let is_regular = self.cholesky();
        if !is_regular {
            self.orthogonalize(task, sweep)?;
        }
        self.dependents.clear();
        if is_active.contains(&true) {
            self.substitute_constraints(task, sweep.p, is_active)?;
        }
        if is_regular && self.dependents.is_empty() {
            self.pivots.iter_mut().enumerate().for_each(|(k, pivot)| *pivot = k);
            self.rank = self.own;
        } else {
            let (width, threshold) = (self.vector.len(), self.threshold());
            let poll = &|| task.cancellation.check().is_err();
            self.rank = qr::reveal_rank(&mut self.rows, width, &mut self.pivots, threshold, poll);
        }
        task.cancellation.status()
    }

    /// The reduction that a Gauss-Newton step in the own parameters predicts: ½‖z₁‖².
    fn remaining_gain(&self) -> f64 {
        let rows = self.rows.chunks_exact(self.vector.len()).take(self.rank);
        rows.map(|row| 0.5 * row[self.columns.len()].powi(2)).sum()
    }

    /// Holds the own parameter along which the cost is steepest. False if all are held.
    fn hold_steepest(&mut self) -> bool {
        let n = self.columns.len();
        let slope = |k: usize| (self.gram[n * (n + 1) + self.columns[k]] * self.inverse[k]).abs();
        let free =
            (0..self.own).filter(|&k| self.inverse[k] > 0.0 && !self.dependents.contains(&k));
        let steepest = free.max_by(|&a, &b| slope(a).total_cmp(&slope(b)));
        steepest.map(|k| self.inverse[k] = 0.0).is_some()
    }

    /// A scaled column that is shorter than this is only rounding error.
    fn threshold(&self) -> f64 {
        5.0 * rank_threshold(self.columns.len(), self.error)
    }

    fn choose_units(&mut self, task: &Task<'_>, p: &[f64], is_active: &[bool]) -> Totals {
        let (n, size) = (p.len(), task.residuals.data_norm());
        let (cost, points, error) = (0.5 * self.gram[n * (n + 2)], task.points, self.error);
        let mut totals = Totals { cost, points, data: size, size, error, ..Totals::default() };
        for (k, &j) in self.columns.iter().enumerate() {
            let (length, is_own) = (self.gram[j * (n + 2)].sqrt(), k < self.own);
            let is_held = task.region.is_pinned(j) || is_own && is_active[j];
            totals.is_singular |= !(is_own || is_held || length.is_finite());
            self.inverse[k] = if is_held || !length.is_finite() {
                0.0
            } else if length > LEAST_NORM {
                totals.size += length * p[j].abs();
                1.0 / length
            } else {
                // A parameter that only constraints mention still needs a unit.
                Some(p[j].abs() / size).filter(|unit| unit.is_normal()).unwrap_or(1.0)
            };
        }
        totals
    }

    /// Finds the triangle from JᵀJ. False if that is too ill-conditioned.
    fn cholesky(&mut self) -> bool {
        let n = self.columns.len();
        let source = |k: usize| match self.columns.get(k) {
            Some(&j) => (self.inverse[k] > 0.0).then_some(j),
            None => Some(n),
        };
        for (i, row) in self.ordered.chunks_exact_mut(n + 1).enumerate() {
            for (k, entry) in row.iter_mut().enumerate() {
                *entry = source(i).zip(source(k)).map_or(0.0, |(i, k)| self.gram[i * (n + 1) + k]);
            }
        }
        write_scaled(n, &self.ordered, &self.inverse, &mut self.rows);
        let is_regular = triangular::cholesky(n, &mut self.rows, SAFE_PIVOT) > SAFE_PIVOT;
        self.rows.chunks_exact_mut(n + 1).enumerate().for_each(|(i, row)| row[..i].fill(0.0));
        is_regular
    }

    /// Finds the rows from J itself, by another sweep.
    fn orthogonalize(&mut self, task: &mut Task<'_>, sweep: Sweep<'_>) -> Result<(), Status> {
        let n = self.columns.len();
        self.columns.iter().zip(&self.inverse).for_each(|(&j, &unit)| self.vector[j] = unit);
        let triangle = self.evaluator.triangle(task, sweep, &self.vector[..n])?;
        for (row, source) in self.rows.chunks_exact_mut(n + 1).zip(triangle.chunks_exact(n + 1)) {
            let columns = self.columns.iter().chain([&n]);
            row.iter_mut().zip(columns).for_each(|(entry, &j)| *entry = source[j]);
        }
        Ok(())
    }

    /// Solves each active constraint for one own parameter, which then leaves all other rows.
    fn substitute_constraints(
        &mut self,
        task: &mut Task<'_>,
        p: &[f64],
        is_active: &[bool],
    ) -> Result<(), Status> {
        let (n, region) = (p.len(), task.region);
        let mut gradients = vec![0.0; region.n_nonlinear() * n];
        if let Some(constraints) = task.constraints.as_deref_mut() {
            let mut values = vec![0.0; region.n_nonlinear()];
            function::evaluate(constraints, p, &mut values, Some(&mut gradients))
                .map_err(|halt| task.halt(halt))?;
        }
        self.normals.clear();
        let all = region.rows.chunks_exact(n).chain(gradients.chunks_exact(n));
        for (gradient, _) in all.zip(is_active).filter(|(_, is_active)| **is_active) {
            let normal = &mut self.vector[..];
            normal.fill(0.0);
            for (k, &j) in self.columns.iter().enumerate().filter(|&(k, _)| self.inverse[k] > 0.0) {
                normal[k] = gradient[j] * self.inverse[k];
            }
            let least = LEAST_SHARE * norm(&normal[..self.own]);
            for (known, &k) in self.normals.chunks_exact(n + 1).zip(&self.dependents) {
                axpy(-normal[k], known, normal);
            }
            let largest =
                (0..self.own).max_by(|&a, &b| normal[a].abs().total_cmp(&normal[b].abs()));
            let Some(k) = largest.filter(|&k| normal[k].abs() > least) else { continue };
            scale(1.0 / normal[k], normal);
            normal[k] = 1.0;
            let others = self.rows.chunks_exact_mut(n + 1);
            for row in others.chain(self.normals.chunks_exact_mut(n + 1)) {
                axpy(-row[k], normal, row);
            }
            self.normals.extend_from_slice(normal);
            self.dependents.push(k);
        }
        Ok(())
    }

    /// Adds [R₂₂ z₂], in the parameters' units, to a [factor](triangular) in the shared ones.
    pub fn reduce_into(&mut self, factor: &mut [f64]) {
        let (n, own, threshold) = (self.columns.len(), self.own, self.threshold());
        let rows = &mut self.rows[self.rank * (n + 1)..];
        for k in own..n {
            let square: f64 = rows.iter().skip(k).step_by(n + 1).map(|entry| entry * entry).sum();
            // What the own parameters can mimic must vanish, or the solver would scale the noise up.
            let is_left = self.inverse[k] > 0.0 && square > threshold * threshold;
            let length = if is_left { 1.0 / self.inverse[k] } else { 0.0 };
            rows.iter_mut().skip(k).step_by(n + 1).for_each(|entry| *entry *= length);
        }
        rows.chunks_exact_mut(n + 1).for_each(|row| qr::append_row(factor, &mut row[own..]));
    }

    /// Appends, for each shared parameter, the rates at which the own ones follow it.
    pub fn append_slopes(&mut self, slopes: &mut Vec<f64>) {
        let noise = (100.0 * self.error).sqrt();
        for k in self.own..self.columns.len() {
            self.vector.fill(0.0);
            self.vector[k] = 1.0;
            self.back_substitute(None);
            let unit = self.inverse[k];
            let slope = |(&change, inverse): (&f64, &f64)| {
                if unit > 0.0 && change.abs() > noise { change * inverse / unit } else { 0.0 }
            };
            slopes.extend(self.vector[..self.own].iter().zip(&self.inverse).map(slope));
        }
    }

    /// Appends the own parameters' covariance, for a unit variance and with the shared ones held.
    pub fn append_covariance(&mut self, covariances: &mut Vec<f64>) {
        let first = covariances.len();
        covariances.resize(first + self.own * self.own, 0.0);
        for row in 0..self.rank {
            self.vector.fill(0.0);
            self.back_substitute(Some(row));
            let root = &mut self.vector[..self.own];
            root.iter_mut().zip(&self.inverse).for_each(|(entry, inverse)| *entry *= inverse);
            add_outer(self.own, root.iter().copied(), root, &mut covariances[first..]);
        }
    }

    /// Sets the own entries of `vector` so that it meets the constraints, and so that the first rows
    /// come to zero; but for the `unit` row, which comes to one.
    fn back_substitute(&mut self, unit: Option<usize>) {
        let width = self.vector.len();
        for (i, &k) in self.pivots[..self.rank].iter().enumerate().rev() {
            let row = &self.rows[i * width..][..width];
            self.vector[k] = (f64::from(unit == Some(i)) - dot(row, &self.vector)) / row[k];
        }
        for (normal, &k) in self.normals.chunks_exact(width).zip(&self.dependents) {
            self.vector[k] = -dot(normal, &self.vector);
        }
    }
}
