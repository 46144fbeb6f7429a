//! Local solves: from a start to a minimum.

mod lm;
mod projection;
mod solution;
mod sqp;

pub use lm::{LaneEnding, LaneSolver};
pub use projection::Projection;
pub use solution::{Iteration, Observer, Solution};
pub use sqp::{Goal, Solver, Start, rank_threshold};
