//! The tests that a point must pass to be called a minimum.

pub mod divergence;
