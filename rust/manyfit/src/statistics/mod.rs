//! What the data say of a solution's accuracy.

mod covariance;

pub use covariance::{Statistics, Uncertainty};
