//! Sets a model against data: L⁻¹ ((model − y) · weight), where L undoes any correlation.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::{Correlation, Observations};
use crate::expr::Curve;
use crate::function::{Capabilities, Conditioning, Domain, Function, Halt, Need};
use crate::linalg::{Block, sum};

/// A model, and the data that it is compared with. With none, it gives the model's own values.
///
/// A row of zero weight is zero, whatever the model gives there.
pub struct Residuals<'a> {
    comparison: Comparison<'a>,
    correlation: Option<Arc<Correlation>>,
    /// Whether there are data for the correlation to apply to.
    is_whitened: bool,
    data_norm: f64,
    whole: Columns,
    n: usize,
}

enum Comparison<'a> {
    /// One compiled expression, which subtracts and weighs as it goes.
    Fused(Curve),
    /// Any other model. The targets are pairs of y and weight, or empty.
    Separate { model: Box<dyn Function + 'a>, targets: Arc<Vec<(f64, f64)>>, buffer: Columns },
}

/// Room for a block.
#[derive(Default)]
struct Columns {
    storage: Vec<f64>,
    offsets: Vec<usize>,
}

impl Columns {
    fn new(n: usize, rows: usize) -> Self {
        Self { storage: vec![0.0; (n + 1) * rows], offsets: (0..=n).map(|k| k * rows).collect() }
    }
}

/// The rows that are subtracted and weighed at a time, so that they stay in cache.
const ROWS: usize = 256;

impl<'a> Residuals<'a> {
    /// Those of a model of `n` parameters.
    pub fn new(model: Box<dyn Function + 'a>, n: usize) -> Self {
        let buffer = Columns::new(n, ROWS.min(model.rows()));
        Self::of(Comparison::Separate { model, targets: Arc::default(), buffer }, n)
    }

    /// Those of one compiled expression.
    pub fn fused(curve: Curve) -> Self {
        let n = curve.tape().n_params();
        Self::of(Comparison::Fused(curve), n)
    }

    fn of(comparison: Comparison<'a>, n: usize) -> Self {
        let whole = Columns::default();
        Self { comparison, correlation: None, is_whitened: false, data_norm: 0.0, whole, n }
    }

    /// Makes the noise correlated, or independent.
    pub(crate) fn set_correlation(&mut self, correlation: Option<Arc<Correlation>>) {
        self.whole = Columns::new(self.n, correlation.as_ref().map_or(0, |_| self.rows()));
        (self.correlation, self.is_whitened) = (correlation, false);
    }

    /// Whether the noise is correlated.
    pub(crate) fn is_correlated(&self) -> bool {
        self.correlation.is_some()
    }

    /// Compares the model with these data from now on.
    pub(crate) fn set_data(&mut self, data: &Observations<'_>) {
        let (y, weights) = (data.subtracted(), data.weights);
        self.data_norm = match &mut self.comparison {
            Comparison::Fused(curve) => {
                curve.set_targets(y, weights);
                curve.data_norm()
            }
            Comparison::Separate { model, targets, .. } => {
                let rows = if y.is_some() || weights.is_some() { model.rows() } else { 0 };
                let target = |i: usize| (y.map_or(0.0, |y| y[i]), weights.map_or(1.0, |w| w[i]));
                let targets = Arc::make_mut(targets);
                targets.clear();
                targets.extend((0..rows).map(target));
                targets.iter().fold(0.0, |sum, (y, weight)| sum + (y * weight).powi(2)).sqrt()
            }
        };
        if data.are_counts {
            // ‖y / σ‖, with σ = √y.
            self.data_norm = sum(data.y).sqrt();
        }
        self.is_whitened = self.correlation.is_some() && weights.is_some();
        if let (Some(correlation), Some(weights)) = (&mut self.correlation, weights) {
            if !correlation.has_gaps_of(weights) {
                Arc::make_mut(correlation).set_gaps(weights);
            }
            self.data_norm *= correlation.magnification();
        }
    }

    /// The one compiled expression that gives these residuals, if there is such.
    pub fn curve(&self) -> Option<&Curve> {
        match &self.comparison {
            Comparison::Fused(curve) if self.correlation.is_none() => Some(curve),
            _ => None,
        }
    }

    /// The model, if it is one compiled expression, whose columns can change.
    pub fn curve_mut(&mut self) -> Option<&mut Curve> {
        match &mut self.comparison {
            Comparison::Fused(curve) => Some(curve),
            Comparison::Separate { .. } => None,
        }
    }

