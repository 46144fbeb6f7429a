//! Tests of the formula compiler, and the means to evaluate a text in each way that it offers.

mod limits;
mod linear;
mod operations;
mod parser;
mod random;
mod special;
mod sweeps;

use std::ops::Range;
use std::sync::Arc;

use super::*;
use crate::function::{Function, Need};
use crate::simd::Path;

/// The Jacobian's columns that were asked for, then the values.
type Columns = Vec<Vec<f64>>;

fn symbols(data: &[&str], params: &[&str]) -> Symbols {
    let owned = |names: &[&str]| names.iter().map(|name| name.to_string()).collect();
    Symbols { data: owned(data), params: owned(params), closed: !params.is_empty() }
}

fn sweep(function: &mut dyn Function, p: &[f64], need: Need<'_>, rows: Range<usize>) -> Columns {
    let width = match need {
        Need::Values => 0,
        Need::Linear(params) => params.len(),
        Need::Jacobian => p.len(),
    };
    let mut columns = vec![Vec::new(); width + 1];
    let swept = function.sweep(p, need, rows.clone(), &mut |block| {
        assert_eq!(block.width(), width);
        columns.iter_mut().enumerate().for_each(|(k, column)| column.extend(block.column(k)));
    });
    assert_eq!((swept, columns[width].len()), (Ok(()), rows.len()));
    columns
}

/// A formula in the data x and z.
struct Model {
    graph: Graph,
    root: NodeId,
    params: Vec<String>,
}

impl Model {
    /// With no `params`, they are taken from the text.
    fn parse(text: &str, params: &[&str]) -> Result<Self, FormulaError> {
        let (mut graph, mut symbols) = (Graph::new(), symbols(&["x", "z"], params));
        let root = parse_expression(text, &mut graph, &mut symbols)?;
        Ok(Self { graph, root, params: symbols.params })
    }

    fn new(text: &str, params: &[&str]) -> Self {
        Self::parse(text, params).unwrap_or_else(|error| panic!("{error}"))
    }

    fn linear(&self) -> Vec<usize> {
        self.graph.linear_parameters(&[self.root], self.params.len())
    }

    fn tape(&self) -> Result<Arc<CurveTape>, FormulaError> {
        CurveTape::new(&self.graph, self.root, self.params.len(), &self.linear()).map(Arc::new)
    }

    /// A curve on each path.
    fn curves(&self, columns: &[&[f64]]) -> Vec<Curve> {
        let tape = self.tape().unwrap();
        let on = |path| {
            let mut curve = Curve::new(tape.clone());
            curve.path = path;
            curve.set_columns(columns, columns[0].len());
            curve
        };
        Path::available().map(on).collect()
    }

    fn system(&self) -> System {
        System::new(&self.graph, &[self.root], self.params.len()).unwrap()
    }
}

/// The Jacobian and values of a formula in a, b, c and the data x and z, each under the name of its
/// evaluator: a curve on each path, and a system that takes the data as further parameters.
fn evaluations(text: &str, p: [f64; 3], x: &[f64], z: &[f64]) -> Vec<(String, Columns)> {
    let mut all = Vec::new();
    for mut curve in Model::new(text, &["a", "b", "c"]).curves(&[x, z]) {
        let columns = sweep(&mut curve, &p, Need::Jacobian, 0..x.len());
        all.push((format!("{text} at {p:?} on {:?}", curve.path), columns));
    }
    let mut graph = Graph::new();
    let root = parse_expression(text, &mut graph, &mut symbols(&[], &["a", "b", "c", "x", "z"]));
    let mut system = System::new(&graph, &[root.unwrap()], 5).unwrap();
    let mut columns = vec![Vec::new(); 4];
    for (&x, &z) in x.iter().zip(z) {
        let row = sweep(&mut system, &[p[0], p[1], p[2], x, z], Need::Jacobian, 0..1);
        columns.iter_mut().zip([0, 1, 2, 5]).for_each(|(column, k)| column.push(row[k][0]));
    }
    all.push((format!("{text} at {p:?} as a system"), columns));
    all
}

fn is_close(found: f64, expected: f64, tolerance: f64) -> bool {
    found == expected || (found - expected).abs() <= tolerance * expected.abs()
}

#[track_caller]
fn assert_same_bits(found: &[f64], expected: &[f64], context: &str) {
    assert_eq!(found.len(), expected.len(), "{context}");
    for (row, (&found, &expected)) in found.iter().zip(expected).enumerate() {
        let distance = crate::testing::ulps(found, expected);
        assert!(distance == 0, "{context}, row {row}: {found:e}, not {expected:e}");
    }
}
