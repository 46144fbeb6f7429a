//! Gets a list of jobs done: on the calling thread, on several, or elsewhere.

use super::job::{Job, Outcome, Worker};
use crate::options::Options;
use crate::run::Team;
use crate::sqp::{Observer, Task};
use crate::starts::Prior;
use crate::status::Status;

/// Does jobs elsewhere, given the linear parameters. `None` stops the run.
pub type Delegate<'a> = &'a mut (dyn FnMut(&[usize], &[Job]) -> Option<Vec<Outcome>> + Send);

/// The means of a search.
pub struct Crew<'a> {
    pub options: &'a Options,
    /// At least one. More are added as threads need them.
    pub workers: &'a mut Vec<Worker>,
    pub team: Option<&'a Team>,
    pub observer: Option<&'a mut (dyn Observer + 'a)>,
    pub delegate: Option<Delegate<'a>>,
    /// Whether progress is measured in starts, as it is not in a batch.
    pub counts_starts: bool,
}

impl Crew<'_> {
    /// Says how many starts there will be at most.
    pub fn expect(&self, task: &Task<'_>, starts: usize) {
        if self.counts_starts {
            task.watch.expect(starts);
        }
    }

    /// The outcomes of `jobs`, in order. They count as progress if they `are_starts`.
    pub fn run(
        &mut self,
        task: &mut Task<'_>,
        prior: Option<&Prior<'_>>,
        jobs: &[Job],
        are_starts: bool,
    ) -> Vec<Outcome> {
        let (region, watch, are_starts) =
            (task.region, task.watch, are_starts && self.counts_starts);
        let mut outcomes = vec![Outcome::blank(region); jobs.len()];
        if let Some(delegate) = &mut self.delegate {
            match watch.check().is_ok().then(|| delegate(task.linear, jobs)).flatten() {
                Some(done) if done.len() == jobs.len() => outcomes = done,
                _ => watch.stop(Status::Interrupted),
            }
            watch.advance(if are_starts { jobs.len() } else { 0 });
            return outcomes;
        }

        if let Some(team) =
            self.team.filter(|team| team.threads() > 1 && jobs.len() > 1 && self.observer.is_none())
        {
            let count = team.threads().min(jobs.len());
            if let Some(forks) = (0..count).map(|_| task.fork()).collect::<Option<Vec<_>>>() {
                let size = count.max(self.workers.len());
                self.workers.resize_with(size, || Worker::new(region, self.options));
                let mut seats: Vec<_> = self.workers.iter_mut().zip(forks).collect();
                team.run(
                    watch,
                    &mut seats,
                    jobs.iter().zip(&mut outcomes),
                    |(worker, fork), (job, outcome)| {
                        *outcome = worker.run(&mut fork.task(), prior, job, None);
                        watch.advance(usize::from(are_starts));
                    },
                );
                return outcomes;
            }
        }

        let task = &mut Task { team: self.team, ..task.reborrow() };
        for (job, outcome) in jobs.iter().zip(&mut outcomes).take_while(|_| watch.verdict().is_ok())
        {
            *outcome = self.workers[0].run(task, prior, job, self.observer.as_deref_mut());
            watch.advance(usize::from(are_starts));
        }
        outcomes
    }
}
