//! What is minimised: a model's residuals against weighted data, under a loss.

mod correlated;
mod evaluator;
mod loss;
mod point;
mod source;
mod targeted;
mod task;

pub use correlated::Correlated;
pub use evaluator::{Evaluator, Sweep};
pub use loss::{Loss, Robustifier, Weighting};
pub use point::Point;
pub use source::Source;
pub use targeted::Targeted;
pub use task::Task;
