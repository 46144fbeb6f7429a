//! The local solver: trust-region SQP for least squares.
//!
//! Each iteration proposes a damped Gauss-Newton step from a QP, tries it, and accepts or rejects
//! it by a merit function. When the predicted reduction is negligible, the point is tested for being a
//! minimum, and the solve either ends or leaves along a direction that the test uncovered.

mod certify;
mod curvature;
pub(super) mod damping;
pub(super) mod dominance;
pub(super) mod escape;
pub(super) mod fixed_size;
mod improve;
mod kink;
mod linearization;
mod merit;
pub(super) mod radius;
mod relaxation;
mod report;
mod sampler;
pub(super) mod scaling;
pub(super) mod subproblem;
mod tolerance;

pub use subproblem::rank_threshold;

use crate::function::Need;
use crate::linalg::{NullSpace, Size, subtract, with_size};
use crate::local::divergence::Divergence;
use crate::local::{Goal, Observer, Solution};
use crate::objective::{Evaluator, Point, Sweep, Task};
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;
use curvature::Curvature;
use kink::KinkTest;
use merit::Merit;
use radius::{ACCEPTABLE, GOOD, POOR, next_radius};
use sampler::FeasibleEvaluator;
use scaling::Magnitudes;
use subproblem::{Step, Subproblem};

/// Where a solve begins.
#[derive(Clone, Copy)]
pub struct Start<'a> {
    pub p: &'a [f64],
    /// The parameters' ranges in an earlier solve that led here, or none.
    pub ranges: &'a [f64],
    /// That solve's trust radius, or zero.
    pub radius: f64,
    /// The steps that it accepted, which count towards the limit.
    pub iterations: usize,
}

impl<'a> Start<'a> {
    pub fn at(p: &'a [f64]) -> Self {
        Self { p, ranges: &[], radius: 0.0, iterations: 0 }
    }
}

/// How a solve ended.
#[derive(Clone, Copy)]
struct Ending {
    status: Status,
    culprit: Option<usize>,
    settled: bool,
}

impl Ending {
    fn blaming(status: Status, culprit: usize) -> Self {
        Self { status, culprit: Some(culprit), settled: true }
    }
}

impl From<Status> for Ending {
    fn from(status: Status) -> Self {
        Self { status, culprit: None, settled: true }
    }
}

/// `Err` ends the solve, for better or worse.
type Flow<T = ()> = Result<T, Ending>;

/// The scalars of one solve.
#[derive(Default)]
pub(super) struct State {
    iterations: usize,
    pub iteration_limit: usize,
    /// The relative reduction and the relative violation that count as none.
    pub optimality: f64,
    feasibility: f64,
    is_exploring: bool,
    radius: f64,
    /// The share of the way to a bound or linear row that a step may go.
    pub approach: f64,
    merit: Merit,
    /// The reduction predicted for the last step, if that was too small to verify.
    unverified_reduction: Option<f64>,
    /// Iterations in a row that could not reduce the violation.
    stuck: usize,
    /// Full steps in a row along one line.
    aligned: usize,
    /// Rejected steps.
    rejections: usize,
    /// The cost when the tests for a minimum last failed.
    failed_at: Option<f64>,
    refined: bool,
}

impl State {
    pub fn new(goal: Goal, n: usize, options: &Options) -> Self {
        let (optimality, feasibility, iteration_limit) = match goal {
            Goal::Explore => (1e-8, 1e-8, 60 + 4 * n),
            Goal::Certify => (0.0, 1e-11, 300 + 20 * n),
        };
        Self {
            iteration_limit: options.major_iteration_limit.unwrap_or(iteration_limit),
            optimality: options.optimality_tolerance.unwrap_or(1e-14).max(optimality),
            feasibility,
            is_exploring: goal == Goal::Explore,
            approach: if goal == Goal::Explore { CAUTIOUS_APPROACH } else { 1.0 },
            ..Self::default()
        }
    }
}

