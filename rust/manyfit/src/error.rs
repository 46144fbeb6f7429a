//! What is wrong with a request. How a solve ended is a [`Status`](crate::Status), not an error.

use crate::expr::FormulaError;

/// Bad input.
#[derive(Clone, Debug, PartialEq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// A formula or a constraint cannot be compiled.
    #[error(transparent)]
    Formula(#[from] FormulaError),
    /// No parameter has this name.
    #[error("there is no parameter {name:?}; the parameters are {}", known.join(", "))]
    UnknownParameter {
        /// The name given.
        name: String,
        /// Those that exist.
        known: Vec<String>,
    },
    /// An array has the wrong length.
    #[error("{what} has {found} values, but {expected} are needed")]
    Length {
        /// The array.
        what: String,
        /// Its length.
        found: usize,
        /// The length needed.
        expected: usize,
    },
    /// A value is not allowed.
    #[error("{what} is {value}, but must be {requirement}")]
    Value {
        /// The argument.
        what: String,
        /// Its value.
        value: f64,
        /// What it must be.
        requirement: &'static str,
    },
    /// No number lies between two limits.
    #[error("no value of {what} lies between its limits, {lower} and {upper}")]
    EmptyInterval {
        /// The parameter or constraint.
        what: String,
        /// Its lower limit.
        lower: f64,
        /// Its upper limit.
        upper: f64,
    },
    /// There is nothing to fit, or nothing to fit it to.
    #[error("{0}")]
    Degenerate(String),
    /// The request is past one of the stated limits.
    #[error("{what} would be {needed}, which is over the limit of {limit}")]
    TooLarge {
        /// The quantity.
        what: &'static str,
        /// What the request implies.
        needed: u64,
        /// The most allowed.
        limit: u64,
    },
}

pub(crate) fn check_length(what: &str, found: usize, expected: usize) -> Result<(), Error> {
    if found == expected {
        Ok(())
    } else {
        Err(Error::Length { what: what.into(), found, expected })
    }
}

pub(crate) fn check_value(
    what: &str,
    value: f64,
    is_valid: bool,
    requirement: &'static str,
) -> Result<(), Error> {
    if is_valid { Ok(()) } else { Err(Error::Value { what: what.into(), value, requirement }) }
}

pub(crate) fn check_each(
    what: &str,
    values: &[f64],
    is_valid: impl Fn(f64) -> bool,
    requirement: &'static str,
) -> Result<(), Error> {
    let invalid = values.iter().position(|&value| !is_valid(value));
    invalid.map_or(Ok(()), |i| check_value(&format!("{what}[{i}]"), values[i], false, requirement))
}

/// Whether some finite number lies between the limits.
pub(crate) fn is_interval(lower: f64, upper: f64) -> bool {
    lower <= upper && lower < f64::INFINITY && upper > f64::NEG_INFINITY
}

pub(crate) fn check_interval(what: &str, lower: f64, upper: f64) -> Result<(), Error> {
    if is_interval(lower, upper) {
        Ok(())
    } else {
        Err(Error::EmptyInterval { what: what.into(), lower, upper })
    }
}

pub(crate) fn check_size(what: &'static str, needed: f64, limit: u64) -> Result<(), Error> {
    if needed <= limit as f64 {
        Ok(())
    } else {
        Err(Error::TooLarge { what, needed: needed as u64, limit })
    }
}
