//! What counts as no reduction, no violation, or mere rounding error.

use super::Solver;
use super::subproblem::Step;
use crate::linalg::abs_dot;
use crate::qp::Activity;
use crate::region::Region;

impl Solver {
    /// Whether the step is not worth taking.
    pub(super) fn is_negligible(&mut self, region: &Region, step: &Step, predicted: f64) -> bool {
        // Steps whose reduction is lost in the noise are taken on trust, for as long as they shrink.
        let has_stalled = self
            .state
            .unverified_reduction
            .is_some_and(|last| predicted > 0.5 * last && predicted <= self.merit_noise());
        if has_stalled || predicted.is_nan() || self.step.iter().all(|&step| step == 0.0) {
            return true;
        }
        if self.unmet_constraint(region, self.state.feasibility).is_some() {
            let violation = self.model.linear.violation_after(None);
            let is_stuck = violation - step.violation <= 1e-8 * violation;
            self.state.stuck = if is_stuck { self.state.stuck + 1 } else { 0 };
            return is_stuck && (step.reduction <= 1e-8 * self.point.cost || self.state.stuck > 3);
        }
        let meets_new_bound =
            |(activity, &step): (&Activity, &f64)| *activity != Activity::Free && step != 0.0;
        predicted <= self.negligible_reduction()
            && !self.model.qp.working_set().iter().zip(&self.step).any(meets_new_bound)
    }

    pub(super) fn negligible_reduction(&self) -> f64 {
        self.state.optimality * self.point.cost + 0.5 * self.model.scaling.noise.powi(2)
    }

    /// The rounding error in a difference of two costs.
    pub(super) fn cost_noise(&self) -> f64 {
        2.0 * self.model.scaling.noise * self.point.residual_norm()
    }

    /// That in a difference of two merits.
    pub(super) fn merit_noise(&self) -> f64 {
        let (linear, n) = (&self.model.linear, self.step.len());
        let errors =
            linear.nonlinear().map(|index| linear.weights[index - n] * linear.errors[index - n]);
        self.state.merit.of(self.cost_noise(), 4.0 * errors.sum::<f64>())
    }

    /// The nonlinear constraint that is violated most, if any is by more than `tolerance` of its terms.
    pub(super) fn unmet_constraint(&self, region: &Region, tolerance: f64) -> Option<usize> {
        let (point, linear) = (&self.point, &self.model.linear);
        let unmet =
            linear.nonlinear().zip(&point.c).enumerate().filter_map(|(i, (index, &value))| {
                let violation =
                    Some(region.violation(index, value)).filter(|&violation| violation > 0.0)?;
                let size = value.abs() + abs_dot(point.normal(i), &point.p);
                let terms = size + 1e-3 * abs_dot(point.normal(i), &self.ranges);
                // Large terms excuse no more than a millionth of a limit, unless rounding does.
                let limit = value.clamp(region.lower[index], region.upper[index]).abs();
                let most = if limit > 0.0 {
                    1e-6 * limit + 16.0 * f64::EPSILON * size
                } else {
                    f64::INFINITY
                };
                let allowed = self
                    .options
                    .nonlinear_feasibility_tolerance
                    .map_or((tolerance * terms).min(most), |slack| {
                        slack.max(16.0 * f64::EPSILON * size)
                    });
                (violation > allowed).then(|| (index, violation * linear.weights[index - region.n]))
            });
        unmet.max_by(|a, b| a.1.total_cmp(&b.1)).map(|(index, _)| index)
    }
}
