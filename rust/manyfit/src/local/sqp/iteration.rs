//! The trust-region loop: propose a step, test it, evaluate it, and accept or reject it.
//!
//! An `Err` means only that the solve was cut short. Every other ending is a [`Verdict`].

use super::correction::{Attempt, correct, follow_constraints};
use super::line_search::LineSearch;
use super::merit::Merit;
use super::restoration::Restoration;
use super::subproblem::Step;
use super::units::Units;
use super::{Incumbent, Oracle, Start, Trial, report};
use crate::function::Conditioning;
use crate::linalg::{subtract, with_size};
use crate::local::divergence::{Divergence, Symptom};
use crate::local::optimality::{self, Certifier, Ending, StepTest, Verdict};
use crate::local::rules::{self, FRACTION_TO_BOUNDARY, Goal, NEAR, Tolerances, scalar};
use crate::local::{Criterion, Observer};
use crate::objective::{Point, Task};
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;

/// Each rejection halves the radius at least, so only underflow lets an iteration try this many steps.
const MOST_ATTEMPTS: usize = 1000;
/// Below this norm of the data, the squares of significant residuals underflow.
const FAINTEST_DATA: f64 = 1e-145;
/// A change of the gradient must be this many times its error to tell anything of the curvature.
const LEAST_SECANT: f64 = 1e3;

pub struct Sqp {
    pub options: Options,
    pub here: Incumbent,
    pub trial: Trial,
    pub line_search: LineSearch,
    step_test: StepTest,
    certifier: Certifier,
    divergence: Divergence,
    restoration: Restoration,
    /// Whether the last step needed the QR factor of the Jacobian.
    is_ill_conditioned: bool,
    radius: f64,
    /// The share of the way to a bound or linear row that a step may go.
    fraction: f64,
    /// The reduction predicted for the last step, if that was a full one and was kept; else zero.
    previous: f64,
    /// Accepted steps, and rejected ones.
    pub iterations: usize,
    rejections: usize,
    /// Whether the derivatives and magnitudes have been made fit for the final tests.
    pub is_refined: bool,
}

impl Sqp {
    pub fn new(region: &Region, options: &Options) -> Self {
        Self {
            options: options.without_starts(),
            here: Incumbent::new(region, options),
            trial: Trial::new(region, options),
            line_search: LineSearch::new(region.n, options),
            step_test: StepTest::default(),
            certifier: Certifier::new(region.n),
            divergence: Divergence::new(region.n),
            restoration: Restoration::new(region, options),
            is_ill_conditioned: false,
            radius: 0.0,
            fraction: 1.0,
            previous: 0.0,
            iterations: 0,
            rejections: 0,
            is_refined: false,
        }
    }

