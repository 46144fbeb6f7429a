//! The trust-region loop, with one solve in each lane. A lane that ends takes the next solve.

use super::model::{Quadratic, gather, scatter};
use super::shape::Shape;
use super::subproblem::{Moves, Subproblem};
use super::{Evaluate, Iterate, Settings, Stage};
use crate::linalg::gram::triangle;
use crate::local::rules::{
    FRACTION_TO_BOUNDARY, Goal, LEAST_MAGNITUDE, NEAR, is_acceptable, may_reach_bounds,
    next_magnitude, next_radius, remaining_reduction,
};
use crate::objective::Weighting;
use crate::simd::{Flags, Isa, Lanes, MAX_LANES};
use crate::status::Status;

/// Near a minimum, each Gauss-Newton step leaves the share of the error by which its ratio misses 1.
/// Above this share, the residuals are large enough to repay a Newton step.
const SLOWEST_RATE: f64 = 0.4;
/// Residuals below this share of the data are mostly rounding error, which SQP accounts for.
const LEAST_RESIDUAL: f64 = 1e-7;
/// Where JᵀJ is singular, a step that predicts less than this share of the cost needs SQP's QR.
const LEAST_SINGULAR_REDUCTION: f64 = 1e-4;

/// Takes each iterate that is [`Stage::Descending`] to another stage.
#[inline(always)]
pub fn descend<S: Isa, Z: Shape>(
    isa: S,
    shape: Z,
    subproblem: impl Subproblem<S, Z>,
    settings: &Settings,
    evaluator: &mut dyn Evaluate,
    iterates: &mut [Iterate],
) -> Result<(), Status> {
    let mut state = DescentLanes::new(isa, shape, subproblem, settings);
    let (mut occupants, mut next) = ([None; MAX_LANES], 0);
    let occupants = &mut occupants[..Lanes::<S>::LEN];
    let mut points = vec![0.0; settings.weights.len() * Lanes::<S>::LEN];
    loop {
        for (lane, occupant) in occupants.iter_mut().enumerate() {
            while occupant.is_none() && next < iterates.len() {
                let iterate = &mut iterates[next];
                if iterate.stage == Stage::Descending && evaluator.load(lane, iterate) {
                    // Lanes that may stay empty get a point too, lest they compute with NaN.
                    let has_point = state.evaluations.lane(0) > 0.0 || lane > 0;
                    for lane in lane..if has_point { lane + 1 } else { Lanes::<S>::LEN } {
                        scatter(&iterate.p, lane, &mut state.subproblem.step().trial);
                    }
                    state.load(lane, iterate);
                    *occupant = Some(next);
                }
                next += 1;
            }
        }
        if occupants.iter().all(Option::is_none) {
            return Ok(());
        }

        for (j, trial) in state.subproblem.step().trial.iter().enumerate() {
            trial.put(&mut points, j);
        }
        let relief = state.subproblem.relief(isa, evaluator, &points);
        let has_moved = state.judge(isa, evaluator.gram(&points, Weighting::Gradient)?, relief);
        let mut stages = state.propose(evaluator);

        for (lane, occupant) in occupants.iter_mut().enumerate() {
            let Some(iterate) = occupant.map(|k| &mut iterates[k]) else { continue };
            if settings.records_paths && has_moved.lane(lane) {
                gather(&mut state.at.p, lane, &mut iterate.p);
                iterate.record(state.evaluations.lane(lane) as u64);
            }
            let stage = Stage::ALL[stages.as_mut_slice()[lane] as usize];
            if stage != Stage::Descending {
                state.unload(lane, stage, iterate);
                *occupant = None;
            }
        }
    }
}

/// The solves in the lanes. Counts and truth values are floats, so that one lane can be set.
struct DescentLanes<'a, S: Isa, Z: Shape, P> {
    settings: &'a Settings,
    at: Quadratic<S, Z>,
    subproblem: P,
    radius: Lanes<S>,
    /// The share of the way to a bound that a step may go.
    fraction: Lanes<S>,
    /// The reduction predicted for the last step, if that was a full one and was kept; else zero.
    previous: Lanes<S>,
    iterations: Lanes<S>,
    evaluations: Lanes<S>,
    evaluation_limit: Lanes<S>,
    is_exploring: Lanes<S>,
    is_occupied: Lanes<S>,
    /// Whether the last step showed the residuals to be large.
    is_slow: Flags<S>,
}

