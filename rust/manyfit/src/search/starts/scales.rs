//! The scales of the data.

use super::random::{Random, decades};
use super::spectrum;

/// One data variable.
#[derive(Clone)]
pub(super) struct Column<'a> {
    pub values: &'a [f64],
    /// The rows of its least and greatest values.
    pub ends: [usize; 2],
    /// How many cycles across its span the sampling could resolve.
    pub cycles: f64,
}

/// The typical gap between neighbours is taken from at most this many.
const MOST_GAPS: usize = 1024;

impl<'a> Column<'a> {
    /// Rows of zero weight do not count.
    fn new(values: &'a [f64], weights: &[f64]) -> Self {
        let weights = if weights.len() == values.len() { weights } else { &[] };
        let is_kept = |i: &usize| values[*i].is_finite() && weights.get(*i) != Some(&0.0);
        let mut sorted: Vec<f64> = (0..values.len()).filter(is_kept).map(|i| values[i]).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        sorted.dedup();
        let row_of =
            |end: Option<&f64>| values.iter().position(|value| Some(value) == end).unwrap_or(0);
        let ends = [row_of(sorted.first()), row_of(sorted.last())];

        // Nyquist's limit on a grid; uneven sampling sees further, by way of its closer pairs.
        let count = sorted.len().saturating_sub(1);
        let pairs = sorted.windows(2).step_by(count.div_ceil(MOST_GAPS).max(1));
        let mut gaps: Vec<f64> = pairs.map(|pair| pair[1] - pair[0]).collect();
        let cycles = match gaps.len() {
            0 => 0.0,
            len => {
                0.5 * (sorted[count] - sorted[0])
                    / *gaps.select_nth_unstable_by(len / 4, f64::total_cmp).1
            }
        };
        Self { values, ends, cycles: cycles.min(4.0 * count as f64).max(1.0) }
    }

    fn span(&self) -> f64 {
        if self.values.is_empty() {
            0.0
        } else {
            self.values[self.ends[1]] - self.values[self.ends[0]]
        }
    }
}

/// What the data say of the sizes that parameters may have.
pub struct DataScales<'a> {
    pub(super) columns: Vec<Column<'a>>,
    y: &'a [f64],
    /// Zero in a gap; empty if all are one.
    weights: &'a [f64],
    /// The mean of `y`.
    level: f64,
    /// The row of the largest |y|, and that value.
    pub(super) peak: Option<(usize, f64)>,
    /// The variable in which the model is periodic, and the peaks of the spectrum of `y` against it.
    periodic: Option<usize>,
    tones: Vec<f64>,
}

impl<'a> DataScales<'a> {
    /// `y` is empty if the model is fitted to zero.
    pub fn new(
        columns: &[&'a [f64]],
        y: &'a [f64],
        weights: &'a [f64],
        periodic: Option<usize>,
    ) -> Self {
        let columns = columns.iter().map(|values| Column::new(values, weights)).collect();
        Self::of(columns, y, weights, periodic)
    }

    /// The same with other values in the place of `y`, such as what a fit leaves of it.
    pub fn with_y(&self, y: &'a [f64]) -> Self {
        Self::of(self.columns.clone(), y, self.weights, self.periodic)
    }

    fn of(
        columns: Vec<Column<'a>>,
        y: &'a [f64],
        weights: &'a [f64],
        periodic: Option<usize>,
    ) -> Self {
        let kept = || y.iter().copied().enumerate().filter(|(i, _)| weights.get(*i) != Some(&0.0));
        let peak =
            kept().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs())).filter(|peak| peak.1 != 0.0);
        let level = kept().map(|(_, y)| y).sum::<f64>() / kept().count() as f64;
        let column = periodic.map(|k| &columns[k]).filter(|column| column.values.len() == y.len());
        let tones = column.zip(peak).map_or_else(Vec::new, |(column, (_, height))| {
            let (least, span) = (column.values[column.ends[0]], column.span());
            let points =
                kept().map(|(i, y)| ((column.values[i] - least) / span, (y - level) / height));
            spectrum::tones(points, column.cycles)
        });
        Self { columns, y, weights, level, peak, periodic, tones }
    }

    /// Half of the time, a number of cycles across the data that is near a peak of their spectrum.
    pub(super) fn draw_tone(&self, random: &mut Random) -> Option<f64> {
        if self.tones.is_empty() || random.chance(0.5) {
            return None;
        }
        // The highest peaks are drawn most often.
        let rank = (random.unit().powi(2) * self.tones.len() as f64) as usize;
        Some(self.tones[rank] + 0.5 * (random.unit() - 0.5))
    }

    pub(super) fn has_data(&self) -> bool {
        !self.columns.is_empty()
    }

    /// A row at which to place a feature: the one at `quantile`, or one where `y` stands out.
    pub(super) fn landmark(&self, rows: usize, quantile: f64, random: &mut Random) -> usize {
        let mut row = ((quantile * rows as f64) as usize).min(rows - 1);
        if self.y.len() == rows && random.chance(0.35) {
            // A narrow feature in a long curve takes many rivals to find.
            let most_doublings = (rows / 8).clamp(16, 512).ilog2() as usize;
            for _ in 0..1 << random.below(most_doublings + 1) {
                let rival = random.below(rows);
                let is_higher =
                    (self.y[rival] - self.level).abs() > (self.y[row] - self.level).abs();
                if is_higher && self.weights.get(rival) != Some(&0.0) {
                    row = rival;
                }
            }
        }
        row
    }

    /// A value for a parameter whose role is unknown: a place in the data, a width, a rate, a
    /// height, a pure number, or anything at all.
    pub(super) fn draw_scale(&self, quantile: f64, is_linear: bool, random: &mut Random) -> f64 {
        let height = self.peak.map_or(1.0, |peak| peak.1);
        let anything = |random: &mut Random| {
            let reach = if random.chance(0.7) { 3.0 } else { 10.0 };
            random.sign(0.35) * decades(-reach, reach, quantile)
        };
        let mut varying = self.columns.iter().filter(|column| column.span() > 0.0);
        let Some(column) = varying.nth(random.below(varying.clone().count())) else {
            return anything(random) * if is_linear { height } else { 1.0 };
        };
        let finest = -(2.0 * column.cycles).log10().max(1.0);
        let place = column.values[self.landmark(column.values.len(), quantile, random)];
        match if is_linear { 15 + random.below(2) } else { random.below(20) } {
            0..=3 => place,
            4..=7 => random.sign(0.05) * column.span() * decades(finest, 0.5, quantile),
            8..=9 => random.sign(0.3) / column.span() * decades(-0.5, 2.0, quantile),
            10 => {
                quantile * column.cycles / column.span()
                    * if random.chance(0.5) { 1.0 } else { std::f64::consts::TAU }
            }
            11 => random.sign(0.3) * random.decades(-0.5, 1.0) / place,
            12..=14 => random.sign(0.3) * decades(-0.7, 0.7, quantile),
            15..=16 => random.sign(0.2) * height * decades(-1.5, 0.5, quantile),
            17 => random.sign(0.3) * place * decades(-1.5, 1.5, quantile),
            _ => anything(random),
        }
    }
}
