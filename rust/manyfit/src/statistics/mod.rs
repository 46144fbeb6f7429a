//! What the data say of a solution's accuracy.

mod covariance;
mod crossing;
mod estimate;
mod profile;
mod quantile;
mod variance;

pub use covariance::{SAFE_PIVOT, SUSPECT_ERROR, Statistics, Uncertainty};
pub use estimate::{Band, Derived, Estimate, Form, Quantity, Scatter, check_level};
pub use profile::{Interval, Profiler};
pub use variance::{residual_variance, robust_variance};
