//! One search, as a sequence of rounds: it proposes jobs, and absorbs their outcomes.

use std::sync::Arc;

use super::archive::{Archive, Entry};
use super::evidence::{self, Evidence};
use super::finishing::{Finishing, was_stopped};
use super::policy::{MANY_TERMS, Policy, ROUND};
use super::screen::linearity;
use super::starts::LazySampler;
use super::thinning::Thinning;
use super::{DataSets, Executor, Findings, Hints, Job, Origin, Outcome, Structure};
use super::{report, stopping};
use crate::local::Goal;
use crate::objective::{Loss, Task};
use crate::options::{Options, Starts};
use crate::statistics::Uncertainty;
use crate::status::{Status, Stop};

/// Starts that were given are solved this many at a time.
const GIVEN_AT_A_TIME: usize = 256 * ROUND;

/// What a search does next.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    /// Proposes new starts.
    Starting,
    /// Finishes the leaders of the last round.
    Leading,
    /// Decides whether to go on.
    Judging,
    /// Finishes the best minima, having stopped for this reason.
    Finishing(Stop),
    Done(Stop),
}

pub struct Search {
    data: usize,
    keep: usize,
    phase: Phase,
    archive: Archive,
    policy: Policy,
    structure: Option<Arc<Structure>>,
    thinning: Thinning,
    /// The linear parameters of a model that is not compiled, once they have been looked for.
    linear: Option<Vec<usize>>,
    finishing: Finishing,
    /// NaN where there is none; empty if there is none at all.
    guess: Vec<f64>,
    /// The end of the solve from a whole guess, as it was before any merging.
    local: Option<Entry>,
    is_convex: bool,
    costs: Vec<f64>,
    evaluations: u64,
}

impl Search {
    pub fn new(data: usize, options: &Options, structure: Option<Arc<Structure>>) -> Self {
        Self {
            data,
            keep: options.keep,
            phase: Phase::Starting,
            archive: Archive::new(options.keep),
            policy: Policy::default(),
            structure,
            thinning: Thinning::default(),
            linear: None,
            finishing: Finishing::default(),
            guess: Vec::new(),
            local: None,
            is_convex: false,
            costs: Vec::new(),
            evaluations: 0,
        }
    }

    /// Whether the jobs that it last proposed are new starts.
    pub fn awaits_starts(&self) -> bool {
        self.finishing.is_idle()
    }

    pub fn detected_linear(&self) -> Option<&[usize]> {
        self.linear.as_deref()
    }

    /// Appends the next round to `jobs`; nothing if the search is over.
    pub fn propose(
        &mut self,
        executor: &mut Executor<'_>,
        sets: &mut dyn DataSets,
        jobs: &mut Vec<Job>,
    ) {
        let before = jobs.len();
        while jobs.len() == before && !matches!(self.phase, Phase::Done(_)) {
            let (task, hints) = sets.load(self.data);
            let linear = self.linear.clone();
            let task = &mut Task { linear: linear.as_deref().unwrap_or(task.linear), ..task };
            let next =
                task.cancellation.status().and_then(|()| self.advance(executor, task, hints, jobs));
            self.phase = match (next, self.phase) {
                (Ok(next), _) => next,
                (Err(Status::TimeLimit), Phase::Finishing(stop))
                    if task.cancellation.use_reserve() =>
                {
                    Phase::Finishing(stop)
                }
                (Err(Status::TimeLimit), _) if task.cancellation.use_reserve() => {
                    Phase::Finishing(Stop::TimeLimit)
                }
                (Err(Status::TimeLimit), _) => Phase::Done(Stop::TimeLimit),
                (Err(_), _) => Phase::Done(Stop::Interrupted),
            };
        }
        for job in &mut jobs[before..] {
            job.data = self.data;
            if !matches!(job.origin, Origin::Point(..) | Origin::Tournament(_)) {
                job.structure.clone_from(&self.structure);
            }
        }
    }

