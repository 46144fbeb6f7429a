//! The Gauss-Newton model at the current point of each lane.

use super::Iterate;
use super::shape::Shape;
use crate::linalg::gram::triangle;
use crate::local::rules::MAGNITUDE_SHARE;
use crate::simd::{Flags, Isa, Lanes};

/// A point, its bounds, and the quadratic model of the cost there.
pub struct Quadratic<S: Isa, Z: Shape> {
    pub p: Z::Vector<Lanes<S>>,
    pub lower: Z::Vector<Lanes<S>>,
    pub upper: Z::Vector<Lanes<S>>,
    /// How large each parameter has lately been.
    pub magnitudes: Z::Vector<Lanes<S>>,
    /// The lower triangle of [J r]ᵀ[J r], by rows.
    pub gram: Z::Triangle<Lanes<S>>,
    /// The norm of the weighted data.
    pub data_norm: Lanes<S>,
}

impl<S: Isa, Z: Shape> Quadratic<S, Z> {
    #[inline(always)]
    pub fn new(isa: S, shape: Z) -> Self {
        let zero = Lanes::splat(isa, 0.0);
        Self {
            p: shape.vector(zero),
            lower: shape.vector(zero),
            upper: shape.vector(zero),
            magnitudes: shape.vector(zero),
            gram: shape.triangle(zero),
            data_norm: zero,
        }
    }

    /// Copies `iterate` into `lane`.
    #[inline(always)]
    pub fn load(&mut self, lane: usize, iterate: &Iterate) {
        scatter(&iterate.p, lane, &mut self.p);
        scatter(&iterate.lower, lane, &mut self.lower);
        scatter(&iterate.upper, lane, &mut self.upper);
        scatter(&iterate.magnitudes, lane, &mut self.magnitudes);
        if iterate.evaluations > 0 {
            scatter(&iterate.gram, lane, &mut self.gram);
        }
        self.data_norm.as_mut_slice()[lane] = iterate.data_norm;
    }

    #[inline(always)]
    pub fn cost(&self) -> Lanes<S> {
        self.gram[self.gram.len() - 1] * 0.5
    }

    /// Jᵀr.
    #[inline(always)]
    pub fn gradient(&self) -> &[Lanes<S>] {
        &self.gram[triangle(self.p.len())..][..self.p.len()]
    }

    /// Entry (i, j) of JᵀJ.
    #[inline(always)]
    pub fn hessian(&self, i: usize, j: usize) -> Lanes<S> {
        self.gram[position(i, j)]
    }

    /// Whether parameter `j` is fixed, or pressed against a bound.
    #[inline(always)]
    pub fn is_held(&self, j: usize) -> Flags<S> {
        let (p, slope) = (self.p[j], self.gradient()[j]);
        let (is_lowest, is_highest) = (p.le(self.lower[j]), self.upper[j].le(p));
        is_lowest & (is_highest | slope.gt(0.0)) | is_highest & slope.lt(0.0)
    }

    /// Dⱼ², for a parameter of this `weight` in the trust region's norm.
    #[inline(always)]
    pub fn squared_scale(&self, j: usize, weight: f64) -> Lanes<S> {
        let share = 2.0 * (MAGNITUDE_SHARE * weight).powi(2);
        let least = self.cost() * share / (self.magnitudes[j] * self.magnitudes[j]);
        self.hessian(j, j).larger(least)
    }

    /// Writes `share` times JᵀJ as an upper triangle.
    #[inline(always)]
    pub fn write_hessian(&self, share: f64, out: &mut [Lanes<S>]) {
        let n = self.p.len();
        for j in 0..n {
            for (i, &entry) in self.gram[triangle(j)..][..=j].iter().enumerate() {
                out[i * n + j] = entry * share;
            }
        }
    }
}

/// Where entry (i, j) of a symmetric matrix lies in its lower triangle.
#[inline(always)]
pub fn position(i: usize, j: usize) -> usize {
    triangle(i.max(j)) + i.min(j)
}

/// Gives the parameters that are held rows and columns of the identity, in an upper triangle.
#[inline(always)]
pub fn hold<S: Isa>(is_held: &[Flags<S>], matrix: &mut [Lanes<S>]) {
    let n = is_held.len();
    for (j, is_held) in is_held.iter().enumerate() {
        if is_held.any() {
            for i in 0..n {
                let entry = &mut matrix[i.min(j) * n + i.max(j)];
                *entry = is_held.select(f64::from(i == j), *entry);
            }
        }
    }
}

/// Copies one problem's numbers into its lane.
#[inline(always)]
pub fn scatter<S: Isa>(values: &[f64], lane: usize, vectors: &mut [Lanes<S>]) {
    let values = &values[..vectors.len()];
    for (vector, &value) in vectors.iter_mut().zip(values) {
        vector.as_mut_slice()[lane] = value;
    }
}

/// Copies them out again.
#[inline(always)]
pub fn gather<S: Isa>(vectors: &mut [Lanes<S>], lane: usize, values: &mut [f64]) {
    let values = &mut values[..vectors.len()];
    for (vector, value) in vectors.iter_mut().zip(values) {
        *value = vector.as_mut_slice()[lane];
    }
}
