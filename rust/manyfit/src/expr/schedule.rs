//! Turns nodes into a [`Program`]: what to compute when, and in which register.

use super::analytic::{Analytic, Component};
use super::graph::{Graph, Node, NodeId};
use super::op::{BinaryOp, UnaryOp};
use super::program::{Input, Instruction, Location, Op, Program, STRIDE};
use super::scalar::ScalarTape;

/// The most data-only nodes that are computed once per data set. Each takes a float per row, so
/// any further ones are computed in every sweep.
const MOST_DERIVED_COLUMNS: usize = 64;

/// What the programs of one curve have in common.
pub struct Scheduler<'a> {
    graph: &'a Graph,
    /// For a quotient that may be a product: the reciprocal of its divisor.
    reciprocals: &'a [Option<NodeId>],
    /// The node that subtracts the targets. They change after the columns, so it is never one.
    residual: NodeId,
    /// The node in each column of the data.
    pub columns: Vec<NodeId>,
    /// Those among them that are computed from others.
    pub derived: Vec<NodeId>,
    states: Vec<NodeState>,
}

#[derive(Clone, Copy, Default)]
struct NodeState {
    /// The offset of the node's column.
    column: Option<u32>,
    /// The offset of its register.
    register: Option<u32>,
    /// How many reads are still to come. An output has one more, which keeps its register.
    reads: u32,
    is_ordered: bool,
    is_output: bool,
}

impl<'a> Scheduler<'a> {
    /// `targets` gets the first column.
    pub fn new(
        graph: &'a Graph,
        reciprocals: &'a [Option<NodeId>],
        targets: NodeId,
        residual: NodeId,
    ) -> Self {
        let states = vec![NodeState::default(); graph.len()];
        let mut scheduler =
            Self { graph, reciprocals, residual, columns: Vec::new(), derived: Vec::new(), states };
        scheduler.add_column(targets);
        scheduler
    }

    /// The program for one sweep. It leaves data-only nodes to [`Self::data_stage`].
    pub fn sweep(&mut self, outputs: &[NodeId]) -> Program {
        self.program(outputs, true)
    }

    /// The program for the derived columns of all sweeps so far.
    pub fn data_stage(&mut self) -> Program {
        let derived = self.derived.clone();
        derived.iter().for_each(|id| self.states[id.index()].column = None);
        self.program(&derived, false)
    }

    fn program(&mut self, outputs: &[NodeId], may_derive: bool) -> Program {
        self.states
            .iter_mut()
            .for_each(|state| *state = NodeState { column: state.column, ..NodeState::default() });
        outputs.iter().for_each(|id| self.states[id.index()].is_output = true);
        let order = self.order(outputs, may_derive);
        let prologue = ScalarTape::new(self.graph, order.iter().copied());
        let instructions = Vec::with_capacity(order.len());
        let program = Program { prologue, instructions, ..Program::default() };
        let mut emitter = Emitter { scheduler: self, program, accumulator: None, free: Vec::new() };
        order.into_iter().for_each(|id| emitter.compute(id));
        emitter.finish(outputs)
    }

    /// The nodes to compute, depth first, so that a result is mostly used at once. Counts their reads.
    fn order(&mut self, outputs: &[NodeId], may_derive: bool) -> Vec<NodeId> {
        let mut order = Vec::with_capacity(self.graph.len());
        let mut stack: Vec<(NodeId, bool)> = Vec::with_capacity(outputs.len() + 32);
        stack.extend(outputs.iter().rev().map(|&id| (id, false)));
        while let Some((id, has_operands)) = stack.pop() {
            if has_operands {
                order.push(id);
                continue;
            }
            let state = &mut self.states[id.index()];
            state.reads += 1;
            if std::mem::replace(&mut state.is_ordered, true) || state.column.is_some() {
                continue;
            }
            let is_data_only = self.graph.depends_on_data(id) && !self.graph.depends_on_params(id);
            match (self.graph.node(id), self.reciprocal(id)) {
                (Node::Data(_), _) => self.add_column(id),
                _ if is_data_only
                    && may_derive
                    && id != self.residual
                    && self.derived.len() < MOST_DERIVED_COLUMNS =>
                {
                    self.derived.push(id);
                    self.add_column(id);
                }
                (Node::Binary(_, a, b), Some(reciprocal)) => {
                    stack.extend([(id, true), (a, false), (reciprocal, false), (b, false)]);
                }
                // The operand that the accumulator should hold is pushed first, to be computed last.
                // Where either will do, that is the newer: a long sum then waits in one register.
                (node @ Node::Binary(op, a, b), _) if is_reversible(op) && a <= b => {
                    stack.push((id, true));
                    stack.extend(node.operands().rev().map(|operand| (operand, false)));
                }
                (node, _) => {
                    stack.push((id, true));
                    stack.extend(node.operands().map(|operand| (operand, false)));
                }
            }
        }
        order
    }

