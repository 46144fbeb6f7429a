//! The step under linear and nonlinear constraints, for one exploration in each lane.
//!
//! It is SQP's step, with SQP's scaling and merit, but few of its remedies. A lane that would need
//! another gets no step, and SQP resumes its solve.

mod correction;
mod curvature;
mod damping;
mod qp;
mod row;

use curvature::SecantLanes;
use qp::QpLanes;
use row::Row;

use super::subproblem::{Moves, Step, Subproblem};
use super::{Evaluate, Iterate};
use crate::function::Need;
use crate::linalg::gram::triangle;
use crate::linalg::lanes::{clear, dot};
use crate::local::rules::{MAGNITUDE_SHARE, is_on_exponential, merit, next_penalty};
use crate::qp::Activity;
use crate::region::Region;
use crate::simd::{Flags, Isa, Lanes};

type Quadratic<S> = super::model::Quadratic<S, usize>;

/// The QP leaves its rows a small error. One above this share of the step shows that they conflict:
/// for a linear row, and for a nonlinear one.
const LINEAR_CONFLICT: f64 = 1e-3;
const NONLINEAR_CONFLICT: f64 = 1e-2;
/// There a step counts as at least this share of ‖r‖, since it is zero at a vertex.
const LEAST_LENGTH: f64 = 1e-6;
/// At a solution, rounding can make the predicted reduction negative by this share of the cost.
const ROUNDING: f64 = 1e-12;

pub struct ConstrainedStep<S: Isa> {
    isa: S,
    step: Step<S, usize>,
    qp: QpLanes<S>,
    n_linear: usize,
    /// The violation, relative to a constraint's terms, that counts as none.
    feasibility: f64,
    secant: SecantLanes<S>,
    /// D, and 1 / D. That is zero for a fixed parameter.
    scales: Vec<Lanes<S>>,
    inverse: Vec<Lanes<S>>,
    /// Whether each parameter is in a nonlinear constraint.
    is_tied: Vec<Flags<S>>,
    /// V and ν of the merit.
    violation: Lanes<S>,
    penalty: Lanes<S>,
    /// The last μ times its step's length, which is about inverse to it.
    damped_length: Lanes<S>,
    /// The part of the predicted reduction that is the cost's.
    reduction: Lanes<S>,
    /// Whether the last step went down an exponential, so that this one leaps to its foot.
    leaps: Flags<S>,
    /// Room for JᵀJ + S, and for points at which to evaluate the constraints.
    total: Vec<Lanes<S>>,
    points: Vec<f64>,
}

impl<S: Isa> ConstrainedStep<S> {
    #[inline(always)]
    pub fn new(isa: S, region: &Region, feasibility: f64) -> Self {
        let (n, zero, no) = (region.n, Lanes::splat(isa, 0.0), Flags::all(isa, false));
        let (mut rows, mut coefficients) = (Vec::new(), region.rows.chunks_exact(n));
        for index in n..region.total() {
            let limits = (region.lower[index], region.upper[index]);
            rows.push(Row::new(isa, n, limits, coefficients.next()));
        }
        Self {
            isa,
            step: Step::new(isa, n),
            qp: QpLanes::new(isa, n, rows),
            n_linear: region.n_linear(),
            feasibility,
            secant: SecantLanes::new(isa, n, region.n_nonlinear()),
            scales: vec![zero; n],
            inverse: vec![zero; n],
            is_tied: vec![no; n],
            violation: zero,
            penalty: zero,
            damped_length: zero,
            reduction: zero,
            leaps: no,
            total: vec![zero; triangle(n)],
            points: vec![0.0; n * Lanes::<S>::LEN],
        }
    }

    /// The constraints' share of the merit, at this violation.
    #[inline(always)]
    fn penalize(&self, violation: Lanes<S>) -> Lanes<S> {
        merit(self.penalty, violation.like(0.0), violation)
    }

    /// The length of the step `d` in the present norm.
    #[inline(always)]
    fn length(&self, weights: &[f64]) -> Lanes<S> {
        let mut square = self.penalty.like(0.0);
        for ((&d, &scale), &weight) in self.step.d.iter().zip(&self.scales).zip(weights) {
            square = (d * scale * weight).mul_add(d * scale, square);
        }
        square.sqrt()
    }

    /// The length beside which the errors in the rows are judged.
    #[inline(always)]
    fn yardstick(&self, cost: Lanes<S>) -> Lanes<S> {
        self.step.length + (cost * 2.0).sqrt() * LEAST_LENGTH
    }

