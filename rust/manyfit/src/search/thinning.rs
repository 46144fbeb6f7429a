//! A long curve is first searched on a sample of its rows. Only the finalists need them all.

use super::evidence::Evidence;
use super::starts::Random;
use super::{Entry, Executor, Hints, Job, OneDataSet, Origin, Worker, search};
use crate::local::Goal;
use crate::objective::Task;
use crate::options::Options;
use crate::status::{Status, Stop};

/// The rows of the first sample. Each later one is `GROWTH` times as large, and none is more than
/// `LARGEST_SHARE` of the curve.
const FIRST_ROWS: usize = 2048;
const GROWTH: usize = 8;
const LARGEST_SHARE: f64 = 0.25;
/// The most minima of a sample that are solved on all rows, and the most that their costs may be,
/// as a multiple of the best.
const FINALISTS: usize = 3;
const RIVAL_COST: f64 = 1.5;
/// A sample stands for the curve if the cost of a row is at most this many times as high on all rows.
const MOST_DISAGREEMENT: f64 = 1.25;
/// It must also leave less than this share of the data's variance, or it may have missed the signal.
const MOST_UNEXPLAINED: f64 = 0.5;

/// A search on some of the rows.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub rows: usize,
    /// The least cost, for each row that has weight.
    cost_per_point: f64,
    has_settled: bool,
}

#[derive(Default)]
pub struct Thinning {
    /// The samples that have been taken.
    count: u32,
    /// The one whose finalists are being judged, or have been confirmed.
    last: Option<Sample>,
}

impl Thinning {
    /// Searches the next sample, if the curve is long enough for one, and appends its finalists to `jobs`.
    pub fn propose(
        &mut self,
        options: &Options,
        task: &Task<'_>,
        hints: Hints<'_>,
        evaluations: &mut u64,
        jobs: &mut Vec<Job>,
    ) -> Result<(), Status> {
        let (all, size) = (task.y.len(), FIRST_ROWS.saturating_mul(GROWTH.pow(self.count)));
        self.last = None;
        let is_long = options.thins && size as f64 <= LARGEST_SHARE * all as f64;
        let (Some(curve), Some(task)) = (task.curve().filter(|_| is_long), task.fork()) else {
            return Ok(());
        };
        self.count += 1;

        // One row at random from each stretch: a regular sample would alias a frequency.
        let random = &mut Random::new(options.seed, size as u64);
        let rows: Vec<usize> =
            (0..size).map(|k| k * all / size + random.below(all / size)).collect();
        let select = |values: &[f64]| {
            rows.iter().filter_map(|&i| values.get(i).copied()).collect::<Vec<_>>()
        };
        let (mut fork, mut residuals) = (task, curve.select(&rows));
        let whole = fork.task();
        let (y, weights) = (select(whole.y), select(hints.weights));
        let columns: Vec<_> = hints.columns.iter().map(|column| select(column)).collect();
        let columns: Vec<_> = columns.iter().map(Vec::as_slice).collect();
        let points = size - weights.iter().filter(|&&weight| weight == 0.0).count();
        let task = Task { residuals: &mut residuals, y: &y, points, ..whole };

        // The sample's own search must not thin again.
        let options = &Options { keep: 1, thins: false, ..options.without_starts() };
        let worker = &mut Worker::new(&task, options);
        let set = &mut OneDataSet {
            task,
            hints: Hints { columns: &columns, weights: &weights, ..hints },
        };
        let findings = search(&mut Executor::new(options, worker), set, &[0], None).swap_remove(0);
        set.task.cancellation.status()?;
        *evaluations += findings.evaluations * size as u64 / all as u64;

        let best = findings.entries[0].solution.cost;
        let is_rival =
            |entry: &&Entry| entry.solution.cost <= RIVAL_COST * best && best.is_finite();
        for (k, entry) in findings.entries.iter().filter(is_rival).take(FINALISTS).enumerate() {
            let origin = Origin::Point(entry.solution.p.clone(), entry.solution.magnitudes.clone());
            jobs.push(Job::new(origin, if k == 0 { Goal::Certify } else { Goal::Explore }, None));
        }
        self.last = Some(Sample {
            rows: size,
            cost_per_point: best / points as f64,
            has_settled: findings.stop == Stop::Settled,
        });
        Ok(())
    }

    /// Whether the `best` fit to all rows bears out the last sample's search.
    pub fn confirms(
        &self,
        task: &Task<'_>,
        hints: Hints<'_>,
        best: &Entry,
        evidence: Evidence,
    ) -> bool {
        let Some(sample) = self.last else { return false };
        let cost = best.solution.cost;
        evidence == Evidence::Conclusive
            || sample.has_settled
                && cost <= MOST_DISAGREEMENT * sample.cost_per_point * task.points as f64
                && 2.0 * cost
                    < MOST_UNEXPLAINED * super::evidence::spread(task, hints.weights, None).squares
    }

    /// The sample that the search ended on.
    pub fn confirmed(&self) -> Option<Sample> {
        self.last
    }
}
