//! Compiles a model into the programs that a [`Curve`](super::Curve) runs.

use super::derivative::Differentiator;
use super::error::{FormulaError, MAX_INTERMEDIATES};
use super::graph::{Graph, Node, NodeId};
use super::op::{BinaryOp, UnaryOp};
use super::program::{Program, STRIDE};
use super::scalar::ScalarTape;
use super::schedule::Scheduler;
use crate::function::Need;

/// The data index that stands for the targets.
const TARGETS: usize = usize::MAX;

/// A compiled model with its derivatives. It holds no data, so any number of curves can share it.
#[derive(Debug)]
pub struct CurveTape {
    values: Program,
    linear: Program,
    jacobian: Program,
    linear_params: Vec<usize>,
    /// See [`Graph::couplings`].
    pub(crate) couplings: Vec<Vec<usize>>,
    /// Computes the derived columns.
    pub(super) data_stage: Program,
    /// The offset, in a block of data, of each output of the data stage.
    pub(super) derived: Vec<usize>,
    /// Each of the caller's columns that is used, and its offset in a block of data.
    pub(super) inputs: Vec<(usize, usize)>,
    /// The length of a block of data. The targets come first in it.
    pub(super) block_len: usize,
    pub(super) slots: Vec<f64>,
    pub(super) registers: usize,
}

impl CurveTape {
    /// Compiles `root`, a function of the data and of `n_params` parameters.
    ///
    /// `linear` is what [`Need::Linear`] will ask for.
    pub fn new(
        graph: &Graph,
        root: NodeId,
        n_params: usize,
        linear: &[usize],
    ) -> Result<Self, FormulaError> {
        if let Some(&index) = linear.iter().find(|&&k| k >= n_params) {
            return Err(FormulaError::UnknownParameter { index, count: n_params });
        }
        let mut graph = graph.clone();
        graph.reserve(2 * graph.len() + 8);
        let gradient = Differentiator::new(&mut graph, &[root], n_params)?.gradient(root)?;
        let targets = graph.data(TARGETS);
        let residual = graph.binary(BinaryOp::Sub, root, targets);
        let mut outputs = vec![graph.constant(0.0); n_params + 1];
        gradient.into_iter().for_each(|(k, node)| outputs[k] = node);
        outputs[n_params] = residual;
        let linear_outputs: Vec<NodeId> =
            linear.iter().map(|&k| outputs[k]).chain([residual]).collect();

        let reciprocals = reciprocals(&mut graph, residual);
        let mut scheduler = Scheduler::new(&graph, &reciprocals, targets, residual);
        let values = scheduler.sweep(&[residual]);
        let jacobian = scheduler.sweep(&outputs);
        let linear_program = scheduler.sweep(&linear_outputs);
        let data_stage = scheduler.data_stage();
        let registers = values
            .registers
            .max(jacobian.registers)
            .max(linear_program.registers)
            .max(data_stage.registers);
        FormulaError::check_limit(registers, MAX_INTERMEDIATES, "intermediate results at a time")?;

        let (mut inputs, mut derived) = (Vec::new(), Vec::new());
        for (column, &id) in scheduler.columns.iter().enumerate() {
            match graph.node(id) {
                Node::Data(TARGETS) => {}
                Node::Data(index) => inputs.push((index, column * STRIDE)),
                _ => derived.push(column * STRIDE),
            }
        }
        Ok(Self {
            values,
            linear: linear_program,
            jacobian,
            linear_params: linear.to_vec(),
            couplings: graph.couplings(&outputs[..n_params]),
            data_stage,
            derived,
            inputs,
            block_len: scheduler.columns.len() * STRIDE,
            slots: ScalarTape::slots(&graph),
            registers,
        })
    }

    /// The number of parameters.
    pub fn n_params(&self) -> usize {
        self.jacobian.outputs.len() - 1
    }

    /// How many data columns a curve must be given, at least.
    pub fn n_columns(&self) -> usize {
        self.inputs.iter().map(|input| input.0 + 1).max().unwrap_or(0)
    }

    /// The parameters that were given as linear.
    pub fn linear(&self) -> &[usize] {
        &self.linear_params
    }

    pub(super) fn program(&self, need: Need<'_>) -> &Program {
        match need {
            Need::Values => &self.values,
            Need::Jacobian => &self.jacobian,
            Need::Linear(params) => {
                debug_assert_eq!(
                    params, self.linear_params,
                    "the tape was compiled for other linear parameters"
                );
                &self.linear
            }
        }
    }
}

/// How much a node's last bit can matter.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Sensitivity {
    None,
    /// Its sign decides whether a result is NaN.
    Sign,
    /// Its exact value does, or it decides a branch.
    Value,
}

/// For each quotient that may become a product, the reciprocal of its divisor.
///
/// One reciprocal serves the value and the derivatives, and often all rows. But the product can
/// miss the quotient by a bit, and `sqrt(x/k - 1)` or `floor(x/k)` must be right at x = k.
fn reciprocals(graph: &mut Graph, value: NodeId) -> Vec<Option<NodeId>> {
    use {BinaryOp::*, UnaryOp::*};
    let mut sensitivities = vec![Sensitivity::None; graph.len()];
    for id in graph.ids().take(value.index()).rev() {
        let own = sensitivities[id.index()];
        let inherited = if own == Sensitivity::None { own } else { Sensitivity::Value };
        let node = graph.node(id);
        let passed = match node {
            Node::Unary(op, _) if op.is_step() => [Sensitivity::Value; 3],
            Node::Binary(op, ..) if op.is_step() || op == Rem => [Sensitivity::Value; 3],
            Node::Unary(Asin | Acos | Acosh | Atanh | Log1p, _) => [Sensitivity::Value; 3],
            Node::Unary(Sqrt | Log | Log2 | Log10, _) | Node::Binary(Pow, ..) => {
                [inherited.max(Sensitivity::Sign), inherited, inherited]
            }
            Node::Unary(Neg | Abs | Square | Recip, _) | Node::Binary(Mul | Div | Chain, ..) => {
                [own; 3]
            }
            Node::Select(..) => [Sensitivity::Value, own, own],
            _ => [inherited; 3],
        };
        for (operand, sensitivity) in node.operands().zip(passed) {
            sensitivities[operand.index()] = sensitivities[operand.index()].max(sensitivity);
        }
    }
    let ids = graph.ids();
    let reciprocal = |id: NodeId| match graph.node(id) {
        Node::Binary(Div, _, divisor)
            if graph.depends_on_data(id)
                && graph.depends_on_params(id)
                && sensitivities[id.index()] != Sensitivity::Value =>
        {
            Some(graph.unary(Recip, divisor))
        }
        _ => None,
    };
    ids.map(reciprocal).collect()
}
