//! Options, from a dict keyed by the names of their fields.

use std::time::Duration;

use manyfit::internal::Derivatives;
use manyfit::{Options, Starts};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::PyDict;

use crate::problem::Vector;

pub fn read(settings: &Bound<'_, PyDict>) -> PyResult<(Options, Derivatives)> {
    let (mut options, mut derivatives) = (Options::default(), Derivatives::default());
    for (key, value) in settings {
        match &*key.extract::<PyBackedStr>()? {
            "start_count" => options.starts = Starts::Count(value.extract()?),
            "start_points" => {
                options.starts = Starts::Points(value.extract::<Vector<'_>>()?.as_slice()?.to_vec())
            }
            "as_in_batch" => options = options.for_batch(),
            "keep" => options.keep = value.extract()?,
            "seed" => options.seed = value.extract()?,
            "threads" => options.threads = value.extract()?,
            "time_limit" => {
                options.time_limit =
                    Duration::try_from_secs_f64(value.extract::<f64>()?.max(0.0)).ok()
            }
            "evaluation_limit" => options.evaluation_limit = value.extract()?,
            "absolute_sigma" => options.absolute_sigma = value.extract()?,
            "major_iteration_limit" => options.major_iteration_limit = value.extract()?,
            "minor_iteration_limit" => options.minor_iteration_limit = value.extract()?,
            "optimality_tolerance" => options.optimality_tolerance = value.extract()?,
            "linear_feasibility_tolerance" => {
                options.linear_feasibility_tolerance = value.extract()?
            }
            "nonlinear_feasibility_tolerance" => {
                options.nonlinear_feasibility_tolerance = value.extract()?
            }
            "function_precision" => options.function_precision = value.extract()?,
            "infinite_step_size" => options.infinite_step_size = value.extract()?,
            "step_limit" => options.step_limit = value.extract()?,
            "crash_tolerance" => options.crash_tolerance = value.extract()?,
            "line_search_tolerance" => options.line_search_tolerance = value.extract()?,
            "reset_frequency" => options.reset_frequency = value.extract()?,
            "unit_initial_hessian" => options.unit_initial_hessian = value.extract()?,
            "difference_interval" => derivatives.forward_interval = value.extract()?,
            "central_difference_interval" => derivatives.central_interval = value.extract()?,
            // Options that Python applies itself.
            "steering" => {}
            // Those that choose what an entry point returns.
            "scipy_covariance" | "question" => {}
            other => return Err(PyValueError::new_err(format!("unknown setting {other}"))),
        }
    }
    derivatives.function_precision = options.function_precision;
    Ok((options, derivatives))
}
