//! Residuals under correlated noise.

use std::ops::Range;
use std::sync::Arc;

use super::Source;
use crate::function::{Block, Domain, Function, Halt, Need};
use crate::linalg::long_dot;

/// L⁻¹r, where r are the weighted residuals of a source and LLᵀ is their correlation matrix.
pub struct Correlated<'a> {
    pub source: Source<'a>,
    /// L, by rows.
    factor: Arc<[f64]>,
    storage: Vec<f64>,
    offsets: Vec<usize>,
}

impl<'a> Correlated<'a> {
    /// Wraps a source of `n` parameters.
    pub fn new(source: Source<'a>, factor: Arc<[f64]>, n: usize) -> Self {
        let rows = source.rows();
        Self {
            source,
            factor,
            storage: vec![0.0; (n + 1) * rows],
            offsets: (0..=n).map(|k| k * rows).collect(),
        }
    }

    /// [`Function::fork`], keeping the type.
    pub fn duplicate(&self) -> Option<Correlated<'_>> {
        Some(Correlated::new(
            self.source.duplicate()?,
            Arc::clone(&self.factor),
            self.offsets.len() - 1,
        ))
    }
}

impl Function for Correlated<'_> {
    fn rows(&self) -> usize {
        self.source.rows()
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let (m, mut first, mut width) = (self.rows(), 0, 0);
        self.source.function().sweep(p, need, 0..m, &mut |block| {
            width = block.width();
            for (k, column) in self.storage.chunks_exact_mut(m).take(width + 1).enumerate() {
                column[first..][..block.len].copy_from_slice(block.column(k));
            }
            first += block.len;
        })?;
        for (i, row) in self.factor.chunks_exact(m).enumerate() {
            for column in self.storage.chunks_exact_mut(m).take(width + 1) {
                column[i] = (column[i] - long_dot(&row[..i], &column[..i])) / row[i];
            }
        }
        visit(Block {
            storage: &self.storage[rows.start..],
            offsets: &self.offsets[..=width],
            len: rows.len(),
        });
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        Some(Box::new(self.duplicate()?))
    }

    fn begin(&mut self, start: &[f64], domain: Domain<'_>) -> Result<(), Halt> {
        self.source.function().begin(start, domain)
    }

    fn jacobian_error(&self) -> f64 {
        self.source.view().jacobian_error()
    }

    fn refine(&mut self) -> bool {
        self.source.function().refine()
    }

    fn data_norm(&self) -> f64 {
        // Whitening magnifies rounding errors by about the reciprocal of the least pivot.
        let least = self
            .factor
            .iter()
            .step_by(self.rows() + 1)
            .fold(1.0, |least: f64, pivot| least.min(*pivot));
        self.source.view().data_norm() / least
    }

    fn calls(&self) -> Option<u64> {
        self.source.view().calls()
    }
}
