//! Several vectors treated as one number, so that formulas read as formulas and latencies overlap.

use std::ops::{Add, BitAnd, BitOr, BitXor, Div, Mul, Neg, Not, Sub};

use pulp::bytemuck;

use super::Isa;

/// Adding this to a number below 2⁵¹ rounds it, and leaves the integer in the low bits.
pub const ROUNDER: f64 = 6_755_399_441_055_744.0;

/// `N` vectors of floats.
#[derive(Clone, Copy)]
pub struct Pack<S: Isa, const N: usize> {
    isa: S,
    parts: [S::f64s; N],
}

/// A truth value for each lane of a [`Pack`].
#[derive(Clone, Copy)]
pub struct Mask<S: Isa, const N: usize> {
    isa: S,
    parts: [S::m64s; N],
}

/// The array of `$part` for each `$k`. A closure would not inherit the instruction set.
macro_rules! each {
    ($k:ident => $part:expr) => {{
        let mut parts = [bytemuck::Zeroable::zeroed(); N];
        let mut $k = 0;
        while $k < N {
            parts[$k] = $part;
            $k += 1;
        }
        parts
    }};
}

/// A pack, or a float that stands for itself in every lane.
pub trait Operand<S: Isa, const N: usize>: Copy {
    fn part(self, isa: S, k: usize) -> S::f64s;
}

impl<S: Isa, const N: usize> Operand<S, N> for Pack<S, N> {
    #[inline(always)]
    fn part(self, _: S, k: usize) -> S::f64s {
        self.parts[k]
    }
}

impl<S: Isa, const N: usize> Operand<S, N> for f64 {
    #[inline(always)]
    fn part(self, isa: S, _: usize) -> S::f64s {
        isa.splat_f64s(self)
    }
}

impl<S: Isa, const N: usize> Pack<S, N> {
    /// The number of floats.
    pub const LEN: usize = N * S::F64_LANES;

    #[inline(always)]
    pub fn splat(isa: S, value: f64) -> Self {
        Self { isa, parts: [isa.splat_f64s(value); N] }
    }

    /// The first floats of `source`.
    #[inline(always)]
    pub fn load(isa: S, source: &[f64]) -> Self {
        let vectors = S::as_simd_f64s(&source[..Self::LEN]).0;
        Self { isa, parts: each!(k => vectors[k]) }
    }

    /// Overwrites the first floats of `target`.
    #[inline(always)]
    pub fn store(self, target: &mut [f64]) {
        let vectors = S::as_mut_simd_f64s(&mut target[..Self::LEN]).0;
        let mut k = 0;
        while k < N {
            vectors[k] = self.parts[k];
            k += 1;
        }
    }

    /// The lanes, in memory.
    #[inline(always)]
    pub fn as_mut_slice(&mut self) -> &mut [f64] {
        bytemuck::cast_slice_mut(&mut self.parts)
    }

    /// `value` in a pack like this one.
    #[inline(always)]
    pub fn like(self, value: impl Operand<S, N>) -> Self {
        self.with(each!(k => value.part(self.isa, k)))
    }

    /// A pack with `one` as each of its vectors.
    #[inline(always)]
    pub fn repeat(one: Pack<S, 1>) -> Self {
        Self { isa: one.isa, parts: [one.vector(); N] }
    }

    /// The first vector.
    #[inline(always)]
    pub(super) fn vector(self) -> S::f64s {
        self.parts[0]
    }

    #[inline(always)]
    fn with(self, parts: [S::f64s; N]) -> Self {
        Self { isa: self.isa, parts }
    }

    /// `self * a + b`, rounded once.
    #[inline(always)]
    pub fn mul_add(self, a: impl Operand<S, N>, b: impl Operand<S, N>) -> Self {
        let isa = self.isa;
        self.with(each!(k => isa.mul_add_f64s(self.parts[k], a.part(isa, k), b.part(isa, k))))
    }

    /// The polynomial with these coefficients, lowest degree first.
    #[inline(always)]
    pub fn polynomial<const TERMS: usize>(self, coefficients: &[f64; TERMS]) -> Self {
        let mut sum = self.like(coefficients[TERMS - 1]);
        for k in 2..TERMS + 1 {
            sum = sum.mul_add(self, coefficients[TERMS - k]);
        }
        sum
    }

    #[inline(always)]
    pub fn abs(self) -> Self {
        // pulp's own goes through a function that is not always inlined.
        self & f64::from_bits(u64::MAX >> 1)
    }

