//! The cost, the new value and the weight of a row under each loss.

use super::{Loss, Weighting};
use crate::simd::{Isa, Pack};

/// The vectors that are computed together, so that their latencies overlap.
pub const VECTORS: usize = 2;
pub type Rows<S> = Pack<S, VECTORS>;

/// What a loss makes of some rows.
pub struct Charged<S: Isa> {
    /// 2c.
    pub square: Rows<S>,
    pub value: Rows<S>,
    pub weight: Rows<S>,
}

pub trait RowLoss: Copy {
    /// A value of zero with a `y` of zero, as in a gap, must cost nothing.
    fn charge<S: Isa>(self, value: Rows<S>, y: Rows<S>) -> Charged<S>;
}

#[derive(Clone, Copy)]
pub struct Robust {
    pub loss: Loss,
    pub inverse_scale: f64,
    pub weighting: Weighting,
}

impl Robust {
    /// ρ(z) / z, ρ′, and c″ = ρ′ + 2zρ″.
    #[inline(always)]
    pub fn derivatives<S: Isa>(self, r: Rows<S>) -> [Rows<S>; 3] {
        let (scaled, one) = (r * self.inverse_scale, r.like(1.0));
        // Every loss is linear to rounding below this, and ρ(z) / z is then no 0 / 0.
        let z = (scaled * scaled).lt(f64::EPSILON).select(f64::EPSILON, scaled * scaled);
        match self.loss {
            Loss::SoftL1 => {
                let root = (z + 1.0).sqrt();
                let inverse = (root * (root + 1.0)).recip();
                let slope = inverse * (root + 1.0);
                [inverse * root * 2.0, slope, slope * slope * slope]
            }
            Loss::Huber => {
                let slope = z.gt(1.0).select(scaled.abs().recip(), 1.0);
                [slope * (-slope + 2.0), slope, z.gt(1.0).select(0.0, 1.0)]
            }
            Loss::Cauchy => {
                let slope = (z + 1.0).recip();
                [z.ln_1p() / z, slope, (one - z) * slope * slope]
            }
            Loss::Arctan => {
                let slope = (z * z + 1.0).recip();
                [z.atan() / z, slope, (one - z * z * 3.0) * slope * slope]
            }
            Loss::Linear | Loss::Poisson => [one, one, one],
        }
    }
}

impl RowLoss for Robust {
    #[inline(always)]
    fn charge<S: Isa>(self, r: Rows<S>, _: Rows<S>) -> Charged<S> {
        let (one, [ratio, slope, curvature]) = (r.like(1.0), self.derivatives(r));
        let square = r * r * ratio;
        match self.weighting {
            // The least w for which the row's quadratic model never falls below zero.
            Weighting::Gradient => {
                let root = ratio.sqrt();
                Charged { square, value: r * root, weight: slope / root }
            }
            Weighting::Curvature => {
                let weight = curvature.gt(f64::EPSILON).select(curvature, f64::EPSILON).sqrt();
                Charged { square, value: r * slope / weight, weight }
            }
            Weighting::Information => {
                let weight = slope.sqrt();
                Charged { square, value: r * weight, weight }
            }
            Weighting::Reported | Weighting::LeastSquares => {
                Charged { square: r * r, value: r, weight: one }
            }
        }
    }
}

#[derive(Clone, Copy)]
pub struct Poisson {
    /// What an empty bin is taken to hold, unless its model is zero, as in a gap.
    pub pseudo_count: f64,
    pub weighting: Weighting,
}

/// Fisher's weight, 1 / f, grows without limit in an empty bin, whose cost is only linear in f: it
/// would pin a background at zero. So below about this many counts, steps take the observed
/// information y / f² instead, which has the same expectation.
const FEW_COUNTS: f64 = 1.0;
/// A model's value counts as at least this in a weight, whose square must not overflow.
const FAINTEST_MODEL: f64 = 1e-150;

impl RowLoss for Poisson {
    #[inline(always)]
    fn charge<S: Isa>(self, f: Rows<S>, y: Rows<S>) -> Charged<S> {
        if self.weighting == Weighting::LeastSquares {
            let weight = (y + 1.0).sqrt().recip();
            let value = (f - y - 0.5) * weight;
            return Charged { square: value * value, value, weight };
        }
        let y = (y.eq(0.0) & f.gt(0.0)).select(self.pseudo_count, y);
        let (is_empty, ratio) = (y.eq(0.0), y / f);
        let ratio = is_empty.select(0.0, ratio);
        // In this form an error in the ratio cancels to first order, however large the counts.
        let half = y * is_empty.select(1.0, ratio).ln() - f * (ratio - 1.0);
        let square = f.lt(0.0).select(f64::NAN, half.lt(0.0).select(0.0, half * 2.0));
        let slope = -ratio + 1.0;
        let f = f.lt(FAINTEST_MODEL).select(FAINTEST_MODEL, f);
        match self.weighting {
            Weighting::Gradient => {
                // w² = (f + κ y / f) / (f (f + κ)), with one division for both w and 1 / w.
                let (above, below) = (ratio * FEW_COUNTS + f, f * (f + FEW_COUNTS));
                let inverse = (above * below).sqrt().recip();
                Charged { square, value: slope * below * inverse, weight: above * inverse }
            }
            Weighting::Curvature | Weighting::Information => {
                let root = f.sqrt();
                Charged { square, value: slope * root, weight: root.recip() }
            }
            Weighting::Reported | Weighting::LeastSquares => {
                let value = square.sqrt().flip_sign(slope);
                // Near f = y the quotient is 0 / 0, and its series takes over.
                let series = (slope * (-1.0 / 6.0) + 1.0) / f.sqrt();
                let is_near = slope.abs().lt(f64::EPSILON.cbrt()) | square.eq(0.0);
                Charged { square, value, weight: is_near.select(series, slope / value) }
            }
        }
    }
}
