//! A model's values and some columns of its Jacobian, held whole.

use crate::function::Need;
use crate::linalg::{Block, axpy, dot, max_norm, scale};
use crate::objective::{LossStage, Task, Weighting};
use crate::simd::Path;
use crate::status::Status;

/// A column that keeps less than this share of its norm outside a span adds nothing to it.
pub const LEAST_NEW_SHARE: f64 = 1e-7;

/// The columns that were asked for, and last the residuals.
pub struct Columns {
    pub rows: usize,
    pub evaluations: u64,
    storage: Vec<f64>,
    stage: LossStage,
}

impl Columns {
    pub fn new(n: usize) -> Self {
        Self { rows: 0, evaluations: 0, storage: Vec::new(), stage: LossStage::on(Path::best(), n) }
    }

    /// Evaluates the task at `p`, with its loss applied in this way, or not at all.
    pub fn evaluate(
        &mut self,
        task: &mut Task<'_>,
        p: &[f64],
        need: Need<'_>,
        weighting: Option<Weighting>,
    ) -> Result<(), Status> {
        /// Rows between looks at the clock: some tens of microseconds.
        const POLL_PERIOD: u64 = 1 << 13;
        let rows = task.residuals.rows();
        if self.evaluations.is_multiple_of(POLL_PERIOD.div_ceil(rows as u64)) {
            task.cancellation.check()?;
        }
        let width = match need {
            Need::Values => 0,
            Need::Linear(parameters) => parameters.len(),
            Need::Jacobian => p.len(),
        };
        (self.rows, self.evaluations) = (rows, self.evaluations + 1);
        self.storage.resize((width + 1) * rows, 0.0);

        let (storage, stage, mut first) = (&mut self.storage, &mut self.stage, 0);
        let (loss, y) = (task.loss, task.y);
        let swept = task.residuals.sweep(p, need, 0..rows, &mut |block| {
            let y = y.get(first..).unwrap_or_default();
            let mut append = |block: Block<'_>| {
                for (k, column) in storage.chunks_exact_mut(rows).enumerate() {
                    column[first..][..block.len].copy_from_slice(block.column(k));
                }
                first += block.len;
            };
            match weighting {
                Some(weighting) => stage.apply(loss, weighting, block, y, append),
                None => append(block),
            }
        });
        swept.map_err(|halt| task.halt(halt))
    }

    /// Turns residuals that have had no loss applied back into the model's values, given the data's `weights`.
    pub fn restore_data(&mut self, task: &Task<'_>, weights: &[f64]) {
        if task.has_counts() {
            return;
        }
        let first = self.storage.len() - self.rows;
        for (i, (value, y)) in self.storage[first..].iter_mut().zip(task.y).enumerate() {
            *value += y * weights.get(i).unwrap_or(&1.0);
        }
    }

    pub fn column(&self, k: usize) -> &[f64] {
        &self.storage[k * self.rows..][..self.rows]
    }

    pub fn residuals(&self) -> &[f64] {
        &self.storage[self.storage.len() - self.rows..]
    }

    /// All columns and the residuals, one after another.
    pub fn all(&self) -> &[f64] {
        &self.storage
    }
}

/// An orthonormal basis of some columns.
#[derive(Default)]
pub struct Span {
    pub vectors: Vec<f64>,
}

impl Span {
    /// Widens it to hold `column`, unless that adds nothing or is not finite.
    pub fn add(&mut self, column: &[f64]) {
        let len = self.vectors.len();
        self.vectors.extend(column);
        let (known, new) = self.vectors.split_at_mut(len);
        if normalize_outside(known, new) == 0.0 {
            self.vectors.truncate(len);
        }
    }
}

/// Leaves in `v` a unit vector along its part outside the span of the orthonormal `basis`, and returns
/// the norm of that part. Gives zero for both if there is no such part, or `v` is not finite.
pub fn normalize_outside(basis: &[f64], v: &mut [f64]) -> f64 {
    /// The squares of numbers within this factor of one neither overflow nor underflow.
    const SAFE: f64 = 1e140;
    let (mut unit, mut before) = (1.0, dot(v, v).sqrt());
    if !(1.0 / SAFE..SAFE).contains(&before) {
        unit = max_norm(v);
        v.iter_mut().for_each(|value| *value /= unit);
        before = dot(v, v).sqrt();
    }
    for vector in basis.chunks_exact(v.len()) {
        axpy(-dot(vector, v), vector, v);
    }
    let after = if basis.is_empty() { before } else { dot(v, v).sqrt() };
    if after > LEAST_NEW_SHARE * before && (after * unit).is_normal() {
        scale(1.0 / after, v);
        after * unit
    } else {
        v.fill(0.0);
        0.0
    }
}
