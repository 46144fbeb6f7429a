//! Calls `objfun` and `confun` as NAG does. No Python code of ours runs between the solver and them.

use std::sync::{Mutex, MutexGuard, PoisonError};

use manyfit::Error;
use manyfit::internal::{
    Callback, Derivatives, FiniteDifferences, Function, Halt, Report, Supplied, Verification,
    check_jacobian_size,
};
use numpy::ndarray::{ArrayView2, ShapeBuilder};
use numpy::{PyArray1, PyArrayMethods, ToPyArray};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::{PyFloat, PyList, PyTuple};

use crate::callback::Failure;
use crate::follow::Check;

pyo3::import_exception!(manyfit.nag._errors, UserCallbackTerminate);

/// A `manyfit.nag._callbacks.Callback`.
#[derive(FromPyObject)]
pub struct CallbackSpec {
    function: Py<PyAny>,
    pub rows: usize,
    data: Vec<Py<PyAny>>,
    is_complete: bool,
    check: Py<PyAny>,
    read: Py<PyAny>,
    name: String,
}

/// NAG's `mode`. Mode 1, the Jacobian alone, is never asked for: much code written for NAG fills
/// the Jacobian only at mode 2.
#[derive(Clone, Copy, PartialEq)]
enum Mode {
    Values = 0,
    Both = 2,
}

/// What a callback has done in the current local solve.
#[derive(Default)]
struct History {
    has_been_called: bool,
    /// The Jacobian by columns, as it was last left. NaN marks the elements not assigned.
    elements: Vec<f64>,
}

#[derive(Default)]
struct LocalSolve {
    /// One for each callback.
    histories: [History; 2],
    is_abandoned: bool,
}

/// The callbacks of a problem, in the order of their first calls, and their state.
pub struct Callbacks<'a> {
    specs: Vec<&'a CallbackSpec>,
    solve: Mutex<LocalSolve>,
    failure: &'a Failure,
}

impl<'a> Callbacks<'a> {
    /// `specs` are at most two.
    pub fn new(specs: Vec<&'a CallbackSpec>, failure: &'a Failure) -> Self {
        Self { specs, solve: Mutex::default(), failure }
    }

    /// Makes the next calls the first of a local solve.
    pub fn restart(&self) {
        *self.solve() = LocalSolve::default();
    }

    /// Callback number `which`, as a function of `n` variables.
    pub fn function(
        &self,
        which: usize,
        n: usize,
        derivatives: &Derivatives,
    ) -> Result<Box<dyn Function + '_>, Error> {
        let spec = self.specs[which];
        check_jacobian_size(spec.rows, n)?;
        let supplied = if spec.is_complete { Supplied::All } else { Supplied::Some };
        let check = Check { check: &spec.check, failure: self.failure };
        let callback = Box::new(NagCallback { callbacks: self, which, check });
        Ok(Box::new(FiniteDifferences::new(callback, n, Derivatives { supplied, ..*derivatives })))
    }

    fn solve(&self) -> MutexGuard<'_, LocalSolve> {
        self.solve.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Fills `values` and `jacobian`, either of which may be empty.
    fn call(
        &self,
        which: usize,
        x: &[f64],
        needed: Option<&[bool]>,
        values: &mut [f64],
        jacobian: &mut [f64],
    ) -> Result<(), Halt> {
        let solve = &mut *self.solve();
        if solve.is_abandoned {
            return Err(Halt::Abandon);
        }
        let mode = if jacobian.is_empty() { Mode::Values } else { Mode::Both };
        let mut calls = |py: Python<'_>| {
            // `confun` is called first even if only the objective's derivatives are being checked.
            for (spec, history) in self.specs[..which].iter().zip(&mut solve.histories) {
                if !history.has_been_called {
                    spec.call(py, history, Mode::Both, x, None, &mut [])?;
                }
            }
            self.specs[which].call(py, &mut solve.histories[which], mode, x, needed, values)
        };
        let attempt = |py: Python<'_>| match calls(py) {
            Err(error) if error.is_instance_of::<UserCallbackTerminate>(py) => Ok(false),
            outcome => outcome.map(|()| true),
        };
        if !self.failure.guard(attempt).ok_or(Halt::Abort)? {
            solve.is_abandoned = true;
            return Err(Halt::Abandon);
        }
        if mode == Mode::Both {
            jacobian.copy_from_slice(&solve.histories[which].elements);
        }
        Ok(())
    }
}

