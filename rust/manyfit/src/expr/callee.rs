//! The functions that a formula or a trace can call.

use super::analytic::Analytic;
use super::definitions::{DEFINITIONS, Definition};
use super::graph::Graph;
use super::op::{BinaryOp, UnaryOp};
use super::outline::Role;
use super::quantity::Quantity;
use super::special::{Family, Special};

/// A function, or an operator.
#[derive(Clone, Copy)]
pub enum Callee {
    Unary(UnaryOp),
    Binary(BinaryOp),
    /// Python's `min` or `max`, of any number of arguments.
    Fold(BinaryOp),
    Where,
    Clip,
    RealPart,
    ImaginaryPart,
    Conjugate,
    Faddeeva,
    LogGamma,
    LambertW,
    Defined(&'static Definition),
    /// The series of a derivative of the Faddeeva function. Only built-in formulas call it.
    FaddeevaTail,
    /// Marks a value in an outline as positive and of order one. The same holds for this.
    Positive,
}

const OTHERS: &[(&str, Callee)] = &[
    ("where", Callee::Where),
    ("clip", Callee::Clip),
    ("min", Callee::Fold(BinaryOp::Min)),
    ("max", Callee::Fold(BinaryOp::Max)),
    ("real", Callee::RealPart),
    ("imag", Callee::ImaginaryPart),
    ("conj", Callee::Conjugate),
    ("conjugate", Callee::Conjugate),
    ("wofz", Callee::Faddeeva),
    ("loggamma", Callee::LogGamma),
    ("lambertw", Callee::LambertW),
];

impl Callee {
    /// Every function that a formula can call, under each of its names.
    pub fn all() -> impl Iterator<Item = (&'static str, Self)> {
        fn named<T: Copy>(
            names: &'static [(&str, T)],
            callee: impl Fn(T) -> Callee,
        ) -> impl Iterator<Item = (&'static str, Callee)> {
            names.iter().map(move |&(name, op)| (name, callee(op)))
        }
        named(OTHERS, |callee| callee)
            .chain(named(BinaryOp::NAMES, Self::Binary))
            .chain(named(UnaryOp::NAMES, Self::Unary))
            .chain(named(Special::NAMES, |function| Self::Unary(UnaryOp::Special(function))))
            .chain(named(Family::NAMES, |family| Self::Binary(BinaryOp::Family(family))))
            .chain(DEFINITIONS.iter().map(|defined| (defined.name, Self::Defined(defined))))
    }

    /// The function that NumPy, SciPy or Python calls `name`.
    pub fn from_name(name: &str) -> Option<Self> {
        Self::all().find(|entry| entry.0 == name).map(|entry| entry.1)
    }

    /// The same, among those that only built-in formulas call.
    pub fn private(name: &str) -> Option<Self> {
        match name {
            "wofz_tail" => Some(Self::FaddeevaTail),
            "positive" => Some(Self::Positive),
            _ => None,
        }
    }

    /// Whether the result is a truth value.
    pub fn is_condition(self) -> bool {
        matches!(self, Self::Unary(UnaryOp::Not))
            || matches!(self, Self::Binary(op) if op.is_condition())
    }

    /// The usual number of arguments.
    pub fn arity(self) -> usize {
        match self {
            Self::Where | Self::Clip => 3,
            Self::Binary(_) | Self::Fold(_) | Self::LambertW | Self::FaddeevaTail => 2,
            Self::Defined(definition) => definition.arguments.len(),
            _ => 1,
        }
    }

    /// The value of a call, or else what the function "takes".
    pub fn call(self, arguments: &[Quantity], graph: &mut Graph) -> Result<Quantity, String> {
        let (count, arity) = (arguments.len(), self.arity());
        match self {
            Self::Fold(_) if count < 2 => Err(format!("2 or more arguments, not {count}")),
            Self::LambertW if count != 1 && count != 2 => {
                Err(format!("1 or 2 arguments, not {count}"))
            }
            Self::Fold(_) | Self::LambertW => Ok(()),
            _ if count == arity => Ok(()),
            _ => Err(format!("{arity} argument{}, not {count}", if arity == 1 { "" } else { "s" })),
        }?;
        self.value(arguments, graph).ok_or_else(|| {
            match self {
                Self::LambertW => "a whole number as its branch",
                Self::Binary(BinaryOp::Family(
                    Family::Jv | Family::Yv | Family::Iv | Family::Kv,
                )) => "a complex argument only if its order is a whole number",
                _ => "real values, not complex ones; use real, imag, abs or angle",
            }
            .into()
        })
    }

    fn value(self, arguments: &[Quantity], graph: &mut Graph) -> Option<Quantity> {
        let (&a, rest) = arguments.split_first()?;
        Some(match self {
            Self::Unary(op) => graph.apply_unary(op, a)?,
            Self::Binary(op) | Self::Fold(op) => {
                rest.iter().try_fold(a, |a, &b| graph.apply_binary(op, a, b))?
            }
            Self::Where => graph.choose(a, rest[0], rest[1])?,
            Self::Clip => {
                let raised = graph.apply_binary(BinaryOp::Max, a, rest[0])?;
                graph.apply_binary(BinaryOp::Min, raised, rest[1])?
            }
            Self::RealPart => a.re.into(),
            Self::ImaginaryPart => graph.imaginary_part(a).into(),
            Self::Conjugate => graph.conjugate(a),
            Self::Faddeeva => graph.analytic(Analytic::Faddeeva, a),
            Self::LogGamma if a.im.is_some() => graph.analytic(Analytic::LogGamma, a),
            Self::LogGamma => graph.built_in("where(x < 0, np.nan, gammaln(x))", &[("x", a)]),
            Self::LambertW => {
                let branch = rest.first().map_or(Some(0), |&branch| graph.as_whole(branch))?;
                let w = graph.analytic(Analytic::LambertW(branch), a);
                if a.im.is_some() {
                    return Some(w);
                }
                // Like `sqrt`, it is real for a real argument, and NaN where it cannot be.
                let real = "where(abs(imag(w)) <= 1e-15*abs(real(w)), real(w), np.nan)";
                graph.built_in(real, &[("w", w)]).outlined(w.size)
            }
            Self::Defined(definition) => definition.call(arguments, graph)?,
            Self::FaddeevaTail => {
                let order = graph.as_whole(a)?.unsigned_abs();
                graph.analytic(Analytic::FaddeevaTail(order), rest[0])
            }
            Self::Positive => graph.in_role(a.size, Role::Positive).into(),
        })
    }
}
