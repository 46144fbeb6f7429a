//! The QP of each lane, in scaled variables x, by a primal-dual active-set method: solve on the
//! working set, then revise all of it at once.
//!
//! Bounds are held exactly. Each active row aᵀx = b, whose multiplier was last λ, adds
//! ½ρ (aᵀx − b)² − λ aᵀx to the objective. So every lane factorises an n × n matrix, whatever its working
//! set, and that is definite just when the reduced Hessian is.

use super::row::Row;
use crate::linalg::lanes::{dot, factorize, forward, solve};
use crate::local::lm::model::hold;
use crate::local::lm::step::LEAST_PIVOT;
use crate::simd::{Flags, Isa, Lanes};

pub struct QpLanes<S: Isa> {
    /// All n × n entries.
    pub hessian: Vec<Lanes<S>>,
    pub gradient: Vec<Lanes<S>>,
    /// The limits on x, and the one that each entry is held to: −1, 1, or 0 for neither.
    pub least: Vec<Lanes<S>>,
    pub most: Vec<Lanes<S>>,
    pub sides: Vec<Lanes<S>>,
    /// The linear ones first.
    pub rows: Vec<Row<S>>,
    pub x: Vec<Lanes<S>>,
    pub is_held: Vec<Flags<S>>,
    pub factor: Vec<Lanes<S>>,
    floors: Vec<Lanes<S>>,
    pub scratch: Vec<Lanes<S>>,
}

impl<S: Isa> QpLanes<S> {
    #[inline(always)]
    pub fn new(isa: S, n: usize, rows: Vec<Row<S>>) -> Self {
        let zero = Lanes::splat(isa, 0.0);
        Self {
            hessian: vec![zero; n * n],
            gradient: vec![zero; n],
            least: vec![zero; n],
            most: vec![zero; n],
            sides: vec![zero; n],
            rows,
            x: vec![zero; n],
            is_held: vec![Flags::all(isa, false); n],
            factor: vec![zero; n * n],
            floors: vec![zero.like(LEAST_PIVOT); n],
            scratch: vec![zero; n],
        }
    }

    /// Solves on the working set, with μ W added to the Hessian. Returns whether that was definite.
    #[inline(always)]
    pub fn solve(&mut self, damping: Lanes<S>, weights: &[f64]) -> Flags<S> {
        let Self { factor, x, .. } = self;
        let n = x.len();
        factor.copy_from_slice(&self.hessian);
        for j in 0..n {
            factor[j * (n + 1)] = damping.mul_add(weights[j], factor[j * (n + 1)]);
            x[j] = -self.gradient[j];
        }
        for row in &self.rows {
            let is_active = row.is_active();
            if !is_active.any() {
                continue;
            }
            let stiffness = is_active.select(row.stiffness, 0.0);
            let pull = is_active.select(row.target().mul_add(row.stiffness, row.shift), 0.0);
            for (i, &own) in row.scaled.iter().enumerate() {
                if (!own.eq(0.0)).any() {
                    x[i] = own.mul_add(pull, x[i]);
                    let own = own * stiffness;
                    for (entry, &other) in factor[i * n..][i..n].iter_mut().zip(&row.scaled[i..]) {
                        *entry = own.mul_add(other, *entry);
                    }
                }
            }
        }
        for j in 0..n {
            let side = self.sides[j];
            self.is_held[j] = !side.eq(0.0);
            let stop = side.gt(0.0).select(self.most[j], side.lt(0.0).select(self.least[j], 0.0));
            self.scratch[j] = stop;
            if (!stop.eq(0.0)).any() {
                for i in 0..n {
                    x[i] = factor[i.min(j) * n + i.max(j)].mul_add(-stop, x[i]);
                }
            }
        }
        for ((x, is_held), &stop) in x.iter_mut().zip(&self.is_held).zip(&self.scratch) {
            *x = is_held.select(stop, *x);
        }
        hold(&self.is_held, factor);
        let is_definite = factorize(factor, &self.floors);
        solve(factor, x);
        for row in &mut self.rows {
            row.follow(x);
        }
        is_definite
    }

    /// √(xᵀW x).
    #[inline(always)]
    pub fn length(&mut self, weights: &[f64]) -> Lanes<S> {
        for ((out, &x), &weight) in self.scratch.iter_mut().zip(&self.x).zip(weights) {
            *out = x * weight;
        }
        dot(&self.scratch, &self.x).sqrt()
    }