    #[inline(always)]
    pub fn sqrt(self) -> Self {
        self.with(each!(k => self.isa.sqrt_f64s(self.parts[k])))
    }

    #[inline(always)]
    pub fn recip(self) -> Self {
        self.like(1.0) / self
    }

    /// The nearest integer, for magnitudes below 2⁵¹.
    #[inline(always)]
    pub fn round(self) -> Self {
        self + ROUNDER - ROUNDER
    }

    /// The smaller of `self` and `limit`. A NaN stays.
    #[inline(always)]
    pub fn at_most(self, limit: f64) -> Self {
        self.like(limit).lt(self).select(limit, self)
    }

    /// `self`, negated where the sign bit of `other` is set.
    #[inline(always)]
    pub fn flip_sign(self, other: Self) -> Self {
        self ^ (other & -0.0)
    }

    /// `self`, which has the sign of `other` or is zero, with that sign in any case.
    #[inline(always)]
    pub(super) fn keep_sign(self, other: Self) -> Self {
        self | (other & -0.0)
    }

    #[inline(always)]
    pub fn lt(self, other: impl Operand<S, N>) -> Mask<S, N> {
        let isa = self.isa;
        Mask { isa, parts: each!(k => isa.less_than_f64s(self.parts[k], other.part(isa, k))) }
    }

    #[inline(always)]
    pub fn le(self, other: impl Operand<S, N>) -> Mask<S, N> {
        let isa = self.isa;
        Mask {
            isa,
            parts: each!(k => isa.less_than_or_equal_f64s(self.parts[k], other.part(isa, k))),
        }
    }

    #[inline(always)]
    pub fn gt(self, limit: f64) -> Mask<S, N> {
        self.like(limit).lt(self)
    }

    #[inline(always)]
    pub fn eq(self, other: impl Operand<S, N>) -> Mask<S, N> {
        let isa = self.isa;
        Mask { isa, parts: each!(k => isa.equal_f64s(self.parts[k], other.part(isa, k))) }
    }

    /// Whether any lane may be NaN: true too if infinities of both signs occur.
    #[inline(always)]
    pub fn may_have_nan(self) -> bool {
        let mut sums = self.parts;
        let mut count = N;
        while count > 1 {
            let half = count / 2;
            count -= half;
            for k in 0..half {
                sums[k] = self.isa.add_f64s(sums[k], sums[count + k]);
            }
        }
        self.isa.any(self.isa.not_m64s(self.isa.equal_f64s(sums[0], sums[0])))
    }

    #[inline(always)]
    pub(super) fn shift_left(self, count: u32) -> Self {
        self.with(each!(k => self.isa.shift_left(self.parts[k], count)))
    }

    #[inline(always)]
    pub(super) fn shift_right(self, count: u32) -> Self {
        self.with(each!(k => self.isa.shift_right(self.parts[k], count)))
    }

    /// Adds `bits` to the bits of each lane, as integers.
    #[inline(always)]
    pub(super) fn add_bits(self, bits: u64) -> Self {
        let (isa, bits) = (self.isa, self.isa.splat_u64s(bits));
        self.with(each!(k => isa.transmute_f64s_u64s(isa.add_u64s(isa.transmute_u64s_f64s(self.parts[k]), bits))))
    }

    /// `self` · 2ⁿ, given n + [`ROUNDER`], where the result is normal.
    #[inline(always)]
    pub(super) fn add_to_exponent(self, rounded: Self) -> Self {
        let (isa, exponent) = (self.isa, rounded.shift_left(52));
        self.with(each!(k => {
            let (a, b) = (isa.transmute_u64s_f64s(self.parts[k]), isa.transmute_u64s_f64s(exponent.parts[k]));
            isa.transmute_f64s_u64s(isa.add_u64s(a, b))
        }))
    }

    /// Whether every lane is a number of at most this size.
    #[inline(always)]
    pub fn is_within(self, limit: f64) -> bool {
        self.abs().le(limit).is_everywhere()
    }

    /// 2 to the power `self`, an integer in the range of normal exponents.
    #[inline(always)]
    pub(super) fn power_of_two(self) -> Self {
        (self + (ROUNDER + 1023.0)).shift_left(52)
    }

