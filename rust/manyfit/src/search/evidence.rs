//! What the best fit so far says about the chance of a better one.
//!
//! A rival that fits better differs from this fit by at most twice the part of the residuals that the
//! model could explain. If the residuals are white noise, that is a few standard deviations. If the
//! model is also linear over that distance, there is no room for another minimum.

use std::cmp::Ordering;

use super::screen::Screen;
use super::{Entry, Hints, Structure};
use crate::function::Need;
use crate::linalg::axpy;
use crate::objective::{Loss, Task, Weighting};
use crate::options::Options;
use crate::status::Status;

/// With fewer degrees of freedom, residuals say nothing of their kind.
const LEAST_DOF: usize = 5;
/// With fewer than this, a distant minimum often fits within the noise too, and further starts are cheap.
const CONCLUSIVE_DOF: usize = 25;
/// The serial statistic of white noise is χ² with two degrees of freedom. It exceeds these limits
/// once in a thousand times, and once in fifty.
const WHITE: f64 = 13.8;
const CLEARLY_WHITE: f64 = 7.8;
/// The test has power if the statistic of the data themselves is beyond this.
const LEAST_SIGNAL: f64 = 20.0;
/// Residuals that hold less than this share of the data's variance leave a rival little to gain.
const SMALL_SHARE: f64 = 0.1;
/// Below this share they are the error of the model's own arithmetic, whatever their pattern.
const NEGLIGIBLE_SHARE: f64 = 1e-8;
/// Each term must be this many standard errors high. The best of the bumps in noise reaches four.
const LEAST_SIGNIFICANCE: f64 = 8.0;
/// Linearity is tried this many standard errors away, where the cost must rise by about as much as
/// the covariance predicts.
const DISTANCE: f64 = 3.0;
const LINEAR_RISE: std::ops::Range<f64> = 0.5..2.5;

/// In order of strength.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum Evidence {
    /// The residuals have a pattern, or are too few to tell.
    #[default]
    Structured,
    /// They do, but are a small part of the data.
    Close,
    /// They look like noise.
    White,
    /// They do, and are a small part of the data.
    Explained,
    /// They clearly do, the data clearly do not, and the model is linear within its errors.
    Conclusive,
}

impl Evidence {
    pub fn is_white(self) -> bool {
        self >= Self::White
    }
}

/// Whether there are enough data for the residuals to show their kind.
pub fn can_tell(task: &Task<'_>) -> bool {
    !task.y.is_empty() && task.points >= task.region.n + LEAST_DOF
}

/// Weighs the `best` entry, which is finished.
pub fn weigh(
    screen: &mut Screen,
    task: &mut Task<'_>,
    options: &Options,
    hints: Hints<'_>,
    structure: Option<&Structure>,
    best: &Entry,
) -> Result<Evidence, Status> {
    let (p, points) = (&best.solution.p, task.points as f64);
    if !can_tell(task) {
        return Ok(Evidence::Structured);
    }
    let own = structure.is_none().then(|| hints.order(task.y.len())).flatten();
    let order = structure.map_or(own.as_deref(), |structure| structure.order.as_deref());
    task.begin(p)?;
    screen.columns.evaluate(task, p, Need::Values, Some(Weighting::Gradient))?;
    let (weights, residuals) = (hints.weights, screen.columns.residuals());
    let noise = Series::of(order, weights, task.y.len(), |i| residuals[i]);

    let data = spread(task, weights, order);

    // Each fitted parameter takes about 1 / m from the correlations.
    let statistic = noise.statistic(points, p.len() as f64 / points);
    // The largest of m squared normal deviates is near 2 ln m. A robust loss expects larger ones.
    let has_outlier = task.loss.0 == Loss::Linear
        && noise.largest_square > (2.0 * points.ln() + 10.0) * noise.squares / points;
    let share = noise.squares / data.squares;
    let is_white = statistic < WHITE && !has_outlier;
    let is_clear = task.points >= p.len() + CONCLUSIVE_DOF
        && statistic < CLEARLY_WHITE
        && data.statistic(points, 0.0) > LEAST_SIGNAL;
    Ok(
        if is_white
            && is_clear
            && are_terms_significant(task, structure, best)
            && is_linear(screen, task, options, hints, best)?
        {
            Evidence::Conclusive
        } else if is_white && share < SMALL_SHARE
            || share < NEGLIGIBLE_SHARE && hints.graph.is_none()
        {
            Evidence::Explained
        } else if is_white {
            Evidence::White
        } else if share < SMALL_SHARE {
            Evidence::Close
        } else {
            Evidence::Structured
        },
    )
}

/// The weight of row `i` in least squares, given those of the data.
pub fn weight(task: &Task<'_>, weights: &[f64], i: usize) -> f64 {
    let given = weights.get(i).copied().unwrap_or(1.0);
    if task.has_counts() { given / (task.y[i] + 1.0).sqrt() } else { given }
}

/// The series of the weighted data, less their mean.
pub fn spread(task: &Task<'_>, weights: &[f64], order: Option<&[usize]>) -> Series {
    let weight = |i: usize| weight(task, weights, i);
    let (mut total, mut sum) = (0.0, 0.0);
    for (i, y) in task.y.iter().enumerate() {
        (total, sum) = (total + weight(i).powi(2), sum + weight(i).powi(2) * y);
    }
    let mean = sum / total;
    Series::of(order, weights, task.y.len(), |i| (task.y[i] - mean) * weight(i))
}

