//! Calls from the solver back into Python, and the exceptions that they raise.

use std::sync::{Mutex, PoisonError};

use manyfit::internal::{Callback, Halt};
use numpy::{PyArray1, PyArrayMethods};
use pyo3::prelude::*;

/// The first exception of a run. It stops the run, and is raised once the solver has unwound.
#[derive(Default)]
pub struct Failure(Mutex<Option<PyErr>>);

impl Failure {
    /// Runs Python code; `None` if that raised.
    pub fn guard<T>(&self, call: impl FnOnce(Python<'_>) -> PyResult<T>) -> Option<T> {
        let store = |error| {
            self.0.lock().unwrap_or_else(PoisonError::into_inner).get_or_insert(error);
        };
        Python::attach(call).map_err(store).ok()
    }

    pub fn take(&self) -> Option<PyErr> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner).take()
    }

    /// A monitor that lets Ctrl-C through, and reports to `progress`.
    pub fn monitor<'a>(
        &'a self,
        progress: Option<&'a Py<PyAny>>,
    ) -> impl Fn(usize, usize) -> bool + Sync + 'a {
        move |done, expected| {
            let report = |py: Python<'_>| {
                py.check_signals()?;
                progress.map_or(Ok(()), |progress| progress.call1(py, (done, expected)).map(drop))
            };
            self.guard(report).is_some()
        }
    }
}

/// Python functions of the parameter vector. Each returns a flat float64 array of the right length:
/// the Jacobian's is column by column.
pub struct PyFunction<'a> {
    pub rows: usize,
    pub values: &'a Py<PyAny>,
    pub jacobian: Option<&'a Py<PyAny>>,
    pub failure: &'a Failure,
}

impl PyFunction<'_> {
    fn call(&self, function: &Py<PyAny>, p: &[f64], out: &mut [f64]) -> Result<(), Halt> {
        let call = |py: Python<'_>| {
            // A new array each time, since the function may keep it or change it.
            let result = function.bind(py).call1((PyArray1::from_slice(py, p),))?;
            let result = result.cast::<PyArray1<f64>>()?.try_readonly()?;
            let result = result.as_slice()?;
            if result.len() != out.len() {
                return Err(pyo3::exceptions::PyValueError::new_err(
                    "a callback returned the wrong number of values",
                ));
            }
            out.copy_from_slice(result);
            Ok(())
        };
        self.failure.guard(call).ok_or(Halt::Abort)
    }
}

impl Callback for PyFunction<'_> {
    fn rows(&self) -> usize {
        self.rows
    }

    fn values(&mut self, p: &[f64], out: &mut [f64]) -> Result<(), Halt> {
        self.call(self.values, p, out)
    }

    fn jacobian(
        &mut self,
        p: &[f64],
        values: &mut [f64],
        have_values: bool,
        jacobian: &mut [f64],
    ) -> Result<(), Halt> {
        if !have_values {
            self.values(p, values)?;
        }
        self.jacobian.map_or(Ok(()), |function| self.call(function, p, jacobian))
    }
}
