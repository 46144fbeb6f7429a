//! Minima on a kink of the cost, as where a broken line's knot falls on a data point.
//!
//! The gradient jumps there, and that of either side leads only into the other. Their shortest
//! convex combination leads along the kink, and vanishes at a minimum (Wolfe 1975, "A method of
//! conjugate subgradients").

use super::subproblem::NO_LIMIT;
use super::{Flow, Solver};
use crate::linalg::{axpy, norm};
use crate::objective::Task;

/// The most gradients to combine. One kink needs two; crossing creases need more.
const MOST_SAMPLES: usize = 40;

/// What the gradients around a point show.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KinkTest {
    /// A better point, which is now in `trial`.
    Better,
    /// They balance.
    Minimum,
    Unknown,
}

impl Solver {
    /// Combines gradients from within the scaled `distance` of the point.
    pub(super) fn follow_kink(&mut self, task: &mut Task<'_>, distance: f64) -> Flow<KinkTest> {
        // A difference that straddles a kink is the gradient of neither side.
        if task.jacobian_error() > 1e-12 {
            return Ok(KinkTest::Unknown);
        }
        self.combined.copy_from_slice(self.point.gradient());
        let mut has_jumped = false;
        for _ in 0..MOST_SAMPLES {
            let Some(reduction) = self.step_against_combined(task) else { break };
            if reduction <= 0.1 * self.significant_reduction() {
                // In a narrow valley, smooth gradients can balance too, and prove nothing.
                return Ok(if has_jumped { KinkTest::Minimum } else { KinkTest::Unknown });
            }
            self.direction.copy_from_slice(self.auxiliary.step());
            self.displace((distance / norm(&self.direction)).min(1.0));
            self.sampler.derivatives(task, &mut self.trial)?;
            if !self.trial.linearized {
                break;
            }
            has_jumped |= self.gradient_change() > 1e3 * distance;
            let jump = self.jump_along(&self.direction);
            if jump < 0.5 * reduction {
                return self.descend_kink(task);
            }
            // The reduction is a parabola in the new gradient's share; its slopes at the ends place it.
            std::mem::swap(&mut self.combined, &mut self.step);
            self.combined.copy_from_slice(self.trial.gradient());
            let has_step = self.step_against_combined(task).is_some();
            self.combined.copy_from_slice(&self.step);
            if !has_step {
                break;
            }
            let share = (jump / (jump - self.jump_along(self.auxiliary.step()))).clamp(0.0, 1.0);
            self.combined.iter_mut().for_each(|entry| *entry *= 1.0 - share);
            axpy(share, self.trial.gradient(), &mut self.combined);
        }
        Ok(KinkTest::Unknown)
    }

    /// Leaves in `auxiliary` the Gauss-Newton step for the gradient `combined`; returns its reduction.
    fn step_against_combined(&mut self, task: &Task<'_>) -> Option<f64> {
        let model = &mut self.auxiliary;
        model.build(task, &self.point, &self.ranges, self.options.function_precision);
        model.set_gradient(&self.combined);
        model.damping = 0.0;
        model.solve(NO_LIMIT).map(|step| step.reduction).filter(|reduction| reduction.is_finite())
    }

    /// The scaled distance between the gradients at `trial` and at the point.
    fn gradient_change(&self) -> f64 {
        let pairs = self.trial.gradient().iter().zip(self.point.gradient());
        pairs
            .zip(&self.model.scaling.inverse)
            .map(|((new, old), inverse)| (new - old) * inverse)
            .fold(0.0, f64::hypot)
    }

    /// How much steeper than `combined` the gradient at `trial` is along a scaled step.
    fn jump_along(&self, step: &[f64]) -> f64 {
        let changes = self.trial.gradient().iter().zip(&self.combined).map(|(new, old)| new - old);
        changes
            .zip(step)
            .zip(&self.model.scaling.inverse)
            .map(|((g, d), inverse)| g * d * inverse)
            .sum()
    }

    fn descend_kink(&mut self, task: &mut Task<'_>) -> Flow<KinkTest> {
        for share in [1.0, 0.3, 0.1, 0.01] {
            self.displace(share);
            if self.assess(task)? < -0.01 * self.significant_reduction()
                && self.sampler.complete(task, &mut self.trial, &self.ranges)?
            {
                return Ok(KinkTest::Better);
            }
        }
        Ok(KinkTest::Unknown)
    }
}
