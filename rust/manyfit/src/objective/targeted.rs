//! Turns a model's values into weighted residuals.

use std::ops::Range;
use std::sync::Arc;

use crate::function::{Block, Domain, Function, Halt, Need};

/// (model − y) · weight. A weight of zero drops its row, whatever the model gives there.
pub struct Targeted<'a> {
    model: Box<dyn Function + 'a>,
    /// Pairs of y and weight; empty for the model as it is.
    targets: Arc<Vec<(f64, f64)>>,
    data_norm: f64,
    storage: Vec<f64>,
    offsets: Vec<usize>,
}

impl<'a> Targeted<'a> {
    const ROWS: usize = 256;

    /// Wraps a model of `n` parameters.
    pub fn new(model: Box<dyn Function + 'a>, n: usize) -> Self {
        let stride = Self::ROWS.min(model.rows());
        let offsets = (0..=n).map(|k| k * stride).collect();
        Self {
            model,
            targets: Arc::default(),
            data_norm: 0.0,
            storage: vec![0.0; (n + 1) * stride],
            offsets,
        }
    }

    /// `None` stands for zeros, and for ones.
    pub fn set_targets(&mut self, y: Option<&[f64]>, weights: Option<&[f64]>) {
        let rows = if y.is_some() || weights.is_some() { self.rows() } else { 0 };
        let targets = Arc::make_mut(&mut self.targets);
        targets.clear();
        targets.extend((0..rows).map(|i| (y.map_or(0.0, |y| y[i]), weights.map_or(1.0, |w| w[i]))));
        self.data_norm =
            targets.iter().fold(0.0, |sum, (y, weight)| sum + (y * weight).powi(2)).sqrt();
    }

    /// [`Function::fork`], keeping the type.
    pub fn duplicate(&self) -> Option<Targeted<'_>> {
        let copy = Targeted::new(self.model.fork()?, self.offsets.len() - 1);
        Some(Targeted { targets: Arc::clone(&self.targets), data_norm: self.data_norm, ..copy })
    }
}

impl Function for Targeted<'_> {
    fn rows(&self) -> usize {
        self.model.rows()
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        if self.targets.is_empty() {
            return self.model.sweep(p, need, rows, visit);
        }
        let mut row = rows.start;
        self.model.sweep(p, need, rows, &mut |block| {
            let width = block.width();
            for first in (0..block.len).step_by(Self::ROWS) {
                let len = Self::ROWS.min(block.len - first);
                for (k, &offset) in self.offsets[..=width].iter().enumerate() {
                    let sources = block.column(k)[first..].iter().zip(&self.targets[row..]);
                    for (entry, (source, &(y, weight))) in
                        self.storage[offset..][..len].iter_mut().zip(sources)
                    {
                        let difference = if k == width { source - y } else { *source };
                        *entry = if weight == 0.0 { 0.0 } else { difference * weight };
                    }
                }
                visit(Block { storage: &self.storage, offsets: &self.offsets[..=width], len });
                row += len;
            }
        })
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        Some(Box::new(self.duplicate()?))
    }

    fn is_compiled(&self) -> bool {
        self.model.is_compiled()
    }

    fn begin(&mut self, start: &[f64], domain: Domain<'_>) -> Result<(), Halt> {
        self.model.begin(start, domain)
    }

    fn jacobian_error(&self) -> f64 {
        self.model.jacobian_error()
    }

    fn refine(&mut self) -> bool {
        self.model.refine()
    }

    fn data_norm(&self) -> f64 {
        self.data_norm
    }

    fn calls(&self) -> Option<u64> {
        self.model.calls()
    }
}
