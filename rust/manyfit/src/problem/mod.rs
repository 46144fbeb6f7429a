//! Stating a problem: a model, and what is known of its parameters.

mod batch;
mod closure;
mod complex;
mod evaluate;
mod fit;
mod intervals;
mod message;
mod multistart;
mod shared;
mod solve;

pub use batch::{Curves, Fits, Question};
pub use fit::{Constraint, Fit, Minimum};
pub use intervals::Inquiry;
pub use multistart::{End, Exit, Found, Functions, Journal, Multistart};
pub use shared::{Part, SharedFits, fit_shared, shared_intervals};
pub use solve::Hooks;

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use crate::error::{Error, check_each, check_interval, check_length, check_size, check_value};
use crate::expr::{Graph, MAX_PARAMETERS, Symbols, System, parse_constraint};
use crate::function::{Derivatives, FiniteDifferences, Function, Stack, Supplied};
use crate::model::Model;
use crate::objective::{Correlation, Loss, Residuals, weights_of};
use crate::region::Region;
use closure::{Closure, Fill};

/// A model with its bounds and constraints, ready to be fitted to one data set or to many.
///
/// The cost is ½ Σ ((fᵢ(p) − yᵢ) / σᵢ)². See the [crate's documentation](crate) for examples.
pub struct Problem<'a> {
    source: Residuals<'a>,
    constraints: Stack<'a>,
    setting: Setting<'a>,
}

impl fmt::Debug for Problem<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Problem")
            .field("names", &self.setting.names)
            .field("rows", &self.source.rows())
            .field("constraints", &self.setting.labels)
            .finish_non_exhaustive()
    }
}

/// The parts of a problem that threads share.
struct Setting<'a> {
    names: Vec<String>,
    program: Option<Arc<Model>>,
    columns: Vec<Cow<'a, [f64]>>,
    /// 1 / σ, which is zero in a gap.
    weights: Option<Vec<f64>>,
    region: Region,
    /// One for each linear row, then for each nonlinear constraint.
    labels: Vec<String>,
    /// NaN where there is none.
    guess: Vec<f64>,
    loss: (Loss, f64),
    omit_nan: bool,
}

impl Setting<'_> {
    /// That of parameters of which nothing is known but their names.
    fn new(names: Vec<String>) -> Self {
        Self {
            program: None,
            columns: Vec::new(),
            weights: None,
            region: Region::unbounded(names.len()),
            labels: Vec::new(),
            guess: vec![f64::NAN; names.len()],
            loss: (Loss::Linear, 1.0),
            omit_nan: false,
            names,
        }
    }
}

/// The most memory that a closure's Jacobian may take.
const MAX_JACOBIAN_BYTES: u64 = 1 << 33;

