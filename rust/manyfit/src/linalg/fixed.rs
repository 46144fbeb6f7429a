//! Algebra on arrays of a size fixed when compiling, for one problem in each lane.

use crate::simd::{Flags, Isa, Lanes, array_of};

pub type Vector<S, const N: usize> = [Lanes<S>; N];

/// A = L Δ Lᵀ: Lᵀ above the diagonal, and 1 / Δ on it.
pub struct Ldl<S: Isa, const N: usize>([Vector<S, N>; N]);

impl<S: Isa, const N: usize> Ldl<S, N> {
    /// Factorises the upper triangle of `a`, and says whether every pivot was above its floor.
    #[inline(always)]
    pub fn new(mut a: [Vector<S, N>; N], floors: Vector<S, N>) -> (Self, Flags<S>) {
        let mut is_definite = floors[0].lt(a[0][0]);
        for i in 0..N {
            let (row, inverse) = (a[i], a[i][i].recip());
            is_definite = is_definite & floors[i].lt(row[i]);
            for k in i + 1..N {
                a[i][k] = row[k] * inverse;
                for j in k..N {
                    a[k][j] = a[k][j] - a[i][k] * row[j];
                }
            }
            a[i][i] = inverse;
        }
        (Self(a), is_definite)
    }

    /// 1 / Δₖ.
    #[inline(always)]
    pub fn inverse_pivot(&self, k: usize) -> Lanes<S> {
        self.0[k][k]
    }

    /// L⁻¹v.
    #[inline(always)]
    fn forward(&self, mut v: Vector<S, N>) -> Vector<S, N> {
        for i in 0..N {
            for k in i + 1..N {
                v[k] = v[k] - self.0[i][k] * v[i];
            }
        }
        v
    }

    /// L⁻ᵀv.
    #[inline(always)]
    pub fn backward(&self, mut v: Vector<S, N>) -> Vector<S, N> {
        for k in (0..N).rev() {
            for i in 0..k {
                v[i] = v[i] - self.0[i][k] * v[k];
            }
        }
        v
    }

    /// A⁻¹v.
    #[inline(always)]
    pub fn solve(&self, v: Vector<S, N>) -> Vector<S, N> {
        let u = self.forward(v);
        self.backward(array_of!(N, i => u[i] * self.0[i][i]))
    }

    /// vᵀA⁻¹v.
    #[inline(always)]
    pub fn inverse_form(&self, v: Vector<S, N>) -> Lanes<S> {
        let u = self.forward(v);
        dot(array_of!(N, i => u[i] * self.0[i][i]), u)
    }
}

#[inline(always)]
pub fn dot<S: Isa, const N: usize>(a: Vector<S, N>, b: Vector<S, N>) -> Lanes<S> {
    let mut sum = a[0] * b[0];
    for j in 1..N {
        sum = sum + a[j] * b[j];
    }
    sum
}

/// The first `N` entries of an array that has the problems' entries side by side.
#[inline(always)]
pub fn load<S: Isa, const N: usize>(isa: S, values: &[f64]) -> Vector<S, N> {
    let values = &values[..N * Lanes::<S>::LEN];
    array_of!(N, j => Lanes::get(isa, values, j))
}

/// Overwrites them.
#[inline(always)]
pub fn store<S: Isa, const N: usize>(vector: Vector<S, N>, values: &mut [f64]) {
    let values = &mut values[..N * Lanes::<S>::LEN];
    for (j, entry) in vector.into_iter().enumerate() {
        entry.put(values, j);
    }
}
