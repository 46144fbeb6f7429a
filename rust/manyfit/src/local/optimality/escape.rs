//! Finite steps out of places where derivatives show no way on: saddles, maxima and plateaus.

use crate::linalg::quadratic_form;
use crate::local::sqp::{Incumbent, Oracle, Trial};
use crate::status::Status;

/// What the cost does along a direction.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Trend {
    /// To a better point, which is now in the trial.
    Falls,
    /// On both sides.
    Rises,
    /// On one side at least.
    Level,
    /// It should fall, but the model is not finite there.
    Undefined,
}

/// Weights between ½ and 1½ in size, in no pattern that a problem's symmetry could share. The
/// first mixture is all positive, and so stays inside lower bounds.
pub fn generic_weight(k: usize, mixture: usize) -> f64 {
    // The fractional parts of multiples of one number would cancel in sums such as w₀ − w₁ − w₂ + w₃.
    let size = 0.5 + (1e3 * ((k + 2) as f64 + 0.37 * mixture as f64).ln()).fract();
    if mixture > 0 && (k >> (mixture - 1)) & 1 == 1 { -size } else { size }
}

/// Tries steps both ways along a scaled `direction`, which has this negative curvature or is flat.
pub fn along(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
    direction: &[f64],
    curvature: Option<f64>,
) -> Result<Trend, Status> {
    /// Shares of the step at which the parabola reaches zero, down to a barely significant reduction.
    const ON_SADDLE: [f64; 6] = [0.5, 0.1, 0.02, 4e-3, 8e-4, 1e-4];
    /// Shares of the reach. The longest take a saturated parameter most of the way back to zero.
    const ON_PLATEAU: [f64; 5] = [0.01, 0.1, 0.5, 0.9, 0.99];
    const MOST_DECADES: usize = 12;
    let (reach, significant) = (here.reach(direction), here.significant_reduction());
    let (length, shares) = match curvature {
        Some(negative) => {
            (reach.min(here.point.residual_norm() / (-negative).sqrt()), &ON_SADDLE[..])
        }
        None => (reach, &ON_PLATEAU[..]),
    };
    let (mut rises, mut is_constant, mut is_undefined) = ([false; 2], false, false);
    let mut overshoots = false;
    for &share in shares {
        for (rises, side) in rises.iter_mut().zip([1.0, -1.0]) {
            here.displace(direction, side * share * length, &mut trial.point.p);
            let change = trial.assess(oracle, here)?;
            if change < -significant && oracle.complete(&mut trial.point, &here.magnitudes)? {
                return Ok(Trend::Falls);
            }
            let is_blocked = trial.point.p == here.point.p;
            *rises |= change > significant || is_blocked;
            is_constant |= change == 0.0 && !is_blocked && curvature.is_none();
            is_undefined |= trial.point.cost == f64::INFINITY;
        }
        overshoots |= share == ON_PLATEAU[0] && rises == [true, true];
    }
    // The features of a cost can be much finer than its parameters' magnitudes.
    let mut share = ON_PLATEAU[0];
    while std::mem::take(&mut overshoots) && share > f64::EPSILON {
        share *= 0.1;
        for side in [1.0, -1.0] {
            here.displace(direction, side * share * length, &mut trial.point.p);
            let change = trial.assess(oracle, here)?;
            if change < -significant && oracle.complete(&mut trial.point, &here.magnitudes)? {
                return Ok(Trend::Falls);
            }
            overshoots |= change > significant;
        }
    }
    // Or much coarser, as is the intercept of a line on Unix time. Going on for as long as the cost
    // falls leaves the magnitudes fit for the rest of the way.
    let (mut share, mut best) = (1.0, (-significant, None));
    for _ in (0..MOST_DECADES).filter(|_| rises == [false, false] && curvature.is_none()) {
        share *= 10.0;
        let (before, mut is_level) = (best.1, true);
        for amount in [share * length, -share * length] {
            here.displace(direction, amount, &mut trial.point.p);
            let change = trial.assess(oracle, here)?;
            is_level &= change.abs() <= significant;
            best = if change < best.0 { (change, Some(amount)) } else { best };
        }
        if !is_level && best.1 == before {
            break;
        }
    }
    if let Some(amount) = best.1 {
        here.displace(direction, amount, &mut trial.point.p);
        if trial.improves(oracle, here, significant)? {
            return Ok(Trend::Falls);
        }
    }
    Ok(match rises {
        _ if is_undefined && curvature.is_some() => Trend::Undefined,
        [true, true] if !is_constant => Trend::Rises,
        _ => Trend::Level,
    })
}

