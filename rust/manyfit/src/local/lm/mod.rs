//! Levenberg-Marquardt, on one solve in each lane of a vector.
//!
//! Most solves of a compiled model need none of SQP's remedies. This loop takes them to a minimum, or
//! explores if there are [`constrained`] steps, and leaves any other [unfinished](Stage::Unfinished)
//! for SQP to resume.
//! No operation mixes lanes, so a solve's bits depend on nothing but its own job.

mod constrained;
mod descent;
mod evaluate;
mod iterate;
mod model;
mod newton;
mod shape;
mod step;
mod subproblem;
#[cfg(test)]
mod tests;

pub use evaluate::{Evaluate, InLanes, Serial};
pub use iterate::{Iterate, Stage};

use constrained::ConstrainedStep;
use newton::Probe;
use shape::Shape;
use step::DampedStep;

use super::rules::{Goal, LINEAR_WEIGHT, Tolerances};
use crate::linalg::with_size;
use crate::objective::{LaneEvaluator, Loss, Task};
use crate::options::Options;
use crate::region::Region;
use crate::simd::{Isa, Kernel, Path};
use crate::status::Status;

/// With more parameters than this, the factorisations here are slower than those of SQP.
const MOST_PARAMETERS: usize = 160;
/// Every constraint is paid for in each step here, where SQP pays only for the active ones.
const MOST_CONSTRAINTS: usize = 24;
/// Newton's method converges within this many steps from where Gauss-Newton slows, or is out of place.
const MOST_NEWTON_STEPS: usize = 4;

/// What the solves of one problem have in common.
pub struct Settings {
    /// Each parameter's weight in the trust region's norm: below one if the cost is quadratic in it.
    weights: Vec<f64>,
    /// The parameters that are displaced together to measure the Hessian.
    probes: Vec<Probe>,
    /// The linear rows and all limits, if there are more than bounds.
    region: Option<Region>,
    /// For exploring, and for certifying.
    tolerances: [Tolerances; 2],
    /// The relative accuracy of the model's values.
    precision: f64,
    /// Whether each accepted point is kept, to be printed.
    pub records_paths: bool,
}

impl Settings {
    /// `None` unless the model is compiled, and no option steers its steps. Constraints must be few
    /// formulas, on a curve that suits lanes.
    pub fn new(task: &Task<'_>, options: &Options) -> Option<Self> {
        let n = task.region.n;
        let is_steered = options.step_limit.is_some()
            || options.line_search_tolerance.is_some()
            || options.infinite_step_size.is_some()
            || options.evaluation_limit.is_some()
            || options.major_iteration_limit == Some(0)
            || options.unit_initial_hessian;
        let is_constrained = task.region.total() > n;
        let may_be_constrained = || {
            options.minor_iteration_limit.is_none()
                && options.nonlinear_feasibility_tolerance.is_none()
                && task.region.total() - n <= MOST_CONSTRAINTS
                && task.constraints.as_ref().is_none_or(|function| function.systems().is_some())
                && LaneEvaluator::suits(task)
        };
        if is_steered
            || !task.has_cheap_jacobian()
            || task.residuals.calls().is_some()
            || is_constrained && !may_be_constrained()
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
            region: is_constrained.then(|| task.region.clone()),
            tolerances: [Goal::Explore, Goal::Certify]
                .map(|goal| Tolerances::new(goal, n, options)),
            precision: options.function_precision,
            records_paths: false,
        })
    }

    /// Whether there are constraints. The loop then only explores, and only in lanes.
    pub fn is_constrained(&self) -> bool {
        self.region.is_some()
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
    if let Some(region) = &settings.region {
        path.run(Exploration { region, settings, evaluator, iterates, outcome: &mut outcome });
        return outcome;
    }
    with_size!(among [2 3 4 5] settings.weights.len(), shape => {
        path.run(Passes { shape, settings, evaluator, iterates, outcome: &mut outcome })
    });
    outcome
}

/// One copy serves all sizes: arrays would save a tenth of the time, and cost a minute to compile.
struct Exploration<'a> {
    region: &'a Region,
    settings: &'a Settings,
    evaluator: &'a mut dyn Evaluate,
    iterates: &'a mut [Iterate],
    outcome: &'a mut Result<(), Status>,
}

impl Kernel for Exploration<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let Self { region, settings, evaluator, iterates, outcome } = self;
        if const { S::F64_LANES > 1 } {
            let step = ConstrainedStep::new(isa, region, settings.tolerances[0].feasibility);
            *outcome = descent::descend(isa, region.n, step, settings, evaluator, iterates);
        }
    }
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
        descent::descend(isa, shape, DampedStep::new(isa, shape), settings, evaluator, iterates)?;
        newton::test_and_step(isa, shape, settings, evaluator, iterates)?;
        if iterates.iter().all(|iterate| iterate.stage != Stage::Descending) {
            break;
        }
    }
    Ok(())
}
