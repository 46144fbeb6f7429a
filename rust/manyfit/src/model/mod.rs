//! A model compiled once, to be bound to any number of data sets.

use std::sync::Arc;

use crate::error::{Error, check_length};
use crate::expr::{Curve, CurveTape, Graph, Node, NodeId, Symbols, System, parse_expression};
use crate::function::{Function, Stack};
use crate::objective::Residuals;

/// A run of a model's values.
enum Part {
    /// One node swept over rows: those of the data, or a set number.
    Swept(Arc<CurveTape>, Option<usize>),
    /// Nodes that give one value each.
    Scalars(System),
}

/// A model's graph, and its tapes.
pub struct Model {
    /// The parameters' names.
    pub names: Vec<String>,
    pub(crate) graph: Graph,
    pub(crate) roots: Vec<NodeId>,
    pub(crate) linear: Vec<usize>,
    parts: Vec<Part>,
}

impl Model {
    /// Compiles a formula in the data `variables`.
    pub fn formula(text: &str, variables: &[String]) -> Result<Self, Error> {
        let (mut graph, mut symbols) =
            (Graph::new(), Symbols { data: variables.to_vec(), ..Symbols::default() });
        let root = parse_expression(text, &mut graph, &mut symbols)?;
        Self::curve(graph, symbols.params, root)
    }

    /// Compiles one node, to be swept over data of any length.
    pub fn curve(graph: Graph, names: Vec<String>, root: NodeId) -> Result<Self, Error> {
        let linear = graph.linear_parameters(&[root], names.len());
        let tape = CurveTape::new(&graph, root, names.len(), &linear)?;
        Ok(Self {
            names,
            graph,
            roots: vec![root],
            linear,
            parts: vec![Part::Swept(Arc::new(tape), None)],
        })
    }

    /// Compiles a list of formulas. The parameters are `names`, or else the names that appear in
    /// the formulas and then in the `constraints`.
    pub fn system(
        texts: &[impl AsRef<str>],
        names: Option<Vec<String>>,
        constraints: &[impl AsRef<str>],
    ) -> Result<Self, Error> {
        let (mut graph, mut symbols) = (
            Graph::new(),
            Symbols {
                closed: names.is_some(),
                params: names.unwrap_or_default(),
                data: Vec::new(),
            },
        );
        let parse = |text: &str| Ok((parse_expression(text, &mut graph, &mut symbols)?, None));
        let outputs =
            texts.iter().map(AsRef::as_ref).map(parse).collect::<Result<Vec<_>, Error>>()?;
        for constraint in constraints {
            crate::expr::parse_constraint(constraint.as_ref(), &mut Graph::new(), &mut symbols)?;
        }
        Self::from_graph(graph, symbols.params, &outputs)
    }

    /// Compiles a graph. Each output is a node with its number of rows, or `None` for one value.
    pub fn from_graph(
        graph: Graph,
        names: Vec<String>,
        outputs: &[(NodeId, Option<usize>)],
    ) -> Result<Self, Error> {
        let (n, roots) = (names.len(), outputs.iter().map(|output| output.0).collect::<Vec<_>>());
        let linear = graph.linear_parameters(&roots, n);
        let compile = |run: &[(NodeId, Option<usize>)]| {
            Ok(match *run {
                [(root, Some(rows))] => {
                    Part::Swept(Arc::new(CurveTape::new(&graph, root, n, &linear)?), Some(rows))
                }
                _ => Part::Scalars(System::new(
                    &graph,
                    &run.iter().map(|output| output.0).collect::<Vec<_>>(),
                    n,
                )?),
            })
        };
        let parts = outputs
            .chunk_by(|a, b| a.1.is_none() && b.1.is_none())
            .map(compile)
            .collect::<Result<_, Error>>()?;
        Ok(Self { names, graph, roots, linear, parts })
    }

    /// For each of `count` data variables, whether the model reads it.
    pub fn reads(&self, count: usize) -> Vec<bool> {
        Self::reached(&self.graph, &self.roots, count)
    }

    fn reached(graph: &Graph, roots: &[NodeId], count: usize) -> Vec<bool> {
        let (mut is_live, mut is_read) = (vec![false; graph.len()], vec![false; count]);
        roots.iter().for_each(|root| is_live[root.index()] = true);
        for id in graph.ids().rev() {
            match graph.node(id) {
                _ if !is_live[id.index()] => {}
                Node::Data(k) => is_read[k] = true,
                node => node.operands().for_each(|operand| is_live[operand.index()] = true),
            }
        }
        is_read
    }

    /// The coefficients and constant of each value, if the model is data-free and affine.
    pub fn affine(&self) -> Option<Vec<(Vec<f64>, f64)>> {
        let is_scalar = self.parts.iter().all(|part| matches!(part, Part::Scalars(_)));
        is_scalar.then(|| {
            self.roots.iter().map(|&root| self.graph.affine(root, self.names.len())).collect()
        })?
    }

    /// The model on these columns, for which a formula has `rows` values.
    pub fn bind(&self, columns: &[&[f64]], rows: usize) -> Result<Residuals<'static>, Error> {
        let (mut parts, mut first_root) = (Vec::<Box<dyn Function>>::new(), 0);
        for part in &self.parts {
            match part {
                Part::Scalars(system) => {
                    first_root += system.rows();
                    parts.push(Box::new(system.clone()));
                }
                Part::Swept(tape, own_rows) => {
                    let rows = own_rows.unwrap_or(rows);
                    let is_read = Self::reached(
                        &self.graph,
                        &self.roots[first_root..=first_root],
                        columns.len(),
                    );
                    for (column, _) in columns.iter().zip(is_read).filter(|(_, is_read)| *is_read) {
                        check_length("a data variable", column.len(), rows)?;
                    }
                    let mut curve = Curve::new(Arc::clone(tape));
                    curve.set_columns(columns, rows);
                    if self.parts.len() == 1 {
                        return Ok(Residuals::fused(curve));
                    }
                    first_root += 1;
                    parts.push(Box::new(curve));
                }
            }
        }
        Ok(Residuals::new(Box::new(Stack(parts)), self.names.len()))
    }
}
