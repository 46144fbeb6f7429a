//! What the names in a formula mean.

use std::f64::consts;

use super::error::MAX_PARAMETERS;
use super::graph::{Graph, NodeId};
use super::op::{BinaryOp, UnaryOp};

/// The variables that a formula may use.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Symbols {
    /// The names of the data columns.
    pub data: Vec<String>,
    /// The names of the parameters.
    pub params: Vec<String>,
    /// Whether an unknown name is an error. Otherwise it is appended to `params`.
    pub closed: bool,
}

impl Symbols {
    /// The node for the variable or constant `name`, or why there is none.
    pub(super) fn resolve(&mut self, name: &str, graph: &mut Graph) -> Result<NodeId, String> {
        if let Some(index) = self.data.iter().position(|known| known == name) {
            return Ok(graph.data(index));
        }
        if let Some(index) = self.params.iter().position(|known| known == name) {
            return Ok(graph.param(index));
        }
        let bare = without_module(name);
        let cannot_be_new = self.closed || name.contains('.');
        match bare {
            "pi" => Ok(graph.constant(consts::PI)),
            "inf" if cannot_be_new => Ok(graph.constant(f64::INFINITY)),
            "e" if bare != name => Ok(graph.constant(consts::E)),
            "tau" if bare != name => Ok(graph.constant(consts::TAU)),
            "nan" if bare != name => Ok(graph.constant(f64::NAN)),
            _ if cannot_be_new => Err(self.unknown_variable(name)),
            _ if self.params.len() >= MAX_PARAMETERS => {
                Err(format!("too many parameters: the limit is {MAX_PARAMETERS}"))
            }
            _ => {
                self.params.push(name.to_owned());
                Ok(graph.param(self.params.len() - 1))
            }
        }
    }

    fn variables(&self) -> impl Iterator<Item = &str> {
        self.params.iter().chain(&self.data).map(String::as_str)
    }

    fn unknown_variable(&self, name: &str) -> String {
        const LISTED: usize = 12;
        let mut message = format!("unknown name '{name}'");
        if let Some(near) = nearest(name, self.variables()) {
            message += &format!("; did you mean '{near}'?");
        } else if self.closed && self.variables().next().is_some() {
            let mut known: Vec<&str> = self.variables().take(LISTED).collect();
            known.extend(self.variables().nth(LISTED).map(|_| "..."));
            message += &format!("; the names are {}", known.join(", "));
        }
        message
    }

    /// What to say of a call to `name`, which is no function.
    pub(super) fn unknown_function(&self, name: &str) -> String {
        let bare = without_module(name);
        let unary = UnaryOp::NAMES.iter().map(|entry| entry.0);
        let functions =
            unary.chain(BinaryOp::NAMES.iter().map(|entry| entry.0)).chain(["where", "clip"]);
        let near = if bare == "ln" { Some("log") } else { nearest(bare, functions) };
        let is_variable = bare == "pi" || self.variables().any(|known| known == name);
        match near {
            Some(near) if !is_variable && bare.len() > 1 => {
                format!("unknown function '{name}'; did you mean '{near}'?")
            }
            _ => format!("unknown function '{name}'; for a product, write '{name}*(...)'"),
        }
    }
}

/// A function that a formula can call.
#[derive(Clone, Copy)]
pub enum Callee {
    Unary(UnaryOp),
    Binary(BinaryOp),
    /// Python's `min` or `max`, of any number of arguments.
    Fold(BinaryOp),
    Where,
    Clip,
}

impl Callee {
    pub fn from_name(name: &str) -> Option<Self> {
        match without_module(name) {
            "where" => Some(Self::Where),
            "clip" => Some(Self::Clip),
            "min" => Some(Self::Fold(BinaryOp::Min)),
            "max" => Some(Self::Fold(BinaryOp::Max)),
            name => UnaryOp::from_name(name)
                .map(Self::Unary)
                .or_else(|| BinaryOp::from_name(name).map(Self::Binary)),
        }
    }

    /// Whether the result is a truth value.
    pub fn is_condition(self) -> bool {
        matches!(self, Self::Unary(UnaryOp::Not))
            || matches!(self, Self::Binary(op) if op.is_condition())
    }

    /// The node for a call, or the arguments that it should have had.
    pub fn call(self, arguments: &[NodeId], graph: &mut Graph) -> Result<NodeId, &'static str> {
        match (self, arguments) {
            (Self::Unary(op), &[a]) => Ok(graph.unary(op, a)),
            (Self::Binary(op), &[a, b]) => Ok(graph.binary(op, a, b)),
            (Self::Fold(op), &[first, ref rest @ ..]) if !rest.is_empty() => {
                Ok(rest.iter().fold(first, |a, &b| graph.binary(op, a, b)))
            }
            (Self::Where, &[condition, a, b]) => Ok(graph.select(condition, a, b)),
            (Self::Clip, &[a, lower, upper]) => {
                let raised = graph.binary(BinaryOp::Max, a, lower);
                Ok(graph.binary(BinaryOp::Min, raised, upper))
            }
            (Self::Unary(_), _) => Err("1 argument"),
            (Self::Binary(_), _) => Err("2 arguments"),
            (Self::Fold(_), _) => Err("2 or more arguments"),
            (Self::Where | Self::Clip, _) => Err("3 arguments"),
        }
    }
}

fn without_module(name: &str) -> &str {
    const MODULES: [&str; 5] = ["np.", "numpy.", "math.", "scipy.special.", "special."];
    MODULES.iter().find_map(|module| name.strip_prefix(module)).unwrap_or(name)
}

/// The known name that `name` is most likely a slip for.
fn nearest<'a>(name: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let name = name.to_lowercase();
    let length = name.chars().count();
    let allowed = (length / 2).min(2);
    known
        .filter(|candidate| candidate.chars().count().abs_diff(length) <= allowed && length <= 100)
        .map(|candidate| (strsim::osa_distance(&name, &candidate.to_lowercase()), candidate))
        .filter(|&(distance, _)| distance <= allowed)
        .min_by_key(|&(distance, _)| distance)
        .map(|(_, candidate)| candidate)
}
