//! Losses, as a change of rows that leaves an ordinary least-squares model.
//!
//! A row with the value v costs c(v). Its Jacobian row is multiplied by a weight w, and its value
//! becomes c′ / w. Then Jᵀr is the gradient of the cost, and JᵀJ = Σ w² ∇v ∇vᵀ stands for its
//! Hessian (Triggs et al., "Bundle adjustment: a modern synthesis", 2000, section 4.3). The cost
//! itself is summed apart, which leaves w free to be chosen.

use std::ops::Range;
use std::str::FromStr;

use crate::error::Error;
use crate::linalg::Block;
use crate::simd::{Isa, Kernel, MAX_LANES, Pack, Path};

/// How a misfit is charged. But for [`Self::Poisson`], this is the function ρ in the cost
/// ½ Σ s² ρ(rᵢ² / s²), where s is the loss scale.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Loss {
    /// ρ(z) = z: ordinary least squares.
    #[default]
    Linear,
    /// ρ(z) = 2(√(1 + z) − 1).
    SoftL1,
    /// ρ(z) = z up to 1, then 2√z − 1.
    Huber,
    /// ρ(z) = ln(1 + z).
    Cauchy,
    /// ρ(z) = arctan z.
    Arctan,
    /// Maximum likelihood for counts: the cost is half the deviance, Σ f − y + y ln(y / f).
    ///
    /// It is undefined where the model f is negative, or is zero under a positive count. The
    /// scale has no effect, and errors come from the Fisher information, whatever the misfit.
    Poisson,
}

impl FromStr for Loss {
    type Err = Error;

    /// Reads `linear`, `soft_l1`, `huber`, `cauchy`, `arctan` or `poisson`.
    fn from_str(name: &str) -> Result<Self, Error> {
        Ok(match name {
            "linear" => Self::Linear,
            "soft_l1" => Self::SoftL1,
            "huber" => Self::Huber,
            "cauchy" => Self::Cauchy,
            "arctan" => Self::Arctan,
            "poisson" => Self::Poisson,
            _ => {
                return Err(Error::Degenerate(format!(
                    "loss is '{name}', but must be 'linear', 'soft_l1', 'huber', 'cauchy', \
                     'arctan' or 'poisson'"
                )));
            }
        })
    }
}

/// The choice of the weight w.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Weighting {
    /// One that gives good steps, far from a minimum too.
    Gradient,
    /// w² = c″, as SciPy's covariance has it; for counts, the Fisher information.
    Curvature,
    /// So that the values are the residuals that a result reports: a robust loss leaves them as
    /// they are, and counts give the signed deviance residuals.
    Reported,
    /// No loss, but least squares that stand in for it, in which a linear model stays linear.
    /// Counts are weighted by 1 / √(y + 1).
    LeastSquares,
}

/// Applies a loss to blocks, and sums their cost.
///
/// No operation mixes the lanes of a vector, so a block may hold one curve in each.
pub struct LossStage {
    path: Path,
    /// The new columns and values, and then the weights.
    storage: Vec<f64>,
    offsets: Vec<usize>,
    sums: [f64; VECTORS * MAX_LANES],
}

/// The rows that are changed at a time, so that they stay in cache.
const ROWS: usize = 256;
/// The vectors that are computed together, so that their latencies overlap.
const VECTORS: usize = 2;
type Rows<S> = Pack<S, VECTORS>;

impl LossStage {
    /// Room for `n` columns, with this instruction set.
    pub fn on(path: Path, n: usize) -> Self {
        let offsets = (0..=n).map(|k| k * ROWS).collect();
        Self { path, storage: Vec::new(), offsets, sums: [0.0; VECTORS * MAX_LANES] }
    }

    /// Starts a new sum.
    pub fn clear(&mut self) {
        self.sums.fill(0.0);
    }

    /// Twice the cost of the rows in one `lane`; not finite if it is undefined. Unless the loss is
    /// linear, this must replace rᵀr.
    pub fn squares_in(&self, lane: usize) -> f64 {
        (0..VECTORS).map(|k| self.sums[k * self.path.lanes() + lane]).sum()
    }

    /// The same of all rows.
    pub fn squares(&self) -> f64 {
        (0..self.path.lanes()).map(|lane| self.squares_in(lane)).sum()
    }

