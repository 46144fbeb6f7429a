//! Cholesky factorisation and triangular solves.
//!
//! A *factor* is n rows of width n + 1: an upper triangle R, and a last column z. It stands for
//! the function ½‖R x + z‖². Entries below the diagonal mean nothing.

use super::{Size, axpy, dot, scale, smaller, wide};

/// y += Σ α x.
#[inline(always)]
fn accumulate<'a>(size: impl Size, terms: impl Iterator<Item = (f64, &'a [f64])>, y: &mut [f64]) {
    if size.is_wide() {
        return wide::accumulate(terms, y);
    }
    for (alpha, x) in terms {
        axpy(alpha, x, y);
    }
}

/// Turns the upper triangle of [H g] into the factor [R z], with RᵀR = H and Rᵀz = g.
///
/// Returns the smallest pivot Rᵢᵢ². If one is not above `floor`, stops there and returns it.
pub fn cholesky(size: impl Size, a: &mut [f64], floor: f64) -> f64 {
    let (n, width) = (size.get(), size.get() + 1);
    let a = &mut a[..n * width];
    let mut smallest = f64::INFINITY;
    size.each(
        #[inline(always)]
        |i| {
            if smallest <= floor {
                return;
            }
            let (above, row) = a[..(i + 1) * width].split_at_mut(i * width);
            // From an even column, so that pairs are read as they were written.
            let first = i / 2 * 2;
            size.hold(
                &mut row[first..],
                #[inline(always)]
                |row| {
                    let terms =
                        above.chunks_exact(width).map(|source| (-source[i], &source[first..]));
                    accumulate(size, terms, row);
                    let pivot = row[i - first];
                    smallest =
                        if pivot > floor { smaller(pivot, smallest) } else { pivot.min(floor) };
                    // The square root and the division then run side by side.
                    scale(pivot.sqrt() * (1.0 / pivot), row);
                },
            );
        },
    );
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
        x[i] = (x[i] - dot(&row[i + 1..], &x[i + 1..])) * (1.0 / row[i]);
    }
}

/// x ← R⁻ᵀx.
#[inline(always)]
pub fn solve_transposed(r: &[f64], stride: usize, x: &mut [f64]) {
    for i in 0..x.len() {
        let row = &r[i * stride..][..x.len()];
        let solved = x[i] * (1.0 / row[i]);
        x[i] = solved;
        x[i + 1..].iter_mut().zip(&row[i + 1..]).for_each(|(x, entry)| *x -= solved * entry);
    }
}

/// Writes R⁻ᵀ, which is lower triangular, over the first n columns of `out`, of width n + 1.
pub fn invert_transposed(size: impl Size, factor: &[f64], out: &mut [f64]) {
    let (n, width) = (size.get(), size.get() + 1);
    let (factor, out) = (&factor[..n * width], &mut out[..n * width]);
    size.each(
        #[inline(always)]
        |i| {
            let (above, row) = out[..(i + 1) * width].split_at_mut(i * width);
            let inverse = 1.0 / factor[i * width + i];
            size.hold(
                &mut row[..n],
                #[inline(always)]
                |row| {
                    row.fill(0.0);
                    let sources = above.chunks_exact(width).enumerate();
                    let terms =
                        sources.map(|(k, source)| (factor[k * width + i], &source[..k + 1]));
                    accumulate(size, terms, row);
                    scale(-inverse, &mut row[..i]);
                    row[i] = inverse;
                },
            );
        },
    );
}