    fn reciprocal(&self, id: NodeId) -> Option<NodeId> {
        self.reciprocals.get(id.index()).copied().flatten()
    }

    fn add_column(&mut self, id: NodeId) {
        self.states[id.index()].column = Some((self.columns.len() * STRIDE) as u32);
        self.columns.push(id);
    }
}

/// Writes the instructions of one program.
struct Emitter<'a, 'b> {
    scheduler: &'a mut Scheduler<'b>,
    program: Program,
    /// The result of the last instruction.
    accumulator: Option<NodeId>,
    free: Vec<u32>,
}

impl Emitter<'_, '_> {
    fn compute(&mut self, id: NodeId) {
        let graph = self.scheduler.graph;
        // A sine, a cosine or a complex part has a register already if it came with its partner.
        if !graph.depends_on_data(id) || self.state(id).register.is_some() {
            return;
        }
        if let Some(op) = self.emission(id) {
            return self.push(None, op);
        }
        let (load, op) = match (graph.node(id), self.scheduler.reciprocal(id)) {
            (Node::Unary(op, a), _) => (self.accumulate(a), self.unary(op, a)),
            (Node::Binary(_, a, b), Some(reciprocal)) => {
                (self.accumulate(a), self.quotient(b, reciprocal))
            }
            (Node::Binary(BinaryOp::Part(function, kept), a, b), None) => {
                (self.accumulate(a), self.analytic(function, kept, a, b))
            }
            (Node::Lookup(table, a), _) => {
                (self.accumulate(a), Op::Lookup(graph.tables()[table as usize].clone()))
            }
            (Node::Binary(op, a, b), None) => {
                let prefers_b = self.accumulator == Some(b) || !graph.depends_on_data(a);
                let swaps = prefers_b && is_reversible(op);
                let (first, second) = if swaps { (b, a) } else { (a, b) };
                (self.accumulate(first), binary(op, self.read(second), swaps))
            }
            (Node::Select(condition, a, b), _) => {
                (self.accumulate(condition), Op::Select(self.read(a), self.read(b)))
            }
            (Node::Const(_) | Node::Param(_) | Node::Data(_), _) => return,
        };
        self.push(load, op);
        self.accumulator = Some(id);
    }

    fn push(&mut self, load: Option<Input>, op: Op) {
        if let (None, Some(last @ Instruction { store: None, .. })) =
            (load, self.program.instructions.last_mut())
            && let Some(both) = last.op.fused_with(&op)
        {
            last.op = both;
        } else {
            self.program.instructions.push(Instruction { load, op, store: None });
        }
    }

    /// An output that is a multiple of the accumulator can be written without disturbing it.
    fn emission(&mut self, id: NodeId) -> Option<Op> {
        let (graph, held) = (self.scheduler.graph, self.accumulator?);
        let Node::Binary(BinaryOp::Chain, a, b) = graph.node(id) else { return None };
        let factor = [(a, b), (b, a)].into_iter().find(|pair| pair.0 == held)?.1;
        let is_final = matches!(self.state(id), NodeState { is_output: true, reads: 1, .. });
        (is_final && !graph.depends_on_data(factor)).then(|| {
            self.state(held).reads -= 1;
            Op::Emit { factor, output: self.allocate(id) }
        })
    }

    fn unary(&mut self, op: UnaryOp, a: NodeId) -> Op {
        match op {
            UnaryOp::Neg => Op::Neg,
            UnaryOp::Abs => Op::Abs,
            UnaryOp::Square => Op::Square,
            UnaryOp::Recip => Op::Recip,
            UnaryOp::Sqrt => Op::Sqrt,
            UnaryOp::Exp => Op::Exp,
            UnaryOp::Sin | UnaryOp::Cos => {
                let keeps_sine = op == UnaryOp::Sin;
                let partner = Node::Unary(if keeps_sine { UnaryOp::Cos } else { UnaryOp::Sin }, a);
                match self.with_partner(partner) {
                    Some(other) => Op::SinCos { keeps_sine, other },
                    None => Op::Unary(op),
                }
            }
            _ => Op::Unary(op),
        }
    }

    fn analytic(&mut self, function: Analytic, kept: Component, re: NodeId, im: NodeId) -> Op {
        let imag = self.read(im);
        let other = self.with_partner(Node::Binary(BinaryOp::Part(function, kept.other()), re, im));
        Op::Analytic { function, kept, imag, other }
    }

