//! The formula compiler: text → graph → derivatives → tape → evaluator.

mod analytic;
mod callee;
mod coupling;
mod curve;
mod data;
mod definitions;
mod derivative;
mod error;
mod functions;
mod graph;
mod lanes;
mod lexer;
mod linear;
mod machine;
mod names;
mod op;
mod outline;
mod parser;
mod piecewise;
mod program;
mod quantity;
mod scalar;
mod schedule;
mod special;
mod system;
mod tape;
#[cfg(test)]
mod tests;

pub(crate) use callee::Callee;
pub use curve::Curve;
pub use error::{
    FormulaError, MAX_INTERMEDIATES, MAX_LENGTH, MAX_NESTING, MAX_OPERATIONS, MAX_PARAMETERS,
    SyntaxError,
};
pub use graph::{Graph, Node, NodeId};
pub(crate) use lanes::CurveLanes;
pub use names::Symbols;
pub use op::{BinaryOp, UnaryOp};
pub use outline::Real;
pub use parser::{Relation, parse_constraint, parse_expression, parse_quantity};
pub use piecewise::Piecewise;
pub use quantity::Quantity;
pub use system::System;
pub(crate) use system::SystemLanes;
pub use tape::CurveTape;