    /// Does the work of the present phase, and returns the next.
    fn advance(
        &mut self,
        executor: &mut Executor<'_>,
        task: &mut Task<'_>,
        hints: Hints<'_>,
        jobs: &mut Vec<Job>,
    ) -> Result<Phase, Status> {
        let has_many_terms = self.has_many_terms();
        Ok(match self.phase {
            Phase::Starting => self.start(executor, task, hints, jobs)?,
            Phase::Leading => {
                let mut leaders = self.archive.leaders();
                // Until starts are drawn, only a better fit is worth the evaluations.
                leaders.retain(|&k| k == 0 || self.policy.progress.drawn > 0);
                self.finishing.propose(&mut self.archive, &leaders, has_many_terms, jobs);
                Phase::Judging
            }
            Phase::Judging if has_many_terms && self.finishing.set_aside(&mut self.archive) => {
                Phase::Leading
            }
            Phase::Judging => match self.judge(executor, task, hints)? {
                Some(stop) if hints.graph.is_none() && self.policy.progress.drawn == 0 => {
                    Phase::Done(stop)
                }
                stop if self.propose_neighbours(executor.options, task, hints, stop, jobs) => {
                    Phase::Leading
                }
                stop => stop.map_or(Phase::Starting, Phase::Finishing),
            },
            Phase::Finishing(stop) => {
                let solver = &mut executor.worker.solver;
                self.archive.merge_level_minima(|a, b| {
                    let (is_level, evaluations) = solver.is_level_between(task, a, b);
                    self.evaluations += evaluations;
                    is_level
                });
                let has_data = !task.y.is_empty();
                self.finishing.propose_finalists(
                    &mut self.archive,
                    self.keep,
                    has_data,
                    has_many_terms,
                    jobs,
                );
                if self.finishing.is_idle() { Phase::Done(stop) } else { Phase::Finishing(stop) }
            }
            done @ Phase::Done(_) => done,
        })
    }

    /// Proposes new starts: those that were given, or the guess, and then those of the policy.
    fn start(
        &mut self,
        executor: &mut Executor<'_>,
        task: &mut Task<'_>,
        hints: Hints<'_>,
        jobs: &mut Vec<Job>,
    ) -> Result<Phase, Status> {
        let (options, is_first) = (executor.options, self.policy.progress.starts == 0);
        let is_whole = hints.guess.iter().all(|value| !value.is_nan());
        let wanted = match &options.starts {
            Starts::Points(points) => return Ok(self.start_given(executor, task, points, jobs)),
            Starts::Count(1) if is_whole => {
                return Ok(self.start_given(executor, task, hints.guess, jobs));
            }
            Starts::Count(count) => *count,
            Starts::Auto => usize::MAX,
        };
        let is_costly = hints.graph.is_none();
        if is_first {
            if executor.pool.is_some() && wanted > 1 {
                task.cancellation.keep_reserve();
            }
            if hints.guess.iter().any(|value| !value.is_nan()) {
                self.guess = hints.guess.to_vec();
            }
            self.policy.progress.wants_rivals = self.keep > 1 && !is_costly;
        }
        if is_first && is_whole {
            self.policy.progress.starts = 1;
            jobs.push(Job::certify(hints.guess));
            if is_costly && wanted == usize::MAX {
                return Ok(Phase::Judging);
            }
        }
        if wanted == usize::MAX {
            if self.is_checking_guess() {
                jobs.extend(self.policy.checks_of_guess(self.evaluations));
                return Ok(Phase::Leading);
            }
            let (before, evaluations) = (jobs.len(), &mut self.evaluations);
            self.thinning.propose(options, task, hints, evaluations, jobs)?;
            if jobs.len() > before {
                self.policy.progress.starts += jobs.len() - before;
                return Ok(Phase::Leading);
            }
        }

        if is_costly && self.linear.is_none() {
            let (sampler, screen) =
                (LazySampler::new(task, hints, options.seed), executor.worker.screen(task));
            let detected = sampler.with(None, |sampler| linearity::detect(screen, task, sampler));
            let (linear, calls) = detected.unwrap_or_default();
            (self.linear, self.structure) = (Some(linear), None);
            self.evaluations += calls;
            return Ok(Phase::Starting);
        }
        let structure = self.structure(executor, task, hints)?;
        if executor.pool.is_some() {
            task.cancellation.expect(if wanted == usize::MAX {
                stopping::budget(&structure)
            } else {
                wanted
            });
        }
        if self.policy.progress.starts == 0 && !self.guess.is_empty() {
            self.policy.progress.starts = 1;
            jobs.push(self.policy.completion(task, hints.guess));
        }
        self.is_convex = !is_costly
            && structure.dimension == 0
            && task.constraints.is_none()
            && task.loss.0 == Loss::Linear;
        let (wanted, done) = match wanted {
            usize::MAX if self.is_convex => (1, Stop::Settled),
            _ => (wanted, Stop::StartsDone),
        };
        let left = if wanted == usize::MAX { wanted } else { wanted - self.policy.progress.starts };
        jobs.extend(self.policy.round(task, &structure, &self.archive, left));
        Ok(if self.policy.progress.starts >= wanted {
            Phase::Finishing(done)
        } else {
            Phase::Leading
        })
    }

