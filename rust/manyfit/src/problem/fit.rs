//! The result of fitting one data set, and ways to read results.

use std::fmt;

use super::{Fits, Setting, message};
use crate::error::Error;
use crate::objective::Loss;
use crate::options::Options;
use crate::qp::Activity;
use crate::search::{Entry, Findings};
use crate::statistics::{Derived, Estimate, Quantity, Uncertainty};
use crate::status::{Status, Stop};

/// The best point that a search found, with its error bars and its rivals. It prints as a
/// short report.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fit {
    /// The parameters' names.
    pub names: Vec<String>,
    /// Their values.
    pub values: Vec<f64>,
    /// Their standard errors: zero if fixed or held by a bound, infinite if undetermined.
    pub stderr: Vec<f64>,
    /// Their covariance, n × n.
    pub covariance: Vec<f64>,
    /// Whether the data leave each undetermined.
    pub undetermined: Vec<bool>,
    /// Half the sum of the squared, weighted residuals, or its counterpart under the loss.
    pub cost: f64,
    /// The number of data points, without those that were left out.
    pub points: usize,
    /// That, less the number of directions which they determine.
    pub dof: usize,
    /// How the solve that reached this point ended.
    pub status: Status,
    /// Why the search made no more starts.
    pub stop: Stop,
    /// Both of those, in words.
    pub message: String,
    /// The bounds that are active, then all linear constraints, then all nonlinear ones.
    pub constraints: Vec<Constraint>,
    /// The distinct minima, best first. The first is this point, if it is feasible.
    pub minima: Vec<Minimum>,
    /// Where the solve from the guess ended, if that is feasible, whether or not it is among them.
    pub from_guess: Option<Minimum>,
    /// The cost at which each start ended; infinite if it ended infeasible.
    pub start_costs: Vec<f64>,
    /// The iterations taken to reach this point.
    pub iterations: usize,
    /// Evaluations of the model in the whole search.
    pub evaluations: u64,
    pub(crate) loss: Loss,
    pub(crate) is_weighted: bool,
    /// Whether the size of the noise is known.
    pub(crate) is_absolute: bool,
}

/// The state of a bound or a constraint at a solution.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Constraint {
    /// Its text, or the label that it was given.
    pub label: String,
    /// Whether it holds the solution back, and at which limit.
    pub activity: Activity,
    /// The rate at which the cost rises with that limit.
    pub multiplier: f64,
    /// The parameter, if this is a bound.
    pub parameter: Option<usize>,
}

impl Constraint {
    /// Whether it holds the solution back.
    pub fn is_active(&self) -> bool {
        self.activity != Activity::Free
    }
}

/// One of the distinct minima.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Minimum {
    /// The parameters there.
    pub values: Vec<f64>,
    /// The cost there.
    pub cost: f64,
    /// The number of starts that reached it.
    pub hits: usize,
    /// [`Status::Converged`], except that the best point is listed whatever its status.
    pub status: Status,
    /// Whether the solve from the guess reached it.
    pub is_from_guess: bool,
}

impl Fit {
    /// Whether this is a feasible point that passes the tests for a minimum.
    pub fn success(&self) -> bool {
        self.status.is_success()
    }

    /// The value of the parameter `name`.
    pub fn value(&self, name: &str) -> Option<f64> {
        self.names.iter().position(|known| known == name).map(|j| self.values[j])
    }

    /// The constraint that was given with this text or label, or an active bound such as `a >= 0`.
    pub fn constraint(&self, label: &str) -> Option<&Constraint> {
        self.constraints.iter().find(|constraint| constraint.label == label)
    }

    /// The value of a formula in the parameters, such as `log(2)*tau`, and its linearised error.
    pub fn derive(&self, formula: &str) -> Result<Derived, Error> {
        Ok(self.estimate().derive(&mut Quantity::parse(formula, &self.names)?))
    }

    /// Akaike's information criterion, m ln(2 cost / m) + 2k, for m points and k = m − dof. Where
    /// the noise is known, the first term is 2 cost. Of models of the same data, the lowest is best.
    pub fn aic(&self) -> f64 {
        self.estimate().aic()
    }

