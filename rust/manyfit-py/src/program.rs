//! Compiled models.

use std::sync::Arc;

use manyfit::internal::{self, BinaryOp, Graph, NodeId, UnaryOp};
use pyo3::exceptions::PyValueError;
use pyo3::prelude::*;
use pyo3::types::PyTuple;

use crate::refusal;

/// An operation, a constant and three indices, as the tracer writes them.
type TracedNode = (pyo3::pybacked::PyBackedStr, f64, usize, usize, usize);

/// `Program("formula", text, variables)`, `Program("system", texts, names, constraints)`,
/// `Program("curve", nodes, root, names)` or `Program("trace", nodes, parts, names)`.
#[pyclass(frozen, module = "manyfit._core")]
pub struct Program {
    pub inner: Arc<internal::Model>,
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
                internal::Model::formula(&text, &variables)
            }
            "system" => {
                let (_, texts, names, constraints): (String, Vec<String>, _, Vec<String>) =
                    arguments.extract()?;
                internal::Model::system(&texts, names, &constraints)
            }
            "curve" => {
                let (_, nodes, root, names): (String, Vec<TracedNode>, usize, Vec<String>) =
                    arguments.extract()?;
                let (graph, ids) = build_graph(&nodes, names.len())?;
                internal::Model::curve(graph, names, look_up(&ids, root)?)
            }
            _ => {
                type Part = (usize, Option<usize>);
                let (_, nodes, parts, names): (String, Vec<TracedNode>, Vec<Part>, Vec<String>) =
                    arguments.extract()?;
                let (graph, ids) = build_graph(&nodes, names.len())?;
                let outputs = parts
                    .iter()
                    .map(|&(node, rows)| Ok((look_up(&ids, node)?, rows)))
                    .collect::<PyResult<Vec<_>>>()?;
                internal::Model::from_graph(graph, names, &outputs)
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

    /// For each of `count` data variables, whether the model reads it.
    fn reads(&self, count: usize) -> Vec<bool> {
        self.inner.reads(count)
    }

    /// The coefficients and constant of each value, if all are affine.
    fn affine(&self) -> Option<Vec<(Vec<f64>, f64)>> {
        self.inner.affine()
    }
}

fn look_up(ids: &[NodeId], index: usize) -> PyResult<NodeId> {
    ids.get(index)
        .copied()
        .ok_or_else(|| PyValueError::new_err(format!("the trace has no node {index}")))
}

fn build_graph(nodes: &[TracedNode], n: usize) -> PyResult<(Graph, Vec<NodeId>)> {
    let (mut graph, mut ids) = (Graph::new(), Vec::with_capacity(nodes.len()));
    for &(ref name, value, a, b, c) in nodes {
        let operand = |index| look_up(&ids, index);
        let id = match (&**name, UnaryOp::from_name(name), BinaryOp::from_name(name)) {
            ("const", ..) => graph.constant(value),
            ("param", ..) if a < n => graph.param(a),
            ("data", ..) => graph.data(a),
            ("where", ..) => graph.select(operand(a)?, operand(b)?, operand(c)?),
            (_, Some(op), _) => graph.unary(op, operand(a)?),
            (_, _, Some(op)) => graph.binary(op, operand(a)?, operand(b)?),
            _ => {
                return Err(PyValueError::new_err(format!(
                    "the trace has an unknown operation, {name}"
                )));
            }
        };
        ids.push(id);
    }
    Ok((graph, ids))
}
