//! The factors of the dual active-set method, updated as constraints come and go.
//!
//! With H = RᵀR and the active normals as the columns of N, an orthogonal Q gives
//! QᵀR⁻ᵀN = [T; 0]. The rows of B = QᵀR⁻ᵀ then split into B₁, which moves the active constraints,
//! and B₂, which spans their null space (Goldfarb and Idnani 1983, section 4, where B is Jᵀ).

use super::{Activity, Constraints, ROUNDING};
use crate::linalg::{
    Givens, Size, add_outer, axpy, combine, dot, multiply, scale, triangular, two_rows,
};

/// An active constraint, written as `sign · normalᵀx ≥ sign · limit`.
#[derive(Clone, Copy, Debug)]
pub(super) struct Member {
    pub index: usize,
    pub activity: Activity,
}

impl Member {
    pub fn sign(self) -> f64 {
        if self.activity == Activity::Upper { -1.0 } else { 1.0 }
    }

    pub fn limit(self, constraints: &Constraints<'_>) -> f64 {
        match self.activity {
            Activity::Upper => constraints.upper[self.index],
            _ => constraints.lower[self.index],
        }
    }

    /// How far `x` falls short of this constraint.
    #[inline(always)]
    pub fn shortfall(self, constraints: &Constraints<'_>, x: &[f64]) -> f64 {
        self.sign() * (self.limit(constraints) - constraints.value(self.index, x))
    }

    pub fn may_leave(self) -> bool {
        self.activity != Activity::Equal
    }
}

pub(super) struct WorkingSet {
    pub members: Vec<Member>,
    /// The members' multipliers; those of inequalities belong at or above zero.
    pub multipliers: Vec<f64>,
    /// [B Qᵀz], n rows.
    basis: Vec<f64>,
    /// T, with rows n apart.
    triangle: Vec<f64>,
    /// The norms of B's columns, which rotations preserve.
    column_norms: Vec<f64>,
    /// B times the normal of the constraint about to enter.
    entering: Vec<f64>,
    scratch: Vec<f64>,
}

impl WorkingSet {
    pub fn new(n: usize) -> Self {
        Self {
            members: Vec::with_capacity(n),
            multipliers: Vec::with_capacity(n),
            basis: vec![0.0; n * (n + 1)],
            triangle: vec![0.0; n * n],
            column_norms: vec![0.0; n],
            entering: vec![0.0; n],
            scratch: vec![0.0; n + 1],
        }
    }

    /// Starts with no member from the factor [R z].
    pub fn reset(&mut self, size: impl Size, factor: &[f64]) {
        let n = size.get();
        self.members.clear();
        self.multipliers.clear();
        triangular::invert_transposed(size, factor, &mut self.basis);
        let (basis, factor) = (&mut self.basis[..n * (n + 1)], &factor[..n * (n + 1)]);
        (0..n).for_each(|i| basis[i * (n + 1) + n] = factor[i * (n + 1) + n]);
        size.hold(&mut self.column_norms[..n], |norms| {
            norms.fill(0.0);
            size.each(|i| {
                let row = &basis[i * (n + 1)..][..i + 1];
                norms.iter_mut().zip(row).for_each(|(sum, entry)| *sum += entry * entry);
            });
            norms.iter_mut().for_each(|sum| *sum = sum.sqrt());
        });
    }

