//! A nonlinear parameter that only scales the model's offset f₀: b in b (1 − c φ), n in φ / n, or a in
//! exp(a − k x). Screening gives f₀ a free amplitude instead, so no candidate has to guess it.

use super::columns::{Columns, Span, normalize_outside};
use super::terms::ROUNDING;
use crate::function::Need;
use crate::linalg::max_norm;
use crate::objective::{Task, Weighting};
use crate::search::evidence;
use crate::status::Status;

/// An experiment multiplies the parameter by this.
const STRETCH: f64 = 1.25;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Gain {
    pub parameter: usize,
    pub law: Law,
    /// Whether it scales the columns of the terms too.
    pub scales_terms: bool,
}

/// How f₀ depends on a gain g.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Law {
    /// As gᵏ.
    Power(f64),
    /// As exp(k g).
    Exponential(f64),
}

impl Law {
    /// The factor by which f₀ changes when the gain goes `from` one value `to` another.
    pub fn factor(self, from: f64, to: f64) -> f64 {
        match self {
            Self::Power(k) => (to / from).powf(k),
            Self::Exponential(k) => (k * (to - from)).exp(),
        }
    }

    /// The derivative of ln f₀, at this value of the gain.
    fn rate(self, at: f64) -> f64 {
        match self {
            Self::Power(k) => k / at,
            Self::Exponential(k) => k,
        }
    }

    /// The value that makes f₀ this `factor` times what it is at `from`, or else its magnitude.
    fn invert(self, from: f64, factor: f64) -> f64 {
        match self {
            Self::Power(k) if self.is_odd() => from * factor.abs().powf(1.0 / k).copysign(factor),
            Self::Power(k) => from * factor.abs().powf(1.0 / k),
            Self::Exponential(k) => from + factor.abs().ln() / k,
        }
    }

    /// Whether f₀ changes sign with the gain.
    pub fn is_odd(self) -> bool {
        matches!(self, Self::Power(k) if k.abs() % 2.0 == 1.0)
    }
}

impl Gain {
    /// Parameter `j`, if it is a gain at all these `points`, whose linear parameters are zero. It must
    /// scale all of the `varying` columns or none, and may scale the others.
    pub fn find(
        columns: &mut Columns,
        task: &mut Task<'_>,
        weights: &[f64],
        points: &[Vec<f64>],
        (j, varying): (usize, &[usize]),
    ) -> Result<Option<Self>, Status> {
        let (mut law, mut scales_all, mut scales_none) = (None, true, true);
        for point in points {
            // The gain's column is a multiple of f₀ that the data have not rounded.
            let mut p = point.clone();
            columns.evaluate(task, &p, Need::Jacobian, None)?;
            let blur = max_norm(columns.residuals());
            columns.restore_data(task, weights);
            let (base, rows) = (columns.all().to_vec(), columns.rows);
            let old = |k: usize| &base[k * rows..][..rows];
            p[j] *= STRETCH;
            columns.evaluate(task, &p, Need::Jacobian, None)?;

            let holds = |law: &Law| {
                let (factor, rate) = (law.factor(point[j], p[j]), law.rate(point[j]));
                is_multiple(columns.column(j), factor * law.rate(p[j]) / rate, old(j), 0.0)
                    && is_multiple(old(p.len()), 1.0 / rate, old(j), blur)
            };
            let growth = (max_norm(columns.column(j)) / max_norm(old(j))).ln();
            // A power is a multiple of a half.
            let power = Law::Power(1.0 + (2.0 * growth / STRETCH.ln()).round() / 2.0);
            let laws = [power, Law::Exponential(growth / (p[j] - point[j]))];
            law = law.map_or_else(|| laws.into_iter().find(holds), |law| Some(law).filter(holds));
            let Some(law) = law else { return Ok(None) };

            for k in varying.iter().map(|&k| task.linear[k]) {
                scales_all &=
                    is_multiple(columns.column(k), law.factor(point[j], p[j]), old(k), 0.0);
                scales_none &= is_multiple(columns.column(k), 1.0, old(k), 0.0);
            }
        }
        let law = law.filter(|_| scales_all || scales_none);
        Ok(law.map(|law| Self { parameter: j, law, scales_terms: scales_all }))
    }

    /// Moves the gain of `p` to its least-squares value beside these linear `columns`.
    pub fn solve(
        self,
        evaluated: &mut Columns,
        task: &mut Task<'_>,
        weights: &[f64],
        columns: impl Iterator<Item = usize>,
        p: &mut [f64],
    ) -> Result<(), Status> {
        let (j, region, mut bare) = (self.parameter, task.region, p.to_vec());
        task.linear.iter().filter(|&&k| !region.is_pinned(k)).for_each(|&k| bare[k] = 0.0);
        evaluated.evaluate(task, &bare, Need::Jacobian, Some(Weighting::LeastSquares))?;
        let (mut span, mut column) = (Span::default(), evaluated.column(j).to_vec());
        columns.for_each(|k| span.add(evaluated.column(task.linear[k])));
        let norm = normalize_outside(&span.vectors, &mut column);
        let product = |(i, y): (usize, &f64)| y * evidence::weight(task, weights, i) * column[i];
        let amplitude = task.y.iter().enumerate().map(product).sum::<f64>() / norm;
        let value = self.law.invert(p[j], amplitude * self.law.rate(p[j]));
        p[j] = if value.is_finite() { value } else { p[j] }.clamp(region.lower[j], region.upper[j]);
        Ok(())
    }
}

/// Whether `new` is `factor` times `old`, but for its own rounding and that of a number as large as `blur`.
fn is_multiple(new: &[f64], factor: f64, old: &[f64], blur: f64) -> bool {
    let error = ROUNDING * (max_norm(new) + blur);
    new.iter().zip(old).all(|(new, old)| (new - factor * old).abs() <= error)
}
