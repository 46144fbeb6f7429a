//! Compiled models.

use std::sync::Arc;

use manyfit::internal::{Edge, Model, Piecewise, RecordedStep, Recording, Stage, Transform};
use numpy::PyArray1;
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::pybacked::PyBackedStr;
use pyo3::types::PyTuple;

use crate::arrays::tabulate;
use crate::problem::{Vector, slices};
use crate::refusal;

/// An operation, a constant and three indices, as the tracer writes them.
type TracedNode = (PyBackedStr, f64, usize, usize, usize);
/// A table's breakpoints and coefficients.
type TracedTable = (Vec<f64>, Vec<f64>);
/// A transform's name and setting, its inputs with their rows, and its own rows.
type TracedStage = (String, f64, Vec<(usize, usize)>, usize);
/// The indices of a term's parameters, and its values.
type TermValues<'py> = (Vec<usize>, Bound<'py, PyArray1<f64>>);

/// `Program("formula", text, variables)`, `Program("system", texts, names, constraints)`,
/// `Program("curve", nodes, root, names[, tables])` or
/// `Program("trace", nodes, parts, names[, tables[, stages]])`.
#[pyclass(frozen, module = "manyfit._core")]
pub struct Program {
    pub inner: Arc<Model>,
    arguments: Py<PyTuple>,
}

#[pymethods]
impl Program {
    #[new]
    #[pyo3(signature = (*arguments))]
    fn new(arguments: Bound<'_, PyTuple>) -> PyResult<Self> {
        let inner = match arguments.get_item(0)?.extract::<String>()?.as_str() {
            "formula" => {
                let (_, text, variables): (String, String, Vec<String>) = arguments.extract()?;
                Model::real_or_complex(&text, &variables)
            }
            "system" => {
                let (_, texts, names, constraints): (String, Vec<String>, _, Vec<String>) =
                    arguments.extract()?;
                Model::system(&texts, names, &constraints)
            }
            kind => {
                let nodes: Vec<TracedNode> = arguments.get_item(1)?.extract()?;
                let recording = recording(&nodes, &arguments)?;
                let (outputs, names) = (arguments.get_item(2)?, arguments.get_item(3)?.extract()?);
                if kind == "curve" {
                    Model::recorded_curve(&recording, names, outputs.extract()?)
                } else {
                    Model::recorded(&recording, names, &outputs.extract::<Vec<_>>()?)
                }
            }
        };
        Ok(Self { inner: Arc::new(inner.map_err(refusal)?), arguments: arguments.unbind() })
    }

    fn __getnewargs__(&self) -> &Py<PyTuple> {
        &self.arguments
    }

    #[getter]
    fn names(&self) -> Vec<String> {
        self.inner.names.clone()
    }

    /// Whether it is a complex formula.
    #[getter]
    fn is_complex(&self) -> bool {
        self.inner.is_complex
    }

    /// For each of `count` data variables, whether the model reads it.
    fn reads(&self, count: usize) -> Vec<bool> {
        self.inner.reads(count)
    }

    /// The coefficients and constant of each value, if all are affine.
    fn affine(&self) -> Option<Vec<(Vec<f64>, f64)>> {
        self.inner.affine()
    }

    /// The terms of the model's outermost sum at `p`.
    fn terms<'py>(
        &self,
        py: Python<'py>,
        columns: Vec<Vector<'py>>,
        rows: usize,
        p: Vec<f64>,
    ) -> PyResult<Vec<TermValues<'py>>> {
        let terms = self.inner.terms(&slices(&columns)?, rows).map_err(refusal)?.into_iter();
        terms
            .map(|(params, mut term)| Ok((params, tabulate(py, term.as_mut(), &p, false)?.0)))
            .collect()
    }
}

fn recording<'a>(
    nodes: &'a [TracedNode],
    arguments: &Bound<'_, PyTuple>,
) -> PyResult<Recording<'a>> {
    let steps = nodes.iter().map(|&(ref name, value, a, b, c)| RecordedStep {
        name,
        value,
        operands: [a, b, c],
    });
    let mut recording = Recording { steps: steps.collect(), ..Recording::default() };
    if arguments.len() > 4 {
        for (breakpoints, coefficients) in arguments.get_item(4)?.extract::<Vec<TracedTable>>()? {
            recording.tables.push(Piecewise::new(breakpoints, coefficients).map_err(refusal)?);
        }
    }
    if arguments.len() > 5 {
        for (name, setting, inputs, rows) in arguments.get_item(5)?.extract::<Vec<TracedStage>>()? {
            recording.stages.push(Stage { transform: transform(&name, setting)?, inputs, rows });
        }
    }
    Ok(recording)
}

fn transform(name: &str, setting: f64) -> PyResult<Transform> {
    let filter = |edge| Transform::GaussianFilter { truncate: setting, edge };
    Ok(match name {
        "convolve" => Transform::Convolve { first: setting as usize },
        "cumsum" => Transform::CumulativeSum,
        "take" => Transform::Take,
        "gaussian reflect" => filter(Edge::Reflect),
        "gaussian mirror" => filter(Edge::Mirror),
        "gaussian nearest" => filter(Edge::Nearest),
        "gaussian wrap" => filter(Edge::Wrap),
        "gaussian constant" => filter(Edge::Constant),
        _ => return Err(PyValueError::new_err(format!("the trace has no transform {name}"))),
    })
}
