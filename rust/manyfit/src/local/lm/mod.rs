//! Levenberg-Marquardt at a size fixed when compiling, on one problem in each lane of a vector.

pub(super) mod iteration;
mod lanes;
pub(super) mod model;

pub use lanes::{LaneEnding, LaneSolver};
