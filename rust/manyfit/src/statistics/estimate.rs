//! What follows from a solution and its covariance alone: derived quantities, bands and criteria.

use super::quantile;
use super::variance::residual_variance;
use crate::error::{Error, check_length, check_value};
use crate::expr::{Graph, Node, Symbols, System, parse_expression};
use crate::function;

/// A solution, with what is known of its accuracy.
#[derive(Clone, Copy)]
pub struct Estimate<'a> {
    /// The parameters.
    pub values: &'a [f64],
    /// Their covariance, n × n.
    pub covariance: &'a [f64],
    /// The cost there.
    pub cost: f64,
    /// The number of data points.
    pub points: usize,
    /// That, less the directions which they determine.
    pub dof: usize,
    /// Whether the size of the noise is known, and so not judged by the misfit.
    pub is_absolute: bool,
}

/// A function of the parameters, with its linearised standard error.
#[derive(Clone, Copy, Debug, PartialEq)]
#[non_exhaustive]
pub struct Derived {
    /// Its value at the solution.
    pub value: f64,
    /// Infinite if it involves a parameter that is undetermined.
    pub stderr: f64,
}

/// Limits on either side of a fitted curve.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Band {
    /// The lower limit at each point.
    pub lower: Vec<f64>,
    /// The upper one.
    pub upper: Vec<f64>,
}

/// The noise of a new measurement, which a prediction band takes in.
#[derive(Clone, Copy)]
pub enum Scatter<'a> {
    /// None: the band is that of the curve itself.
    None,
    /// That of the fit's residuals.
    Uniform,
    /// That times a σ for each point.
    Sigma(&'a [f64]),
    /// That of a count, whose variance is its mean.
    Counts,
}

impl Estimate<'_> {
    /// The variance of a weighted residual.
    fn variance(&self) -> f64 {
        residual_variance(self.cost, self.dof, self.is_absolute)
    }

    /// The standard errors that an interval of this `level` spans on each side.
    pub(crate) fn quantile(&self, level: f64) -> f64 {
        if self.is_absolute { quantile::normal(level) } else { quantile::student(level, self.dof) }
    }

    /// How far the cost rises at so many standard errors.
    pub(crate) fn rise(&self, errors: f64) -> f64 {
        0.5 * errors * errors * self.variance()
    }

    /// The magnitude of parameter `j` and any finite error, together; infinite if it has neither.
    pub(super) fn size(&self, j: usize) -> f64 {
        let error = self.covariance[j * (self.values.len() + 1)].sqrt();
        let size = self.values[j].abs() + if error.is_finite() { error } else { 0.0 };
        if size > 0.0 { size } else { f64::INFINITY }
    }

    /// gᵀCg, for a quantity with the `gradient` g. Parameters that it does not involve do not count.
    pub(crate) fn variance_along(&self, gradient: &[f64]) -> f64 {
        let (n, mut sum) = (gradient.len(), 0.0);
        let involved = || gradient.iter().enumerate().filter(|(_, slope)| **slope != 0.0);
        for (j, by_j) in involved() {
            match self.covariance[j * (n + 1)] {
                f64::INFINITY => return f64::INFINITY,
                // A parameter that is held adds nothing, even where the slope is infinite.
                0.0 => continue,
                _ => {}
            }
            let entries = involved().map(|(k, by_k)| (self.covariance[j * n + k], by_k));
            sum += entries.filter(|(c, _)| *c != 0.0).map(|(c, by_k)| by_j * c * by_k).sum::<f64>();
        }
        if sum < 0.0 { 0.0 } else { sum }
    }

    /// A quantity and its error.
    pub fn derive(&self, quantity: &mut Quantity) -> Derived {
        let value = quantity.at(self.values);
        let variance = self.variance_along(&quantity.gradient);
        Derived { value, stderr: if value.is_nan() { value } else { variance.sqrt() } }
    }

    /// The band about a `curve`, whose `jacobian` is given by rows.
    pub fn band(
        &self,
        curve: &[f64],
        jacobian: &[f64],
        scatter: Scatter<'_>,
        level: f64,
    ) -> Result<Band, Error> {
        check_level(level)?;
        check_length("the Jacobian", jacobian.len(), curve.len() * self.values.len())?;
        if let Scatter::Sigma(sigma) = scatter {
            check_length("sigma", sigma.len(), curve.len())?;
        }
        let errors = self.quantile(level);
        let limits = |(i, row): (usize, &[f64])| {
            let noise = match scatter {
                Scatter::None => 0.0,
                Scatter::Uniform => self.variance(),
                Scatter::Sigma(sigma) => self.variance() * sigma[i] * sigma[i],
                Scatter::Counts => curve[i].max(0.0),
            };
            let error = (self.variance_along(row) + noise).sqrt();
            let half = if error == 0.0 { 0.0 } else { errors * error };
            (curve[i] - half, curve[i] + half)
        };
        let (lower, upper) =
            jacobian.chunks_exact(self.values.len()).enumerate().map(limits).unzip();
        Ok(Band { lower, upper })
    }

    /// Akaike's information criterion.
    pub fn aic(&self) -> f64 {
        self.criterion(2.0)
    }

    /// The Bayesian information criterion.
    pub fn bic(&self) -> f64 {
        self.criterion((self.points as f64).ln())
    }

    /// −2 ln(likelihood), but for a constant of the data, with a `penalty` for each parameter.
    fn criterion(&self, penalty: f64) -> f64 {
        let (m, squares) = (self.points as f64, 2.0 * self.cost);
        let misfit = if self.is_absolute { squares } else { m * (squares / m).ln() };
        misfit + penalty * (m - self.dof as f64)
    }
}

/// Refuses a level of confidence that is no probability.
pub fn check_level(level: f64) -> Result<(), Error> {
    check_value("level", level, 0.0 < level && level < 1.0, "between 0 and 1, such as 0.95")
}

/// A parameter, or a formula in the parameters.
#[derive(Clone)]
pub struct Quantity {
    pub(crate) form: Form,
    /// At the last point that it was evaluated at.
    pub(super) gradient: Vec<f64>,
}

#[derive(Clone)]
pub enum Form {
    Parameter(usize),
    Formula(System),
}

impl Quantity {
    /// Reads a formula in the parameters `names`. A name stands for itself, whatever its letters.
    pub fn parse(text: &str, names: &[String]) -> Result<Self, Error> {
        let n = names.len();
        let form = if let Some(j) = names.iter().position(|name| name == text) {
            Form::Parameter(j)
        } else {
            let symbols =
                &mut Symbols { params: names.to_vec(), closed: true, ..Symbols::default() };
            let mut graph = Graph::new();
            let root = parse_expression(text, &mut graph, symbols)?;
            match graph.node(root) {
                Node::Param(j) => Form::Parameter(j),
                _ => Form::Formula(System::new(&graph, &[root], n)?),
            }
        };
        Ok(Self { form, gradient: vec![0.0; n] })
    }

    /// Its value at `p`. This also sets its gradient.
    pub(super) fn at(&mut self, p: &[f64]) -> f64 {
        match &mut self.form {
            Form::Parameter(j) => {
                self.gradient[*j] = 1.0;
                p[*j]
            }
            Form::Formula(system) => {
                let mut value = [f64::NAN];
                // A formula never halts.
                let _ = function::evaluate(system, p, &mut value, Some(&mut self.gradient));
                value[0]
            }
        }
    }
}
