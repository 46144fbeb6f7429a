//! The multistart behind `manyfit.nag`, and its derivative check for the other entry points.

use manyfit::internal::{
    Callback, Derivatives, Exit, FiniteDifferences, Found, Function, Halt, Journal, Observer,
    Report, Solution, Supplied, Verification, check_jacobian_size,
};
use manyfit::sobol::Sobol;
use manyfit::{Error, Problem};
use numpy::{PyArray1, PyReadwriteArray1};
use pyo3::exceptions::{PyKeyboardInterrupt, PyMemoryError, PyValueError};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::callback::Failure;
use crate::follow::{Check, Printer, describe, fields};
use crate::problem::{ParametersSpec, Vector};
use crate::{refusal, settings};

/// A `manyfit.nag._callbacks.Callback`.
#[derive(FromPyObject)]
pub struct CallbackSpec {
    rows: usize,
    is_complete: bool,
    evaluate: Py<PyAny>,
    check: Py<PyAny>,
}

impl CallbackSpec {
    fn build<'a>(
        &'a self,
        n: usize,
        derivatives: &Derivatives,
        failure: &'a Failure,
    ) -> Result<Box<dyn Function + 'a>, Error> {
        check_jacobian_size(self.rows, n)?;
        let supplied = if self.is_complete { Supplied::All } else { Supplied::Some };
        let callback =
            NagFunction { spec: self, check: Check { check: &self.check, failure }, failure };
        Ok(Box::new(FiniteDifferences::new(
            Box::new(callback),
            n,
            Derivatives { supplied, ..*derivatives },
        )))
    }
}

struct NagFunction<'a> {
    spec: &'a CallbackSpec,
    check: Check<'a>,
    failure: &'a Failure,
}

impl NagFunction<'_> {
    /// Fills the values and the Jacobian. NAG's `mode` says which of the two is empty.
    fn call(
        &self,
        mode: u8,
        needed: Option<&[bool]>,
        p: &[f64],
        outputs: [&mut [f64]; 2],
    ) -> Result<(), Halt> {
        let call = |py: Python<'_>| {
            let needed = needed.map(|needed| PyArray1::from_slice(py, needed));
            let arguments = (mode, needed, PyArray1::from_slice(py, p));
            let results: Option<[Vector<'_>; 2]> =
                self.spec.evaluate.bind(py).call1(arguments)?.extract()?;
            let Some(results) = results else { return Ok(Err(Halt::Abandon)) };
            for (result, out) in results.iter().zip(outputs).filter(|(_, out)| !out.is_empty()) {
                let result = result.as_slice()?;
                if result.len() != out.len() {
                    return Err(PyValueError::new_err("a callback's array has the wrong size"));
                }
                out.copy_from_slice(result);
            }
            Ok(Ok(()))
        };
        self.failure.guard(call).unwrap_or(Err(Halt::Abort))
    }
}

impl Callback for NagFunction<'_> {
    fn rows(&self) -> usize {
        self.spec.rows
    }

    fn values(&mut self, p: &[f64], out: &mut [f64]) -> Result<(), Halt> {
        self.call(0, None, p, [out, &mut []])
    }

    fn some_values(&mut self, p: &[f64], needed: &[bool], out: &mut [f64]) -> Result<(), Halt> {
        self.call(0, needed.contains(&false).then_some(needed), p, [out, &mut []])
    }

    fn jacobian(
        &mut self,
        p: &[f64],
        values: &mut [f64],
        have_values: bool,
        jacobian: &mut [f64],
    ) -> Result<(), Halt> {
        if have_values {
            self.call(1, None, p, [&mut [], jacobian])
        } else {
            self.call(2, None, p, [values, jacobian])
        }
    }

    fn begin(&mut self) -> Result<Option<Verification>, Halt> {
        self.check.request()
    }

    fn verified(&mut self, report: Report) -> Result<(), Halt> {
        self.check.report(report)
    }
}

/// A `manyfit.nag._run.Run`.
#[derive(FromPyObject)]
pub struct RunSpec<'py> {
    n: usize,
    rows: Vec<Vec<f64>>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    y: Vector<'py>,
    objective: CallbackSpec,
    constraints: CallbackSpec,
    printer: Option<Py<PyAny>>,
    starting: Py<PyAny>,
    ended: Py<PyAny>,
}

