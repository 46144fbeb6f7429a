//! The main loop's usual case, at a size fixed when compiling.
//!
//! In most iterations of a small fit no constraint binds, JᵀJ is well conditioned, and the step
//! does what was predicted. Such an iteration needs no QP, merit function or quasi-Newton term,
//! and fits in registers. The first that is otherwise hands the solve to the general loop.
//!
//! A [`Solver`] runs this loop on one problem, and a [`LaneSolver`] on one in each lane of a vector.

use pulp::Scalar;

use super::{Flow, Goal, Solver};
use crate::linalg::fixed::{Vector, load, store};
use crate::linalg::{Fixed, with_size};
use crate::local::lm::iteration::{Evaluate, Iterate, Probes, Rules};
use crate::local::lm::model::{Frame, Quadratic};
use crate::objective::Task;
use crate::options::Options;
use crate::region::Region;
use crate::simd::{Flags, array_of};
use crate::status::Status;

/// Rounding matters, and is left to the general loop, when it exceeds this share of the misfit.
pub const MOST_NOISE: f64 = 1e-9;

/// Whether a problem has bounds alone, and no option steers its steps.
pub fn is_plain(region: &Region, options: &Options) -> bool {
    region.total() == region.n
        && options.step_limit.is_none()
        && options.line_search_tolerance.is_none()
        && options.infinite_step_size.is_none()
        && !options.unit_initial_hessian
}

impl Solver {
    /// Iterates while the case is the usual one. Leaves the trust radius for the general loop.
    pub(super) fn iterate_fixed(&mut self, task: &mut Task<'_>, goal: Goal) -> Flow {
        if !(is_plain(task.region, &self.options) && task.is_compiled()) {
            return Ok(());
        }
        with_size!(task.region.n, size => self.iterate_fixed_with(size, task, goal), _ => Ok(()))
    }

    #[inline(never)]
    fn iterate_fixed_with<const N: usize>(
        &mut self,
        size: Fixed<N>,
        task: &mut Task<'_>,
        goal: Goal,
    ) -> Flow {
        let test = match goal {
            // An affine model is solved in one step, and has no saddles.
            Goal::Certify if !task.is_affine() => {
                Some(if self.can_probe_all(task) { Probes::AlongAxes } else { Probes::InTurn })
            }
            _ => None,
        };
        let (region, weights) = (task.region, &self.model.scaling.weights);
        let frame = Frame::<_, N>::new(Scalar, &region.lower, &region.upper, weights);
        let rules = Rules {
            iteration_limit: self.state.iteration_limit,
            optimality: self.state.optimality,
            approach: self.state.approach,
            test,
        };
        let (p, ranges) = (load(Scalar, &self.point.p), load(Scalar, &self.ranges));
        let at = frame.quadratic(&self.point.gram, |i| i * (N + 1));
        let mut iterate = Iterate::new(p, at, ranges, Flags::all(Scalar, true));
        iterate.run(&mut Alone { solver: self, task }, &frame, rules)?;
        self.state.radius = iterate.radius.lane(0);
        if !iterate.has_arrived.any() {
            return Ok(());
        }

        let precision = self.options.function_precision;
        self.model.scaling.update(size, task, &self.point, &self.ranges, precision);
        if self.model.scaling.noise > MOST_NOISE * self.point.residual_norm() {
            return Ok(());
        }
        self.model.qp.clear();
        store(array_of!(N, j => iterate.p[j] + iterate.last_step[j]), &mut self.point.p);
        self.point.cost -= iterate.last_gain.lane(0);
        Err(Status::Converged.into())
    }
}

/// A solver's own task. Its points keep pace, so that the general loop can take over at any time.
struct Alone<'a, 'b> {
    solver: &'a mut Solver,
    task: &'a mut Task<'b>,
}

impl<const N: usize> Evaluate<Scalar, N> for Alone<'_, '_> {
    #[inline(always)]
    fn evaluate(
        &mut self,
        frame: &Frame<Scalar, N>,
        p: Vector<Scalar, N>,
    ) -> Result<Quadratic<Scalar, N>, Status> {
        let Solver { sampler, trial, .. } = self.solver;
        store(p, &mut trial.p);
        sampler.evaluator.linearize(self.task, trial)?;
        Ok(frame.quadratic(&trial.gram, |i| i * (N + 1)))
    }

    #[inline(always)]
    fn accept(&mut self) {
        self.solver.move_to_trial(Fixed::<N>, self.task.region);
    }
}