    /// The Bayesian information criterion: the same, with k ln m for 2k.
    pub fn bic(&self) -> f64 {
        self.estimate().bic()
    }

    pub(crate) fn estimate(&self) -> Estimate<'_> {
        let Self { ref values, ref covariance, cost, points, dof, is_absolute, .. } = *self;
        Estimate { values, covariance, cost, points, dof, is_absolute }
    }

    pub(super) fn new(
        setting: &Setting<'_>,
        mut findings: Findings,
        points: usize,
        options: &Options,
    ) -> Self {
        let (n, message) = (setting.region.n, message::compose(setting, &findings));
        let describe = |entry: &Entry, cost: f64| Minimum {
            values: entry.solution.p.clone(),
            cost,
            hits: entry.hits,
            status: entry.solution.status,
            is_from_guess: findings.from_guess.is_some() && entry.first == 0,
        };
        let is_feasible = |entry: &&Entry| entry.solution.violation == 0.0;
        let (mut minima, mut floor) = (Vec::new(), 0.0);
        for entry in findings.entries.iter().filter(is_feasible) {
            // Ties are ordered by other things, and rounding must not make them look unsorted.
            floor = entry.solution.cost.max(floor);
            minima.push(describe(entry, floor));
        }
        let from_guess = findings.from_guess.as_ref().filter(is_feasible);
        let from_guess = from_guess.map(|entry| describe(entry, entry.solution.cost));
        let best = findings.entries.swap_remove(0);
        let (solution, uncertainty) =
            (best.solution, best.uncertainty.unwrap_or_else(|| Uncertainty::unknown(n)));
        let is_listed = |index: usize| index >= n || solution.activity[index] != Activity::Free;
        let describe = |index: usize| Constraint {
            label: message::label(setting, index, solution.activity[index]),
            activity: solution.activity[index],
            multiplier: solution.multipliers[index],
            parameter: (index < n).then_some(index),
        };
        Self {
            names: setting.names.clone(),
            stderr: (0..n).map(|j| uncertainty.stderr(j)).collect(),
            covariance: uncertainty.covariance,
            undetermined: uncertainty.undetermined,
            cost: solution.cost,
            dof: uncertainty.dof,
            status: solution.status,
            stop: findings.stop,
            message,
            constraints: (0..setting.region.total())
                .filter(|&index| is_listed(index))
                .map(describe)
                .collect(),
            minima,
            from_guess,
            start_costs: findings.costs,
            iterations: solution.iterations,
            evaluations: findings.evaluations,
            values: solution.p,
            points,
            loss: setting.loss.0,
            is_weighted: setting.weights.is_some(),
            is_absolute: options.absolute_sigma || setting.loss.0 == Loss::Poisson,
        }
    }
}

impl fmt::Display for Fit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "{}", self.message)?;
        let width = self.names.iter().map(|name| name.chars().count()).max().unwrap_or(0);
        for ((name, value), stderr) in self.names.iter().zip(&self.values).zip(&self.stderr) {
            writeln!(f, "  {name:width$} = {value:.6e} ± {stderr:.1e}")?;
        }
        for active in self.constraints.iter().filter(|constraint| constraint.is_active()) {
            writeln!(f, "  active: {}, with multiplier {:.3e}", active.label, active.multiplier)?;
        }
        write!(f, "  cost {:.6e}, with {} degrees of freedom", self.cost, self.dof)
    }
}

impl Fits {
    /// Each curve's value of one parameter, given by its place in
    /// [`Problem::names`](super::Problem::names).
    ///
    /// # Panics
    /// The iterator panics if there is no such parameter.
    pub fn values_of(&self, parameter: usize) -> impl ExactSizeIterator<Item = f64> {
        let n = self.values.len().checked_div(self.cost.len()).unwrap_or(1);
        self.values.chunks_exact(n).map(move |values| values[parameter])
    }
}
