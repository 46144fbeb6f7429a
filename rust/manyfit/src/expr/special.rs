//! Special functions of real arguments: their names, values and derivatives.
//!
//! Each means what SciPy's function of that name means. A derivative is a formula in the
//! arguments and in the function's value `f`.

use super::outline::Role;

/// A special function of one real value, `x`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Special {
    Erfcx,
    Dawsn,
    Erfinv,
    Ndtri,
    LogNdtr,
    Gamma,
    GammaLn,
    Digamma,
    Expi,
    Exp1,
    J0,
    J1,
    Y0,
    Y1,
    I0,
    I1,
    I0e,
    I1e,
    K0,
    K1,
    K0e,
    K1e,
}

/// A special function of two real values: an order or a shape `v`, and then `x`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Family {
    Jv,
    Yv,
    Iv,
    Ive,
    Kv,
    Kve,
    Polygamma,
    Beta,
    BetaLn,
    GammaInc,
    GammaIncC,
    Stdtr,
    OwensT,
}

/// A derivative that has no closed form is a difference of the function.
pub(super) enum Rate {
    Formula(&'static str),
    /// The formula for a distance over which the function is close to a polynomial.
    Difference(&'static str),
}

impl Special {
    /// Every name of every function: SciPy's first, then that of Python's `math`.
    pub const NAMES: &[(&str, Self)] = &[
        ("erfcx", Self::Erfcx),
        ("dawsn", Self::Dawsn),
        ("erfinv", Self::Erfinv),
        ("ndtri", Self::Ndtri),
        ("log_ndtr", Self::LogNdtr),
        ("gamma", Self::Gamma),
        ("gammaln", Self::GammaLn),
        ("lgamma", Self::GammaLn),
        ("digamma", Self::Digamma),
        ("psi", Self::Digamma),
        ("expi", Self::Expi),
        ("exp1", Self::Exp1),
        ("j0", Self::J0),
        ("j1", Self::J1),
        ("y0", Self::Y0),
        ("y1", Self::Y1),
        ("i0", Self::I0),
        ("i1", Self::I1),
        ("i0e", Self::I0e),
        ("i1e", Self::I1e),
        ("k0", Self::K0),
        ("k1", Self::K1),
        ("k0e", Self::K0e),
        ("k1e", Self::K1e),
    ];

    /// The value at `x`.
    #[inline(never)]
    pub fn apply(self, x: f64) -> f64 {
        match self {
            Self::Erfcx => xsf::erfcx(x),
            Self::Dawsn => xsf::dawsn(x),
            Self::Erfinv => xsf::erfinv(x),
            Self::Ndtri => xsf::ndtri(x),
            Self::LogNdtr => xsf::log_ndtr(x),
            Self::Gamma => xsf::gamma(x),
            Self::GammaLn => xsf::gammaln(x),
            Self::Digamma => xsf::digamma(x),
            Self::Expi => xsf::expi(x),
            Self::Exp1 => xsf::exp1(x),
            Self::J0 => xsf::bessel_j0(x),
            Self::J1 => xsf::bessel_j1(x),
            Self::Y0 => xsf::bessel_y0(x),
            Self::Y1 => xsf::bessel_y1(x),
            Self::I0 => xsf::bessel_i0(x),
            Self::I1 => xsf::bessel_i1(x),
            Self::I0e => xsf::bessel_i0e(x),
            Self::I1e => xsf::bessel_i1e(x),
            Self::K0 => xsf::bessel_k0(x),
            Self::K1 => xsf::bessel_k1(x),
            Self::K0e => xsf::bessel_k0e(x),
            Self::K1e => xsf::bessel_k1e(x),
        }
    }

    pub(super) fn derivative(self) -> &'static str {
        match self {
            // Far out the two terms cancel, and the Faddeeva function's series takes over.
            Self::Erfcx => "where(x > 14, -imag(wofz_tail(1, 1j*x)), 2*x*f - 2/sqrt(pi))",
            Self::Dawsn => "where(abs(x) > 14, sqrt(pi)/2 * imag(wofz_tail(1, x)), 1 - 2*x*f)",
            Self::Erfinv => "sqrt(pi)/2 * exp(f*f)",
            Self::Ndtri => "sqrt(2*pi) * exp(f*f/2)",
            Self::LogNdtr => "sqrt(2/pi) / erfcx(-x/sqrt(2))",
            Self::Gamma => "f * digamma(x)",
            Self::GammaLn => "digamma(x)",
            Self::Digamma => "polygamma(1, x)",
            Self::Expi => "exp(x)/x",
            Self::Exp1 => "-exp(-x)/x",
            Self::J0 => "-j1(x)",
            Self::J1 => "where(x == 0, 0.5, j0(x) - f/x)",
            Self::Y0 => "-y1(x)",
            Self::Y1 => "y0(x) - f/x",
            Self::I0 => "i1(x)",
            Self::I1 => "where(x == 0, 0.5, i0(x) - f/x)",
            Self::I0e => "i1e(x) - sign(x)*f",
            Self::I1e => "where(x == 0, 0.5, i0e(x) - sign(x)*f - f/x)",
            Self::K0 => "-k1(x)",
            Self::K1 => "-k0(x) - f/x",
            Self::K0e => "f - k1e(x)",
            Self::K1e => "f - k0e(x) - f/x",
        }
    }

    /// What the argument should be like at a start.
    pub(super) fn role(self) -> Role {
        use Special::*;
        match self {
            Erfcx | Dawsn | LogNdtr | Expi | I0 | I1 | I0e | I1e => Role::Moderate,
            Gamma | GammaLn | Digamma | Exp1 | K0 | K1 | K0e | K1e => Role::Positive,
            Erfinv | Ndtri => Role::Fraction,
            J0 | J1 | Y0 | Y1 => Role::Oscillating,
        }
    }
}

/// Recurrences take a step for each unit of order, so a wild start could run for hours. Beyond
/// this order a function is undefined.
const LARGEST_ORDER: f64 = 1e4;

impl Family {
    /// Every name of every function, as in SciPy.
    pub const NAMES: &[(&str, Self)] = &[
        ("jv", Self::Jv),
        ("jn", Self::Jv),
        ("yv", Self::Yv),
        ("iv", Self::Iv),
        ("ive", Self::Ive),
        ("kv", Self::Kv),
        ("kve", Self::Kve),
        ("polygamma", Self::Polygamma),
        ("beta", Self::Beta),
        ("betaln", Self::BetaLn),
        ("gammainc", Self::GammaInc),
        ("gammaincc", Self::GammaIncC),
        ("stdtr", Self::Stdtr),
        ("owens_t", Self::OwensT),
    ];

