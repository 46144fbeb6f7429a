//! Checks supplied derivatives against differences.
//!
//! A false alarm ends a sound run, so an element is wrong only if sharp differences at two
//! intervals contradict it and none, over many decades, bears it out.

use std::ops::Range;

use super::intervals::{first_interval, reach, select_interval};
use super::probe::{Chords, Order};
use crate::function::Halt;

/// Numbers that differ by more than this fraction of the larger share no figure.
const NO_FIGURE: f64 = 0.2;

/// An error of this fraction of its column's size is immaterial. An ODE solver at its usual
/// tolerances leaves such errors where a sensitivity has decayed or changes sign.
const IMMATERIAL: f64 = 3e-3;

/// The most decades tried on each side of the selected interval.
const DECADES: i32 = 24;

/// Which supplied derivatives to check, and where.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Verification {
    /// Check each element of these columns. Default: one cheap test along a direction, and every
    /// element if that fails.
    pub columns: Option<Range<usize>>,
    /// Check here, even outside the bounds. Default: where the solve begins.
    pub point: Option<Vec<f64>>,
}

/// How a supplied element compares with its differences.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Agreement {
    /// They agree in the leading figure at least, or both are negligible.
    Correct,
    /// The differences are too inexact to tell.
    Unclear,
    /// It has no correct figure.
    Wrong,
}

/// The check of one element, in the callback's own units.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Element {
    /// The value's index, from 0.
    pub row: usize,
    /// The parameter's index, from 0.
    pub column: usize,
    /// What the callback wrote.
    pub supplied: f64,
    /// The difference on which the verdict rests. NaN if none could be taken.
    pub estimate: f64,
    /// The interval of that difference.
    pub interval: f64,
    /// How the two compare.
    pub verdict: Agreement,
}

/// The outcome of a [`Verification`].
#[derive(Clone, Debug, PartialEq)]
pub struct Report {
    /// Where it was made.
    pub point: Vec<f64>,
    /// Whether the cheap test passed, if it was made.
    pub direction_passed: Option<bool>,
    /// The elements that were checked, column by column.
    pub elements: Vec<Element>,
}

impl Report {
    /// The elements with no correct figure.
    pub fn wrong(&self) -> impl Iterator<Item = &Element> {
        self.elements.iter().filter(|element| element.verdict == Agreement::Wrong)
    }
}

/// Checks `supplied`, the callback's Jacobian at the probe's point.
pub(super) fn verify(
    probe: &mut Chords<'_>,
    supplied: &[f64],
    columns: Option<Range<usize>>,
) -> Result<Report, Halt> {
    let (m, n) = (probe.base.len(), probe.point.len());
    let column = |j: usize| &supplied[j * m..][..m];
    // Terms of size |Jᵢⱼ pⱼ| may have cancelled in a value, and left their rounding error.
    let point = probe.point.clone();
    let p = &point;
    let terms = |i: usize| (0..n).map(move |j| (column(j)[i] * p[j]).abs());
    let sizes: Vec<f64> = (0..m)
        .map(|i| probe.base[i].abs() + terms(i).filter(|term| term.is_finite()).sum::<f64>())
        .collect();

    let (direction_passed, columns) = match columns {
        Some(columns) => (None, columns.start..columns.end.min(n)),
        None => {
            let passed = check_direction(probe, supplied, &sizes)?;
            (passed, if passed == Some(false) { 0..n } else { 0..0 })
        }
    };
    let mut elements = Vec::new();
    for j in columns {
        elements.extend(check_column(probe, j, column(j), &sizes)?);
    }
    Ok(Report { point, direction_passed, elements })
}