impl CallbackSpec {
    /// Calls the function with new arrays, since it may keep them. `values` may be empty.
    fn call(
        &self,
        py: Python<'_>,
        history: &mut History,
        mode: Mode,
        x: &[f64],
        needed: Option<&[bool]>,
        values: &mut [f64],
    ) -> PyResult<()> {
        let is_first = !std::mem::replace(&mut history.has_been_called, true);
        // Code that loads its constant elements now may expect to be asked for derivatives.
        let (mode, needed) = if is_first { (Mode::Both, None) } else { (mode, needed) };
        if is_first || !self.is_complete {
            history.elements.clear();
            history.elements.resize(self.rows * x.len(), f64::NAN);
        }
        let only = needed.and_then(only_row);
        let need = if self.name == "confun" {
            let needc = (0..self.rows).map(|i| i64::from(needed.is_none_or(|needed| needed[i])));
            PyArray1::from_slice(py, &needc.collect::<Vec<_>>()).into_any()
        } else {
            only.map_or(-1, |i| i as i64 + 1).into_pyobject(py)?.into_any()
        };
        let jacobian = ArrayView2::from_shape((self.rows, x.len()).f(), &history.elements)
            .map_err(|_| wrong_size())?
            .to_pyarray(py);

        let (function, x) = (self.function.bind(py), PyArray1::from_slice(py, x));
        let (code, nstate) = (mode as u8, u8::from(is_first));
        let returned = match self.data.first() {
            Some(data) => function.call1((code, need, x, &jacobian, nstate, data))?,
            None => function.call1((code, need, x, &jacobian, nstate))?,
        };

        if mode == Mode::Both {
            copy(jacobian.try_readonly()?.as_slice()?, &mut history.elements)?;
        }
        if !values.is_empty() && read_plain(&returned, values).is_none() {
            let array = self.read.bind(py).call1((returned, only.is_some()))?;
            read_plain(&array, values).ok_or_else(wrong_size)?;
        }
        Ok(())
    }
}

/// The row that is needed, if only one is.
fn only_row(needed: &[bool]) -> Option<usize> {
    let first = needed.iter().position(|&is_needed| is_needed)?;
    (!needed[first + 1..].contains(&true)).then_some(first)
}

/// Fills `out` from a float64 vector, a float, or a list or tuple of floats, if the length is right.
fn read_plain(returned: &Bound<'_, PyAny>, out: &mut [f64]) -> Option<()> {
    fn floats<'py>(
        items: impl ExactSizeIterator<Item = Bound<'py, PyAny>>,
        out: &mut [f64],
    ) -> Option<()> {
        (items.len() == out.len()).then_some(())?;
        for (item, out) in items.zip(out) {
            *out = item.cast::<PyFloat>().ok()?.value();
        }
        Some(())
    }

    if let Ok(list) = returned.cast::<PyList>() {
        floats(list.iter(), out)
    } else if let Ok(array) = returned.cast::<PyArray1<f64>>() {
        copy(array.try_readonly().ok()?.as_slice().ok()?, out).ok()
    } else if let Ok(tuple) = returned.cast::<PyTuple>() {
        floats(tuple.iter(), out)
    } else {
        floats(std::iter::once(returned.clone()), out)
    }
}

fn copy(from: &[f64], to: &mut [f64]) -> PyResult<()> {
    (from.len() == to.len()).then(|| to.copy_from_slice(from)).ok_or_else(wrong_size)
}

fn wrong_size() -> PyErr {
    PyValueError::new_err("a callback's array has the wrong size")
}

/// One of the callbacks, as the solver sees it.
struct NagCallback<'a> {
    callbacks: &'a Callbacks<'a>,
    which: usize,
    check: Check<'a>,
}

impl Callback for NagCallback<'_> {
    fn rows(&self) -> usize {
        self.callbacks.specs[self.which].rows
    }

    fn values(&mut self, p: &[f64], out: &mut [f64]) -> Result<(), Halt> {
        self.callbacks.call(self.which, p, None, out, &mut [])
    }

    fn some_values(&mut self, p: &[f64], needed: &[bool], out: &mut [f64]) -> Result<(), Halt> {
        let needed = needed.contains(&false).then_some(needed);
        self.callbacks.call(self.which, p, needed, out, &mut [])
    }

    fn jacobian(
        &mut self,
        p: &[f64],
        values: &mut [f64],
        have_values: bool,
        jacobian: &mut [f64],
    ) -> Result<(), Halt> {
        let values = if have_values { &mut [] } else { values };
        self.callbacks.call(self.which, p, None, values, jacobian)
    }

    fn has_joint_jacobian(&self) -> bool {
        true
    }

    fn begin(&mut self) -> Result<Option<Verification>, Halt> {
        self.check.request()
    }

    fn verified(&mut self, report: Report) -> Result<(), Halt> {
        self.check.report(report)
    }
}
