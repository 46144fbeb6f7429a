//! The instructions that sweep a formula over rows.
//!
//! The machine has one accumulator, which holds a tile of rows in the processor's registers. An
//! instruction may load it, then transforms it, then may store it. So a chain of operations runs
//! without touching memory, as compiled code would.

use std::sync::Arc;

use super::analytic::{Analytic, Component};
use super::graph::NodeId;
use super::op::{BinaryOp, UnaryOp};
use super::piecewise::Piecewise;
use super::scalar::ScalarTape;

/// The most rows in a block.
pub const BLOCK: usize = 256;

/// The distance between registers, and between the columns of a block of data. The spare cache
/// line spreads them over the cache's sets.
pub const STRIDE: usize = BLOCK + 8;

/// A value for each row of a block.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Location {
    /// Whether it is a column of the data rather than a register.
    pub is_data: bool,
    /// Where it starts among its kind.
    pub offset: u32,
}

/// An operand.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Input {
    Vector(Location),
    /// A data-free node, the same in every row.
    Scalar(NodeId),
}

/// What an instruction does to the accumulator `a`.
#[derive(Clone, Debug, PartialEq)]
#[repr(u8)]
pub enum Op {
    Keep,
    Neg,
    Abs,
    Square,
    Recip,
    Sqrt,
    Exp,
    Add(Location),
    AddScalar(NodeId),
    Sub(Location),
    SubScalar(NodeId),
    /// `operand − a`.
    SubFrom(Input),
    Mul(Location),
    MulScalar(NodeId),
    Chain(Location),
    ChainScalar(NodeId),
    /// `a / divisor`, as a product unless the reciprocal has overflowed.
    Quotient {
        divisor: Location,
        reciprocal: Location,
    },
    QuotientScalar {
        divisor: NodeId,
        reciprocal: NodeId,
    },
    /// The first operand where `a` is not zero, and the second elsewhere.
    Select(Input, Input),
    /// Stores [`Op::ChainScalar`]'s result in the register at `output`, and keeps `a`.
    Emit {
        factor: NodeId,
        output: u32,
    },
    /// Any other function of one value.
    Unary(UnaryOp),
    /// Any other function of two values. `a` is the first.
    Binary(BinaryOp, Input),
    /// The sine, or else the cosine. The other of the two goes to the register at `other`.
    SinCos {
        keeps_sine: bool,
        other: u32,
    },
    /// One part of a function of `a + i·imag`. The other goes to the register at `other`, if any.
    Analytic {
        function: Analytic,
        kept: Component,
        imag: Input,
        other: Option<u32>,
    },
    Lookup(Arc<Piecewise>),
    /// [`Op::SubScalar`], then [`Op::QuotientScalar`].
    Standardize {
        centre: NodeId,
        divisor: NodeId,
        reciprocal: NodeId,
    },
    /// [`Op::Square`], then [`Op::MulScalar`].
    ScaledSquare(NodeId),
    /// [`Op::MulScalar`], then [`Op::AddScalar`].
    Affine(NodeId, NodeId),
    /// [`Op::MulScalar`], then [`Op::Add`].
    ScaleAndAdd(NodeId, Location),
    /// [`Op::Chain`], then [`Op::Emit`].
    ChainAndEmit {
        operand: Location,
        factor: NodeId,
        output: u32,
    },
}

impl Op {
    /// One operation that does this and then `next`, to the same bits, if the pair is a common one.
    /// Finding an operation's code takes longer than a sum or a product does.
    pub fn fused_with(&self, next: &Self) -> Option<Self> {
        Some(match (self, next) {
            (&Self::SubScalar(centre), &Self::QuotientScalar { divisor, reciprocal }) => {
                Self::Standardize { centre, divisor, reciprocal }
            }
            (Self::Square, &Self::MulScalar(factor)) => Self::ScaledSquare(factor),
            (&Self::MulScalar(factor), &Self::AddScalar(term)) => Self::Affine(factor, term),
            (&Self::MulScalar(factor), &Self::Add(term)) => Self::ScaleAndAdd(factor, term),
            (&Self::Chain(operand), &Self::Emit { factor, output }) => {
                Self::ChainAndEmit { operand, factor, output }
            }
            _ => return None,
        })
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Instruction {
    pub load: Option<Input>,
    pub op: Op,
    /// The offset of the register that receives the result.
    pub store: Option<u32>,
}

/// Computes some nodes for a block of rows.
#[derive(Clone, Debug, Default)]
pub struct Program {
    /// What must be run once for the parameters, before any block.
    pub prologue: ScalarTape,
    /// Fills the outputs that are constant. No other instruction touches their registers.
    pub constants: Vec<Instruction>,
    pub instructions: Vec<Instruction>,
    /// The offset of the register in which each node ends up. Equal nodes share a register.
    pub outputs: Vec<usize>,
    /// The same offsets, each once.
    pub distinct_outputs: Vec<usize>,
    pub registers: usize,
}