    /// The register for a node that comes free with the present one, if it is needed.
    fn with_partner(&mut self, partner: Node) -> Option<u32> {
        let id = self.scheduler.graph.find(partner)?;
        (self.state(id).reads > 0 && self.state(id).column.is_none()).then(|| {
            partner.operands().for_each(|operand| self.release(operand));
            self.allocate(id)
        })
    }

    fn quotient(&mut self, divisor: NodeId, reciprocal: NodeId) -> Op {
        match (self.read(divisor), self.read(reciprocal)) {
            (Input::Vector(divisor), Input::Vector(reciprocal)) => {
                Op::Quotient { divisor, reciprocal }
            }
            _ => Op::QuotientScalar { divisor, reciprocal },
        }
    }

    /// The load that brings `id` into the accumulator, after saving what is there and still needed.
    fn accumulate(&mut self, id: NodeId) -> Option<Input> {
        let is_there = self.accumulator == Some(id);
        if is_there {
            self.state(id).reads -= 1;
        }
        self.save_accumulator();
        (!is_there).then(|| self.read(id))
    }

    fn save_accumulator(&mut self) {
        if let Some(id) = self.accumulator.take()
            && self.state(id).reads > 0
        {
            let register = self.allocate(id);
            if let Some(last) = self.program.instructions.last_mut() {
                last.store = Some(register);
            }
        }
    }

    fn read(&mut self, id: NodeId) -> Input {
        self.release(id);
        match *self.state(id) {
            NodeState { column: Some(offset), .. } => {
                Input::Vector(Location { is_data: true, offset })
            }
            NodeState { register: Some(offset), .. } => {
                Input::Vector(Location { is_data: false, offset })
            }
            _ => Input::Scalar(id),
        }
    }

    /// Counts one read of `id`. After the last, its register is free.
    fn release(&mut self, id: NodeId) {
        let state = self.state(id);
        state.reads -= 1;
        if let NodeState { reads: 0, register: Some(register), .. } = *state {
            self.free.push(register);
        }
    }

    fn allocate(&mut self, id: NodeId) -> u32 {
        let register = self.free.pop().unwrap_or_else(|| {
            self.program.registers += 1;
            ((self.program.registers - 1) * STRIDE) as u32
        });
        *self.state(id).register.insert(register)
    }

    /// Copies into registers the outputs that are scalars or columns.
    fn finish(mut self, outputs: &[NodeId]) -> Program {
        self.save_accumulator();
        self.free.clear();
        for &id in outputs {
            let register = self.state(id).register.unwrap_or_else(|| {
                let (load, register) = (Some(self.read(id)), self.allocate(id));
                let Program { constants, instructions, .. } = &mut self.program;
                let list = if self.scheduler.graph.as_constant(id).is_some() {
                    constants
                } else {
                    instructions
                };
                list.push(Instruction { load, op: Op::Keep, store: Some(register) });
                register
            });
            self.program.outputs.push(register as usize);
        }
        self.program.distinct_outputs = self.program.outputs.clone();
        self.program.distinct_outputs.sort_unstable();
        self.program.distinct_outputs.dedup();
        self.program
    }

    fn state(&mut self, id: NodeId) -> &mut NodeState {
        &mut self.scheduler.states[id.index()]
    }
}

/// Whether the accumulator may hold either operand.
fn is_reversible(op: BinaryOp) -> bool {
    op.commutes() || op == BinaryOp::Sub
}

/// `op(accumulator, operand)`, or `op(operand, accumulator)` if `is_swapped`.
fn binary(op: BinaryOp, operand: Input, is_swapped: bool) -> Op {
    match (op, operand) {
        (BinaryOp::Add, Input::Vector(vector)) => Op::Add(vector),
        (BinaryOp::Add, Input::Scalar(scalar)) => Op::AddScalar(scalar),
        (BinaryOp::Sub, _) if is_swapped => Op::SubFrom(operand),
        (BinaryOp::Sub, Input::Vector(vector)) => Op::Sub(vector),
        (BinaryOp::Sub, Input::Scalar(scalar)) => Op::SubScalar(scalar),
        (BinaryOp::Mul, Input::Vector(vector)) => Op::Mul(vector),
        (BinaryOp::Mul, Input::Scalar(scalar)) => Op::MulScalar(scalar),
        (BinaryOp::Chain, Input::Vector(vector)) => Op::Chain(vector),
        (BinaryOp::Chain, Input::Scalar(scalar)) => Op::ChainScalar(scalar),
        _ => Op::Binary(op, operand),
    }
}