impl RunSpec<'_> {
    fn build<'a>(
        &'a self,
        derivatives: &Derivatives,
        failure: &'a Failure,
    ) -> Result<Problem<'a>, Error> {
        let names: Vec<_> = (0..self.n).map(|j| format!("x[{j}]")).collect();
        let objective = self.objective.build(self.n, derivatives, failure)?;
        let mut problem = Problem::opaque(names.clone(), objective, Vec::new())?;
        let mut limits = self.lower.iter().copied().zip(self.upper.iter().copied());
        for (name, (lower, upper)) in names.iter().zip(&mut limits) {
            problem = problem.bound(name, lower, upper)?;
        }
        for ((i, row), (lower, upper)) in self.rows.iter().enumerate().zip(&mut limits) {
            problem = problem.linear_constraint(format!("a[{i}]"), row, lower, upper)?;
        }
        if self.constraints.rows == 0 {
            return Ok(problem);
        }
        let limits =
            limits.enumerate().map(|(i, (lower, upper))| (format!("c[{i}]"), lower, upper));
        let constraints = self.constraints.build(self.n, derivatives, failure)?;
        problem.nonlinear_constraints(constraints, limits.collect())
    }
}

struct PyJournal<'a, 'py> {
    run: &'a RunSpec<'py>,
    printer: Option<Printer<'a>>,
    failure: &'a Failure,
}

impl Journal for PyJournal<'_, '_> {
    fn starting(&mut self, index: usize) -> bool {
        self.failure.guard(|py| self.run.starting.call1(py, (index,))).is_some()
    }

    fn observer(&mut self) -> Option<&mut dyn Observer> {
        self.printer.as_mut().map(|printer| printer as _)
    }

    fn ended(&mut self, solution: &Solution, exit: Exit, place: Option<usize>) -> bool {
        let call = |py: Python<'_>| {
            self.run.ended.call1(py, (describe(py, solution)?, exit as i32, place))
        };
        self.failure.guard(call).is_some()
    }
}

/// IFAIL = −999.
fn too_large(reason: &dyn std::error::Error) -> PyErr {
    let error = PyMemoryError::new_err(reason.to_string());
    Python::attach(|py| error.value(py).setattr("errno", -999)).err().unwrap_or(error)
}

/// Solves from each of `starts`, and returns the fields of the best distinct solutions.
/// A `KeyboardInterrupt` carries those found so far, as its `result`.
#[pyfunction]
pub fn multistart<'py>(
    py: Python<'py>,
    run: RunSpec<'py>,
    starts: Vector<'py>,
    settings: &Bound<'py, PyDict>,
) -> PyResult<Vec<Bound<'py, PyDict>>> {
    let refusal = |error: Error| match error {
        Error::TooLarge { .. } => too_large(&error),
        _ => refusal(error),
    };
    let ((options, derivatives), failure) = (settings::read(settings)?, &Failure::default());
    let mut problem = run.build(&derivatives, failure).map_err(refusal)?;
    let printer =
        run.printer.as_ref().map(|printer| Printer::new(py, printer, problem.region(), failure));
    let journal = &mut PyJournal { run: &run, printer: printer.transpose()?, failure };
    let found = problem.multistart(run.y.as_slice()?, starts.as_slice()?, &options, journal);
    let array = |values| PyArray1::from_vec(py, values);
    let fields = |found: Found| {
        Ok(fields!(py, found; ;
            ending = describe(py, &found.solution)?, exit = found.exit as i32,
            f = array(found.f), fjac = array(found.fjac), c = array(found.c), cjac = array(found.cjac)))
    };
    let found = found.map_err(refusal).and_then(|found| found.into_iter().map(fields).collect());
    let Some(error) = failure.take() else { return found };
    if error.is_instance_of::<PyKeyboardInterrupt>(py) {
        error.value(py).setattr("result", found.unwrap_or_default())?;
    }
    Err(error)
}

/// Makes the check that `function` asks for, at `p`, within the bounds and linear constraints.
#[pyfunction]
pub fn verify(
    function: CallbackSpec,
    parameters: ParametersSpec,
    p: Vec<f64>,
    function_precision: f64,
) -> PyResult<()> {
    let (failure, problem) = (Failure::default(), parameters.without_model().map_err(refusal)?);
    let derivatives = Derivatives { function_precision, ..Derivatives::default() };
    let mut function = function.build(p.len(), &derivatives, &failure).map_err(refusal)?;
    // A halt leaves its reason in `failure`.
    let _ = function.begin(&p, problem.region().domain());
    failure.take().map_or(Ok(()), Err)
}

/// Fills `out` with unscrambled Sobol points of `n` coordinates, from number `first` on.
#[pyfunction]
pub fn sobol(n: usize, first: u64, mut out: PyReadwriteArray1<'_, f64>) -> PyResult<()> {
    let sobol = Sobol::new(n).map_err(|error| too_large(&error))?;
    for (point, index) in out.as_slice_mut()?.chunks_exact_mut(n.max(1)).zip(first..) {
        sobol.point(index, &mut point[..n]);
    }
    Ok(())
}