/// Compares the change along one short step with its prediction, using the complete columns.
fn check_direction(
    probe: &mut Chords<'_>,
    supplied: &[f64],
    sizes: &[f64],
) -> Result<Option<bool>, Halt> {
    let (m, n) = (sizes.len(), probe.point.len());
    let mut end = probe.point.clone();
    for j in (0..n).filter(|j| supplied[j * m..][..m].iter().all(|element| element.is_finite())) {
        // Unequal shares keep errors from cancelling, and an average of allowed steps is allowed.
        let share = (1.0 + (j as f64 * 0.618_034).fract()) / (2 * n) as f64;
        let step = probe.region.room(j).step(first_interval(probe, j, Order::Central));
        end[j] = probe.region.clamp(j, end[j] + share * step.length);
    }
    if end == probe.point {
        return Ok(None);
    }
    let mut values = vec![0.0; m];
    probe.calls += 1;
    probe.callback.values(&end, &mut values)?;
    let agrees = |i: usize| {
        let moved = (0..n).filter(|&j| end[j] != probe.point[j]);
        let changes = moved.map(|j| supplied[j * m + i] * (end[j] - probe.point[j]));
        let miss = values[i] - probe.base[i] - changes.clone().sum::<f64>();
        miss.abs() <= 1e-3 * changes.map(f64::abs).sum::<f64>() + 4.0 * probe.precision * sizes[i]
    };
    Ok(Some((0..m).all(agrees)))
}

/// A sharp difference that shares no figure with the supplied element.
struct Contradiction {
    interval: f64,
    estimate: f64,
    /// How far the estimate at a shorter interval may lie from this one, apart from rounding.
    tolerance: f64,
    rounding: f64,
}

impl Contradiction {
    fn agrees_with(&self, other: &Self) -> bool {
        let longer = if self.interval > other.interval { self } else { other };
        (self.estimate - other.estimate).abs() <= longer.tolerance + self.rounding + other.rounding
    }
}

/// What the differences so far say of one element.
struct Evidence {
    element: Element,
    /// The uncertainty of the element's estimate.
    uncertainty: f64,
    contradictions: Vec<Contradiction>,
    /// Two of them agree with each other, which noise does not.
    corroborated: bool,
    /// Samples in which the value stayed still, though the element says it should have moved.
    silences: usize,
    responded: bool,
}

fn check_column(
    probe: &mut Chords<'_>,
    j: usize,
    supplied: &[f64],
    sizes: &[f64],
) -> Result<Vec<Element>, Halt> {
    let mut evidence: Vec<_> = (0..supplied.len())
        .filter(|&i| !supplied[i].is_nan())
        .map(|i| Evidence::new(i, j, supplied[i]))
        .collect();
    for (wanted, element) in probe.wanted.iter_mut().zip(supplied) {
        *wanted = element.is_finite();
    }
    let order = Order::Central;
    if probe.wanted.contains(&true)
        && probe.sample(j, first_interval(probe, j, order), order)?
        && let Some(finding) = select_interval(probe, j, order)?
    {
        let best = finding.reading.interval;
        let usual = reach(probe, j).max(100.0 * best);
        let range = probe.shortest(j)..=(1e12 * usual).min(probe.region.width(j));
        let decades = (1..=DECADES).flat_map(|k| [-k, k]).map(|k| best * 10f64.powi(k));
        let ladder = std::iter::once(best).chain(decades);
        let plain = ladder.clone().filter(|h| *h <= usual).map(|h| (h, false));
        // Coarse rounding can hide a term from those steps, so look farther and closer before accusing.
        let far = ladder.clone().filter(|h| *h > usual);
        let between =
            [3.2, 1.8, 5.6].into_iter().flat_map(|by| ladder.clone().map(move |h| by * h));
        let rungs = plain.chain(far.chain(between).map(|h| (h, true)));
        for (rung, (h, appeal)) in rungs.enumerate() {
            let open = |e: &Evidence| {
                if appeal { e.is_damning() } else { !e.is_settled() }
            };
            if !evidence.iter().any(|e| probe.wanted[e.element.row] && open(e)) {
                break;
            }
            if rung > 0 && !range.contains(&h) {
                continue;
            }
            // A cramped sample may repeat an earlier one, and would be no second witness.
            if !(probe.sample(j, h, order)? && probe.extend()?) || (rung > 0 && probe.is_cramped())
            {
                continue;
            }
            let bend = probe.norm(|i| probe.bend(i));
            let slope = probe.norm(|i| probe.slope(i));
            let smooth = probe.norm(|i| probe.discrepancy(i)) <= 1e-2 * slope.max(bend);
            let negligible = (rung == 0).then_some(1e-6 * slope);
            let immaterial =
                if rung == 0 { IMMATERIAL * column_size(probe, supplied) } else { 0.0 };
            for e in evidence.iter_mut().filter(|e| probe.wanted[e.element.row] && !e.is_settled())
            {
                e.weigh(probe, sizes[e.element.row], smooth, negligible, immaterial);
            }
        }
    }
    Ok(evidence.into_iter().map(Evidence::conclude).collect())
}

