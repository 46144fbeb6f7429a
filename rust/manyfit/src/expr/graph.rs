//! The expression graph: each distinct subexpression once, operands before their uses.

use std::f64::consts::FRAC_PI_2;
use std::sync::Arc;

use rustc_hash::FxHashMap;

use super::op::{BinaryOp, UnaryOp};
use super::piecewise::Piecewise;

/// A node's place in its graph.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeId(u32);

impl NodeId {
    /// The position in the graph. It exceeds the positions of the node's operands.
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// One value of a formula.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Node {
    /// A number.
    Const(f64),
    /// The parameter with this index.
    Param(usize),
    /// The data column with this index.
    Data(usize),
    /// A function of one node.
    Unary(UnaryOp, NodeId),
    /// A function of two nodes.
    Binary(BinaryOp, NodeId, NodeId),
    /// The second node where the first is not zero, and the third elsewhere.
    Select(NodeId, NodeId, NodeId),
    /// The graph's table with this index, at a node.
    Lookup(u32, NodeId),
}

impl Node {
    /// The nodes that this one is computed from.
    pub fn operands(self) -> impl DoubleEndedIterator<Item = NodeId> {
        let (operands, count) = match self {
            Self::Const(_) | Self::Param(_) | Self::Data(_) => ([NodeId(0); 3], 0),
            Self::Unary(_, a) | Self::Lookup(_, a) => ([a; 3], 1),
            Self::Binary(_, a, b) => ([a, b, b], 2),
            Self::Select(condition, a, b) => ([condition, a, b], 3),
        };
        operands.into_iter().take(count)
    }
}

/// A node, with constants that compare by their bits.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
enum Key {
    Const(u64),
    Param(usize),
    Data(usize),
    Unary(UnaryOp, NodeId),
    Binary(BinaryOp, NodeId, NodeId),
    Select(NodeId, NodeId, NodeId),
    Lookup(u32, NodeId),
}

impl From<Node> for Key {
    fn from(node: Node) -> Self {
        match node {
            // Round constants differ in their high bits alone, which the hasher mixes least.
            Node::Const(value) => Self::Const(value.to_bits().swap_bytes()),
            Node::Param(index) => Self::Param(index),
            Node::Data(index) => Self::Data(index),
            Node::Unary(op, a) => Self::Unary(op, a),
            Node::Binary(op, a, b) => Self::Binary(op, a, b),
            Node::Select(condition, a, b) => Self::Select(condition, a, b),
            Node::Lookup(table, a) => Self::Lookup(table, a),
        }
    }
}

const ON_PARAMS: u8 = 1;
const ON_DATA: u8 = 2;

/// Whole powers up to this one become products, which stay within a few ULP.
const LARGEST_EXPANDED_POWER: f64 = 6.0;

/// Formulas that share their subexpressions.
///
/// The builders fold constants and simplify, but never change a value beyond rounding:
/// `0 * x` stays, since `x` may be NaN.
#[derive(Clone, Debug, Default)]
pub struct Graph {
    nodes: Vec<Node>,
    dependence: Vec<u8>,
    known: FxHashMap<Key, NodeId>,
    tables: Vec<Arc<Piecewise>>,
}

impl Graph {
    /// An empty graph.
    pub fn new() -> Self {
        Self::default()
    }

    /// The number of nodes.
    pub fn len(&self) -> usize {
        self.nodes.len()
    }

    /// Whether there are no nodes.
    pub fn is_empty(&self) -> bool {
        self.nodes.is_empty()
    }

    /// Every node, operands first.
    pub fn ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + ExactSizeIterator + use<> {
        (0..self.nodes.len() as u32).map(NodeId)
    }

    /// The node at position `index`, if there is one.
    pub fn id(&self, index: usize) -> Option<NodeId> {
        (index < self.len()).then_some(NodeId(index as u32))
    }

    /// What `id` computes.
    pub fn node(&self, id: NodeId) -> Node {
        self.nodes[id.index()]
    }

    /// Whether a parameter occurs under `id`.
    pub fn depends_on_params(&self, id: NodeId) -> bool {
        self.dependence[id.index()] & ON_PARAMS != 0
    }

