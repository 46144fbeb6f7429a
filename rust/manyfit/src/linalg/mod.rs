//! Dense kernels for small matrices, stored by rows in plain slices. None allocates.

mod block;
pub mod eigen;
pub mod gram;
pub mod lanes;
mod null_space;
pub mod qr;
mod size;
pub mod triangular;
pub mod wide;

pub use block::Block;
pub use null_space::NullSpace;
pub(crate) use size::{Fixed, Size, with_size};

/// Asked now and then by a kernel that can take seconds, which gives up if told `true`.
pub type Poll<'a> = &'a dyn Fn() -> bool;

/// From this length, independent partial sums repay adding them up.
const LONG: usize = 16;

/// `a.max(b)` in one instruction, for a `b` that is not NaN.
#[inline(always)]
pub fn larger(a: f64, b: f64) -> f64 {
    if a > b { a } else { b }
}

/// `a.min(b)`, likewise.
#[inline(always)]
pub fn smaller(a: f64, b: f64) -> f64 {
    if a < b { a } else { b }
}

/// Σ term(aᵢ, bᵢ), over the shorter of the two.
#[inline(always)]
fn sum_pairs(a: &[f64], b: &[f64], term: impl Fn(f64, f64) -> f64) -> f64 {
    let len = a.len().min(b.len());
    let (mut sum, mut done) = (0.0, 0);
    if len >= LONG {
        let mut sums = [0.0; 8];
        for (a, b) in a.as_chunks::<8>().0.iter().zip(b.as_chunks::<8>().0) {
            for k in 0..8 {
                sums[k] += term(a[k], b[k]);
            }
        }
        let [a, b, c, d, e, f, g, h] = sums;
        (sum, done) = (((a + e) + (c + g)) + ((b + f) + (d + h)), len / 8 * 8);
    }
    a[done..len].iter().zip(&b[done..len]).fold(sum, |sum, (&a, &b)| sum + term(a, b))
}

/// aᵀb, over the shorter of the two.
#[inline(always)]
pub fn dot(a: &[f64], b: &[f64]) -> f64 {
    sum_pairs(a, b, |a, b| a * b)
}

/// Σ |aᵢ bᵢ|: the size that sets the rounding error of aᵀb.
#[inline(always)]
pub fn abs_dot(a: &[f64], b: &[f64]) -> f64 {
    sum_pairs(a, b, |a, b| (a * b).abs())
}

/// Σ aᵢ.
#[inline(always)]
pub fn sum(a: &[f64]) -> f64 {
    sum_pairs(a, a, |a, _| a)
}

/// The Euclidean norm.
#[inline(always)]
pub fn norm(a: &[f64]) -> f64 {
    dot(a, a).sqrt()
}

/// max |aᵢ|, over the entries that are not NaN.
#[inline(always)]
pub fn max_norm(a: &[f64]) -> f64 {
    a.iter().fold(0.0, |most, a| a.abs().max(most))
}

/// y += α x.
#[inline(always)]
pub fn axpy(alpha: f64, x: &[f64], y: &mut [f64]) {
    // Reading two before writing either lets the compiler pair them, whatever may overlap.
    let len = x.len().min(y.len());
    let ((x_pairs, x_last), (y_pairs, y_last)) =
        (x[..len].as_chunks::<2>(), y[..len].as_chunks_mut::<2>());
    for (y, x) in y_pairs.iter_mut().zip(x_pairs) {
        *y = [y[0] + alpha * x[0], y[1] + alpha * x[1]];
    }
    if let ([y], [x]) = (y_last, x_last) {
        *y += alpha * x;
    }
}

/// y += Σ αₖ · row k, for rows `stride` apart and at most one longer than `size`.
#[inline(always)]
pub fn combine(size: impl Size, alphas: &[f64], rows: &[f64], stride: usize, y: &mut [f64]) {
    let terms = alphas.iter().copied().zip(rows.chunks_exact(stride));
    if size.is_wide() {
        return wide::accumulate(terms, y);
    }
    size.hold(y, |y| terms.for_each(|(alpha, row)| axpy(alpha, row, y)));
}

