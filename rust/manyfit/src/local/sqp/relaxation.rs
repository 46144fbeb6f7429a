//! The elastic QP, for a linearisation that is inconsistent or cannot be met in the trust region.
//!
//! As in Byrd and Omojokun's method, a short step v reduces the violation as far as it can, and
//! the limits are then widened to admit v. The main QP is thus always feasible.

use super::damping::Damping;
use super::linearization::Linearization;
use crate::qp::{Activity, Constraints, Qp};
use crate::region::Region;

/// The workspace for: minimise ‖s‖² + ν‖v‖², with a slack sᵢ in each nonlinear row.
pub struct Relaxation {
    qp: Qp,
    factor: Vec<f64>,
    rows: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    scratch: Vec<f64>,
}

impl Relaxation {
    const LEAST_DAMPING: f64 = 1e-14;

    pub fn new(region: &Region) -> Self {
        let slacks = region.n_nonlinear();
        let (size, rows) =
            if slacks == 0 { (0, 0) } else { (region.n + slacks, region.total() - region.n) };
        Self {
            qp: Qp::new(size, rows),
            factor: vec![0.0; size * (size + 1)],
            rows: vec![0.0; rows * size],
            lower: vec![f64::NEG_INFINITY; size + rows],
            upper: vec![f64::INFINITY; size + rows],
            scratch: vec![0.0; size],
        }
    }

    /// Widens `lower` and `upper`, which start as those of `linear`, to admit a step within `radius`.
    pub fn widen(
        &mut self,
        linear: &Linearization,
        weights: &[f64],
        radius: f64,
        lower: &mut [f64],
        upper: &mut [f64],
    ) {
        let n = weights.len();
        self.pose(linear, n);
        let found = self.least_violation(weights, radius);
        for index in linear.nonlinear() {
            let value =
                if found { linear.constraints().value(index, &self.qp.x()[..n]) } else { 0.0 };
            (lower[index], upper[index]) = if lower[index] == upper[index] {
                (value, value)
            } else {
                (lower[index].min(value), upper[index].max(value))
            };
        }
    }

    fn pose(&mut self, linear: &Linearization, n: usize) {
        let size = self.scratch.len();
        for (mine, theirs) in [(&mut self.lower, &linear.lower), (&mut self.upper, &linear.upper)] {
            mine[..n].copy_from_slice(&theirs[..n]);
            mine[size..].copy_from_slice(&theirs[n..]);
        }
        let rows = self.rows.chunks_exact_mut(size).zip(linear.rows.chunks_exact(n));
        for ((row, source), index) in rows.zip(n..) {
            row[..n].copy_from_slice(source);
            if let Some(slack) = index.checked_sub(linear.nonlinear().start) {
                row[n + slack] = 1.0;
            }
        }
        self.qp.working_set_mut().fill(Activity::Free);
    }

    fn least_violation(&mut self, weights: &[f64], radius: f64) -> bool {
        let (n, size) = (weights.len(), self.scratch.len());
        let mut damping = Damping::new(Self::LEAST_DAMPING, Self::LEAST_DAMPING, radius);
        for _ in 0..Damping::ATTEMPTS {
            for k in 0..size {
                self.factor[k * (size + 2)] =
                    weights.get(k).map_or(1.0, |w| (damping.value * w).sqrt());
            }
            let constraints =
                Constraints { rows: &self.rows, lower: &self.lower, upper: &self.upper };
            if self.qp.solve_factored(&self.factor, &constraints).is_err() {
                damping.raise(1e-8);
                continue;
            }
            self.scratch[n..].fill(0.0);
            let length = Damping::weigh(&self.qp.x()[..n], weights, &mut self.scratch);
            if length <= radius && damping.value == Self::LEAST_DAMPING || damping.fits(length) {
                return true;
            }
            damping.adjust(
                length,
                self.qp.reduced_inverse_form(size, &self.factor, &mut self.scratch),
            );
            damping.value = damping.value.max(Self::LEAST_DAMPING);
        }
        false
    }
}
