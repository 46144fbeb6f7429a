//! One linear or nonlinear constraint, at the current point of each lane.

use crate::linalg::lanes::dot;
use crate::local::rules::LEAST_NORMAL;
use crate::simd::{Flags, Isa, Lanes};

/// The ρ that holds a step to a constraint, beside a scaled JᵀJ of unit diagonal. Where they conflict,
/// the nonlinear ones give way. The larger leaves a pivot ten digits.
const LINEAR_STIFFNESS: f64 = 1e6;
const NONLINEAR_STIFFNESS: f64 = 1e4;

pub struct Row<S: Isa> {
    pub lower: f64,
    pub upper: f64,
    pub is_linear: bool,
    pub stiffness: f64,
    pub value: Lanes<S>,
    pub normal: Vec<Lanes<S>>,
    /// Those two at the trial point.
    pub trial_value: Lanes<S>,
    pub trial_normal: Vec<Lanes<S>>,
    /// The last multiplier, in the user's units.
    pub estimate: Lanes<S>,

    /// The normal in the scaled step, times the `weight` that gives it about unit length.
    pub scaled: Vec<Lanes<S>>,
    pub weight: Lanes<S>,
    /// The limits on `scaled · x`, and that product for the last step x.
    pub least: Lanes<S>,
    pub most: Lanes<S>,
    pub change: Lanes<S>,
    /// The limit that the step is held to: −1, 1, or 0 for neither.
    pub side: Lanes<S>,
    /// The scaled multiplier: its estimate, and what the last step made of it.
    pub shift: Lanes<S>,
    pub multiplier: Lanes<S>,
    /// The amount by which `change` exceeds the true change, if the row is active.
    pub shortfall: Lanes<S>,
}

impl<S: Isa> Row<S> {
    /// A linear row has `coefficients`.
    #[inline(always)]
    pub fn new(isa: S, n: usize, (lower, upper): (f64, f64), coefficients: Option<&[f64]>) -> Self {
        let zero = Lanes::splat(isa, 0.0);
        let mut normal = vec![zero; n];
        for (entry, &coefficient) in normal.iter_mut().zip(coefficients.unwrap_or_default()) {
            *entry = zero.like(coefficient);
        }
        let is_linear = coefficients.is_some();
        Self {
            lower,
            upper,
            is_linear,
            stiffness: if is_linear { LINEAR_STIFFNESS } else { NONLINEAR_STIFFNESS },
            value: zero,
            normal,
            trial_value: zero,
            trial_normal: vec![zero; n],
            estimate: zero,
            scaled: vec![zero; n],
            weight: zero,
            least: zero,
            most: zero,
            change: zero,
            side: zero,
            shift: zero,
            multiplier: zero,
            shortfall: zero,
        }
    }

    pub fn is_equality(&self) -> bool {
        self.lower == self.upper
    }

    /// How far `value` is outside the limits. NaN stays NaN.
    #[inline(always)]
    pub fn violation(&self, value: Lanes<S>) -> Lanes<S> {
        (value.larger(self.lower).smaller(self.upper) - value).abs()
    }

    /// The same times the weight, which is about the scaled distance to the limit.
    #[inline(always)]
    pub fn distance(&self, value: Lanes<S>) -> Lanes<S> {
        self.violation(value) * self.weight
    }

    /// Writes the row in the scaled step, given 1 / D and the length of a step that changes the fit.
    #[inline(always)]
    pub fn rescale(&mut self, inverse: &[Lanes<S>], unit: Lanes<S>) {
        for ((scaled, &a), &inverse) in self.scaled.iter_mut().zip(&self.normal).zip(inverse) {
            *scaled = a * inverse;
        }
        let least = self.violation(self.value) * LEAST_NORMAL / unit;
        let length = least.larger(dot(&self.scaled, &self.scaled).sqrt());
        self.weight = length.eq(0.0).select(1.0, length.recip());
        for scaled in &mut self.scaled {
            *scaled = *scaled * self.weight;
        }
        self.shift = self.estimate / self.weight;
    }

    /// Lets a step go the share `fraction` of the way to a linear limit, and asks it to remove the
    /// share `progress` of a nonlinear violation.
    #[inline(always)]
    pub fn set_limits(&mut self, fraction: Lanes<S>, progress: Lanes<S>) {
        let one = fraction.like(1.0);
        let (inside, outside) = match (self.is_linear, self.is_equality()) {
            (true, true) => (one, one),
            (true, false) => (fraction, one),
            (false, true) => (progress, progress),
            (false, false) => (one, progress),
        };
        let (below, above) = (-self.value + self.lower, -self.value + self.upper);
        self.least = below * self.weight * below.gt(0.0).select(outside, inside);
        self.most = above * self.weight * above.lt(0.0).select(outside, inside);
    }

    #[inline(always)]
    pub fn is_active(&self) -> Flags<S> {
        !self.side.eq(0.0)
    }

    /// The limit that the step is held to, or zero.
    #[inline(always)]
    pub fn target(&self) -> Lanes<S> {
        self.side.gt(0.0).select(self.most, self.side.lt(0.0).select(self.least, 0.0))
    }

    /// Takes in the scaled step `x`.
    #[inline(always)]
    pub fn follow(&mut self, x: &[Lanes<S>]) {
        self.change = dot(&self.scaled, x);
        let multiplier = self.shift + (self.target() - self.change) * self.stiffness;
        self.multiplier = self.is_active().select(multiplier, 0.0);
    }
}
