//! Algebra on arrays small enough to stay in registers.

use std::array::from_fn;

/// A = L Δ Lᵀ: Lᵀ above the diagonal, and 1 / Δ on it.
pub struct Ldl<const N: usize>([[f64; N]; N]);

impl<const N: usize> Ldl<N> {
    /// `None` unless every pivot is above its floor.
    #[inline(always)]
    pub fn new(mut a: [[f64; N]; N], floors: [f64; N]) -> Option<Self> {
        let mut is_definite = true;
        for i in 0..N {
            let (row, inverse) = (a[i], 1.0 / a[i][i]);
            is_definite &= row[i] > floors[i];
            for k in i + 1..N {
                a[i][k] = row[k] * inverse;
                for j in k..N {
                    a[k][j] -= a[i][k] * row[j];
                }
            }
            a[i][i] = inverse;
        }
        is_definite.then_some(Self(a))
    }

    /// 1 / Δₖ.
    #[inline(always)]
    pub fn inverse_pivot(&self, k: usize) -> f64 {
        self.0[k][k]
    }

    /// L⁻¹v.
    #[inline(always)]
    fn forward(&self, mut v: [f64; N]) -> [f64; N] {
        for i in 0..N {
            for k in i + 1..N {
                v[k] -= self.0[i][k] * v[i];
            }
        }
        v
    }

    /// L⁻ᵀv.
    #[inline(always)]
    pub fn backward(&self, mut v: [f64; N]) -> [f64; N] {
        for k in (0..N).rev() {
            for i in 0..k {
                v[i] -= self.0[i][k] * v[k];
            }
        }
        v
    }

    /// A⁻¹v.
    #[inline(always)]
    pub fn solve(&self, v: [f64; N]) -> [f64; N] {
        let u = self.forward(v);
        self.backward(from_fn(|i| u[i] * self.0[i][i]))
    }

    /// vᵀA⁻¹v.
    #[inline(always)]
    pub fn inverse_form(&self, v: [f64; N]) -> f64 {
        let u = self.forward(v);
        dot(from_fn(|i| u[i] * self.0[i][i]), u)
    }
}

/// The first `N` values.
#[inline(always)]
pub fn array<const N: usize>(values: &[f64]) -> [f64; N] {
    let values = &values[..N];
    from_fn(|j| values[j])
}

#[inline(always)]
pub fn dot<const N: usize>(a: [f64; N], b: [f64; N]) -> f64 {
    (1..N).fold(a[0] * b[0], |sum, j| sum + a[j] * b[j])
}
