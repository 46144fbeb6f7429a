//! A model that can be pointed at data.

use super::Targeted;
use super::correlated::Correlated;
use crate::expr::Curve;
use crate::function::Function;

/// A model bound to its data variables.
pub enum Source<'a> {
    /// One compiled expression, which subtracts its targets as it goes and can change its columns.
    Curve(Curve),
    /// Any other model.
    Other(Targeted<'a>),
    /// Either, under correlated noise.
    Correlated(Box<Correlated<'a>>),
}

impl<'a> Source<'a> {
    /// The residuals, or the model's own values if it has no targets.
    pub fn function(&mut self) -> &mut dyn Function {
        match self {
            Self::Curve(curve) => curve,
            Self::Other(other) => other,
            Self::Correlated(correlated) => correlated.as_mut(),
        }
    }

    /// The same, to look at.
    pub fn view(&self) -> &dyn Function {
        match self {
            Self::Curve(curve) => curve,
            Self::Other(other) => other,
            Self::Correlated(correlated) => correlated.as_ref(),
        }
    }

    /// The same, to keep.
    pub fn into_function(self) -> Box<dyn Function + 'a> {
        match self {
            Self::Curve(curve) => Box::new(curve),
            Self::Other(other) => Box::new(other),
            Self::Correlated(correlated) => correlated,
        }
    }

    /// The number of values.
    pub fn rows(&self) -> usize {
        self.view().rows()
    }

    /// Makes the residuals (model − y) · weight; `None` stands for zeros, and for ones.
    pub fn set_targets(&mut self, y: Option<&[f64]>, weights: Option<&[f64]>) {
        match self {
            Self::Curve(curve) => curve.set_targets(y, weights),
            Self::Other(other) => other.set_targets(y, weights),
            Self::Correlated(correlated) => correlated.source.set_targets(y, weights),
        }
    }

    /// A copy for another thread, if there can be one.
    pub fn duplicate(&self) -> Option<Source<'_>> {
        Some(match self {
            Self::Curve(curve) => Source::Curve(curve.clone()),
            Self::Other(other) => Source::Other(other.duplicate()?),
            Self::Correlated(correlated) => Source::Correlated(Box::new(correlated.duplicate()?)),
        })
    }
}