    /// [`Function::fork`], keeping the type.
    pub fn duplicate(&self) -> Option<Residuals<'_>> {
        let comparison = match &self.comparison {
            Comparison::Fused(curve) => Comparison::Fused(curve.clone()),
            Comparison::Separate { model, targets, .. } => Comparison::Separate {
                model: model.fork()?,
                targets: Arc::clone(targets),
                buffer: Columns::new(self.n, ROWS.min(model.rows())),
            },
        };
        let mut copy = Residuals::of(comparison, self.n);
        copy.set_correlation(self.correlation.clone());
        (copy.is_whitened, copy.data_norm) = (self.is_whitened, self.data_norm);
        Some(copy)
    }

    fn model(&self) -> &dyn Function {
        match &self.comparison {
            Comparison::Fused(curve) => curve,
            Comparison::Separate { model, .. } => model.as_ref(),
        }
    }

    fn model_mut(&mut self) -> &mut dyn Function {
        match &mut self.comparison {
            Comparison::Fused(curve) => curve,
            Comparison::Separate { model, .. } => model.as_mut(),
        }
    }
}

impl Comparison<'_> {
    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let (model, mut targets, Columns { storage, offsets }) = match self {
            Self::Fused(curve) => return curve.sweep(p, need, rows, visit),
            Self::Separate { model, targets, .. } if targets.is_empty() => {
                return model.sweep(p, need, rows, visit);
            }
            Self::Separate { model, targets, buffer } => (model, &targets[rows.start..], buffer),
        };
        model.sweep(p, need, rows, &mut |block| {
            let width = block.width();
            for first in (0..block.len).step_by(ROWS) {
                let len = ROWS.min(block.len - first);
                for (k, &offset) in offsets[..=width].iter().enumerate() {
                    let sources = block.column(k)[first..].iter().zip(targets);
                    for (entry, (source, &(y, weight))) in
                        storage[offset..][..len].iter_mut().zip(sources)
                    {
                        let difference = if k == width { source - y } else { *source };
                        *entry = if weight == 0.0 { 0.0 } else { difference * weight };
                    }
                }
                visit(Block { storage, offsets: &offsets[..=width], len });
                targets = &targets[len..];
            }
        })
    }
}

impl Function for Residuals<'_> {
    fn rows(&self) -> usize {
        self.model().rows()
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let Some(correlation) = self.correlation.as_ref().filter(|_| self.is_whitened) else {
            return self.comparison.sweep(p, need, rows, visit);
        };
        let (m, mut first, mut width) = (self.rows(), 0, 0);
        let Columns { storage, offsets } = &mut self.whole;
        self.comparison.sweep(p, need, 0..m, &mut |block| {
            width = block.width();
            for (k, column) in storage.chunks_exact_mut(m).take(width + 1).enumerate() {
                column[first..][..block.len].copy_from_slice(block.column(k));
            }
            first += block.len;
        })?;
        correlation.whiten(&mut storage[..(width + 1) * m]);
        let (storage, offsets) = (&storage[rows.start..], &offsets[..=width]);
        visit(Block { storage, offsets, len: rows.len() });
        Ok(())
    }

    fn sweep_unguarded(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        match &mut self.comparison {
            Comparison::Fused(curve) if !self.is_whitened => {
                curve.sweep_unguarded(p, need, rows, visit)
            }
            _ => self.sweep(p, need, rows, visit),
        }
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        Some(Box::new(self.duplicate()?))
    }

    fn capabilities(&self) -> Capabilities {
        // Whitening mixes the rows, and takes m² operations for each column.
        let is_independent = !self.is_whitened;
        let own = Capabilities {
            separable_rows: is_independent,
            cheap_jacobian: is_independent,
            native: true,
        };
        own & self.model().capabilities()
    }

    fn begin(&mut self, start: &[f64], domain: Domain<'_>) -> Result<(), Halt> {
        self.model_mut().begin(start, domain)
    }

    fn jacobian_error(&self) -> f64 {
        self.model().jacobian_error()
    }

    fn refine(&mut self, conditioning: Conditioning) -> bool {
        self.model_mut().refine(conditioning)
    }

    fn as_any(&self) -> Option<&dyn Any> {
        self.curve()?.as_any()
    }

    fn systems(&self) -> Option<Vec<&dyn Any>> {
        match &self.comparison {
            Comparison::Separate { model, targets, .. } if targets.is_empty() => model.systems(),
            _ => None,
        }
    }

    fn data_norm(&self) -> f64 {
        self.data_norm
    }

    fn calls(&self) -> Option<u64> {
        self.model().calls()
    }
}