/// The size of a column, as far as both the supplied elements and the differences bear it out. It
/// passes over the n largest: that many rows may be weighted far above the rest, to act as constraints.
fn column_size(probe: &Chords<'_>, supplied: &[f64]) -> f64 {
    let rows = (0..supplied.len()).filter(|&i| probe.wanted[i]);
    let mut sizes: Vec<_> = rows.map(|i| supplied[i].abs().min(probe.slope(i).abs())).collect();
    sizes.sort_by(|a, b| b.total_cmp(a));
    sizes.get(probe.point.len()).copied().unwrap_or(0.0)
}

impl Evidence {
    fn new(row: usize, column: usize, supplied: f64) -> Self {
        let (estimate, interval, verdict) = (f64::NAN, 0.0, Agreement::Unclear);
        Self {
            element: Element { row, column, supplied, estimate, interval, verdict },
            uncertainty: f64::INFINITY,
            contradictions: Vec::new(),
            corroborated: false,
            silences: 0,
            responded: false,
        }
    }

    fn is_settled(&self) -> bool {
        self.element.verdict == Agreement::Correct
    }

    /// Adds the probe's sample of a value whose terms have this `size`. `smooth` says that the whole
    /// column is smooth at this interval; at the selected interval, slopes up to `negligible` do not
    /// matter in it, and nor do errors below `immaterial`.
    fn weigh(
        &mut self,
        probe: &Chords<'_>,
        size: f64,
        smooth: bool,
        negligible: Option<f64>,
        immaterial: f64,
    ) {
        let Element { row: i, supplied, .. } = self.element;
        let (h, estimate) = (probe.length(), probe.slope(i));
        let bend = probe.bend(i).abs();
        let (roughness, rounding) = (probe.discrepancy(i).abs(), probe.precision * size / h);
        let uncertainty = bend + roughness + rounding;
        let gap = (supplied - estimate).abs();
        let shares_a_figure = gap <= NO_FIGURE * supplied.abs().max(estimate.abs());

        let is_noise = |level| gap == 0.0 || (gap <= 4.0 * uncertainty && uncertainty <= level);
        let confirms = (shares_a_figure && uncertainty < supplied.abs() / 2.0)
            || negligible.is_some_and(is_noise)
            || gap < immaterial;
        let tolerance = 1e-2 * estimate.abs().max(bend);
        let sharp = smooth && roughness <= tolerance + rounding && gap > 100.0 * uncertainty;
        let contradicts = sharp && !shares_a_figure && probe.responds(i);
        self.responded |= probe.responds(i);
        // A still value shows nothing of its noise, so it must miss a change that is plain to see.
        let near = h <= probe.point[self.element.column].abs().max(1.0);
        self.silences += usize::from(sharp && near && gap * h > 1e-6 * (1.0 + size));
        if contradicts {
            let new = Contradiction { interval: h, estimate, tolerance, rounding };
            self.corroborated |= self.contradictions.iter().any(|old| old.agrees_with(&new));
            self.contradictions.push(new);
        }

        let first_contradiction = contradicts && self.contradictions.len() == 1;
        let better = uncertainty < self.uncertainty && smooth && self.contradictions.is_empty();
        if confirms || first_contradiction || better || self.element.estimate.is_nan() {
            (self.element.estimate, self.element.interval) = (estimate, h);
            self.uncertainty = uncertainty;
        }
        if confirms {
            self.element.verdict = Agreement::Correct;
        }
    }

    fn is_damning(&self) -> bool {
        let refuted = if self.responded { self.corroborated } else { self.silences >= 2 };
        refuted && !self.is_settled()
    }

    fn conclude(self) -> Element {
        if self.is_damning() {
            Element { verdict: Agreement::Wrong, ..self.element }
        } else {
            self.element
        }
    }
}
