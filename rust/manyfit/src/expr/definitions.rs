//! Functions that are defined by formulas in other functions, and so share their derivatives.

use super::analytic::Analytic;
use super::graph::{Graph, NodeId};
use super::op::UnaryOp;
use super::parser::parse_definition;
use super::quantity::Quantity;
use super::special::Special;

/// A function as a formula in its arguments.
pub struct Definition {
    pub name: &'static str,
    pub arguments: &'static [&'static str],
    /// Statements `name = formula;`, then the value.
    body: &'static str,
    /// The outline, if the body's own would mislead.
    outline: Option<&'static str>,
}

const fn define(name: &'static str, arguments: &'static [&str], body: &'static str) -> Definition {
    Definition { name, arguments, body, outline: None }
}

pub const DEFINITIONS: &[Definition] = &[
    define("complex", &["x", "y"], "x + 1j*y"),
    define("angle", &["z"], "arctan2(imag(z), real(z))"),
    define("ndtr", &["x"], "erfc(-x/sqrt(2))/2"),
    define("logit", &["x"], "log(x/(1 - x))"),
    define("yn", &["n", "x"], "yv(trunc(n), x)"),
    define("kn", &["n", "x"], "kv(trunc(n), x)"),
    // A Gaussian that is 10²⁰ times narrower than the Lorentzian is as good as none.
    define(
        "voigt_profile",
        &["x", "sigma", "gamma"],
        "s = where(sigma == 0, 1e-20*abs(gamma) + 1e-150, sigma);
         real(wofz((x + 1j*gamma)/(s*sqrt(2)))) / (s*sqrt(2*pi))",
    )
    .outlined("exp(-(x/sigma)**2/2) / (1 + positive(gamma/sigma)) / sigma"),
    // Where x is zero and the logarithm is finite, the product keeps its derivative by x.
    define("xlogy", &["x", "y"], "x * log(where(x == 0 and (y <= 0 or y == inf), 1, y))")
        .outlined("x * log(y)"),
    define("xlog1py", &["x", "y"], "x * log1p(where(x == 0 and (y <= -1 or y == inf), 0, y))")
        .outlined("x * log1p(y)"),
    define(
        "spherical_jn",
        &["n", "x"],
        "far = sign(x)**n * sqrt(pi/2/abs(x)) * jv(n + 0.5, abs(x));
         where(x == 0, (n == 0) + (n == 1)*x/3, far)",
    )
    .outlined("jv(n, x)"),
];

impl Definition {
    const fn outlined(self, outline: &'static str) -> Self {
        Self { outline: Some(outline), ..self }
    }

    /// The value for these arguments, unless a complex one goes where only a real one can.
    pub fn call(&self, arguments: &[Quantity], graph: &mut Graph) -> Option<Quantity> {
        let names = || self.arguments.iter().copied();
        let bound: Vec<_> = names().zip(arguments.iter().copied()).collect();
        let value = parse_definition(self.body, graph, &bound).ok()?;
        let Some(text) = self.outline else { return Some(value) };
        let sizes: Vec<_> = names().zip(arguments.iter().map(|a| a.size.into())).collect();
        Some(value.outlined(graph.built_in(text, &sizes).size))
    }
}

impl Graph {
    /// The value of one of the crate's own formulas, which the tests all parse.
    pub(super) fn built_in(&mut self, text: &str, bound: &[(&str, Quantity)]) -> Quantity {
        parse_definition(text, self, bound).expect("a built-in formula is valid")
    }
}

