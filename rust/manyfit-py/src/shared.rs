//! One joint fit of a batch whose curves share some parameters.

use manyfit::internal::{self, Inquiry, Part};
use numpy::PyArray1;
use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::batch::CurvesSpec;
use crate::callback::Failure;
use crate::fit::describe;
use crate::problem::{ProblemSpec, Vector};
use crate::statistics::{Estimate, Profile, profiles_of};
use crate::{refusal, settings};

/// The fields of the shared parameters' `Fit` and the arrays of all curves, in the order of the
/// `parts`; and the exception that cut the run short, if any.
#[pyfunction]
pub fn fit_shared<'py>(
    py: Python<'py>,
    parts: Vec<(ProblemSpec<'py>, CurvesSpec<'py>)>,
    shared: Vec<String>,
    settings: &Bound<'py, PyDict>,
    progress: Option<Py<PyAny>>,
) -> PyResult<(Bound<'py, PyDict>, Option<Py<PyBaseException>>)> {
    let (names, failure): (Vec<_>, _) =
        (shared.iter().map(String::as_str).collect(), Failure::default());
    let monitor = failure.monitor(progress.as_ref());
    let joint = with_parts(&parts, settings, &failure, |parts, options| {
        internal::fit_shared(parts, &names, options, Some(&monitor))
    })?;
    let (fields, curves) = (describe(py, joint.shared)?, joint.curves);
    let array = |values| PyArray1::from_vec(py, values);
    let status = PyArray1::from_iter(py, curves.status.into_iter().map(|status| status as u8));
    fields.set_item(
        "curves",
        (array(curves.values), array(curves.stderr), array(curves.cost), status),
    )?;
    fields.set_item("own_covariance", array(joint.own_covariance))?;
    fields.set_item("residuals", array(joint.residuals))?;
    Ok((fields, failure.take().map(|error| error.into_value(py))))
}

/// The profile of each quantity about the `estimate` of such a fit, whose curves have these `values`.
#[pyfunction]
pub fn shared_profiles<'py>(
    parts: Vec<(ProblemSpec<'py>, CurvesSpec<'py>)>,
    estimate: &Estimate,
    values: Vector<'py>,
    settings: &Bound<'py, PyDict>,
    quantities: Vec<String>,
    level: f64,
    extra: usize,
) -> PyResult<Vec<Profile>> {
    let (names, failure): (Vec<_>, _) =
        (estimate.names.iter().map(String::as_str).collect(), Failure::default());
    let (solution, monitor) = ((&estimate.view(), values.as_slice()?), failure.monitor(None));
    let inquiry = Inquiry { quantities: &quantities, level, extra };
    let found = with_parts(&parts, settings, &failure, |parts, options| {
        internal::shared_intervals(parts, &names, solution, inquiry, options, Some(&monitor))
    });
    failure.take().map_or(found.map(profiles_of), Err)
}

/// Lends the `specs` to `work`, which has the GIL only if some function needs it.
fn with_parts<T: Send>(
    specs: &[(ProblemSpec<'_>, CurvesSpec<'_>)],
    settings: &Bound<'_, PyDict>,
    failure: &Failure,
    work: impl FnOnce(&mut [Part<'_, '_>], &manyfit::Options) -> Result<T, manyfit::Error> + Send,
) -> PyResult<T> {
    let (options, derivatives) = settings::read(settings)?;
    let built = specs
        .iter()
        .map(|(spec, curves)| Ok((spec.build(&derivatives, failure)?, curves.build()?)));
    let mut built = built.collect::<PyResult<Vec<_>>>()?;
    let mut parts: Vec<_> =
        built.iter_mut().map(|(problem, curves)| Part { problem, curves }).collect();
    let work = || work(&mut parts, &options);
    let is_compiled = specs.iter().all(|(spec, _)| spec.is_compiled());
    if is_compiled { settings.py().detach(work) } else { work() }.map_err(refusal)
}