    /// The value at `(v, x)`.
    #[inline(never)]
    pub fn apply(self, v: f64, x: f64) -> f64 {
        use Family::*;
        match self {
            _ if v.is_nan() || x.is_nan() => f64::NAN,
            Jv | Yv | Iv | Ive | Kv | Kve if v.abs() > LARGEST_ORDER => f64::NAN,
            Jv => xsf::bessel_j(v, x),
            Yv => xsf::bessel_y(v, x),
            Iv => xsf::bessel_i(v, x),
            Ive => xsf::bessel_ie(v, x),
            Kv => xsf::bessel_k(v, x),
            Kve => xsf::bessel_ke(v, x),
            Polygamma if v == 1.0 => xsf::trigamma(x),
            // This one recurs upwards from a negative argument.
            Polygamma if v < 0.0 || v.fract() != 0.0 || v.max(-x) > LARGEST_ORDER => f64::NAN,
            Polygamma => xsf::polygamma(v as u32, x),
            Beta => xsf::beta(v, x),
            BetaLn => xsf::betaln(v, x),
            GammaInc => xsf::gammainc(v, x),
            GammaIncC => xsf::gammaincc(v, x),
            Stdtr => xsf::stdtr(v, x),
            OwensT => xsf::owens_t(v, x),
        }
    }

    /// The derivative by `v`.
    pub(super) fn by_order(self) -> Rate {
        use Family::*;
        match self {
            Jv | Yv | Iv | Ive | Kv | Kve => Rate::Difference("1"),
            GammaInc | GammaIncC => Rate::Difference("minimum(v, sqrt(v))"),
            Stdtr => Rate::Difference("v"),
            Polygamma => Rate::Formula("0"),
            Beta => Rate::Formula("f * (digamma(v) - digamma(v + x))"),
            BetaLn => Rate::Formula("digamma(v) - digamma(v + x)"),
            OwensT => Rate::Formula("-exp(-v*v/2) * erf(v*x/sqrt(2)) / sqrt(8*pi)"),
        }
    }

    /// The derivative by `x`.
    pub(super) fn derivative(self) -> &'static str {
        match self {
            Self::Jv => "(jv(v - 1, x) - jv(v + 1, x))/2",
            Self::Yv => "(yv(v - 1, x) - yv(v + 1, x))/2",
            Self::Iv => "(iv(v - 1, x) + iv(v + 1, x))/2",
            Self::Ive => "(ive(v - 1, x) + ive(v + 1, x))/2 - sign(x)*f",
            Self::Kv => "-(kv(v - 1, x) + kv(v + 1, x))/2",
            Self::Kve => "f - (kve(v - 1, x) + kve(v + 1, x))/2",
            Self::Polygamma => "polygamma(v + 1, x)",
            Self::Beta => "f * (digamma(x) - digamma(v + x))",
            Self::BetaLn => "digamma(x) - digamma(v + x)",
            Self::GammaInc => "exp(xlogy(v - 1, x) - x - gammaln(v))",
            Self::GammaIncC => "-exp(xlogy(v - 1, x) - x - gammaln(v))",
            Self::Stdtr => "exp(-(v + 1)/2 * log1p(x*x/v) - betaln(v/2, 0.5)) / sqrt(v)",
            Self::OwensT => "exp(-v*v*(1 + x*x)/2) / (2*pi*(1 + x*x))",
        }
    }

    /// What the arguments should be like at a start.
    pub(super) fn roles(self) -> [Role; 2] {
        match self {
            Self::Jv | Self::Yv => [Role::Positive, Role::Oscillating],
            Self::Iv | Self::Ive | Self::Stdtr => [Role::Positive, Role::Moderate],
            Self::OwensT => [Role::Moderate; 2],
            _ => [Role::Positive; 2],
        }
    }
}
