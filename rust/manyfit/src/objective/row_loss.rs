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
            Weighting::Gradient | Weighting::GradientAlone => {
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
/// would pin a background at zero. So below this κ, steps take w² = 1 / κ + (1 / f − 1 / κ) y / f,
/// which has the same expectation. At κ = 1 a peak on no background takes half as many steps again.
const FEW_COUNTS: f64 = 0.02;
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
        let has_barrier = self.pseudo_count > 0.0;
        let y = if has_barrier { (y.eq(0.0) & f.gt(0.0)).select(self.pseudo_count, y) } else { y };
        let (is_empty, inverse) = (y.eq(0.0), f.recip());
        let ratio = is_empty.select(0.0, y * inverse);
        // In this form an error in the ratio cancels to first order, however large the counts.
        let half = match self.weighting {
            Weighting::GradientAlone => f.like(0.0),
            _ => y * is_empty.select(1.0, ratio).ln() - f * (ratio - 1.0),
        };
        let (square, weight) = (half.lt(0.0).select(0.0, half + half), inverse.sqrt());
        let fisher = Charged { square, value: (f - y) * weight, weight };
        let is_faint = f.lt(FEW_COUNTS);
        if self.weighting != Weighting::Reported && !is_faint.any() {
            return fisher;
        }

        let (square, slope) = (f.lt(0.0).select(f64::NAN, square), -ratio + 1.0);
        let inverse = f.lt(FAINTEST_MODEL).select(1.0 / FAINTEST_MODEL, inverse);
        let weight = match self.weighting {
            Weighting::Gradient | Weighting::GradientAlone => {
                ((inverse - 1.0 / FEW_COUNTS) * ratio + 1.0 / FEW_COUNTS).sqrt()
            }
            _ => inverse.sqrt(),
        };
        if self.weighting == Weighting::Reported {
            let value = square.sqrt().flip_sign(slope);
            // Near f = y the quotient is 0 / 0, and its series takes over.
            let series = (slope * (-1.0 / 6.0) + 1.0) * weight;
            let is_near = slope.abs().lt(f64::EPSILON.cbrt()) | square.eq(0.0);
            return Charged { square, value, weight: is_near.select(series, slope / value) };
        }
        // A row's bits must not depend on its neighbours, which may be those of other curves.
        let value = is_faint.select(slope / weight, fisher.value);
        Charged { square, value, weight: is_faint.select(weight, fisher.weight) }
    }
}
