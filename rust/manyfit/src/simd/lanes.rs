//! One number for each of several problems that are solved side by side.
//!
//! On [`pulp::Scalar`] there is one problem, and this is plain arithmetic.

use pulp::bytemuck;

use super::pack::{Mask, Operand};
use super::{Isa, Pack};

/// A number for each problem.
pub type Lanes<S> = Pack<S, 1>;
/// A truth value for each problem.
pub type Flags<S> = Mask<S, 1>;

impl<S: Isa> Lanes<S> {
    /// Entry `index` of an array that has the problems' entries side by side.
    #[inline(always)]
    pub fn get(isa: S, values: &[f64], index: usize) -> Self {
        Self::load(isa, &values[index * Self::LEN..])
    }

    /// Overwrites that entry.
    #[inline(always)]
    pub fn put(self, values: &mut [f64], index: usize) {
        self.store(&mut values[index * Self::LEN..]);
    }

    /// The number of problem `k`.
    #[inline(always)]
    pub fn lane(self, k: usize) -> f64 {
        bytemuck::cast_slice(&[self.vector()])[k]
    }

    /// The larger of the two; `other` if either is NaN.
    #[inline(always)]
    pub fn larger(self, other: impl Operand<S, 1>) -> Self {
        let other = self.like(other);
        other.lt(self).select(self, other)
    }

    /// The smaller, likewise.
    #[inline(always)]
    pub fn smaller(self, other: impl Operand<S, 1>) -> Self {
        self.lt(other).select(self, other)
    }

    #[inline(always)]
    pub fn is_finite(self) -> Flags<S> {
        self.abs().le(f64::MAX)
    }
}

impl<S: Isa> Flags<S> {
    /// `value` for every problem.
    #[inline(always)]
    pub fn all(isa: S, value: bool) -> Self {
        Lanes::splat(isa, f64::from(value)).gt(0.0)
    }

    /// The truth for problem `k`.
    #[inline(always)]
    pub fn lane(self, k: usize) -> bool {
        self.select(1.0, 0.0).lane(k) > 0.0
    }
}