/// A local solver for one shape of problem. A solve allocates nothing.
pub struct Solver {
    options: Options,
    pub sampler: FeasibleEvaluator,
    /// The current iterate, and two points to try.
    pub point: Point,
    trial: Point,
    spare: Point,
    /// The subproblem at `point`, and one for corrections and tests.
    model: Subproblem,
    auxiliary: Subproblem,
    curvature: Curvature,
    ranges: Magnitudes,
    divergence: Divergence,
    null_space: NullSpace,
    /// The step under trial and the last accepted one, in the parameters' units.
    step: Vec<f64>,
    last_step: Vec<f64>,
    /// Scratch for the tests of a minimum: a vector, the reduced Hessian and its eigenvectors.
    direction: Vec<f64>,
    reduced: Vec<f64>,
    eigenvectors: Vec<f64>,
    /// A combination of gradients from the sides of a kink.
    combined: Vec<f64>,
    state: State,
}

/// A far step that lands on a bound often ends a term for good: a peak of no height has no centre to
/// move. So exploration's first steps go only this share of the way, until they reduction less than `NEAR` of the cost.
const CAUTIOUS_APPROACH: f64 = 0.5;
const CAUTIOUS_ITERATIONS: usize = 12;
/// A step that promises less than this share of the cost is taken to be near a minimum.
pub(super) const NEAR: f64 = 0.01;
/// Each rejection halves the radius at least, so only underflow lets an iteration try this many steps.
const MOST_ATTEMPTS: usize = 1000;
/// Below this norm of the data, the squares of significant residuals underflow.
const FAINTEST_DATA: f64 = 1e-145;

impl Solver {
    pub fn new(region: &Region, options: &Options) -> Self {
        let n = region.n;
        Self {
            options: options.without_starts(),
            sampler: FeasibleEvaluator::new(region, options),
            point: Point::new(region),
            trial: Point::new(region),
            spare: Point::new(region),
            model: Subproblem::new(region, options),
            auxiliary: Subproblem::new(region, options),
            curvature: Curvature::new(region),
            ranges: Magnitudes::new(n),
            divergence: Divergence::new(n),
            null_space: NullSpace::new(n),
            step: vec![0.0; n],
            last_step: vec![0.0; n],
            direction: vec![0.0; n],
            reduced: vec![0.0; n * (n + 1)],
            eigenvectors: vec![0.0; n * n],
            combined: vec![0.0; n],
            state: State::default(),
        }
    }