    /// Proposes the next of the `points` that the caller gave.
    fn start_given(
        &mut self,
        executor: &Executor<'_>,
        task: &Task<'_>,
        points: &[f64],
        jobs: &mut Vec<Job>,
    ) -> Phase {
        let (n, first) = (task.region.n, self.policy.progress.starts);
        let count = points.len() / n;
        self.policy.progress.starts = count.min(first + GIVEN_AT_A_TIME);
        self.guess = points[..n].to_vec();
        if count == 1 {
            jobs.push(Job::certify(points));
        } else {
            if executor.pool.is_some() && first == 0 {
                task.cancellation.expect(count);
                task.cancellation.keep_reserve();
            }
            let explore =
                |p: &[f64]| Job::new(Origin::Point(p.to_vec(), Vec::new()), Goal::Explore, None);
            jobs.extend(
                points[first * n..self.policy.progress.starts * n].chunks_exact(n).map(explore),
            );
        }
        if self.policy.progress.starts == count {
            Phase::Finishing(Stop::StartsDone)
        } else {
            Phase::Starting
        }
    }

    /// Whether the only start so far is a guess that left nothing but noise in a costly model.
    fn is_checking_guess(&self) -> bool {
        self.policy.progress.starts == 1 && self.costs.len() == 1 && self.has_sound_guess()
    }

    fn has_sound_guess(&self) -> bool {
        let is_from_guess = |best: &Entry| best.is_minimum() && best.first == 0;
        !self.guess.is_empty()
            && self.policy.progress.drawn == 0
            && self.policy.progress.evidence >= Evidence::Explained
            && self.archive.best_level().any(is_from_guess)
    }

    fn structure(
        &mut self,
        executor: &mut Executor<'_>,
        task: &mut Task<'_>,
        hints: Hints<'_>,
    ) -> Result<Arc<Structure>, Status> {
        if let Some(structure) = &self.structure {
            return Ok(Arc::clone(structure));
        }
        let (sampler, screen) =
            (LazySampler::new(task, hints, executor.options.seed), executor.worker.screen(task));
        let structure = sampler.with(None, |sampler| Structure::new(screen, task, hints, sampler));
        self.evaluations += screen.take_evaluations();
        Ok(Arc::clone(self.structure.insert(Arc::new(structure?))))
    }

    /// Why to stop now, if the search should.
    fn judge(
        &mut self,
        executor: &mut Executor<'_>,
        task: &mut Task<'_>,
        hints: Hints<'_>,
    ) -> Result<Option<Stop>, Status> {
        let (options, Some(best)) = (executor.options, self.archive.entries.first()) else {
            return Ok(None);
        };
        let is_known = best.is_finished() && best.solution.violation == 0.0;
        if is_known && self.policy.progress.follow(&best.solution) {
            self.policy.progress.evidence = Evidence::default();
            if options.starts == Starts::Auto {
                let (structure, screen) = (self.structure.as_deref(), executor.worker.screen(task));
                let weighed = evidence::weigh(screen, task, options, hints, structure, best);
                self.evaluations += screen.take_evaluations();
                // A callback that gives up at one point leaves the search without evidence.
                self.policy.progress.evidence = weighed
                    .or_else(|_| task.cancellation.status().map(|()| Evidence::default()))?;
                let is_poor = self.policy.progress.evidence == Evidence::Structured
                    && evidence::can_tell(task);
                self.policy.progress.is_on_plateau =
                    is_poor && best.is_flat() && hints.graph.is_some();
            }
        }
        if options.starts != Starts::Auto {
            return Ok(None);
        }
        // No start can meet linear constraints that contradict each other.
        let is_hopeless =
            best.solution.cost == f64::INFINITY && best.solution.status == Status::Infeasible;
        if is_hopeless || self.thinning.confirms(task, hints, best, self.policy.progress.evidence) {
            return Ok(Some(Stop::Settled));
        }
        if self.policy.progress.drawn == 0 {
            let is_checked =
                hints.graph.is_none() && self.policy.progress.starts > 1 && self.has_sound_guess();
            return Ok(is_checked.then_some(Stop::Settled));
        }
        let structure = self.structure(executor, task, hints)?;
        Ok(self.policy.progress.verdict(&structure, &self.archive))
    }

    /// Proposes starts around the best entry, before the search would `stop`. Returns whether there are any.
    fn propose_neighbours(
        &mut self,
        options: &Options,
        task: &Task<'_>,
        hints: Hints<'_>,
        stop: Option<Stop>,
        jobs: &mut Vec<Job>,
    ) -> bool {
        let (Some(structure), Some(best)) = (&self.structure, self.archive.entries.first()) else {
            return false;
        };
        // Among fringes, no other start is as likely to do better.
        if !(stop.is_some() || structure.has_fringes && options.starts == Starts::Auto) {
            return false;
        }
        let sampler = LazySampler::new(task, hints, options.seed);
        let neighbours = self.policy.neighbours(task, structure, &sampler, best);
        jobs.extend_from_slice(&neighbours);
        !neighbours.is_empty()
    }

