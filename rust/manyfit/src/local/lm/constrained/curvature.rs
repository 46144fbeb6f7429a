//! The quasi-Newton term S = Σ rᵢ ∇²rᵢ − Σ λᵢ ∇²cᵢ, by the rules of SQP's
//! [`Curvature`](crate::local::sqp::curvature::Curvature). Matrices are lower triangles, by rows.

use super::row::Row;
use crate::linalg::gram::triangle;
use crate::linalg::lanes::{clear, dot};
use crate::local::lm::model::Quadratic;
use crate::local::lm::subproblem::Moves;
use crate::local::rules::{FAST_FALL, LEAST_COSINE, judge_secant};
use crate::simd::{Flags, Isa, Lanes};

pub struct SecantLanes<S: Isa> {
    of_residuals: Vec<Lanes<S>>,
    is_learning: Flags<S>,
    is_trusted: Flags<S>,
    /// For each nonlinear constraint.
    hessians: Vec<Vec<Lanes<S>>>,
    step: Vec<Lanes<S>>,
    change: Vec<Lanes<S>>,
    product: Vec<Lanes<S>>,
}

impl<S: Isa> SecantLanes<S> {
    #[inline(always)]
    pub fn new(isa: S, n: usize, nonlinear: usize) -> Self {
        let (zero, no) = (Lanes::splat(isa, 0.0), Flags::all(isa, false));
        Self {
            of_residuals: vec![zero; triangle(n)],
            is_learning: no,
            is_trusted: no,
            hessians: (0..nonlinear).map(|_| vec![zero; triangle(n)]).collect(),
            step: vec![zero; n],
            change: vec![zero; n],
            product: vec![zero; n],
        }
    }

    /// Learns from the steps that are kept, and forgets in the lanes that are new. The steps lead from
    /// `at` to `trial`, which has this `gram` matrix. `inverse` is the scaling 1 / D.
    #[inline(always)]
    pub fn learn(
        &mut self,
        isa: S,
        at: &Quadratic<S, usize>,
        (trial, gram): (&[Lanes<S>], &[f64]),
        nonlinear: &[Row<S>],
        inverse: &[Lanes<S>],
        Moves { is_kept, is_new }: Moves<S>,
    ) {
        let Self { of_residuals, step, change, product, .. } = self;
        let n = step.len();
        let mut length = Lanes::splat(isa, 0.0);
        for j in 0..n {
            step[j] = trial[j] - at.p[j];
            let scaled = step[j].eq(0.0).select(0.0, step[j] / inverse[j]);
            length = scaled.mul_add(scaled, length);
        }
        for (hessian, row) in self.hessians.iter_mut().zip(nonlinear) {
            multiply(hessian, step, product);
            for j in 0..n {
                change[j] = row.trial_normal[j] - row.normal[j] - product[j];
            }
            update(hessian, (step, length), change, inverse, is_kept);
            if is_new.any() {
                clear(hessian, is_new);
            }
        }

        let falls_fast = Lanes::get(isa, gram, triangle(n + 1) - 1).lt(at.cost() * 2.0 * FAST_FALL);
        let forgets = is_new | is_kept & falls_fast;
        if (forgets & self.is_learning).any() {
            clear(of_residuals, forgets);
        }
        (self.is_learning, self.is_trusted) =
            (self.is_learning & !forgets, self.is_trusted & !forgets);
        let is_slow = is_kept & !falls_fast;
        if !is_slow.any() {
            return;
        }
        // The change in Jᵀr that the mean of the two JᵀJ does not explain.
        product.fill(length.like(0.0));
        for i in 0..n {
            for j in 0..=i {
                let mean =
                    (at.gram[triangle(i) + j] + Lanes::get(isa, gram, triangle(i) + j)) * 0.5;
                product[i] = mean.mul_add(step[j], product[i]);
                if j < i {
                    product[j] = mean.mul_add(step[i], product[j]);
                }
            }
        }
        for j in 0..n {
            change[j] = Lanes::get(isa, gram, triangle(n) + j) - at.gradient()[j] - product[j];
        }
        let (gauss_newton, observed) = (dot(step, product), dot(step, change));
        multiply(of_residuals, step, product);
        let verdict = judge_secant(self.is_trusted, gauss_newton, observed, dot(step, product));
        let learns = is_slow & (self.is_learning | verdict.matters);
        self.is_trusted = learns & verdict.is_trusted | !learns & self.is_trusted;
        self.is_learning = self.is_learning | learns;
        if learns.any() {
            let shrinkage = learns.select(verdict.shrinkage, 1.0);
            for entry in &mut *of_residuals {
                *entry = *entry * shrinkage;
            }
            for j in 0..n {
                change[j] = change[j] - product[j] * shrinkage;
            }
            update(of_residuals, (step, length), change, inverse, learns);
        }
    }

    /// Adds S to the lower triangle `total`, in the lanes `among` these. Returns where it is not zero.
    #[inline(always)]
    pub fn add_to(
        &self,
        nonlinear: &[Row<S>],
        among: Flags<S>,
        total: &mut [Lanes<S>],
    ) -> Flags<S> {
        let mut has_term = among & self.is_trusted;
        if has_term.any() {
            for (total, &entry) in total.iter_mut().zip(&self.of_residuals) {
                *total = has_term.select(*total + entry, *total);
            }
        }
        for (hessian, row) in self.hessians.iter().zip(nonlinear) {
            let counts = among & !row.estimate.eq(0.0);
            if counts.any() {
                for (total, &entry) in total.iter_mut().zip(hessian) {
                    *total = counts.select(entry.mul_add(-row.estimate, *total), *total);
                }
            }
            has_term = has_term | counts;
        }
        has_term
    }
}

/// Writes B v.
#[inline(always)]
fn multiply<S: Isa>(b: &[Lanes<S>], v: &[Lanes<S>], out: &mut [Lanes<S>]) {
    for (i, &own) in v.iter().enumerate() {
        let row = &b[triangle(i)..][..=i];
        let mut sum = row[i] * own;
        for ((out, &entry), &other) in out[..i].iter_mut().zip(row).zip(v) {
            (sum, *out) = (entry.mul_add(other, sum), entry.mul_add(own, *out));
        }
        out[i] = sum;
    }
}

/// The symmetric rank-one update, where it is safe among these lanes. The step comes with its squared
/// scaled length, and `error` is the change in the gradient less B times the step.
#[inline(always)]
fn update<S: Isa>(
    b: &mut [Lanes<S>],
    (step, length): (&[Lanes<S>], Lanes<S>),
    error: &mut [Lanes<S>],
    inverse: &[Lanes<S>],
    among: Flags<S>,
) {
    let mut square = length.like(0.0);
    for (&error, &inverse) in error.iter().zip(inverse) {
        square = (error * inverse).mul_add(error * inverse, square);
    }
    let along = dot(error, step);
    let is_safe = among & (square * length * LEAST_COSINE.powi(2)).lt(along * along);
    if !is_safe.any() {
        return;
    }
    let factor = is_safe.select(along.recip(), 0.0);
    clear(error, !is_safe);
    for (i, &own) in error.iter().enumerate() {
        let own = own * factor;
        for (entry, &other) in b[triangle(i)..][..=i].iter_mut().zip(&*error) {
            *entry = own.mul_add(other, *entry);
        }
    }
}
