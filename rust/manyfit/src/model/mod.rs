//! A model compiled once, to be bound to any number of data sets.

mod convolution;
mod pipeline;
mod recording;
mod stage;

pub use pipeline::Stage;
pub use recording::{RecordedStep, Recording};
pub use stage::{Edge, Transform};

use std::sync::Arc;

use crate::error::{Error, check_length};
use crate::expr::{
    BinaryOp, Curve, CurveTape, FormulaError, Graph, Node, NodeId, Real, Symbols, System, UnaryOp,
    parse_constraint, parse_quantity,
};
use crate::function::{Function, Stack};
use crate::objective::Residuals;
use pipeline::{Pipeline, PipelineTape, Stages};

/// A run of a model's values.
enum Part {
    /// One node swept over rows: those of the data, or a set number.
    Swept { tape: Arc<CurveTape>, root: NodeId, rows: Option<usize> },
    /// One node that reads the outputs of stages.
    Staged(Arc<PipelineTape>),
    /// Nodes that give one value each.
    Scalars(System),
}

/// A model's graph, and its tapes.
pub struct Model {
    /// The parameters' names.
    pub names: Vec<String>,
    /// Whether it is a complex formula. Its rows are then the real parts and the imaginary parts,
    /// and a column after its variables is 0 in the former and 1 in the latter.
    pub is_complex: bool,
    pub(crate) graph: Graph,
    /// Row-wise nodes from which to draw starts. They have the sizes of the model's values, and
    /// depend on the same parameters, but only in an ordinary model are they those values.
    pub(crate) outline: Vec<NodeId>,
    pub(crate) linear: Vec<usize>,
    /// The values, in which the outputs of stages stand as further columns and parameters.
    roots: Vec<NodeId>,
    stages: Stages,
    parts: Vec<Part>,
}

impl Model {
    /// Compiles a real formula in the data `variables`.
    pub fn formula(text: &str, variables: &[String]) -> Result<Self, Error> {
        let model = Self::real_or_complex(text, variables)?;
        if model.is_complex { Err(FormulaError::Complex.into()) } else { Ok(model) }
    }

    /// The same for a formula that may be complex.
    pub fn real_or_complex(text: &str, variables: &[String]) -> Result<Self, Error> {
        let (mut graph, mut symbols) =
            (Graph::new(), Symbols { data: variables.to_vec(), ..Symbols::default() });
        let value = parse_quantity(text, &mut graph, &mut symbols)?;
        let root = value.as_real().unwrap_or_else(|| {
            let is_imaginary = graph.data(variables.len());
            graph.by_parts(value, is_imaginary)
        });
        Ok(Self { is_complex: value.im.is_some(), ..Self::curve(graph, symbols.params, root)? })
    }

