//! The global search: rounds of local solves, merged into a list of distinct minima.
//!
//! Starts are only explored, to a loose tolerance. The best distinct ends are then finished: solved
//! to the full tolerance, tested for being minima and given error bars.

mod archive;
mod executor;
mod job;
mod linearity;
mod policy;
mod screen;
mod starts;

pub use archive::{Archive, Entry, same_level};
pub use executor::{Delegate, Executor};
pub use job::{Job, Outcome, Worker};
pub use screen::Tournament;

use crate::expr::{Graph, NodeId};
use crate::local::Solution;
use crate::objective::Loss;
use crate::objective::Task;
use crate::options::Starts;
use crate::search::starts::{DataScales, Recipe, StartSampler};
use crate::statistics::Uncertainty;
use crate::status::{Status, Stop};
use policy::{Policy, ROUND};

/// What is known of a problem beyond its values.
#[derive(Clone, Copy)]
pub struct Hints<'a> {
    /// NaN where there is none.
    pub guess: &'a [f64],
    /// The model's graph and roots, if it was compiled.
    pub graph: Option<(&'a Graph, &'a [NodeId])>,
    /// The data variables, and what the model is fitted to.
    pub columns: &'a [&'a [f64]],
    pub y: &'a [f64],
}

impl Hints<'_> {
    /// Calls `use_sampler` with the distribution of starts.
    pub fn with_sampler<T>(
        &self,
        task: &mut Task<'_>,
        seed: u64,
        use_sampler: impl FnOnce(&mut Task<'_>, &StartSampler<'_>) -> T,
    ) -> T {
        let (region, linear) = (task.region, task.linear);
        let scales = DataScales::new(self.columns, self.y);
        let recipe = self.graph.map(|(graph, roots)| Recipe::new(graph, roots, region, linear));
        use_sampler(
            task,
            &StartSampler::new(region, self.guess, &scales, recipe.as_ref(), linear, seed),
        )
    }

    fn has_guess(&self) -> bool {
        self.guess.iter().any(|value| !value.is_nan())
    }
}

/// What a search found.
pub struct Findings {
    /// Finished entries, best first; never empty. Only the first may be other than a minimum.
    pub entries: Vec<Entry>,
    /// The starts that reached the best cost, at whichever point.
    pub best_hits: usize,
    /// The cost at which each start ended; infinite if it ended infeasible.
    pub costs: Vec<f64>,
    pub evaluations: u64,
    pub stop: Stop,
}

/// Searches for the best minima of `task`.
pub fn search(executor: &mut Executor<'_>, task: &mut Task<'_>, hints: Hints<'_>) -> Findings {
    let (options, n) = (executor.options, task.region.n);
    let mut search = Search {
        executor,
        archive: Archive::new(options.keep),
        costs: Vec::new(),
        evaluations: 0,
        periods: vec![None; n],
    };
    let stop = match &options.starts {
        Starts::Points(points) => search.solve_points(task, points),
        Starts::Count(1) if hints.guess.iter().all(|value| !value.is_nan()) => {
            search.solve_points(task, hints.guess)
        }
        _ => search.solve_drawn(task, hints),
    };
    search.conclude(task, stop, hints.has_guess() || matches!(options.starts, Starts::Points(_)))
}

struct Search<'a, 'b> {
    executor: &'a mut Executor<'b>,
    archive: Archive,
    costs: Vec<f64>,
    evaluations: u64,
    /// For a parameter that is a free phase: its period, and the middle of the turn to report it in.
    periods: Vec<Option<(f64, f64)>>,
}

impl Search<'_, '_> {
    fn solve_points(&mut self, task: &mut Task<'_>, points: &[f64]) -> Stop {
        let n = task.region.n;
        if points.len() == n {
            self.start(task, None, &[Job::Certify(points.to_vec(), Vec::new())]);
            return Stop::StartsDone;
        }
        let cancellation = task.cancellation;
        self.executor.expect(task, points.len() / n);
        for batch in points.chunks(256 * ROUND * n).take_while(|_| cancellation.status().is_ok()) {
            let jobs: Vec<_> =
                batch.chunks_exact(n).map(|point| Job::Explore(point.to_vec())).collect();
            self.start(task, None, &jobs);
        }
        self.finish_best(task);
        Stop::StartsDone
    }

    fn solve_drawn(&mut self, task: &mut Task<'_>, hints: Hints<'_>) -> Stop {
        let seed = self.executor.options.seed;
        let detected = hints.graph.is_none().then(|| {
            let solver = &mut self.executor.workers[0].solver;
            hints
                .with_sampler(task, seed, |task, sampler| linearity::detect(solver, task, sampler))
                .unwrap_or_default()
        });
        self.evaluations += detected.as_ref().map_or(0, |detected| detected.1);
        let linear = detected.as_ref().map_or(task.linear, |detected| &detected.0);
        let task = &mut Task { linear, ..task.reborrow() };
        hints.with_sampler(task, seed, |task, sampler| {
            let region = task.region;
            for j in (0..region.n).filter(|&j| {
                region.total() == region.n
                    && region.lower[j].is_infinite()
                    && region.upper[j].is_infinite()
            }) {
                self.periods[j] = sampler.period(j).map(|period| {
                    (period, if hints.guess[j].is_nan() { 0.0 } else { hints.guess[j] })
                });
            }
            let stop = self.run_rounds(task, sampler, hints);
            self.finish_best(task);
            stop
        })
    }

