//! The multistart behind `manyfit.nag`, and its derivative check for the other entry points.

mod callbacks;

use manyfit::internal::{
    Derivatives, End, Exit, Found, Functions, Journal, Multistart, Observer, Solution,
};
use manyfit::sobol::Sobol;
use manyfit::{Error, Problem};
use numpy::{PyArray1, PyArrayMethods, PyReadonlyArray2, PyReadwriteArray1};
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::callback::Failure;
use crate::follow::{Printer, describe, fields};
use crate::jobs::PlainOutcome;
use crate::problem::{ParametersSpec, ProblemSpec, Vector};
use crate::settings;
use callbacks::{CallbackSpec, Callbacks};

pyo3::import_exception!(manyfit.nag._errors, NagMemoryError);

/// A `manyfit.nag._run.Solves`.
#[derive(FromPyObject)]
pub struct SolvesSpec<'py> {
    parameters: ParametersSpec,
    limits: Vec<(String, f64, f64)>,
    y: Vector<'py>,
    starts: PyReadonlyArray2<'py, f64>,
    objective: CallbackSpec,
    constraints: CallbackSpec,
    compiled: Option<ProblemSpec<'py>>,
    settings: Bound<'py, PyDict>,
    printer: Option<Py<PyAny>>,
    starting: Py<PyAny>,
}

impl SolvesSpec<'_> {
    /// Lends the multistart to `work`, without the GIL if it is compiled. Returns the result, and
    /// the exception that cut the work short.
    fn with_multistart<T: Send>(
        &self,
        py: Python<'_>,
        ended: Option<&Py<PyAny>>,
        work: impl FnOnce(Multistart<'_, '_>, &mut PyJournal<'_>) -> Result<T, Error> + Send,
    ) -> PyResult<(T, Option<PyErr>)> {
        let ((options, derivatives), failure) =
            (settings::read(&self.settings)?, &Failure::default());
        let specs = [&self.constraints, &self.objective].into_iter().filter(|spec| spec.rows > 0);
        let callbacks = &Callbacks::new(specs.collect(), failure);
        let mut problem = match &self.compiled {
            Some(compiled) => compiled.build(&derivatives, failure)?,
            None => self.problem(callbacks, &derivatives).map_err(refusal)?,
        };
        let printer = self.printer.as_ref();
        let printer = printer.map(|printer| Printer::new(py, printer, problem.region(), failure));
        let (printer, starting) = (printer.transpose()?, &self.starting);
        let mut journal = PyJournal { callbacks, printer, starting, ended, failure };
        let (y, starts) = (self.y.as_slice()?, self.starts.as_slice()?);
        let run = || {
            let monitor = failure.monitor(None);
            work(Multistart::new(&mut problem, y, starts, &options, Some(&monitor))?, &mut journal)
        };
        let result = match &self.compiled {
            Some(compiled) => compiled.run(py, run),
            None => run(),
        };
        Ok((result.map_err(refusal)?, failure.take()))
    }

    fn problem<'a>(
        &self,
        callbacks: &'a Callbacks<'_>,
        derivatives: &Derivatives,
    ) -> Result<Problem<'a>, Error> {
        let (names, is_constrained) = (&self.parameters.names, !self.limits.is_empty());
        let function = |which| callbacks.function(which, names.len(), derivatives);
        let objective = function(usize::from(is_constrained))?;
        let problem =
            self.parameters.apply(Problem::opaque(names.clone(), objective, Vec::new())?)?;
        if is_constrained {
            problem.nonlinear_constraints(function(0)?, self.limits.clone())
        } else {
            Ok(problem)
        }
    }
}

struct PyJournal<'a> {
    callbacks: &'a Callbacks<'a>,
    printer: Option<Printer<'a>>,
    starting: &'a Py<PyAny>,
    ended: Option<&'a Py<PyAny>>,
    failure: &'a Failure,
}

impl Journal for PyJournal<'_> {
    fn starting(&mut self, index: usize) -> bool {
        self.callbacks.restart();
        self.failure.guard(|py| self.starting.call1(py, (index,)).map(drop)).is_some()
    }

    fn observer(&mut self) -> Option<&mut dyn Observer> {
        self.printer.as_mut().map(|printer| printer as _)
    }

    fn ended(&mut self, index: usize, end: &Solution, exit: Exit, place: Option<usize>) -> bool {
        let Some(ended) = self.ended else { return true };
        let call = |py: Python<'_>| {
            ended.call1(py, (index, describe(py, end)?, exit as i32, place)).map(drop)
        };
        self.failure.guard(call).is_some()
    }
}