    /// `self` · 2ⁿ for `self` near 1 and an integer `n` within ±2000.
    #[inline(always)]
    pub(super) fn scale(self, n: Self) -> Self {
        if self.isa.scale(self.parts[0], n.parts[0]).is_some() {
            return self.with(
                each!(k => self.isa.scale(self.parts[k], n.parts[k]).unwrap_or(self.parts[k])),
            );
        }
        if !n.abs().gt(1020.0).any() {
            return self * n.power_of_two();
        }
        let half = (n * 0.5).round();
        self * half.power_of_two() * (n - half).power_of_two()
    }

    /// Applies `function` to each lane.
    #[inline(always)]
    pub(super) fn map(mut self, function: fn(f64) -> f64) -> Self {
        for lane in self.as_mut_slice() {
            *lane = function(*lane);
        }
        self
    }

    /// `self`, but `function(a, b)` in the `lanes` that vector code does not cover.
    #[inline(always)]
    pub(super) fn patch(
        self,
        lanes: Mask<S, N>,
        a: Self,
        b: Self,
        function: fn(f64, f64) -> f64,
    ) -> Self {
        #[cold]
        #[inline(never)]
        fn patch_lanes(out: &mut [f64], [flags, a, b]: [&[f64]; 3], function: fn(f64, f64) -> f64) {
            for k in (0..out.len()).filter(|&k| flags[k] != 0.0) {
                out[k] = function(a[k], b[k]);
            }
        }
        if !lanes.any() {
            return self;
        }
        let mut out = self.parts;
        let inputs = [lanes.select(1.0, 0.0).parts, a.parts, b.parts];
        let inputs = inputs.each_ref().map(|parts| bytemuck::cast_slice(parts));
        patch_lanes(bytemuck::cast_slice_mut(&mut out), inputs, function);
        self.with(out)
    }
}

impl<S: Isa, const N: usize> Mask<S, N> {
    /// `a` in the lanes that are set, and `b` in the others.
    #[inline(always)]
    pub fn select(self, a: impl Operand<S, N>, b: impl Operand<S, N>) -> Pack<S, N> {
        let isa = self.isa;
        Pack {
            isa,
            parts: each!(k => isa.select_f64s(self.parts[k], a.part(isa, k), b.part(isa, k))),
        }
    }

    #[inline(always)]
    pub fn is_everywhere(self) -> bool {
        let mut all = self.parts[0];
        for k in 1..N {
            all = self.isa.and_m64s(all, self.parts[k]);
        }
        !self.isa.any(self.isa.not_m64s(all))
    }

    #[inline(always)]
    pub fn any(self) -> bool {
        let mut all = self.parts[0];
        for k in 1..N {
            all = self.isa.or_m64s(all, self.parts[k]);
        }
        self.isa.any(all)
    }
}

macro_rules! pack_operators {
    ($($operator:ident :: $method:ident => $instruction:ident),*) => {$(
        impl<S: Isa, const N: usize, T: Operand<S, N>> $operator<T> for Pack<S, N> {
            type Output = Self;

            #[inline(always)]
            fn $method(self, other: T) -> Self {
                self.with(each!(k => self.isa.$instruction(self.parts[k], other.part(self.isa, k))))
            }
        }
    )*};
}

pack_operators!(
    Add::add => add_f64s,
    Sub::sub => sub_f64s,
    Mul::mul => mul_f64s,
    Div::div => div_f64s,
    BitAnd::bitand => and_f64s,
    BitOr::bitor => or_f64s,
    BitXor::bitxor => xor_f64s
);

impl<S: Isa, const N: usize> Neg for Pack<S, N> {
    type Output = Self;

    #[inline(always)]
    fn neg(self) -> Self {
        // `pulp` does not inline its own.
        self ^ -0.0
    }
}

impl<S: Isa, const N: usize> BitAnd for Mask<S, N> {
    type Output = Self;

    #[inline(always)]
    fn bitand(self, other: Self) -> Self {
        Self { parts: each!(k => self.isa.and_m64s(self.parts[k], other.parts[k])), ..self }
    }
}

impl<S: Isa, const N: usize> BitOr for Mask<S, N> {
    type Output = Self;

    #[inline(always)]
    fn bitor(self, other: Self) -> Self {
        Self { parts: each!(k => self.isa.or_m64s(self.parts[k], other.parts[k])), ..self }
    }
}

impl<S: Isa, const N: usize> Not for Mask<S, N> {
    type Output = Self;

    #[inline(always)]
    fn not(self) -> Self {
        Self { parts: each!(k => self.isa.not_m64s(self.parts[k])), ..self }
    }
}
