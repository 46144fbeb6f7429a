//! Compiles the record of what a function computed, as a tracer writes it.

use super::Model;
use super::pipeline::{Stage, Stages};
use super::stage::Transform;
use crate::error::Error;
use crate::expr::{
    BinaryOp, Callee, FormulaError, Graph, NodeId, Piecewise, Quantity, Real, UnaryOp,
};

/// One operation of a [`Recording`].
///
/// | Name | Meaning |
/// |---|---|
/// | a function of formulas | That function of the steps `a`, `b` and `c` |
/// | `const`, `param`, `data` | The `value`, parameter `a`, column `a` |
/// | `lookup` | Table `b` at step `a` |
/// | `stage` | The first rows of the output of stage `a` |
/// | `parts` | The real part of step `a` where step `b` is zero, and its imaginary part elsewhere |
/// | `outlined` | Step `a`, for which step `b` stands when starts are drawn |
#[derive(Clone, Copy, Debug)]
pub struct RecordedStep<'a> {
    /// The operation.
    pub name: &'a str,
    /// The number, if it is a constant.
    pub value: f64,
    /// `a`, `b` and `c`.
    pub operands: [usize; 3],
}

/// What a function computed. Everything refers to earlier steps, by their indices.
#[derive(Debug, Default)]
pub struct Recording<'a> {
    /// The row-wise operations.
    pub steps: Vec<RecordedStep<'a>>,
    /// What `lookup` refers to.
    pub tables: Vec<Piecewise>,
    /// What `stage` refers to. Each reads only stages before it.
    pub stages: Vec<Stage<usize>>,
}

/// A recording as nodes.
struct Replay {
    graph: Graph,
    values: Vec<Quantity>,
    stages: Stages,
}

impl Model {
    /// Compiles one step of a recording without stages, to be swept over data of any length.
    pub fn recorded_curve(
        recording: &Recording<'_>,
        names: Vec<String>,
        root: usize,
    ) -> Result<Self, Error> {
        let replay = Replay::new(recording, names.len(), false)?;
        let root = replay.real(root)?;
        Self::curve(replay.graph, names, root)
    }

    /// Compiles a recording. Each output is a step with its number of rows, or `None` for one value.
    pub fn recorded(
        recording: &Recording<'_>,
        names: Vec<String>,
        outputs: &[(usize, Option<usize>)],
    ) -> Result<Self, Error> {
        let replay = Replay::new(recording, names.len(), false)?;
        let roots = |replay: &Replay| -> Result<Vec<_>, FormulaError> {
            outputs.iter().map(|&(step, rows)| Ok((replay.real(step)?, rows))).collect()
        };
        let linear_in = |replay: &Replay| -> Result<_, FormulaError> {
            let nodes: Vec<_> = roots(replay)?.iter().map(|root| root.0.node).collect();
            Ok(replay.graph.linear_parameters(&nodes, names.len()))
        };
        let linear = if recording.stages.is_empty() {
            linear_in(&replay)?
        } else {
            linear_in(&Replay::new(recording, names.len(), true)?)?
        };
        let outputs = roots(&replay)?;
        Self::from_graph(replay.graph, replay.stages, names, linear, &outputs)
    }
}

impl Replay {
    /// With `is_row_wise`, each stage is replaced by its [`row_wise_likeness`].
    fn new(
        recording: &Recording<'_>,
        n_params: usize,
        is_row_wise: bool,
    ) -> Result<Self, FormulaError> {
        let columns = recording.steps.iter().filter(|step| step.name == "data");
        let n_columns = columns.map(|step| step.operands[0].saturating_add(1)).max().unwrap_or(0);
        let mut replay = Self {
            graph: Graph::new(),
            values: Vec::with_capacity(recording.steps.len()),
            stages: Stages { list: Vec::new(), n_params, n_columns },
        };
        for &RecordedStep { name, value, operands } in &recording.steps {
            let [a, b, _] = operands;
            let quantity = match name {
                "const" => replay.graph.constant(value).into(),
                "param" if a < n_params => replay.graph.param(a).into(),
                "data" => replay.graph.data(a).into(),
                "lookup" => {
                    let table = recording.tables.get(b).ok_or_else(|| missing("table", b))?;
                    let argument = replay.real(a)?;
                    replay.graph.interpolate(table.clone(), argument).into()
                }
                "stage" => replay.stage_output(recording, a, is_row_wise)?.into(),
                "parts" => {
                    let (whole, is_imaginary) = (replay.value(a)?, replay.real(b)?.node);
                    replay.graph.by_parts(whole, is_imaginary).into()
                }
                "outlined" => replay.value(a)?.outlined(replay.value(b)?.size),
                _ => replay.call(name, operands)?,
            };
            replay.values.push(quantity);
        }
        Ok(replay)
    }