    fn run_rounds(
        &mut self,
        task: &mut Task<'_>,
        sampler: &StartSampler<'_>,
        hints: Hints<'_>,
    ) -> Stop {
        let has_nonlinear_constraints = task.constraints.is_some();
        let is_convex = hints.graph.is_some()
            && sampler.dimension() == 0
            && !has_nonlinear_constraints
            && task.loss.0 == Loss::Linear;
        let (wanted, done) = match self.executor.options.starts {
            Starts::Count(count) => (count, Stop::StartsDone),
            _ => (if is_convex { 1 } else { usize::MAX }, Stop::Settled),
        };
        let mut policy = Policy::new(sampler, has_nonlinear_constraints);
        self.executor.expect(task, if wanted == usize::MAX { policy.budget() } else { wanted });
        while policy.starts < wanted && task.cancellation.status().is_ok() {
            let size = if wanted == usize::MAX {
                ROUND
            } else {
                (policy.starts / 4).clamp(ROUND, 256 * ROUND)
            };
            let mut jobs = policy.round(size.min(wanted - policy.starts), &self.archive);
            if self.costs.is_empty() && hints.has_guess() {
                match &mut jobs[0] {
                    Job::Screen(tournament) if hints.guess.iter().any(|value| value.is_nan()) => {
                        tournament.solves_linear &= task
                            .linear
                            .iter()
                            .all(|&j| hints.guess[j].is_nan() || task.region.is_pinned(j));
                        tournament.imposed = Some(hints.guess.to_vec());
                    }
                    job => *job = Job::Certify(hints.guess.to_vec(), Vec::new()),
                }
            }
            self.start(task, Some(sampler), &jobs);
            // Solves cut short in a slow valley all differ; finishing the best shows where it leads.
            let leaders = self
                .archive
                .entries
                .iter()
                .enumerate()
                .take(3)
                .filter(|(k, entry)| *k == 0 || !entry.solution.status.is_success());
            let leaders: Vec<_> = leaders
                .filter(|(_, entry)| !entry.is_finished() && entry.solution.violation == 0.0)
                .map(|(k, _)| k)
                .collect();
            self.finish(task, &leaders);

            let is_hopeless = self.archive.entries.first().is_some_and(|entry| {
                entry.solution.cost == f64::INFINITY && entry.solution.status == Status::Infeasible
            });
            if wanted == usize::MAX
                && let Some(stop) = policy.verdict(&self.archive).or(is_hopeless.then_some(done))
            {
                return stop;
            }
        }
        done
    }

    /// Does `jobs` as new starts, and enters their outcomes in order.
    fn start(&mut self, task: &mut Task<'_>, sampler: Option<&StartSampler<'_>>, jobs: &[Job]) {
        for (job, mut outcome) in jobs.iter().zip(self.executor.run(task, sampler, jobs, true)) {
            let solution = &mut outcome.solution;
            self.evaluations += solution.evaluations;
            if was_stopped(solution) && solution.cost == f64::INFINITY {
                continue;
            }
            if outcome.uncertainty.is_none() {
                for (p, &(period, middle)) in solution
                    .p
                    .iter_mut()
                    .zip(&self.periods)
                    .filter_map(|(p, period)| Some((p, period.as_ref()?)))
                {
                    *p -= period * ((*p - middle) / period).round();
                }
            }
            let (index, is_fresh) =
                (self.costs.len(), !matches!(job, Job::Screen(Tournament { base: Some(_), .. })));
            self.costs.push(if solution.violation == 0.0 { solution.cost } else { f64::INFINITY });
            self.archive.insert(Entry::new(outcome, index, is_fresh));
        }
    }

    /// Finishes entries, best first, until as many minima as were asked for lead the archive.
    fn finish_best(&mut self, task: &mut Task<'_>) {
        let keep = self.executor.options.keep;
        let mut failures = 0;
        while task.cancellation.status().is_ok() && failures < keep.saturating_add(8) {
            let (mut chosen, mut count) = (Vec::new(), 0);
            for (k, entry) in self.archive.entries.iter().enumerate() {
                // Mirror images of the best compete for first place.
                let is_tied = |known: &Entry| same_level(&known.solution, &entry.solution);
                let is_rival = is_tied(&self.archive.entries[0]) && k < 8;
                if count >= keep && !is_rival || k > 0 && entry.solution.violation > 0.0 {
                    break;
                }
                // A solve that was going nowhere is taken up again only if it is among the very best.
                let is_promising =
                    entry.solution.status.is_success() || k < 2 || count == 0 && k < 8;
                // One finished point of a valley may account for the others, so they wait their turn.
                let must_wait =
                    chosen.last().is_some_and(|&last: &usize| is_tied(&self.archive.entries[last]));
                if !entry.is_finished()
                    && is_promising
                    && !must_wait
                    && entry.solution.cost.is_finite()
                {
                    chosen.push(k);
                }
                count += usize::from(entry.solution.status.is_success());
            }
            if chosen.is_empty() {
                break;
            }
            failures += self.finish(task, &chosen);
            self.merge_neighbours(task);
        }
    }

