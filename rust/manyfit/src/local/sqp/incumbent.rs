//! The current iterate with its local model, and what counts there as no reduction or no violation.

use super::curvature::Curvature;
use super::merit::Merit;
use super::scaling::Magnitudes;
use super::subproblem::Subproblem;
use crate::linalg::abs_dot;
use crate::local::rules::{self, Goal, Tolerances, scalar};
use crate::local::{Criterion, Reason};
use crate::objective::{Point, Task};
use crate::options::Options;
use crate::qp::Activity;
use crate::region::Region;

/// The relative reduction that still passes when noise forbids further progress.
const LOOSE_OPTIMALITY: f64 = 1e-9;
/// A point within this share of its constraints' terms is feasible for a verdict other than success.
pub const NEARLY_FEASIBLE: f64 = 1e-8;

pub struct Incumbent {
    pub point: Point,
    pub model: Subproblem,
    pub curvature: Curvature,
    pub magnitudes: Magnitudes,
    pub merit: Merit,
    pub goal: Goal,
    pub tolerances: Tolerances,
    /// The user's absolute tolerance on the nonlinear constraints.
    slack: Option<f64>,
}

impl Incumbent {
    pub fn new(region: &Region, options: &Options) -> Self {
        Self {
            point: Point::new(region),
            model: Subproblem::new(region, options),
            curvature: Curvature::new(region),
            magnitudes: Magnitudes::new(region.n),
            merit: Merit::default(),
            goal: Goal::Certify,
            tolerances: Tolerances::default(),
            slack: options.nonlinear_feasibility_tolerance,
        }
    }

    /// Builds the subproblem, for steps that may go this `fraction` of the way to a bound.
    pub fn build_model(&mut self, task: &Task<'_>, fraction: f64) {
        self.model.build(task, &self.point, &self.magnitudes);
        if self.goal == Goal::Explore {
            self.model.steady_idle_parameters();
        }
        // Multipliers from far steps are wild, and so would be the curvature that they weigh.
        if fraction == 1.0 {
            self.model.add_curvature(&mut self.curvature);
        }
        self.model.set_fraction(fraction);
    }

    /// The merit of `point`, with this point's weights.
    #[inline]
    pub fn merit_of(&self, region: &Region, point: &Point) -> f64 {
        self.merit.at(&self.model, region, point)
    }

    /// The reduction that is not worth a step.
    pub fn negligible_reduction(&self) -> f64 {
        let (cost, noise) = (scalar(self.point.cost), scalar(self.model.scaling.noise));
        rules::negligible_reduction(self.tolerances.optimality, cost, noise).lane(0)
    }

    /// The least reduction that is surely real.
    pub fn significant_reduction(&self) -> f64 {
        LOOSE_OPTIMALITY * self.point.cost + self.negligible_reduction() + 4.0 * self.cost_noise()
    }

    /// The rounding error in a difference of two costs.
    pub fn cost_noise(&self) -> f64 {
        2.0 * self.model.scaling.noise * self.point.residual_norm()
    }

    /// That in a difference of two merits.
    pub fn merit_noise(&self) -> f64 {
        self.merit.of(self.cost_noise(), 4.0 * self.model.linear.violation_noise())
    }

    /// Whether the residuals are nothing but rounding error.
    pub fn is_exact(&self) -> bool {
        self.point.residual_norm() <= 2.0 * self.model.scaling.noise
    }

    /// The nonlinear constraint that is violated most, if any is by more than `tolerance` of its terms.
    pub fn unmet_constraint(&self, region: &Region, tolerance: f64) -> Option<(usize, Reason)> {
        let (linear, mut worst, mut most) = (&self.model.linear, None, 0.0);
        for (index, &value) in linear.nonlinear().zip(&self.point.c) {
            let violation = region.violation(index, value);
            let distance = violation * linear.weights[index - region.n];
            if distance > most {
                let allowed = self.allowed_violation(region, index, tolerance);
                if violation > allowed {
                    worst = Some((index, Criterion::Violation.at(violation, allowed)));
                    most = distance;
                }
            }
        }
        worst
    }

    fn allowed_violation(&self, region: &Region, index: usize, tolerance: f64) -> f64 {
        /// Terms that have gone to zero keep this share of their recent size.
        const VANISHED_SHARE: f64 = 1e-3;
        /// Large terms excuse no more than this share of a limit, unless rounding does.
        const MOST_OF_LIMIT: f64 = 1e-6;
        let i = index - region.first_nonlinear();
        let (value, normal) = (self.point.c[i], self.point.normal(i));
        let terms = value.abs() + abs_dot(normal, &self.point.p);
        let rounding = 16.0 * f64::EPSILON * terms;
        if let Some(slack) = self.slack {
            return slack.max(rounding);
        }
        let allowed = tolerance * (terms + VANISHED_SHARE * abs_dot(normal, &self.magnitudes));
        let limit = value.clamp(region.lower[index], region.upper[index]).abs();
        if limit > 0.0 { allowed.min(MOST_OF_LIMIT * limit + rounding) } else { allowed }
    }

    /// Whether an inequality is in the working set of `model` with next to no multiplier.
    pub fn is_weakly_active(&self, model: &Subproblem, index: usize) -> bool {
        /// About √ε: a scaled gradient is known no better at the end of a solve.
        const LEAST_MULTIPLIER: f64 = 1e-8;
        matches!(model.qp.working_set()[index], Activity::Lower | Activity::Upper)
            && model.qp.multipliers()[index].abs() <= LEAST_MULTIPLIER * self.point.residual_norm()
    }

    /// Writes the point that lies this multiple of a scaled `direction` away.
    #[inline]
    pub fn displace(&self, direction: &[f64], amount: f64, to: &mut [f64]) {
        let moves = direction.iter().zip(&self.model.scaling.inverse);
        for ((to, from), (direction, inverse)) in to.iter_mut().zip(&self.point.p).zip(moves) {
            *to = from + amount * direction * inverse;
        }
    }

    /// The share of its magnitude by which a scaled `direction` moves parameter `j`.
    pub fn relative_move(&self, direction: &[f64], j: usize) -> f64 {
        (direction[j] * self.model.scaling.inverse[j]).abs() / self.magnitudes[j]
    }

    /// The multiple of a scaled `direction` that moves some parameter across its whole magnitude.
    pub fn reach(&self, direction: &[f64]) -> f64 {
        1.0 / (0..direction.len()).map(|j| self.relative_move(direction, j)).fold(0.0, f64::max)
    }
}
