//! Solves for a candidate's linear parameters.

use crate::linalg::{dot, quadratic_form, triangular};
use crate::objective::Task;
use crate::qp::{Constraints, Qp};

/// Linear least squares within bounds, by the normal equations.
pub struct LinearFit {
    /// [Φ r]ᵀ[Φ r], for the columns Φ of the linear parameters. The caller fills it.
    pub gram: Vec<f64>,
    factor: Vec<f64>,
    /// The reciprocals of the columns' norms.
    inverse: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    qp: Qp,
}

impl LinearFit {
    /// Keeps nearly equal columns from taking huge opposite coefficients.
    const RIDGE: f64 = 1e-11;

    pub fn new(k: usize) -> Self {
        let vector = vec![0.0; k];
        Self {
            gram: vec![0.0; (k + 1) * (k + 1)],
            factor: vec![0.0; k * (k + 1)],
            inverse: vector.clone(),
            lower: vector.clone(),
            upper: vector,
            qp: Qp::new(k, 0),
        }
    }

    /// Whether it has room for `k` linear parameters.
    pub fn is_for(&self, k: usize) -> bool {
        self.lower.len() == k
    }

    /// Raises each linear parameter of `p` until its column holds at least a small share of the data.
    pub fn lift(&self, task: &Task<'_>, p: &mut [f64]) {
        const LEAST_SHARE: f64 = 0.03;
        let k = task.linear.len();
        for (i, &j) in task.linear.iter().enumerate() {
            let least = LEAST_SHARE * (self.gram[k * (k + 2)] / self.gram[i * (k + 2)]).sqrt();
            if least.is_finite() {
                p[j] = p[j].max(least).min(task.region.upper[j]);
            }
        }
    }

    /// Moves the linear parameters of `p` to their best values, and returns the cost there.
    pub fn solve(&mut self, task: &Task<'_>, p: &mut [f64]) -> Option<f64> {
        let (k, region) = (task.linear.len(), task.region);
        for (i, &j) in task.linear.iter().enumerate() {
            let norm = self.gram[i * (k + 2)].sqrt();
            let norm = if norm < 1e-140 { 1.0 } else { norm };
            self.inverse[i] = 1.0 / norm;
            (self.lower[i], self.upper[i]) =
                ((region.lower[j] - p[j]) * norm, (region.upper[j] - p[j]) * norm);
        }
        for (i, (row, source)) in
            self.factor.chunks_exact_mut(k + 1).zip(self.gram.chunks_exact(k + 1)).enumerate()
        {
            for ((entry, source), factor) in
                row.iter_mut().zip(source).zip(self.inverse.iter().chain(&[1.0]))
            {
                *entry = source * self.inverse[i] * factor;
            }
            row[i] = 1.0 + Self::RIDGE;
        }
        if !self.gram[k * (k + 2)].is_finite()
            || triangular::cholesky(k, &mut self.factor, 0.0) <= 0.0
        {
            return None;
        }
        self.qp.clear();
        let constraints = Constraints { rows: &[], lower: &self.lower, upper: &self.upper };
        self.qp.solve_factored(&self.factor, &constraints).ok()?;
        let step = &mut self.inverse;
        for ((step, x), &j) in step.iter_mut().zip(self.qp.x()).zip(task.linear) {
            *step *= x;
            p[j] = (p[j] + *step).max(region.lower[j]).min(region.upper[j]);
        }
        let last = &self.gram[k * (k + 1)..];
        Some(0.5 * last[k] + dot(last, step) + 0.5 * quadratic_form(&self.gram, k + 1, step))
            .filter(|cost| cost.is_finite())
    }
}
