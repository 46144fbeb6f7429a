//! The [merit function](rules::merit) that weighs cost against violation.

use super::subproblem::{Step, Subproblem};
use crate::linalg::norm;
use crate::local::rules::{self, flag, scalar};
use crate::objective::Point;
use crate::region::Region;

#[derive(Clone, Copy, Default)]
pub struct Merit {
    /// ν.
    pub penalty: f64,
}

impl Merit {
    #[inline]
    pub fn of(self, cost: f64, violation: f64) -> f64 {
        rules::merit(scalar(self.penalty), scalar(cost), scalar(violation)).lane(0)
    }

    /// The merit of `point`, with the weights of `model`. Infinite where anything is not finite.
    #[inline]
    pub fn at(self, model: &Subproblem, region: &Region, point: &Point) -> f64 {
        if point.c.is_empty() || point.cost == f64::INFINITY {
            return point.cost;
        }
        self.of(point.cost, model.linear.violation(region, &point.c))
    }

    /// Sets ν for `step`, and returns the predicted fall.
    #[inline]
    pub fn adapt(&mut self, model: &Subproblem, step: &Step) -> f64 {
        let nonlinear = model.linear.nonlinear();
        if nonlinear.is_empty() {
            return step.reduction;
        }
        let violation = model.linear.violation_after(None);
        let multipliers = norm(&model.qp.multipliers()[nonlinear]);
        let [penalty, reduction, progress, multipliers] =
            [self.penalty, step.reduction, violation - step.violation, multipliers].map(scalar);
        self.penalty =
            rules::next_penalty(penalty, reduction, progress, multipliers, flag(step.relaxed))
                .lane(0);
        step.reduction + self.of(0.0, violation) - self.of(0.0, step.violation)
    }
}