impl<'a> Problem<'a> {
    /// A curve given by a formula in the named data variables. Every other name in it is a
    /// parameter, in order of first appearance.
    pub fn formula(text: &str, data: &[(&str, &'a [f64])]) -> Result<Self, Error> {
        let variables: Vec<_> = data.iter().map(|(name, _)| name.to_string()).collect();
        let program = Model::formula(text, &variables)?;
        let rows = count_points(&program, data)?;
        Self::compiled(
            Arc::new(program),
            data.iter().map(|(_, values)| Cow::from(*values)).collect(),
            rows,
        )
    }

    /// Residuals given by formulas in the parameters `names`, for [`Self::minimize`].
    ///
    /// ```
    /// # use manyfit::{Options, Problem};
    /// let fit = Problem::residuals(&["u", "v"], &["u - 3", "v - 4"])?
    ///     .constraint("u == v")?
    ///     .minimize(&Options::default())?;
    /// assert!((fit.values[0] - 3.5).abs() < 1e-7);
    /// # Ok::<(), manyfit::Error>(())
    /// ```
    pub fn residuals(names: &[&str], formulas: &[&str]) -> Result<Self, Error> {
        let program = Model::system(formulas, Some(owned(names)), &[] as &[&str])?;
        Self::compiled(Arc::new(program), Vec::new(), 0)
    }

    /// A closure that writes the model's `rows` values, given the parameters. Its Jacobian is found
    /// by differences. It may be called from several threads at once, but only inside the bounds.
    /// It is called inside the linear constraints too, except that a difference may step just across
    /// one. Where the model is undefined, it should write NaN.
    pub fn from_fn(
        names: &[&str],
        rows: usize,
        values: impl Fn(&[f64], &mut [f64]) + Send + Sync + 'a,
    ) -> Result<Self, Error> {
        Self::opaque(owned(names), closure(names.len(), rows, Arc::new(values), None)?, Vec::new())
    }

    /// The same, with a closure that writes the Jacobian column by column: ∂fᵢ/∂pⱼ at `j * rows + i`.
    /// An element that it never writes is found by differences.
    ///
    /// ```
    /// # use manyfit::{Options, Problem};
    /// let (t, y) = ([0.0, 1.0, 2.0], [1.0, 3.0, 9.0]);
    /// let values = |p: &[f64], out: &mut [f64]| {
    ///     for (i, t) in t.iter().enumerate() {
    ///         out[i] = p[0] * (p[1] * t).exp();
    ///     }
    /// };
    /// let jacobian = |p: &[f64], out: &mut [f64]| {
    ///     let (by_a, by_k) = out.split_at_mut(t.len());
    ///     for (i, t) in t.iter().enumerate() {
    ///         by_a[i] = (p[1] * t).exp();
    ///         by_k[i] = p[0] * t * by_a[i];
    ///     }
    /// };
    /// let fit = Problem::from_fn_with_jacobian(&["a", "k"], t.len(), values, jacobian)?
    ///     .fit(&y, &Options::default())?;
    /// assert!((fit.values[1] - 3f64.ln()).abs() < 1e-9);
    /// # Ok::<(), manyfit::Error>(())
    /// ```
    pub fn from_fn_with_jacobian(
        names: &[&str],
        rows: usize,
        values: impl Fn(&[f64], &mut [f64]) + Send + Sync + 'a,
        jacobian: impl Fn(&[f64], &mut [f64]) + Send + Sync + 'a,
    ) -> Result<Self, Error> {
        Self::opaque(
            owned(names),
            closure(names.len(), rows, Arc::new(values), Some(Arc::new(jacobian)))?,
            Vec::new(),
        )
    }

    #[doc(hidden)]
    pub fn compiled(
        program: Arc<Model>,
        columns: Vec<Cow<'a, [f64]>>,
        rows: usize,
    ) -> Result<Self, Error> {
        let source = program.bind(&columns.iter().map(AsRef::as_ref).collect::<Vec<_>>(), rows)?;
        Self::new(program.names.clone(), source, Some(program), columns)
    }

    /// A model of which only values can be had; `columns` only suggest the scales of starts.
    #[doc(hidden)]
    pub fn opaque(
        names: Vec<String>,
        model: Box<dyn Function + 'a>,
        columns: Vec<Cow<'a, [f64]>>,
    ) -> Result<Self, Error> {
        let source = Residuals::new(model, names.len());
        Self::new(names, source, None, columns)
    }

    fn new(
        names: Vec<String>,
        source: Residuals<'a>,
        program: Option<Arc<Model>>,
        columns: Vec<Cow<'a, [f64]>>,
    ) -> Result<Self, Error> {
        let n = names.len();
        check_size("the number of parameters", n as f64, MAX_PARAMETERS as u64)?;
        if n == 0 || source.rows() == 0 {
            return Err(Error::Degenerate(format!(
                "the model has no {}",
                if n == 0 { "parameters" } else { "values" }
            )));
        }
        if let Some(j) = (0..n).find(|&j| names[..j].contains(&names[j])) {
            return Err(Error::Degenerate(format!("the parameter {:?} is named twice", names[j])));
        }
        let setting = Setting { program, columns, ..Setting::new(names) };
        Ok(Self { source, constraints: Stack::default(), setting })
    }

    /// The parameters' names, in the order that all arrays follow.
    pub fn names(&self) -> &[String] {
        &self.setting.names
    }

    fn index_of(&self, name: &str) -> Result<usize, Error> {
        let unknown =
            || Error::UnknownParameter { name: name.into(), known: self.names().to_vec() };
        self.names().iter().position(|known| known == name).ok_or_else(unknown)
    }

    /// Keeps a parameter between two limits, which may be infinite or equal.
    pub fn bound(mut self, name: &str, lower: f64, upper: f64) -> Result<Self, Error> {
        let j = self.index_of(name)?;
        check_interval(name, lower, upper)?;
        (self.setting.region.lower[j], self.setting.region.upper[j]) = (lower, upper);
        if lower == upper {
            self.setting.guess[j] = lower;
        }
        Ok(self)
    }

    /// Holds a parameter at a value. It then takes no degree of freedom.
    pub fn fix(self, name: &str, value: f64) -> Result<Self, Error> {
        self.bound(name, value, value)
    }

    /// Gives a parameter its value in the first start, and a hint of its size for the others.
    pub fn guess(mut self, name: &str, value: f64) -> Result<Self, Error> {
        let j = self.index_of(name)?;
        check_value(&format!("the guess for {name}"), value, value.is_finite(), "finite")?;
        self.setting.guess[j] = value;
        Ok(self)
    }

    /// Weights each residual by the reciprocal of its standard deviation. A point with an infinite
    /// one is left out of the fit.
    pub fn sigma(mut self, sigma: &[f64]) -> Result<Self, Error> {
        check_length("sigma", sigma.len(), self.source.rows())?;
        self.setting.weights = Some(weights_of(sigma)?);
        self.source.set_correlation(None);
        Ok(self)
    }

    /// Gives the covariance matrix of correlated noise, by rows, in place of [`Self::sigma`]. Its
    /// lower triangle is read. If it is LLᵀ, the residuals become L⁻¹(model − y).
    pub fn noise_covariance(self, covariance: &[f64]) -> Result<Self, Error> {
        let rows = self.source.rows();
        check_length("the covariance of y", covariance.len(), rows.saturating_mul(rows))?;
        let (sigma, correlation) = Correlation::split(covariance, rows)?;
        let mut problem = self.sigma(&sigma)?;
        problem.source.set_correlation(correlation.map(Arc::new));
        Ok(problem)
    }

    /// Leaves out of the fit each point at which `y` is NaN. The model still sees all its rows.
    pub fn omit_nan(mut self) -> Self {
        self.setting.omit_nan = true;
        self
    }

    /// Uses a robust loss, under which residuals beyond `scale` count for less, or
    /// [`Loss::Poisson`] for counts.
    pub fn loss(mut self, loss: Loss, scale: f64) -> Result<Self, Error> {
        check_value(
            "the loss scale",
            scale,
            scale > 0.0 && scale.is_normal(),
            "positive and finite",
        )?;
        self.setting.loss = (loss, if loss == Loss::Poisson { 0.0 } else { scale });
        Ok(self)
    }

    /// Adds a constraint such as `a + b >= 1`, `0 <= a*b <= 2` or `a == 2*b`.
    ///
    /// The model is never evaluated outside those that are linear.
    pub fn constraint(mut self, text: &str) -> Result<Self, Error> {
        let n = self.names().len();
        let (mut graph, mut symbols) = (
            Graph::new(),
            Symbols { params: self.names().to_vec(), closed: true, data: Vec::new() },
        );
        let relations = parse_constraint(text, &mut graph, &mut symbols)?;
        for (k, relation) in relations.iter().enumerate() {
            let label =
                if relations.len() == 1 { text.into() } else { format!("{text} (part {})", k + 1) };
            self = match graph.affine(relation.node, n) {
                Some((row, constant)) => self.linear_constraint(
                    label,
                    &row,
                    relation.lower - constant,
                    relation.upper - constant,
                )?,
                None => {
                    let function = Box::new(System::new(&graph, &[relation.node], n)?);
                    self.nonlinear_constraints(
                        function,
                        vec![(label, relation.lower, relation.upper)],
                    )?
                }
            };
        }
        Ok(self)
    }

    /// Adds the constraint `lower ≤ coefficients · p ≤ upper`, known in results by `label`.
    pub fn linear_constraint(
        mut self,
        label: impl Into<String>,
        coefficients: &[f64],
        lower: f64,
        upper: f64,
    ) -> Result<Self, Error> {
        let (label, Setting { region, labels, .. }) = (label.into(), &mut self.setting);
        check_length(&label, coefficients.len(), region.n)?;
        check_each(
            &format!("the coefficients of {label}"),
            coefficients,
            f64::is_finite,
            "finite",
        )?;
        check_interval(&label, lower, upper)?;
        let index = region.first_nonlinear();
        region.lower.insert(index, lower);
        region.upper.insert(index, upper);
        region.rows.extend(coefficients);
        labels.insert(index - region.n, label);
        Ok(self)
    }

    /// Adds the constraint `lower ≤ value(p) ≤ upper`, known in results by `label`.
    pub fn constraint_fn(
        self,
        label: impl Into<String>,
        value: impl Fn(&[f64]) -> f64 + Send + Sync + 'a,
        lower: f64,
        upper: f64,
    ) -> Result<Self, Error> {
        let function =
            closure(self.names().len(), 1, Arc::new(move |p, out| out[0] = value(p)), None)?;
        self.nonlinear_constraints(function, vec![(label.into(), lower, upper)])
    }

    /// Adds the rows of `function`, each with its label and limits.
    #[doc(hidden)]
    pub fn nonlinear_constraints(
        mut self,
        function: Box<dyn Function + 'a>,
        limits: Vec<(String, f64, f64)>,
    ) -> Result<Self, Error> {
        check_length("the constraints' limits", limits.len(), function.rows())?;
        for (label, lower, upper) in limits {
            check_interval(&label, lower, upper)?;
            self.setting.region.lower.push(lower);
            self.setting.region.upper.push(upper);
            self.setting.labels.push(label);
        }
        self.constraints.0.push(function);
        Ok(self)
    }
}

/// Checks the variables that a formula reads, and returns their length.
fn count_points(model: &Model, data: &[(&str, &[f64])]) -> Result<usize, Error> {
    let mut read = data
        .iter()
        .zip(model.reads(data.len()))
        .filter_map(|(variable, is_read)| is_read.then_some(variable))
        .peekable();
    let Some(rows) = read.peek().map(|(_, values)| values.len()) else {
        let names: Vec<_> = data.iter().map(|(name, _)| *name).collect();
        return Err(Error::Degenerate(format!(
            "the formula uses no data variable: expected one of {}",
            names.join(", ")
        )));
    };
    for (name, values) in read {
        check_length(name, values.len(), rows)?;
        check_each(name, values, f64::is_finite, "finite")?;
    }
    Ok(rows)
}

fn owned(names: &[&str]) -> Vec<String> {
    names.iter().map(|name| name.to_string()).collect()
}

/// Refuses a dense Jacobian that is past the limit.
pub fn check_jacobian_size(rows: usize, n: usize) -> Result<(), Error> {
    check_size("the bytes in the Jacobian", 8.0 * rows as f64 * (n + 1) as f64, MAX_JACOBIAN_BYTES)
}

fn closure<'a>(
    n: usize,
    rows: usize,
    values: Fill<'a>,
    jacobian: Option<Fill<'a>>,
) -> Result<Box<dyn Function + 'a>, Error> {
    check_jacobian_size(rows, n)?;
    let supplied = if jacobian.is_some() { Supplied::All } else { Supplied::None };
    Ok(Box::new(FiniteDifferences::new(
        Box::new(Closure { rows, values, jacobian }),
        n,
        Derivatives { supplied, ..Derivatives::default() },
    )))
}
