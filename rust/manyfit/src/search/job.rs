//! One unit of a search's work, and the worker that does it.

use std::sync::Arc;

use super::screen::{Draws, Growth, Materials, Screen, Tournament, decades};
use super::starts::{LazySampler, StartSampler};
use super::{DataSets, Structure};
use crate::local::{Goal, LocalJob, LocalSolver, Observer, Solution};
use crate::objective::Task;
use crate::options::Options;
use crate::region::Region;
use crate::statistics::Uncertainty;
use crate::status::Status;

/// How a job finds its start.
#[derive(Clone, Debug, PartialEq)]
pub enum Origin {
    /// It is given, with the magnitudes that its parameters have had (or none).
    Point(Vec<f64>, Vec<f64>),
    /// The winner of a tournament.
    Tournament(Tournament),
    /// The candidate of this index, with its parameters scanned over the decades.
    Scan(u64),
    /// From a table, a term at a time.
    Growth(Draws),
    /// This minimum, with the term of this number moved to a place from a table.
    Exchange(Vec<f64>, usize, Draws),
    /// This minimum, with the term of this number moved to make the split of this rank.
    Split(Vec<f64>, usize, usize),
}

impl Origin {
    /// Whether it owes nothing to earlier results.
    pub(super) fn is_fresh(&self) -> bool {
        !matches!(
            self,
            Self::Exchange(..)
                | Self::Split(..)
                | Self::Tournament(Tournament { base: Some(_), .. })
        )
    }
}

/// A start to be found and solved from. Its outcome depends on nothing but the problem and the job.
#[derive(Clone)]
pub struct Job {
    /// How it finds its start.
    pub origin: Origin,
    /// How far it goes.
    pub goal: Goal,
    /// The solve gives up after about this many evaluations.
    pub evaluation_limit: Option<u64>,
    /// The number of its data set.
    pub(crate) data: usize,
    /// That of the data set, if it is at hand. Otherwise a worker finds it again.
    pub(crate) structure: Option<Arc<Structure>>,
}

impl Job {
    /// A job on the only data set.
    pub fn new(origin: Origin, goal: Goal, evaluation_limit: Option<u64>) -> Self {
        Self { origin, goal, evaluation_limit, data: 0, structure: None }
    }

    /// The job that solves from `p` to the end.
    pub fn certify(p: &[f64]) -> Self {
        Self::new(Origin::Point(p.to_vec(), Vec::new()), Goal::Certify, None)
    }
}

/// What a job found.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// The end of the solve.
    pub solution: Solution,
    /// Present if the job was to certify.
    pub uncertainty: Option<Uncertainty>,
}

impl Outcome {
    /// That of a job not done.
    pub fn blank(region: &Region) -> Self {
        Self { solution: Solution::new(region), uncertainty: None }
    }
}

/// One thread's workspace.
pub struct Worker {
    pub solver: LocalSolver,
    /// Those of the curves of a batch that it has finished.
    pub evaluations: u64,
    screen: Option<Screen>,
    growth: Growth,
    options: Options,
}

impl Worker {
    /// A worker for tasks like this one.
    pub fn new(task: &Task<'_>, options: &Options) -> Self {
        Self {
            solver: LocalSolver::new(task, options),
            evaluations: 0,
            screen: None,
            growth: Growth::default(),
            options: options.without_starts(),
        }
    }

    pub fn screen(&mut self, task: &Task<'_>) -> &mut Screen {
        self.screen.get_or_insert_with(|| Screen::new(task, &self.options))
    }