/// Row k += αₖ x, for rows as long as x, which is about `size`.
#[inline(always)]
pub fn add_outer(size: impl Size, alphas: impl Iterator<Item = f64>, x: &[f64], rows: &mut [f64]) {
    if size.is_wide() {
        return wide::add_outer(alphas, x, rows);
    }
    for (alpha, row) in alphas.zip(rows.chunks_exact_mut(x.len())) {
        axpy(alpha, x, row);
    }
}

/// outₖ = row k · x, for rows `stride` apart and an x of this `size`.
#[inline(always)]
pub fn multiply(size: impl Size, rows: &[f64], stride: usize, x: &[f64], out: &mut [f64]) {
    let x = &x[..size.get()];
    if size.is_wide() {
        return wide::multiply(rows, stride, x, out);
    }
    out.iter_mut().zip(rows.chunks_exact(stride)).for_each(|(out, row)| *out = dot(x, row));
}

/// out = a − b.
#[inline(always)]
pub fn subtract(a: &[f64], b: &[f64], out: &mut [f64]) {
    for ((out, a), b) in out.iter_mut().zip(a).zip(b) {
        *out = a - b;
    }
}

/// x *= α.
#[inline(always)]
pub fn scale(alpha: f64, x: &mut [f64]) {
    for x in x {
        *x *= alpha;
    }
}

/// xᵀ A x, for the leading block of a matrix whose rows are `stride` apart.
#[inline(always)]
pub fn quadratic_form(a: &[f64], stride: usize, x: &[f64]) -> f64 {
    let n = x.len();
    (0..n).fold(0.0, |sum, i| sum + x[i] * dot(&a[i * stride..][..n], x))
}

/// Writes [JᵀJ Jᵀr] for the variables pⱼ / inverseⱼ, given [J r]ᵀ[J r]. A zero in `inverse` gives a
/// row of the identity.
#[inline(always)]
pub fn write_scaled(size: impl Size, gram: &[f64], inverse: &[f64], out: &mut [f64]) {
    let n = size.get();
    let inverse = &inverse[..n];
    let rows = out.chunks_exact_mut(n + 1).zip(gram.chunks_exact(n + 1));
    for (i, ((row, source), &own)) in rows.zip(inverse).enumerate() {
        for ((entry, source), factor) in row.iter_mut().zip(source).zip(inverse) {
            *entry = source * own * factor;
        }
        row[n] = source[n] * own;
        if own == 0.0 {
            row[i] = 1.0;
        }
    }
}

/// Rows `i < k` of a matrix with `width` columns.
#[inline(always)]
pub fn two_rows(a: &mut [f64], width: usize, i: usize, k: usize) -> (&mut [f64], &mut [f64]) {
    let (head, tail) = a.split_at_mut(k * width);
    (&mut head[i * width..][..width], &mut tail[..width])
}

/// A plane rotation.
#[derive(Clone, Copy)]
pub struct Givens {
    cos: f64,
    sin: f64,
}

impl Givens {
    /// The rotation that takes (a, b), with b ≠ 0, to (√(a² + b²), 0).
    pub fn zeroing(a: f64, b: f64) -> Self {
        let largest = a.abs().max(b.abs());
        let (a, b) = (a / largest, b / largest);
        let inverse = 1.0 / (a * a + b * b).sqrt();
        Self { cos: a * inverse, sin: b * inverse }
    }

    /// Rotates each pair (xᵢ, yᵢ).
    pub fn apply(self, x: &mut [f64], y: &mut [f64]) {
        for (x, y) in x.iter_mut().zip(y) {
            (*x, *y) = (self.cos * *x + self.sin * *y, self.cos * *y - self.sin * *x);
        }
    }
}

/// Removes from `v` its components along the orthonormal rows of `basis`; returns the norm left.
pub fn orthogonalize(basis: &[f64], v: &mut [f64]) -> f64 {
    // Twice is enough (Kahan, Parlett).
    for _ in 0..2 {
        for row in basis.chunks_exact(v.len()) {
            axpy(-dot(row, v), row, v);
        }
    }
    norm(v)
}
