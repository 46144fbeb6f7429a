//! The complex functions that are not spelled out in real ones.
//!
//! A graph holds each as two real operations on the argument's parts, which the evaluator computes
//! together. Their four partial derivatives follow from f′ by the Cauchy–Riemann equations.

use num_complex::Complex64;

use super::special::Family;
use crate::simd::Lanes;

/// A complex function of one complex value, `z`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Analytic {
    Recip,
    Sqrt,
    /// w(z) = exp(−z²) erfc(−iz).
    Faddeeva,
    /// The asymptotic series of this derivative of w. Only derivatives hold it.
    FaddeevaTail(u8),
    Erf,
    Erfc,
    LogGamma,
    Digamma,
    Trigamma,
    /// This branch of Lambert's W.
    LambertW(i8),
    /// The Bessel function J, Y, I or K of this order.
    Bessel(Family, i8),
}

/// One of the two parts of a complex number.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[allow(missing_docs)]
pub enum Component {
    Re,
    Im,
}

impl Component {
    pub(super) fn other(self) -> Self {
        if self == Self::Re { Self::Im } else { Self::Re }
    }

    pub(super) fn of(self, z: Complex64) -> f64 {
        if self == Self::Re { z.re } else { z.im }
    }
}

/// Halley's iteration triples the digits, so a last step this small leaves only rounding.
const LAMBERT_STEP: f64 = 1e-8;

impl Analytic {
    /// The value at `x + iy`.
    #[inline(never)]
    pub fn apply(self, x: f64, y: f64) -> Complex64 {
        let z = Complex64::new(x, y);
        match self {
            Self::Recip => reciprocal(x, y),
            Self::Sqrt => square_root(x, y),
            _ if z.is_nan() => Complex64::new(f64::NAN, f64::NAN),
            Self::Faddeeva => xsf::wofz(z),
            Self::FaddeevaTail(order) => {
                let [x, y] = [x, y].map(|part| Lanes::splat(pulp::Scalar, part));
                let (re, im) = x.faddeeva_tail(y, order);
                Complex64::new(re.lane(0), im.lane(0))
            }
            Self::Erf => xsf::erf(z),
            Self::Erfc => xsf::erfc(z),
            Self::LogGamma => xsf::loggamma(z),
            Self::Digamma => xsf::digamma(z),
            Self::Trigamma => xsf::trigamma(z),
            Self::LambertW(branch) => xsf::lambertw(z, branch.into(), LAMBERT_STEP),
            Self::Bessel(Family::Jv, order) => xsf::bessel_j(order.into(), z),
            Self::Bessel(Family::Yv, order) => xsf::bessel_y(order.into(), z),
            Self::Bessel(Family::Iv, order) => xsf::bessel_i(order.into(), z),
            Self::Bessel(_, order) => xsf::bessel_k(order.into(), z),
        }
    }

    /// f′, as a formula in `z`, its parts `x` and `y`, and the value `f`.
    pub(super) fn derivative(self) -> String {
        match self {
            Self::Recip => "-f*f".into(),
            Self::Sqrt => "0.5/f".into(),
            // The two terms cancel to one part in 2|z|². Below the axis, the series holds only
            // where exp(−z²) is negligible.
            Self::Faddeeva => {
                "where(x*x + y*abs(y) > 196, wofz_tail(1, z), 2j/sqrt(pi) - 2*(z*f))".into()
            }
            Self::FaddeevaTail(order) => format!("wofz_tail({order} + 1, z)"),
            Self::Erf => "2/sqrt(pi) * exp(-z*z)".into(),
            Self::Erfc => "-2/sqrt(pi) * exp(-z*z)".into(),
            Self::LogGamma => "digamma(z)".into(),
            Self::Digamma => "polygamma(1, z)".into(),
            Self::Trigamma => "(polygamma(1, z + 1e-5) - polygamma(1, z - 1e-5)) / 2e-5".into(),
            Self::LambertW(_) => "1/(z + exp(f))".into(),
            Self::Bessel(family, order) => {
                format!("v = {order}; x = z; {}", family.derivative())
            }
        }
    }

    /// The outline of the value: a real formula in the size `z` of the argument, and in the
    /// outlines `x` and `y` of its parts.
    pub(super) fn outline(self) -> &'static str {
        match self {
            Self::Recip => "1/z",
            Self::Sqrt => "sqrt(abs(z))",
            Self::Faddeeva => "exp(-x*x) / (1 + positive(y))",
            Self::FaddeevaTail(_) => "z",
            Self::Erf | Self::Erfc | Self::Bessel(..) => "tanh(z)",
            Self::LogGamma | Self::Digamma | Self::Trigamma => "positive(x) + asinh(y)",
            Self::LambertW(_) => "log1p(positive(z))",
        }
    }
}

/// 1 / (x + iy) by Smith's method, which neither overflows nor turns 1/∞ into NaN.
fn reciprocal(x: f64, y: f64) -> Complex64 {
    if x.abs() >= y.abs() {
        let ratio = y / x;
        let scale = 1.0 / (x + y * ratio);
        Complex64::new(scale, -ratio * scale)
    } else {
        let ratio = x / y;
        let scale = 1.0 / (y + x * ratio);
        Complex64::new(ratio * scale, -scale)
    }
}

/// The principal square root, whose larger part is found first so that nothing cancels.
fn square_root(x: f64, y: f64) -> Complex64 {
    if x == 0.0 && y == 0.0 || y.is_infinite() {
        return Complex64::new(y.abs(), y);
    }
    let larger = (0.5 * x.abs() + 0.5 * x.hypot(y)).sqrt();
    let smaller = 0.5 * y / larger;
    if x >= 0.0 {
        Complex64::new(larger, smaller)
    } else {
        Complex64::new(smaller.abs(), larger.copysign(y))
    }
}
