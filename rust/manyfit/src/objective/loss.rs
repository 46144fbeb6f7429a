//! Losses, as a change of rows that leaves an ordinary least-squares model.
//!
//! A row with the value v costs c(v). Its Jacobian row is multiplied by a weight w, and its value
//! becomes c′ / w. Then Jᵀr is the gradient of the cost, and JᵀJ = Σ w² ∇v ∇vᵀ stands for its
//! Hessian (Triggs et al., "Bundle adjustment: a modern synthesis", 2000, section 4.3). The cost
//! itself is summed apart, which leaves w free to be chosen.

use std::ops::Range;
use std::str::FromStr;

use super::row_loss::{Poisson, Robust, RowLoss, Rows, VECTORS};
use crate::error::Error;
use crate::linalg::Block;
use crate::simd::{Isa, Kernel, MAX_LANES, Path};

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
    /// The same, where the cost is not wanted: for counts it is then left at zero.
    GradientAlone,
    /// w² = c″, as SciPy's covariance has it; for counts, the Fisher information.
    Curvature,
    /// For the covariance: w² = ρ′, which goes with [`Moments`]; for counts, the Fisher information.
    Information,
    /// So that the values are the residuals that a result reports: a robust loss leaves them as
    /// they are, and counts give the signed deviance residuals.
    Reported,
    /// No loss, but least squares that stand in for it, in which a linear model stays linear.
    /// Counts are weighted by 1 / √(y + 1), and raised by a half, so that their fit is positive.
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
    /// Summed only for a robust loss under [`Weighting::Information`].
    pub moments: Moments,
}

/// Sums over the rows, of ψ = c′ and its like. Each term vanishes with the residual, so gaps add nothing.
#[derive(Clone, Copy, Debug, Default)]
pub struct Moments {
    /// Σ ψ².
    pub scores: f64,
    /// Σ (1 − ρ′).
    pub lost_weight: f64,
    /// Σ (1 − ψ′), and Σ (1 − ψ′)².
    pub lost_curvature: [f64; 2],
}

impl std::ops::AddAssign for Moments {
    fn add_assign(&mut self, other: Self) {
        self.scores += other.scores;
        self.lost_weight += other.lost_weight;
        self.lost_curvature = [0, 1].map(|k| self.lost_curvature[k] + other.lost_curvature[k]);
    }
}

/// The rows that are changed at a time, so that they stay in cache.
const ROWS: usize = 256;
impl LossStage {
    /// Room for `n` columns, with this instruction set.
    pub fn on(path: Path, n: usize) -> Self {
        let offsets = (0..=n).map(|k| k * ROWS).collect();
        Self {
            path,
            storage: Vec::new(),
            offsets,
            sums: [0.0; VECTORS * MAX_LANES],
            moments: Moments::default(),
        }
    }

    /// Starts a new sum.
    pub fn clear(&mut self) {
        self.sums.fill(0.0);
        self.moments = Moments::default();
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
            path.run(Transform {
                stage: self,
                rule: Poisson { pseudo_count: scale, weighting },
                block,
                y,
                rows,
            });
        } else {
            let (rule, y) = (Robust { loss, inverse_scale: 1.0 / scale, weighting }, &[0.0; ROWS]);
            if weighting == Weighting::Information {
                let residuals = &block.values()[rows.clone()];
                path.run(AddMoments { moments: &mut self.moments, rule, residuals });
            }
            path.run(Transform { stage: self, rule, block, y, rows });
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

struct AddMoments<'a> {
    moments: &'a mut Moments,
    rule: Robust,
    residuals: &'a [f64],
}

impl Kernel for AddMoments<'_> {
    #[inline(always)]
    fn run<S: Isa>(self, isa: S) {
        let mut sums = [Rows::splat(isa, 0.0); 4];
        for i in (0..self.residuals.len()).step_by(Rows::<S>::LEN) {
            let r = padded(isa, &self.residuals[i..]);
            let [_, slope, curvature] = self.rule.derivatives(r);
            let (score, lost) = (r * slope, -curvature + 1.0);
            sums = [
                sums[0] + score * score,
                sums[1] - slope + 1.0,
                sums[2] + lost,
                sums[3] + lost * lost,
            ];
        }
        let Moments { scores, lost_weight, lost_curvature: [first, second] } = self.moments;
        for (total, sum) in [scores, lost_weight, first, second].into_iter().zip(&mut sums) {
            *total += sum.as_mut_slice().iter().sum::<f64>();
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