    /// The rows of B₂, each followed by one more number.
    #[inline(always)]
    pub fn null_space(&self, size: impl Size) -> std::slice::ChunksExact<'_, f64> {
        let n = size.get();
        self.basis[..n * (n + 1)][self.members.len() * (n + 1)..].chunks_exact(n + 1)
    }

    /// Prepares `candidate` to enter. Returns ‖B₂ normal‖², or `None` if its normal depends on
    /// those of the members.
    pub fn examine(
        &mut self,
        size: impl Size,
        candidate: Member,
        constraints: &Constraints<'_>,
    ) -> Option<f64> {
        let (n, sign) = (size.get(), candidate.sign());
        let (entering, basis) = (&mut self.entering[..n], &self.basis[..n * (n + 1)]);
        match constraints.row(candidate.index, n) {
            Some(normal) => multiply(size, basis, n + 1, normal, entering),
            None => {
                let rows = entering.iter_mut().zip(basis.chunks_exact(n + 1));
                rows.for_each(|(entry, row)| *entry = row[candidate.index]);
            }
        }
        scale(sign, entering);
        let rounding =
            64.0 * f64::EPSILON * constraints.size(candidate.index, &self.column_norms[..n]);
        let free = &self.entering[self.members.len()..n];
        Some(dot(free, free)).filter(|&length| length > rounding * rounding)
    }

    /// The rate at which each multiplier falls as that of the examined constraint rises.
    #[inline]
    pub fn multiplier_rates(&self, size: impl Size, rates: &mut [f64]) {
        rates.copy_from_slice(&self.entering[..rates.len()]);
        triangular::solve(&self.triangle, size.get(), rates);
    }

    /// Adds the constraint last examined, by one Householder reflection of B₂.
    pub fn add(&mut self, size: impl Size, member: Member, free_length: f64) {
        let (n, count) = (size.get(), self.members.len());
        if size.is_wide() {
            self.pivot(n);
        }
        let diagonal = -free_length.sqrt().copysign(self.entering[count]);
        self.entering[count] -= diagonal;
        let (v, rows) = (&self.entering[count..n], &mut self.basis[count * (n + 1)..n * (n + 1)]);
        let factor = 1.0 / (diagonal * v[0]);
        size.hold(&mut self.scratch[..n + 1], |image| {
            image.fill(0.0);
            combine(size, v, rows, n + 1, image);
            add_outer(size, v.iter().map(|v| factor * v), image, rows);
        });
        self.entering[count] = diagonal;
        for i in 0..count + 1 {
            self.triangle[i * n + count] = self.entering[i];
        }
        self.members.push(member);
        self.multipliers.push(0.0);
    }

    /// Moves to the front of B₂ the row that the entering normal has most of. The reflection then
    /// leaves alone every row that it has none of, which keeps B as sparse as the problem.
    fn pivot(&mut self, n: usize) {
        let (first, entering) = (self.members.len(), &mut self.entering);
        let larger = |k: usize, i: usize| if entering[i].abs() > entering[k].abs() { i } else { k };
        let pivot = (first..n).fold(first, larger);
        if pivot > first {
            entering.swap(first, pivot);
            let (upper, lower) = two_rows(&mut self.basis, n + 1, first, pivot);
            upper.swap_with_slice(lower);
        }
    }

    /// Removes the member at `position`, and rotates T back to a triangle.
    pub fn remove(&mut self, size: impl Size, position: usize) {
        let (n, count) = (size.get(), self.members.len());
        self.members.remove(position);
        self.multipliers.remove(position);
        for row in self.triangle.chunks_exact_mut(n).take(count) {
            row.copy_within(position + 1..count, position);
        }
        for i in position..count - 1 {
            let (upper, lower) = two_rows(&mut self.triangle, n, i, i + 1);
            let rotation = Givens::zeroing(upper[i], lower[i]);
            rotation.apply(&mut upper[i..count - 1], &mut lower[i..count - 1]);
            let (upper, lower) = two_rows(&mut self.basis, n + 1, i, i + 1);
            rotation.apply(upper, lower);
        }
    }

    /// Writes the shortest x, in the norm of H, that moves each member's value by its `change`.
    pub fn shift(&mut self, size: impl Size, change: impl Fn(usize) -> f64, x: &mut [f64]) {
        let n = size.get();
        let moves = &mut self.scratch[..self.members.len().min(n)];
        for (amount, member) in moves.iter_mut().zip(&self.members) {
            *amount = member.sign() * change(member.index);
        }
        triangular::solve_transposed(&self.triangle, n, moves);
        x[..n].fill(0.0);
        combine(size, moves, &self.basis[..n * (n + 1)], n + 1, &mut x[..n]);
    }

    /// Minimises with every member held at its limit, and sets the multipliers.
    ///
    /// Solving afresh, instead of stepping, leaves no rounding error from far-off earlier points.
    pub fn minimize(&mut self, size: impl Size, constraints: &Constraints<'_>, x: &mut [f64]) {
        let (n, count) = (size.get(), self.members.len());
        let (x, basis) = (&mut x[..n], &self.basis[..n * (n + 1)]);
        size.hold(x, |x| {
            x.fill(0.0);
            self.null_space(size).for_each(|row| axpy(-row[n], row, x));
        });
        let multipliers = &mut self.multipliers[..count.min(n)];
        for (multiplier, row) in multipliers.iter_mut().zip(basis.chunks_exact(n + 1)) {
            *multiplier = row[n];
        }
        // x += B₁ᵀT⁻ᵀ(shortfall). The second pass is iterative refinement.
        for is_refining in [false, true] {
            let (moves, mut is_met) = (&mut self.scratch[..multipliers.len()], is_refining);
            for (amount, member) in moves.iter_mut().zip(&self.members) {
                *amount = member.shortfall(constraints, x);
                is_met = is_met && amount.abs() <= ROUNDING * constraints.size(member.index, x);
            }
            if is_met {
                break;
            }
            triangular::solve_transposed(&self.triangle, n, moves);
            combine(size, moves, basis, n + 1, x);
            axpy(1.0, moves, multipliers);
        }
        triangular::solve(&self.triangle, n, multipliers);
        for member in self.members.iter().filter(|member| member.index < n) {
            x[member.index] = member.limit(constraints);
        }
    }
}
