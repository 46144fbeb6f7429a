//! The normal step, for a linearisation that is inconsistent or cannot be met in the trust region.
//!
//! As in Byrd and Omojokun's method (Nocedal and Wright 2006, section 18.5), a short step v reduces the
//! violation as far as it can, and the limits are then widened to admit v. The main QP is thus always
//! feasible.

use super::damping::Damping;
use super::linearization::Linearization;
use crate::linalg::{Poll, Size, add_outer, axpy, scale, triangular};
use crate::local::rules::CHOLESKY_DAMPING;
use crate::qp::{Activity, Qp};
use crate::region::Region;

/// The most times that the set of violated inequalities is revised.
const MOST_ROUNDS: usize = 6;

/// The workspace for: minimise ‖violation after v‖² + ν‖v‖², within the bounds and linear rows.
pub struct Relaxation {
    qp: Qp,
    /// The limit towards which each nonlinear constraint is pulled, if any.
    pulls: Vec<Activity>,
    /// [AᵀA −Aᵀlimits] for those rows, and its factor with damping.
    normal_equations: Vec<f64>,
    factor: Vec<f64>,
    /// The best step so far.
    pub step: Vec<f64>,
    /// The last ν, as a guess for the next.
    damping: f64,
    scratch: Vec<f64>,
}

impl Relaxation {
    pub fn new(region: &Region) -> Self {
        let nonlinear = region.n_nonlinear();
        let (n, rows) = if nonlinear == 0 { (0, 0) } else { (region.n, region.n_linear()) };
        Self {
            qp: Qp::new(n, rows),
            pulls: vec![Activity::Free; nonlinear],
            normal_equations: vec![0.0; n * (n + 1)],
            factor: vec![0.0; n * (n + 1)],
            step: vec![0.0; n],
            damping: 0.0,
            scratch: vec![0.0; n + 1],
        }
    }

    /// Forgets the guesses that the last solve left.
    pub fn clear(&mut self) {
        self.qp.clear();
        self.damping = 0.0;
    }

    /// Finds the step within `radius`, in the norm with these `weights`. Returns the violation left.
    ///
    /// This is Newton's method on a piecewise quadratic (Han 1980): each round takes the constraints
    /// that are violated as equalities, and ignores the rest.
    pub fn solve(
        &mut self,
        size: impl Size,
        linear: &Linearization,
        weights: &[f64],
        radius: f64,
        poll: Poll<'_>,
    ) -> f64 {
        self.step.fill(0.0);
        let mut least = linear.violation_after(None);
        for (pull, index) in self.pulls.iter_mut().zip(linear.nonlinear()) {
            *pull = linear.side(index, 0.0);
        }
        for _ in 0..MOST_ROUNDS {
            self.pose(size, linear);
            if !self.fit_radius(size, linear, weights, radius, poll) {
                break;
            }
            least = self.approach_solution(linear, least);
            let mut is_changed = false;
            for (pull, index) in self.pulls.iter_mut().zip(linear.nonlinear()) {
                if *pull != Activity::Equal {
                    let side = |step| linear.side(index, linear.constraints().value(index, step));
                    let new = Some(side(&self.step)).filter(|&side| side != Activity::Free);
                    let new = new.unwrap_or_else(|| side(self.qp.x()));
                    is_changed |= std::mem::replace(pull, new) != new;
                }
            }
            if !is_changed || least == 0.0 {
                break;
            }
        }
        least
    }

    /// Widens the limits of the nonlinear constraints to admit the step.
    pub fn widen(&self, linear: &Linearization, lower: &mut [f64], upper: &mut [f64]) {
        for index in linear.nonlinear() {
            let value = linear.constraints().value(index, &self.step);
            (lower[index], upper[index]) = if lower[index] == upper[index] {
                (value, value)
            } else {
                (lower[index].min(value), upper[index].max(value))
            };
        }
    }

    fn pose(&mut self, size: impl Size, linear: &Linearization) {
        let n = size.get();
        let (row, equations) =
            (&mut self.scratch[..n + 1], &mut self.normal_equations[..n * (n + 1)]);
        equations.fill(0.0);
        for (&pull, index) in self.pulls.iter().zip(linear.nonlinear()) {
            if pull != Activity::Free {
                row[..n].copy_from_slice(&linear.rows[(index - n) * n..][..n]);
                row[n] = -if pull == Activity::Upper {
                    linear.upper[index]
                } else {
                    linear.lower[index]
                };
                add_outer(size, row.iter().copied(), row, equations);
            }
        }
    }

    /// Searches for ν. False if the QP fails at all of them.
    fn fit_radius(
        &mut self,
        size: impl Size,
        linear: &Linearization,
        weights: &[f64],
        radius: f64,
        poll: Poll<'_>,
    ) -> bool {
        let (n, mut damping) = (size.get(), Damping::new(self.damping, CHOLESKY_DAMPING, radius));
        for _ in (0..Damping::ATTEMPTS).take_while(|_| !size.is_stopped(poll)) {
            let factor = &mut self.factor[..n * (n + 1)];
            factor.copy_from_slice(&self.normal_equations[..n * (n + 1)]);
            for (j, weight) in weights[..n].iter().enumerate() {
                factor[j * (n + 2)] += damping.value.max(CHOLESKY_DAMPING) * weight;
            }
            if triangular::cholesky(size, factor, 0.0) <= 0.0
                || self.qp.solve_polling(factor, &linear.linear_constraints(), poll).is_err()
            {
                damping.raise(100.0 * CHOLESKY_DAMPING);
                continue;
            }
            let weighted = &mut self.scratch[..n];
            let length = Damping::weigh(&self.qp.x()[..n], weights, weighted);
            if damping.fits(length) {
                self.damping = damping.value;
                return true;
            }
            damping.adjust(length, self.qp.reduced_inverse_form(size, factor, weighted));
        }
        false
    }

    /// Moves the step towards the QP's solution, as far as reduces the violation from `least`.
    fn approach_solution(&mut self, linear: &Linearization, least: f64) -> f64 {
        let between = &mut self.scratch[..self.step.len()];
        for share in [1.0, 0.5, 0.2, 0.05, 0.01, 1e-3] {
            between.copy_from_slice(&self.step);
            scale(1.0 - share, between);
            axpy(share, self.qp.x(), between);
            let violation = linear.violation_after(Some(between));
            if violation < least {
                self.step.copy_from_slice(between);
                return violation;
            }
        }
        least
    }
}
