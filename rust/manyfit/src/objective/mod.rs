//! What is minimised: a model's residuals against weighted data, under a loss.
//!
//! A [`Loader`] checks the data, [`Residuals`] sets a model against them, a [`LossStage`] applies
//! the loss, and an [`Evaluator`] sums the result.

mod correlation;
mod data;
mod evaluator;
mod lanes;
mod loss;
mod point;
mod residuals;
mod row_loss;
mod task;
#[cfg(test)]
mod tests;

pub use correlation::Correlation;
pub use data::{Loader, Measured, Observations, weights_of};
pub use evaluator::{Evaluator, Sweep};
pub use lanes::LaneEvaluator;
pub use loss::{Loss, LossStage, Moments, Weighting};
pub use point::Point;
pub use residuals::Residuals;
pub use task::Task;
