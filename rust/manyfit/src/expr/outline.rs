//! Real values, each with the outline from which the search takes its starts.
//!
//! The search sizes parameters by what the graph does with them: it compares the terms of a sum,
//! and keeps the argument of `exp` moderate. Complex arithmetic, special functions and guards such
//! as `max(1e-15, width)` hide those sizes. So each value has a second node, its outline, which
//! depends on the same parameters and has about the same size, and says so in plain operations.
//! In an ordinary formula the two nodes are one.

use super::graph::{Graph, Node, NodeId};
use super::op::{BinaryOp, UnaryOp};
use super::piecewise::Piecewise;

/// A real value and its outline.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Real {
    /// The value.
    pub node: NodeId,
    /// What stands for it when starts are drawn.
    pub outline: NodeId,
}

impl From<NodeId> for Real {
    fn from(node: NodeId) -> Self {
        Self { node, outline: node }
    }
}

/// What a function's argument should be like at a start.
#[derive(Clone, Copy)]
pub(super) enum Role {
    /// A pure number of a few units.
    Moderate,
    /// Positive, and of order one.
    Positive,
    /// Between −1 and 1.
    Fraction,
    /// Spanning as many cycles as the data can show.
    Oscillating,
}

impl Graph {
    pub(super) fn real_unary(&mut self, op: UnaryOp, a: Real) -> Real {
        let node = self.unary(op, a.node);
        let argument = match op {
            UnaryOp::Special(function) => self.in_role(a.outline, function.role()),
            _ if a.outline == a.node => return node.into(),
            _ => a.outline,
        };
        Real { node, outline: self.unary(op, argument) }
    }

    pub(super) fn real_binary(&mut self, op: BinaryOp, a: Real, b: Real) -> Real {
        let node = self.binary(op, a.node, b.node);
        let (mut first, mut second) = (a.outline, b.outline);
        match (op, self.guarded(a, b)) {
            (BinaryOp::Family(family), _) => {
                let [order, argument] = family.roles();
                (first, second) = (self.in_role(first, order), self.in_role(second, argument));
            }
            (BinaryOp::CopySign, _) => {
                let size = self.unary(UnaryOp::Abs, first);
                let sign = self.unary(UnaryOp::Sign, second);
                return Real { node, outline: self.binary(BinaryOp::Mul, size, sign) };
            }
            // A limit on a parameter is mostly far from its value, and says nothing of its size.
            (BinaryOp::Min | BinaryOp::Max, Some(value)) => {
                return Real { node, outline: self.unary(UnaryOp::Abs, value) };
            }
            (_, Some(value)) if op.is_condition() => {
                let side = if value == first { &mut first } else { &mut second };
                *side = self.unary(UnaryOp::Sign, value);
            }
            _ if (first, second) == (a.node, b.node) => return node.into(),
            _ => {}
        }
        Real { node, outline: self.binary(op, first, second) }
    }

    pub(super) fn real_select(&mut self, condition: Real, a: Real, b: Real) -> Real {
        let node = self.select(condition.node, a.node, b.node);
        Real { node, outline: self.select(condition.outline, a.outline, b.outline) }
    }

    /// `table` at `a`. Its outline is a bell as wide as the table.
    pub fn interpolate(&mut self, table: Piecewise, a: Real) -> Real {
        use BinaryOp::*;
        let ((first, last), (place, height)) = (table.ends(), table.peak());
        let [place, width, height] =
            [place, (last - first) / 4.0, height].map(|x| self.constant(x));
        // The search puts a shift where its sum with the data vanishes. That should be the peak.
        let mut argument = a.outline;
        while let Node::Binary(Min | Max, left, right) = self.node(argument)
            && let Some(inner) = self.beside_constant(left, right)
        {
            argument = inner;
        }
        let centred = match self.node(argument) {
            Node::Binary(op @ (Add | Sub), left, right) if !self.depends_on_params(left) => {
                let left = self.binary(Sub, left, place);
                self.binary(op, left, right)
            }
            Node::Binary(Add, left, right) if !self.depends_on_params(right) => {
                let right = self.binary(Sub, right, place);
                self.binary(Add, left, right)
            }
            _ => self.binary(Sub, argument, place),
        };
        let scaled = self.binary(Div, centred, width);
        let cosh = self.unary(UnaryOp::Cosh, scaled);
        Real { node: self.lookup(table, a.node), outline: self.binary(Div, height, cosh) }
    }

    /// `a` in a form that has about its value, and that the search reads as having this `role`.
    pub(super) fn in_role(&mut self, a: NodeId, role: Role) -> NodeId {
        use UnaryOp::*;
        let there_and_back: &[UnaryOp] = match role {
            _ if !self.depends_on_params(a) => &[],
            Role::Moderate => &[Asinh, Sinh],
            Role::Positive => &[Abs, Log, Exp],
            Role::Fraction => &[Atanh, Tanh],
            Role::Oscillating => {
                let (cosine, zero) = (self.unary(Cos, a), self.constant(0.0));
                let nothing = self.binary(BinaryOp::Mul, cosine, zero);
                return self.binary(BinaryOp::Add, a, nothing);
            }
        };
        there_and_back.iter().fold(a, |a, &op| self.unary(op, a))
    }

    /// The outline of whichever is the same in all rows, if the other is a constant.
    fn guarded(&self, a: Real, b: Real) -> Option<NodeId> {
        self.beside_constant(a.outline, b.outline).filter(|&value| !self.depends_on_data(value))
    }

    fn beside_constant(&self, a: NodeId, b: NodeId) -> Option<NodeId> {
        match (self.as_constant(a), self.as_constant(b)) {
            (None, Some(_)) => Some(a),
            (Some(_), None) => Some(b),
            _ => None,
        }
    }
}
