//! Complex functions, on a pack of real parts and a pack of imaginary parts.
//!
//! They cover ordinary arguments. In any other lane the real part of the result is NaN, and the
//! caller turns to the scalar definition.

use std::f64::consts::{FRAC_2_SQRT_PI, PI, TAU};
use std::sync::LazyLock;

use super::pack::Mask;
use super::{Isa, Pack};

/// The number of nodes on each side in the quadrature of the Faddeeva function.
const NODES: usize = 12;
/// Their spacing, √(π / `NODES`), makes the errors of truncation and of sampling both e⁻³⁷·⁷.
const SPACING: f64 = 0.511_663_353_973_244_3;

/// For each node t, the pair (t², weight): first of the midpoint rule, then of the trapezoidal.
static RULES: LazyLock<[[(f64, f64); 2]; NODES]> = LazyLock::new(|| {
    std::array::from_fn(|k| {
        [k as f64 + 0.5, k as f64].map(|steps| {
            let square = (steps * SPACING).powi(2);
            let sides = if steps == 0.0 { 1.0 } else { 2.0 };
            (square, sides * SPACING / PI * (-square).exp())
        })
    })
});

/// (2k − 1)!! / 2ᵏ, the coefficient of z^−(2k + 1) in −i√π w(z). These reach rounding at |z| = 14.
const TAIL: [f64; 10] = [
    1.0,
    0.5,
    0.75,
    1.875,
    6.5625,
    29.53125,
    162.421875,
    1055.7421875,
    7918.06640625,
    67303.564453125,
];

/// The series is read only beyond |z| = 14, so it need not be summed within this distance.
const TAIL_START: f64 = 13.9;

/// exp of anything farther from zero overflows, or is subnormal.
const EXP_RANGE: f64 = 700.0;

impl<S: Isa, const N: usize> Pack<S, N> {
    /// Whether a sum of squares has lost nothing to overflow or underflow.
    #[inline(always)]
    fn is_ordinary(self) -> Mask<S, N> {
        self.gt(1e-280) & self.lt(1e280)
    }

    #[inline(always)]
    pub fn hypot(self, y: Self) -> Self {
        let square = self.mul_add(self, y * y);
        square.sqrt().patch(!square.is_ordinary(), self, y, f64::hypot)
    }

    /// 1 / (`self` + iy).
    #[inline(always)]
    pub fn complex_recip(self, y: Self) -> (Self, Self) {
        let square = self.mul_add(self, y * y);
        let scale = square.is_ordinary().select(square.recip(), f64::NAN);
        (self * scale, -y * scale)
    }

    /// √(`self` + iy).
    #[inline(always)]
    pub fn complex_sqrt(self, y: Self) -> (Self, Self) {
        let square = self.mul_add(self, y * y);
        let modulus = square.is_ordinary().select(square.sqrt(), f64::NAN);
        let larger = ((self.abs() + modulus) * 0.5).sqrt();
        let (smaller, is_left) = (y * 0.5 / larger, self.lt(0.0));
        (is_left.select(smaller.abs(), larger), is_left.select(larger.flip_sign(y), smaller))
    }