    /// Whether a data column occurs under `id`.
    pub fn depends_on_data(&self, id: NodeId) -> bool {
        self.dependence[id.index()] & ON_DATA != 0
    }

    /// The value of `id`, if it is a constant.
    pub fn as_constant(&self, id: NodeId) -> Option<f64> {
        match self.node(id) {
            Node::Const(value) => Some(value),
            _ => None,
        }
    }

    /// The value of an operation, given those of its operands. A parameter or a column gives NaN.
    pub fn apply(&self, id: NodeId, value: impl Fn(NodeId) -> f64) -> f64 {
        match self.node(id) {
            Node::Const(constant) => constant,
            Node::Param(_) | Node::Data(_) => f64::NAN,
            Node::Unary(op, a) => op.apply(value(a)),
            Node::Binary(op, a, b) => op.apply(value(a), value(b)),
            Node::Select(condition, a, b) => value(if value(condition) != 0.0 { a } else { b }),
            Node::Lookup(table, a) => self.tables[table as usize].at(value(a)),
        }
    }

    /// The tables that [`Node::Lookup`] refers to.
    pub(super) fn tables(&self) -> &[Arc<Piecewise>] {
        &self.tables
    }

    /// The id of `node`, if the graph has it.
    pub(super) fn find(&self, node: Node) -> Option<NodeId> {
        self.known.get(&node.into()).copied()
    }

    /// `roots` and all nodes under them, operands first.
    pub fn reachable(&self, roots: &[NodeId]) -> impl Iterator<Item = NodeId> + use<> {
        let mut is_reached = vec![false; self.len()];
        roots.iter().for_each(|root| is_reached[root.index()] = true);
        for id in self.ids().rev() {
            if is_reached[id.index()] {
                self.node(id).operands().for_each(|operand| is_reached[operand.index()] = true);
            }
        }
        self.ids().filter(move |id| is_reached[id.index()])
    }

