//! Several curves of one model, evaluated together: one in each lane of a vector.
//!
//! Their rows are interleaved to make one long [`Curve`], whose scalars differ from lane to lane.
//! No operation mixes lanes, so no curve's result depends on its neighbours.

use std::sync::Arc;

use super::curve::{Curve, has_ordinary_targets, weighted_norm};
use super::scalar::ScalarTape;
use super::tape::CurveTape;
use crate::function::{NanGuard, Need};
use crate::linalg::gram::{Gram, triangle};
use crate::simd::{AlignedVec, Isa, Kernel, MAX_LANES, Path};

pub struct CurveLanes {
    curve: Curve,
    rows: usize,
    /// These, like all arrays here, have the curves' entries side by side.
    scalars: AlignedVec,
    columns: Vec<Vec<f64>>,
    targets: Vec<f64>,
    /// Empty if all are one.
    weights: Vec<f64>,
    norms: AlignedVec,
    are_columns_new: bool,
    gram: Gram,
    sums: AlignedVec,
    guard: NanGuard,
}

impl CurveLanes {
    /// Curves of `rows` rows, with no data yet.
    pub fn new(tape: Arc<CurveTape>, rows: usize) -> Self {
        Self::on(Path::best(), tape, rows)
    }

    pub(crate) fn on(path: Path, tape: Arc<CurveTape>, rows: usize) -> Self {
        let (n, lanes) = (tape.n_params(), path.lanes());
        let mut scalars = AlignedVec::zeros(tape.slots.len() * lanes);
        scalars
            .chunks_exact_mut(lanes)
            .zip(&tape.slots)
            .for_each(|(lanes, &slot)| lanes.fill(slot));
        let columns = vec![vec![0.0; rows * lanes]; tape.n_columns()];
        let mut curve = Curve::new(tape);
        curve.path = path;
        Self {
            curve,
            rows,
            scalars,
            columns,
            targets: vec![0.0; rows * lanes],
            weights: Vec::new(),
            norms: AlignedVec::zeros(MAX_LANES),
            are_columns_new: true,
            gram: Gram::on(path, n),
            sums: AlignedVec::zeros(triangle(n + 1) * lanes),
            guard: NanGuard::default(),
        }
    }

    pub fn path(&self) -> Path {
        self.curve.path
    }

    /// The number of curves.
    pub fn lanes(&self) -> usize {
        self.path().lanes()
    }

    pub fn rows(&self) -> usize {
        self.rows
    }

    /// The norm of each curve's weighted targets.
    pub fn data_norms(&self) -> &[f64] {
        &self.norms
    }

    /// Copies the data columns of curve `lane`.
    pub fn set_columns<'a>(&mut self, lane: usize, columns: impl Iterator<Item = &'a [f64]>) {
        let lanes = self.lanes();
        self.columns.iter_mut().zip(columns).for_each(|(to, from)| deal(from, to, lane, lanes));
        self.are_columns_new = true;
    }

    /// Copies its targets, and its weights, which all curves have or none. False if the targets
    /// are too faint to share their neighbours' arithmetic.
    pub fn set_targets(&mut self, lane: usize, y: &[f64], weights: Option<&[f64]>) -> bool {
        let lanes = self.lanes();
        deal(y, &mut self.targets, lane, lanes);
        if let Some(weights) = weights {
            self.weights.resize(self.targets.len(), 1.0);
            deal(weights, &mut self.weights, lane, lanes);
        }
        self.norms[lane] = weighted_norm(y, weights);
        has_ordinary_targets(y)
    }

    /// Takes in the data that have been set, and returns [`Self::gram`] at the starts `p`.
    pub fn begin(&mut self, p: &[f64]) -> &[f64] {
        if std::mem::take(&mut self.are_columns_new) {
            let columns: Vec<_> = self.columns.iter().map(Vec::as_slice).collect();
            self.curve.set_columns(&columns, self.targets.len());
        }
        let weights = Some(&self.weights[..]).filter(|weights| !weights.is_empty());
        self.curve.copy_targets(Some(&self.targets), weights);
        self.gram(p)
    }

    /// The lower triangle of [J r]ᵀ[J r] at `p`, by rows.
    #[inline(never)]
    pub fn gram(&mut self, p: &[f64]) -> &[f64] {
        let (path, lanes, n) = (self.path(), self.lanes(), self.curve.tape().n_params());
        let tape = &self.curve.tape().program(Need::Jacobian).prologue;
        path.run(Prologue { tape, p, slots: &mut self.scalars });
        let (curve, gram, sums) = (&mut self.curve, &mut self.gram, &mut self.sums);
        let _ = self.guard.attempt(|is_unguarded| {
            gram.clear(n);
            curve.sweep_lanes(&self.scalars, is_unguarded, |block| gram.add(block));
            gram.finish_by_lane(sums);
            let diagonal = |j: usize, lane: usize| sums[(triangle(j + 1) - 1) * lanes + lane];
            Ok((0..lanes).any(|lane| NanGuard::has_nan_column(n, |j| diagonal(j, lane))))
        });
        &self.sums
    }
}

/// Puts `values` in one of the `lanes` of `interleaved`.
fn deal(values: &[f64], interleaved: &mut [f64], lane: usize, lanes: usize) {
    for (row, &value) in interleaved.chunks_exact_mut(lanes).zip(values) {
        row[lane] = value;
    }
}

struct Prologue<'a> {
    tape: &'a ScalarTape,
    p: &'a [f64],
    slots: &'a mut [f64],
}

impl Kernel for Prologue<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        self.tape.run_lanes(isa, self.p, self.slots);
    }
}
