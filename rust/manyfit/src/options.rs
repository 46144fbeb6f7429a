//! Settings of the search and of the local solver, each with its default.

use std::time::Duration;

use crate::error::{Error, check_each, check_length, check_size, check_value};

/// Where local solves begin.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub enum Starts {
    /// Search until the stopping rule is met.
    #[default]
    Auto,
    /// This many local solves. The first is from the problem's guess, if it has one.
    Count(usize),
    /// Exactly these points, one after another, n values each.
    Points(Vec<f64>),
}

/// Settings of a fit. Start from [`Options::default`] and assign to fields.
///
/// ```
/// // One local solve, from the problem's guess.
/// let mut options = manyfit::Options::default();
/// options.starts = manyfit::Starts::Count(1);
/// ```
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Options {
    /// Where local solves begin. Default: [`Starts::Auto`].
    pub starts: Starts,
    /// How many distinct minima to return. Default: 10.
    pub keep: usize,
    /// Seeds the choice of starts. Default: 0.
    pub seed: u64,
    /// The number of threads. Default: one per core. Results do not depend on it.
    pub threads: Option<usize>,
    /// Stop after this long, and return what is finished. Default: no limit.
    pub time_limit: Option<Duration>,
    /// End a local solve after about this many evaluations of the residuals. Default: no limit.
    pub evaluation_limit: Option<u64>,
    /// Take `sigma` as the true noise, instead of scaling the covariance by the misfit.
    /// Default: false.
    pub absolute_sigma: bool,

    /// Iterations allowed to one local solve. Default: 300 + 20 n.
    pub major_iteration_limit: Option<usize>,
    /// Changes of the working set allowed to one QP. Default: 50 + 10 (n + constraints).
    pub minor_iteration_limit: Option<usize>,
    /// A solve converges when the cost could fall by no more than this fraction.
    /// Default: 1e-14, and 1e-11 in a batch.
    pub optimality_tolerance: Option<f64>,
    /// Absolute slack on linear constraints. Default: rounding error, whatever the units.
    pub linear_feasibility_tolerance: Option<f64>,
    /// Absolute slack on nonlinear constraints. Default: 1e-11 of the size of their terms.
    pub nonlinear_feasibility_tolerance: Option<f64>,
    /// The relative accuracy of the model's values. Default: machine precision.
    pub function_precision: f64,
    /// A parameter that moves farther than this is running to infinity. Default: judged from its
    /// growth, whatever the units.
    pub infinite_step_size: Option<f64>,
    /// With r here, no step is longer than r (1 + ‖p‖). Default: only the trust region limits it.
    pub step_limit: Option<f64>,
    /// With r here, a constraint within r (1 + |limit|) of its limit is in the first working set.
    /// Default: 0.
    pub crash_tolerance: f64,
    /// Refine a step along its line until the slope is below this fraction of its first value.
    /// Default: no refinement.
    pub line_search_tolerance: Option<f64>,
    /// Return the Hessian to JᵀJ every so many iterations, unless a nonlinear constraint is
    /// active. Default: whenever JᵀJ predicts better.
    pub reset_frequency: Option<usize>,
    /// Take the first step with the identity as the Hessian, instead of JᵀJ. Default: false.
    pub unit_initial_hessian: bool,

    /// Whether the problem is one of very many, so that microseconds count.
    pub(crate) is_batch: bool,
    /// Whether a long curve is first searched on a sample of its rows.
    pub(crate) thins: bool,
}

/// The most starts that one search may be asked for.
const MAX_STARTS: u64 = 100_000_000;

impl Options {
    /// Checks the options for a problem with `n` parameters.
    pub(crate) fn validate(&self, n: usize) -> Result<(), Error> {
        let starts = match &self.starts {
            Starts::Auto => 1,
            Starts::Count(count) => *count,
            Starts::Points(points) => {
                check_length("starts", points.len(), points.len().next_multiple_of(n))?;
                check_each("starts", points, f64::is_finite, "finite")?;
                points.len() / n
            }
        };
        check_size("the number of starts", starts as f64, MAX_STARTS)?;
        for (what, count) in [
            ("the number of starts", starts),
            ("keep", self.keep),
            ("threads", self.threads.unwrap_or(1)),
        ] {
            check_value(what, count as f64, count > 0, "at least 1")?;
        }
        let positive = [
            ("optimality_tolerance", self.optimality_tolerance),
            ("linear_feasibility_tolerance", self.linear_feasibility_tolerance),
            ("nonlinear_feasibility_tolerance", self.nonlinear_feasibility_tolerance),
            ("function_precision", Some(self.function_precision)),
            ("infinite_step_size", self.infinite_step_size),
            ("step_limit", self.step_limit),
        ];
        for (what, value) in positive {
            value.map_or(Ok(()), |value| check_value(what, value, value > 0.0, "positive"))?;
        }
        for (what, value) in [
            ("crash_tolerance", self.crash_tolerance),
            ("line_search_tolerance", self.line_search_tolerance.unwrap_or(0.0)),
        ] {
            check_value(what, value, (0.0..=1.0).contains(&value), "between 0 and 1")?;
        }
        Ok(())
    }

    /// A copy that does not carry a list of starts.
    pub(crate) fn without_starts(&self) -> Self {
        Self { starts: Starts::Auto, ..*self }
    }
}

impl Default for Options {
    fn default() -> Self {
        Self {
            starts: Starts::Auto,
            keep: 10,
            seed: 0,
            threads: None,
            time_limit: None,
            evaluation_limit: None,
            absolute_sigma: false,
            is_batch: false,
            thins: true,
            major_iteration_limit: None,
            minor_iteration_limit: None,
            optimality_tolerance: None,
            linear_feasibility_tolerance: None,
            nonlinear_feasibility_tolerance: None,
            function_precision: f64::EPSILON,
            infinite_step_size: None,
            step_limit: None,
            crash_tolerance: 0.0,
            line_search_tolerance: None,
            reset_frequency: None,
            unit_initial_hessian: false,
        }
    }
}