    /// Solves the entries at these ascending positions to the end. Returns how many were no minima.
    fn finish(&mut self, task: &mut Task<'_>, positions: &[usize]) -> usize {
        let mut entries: Vec<_> =
            positions.iter().rev().map(|&k| self.archive.entries.remove(k)).collect();
        entries.reverse();
        let jobs: Vec<_> = entries
            .iter()
            .map(|entry| Job::Certify(entry.solution.p.clone(), entry.solution.ranges.clone()))
            .collect();
        let outcomes =
            if jobs.is_empty() { Vec::new() } else { self.executor.run(task, None, &jobs, false) };
        let mut failures = 0;
        for (mut entry, Outcome { mut solution, uncertainty }) in entries.into_iter().zip(outcomes)
        {
            self.evaluations += solution.evaluations;
            if !was_stopped(&solution) {
                if is_still_running(&entry.solution, &solution, uncertainty.as_ref()) {
                    (solution.status, solution.culprit) =
                        (Status::Unbounded, entry.solution.culprit);
                }
                solution.iterations += entry.solution.iterations;
                failures += usize::from(!solution.status.is_success());
                // A model that fails at random may fail at a point where it has worked before.
                if solution.cost.is_finite() {
                    entry.solution = solution;
                } else {
                    entry.solution.status = solution.status;
                }
                entry.uncertainty = uncertainty;
            }
            self.archive.insert(entry);
        }
        failures
    }

    /// Merges minima of one cost with no rise between them: a minimum of higher order is so flat
    /// that solves stop at different places in it.
    fn merge_neighbours(&mut self, task: &mut Task<'_>) {
        let mut k = 1;
        while k < self.archive.entries.len() {
            let (entries, solver) = (&self.archive.entries, &mut self.executor.workers[0].solver);
            let entry = &entries[k];
            let before = (0..k)
                .rev()
                .take_while(|&i| {
                    entry.is_minimum() && same_level(&entries[i].solution, &entry.solution)
                })
                .take(16);
            solver.sampler.evaluator.restart(None);
            let twin = before
                .filter(|&i| entries[i].is_minimum())
                .find(|&i| solver.is_level_between(task, &entries[i].solution, &entry.solution));
            self.evaluations += solver.sampler.evaluator.count;
            match twin {
                Some(i) => {
                    let entry = self.archive.entries.remove(k);
                    self.archive.entries[i].absorb(entry);
                }
                None => k += 1,
            }
        }
    }

    fn conclude(self, task: &Task<'_>, stop: Stop, prefers_first: bool) -> Findings {
        let Self { executor, mut archive, costs, evaluations, periods } = self;
        archive.spread_runaways();
        let stopped = task.cancellation.status().err();
        let best_hits = archive.best_level().map(|entry| entry.hits).sum();
        if archive.entries.is_empty() {
            archive.insert(Entry::new(Outcome::blank(task.region), 0, false));
        }
        // A run that was cut short reports its best point, but claims nothing that was not certified.
        let has_minimum = archive.entries.iter().any(Entry::is_minimum);
        let best = &mut archive.entries[0];
        if !best.is_finished() && !has_minimum {
            best.solution.status = stopped.unwrap_or(if best.solution.status.is_success() {
                Status::Stalled
            } else {
                best.solution.status
            });
            best.uncertainty = Some(Uncertainty::unknown(task.region.n));
        }

        let mut entries = archive.into_ranking(prefers_first, |j| periods[j].is_none());
        let mut position = 0;
        entries.retain(|entry| std::mem::replace(&mut position, 1) == 0 || entry.is_minimum());
        entries.truncate(executor.options.keep.max(1));
        let stop = match stopped {
            Some(Status::TimeLimit) => Stop::TimeLimit,
            Some(_) => Stop::Interrupted,
            None => stop,
        };
        Findings { entries, best_hits, costs, evaluations, stop }
    }
}

/// Whether a parameter that ran away in the `first` solve has not come to rest in the `second`, whose
/// fresh start hides the growth.
fn is_still_running(
    first: &Solution,
    second: &Solution,
    uncertainty: Option<&Uncertainty>,
) -> bool {
    let (Status::Unbounded, Some(j)) = (first.status, first.culprit) else { return false };
    let is_flat = uncertainty.is_some_and(|uncertainty| uncertainty.undetermined.contains(&true));
    let is_as_far = second.p[j].abs() >= 0.5 * first.p[j].abs();
    let is_as_high = second.cost > 0.99 * first.cost;
    second.violation == 0.0
        && if second.status.is_success() { is_flat && is_as_high } else { is_as_far || is_as_high }
}

fn was_stopped(solution: &Solution) -> bool {
    matches!(solution.status, Status::TimeLimit | Status::Interrupted)
}
