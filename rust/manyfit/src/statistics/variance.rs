//! The factor that turns the inverse of JᵀJ into a covariance.

use crate::objective::Moments;

/// The variance of a weighted residual, as least squares judge it from their `cost`.
pub fn residual_variance(cost: f64, dof: usize, is_absolute: bool) -> f64 {
    match dof {
        _ if is_absolute => 1.0,
        0 => f64::INFINITY,
        _ => 2.0 * cost / dof as f64,
    }
}

/// The factor for a robust fit whose rows are weighted by ρ′.
///
/// An M-estimate has the covariance E ψ² / (E ψ′)² (JᵀJ)⁻¹, times K = 1 + (k / m) var ψ′ / (E ψ′)²
/// for k parameters and m points (Huber, "Robust statistics", 1981, section 7.6). Two things differ
/// here. Rows count by ρ′ over its mean, so that a rejected point lends no leverage. And the fit
/// itself draws about k points to ψ′ = 1, so these are left out of E ψ′, as they are out of E ψ².
pub fn robust_variance(moments: Moments, points: usize, dof: usize) -> f64 {
    if dof == 0 {
        return f64::INFINITY;
    }
    let (m, dof) = (points as f64, dof as f64);
    let [lost, lost_squares] = moments.lost_curvature;
    // With no curvature to spare, as under Huber's loss with a tiny scale, one point's worth is assumed.
    let curvature = (dof - lost).max(1.0);
    let (mean, spread) = ((curvature + m - dof) / m, lost_squares / m - (lost / m).powi(2));
    let correction = 1.0 + (m - dof) / m * spread / (mean * mean);
    let weight = 1.0 - moments.lost_weight / m;
    correction * weight * (moments.scores / dof) / (curvature / dof).powi(2)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn with_no_outliers_the_robust_variance_is_the_ordinary_one() {
        let moments = Moments { scores: 6.0, ..Moments::default() };
        assert_eq!(robust_variance(moments, 7, 4), residual_variance(3.0, 4, false));
    }
}
