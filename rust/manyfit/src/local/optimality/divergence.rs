//! Recognises a parameter that is running to infinity.
//!
//! The evidence is always growth. How much is needed depends on what else the solve has seen.

use super::Ending;
use crate::local::sqp::{Incumbent, NEARLY_FEASIBLE};
use crate::local::{Criterion, Solution};
use crate::objective::Task;
use crate::region::Region;
use crate::status::Status;

/// A change of the cost by less than this share is no progress.
const PROGRESS: f64 = 0.01;
/// Nor is any, once the residuals are below this share of the data: exact data have a cost that falls
/// steadily all the way to infinity.
const AS_GOOD_AS_EXACT: f64 = 1e-6;

/// Terms this many times the data leave too few digits in the cost to follow a curved valley.
const CANCELLING: f64 = 1e4;

/// What suggests that a parameter is running away.
#[derive(Clone, Copy)]
pub enum Symptom<'a> {
    /// Nothing: an exploration asks at each step, so as to give up early, and an exact fit at its end.
    None,
    /// An exploration has converged, and rounding in terms that cancel may hide the way on, as when a
    /// slow decay from a great height stands in for a straight line.
    Cancellation,
    /// The solve has stopped where the data do not determine a step: for that reason, or far out in a
    /// curved valley, as when the foot of a sigmoid stands in for an exponential.
    Indeterminacy,
    /// It has stalled after so many steps.
    Stall { iterations: usize },
    /// It has reached the limit on them.
    Limit { iterations: usize },
    /// The cost is level along this scaled direction.
    Valley(&'a [f64]),
    /// The residuals respond to nothing, or have underflowed.
    Plateau,
}

impl Symptom<'_> {
    /// The factor of growth that convicts a parameter: since the cost last made progress, and since the
    /// start. `cancellation` is how many times larger than the data the model's terms are.
    fn limits(self, cancellation: f64) -> (f64, f64) {
        const NEVER: f64 = f64::INFINITY;
        match self {
            Self::Cancellation | Self::Indeterminacy if cancellation > CANCELLING => (10.0, 1e3),
            Self::None | Self::Indeterminacy => (1e4, NEVER),
            Self::Cancellation => (NEVER, NEVER),
            // A short solve may only have been on its way out from a small start.
            Self::Stall { iterations: ..10 } | Self::Limit { iterations: ..40 } => (NEVER, NEVER),
            Self::Stall { .. } | Self::Limit { .. } if cancellation > 100.0 => (3.0, 30.0),
            Self::Stall { .. } | Self::Limit { .. } => (3.0, 1e6),
            Self::Valley(_) => (1e3, NEVER),
            Self::Plateau => (NEVER, 3.0),
        }
    }
}

/// The parameters' magnitudes at the start, and when the cost last made progress.
pub struct Divergence {
    initial: Vec<f64>,
    at_progress: Vec<f64>,
    /// Those when the number of steps was last a power of two, and the time before: so between a quarter
    /// and a half of the way.
    at_milestones: [Vec<f64>; 2],
    steps: usize,
    cost_at_progress: f64,
    cost: f64,
    /// The cost that is as good as none.
    floor: f64,
    /// Whether the last step reduced the cost by more than all before it since then.
    is_accelerating: bool,
}

impl Divergence {
    pub fn new(n: usize) -> Self {
        Self {
            initial: vec![0.0; n],
            at_progress: vec![0.0; n],
            at_milestones: [vec![0.0; n], vec![0.0; n]],
            steps: 0,
            cost_at_progress: 0.0,
            cost: 0.0,
            floor: 0.0,
            is_accelerating: false,
        }
    }

    pub fn begin(&mut self, cost: f64, data_norm: f64, magnitudes: &[f64]) {
        self.floor = 0.5 * (AS_GOOD_AS_EXACT * data_norm).powi(2);
        self.initial.copy_from_slice(magnitudes);
        self.at_progress.copy_from_slice(magnitudes);
        self.at_milestones.iter_mut().for_each(|sizes| sizes.copy_from_slice(magnitudes));
        self.steps = 0;
        (self.cost_at_progress, self.cost, self.is_accelerating) = (cost, cost, false);
    }

    /// Follows an accepted step.
    #[inline]
    pub fn follow(&mut self, cost: f64, magnitudes: &[f64]) {
        self.is_accelerating = self.cost - cost > self.cost_at_progress - self.cost;
        (self.cost, self.steps) = (cost, self.steps + 1);
        if self.steps.is_power_of_two() {
            self.at_milestones.swap(0, 1);
            self.at_milestones[0].copy_from_slice(magnitudes);
        }
        if (cost - self.cost_at_progress).abs() > PROGRESS * cost + self.floor {
            self.at_progress.copy_from_slice(magnitudes);
            self.cost_at_progress = cost;
        }
    }

