//! What a result says beyond its standard errors.

use manyfit::internal::{self, Inquiry, Quantity, Scatter};
use numpy::PyArray1;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::arrays::Array;
use crate::callback::Failure;
use crate::problem::{ProblemSpec, Vector, slice};
use crate::{refusal, settings};

/// A solution, with what is known of its accuracy.
#[pyclass(frozen, module = "manyfit._core")]
pub struct Estimate {
    pub names: Vec<String>,
    values: Vec<f64>,
    covariance: Vec<f64>,
    cost: f64,
    points: usize,
    dof: usize,
    is_absolute: bool,
}

/// A quantity's value, its interval, the cost at the ends, their distance if the model were linear,
/// the profile, and any better point.
pub type Profile = (f64, (f64, f64), f64, f64, Vec<(f64, f64)>, Option<(f64, Vec<f64>)>);

pub fn profiles_of(intervals: Vec<manyfit::Interval>) -> Vec<Profile> {
    let each = intervals.into_iter();
    each.map(|i| (i.value, (i.low, i.high), i.threshold, i.linear_reach, i.profile, i.better))
        .collect()
}

#[pymethods]
impl Estimate {
    #[new]
    fn new(
        names: Vec<String>,
        values: Vec<f64>,
        covariance: Vector<'_>,
        cost: f64,
        points: usize,
        dof: usize,
        is_absolute: bool,
    ) -> PyResult<Self> {
        let (n, covariance) = (names.len(), covariance.as_slice()?.to_vec());
        if n == 0 || values.len() != n || covariance.len() != n * n {
            let fault = "the fit's names, values and covariance differ in size";
            return Err(refusal(manyfit::Error::Degenerate(fault.into())));
        }
        Ok(Self { names, values, covariance, cost, points, dof, is_absolute })
    }

    #[getter]
    fn aic(&self) -> f64 {
        self.view().aic()
    }

    #[getter]
    fn bic(&self) -> f64 {
        self.view().bic()
    }

    /// The value of a formula, and its standard error.
    fn derive(&self, formula: &str) -> PyResult<(f64, f64)> {
        let mut quantity = Quantity::parse(formula, &self.names).map_err(refusal)?;
        let derived = self.view().derive(&mut quantity);
        Ok((derived.value, derived.stderr))
    }

    /// The limits about a curve. With `sigma`, or if it `has_counts`, they take in the noise.
    fn band<'py>(
        &self,
        curve: Vector<'py>,
        jacobian: Vector<'py>,
        level: f64,
        sigma: Option<Vector<'py>>,
        has_counts: bool,
    ) -> PyResult<(Array<'py>, Array<'py>)> {
        let scatter = match slice(sigma.as_ref())? {
            _ if has_counts => Scatter::Counts,
            sigma => sigma.map_or(Scatter::None, Scatter::Sigma),
        };
        let band = self.view().band(curve.as_slice()?, jacobian.as_slice()?, scatter, level);
        let (band, py) = (band.map_err(refusal)?, curve.py());
        Ok((PyArray1::from_vec(py, band.lower), PyArray1::from_vec(py, band.upper)))
    }

    /// The profile of each quantity in the problem that was fitted, with `extra` points a side.
    fn profiles<'py>(
        &self,
        spec: ProblemSpec<'py>,
        y: Option<Vector<'py>>,
        settings: &Bound<'py, PyDict>,
        quantities: Vec<String>,
        level: f64,
        extra: usize,
    ) -> PyResult<Vec<Profile>> {
        let ((options, derivatives), failure) = (settings::read(settings)?, Failure::default());
        let (y, monitor) = (slice(y.as_ref())?, failure.monitor(None));
        let mut problem = spec.build(&derivatives, &failure)?.omit_nan();
        let inquiry = Inquiry { quantities: &quantities, level, extra };
        let found = spec.run(settings.py(), || {
            problem.intervals_with(y, &self.view(), inquiry, &options, Some(&monitor))
        });
        failure.take().map_or(Ok(()), Err)?;
        Ok(profiles_of(found.map_err(refusal)?))
    }
}

impl Estimate {
    pub fn view(&self) -> internal::Estimate<'_> {
        let Self { ref values, ref covariance, cost, points, dof, is_absolute, .. } = *self;
        internal::Estimate { values, covariance, cost, points, dof, is_absolute }
    }
}
