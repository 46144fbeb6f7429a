//! Changes to the QP's step that need no evaluation of the residuals.

use super::{ConstrainedStep, LINEAR_CONFLICT, Quadratic};
use crate::function::Need;
use crate::linalg::lanes::dot;
use crate::local::lm::Evaluate;
use crate::local::rules::{
    BEND_CONTRACTION, HARMLESS_ERROR, MOST_BENDS, multiple_past_exponential,
};
use crate::simd::{Flags, Isa, Lanes};

impl<S: Isa> ConstrainedStep<S> {
    /// Bends the step so that the active constraints take the values that were predicted for them.
    /// Returns where the rows hold their values at its end.
    #[inline(always)]
    pub(super) fn follow_constraints(
        &mut self,
        evaluator: &mut dyn Evaluate,
        at: &Quadratic<S>,
        weights: &[f64],
    ) -> Flags<S> {
        let (mut bends, mut is_known) = (self.step.is_found, Flags::all(self.isa, true));
        if self.n_linear == self.qp.rows.len() {
            return is_known;
        }
        for (j, trial) in self.step.trial.iter().enumerate() {
            trial.put(&mut self.points, j);
        }
        let (mut error, mut length) = (self.shortfalls(evaluator), self.violation.like(0.0));
        for _ in 0..MOST_BENDS {
            bends = bends & (self.step.predicted * HARMLESS_ERROR).lt(self.penalize(error));
            if !bends.any() {
                break;
            }
            self.qp.sensitivity();
            let (bent, mut square) = (&mut self.qp.scratch, length.like(0.0));
            for (j, entry) in bent.iter_mut().enumerate() {
                square = (*entry * weights[j]).mul_add(*entry, square);
                *entry = entry.mul_add(self.inverse[j], self.step.trial[j]);
                bends = bends & at.lower[j].le(*entry) & entry.le(at.upper[j]);
            }
            length = length + square.sqrt();
            bends = bends & length.le(self.step.length * BEND_CONTRACTION);
            for row in &self.qp.rows[..self.n_linear] {
                bends = bends & (row.is_active() | row.violation(dot(&row.normal, bent)).eq(0.0));
            }
            for (j, &entry) in bent.iter().enumerate() {
                bends.select(entry, self.step.trial[j]).put(&mut self.points, j);
            }
            let left = self.shortfalls(evaluator);
            let fails = bends & !left.lt(error * BEND_CONTRACTION);
            (bends, is_known, error) = (bends & !fails, is_known & !fails, left);
            for (trial, &bent) in self.step.trial.iter_mut().zip(&self.qp.scratch) {
                *trial = bends.select(bent, *trial);
            }
        }
        is_known
    }

    /// Evaluates the constraints at `points`, and returns the norm of their shortfalls.
    #[inline(always)]
    fn shortfalls(&mut self, evaluator: &mut dyn Evaluate) -> Lanes<S> {
        let (n, mut square) = (self.scales.len(), self.violation.like(0.0));
        let values = evaluator.constraints(&self.points, Need::Values);
        for (i, row) in self.qp.rows[self.n_linear..].iter_mut().enumerate() {
            row.trial_value = Lanes::get(self.isa, values, i * (n + 1) + n);
            let shortfall = row.change - (row.trial_value - row.value) * row.weight;
            row.shortfall = row.is_active().select(shortfall, 0.0);
            square = row.shortfall.mul_add(row.shortfall, square);
        }
        square.sqrt()
    }

    /// In the lanes that leap, goes on along the last step, unless a linear row is in the way.
    #[inline(always)]
    pub(super) fn leap(&mut self, at: &Quadratic<S>, weights: &[f64]) {
        let (length, leaps, step) = (self.length(weights), self.leaps, &mut self.step);
        let mut multiple = (at.cost() * 2.0).sqrt() / at.data_norm;
        for height in multiple.as_mut_slice() {
            *height = multiple_past_exponential(*height) - 1.0;
        }
        for (j, trial) in step.trial.iter_mut().enumerate() {
            let to = step.d[j].mul_add(multiple, at.p[j]).larger(at.lower[j]).smaller(at.upper[j]);
            *trial = leaps.select(to, *trial);
        }
        let mut is_inside = leaps;
        for row in &mut self.qp.rows {
            row.estimate = leaps.select(0.0, row.estimate);
            if row.is_linear {
                let left = row.distance(dot(&row.normal, &step.trial));
                is_inside = is_inside & left.le(length * LINEAR_CONFLICT);
            }
        }
        step.length = leaps.select(length, step.length);
        step.predicted = leaps.select(at.cost(), step.predicted);
        step.slope = leaps.select(at.cost() * -2.0, step.slope);
        (step.is_found, step.is_full) = (step.is_found | is_inside, step.is_full & !leaps);
        for value in [&mut self.penalty, &mut self.damped_length, &mut self.reduction] {
            *value = leaps.select(0.0, *value);
        }
    }
}
