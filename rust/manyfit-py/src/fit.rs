//! Fitting one data set, and evaluating a model.

use manyfit::internal::{self, Derivatives, Hooks, Job};
use manyfit::{Fit, Minimum};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;
use pyo3::types::PyDict;
use pyo3::{exceptions::PyBaseException, intern};

use crate::arrays::{Array, empty, tabulate};
use crate::callback::Failure;
use crate::follow::Printer;
use crate::jobs::hand_over;
use crate::problem::{FunctionSpec, ParametersSpec, ProblemSpec, Vector, slice};
use crate::{deferred, refusal, settings};

/// Returns the fields of a `Fit`, and the exception that cut the search short, if any.
#[pyfunction]
pub fn fit<'py>(
    py: Python<'py>,
    spec: ProblemSpec<'py>,
    y: Option<Vector<'py>>,
    settings: &Bound<'py, PyDict>,
    progress: Option<Py<PyAny>>,
    delegate: Option<Py<PyAny>>,
    printer: Option<Py<PyAny>>,
) -> PyResult<(Bound<'py, PyDict>, Option<Py<PyBaseException>>)> {
    let ((options, derivatives), failure, y) =
        (settings::read(settings)?, Failure::default(), slice(y.as_ref())?);
    let monitor = failure.monitor(progress.as_ref());
    // Python has refused any NaN that is not to be omitted.
    let mut problem = spec.build(&derivatives, &failure)?.omit_nan();
    let follows_scipy = settings.contains(intern!(py, "scipy_covariance"))?;
    let is_compiled = spec.model.program.is_some();
    let printer =
        printer.as_ref().map(|printer| Printer::new(py, printer, problem.region(), &failure));
    let mut printer = printer.transpose()?;
    let (rows, n) = (spec.model.rows, problem.names().len());
    internal::check_jacobian_size(rows, n).map_err(refusal)?;
    let is_deferred = problem.curve().is_some() && rows * n >= deferred::LEAST_ENTRIES;
    let (residuals, jacobian) =
        (empty(py, rows)?, empty(py, if is_deferred { 0 } else { rows * n })?);

    let (fit, error) = {
        let (mut residuals, mut jacobian) = (residuals.readwrite(), jacobian.readwrite());
        let (residuals, jacobian) = (residuals.as_slice_mut()?, jacobian.as_slice_mut()?);
        let search = || {
            let mut hand_over = |linear: &[usize], jobs: &[Job], are_starts: bool| {
                hand_over(delegate.as_ref()?, &failure, linear, jobs, are_starts)
            };
            let delegate = delegate.is_some().then_some(&mut hand_over as _);
            let observer = printer.as_mut().map(|printer| printer as _);
            let mut fit = problem.fit_with(
                y,
                &options,
                Hooks { monitor: Some(&monitor), observer, delegate },
            )?;
            let error = failure.take();
            // A callback that has just raised is not called again.
            let may_evaluate = fit.cost.is_finite() && (error.is_none() || is_compiled);
            if may_evaluate && follows_scipy {
                fit.covariance = problem.scipy_covariance(y, &fit)?.unwrap_or(fit.covariance);
            }
            let place = (!is_deferred).then_some(&mut *jacobian);
            if !may_evaluate || problem.linearize(y, &fit.values, residuals, place).is_err() {
                residuals.fill(f64::NAN);
                jacobian.fill(f64::NAN);
            }
            Ok::<_, manyfit::Error>((fit, error.or_else(|| failure.take())))
        };
        spec.run(py, search).map_err(refusal)?
    };
    let jacobian = match problem.curve().filter(|_| is_deferred) {
        Some(curve) => {
            let p = fit.cost.is_finite().then(|| fit.values.clone());
            Bound::new(py, deferred::Jacobian { curve: curve.clone(), n, p })?.into_any()
        }
        None => jacobian.reshape([rows, n])?.into_any(),
    };
    let fields = describe(py, fit)?;
    fields.set_item(intern!(py, "residuals"), residuals)?;
    fields.set_item(intern!(py, "jacobian"), jacobian)?;
    Ok((fields, error.map(|error| error.into_value(py))))
}

pub fn describe(py: Python<'_>, fit: Fit) -> PyResult<Bound<'_, PyDict>> {
    let array = |values: &[f64]| PyArray1::from_slice(py, values);
    let constraints =
        fit.constraints.iter().map(|c| (&c.label, c.is_active(), c.multiplier, c.parameter));
    let is_listed = fit.minima.iter().any(|minimum| minimum.is_from_guess);
    let unlisted = fit.from_guess.iter().filter(|end| !is_listed && end.status.is_success());
    let minima = fit.minima.iter().chain(unlisted).map(|minimum| {
        let Minimum { values, cost, hits, status, is_from_guess, .. } = minimum;
        (array(values), *cost, *hits, *status as u8, *is_from_guess)
    });
    let fields = PyDict::new(py);
    fields.set_item(intern!(py, "values"), array(&fit.values))?;
    fields.set_item(intern!(py, "covariance"), array(&fit.covariance))?;
    fields.set_item(
        intern!(py, "undetermined"),
        (0..fit.values.len()).filter(|&j| fit.undetermined[j]).collect::<Vec<_>>(),
    )?;
    fields.set_item(intern!(py, "cost"), fit.cost)?;
    fields.set_item(intern!(py, "dof"), fit.dof)?;
    fields.set_item(intern!(py, "status"), fit.status as u8)?;
    fields.set_item(intern!(py, "message"), fit.message)?;
    fields.set_item(intern!(py, "constraints"), constraints.collect::<Vec<_>>())?;
    fields.set_item(intern!(py, "minima"), minima.collect::<Vec<_>>())?;
    fields.set_item(intern!(py, "start_costs"), array(&fit.start_costs))?;
    fields.set_item(intern!(py, "iterations"), fit.iterations)?;
    fields.set_item(intern!(py, "evaluations"), fit.evaluations)?;
    Ok(fields)
}

/// Returns a function's values at `p`, and its Jacobian by rows if that is wanted.
#[pyfunction]
pub fn evaluate<'py>(
    py: Python<'py>,
    spec: FunctionSpec<'py>,
    p: Vec<f64>,
    with_jacobian: bool,
) -> PyResult<(Array<'py>, Array<'py>)> {
    let failure = Failure::default();
    let mut function = spec.build(p.len(), &Derivatives::default(), &failure)?;
    let arrays = tabulate(py, function.as_mut(), &p, with_jacobian)?;
    // A halt leaves its reason in `failure`.
    failure.take().map_or(Ok(arrays), Err)
}

/// Returns a point near `p` that meets the bounds and linear constraints, if there is one.
#[pyfunction]
pub fn project(parameters: ParametersSpec, p: Vec<f64>) -> PyResult<Option<Vec<f64>>> {
    Ok(parameters.without_model().map_err(refusal)?.project(p))
}
