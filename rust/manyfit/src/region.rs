//! The limits on the parameters, the linear rows and the nonlinear constraints.

use crate::function::Domain;
use crate::linalg::{larger, smaller};
use crate::qp::Constraints;

/// `lower ≤ (p, rows · p, c(p)) ≤ upper`. Multipliers and working sets share this order.
#[derive(Clone, Debug, PartialEq)]
pub struct Region {
    /// The number of parameters.
    pub n: usize,
    /// The linear rows, n coefficients each.
    pub rows: Vec<f64>,
    /// The lower limits.
    pub lower: Vec<f64>,
    /// The upper limits.
    pub upper: Vec<f64>,
}

impl Region {
    /// All of ℝⁿ.
    pub fn unbounded(n: usize) -> Self {
        Self {
            n,
            rows: Vec::new(),
            lower: vec![f64::NEG_INFINITY; n],
            upper: vec![f64::INFINITY; n],
        }
    }

    /// The number of limits of all kinds.
    pub fn total(&self) -> usize {
        self.lower.len()
    }

    /// The number of linear rows.
    pub fn n_linear(&self) -> usize {
        if self.rows.is_empty() { 0 } else { self.rows.len() / self.n }
    }

    /// The index of the first nonlinear constraint.
    pub fn first_nonlinear(&self) -> usize {
        self.n + self.n_linear()
    }

    /// The number of nonlinear constraints.
    pub fn n_nonlinear(&self) -> usize {
        self.total() - self.first_nonlinear()
    }

    /// Whether parameter `j` has equal bounds.
    pub fn is_pinned(&self, j: usize) -> bool {
        self.lower[j] == self.upper[j]
    }

    /// The distance between the bounds of parameter `j`.
    pub fn width(&self, j: usize) -> f64 {
        self.upper[j] - self.lower[j]
    }

    /// How far `value` lies outside limit `index`.
    #[inline]
    pub fn violation(&self, index: usize, value: f64) -> f64 {
        if value.is_finite() {
            larger(larger(self.lower[index] - value, value - self.upper[index]), 0.0)
        } else {
            f64::INFINITY
        }
    }

    /// Moves `p` into the bounds.
    pub fn clamp(&self, p: &mut [f64]) {
        for ((p, &lower), &upper) in p.iter_mut().zip(&self.lower).zip(&self.upper) {
            *p = smaller(larger(*p, lower), upper);
        }
    }

    /// The bounds and linear rows.
    pub fn linear(&self) -> Constraints<'_> {
        let count = self.first_nonlinear();
        Constraints { rows: &self.rows, lower: &self.lower[..count], upper: &self.upper[..count] }
    }

    /// The same, as a function needs them.
    pub fn domain(&self) -> Domain<'_> {
        let Constraints { rows, lower, upper } = self.linear();
        Domain { lower, upper, rows }
    }
}
