//! The quasi-Newton term: what JᵀJ leaves out of the Hessian of the Lagrangian,
//!
//! S = Σ rᵢ ∇²rᵢ − Σ λᵢ ∇²cᵢ.
//!
//! Each constraint has its own estimate, on just the parameters that it is nonlinear in (Griewank and
//! Toint 1982). That is learnt in a few steps, and the wild multipliers of early iterations leave no
//! trace in it. The residuals' part is used only while it predicts better than Gauss-Newton does
//! (Dennis, Gay and Welsch 1981).

use super::secant::{ElementHessian, Update, secant_update};
use crate::linalg::{Size, axpy, dot, quadratic_form, scale, subtract, with_size};
use crate::local::rules::{FAST_FALL, flag, judge_secant, scalar};
use crate::objective::Point;
use crate::region::Region;

/// The entries that all the constraints' estimates may have. Updating them takes milliseconds.
const MOST_ENTRIES: usize = 1 << 22;

pub struct Curvature {
    n: usize,
    of_residuals: Vec<f64>,
    /// Whether `of_residuals` is other than zero, and whether it is in use.
    learning: bool,
    trusted: bool,
    elements: Vec<ElementHessian>,
    /// The part of S from constraints with more parameters than an element has room for, if any can.
    of_overflow: Vec<f64>,
    /// The multipliers of the nonlinear constraints.
    multipliers: Vec<f64>,
    total: Vec<f64>,
    step: Vec<f64>,
    change: Vec<f64>,
    scratch: Vec<f64>,
}

impl Curvature {
    pub fn new(region: &Region) -> Self {
        let (n, nonlinear) = (region.n, region.n_nonlinear());
        let room = n.min((MOST_ENTRIES / nonlinear.max(1)).isqrt());
        Self {
            n,
            of_residuals: vec![0.0; n * n],
            learning: false,
            trusted: false,
            elements: (0..nonlinear).map(|_| ElementHessian::new(room)).collect(),
            of_overflow: vec![0.0; if room < n { n * n } else { 0 }],
            multipliers: vec![0.0; nonlinear],
            total: vec![0.0; n * n],
            step: vec![0.0; n],
            change: vec![0.0; n],
            scratch: vec![0.0; 3 * n],
        }
    }

    pub fn clear(&mut self) {
        self.forget_residuals();
        self.elements.iter_mut().for_each(ElementHessian::clear);
        self.of_overflow.fill(0.0);
        self.multipliers.fill(0.0);
    }

    /// Returns to JᵀJ for the residuals.
    #[inline]
    pub fn forget_residuals(&mut self) {
        if self.learning {
            self.of_residuals.fill(0.0);
        }
        (self.learning, self.trusted) = (false, false);
    }

    /// Sets the multipliers that weigh the constraints' Hessians.
    #[inline]
    pub fn set_multipliers(&mut self, multipliers: impl Iterator<Item = f64>) {
        self.multipliers.iter_mut().zip(multipliers).for_each(|(own, new)| *own = new);
    }

    /// Whether any constraint has a part in S.
    #[inline]
    pub fn has_constraints(&self) -> bool {
        self.multipliers.iter().any(|&multiplier| multiplier != 0.0)
    }

    /// S, unless it is zero.
    #[inline]
    pub fn term(&mut self) -> Option<&[f64]> {
        if !self.has_constraints() {
            return self.trusted.then_some(&self.of_residuals);
        }
        if self.trusted {
            self.total.copy_from_slice(&self.of_residuals);
        } else {
            self.total.fill(0.0);
        }
        axpy(1.0, &self.of_overflow, &mut self.total);
        for (element, &multiplier) in self.elements.iter().zip(&self.multipliers) {
            if multiplier != 0.0 {
                element.add_to(-multiplier, self.n, &mut self.total);
            }
        }
        Some(&self.total)
    }

    /// Prepares to measure S, all of which then counts as the residuals' part.
    pub fn begin_measurement(&mut self) {
        self.forget_residuals();
        // Any estimate of the constraints' part is kept, and the measurement makes up the difference.
        if self.term().is_none() {
            self.total.fill(0.0);
        }
    }