    /// Writes the step that the QP has found. Returns whether a bound or linear inequality stops it.
    #[inline(always)]
    fn write_step(&mut self, at: &Quadratic<S>, fraction: Lanes<S>) -> Flags<S> {
        let most_error = self.yardstick(at.cost()) * LINEAR_CONFLICT;
        let Self { qp, step, .. } = self;
        let (n, mut form) = (at.p.len(), fraction.like(0.0));
        let mut meets_limit = Flags::all(self.isa, false);
        for j in 0..n {
            form = dot(&qp.hessian[j * n..][..n], &qp.x).mul_add(qp.x[j], form);
            step.d[j] = self.leaps.select(step.d[j], qp.x[j] * self.inverse[j]);
            let bound = qp.sides[j].gt(0.0).select(at.upper[j], at.lower[j]);
            let to = (qp.is_held[j] & fraction.eq(1.0)).select(bound, at.p[j] + step.d[j]);
            step.trial[j] = to.larger(at.lower[j]).smaller(at.upper[j]);
            meets_limit = meets_limit | qp.is_held[j] & !qp.x[j].eq(0.0);
        }
        step.slope = dot(&qp.gradient, &qp.x);
        self.reduction = -step.slope - form * 0.5;
        for row in &qp.rows[..self.n_linear] {
            let left = row.distance(row.value + row.change / row.weight);
            step.is_found = step.is_found & left.le(most_error);
            meets_limit = meets_limit | row.is_active() & Flags::all(self.isa, !row.is_equality());
        }
        meets_limit
    }

    /// Adapts the merit to the step, and predicts its fall. The step was asked to remove the share
    /// `progress` of the violation. Returns whether it leaves some.
    #[inline(always)]
    fn predict(&mut self, cost: Lanes<S>, progress: Lanes<S>) -> Flags<S> {
        let (mut left, mut multipliers) = (cost.like(0.0), cost.like(0.0));
        for row in &self.qp.rows[self.n_linear..] {
            let distance = row.distance(row.value + row.change / row.weight);
            left = distance.mul_add(distance, left);
            multipliers = row.multiplier.mul_add(row.multiplier, multipliers);
        }
        let is_relaxed =
            progress.lt(1.0) | (self.yardstick(cost) * NONLINEAR_CONFLICT).lt(left.sqrt());
        let left = is_relaxed.select(left.sqrt(), 0.0);
        for row in &mut self.qp.rows {
            row.estimate = is_relaxed.select(0.0, row.multiplier * row.weight);
        }
        let gain = self.violation - left;
        self.penalty =
            next_penalty(self.penalty, self.reduction, gain, multipliers.sqrt(), is_relaxed);
        let predicted = self.reduction + self.penalize(self.violation) - self.penalize(left);
        self.step.is_found = self.step.is_found & (cost * -ROUNDING).le(predicted);
        self.step.predicted = predicted.larger(0.0);
        is_relaxed
    }

    /// Whether the trial point meets every constraint.
    #[inline(always)]
    fn is_feasible(&self) -> Flags<S> {
        let (trial, mut is_feasible) = (&self.step.trial, Flags::all(self.isa, true));
        for row in &self.qp.rows {
            let value = if row.is_linear { dot(&row.normal, trial) } else { row.trial_value };
            let mut terms = value.abs();
            for (&a, &p) in row.normal.iter().zip(trial) {
                terms = terms + (a * p).abs();
            }
            is_feasible = is_feasible & row.violation(value).le(terms * self.feasibility);
        }
        is_feasible
    }
}

impl<S: Isa> Subproblem<S, usize> for ConstrainedStep<S> {
    const CERTIFIES: bool = false;

    #[inline(always)]
    fn step(&mut self) -> &mut Step<S, usize> {
        &mut self.step
    }

    #[inline(always)]
    fn unload(&mut self, lane: usize, iterate: &mut Iterate) {
        iterate.cost += iterate.predicted - self.reduction.lane(lane);
        iterate.working_set.clear();
        for (j, &side) in self.qp.sides.iter().enumerate() {
            let activity = activity(side.lane(lane), iterate.lower[j] == iterate.upper[j]);
            let multiplier = match activity {
                Activity::Free => 0.0,
                _ => (self.qp.bound_multiplier(j, side.like(0.0), 0.0) * self.scales[j]).lane(lane),
            };
            iterate.working_set.push((activity, multiplier));
        }
        for row in &self.qp.rows {
            let activity = activity(row.side.lane(lane), row.is_equality());
            iterate.working_set.push((activity, row.estimate.lane(lane)));
        }
    }

