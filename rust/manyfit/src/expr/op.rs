//! The operations of a formula: their names and their scalar definitions.

use std::f64::consts::PI;

use super::analytic::{Analytic, Component};
use super::special::{Family, Special};

/// A function of one value. Each means what NumPy's function of that name means.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum UnaryOp {
    Neg,
    Abs,
    Sign,
    Square,
    Recip,
    Sqrt,
    Cbrt,
    Exp,
    Exp2,
    Expm1,
    Log,
    Log1p,
    Log2,
    Log10,
    Sin,
    Cos,
    Tan,
    Asin,
    Acos,
    Atan,
    Sinh,
    Cosh,
    Tanh,
    Asinh,
    Acosh,
    Atanh,
    Erf,
    Erfc,
    /// 1 / (1 + e⁻ˣ).
    Expit,
    /// sin(πx) / (πx).
    Sinc,
    /// The derivative of [`Self::Sinc`]. Only derivatives hold it.
    SincSlope,
    Floor,
    Ceil,
    Trunc,
    Rint,
    Not,
    Special(Special),
}

/// A function of two values. Comparisons and logical operations give 0 or 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum BinaryOp {
    Add,
    Sub,
    Mul,
    Div,
    Pow,
    /// Python's `%`.
    Rem,
    /// Python's `//`.
    FloorDiv,
    Atan2,
    Hypot,
    Min,
    Max,
    Less,
    LessEqual,
    Greater,
    GreaterEqual,
    Equal,
    NotEqual,
    And,
    Or,
    CopySign,
    Family(Family),
    /// One part of a complex function, given the two parts of its argument.
    Part(Analytic, Component),
    /// The product of the chain rule, in which an exact zero annihilates an infinity or a NaN.
    /// Only derivatives hold it.
    Chain,
}

impl UnaryOp {
    /// Every name of every elementary operation: NumPy's first, then that of Python's `math`.
    pub const NAMES: &[(&str, Self)] = &[
        ("negative", Self::Neg),
        ("absolute", Self::Abs),
        ("abs", Self::Abs),
        ("fabs", Self::Abs),
        ("sign", Self::Sign),
        ("square", Self::Square),
        ("reciprocal", Self::Recip),
        ("sqrt", Self::Sqrt),
        ("cbrt", Self::Cbrt),
        ("exp", Self::Exp),
        ("exp2", Self::Exp2),
        ("expm1", Self::Expm1),
        ("log", Self::Log),
        ("log1p", Self::Log1p),
        ("log2", Self::Log2),
        ("log10", Self::Log10),
        ("sin", Self::Sin),
        ("cos", Self::Cos),
        ("tan", Self::Tan),
        ("arcsin", Self::Asin),
        ("asin", Self::Asin),
        ("arccos", Self::Acos),
        ("acos", Self::Acos),
        ("arctan", Self::Atan),
        ("atan", Self::Atan),
        ("sinh", Self::Sinh),
        ("cosh", Self::Cosh),
        ("tanh", Self::Tanh),
        ("arcsinh", Self::Asinh),
        ("asinh", Self::Asinh),
        ("arccosh", Self::Acosh),
        ("acosh", Self::Acosh),
        ("arctanh", Self::Atanh),
        ("atanh", Self::Atanh),
        ("erf", Self::Erf),
        ("erfc", Self::Erfc),
        ("expit", Self::Expit),
        ("sinc", Self::Sinc),
        ("floor", Self::Floor),
        ("ceil", Self::Ceil),
        ("trunc", Self::Trunc),
        ("rint", Self::Rint),
        ("logical_not", Self::Not),
    ];

    /// The value at `x`.
    #[inline]
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Neg => -x,
            Self::Abs => x.abs(),
            Self::Sign if x == 0.0 => 0.0,
            Self::Sign => x.signum(),
            Self::Square => x * x,
            Self::Recip => 1.0 / x,
            Self::Sqrt => x.sqrt(),
            Self::Cbrt => x.cbrt(),
            Self::Exp => x.exp(),
            Self::Exp2 => x.exp2(),
            Self::Expm1 => x.exp_m1(),
            Self::Log => x.ln(),
            Self::Log1p => x.ln_1p(),
            Self::Log2 => x.log2(),
            Self::Log10 => x.log10(),
            Self::Sin => x.sin(),
            Self::Cos => x.cos(),
            Self::Tan => x.tan(),
            Self::Asin => x.asin(),
            Self::Acos => x.acos(),
            Self::Atan => x.atan(),
            Self::Sinh => x.sinh(),
            Self::Cosh => x.cosh(),
            Self::Tanh => x.tanh(),
            Self::Asinh => libm::asinh(x),
            Self::Acosh if x < 1.0 => f64::NAN,
            Self::Acosh => libm::acosh(x),
            Self::Atanh => libm::atanh(x),
            Self::Erf => libm::erf(x),
            Self::Erfc => libm::erfc(x),
            Self::Expit if x < 0.0 => x.exp() / (1.0 + x.exp()),
            Self::Expit => 1.0 / (1.0 + (-x).exp()),
            Self::Sinc if x == 0.0 => 1.0,
            Self::Sinc => (PI * x).sin() / (PI * x),
            Self::SincSlope => sinc_slope(x),
            Self::Floor => x.floor(),
            Self::Ceil => x.ceil(),
            Self::Trunc => x.trunc(),
            Self::Rint => x.round_ties_even(),
            Self::Not => f64::from(x == 0.0),
            Self::Special(function) => function.apply(x),
        }
    }

    /// Whether the operation is constant between its jumps.
    pub fn is_step(self) -> bool {
        use UnaryOp::*;
        matches!(self, Sign | Floor | Ceil | Trunc | Rint | Not)
    }
}

