//! Gets a list of jobs done: on the calling thread, on several, or elsewhere.

use super::job::{Job, Outcome, Worker};
use crate::local::Observer;
use crate::objective::Task;
use crate::options::Options;
use crate::run::Pool;
use crate::search::starts::StartSampler;
use crate::status::Status;

/// Does jobs elsewhere, given the linear parameters. `None` stops the run.
pub type Delegate<'a> = &'a mut (dyn FnMut(&[usize], &[Job]) -> Option<Vec<Outcome>> + Send);

/// The means of a search.
pub struct Executor<'a> {
    pub options: &'a Options,
    /// At least one. More are added as threads need them.
    pub workers: &'a mut Vec<Worker>,
    pub pool: Option<&'a Pool>,
    pub observer: Option<&'a mut (dyn Observer + 'a)>,
    pub delegate: Option<Delegate<'a>>,
    /// Whether progress is measured in starts, as it is not in a batch.
    pub counts_starts: bool,
}

impl Executor<'_> {
    /// Says how many starts there will be at most.
    pub fn expect(&self, task: &Task<'_>, starts: usize) {
        if self.counts_starts {
            task.cancellation.expect(starts);
        }
    }

    /// The outcomes of `jobs`, in order. They count as progress if they `are_starts`.
    pub fn run(
        &mut self,
        task: &mut Task<'_>,
        sampler: Option<&StartSampler<'_>>,
        jobs: &[Job],
        are_starts: bool,
    ) -> Vec<Outcome> {
        let (region, cancellation, are_starts) =
            (task.region, task.cancellation, are_starts && self.counts_starts);
        let mut outcomes = vec![Outcome::blank(region); jobs.len()];
        if let Some(delegate) = &mut self.delegate {
            match cancellation.check().is_ok().then(|| delegate(task.linear, jobs)).flatten() {
                Some(done) if done.len() == jobs.len() => outcomes = done,
                _ => cancellation.stop(Status::Interrupted),
            }
            cancellation.advance(if are_starts { jobs.len() } else { 0 });
            return outcomes;
        }

        if let Some(pool) =
            self.pool.filter(|pool| pool.threads() > 1 && jobs.len() > 1 && self.observer.is_none())
        {
            let count = pool.threads().min(jobs.len());
            if let Some(forks) = (0..count).map(|_| task.fork()).collect::<Option<Vec<_>>>() {
                let size = count.max(self.workers.len());
                self.workers.resize_with(size, || Worker::new(region, self.options));
                let mut seats: Vec<_> = self.workers.iter_mut().zip(forks).collect();
                pool.run(
                    cancellation,
                    &mut seats,
                    jobs.iter().zip(&mut outcomes),
                    |(worker, fork), (job, outcome)| {
                        *outcome = worker.run(&mut fork.task(), sampler, job, None);
                        cancellation.advance(usize::from(are_starts));
                    },
                );
                return outcomes;
            }
        }

        let task = &mut Task { pool: self.pool, ..task.reborrow() };
        for (job, outcome) in
            jobs.iter().zip(&mut outcomes).take_while(|_| cancellation.status().is_ok())
        {
            *outcome = self.workers[0].run(task, sampler, job, self.observer.as_deref_mut());
            cancellation.advance(usize::from(are_starts));
        }
        outcomes
    }
}