impl<'a, S: Isa, Z: Shape, P: Subproblem<S, Z>> DescentLanes<'a, S, Z, P> {
    #[inline(always)]
    fn new(isa: S, shape: Z, subproblem: P, settings: &'a Settings) -> Self {
        let zero = Lanes::splat(isa, 0.0);
        Self {
            settings,
            at: Quadratic::new(isa, shape),
            subproblem,
            radius: zero,
            fraction: zero,
            previous: zero,
            iterations: zero,
            evaluations: zero,
            evaluation_limit: zero,
            is_exploring: zero,
            is_occupied: zero,
            is_slow: zero.gt(0.0),
        }
    }

    /// Begins a solve in `lane`, or resumes it with the Newton step that it brings.
    #[inline(always)]
    fn load(&mut self, lane: usize, iterate: &Iterate) {
        let (is_new, is_exploring) = (iterate.evaluations == 0, iterate.goal == Goal::Explore);
        self.at.load(lane, iterate);
        let step = self.subproblem.step();
        scatter(if is_new { &iterate.p } else { &iterate.trial }, lane, &mut step.trial);
        for (vector, value) in [
            (&mut self.radius, iterate.radius),
            (&mut self.fraction, if is_new && is_exploring { FRACTION_TO_BOUNDARY } else { 1.0 }),
            (&mut self.iterations, iterate.iterations as f64),
            (&mut self.evaluations, iterate.evaluations as f64),
            (&mut self.evaluation_limit, iterate.evaluation_limit as f64),
            (&mut self.is_exploring, f64::from(is_exploring)),
            (&mut self.is_occupied, 1.0),
            (&mut step.predicted, iterate.predicted),
            (&mut step.slope, -2.0 * iterate.predicted),
            (&mut step.length, iterate.radius),
        ] {
            vector.as_mut_slice()[lane] = value;
        }
        // A resumed step has no say in how the radius and the rate are measured.
        step.is_full = step.is_full & !Self::only(self.radius, lane);
        for d in &mut *step.d {
            d.as_mut_slice()[lane] = 0.0;
        }
    }

    #[inline(always)]
    fn only(like: Lanes<S>, lane: usize) -> Flags<S> {
        let mut marks = like.like(0.0);
        marks.as_mut_slice()[lane] = 1.0;
        marks.gt(0.0)
    }

    #[inline(always)]
    fn unload(&mut self, lane: usize, stage: Stage, iterate: &mut Iterate) {
        let step = self.subproblem.step();
        self.is_occupied.as_mut_slice()[lane] = 0.0;
        gather(&mut self.at.p, lane, &mut iterate.p);
        gather(&mut self.at.magnitudes, lane, &mut iterate.magnitudes);
        gather(&mut self.at.gram, lane, &mut iterate.gram);
        iterate.stage = stage;
        iterate.cost = 0.5 * iterate.gram[iterate.gram.len() - 1];
        iterate.radius = self.radius.lane(lane);
        iterate.iterations = self.iterations.lane(lane) as usize;
        iterate.evaluations = self.evaluations.lane(lane) as u64;
        if stage == Stage::Converged {
            gather(&mut step.trial, lane, &mut iterate.p);
            iterate.predicted = step.predicted.lane(lane);
            iterate.cost -= iterate.predicted;
        }
        for (trial, p) in step.trial.iter_mut().zip(&iterate.p) {
            trial.as_mut_slice()[lane] = *p;
        }
        if stage == Stage::Converged {
            self.subproblem.unload(lane, iterate);
        }
    }

