//! What the data say of a solution's accuracy.

mod covariance;

pub use covariance::{EXACT_FIT_NOISE, SAFE_PIVOT, SUSPECT_ERROR, Statistics, Uncertainty};
