//! What the names in a formula mean.

use std::f64::consts;

use super::callee::Callee;
use super::error::MAX_PARAMETERS;
use super::graph::{Graph, NodeId};
use super::lexer::is_name;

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
            "pi" | "π" => Ok(graph.constant(consts::PI)),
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

    /// The likely cause of a syntax error in `text`, if it lies elsewhere than in the grammar.
    pub(super) fn likely_cause(&self, text: &str) -> Option<String> {
        let is_unwritable = |name: &&String| !is_name(name) && name.contains(char::is_alphabetic);
        if let Some(name) = self.data.iter().filter(is_unwritable).find(|name| text.contains(*name))
        {
            return Some(format!("a formula cannot name the column '{name}', so rename it"));
        }
        let is_comma_number =
            |w: &[u8]| w[0].is_ascii_digit() && w[1] == b',' && w[2].is_ascii_digit();
        let has_comma_number = text.as_bytes().windows(3).any(is_comma_number);
        has_comma_number.then(|| "a decimal is written with a point, as in 0.5".into())
    }

    /// What to say of a call to `name`, which is no function.
    pub(super) fn unknown_function(&self, name: &str) -> String {
        let bare = without_module(name);
        let functions = Callee::all().map(|entry| entry.0);
        let near = if bare == "ln" { Some("log") } else { nearest(bare, functions) };
        let is_variable = matches!(bare, "pi" | "π") || self.variables().any(|known| known == name);
        match near {
            Some(near) if !is_variable && bare.len() > 1 => {
                format!("unknown function '{name}'; did you mean '{near}'?")
            }
            _ => format!("unknown function '{name}'; for a product, write '{name}*(...)'"),
        }
    }
}

/// `name` without a prefix such as `np.`.
pub(super) fn without_module(name: &str) -> &str {
    const MODULES: [&str; 6] = ["np.", "numpy.", "math.", "cmath.", "scipy.special.", "special."];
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
