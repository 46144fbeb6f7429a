//! The exponential, and the functions built on it.
//!
//! Every polynomial in this module's family interpolates its function at Chebyshev points.

use std::f64::consts::{LN_2, LOG2_E};

use super::pack::ROUNDER;
use super::{Isa, Pack};

/// Below this, eˣ rounds to zero.
pub const UNDERFLOW: f64 = -745.14;
/// Above this, eˣ is infinite.
const OVERFLOW: f64 = 710.0;
/// Within this, eˣ and its reciprocal are normal.
const SAFE: f64 = 700.0;

/// ln 2 − `LN_2`.
pub const LN_2_TAIL: f64 = 2.3190468138462996e-17;

/// eʳ for |r| ≤ ½ ln 2.
const EXP: [f64; 12] = [
    1.0,
    1.0,
    0.5000000000000001,
    0.16666666666666669,
    0.04166666666662413,
    0.008333333333330062,
    0.0013888888917213717,
    0.00019841269863053618,
    2.4801521295954376e-05,
    2.7557268459997064e-06,
    2.7620088445409746e-07,
    2.510038549551032e-08,
];

/// (eʳ − 1 − r) / r². It needs a term more, since eʳ − 1 is smaller than eʳ.
const EXPM1: [f64; 11] = [
    0.5,
    0.1666666666666667,
    0.04166666666666667,
    0.008333333333326136,
    0.0013888888888883748,
    0.00019841269874820627,
    2.4801587325547743e-05,
    2.7557255400206422e-06,
    2.75572736431103e-07,
    2.5105217004720745e-08,
    2.0914686968086876e-09,
];

/// erf(x) / x − 1 in x², for |x| ≤ 1.
const ERF: [f64; 12] = [
    0.12837916709551256,
    -0.37612638903183543,
    0.11283791670945006,
    -0.02686617064323777,
    0.0052239776071164225,
    -0.0008548325975389692,
    0.00012055294904839707,
    -1.492473690741966e-05,
    1.6447424703317362e-06,
    -1.6208483801871705e-07,
    1.3720064546777686e-08,
    -7.795898827002142e-10,
];

/// g(3), where g(x) = x · exp(x²) · erfc(x).
const ERFC_AT_3: f64 = 0.5370034535441699;

/// (g(x) − g(3)) / t in t = (x − 3) / (x + 3), for ½ ≤ x ≤ 28.
const ERFC: [f64; 21] = [
    0.09530622695922793,
    -0.14658304803289066,
    0.13988054760178306,
    -0.09546975030665608,
    0.046350263330758874,
    -0.014019825625294765,
    0.0009108226990139025,
    0.0012428761453155484,
    -0.0004125438915934216,
    -8.460808277143177e-05,
    6.8980576649893e-05,
    6.463169329406393e-06,
    -1.1112792661231177e-05,
    -9.893129571865775e-07,
    1.8892151566708192e-06,
    2.885986935608654e-07,
    -3.313662715706192e-07,
    -8.252775524135544e-08,
    5.7284036564370684e-08,
    1.4309627302413512e-08,
    -7.944139752909501e-09,
];

impl<S: Isa, const N: usize> Pack<S, N> {
    /// eˣ, or zero for x below `floor`. A floor of [`UNDERFLOW`] changes nothing.
    #[inline(always)]
    pub fn exp_above(self, floor: f64) -> Self {
        if !S::FUSED {
            return self.lt(floor).select(0.0, self.map(f64::exp));
        }
        if self.is_within(SAFE.min(-floor)) {
            return self.exp_moderate();
        }
        if floor < -SAFE || !self.le(SAFE).is_everywhere() {
            return self.exp_of_sum(None, floor);
        }
        // The tails of a peak.
        let vanishes = self.lt(floor);
        if vanishes.is_everywhere() {
            return self.like(0.0);
        }
        vanishes.select(0.0, self.exp_moderate())
    }

    /// The bits of [`Self::exp_of_sum`], without the care that lanes beyond [`SAFE`] need.
    #[inline(always)]
    fn exp_moderate(self) -> Self {
        let rounded = self.mul_add(LOG2_E, ROUNDER);
        self.less_multiple_of_ln_2(rounded - ROUNDER).exp_reduced().add_to_exponent(rounded)
    }

    /// eʳ for |r| ≤ ½ ln 2.
    #[inline(always)]
    fn exp_reduced(self) -> Self {
        if N < 8 {
            return self.polynomial(&EXP);
        }
        // If it could unroll this loop, the compiler would finish one vector before it began the
        // next, and each product would wait for the last.
        let mut sum = self.like(EXP[11]).mul_add(self, EXP[10]);
        for &coefficient in EXP[..std::hint::black_box(10).min(10)].iter().rev() {
            sum = sum.mul_add(self, coefficient);
        }
        sum
    }

    #[inline(always)]
    pub fn exp(self) -> Self {
        self.exp_above(UNDERFLOW)
    }

