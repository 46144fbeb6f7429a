//! Recognises a parameter that is running to infinity.

use crate::objective::Point;
use crate::region::Region;

/// The sizes of the parameters at the start, and when the cost last fell by much.
pub struct Drift {
    initial: Vec<f64>,
    at_last_gain: Vec<f64>,
    cost_at_last_gain: f64,
}

impl Drift {
    pub fn new(n: usize) -> Self {
        Self { initial: vec![0.0; n], at_last_gain: vec![0.0; n], cost_at_last_gain: 0.0 }
    }

    pub fn begin(&mut self, point: &Point, ranges: &[f64]) {
        self.initial.copy_from_slice(ranges);
        self.at_last_gain.copy_from_slice(ranges);
        self.cost_at_last_gain = point.cost;
    }

    #[inline]
    pub fn follow(&mut self, point: &Point, ranges: &[f64]) {
        if (point.cost - self.cost_at_last_gain).abs() > 0.01 * point.cost {
            self.at_last_gain.copy_from_slice(ranges);
            self.cost_at_last_gain = point.cost;
        }
    }

    /// The parameter that has grown most, if by more than `factor`, while the cost hardly changed.
    pub fn creeping(
        &self,
        region: &Region,
        p: &[f64],
        factor: f64,
        among: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        Self::fastest(region, p, &self.at_last_gain, factor, among)
    }

    /// The parameter that has grown most since the start, if by more than `factor`, and is still growing.
    pub fn fleeing(
        &self,
        region: &Region,
        p: &[f64],
        ranges: &[f64],
        factor: f64,
    ) -> Option<usize> {
        Self::fastest(region, p, &self.initial, factor, |j| p[j].abs() >= ranges[j])
    }

    fn fastest(
        region: &Region,
        p: &[f64],
        before: &[f64],
        factor: f64,
        among: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        let growth = |j: usize| p[j].abs() / before[j];
        let is_open =
            |j: usize| if p[j] > 0.0 { region.upper[j] } else { region.lower[j] }.is_infinite();
        (0..p.len())
            .filter(|&j| p[j].abs() > factor * before[j] && is_open(j) && among(j))
            .max_by(|&a, &b| growth(a).total_cmp(&growth(b)))
    }
}
