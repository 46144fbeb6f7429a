//! Finds the Levenberg-Marquardt parameter μ whose step is about as long as the trust radius.

use crate::local::rules::{RADIUS_SLACK, SHORTEST_STEP, next_damping, scalar};

/// A safeguarded Newton iteration on 1 / ‖d(μ)‖ (Moré 1978, section 5).
pub struct Damping {
    pub value: f64,
    /// The least value above zero.
    floor: f64,
    radius: f64,
    /// The largest value known to give too long a step, or none at all.
    too_small: Option<f64>,
    /// The smallest known to give too short a step.
    too_large: f64,
    /// Whether `too_small` gave no step at all, so that a short one must do.
    blocked: bool,
    /// How many more short steps may be refused even so. The edge of convexity has the long ones.
    patience: usize,
}

impl Damping {
    pub const ATTEMPTS: usize = 40;

    #[inline]
    pub fn new(guess: f64, floor: f64, radius: f64) -> Self {
        let value = if guess == 0.0 { 0.0 } else { guess.max(floor) };
        Self {
            value,
            floor,
            radius,
            too_small: None,
            too_large: f64::INFINITY,
            blocked: false,
            patience: 3,
        }
    }

    /// Writes W d, and returns the length √(dᵀW d).
    #[inline]
    pub fn weigh(step: &[f64], weights: &[f64], weighted: &mut [f64]) -> f64 {
        let mut square = 0.0;
        for ((out, step), weight) in weighted.iter_mut().zip(step).zip(weights) {
            *out = weight * step;
            square += *out * step;
        }
        square.sqrt()
    }

    /// Whether a step of this length, from the present value, will do.
    #[inline]
    pub fn fits(&self, length: f64) -> bool {
        let cannot_grow = self.value == 0.0
            || self.blocked && self.patience == 0
            || self.too_small.is_some_and(|small| self.value <= 1.5 * small.max(self.floor));
        length <= RADIUS_SLACK * self.radius
            && (length >= SHORTEST_STEP * self.radius || cannot_grow)
    }

    /// Moves on from a step that did not fit, given the `form` of [`next_damping`].
    pub fn adjust(&mut self, length: f64, form: f64) {
        if length < self.radius {
            self.too_large = self.value;
            self.patience -= usize::from(self.blocked && self.patience > 0);
        } else {
            (self.too_small, self.blocked) = (Some(self.value), false);
        }
        let [damping, length, radius, form] = [self.value, length, self.radius, form].map(scalar);
        let next = next_damping(damping, length, radius, form).lane(0);
        self.value = match self.too_small {
            None if next < self.floor => 0.0,
            None => next,
            Some(small) if next > small && next < self.too_large => next.max(self.floor),
            Some(small) => {
                (small.max(self.floor) * self.too_large).sqrt().min(1e3 * self.value.max(1.0))
            }
        };
    }

    /// Moves on, to at least `least`, from a value that gave no step.
    pub fn raise(&mut self, least: f64) {
        (self.too_small, self.blocked) = (Some(self.value), true);
        let between = (self.value.max(self.floor) * self.too_large).sqrt();
        self.value = (8.0 * self.value).max(least).max(self.floor).min(if self.patience > 0 {
            between
        } else {
            self.too_large
        });
    }
}