    /// The Faddeeva function w(z) = (i/π) ∫ exp(−t²) / (z − t) dt, at z = `self` + iy.
    ///
    /// The integral is summed by the midpoint or the trapezoidal rule, whichever keeps its nodes
    /// farther from z, and corrected by the residue at t = z. The terms of the real part are all
    /// positive, so the wings of a Voigt profile keep their relative accuracy.
    #[inline(always)]
    pub fn faddeeva(self, y: Self) -> (Self, Self) {
        // Below the axis, w(z) = 2 exp(−z²) − w(−z).
        let is_below = y.lt(0.0);
        let (x, y) = (is_below.select(-self, self), y.abs());
        let half_steps = (x * (2.0 / SPACING)).round();
        let is_midpoint = ((half_steps * 0.5).round() * 2.0).eq(half_steps);

        // Σ weight · iz / (z² − t²) = Σ weight · (y (|z|² + t²) + ix (|z|² − t²)) / |z² − t²|².
        let (square_re, square_im) = ((x - y) * (x + y), x * y * 2.0);
        let (modulus, floor) = (x.mul_add(x, y * y), square_im * square_im);
        let (mut plain, mut moment) = (x.like(0.0), x.like(0.0));
        for [midpoint, trapezoidal] in &*RULES {
            let node = is_midpoint.select(midpoint.0, trapezoidal.0);
            let gap = square_re - node;
            let term = is_midpoint.select(midpoint.1, trapezoidal.1) / gap.mul_add(gap, floor);
            (plain, moment) = (plain + term, term.mul_add(node, moment));
        }
        let mut re = y * modulus.mul_add(plain, moment);
        let mut im = x * modulus.mul_add(plain, -moment);

        // In the wings the residue, about exp(−x²), is lost beside a real part of about y / x².
        let is_wing = square_re.gt(EXP_RANGE) | square_re.gt(50.0) & y.gt(1e-3);
        let has_residue = y.lt(PI / SPACING) & !is_wing;
        let is_reflected = is_below & !is_wing;
        let (mut gaussian_re, mut gaussian_im) = (x.like(0.0), x.like(0.0));
        if (has_residue | is_reflected).any() {
            let is_used = has_residue | is_reflected;
            let size = is_used.select(-square_re, 0.0).exp() * 2.0;
            let (sin, cos) = is_used.select(square_im, 0.0).sin_cos();
            (gaussian_re, gaussian_im) = (size * cos, -size * sin);

            // The residue is 2 exp(−z²) q / (1 + q), with q = ±exp(2πiz / spacing).
            let radius = has_residue.select(y * (-TAU / SPACING), 0.0).exp();
            let offset = half_steps.mul_add(-0.5, x * (1.0 / SPACING));
            let (sin, cos) = has_residue.select(offset * TAU, 0.0).sin_cos();
            let scale = radius / radius.mul_add(cos.mul_add(2.0, radius), 1.0);
            let (share_re, share_im) = (scale * (radius + cos), scale * sin);
            re = has_residue.select(re + (gaussian_re * share_re - gaussian_im * share_im), re);
            im = has_residue.select(im + (gaussian_re * share_im + gaussian_im * share_re), im);
        }
        re = is_below.select(is_reflected.select(gaussian_re, 0.0) - re, re);
        im = is_below.select(is_reflected.select(gaussian_im, 0.0) - im, im);
        let is_covered = modulus.lt(1e140) & !(is_below & square_re.lt(-EXP_RANGE));
        (is_covered.select(re, f64::NAN), im)
    }

    /// The asymptotic series of a derivative of the Faddeeva function. It is zero near the origin,
    /// where it would diverge.
    #[inline(always)]
    pub fn faddeeva_tail(self, y: Self, order: u8) -> (Self, Self) {
        let modulus = self.mul_add(self, y * y);
        let is_far = modulus.gt(TAIL_START * TAIL_START);
        if !is_far.any() {
            return (self.like(0.0), self.like(0.0));
        }
        let scale = is_far.select(modulus.recip(), 0.0);
        let inverse = (self * scale, -y * scale);
        let (square, mut sum) = (product(inverse, inverse), (self.like(0.0), self.like(0.0)));
        for (k, coefficient) in TAIL.iter().enumerate().rev() {
            let falling: f64 = (1..=order).map(|j| -(2.0 * k as f64 + f64::from(j))).product();
            sum = product(sum, square);
            sum.0 = sum.0 + coefficient * falling * (0.5 * FRAC_2_SQRT_PI);
        }
        for _ in 0..=order {
            sum = product(sum, inverse);
        }
        (-sum.1, sum.0)
    }
}

type Parts<S, const N: usize> = (Pack<S, N>, Pack<S, N>);

#[inline(always)]
fn product<S: Isa, const N: usize>(a: Parts<S, N>, b: Parts<S, N>) -> Parts<S, N> {
    (a.0.mul_add(b.0, -(a.1 * b.1)), a.0.mul_add(b.1, a.1 * b.0))
}