    /// Iterates to the end of the solve, or to `None` at a point that needs other [`Units`].
    pub fn run(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        start: Start<'_>,
        goal: Goal,
        mut observer: Option<&mut (dyn Observer + '_)>,
    ) -> Result<Option<Ending>, Status> {
        let mut verdict = self.begin(oracle, start, goal)?;
        loop {
            match verdict {
                Verdict::Rescale => return Ok(None),
                Verdict::Proceed if Units::are_due(&self.here.point) => return Ok(None),
                Verdict::Proceed => {}
                Verdict::Restart => self.restart(oracle.task),
                Verdict::Escape if self.is_out_of_iterations() => {
                    return Ok(Some(self.diagnose(oracle.task, Status::IterationLimit.into())));
                }
                Verdict::Escape => {
                    self.move_to_trial(oracle.region);
                    self.here.curvature.forget_residuals();
                    self.restart(oracle.task);
                }
                Verdict::End(ending) => {
                    // A factorisation that was told to stop may have misled the tests.
                    oracle.task.cancellation.status()?;
                    return Ok(Some(self.diagnose(oracle.task, ending)));
                }
            }
            verdict = self.iterate(oracle, observer.as_deref_mut())?;
        }
    }

    /// One major iteration: moves to a better point, or tests this one for being a minimum.
    fn iterate(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        mut observer: Option<&mut (dyn Observer + '_)>,
    ) -> Result<Verdict, Status> {
        let mut may_be_on_kink = true;
        for _ in 0..MOST_ATTEMPTS {
            let Some(step) = self.propose(oracle)? else { break };
            // Better differences may determine what these cannot.
            let is_deficient = self.here.model.rank.is_some_and(|rank| rank < oracle.region.n);
            if is_deficient && oracle.task.jacobian_error() > f64::EPSILON && self.refine(oracle)? {
                return Ok(Verdict::Restart);
            }
            let predicted = self.here.merit.adapt(&self.here.model, &step);
            let is_negligible = self.is_negligible(oracle.region, &step, predicted);
            if (is_negligible || self.may_reach_bounds(predicted)) && self.open_bounds() {
                continue;
            }
            if let Some(observer) = observer.take() {
                report::iteration(oracle, self, &step, is_negligible, observer)?;
            }
            if is_negligible {
                return self.conclude(oracle, Some(step));
            }
            if self.is_out_of_iterations() {
                return Ok(Verdict::End(Status::IterationLimit.into()));
            }
            if self.takes_last_step(oracle, &step, predicted)? {
                return self.conclude(oracle, Some(step));
            }
            if self.restoration.is_due(oracle.region, &self.here, &step) {
                return self.restore(oracle);
            }

            let ratio = self.evaluate(oracle, &step, predicted)?;
            self.update_radius(&step, predicted, ratio);
            if rules::is_acceptable(scalar(ratio)).lane(0) {
                self.line_search.run(oracle, &self.here, &mut self.trial, &step)?;
                return Ok(self.accept(oracle.task));
            }
            (self.rejections, self.previous) = (self.rejections + 1, 0.0);
            self.here.magnitudes.distrust(&self.here.point.p, &self.trial.step);
            if may_be_on_kink && self.certifier.bundle.is_called_for(&self.here, &step) {
                may_be_on_kink = false;
                let (here, trial) = (&self.here, &mut self.trial);
                if self.certifier.bundle.descends(oracle, here, trial, &step)? {
                    return Ok(Verdict::Escape);
                }
            }
        }
        self.open_bounds();
        self.conclude(oracle, None)
    }

    /// Ends an exploration on `step` without evaluating the residuals, if what it leaves is negligible
    /// and its end is feasible. Returns whether it has.
    fn takes_last_step(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        step: &Step,
        predicted: f64,
    ) -> Result<bool, Status> {
        let (here, to) = (&mut self.here, &mut self.trial.point);
        let is_full = step.damping == 0.0 && !step.relaxed && self.fraction == 1.0;
        let previous = std::mem::replace(&mut self.previous, if is_full { predicted } else { 0.0 });
        let left = rules::remaining_reduction(Goal::Explore, scalar(predicted), scalar(previous));
        let is_last = is_full && left.lane(0) <= here.negligible_reduction();
        if !(is_last && here.goal == Goal::Explore && oracle.constraints(to)?) {
            return Ok(false);
        }
        let mut exchange = |point: &mut Point| {
            std::mem::swap(&mut point.p, &mut to.p);
            std::mem::swap(&mut point.c, &mut to.c);
        };
        exchange(&mut here.point);
        if here.unmet_constraint(oracle.region, here.tolerances.feasibility).is_some() {
            exchange(&mut here.point);
            return Ok(false);
        }
        here.point.cost = (here.point.cost - step.reduction).max(0.0);
        Ok(true)
    }

    /// Evaluates the start, moved into the bounds and linear constraints.
    fn begin(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        start: Start<'_>,
        goal: Goal,
    ) -> Result<Verdict, Status> {
        self.reset(start, goal);
        oracle.task.cancellation.status()?;
        let (region, here) = (oracle.region, &mut self.here);
        let data = oracle.task.residuals.data_norm();
        if !start.p.iter().all(|p| p.is_finite()) {
            return Ok(Verdict::End(Status::NotFinite.into()));
        }
        if 0.0 < data && data < FAINTEST_DATA {
            return Ok(Verdict::End(Status::BadData.into()));
        }
        if let Err(row) = oracle.projection.project(region, &mut here.point.p) {
            return Ok(Verdict::End(Ending::from(Status::Infeasible).blaming(row)));
        }
        oracle.task.begin(&here.point.p)?;
        oracle.visit(&mut here.point)?;
        if !here.point.linearized {
            here.magnitudes.assume(region, &here.point.p);
        }
        let is_defined = here.point.cost.is_finite();
        if !oracle.complete(&mut here.point, &here.magnitudes)? {
            if is_defined && Units::are_due(&here.point) {
                return Ok(Verdict::Rescale);
            }
            return Ok(Verdict::End(Status::NotFinite.into()));
        }
        here.magnitudes.begin(region, &here.point, start.magnitudes);
        self.divergence.begin(here.point.cost, data, &here.magnitudes);

        self.restart(oracle.task);
        if start.radius.is_normal() {
            self.radius = start.radius;
        }
        self.here.model.crash(region, &self.here.point, self.options.crash_tolerance);
        if self.options.unit_initial_hessian {
            self.here.model.use_identity();
        }
        Ok(Verdict::Proceed)
    }

    /// Forgets the last solve.
    fn reset(&mut self, start: Start<'_>, goal: Goal) {
        let here = &mut self.here;
        (here.goal, here.merit) = (goal, Merit::default());
        here.tolerances = Tolerances::new(goal, start.p.len(), &self.options);
        here.curvature.clear();
        here.model.clear();
        self.trial.model.clear();
        here.point.p.copy_from_slice(start.p);
        (here.point.cost, here.point.linearized) = (f64::INFINITY, false);
        self.line_search.clear();
        self.certifier.clear();
        self.is_ill_conditioned = false;
        self.restoration.clear();
        self.fraction = if goal == Goal::Explore { FRACTION_TO_BOUNDARY } else { 1.0 };
        (self.iterations, self.rejections, self.is_refined) = (start.iterations, 0, false);
    }

    /// Reports the step that a solve from `start` would propose, and solves nothing.
    pub fn replay(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        start: Start<'_>,
        evaluations: u64,
        observer: &mut dyn Observer,
    ) -> Result<(), Status> {
        subtract(start.p, &self.here.point.p, &mut self.trial.step);
        let Verdict::Proceed = self.begin(oracle, start, Goal::Certify)? else { return Ok(()) };
        if start.iterations > 0 {
            self.line_search.last_step.copy_from_slice(&self.trial.step);
        }
        let Some(step) = self.propose(oracle)? else { return Ok(()) };
        let is_negligible = self.is_negligible(oracle.region, &step, step.reduction);
        oracle.evaluator.count = evaluations;
        report::iteration(oracle, self, &step, is_negligible, observer)
    }

    /// Builds the model afresh, with a trust region in which a step may change the fit entirely.
    fn restart(&mut self, task: &Task<'_>) {
        self.here.build_model(task, self.fraction);
        (self.radius, self.previous) = (self.here.model.scaling.unit, 0.0);
        (self.here.model.damping, self.step_test) = (0.0, StepTest::default());
    }

    fn is_out_of_iterations(&self) -> bool {
        self.iterations >= self.here.tolerances.iteration_limit
    }

    fn is_negligible(&mut self, region: &Region, step: &Step, predicted: f64) -> bool {
        self.step_test.is_negligible(region, &self.here, step, &self.trial.step, predicted)
    }

    fn may_reach_bounds(&self, predicted: f64) -> bool {
        let (cost, iterations) = (scalar(self.here.point.cost), scalar(self.iterations as f64));
        rules::may_reach_bounds(scalar(predicted), cost, iterations).lane(0)
    }

    /// Lets steps reach the bounds from now on. Returns whether that changes the last one.
    fn open_bounds(&mut self) -> bool {
        let was_closed = self.fraction < 1.0;
        self.fraction = 1.0;
        self.here.model.set_fraction(1.0);
        was_closed && self.here.model.meets_limit()
    }

    /// Solves the subproblem, and leaves the point that it leads to in `trial`.
    fn propose(&mut self, oracle: &mut Oracle<'_, '_>) -> Result<Option<Step>, Status> {
        /// A step that was too long is tried again at this share of the longest allowed.
        const RETREAT: f64 = 0.8;
        loop {
            let Incumbent { point, model, .. } = &mut self.here;
            let Some(step) = model.solve(oracle.task, self.radius) else {
                return oracle.task.cancellation.status().map(|()| None);
            };
            // While JᵀJ still yields large reductions, what it cannot resolve can wait, unless the
            // solve is already following that.
            if model.wants_triangle(&step, self.radius)
                && (step.reduction < NEAR * point.cost || self.is_ill_conditioned)
                && oracle.factorize(point, model)?
            {
                continue;
            }
            model.advance(oracle.region, &point.p, &mut self.trial.point.p);
            subtract(&self.trial.point.p, &point.p, &mut self.trial.step);
            let excess = self.excess(oracle.task, &step);
            if excess > 1.0 {
                self.radius = RETREAT * step.length.min(self.radius) / excess;
                continue;
            }
            if !step.relaxed {
                let Incumbent { model, curvature, .. } = &mut self.here;
                curvature.set_multipliers(model.linear.nonlinear().map(|i| model.multiplier(i)));
            }
            return Ok(Some(step));
        }
    }

    /// The factor by which the step is longer than is allowed, whatever the radius.
    #[inline]
    fn excess(&self, task: &Task<'_>, step: &Step) -> f64 {
        let (from, to) = (&self.here.point.p, &self.trial.point.p);
        let by_option = 1.0 / self.line_search.longest_multiple(from, &self.trial.step);
        if step.damping == 0.0 {
            return by_option;
        }
        // Holding back a parameter that constraints tie to others would hold back all.
        let is_tied = &self.here.model.scaling.is_constrained;
        let crosses =
            |&j: &usize| from[j] * to[j] < 0.0 && !is_tied[j] && !task.linear.contains(&j);
        let excess = |j: usize| {
            let magnitude = scalar(self.here.magnitudes[j]);
            rules::crossing_excess(magnitude, scalar(from[j]), scalar(to[j])).lane(0)
        };
        (0..from.len()).filter(crosses).map(excess).fold(by_option, f64::max)
    }

    /// Evaluates `trial`, and returns the ratio of the actual reduction to the predicted one.
    fn evaluate(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        step: &Step,
        predicted: f64,
    ) -> Result<f64, Status> {
        if oracle.task.has_native_constraints() && oracle.task.has_cheap_jacobian() {
            follow_constraints(oracle, &mut self.here, &mut self.trial, step, predicted)?;
        }
        let (region, here, trial) = (oracle.region, &self.here, &mut self.trial);
        oracle.visit(&mut trial.point)?;
        let actual = here.merit_of(region, &here.point) - here.merit_of(region, &trial.point);
        let noise = here.merit_noise();
        let mut ratio =
            rules::reduction_ratio(scalar(actual), scalar(predicted), scalar(noise)).lane(0);
        self.step_test.note(predicted, noise);
        if predicted > noise {
            let trials = self.iterations + self.rejections;
            ratio = correct(oracle, here, trial, Attempt { step, predicted, ratio, trials })?;
        }
        let is_acceptable = rules::is_acceptable(scalar(ratio)).lane(0);
        if is_acceptable && !oracle.complete(&mut trial.point, &here.magnitudes)? {
            return Ok(f64::NEG_INFINITY);
        }
        Ok(ratio)
    }

    fn update_radius(&mut self, step: &Step, predicted: f64, ratio: f64) {
        let [radius, length, slope, predicted, ratio] =
            [self.radius, step.length, step.slope, predicted, ratio].map(scalar);
        self.radius = rules::next_radius(radius, length, slope, predicted, ratio).lane(0);
        // A damped step's length is about inverse to its damping.
        self.here.model.damping *= step.length / self.radius;
    }

    /// Makes the trial point the incumbent.
    fn accept(&mut self, task: &Task<'_>) -> Verdict {
        let here = &mut self.here;
        self.is_ill_conditioned = here.model.rank.is_some();
        let scaling = &here.model.scaling;
        let length = scaling.length(&self.trial.step);
        if length > LEAST_SECANT * task.jacobian_error() * scaling.unit {
            here.curvature.learn(&here.point, &self.trial.point, &scaling.inverse);
        }
        std::mem::swap(&mut self.trial.step, &mut self.line_search.last_step);
        self.move_to_trial(task.region);
        let (here, step) = (&mut self.here, &self.line_search.last_step);
        let is_due = |period: usize| self.iterations.is_multiple_of(period);
        if self.options.reset_frequency.is_some_and(is_due) && !here.curvature.has_constraints() {
            here.curvature.forget_residuals();
        }

        // The scaling changes with the point; the radius keeps its ratio to the last step.
        here.build_model(task, self.fraction);
        self.radius *= here.model.scaling.length(step) / length;
        if !self.radius.is_normal() {
            self.radius = here.model.scaling.unit;
        }

        if let Some(limit) = self.options.infinite_step_size
            && let Some(j) = step.iter().position(|step| step.abs() > limit)
        {
            let reason = Criterion::StepSize.at(step[j].abs(), limit);
            return Verdict::End(Ending::new(Status::Unbounded, reason).blaming(j));
        }
        if here.goal == Goal::Explore
            && let Some(ending) = self.divergence.judge(task, here, Symptom::None)
        {
            return Verdict::End(ending);
        }
        Verdict::Proceed
    }

    fn move_to_trial(&mut self, region: &Region) {
        let (here, to) = (&mut self.here, &mut self.trial.point);
        with_size!(region.n, size => here.magnitudes.follow(size, region, &here.point.p, to));
        std::mem::swap(&mut here.point, to);
        self.divergence.follow(here.point.cost, &here.magnitudes);
        self.iterations += 1;
    }

    /// Minimises the violation alone, and ends the solve unless that removes most of it.
    fn restore(&mut self, oracle: &mut Oracle<'_, '_>) -> Result<Verdict, Status> {
        let (here, trial) = (&mut self.here, &mut self.trial);
        let has_made_headway = self.restoration.run(oracle.task, here, &mut trial.point.p)?;
        oracle.visit(&mut trial.point)?;
        if !oracle.complete(&mut trial.point, &here.magnitudes)? {
            // The residuals are undefined there, so only SQP can find a way.
            return Ok(Verdict::Proceed);
        }
        if has_made_headway {
            return Ok(Verdict::Escape);
        }
        self.move_to_trial(oracle.region);
        self.restart(oracle.task);
        let verdict = optimality::at_infeasible(oracle, &self.here, &mut self.trial)?;
        Ok(verdict.unwrap_or(Verdict::Proceed))
    }

    /// Tests a point from which the model offers no reduction, or no `step` at all.
    fn conclude(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        step: Option<Step>,
    ) -> Result<Verdict, Status> {
        if self.refine(oracle)? {
            return Ok(Verdict::Restart);
        }
        self.certifier.examine(oracle, &mut self.here, &mut self.trial, &self.divergence, step)
    }

    /// Turns to the most accurate derivatives, and corrects magnitudes that only remember the start.
    /// That is done once, and not to explore. Returns whether either changed.
    fn refine(&mut self, oracle: &mut Oracle<'_, '_>) -> Result<bool, Status> {
        if self.here.goal == Goal::Explore || std::mem::replace(&mut self.is_refined, true) {
            return Ok(false);
        }
        let here = &mut self.here;
        let has_vanished = here.point.c.is_empty() && here.is_exact();
        let is_rescaled = !has_vanished && here.magnitudes.review(oracle.region, &here.point);
        let needs_qr = here.model.rank.is_some();
        if !oracle.task.refine(if needs_qr { Conditioning::MayBePoor } else { Conditioning::Good })
        {
            return Ok(is_rescaled);
        }
        self.trial.point.p.copy_from_slice(&here.point.p);
        oracle.derivatives(&mut self.trial.point)?;
        if self.trial.point.linearized {
            std::mem::swap(&mut here.point, &mut self.trial.point);
        }
        Ok(true)
    }

    /// The `ending`, unless it is a failure whose real cause is a parameter that runs to infinity.
    fn diagnose(&self, task: &Task<'_>, ending: Ending) -> Ending {
        let symptom = match ending.status {
            Status::Stalled => Symptom::Stall { iterations: self.iterations },
            Status::IterationLimit => Symptom::Limit { iterations: self.iterations },
            _ => return ending,
        };
        self.divergence.judge(task, &self.here, symptom).unwrap_or(ending)
    }
}