    /// eˣ at `self + tail`, where `tail` holds the bits that `self` has no room for.
    #[inline(always)]
    pub(super) fn exp_of_sum(self, tail: Option<Self>, floor: f64) -> Self {
        // Lanes that vanish compute e⁰ meanwhile: an underflow would cost a microcode assist.
        let vanishes = self.lt(floor);
        let (n, mut r) = vanishes.select(0.0, self.at_most(OVERFLOW)).reduce_by_ln_2();
        if let Some(tail) = tail {
            r = r + self.abs().lt(-UNDERFLOW).select(tail, 0.0);
        }
        vanishes.select(0.0, r.exp_reduced().scale(n))
    }

    /// The integer n and the remainder r of x = n ln 2 + r.
    #[inline(always)]
    fn reduce_by_ln_2(self) -> (Self, Self) {
        let n = self.mul_add(LOG2_E, ROUNDER) - ROUNDER;
        (n, self.less_multiple_of_ln_2(n))
    }

    #[inline(always)]
    fn less_multiple_of_ln_2(self, n: Self) -> Self {
        n.mul_add(-LN_2_TAIL, n.mul_add(-LN_2, self))
    }

    /// eˣ − 1 = 2ⁿ (eʳ − 1) + (2ⁿ − 1), for x up to [`SAFE`].
    #[inline(always)]
    fn expm1_moderate(self) -> Self {
        let (n, r) = self.lt(-40.0).select(-40.0, self).reduce_by_ln_2();
        let scale = n.power_of_two();
        (r.polynomial(&EXPM1) * r).mul_add(r, r).mul_add(scale, scale - 1.0)
    }

    #[inline(always)]
    pub fn expm1(self) -> Self {
        if !S::FUSED {
            return self.map(f64::exp_m1);
        }
        self.expm1_moderate().keep_sign(self).patch(self.gt(SAFE), self, self, |x, _| x.exp_m1())
    }

    #[inline(always)]
    pub fn sinh(self) -> Self {
        if !S::FUSED {
            return self.map(f64::sinh);
        }
        let t = self.abs().expm1_moderate();
        let sinh = ((t + t / (t + 1.0)) * 0.5).flip_sign(self);
        sinh.patch(self.abs().gt(SAFE), self, self, |x, _| x.sinh())
    }

    #[inline(always)]
    pub fn cosh(self) -> Self {
        let e = self.abs().exp();
        let is_near_overflow = self.abs().gt(SAFE) & self.abs().lt(OVERFLOW + 1.0);
        ((e + e.recip()) * 0.5).patch(is_near_overflow, self, self, |x, _| x.cosh())
    }

    #[inline(always)]
    pub fn tanh(self) -> Self {
        if !S::FUSED {
            return self.map(f64::tanh);
        }
        let t = (self.abs().at_most(20.0) * 2.0).expm1_moderate();
        (t / (t + 2.0)).flip_sign(self)
    }

    /// 1 / (1 + e⁻ˣ).
    #[inline(always)]
    pub fn expit(self) -> Self {
        let e = (-self.abs()).exp();
        self.lt(0.0).select(e, 1.0) / (e + 1.0)
    }

    #[inline(always)]
    pub fn erf(self) -> Self {
        if !S::FUSED {
            return self.map(libm::erf);
        }
        // Beyond 6, erf rounds to 1.
        let far = (self.like(1.0) - self.abs().at_most(6.0).erfc_far()).flip_sign(self);
        self.abs().lt(1.0).select(self.erf_excess().mul_add(self, self), far)
    }

    #[inline(always)]
    pub fn erfc(self) -> Self {
        if !S::FUSED {
            return self.map(libm::erfc);
        }
        let tail = self.abs().at_most(28.0).erfc_far();
        let far = self.lt(0.0).select(self.like(2.0) - tail, tail);
        let near = self.erf_excess().mul_add(-self, self.like(1.0) - self);
        let is_subnormal = self.gt(26.5) & self.lt(27.3);
        self.abs().lt(1.0).select(near, far).patch(is_subnormal, self, self, |x, _| libm::erfc(x))
    }

    /// erf(x) / x − 1.
    #[inline(always)]
    fn erf_excess(self) -> Self {
        (self * self).polynomial(&ERF)
    }

    #[inline(always)]
    fn erfc_far(self) -> Self {
        let exponent = -self * self;
        let gaussian = exponent.exp_of_sum(Some((-self).mul_add(self, -exponent)), UNDERFLOW);
        let t = (self - 3.0) / (self + 3.0);
        let (slope, inverse) = (t.polynomial(&ERFC), self.recip());
        // g / x as a sum of two floats.
        let ratio = slope.mul_add(t, ERFC_AT_3) * inverse;
        let ratio_tail = slope.mul_add(t, (-ratio).mul_add(self, ERFC_AT_3)) * inverse;
        gaussian.mul_add(ratio, gaussian * ratio_tail)
    }
}
