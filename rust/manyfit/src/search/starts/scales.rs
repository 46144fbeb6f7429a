//! The scales of the data.

use super::random::{Random, decades};

/// One data variable.
pub(super) struct Column<'a> {
    pub values: &'a [f64],
    /// The rows of its least and greatest values.
    pub ends: [usize; 2],
    /// How many cycles across its span the sampling could resolve.
    pub cycles: f64,
}

impl<'a> Column<'a> {
    fn new(values: &'a [f64]) -> Self {
        let finite = || (0..values.len()).filter(|&i| values[i].is_finite());
        let by_value = |a: &usize, b: &usize| values[*a].total_cmp(&values[*b]);
        let ends = [finite().min_by(by_value).unwrap_or(0), finite().max_by(by_value).unwrap_or(0)];

        let mut sorted: Vec<f64> = finite().map(|i| values[i]).collect();
        sorted.sort_unstable_by(f64::total_cmp);
        let mut gaps: Vec<f64> =
            sorted.windows(2).map(|pair| pair[1] - pair[0]).filter(|&gap| gap > 0.0).collect();
        // Nyquist's limit on a grid; uneven sampling sees further, by way of its closer pairs.
        let count = gaps.len();
        let cycles = match count {
            0 => 0.0,
            _ => {
                0.5 * (values[ends[1]] - values[ends[0]])
                    / *gaps.select_nth_unstable_by(count / 4, f64::total_cmp).1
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
    /// The mean of `y`.
    level: f64,
    /// The row of the largest |y|, and that value.
    pub(super) peak: Option<(usize, f64)>,
}

impl<'a> DataScales<'a> {
    /// `y` is empty if the model is fitted to zero.
    pub fn new(columns: &[&'a [f64]], y: &'a [f64]) -> Self {
        let peak = y.iter().copied().enumerate().max_by(|a, b| a.1.abs().total_cmp(&b.1.abs()));
        Self {
            columns: columns.iter().map(|values| Column::new(values)).collect(),
            y,
            level: y.iter().sum::<f64>() / y.len() as f64,
            peak: peak.filter(|peak| peak.1 != 0.0),
        }
    }

    pub(super) fn has_data(&self) -> bool {
        !self.columns.is_empty()
    }

    /// A row at which to place a feature: the one at `quantile`, or one where `y` stands out.
    pub(super) fn landmark(&self, rows: usize, quantile: f64, random: &mut Random) -> usize {
        let mut row = ((quantile * rows as f64) as usize).min(rows - 1);
        if self.y.len() == rows && random.chance(0.35) {
            for _ in 0..1 << random.below(5) {
                let rival = random.below(rows);
                if (self.y[rival] - self.level).abs() > (self.y[row] - self.level).abs() {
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