    /// The data columns under `roots`.
    pub fn columns(&self, roots: &[NodeId]) -> impl Iterator<Item = usize> + use<'_> {
        self.reachable(roots).filter_map(|id| match self.node(id) {
            Node::Data(index) => Some(index),
            _ => None,
        })
    }

    /// Makes room for `additional` nodes.
    pub fn reserve(&mut self, additional: usize) {
        self.nodes.reserve(additional);
        self.dependence.reserve(additional);
        self.known.reserve(additional);
    }

    /// The number `value`.
    pub fn constant(&mut self, value: f64) -> NodeId {
        self.intern(Node::Const(value))
    }

    /// Parameter `index`.
    pub fn param(&mut self, index: usize) -> NodeId {
        self.intern(Node::Param(index))
    }

    /// Data column `index`.
    pub fn data(&mut self, index: usize) -> NodeId {
        self.intern(Node::Data(index))
    }

    /// `op(a)`.
    pub fn unary(&mut self, op: UnaryOp, a: NodeId) -> NodeId {
        use UnaryOp::*;
        match (op, self.node(a)) {
            (_, Node::Const(value)) => self.constant(op.apply(value)),
            (Neg, Node::Unary(Neg, inner)) => inner,
            (Square | Abs, Node::Unary(Neg, inner)) => self.intern(Node::Unary(op, inner)),
            _ => self.intern(Node::Unary(op, a)),
        }
    }

    /// `op(a, b)`.
    pub fn binary(&mut self, op: BinaryOp, a: NodeId, b: NodeId) -> NodeId {
        let simpler = match (self.as_constant(a), self.as_constant(b)) {
            (Some(a), Some(b)) => Some(self.constant(op.apply(a, b))),
            (None, Some(value)) => self.with_constant(op, a, value),
            (Some(value), None) if op.commutes() => self.with_constant(op, b, value),
            (Some(1.0), None) if op == BinaryOp::Div => Some(self.unary(UnaryOp::Recip, b)),
            (None, None) if op == BinaryOp::Mul && a == b => Some(self.unary(UnaryOp::Square, a)),
            _ => None,
        };
        let simpler = simpler.or_else(|| self.with_sign_moved(op, a, b));
        simpler.unwrap_or_else(|| {
            let (a, b) = if op.commutes() && a > b { (b, a) } else { (a, b) };
            self.intern(Node::Binary(op, a, b))
        })
    }

    /// `a` where `condition` is not zero, and `b` elsewhere.
    pub fn select(&mut self, condition: NodeId, a: NodeId, b: NodeId) -> NodeId {
        match self.as_constant(condition) {
            Some(0.0) => b,
            Some(_) => a,
            None if a == b => a,
            None => self.intern(Node::Select(condition, a, b)),
        }
    }

    /// The value of `table` at `a`.
    pub fn lookup(&mut self, table: Piecewise, a: NodeId) -> NodeId {
        if let Some(value) = self.as_constant(a) {
            return self.constant(table.at(value));
        }
        let index = self.tables.iter().position(|known| **known == table).unwrap_or_else(|| {
            self.tables.push(Arc::new(table));
            self.tables.len() - 1
        });
        self.intern(Node::Lookup(index as u32, a))
    }

    /// A simpler form of `op(a, value)`, if there is one.
    fn with_constant(&mut self, op: BinaryOp, a: NodeId, value: f64) -> Option<NodeId> {
        use BinaryOp::*;
        match (op, value) {
            (Add | Sub, 0.0) | (Mul | Div | Chain, 1.0) => Some(a),
            (Mul | Div | Chain, -1.0) => Some(self.unary(UnaryOp::Neg, a)),
            (Chain, 0.0) => Some(self.constant(0.0)),
            (Chain, _) if value.is_finite() => {
                let factor = self.constant(value);
                Some(self.binary(Mul, a, factor))
            }
            // The modulus and the angle of an imaginary value.
            (Hypot, 0.0) => Some(self.unary(UnaryOp::Abs, a)),
            (Atan2, 0.0) if value.is_sign_positive() => {
                let (sign, quarter_turn) = (self.unary(UnaryOp::Sign, a), self.constant(FRAC_PI_2));
                Some(self.binary(Mul, sign, quarter_turn))
            }
            (Pow, _) => self.constant_power(a, value),
            _ => None,
        }
    }

    /// `(-u) * s` as `u * (-s)`, and likewise for a quotient, where that negates one number for all rows.
    fn with_sign_moved(&mut self, op: BinaryOp, a: NodeId, b: NodeId) -> Option<NodeId> {
        let (rows, scalar) = match op {
            BinaryOp::Mul if self.depends_on_data(b) => (b, a),
            BinaryOp::Mul | BinaryOp::Div => (a, b),
            _ => return None,
        };
        match self.node(rows) {
            Node::Unary(UnaryOp::Neg, inner)
                if self.depends_on_data(rows) && !self.depends_on_data(scalar) =>
            {
                let negated = self.unary(UnaryOp::Neg, scalar);
                Some(self.binary(op, inner, negated))
            }
            _ => None,
        }
    }

    fn constant_power(&mut self, base: NodeId, exponent: f64) -> Option<NodeId> {
        Some(match exponent {
            0.0 => self.constant(1.0),
            1.0 => base,
            0.5 => self.unary(UnaryOp::Sqrt, base),
            _ if exponent.abs() > LARGEST_EXPANDED_POWER => return None,
            _ if exponent < 0.0 => {
                let power = self.constant_power(base, -exponent)?;
                self.unary(UnaryOp::Recip, power)
            }
            _ if exponent % 2.0 == 0.0 => {
                let root = self.constant_power(base, exponent / 2.0)?;
                self.unary(UnaryOp::Square, root)
            }
            _ if exponent % 0.5 == 0.0 && exponent > 1.0 => {
                let rest = self.constant_power(base, exponent - 1.0)?;
                self.binary(BinaryOp::Mul, rest, base)
            }
            _ => return None,
        })
    }

    fn intern(&mut self, node: Node) -> NodeId {
        *self.known.entry(node.into()).or_insert_with(|| {
            let dependence = match node {
                Node::Param(_) => ON_PARAMS,
                Node::Data(_) => ON_DATA,
                _ => node.operands().fold(0, |all, id| all | self.dependence[id.index()]),
            };
            self.dependence.push(dependence);
            self.nodes.push(node);
            NodeId(self.nodes.len() as u32 - 1)
        })
    }
}
