//! Matrix kernels for rows too long to unroll, in the processor's widest vectors.
//!
//! They skip zero coefficients. Most constraints of a large problem have few parameters, so their
//! factors are sparse too, and this is most of what a sparse format would save.

use super::dot;
use crate::simd::{Isa, Kernel, Path};

/// Runs `work`, which must be inlined, with the best instruction set enabled.
#[inline(always)]
pub fn vectorize(work: impl FnOnce()) {
    struct Loops<F>(F);
    impl<F: FnOnce()> Kernel for Loops<F> {
        #[inline(always)]
        fn run<S: Isa>(self, _: S) {
            (self.0)();
        }
    }
    Path::best().run(Loops(work));
}

#[inline(always)]
fn axpy(alpha: f64, x: &[f64], y: &mut [f64]) {
    for (y, x) in y.iter_mut().zip(x) {
        *y += alpha * x;
    }
}

/// y += Σ α x. Each x counts as padded with zeros, or cut, to the length of y.
#[inline(never)]
pub fn accumulate<'a>(terms: impl Iterator<Item = (f64, &'a [f64])>, y: &mut [f64]) {
    vectorize(
        #[inline(always)]
        || {
            // Four terms share each load and store of y.
            let (mut group, mut count) = ([(0.0, &[][..]); 4], 0);
            for term in terms.filter(|term| term.0 != 0.0) {
                group[count] = term;
                count = (count + 1) % 4;
                if count == 0 {
                    accumulate_four(group, y);
                }
            }
            for &(alpha, x) in &group[..count] {
                axpy(alpha, x, y);
            }
        },
    );
}

#[inline(always)]
fn accumulate_four(terms: [(f64, &[f64]); 4], y: &mut [f64]) {
    let [(a, s), (b, t), (c, u), (d, v)] = terms;
    let len = y.len().min(s.len()).min(t.len()).min(u.len()).min(v.len());
    let (head, tail) = y.split_at_mut(len);
    let (s, t, u, v) = (&s[..len], &t[..len], &u[..len], &v[..len]);
    for j in 0..len {
        head[j] += (a * s[j] + b * t[j]) + (c * u[j] + d * v[j]);
    }
    for (alpha, x) in terms {
        axpy(alpha, &x[len..], tail);
    }
}

/// Row k += αₖ x, for rows as long as x.
#[inline(never)]
pub fn add_outer(alphas: impl Iterator<Item = f64>, x: &[f64], rows: &mut [f64]) {
    vectorize(
        #[inline(always)]
        || {
            for (alpha, row) in alphas.zip(rows.chunks_exact_mut(x.len())) {
                if alpha != 0.0 {
                    axpy(alpha, x, row);
                }
            }
        },
    );
}

/// outₖ = row k · x, for rows `stride` apart.
pub fn multiply(rows: &[f64], stride: usize, x: &[f64], out: &mut [f64]) {
    /// Walking down a column costs about as much as this many columns do along the rows.
    const COLUMN_COST: usize = 6;
    let nonzeros = x.iter().enumerate().filter(|(_, x)| **x != 0.0);
    if COLUMN_COST * nonzeros.clone().count() < x.len() {
        out.fill(0.0);
        for (j, x) in nonzeros {
            out.iter_mut().zip(rows.chunks_exact(stride)).for_each(|(out, row)| *out += x * row[j]);
        }
        return;
    }
    vectorize(
        #[inline(always)]
        || {
            for (out, row) in out.iter_mut().zip(rows.chunks_exact(stride)) {
                *out = dot(&row[..x.len()], x);
            }
        },
    );
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn terms_of_any_length_and_zero_coefficients_add_up() {
        let rows: Vec<Vec<f64>> = (1..=11).map(|len| vec![1.0; 3 * len]).collect();
        let mut y = vec![0.0; 30];
        accumulate(rows.iter().enumerate().map(|(k, row)| ((k % 3) as f64, &row[..])), &mut y);
        for (j, &y) in y.iter().enumerate() {
            assert_eq!(y, (j / 3..11).map(|k| (k % 3) as f64).sum::<f64>());
        }
    }

    #[test]
    fn sparse_and_dense_vectors_are_multiplied_alike() {
        let rows: Vec<f64> = (0..63).map(f64::from).collect();
        let (mut x, mut out) = ([0.0; 20], [0.0; 3]);
        x[4] = 2.0;
        multiply(&rows, 21, &x, &mut out);
        assert_eq!(out, [8.0, 50.0, 92.0]);
        multiply(&rows, 21, &[1.0; 20], &mut out);
        assert_eq!(out, [190.0, 610.0, 1030.0]);
    }
}
