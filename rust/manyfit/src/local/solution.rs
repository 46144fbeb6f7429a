//! What a local solve reports: at each iteration, and at its end.

use super::Reason;
use crate::qp::Activity;
use crate::region::Region;
use crate::status::Status;

/// The end of a local solve.
#[derive(Clone, Debug, PartialEq)]
pub struct Solution {
    /// The last point.
    pub p: Vec<f64>,
    /// Its cost, or infinity if it was never evaluated.
    pub cost: f64,
    /// How the solve ended.
    pub status: Status,
    /// The constraint that cannot be met, or the parameter that runs to infinity.
    pub offender: Option<usize>,
    /// The test behind `status`.
    pub reason: Reason,
    /// False if a converged solve was stopped by noise, short of the tolerance asked for.
    pub settled: bool,
    /// Zero at a feasible point; otherwise the sum of the violations.
    pub violation: f64,
    /// Accepted steps.
    pub iterations: usize,
    /// Evaluations of the residuals.
    pub evaluations: u64,
    /// λ with ∇cost = Σ λᵢ ∇cᵢ, for bounds, linear rows and nonlinear constraints.
    pub multipliers: Vec<f64>,
    /// The working set, in the same order.
    pub activity: Vec<Activity>,
    /// For each parameter, a move that would change the fit entirely.
    pub lengths: Vec<f64>,
    /// How large each parameter has lately been.
    pub magnitudes: Vec<f64>,
    /// The rounding error in the norm of the residuals.
    pub noise: f64,
    /// The further error from terms that dwarf the data, such as a phase of 10¹² radians.
    pub blur: f64,
}

impl Solution {
    /// The record of a solve that has not begun.
    pub fn new(region: &Region) -> Self {
        Self {
            p: vec![f64::NAN; region.n],
            cost: f64::INFINITY,
            status: Status::Interrupted,
            offender: None,
            reason: Reason::default(),
            settled: true,
            violation: f64::INFINITY,
            iterations: 0,
            evaluations: 0,
            multipliers: vec![0.0; region.total()],
            activity: vec![Activity::Free; region.total()],
            lengths: vec![0.0; region.n],
            magnitudes: vec![0.0; region.n],
            noise: 0.0,
            blur: 0.0,
        }
    }

    /// Takes the status of `other`, and its grounds.
    pub fn adopt_verdict(&mut self, other: &Self) {
        (self.status, self.offender, self.reason) = (other.status, other.offender, other.reason);
    }
}

/// The state of a local solve once it has a step from a new point.
#[derive(Clone, Debug, PartialEq)]
pub struct Iteration {
    /// Steps accepted so far.
    pub major: usize,
    /// Changes of the QP's working set at this point.
    pub minor: usize,
    /// The length of the last step, relative to 1 + ‖p‖.
    pub step: f64,
    /// Evaluations of the residuals so far.
    pub evaluations: u64,
    /// The parameters.
    pub p: Vec<f64>,
    /// The values of the nonlinear constraints.
    pub c: Vec<f64>,
    /// The cost.
    pub cost: f64,
    /// The merit function.
    pub merit: f64,
    /// Its penalty parameter.
    pub penalty: f64,
    /// The norm of the nonlinear constraints' violations.
    pub violation: f64,
    /// The norm of the gradient's part in the null space of the working set.
    pub projected_gradient: f64,
    /// The QP's multipliers.
    pub multipliers: Vec<f64>,
    /// The QP's working set.
    pub activity: Vec<Activity>,
    /// The diagonal of the scaled Hessian's factor.
    pub hessian_diagonal: Vec<f64>,
    /// That of the reduced Hessian's factor.
    pub reduced_diagonal: Vec<f64>,
    /// That of the triangle of the working set's scaled normals.
    pub working_diagonal: Vec<f64>,
    /// Whether the quasi-Newton term is in use.
    pub quasi_newton: bool,
    /// Whether the linearised constraints had to be relaxed.
    pub relaxed: bool,
    /// Whether the trust region limited the step.
    pub limited: bool,
    /// Whether differences have turned central.
    pub refined: bool,
    /// Whether JᵀJ gave way to a QR factorisation.
    pub orthogonal: bool,
    /// Whether the predicted gain is negligible.
    pub stationary: bool,
    /// Whether the point is feasible.
    pub feasible: bool,
}

/// Follows local solves, one at a time, on the calling thread.
pub trait Observer: Send {
    /// Called at each new point. Returns whether the run should go on.
    fn iteration(&mut self, iteration: &Iteration) -> bool;

    /// Called at the end of each local solve. Returns whether the run should go on.
    fn solved(&mut self, solution: &Solution) -> bool;
}
