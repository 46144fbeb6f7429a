//! Recognises a parameter that is running to infinity.

use crate::local::Solution;
use crate::objective::Point;
use crate::region::Region;
use crate::status::Status;

/// The sizes of the parameters at the start, and when the cost last fell by much.
pub struct Divergence {
    initial: Vec<f64>,
    at_last_progress: Vec<f64>,
    cost_at_last_progress: f64,
}

impl Divergence {
    pub fn new(n: usize) -> Self {
        Self { initial: vec![0.0; n], at_last_progress: vec![0.0; n], cost_at_last_progress: 0.0 }
    }

    pub fn begin(&mut self, point: &Point, ranges: &[f64]) {
        self.initial.copy_from_slice(ranges);
        self.at_last_progress.copy_from_slice(ranges);
        self.cost_at_last_progress = point.cost;
    }

    #[inline]
    pub fn follow(&mut self, point: &Point, ranges: &[f64]) {
        if (point.cost - self.cost_at_last_progress).abs() > 0.01 * point.cost {
            self.at_last_progress.copy_from_slice(ranges);
            self.cost_at_last_progress = point.cost;
        }
    }

    /// The parameter that has grown most, if by more than `factor`, while the cost hardly changed.
    pub fn growth_without_progress(
        &self,
        region: &Region,
        p: &[f64],
        factor: f64,
        among: impl Fn(usize) -> bool,
    ) -> Option<usize> {
        Self::fastest(region, p, &self.at_last_progress, factor, among)
    }

    /// The parameter that has grown most since the start, if by more than `factor`, and is still growing.
    pub fn growth_since_start(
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

/// Carries a verdict of divergence from the `first` solve over to the `second`, which began where that
/// ended, unless the parameter has come to rest. A fresh start hides the growth so far.
pub fn inherit(first: &Solution, second: &mut Solution, is_undetermined: bool) {
    let (Status::Unbounded, Some(j)) = (first.status, first.culprit) else { return };
    let is_as_far = second.p[j].abs() >= 0.5 * first.p[j].abs();
    let is_as_high = second.cost > 0.99 * first.cost;
    let goes_on = if second.status.is_success() {
        is_undetermined && is_as_high
    } else {
        is_as_far || is_as_high
    };
    if goes_on && second.violation == 0.0 {
        second.adopt_verdict(first);
    }
}

/// Whether a `minimum` with these standard errors is only the far end of the path on which another
/// solve, the `runaway`, diverged. If so it should [adopt](Solution::adopt_verdict) that verdict.
pub fn leads_to(runaway: &Solution, minimum: &Solution, stderr: impl Fn(usize) -> f64) -> bool {
    let (Status::Unbounded, Some(j)) = (runaway.status, runaway.culprit) else { return false };
    stderr(j) > 100.0 * minimum.p[j].abs()
        && minimum.p[j] / runaway.p[j] >= 0.1
        && (runaway.cost - minimum.cost).abs() <= 1e-3 * runaway.cost
}