/// Bad input, with IFAIL = −999 for a problem that is too large.
fn refusal(error: Error) -> PyErr {
    match error {
        Error::TooLarge { .. } => NagMemoryError::new_err(error.to_string()),
        _ => crate::refusal(error),
    }
}

type Arrays<'py> = [Bound<'py, PyArray1<f64>>; 4];
type PlainEnd<'py> = (PlainOutcome, Option<Arrays<'py>>);
type Solutions<'py> = Vec<Bound<'py, PyDict>>;

fn arrays(py: Python<'_>, Functions { f, fjac, c, cjac }: Functions) -> Arrays<'_> {
    [f, fjac, c, cjac].map(|values| PyArray1::from_vec(py, values))
}

/// The next of the ends that [`local_solves`] made.
fn next_end(ends: &Bound<'_, PyAny>) -> PyResult<End> {
    let (outcome, arrays): PlainEnd<'_> = ends.call_method0("__next__")?.extract()?;
    let functions = arrays.map(|arrays| -> PyResult<_> {
        let [f, fjac, c, cjac] = arrays.map(|array| array.to_vec());
        Ok(Functions { f: f?, fjac: fjac?, c: c?, cjac: cjac? })
    });
    Ok(End { outcome: outcome.into(), functions: functions.transpose()? })
}

/// The fields of the best distinct solutions, the exit of each solve, and the exception that cut
/// the run short. The solves are made here, unless an iterator over their `ends` is given.
#[pyfunction]
pub fn multistart<'py>(
    py: Python<'py>,
    solves: SolvesSpec<'py>,
    ended: Option<Py<PyAny>>,
    ends: Option<Py<PyAny>>,
) -> PyResult<(Solutions<'py>, Vec<i32>, Option<PyErr>)> {
    let ((found, exits), error) = solves.with_multistart(py, ended.as_ref(), |run, journal| {
        let Some(ends) = &ends else { return run.run(journal, None) };
        let (callbacks, failure) = (journal.callbacks, journal.failure);
        let next = || {
            // Merging may call the functions here, and those calls belong to no solve.
            callbacks.restart();
            failure.guard(|py| next_end(ends.bind(py)))
        };
        run.run(journal, Some(&mut std::iter::from_fn(next)))
    })?;
    let fields = |found: Found| {
        Ok(fields!(py, found; ; ending = describe(py, &found.solution)?, exit = found.exit as i32,
            functions = found.functions.map(|functions| arrays(py, functions))))
    };
    let found = found.into_iter().map(fields).collect::<PyResult<_>>()?;
    Ok((found, exits.into_iter().map(|exit| exit as i32).collect(), error))
}

/// The ends of the solves, for [`multistart`] in another process, and the exception that cut them
/// short.
#[pyfunction]
pub fn local_solves<'py>(
    py: Python<'py>,
    solves: SolvesSpec<'py>,
) -> PyResult<(Vec<PlainEnd<'py>>, Option<PyErr>)> {
    let (ends, error) = solves.with_multistart(py, None, |run, journal| run.ends(journal))?;
    let plain = |end: End| (end.outcome.into(), end.functions.map(|f| arrays(py, f)));
    Ok((ends.into_iter().map(plain).collect(), error))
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
    let callbacks = Callbacks::new(vec![&function], &failure);
    let mut function = callbacks.function(0, p.len(), &derivatives).map_err(refusal)?;
    // A halt leaves its reason in `failure`.
    let _ = function.begin(&p, problem.region().domain());
    failure.take().map_or(Ok(()), Err)
}

/// Fills `out` with unscrambled Sobol points of `n` coordinates, from number `first` on.
#[pyfunction]
pub fn sobol(n: usize, first: u64, mut out: PyReadwriteArray1<'_, f64>) -> PyResult<()> {
    let sobol = Sobol::new(n).map_err(|error| NagMemoryError::new_err(error.to_string()))?;
    for (point, index) in out.as_slice_mut()?.chunks_exact_mut(n.max(1)).zip(first..) {
        sobol.point(index, &mut point[..n]);
    }
    Ok(())
}
