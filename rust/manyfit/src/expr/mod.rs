//! The formula compiler: text → graph → derivatives → tape → evaluator.

mod curve;
mod data;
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
mod parser;
mod program;
mod scalar;
mod schedule;
mod system;
mod tape;
#[cfg(test)]
mod tests;

pub use curve::Curve;
pub use error::{
    FormulaError, MAX_INTERMEDIATES, MAX_LENGTH, MAX_NESTING, MAX_OPERATIONS, MAX_PARAMETERS,
    SyntaxError,
};
pub use graph::{Graph, Node, NodeId};
pub(crate) use lanes::CurveLanes;
pub use names::Symbols;
pub use op::{BinaryOp, UnaryOp};
pub use parser::{Relation, parse_constraint, parse_expression};
pub use system::System;
pub use tape::CurveTape;