    /// Whether the model is a sum of so many terms that some of them can always fit the noise.
    fn has_many_terms(&self) -> bool {
        self.structure.as_ref().is_some_and(|structure| structure.term_count() >= MANY_TERMS)
    }

    /// Enters the outcomes of the round that it proposed, in order.
    pub fn absorb<'a>(&mut self, outcomes: impl Iterator<Item = (Outcome, &'a Job)>) {
        let are_starts = self.awaits_starts();
        for (mut outcome, job) in outcomes {
            self.evaluations += outcome.solution.evaluations;
            if was_stopped(&outcome.solution) {
                outcome.uncertainty = None;
            }
            if are_starts {
                self.enter_start(outcome, job);
            } else {
                self.finishing.enter(outcome, &mut self.archive);
            }
        }
    }

    fn enter_start(&mut self, mut outcome: Outcome, job: &Job) {
        let solution = &mut outcome.solution;
        if was_stopped(solution) && solution.cost == f64::INFINITY {
            return;
        }
        // Phases are brought into the turn around their guess, so that like ends can merge.
        let periods = self.structure.iter().flat_map(|structure| &structure.periods);
        let is_given = matches!(job.origin, Origin::Point(..));
        for (j, period) in periods.enumerate().filter(|_| !is_given) {
            let middle = self.guess.get(j).copied().filter(|guess| !guess.is_nan()).unwrap_or(0.0);
            solution.p[j] -=
                period.map_or(0.0, |period| period * ((solution.p[j] - middle) / period).round());
        }
        let index = self.costs.len();
        self.costs.push(if solution.violation == 0.0 { solution.cost } else { f64::INFINITY });
        let entry = Entry::new(outcome, index, job.origin.is_fresh());
        if index == 0 && is_given && entry.is_finished() && !self.guess.is_empty() {
            self.local = Some(entry.clone());
        }
        self.archive.insert(entry);
    }

    pub fn conclude(self, sets: &mut dyn DataSets) -> Findings {
        let has_many_terms = self.has_many_terms();
        let Self { mut archive, structure, .. } = self;
        archive.spread_divergence();
        let passed_over = has_many_terms.then(|| self.finishing.conclude(&mut archive)).flatten();
        let best_hits = archive.best_level().map(|entry| entry.hits).sum();
        let stop = if let Phase::Done(stop) = self.phase { stop } else { Stop::Interrupted };
        let has_data = archive.entries.len() > 1 && !sets.task(self.data).y.is_empty();

        // A run that was cut short reports its best point, but claims nothing that was not certified.
        let is_open = |best: &Entry| {
            !best.is_finished()
                || best.solution.status == Status::EvaluationLimit && !stop.is_complete()
        };
        if archive.entries.first().is_none_or(is_open)
            && !archive.entries.iter().any(Entry::is_minimum)
        {
            let task = sets.task(self.data);
            if archive.entries.is_empty() {
                archive.insert(Entry::new(Outcome::blank(task.region), 0, false));
            }
            let (region, best) = (task.region, &mut archive.entries[0]);
            best.solution.status = match stop {
                Stop::TimeLimit => Status::TimeLimit,
                Stop::Interrupted => Status::Interrupted,
                _ if best.solution.status.is_success() => Status::Stalled,
                _ => best.solution.status,
            };
            let free = (0..region.n).filter(|&j| !region.is_pinned(j)).count();
            let dof = task.points.saturating_sub(free);
            best.uncertainty = Some(Uncertainty { dof, ..Uncertainty::unknown(region.n) });
        }
        let is_signed =
            |j: usize| structure.as_ref().is_none_or(|structure| structure.periods[j].is_none());
        let has_guess = !self.guess.is_empty();
        let mut entries = report::rank(archive, has_guess, is_signed);
        if let Some(local) = self.local {
            report::promote(local, &mut entries);
        }
        let from_guess = entries.iter().find(|entry| has_guess && entry.first == 0).cloned();
        Findings {
            entries: report::select(entries, self.keep, has_data),
            from_guess,
            best_hits,
            costs: self.costs,
            evaluations: self.evaluations,
            stop,
            evidence: self.policy.progress.evidence,
            passed_over,
            is_convex: self.is_convex,
            has_checked_guess: self.policy.progress.drawn == 0,
            sample: self.thinning.confirmed(),
        }
    }
}
