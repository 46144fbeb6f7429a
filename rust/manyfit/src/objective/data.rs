//! Checks one curve's data, and turns its standard deviations and gaps into weights.
//!
//! A gap keeps its row, with a weight of zero, so a model that mixes rows still sees them all.

use crate::error::{Error, check_each};

/// One curve's data as they were given. The arrays have one length.
#[derive(Clone, Copy, Default)]
pub struct Measured<'a> {
    pub y: &'a [f64],
    /// The standard deviations. An infinite one makes a gap.
    pub sigma: Option<&'a [f64]>,
    /// The weights that hold if there is no `sigma`, from [`weights_of`].
    pub weights: Option<&'a [f64]>,
    /// Whether a NaN makes a gap. Otherwise it is a fault.
    pub omit_nan: bool,
    /// Whether `y` holds counts, for the Poisson loss.
    pub are_counts: bool,
}

/// One curve's data, checked. The default is no data: the model's own values are the residuals.
#[derive(Clone, Copy, Default)]
pub struct Observations<'a> {
    /// Finite throughout, and zero in a gap.
    pub y: &'a [f64],
    /// 1 / σ, and zero in a gap; `None` if all are one.
    pub weights: Option<&'a [f64]>,
    /// The number of rows that are no gaps.
    pub points: usize,
    pub are_counts: bool,
}

impl<'a> Observations<'a> {
    /// What is subtracted from the model. Counts are not: their loss needs a model's value to
    /// full precision, even where it lies many decades below the count.
    pub fn subtracted(&self) -> Option<&'a [f64]> {
        Some(self.y).filter(|y| !(y.is_empty() || self.are_counts))
    }
}

/// Why a curve cannot be fitted. Unlike an [`Error`] it takes no allocation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DataFault {
    Value { array: &'static str, row: usize, value: f64, requirement: &'static str },
    NoPoints,
}

impl From<DataFault> for Error {
    fn from(fault: DataFault) -> Self {
        match fault {
            DataFault::Value { array, row, value, requirement } => {
                Self::Value { what: format!("{array}[{row}]"), value, requirement }
            }
            DataFault::NoPoints => Self::Degenerate(
                "no point is left to fit: each is omitted, or has an infinite sigma".into(),
            ),
        }
    }
}

/// Room for one curve's weights, and for its `y` if that has gaps.
#[derive(Default)]
pub struct Loader {
    y: Vec<f64>,
    weights: Vec<f64>,
}

impl Loader {
    /// Checks a curve, with the variables `x` that are its own.
    pub fn load<'a, 'x>(
        &'a mut self,
        measured: Measured<'a>,
        x: impl Iterator<Item = &'x [f64]> + Clone,
    ) -> Result<Observations<'a>, DataFault> {
        let Measured { y, sigma, weights, omit_nan, are_counts } = measured;
        let (least, requirement) = if are_counts {
            (0.0, "a count: finite and not negative")
        } else {
            (f64::MIN, "finite")
        };
        self.weights.clear();
        self.weights.extend(sigma.unwrap_or_default().iter().map(|sigma| 1.0 / sigma));
        let is_whole = are_at_least(y, least)
            && sigma.or(weights).is_none_or(|values| are_at_least(values, f64::MIN_POSITIVE))
            && x.clone().all(|column| are_at_least(column, f64::MIN));
        if is_whole {
            let weights = if sigma.is_some() { Some(&self.weights[..]) } else { weights };
            return Ok(Observations { y, weights, points: y.len(), are_counts });
        }

        match (sigma, weights) {
            (Some(_), _) => {}
            (None, Some(weights)) => self.weights.extend(weights),
            (None, None) => self.weights.resize(y.len(), 1.0),
        }
        if omit_nan {
            self.omit_nan(y);
            sigma.into_iter().for_each(|sigma| self.omit_nan(sigma));
            x.clone().for_each(|column| self.omit_nan(column));
        }
        self.check("y", y, least, requirement)?;
        self.check("sigma", sigma.unwrap_or_default(), f64::MIN_POSITIVE, "positive")?;
        for column in x {
            self.check("x", column, f64::MIN, "finite")?;
        }
        self.y.clear();
        self.y.extend(y.iter().zip(&self.weights).map(|(&y, &w)| if w == 0.0 { 0.0 } else { y }));
        match self.weights.iter().filter(|&&weight| weight != 0.0).count() {
            0 => Err(DataFault::NoPoints),
            points => {
                Ok(Observations { y: &self.y, weights: Some(&self.weights), points, are_counts })
            }
        }
    }

    fn omit_nan(&mut self, values: &[f64]) {
        for (weight, value) in self.weights.iter_mut().zip(values) {
            *weight = if value.is_nan() { 0.0 } else { *weight };
        }
    }

    /// Outside the gaps, `values` must be finite and no less than `least`.
    fn check(
        &self,
        array: &'static str,
        values: &[f64],
        least: f64,
        requirement: &'static str,
    ) -> Result<(), DataFault> {
        let is_faulty = |(&value, &weight)| weight != 0.0 && !is_at_least(value, least);
        match values.iter().zip(&self.weights).position(is_faulty) {
            Some(row) => Err(DataFault::Value { array, row, value: values[row], requirement }),
            None => Ok(()),
        }
    }
}

/// The weights for standard deviations that many curves may share.
pub fn weights_of(sigma: &[f64]) -> Result<Vec<f64>, Error> {
    check_each("sigma", sigma, |sigma| sigma >= f64::MIN_POSITIVE, "positive")?;
    Ok(sigma.iter().map(|sigma| 1.0 / sigma).collect())
}

fn is_at_least(value: f64, least: f64) -> bool {
    (least <= value) & (value <= f64::MAX)
}

fn are_at_least(values: &[f64], least: f64) -> bool {
    // With no early exit, the loop vectorises.
    values.iter().fold(true, |all, &value| all & is_at_least(value, least))
}
