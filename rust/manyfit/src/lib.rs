#![doc = include_str!("../README.md")]
#![warn(missing_docs)]

mod error;
mod expr;
mod function;
mod linalg;
mod local;
mod model;
mod objective;
mod options;
mod problem;
pub mod qp;
mod region;
mod run;
mod search;
mod simd;
pub mod sobol;
mod statistics;
mod status;
#[cfg(test)]
mod testing;

#[doc = include_str!("expr/formulas.md")]
pub mod formulas {}

pub use error::Error;
pub use expr::{FormulaError, SyntaxError};
pub use num_complex::Complex64;
pub use objective::Loss;
pub use options::{Options, Starts};
pub use problem::{Constraint, Curves, Fit, Fits, Minimum, Problem, SharedFits};
pub use qp::Activity;
pub use statistics::{Band, Derived, Interval};
pub use status::{Status, Stop};

/// What the Python binding and the benchmarks need. Not part of the crate's interface: it changes
/// without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::expr::*;
    pub use crate::function::*;
    pub use crate::local::{Criterion, Goal, Iteration, Observer, Reason, Solution};
    pub use crate::model::{Edge, Model, RecordedStep, Recording, Stage, Transform};
    pub use crate::objective::Residuals;
    pub use crate::problem::{
        End, Exit, Found, Functions, Hooks, Inquiry, Journal, Multistart, Question,
        check_jacobian_size,
    };
    pub use crate::problem::{Part, fit_shared, shared_intervals};
    pub use crate::region::Region;
    pub use crate::search::{Draws, Job, Origin, Outcome, Tournament};
    pub use crate::statistics::{Estimate, Quantity, Scatter, Uncertainty};
}
