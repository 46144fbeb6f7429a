//! A compiled model and one data set, as the function (model − y) · weight.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::data::{CurveData, block_ranges};
use super::machine::{Run, Scalars};
use super::program::{BLOCK, STRIDE};
use super::tape::CurveTape;
use crate::function::{Block, Capabilities, Function, Halt, Need};
use crate::simd::{AlignedVec, Isa, Kernel, Path, UNDERFLOW};

/// In a fit to ordinary targets, `exp` gives zero below this, where its value is under 10⁻³⁰⁴. Tails that faint add
/// nothing to a residual, and subnormal numbers would slow every product that they enter.
const EXP_FLOOR_IN_A_FIT: f64 = -700.0;

/// The weighted residuals of a model on one data set. Clones share the data until one changes it.
#[derive(Clone, Debug)]
pub struct Curve {
    tape: Arc<CurveTape>,
    pub(super) data: Arc<CurveData>,
    pub(super) path: Path,
    scalars: Vec<f64>,
    registers: AlignedVec,
    /// The program whose constant outputs are in the registers, by its address in the tape.
    prepared: Option<usize>,
}

impl Curve {
    /// A curve with no rows yet.
    pub fn new(tape: Arc<CurveTape>) -> Self {
        Self {
            data: Arc::default(),
            path: Path::best(),
            scalars: tape.slots.clone(),
            registers: AlignedVec::zeros(tape.registers * STRIDE),
            prepared: None,
            tape,
        }
    }

    /// The compiled model.
    pub fn tape(&self) -> &Arc<CurveTape> {
        &self.tape
    }

    /// Copies the data columns, and computes all that depends on them alone.
    ///
    /// The targets and weights stay if the number of rows does, and are reset otherwise.
    ///
    /// # Panics
    /// If a column that the model uses is missing or has fewer than `rows` values.
    pub fn set_columns(&mut self, columns: &[&[f64]], rows: usize) {
        let tape = &*self.tape;
        let data = Arc::make_mut(&mut self.data);
        self.prepared = None;
        (data.columns, data.generation) = (tape.block_len / STRIDE, data.generation + 1);
        let is_resized = std::mem::replace(&mut data.rows, rows) != rows;
        data.blocks.resize(rows.div_ceil(BLOCK) * tape.block_len);
        for (block, rows) in data.blocks.chunks_exact_mut(tape.block_len).zip(block_ranges(rows)) {
            for &(index, offset) in &tape.inputs {
                let (used, spare) = block[offset..][..BLOCK].split_at_mut(rows.len());
                used.copy_from_slice(&columns[index][rows.clone()]);
                // Spare lanes repeat the last row, so that they take no slow path of their own.
                spare.fill(used[rows.len() - 1]);
            }
            if tape.derived.is_empty() {
                continue;
            }
            self.path.run(&mut Run {
                instructions: &tape.data_stage.instructions,
                scalars: Scalars::Shared(&self.scalars),
                data: block,
                registers: &mut self.registers,
                rows: 0..rows.len(),
                exp_floor: UNDERFLOW,
                is_unguarded: false,
            });
            for (&offset, &register) in tape.derived.iter().zip(&tape.data_stage.outputs) {
                let (used, spare) = block[offset..][..BLOCK].split_at_mut(rows.len());
                used.copy_from_slice(&self.registers[register..][..rows.len()]);
                spare.fill(used[rows.len() - 1]);
            }
        }
        if is_resized {
            self.set_targets(None, None);
        }
    }

    /// Copies the targets (by default zeros) and the weights (by default ones).
    ///
    /// # Panics
    /// If either has fewer values than the columns have rows.
    pub fn set_targets(&mut self, y: Option<&[f64]>, weights: Option<&[f64]>) {
        self.data_mut().set_targets(y, weights);
    }

    /// The curve on these rows alone, of which there must be some.
    pub fn select(&self, rows: &[usize]) -> Self {
        Self { data: Arc::new(self.data.select(rows)), prepared: None, ..self.clone() }
    }