    #[inline(always)]
    fn relief(&mut self, isa: S, evaluator: &mut dyn Evaluate, points: &[f64]) -> Lanes<S> {
        let (n, mut square) = (self.scales.len(), Lanes::splat(isa, 0.0));
        let entries = evaluator.constraints(points, Need::Jacobian);
        for (i, row) in self.qp.rows[self.n_linear..].iter_mut().enumerate() {
            for (j, entry) in row.trial_normal.iter_mut().enumerate() {
                *entry = Lanes::get(isa, entries, i * (n + 1) + j);
                // NaN unless the entry is finite.
                square = entry.mul_add(0.0, square);
            }
            row.trial_value = Lanes::get(isa, entries, i * (n + 1) + n);
            let distance = row.distance(row.trial_value);
            square = distance.mul_add(distance, square);
        }
        let relief = self.penalize(self.violation) - self.penalize(square.sqrt());
        // High on an exponential, the merit's weights say nothing of the points far below.
        self.leaps.select(square * 0.0, relief)
    }

    #[inline(always)]
    fn advance(&mut self, isa: S, at: &Quadratic<S>, gram: &[f64], moves: Moves<S>) {
        let (linear, nonlinear) = self.qp.rows.split_at_mut(self.n_linear);
        self.secant.learn(isa, at, (&self.step.trial, gram), nonlinear, &self.inverse, moves);
        let Moves { is_kept, is_new } = moves;
        for row in linear {
            row.value = (is_kept | is_new).select(dot(&row.normal, &self.step.trial), row.value);
        }
        for row in nonlinear {
            row.value = (is_kept | is_new).select(row.trial_value, row.value);
            for (entry, &new) in row.normal.iter_mut().zip(&row.trial_normal) {
                *entry = (is_kept | is_new).select(new, *entry);
            }
        }

        let cost = Lanes::get(isa, gram, at.gram.len() - 1) * 0.5;
        let height = (cost * 2.0).sqrt() / at.data_norm;
        let was_full = is_kept & self.damped_length.eq(0.0);
        self.leaps = was_full & is_on_exponential([at.cost(), self.reduction, cost], height);
        if is_new.any() {
            for row in &mut self.qp.rows {
                row.side = is_new.select(f64::from(row.is_equality()), row.side);
                row.estimate = is_new.select(0.0, row.estimate);
            }
            clear(&mut self.qp.sides, is_new);
            self.penalty = is_new.select(0.0, self.penalty);
            self.damped_length = is_new.select(0.0, self.damped_length);
        }
    }

    #[inline(always)]
    fn rescale(&mut self, at: &Quadratic<S>, weights: &[f64]) -> (Lanes<S>, Lanes<S>) {
        let (n, residual_norm) = (at.p.len(), (at.cost() * 2.0).sqrt());
        // The constraints' curvature matters however small the residuals become.
        let mut unit = residual_norm;
        for j in 0..n {
            self.is_tied[j] = Flags::all(self.isa, false);
            for row in &self.qp.rows[self.n_linear..] {
                self.is_tied[j] = self.is_tied[j] | !row.normal[j].eq(0.0);
            }
            self.scales[j] = at.lower[j].eq(at.upper[j]).select(0.0, at.hessian(j, j).sqrt());
            unit = self.is_tied[j].select(self.scales[j] * at.magnitudes[j], 0.0).larger(unit);
        }
        for (j, &weight) in weights[..n].iter().enumerate() {
            let felt = self.is_tied[j].select(unit, residual_norm) * (MAGNITUDE_SHARE * weight);
            self.scales[j] = self.scales[j].larger(felt / at.magnitudes[j]);
            self.inverse[j] = at.lower[j].eq(at.upper[j]).select(0.0, self.scales[j].recip());
        }
        let mut square = unit.like(0.0);
        for row in &mut self.qp.rows {
            row.rescale(&self.inverse, unit);
            if !row.is_linear {
                square = row.distance(row.value).mul_add(row.distance(row.value), square);
            }
        }
        self.violation = square.sqrt();
        (self.length(weights), unit)
    }

    #[inline(always)]
    fn find(
        &mut self,
        evaluator: &mut dyn Evaluate,
        at: &Quadratic<S>,
        weights: &[f64],
        radius: &mut Lanes<S>,
        fraction: Lanes<S>,
        wanted: Flags<S>,
    ) {
        self.leaps = self.leaps & wanted;
        let (damping, progress) =
            self.fit_radius(at, weights, *radius, fraction, wanted & !self.leaps);
        self.qp.refine(damping.eq(0.0), self.yardstick(at.cost()) * LINEAR_CONFLICT);
        let is_cut_short = self.write_step(at, fraction) & fraction.lt(1.0);
        let is_relaxed = self.predict(at.cost(), progress);
        self.step.is_full = damping.eq(0.0) & !is_relaxed & !is_cut_short;
        let is_known = self.follow_constraints(evaluator, at, weights);
        self.step.is_feasible = is_known & self.is_feasible();
        if self.leaps.any() {
            self.leap(at, weights);
        }
    }
}

fn activity(side: f64, is_equality: bool) -> Activity {
    match side {
        _ if is_equality => Activity::Equal,
        -1.0 => Activity::Lower,
        1.0 => Activity::Upper,
        _ => Activity::Free,
    }
}