    /// Ends the solve as unbounded if some parameter has grown enough for this `symptom`.
    #[inline]
    pub fn judge(&self, task: &Task<'_>, here: &Incumbent, symptom: Symptom<'_>) -> Option<Ending> {
        /// A parameter takes part in a valley if it moves by this share of the one that moves most.
        const PART: f64 = 0.1;
        // A quadratic cost has a finite minimum. And reductions that still grow are those of a trust
        // region on its way to a distant one, as for a line on Unix time.
        let is_quadratic = task.linear.len() == task.region.n && here.point.c.is_empty();
        if is_quadratic || self.is_accelerating && matches!(symptom, Symptom::None) {
            return None;
        }
        let takes_part = |j: usize| match symptom {
            Symptom::Valley(direction) => {
                here.relative_move(direction, j) * here.reach(direction) > PART
            }
            _ => true,
        };
        let symptom = (symptom, here.model.scaling.cancellation);
        let ending =
            self.runaway(task.region, &here.point.p, &here.magnitudes, symptom, takes_part)?;
        // Away from the feasible set, growth says nothing of the cost on it.
        here.unmet_constraint(task.region, NEARLY_FEASIBLE).is_none().then_some(ending)
    }

    fn runaway(
        &self,
        region: &Region,
        p: &[f64],
        magnitudes: &[f64],
        (symptom, cancellation): (Symptom<'_>, f64),
        takes_part: impl Fn(usize) -> bool,
    ) -> Option<Ending> {
        let (since_progress, since_start) = symptom.limits(cancellation);
        // A slow solve has had time to show whether a parameter has come to rest after a small start.
        let is_slow = matches!(symptom, Symptom::Limit { .. });
        let is_at_rest = |j: usize| p[j].abs() < (1.0 + PROGRESS) * self.at_milestones[1][j];
        let is_growing = |j: usize| p[j].abs() >= magnitudes[j] && !(is_slow && is_at_rest(j));
        fastest(region, p, &self.at_progress, since_progress, takes_part)
            .or_else(|| fastest(region, p, &self.initial, since_start, is_growing))
    }
}

/// Whether parameter `j` could go on outwards for ever.
fn is_open(region: &Region, p: &[f64], j: usize) -> bool {
    if p[j] > 0.0 { region.upper[j] } else { region.lower[j] }.is_infinite()
}

/// Judges a point from which Gauss-Newton sees a long way on that no step can follow. If linear terms
/// dwarf the data there, they have run away, though perhaps before this solve began.
pub fn lost_in_rounding(task: &Task<'_>, here: &Incumbent) -> Option<Ending> {
    let (point, data) = (&here.point, task.residuals.data_norm());
    let size = |j: usize| point.sensitivity(j).sqrt() * point.p[j].abs() / data;
    let open = task.linear.iter().copied().filter(|&j| is_open(task.region, &point.p, j));
    let j = open.max_by(|&a, &b| size(a).total_cmp(&size(b)))?;
    let ending = Ending::new(Status::Unbounded, Criterion::Growth.at(size(j), CANCELLING));
    (data > 0.0 && size(j) > CANCELLING && !task.is_affine()).then_some(ending.blaming(j))
}

/// Blames the parameter that has grown most since `before`, if by more than `limit` and towards no bound.
fn fastest(
    region: &Region,
    p: &[f64],
    before: &[f64],
    limit: f64,
    among: impl Fn(usize) -> bool,
) -> Option<Ending> {
    let growth = |j: usize| p[j].abs() / before[j];
    let suspects = (0..p.len())
        .filter(|&j| p[j].abs() > limit * before[j] && is_open(region, p, j) && among(j));
    let j = suspects.max_by(|&a, &b| growth(a).total_cmp(&growth(b)))?;
    Some(Ending::new(Status::Unbounded, Criterion::Growth.at(growth(j), limit)).blaming(j))
}

/// The cost that is as good as none. The noise is at least ε times the data.
fn floor_of(solution: &Solution) -> f64 {
    0.5 * (AS_GOOD_AS_EXACT * solution.noise / f64::EPSILON).powi(2)
}

/// Carries a verdict of divergence from the `first` solve over to the `second`, which began where that
/// ended, unless the parameter has come to rest. A fresh start hides the growth so far.
pub fn inherit(first: &Solution, second: &mut Solution, is_undetermined: bool) {
    let (Status::Unbounded, Some(j)) = (first.status, first.offender) else { return };
    let is_as_far = second.p[j].abs() >= 0.5 * first.p[j].abs();
    let is_as_high = second.cost > (1.0 - PROGRESS) * first.cost || first.cost < floor_of(first);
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
    /// An error this many times its value says that the data cannot tell the value from infinity.
    const HUGE_ERROR: f64 = 100.0;
    /// The runaway was stopped early, so the two agree only roughly: within a decade, and three digits.
    const LEAST_RATIO: f64 = 0.1;
    const SAME_COST: f64 = 1e-3;
    let (Status::Unbounded, Some(j)) = (runaway.status, runaway.offender) else { return false };
    stderr(j) > HUGE_ERROR * minimum.p[j].abs()
        && minimum.p[j] / runaway.p[j] >= LEAST_RATIO
        && (runaway.cost - minimum.cost).abs() <= SAME_COST * runaway.cost + floor_of(runaway)
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The parameter blamed after a solve from (1, 1) and a cost of 1 has taken these steps.
    fn offender(region: &Region, symptom: Symptom<'_>, path: &[(f64, [f64; 2])]) -> Option<usize> {
        let mut divergence = Divergence::new(2);
        divergence.begin(1.0, 1.0, &[1.0, 1.0]);
        path.iter().for_each(|(cost, p)| divergence.follow(*cost, &p.map(f64::abs)));
        let p = path[path.len() - 1].1;
        divergence.runaway(region, &p, &p.map(f64::abs), (symptom, 1.0), |_| true)?.offender
    }

    #[test]
    fn growth_counts_only_while_the_cost_stands_still() {
        let open = Region::unbounded(2);
        assert_eq!(offender(&open, Symptom::None, &[(0.999, [2e4, -1e6])]), Some(1));
        assert_eq!(offender(&open, Symptom::None, &[(0.5, [2e4, -1e6])]), None);
        assert_eq!(offender(&open, Symptom::None, &[(0.999, [10.0, 10.0])]), None);
    }

    #[test]
    fn a_parameter_cannot_run_away_towards_a_bound() {
        let mut region = Region::unbounded(2);
        region.lower[1] = -1e9;
        assert_eq!(offender(&region, Symptom::None, &[(0.999, [2e4, -1e6])]), Some(0));
    }

    #[test]
    fn a_long_failed_solve_needs_less_growth_than_a_short_one() {
        let (open, path) = (Region::unbounded(2), [(0.999, [10.0, 1.0])]);
        assert_eq!(offender(&open, Symptom::Limit { iterations: 300 }, &path), Some(0));
        assert_eq!(offender(&open, Symptom::Limit { iterations: 5 }, &path), None);
    }

    #[test]
    fn a_slow_solve_blames_no_parameter_that_came_to_rest_long_ago() {
        let (open, limit) = (Region::unbounded(2), Symptom::Limit { iterations: 100 });
        let path = |rate: f64| -> Vec<_> {
            (1..=100).map(|k| (0.5f64.powi(k), [1e7 * rate.powi(k), 1.0])).collect()
        };
        assert_eq!(offender(&open, limit, &path(1.0)), None);
        assert_eq!(offender(&open, limit, &path(1.01)), Some(0));
    }

    fn ended(status: Status, p: f64, cost: f64) -> Solution {
        let blank = Solution::new(&Region::unbounded(1));
        let offender = (status == Status::Unbounded).then_some(0);
        Solution { status, offender, p: vec![p], cost, violation: 0.0, ..blank }
    }

    #[test]
    fn a_second_solve_keeps_the_verdict_unless_it_comes_to_rest() {
        let status = |mut second: Solution, is_undetermined| {
            inherit(&ended(Status::Unbounded, 1e6, 1.0), &mut second, is_undetermined);
            second.status
        };
        assert_eq!(status(ended(Status::Stalled, 2e6, 1.0), false), Status::Unbounded);
        assert_eq!(status(ended(Status::Converged, 2e6, 1.0), true), Status::Unbounded);
        assert_eq!(status(ended(Status::Converged, 2e6, 1.0), false), Status::Converged);
        assert_eq!(status(ended(Status::Converged, 2e6, 0.5), true), Status::Converged);
    }

    #[test]
    fn a_runaway_leads_only_to_a_vague_minimum_on_its_own_side() {
        let runaway = ended(Status::Unbounded, 1e6, 1.0);
        let leads = |p, stderr| leads_to(&runaway, &ended(Status::Converged, p, 1.0), |_| stderr);
        assert!(leads(1e8, 1e15));
        assert!(!leads(1e8, 1e7) && !leads(-1e8, 1e15));
    }
}
