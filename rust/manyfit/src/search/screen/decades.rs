//! Finds the sizes of an opaque model's parameters by experiment.
//!
//! Without a graph, nothing tells that an energy is 10⁻²⁰. But a model changes its shape only while
//! a parameter is near its natural size, so a scan over the decades finds that, one parameter at a time.

use super::Screen;
use crate::function::Need;
use crate::objective::{Task, Weighting};
use crate::search::starts::StartSampler;
use crate::search::{Hints, evidence};
use crate::status::Status;

/// The scan covers this many decades on each side of one, in coarse steps. Fine steps then go as far
/// as one coarse step from the best.
const DECADES: i32 = 60;
const COARSE: i32 = 2;
const FINE_STEPS: i32 = 6;
/// A parameter that is scanned early may be hidden by a later one that is still far off.
const PASSES: usize = 2;
/// The weight of the cost's logarithm, which only breaks ties between equal shapes.
const TIE_BREAK: f64 = 1e-7;

/// Writes a start: candidate `index`, with each parameter that has no guess at its best decade.
pub fn scan(
    screen: &mut Screen,
    task: &mut Task<'_>,
    hints: Hints<'_>,
    sampler: &StartSampler<'_>,
    index: u64,
    p: &mut [f64],
) -> Result<(), Status> {
    sampler.draw(index, None, true, &mut screen.scratch, p);
    let (region, linear) = (task.region, task.linear);
    let is_open =
        |j: &usize| hints.guess[*j].is_nan() && !linear.contains(j) && !region.is_pinned(*j);
    let (mut least, mut trial) = (f64::INFINITY, p.to_vec());
    for j in (0..PASSES).flat_map(|_| (0..region.n).filter(is_open)) {
        let sign = if region.upper[j] > 0.0 { 1.0 } else { -1.0 };
        let mut attempt = |value: f64, p: &mut [f64]| {
            trial.copy_from_slice(p);
            trial[j] = value;
            if region.violation(j, value) == 0.0
                && screen.projection.project(region, &mut trial).is_ok()
            {
                let mismatch = mismatch(screen, task, hints.weights, &mut trial)?;
                if mismatch < least {
                    least = mismatch;
                    p.copy_from_slice(&trial);
                }
            }
            Ok::<_, Status>(())
        };
        attempt(p[j], p)?;
        for decade in (-DECADES..=DECADES).step_by(COARSE as usize) {
            attempt(sign * 10f64.powi(decade), p)?;
        }
        let centre = p[j];
        for step in (1 - FINE_STEPS..FINE_STEPS).filter(|&step| step != 0) {
            attempt(centre * 10f64.powf(f64::from(COARSE * step) / f64::from(FINE_STEPS)), p)?;
        }
    }
    Ok(())
}

/// How unlike the data the model at `p` is, whatever its height and level: one less their correlation.
/// Solves for the linear parameters first.
fn mismatch(
    screen: &mut Screen,
    task: &mut Task<'_>,
    weights: &[f64],
    p: &mut [f64],
) -> Result<f64, Status> {
    task.begin(p)?;
    if !task.linear.is_empty() && !screen.solve_linear(task, p)?.is_finite() {
        return Ok(f64::INFINITY);
    }
    screen.columns.evaluate(task, p, Need::Values, Some(Weighting::LeastSquares))?;
    let residuals = screen.columns.residuals();
    let weight = |i: usize| evidence::weight(task, weights, i);
    let (mut total, mut of_data, mut of_residuals) = (0.0, 0.0, 0.0);
    for (i, (y, r)) in task.y.iter().zip(residuals).enumerate() {
        let w = weight(i);
        (total, of_data, of_residuals) = (total + w * w, of_data + w * w * y, of_residuals + w * r);
    }
    let (mut both, mut data, mut model, mut cost) = (0.0, 0.0, 0.0, 0.0);
    for (i, (y, r)) in task.y.iter().zip(residuals).enumerate() {
        let y = (y - of_data / total) * weight(i);
        let f = y + r - of_residuals / total * weight(i);
        (both, data, model, cost) = (both + y * f, data + y * y, model + f * f, cost + r * r);
    }
    // A model that varies by no more than the rounding of the residuals has no shape.
    let has_shape = model > (100.0 * f64::EPSILON).powi(2) * (cost + data);
    let correlation = if has_shape { both / model.sqrt() / data.sqrt() } else { 0.0 };
    Ok(1.0 - correlation + TIE_BREAK * cost.ln())
}
