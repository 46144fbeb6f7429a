//! Levenberg-Marquardt within bounds, on one solve in each lane of a vector.
//!
//! Most solves of a compiled model need no QP, merit function or quasi-Newton term. This loop
//! takes them to a minimum, and leaves any other [unfinished](Stage::Unfinished), for SQP to resume.
//! No operation mixes lanes, so a solve's bits depend on nothing but its own job.

mod descent;
mod evaluate;
mod iterate;
mod model;
mod newton;
mod shape;
mod step;
#[cfg(test)]
mod tests;

pub use evaluate::{Evaluate, InLanes, Serial};
pub use iterate::{Iterate, Stage};

use newton::Probe;
use shape::Shape;

use super::rules::{Goal, LINEAR_WEIGHT, Tolerances};
use crate::linalg::with_size;
use crate::objective::{Loss, Task};
use crate::options::Options;
use crate::simd::{Isa, Kernel, Path};
use crate::status::Status;

/// With more parameters than this, the factorisations here are slower than those of SQP.
const MOST_PARAMETERS: usize = 160;
/// Newton's method converges within this many steps from where Gauss-Newton slows, or is out of place.
const MOST_NEWTON_STEPS: usize = 4;

/// What the solves of one problem have in common.
pub struct Settings {
    /// Each parameter's weight in the trust region's norm: below one if the cost is quadratic in it.
    weights: Vec<f64>,
    /// The parameters that are displaced together to measure the Hessian.
    probes: Vec<Probe>,
    /// For exploring, and for certifying.
    tolerances: [Tolerances; 2],
    /// The relative accuracy of the model's values.
    precision: f64,
    /// Whether each accepted point is kept, to be printed.
    pub records_paths: bool,
}

impl Settings {
    /// `None` unless the model is compiled, has bounds alone, and no option steers its steps.
    pub fn new(task: &Task<'_>, options: &Options) -> Option<Self> {
        let n = task.region.n;
        let is_steered = options.step_limit.is_some()
            || options.line_search_tolerance.is_some()
            || options.infinite_step_size.is_some()
            || options.evaluation_limit.is_some()
            || options.major_iteration_limit == Some(0)
            || options.unit_initial_hessian;
        if is_steered
            || !task.has_cheap_jacobian()
            || task.residuals.calls().is_some()
            || task.region.total() > n
            || n > MOST_PARAMETERS
        {
            return None;
        }
        let is_quadratic_in = |j| task.loss.0 == Loss::Linear && task.linear.contains(&j);
        // A loss couples every parameter with every other.
        let curve = task.curve().filter(|_| task.loss.0 == Loss::Linear);
        let coupled =
            |j: usize| curve.map_or_else(|| (0..n).collect(), |c| c.tape().couplings[j].clone());
        Some(Self {
            weights: (0..n).map(|j| if is_quadratic_in(j) { LINEAR_WEIGHT } else { 1.0 }).collect(),
            probes: newton::probes(
                (0..n).filter(|&j| !is_quadratic_in(j)).map(|j| (j, coupled(j))),
            ),
            tolerances: [Goal::Explore, Goal::Certify]
                .map(|goal| Tolerances::new(goal, n, options)),
            precision: options.function_precision,
            records_paths: false,
        })
    }
}

/// Advances the `iterates` until each has converged, or is left to SQP. `path` must have as many
/// lanes as the `evaluator`.
pub fn solve(
    path: Path,
    settings: &Settings,
    evaluator: &mut dyn Evaluate,
    iterates: &mut [Iterate],
) -> Result<(), Status> {
    let mut outcome = Ok(());
    with_size!(among [2 3 4 5] settings.weights.len(), shape => {
        path.run(Passes { shape, settings, evaluator, iterates, outcome: &mut outcome })
    });
    outcome
}

struct Passes<'a, Z> {
    shape: Z,
    settings: &'a Settings,
    evaluator: &'a mut dyn Evaluate,
    iterates: &'a mut [Iterate],
    outcome: &'a mut Result<(), Status>,
}

impl<Z: Shape> Kernel for Passes<'_, Z> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let Self { shape, settings, evaluator, iterates, outcome } = self;
        // A single lane holds a long curve, whose evaluation outweighs the loop: one copy serves it.
        *outcome = if const { S::F64_LANES == 1 } {
            serial_passes(settings, evaluator, iterates)
        } else {
            passes(isa, shape, settings, evaluator, iterates)
        };
    }
}

#[inline(never)]
fn serial_passes(
    settings: &Settings,
    evaluator: &mut dyn Evaluate,
    iterates: &mut [Iterate],
) -> Result<(), Status> {
    passes(pulp::Scalar, settings.weights.len(), settings, evaluator, iterates)
}

#[inline(always)]
fn passes<S: Isa>(
    isa: S,
    shape: impl Shape,
    settings: &Settings,
    evaluator: &mut dyn Evaluate,
    iterates: &mut [Iterate],
) -> Result<(), Status> {
    for _ in 0..MOST_NEWTON_STEPS {
        descent::descend(isa, shape, settings, evaluator, iterates)?;
        newton::test_and_step(isa, shape, settings, evaluator, iterates)?;
        if iterates.iter().all(|iterate| iterate.stage != Stage::Descending) {
            break;
        }
    }
    Ok(())
}
