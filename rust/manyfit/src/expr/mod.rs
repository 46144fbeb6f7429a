//! The formula compiler: text → graph → derivatives → tape → evaluator.

mod error;
mod graph;
mod lexer;
mod linear;
mod names;
mod op;
mod parser;

pub use error::{
    FormulaError, MAX_LENGTH, MAX_NESTING, MAX_OPERATIONS, MAX_PARAMETERS, SyntaxError,
};
pub use graph::{Graph, Node, NodeId};
pub use names::Symbols;
pub use op::{BinaryOp, UnaryOp};
pub use parser::{Relation, parse_constraint, parse_expression};
