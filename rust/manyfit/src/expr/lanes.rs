//! Several curves of one model, evaluated together: one in each lane of a vector.
//!
//! Their rows are interleaved to make one long [`Curve`], whose scalars differ from lane to lane.
//! No operation mixes lanes, so no curve's result depends on its neighbours.

use super::curve::Curve;
use super::scalar::ScalarTape;
use crate::function::Need;
use crate::linalg::Block;
use crate::simd::{AlignedVec, Isa, Kernel, MAX_LANES, Path};

pub struct CurveLanes {
    curve: Curve,
    /// A vector for each data-free node.
    scalars: AlignedVec,
    /// Which of its source's sets of columns each lane holds.
    generations: [u64; MAX_LANES],
    is_weighted: [bool; MAX_LANES],
}

impl CurveLanes {
    /// Copies of `source` in every lane. Later curves must be `source` itself, or its clones.
    /// `has_targets` says whether they have targets to subtract.
    pub fn new(path: Path, source: &Curve, has_targets: bool) -> Self {
        let (slots, lanes) = (&source.tape().slots, path.lanes());
        let mut scalars = AlignedVec::zeros(slots.len() * lanes);
        for (vector, &slot) in scalars.chunks_exact_mut(lanes).zip(slots) {
            vector.fill(slot);
        }
        let rows: Vec<usize> = (0..source.data.rows * lanes).map(|i| i / lanes).collect();
        let mut curve = source.select(&rows);
        curve.path = path;
        curve.data_mut().has_ordinary_targets = has_targets;
        let generations = [source.data.generation; MAX_LANES];
        Self { curve, scalars, generations, is_weighted: [source.data.is_weighted; MAX_LANES] }
    }

    pub fn path(&self) -> Path {
        self.curve.path
    }

    /// Copies the data of `source` into `lane`; false if its targets are too faint to share their
    /// neighbours' arithmetic.
    pub fn load(&mut self, lane: usize, source: &Curve) -> bool {
        let (lanes, from) = (self.path().lanes(), &*source.data);
        let to = self.curve.data_mut();
        if from.has_ordinary_targets != to.has_ordinary_targets {
            return false;
        }
        let is_new = self.generations[lane] != from.generation;
        to.interleave(from, if is_new { from.columns } else { 1 }, lane, lanes);
        self.generations[lane] = from.generation;

        if from.is_weighted || self.is_weighted[lane] {
            for (i, row) in to.weights.chunks_exact_mut(lanes).take(from.rows).enumerate() {
                row[lane] = if from.is_weighted { from.weights[i] } else { 1.0 };
            }
        }
        self.is_weighted[lane] = from.is_weighted;
        to.is_weighted = self.is_weighted[..lanes].contains(&true);
        true
    }

    /// Computes all that depends on the parameters alone. `p` has the lanes' entries side by side.
    pub fn set_parameters(&mut self, p: &[f64]) {
        let tape = &self.curve.tape().program(Need::Jacobian).prologue;
        self.curve.path.run(Prologue { tape, p, slots: &mut self.scalars });
    }

    /// Shows the residuals and the Jacobian there to `visit`, a block at a time.
    #[inline]
    pub fn sweep(&mut self, is_unguarded: bool, visit: impl FnMut(Block<'_>)) {
        self.curve.sweep_lanes(&self.scalars, is_unguarded, visit);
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