    /// Shows `block` to `visit` under the loss with this scale. `y` starts at the block's first
    /// row, and is read only if it holds counts; the block then holds the model itself.
    #[inline]
    pub fn apply(
        &mut self,
        loss: (Loss, f64),
        weighting: Weighting,
        block: Block<'_>,
        y: &[f64],
        mut visit: impl FnMut(Block<'_>),
    ) {
        if loss.0 == Loss::Linear {
            return visit(block);
        }
        self.storage.resize((self.offsets.len() + 1) * ROWS, 0.0);
        for first in (0..block.len).step_by(ROWS) {
            let rows = first..block.len.min(first + ROWS);
            let len = rows.len();
            self.transform(loss, weighting, &block, y, rows);
            visit(Block { storage: &self.storage, offsets: &self.offsets[..=block.width()], len });
        }
    }

    #[inline(never)]
    fn transform(
        &mut self,
        (loss, scale): (Loss, f64),
        weighting: Weighting,
        block: &Block<'_>,
        y: &[f64],
        rows: Range<usize>,
    ) {
        let path = self.path;
        if loss == Loss::Poisson {
            let y = &y[rows.clone()];
            path.run(Transform { stage: self, rule: Poisson(weighting), block, y, rows });
        } else {
            let (rule, y) = (Robust { loss, inverse_scale: 1.0 / scale, weighting }, &[0.0; ROWS]);
            path.run(Transform { stage: self, rule, block, y, rows });
        }
    }
}

/// What a loss makes of some rows.
struct Charged<S: Isa> {
    /// 2c.
    square: Rows<S>,
    value: Rows<S>,
    weight: Rows<S>,
}

trait RowLoss: Copy {
    /// A value of zero with a `y` of zero, as in a gap, must cost nothing.
    fn charge<S: Isa>(self, value: Rows<S>, y: Rows<S>) -> Charged<S>;
}

#[derive(Clone, Copy)]
struct Robust {
    loss: Loss,
    inverse_scale: f64,
    weighting: Weighting,
}

impl RowLoss for Robust {
    #[inline(always)]
    fn charge<S: Isa>(self, r: Rows<S>, _: Rows<S>) -> Charged<S> {
        let (scaled, one) = (r * self.inverse_scale, r.like(1.0));
        // Every loss is linear to rounding below this, and ρ(z) / z is then no 0 / 0.
        let z = (scaled * scaled).lt(f64::EPSILON).select(f64::EPSILON, scaled * scaled);
        // ρ(z) / z, ρ′, and c″ = ρ′ + 2zρ″.
        let (ratio, slope, curvature) = match self.loss {
            Loss::SoftL1 => {
                let root = (z + 1.0).sqrt();
                let inverse = (root * (root + 1.0)).recip();
                let slope = inverse * (root + 1.0);
                (inverse * root * 2.0, slope, slope * slope * slope)
            }
            Loss::Huber => {
                let slope = z.gt(1.0).select(scaled.abs().recip(), 1.0);
                (slope * (-slope + 2.0), slope, z.gt(1.0).select(0.0, 1.0))
            }
            Loss::Cauchy => {
                let slope = (z + 1.0).recip();
                (z.ln_1p() / z, slope, (one - z) * slope * slope)
            }
            Loss::Arctan => {
                let slope = (z * z + 1.0).recip();
                (z.atan() / z, slope, (one - z * z * 3.0) * slope * slope)
            }
            Loss::Linear | Loss::Poisson => (one, one, one),
        };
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
            Weighting::Reported | Weighting::LeastSquares => {
                Charged { square: r * r, value: r, weight: one }
            }
        }
    }
}

#[derive(Clone, Copy)]
struct Poisson(Weighting);

/// Fisher's weight, 1 / f, grows without limit in an empty bin, whose cost is only linear in f: it
/// would pin a background at zero. So below about this many counts, steps take the observed
/// information y / f² instead, which has the same expectation.
const FEW_COUNTS: f64 = 1.0;
/// A model's value counts as at least this in a weight, whose square must not overflow.
const FAINTEST_MODEL: f64 = 1e-150;

impl RowLoss for Poisson {
    #[inline(always)]
    fn charge<S: Isa>(self, f: Rows<S>, y: Rows<S>) -> Charged<S> {
        if self.0 == Weighting::LeastSquares {
            let weight = (y + 1.0).sqrt().recip();
            let value = (f - y) * weight;
            return Charged { square: value * value, value, weight };
        }
        let (is_empty, ratio) = (y.eq(0.0), y / f);
        let ratio = is_empty.select(0.0, ratio);
        // In this form an error in the ratio cancels to first order, however large the counts.
        let half = y * is_empty.select(1.0, ratio).ln() - f * (ratio - 1.0);
        let square = f.lt(0.0).select(f64::NAN, half.lt(0.0).select(0.0, half * 2.0));
        let slope = -ratio + 1.0;
        let f = f.lt(FAINTEST_MODEL).select(FAINTEST_MODEL, f);
        match self.0 {
            Weighting::Gradient => {
                // w² = (f + κ y / f) / (f (f + κ)), with one division for both w and 1 / w.
                let (above, below) = (ratio * FEW_COUNTS + f, f * (f + FEW_COUNTS));
                let inverse = (above * below).sqrt().recip();
                Charged { square, value: slope * below * inverse, weight: above * inverse }
            }
            Weighting::Curvature => {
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

struct Transform<'a, L> {
    stage: &'a mut LossStage,
    rule: L,
    block: &'a Block<'a>,
    /// The targets of the `rows`.
    y: &'a [f64],
    rows: Range<usize>,
}

impl<L: RowLoss> Kernel for Transform<'_, L> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let Self { stage, rule, block, y, rows } = self;
        let (columns, rest) = stage.storage.split_at_mut(block.width() * ROWS);
        let (values, weights) = rest.split_at_mut(ROWS);
        let source = &block.values()[rows.clone()];
        let mut sums = Rows::load(isa, &stage.sums);
        for i in (0..rows.len()).step_by(Rows::<S>::LEN) {
            let charged = rule.charge(padded(isa, &source[i..]), padded(isa, &y[i..]));
            sums = sums + charged.square;
            charged.value.store(&mut values[i..]);
            charged.weight.store(&mut weights[i..]);
        }
        sums.store(&mut stage.sums);
        for (k, column) in columns.chunks_exact_mut(ROWS).enumerate() {
            let source = &block.column(k)[rows.clone()];
            for ((entry, source), weight) in column.iter_mut().zip(source).zip(&*weights) {
                *entry = source * weight;
            }
        }
    }
}

/// The first of the `values`, and zeros if there are too few.
#[inline(always)]
fn padded<S: Isa>(isa: S, values: &[f64]) -> Rows<S> {
    if values.len() >= Rows::<S>::LEN {
        return Rows::load(isa, values);
    }
    let mut rows = Rows::splat(isa, 0.0);
    rows.as_mut_slice()[..values.len()].copy_from_slice(values);
    rows
}