    fn value(&self, step: usize) -> Result<Quantity, FormulaError> {
        self.values.get(step).copied().ok_or_else(|| missing("node", step))
    }

    fn real(&self, step: usize) -> Result<Real, FormulaError> {
        let complex = "it returns complex values where real ones are needed";
        self.value(step)?.as_real().ok_or_else(|| FormulaError::Trace(complex.into()))
    }

    fn call(&mut self, name: &str, operands: [usize; 3]) -> Result<Quantity, FormulaError> {
        let callee = Callee::from_name(name).ok_or_else(|| missing("operation", name))?;
        let mut arguments = [self.value(operands[0])?; 3];
        for k in 1..callee.arity() {
            arguments[k] = self.value(operands[k])?;
        }
        callee
            .call(&arguments[..callee.arity()], &mut self.graph)
            .map_err(|wanted| FormulaError::Trace(format!("a compiled {name} takes {wanted}")))
    }

    fn stage_output(
        &mut self,
        recording: &Recording<'_>,
        k: usize,
        is_row_wise: bool,
    ) -> Result<Real, FormulaError> {
        let stage = recording.stages.get(k).filter(|_| k <= self.stages.list.len());
        let &Stage { transform, ref inputs, rows } = stage.ok_or_else(|| missing("stage", k))?;
        let (steps, lengths): (Vec<_>, Vec<_>) = inputs.iter().copied().unzip();
        if !transform.accepts(&lengths, rows) {
            return Err(FormulaError::Trace(format!("{transform:?} cannot take {lengths:?} rows")));
        }
        let inputs =
            steps.into_iter().map(|step| self.real(step)).collect::<Result<Vec<_>, _>>()?;
        let (nodes, outlines): (Vec<_>, Vec<_>) =
            inputs.iter().map(|input| (input.node, input.outline)).unzip();
        let node = if is_row_wise {
            row_wise_likeness(&mut self.graph, transform, &nodes)
        } else {
            self.stages.output(k, &mut self.graph)
        };
        if k == self.stages.list.len() {
            self.stages.list.push(Stage {
                transform,
                inputs: nodes.into_iter().zip(lengths).collect(),
                rows,
            });
        }
        Ok(Real { node, outline: row_wise_likeness(&mut self.graph, transform, &outlines) })
    }
}

/// A row-wise node that is linear in the inputs in which the transform is, and scales as it does.
fn row_wise_likeness(graph: &mut Graph, transform: Transform, inputs: &[NodeId]) -> NodeId {
    let factor = match transform {
        Transform::CumulativeSum => return inputs[0],
        Transform::Take if !graph.depends_on_params(inputs[1]) => return inputs[0],
        Transform::Convolve { .. } => inputs[1],
        Transform::Take => graph.binary(BinaryOp::Equal, inputs[1], inputs[1]),
        // The width is a few samples.
        Transform::GaussianFilter { .. } => {
            let logarithm = graph.unary(UnaryOp::Log, inputs[1]);
            graph.unary(UnaryOp::Expit, logarithm)
        }
    };
    graph.binary(BinaryOp::Mul, inputs[0], factor)
}

fn missing(kind: &str, which: impl std::fmt::Display) -> FormulaError {
    FormulaError::Trace(format!("the trace has no {kind} {which}"))
}
