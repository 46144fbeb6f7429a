//! The tests that a point must pass to be called a minimum.
//!
//! First order: the point is feasible, and a full Gauss-Newton step, or a Newton step on the measured
//! Hessian, could lower the cost by no more than the tolerance. Second order: no direction of negative
//! or vanishing curvature leads to a lower cost. Both are ratios of costs, and so have no units.

mod contraction;
mod dead_term;
pub mod divergence;
mod escape;
mod first_order;
mod kink;
mod reduced_hessian;

pub use first_order::{StepTest, at_infeasible};

use super::rules::FULL_OPTIMALITY;
use super::sqp::subproblem::Step;
use super::sqp::{Incumbent, Oracle, Trial};
use super::{Criterion, Goal, Reason};
use crate::status::Status;
use contraction::Lanczos;
use divergence::{Divergence, Symptom};
use kink::{Bundle, KinkTest};
use reduced_hessian::{Measurement, NewtonTest, ReducedHessian};

/// A Gauss-Newton step across this share of some parameter's magnitude is long.
const LONG_STEP: f64 = 0.1;

/// How a solve ended.
#[derive(Clone, Copy, Debug)]
pub struct Ending {
    pub status: Status,
    pub reason: Reason,
    /// The constraint that cannot be met, or the parameter that runs away or has no effect.
    pub offender: Option<usize>,
    /// False if noise stopped the solve short of the tolerance asked for.
    pub is_settled: bool,
}

impl Ending {
    pub fn new(status: Status, reason: Reason) -> Self {
        Self { status, reason, offender: None, is_settled: true }
    }

    pub fn blaming(self, offender: usize) -> Self {
        Self { offender: Some(offender), ..self }
    }
}

impl From<Status> for Ending {
    fn from(status: Status) -> Self {
        Self::new(status, Reason::default())
    }
}

/// What a solve does next.
#[derive(Clone, Copy, Debug)]
pub enum Verdict {
    Proceed,
    /// Go on from the same point, with a new model and trust region.
    Restart,
    /// Go on from the better point that a test has left in the trial.
    Escape,
    /// Go on from the same point, in other units.
    Rescale,
    End(Ending),
}

/// The workspace of the tests.
pub struct Certifier {
    lanczos: Lanczos,
    hessian: ReducedHessian,
    pub bundle: Bundle,
    /// The cost when the tests last failed.
    failed_at: Option<f64>,
}

/// A share of the cost, for a [`Reason`].
fn relative(criterion: Criterion, here: &Incumbent, reduction: f64, threshold: f64) -> Reason {
    criterion.at(reduction / here.point.cost, threshold / here.point.cost)
}

impl Certifier {
    pub fn new(n: usize) -> Self {
        let (lanczos, hessian) = (Lanczos::new(n), ReducedHessian::new(n));
        Self { lanczos, hessian, bundle: Bundle::new(n), failed_at: None }
    }

    pub fn clear(&mut self) {
        self.failed_at = None;
    }