/// `op(z)` for a complex `z = x + iy`, on the principal branch.
pub fn complex(graph: &mut Graph, op: UnaryOp, z: Quantity) -> Option<Quantity> {
    use UnaryOp::*;
    let mut analytic = |function| Some(graph.analytic(function, z));
    let (body, outline) = match op {
        Recip => return analytic(Analytic::Recip),
        Sqrt => return analytic(Analytic::Sqrt),
        Erf => return analytic(Analytic::Erf),
        Erfc => return analytic(Analytic::Erfc),
        Special(self::Special::GammaLn) => return analytic(Analytic::LogGamma),
        Special(self::Special::Digamma) => return analytic(Analytic::Digamma),
        Special(self::Special::Gamma) => ("exp(loggamma(z))", "positive(z)"),
        Special(self::Special::Erfcx) => ("wofz(1j*z)", "tanh(z)"),
        Special(self::Special::Dawsn) => ("0.5j*sqrt(pi) * exp(-z*z) * erf(-1j*z)", "tanh(z)"),
        Exp => ("exp(x) * complex(cos(y), sin(y))", "exp(x) * cos(y)"),
        Exp2 => ("exp(log(2)*z)", "exp(x) * cos(log(2)*y)"),
        Expm1 => ("complex(expm1(x)*cos(y) - 2*sin(y/2)**2, exp(x)*sin(y))", "exp(x) * cos(y)"),
        Log => ("complex(log(abs(z)), angle(z))", "log(abs(z))"),
        Log2 => ("log(z)/log(2)", "log(abs(z))"),
        Log10 => ("log(z)/log(10)", "log(abs(z))"),
        Log1p => ("log(1 + z)", "log1p(abs(z))"),
        Sin => ("complex(sin(x)*cosh(y), cos(x)*sinh(y))", "sin(x) * cosh(y)"),
        Cos => ("complex(cos(x)*cosh(y), -sin(x)*sinh(y))", "cos(x) * cosh(y)"),
        Tan => ("-1j*tanh(1j*z)", "tanh(z)"),
        Sinh => ("complex(sinh(x)*cos(y), cosh(x)*sin(y))", "cosh(x) * sin(y)"),
        Cosh => ("complex(cosh(x)*cos(y), sinh(x)*sin(y))", "cosh(x) * cos(y)"),
        // The quotient of sinh and cosh, divided through by cosh² x so that nothing overflows.
        Tanh => (
            "t = tanh(x); s = sin(y); c = cos(y);
             complex(t, s*c*(1/cosh(x))**2) / (c*c + (t*s)**2)",
            "tanh(z)",
        ),
        // Kahan's forms, which take the right side of each cut and do not cancel.
        Asin => (
            "a = sqrt(conj(complex(1 - x, y))); b = sqrt(complex(1 + x, y));
             complex(arctan2(x, real(a*b)), asinh(imag(conj(a)*b)))",
            "tanh(z)",
        ),
        Acos => (
            "a = sqrt(conj(complex(1 - x, y))); b = sqrt(complex(1 + x, y));
             complex(2*arctan2(real(a), real(b)), asinh(imag(conj(b)*a)))",
            "tanh(z)",
        ),
        Acosh => (
            "a = sqrt(z - 1); b = sqrt(z + 1);
             complex(asinh(real(conj(a)*b)), 2*arctan2(imag(a), real(b)))",
            "tanh(z)",
        ),
        Atanh => (
            "complex(log1p(4*x/((1 - x)**2 + y*y))/4, arctan2(2*y, (1 - x)*(1 + x) - y*y)/2)",
            "tanh(z)",
        ),
        Asinh => ("-1j*asin(1j*z)", "tanh(z)"),
        Atan => ("-1j*atanh(1j*z)", "tanh(z)"),
        _ => return None,
    };
    let im = graph.imaginary_part(z);
    let value = graph.built_in(body, &[("z", z), ("x", z.re.into()), ("y", im.into())]);
    Some(value.outlined(outline_of_complex(graph, outline, z)))
}

/// `base ** exponent`, of which one or both are complex.
pub fn complex_power(graph: &mut Graph, base: Quantity, exponent: Quantity) -> Quantity {
    let value = graph.built_in("exp(w * log(z + 0j))", &[("z", base), ("w", exponent)]);
    if exponent.im.is_some() {
        return value;
    }
    let sizes = [("z", base.size.into()), ("w", exponent.size.into())];
    value.outlined(graph.built_in("abs(z)**w", &sizes).size)
}

/// The outline that `text` makes of the size `z` of a complex value, and of its parts `x` and `y`.
pub fn outline_of_complex(graph: &mut Graph, text: &str, z: Quantity) -> NodeId {
    let im = graph.imaginary_part(z);
    let bound = [("z", z.size.into()), ("x", z.re.outline.into()), ("y", im.outline.into())];
    graph.built_in(text, &bound).size
}
