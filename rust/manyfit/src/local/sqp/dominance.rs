//! The quick test against a saddle: what JᵀJ leaves out of the Lagrangian's Hessian is much smaller
//! than JᵀJ, and so cannot make it indefinite.
//!
//! A probe multiplies one direction by that part. Its *share* is the length of the product, where JᵀJ
//! is the identity. Along a saddle's way down, the share is at least 1.

use super::certify::Displacement;
use super::curvature::unexplained_change;
use super::escape::irregular;
use super::{Flow, Solver};
use crate::linalg::{norm, scale, subtract};
use crate::objective::Task;

/// The shares along all axes bound every other by the root of their sum of squares. This much is safe.
pub const MOST_IN_ALL: f64 = 0.5;
/// Where that takes too long, the limit for one direction that mixes all.
pub const MOST_AT_FIRST: f64 = 0.05;
/// Failing that, the limit for its product: the power method turns it to where the share is largest.
pub const MOST_AT_SECOND: f64 = 0.4;
/// A Jacobian of up to this many entries is evaluated in microseconds.
const CHEAP_JACOBIAN: usize = 1 << 16;

impl Solver {
    /// Whether a probe along each axis would add nothing that a user could notice.
    pub(super) fn can_probe_all(&self, task: &Task<'_>) -> bool {
        let is_cheap = task.residuals.rows() * task.region.n <= CHEAP_JACOBIAN;
        is_cheap && task.is_compiled() && !self.options.is_batch
    }

    pub(super) fn does_gauss_newton_contract(&mut self, task: &mut Task<'_>) -> Flow<bool> {
        if (0..task.region.total()).any(|index| self.is_weakly_active(index)) {
            return Ok(false);
        }
        if task.is_affine() && self.point.c.is_empty() {
            return Ok(true);
        }
        if self.can_probe_all(task) {
            let mut total: f64 = 0.0;
            for axis in 0..task.region.n {
                self.aim(|k| f64::from(k == axis));
                total = total.hypot(self.measure_contraction(task)?);
                if total >= MOST_IN_ALL {
                    break;
                }
            }
            return Ok(total < MOST_IN_ALL);
        }
        self.aim(|k| irregular(k, 0));
        for limit in [MOST_AT_FIRST, MOST_AT_SECOND] {
            let share = self.measure_contraction(task)?;
            if share < limit || !share.is_finite() {
                return Ok(share < limit);
            }
            scale(1.0 / share, &mut self.direction);
        }
        Ok(false)
    }

    /// Sets `direction` to this mixture of those that no constraint holds.
    fn aim(&mut self, weight: impl Fn(usize) -> f64) {
        self.model.qp.null_direction(&self.model.factor, weight, &mut self.direction);
        for (entry, &inverse) in self.direction.iter_mut().zip(&self.model.scaling.inverse) {
            *entry *= f64::from(inverse > 0.0);
        }
    }

    /// Replaces `direction` by its product, and returns its share: infinite if it cannot be probed.
    fn measure_contraction(&mut self, task: &mut Task<'_>) -> Flow<f64> {
        if norm(&self.direction) == 0.0 {
            return Ok(0.0);
        }
        let Displacement::Taken(amount) = self.probe(task)? else { return Ok(f64::INFINITY) };
        self.write_omitted_curvature(amount);
        let (model, scratch) = (&self.model, &mut self.step);
        Ok(model.qp.apply_reduced_inverse(&model.factor, &mut self.direction, scratch).sqrt())
    }

    /// Multiplies `direction`, along which `trial` lies this far, by what JᵀJ leaves out.
    fn write_omitted_curvature(&mut self, amount: f64) {
        subtract(&self.trial.p, &self.point.p, &mut self.step);
        unexplained_change(
            self.step.len(),
            &self.point,
            &self.trial,
            &self.step,
            &mut self.direction,
        );
        for (i, index) in self.model.linear.nonlinear().enumerate() {
            let (multiplier, to, from) =
                (self.model.multiplier(index), self.trial.normal(i), self.point.normal(i));
            for ((entry, to), from) in self.direction.iter_mut().zip(to).zip(from) {
                *entry -= multiplier * (to - from);
            }
        }
        for (entry, inverse) in self.direction.iter_mut().zip(&self.model.scaling.inverse) {
            *entry *= inverse / amount;
        }
    }
}
