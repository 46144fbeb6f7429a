//! Whether any step is left to take.

use super::divergence::{Divergence, Symptom};
use super::{Ending, Verdict, escape};
use crate::local::Criterion;
use crate::local::sqp::subproblem::{NO_LIMIT, Step, Subproblem};
use crate::local::sqp::{Incumbent, Oracle, Trial};
use crate::objective::Task;
use crate::qp::Activity;
use crate::region::Region;
use crate::status::Status;

/// A step that removes less than this share of the violation does nothing for it.
const LEAST_PROGRESS: f64 = 1e-8;
/// So many such steps in a row may still lower the cost, and so find another way.
const MOST_STUCK: usize = 3;

/// Decides whether a proposed step is worth taking.
#[derive(Default)]
pub struct StepTest {
    /// The reduction predicted for the last step, if that was too small to verify.
    unverified: Option<f64>,
    /// Steps in a row that could not reduce the violation.
    stuck: usize,
}

impl StepTest {
    /// Hears that a step has been tried.
    pub fn note(&mut self, predicted: f64, noise: f64) {
        self.unverified = (predicted <= noise).then_some(predicted);
    }

    /// `moves` is the step in the parameters' units, and `predicted` its reduction of the merit.
    pub fn is_negligible(
        &mut self,
        region: &Region,
        here: &Incumbent,
        step: &Step,
        moves: &[f64],
        predicted: f64,
    ) -> bool {
        // Steps whose reduction is lost in the noise are taken on trust, for as long as they shrink.
        let has_stalled = |last: f64| predicted > 0.5 * last && predicted <= here.merit_noise();
        let is_void = predicted.is_nan() || moves.iter().all(|&step| step == 0.0);
        if is_void || self.unverified.is_some_and(has_stalled) {
            return true;
        }
        if here.unmet_constraint(region, here.tolerances.feasibility).is_some() {
            let violation = here.model.linear.violation_after(None);
            let is_stuck = violation - step.violation <= LEAST_PROGRESS * violation;
            self.stuck = if is_stuck { self.stuck + 1 } else { 0 };
            let is_level = step.reduction <= LEAST_PROGRESS * here.point.cost;
            return is_stuck && (is_level || self.stuck > MOST_STUCK);
        }
        let meets_new_bound =
            |(activity, &step): (&Activity, &f64)| *activity != Activity::Free && step != 0.0;
        predicted <= here.negligible_reduction()
            && !here.model.qp.working_set().iter().zip(moves).any(meets_new_bound)
    }
}

/// The verdict on a point from which no step reduces the violation, unless it is feasible.
pub fn at_infeasible(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
) -> Result<Option<Verdict>, Status> {
    /// The relative violation that still passes when noise forbids further progress.
    const LOOSE_FEASIBILITY: f64 = 1e-9;
    let tolerance = LOOSE_FEASIBILITY.max(here.tolerances.feasibility);
    let Some((index, reason)) = here.unmet_constraint(oracle.region, tolerance) else {
        return Ok(None);
    };
    Ok(Some(if escape::from_infeasibility(oracle, here, trial)? {
        Verdict::Escape
    } else {
        Verdict::End(Ending::new(Status::Infeasible, reason).blaming(index))
    }))
}

/// The ending of a solve whose residuals have vanished, if they have. Nothing can be lower.
pub fn at_zero_cost(task: &Task<'_>, here: &Incumbent, divergence: &Divergence) -> Option<Ending> {
    /// Residuals below this have squares that underflow, or nearly.
    const UNDERFLOW: f64 = 1e-140;
    let (norm, noise) = (here.point.residual_norm(), here.model.scaling.noise);
    let converged = |limit| Ending::new(Status::Converged, Criterion::Residual.at(norm, limit));
    if norm.max(noise) < UNDERFLOW {
        return divergence.judge(task, here, Symptom::Plateau).or(Some(converged(UNDERFLOW)));
    }
    let is_ill_conditioned = here.model.rank.is_some();
    let runaway = || is_ill_conditioned.then(|| divergence.judge(task, here, Symptom::None))?;
    here.is_exact().then(|| runaway().unwrap_or(converged(2.0 * noise)))
}

/// The reduction by a Gauss-Newton step with no trust region, which is zero just at a KKT point, and
/// the subproblem that gave it. That is `spare`, unless the last `step` was such a one already.
pub fn gauss_newton<'a>(
    oracle: &mut Oracle<'_, '_>,
    here: &'a Incumbent,
    spare: &'a mut Subproblem,
    step: &Step,
) -> Result<(f64, &'a Subproblem), Status> {
    if step.damping == 0.0 && here.model.curvature == 0.0 {
        return Ok((step.reduction, &here.model));
    }
    spare.build(oracle.task, &here.point, &here.magnitudes);
    spare.qp.working_set_mut().copy_from_slice(here.model.qp.working_set());
    spare.damping = 0.0;
    let mut step = spare.solve(oracle.task, NO_LIMIT);
    if step.is_some_and(|step| step.damping > 0.0) && oracle.factorize(&here.point, spare)? {
        step = spare.solve(oracle.task, NO_LIMIT);
    }
    let undamped = step.filter(|step| step.damping == 0.0);
    Ok((undamped.map_or(f64::INFINITY, |step| step.reduction.abs()), spare))
}
