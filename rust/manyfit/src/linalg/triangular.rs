//! Cholesky factorisation and triangular solves.
//!
//! A *factor* is n rows of width n + 1: an upper triangle R, and a last column z. It stands for
//! the function ½‖R x + z‖². Entries below the diagonal mean nothing.

use super::{Size, axpy, dot, scale};

/// Turns the upper triangle of [H g] into the factor [R z], with RᵀR = H and Rᵀz = g.
///
/// Returns the smallest pivot Rᵢᵢ². If one is not above `floor`, stops there and returns it.
pub fn cholesky(size: impl Size, a: &mut [f64], floor: f64) -> f64 {
    let (n, width) = (size.get(), size.get() + 1);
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
        for (k, target) in (i + 1..n).zip(below.chunks_exact_mut(width)) {
            let part = size.at_least(k..width);
            axpy(-row[k] * inverse, &row[part.clone()], &mut target[part]);
        }
        scale(pivot.sqrt() * inverse, &mut row[size.at_least(i..width)]);
    }
    smallest
}

/// The minimiser x = −R⁻¹z of a factor.
pub fn minimize(size: impl Size, factor: &[f64], x: &mut [f64]) {
    let n = size.get();
    let (factor, x) = (&factor[..n * (n + 1)], &mut x[..n]);
    for i in (0..n).rev() {
        let row = &factor[i * (n + 1)..][..n + 1];
        x[i] = (row[n] + dot(&row[i + 1..n], &x[i + 1..])) * (-1.0 / row[i]);
    }
}

/// x ← R⁻¹x, for the leading block of a triangle whose rows are `stride` apart.
#[inline(always)]
pub fn solve(r: &[f64], stride: usize, x: &mut [f64]) {
    for i in (0..x.len()).rev() {
        let row = &r[i * stride..][..x.len()];
        let known: f64 = (i + 1..x.len()).fold(0.0, |sum, k| sum + row[k] * x[k]);
        x[i] = (x[i] - known) * (1.0 / row[i]);
    }
}

/// x ← R⁻ᵀx.
#[inline(always)]
pub fn solve_transposed(r: &[f64], stride: usize, x: &mut [f64]) {
    for i in 0..x.len() {
        let known: f64 = (0..i).fold(0.0, |sum, k| sum + r[k * stride + i] * x[k]);
        x[i] = (x[i] - known) * (1.0 / r[i * stride + i]);
    }
}

/// Writes R⁻ᵀ, which is lower triangular, over the first n columns of `out`, of width n + 1.
pub fn invert_transposed(size: impl Size, factor: &[f64], out: &mut [f64]) {
    let (n, width) = (size.get(), size.get() + 1);
    let (factor, out) = (&factor[..n * width], &mut out[..n * width]);
    for i in 0..n {
        let (above, row) = out[..(i + 1) * width].split_at_mut(i * width);
        let inverse = 1.0 / factor[i * width + i];
        solve_row(size, &factor[i..], above, inverse, row);
        row[i] = inverse;
    }
}

/// `row` ← −`inverse` Σ Rₖᵢ · row k of `above`, given R from its column i on.
#[inline(always)]
fn solve_row(size: impl Size, column: &[f64], above: &[f64], inverse: f64, row: &mut [f64]) {
    let width = size.get() + 1;
    row[..width].fill(0.0);
    for (k, source) in above.chunks_exact(width).enumerate() {
        let part = size.at_least(0..k + 1);
        axpy(-column[k * width] * inverse, &source[part.clone()], &mut row[part]);
    }
}
