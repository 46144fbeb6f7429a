//! The merit function that weighs cost against violation: f + νV + ½V².
//!
//! V is the norm of the weighted violations, which is about the scaled distance to feasibility.
//! The last term keeps a hold on constraints that have no multiplier yet.

use super::subproblem::{Step, Subproblem};
use crate::linalg::norm;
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
        cost + violation * (self.penalty + 0.5 * violation)
    }

    /// The merit of `point`, with the weights of `model`. Infinite where anything is not finite.
    #[inline]
    pub fn at(self, model: &Subproblem, region: &Region, point: &Point) -> f64 {
        if point.c.is_empty() || point.cost == f64::INFINITY {
            return point.cost;
        }
        self.of(point.cost, model.linear.violation(region, &point.c))
    }

    /// Sets ν high enough that `step` descends and that a solution minimises the merit, and
    /// returns the predicted fall. Lets ν come down, since far starts leave it much too high.
    #[inline]
    pub fn adapt(&mut self, model: &Subproblem, step: &Step) -> f64 {
        let nonlinear = model.linear.nonlinear();
        if nonlinear.is_empty() {
            return step.reduction;
        }
        let violation = model.linear.violation_after(None);
        let progress = violation - step.violation;
        // Nocedal and Wright (2006), equation 18.33.
        let descent = if progress > 0.0 { -step.reduction / (0.5 * progress) } else { 0.0 };
        let exactness =
            if step.relaxed { 0.0 } else { 1.5 * norm(&model.qp.multipliers()[nonlinear]) };
        let remembered = self.penalty * if step.relaxed { 0.9 } else { 0.3 };
        self.penalty = descent.max(exactness).max(remembered);
        step.reduction + self.of(0.0, violation) - self.of(0.0, step.violation)
    }
}
