//! A nonlinear parameter that only scales the model's offset f₀: b in b (1 − c φ), n in φ / n, or a in
//! exp(a − k x). Screening gives f₀ a free amplitude instead, so no candidate has to guess it.

use super::columns::{Columns, Span, normalize_outside};
use super::terms::ROUNDING;
use crate::function::Need;
use crate::objective::{Task, Weighting};
use crate::search::evidence;
use crate::status::Status;

/// Experiments multiply the parameter by this, and then again.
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
        let mut found: Option<Self> = None;
        for point in points {
            let (mut p, mut base) = (point.clone(), Vec::new());
            for round in 0..3 {
                columns.evaluate(task, &p, Need::Linear(task.linear), None)?;
                columns.restore_data(task, |i| weights.get(i).copied().unwrap_or(1.0));
                if round == 0 {
                    base = columns.all().to_vec();
                } else {
                    let Some(factors) = factors(columns, &base) else { return Ok(None) };
                    let factor = factors[task.linear.len()];
                    let scales = |k: &usize| is_close(factors[*k], factor);
                    let is_plain = |k: &usize| is_close(factors[*k], 1.0);
                    let scales_terms = varying.iter().all(scales);
                    if !(scales_terms || varying.iter().all(is_plain)) {
                        return Ok(None);
                    }
                    // A simple power is most likely, and any other number means an exponential.
                    let power = (2.0 * factor.ln() / STRETCH.ln()).round() / 2.0;
                    let laws =
                        [Law::Power(power), Law::Exponential(factor.ln() / (p[j] - point[j]))];
                    let holds = |law: &Law| is_close(law.factor(point[j], p[j]), factor);
                    let new = laws.into_iter().find(holds).map(|law| Self {
                        parameter: j,
                        law,
                        scales_terms,
                    });
                    found = found.or(new).filter(|gain| holds(&gain.law) && !is_close(factor, 1.0));
                    if found.is_none() {
                        return Ok(None);
                    }
                }
                p[j] *= STRETCH;
            }
        }
        Ok(found)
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
        // With no linear part, the gain's column is a multiple of f₀ that the data have not rounded.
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

fn is_close(a: f64, b: f64) -> bool {
    (a - b).abs() <= 10.0 * ROUNDING * b.abs()
}

/// The factor by which each of the `columns`, and last f₀, differs from its `base`, if that is all.
fn factors(columns: &Columns, base: &[f64]) -> Option<Vec<f64>> {
    let factor = |(k, old): (usize, &[f64])| {
        let new = columns.column(k);
        let (largest, _) = old.iter().enumerate().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()))?;
        let factor = if old == new { 1.0 } else { new[largest] / old[largest] };
        let is_multiple = |(new_value, old): (&f64, &f64)| {
            (new_value - factor * old).abs() <= ROUNDING * new[largest].abs()
        };
        new.iter().zip(old).all(is_multiple).then_some(factor)
    };
    base.chunks_exact(columns.rows).enumerate().map(factor).collect()
}
