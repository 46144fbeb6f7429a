//! What the unit tests share.

#[path = "../tests/common/mod.rs"]
#[allow(dead_code, reason = "the integration tests use the rest")]
mod common;

pub use common::Random;

impl Random {
    pub fn below(&mut self, count: usize) -> usize {
        (self.unit() * count as f64) as usize
    }

    pub fn pick<T: Copy>(&mut self, choices: &[T]) -> T {
        choices[self.below(choices.len())]
    }
}

/// Magnitudes at which functions have special cases.
pub const SPECIAL: [f64; 15] = [
    0.0,
    5e-324,
    1e-310,
    f64::MIN_POSITIVE,
    1e-200,
    0.5,
    1.0,
    1.5,
    2.0,
    3.0,
    800.0,
    1e200,
    f64::MAX,
    f64::INFINITY,
    f64::NAN,
];

/// The distance in units in the last place. It is `u64::MAX` unless the two agree in sign, and in
/// being NaN, infinite or zero.
pub fn ulps(a: f64, b: f64) -> u64 {
    let kind = |x: f64| (x.is_nan(), x.is_infinite(), x == 0.0, x.is_sign_negative());
    if a.is_nan() && b.is_nan() {
        0
    } else if kind(a) == kind(b) {
        a.to_bits().abs_diff(b.to_bits())
    } else {
        u64::MAX
    }
}
