//! A result's Jacobian, computed only if it is asked for.

use manyfit::internal::{Curve, Function};
use numpy::{PyArray2, PyArrayMethods};
use pyo3::prelude::*;

use crate::arrays::{empty, tabulate};

/// A Jacobian with fewer entries takes about as little memory as the means of computing it.
pub const LEAST_ENTRIES: usize = 1 << 16;

/// The curve has its own copy of the data, so the caller's arrays may change meanwhile.
#[pyclass(frozen, module = "manyfit._core")]
pub struct Jacobian {
    pub curve: Curve,
    pub n: usize,
    /// None if the fit reached no point with a finite cost.
    pub p: Option<Vec<f64>>,
}

#[pymethods]
impl Jacobian {
    fn __call__<'py>(&self, py: Python<'py>) -> PyResult<Bound<'py, PyArray2<f64>>> {
        let shape = [self.curve.rows(), self.n];
        let jacobian = match &self.p {
            Some(p) => tabulate(py, &mut self.curve.clone(), p, true)?.1,
            None => {
                let unknown = empty(py, shape[0] * shape[1])?;
                unknown.readwrite().as_slice_mut()?.fill(f64::NAN);
                unknown
            }
        };
        jacobian.reshape(shape)
    }
}
