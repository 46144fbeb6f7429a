//! A curve's data, laid out for the machine.

use std::ops::Range;

use super::program::{BLOCK, STRIDE};
use crate::linalg::{Size, dot, with_size};
use crate::simd::AlignedVec;

/// Targets are ordinary if one of them is at least this large.
const ORDINARY_TARGET: f64 = 1e-100;

/// The targets, weights and data columns of a curve.
#[derive(Clone, Debug, Default)]
pub struct CurveData {
    pub rows: usize,
    /// The number of columns, of which the targets are the first.
    pub columns: usize,
    /// Block after block; in each, column after column.
    pub blocks: AlignedVec,
    /// Counts the changes of the columns other than the targets.
    pub generation: u64,
    /// These hold only if the curve `is_weighted`.
    pub weights: AlignedVec,
    pub is_weighted: bool,
    /// The norm of the weighted targets.
    pub norm: f64,
    pub has_ordinary_targets: bool,
}

impl CurveData {
    /// Copies the targets (by default zeros) and the weights (by default ones).
    pub fn set_targets(&mut self, y: Option<&[f64]>, weights: Option<&[f64]>) {
        let (y, weights) = (y.map(|y| &y[..self.rows]), weights.map(|all| &all[..self.rows]));
        let blocks = self.blocks.chunks_exact_mut(self.columns * STRIDE);
        for (block, rows) in blocks.zip(block_ranges(self.rows)) {
            match y {
                Some(y) => block[..rows.len()].copy_from_slice(&y[rows]),
                None => block[..BLOCK].fill(0.0),
            }
        }
        self.is_weighted = weights.is_some();
        if let Some(weights) = weights {
            self.weights.resize(self.rows);
            self.weights[..self.rows].copy_from_slice(weights);
        }
        self.has_ordinary_targets = y.is_some_and(|y| y.iter().any(|y| y.abs() >= ORDINARY_TARGET));
        self.norm = y.map_or(0.0, |y| weighted_norm(y, weights));
    }

    /// Where `row` of the first column lies.
    fn place(&self, row: usize) -> usize {
        row / BLOCK * self.columns * STRIDE + row % BLOCK
    }

    /// These rows, of which there must be some.
    pub fn select(&self, rows: &[usize]) -> Self {
        let mut blocks = AlignedVec::zeros(rows.len().div_ceil(BLOCK) * self.columns * STRIDE);
        // Spare rows repeat the last, so that they take no slow path of their own.
        for i in 0..rows.len().next_multiple_of(BLOCK) {
            let (from, to) = (self.place(rows[i.min(rows.len() - 1)]), self.place(i));
            for offset in (0..self.columns).map(|column| column * STRIDE) {
                blocks[to + offset] = self.blocks[from + offset];
            }
        }
        let mut weights = AlignedVec::zeros(rows.len());
        for (weight, &row) in weights.iter_mut().zip(rows) {
            *weight = if self.is_weighted { self.weights[row] } else { 1.0 };
        }
        let y: Vec<f64> = rows.iter().map(|&row| self.blocks[self.place(row)]).collect();
        let norm = weighted_norm(&y, Some(&weights));
        Self { rows: rows.len(), blocks, weights, norm, ..*self }
    }

    /// Overwrites every `lanes`th row of the first `columns`, from row `lane` on, with those of `source`.
    pub fn interleave(&mut self, source: &Self, columns: usize, lane: usize, lanes: usize) {
        with_size!(among [2 4 8] lanes, lanes => self.interleave_in(source, columns, lane, lanes));
    }

    fn interleave_in(&mut self, source: &Self, columns: usize, lane: usize, lanes: impl Size) {
        // With a known stride and the lane known to lie within it, the loop is nothing but moves.
        let (lanes, lane) = (lanes.get(), lane % lanes.get());
        for first in (0..source.rows).step_by(BLOCK / lanes) {
            let (from, to) = (source.place(first), self.place(first * lanes));
            let len = (source.rows - first).min(BLOCK / lanes);
            for offset in (0..columns).map(|column| column * STRIDE) {
                let rows = self.blocks[to + offset..][..len * lanes].chunks_exact_mut(lanes);
                for (row, &value) in rows.zip(&source.blocks[from + offset..][..len]) {
                    row[lane] = value;
                }
            }
        }
    }
}

/// The rows of each block.
pub fn block_ranges(rows: usize) -> impl Iterator<Item = Range<usize>> {
    (0..rows).step_by(BLOCK).map(move |start| start..rows.min(start + BLOCK))
}

/// ‖y · weights‖, whatever its scale.
fn weighted_norm(y: &[f64], weights: Option<&[f64]>) -> f64 {
    let weighted = |k: usize| weights.map_or(y[k], |weights| y[k] * weights[k]);
    let square = weights.map_or_else(|| dot(y, y), |weights| weighted_square(y, weights));
    if (1e-290..f64::INFINITY).contains(&square) {
        square.sqrt()
    } else {
        (0..y.len()).map(weighted).fold(0.0, f64::hypot)
    }
}

fn weighted_square(y: &[f64], weights: &[f64]) -> f64 {
    // Independent sums, for the compiler to vectorise.
    let ((y_chunks, y_rest), (weight_chunks, weight_rest)) =
        (y.as_chunks::<8>(), weights[..y.len()].as_chunks::<8>());
    let mut sums = [0.0; 8];
    for (y, weights) in y_chunks.iter().zip(weight_chunks) {
        (0..8).for_each(|k| sums[k] += (y[k] * weights[k]).powi(2));
    }
    sums.iter().sum::<f64>()
        + y_rest.iter().zip(weight_rest).map(|(y, w)| (y * w).powi(2)).sum::<f64>()
}
