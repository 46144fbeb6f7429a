//! Local solves: from a start to a minimum.

mod empty_bins;
mod jobs;
mod lm;
mod optimality;
mod projection;
mod reason;
mod rules;
mod solution;
mod sqp;

pub use empty_bins::follow_barrier;
pub use jobs::{JOBS_AT_A_TIME, LocalJob, LocalSolver, Tasks};
pub use optimality::divergence;
pub use projection::Projection;
pub use reason::{Criterion, Reason};
pub use rules::Goal;
pub use solution::{Iteration, Observer, Solution};
pub use sqp::{Solver, Start, rank_threshold};
