//! A model that can be pointed at data.

use crate::expr::Curve;
use crate::function::{Function, Targeted};

/// A model bound to its data variables.
pub enum Source<'a> {
    /// One compiled expression, which subtracts its targets as it goes and can change its columns.
    Curve(Curve),
    /// Anything else.
    Other(Targeted<'a>),
}

impl Source<'_> {
    /// The residuals, or the model's own values if it has no targets.
    pub fn function(&mut self) -> &mut dyn Function {
        match self {
            Self::Curve(curve) => curve,
            Self::Other(other) => other,
        }
    }

    /// The number of values.
    pub fn rows(&self) -> usize {
        match self {
            Self::Curve(curve) => curve.rows(),
            Self::Other(other) => other.rows(),
        }
    }

    /// Makes the residuals (model − y) · weight; `None` stands for zeros, and for ones.
    pub fn set_targets(&mut self, y: Option<&[f64]>, weights: Option<&[f64]>) {
        match self {
            Self::Curve(curve) => curve.set_targets(y, weights),
            Self::Other(other) => other.set_targets(y, weights),
        }
    }

    /// A copy for another thread, if there can be one.
    pub fn duplicate(&self) -> Option<Source<'_>> {
        match self {
            Self::Curve(curve) => Some(Source::Curve(curve.clone())),
            Self::Other(other) => other.duplicate().map(Source::Other),
        }
    }
}
