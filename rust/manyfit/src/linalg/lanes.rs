//! Small dense algebra for one problem in each lane of a vector. Matrices are n × n, by rows, and
//! only their upper triangles are used.

use crate::simd::{Flags, Isa, Lanes};

/// Overwrites A = L Δ Lᵀ with Lᵀ above the diagonal and 1 / Δ on it. Returns whether every pivot
/// was above its floor.
#[inline(always)]
pub fn factorize<S: Isa>(a: &mut [Lanes<S>], floors: &[Lanes<S>]) -> Flags<S> {
    let n = floors.len();
    let mut is_definite = floors[0].lt(a[0]);
    for (i, floor) in floors.iter().enumerate() {
        let (row, below) = a[i * n..n * n].split_at_mut(n);
        let inverse = row[i].recip();
        is_definite = is_definite & floor.lt(row[i]);
        for k in i + 1..n {
            let multiplier = row[k] * inverse;
            for (entry, &source) in below[(k - i - 1) * n..][k..n].iter_mut().zip(&row[k..]) {
                *entry = *entry - multiplier * source;
            }
            row[k] = multiplier;
        }
        row[i] = inverse;
    }
    is_definite
}

/// Overwrites v with Δ⁻¹L⁻¹v, and returns vᵀA⁻¹v.
#[inline(always)]
pub fn forward<S: Isa>(factor: &[Lanes<S>], v: &mut [Lanes<S>]) -> Lanes<S> {
    let n = v.len();
    let mut form = v[0].like(0.0);
    for i in 0..n {
        let (row, own) = (&factor[i * n..][..n], v[i]);
        for (entry, &multiplier) in v[i + 1..].iter_mut().zip(&row[i + 1..]) {
            *entry = *entry - multiplier * own;
        }
        v[i] = own * row[i];
        form = form + own * v[i];
    }
    form
}

/// Overwrites v with A⁻¹v, and returns vᵀA⁻¹v.
#[inline(always)]
pub fn solve<S: Isa>(factor: &[Lanes<S>], v: &mut [Lanes<S>]) -> Lanes<S> {
    let (n, form) = (v.len(), forward(factor, v));
    for i in (0..n - 1).rev() {
        v[i] = v[i] - dot(&factor[i * n..][i + 1..n], &v[i + 1..]);
    }
    form
}

/// aᵀb, for vectors that are not empty.
#[inline(always)]
pub fn dot<S: Isa>(a: &[Lanes<S>], b: &[Lanes<S>]) -> Lanes<S> {
    let mut sum = a[0] * b[0];
    for (&a, &b) in a[1..].iter().zip(&b[1..]) {
        sum = sum + a * b;
    }
    sum
}

/// Zeroes these lanes of v.
#[inline(always)]
pub fn clear<S: Isa>(v: &mut [Lanes<S>], lanes: Flags<S>) {
    for entry in v {
        *entry = lanes.select(0.0, *entry);
    }
}

#[cfg(test)]
mod tests {
    use pulp::Scalar;

    use super::*;

    fn numbers<const N: usize>(values: [f64; N]) -> [Lanes<Scalar>; N] {
        values.map(|value| Lanes::splat(Scalar, value))
    }

    #[test]
    fn a_definite_system_is_solved_and_an_indefinite_one_is_told() {
        let mut a = numbers([4.0, 2.0, 0.0, 0.0, 5.0, 2.0, 0.0, 0.0, 3.0]);
        assert!(factorize(&mut a, &numbers([0.0; 3])).any());
        // A (1, −1, 2) = (2, 1, 4).
        let mut v = numbers([2.0, 1.0, 4.0]);
        assert_eq!(solve(&a, &mut v).lane(0), 9.0);
        assert_eq!(v.map(|entry| entry.lane(0)), [1.0, -1.0, 2.0]);
        assert!(!factorize(&mut numbers([1.0, 2.0, 0.0, 1.0]), &numbers([0.0; 2])).any());
    }
}
