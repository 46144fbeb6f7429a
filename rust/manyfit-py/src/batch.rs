//! Fitting a chunk of a batch.

use manyfit::Curves;
use manyfit::internal::Question;
use numpy::PyArray1;
use pyo3::exceptions::PyBaseException;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::Array;
use crate::callback::Failure;
use crate::problem::{ProblemSpec, Vector, slice, slices};
use crate::{refusal, settings};

#[derive(FromPyObject)]
pub struct CurvesSpec<'py> {
    y: Vector<'py>,
    sigma: Option<Vector<'py>>,
    x: Option<Vec<Vector<'py>>>,
    guess: Option<Vector<'py>>,
    lower: Option<Vector<'py>>,
    upper: Option<Vector<'py>>,
    omit_nan: bool,
}

impl CurvesSpec<'_> {
    pub fn build(&self) -> PyResult<Curves<'_>> {
        let mut curves = Curves::new(self.y.as_slice()?);
        curves.sigma = slice(self.sigma.as_ref())?;
        curves.x = self.x.as_deref().map(slices).transpose()?;
        curves.guess = slice(self.guess.as_ref())?;
        curves.lower = slice(self.lower.as_ref())?;
        curves.upper = slice(self.upper.as_ref())?;
        curves.omit_nan = self.omit_nan;
        Ok(curves)
    }
}

/// Values, standard errors, costs, statuses, the exception that cut the run short, if any, and the
/// counts of evaluations and of solves in lanes.
type Results<'py> = (
    Array<'py>,
    Array<'py>,
    Array<'py>,
    Bound<'py, PyArray1<u8>>,
    Option<Py<PyBaseException>>,
    (u64, u64),
);

#[pyfunction]
pub fn fit_many<'py>(
    py: Python<'py>,
    spec: ProblemSpec<'py>,
    curves: CurvesSpec<'py>,
    settings: &Bound<'py, PyDict>,
    progress: Option<Py<PyAny>>,
) -> PyResult<Results<'py>> {
    let ((options, derivatives), failure) = (settings::read(settings)?, Failure::default());
    let (monitor, curves) = (failure.monitor(progress.as_ref()), curves.build()?);
    let mut problem = spec.build(&derivatives, &failure)?;
    let asked: Option<(Option<String>, Option<f64>)> =
        settings.get_item("question")?.map(|asked| asked.extract()).transpose()?;
    let run = || match asked {
        None => problem.fit_many_with(&curves, &options, Some(&monitor)),
        Some((quantity, level)) => {
            let question = Question::new(problem.names(), quantity.as_deref(), level)?;
            problem.answer_many(&curves, &question, &options, Some(&monitor))
        }
    };
    let fits = spec.run(py, run).map_err(refusal)?;
    let array = |values| PyArray1::from_vec(py, values);
    let status = PyArray1::from_iter(py, fits.status.into_iter().map(|status| status as u8));
    Ok((
        array(fits.values),
        array(fits.stderr),
        array(fits.cost),
        status,
        failure.take().map(|error| error.into_value(py)),
        (fits.effort.evaluations, fits.effort.in_lanes),
    ))
}
