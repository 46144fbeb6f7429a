//! Cholesky factorisation and triangular solves.
//!
//! A *factor* is n rows of width n + 1: an upper triangle R, and a last column z. It stands for
//! the function ½‖R x + z‖². Entries below the diagonal are never read.

use super::{axpy, dot, with_small_size};

/// Turns the upper triangle of [H g] into the factor [R z], with RᵀR = H and Rᵀz = g.
///
/// Returns the smallest pivot Rᵢᵢ². If one is not above `floor`, stops there and returns it.
pub fn cholesky(n: usize, a: &mut [f64], floor: f64) -> f64 {
    #[inline(always)]
    fn kernel(n: usize, a: &mut [f64], floor: f64) -> f64 {
        let width = n + 1;
        let a = &mut a[..n * width];
        let mut smallest = f64::INFINITY;
        for i in 0..n {
            let (row, below) = a[i * width..].split_at_mut(width);
            let pivot = row[i];
            if pivot.is_nan() || pivot <= floor {
                return pivot.min(floor);
            }
            smallest = smallest.min(pivot);
            // Eliminating with 1 / pivot keeps the square root off the critical path.
            let inverse = 1.0 / pivot;
            for k in i + 1..n {
                let target = &mut below[(k - i - 1) * width..][k..width];
                axpy(-row[k] * inverse, &row[k..], target);
            }
            super::scale(pivot.sqrt() * inverse, &mut row[i..]);
        }
        smallest
    }
    with_small_size!(kernel(n, a, floor))
}

/// The minimiser x = −R⁻¹z of a factor.
pub fn minimize(factor: &[f64], x: &mut [f64]) {
    #[inline(always)]
    fn kernel(n: usize, factor: &[f64], x: &mut [f64]) {
        let (factor, x) = (&factor[..n * (n + 1)], &mut x[..n]);
        for i in (0..n).rev() {
            let row = &factor[i * (n + 1)..][..n + 1];
            x[i] = (row[n] + dot(&row[i + 1..n], &x[i + 1..])) * (-1.0 / row[i]);
        }
    }
    with_small_size!(kernel(x.len(), factor, x))
}

/// x ← R⁻¹x, for the leading block of a triangle whose rows are `stride` apart.
pub fn solve(r: &[f64], stride: usize, x: &mut [f64]) {
    let n = x.len();
    for i in (0..n).rev() {
        let row = &r[i * stride..][..n];
        x[i] = (x[i] - dot(&row[i + 1..], &x[i + 1..])) * (1.0 / row[i]);
    }
}

/// x ← R⁻ᵀx.
pub fn solve_transposed(r: &[f64], stride: usize, x: &mut [f64]) {
    let n = x.len();
    for i in 0..n {
        let row = &r[i * stride..][..n];
        x[i] *= 1.0 / row[i];
        let (done, rest) = x.split_at_mut(i + 1);
        axpy(-done[i], &row[i + 1..], rest);
    }
}

/// Writes R⁻ᵀ, which is lower triangular, over the first n columns of `out`, of width n + 1.
pub fn invert_transposed(n: usize, factor: &[f64], out: &mut [f64]) {
    #[inline(always)]
    fn kernel(n: usize, factor: &[f64], out: &mut [f64]) {
        let width = n + 1;
        let (factor, out) = (&factor[..n * width], &mut out[..n * width]);
        out.fill(0.0);
        for i in 0..n {
            let (row, below) = out[i * width..].split_at_mut(width);
            row[i] = 1.0;
            super::scale(1.0 / factor[i * width + i], &mut row[..=i]);
            for k in i + 1..n {
                let target = &mut below[(k - i - 1) * width..][..=i];
                axpy(-factor[i * width + k], &row[..=i], target);
            }
        }
    }
    with_small_size!(kernel(n, factor, out))
}
