//! Finite steps out of places where derivatives show no way on: saddles, maxima and plateaus.

use super::merit::Merit;
use super::{Flow, Solver};
use crate::linalg::subtract;
use crate::local::Solution;
use crate::objective::Task;

/// What lies along a direction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Descent {
    /// A better point, which is now in `trial`.
    Better,
    /// The cost rises on both sides.
    Rise,
    /// It stays level on one side at least.
    Level,
    /// It should fall, but the model is not finite there.
    Undefined,
}

/// Weights between ½ and 1½ in size, in no pattern that a problem's symmetry could share. The
/// first mixture is all positive, and so stays inside lower bounds.
pub fn irregular(k: usize, mixture: usize) -> f64 {
    const GOLDEN: f64 = 0.618_033_988_749_895;
    let turns = (k + 1) as f64 * GOLDEN + mixture as f64 * 0.37;
    let size = 0.5 + turns - (turns as u64) as f64;
    if mixture > 0 && (k >> (mixture - 1)) & 1 == 1 { -size } else { size }
}

impl Solver {
    /// Puts `trial` this multiple of the scaled `direction` away from the current point.
    #[inline]
    pub(super) fn displace(&mut self, amount: f64) {
        let moves = self.direction.iter().zip(&self.model.scaling.inverse);
        for ((to, from), (direction, inverse)) in
            self.trial.p.iter_mut().zip(&self.point.p).zip(moves)
        {
            *to = from + amount * direction * inverse;
        }
    }

    /// The multiple of `direction` that moves some parameter across its whole range.
    pub(super) fn reach(&self) -> f64 {
        let moves = self.direction.iter().zip(&self.model.scaling.inverse).zip(self.ranges.iter());
        1.0 / moves
            .map(|((direction, inverse), range)| (direction * inverse).abs() / range)
            .fold(0.0, f64::max)
    }

    /// Tries steps both ways along `direction`, which has this negative curvature or is flat.
    pub(super) fn escape_along(
        &mut self,
        task: &mut Task<'_>,
        curvature: Option<f64>,
    ) -> Flow<Descent> {
        let (length, shares) = match curvature {
            Some(curvature) => (
                self.reach().min(self.point.residual_norm() / (-curvature).sqrt()),
                &[0.5, 0.1, 0.02, 4e-3, 8e-4, 1e-4][..],
            ),
            // The longest take a saturated parameter most of the way back to zero.
            None => (self.reach(), &[0.01, 0.1, 0.5, 0.9, 0.99][..]),
        };
        let (mut rises, mut undefined) = ([false; 2], false);
        for share in shares {
            for (rises, side) in rises.iter_mut().zip([1.0, -1.0]) {
                self.displace(side * share * length);
                let change = self.assess(task)?;
                if change < -self.significant_reduction()
                    && self.sampler.complete(task, &mut self.trial, &self.ranges)?
                {
                    return Ok(Descent::Better);
                }
                *rises |= change > self.significant_reduction() || self.trial.p == self.point.p;
                undefined |= self.trial.cost == f64::INFINITY;
            }
        }
        Ok(match rises {
            _ if undefined && curvature.is_some() => Descent::Undefined,
            [true, true] => Descent::Rise,
            _ => Descent::Level,
        })
    }

    /// A parameter that starts many decades too small looks flat over its whole range. Its own
    /// Gauss-Newton step knows better, and on a ridge so does the size at which it would matter.
    pub(super) fn escape_along_weak_parameters(&mut self, task: &mut Task<'_>) -> Flow<bool> {
        for j in 0..task.region.n {
            let (gradient, range) = (self.point.gradient()[j], self.ranges[j]);
            let step = -gradient / self.point.sensitivity(j);
            let size = self.point.residual_norm() / self.point.sensitivity(j).sqrt();
            if !(range < 1e-4 * size && step.is_finite()) || task.region.is_pinned(j) {
                continue;
            }
            let steps: &[f64] = if -0.5 * step * gradient > self.significant_reduction() {
                // Between the range and the full step, evenly spread in the logarithm.
                &[0.0, 0.25, 0.5, 0.75].map(|power| step * (range / step.abs()).powf(power))
            } else {
                &[0.1, -0.1, 3e-3, -3e-3].map(|share| share * size)
            };
            for step in steps {
                self.trial.p.copy_from_slice(&self.point.p);
                self.trial.p[j] += step;
                if self.assess(task)? < -self.significant_reduction()
                    && self.sampler.complete(task, &mut self.trial, &self.ranges)?
                {
                    return Ok(true);
                }
            }
        }
        Ok(false)
    }

