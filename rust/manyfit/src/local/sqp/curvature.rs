//! The quasi-Newton term: what JᵀJ leaves out of the Hessian of the Lagrangian,
//!
//! S = Σ rᵢ ∇²rᵢ − Σ λᵢ ∇²cᵢ.
//!
//! Each constraint has its own estimate, so that the wild multipliers of early iterations leave
//! no trace. The residuals' part is used only while it predicts better than Gauss-Newton does
//! (Dennis, Gay and Welsch 1981).

use crate::objective::Point;

use crate::linalg::{Size, add_outer, axpy, dot, quadratic_form, scale, subtract, with_size};
use crate::region::Region;

/// A step that leaves less than this share of the cost shows Gauss-Newton to be at work.
const FAST_FALL: f64 = 0.8;

pub struct Curvature {
    n: usize,
    of_residuals: Vec<f64>,
    /// Whether `of_residuals` is other than zero, and whether it is in use.
    learning: bool,
    trusted: bool,
    of_constraints: Vec<f64>,
    /// The multipliers of the nonlinear constraints.
    multipliers: Vec<f64>,
    total: Vec<f64>,
    step: Vec<f64>,
    change: Vec<f64>,
}

impl Curvature {
    pub fn new(region: &Region) -> Self {
        let (n, nonlinear) = (region.n, region.n_nonlinear());
        Self {
            n,
            of_residuals: vec![0.0; n * n],
            learning: false,
            trusted: false,
            of_constraints: vec![0.0; nonlinear * n * n],
            multipliers: vec![0.0; nonlinear],
            total: vec![0.0; n * n],
            step: vec![0.0; n],
            change: vec![0.0; n],
        }
    }

    pub fn clear(&mut self) {
        self.forget_residuals();
        if !self.multipliers.is_empty() {
            self.of_constraints.fill(0.0);
            self.multipliers.fill(0.0);
        }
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
        for (hessian, multiplier) in
            self.of_constraints.chunks_exact(self.n * self.n).zip(&self.multipliers)
        {
            axpy(-multiplier, hessian, &mut self.total);
        }
        Some(&self.total)
    }

    /// Takes in a very short step, one of an orthogonal set that measures S.
    pub fn measure(&mut self, from: &Point, to: &Point, inverse: &[f64]) {
        self.learn_constraints(self.n, from, to, inverse, Update::Symmetric);
        unexplained_change(self.n, from, to, &self.step, &mut self.change);
        secant_update(
            self.n,
            &mut self.of_residuals,
            &self.step,
            &mut self.change,
            inverse,
            Update::Symmetric,
        );
        (self.learning, self.trusted) = (true, true);
    }

    #[inline]
    fn learn_constraints(
        &mut self,
        size: impl Size,
        from: &Point,
        to: &Point,
        inverse: &[f64],
        update: Update,
    ) {
        let n = size.get();
        subtract(&to.p[..n], &from.p[..n], &mut self.step[..n]);
        for (i, hessian) in self.of_constraints.chunks_exact_mut(n * n).enumerate() {
            subtract(&to.normals[i * n..][..n], &from.normals[i * n..][..n], &mut self.change[..n]);
            secant_update(size, hessian, &self.step, &mut self.change, inverse, update);
        }
    }

    /// Learns from the step between two linearised points. `inverse` is the scaling 1 / D.
    pub fn learn(&mut self, from: &Point, to: &Point, inverse: &[f64]) {
        with_size!(self.n, size => self.learn_sized(size, from, to, inverse));
    }

    fn learn_sized(&mut self, size: impl Size, from: &Point, to: &Point, inverse: &[f64]) {
        let n = size.get();
        self.learn_constraints(size, from, to, inverse, Update::RankOne);
        // While the cost falls fast the residuals are small enough for Gauss-Newton (Fletcher and Xu 1987).
        if to.cost < FAST_FALL * from.cost {
            return self.forget_residuals();
        }
        let gauss_newton = unexplained_change(size, from, to, &self.step, &mut self.change);
        let observed = dot(&self.step[..n], &self.change[..n]);
        let matters = observed.abs() > 0.1 * gauss_newton;
        if !self.learning && !matters {
            return;
        }
        let predicted = quadratic_form(&self.of_residuals, n, &self.step[..n]);
        let error = (observed - predicted).abs();
        self.trusted = if self.trusted {
            error <= observed.abs() + 0.1 * gauss_newton
        } else {
            matters && error <= 0.5 * observed.abs()
        };
        if predicted.abs() > 2.0 * observed.abs() + 0.1 * gauss_newton {
            scale((observed / predicted).abs(), &mut self.of_residuals);
        }
        secant_update(
            size,
            &mut self.of_residuals,
            &self.step,
            &mut self.change,
            inverse,
            Update::RankOne,
        );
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

#[derive(Clone, Copy, PartialEq)]
enum Update {
    /// The symmetric rank-one formula where that is safe, else the other.
    RankOne,
    /// Powell's symmetric Broyden formula, in the scaled norm.
    Symmetric,
}

/// Makes B s = y. Overwrites `y`.
fn secant_update(
    size: impl Size,
    b: &mut [f64],
    s: &[f64],
    y: &mut [f64],
    inverse: &[f64],
    update: Update,
) {
    let n = size.get();
    let (b, s, y, inverse) = (&mut b[..n * n], &s[..n], &mut y[..n], &inverse[..n]);
    let metric = |j: usize| if inverse[j] > 0.0 { s[j] / inverse[j] / inverse[j] } else { 0.0 };
    let (mut error_square, mut step_square) = (0.0, 0.0);
    for (j, row) in b.chunks_exact(n).enumerate() {
        y[j] = if inverse[j] > 0.0 { y[j] - dot(row, s) } else { 0.0 };
        error_square += (y[j] * inverse[j]).powi(2);
        step_square += s[j] * metric(j);
    }
    if !(error_square / step_square).is_normal() {
        return;
    }
    let along = dot(y, s);
    if update == Update::RankOne && along.abs() > 0.01 * error_square.sqrt() * step_square.sqrt() {
        return add_outer(y.iter().map(|y| y * (1.0 / along)), y, b);
    }
    // B += u wᵀ + w uᵀ, with w = D²s / sᵀD²s and u = y − ½(yᵀs) w.
    let w = |j: usize| metric(j) / step_square;
    (0..n).for_each(|j| y[j] -= 0.5 * along * w(j));
    for i in 0..n {
        let w_i = w(i);
        for j in 0..n {
            b[i * n + j] += w_i * y[j];
            b[j * n + i] += w_i * y[j];
        }
    }
}