    /// Compiles one node, to be swept over data of any length.
    fn curve(graph: Graph, names: Vec<String>, root: Real) -> Result<Self, Error> {
        let linear = graph.linear_parameters(&[root.node], names.len());
        let tape = Arc::new(CurveTape::new(&graph, root.node, names.len(), &linear)?);
        Ok(Self {
            stages: Stages { n_params: names.len(), ..Stages::default() },
            names,
            is_complex: false,
            graph,
            outline: vec![root.outline],
            linear,
            roots: vec![root.node],
            parts: vec![Part::Swept { tape, root: root.node, rows: None }],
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
        let parse = |text: &str| {
            let value = parse_quantity(text, &mut graph, &mut symbols)?;
            Ok((value.as_real().ok_or(FormulaError::Complex)?, None))
        };
        let outputs =
            texts.iter().map(AsRef::as_ref).map(parse).collect::<Result<Vec<_>, Error>>()?;
        for constraint in constraints {
            parse_constraint(constraint.as_ref(), &mut Graph::new(), &mut symbols)?;
        }
        let (n_params, roots) = (symbols.params.len(), outputs.iter().map(|output| output.0.node));
        let linear = graph.linear_parameters(&roots.collect::<Vec<_>>(), n_params);
        let stages = Stages { n_params, ..Stages::default() };
        Self::from_graph(graph, stages, symbols.params, linear, &outputs)
    }

    /// Compiles a graph. Each output is a node with its number of rows, or `None` for one value.
    fn from_graph(
        graph: Graph,
        stages: Stages,
        names: Vec<String>,
        linear: Vec<usize>,
        outputs: &[(Real, Option<usize>)],
    ) -> Result<Self, Error> {
        let (roots, outline) = outputs.iter().map(|(root, _)| (root.node, root.outline)).unzip();
        let mut model = Self {
            names,
            is_complex: false,
            graph,
            outline,
            linear,
            roots,
            stages,
            parts: Vec::new(),
        };
        for run in outputs.chunk_by(|a, b| a.1.is_none() && b.1.is_none()) {
            let part = match *run {
                [(root, Some(rows))] => {
                    model.compile(&model.graph, root.node, rows, &model.linear)?
                }
                _ => {
                    let roots: Vec<_> = run.iter().map(|output| output.0.node).collect();
                    Part::Scalars(System::new(&model.graph, &roots, model.names.len())?)
                }
            };
            model.parts.push(part);
        }
        Ok(model)
    }

    fn compile(
        &self,
        graph: &Graph,
        root: NodeId,
        rows: usize,
        linear: &[usize],
    ) -> Result<Part, Error> {
        Ok(if self.stages.under(graph, root).is_empty() {
            let tape = Arc::new(CurveTape::new(graph, root, self.names.len(), linear)?);
            Part::Swept { tape, root, rows: Some(rows) }
        } else {
            Part::Staged(Arc::new(PipelineTape::new(graph, &self.stages, root, rows)?))
        })
    }

    /// For each of `count` data variables, whether the model reads it.
    pub fn reads(&self, count: usize) -> Vec<bool> {
        let read: Vec<_> = self.graph.columns(&self.roots).collect();
        (0..count).map(|k| read.contains(&k)).collect()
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
        if let [Part::Swept { tape, root, rows: own_rows }] = &self.parts[..] {
            let curve = bind_curve(&self.graph, tape, *root, columns, own_rows.unwrap_or(rows))?;
            return Ok(Residuals::fused(curve));
        }
        let parts = self.parts.iter().map(|part| part.bind(&self.graph, columns, rows));
        Ok(Residuals::new(Box::new(Stack(parts.collect::<Result<_, _>>()?)), self.names.len()))
    }

    /// The terms of a model that is one sum over `rows` rows, from left to right and with their
    /// signs. Each comes with the parameters that it depends on.
    pub fn terms(&self, columns: &[&[f64]], rows: usize) -> Result<Vec<BoundTerm>, Error> {
        let (&[root], mut graph, mut terms) = (&self.roots[..], self.graph.clone(), Vec::new())
        else {
            return Ok(Vec::new());
        };
        let stages: Vec<_> =
            (0..self.stages.list.len()).map(|k| self.stages.output(k, &mut graph)).collect();
        let mut pending = vec![(root, false)];
        while let Some((id, is_negative)) = pending.pop() {
            if terms.len() + pending.len() > MOST_TERMS {
                return Ok(Vec::new());
            }
            match graph.node(id) {
                Node::Binary(op @ (BinaryOp::Add | BinaryOp::Sub), a, b)
                    if !stages.contains(&id) =>
                {
                    pending.extend([(b, is_negative != (op == BinaryOp::Sub)), (a, is_negative)]);
                }
                _ => terms.push(if is_negative { graph.unary(UnaryOp::Neg, id) } else { id }),
            }
        }
        let bind = |&term: &NodeId| {
            let function = self.compile(&graph, term, rows, &[])?.bind(&graph, columns, rows)?;
            Ok((self.stages.parameters(&graph, term), function))
        };
        let mut terms = terms.iter().map(bind).collect::<Result<Vec<BoundTerm>, Error>>()?;
        // A graph keeps no order among the terms of a sum, but the parameters have one.
        terms.sort_by_key(|(params, _)| params.first().copied().unwrap_or(usize::MAX));
        Ok(terms)
    }
}

/// The indices of a term's parameters, and its values.
pub type BoundTerm = (Vec<usize>, Box<dyn Function>);

/// A longer sum is a series or an integral, whose terms mean nothing alone.
const MOST_TERMS: usize = 256;

impl Part {
    fn bind(
        &self,
        graph: &Graph,
        columns: &[&[f64]],
        rows: usize,
    ) -> Result<Box<dyn Function>, Error> {
        Ok(match self {
            Self::Scalars(system) => Box::new(system.clone()),
            Self::Swept { tape, root, rows: own_rows } => {
                Box::new(bind_curve(graph, tape, *root, columns, own_rows.unwrap_or(rows))?)
            }
            Self::Staged(tape) => {
                tape.columns().try_for_each(|(k, rows)| check_column(columns, k, rows))?;
                let columns = columns.iter().map(|column| column.to_vec()).collect();
                Box::new(Pipeline::new(Arc::clone(tape), columns))
            }
        })
    }
}

fn bind_curve(
    graph: &Graph,
    tape: &Arc<CurveTape>,
    root: NodeId,
    columns: &[&[f64]],
    rows: usize,
) -> Result<Curve, Error> {
    graph.columns(&[root]).try_for_each(|k| check_column(columns, k, rows))?;
    let mut curve = Curve::new(Arc::clone(tape));
    curve.set_columns(columns, rows);
    Ok(curve)
}

fn check_column(columns: &[&[f64]], k: usize, rows: usize) -> Result<(), Error> {
    check_length("a data variable", columns.get(k).map_or(0, |column| column.len()), rows)
}
