//! `manyfit._core`: conversions, callbacks and the GIL. The solver is in the `manyfit` crate.

mod arrays;
mod batch;
mod callback;
mod deferred;
mod fit;
mod follow;
mod jobs;
mod nag;
mod problem;
mod program;
mod settings;
mod shared;
mod statistics;

use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;

#[pymodule]
mod _core {
    #[pymodule_export]
    use crate::batch::fit_many;
    #[pymodule_export]
    use crate::fit::{evaluate, fit, project};
    #[pymodule_export]
    use crate::jobs::run_jobs;
    #[pymodule_export]
    use crate::nag::{local_solves, multistart, sobol, verify};
    #[pymodule_export]
    use crate::program::Program;
    #[pymodule_export]
    use crate::shared::{fit_shared, shared_profiles};
    #[pymodule_export]
    use crate::statistics::Estimate;

    #[pymodule_export]
    const VERSION: &str = env!("CARGO_PKG_VERSION");
}

/// Bad input, as Python reports it.
fn refusal(error: impl Into<manyfit::Error>) -> PyErr {
    PyValueError::new_err(error.into().to_string())
}