    /// Takes in a very short step, one of an orthogonal set that measures S.
    pub fn measure(&mut self, from: &Point, to: &Point, inverse: &[f64]) {
        let (n, step, change) = (self.n, &mut self.step, &mut self.change);
        subtract(&to.p, &from.p, step);
        unexplained_change(n, from, to, step, change);
        add_constraints_change(from, to, self.multipliers.iter().copied(), change);
        for (change, row) in change.iter_mut().zip(self.total.chunks_exact(n)) {
            *change -= dot(row, step);
        }
        secant_update(n, &mut self.of_residuals, step, change, inverse, Update::Symmetric);
        (self.learning, self.trusted) = (true, true);
    }

    /// Learns from the step between two linearised points. `inverse` is the scaling 1 / D.
    pub fn learn(&mut self, from: &Point, to: &Point, inverse: &[f64]) {
        subtract(&to.p, &from.p, &mut self.step);
        self.learn_constraints(from, to, inverse);
        if to.cost < FAST_FALL * from.cost {
            return self.forget_residuals();
        }
        with_size!(self.n, size => self.learn_residuals(size, from, to, inverse));
    }

    fn learn_constraints(&mut self, from: &Point, to: &Point, inverse: &[f64]) {
        let (step, change) = (&self.step, &mut self.change);
        for (i, element) in self.elements.iter_mut().enumerate() {
            subtract(to.normal(i), from.normal(i), change);
            element.learn(step, change, inverse, &mut self.scratch);
        }
        if !self.of_overflow.is_empty() {
            let pairs = self.elements.iter().zip(&self.multipliers);
            let multipliers = pairs.map(|(element, m)| m * f64::from(element.has_overflowed()));
            change.fill(0.0);
            add_constraints_change(from, to, multipliers, change);
            secant_update(self.n, &mut self.of_overflow, step, change, inverse, Update::RankOne);
        }
    }

    fn learn_residuals(&mut self, size: impl Size, from: &Point, to: &Point, inverse: &[f64]) {
        let n = size.get();
        let (step, change) = (&self.step[..n], &mut self.change[..n]);
        let gauss_newton = unexplained_change(size, from, to, step, change);
        let predicted =
            if self.learning { quadratic_form(&self.of_residuals, n, step) } else { 0.0 };
        let [gauss_newton, observed, predicted] =
            [gauss_newton, dot(step, change), predicted].map(scalar);
        let verdict = judge_secant(flag(self.trusted), gauss_newton, observed, predicted);
        if !self.learning && !verdict.matters.lane(0) {
            return;
        }
        self.trusted = verdict.is_trusted.lane(0);
        if verdict.shrinkage.lane(0) < 1.0 {
            scale(verdict.shrinkage.lane(0), &mut self.of_residuals);
        }
        secant_update(size, &mut self.of_residuals, step, change, inverse, Update::RankOne);
        self.learning = true;
    }
}

/// Writes the change in Jᵀr over `step` that JᵀJ does not explain, which is about (Σ rᵢ∇²rᵢ) step.
/// Returns stepᵀJᵀJ step. The trapezoid rule needs neither Jacobian, only their Gram matrices.
#[inline]
pub fn unexplained_change(
    size: impl Size,
    from: &Point,
    to: &Point,
    step: &[f64],
    change: &mut [f64],
) -> f64 {
    let (n, step) = (size.get(), &step[..size.get()]);
    let mut gauss_newton = 0.0;
    let rows = from.gram.chunks_exact(n + 1).zip(to.gram.chunks_exact(n + 1));
    for (j, (change, (from, to))) in change[..n].iter_mut().zip(rows).enumerate() {
        let explained = 0.5 * (dot(from, step) + dot(to, step));
        *change = to[n] - from[n] - explained;
        gauss_newton += step[j] * explained;
    }
    gauss_newton
}

/// Adds the change in −Σ λᵢ∇cᵢ between two points.
pub fn add_constraints_change(
    from: &Point,
    to: &Point,
    multipliers: impl Iterator<Item = f64>,
    change: &mut [f64],
) {
    for (i, multiplier) in multipliers.enumerate().filter(|(_, multiplier)| *multiplier != 0.0) {
        for ((entry, to), from) in change.iter_mut().zip(to.normal(i)).zip(from.normal(i)) {
            *entry -= multiplier * (to - from);
        }
    }
}