impl BinaryOp {
    /// Every name of every elementary operation: NumPy's first, then Python's.
    pub const NAMES: &[(&str, Self)] = &[
        ("add", Self::Add),
        ("subtract", Self::Sub),
        ("multiply", Self::Mul),
        ("divide", Self::Div),
        ("true_divide", Self::Div),
        ("power", Self::Pow),
        ("float_power", Self::Pow),
        ("pow", Self::Pow),
        ("remainder", Self::Rem),
        ("mod", Self::Rem),
        ("floor_divide", Self::FloorDiv),
        ("arctan2", Self::Atan2),
        ("atan2", Self::Atan2),
        ("hypot", Self::Hypot),
        ("minimum", Self::Min),
        ("min", Self::Min),
        ("maximum", Self::Max),
        ("max", Self::Max),
        ("less", Self::Less),
        ("less_equal", Self::LessEqual),
        ("greater", Self::Greater),
        ("greater_equal", Self::GreaterEqual),
        ("equal", Self::Equal),
        ("not_equal", Self::NotEqual),
        ("logical_and", Self::And),
        ("logical_or", Self::Or),
        ("copysign", Self::CopySign),
    ];

    /// The value at `(a, b)`.
    #[inline]
    pub fn apply(self, a: f64, b: f64) -> f64 {
        match self {
            Self::Add => a + b,
            Self::Sub => a - b,
            Self::Mul => a * b,
            Self::Div => a / b,
            Self::Pow => a.powf(b),
            Self::Rem => remainder(a, b),
            Self::FloorDiv => floor_divide(a, b),
            Self::Atan2 => a.atan2(b),
            Self::Hypot => a.hypot(b),
            Self::Min if a <= b || a.is_nan() => a,
            Self::Max if a >= b || a.is_nan() => a,
            Self::Min | Self::Max => b,
            Self::Less => f64::from(a < b),
            Self::LessEqual => f64::from(a <= b),
            Self::Greater => f64::from(a > b),
            Self::GreaterEqual => f64::from(a >= b),
            Self::Equal => f64::from(a == b),
            Self::NotEqual => f64::from(a != b),
            Self::And => f64::from(a != 0.0 && b != 0.0),
            Self::Or => f64::from(a != 0.0 || b != 0.0),
            Self::CopySign => a.copysign(b),
            Self::Family(family) => family.apply(a, b),
            Self::Part(function, part) => part.of(function.apply(a, b)),
            Self::Chain if a == 0.0 || b == 0.0 => 0.0,
            Self::Chain => a * b,
        }
    }

    /// Whether the result is a truth value.
    pub fn is_condition(self) -> bool {
        use BinaryOp::*;
        matches!(self, Less | LessEqual | Greater | GreaterEqual | Equal | NotEqual | And | Or)
    }

    /// Whether the operation is constant between its jumps.
    pub fn is_step(self) -> bool {
        self.is_condition() || self == Self::FloorDiv
    }

    /// Whether the order of the operands is immaterial.
    pub fn commutes(self) -> bool {
        use BinaryOp::*;
        matches!(self, Add | Mul | Chain | Hypot | Equal | NotEqual | And | Or)
    }
}

/// The remainder with the sign of the divisor.
fn remainder(a: f64, b: f64) -> f64 {
    let truncated = a % b;
    if has_opposite_sign(truncated, b) { truncated + b } else { truncated.copysign(b) }
}

/// The whole quotient that goes with [`remainder`].
fn floor_divide(a: f64, b: f64) -> f64 {
    if b == 0.0 {
        return a / b;
    }
    let truncated = a % b;
    let quotient = ((a - truncated) / b).round_ties_even();
    (quotient - f64::from(has_opposite_sign(truncated, b))).copysign(a / b)
}

fn has_opposite_sign(a: f64, b: f64) -> bool {
    a != 0.0 && (a < 0.0) != (b < 0.0)
}

/// (cos t − sin t / t) / x with t = πx. That cancels near zero, where the series takes over.
fn sinc_slope(x: f64) -> f64 {
    let t = PI * x;
    if t.abs() >= 1.0 {
        return (t.cos() - t.sin() / t) / x;
    }
    // Term k + 1 of −t/3 + t³/30 − … is term k times −t² / (2k (2k + 3)).
    let series =
        (1..10).rev().fold(1.0, |tail, k| 1.0 - tail * t * t / f64::from(2 * k * (2 * k + 3)));
    -PI * t / 3.0 * series
}
