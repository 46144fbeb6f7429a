//! What the loop in lanes still takes from here.

use crate::local::Goal;
pub use crate::local::rules::NEAR;
use crate::local::rules::Tolerances;
use crate::options::Options;
use crate::region::Region;

pub const MOST_NOISE: f64 = 1e-9;

pub fn is_plain(region: &Region, options: &Options) -> bool {
    region.total() == region.n
        && options.step_limit.is_none()
        && options.line_search_tolerance.is_none()
        && options.infinite_step_size.is_none()
        && !options.unit_initial_hessian
}

pub struct State {
    pub iteration_limit: usize,
    pub optimality: f64,
    pub approach: f64,
}

impl State {
    pub fn new(goal: Goal, n: usize, options: &Options) -> Self {
        let Tolerances { iteration_limit, optimality, .. } = Tolerances::new(goal, n, options);
        Self { iteration_limit, optimality, approach: 1.0 }
    }
}

pub mod dominance {
    pub const MOST_IN_ALL: f64 = 0.5;
    pub const MOST_AT_FIRST: f64 = 0.05;
    pub const MOST_AT_SECOND: f64 = 0.4;
}

pub mod escape {
    pub use crate::local::optimality::generic_weight as irregular;
}

pub mod radius {
    pub use crate::local::rules::POOR;
    use crate::simd::{Isa, Lanes};

    pub const LONGEST_CROSSING: f64 = 0.6;

    #[inline(always)]
    pub fn grown_radius<S: Isa>(radius: Lanes<S>, length: Lanes<S>, ratio: Lanes<S>) -> Lanes<S> {
        crate::local::rules::next_radius(radius, length, length, length, ratio)
    }
}
