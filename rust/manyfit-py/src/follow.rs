//! Tells Python of a solve's iterations and of its derivative checks.

use manyfit::internal::{
    Agreement, Halt, Iteration, Observer, Region, Report, Solution, Verification,
};
use manyfit::qp::Activity;
use pyo3::prelude::*;
use pyo3::types::PyDict;

use crate::callback::Failure;

/// A dict of some fields of a struct, and of further named values.
macro_rules! fields {
    ($py:expr, $source:expr; $($field:ident),*; $($name:ident = $value:expr),*) => {{
        let dict = pyo3::types::PyDict::new($py);
        $(dict.set_item(stringify!($field), &$source.$field)?;)*
        $(dict.set_item(stringify!($name), $value)?;)*
        dict
    }};
}
pub(crate) use fields;

/// NAG's `istate`.
fn states(activity: &[Activity]) -> Vec<i32> {
    activity.iter().map(|&activity| activity as i32).collect()
}

/// The fields of `manyfit._printing.Ending`.
pub fn describe<'py>(py: Python<'py>, solution: &Solution) -> PyResult<Bound<'py, PyDict>> {
    Ok(fields!(py, solution; p, cost, iterations, multipliers;
        status = solution.status as u8, states = states(&solution.activity)))
}

/// A `manyfit._printing.Printer`.
pub struct Printer<'a> {
    printer: &'a Py<PyAny>,
    failure: &'a Failure,
}

impl<'a> Printer<'a> {
    /// Tells `printer` the limits that its tables show.
    pub fn new(
        py: Python<'_>,
        printer: &'a Py<PyAny>,
        region: &Region,
        failure: &'a Failure,
    ) -> PyResult<Self> {
        let rows: Vec<_> = region.rows.chunks_exact(region.n).collect();
        printer.call_method1(py, "prepare", (region.n, rows, &region.lower, &region.upper))?;
        Ok(Self { printer, failure })
    }
}

impl Observer for Printer<'_> {
    fn iteration(&mut self, iteration: &Iteration) -> bool {
        let call = |py: Python<'_>| {
            let fields = fields!(py, iteration;
                major, minor, step, evaluations, p, c, cost, merit, penalty, violation,
                projected_gradient, multipliers, hessian_diagonal, reduced_diagonal,
                working_diagonal, quasi_newton, relaxed, limited, refined, orthogonal, stationary,
                feasible; states = states(&iteration.activity));
            self.printer.call_method1(py, "iteration", (fields,))
        };
        self.failure.guard(call).is_some()
    }

    fn solved(&mut self, solution: &Solution) -> bool {
        let call =
            |py: Python<'_>| self.printer.call_method1(py, "solved", (describe(py, solution)?,));
        self.failure.guard(call).is_some()
    }
}

/// A `manyfit._checking.DerivativeCheck`, which raises if an element is wrong.
pub struct Check<'a> {
    pub check: &'a Py<PyAny>,
    pub failure: &'a Failure,
}

impl Check<'_> {
    pub fn request(&self) -> Result<Option<Verification>, Halt> {
        type Request = (Option<(usize, usize)>, Option<Vec<f64>>);
        let call = |py: Python<'_>| self.check.bind(py).call_method0("request")?.extract();
        let request: Option<Request> = self.failure.guard(call).ok_or(Halt::Abort)?;
        Ok(request.map(|(columns, point)| Verification {
            columns: columns.map(|(first, end)| first..end),
            point,
        }))
    }

    pub fn report(&self, report: Report) -> Result<(), Halt> {
        let elements = report.elements.iter().map(|element| {
            let verdict = match element.verdict {
                Agreement::Correct => "OK",
                Agreement::Unclear => "unclear",
                Agreement::Wrong => "BAD?",
            };
            let (row, column) = (element.row, element.column);
            (row, column, element.supplied, element.estimate, element.interval, verdict)
        });
        let arguments = (&report.point, report.direction_passed, elements.collect::<Vec<_>>());
        let call = |py: Python<'_>| self.check.call_method1(py, "report", arguments).map(drop);
        self.failure.guard(call).ok_or(Halt::Abort)
    }
}