    /// Finds the starts of `jobs`, and solves from them together. Returns their outcomes in order.
    pub fn run(
        &mut self,
        sets: &mut dyn DataSets,
        jobs: &[Job],
        observer: Option<&mut (dyn Observer + '_)>,
    ) -> Vec<Outcome> {
        let Some(n) = jobs.first().map(|job| sets.task(job.data).region.n) else {
            return Vec::new();
        };
        let mut starts = vec![f64::NAN; jobs.len() * n];
        // For each job: the evaluations that its start took, and why it has none, if so.
        let mut screenings = Vec::with_capacity(jobs.len());
        for jobs in jobs.chunk_by(|a, b| a.data == b.data) {
            let starts = &mut starts[screenings.len() * n..];
            self.find_starts(sets, jobs, starts, &mut screenings);
        }

        let numbers: Vec<usize> = (0..jobs.len()).filter(|&k| screenings[k].1.is_ok()).collect();
        let local = |&k: &usize| {
            let Job { origin, goal, evaluation_limit, data, .. } = &jobs[k];
            let magnitudes =
                if let Origin::Point(_, magnitudes) = origin { &magnitudes[..] } else { &[] };
            let (p, evaluation_limit) = (&starts[k * n..][..n], *evaluation_limit);
            LocalJob { data: *data, p, magnitudes, goal: *goal, evaluation_limit }
        };
        let mut outcomes = vec![None; jobs.len()];
        let locals: Vec<_> = numbers.iter().map(local).collect();
        self.solver.solve(sets, &locals, observer, &mut |k, solution, uncertainty| {
            let (solution, uncertainty) = (solution.clone(), uncertainty.cloned());
            outcomes[numbers[k]] = Some(Outcome { solution, uncertainty });
        });

        let mut complete = Vec::with_capacity(jobs.len());
        for ((outcome, job), (evaluations, screened)) in
            outcomes.into_iter().zip(jobs).zip(screenings)
        {
            let mut outcome = outcome.unwrap_or_else(|| Outcome::blank(sets.task(job.data).region));
            outcome.solution.status = screened.err().unwrap_or(outcome.solution.status);
            outcome.solution.evaluations += evaluations;
            complete.push(outcome);
        }
        complete
    }

    /// Writes the starts of `jobs`, which are on one data set.
    fn find_starts(
        &mut self,
        sets: &mut dyn DataSets,
        jobs: &[Job],
        starts: &mut [f64],
        screenings: &mut Vec<(u64, Result<(), Status>)>,
    ) {
        let (mut task, hints) = sets.load(jobs[0].data);
        let sampler = LazySampler::new(&task, hints, self.options.seed);
        let mut found_again = None;
        for (job, start) in jobs.iter().zip(starts.chunks_exact_mut(task.region.n)) {
            if let Origin::Point(p, _) = &job.origin {
                start.copy_from_slice(p);
                screenings.push((0, Ok(())));
                continue;
            }
            let Self { solver, screen, growth, options, .. } = self;
            let (task, screen) = (&mut task, screen);
            let screen = screen.get_or_insert_with(|| Screen::new(task, options));
            let mut find = || {
                task.cancellation.status()?;
                if let Origin::Tournament(tournament) = &job.origin {
                    return sampler
                        .with(None, |sampler| tournament.run(screen, task, sampler, start));
                }
                if let Origin::Scan(index) = job.origin {
                    return sampler.with(None, |sampler| {
                        decades::scan(screen, task, hints, sampler, index, start)
                    });
                }
                if job.structure.is_none() && found_again.is_none() {
                    let find =
                        |sampler: &StartSampler<'_>| Structure::new(screen, task, hints, sampler);
                    found_again = Some(sampler.with(None, find)?);
                    screen.take_evaluations();
                }
                let structure = job.structure.as_deref().or(found_again.as_ref());
                let structure = structure.ok_or(Status::NotFinite)?;
                let terms = structure.terms.as_ref().ok_or(Status::NotFinite)?;
                let (sampler, weights) = (&sampler, hints.weights);
                let with = &mut Materials { screen, solver, structure, terms, sampler, weights };
                let built = match &job.origin {
                    Origin::Exchange(base, term, draws) => {
                        start.copy_from_slice(base);
                        growth.exchange(with, task, *term, *draws, start)
                    }
                    Origin::Split(base, term, rank) => {
                        start.copy_from_slice(base);
                        Growth::split(with, task, *term, *rank, start)
                    }
                    Origin::Growth(draws) => growth.grow(with, task, job.data, *draws, start),
                    Origin::Point(..) | Origin::Tournament(_) | Origin::Scan(_) => Ok(()),
                };
                terms.sort(task.linear, start);
                built
            };
            let screened = find();
            screenings.push((screen.take_evaluations(), screened));
        }
    }
}