    pub(super) fn data_mut(&mut self) -> &mut CurveData {
        Arc::make_mut(&mut self.data)
    }

    /// Sweeps all rows for the Jacobian, given the scalars of each lane.
    #[inline]
    pub(super) fn sweep_lanes(
        &mut self,
        scalars: &[f64],
        is_unguarded: bool,
        visit: impl FnMut(Block<'_>),
    ) {
        self.sweep_blocks(Some(scalars), Need::Jacobian, 0..self.data.rows, is_unguarded, visit);
    }

    fn sweep_shared(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        is_unguarded: bool,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        self.tape.program(need).prologue.run(p, &mut self.scalars);
        self.sweep_blocks(None, need, rows, is_unguarded, visit);
        Ok(())
    }

    #[inline]
    fn sweep_blocks(
        &mut self,
        by_lane: Option<&[f64]>,
        need: Need<'_>,
        rows: Range<usize>,
        is_unguarded: bool,
        mut visit: impl FnMut(Block<'_>),
    ) {
        let (data, program) = (&*self.data, self.tape.program(need));
        let (mut start, kind) = (rows.start, std::ptr::from_ref(program).addr());
        while start < rows.end {
            let (block, skipped) = (start / BLOCK, start % BLOCK);
            let len = (rows.end - start).min(BLOCK - skipped);
            let mut run = Run {
                instructions: &program.constants,
                scalars: by_lane.map_or(Scalars::Shared(&self.scalars), Scalars::ByLane),
                data: &data.blocks[block * self.tape.block_len..],
                registers: &mut self.registers,
                rows: 0..data.rows.min(BLOCK),
                exp_floor: if data.has_ordinary_targets { EXP_FLOOR_IN_A_FIT } else { UNDERFLOW },
                is_unguarded,
            };
            if self.prepared.replace(kind) != Some(kind) && !program.constants.is_empty() {
                self.path.run(&mut run);
            }
            (run.instructions, run.rows) = (&program.instructions, skipped..skipped + len);
            self.path.run(&mut run);
            if data.is_weighted {
                self.prepared = None;
                let weights =
                    &data.weights[block * BLOCK..data.weights.len().min((block + 1) * BLOCK)];
                self.path.run(Weigh {
                    weights,
                    offsets: &program.distinct_outputs,
                    registers: &mut self.registers,
                    rows: skipped..skipped + len,
                });
            }
            visit(Block { storage: &self.registers[skipped..], offsets: &program.outputs, len });
            start += len;
        }
    }
}

impl Function for Curve {
    fn rows(&self) -> usize {
        self.data.rows
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        self.sweep_shared(p, need, rows, false, visit)
    }

    fn sweep_unguarded(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        self.sweep_shared(p, need, rows, true, visit)
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        Some(Box::new(self.clone()))
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities::ALL
    }

    fn as_any(&self) -> Option<&dyn Any> {
        Some(self)
    }

    fn data_norm(&self) -> f64 {
        self.data.norm
    }
}

/// Multiplies `rows` of some registers, and the rest of their vectors, by the weights.
/// A weight of zero gives zero, whatever the model gives there.
struct Weigh<'a> {
    weights: &'a [f64],
    offsets: &'a [usize],
    registers: &'a mut [f64],
    rows: Range<usize>,
}

impl Kernel for Weigh<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let vectors = self.rows.start / S::F64_LANES..self.rows.end.div_ceil(S::F64_LANES);
        let weights = &S::as_simd_f64s(self.weights).0[vectors.clone()];
        for &offset in self.offsets {
            let values = &mut S::as_mut_simd_f64s(&mut self.registers[offset..]).0[vectors.clone()];
            for (value, &weight) in values.iter_mut().zip(weights) {
                let zero = isa.splat_f64s(0.0);
                *value = isa.select_f64s(
                    isa.equal_f64s(weight, zero),
                    zero,
                    isa.mul_f64s(*value, weight),
                );
            }
        }
    }
}
