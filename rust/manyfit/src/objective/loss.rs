//! Robust losses, as a change of residuals that leaves an ordinary least-squares problem.

use crate::function::Block;

/// The function ρ in the cost ½ Σ s² ρ(rᵢ² / s²), where s is the loss scale.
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
}

impl Loss {
    /// ρ(z) / z and ρ′(z).
    fn ratio_and_slope(self, z: f64) -> (f64, f64) {
        match self {
            _ if z < f64::EPSILON => (1.0, 1.0),
            Self::Linear => (1.0, 1.0),
            Self::Huber if z <= 1.0 => (1.0, 1.0),
            Self::Huber => ((2.0 * z.sqrt() - 1.0) / z, 1.0 / z.sqrt()),
            Self::SoftL1 => (2.0 / ((1.0 + z).sqrt() + 1.0), 1.0 / (1.0 + z).sqrt()),
            Self::Cauchy => (z.ln_1p() / z, 1.0 / (1.0 + z)),
            Self::Arctan => (z.atan() / z, 1.0 / (1.0 + z * z)),
        }
    }

    /// ρ′ + 2zρ″: the second derivative of one residual's cost.
    fn curvature(self, z: f64) -> f64 {
        match self {
            Self::Linear => 1.0,
            Self::Huber => f64::from(z <= 1.0),
            Self::SoftL1 => (1.0 + z).powf(-1.5),
            Self::Cauchy => (1.0 - z) / (1.0 + z).powi(2),
            Self::Arctan => (1.0 - 3.0 * z * z) / (1.0 + z * z).powi(2),
        }
    }
}

/// How a robust loss weights the rows of the Jacobian.
#[derive(Clone, Copy, PartialEq)]
pub enum Weighting {
    /// By the chain rule, so that Jᵀr is the gradient of the cost.
    Gradient,
    /// So that JᵀJ is the Gauss-Newton Hessian of the cost, as SciPy's covariance has it.
    Curvature,
}

/// Rewrites blocks so that each residual's square is its loss: r ↦ r √(ρ(z) / z).
pub struct Robustifier {
    storage: Vec<f64>,
    offsets: Vec<usize>,
}

impl Robustifier {
    const ROWS: usize = 128;

    /// Room for `n` columns.
    pub fn new(n: usize) -> Self {
        Self {
            storage: vec![0.0; (n + 1) * Self::ROWS],
            offsets: (0..=n).map(|k| k * Self::ROWS).collect(),
        }
    }

    /// Shows `block` to `visit` under the loss with this scale.
    #[inline]
    pub fn apply(
        &mut self,
        (loss, scale): (Loss, f64),
        weighting: Weighting,
        block: Block<'_>,
        mut visit: impl FnMut(Block<'_>),
    ) {
        if loss == Loss::Linear {
            return visit(block);
        }
        let width = block.width();
        for first in (0..block.len).step_by(Self::ROWS) {
            let len = Self::ROWS.min(block.len - first);
            let mut weights = [0.0; Self::ROWS];
            let values = self.storage[width * Self::ROWS..].iter_mut().zip(&mut weights);
            for ((value, weight), r) in values.zip(&block.values()[first..]) {
                let z = (r / scale).powi(2);
                let (ratio, slope) = loss.ratio_and_slope(z);
                *value = r * ratio.sqrt();
                *weight = match weighting {
                    Weighting::Gradient => slope / ratio.sqrt(),
                    Weighting::Curvature => loss.curvature(z).max(f64::EPSILON).sqrt(),
                };
            }
            for (k, column) in self.storage.chunks_exact_mut(Self::ROWS).take(width).enumerate() {
                for ((entry, weight), source) in
                    column.iter_mut().zip(&weights).zip(&block.column(k)[first..])
                {
                    *entry = weight * source;
                }
            }
            visit(Block { storage: &self.storage, offsets: &self.offsets[..=width], len });
        }
    }
}
