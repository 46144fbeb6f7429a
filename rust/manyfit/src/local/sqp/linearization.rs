//! All constraints, linearised at a point and written in the scaled step.

use super::scaling::Scaling;
use crate::linalg::{Size, abs_dot, dot, larger, norm, scale};
use crate::local::rules::LEAST_NORMAL;
use crate::objective::Point;
use crate::qp::{Activity, Constraints};
use crate::region::Region;

/// A constraint this near its limit, relative to its terms, is exactly on it.
const ROUNDING: f64 = 4.0 * f64::EPSILON;

pub struct Linearization {
    n: usize,
    first_nonlinear: usize,
    /// The linear rows, then the nonlinear ones, each of about unit length.
    pub rows: Vec<f64>,
    /// The factor by which each row was multiplied.
    pub weights: Vec<f64>,
    /// The rounding error in each row's value, in its own units.
    pub errors: Vec<f64>,
    pub lower: Vec<f64>,
    pub upper: Vec<f64>,
}

impl Linearization {
    pub fn new(region: &Region) -> Self {
        let (n, total) = (region.n, region.total());
        Self {
            n,
            first_nonlinear: region.first_nonlinear(),
            rows: vec![0.0; (total - n) * n],
            weights: vec![0.0; total - n],
            errors: vec![0.0; total - n],
            lower: vec![0.0; total],
            upper: vec![0.0; total],
        }
    }

    pub fn update(
        &mut self,
        size: impl Size,
        region: &Region,
        point: &Point,
        scaling: &Scaling,
        magnitudes: &[f64],
    ) {
        let n = size.get();
        let (p, inverse, magnitudes) = (&point.p[..n], &scaling.inverse[..n], &magnitudes[..n]);
        for (j, &inverse) in inverse.iter().enumerate() {
            // A pinned parameter has no effect on the scaled problem, and so needs no limits.
            let factor = 1.0 / inverse;
            (self.lower[j], self.upper[j]) = if inverse == 0.0 {
                (f64::NEG_INFINITY, f64::INFINITY)
            } else {
                ((region.lower[j] - p[j]) * factor, (region.upper[j] - p[j]) * factor)
            };
        }
        for (k, scaled) in self.rows.chunks_exact_mut(n).enumerate() {
            let index = n + k;
            let nonlinear = index.checked_sub(self.first_nonlinear);
            let normal =
                &nonlinear.map_or_else(|| &region.rows[k * n..], |i| &point.normals[i * n..])[..n];
            let value = nonlinear.map_or_else(|| dot(normal, p), |i| point.c[i]);
            // A nonlinear constraint may hold terms that its gradient no longer shows, as at a cusp.
            let hidden = if nonlinear.is_some() { abs_dot(normal, magnitudes) } else { 0.0 };
            let error = ROUNDING * (abs_dot(normal, p).max(hidden) + value.abs());
            let gap = |limit: f64| if (limit - value).abs() <= error { 0.0 } else { limit - value };
            let (mut lower, mut upper) = (gap(region.lower[index]), gap(region.upper[index]));

            for ((scaled, a), inverse) in scaled.iter_mut().zip(normal).zip(inverse) {
                *scaled = a * inverse;
            }
            let mut length = norm(scaled);
            if nonlinear.is_some() {
                let nearest = lower.abs().min(upper.abs());
                length = length.max(if nearest.is_finite() {
                    LEAST_NORMAL * nearest / scaling.unit
                } else {
                    0.0
                });
            } else if region.lower[index] == region.upper[index] {
                // Every iterate is projected onto the linear rows, so the zero step meets them.
                (lower, upper) = (0.0, 0.0);
            } else {
                (lower, upper) = (lower.min(0.0), upper.max(0.0));
            }
            let weight = if length.is_normal() { 1.0 / length } else { 1.0 };
            scale(weight, scaled);
            (self.weights[k], self.errors[k]) = (weight, error);
            (self.lower[index], self.upper[index]) = (weight * lower, weight * upper);
        }
    }

    #[inline]
    pub fn constraints(&self) -> Constraints<'_> {
        Constraints { rows: &self.rows, lower: &self.lower, upper: &self.upper }
    }

    /// The bounds and linear rows alone.
    #[inline]
    pub fn linear_constraints(&self) -> Constraints<'_> {
        let count = self.first_nonlinear;
        let rows = &self.rows[..(count - self.n) * self.n];
        Constraints { rows, lower: &self.lower[..count], upper: &self.upper[..count] }
    }

    /// The limit that constraint `index` must be brought to from this `value`, if any.
    #[inline]
    pub fn side(&self, index: usize, value: f64) -> Activity {
        match (self.lower[index], self.upper[index]) {
            (lower, upper) if lower == upper => Activity::Equal,
            (lower, _) if value < lower => Activity::Lower,
            (_, upper) if value > upper => Activity::Upper,
            _ => Activity::Free,
        }
    }

    /// The indices of the nonlinear constraints.
    #[inline]
    pub fn nonlinear(&self) -> std::ops::Range<usize> {
        self.first_nonlinear..self.lower.len()
    }

    /// The normal of constraint `index`, written into a zeroed vector.
    pub fn write_normal(&self, index: usize, out: &mut [f64]) {
        match index.checked_sub(self.n) {
            None => out[index] = 1.0,
            Some(k) => out[..self.n].copy_from_slice(&self.rows[k * self.n..][..self.n]),
        }
    }

    /// The norm of the weighted violations that is predicted after a scaled step.
    #[inline]
    pub fn violation_after(&self, step: Option<&[f64]>) -> f64 {
        let mut square = 0.0;
        for index in self.nonlinear() {
            let value = step.map_or(0.0, |step| self.constraints().value(index, step));
            square +=
                larger(larger(self.lower[index] - value, value - self.upper[index]), 0.0).powi(2);
        }
        square.sqrt()
    }

    /// The same norm for the true values `c` of the nonlinear constraints.
    #[inline]
    pub fn violation(&self, region: &Region, c: &[f64]) -> f64 {
        let square = |(index, &value): (usize, &f64)| {
            let (k, violation) = (index - self.n, region.violation(index, value));
            if violation <= self.errors[k] { 0.0 } else { (self.weights[k] * violation).powi(2) }
        };
        self.nonlinear().zip(c).map(square).sum::<f64>().sqrt()
    }

    /// The rounding error in that norm.
    #[inline]
    pub fn violation_noise(&self) -> f64 {
        let first = self.first_nonlinear - self.n;
        dot(&self.weights[first..], &self.errors[first..])
    }

    /// The largest multiples of a scaled step, forward and backward, that keep to the bounds and
    /// linear rows.
    pub fn room(&self, step: &[f64]) -> (f64, f64) {
        let negligible = 1e-10 * norm(step);
        let (mut ahead, mut behind) = (f64::INFINITY, f64::INFINITY);
        for index in 0..self.first_nonlinear {
            let rate = self.constraints().value(index, step);
            if rate.abs() > negligible {
                let (a, b) = (self.lower[index] / rate, self.upper[index] / rate);
                (ahead, behind) = (ahead.min(a.max(b)), behind.min(-a.min(b)));
            }
        }
        (ahead, behind)
    }
}
