//! Secant estimates of a Hessian, which may be indefinite.

use crate::linalg::{Size, add_outer, dot, with_size};
use crate::local::rules::LEAST_COSINE;

#[derive(Clone, Copy, PartialEq)]
pub enum Update {
    /// The symmetric rank-one formula where that is safe, else the other.
    RankOne,
    /// Powell's symmetric Broyden formula, in the scaled norm.
    Symmetric,
}

/// Makes B s = y, given the scaling 1 / D as `inverse`. Overwrites `y`.
pub fn secant_update(
    size: impl Size,
    b: &mut [f64],
    s: &[f64],
    y: &mut [f64],
    inverse: &[f64],
    update: Update,
) {
    let n = size.get();
    let (b, s, y, inverse) = (&mut b[..n * n], &s[..n], &mut y[..n], &inverse[..n]);
    let metric = |j: usize| if inverse[j] > 0.0 { s[j] / inverse[j] / inverse[j] } else { 0.0 };
    let (mut error_square, mut step_square) = (0.0, 0.0);
    for (j, row) in b.chunks_exact(n).enumerate() {
        y[j] = if inverse[j] > 0.0 { y[j] - dot(row, s) } else { 0.0 };
        error_square += (y[j] * inverse[j]).powi(2);
        step_square += s[j] * metric(j);
    }
    if !(error_square / step_square).is_normal() {
        return;
    }
    let along = dot(y, s);
    let is_safe = along.abs() > LEAST_COSINE * error_square.sqrt() * step_square.sqrt();
    if update == Update::RankOne && is_safe {
        return add_outer(size, y.iter().map(|y| y * (1.0 / along)), y, b);
    }
    // B += u wᵀ + w uᵀ, with w = D²s / sᵀD²s and u = y − ½(yᵀs) w.
    let w = |j: usize| metric(j) / step_square;
    (0..n).for_each(|j| y[j] -= 0.5 * along * w(j));
    for i in 0..n {
        let w_i = w(i);
        for j in 0..n {
            b[i * n + j] += w_i * y[j];
            b[j * n + i] += w_i * y[j];
        }
    }
}

/// The Hessian of one function, on the parameters by which its derivative has been seen to change.
pub struct ElementHessian {
    support: Vec<usize>,
    /// Of the order of `support`.
    matrix: Vec<f64>,
    room: usize,
    has_overflowed: bool,
}

impl ElementHessian {
    /// Room for so many parameters.
    pub fn new(room: usize) -> Self {
        let (support, matrix) = (Vec::with_capacity(room), Vec::with_capacity(room * room));
        Self { support, matrix, room, has_overflowed: false }
    }

    pub fn clear(&mut self) {
        self.support.clear();
        self.matrix.clear();
        self.has_overflowed = false;
    }

    /// Whether the function has more parameters than there is room for. The estimate is then zero.
    pub fn has_overflowed(&self) -> bool {
        self.has_overflowed
    }

    /// Learns that the gradient changes by `change` over `step`. `scratch` is three times as long.
    pub fn learn(&mut self, step: &[f64], change: &[f64], inverse: &[f64], scratch: &mut [f64]) {
        let changed = change.iter().filter(|&&change| change != 0.0).count();
        let known = self.support.iter().filter(|&&j| change[j] != 0.0).count();
        if self.has_overflowed || self.support.len() + changed - known > self.room {
            self.clear();
            self.has_overflowed = true;
        } else if changed > known {
            self.extend_support(change);
        }
        let order = self.support.len();
        if order == 0 {
            return;
        }
        let (s, rest) = scratch.split_at_mut(order);
        let (y, own_inverse) = rest.split_at_mut(order);
        for (k, &j) in self.support.iter().enumerate() {
            (s[k], y[k], own_inverse[k]) = (step[j], change[j], inverse[j]);
        }
        with_size!(order, size => secant_update(size, &mut self.matrix, s, y, own_inverse, Update::RankOne));
    }

    fn extend_support(&mut self, change: &[f64]) {
        let old = self.support.len();
        for j in (0..change.len()).filter(|&j| change[j] != 0.0) {
            if !self.support[..old].contains(&j) {
                self.support.push(j);
            }
        }
        let new = self.support.len();
        self.matrix.resize(new * new, 0.0);
        for i in (0..old).rev() {
            self.matrix.copy_within(i * old..(i + 1) * old, i * new);
            self.matrix[i * new + old..(i + 1) * new].fill(0.0);
        }
    }

    /// Adds this multiple of the estimate to an n × n matrix.
    pub fn add_to(&self, factor: f64, n: usize, total: &mut [f64]) {
        let rows = self.matrix.chunks_exact(self.support.len().max(1));
        for (&i, row) in self.support.iter().zip(rows) {
            let target = &mut total[i * n..][..n];
            self.support.iter().zip(row).for_each(|(&j, entry)| target[j] += factor * entry);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Shows `element` the function p₁p₄ + p₆² among eight parameters, and returns its estimate.
    fn learnt(element: &mut ElementHessian) -> [f64; 64] {
        for k in 0..5 {
            // The first step leaves p₆ alone, so that the support has to grow.
            let mut step: Vec<_> = (0..8).map(|j| f64::from(j * j + k * (j + 3)).sin()).collect();
            step[6] *= f64::from(k > 0);
            let change = [0.0, step[4], 0.0, 0.0, step[1], 0.0, 2.0 * step[6], 0.0];
            element.learn(&step, &change, &[1.0; 8], &mut [0.0; 24]);
        }
        let mut total = [0.0; 64];
        element.add_to(1.0, 8, &mut total);
        total
    }

    #[test]
    fn a_quadratic_in_few_parameters_is_learnt_in_few_steps() {
        let mut right = [0.0; 64];
        (right[8 + 4], right[4 * 8 + 1], right[6 * 8 + 6]) = (1.0, 1.0, 2.0);
        let found = learnt(&mut ElementHessian::new(3));
        assert!(found.iter().zip(right).all(|(a, b)| (a - b).abs() < 1e-12), "{found:?}");
    }

    #[test]
    fn a_function_of_too_many_parameters_gets_no_estimate() {
        let mut element = ElementHessian::new(2);
        assert_eq!(learnt(&mut element), [0.0; 64]);
        assert!(element.has_overflowed());
    }
}
