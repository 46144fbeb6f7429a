//! Gets a list of jobs done: on the calling thread, on several, or elsewhere.

use super::job::{Job, Origin, Outcome, Worker};
use super::policy::ROUND;
use super::{DataSets, OneDataSet};
use crate::local::{Goal, JOBS_AT_A_TIME, Observer};
use crate::objective::Task;
use crate::options::Options;
use crate::run::Pool;
use crate::status::Status;

/// Does jobs elsewhere, given the linear parameters and whether the jobs are new starts. It gives `None`
/// for a job that it had no time for, and for the whole list to stop the run.
pub type Delegate<'a> =
    &'a mut (dyn FnMut(&[usize], &[Job], bool) -> Option<Vec<Option<Outcome>>> + Send);

/// The means of a search.
pub struct Executor<'a> {
    pub options: &'a Options,
    /// The calling thread's.
    pub worker: &'a mut Worker,
    /// Present if there is one data set, whose jobs the threads may share.
    pub pool: Option<&'a Pool>,
    pub observer: Option<&'a mut (dyn Observer + 'a)>,
    pub delegate: Option<Delegate<'a>>,
    others: Vec<Worker>,
}

impl<'a> Executor<'a> {
    /// One that works on the calling thread alone.
    pub fn new(options: &'a Options, worker: &'a mut Worker) -> Self {
        Self { options, worker, pool: None, observer: None, delegate: None, others: Vec::new() }
    }

    /// The outcomes of `jobs`, in order. They count as progress if they `are_starts`.
    pub fn run(&mut self, sets: &mut dyn DataSets, jobs: &[Job], are_starts: bool) -> Vec<Outcome> {
        // A batch measures its progress in curves.
        let Some(pool) = self.pool else { return self.worker.run(sets, jobs, None) };
        let (task, hints) = sets.load(0);
        let (region, cancellation) = (task.region, task.cancellation);
        let advance = |jobs: &[Job]| cancellation.advance(if are_starts { jobs.len() } else { 0 });

        if let Some(delegate) = &mut self.delegate {
            let done =
                cancellation.check().ok().and_then(|()| delegate(task.linear, jobs, are_starts));
            let done = done.filter(|done| done.len() == jobs.len());
            if done.is_none() {
                cancellation.stop(Status::Interrupted);
            }
            // A delegate that ran out of time has left the clock to say so.
            let _ = cancellation.check();
            advance(jobs);
            let outcomes = done.unwrap_or_else(|| vec![None; jobs.len()]).into_iter();
            return outcomes.map(|done| done.unwrap_or_else(|| Outcome::blank(region))).collect();
        }

        // Shares fill the lanes, and are small enough to keep all threads busy to the end.
        let lanes = self.worker.solver.width(&task);
        let width = if jobs.iter().any(|job| job.goal == Goal::Explore) { lanes } else { 1 };
        // A round of short solves from one table takes less time than waking a thread.
        let is_tournament = |job: &Job| matches!(job.origin, Origin::Tournament(_));
        let is_brief = lanes > 1 && jobs.len() <= ROUND && !jobs.iter().any(is_tournament);
        let threads = if self.observer.is_some() || is_brief { 1 } else { pool.threads() };
        let even = if width > 1 { jobs.len().div_ceil(threads).min(JOBS_AT_A_TIME) } else { 1 };
        let shares = jobs.chunks(even.next_multiple_of(width));
        let mut outcomes = vec![Vec::new(); shares.len()];
        let count = threads.min(shares.len());

        let forks =
            (count > 1).then(|| (0..count).map(|_| task.fork()).collect::<Option<Vec<_>>>());
        if let Some(forks) = forks.flatten() {
            let size = self.others.len().max(count - 1);
            self.others.resize_with(size, || Worker::new(&task, self.options));
            let workers = [&mut *self.worker].into_iter().chain(&mut self.others);
            let seats = &mut workers.zip(forks).collect::<Vec<_>>();
            pool.run(
                cancellation,
                seats,
                shares.zip(&mut outcomes),
                |(worker, fork), (jobs, out)| {
                    *out = worker.run(&mut OneDataSet { task: fork.task(), hints }, jobs, None);
                    advance(jobs);
                },
            );
            return outcomes.into_iter().flatten().collect();
        }

        // Threads with no job of their own may share the sweeps of this one.
        let set = &mut OneDataSet { task: Task { pool: Some(pool), ..task }, hints };
        for (jobs, out) in shares.zip(&mut outcomes) {
            *out = match cancellation.status() {
                Ok(()) => self.worker.run(set, jobs, self.observer.as_deref_mut()),
                Err(_) => vec![Outcome::blank(region); jobs.len()],
            };
            advance(jobs);
        }
        outcomes.into_iter().flatten().collect()
    }
}
