//! The trust-region loop, with one solve in each lane. A lane that ends takes the next solve.

use super::model::{Quadratic, gather, scatter};
use super::shape::Shape;
use super::step::DampedStep;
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
pub fn descend<S: Isa>(
    isa: S,
    shape: impl Shape,
    settings: &Settings,
    evaluator: &mut dyn Evaluate,
    iterates: &mut [Iterate],
) -> Result<(), Status> {
    let mut state = DescentLanes::new(isa, shape, settings);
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
                        scatter(&iterate.p, lane, &mut state.step.trial);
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

        for (j, trial) in state.step.trial.iter().enumerate() {
            trial.put(&mut points, j);
        }
        let has_moved = state.judge(isa, evaluator.gram(&points, Weighting::Gradient)?);
        let mut stages = state.propose();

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
struct DescentLanes<'a, S: Isa, Z: Shape> {
    settings: &'a Settings,
    at: Quadratic<S, Z>,
    step: DampedStep<S, Z>,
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

impl<'a, S: Isa, Z: Shape> DescentLanes<'a, S, Z> {
    #[inline(always)]
    fn new(isa: S, shape: Z, settings: &'a Settings) -> Self {
        let zero = Lanes::splat(isa, 0.0);
        Self {
            settings,
            at: Quadratic::new(isa, shape),
            step: DampedStep::new(isa, shape),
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
        scatter(if is_new { &iterate.p } else { &iterate.trial }, lane, &mut self.step.trial);
        for (vector, value) in [
            (&mut self.radius, iterate.radius),
            (&mut self.fraction, if is_new && is_exploring { FRACTION_TO_BOUNDARY } else { 1.0 }),
            (&mut self.iterations, iterate.iterations as f64),
            (&mut self.evaluations, iterate.evaluations as f64),
            (&mut self.evaluation_limit, iterate.evaluation_limit as f64),
            (&mut self.is_exploring, f64::from(is_exploring)),
            (&mut self.is_occupied, 1.0),
            (&mut self.step.predicted, iterate.predicted),
            (&mut self.step.slope, -2.0 * iterate.predicted),
            (&mut self.step.length, iterate.radius),
        ] {
            vector.as_mut_slice()[lane] = value;
        }
        // A resumed step has no say in how the radius and the rate are measured.
        self.step.is_full = self.step.is_full & !Self::only(self.radius, lane);
        for d in &mut *self.step.d {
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
            gather(&mut self.step.trial, lane, &mut iterate.p);
            iterate.predicted = self.step.predicted.lane(lane);
            iterate.cost -= iterate.predicted;
        }
        for (trial, p) in self.step.trial.iter_mut().zip(&iterate.p) {
            trial.as_mut_slice()[lane] = *p;
        }
    }

    /// Accepts or rejects the trial points, given their Gram matrices. Returns the lanes that moved.
    #[inline(always)]
    fn judge(&mut self, isa: S, gram: &[f64]) -> Flags<S> {
        let Self { at, step, .. } = self;
        let (n, is_new) = (at.p.len(), self.evaluations.eq(0.0));
        self.evaluations = self.evaluations + 1.0;

        let gram = &gram[..at.gram.len() * Lanes::<S>::LEN];
        let cost = Lanes::get(isa, gram, at.gram.len() - 1) * 0.5;
        let mut trace = cost;
        for j in 0..n {
            let square = Lanes::get(isa, gram, triangle(j + 1) - 1);
            trace = trace + at.lower[j].eq(at.upper[j]).select(0.0, square);
        }
        let ratio = trace.is_finite().select((at.cost() - cost) / step.predicted, -1.0);
        let is_kept = is_acceptable(ratio) & !is_new;
        let is_near = step.is_full & step.predicted.lt(at.cost() * NEAR);
        self.is_slow = is_near & (ratio - 1.0).abs().gt(SLOWEST_RATE);
        self.previous = (is_kept & step.is_full).select(step.predicted, 0.0);
        let may_reach = !is_new & may_reach_bounds(step.predicted, at.cost(), self.iterations);
        self.fraction = may_reach.select(1.0, self.fraction);
        self.iterations = is_kept.select(self.iterations + 1.0, self.iterations);

        let moves = is_kept | is_new;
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
        let radius = next_radius(self.radius, step.length, step.slope, step.predicted, ratio);
        step.rescale(at, &self.settings.weights);
        let stretch = step.measure() / step.length;
        let radius = (stretch.gt(0.0) & stretch.is_finite()).select(radius * stretch, radius);
        self.radius = is_new.select((cost * 2.0).sqrt(), radius);
        moves
    }

    /// Finds the next steps, and returns each lane's [`Stage`].
    #[inline(always)]
    fn propose(&mut self) -> Lanes<S> {
        let Self { settings, at, step, .. } = self;
        let (cost, is_exploring) = (at.cost(), self.is_exploring.gt(0.0));
        let floor = at.data_norm * LEAST_RESIDUAL;
        let is_measurable = self.is_occupied.gt(0.0) & (floor * floor).lt(cost * 2.0);
        step.find(at, &settings.weights, &mut self.radius, self.fraction, is_measurable);
        for (trial, &p) in step.trial.iter_mut().zip(&*at.p) {
            *trial = step.is_found.select(*trial, p);
        }

        let [explore, certify] = settings.tolerances;
        let remaining = remaining_reduction(Goal::Explore, step.predicted, self.previous);
        let is_explored = is_exploring & remaining.le(cost * explore.optimality);
        // The last step of a certified solve is Newton's, whose rate is the fastest there is.
        let remaining =
            remaining_reduction(Goal::Certify, step.predicted, cost.like(f64::INFINITY));
        let is_stationary = remaining.le(cost * certify.optimality);
        let limit =
            is_exploring.select(explore.iteration_limit as f64, certify.iteration_limit as f64);
        let is_stuck = step.is_singular & step.predicted.lt(cost * LEAST_SINGULAR_REDUCTION)
            | !self.evaluations.lt(self.evaluation_limit)
            | limit.le(self.iterations);

        let mut stage = self.is_slow.select(Stage::Slow.code(), Stage::Descending.code());
        stage = is_stuck.select(Stage::Unfinished.code(), stage);
        stage = (step.is_full & is_stationary).select(Stage::Stationary.code(), stage);
        stage = (step.is_full & is_explored).select(Stage::Converged.code(), stage);
        step.is_found.select(stage, Stage::Unfinished.code())
    }
}