    /// Judges a point from which the model offers only a negligible `step`, or none.
    pub fn examine(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &mut Incumbent,
        trial: &mut Trial,
        divergence: &Divergence,
        step: Option<Step>,
    ) -> Result<Verdict, Status> {
        if let Some(verdict) = at_infeasible(oracle, here, trial)? {
            return Ok(verdict);
        }
        if here.goal == Goal::Explore {
            let runaway = divergence.judge(oracle.task, here, Symptom::Cancellation);
            return Ok(Verdict::End(runaway.unwrap_or(Status::Converged.into())));
        }
        if let Some(ending) = first_order::at_zero_cost(oracle.task, here, divergence) {
            return Ok(Verdict::End(ending));
        }
        let Some(step) = step else {
            let reason = Criterion::Reduction.at(f64::INFINITY, here.tolerances.optimality);
            return self.judge_as_kink(oracle, here, trial, reason);
        };

        // The usual case: Gauss-Newton has converged, and what it omits is too small to make a saddle.
        let (reduction, model) = first_order::gauss_newton(oracle, here, &mut trial.model, &step)?;
        let is_deficient = model.rank.is_some_and(|rank| rank < oracle.region.n);
        let tolerance = 2.0 * here.negligible_reduction();
        if !is_deficient
            && reduction <= tolerance
            && self.lanczos.rules_out_saddle(oracle, here, model, &mut trial.point)?
        {
            let reason = relative(Criterion::Reduction, here, reduction, tolerance);
            return Ok(Verdict::End(Ending::new(Status::Converged, reason)));
        }

        // At a minimum that the data determine, the step would be a minute share of any magnitude.
        let is_blocked = reduction.is_finite() && here.reach(model.step()) * LONG_STEP < 1.0;

        // Where JᵀJ is ill-conditioned, the error of a measured Hessian would swamp what this step knows.
        if reduction.is_finite() && reduction > here.significant_reduction() && model.rank.is_some()
        {
            model.advance(oracle.region, &here.point.p, &mut trial.point.p);
            if trial.improves(oracle, here, here.significant_reduction())? {
                return Ok(Verdict::Escape);
            }
        }

        match self.hessian.test(oracle, here, trial, divergence)? {
            NewtonTest::Better => Ok(Verdict::Escape),
            NewtonTest::Undefined => {
                Ok(Verdict::End(Ending::new(Status::Stalled, Criterion::Undefined.at(0.0, 0.0))))
            }
            NewtonTest::Measured(mut findings) => {
                if (is_deficient || is_blocked) && findings.failure.is_none() {
                    findings.failure = divergence.judge(oracle.task, here, Symptom::Indeterminacy);
                }
                if is_blocked && findings.failure.is_none() {
                    findings.failure = divergence::lost_in_rounding(oracle.task, here);
                }
                findings.reduction = findings.reduction.min(reduction);
                self.judge(oracle, here, trial, findings)
            }
        }
    }

    /// Judges a point by the reduction that a Newton step on the measured Hessian could make.
    fn judge(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &mut Incumbent,
        trial: &mut Trial,
        Measurement { reduction, doubt, failure }: Measurement,
    ) -> Result<Verdict, Status> {
        let (cost, significant) = (here.point.cost, here.significant_reduction());
        let is_settled = reduction <= here.negligible_reduction();
        // A try that closed a tenth of the gap is worth another, however small the gap.
        let enough = (0.1 * reduction + 4.0 * here.cost_noise()).min(significant);
        if !is_settled && self.failed_at.is_none_or(|before| (before - cost).abs() > enough) {
            self.failed_at = Some(cost);
            return Ok(Verdict::Restart);
        }
        let reason = relative(Criterion::Reduction, here, reduction, significant + doubt);
        if reduction <= significant + doubt {
            let converged = Ending { is_settled, ..Ending::new(Status::Converged, reason) };
            return Ok(Verdict::End(failure.unwrap_or(converged)));
        }
        // A loose tolerance only saves steps near a smooth minimum. It must not make this one fail.
        if here.tolerances.optimality > FULL_OPTIMALITY {
            here.tolerances.optimality = FULL_OPTIMALITY;
            return Ok(Verdict::Restart);
        }
        self.judge_as_kink(oracle, here, trial, reason)
    }

    /// Judges a point that has failed for this `reason` as the minimum of a smooth cost.
    fn judge_as_kink(
        &mut self,
        oracle: &mut Oracle<'_, '_>,
        here: &Incumbent,
        trial: &mut Trial,
        reason: Reason,
    ) -> Result<Verdict, Status> {
        Ok(match self.bundle.test(oracle, here, trial)? {
            KinkTest::Better => Verdict::Escape,
            KinkTest::Minimum(reason) => Verdict::End(Ending::new(Status::Converged, reason)),
            KinkTest::Unknown => Verdict::End(Ending::new(Status::Stalled, reason)),
        })
    }
}
