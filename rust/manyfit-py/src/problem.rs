//! The tuples of `manyfit._spec`, and the problem that they describe.

use std::borrow::Cow;

use manyfit::Problem;
use manyfit::internal::{Derivatives, FiniteDifferences, Function, Supplied, check_jacobian_size};
use numpy::{PyReadonlyArray1, PyReadonlyArrayDyn, PyUntypedArrayMethods};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

use crate::callback::{Failure, PyFunction};
use crate::program::Program;
use crate::refusal;

pub type Vector<'py> = PyReadonlyArray1<'py, f64>;

pub fn slice<'a>(vector: Option<&'a Vector<'_>>) -> PyResult<Option<&'a [f64]>> {
    Ok(vector.map(|vector| vector.as_slice()).transpose()?)
}

pub fn slices<'a>(vectors: &'a [Vector<'_>]) -> PyResult<Vec<&'a [f64]>> {
    Ok(vectors.iter().map(|vector| vector.as_slice()).collect::<Result<_, _>>()?)
}

/// A model or some constraints: a program if there is one, and otherwise callbacks.
#[derive(FromPyObject)]
pub struct FunctionSpec<'py> {
    pub rows: usize,
    columns: Vec<Vector<'py>>,
    pub program: Option<Py<Program>>,
    values: Option<Py<PyAny>>,
    jacobian: Option<Py<PyAny>>,
}

impl FunctionSpec<'_> {
    pub fn build<'a>(
        &'a self,
        n: usize,
        derivatives: &Derivatives,
        failure: &'a Failure,
    ) -> PyResult<Box<dyn Function + 'a>> {
        match (&self.program, &self.values) {
            (Some(program), _) => {
                let source = program.get().inner.bind(&slices(&self.columns)?, self.rows);
                Ok(Box::new(source.map_err(refusal)?))
            }
            (None, Some(values)) => {
                check_jacobian_size(self.rows, n).map_err(refusal)?;
                let callback = PyFunction {
                    rows: self.rows,
                    values,
                    jacobian: self.jacobian.as_ref(),
                    failure,
                };
                let supplied = if self.jacobian.is_some() { Supplied::All } else { Supplied::None };
                Ok(Box::new(FiniteDifferences::new(
                    Box::new(callback),
                    n,
                    Derivatives { supplied, ..derivatives.clone() },
                )))
            }
            (None, None) => Err(PyValueError::new_err("a function needs a program or a callback")),
        }
    }
}

/// Linear rows, each with its label and limits.
type LinearSpec = (String, Vec<f64>, f64, f64);

/// What is known of the parameters before any model is evaluated.
#[derive(FromPyObject)]
pub struct ParametersSpec {
    pub names: Vec<String>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    guess: Vec<f64>,
    texts: Vec<String>,
    linear: Vec<LinearSpec>,
}

impl ParametersSpec {
    /// A problem that has only these limits to offer.
    pub fn without_model(&self) -> Result<Problem<'static>, manyfit::Error> {
        let names: Vec<_> = self.names.iter().map(String::as_str).collect();
        self.apply(Problem::from_fn(&names, 1, |_, _| ())?)
    }

    pub fn apply<'a>(&self, mut problem: Problem<'a>) -> Result<Problem<'a>, manyfit::Error> {
        for (((name, &lower), &upper), &guess) in
            self.names.iter().zip(&self.lower).zip(&self.upper).zip(&self.guess)
        {
            if !guess.is_nan() {
                problem = problem.guess(name, guess)?;
            }
            problem = problem.bound(name, lower, upper)?;
        }
        problem = self.texts.iter().try_fold(problem, |problem, text| problem.constraint(text))?;
        self.linear.iter().try_fold(problem, |problem, (label, row, lower, upper)| {
            problem.linear_constraint(label, row, *lower, *upper)
        })
    }
}

/// A constraint's label, lower limit and upper limit.
type Limit = (String, f64, f64);

#[derive(FromPyObject)]
pub struct ProblemSpec<'py> {
    pub parameters: ParametersSpec,
    pub model: FunctionSpec<'py>,
    nonlinear: Vec<(FunctionSpec<'py>, Vec<Limit>)>,
    /// The standard deviations, or with two axes the covariance matrix.
    sigma: Option<PyReadonlyArrayDyn<'py, f64>>,
    loss: String,
    f_scale: f64,
}

impl ProblemSpec<'_> {
    pub fn build<'a>(
        &'a self,
        derivatives: &Derivatives,
        failure: &'a Failure,
    ) -> PyResult<Problem<'a>> {
        let names = &self.parameters.names;
        let columns = slices(&self.model.columns)?.into_iter().map(Cow::from).collect();
        let problem = match &self.model.program {
            Some(program) => {
                Problem::compiled(program.get().inner.clone(), columns, self.model.rows)
            }
            None => Problem::opaque(
                names.clone(),
                self.model.build(names.len(), derivatives, failure)?,
                columns,
            ),
        };
        let mut problem =
            problem.and_then(|problem| self.parameters.apply(problem)).map_err(refusal)?;
        for (function, limits) in &self.nonlinear {
            let function = function.build(names.len(), derivatives, failure)?;
            problem = problem.nonlinear_constraints(function, limits.clone()).map_err(refusal)?;
        }
        let problem = match &self.sigma {
            Some(matrix) if matrix.ndim() == 2 => problem.noise_covariance(matrix.as_slice()?),
            Some(sigma) => problem.sigma(sigma.as_slice()?),
            None => Ok(problem),
        };
        problem.and_then(|problem| problem.loss(self.loss.parse()?, self.f_scale)).map_err(refusal)
    }

    /// Whether no evaluation calls Python.
    pub fn is_compiled(&self) -> bool {
        let constraints = self.nonlinear.iter().map(|(function, _)| function);
        constraints.chain([&self.model]).all(|function| function.program.is_some())
    }

    /// Runs `work` without the GIL, unless it would be needed for every evaluation.
    pub fn run<T: Send>(&self, py: Python<'_>, work: impl FnOnce() -> T + Send) -> T {
        if self.is_compiled() { py.detach(work) } else { work() }
    }
}