    /// Accepts or rejects the trial points, given their Gram matrices and the `relief` of the constraints.
    /// Returns the lanes that moved.
    #[inline(always)]
    fn judge(&mut self, isa: S, gram: &[f64], relief: Lanes<S>) -> Flags<S> {
        let (at, step) = (&mut self.at, self.subproblem.step());
        let (n, is_new) = (at.p.len(), self.evaluations.eq(0.0));
        self.evaluations = self.evaluations + 1.0;

        let gram = &gram[..at.gram.len() * Lanes::<S>::LEN];
        let cost = Lanes::get(isa, gram, at.gram.len() - 1) * 0.5;
        let mut trace = cost + relief;
        for j in 0..n {
            let square = Lanes::get(isa, gram, triangle(j + 1) - 1);
            trace = trace + at.lower[j].eq(at.upper[j]).select(0.0, square);
        }
        let ratio = trace.is_finite().select((at.cost() - cost + relief) / step.predicted, -1.0);
        let is_kept = is_acceptable(ratio) & !is_new;
        let is_near = step.is_full & step.predicted.lt(at.cost() * NEAR);
        self.is_slow = is_near & (ratio - 1.0).abs().gt(SLOWEST_RATE);
        self.previous = (is_kept & step.is_full).select(step.predicted, 0.0);
        let may_reach = !is_new & may_reach_bounds(step.predicted, at.cost(), self.iterations);
        self.fraction = may_reach.select(1.0, self.fraction);
        self.iterations = is_kept.select(self.iterations + 1.0, self.iterations);

        let radius = next_radius(self.radius, step.length, step.slope, step.predicted, ratio);
        self.subproblem.advance(isa, at, gram, Moves { is_kept, is_new });
        let (moves, step) = (is_kept | is_new, self.subproblem.step());
        for (k, entry) in at.gram.iter_mut().enumerate() {
            *entry = moves.select(Lanes::get(isa, gram, k), *entry);
        }
        for j in 0..n {
            let (to, width) = (moves.select(step.trial[j], at.p[j]), at.upper[j] - at.lower[j]);
            at.magnitudes[j] = next_magnitude(at.magnitudes[j], at.p[j], to, width);
            at.p[j] = to;
            // A parameter at zero takes the size at which it would matter to the residuals.
            let is_unsized = is_new & at.magnitudes[j].eq(0.0);
            if is_unsized.any() {
                let size = (cost * 2.0 / at.hessian(j, j)).sqrt();
                let size = size.is_finite().select(size, 1.0).smaller(width);
                at.magnitudes[j] =
                    is_unsized.select(size.larger(LEAST_MAGNITUDE), at.magnitudes[j]);
            }
        }

        // The norm changes with the point; the radius keeps its ratio to the last step.
        let before = step.length;
        let (length, unit) = self.subproblem.rescale(at, &self.settings.weights);
        let stretch = length / before;
        let radius = (stretch.gt(0.0) & stretch.is_finite()).select(radius * stretch, radius);
        self.radius = is_new.select(unit, radius);
        moves
    }

    /// Finds the next steps, and returns each lane's [`Stage`].
    #[inline(always)]
    fn propose(&mut self, evaluator: &mut dyn Evaluate) -> Lanes<S> {
        let Self { settings, at, subproblem, radius, fraction, .. } = self;
        let (cost, is_exploring) = (at.cost(), self.is_exploring.gt(0.0));
        let floor = at.data_norm * LEAST_RESIDUAL;
        let is_measurable = self.is_occupied.gt(0.0) & (floor * floor).lt(cost * 2.0);
        subproblem.find(evaluator, at, &settings.weights, radius, *fraction, is_measurable);
        let step = subproblem.step();
        for (trial, &p) in step.trial.iter_mut().zip(&*at.p) {
            *trial = step.is_found.select(*trial, p);
        }

        let [explore, certify] = settings.tolerances;
        let remaining = remaining_reduction(Goal::Explore, step.predicted, self.previous);
        let is_explored = is_exploring & step.is_feasible & remaining.le(cost * explore.optimality);
        // The last step of a certified solve is Newton's, whose rate is the fastest there is.
        let remaining =
            remaining_reduction(Goal::Certify, step.predicted, cost.like(f64::INFINITY));
        let is_stationary = remaining.le(cost * certify.optimality);
        let limit =
            is_exploring.select(explore.iteration_limit as f64, certify.iteration_limit as f64);
        let is_stuck = step.is_singular & step.predicted.lt(cost * LEAST_SINGULAR_REDUCTION)
            | !self.evaluations.lt(self.evaluation_limit)
            | limit.le(self.iterations);

        let [slow, stationary] = match P::CERTIFIES {
            true => [Stage::Slow, Stage::Stationary],
            false => [Stage::Descending, Stage::Unfinished],
        };
        let mut stage = self.is_slow.select(slow.code(), Stage::Descending.code());
        stage = is_stuck.select(Stage::Unfinished.code(), stage);
        stage = (step.is_full & step.is_feasible & is_stationary).select(stationary.code(), stage);
        stage = (step.is_full & is_explored).select(Stage::Converged.code(), stage);
        step.is_found.select(stage, Stage::Unfinished.code())
    }
}