/// Newton's method converges to an inflection from the side where the curvature is positive. So this
/// goes on along the scaled `newton` step, to where the parabola would have clearly risen again.
pub fn past_inflection(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
    newton: &[f64],
) -> Result<bool, Status> {
    /// That rise, in significant reductions.
    const RISE: f64 = 100.0;
    let significant = here.significant_reduction();
    let curvature = quadratic_form(&here.model.model, newton.len() + 1, newton);
    let amount = (2.0 * RISE * significant / curvature).sqrt();
    if !amount.is_normal() || amount < 2.0 {
        return Ok(false);
    }
    here.displace(newton, amount, &mut trial.point.p);
    trial.improves(oracle, here, significant)
}

/// A parameter that starts many decades too small looks flat over its whole magnitude. Its own
/// Gauss-Newton step knows better, and on a ridge so does the size at which it would matter.
pub fn along_weak_parameters(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
) -> Result<bool, Status> {
    /// A magnitude below this share of the size that matters shows less than 1e-8 of the cost.
    const WEAK: f64 = 1e-4;
    let (point, significant) = (&here.point, here.significant_reduction());
    for (j, &gradient) in point.gradient().iter().enumerate() {
        let (magnitude, step) = (here.magnitudes[j], -gradient / point.sensitivity(j));
        let size = point.residual_norm() / point.sensitivity(j).sqrt();
        let is_weak = magnitude < WEAK * size && step.is_finite();
        if !is_weak || oracle.region.is_pinned(j) {
            continue;
        }
        let steps = if -0.5 * step * gradient > significant {
            // Between the magnitude and the full step, evenly spread in the logarithm.
            [0.0, 0.25, 0.5, 0.75].map(|power| step * (magnitude / step.abs()).powf(power))
        } else {
            [0.1, -0.1, 3e-3, -3e-3].map(|share| share * size)
        };
        for step in steps {
            trial.point.p.copy_from_slice(&point.p);
            trial.point.p[j] += step;
            if trial.improves(oracle, here, significant)? {
                return Ok(true);
            }
        }
    }
    Ok(false)
}

/// Looks for less violation around a point where its gradient vanishes, such as the centre of a circle.
pub fn from_infeasibility(
    oracle: &mut Oracle<'_, '_>,
    here: &Incumbent,
    trial: &mut Trial,
) -> Result<bool, Status> {
    /// Shares of the magnitudes: one close by, and one far.
    const SHARES: [f64; 4] = [1e-3, -1e-3, 0.5, -0.5];
    const MIXTURES: usize = 4;
    const LEAST_PROGRESS: f64 = 1e-4;
    let (region, linear) = (oracle.region, &here.model.linear);
    let target = (1.0 - LEAST_PROGRESS) * linear.violation(region, &here.point.c);
    for share in SHARES {
        // Each axis, then mixtures of all.
        for k in 0..region.n + MIXTURES {
            for (j, (to, from)) in trial.point.p.iter_mut().zip(&here.point.p).enumerate() {
                let mixture = k.checked_sub(region.n);
                let weight =
                    mixture.map_or(f64::from(j == k), |mixture| generic_weight(j, mixture));
                *to = from + share * weight * here.magnitudes[j];
            }
            if oracle.constraints(&mut trial.point)?
                && linear.violation(region, &trial.point.c) < target
            {
                oracle.visit(&mut trial.point)?;
                if oracle.complete(&mut trial.point, &here.magnitudes)? {
                    return Ok(true);
                }
            }
        }
    }
    Ok(false)
}
