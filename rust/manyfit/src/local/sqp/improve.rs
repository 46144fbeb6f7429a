//! Ways to get more from a step: a second-order correction, and a search along its line.

use super::subproblem::Step;
use super::{Flow, GOOD, POOR, Solver};
use crate::linalg::{dot, norm};
use crate::objective::Task;

/// The length of a correction, as a share of its step: in a valley, and back to a curved constraint.
const VALLEY_SHARE: f64 = 0.1;
const CONSTRAINT_SHARE: f64 = 0.4;
/// A Gauss-Newton step down an exponential leaves about e⁻² of the cost.
const EXPONENTIAL_FALL: std::ops::Range<f64> = 0.11..0.16;
/// At its foot the other parameters are still pulled astray. This many steps further, the term is out
/// of their way, but not yet lost in rounding.
const FARTHEST_PAST_FOOT: f64 = 30.0;

impl Solver {
    /// A straight step leaves a curved valley, or a curved constraint (the Maratos effect). A short
    /// step from the trial point, on that point's own model, can return to it and keep the ground
    /// gained. Returns the ratio of the better of the two points, which it leaves in `trial`.
    pub(super) fn correct(
        &mut self,
        task: &mut Task<'_>,
        step: &Step,
        before: f64,
        predicted: f64,
        ratio: f64,
    ) -> Flow<f64> {
        let is_worthwhile = if self.is_struggling() {
            // In a valley, a fair ratio would hold the radius where it is for ever.
            ratio < if step.damping > 0.0 { GOOD } else { POOR }
        } else {
            ratio < POOR && !(self.point.c.is_empty() && task.linear.is_empty())
        };
        if !is_worthwhile || !self.sampler.complete(task, &mut self.trial, &self.ranges)? {
            return Ok(ratio);
        }
        let Some(correction) = self.propose_correction(task, step.damping) else {
            return Ok(ratio);
        };
        let violation = self.model.linear.violation(task.region, &self.trial.c);
        let left = if correction.relaxed {
            correction.violation / self.auxiliary.linear.violation_after(None)
        } else {
            0.0
        };
        let hoped = self.state.merit.of(self.trial.cost - correction.reduction, left * violation);
        // The subtraction above has no digits left if the trial cost is enormous.
        if (before - hoped + 1e-9 * self.trial.cost) / predicted < ratio.max(0.0) + POOR {
            return Ok(ratio);
        }
        self.sampler.visit(task, &mut self.spare)?;
        let corrected = (before - self.merit_of(task.region, &self.spare)) / predicted;
        if corrected > ratio {
            std::mem::swap(&mut self.trial, &mut self.spare);
        }
        Ok(corrected.max(ratio))
    }

    /// Whether the solve has taken more steps than a plain one would.
    fn is_struggling(&self) -> bool {
        self.state.iterations + self.state.rejections >= 12
    }

    /// Leaves in `spare` the end of a step from `trial` that is short beside `self.step`.
    fn propose_correction(&mut self, task: &Task<'_>, damping: f64) -> Option<Step> {
        let (is_struggling, model) = (self.is_struggling(), &mut self.auxiliary);
        model.build(task, &self.trial, &self.ranges, self.options.function_precision);
        model.qp.working_set_mut().copy_from_slice(self.model.qp.working_set());
        model.scaling.release_linear();
        // Where the linear parameters are far out, the others' derivatives are too. Solving for the
        // linear ones alone is exact.
        let is_far_out = self.trial.cost > 1.2 * self.point.cost && self.point.c.is_empty();
        if is_far_out && is_struggling && !task.linear.is_empty() {
            model.hold_all_but(task.linear);
        }
        let is_valley = is_struggling || self.point.c.is_empty();
        let share = if is_valley { VALLEY_SHARE } else { CONSTRAINT_SHARE };
        model.damping = damping / share;
        let correction = model.solve(share * model.scaling.length(&self.step))?;
        model.advance(task.region, &self.trial.p, &mut self.spare.p);
        Some(correction)
    }

