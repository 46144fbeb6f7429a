//! An iterate, with all that the solver keeps of the functions there.

use crate::linalg::sum;
use crate::region::Region;

/// Parameters, and what is known at them.
#[derive(Clone)]
pub struct Point {
    pub p: Vec<f64>,
    /// Infinite if any residual or constraint is not finite.
    pub cost: f64,
    /// [J r]ᵀ[J r]. This and `normals` hold only when `linearized`.
    pub gram: Vec<f64>,
    /// The nonlinear constraints' values.
    pub c: Vec<f64>,
    /// Their Jacobian, by rows.
    pub normals: Vec<f64>,
    /// Whether the derivatives have been computed, and are finite.
    pub linearized: bool,
}

impl Point {
    pub fn new(region: &Region) -> Self {
        let (n, nonlinear) = (region.n, region.n_nonlinear());
        Self {
            p: vec![0.0; n],
            cost: f64::INFINITY,
            gram: vec![0.0; (n + 1) * (n + 1)],
            c: vec![0.0; nonlinear],
            normals: vec![0.0; nonlinear * n],
            linearized: false,
        }
    }

    /// Jᵀr.
    #[inline]
    pub fn gradient(&self) -> &[f64] {
        let n = self.p.len();
        &self.gram[n * (n + 1)..][..n]
    }

    /// The squared norm of column `j` of the Jacobian.
    #[inline]
    pub fn sensitivity(&self, j: usize) -> f64 {
        self.gram[j * (self.p.len() + 2)]
    }

    /// The gradient of nonlinear constraint `i`.
    #[inline]
    pub fn normal(&self, i: usize) -> &[f64] {
        &self.normals[i * self.p.len()..][..self.p.len()]
    }

    /// ‖r‖.
    #[inline]
    pub fn residual_norm(&self) -> f64 {
        (2.0 * self.cost).sqrt()
    }

    /// A quick test that passes whenever some derivative is NaN or infinite.
    #[inline]
    pub fn may_be_singular(&self) -> bool {
        let trace: f64 = (0..self.p.len()).map(|j| self.sensitivity(j)).sum();
        !(trace + sum(&self.normals)).is_finite()
    }

    /// Whether any derivative by parameter `j` is NaN or infinite.
    pub fn is_singular_in(&self, j: usize) -> bool {
        let mut column = self.normals.iter().skip(j).step_by(self.p.len());
        !(self.sensitivity(j).is_finite() && column.all(|entry| entry.is_finite()))
    }

    /// Sets all derivatives by parameter `j` to zero.
    pub fn erase(&mut self, j: usize) {
        let n = self.p.len();
        for k in 0..=n {
            (self.gram[j * (n + 1) + k], self.gram[k * (n + 1) + j]) = (0.0, 0.0);
        }
        self.normals.iter_mut().skip(j).step_by(n).for_each(|entry| *entry = 0.0);
    }
}
