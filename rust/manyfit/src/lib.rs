//! Global, constrained, nonlinear least squares.

#![warn(missing_docs)]

mod expr;
mod function;
mod linalg;
mod options;
pub mod qp;
pub mod sobol;
mod status;

pub use options::{Options, Starts};
pub use status::{Status, Stop};

/// What the Python binding needs. Not part of the crate's interface: it changes without notice.
#[doc(hidden)]
pub mod internal {
    pub use crate::expr::*;
    pub use crate::function::*;
}