    /// The rate at which μ lowers half the squared length. It must follow [`Self::length`].
    #[inline(always)]
    pub fn response(&mut self) -> Lanes<S> {
        for (entry, is_held) in self.scratch.iter_mut().zip(&self.is_held) {
            *entry = is_held.select(0.0, *entry);
        }
        forward(&self.factor, &mut self.scratch)
    }

    /// Leaves in `scratch` the change in x that would make up the rows' shortfalls.
    #[inline(always)]
    pub fn sensitivity(&mut self) {
        for (j, entry) in self.scratch.iter_mut().enumerate() {
            *entry = entry.like(0.0);
            for row in &self.rows {
                *entry = row.scaled[j].mul_add(row.shortfall * row.stiffness, *entry);
            }
            *entry = self.is_held[j].select(0.0, *entry);
        }
        solve(&self.factor, &mut self.scratch);
    }

    /// In the lanes `among` these, removes most of the error that the penalties leave in the active
    /// rows, if some row's is above `harmless`. This is a step of the method of multipliers.
    #[inline(always)]
    pub fn refine(&mut self, among: Flags<S>, harmless: Lanes<S>) {
        let mut is_loose = among & !among;
        for row in &mut self.rows {
            row.shortfall = row.is_active().select(row.target() - row.change, 0.0);
            is_loose = is_loose | among & harmless.lt(row.shortfall.abs());
        }
        if is_loose.any() {
            self.sensitivity();
            for (x, &change) in self.x.iter_mut().zip(&self.scratch) {
                *x = is_loose.select(*x + change, *x);
            }
            for row in &mut self.rows {
                row.shift = is_loose.select(row.multiplier, row.shift);
                row.follow(&self.x);
            }
        }
        for row in &mut self.rows {
            row.shortfall = harmless.like(0.0);
        }
    }

    /// The multiplier of the bound on entry `j`.
    #[inline(always)]
    pub fn bound_multiplier(&self, j: usize, damping: Lanes<S>, weight: f64) -> Lanes<S> {
        let n = self.x.len();
        let mut slope = dot(&self.hessian[j * n..][..n], &self.x) + self.gradient[j];
        for row in &self.rows {
            slope = row.scaled[j].mul_add(-row.multiplier, slope);
        }
        self.x[j].mul_add(damping * weight, slope)
    }

    /// Drops the limits whose multipliers have the wrong sign in the lanes that `may_drop`, and adds
    /// those that are passed in the lanes that `may_add`. Returns where it did either.
    #[inline(always)]
    pub fn revise(
        &mut self,
        (damping, weights): (Lanes<S>, &[f64]),
        may_drop: Flags<S>,
        may_add: Flags<S>,
    ) -> Flags<S> {
        let mut is_changed = may_add & !may_add;
        for (j, &weight) in weights[..self.x.len()].iter().enumerate() {
            let mut is_wrong = may_drop & self.is_held[j] & self.least[j].lt(self.most[j]);
            if is_wrong.any() {
                let multiplier = self.bound_multiplier(j, damping, weight);
                is_wrong = is_wrong & (multiplier * self.sides[j]).gt(0.0);
            }
            let range = [self.least[j], self.x[j], self.most[j]];
            is_changed = is_changed | revise_side(&mut self.sides[j], range, is_wrong, may_add);
        }
        for row in &mut self.rows {
            if !row.is_equality() {
                let is_wrong = may_drop & (row.multiplier * row.side).gt(0.0);
                row.shift = is_wrong.select(0.0, row.shift);
                let range = [row.least, row.change, row.most];
                is_changed = is_changed | revise_side(&mut row.side, range, is_wrong, may_add);
            }
        }
        is_changed
    }
}

/// Revises the `side` to which one `value` is held. Returns where that changes.
#[inline(always)]
fn revise_side<S: Isa>(
    side: &mut Lanes<S>,
    [least, value, most]: [Lanes<S>; 3],
    drops: Flags<S>,
    may_add: Flags<S>,
) -> Flags<S> {
    let passed = value.lt(least).select(-1.0, most.lt(value).select(1.0, 0.0));
    let adds = may_add & side.eq(0.0) & !passed.eq(0.0);
    *side = adds.select(passed, drops.select(0.0, *side));
    adds | drops
}
