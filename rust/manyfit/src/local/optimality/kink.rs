//! Minima on a kink of the cost, as where a broken line's knot falls on a data point.
//!
//! The gradient jumps there, and that of either side leads only into the other. Their shortest
//! convex combination leads along the kink, and vanishes at a minimum (Wolfe 1975, "A method of
//! conjugate subgradients").

use super::relative;
use crate::linalg::{axpy, norm, scale};
use crate::local::sqp::subproblem::{NO_LIMIT, Step, Subproblem};
use crate::local::sqp::{Incumbent, Oracle, Trial};
use crate::local::{Criterion, Reason};
use crate::objective::Task;
use crate::status::Status;

/// The most gradients to combine. One kink needs two; crossing kinks need more.
const MOST_SAMPLES: usize = 40;
/// No smooth cost strays from its model over a step this short, as a share of the scaling's unit.
const SUSPECT_LENGTH: f64 = 1e-5;
/// Gradients are sampled this close to a point that is to be called a minimum.
const SAMPLE_DISTANCE: f64 = 1e-9;
/// A scaled gradient that changes this many times faster than JᵀJ allows has jumped.
const JUMP_RATE: f64 = 1e3;
/// A difference that straddles a kink is the gradient of neither side, so derivatives must be exact.
const MOST_JACOBIAN_ERROR: f64 = 1e-12;

/// What the gradients around a point show.
pub enum KinkTest {
    /// A better point, which is now in the trial.
    Better,
    /// They balance.
    Minimum(Reason),
    Unknown,
}

/// A convex combination of gradients from around the incumbent.
pub struct Bundle {
    aggregate: Vec<f64>,
    /// The scaled Gauss-Newton step against it.
    direction: Vec<f64>,
}

impl Bundle {
    pub fn new(n: usize) -> Self {
        Self { aggregate: vec![0.0; n], direction: vec![0.0; n] }
    }

    /// Whether the rejection of `step` suggests a kink.
    pub fn is_called_for(&self, here: &Incumbent, step: &Step) -> bool {
        step.damping > 1.0 && step.length < SUSPECT_LENGTH * here.model.scaling.unit
    }

    /// Whether there is a way down along a kink that the rejected `step` has crossed.
    pub fn descends(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        step: &Step,
    ) -> Result<bool, Status> {
        Ok(matches!(self.combine(oracle, here, trial, 2.0 * step.length)?, KinkTest::Better))
    }

    /// Tests a point that has failed as the minimum of a smooth cost.
    pub fn test(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
    ) -> Result<KinkTest, Status> {
        let scaling = &here.model.scaling;
        self.combine(oracle, here, trial, SAMPLE_DISTANCE * scaling.unit + 10.0 * scaling.noise)
    }

    /// Combines gradients from within the scaled `distance` of the point.
    fn combine(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        distance: f64,
    ) -> Result<KinkTest, Status> {
        if oracle.task.jacobian_error() > MOST_JACOBIAN_ERROR {
            return Ok(KinkTest::Unknown);
        }
        let (inverse, tolerance) =
            (&here.model.scaling.inverse, 0.1 * here.significant_reduction());
        self.aggregate.copy_from_slice(here.point.gradient());
        let mut has_jumped = false;
        for _ in 0..MOST_SAMPLES {
            let model = &mut trial.model;
            let Some(reduction) = step_against(oracle.task, here, model, &self.aggregate) else {
                break;
            };
            // In a narrow valley, smooth gradients can balance too, and prove nothing.
            if reduction <= tolerance {
                let reason = relative(Criterion::Subgradient, here, reduction, tolerance);
                return Ok(if has_jumped { KinkTest::Minimum(reason) } else { KinkTest::Unknown });
            }
            self.direction.copy_from_slice(model.step());
            let amount = (distance / norm(&self.direction)).min(1.0);
            here.displace(&self.direction, amount, &mut trial.point.p);
            oracle.derivatives(&mut trial.point)?;
            if !trial.point.linearized {
                break;
            }

            let sample = trial.point.gradient();
            let change =
                scaled_change(here.point.gradient(), sample, inverse).fold(0.0, f64::hypot);
            has_jumped |= change > JUMP_RATE * distance;
            let steepening = |step: &[f64]| -> f64 {
                scaled_change(&self.aggregate, sample, inverse).zip(step).map(|(g, d)| g * d).sum()
            };
            let jump = steepening(&self.direction);
            if jump < 0.5 * reduction {
                return self.descend(oracle, here, trial);
            }
            // The reduction is a parabola in the sample's share; its slopes at the ends place it.
            if step_against(oracle.task, here, model, sample).is_none() {
                break;
            }
            let share = (jump / (jump - steepening(model.step()))).clamp(0.0, 1.0);
            scale(1.0 - share, &mut self.aggregate);
            axpy(share, sample, &mut self.aggregate);
        }
        Ok(KinkTest::Unknown)
    }

    /// Backtracks along `direction`, on which the slope does not jump.
    fn descend(
        &self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
    ) -> Result<KinkTest, Status> {
        for share in [1.0, 0.3, 0.1, 0.01] {
            here.displace(&self.direction, share, &mut trial.point.p);
            if trial.improves(oracle, here, 0.01 * here.significant_reduction())? {
                return Ok(KinkTest::Better);
            }
        }
        Ok(KinkTest::Unknown)
    }
}

/// Leaves in `model` the Gauss-Newton step for another `gradient`, and returns its reduction.
fn step_against(
    task: &Task<'_>,
    here: &Incumbent,
    model: &mut Subproblem,
    gradient: &[f64],
) -> Option<f64> {
    model.build(task, &here.point, &here.magnitudes);
    model.set_gradient(gradient);
    model.damping = 0.0;
    model.solve(task, NO_LIMIT).map(|step| step.reduction).filter(|reduction| reduction.is_finite())
}

fn scaled_change(from: &[f64], to: &[f64], inverse: &[f64]) -> impl Iterator<Item = f64> {
    to.iter().zip(from).zip(inverse).map(|((to, from), inverse)| (to - from) * inverse)
}
