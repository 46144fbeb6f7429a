//! Reduces several data sets of one compiled curve to their Gram matrices, one in each lane.

use super::{Loss, LossStage, Task, Weighting};
use crate::expr::{CurveLanes, SystemLanes};
use crate::function::NanGuard;
use crate::linalg::gram::{Gram, triangle};
use crate::run::Cancellation;
use crate::simd::{AlignedVec, Path};
use crate::status::Status;

/// Longer curves gain too little from lanes, and would crowd one another out of the cache.
const MOST_ROWS: usize = 512;
/// The same goes for models with more parameters.
const MOST_PARAMETERS: usize = 24;
/// Evaluations between looks at the clock: some tens of microseconds.
const POLL_PERIOD: usize = 32;

/// One thread's scratch. Arrays have the lanes' entries side by side.
pub struct LaneEvaluator {
    curves: CurveLanes,
    pub constraints: SystemLanes,
    loss: (Loss, f64),
    stage: LossStage,
    /// Empty unless the data are counts.
    counts: Vec<f64>,
    gram: Gram,
    sums: AlignedVec,
    guard: NanGuard,
    evaluations: usize,
}

impl LaneEvaluator {
    /// Whether data sets like that of `task` can share a vector.
    pub fn suits(task: &Task<'_>) -> bool {
        task.curve().is_some()
            && task.residuals.rows() <= MOST_ROWS
            && task.region.n <= MOST_PARAMETERS
    }

    /// `None` unless the task is one compiled curve, and its constraints are formulas.
    pub fn new(path: Path, task: &Task<'_>) -> Option<Self> {
        let (n, rows, lanes, curve) =
            (task.region.n, task.residuals.rows(), path.lanes(), task.curve()?);
        let has_targets = !(task.y.is_empty() || task.has_counts());
        Some(Self {
            curves: CurveLanes::new(path, curve, has_targets),
            constraints: SystemLanes::new(path, task.constraints.as_deref(), n)?,
            loss: task.loss,
            stage: LossStage::on(path, n),
            counts: vec![0.0; if task.has_counts() { rows * lanes } else { 0 }],
            gram: Gram::on(path, n),
            sums: AlignedVec::zeros(triangle(n + 1) * lanes),
            guard: NanGuard::default(),
            evaluations: 0,
        })
    }

    pub fn path(&self) -> Path {
        self.curves.path()
    }

    /// Copies the data of `task` into `lane`; false if they are too faint to share its arithmetic.
    pub fn load(&mut self, lane: usize, task: &Task<'_>) -> bool {
        let lanes = self.path().lanes();
        for (row, &count) in self.counts.chunks_exact_mut(lanes).zip(task.y) {
            row[lane] = count;
        }
        task.curve().is_some_and(|curve| self.curves.load(lane, curve))
    }

    /// The lower triangle of [J r]ᵀ[J r] at `p`, by rows.
    pub fn gram(
        &mut self,
        p: &[f64],
        weighting: Weighting,
        cancellation: &Cancellation<'_>,
    ) -> Result<&[f64], Status> {
        if self.evaluations.is_multiple_of(POLL_PERIOD) {
            cancellation.check()?;
        }
        self.evaluations += 1;
        let lanes = self.path().lanes();
        let Self { curves, loss, stage, counts, gram, sums, guard, .. } = self;
        let n = p.len() / lanes;
        let diagonal = |j: usize, lane: usize| (triangle(j + 1) - 1) * lanes + lane;
        curves.set_parameters(p);
        // A compiled curve never halts.
        let _ = guard.attempt(|is_unguarded| {
            let mut first = 0;
            gram.clear(n);
            if loss.0 != Loss::Linear {
                stage.clear();
            }
            curves.sweep(is_unguarded, |block| {
                let y = counts.get(first..).unwrap_or_default();
                first += block.len;
                stage.apply(*loss, weighting, block, y, |block| gram.add(block));
            });
            let has_nan = gram.finish_by_lane(sums);
            for lane in (0..lanes).filter(|_| loss.0 != Loss::Linear) {
                sums[diagonal(n, lane)] = stage.squares_in(lane);
            }
            let has_nan_column = |lane| NanGuard::has_nan_column(n, |j| sums[diagonal(j, lane)]);
            Ok(has_nan && (0..lanes).any(has_nan_column))
        });
        Ok(&self.sums)
    }
}
