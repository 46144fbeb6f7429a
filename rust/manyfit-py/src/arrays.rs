//! New NumPy arrays for results.

use manyfit::internal::{self, Function, Region};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;

pub type Array<'py> = Bound<'py, PyArray1<f64>>;

/// NumPy's own allocation, which raises `MemoryError` where Rust's would abort.
pub fn empty(py: Python<'_>, len: usize) -> PyResult<Array<'_>> {
    const SMALL: usize = 1 << 20;
    if len <= SMALL {
        return Ok(PyArray1::zeros(py, len, false));
    }
    Ok(py.import("numpy")?.call_method1("empty", (len,))?.cast_into()?)
}

/// A function's values at `p`, and its Jacobian by rows if that is wanted. NaN if it halts.
pub fn tabulate<'py>(
    py: Python<'py>,
    function: &mut dyn Function,
    p: &[f64],
    with_jacobian: bool,
) -> PyResult<(Array<'py>, Array<'py>)> {
    let region = Region::unbounded(p.len());
    let values = empty(py, function.rows())?;
    let jacobian = empty(py, if with_jacobian { function.rows() * p.len() } else { 0 })?;
    {
        let (mut values, mut jacobian) = (values.readwrite(), jacobian.readwrite());
        let (values, jacobian) = (values.as_slice_mut()?, jacobian.as_slice_mut()?);
        let place = with_jacobian.then_some(&mut *jacobian);
        if internal::evaluate_alone(function, region.domain(), p, values, place).is_err() {
            values.fill(f64::NAN);
            jacobian.fill(f64::NAN);
        }
    }
    Ok((values, jacobian))
}