impl Hints<'_> {
    /// The `rows` in an order that keeps neighbours together; `None` if that is their own. They are
    /// sorted by the variable with the fewest values first, so that groups stay apart.
    pub(super) fn order(&self, rows: usize) -> Option<Vec<usize>> {
        const SAMPLE: usize = 257;
        let mut columns: Vec<&[f64]> =
            self.columns.iter().copied().filter(|x| x.len() == rows).collect();
        if columns.iter().all(|x| x.is_sorted() || x.iter().rev().is_sorted()) {
            return None;
        }
        columns.sort_by_cached_key(|x| {
            let mut values: Vec<u64> =
                (0..SAMPLE).map(|k| x[k * rows / SAMPLE].to_bits()).collect();
            values.sort_unstable();
            values.dedup();
            values.len()
        });
        let compare = |&a: &usize, &b: &usize| {
            let mut orderings = columns.iter().map(|x| x[a].total_cmp(&x[b]));
            orderings.find(|ordering| ordering.is_ne()).unwrap_or(Ordering::Equal)
        };
        let mut order: Vec<usize> = (0..rows).collect();
        order.sort_by(compare);
        Some(order)
    }
}

/// The sums that test a series for serial correlation.
#[derive(Default)]
pub struct Series {
    pub squares: f64,
    largest_square: f64,
    /// Σ vᵢ vᵢ₋₁ and Σ vᵢ vᵢ₋₂. A wave of any frequency shows in one of them.
    lagged: [f64; 2],
}

impl Series {
    /// That of the `value` of each row that has weight, in this `order`.
    fn of(
        order: Option<&[usize]>,
        weights: &[f64],
        rows: usize,
        value: impl Fn(usize) -> f64,
    ) -> Self {
        let (mut series, mut last) = (Self::default(), [0.0; 2]);
        let rows = (0..rows).map(|k| order.map_or(k, |order| order[k]));
        for value in rows.filter(|&i| weights.get(i) != Some(&0.0)).map(value) {
            series.squares += value * value;
            series.largest_square = series.largest_square.max(value * value);
            series.lagged =
                [series.lagged[0] + value * last[0], series.lagged[1] + value * last[1]];
            last = [value, last[0]];
        }
        series
    }

    /// m Σ ρₖ² (Box and Pierce 1970), with this `bias` added to each correlation ρₖ.
    fn statistic(&self, points: f64, bias: f64) -> f64 {
        points * self.lagged.iter().map(|sum| (sum / self.squares + bias).powi(2)).sum::<f64>()
    }
}

/// Whether no term of a sum is so weak that noise could have made it, or another could take its place.
fn are_terms_significant(task: &Task<'_>, structure: Option<&Structure>, best: &Entry) -> bool {
    let terms = structure
        .and_then(|structure| structure.terms.as_ref())
        .map_or(&[][..], |terms| &terms.terms);
    terms.len() < 2
        || terms.iter().all(|term| best.significance(term, task.linear) > LEAST_SIGNIFICANCE)
}

/// Whether the cost rises as the covariance predicts, on both sides of each nonlinear parameter.
fn is_linear(
    screen: &mut Screen,
    task: &mut Task<'_>,
    options: &Options,
    hints: Hints<'_>,
    best: &Entry,
) -> Result<bool, Status> {
    let (solution, region) = (&best.solution, task.region);
    let Some(uncertainty) = best.uncertainty.as_ref().filter(|_| best.is_minimum()) else {
        return Ok(false);
    };
    // The covariance is for this variance of a residual, and the distance for the one that is seen.
    let seen = 2.0 * solution.cost / uncertainty.dof as f64;
    let assumed = if options.absolute_sigma || task.has_counts() { 1.0 } else { seen };
    let (mut p, expected) = (solution.p.clone(), 0.5 * DISTANCE * DISTANCE * seen);
    for j in (0..region.n).filter(|&j| !region.is_pinned(j)) {
        let step = DISTANCE * (seen / assumed).sqrt() / uncertainty.stderr(j);
        if !step.is_normal() {
            return Ok(false);
        }
        for step in [step, -step].into_iter().filter(|_| !task.linear.contains(&j)) {
            p.copy_from_slice(&solution.p);
            axpy(step, &uncertainty.covariance[j * region.n..][..region.n], &mut p);
            // A bound only takes room from a rival, and a compiled model is safe to try beyond it.
            let is_outside =
                |index| region.violation(index, region.linear().value(index, &p)) > 0.0;
            if hints.graph.is_none() && (0..region.first_nonlinear()).any(is_outside) {
                return Ok(false);
            }
            if !LINEAR_RISE.contains(&((screen.cost(task, &p)? - solution.cost) / expected)) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::testing::Random;

    #[test]
    fn noise_is_white_and_a_wave_of_any_frequency_is_not() {
        let mut random = Random(1);
        let mut draw = || (0..200).map(|_| random.between(-1.0, 1.0)).collect::<Vec<f64>>();
        let statistic =
            |noise: Vec<f64>| Series::of(None, &[], 200, |i| noise[i]).statistic(200.0, 0.0);
        // One in fifty is 40 of 2,000, give or take 6.
        let unclear = (0..2000).filter(|_| statistic(draw()) >= CLEARLY_WHITE).count();
        assert!((20..60).contains(&unclear), "{unclear}");
        let noise = draw();
        for frequency in (1..32).map(|k| 0.1 * f64::from(k)) {
            let wave = Series::of(None, &[], 200, |i| noise[i] + (frequency * i as f64).sin());
            assert!(wave.statistic(200.0, 0.0) > WHITE, "{frequency}");
        }
    }

    #[test]
    fn a_series_follows_its_order_and_skips_its_gaps() {
        let values = [3.0, 1.0, 100.0, 2.0];
        let series = Series::of(Some(&[1, 2, 3, 0]), &[1.0, 1.0, 0.0, 1.0], 4, |i| values[i]);
        assert_eq!((series.squares, series.largest_square, series.lagged), (14.0, 9.0, [8.0, 3.0]));
    }
}