    /// Evaluates `trial`, returned to the nonlinear constraints, and gives its change in merit.
    pub(super) fn assess(&mut self, task: &mut Task<'_>) -> Flow<f64> {
        subtract(&self.trial.p, &self.point.p, &mut self.step);
        self.sampler.values(task, &mut self.trial)?;
        for _ in 0..3 {
            let is_violated = self.model.linear.violation(task.region, &self.trial.c) > 0.0;
            if !is_violated
                || !self.sampler.complete(task, &mut self.trial, &self.ranges)?
                || !self.propose_restoration(task)
            {
                break;
            }
            self.sampler.values(task, &mut self.spare)?;
            std::mem::swap(&mut self.trial, &mut self.spare);
        }
        // A reduction bought with a violation is no reduction, whatever the multipliers say here.
        let strict = Merit { penalty: self.state.merit.penalty + 10.0 * self.model.scaling.unit };
        let here = strict.at(&self.model, task.region, &self.point);
        let change = strict.at(&self.model, task.region, &self.trial) - here;
        Ok(change.max(self.trial.cost - self.point.cost))
    }

    /// Leaves in `spare` the nearest point to `trial` that meets its linearised constraints.
    fn propose_restoration(&mut self, task: &Task<'_>) -> bool {
        let model = &mut self.auxiliary;
        model.build(task, &self.trial, &self.ranges, self.options.function_precision);
        model.seek_nearest();
        let found = model.solve(model.scaling.length(&self.step)).is_some();
        model.advance(task.region, &self.trial.p, &mut self.spare.p);
        found
    }

    /// Whether the straight line between two solutions stays feasible and at their cost.
    pub fn is_level_between(&mut self, task: &mut Task<'_>, a: &Solution, b: &Solution) -> bool {
        let ceiling =
            (2.0 * a.cost.max(b.cost)).sqrt() * (1.0 + 1e-9) + 100.0 * a.noise.max(b.noise);
        // Neither share is a simple fraction, which could land on a periodic copy.
        [0.414, 0.732].into_iter().all(|share| {
            for ((p, a), b) in self.trial.p.iter_mut().zip(&a.p).zip(&b.p) {
                *p = a + share * (b - a);
            }
            let region = task.region;
            let is_met = |(&c, index): (&f64, usize)| region.violation(index, c) <= 1e-9 * c.abs();
            let is_evaluated =
                task.begin(&a.p).and_then(|()| self.sampler.values(task, &mut self.trial)).is_ok();
            is_evaluated
                && self.trial.residual_norm() <= ceiling
                && self.trial.c.iter().zip(task.region.first_nonlinear()..).all(is_met)
        })
    }

    /// Looks for less violation around a point where its gradient vanishes, such as the centre of a circle.
    pub(super) fn escape_infeasibility(&mut self, task: &mut Task<'_>) -> Flow<bool> {
        let n = task.region.n;
        let violation = self.model.linear.violation(task.region, &self.point.c);
        for share in [1e-3, -1e-3, 0.5, -0.5] {
            for k in 0..n + 4 {
                for (j, (to, from)) in self.trial.p.iter_mut().zip(&self.point.p).enumerate() {
                    let weight =
                        k.checked_sub(n).map_or(f64::from(j == k), |mixture| irregular(j, mixture));
                    *to = from + share * weight * self.ranges[j];
                }
                if !self.sampler.admit(task.region, &mut self.trial) {
                    continue;
                }
                self.sampler.evaluator.constraints(task, &mut self.trial, false)?;
                if self.model.linear.violation(task.region, &self.trial.c)
                    < (1.0 - 1e-4) * violation
                {
                    self.sampler.visit(task, &mut self.trial)?;
                    if self.sampler.complete(task, &mut self.trial, &self.ranges)? {
                        return Ok(true);
                    }
                }
            }
        }
        Ok(false)
    }
}