    /// Looks along an accepted step for a better point than `trial`.
    pub(super) fn search_line(&mut self, task: &mut Task<'_>, step: &Step) -> Flow {
        // Full steps that hardly shrink, along one line, mark a multiple root or the side of an
        // exponential, where Gauss-Newton needs dozens of iterations to do what doubling does.
        let is_full = step.damping <= 1e-9;
        let kept = if is_full { self.share_of_last_step() } else { 0.0 };
        self.state.aligned = if kept > 0.4 { self.state.aligned + 1 } else { 0 };
        let allowed = |r: f64| r * (1.0 + norm(&self.point.p)) / norm(&self.step);
        let longest = self.options.step_limit.map_or(f64::INFINITY, allowed);
        if is_full && let Some(factor) = self.exponential_multiple(task, step) {
            self.try_multiple(task, factor.min(longest), true)?;
        } else if self.state.aligned >= 2 {
            let is_exponential = kept > 0.9 && self.trial.cost < 0.2 * self.point.cost;
            let (growth, most) = if is_exponential { (4.0, 256.0) } else { (2.0, 64.0) };
            let mut factor = growth;
            while factor <= longest.min(most) && self.try_multiple(task, factor, is_exponential)? {
                factor *= growth;
            }
        }

        let Some(tolerance) = self.options.line_search_tolerance else { return Ok(()) };
        let first = dot(self.point.gradient(), &self.step);
        let (mut last, mut factor) = ((0.0, first), 1.0);
        for _ in 0..5 {
            let slope = dot(self.trial.gradient(), &self.step);
            let secant = factor - slope * (factor - last.0) / (slope - last.1);
            let next = secant.max(0.1 * factor).min(4.0 * factor).min(longest);
            if first >= 0.0
                || slope.abs() <= tolerance * -first
                || next == factor
                || !self.try_multiple(task, next, false)?
            {
                break;
            }
            (last, factor) = ((factor, slope), next);
        }
        Ok(())
    }

    /// If the step was high on an exponential, far above the data, the multiple of it that ends on the
    /// plain beyond its foot. Each step divides the misfit by e, so the height tells where that is.
    fn exponential_multiple(&self, task: &Task<'_>, step: &Step) -> Option<f64> {
        let cost = self.point.cost;
        (step.reduction > 0.99 * cost && EXPONENTIAL_FALL.contains(&(self.trial.cost / cost)))
            .then_some(())?;
        let height = self.trial.residual_norm() / task.residuals.data_norm();
        let steps = (height > 100.0 && height.is_finite()).then(|| height.ln())?;
        Some(steps + steps.min(FARTHEST_PAST_FOOT))
    }

    /// The length of the step beside that of the last one, or zero if it turns aside.
    fn share_of_last_step(&self) -> f64 {
        let (mut along, mut new, mut old) = (0.0, 0.0, 0.0);
        for ((step, last), range) in self.step.iter().zip(&self.last_step).zip(self.ranges.iter()) {
            let (step, last) = (step / range, last / range);
            (along, new, old) = (along + step * last, new + step * step, old + last * last);
        }
        if along > 0.0 && along * along > 0.98 * new * old { (new / old).sqrt() } else { 0.0 }
    }

    /// Tries this multiple of the step, and makes it the trial point if it is better.
    fn try_multiple(
        &mut self,
        task: &mut Task<'_>,
        factor: f64,
        is_exponential: bool,
    ) -> Flow<bool> {
        for ((to, from), step) in self.spare.p.iter_mut().zip(&self.point.p).zip(&self.step) {
            *to = from + factor * step;
        }
        self.sampler.visit(task, &mut self.spare)?;
        // High on an exponential's wall, the merit's weights say nothing of the ground below.
        let has_descended = is_exponential && self.spare.cost < 1e-3 * self.trial.cost;
        let is_better = (has_descended
            || self.merit_of(task.region, &self.spare) < self.merit_of(task.region, &self.trial))
            && self.sampler.complete(task, &mut self.spare, &self.ranges)?;
        if is_better {
            std::mem::swap(&mut self.trial, &mut self.spare);
        }
        Ok(is_better)
    }
}
