//! Sine, cosine and arctangent.

use std::f64::consts::{FRAC_2_PI, FRAC_PI_2, FRAC_PI_4};

use super::pack::ROUNDER;
use super::{Isa, Pack};

/// π/2 as a sum of three floats.
const HALF_PI: [f64; 3] = [FRAC_PI_2, 6.123233995736766e-17, -1.4973849048591698e-33];

/// Beyond this, three floats of π/2 do not reduce an argument well enough.
const LARGEST_REDUCED: f64 = 1e12;

/// (sin r − r) / r³ in r², for |r| ≤ π/4.
const SIN: [f64; 6] = [
    -0.16666666666666666,
    0.008333333333330936,
    -0.00019841269836740532,
    2.7557316093198404e-06,
    -2.5051129896450185e-08,
    1.5917988979397435e-10,
];

/// (cos r − 1) / r² in r², for |r| ≤ π/4.
const COS: [f64; 7] = [
    -0.5,
    0.04166666666666664,
    -0.0013888888888880734,
    2.480158729366189e-05,
    -2.7557315555381283e-07,
    2.0875885001628906e-09,
    -1.136789634714201e-11,
];

/// (atan t − t) / t³ in t², for |t| ≤ ½.
const ATAN: [f64; 13] = [
    -0.3333333333333333,
    0.19999999999999488,
    -0.14285714285599188,
    0.11111111100917376,
    -0.09090908620322523,
    0.07692294712540285,
    -0.06666435677235948,
    0.05879578429582425,
    -0.05240099507994713,
    0.04628024868570153,
    -0.03806653672057366,
    0.025006503566489507,
    -0.009215792047089858,
];

impl<S: Isa, const N: usize> Pack<S, N> {
    /// The sine and the cosine, from one reduction.
    #[inline(always)]
    pub fn sin_cos(self) -> (Self, Self) {
        if !S::FUSED {
            return (self.map(f64::sin), self.map(f64::cos));
        }
        // x = n π/2 + r. The two low bits of `quadrant` are those of n.
        let quadrant = self.mul_add(FRAC_2_PI, ROUNDER);
        let n = quadrant - ROUNDER;
        let r = n.mul_add(-HALF_PI[2], n.mul_add(-HALF_PI[1], n.mul_add(-HALF_PI[0], self)));
        let z = r * r;
        // The sums would lose the sign of a zero.
        let sin_r = self.eq(0.0).select(self, (z.polynomial(&SIN) * z).mul_add(r, r));
        let cos_r = z.polynomial(&COS).mul_add(z, 1.0);

        let is_odd = (quadrant.shift_left(63) | 1.0).lt(0.0);
        let half_turn = quadrant.shift_left(62);
        let sin = is_odd.select(cos_r, sin_r).flip_sign(half_turn);
        let cos = is_odd.select(-sin_r, cos_r).flip_sign(half_turn);
        let is_huge = self.abs().gt(LARGEST_REDUCED);
        (
            sin.patch(is_huge, self, self, |x, _| x.sin()),
            cos.patch(is_huge, self, self, |x, _| x.cos()),
        )
    }

    #[inline(always)]
    pub fn atan(self) -> Self {
        if !S::FUSED {
            return self.map(f64::atan);
        }
        // atan x = π/4 + atan((x − 1) / (x + 1)) = π/2 + atan(−1 / x).
        let x = self.abs();
        let (is_small, is_large) = (x.le(0.5), x.gt(2.0));
        let numerator = is_small.select(x, is_large.select(-1.0, x - 1.0));
        let t = numerator / is_small.select(1.0, is_large.select(x, x + 1.0));
        let eighths = is_small.select(0.0, is_large.select(2.0, 1.0));
        let z = t * t;
        let rest = (z.polynomial(&ATAN) * z).mul_add(t, eighths * (HALF_PI[1] / 2.0)) + t;
        eighths.mul_add(FRAC_PI_4, rest).flip_sign(self)
    }
}
