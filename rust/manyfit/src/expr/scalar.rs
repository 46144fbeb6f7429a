//! Evaluates data-free nodes, one float each.

use std::sync::Arc;

use super::graph::{Graph, Node, NodeId};
use super::op::{BinaryOp, UnaryOp};
use super::piecewise::Piecewise;
use crate::simd::{Isa, Lanes};

/// The steps from the parameters to some data-free nodes.
///
/// It works on slots, one per node of the graph, as [`ScalarTape::slots`] makes them.
#[derive(Clone, Debug, Default)]
pub struct ScalarTape {
    params: Vec<(NodeId, usize)>,
    steps: Vec<(NodeId, Node)>,
    tables: Vec<Arc<Piecewise>>,
}

impl ScalarTape {
    /// The tape for the data-free nodes among `nodes`, which are in order and hold their operands.
    pub fn new(graph: &Graph, nodes: impl IntoIterator<Item = NodeId>) -> Self {
        let mut tape = Self { tables: graph.tables().to_vec(), ..Self::default() };
        for id in nodes.into_iter().filter(|&id| !graph.depends_on_data(id)) {
            match graph.node(id) {
                Node::Const(_) => {}
                Node::Param(k) => tape.params.push((id, k)),
                node => tape.steps.push((id, node)),
            }
        }
        tape
    }

    /// Slots with the constants of `graph` in place.
    pub fn slots(graph: &Graph) -> Vec<f64> {
        graph.ids().map(|id| graph.as_constant(id).unwrap_or(0.0)).collect()
    }

    /// Fills the slots of the tape's nodes, for the parameters `p`.
    pub fn run(&self, p: &[f64], slots: &mut [f64]) {
        self.run_lanes(pulp::Scalar, p, slots);
    }

    /// The same for one problem in each lane.
    #[inline(always)]
    pub fn run_lanes<S: Isa>(&self, isa: S, p: &[f64], slots: &mut [f64]) {
        for &(id, k) in &self.params {
            Lanes::get(isa, p, k).put(slots, id.index());
        }
        macro_rules! at {
            ($id:expr) => {
                Lanes::get(isa, slots, $id.index())
            };
        }
        for &(id, node) in &self.steps {
            let value = match node {
                // The commonest operations skip a call and a jump through its table.
                Node::Binary(BinaryOp::Add, a, b) => at!(a) + at!(b),
                Node::Binary(BinaryOp::Sub, a, b) => at!(a) - at!(b),
                Node::Binary(BinaryOp::Mul, a, b) => at!(a) * at!(b),
                Node::Binary(BinaryOp::Chain, a, b) => {
                    (at!(a).eq(0.0) | at!(b).eq(0.0)).select(0.0, at!(a) * at!(b))
                }
                Node::Unary(UnaryOp::Recip, a) => at!(a).recip(),
                Node::Unary(UnaryOp::Neg, a) => -at!(a),
                Node::Binary(op, a, b) => {
                    let (mut a, mut b) = (at!(a), at!(b));
                    for (a, b) in a.as_mut_slice().iter_mut().zip(b.as_mut_slice()) {
                        *a = op.apply(*a, *b);
                    }
                    a
                }
                Node::Unary(op, a) => {
                    let mut a = at!(a);
                    a.as_mut_slice().iter_mut().for_each(|a| *a = op.apply(*a));
                    a
                }
                Node::Select(condition, a, b) => at!(condition).eq(0.0).select(at!(b), at!(a)),
                Node::Lookup(table, a) => {
                    let mut a = at!(a);
                    self.tables[table as usize].replace(a.as_mut_slice());
                    a
                }
                Node::Const(_) | Node::Param(_) | Node::Data(_) => at!(id),
            };
            value.put(slots, id.index());
        }
    }
}