    /// Solves from `start`. The result depends on nothing that this solver did before.
    pub fn solve(
        &mut self,
        task: &mut Task<'_>,
        start: Start<'_>,
        goal: Goal,
        mut observer: Option<&mut (dyn Observer + '_)>,
        solution: &mut Solution,
    ) {
        let mut outcome = self.begin(task, start, goal, observer.is_some());
        let ending = loop {
            match outcome {
                Ok(()) => outcome = self.iterate(task, goal, observer.as_deref_mut()),
                Err(ending) => break ending,
            }
        };
        self.record(task.region, ending, solution);
        if observer.is_some_and(|observer| !observer.solved(solution)) {
            task.cancellation.stop(Status::Interrupted);
        }
    }

    /// Tells `observer` of the iterate `p`, which another loop reached after `major` steps and so many
    /// `evaluations`. Fails if the run has been stopped.
    pub fn report_at(
        &mut self,
        task: &mut Task<'_>,
        p: &[f64],
        major: usize,
        evaluations: u64,
        observer: &mut dyn Observer,
    ) -> Result<(), Status> {
        self.step.copy_from_slice(&self.point.p);
        let start = Start { iterations: major, ..Start::at(p) };
        if self.begin(task, start, Goal::Certify, true).is_ok() {
            if major > 0 {
                subtract(p, &self.step, &mut self.last_step);
            }
            if let Ok(Some(step)) = self.propose(task) {
                let is_stationary = self.is_negligible(task.region, &step, step.reduction);
                self.sampler.evaluator.count = evaluations;
                let _ = self.report(task, &step, is_stationary, observer);
            }
        }
        task.cancellation.status()
    }

    /// One major iteration: moves to a better point, or ends the solve.
    fn iterate(
        &mut self,
        task: &mut Task<'_>,
        goal: Goal,
        mut observer: Option<&mut (dyn Observer + '_)>,
    ) -> Flow {
        let mut may_follow_kink = true;
        for _ in 0..MOST_ATTEMPTS {
            let Some(step) = self.propose(task)? else {
                self.end_caution();
                return self.conclude(task, goal, None);
            };
            let predicted = self.state.merit.adapt(&self.model, &step);
            let is_negligible = self.is_negligible(task.region, &step, predicted);
            if (is_negligible || self.is_near(predicted)) && self.end_caution() {
                continue;
            }
            if let Some(observer) = observer.take() {
                self.report(task, &step, is_negligible, observer)?;
            }
            if is_negligible {
                return self.conclude(task, goal, Some(step));
            }
            if self.state.iterations >= self.state.iteration_limit {
                return Err(self.diagnose(task.region, Status::IterationLimit));
            }

            let ratio = self.try_step(task, &step, predicted)?;
            self.state.radius = next_radius(self.state.radius, &step, predicted, ratio);
            self.model.damping *= step.length / self.state.radius;
            if ratio > ACCEPTABLE {
                self.search_line(task, &step)?;
                return self.accept(task, goal);
            }
            self.state.rejections += 1;
            self.ranges.distrust(&self.point.p, &self.step);
            // No smooth cost strays from its model over so short a step.
            let suggests_kink = step.damping > 1.0 && step.length < 1e-5 * self.model.scaling.unit;
            if suggests_kink
                && std::mem::take(&mut may_follow_kink)
                && self.follow_kink(task, 2.0 * step.length)? == KinkTest::Better
            {
                return self.resume(task);
            }
        }
        self.conclude(task, goal, None)
    }

    fn begin(
        &mut self,
        task: &mut Task<'_>,
        start: Start<'_>,
        goal: Goal,
        is_observed: bool,
    ) -> Flow {
        let (region, options) = (task.region, &self.options);
        self.state = State::new(goal, region.n, options);
        self.sampler.evaluator.restart(options.evaluation_limit);
        self.curvature.clear();
        self.point.p.copy_from_slice(start.p);
        (self.point.cost, self.point.linearized) = (f64::INFINITY, false);
        self.last_step.fill(0.0);

        task.cancellation.status()?;
        if !start.p.iter().all(|p| p.is_finite()) {
            return Err(Status::NotFinite.into());
        }
        let data = task.residuals.data_norm();
        if 0.0 < data && data < FAINTEST_DATA {
            return Err(Status::BadData.into());
        }
        let projected = self.sampler.projection.project(region, &mut self.point.p);
        projected.map_err(|row| Ending::blaming(Status::Infeasible, row))?;
        task.begin(&self.point.p)?;
        self.sampler.visit(task, &mut self.point)?;
        if !self.point.linearized {
            self.ranges.assume(region, &self.point.p);
        }
        if !self.sampler.complete(task, &mut self.point, &self.ranges)? {
            return Err(Status::NotFinite.into());
        }
        self.ranges.begin(region, &self.point, start.ranges);
        self.divergence.begin(&self.point, &self.ranges);
        (self.state.iterations, self.state.radius) = (start.iterations, start.radius);
        if !is_observed {
            self.model.scaling.weigh(task);
            self.iterate_fixed(task, goal)?;
        }
        let radius = self.state.radius;
        self.restart_trust_region(task);
        if self.state.iterations > 0 && radius.is_normal() {
            self.state.radius = radius;
        }
        self.model.crash(region, &self.point, self.options.crash_tolerance);
        if self.options.unit_initial_hessian {
            self.model.use_identity();
        }
        Ok(())
    }

    fn build_model(&mut self, task: &Task<'_>) {
        self.model.build(task, &self.point, &self.ranges, self.options.function_precision);
        if self.state.is_exploring {
            self.model.steady_idle_parameters();
        }
        // Multipliers from far steps are wild, and so would be the curvature that they weigh.
        if self.state.approach == 1.0 {
            self.model.add_curvature(&mut self.curvature);
        }
        self.model.set_approach(self.state.approach);
    }

    fn restart_trust_region(&mut self, task: &Task<'_>) {
        self.build_model(task);
        self.state.radius = self.model.scaling.unit;
        (self.model.damping, self.state.unverified_reduction) = (0.0, None);
    }

    /// Whether the solve is past the far steps that call for caution.
    fn is_near(&self, predicted: f64) -> bool {
        predicted < NEAR * self.point.cost || self.state.iterations >= CAUTIOUS_ITERATIONS
    }

    /// Lets steps reach the limits from now on. Returns whether that changes the last one.
    fn end_caution(&mut self) -> bool {
        self.model.set_approach(1.0);
        std::mem::replace(&mut self.state.approach, 1.0) < 1.0 && self.model.meets_limit()
    }

    /// Solves the subproblem, and leaves the point that it leads to in `trial`.
    fn propose(&mut self, task: &mut Task<'_>) -> Flow<Option<Step>> {
        loop {
            let Some(step) = self.model.solve(self.state.radius) else { return Ok(None) };
            // While JᵀJ still yields large gains, what it cannot resolve can wait.
            if self.model.wants_triangle(&step, self.state.radius)
                && step.reduction < 0.01 * self.point.cost
                && factorize_jacobian(
                    &mut self.model,
                    &mut self.sampler.evaluator,
                    task,
                    &self.point,
                )?
            {
                continue;
            }
            self.model.advance(task.region, &self.point.p, &mut self.trial.p);
            subtract(&self.trial.p, &self.point.p, &mut self.step);
            if self.rein_in(task, &step) {
                continue;
            }
            if !step.relaxed {
                for (multiplier, index) in
                    self.curvature.multipliers.iter_mut().zip(self.model.linear.nonlinear())
                {
                    *multiplier = self.model.multiplier(index);
                }
            }
            return Ok(Some(step));
        }
    }

    fn merit_of(&self, region: &Region, point: &Point) -> f64 {
        self.state.merit.at(&self.model, region, point)
    }

    /// Evaluates `trial`, and returns the ratio of the actual reduction to the predicted one.
    fn try_step(&mut self, task: &mut Task<'_>, step: &Step, predicted: f64) -> Flow<f64> {
        let (before, noise) = (self.merit_of(task.region, &self.point), self.merit_noise());
        self.sampler.visit(task, &mut self.trial)?;
        let reduction = before - self.merit_of(task.region, &self.trial);
        self.state.unverified_reduction = (predicted <= noise).then_some(predicted);
        let mut ratio = match self.state.unverified_reduction {
            Some(_) if reduction >= -noise => 1.0,
            Some(_) => -1.0,
            None => reduction / predicted,
        };
        if self.state.unverified_reduction.is_none() {
            ratio = self.correct(task, step, before, predicted, ratio)?;
        }
        let is_usable =
            ratio <= ACCEPTABLE || self.sampler.complete(task, &mut self.trial, &self.ranges)?;
        Ok(if is_usable { ratio } else { f64::NEG_INFINITY })
    }

    /// Makes `trial` the current point.
    fn accept(&mut self, task: &mut Task<'_>, goal: Goal) -> Flow {
        self.curvature.learn(&self.point, &self.trial, &self.model.scaling.inverse);
        std::mem::swap(&mut self.step, &mut self.last_step);
        with_size!(task.region.n, size => self.move_to_trial(size, task.region));
        let is_due = |period: usize| self.state.iterations.is_multiple_of(period);
        if self.options.reset_frequency.is_some_and(is_due)
            && self.curvature.multipliers.iter().all(|&m| m == 0.0)
        {
            self.curvature.forget_residuals();
        }

        // The scaling changes with the point; the radius keeps its ratio to the last step.
        let length = self.model.scaling.length(&self.last_step);
        self.build_model(task);
        self.state.radius *= self.model.scaling.length(&self.last_step) / length;
        if !self.state.radius.is_normal() {
            self.state.radius = self.model.scaling.unit;
        }

        let p = &self.point.p;
        let too_far = self
            .options
            .infinite_step_size
            .and_then(|size| self.last_step.iter().position(|step| step.abs() > size));
        let hopeless = || {
            (goal == Goal::Explore)
                .then(|| self.divergence.growth_without_progress(task.region, p, 1e4, |_| true))?
        };
        too_far.or_else(hopeless).map_or(Ok(()), |j| Err(Ending::blaming(Status::Unbounded, j)))
    }

    #[inline(always)]
    fn move_to_trial(&mut self, size: impl Size, region: &Region) {
        self.ranges.follow(size, region, &self.point.p, &self.trial.p);
        std::mem::swap(&mut self.point, &mut self.trial);
        self.divergence.follow(&self.point, &self.ranges);
        self.state.iterations += 1;
    }
}

/// Gives `model` the QR factor of the Jacobian; false if that is not finite.
fn factorize_jacobian(
    model: &mut Subproblem,
    evaluator: &mut Evaluator,
    task: &mut Task<'_>,
    point: &Point,
) -> Flow<bool> {
    let (sweep, error) =
        (Sweep::new(&point.p, Need::Jacobian, task.loss), task.residuals.jacobian_error());
    let triangle = evaluator.triangle(task, sweep, &model.scaling.inverse)?;
    model.use_triangle(triangle, error);
    Ok(model.rank.is_some())
}
