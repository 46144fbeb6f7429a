//! The logarithm and the power.

use std::f64::consts::FRAC_1_SQRT_2;

use super::{Isa, Pack, UNDERFLOW};

/// The leading bits of ln 2: their product with any exponent is exact.
const LN_2_HEAD: f64 = f64::from_bits(std::f64::consts::LN_2.to_bits() & !0xfff);
const LN_2_REST: f64 = (std::f64::consts::LN_2 - LN_2_HEAD) + super::exp::LN_2_TAIL;

const TWO_THIRDS: f64 = 2.0 / 3.0;
const TWO_THIRDS_TAIL: f64 = 3.700743415417188e-17;
const TWO_TO_52: f64 = 4_503_599_627_370_496.0;

/// (2 atanh s − 2s − ⅔s³) / s⁵ in s², for |s| ≤ 3 − 2√2.
const ATANH: [f64; 8] = [
    0.4,
    0.2857142857142937,
    0.22222222221652765,
    0.18181818336099848,
    0.1538459488700718,
    0.1333480879881234,
    0.11706126464563392,
    0.1172432706084679,
];

impl<S: Isa, const N: usize> Pack<S, N> {
    #[inline(always)]
    pub fn ln(self) -> Self {
        if !S::FUSED {
            return self.map(f64::ln);
        }
        // With f = m − 1 and s = f / (2 + f), ln m = 2 atanh s, and 2s = f − sf.
        let (exponent, m) = self.split_exponent();
        let f = m - 1.0;
        let s = f / (m + 1.0);
        let z = s * s;
        let correction = z.polynomial(&ATANH).mul_add(z, TWO_THIRDS).mul_add(z, -f);
        let ln = exponent.mul_add(LN_2_HEAD, f + s.mul_add(correction, exponent * LN_2_REST));
        let is_unusual = !self.is_positive_normal();
        if !is_unusual.any() {
            return ln;
        }
        let ln = self.le(0.0).select(self.eq(0.0).select(f64::NEG_INFINITY, f64::NAN), ln);
        ln.patch(is_unusual & !self.le(0.0), self, self, |x, _| x.ln())
    }

    #[inline(always)]
    pub fn ln_1p(self) -> Self {
        if !S::FUSED {
            return self.map(f64::ln_1p);
        }
        // ln(1 + x) = ln(sum) + lost, where `lost` restores what rounding took from the sum.
        let sum = self + 1.0;
        let lost = sum.is_positive_normal().select((self - (sum - 1.0)) / sum, 0.0);
        (sum.ln() + lost).keep_sign(self)
    }

    /// `self` to the power `y`.
    #[inline(always)]
    pub fn pow(self, y: Self) -> Self {
        if !S::FUSED {
            return self.patch(self.like(0.0).eq(0.0), self, y, f64::powf);
        }
        let (ln, ln_tail) = self.abs().ln_extended();
        self.pow_from_ln(y, ln, ln_tail)
    }

    /// `self` to the power `y`, given [`Self::ln_extended`] of its magnitude.
    #[inline(always)]
    fn pow_from_ln(self, y: Self, ln: Self, ln_tail: Self) -> Self {
        let product = y * ln;
        let tail = y.mul_add(ln_tail, y.mul_add(ln, -product));
        let magnitude = product.exp_of_sum(Some(tail), UNDERFLOW);
        let is_moderate = y.abs().lt(1e15);
        if !(!(self.is_positive_normal() & is_moderate)).any() {
            return magnitude;
        }
        let at_zero = y.gt(0.0).select(0.0, y.lt(0.0).select(f64::INFINITY, 1.0));
        let magnitude = self.eq(0.0).select(at_zero, magnitude);
        let is_whole = y.round().eq(y);
        let is_odd = is_whole & !((y * 0.5).round() * 2.0).eq(y);
        let power = (self.lt(0.0) & !is_whole)
            .select(f64::NAN, magnitude.flip_sign(is_odd.select(self, 0.0)));
        let is_covered = (self.abs().is_positive_normal() | self.eq(0.0)) & is_moderate;
        power.patch(!is_covered, self, y, f64::powf)
    }

    /// The logarithm of a positive normal number to about 64 bits, as a sum of two floats.
    #[inline(always)]
    fn ln_extended(self) -> (Self, Self) {
        let (exponent, m) = self.split_exponent();
        let (f, d) = (m - 1.0, m + 1.0);
        let inverse = d.recip();
        let s = f * inverse;
        let s_tail = (-s).mul_add(m - (d - 1.0), (-s).mul_add(d, f)) * inverse;

        // ln m = 2s + s³ k, where k = ⅔ + s² ATANH(s²).
        let z = s * s;
        let cube = s * z;
        let cube_tail = (z * 3.0).mul_add(s_tail, s.mul_add(s.mul_add(s, -z), s.mul_add(z, -cube)));
        let (k, k_tail) = self.like(TWO_THIRDS).add_smaller(z * z.polynomial(&ATANH));
        let k_tail = (s * 0.8).mul_add(s_tail, k_tail + TWO_THIRDS_TAIL);
        let series = cube * k;
        let series_tail = cube.mul_add(k_tail, cube_tail.mul_add(k, cube.mul_add(k, -series)));

        let (sum, first_tail) = (exponent * LN_2_HEAD).add_smaller(s * 2.0);
        let (sum, second_tail) = sum.add_smaller(series);
        let tails = s_tail.mul_add(2.0, series_tail) + (first_tail + second_tail);
        sum.add_smaller(exponent.mul_add(LN_2_REST, tails))
    }

    /// The rounded sum and its error, if `self` is zero or at least as large as `other` (Dekker).
    #[inline(always)]
    fn add_smaller(self, other: Self) -> (Self, Self) {
        let sum = self + other;
        (sum, other - (sum - self))
    }

    /// The e and m of x = 2ᵉ m with √½ ≤ m < √2, for a positive normal x.
    #[inline(always)]
    fn split_exponent(self) -> (Self, Self) {
        let shifted = self.add_bits(1f64.to_bits() - FRAC_1_SQRT_2.to_bits());
        let exponent = (shifted.shift_right(52) | TWO_TO_52) - (TWO_TO_52 + 1023.0);
        let fraction = shifted & f64::from_bits((1 << 52) - 1);
        (exponent, fraction.add_bits(FRAC_1_SQRT_2.to_bits()))
    }

    #[inline(always)]
    fn is_positive_normal(self) -> super::pack::Mask<S, N> {
        self.like(f64::MIN_POSITIVE).le(self) & self.le(f64::MAX)
    }
}
