//! Eigenvalues of a small symmetric matrix, by cyclic Jacobi rotations.

use super::{Givens, Poll, Size, two_rows};

/// Diagonalises the n × n matrix `a` in place, and applies the same rotations to the n rows of
/// `vectors`. If those are a basis in which `a` was expressed, they become its eigenvectors.
pub fn diagonalize(n: usize, a: &mut [f64], vectors: &mut [f64], poll: Poll<'_>) {
    const MAX_SWEEPS: usize = 30;
    let width = vectors.len().checked_div(n).unwrap_or(0);
    for _ in 0..MAX_SWEEPS {
        let mut rotated = false;
        for i in (0..n).take_while(|_| !n.is_stopped(poll)) {
            for k in i + 1..n {
                let (first, second, coupling) = (a[i * n + i], a[k * n + k], a[i * n + k]);
                if coupling.abs() <= f64::EPSILON * (first * second).abs().sqrt() + 1e-150 {
                    continue;
                }
                // The smaller root of t² + 2τt − 1 = 0 (Golub and Van Loan, 8.5.2).
                let tau = (first - second) / (2.0 * coupling);
                let tangent = tau.signum() / (tau.abs() + tau.hypot(1.0));
                let rotation = Givens::zeroing(1.0, tangent);
                let (upper, lower) = two_rows(a, n, i, k);
                rotation.apply(upper, lower);
                (upper[i], upper[k]) = (first + tangent * coupling, 0.0);
                (lower[i], lower[k]) = (0.0, second - tangent * coupling);
                for j in 0..n {
                    (a[j * n + i], a[j * n + k]) = (a[i * n + j], a[k * n + j]);
                }
                let (upper, lower) = two_rows(vectors, width, i, k);
                rotation.apply(upper, lower);
                rotated = true;
            }
        }
        if !rotated {
            return;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::linalg::dot;

    #[test]
    fn finds_the_spectrum_of_the_second_difference_matrix() {
        let n: usize = 7;
        let entry = |k: usize| [2.0, -1.0, 0.0][(k / n).abs_diff(k % n).min(2)];
        let original: Vec<f64> = (0..n * n).map(entry).collect();
        let mut a = original.clone();
        let mut vectors: Vec<f64> = (0..n * n).map(|k| f64::from(k / n == k % n)).collect();
        diagonalize(n, &mut a, &mut vectors, &|| false);

        for (k, v) in vectors.chunks(n).enumerate() {
            for (row, v_i) in original.chunks(n).zip(v) {
                assert!((dot(row, v) - a[k * n + k] * v_i).abs() < 1e-14);
            }
        }
        let mut values: Vec<f64> = (0..n).map(|k| a[k * n + k]).collect();
        values.sort_by(f64::total_cmp);
        for (k, value) in values.iter().enumerate() {
            let angle = std::f64::consts::PI * (k + 1) as f64 / (n + 1) as f64;
            assert!((value - (2.0 - 2.0 * angle.cos())).abs() < 1e-14);
        }
    }
}
