//! The second-order correction (Nocedal and Wright 2006, section 15.6).
//!
//! A straight step leaves a curved valley, or a curved constraint (the Maratos effect). A short step
//! from the trial point, on that point's own model, can return to it and keep the ground gained.

use super::incumbent::Incumbent;
use super::oracle::Oracle;
use super::subproblem::Step;
use super::trial::Trial;
use crate::linalg::axpy;
use crate::local::rules::{BEND_CONTRACTION, GOOD, HARMLESS_ERROR, MOST_BENDS, POOR};
use crate::objective::Task;
use crate::qp::Activity;
use crate::status::Status;

/// The length of a correction, as a share of its step: in a valley, and back to a curved constraint.
const VALLEY_SHARE: f64 = 0.1;
const CONSTRAINT_SHARE: f64 = 0.4;
/// A solve that has tried this many steps is taken to be in a valley: a plain one would be over.
const VALLEY_TRIALS: usize = 12;
/// A cost that rises by this factor shows linear parameters far from their best values.
const FAR_OUT: f64 = 1.2;

/// A step that has been evaluated.
#[derive(Clone, Copy)]
pub struct Attempt<'a> {
    pub step: &'a Step,
    /// The predicted reduction of the merit, and the share of it that was achieved.
    pub predicted: f64,
    pub ratio: f64,
    /// The steps that this solve has tried before.
    pub trials: usize,
}

/// Bends the step so that the active constraints take the values that were predicted for them, before
/// the residuals are evaluated. This is Newton's method on the QP's own factors, and so costs little.
pub fn follow_constraints(
    oracle: &mut Oracle<'_, '_>,
    Incumbent { point, model, merit, .. }: &mut Incumbent,
    trial: &mut Trial,
    step: &Step,
    predicted: f64,
) -> Result<(), Status> {
    let first = oracle.region.first_nonlinear();
    let is_active = model.qp.working_set()[first..].iter().any(|&each| each != Activity::Free);
    if !is_active || !oracle.constraints(&mut trial.point)? {
        return Ok(());
    }
    let (mut error, mut length) = (model.shortfalls(&point.c, &mut trial.point.c), 0.0);
    for _ in 0..MOST_BENDS {
        if merit.of(0.0, error) < HARMLESS_ERROR * predicted {
            break;
        }
        let (shortfalls, p) = (&trial.point.c, &mut trial.spare.p);
        model.qp.sensitivity(|index| index.checked_sub(first).map_or(0.0, |i| shortfalls[i]), p);
        p.iter_mut().zip(&model.scaling.inverse).for_each(|(shift, inverse)| *shift *= inverse);
        length += model.scaling.length(p);
        axpy(1.0, &trial.point.p, p);
        if length > BEND_CONTRACTION * step.length || !oracle.constraints(&mut trial.spare)? {
            break;
        }
        let left = model.shortfalls(&point.c, &mut trial.spare.c);
        if left.is_nan() || left >= BEND_CONTRACTION * error {
            break;
        }
        error = left;
        trial.promote_spare();
    }
    Ok(())
}

/// Corrects the trial point if that is worthwhile and better. Returns its ratio.
pub fn correct(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
    Attempt { step, predicted, ratio, trials }: Attempt<'_>,
) -> Result<f64, Status> {
    let (region, is_in_valley) = (oracle.region, trials >= VALLEY_TRIALS);
    let is_worthwhile = if is_in_valley {
        // In a valley, a fair ratio would hold the radius where it is for ever.
        ratio < if step.damping > 0.0 { GOOD } else { POOR }
    } else {
        ratio < POOR && !(here.point.c.is_empty() && oracle.task.linear.is_empty())
    };
    if !is_worthwhile || !oracle.complete(&mut trial.point, &here.magnitudes)? {
        return Ok(ratio);
    }
    let Some(correction) = propose(oracle.task, here, trial, step.damping, is_in_valley) else {
        return Ok(ratio);
    };

    let mut violation = 0.0;
    if correction.relaxed {
        let left = correction.violation / trial.model.linear.violation_after(None);
        violation = left * here.model.linear.violation(region, &trial.point.c);
    }
    let before = here.merit_of(region, &here.point);
    let hoped = here.merit.of(trial.point.cost - correction.reduction, violation);
    // The subtraction above has no digits left if the trial cost is enormous.
    let doubt = 1e-9 * trial.point.cost;
    if (before - hoped + doubt) / predicted < ratio.max(0.0) + POOR {
        return Ok(ratio);
    }
    oracle.visit(&mut trial.spare)?;
    let corrected = (before - here.merit_of(region, &trial.spare)) / predicted;
    if corrected > ratio {
        trial.promote_spare();
    }
    Ok(corrected.max(ratio))
}

/// Leaves in `trial.spare` the end of a step from the trial point that is short beside `trial.step`.
fn propose(
    task: &Task<'_>,
    here: &Incumbent,
    trial: &mut Trial,
    damping: f64,
    is_in_valley: bool,
) -> Option<Step> {
    let (model, is_unconstrained) = (&mut trial.model, here.point.c.is_empty());
    model.build(task, &trial.point, &here.magnitudes);
    model.qp.working_set_mut().copy_from_slice(here.model.qp.working_set());
    model.scaling.release_linear();
    // Where the linear parameters are far out, the others' derivatives are too. Solving for the
    // linear ones alone is exact.
    let is_far_out = trial.point.cost > FAR_OUT * here.point.cost;
    if is_far_out && is_unconstrained && is_in_valley && !task.linear.is_empty() {
        model.hold_all_but(task.linear);
    }
    let share = if is_in_valley || is_unconstrained { VALLEY_SHARE } else { CONSTRAINT_SHARE };
    model.damping = damping / share;
    let correction = model.solve(task, share * model.scaling.length(&trial.step))?;
    model.advance(task.region, &trial.point.p, &mut trial.spare.p);
    Some(correction)
}
