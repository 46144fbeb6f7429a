//! Correlated noise. If LLᵀ is the correlation matrix of the weighted residuals r, then the entries
//! of L⁻¹r are independent, and their squares sum to the generalised least-squares cost.

use crate::error::Error;
use crate::linalg::dot;
use crate::simd::{Isa, Kernel, Pack, Path};

/// A correlation matrix, and the factor of its part outside the gaps.
#[derive(Clone)]
pub struct Correlation {
    /// By rows: L on and below the diagonal, and the correlations above it.
    matrix: Vec<f64>,
    /// The rows that L leaves out: it is the identity there.
    is_gap: Vec<bool>,
}

/// The rows of L that are found together, so that each earlier row is read once for them all.
const PANEL: usize = 16;

impl Correlation {
    /// Splits an m × m covariance matrix, of which the lower triangle is read, into the standard
    /// deviations and the correlations, unless there are none.
    pub fn split(covariance: &[f64], m: usize) -> Result<(Vec<f64>, Option<Self>), Error> {
        let refusal = |fault: String| {
            Error::Degenerate(format!(
                "a matrix as sigma is the covariance of y, and must be positive definite, but {fault}"
            ))
        };
        let sigma: Vec<_> = covariance.iter().step_by(m + 1).map(|entry| entry.sqrt()).collect();
        if let Some(i) = sigma.iter().position(|sigma| sigma.is_nan() || *sigma == 0.0) {
            return Err(refusal(format!("its entry [{i}, {i}] is {}", covariance[i * (m + 1)])));
        }
        let pairs = || (0..m).flat_map(|i| (0..i).map(move |j| (i, j)));
        if pairs().all(|(i, j)| covariance[i * m + j] == 0.0) {
            return Ok((sigma, None));
        }
        let is_gap = sigma.iter().map(|sigma| sigma.is_infinite()).collect();
        let mut correlation = Self { matrix: vec![0.0; m * m], is_gap };
        for (i, j) in pairs() {
            correlation.matrix[j * m + i] = covariance[i * m + j] / sigma[i] / sigma[j];
        }
        correlation.factorize();
        let faulty = correlation.pivots().position(|pivot| pivot.is_nan() || pivot == 0.0);
        match faulty {
            Some(i) => Err(refusal(format!("its first {} rows and columns are not", i + 1))),
            None => Ok((sigma, Some(correlation))),
        }
    }

    /// Whether the gaps are where the `weights` are zero.
    pub fn has_gaps_of(&self, weights: &[f64]) -> bool {
        self.is_gap.iter().zip(weights).all(|(&is_gap, &weight)| is_gap == (weight == 0.0))
    }

    /// Puts the gaps there. Any principal part of a positive definite matrix has a factor too.
    pub fn set_gaps(&mut self, weights: &[f64]) {
        self.is_gap = weights.iter().map(|&weight| weight == 0.0).collect();
        self.factorize();
    }

    /// Replaces each of the `columns`, which lie end to end, by L⁻¹ times it.
    pub fn whiten(&self, columns: &mut [f64]) {
        let m = self.is_gap.len();
        Path::best().run(Substitute { factor: &self.matrix, m, columns });
    }

    /// About how much whitening magnifies rounding errors: the reciprocal of the least pivot.
    pub fn magnification(&self) -> f64 {
        1.0 / self.pivots().fold(1.0, f64::min)
    }

    fn pivots(&self) -> impl Iterator<Item = f64> {
        self.matrix.iter().step_by(self.is_gap.len() + 1).copied()
    }

    /// Cholesky's method by rows: row i of L solves L x = (column i of the matrix) above row i.
    fn factorize(&mut self) {
        let (m, path) = (self.is_gap.len(), Path::best());
        for i in 0..m {
            for j in 0..i {
                let is_left_out = self.is_gap[i] || self.is_gap[j];
                self.matrix[i * m + j] = if is_left_out { 0.0 } else { self.matrix[j * m + i] };
            }
        }
        for first in (0..m).step_by(PANEL) {
            let (factor, rest) = self.matrix.split_at_mut(first * m);
            let panel = &mut rest[..PANEL.min(m - first) * m];
            path.run(Substitute { factor, m, columns: panel });
            for i in first..m.min(first + PANEL) {
                let (above, row) = panel.split_at_mut((i - first) * m);
                for (j, known) in (first..i).zip(above.chunks_exact(m)) {
                    row[j] = (row[j] - dot(&known[..j], &row[..j])) / known[j];
                }
                row[i] = (1.0 - dot(&row[..i], &row[..i])).sqrt();
            }
        }
    }
}

/// Forward substitution in each of the `columns`, as far as the `factor` has rows.
struct Substitute<'a> {
    factor: &'a [f64],
    m: usize,
    columns: &'a mut [f64],
}

impl Kernel for Substitute<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        for (i, row) in self.factor.chunks_exact(self.m).enumerate() {
            let whole = i - i % Pack::<S, 4>::LEN;
            for column in self.columns.chunks_exact_mut(self.m) {
                let mut sums = Pack::<S, 4>::splat(isa, 0.0);
                for j in (0..whole).step_by(Pack::<S, 4>::LEN) {
                    let product = Pack::load(isa, &row[j..]) * Pack::load(isa, &column[j..]);
                    sums = sums + product;
                }
                let rest = dot(&row[whole..i], &column[whole..i]);
                column[i] = (column[i] - sums.as_mut_slice().iter().sum::<f64>() - rest) / row[i];
            }
        }
    }
}
