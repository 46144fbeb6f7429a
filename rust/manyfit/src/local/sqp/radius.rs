//! How long a step may be.

use super::Solver;
use super::subproblem::Step;
use crate::linalg::norm;
use crate::objective::Task;
use crate::simd::{Isa, Lanes};

/// A step is accepted if it gains this share of the predicted reduction; below `POOR` the radius
/// shrinks, and above `GOOD` it grows.
pub const ACCEPTABLE: f64 = 1e-4;
pub const POOR: f64 = 0.25;
pub const GOOD: f64 = 0.75;
/// The share of its range that a parameter may cover while changing sign.
pub const LONGEST_CROSSING: f64 = 0.6;

/// The trust radius after a step that gained `ratio` times what was `predicted`.
#[inline]
pub(super) fn next_radius(radius: f64, step: &Step, predicted: f64, ratio: f64) -> f64 {
    if ratio < POOR {
        // The minimum of the parabola through the merit's value, slope and trial value.
        let slope = (-step.slope).max(predicted);
        let minimum = 0.5 * slope / (slope - ratio * predicted);
        let share = if minimum > 0.2 { minimum.min(0.5) } else { 0.2 };
        share * step.length.min(radius)
    } else {
        let [radius, length, ratio] =
            [radius, step.length, ratio].map(|value| Lanes::splat(pulp::Scalar, value));
        grown_radius(radius, length, ratio).lane(0)
    }
}

/// The same after a step of this `length` whose ratio was not poor.
#[inline(always)]
pub fn grown_radius<S: Isa>(radius: Lanes<S>, length: Lanes<S>, ratio: Lanes<S>) -> Lanes<S> {
    let growth = (ratio - 1.0).abs().lt(0.05).select(4.0, 2.0);
    let grown = (growth * length).larger(radius.smaller(length * 10.0));
    ratio.gt(GOOD).select(grown, radius.smaller(length * 2.0))
}

impl Solver {
    /// Shrinks the radius if the step to `trial` overreaches, and says whether it did.
    #[inline]
    pub(super) fn rein_in(&mut self, task: &Task<'_>, step: &Step) -> bool {
        let excess = self.overreach(task, step);
        if excess > 1.0 {
            self.state.radius = 0.8 * step.length.min(self.state.radius) / excess;
        }
        excess > 1.0
    }

    /// The factor by which the step is longer than is allowed, whatever the radius.
    #[inline]
    fn overreach(&self, task: &Task<'_>, step: &Step) -> f64 {
        let (from, to) = (&self.point.p, &self.trial.p);
        let by_option =
            self.options.step_limit.map_or(0.0, |r| norm(&self.step) / (r * (1.0 + norm(from))));
        if step.damping == 0.0 {
            return by_option;
        }
        // A model often has a pole or a mirror image across zero, so a damped step may not leap it.
        let leaps = |&j: &usize| from[j] * to[j] < 0.0 && !task.linear.contains(&j);
        let excess = |j: usize| (to[j] - from[j]).abs() / (LONGEST_CROSSING * self.ranges[j]);
        (0..from.len()).filter(leaps).map(excess).fold(by_option, f64::max)
    }
}
