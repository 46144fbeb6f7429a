//! Finds the working set, the damping μ and the share of the violation to remove, all in one loop.
//!
//! A lane that has its step only recomputes it while others go on, so no lane affects another.

use super::{ConstrainedStep, Quadratic};
use crate::linalg::gram::triangle;
use crate::local::lm::step::SINGULAR_DAMPING;
use crate::local::rules::{IDLE_WEIGHT, NORMAL_SHARE, SHORTEST_STEP, next_damping};
use crate::simd::{Flags, Isa, Lanes};

/// Factorisations allowed for a step. Revisions of a whole working set can cycle, so the last few
/// drop no constraint.
const MOST_ATTEMPTS: usize = 16;
const DROPPING_ATTEMPTS: usize = 12;
/// A step may be this many times the radius. That is more than elsewhere, since all lanes wait for the last.
const LONGEST_STEP: f64 = 1.5;
/// Only in the first few may μ come down from its guess.
const LOWERING_ATTEMPTS: usize = 2;

impl<S: Isa> ConstrainedStep<S> {
    /// Leaves in the QP the steps of the lanes that are `wanted`. Returns their μ, and the share of
    /// the violation that they were asked to remove.
    #[inline(always)]
    pub(super) fn fit_radius(
        &mut self,
        at: &Quadratic<S>,
        weights: &[f64],
        radius: Lanes<S>,
        fraction: Lanes<S>,
        wanted: Flags<S>,
    ) -> (Lanes<S>, Lanes<S>) {
        // Multipliers from far steps are wild, and so would be the curvature that they weigh.
        let mut has_term = self.write_model(at, fraction.eq(1.0));
        for (j, &scale) in self.scales.iter().enumerate() {
            self.qp.least[j] = (at.lower[j] - at.p[j]) * scale * fraction;
            self.qp.most[j] = (at.upper[j] - at.p[j]) * scale * fraction;
            self.qp.sides[j] = at.lower[j].eq(at.upper[j]).select(1.0, self.qp.sides[j]);
        }
        let mut progress = (radius * NORMAL_SHARE / self.distance(weights)).smaller(1.0);
        let mut damping = self.damped_length / radius;
        let (mut is_open, mut may_lower, no) = (wanted, wanted, Flags::all(self.isa, false));
        (self.step.is_found, self.step.is_singular) = (no, no);
        for attempt in 0..MOST_ATTEMPTS {
            for row in &mut self.qp.rows {
                row.set_limits(fraction, progress);
            }
            let is_definite = self.qp.solve(damping, weights);
            let length = self.qp.length(weights);
            self.step.length = length;
            let is_sound = is_open & is_definite & length.is_finite();

            may_lower = may_lower & Flags::all(self.isa, attempt < LOWERING_ATTEMPTS);
            let is_long = is_sound & (radius * LONGEST_STEP).lt(length);
            let is_short =
                is_sound & damping.gt(0.0) & may_lower & length.lt(radius * SHORTEST_STEP);
            // A step that is too long passes limits that the right one will not.
            let may_drop = is_sound & Flags::all(self.isa, attempt < DROPPING_ATTEMPTS);
            let is_revised = self.qp.revise((damping, weights), may_drop, is_sound & !is_long);

            if (is_long | is_short).any() {
                let response = self.qp.response();
                // Once μ outweighs JᵀJ, what it cannot shorten is the way to the constraints.
                let excess =
                    (length * length - damping * response).sqrt() / (radius * NORMAL_SHARE);
                let is_far = is_long & damping.gt(1.0) & excess.gt(1.0) & self.violation.gt(0.0);
                progress = is_far.select(progress / excess, progress);
                let next = next_damping(damping, length, radius, response);
                let next = (is_short & next.lt(SINGULAR_DAMPING)).select(0.0, next);
                damping = (is_long & !is_far | is_short).select(next, damping);
            }

            let is_indefinite = is_open & !is_definite;
            let drops_term = is_indefinite & has_term;
            let is_singular = is_indefinite & !has_term & damping.lt(SINGULAR_DAMPING);
            if drops_term.any() {
                has_term = self.write_model(at, has_term & !drops_term);
            }
            damping = is_singular.select(SINGULAR_DAMPING, damping);
            self.step.is_singular = self.step.is_singular | is_singular;
            may_lower = may_lower & !is_long & !is_indefinite;

            let goes_on = is_long | is_short | is_revised;
            self.step.is_found = self.step.is_found | is_sound & !goes_on;
            is_open = goes_on | drops_term | is_singular;
            if !is_open.any() {
                break;
            }
        }
        self.damped_length = self.step.is_singular.select(0.0, damping * self.step.length);
        (damping, progress)
    }

    /// Writes the scaled JᵀJ, with S in the lanes that `may_use` it. Returns where S is not zero.
    #[inline(always)]
    fn write_model(&mut self, at: &Quadratic<S>, may_use: Flags<S>) -> Flags<S> {
        let Self { qp, total, inverse, .. } = self;
        let n = at.p.len();
        total.copy_from_slice(&at.gram[..triangle(n)]);
        let has_term = self.secant.add_to(&qp.rows[self.n_linear..], may_use, total);
        for (i, &own) in inverse.iter().enumerate() {
            for (j, (&entry, &other)) in
                total[triangle(i)..][..=i].iter().zip(&*inverse).enumerate()
            {
                let entry = entry * own * other;
                (qp.hessian[i * n + j], qp.hessian[j * n + i]) = (entry, entry);
            }
            let diagonal = &mut qp.hessian[i * (n + 1)];
            *diagonal = at.hessian(i, i).eq(0.0).select(*diagonal + IDLE_WEIGHT, *diagonal);
            qp.gradient[i] = at.gradient()[i] * own;
        }
        has_term
    }

    /// The length of the shortest step that would remove the violation, if nothing were in its way.
    #[inline(always)]
    fn distance(&self, weights: &[f64]) -> Lanes<S> {
        let mut square = self.violation.like(0.0);
        for row in &self.qp.rows[self.n_linear..] {
            let mut reach = square.like(f64::EPSILON);
            for (&a, &weight) in row.scaled.iter().zip(weights) {
                reach = (a * a).mul_add(1.0 / weight, reach);
            }
            square = square + row.distance(row.value) * row.distance(row.value) / reach;
        }
        square.sqrt()
    }
}
