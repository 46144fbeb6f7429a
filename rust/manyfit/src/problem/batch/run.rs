//! Shares a batch's curves among the threads, a chunk at a time.

use std::sync::Arc;

use super::curves::CurveTasks;
use super::{Batch, Chunk, Fits};
use crate::function::Stack;
use crate::local::{Goal, JOBS_AT_A_TIME, LocalJob, Solution, Tasks};
use crate::objective::Residuals;
use crate::options::Starts;
use crate::run::Pool;
use crate::search::{DataSets, Executor, Findings, Hints, Structure, Worker, search};
use crate::statistics::Uncertainty;
use crate::status::Status;

/// The data set that a thread begins with.
const BLANK: usize = 0;
/// Each thread gets at least this many chunks, if there are curves enough, so that all end together.
const CHUNKS_PER_THREAD: usize = 8;

impl<'a> Batch<'a> {
    /// Fits all curves, on one thread for each copy of the `functions`.
    pub(super) fn run<'b: 'a, 'c: 'a>(
        &'a self,
        pool: &Pool,
        functions: impl IntoIterator<Item = (&'a mut Residuals<'b>, &'a mut Stack<'c>)>,
        fits: &mut Fits,
    ) {
        let seat = |(source, constraints)| {
            let mut tasks = CurveTasks::new(self, source, constraints);
            (Worker::new(&tasks.task(BLANK), self.options), tasks)
        };
        let mut seats: Vec<_> = functions.into_iter().map(seat).collect();
        let (worker, tasks) = &mut seats[0];
        let (shared, lanes) =
            (self.shared_structure(worker, tasks), worker.solver.width(&tasks.task(BLANK)));

        // Only lanes gain from company. Any other curve is done before the next begins, so that a
        // run which is stopped loses little.
        let most = if lanes > 1 { JOBS_AT_A_TIME } else { 1 };
        let even = fits.cost.len() / (CHUNKS_PER_THREAD * pool.threads());
        let chunks =
            fits.chunks(even.clamp(1, most).next_multiple_of(lanes), self.setting.region.n);
        pool.run(self.cancellation, &mut seats, chunks, |(worker, tasks), mut chunk| {
            if self.cancellation.status().is_ok() {
                match self.question {
                    None => self.fit_chunk(worker, tasks, shared.as_ref(), &mut chunk),
                    Some(question) => question.answer(self, &mut worker.solver, tasks, &mut chunk),
                }
            }
            match self.cancellation.status() {
                Ok(()) => self.cancellation.advance(chunk.cost.len()),
                Err(reason) => chunk.mark_unfinished(reason),
            }
        });
        fits.effort.in_lanes = seats.iter().map(|(worker, _)| worker.solver.solved_in_lanes).sum();
        fits.effort.evaluations = seats.iter().map(|(worker, _)| worker.evaluations).sum();
    }

    /// The structure of all curves, if they will be searched and have the same `x` and bounds.
    fn shared_structure(
        &self,
        worker: &mut Worker,
        tasks: &mut CurveTasks<'_, '_, '_>,
    ) -> Option<Arc<Structure>> {
        let (curves, n) = (self.curves, self.setting.region.n);
        let is_searched = match self.options.starts {
            _ if self.question.is_some() => false,
            Starts::Count(1) => {
                curves.guess.unwrap_or(&self.setting.guess).iter().any(|value| value.is_nan())
            }
            Starts::Points(_) => false,
            _ => true,
        };
        (is_searched && self.is_alike() && !tasks.is_correlated()).then_some(())?;
        let (mut task, hints) = tasks.load(BLANK);
        let hints = Hints { guess: &vec![f64::NAN; n], ..hints };
        Structure::shared(worker.screen(&task), &mut task, hints, self.options.seed).map(Arc::new)
    }

    fn fit_chunk(
        &self,
        worker: &mut Worker,
        tasks: &mut CurveTasks<'_, '_, '_>,
        shared: Option<&Arc<Structure>>,
        chunk: &mut Chunk<'_>,
    ) {
        let admitted = tasks.admit(chunk.first..chunk.first + chunk.cost.len());
        let curves: Vec<usize> = admitted.clone().map(|data| tasks.curve(data)).collect();
        let curve_of = |data: usize| curves[data - admitted.start];
        chunk.status.fill(Status::BadData);
        let (mut jobs, mut searched) = (Vec::with_capacity(curves.len()), Vec::new());
        for data in admitted.clone() {
            chunk.status[curve_of(data) - chunk.first] = Status::Interrupted;
            let p = tasks.guess(data);
            if self.options.starts == Starts::Count(1) && !p.iter().any(|p| p.is_nan()) {
                jobs.push(LocalJob {
                    data,
                    p,
                    magnitudes: &[],
                    goal: Goal::Certify,
                    evaluation_limit: None,
                });
            } else {
                searched.push(data);
            }
        }

        let mut evaluations = 0;
        worker.solver.solve(tasks, &jobs, None, &mut |k, solution, uncertainty| {
            evaluations += solution.evaluations;
            chunk.write(curve_of(jobs[k].data), solution, uncertainty);
        });
        let all = search(&mut Executor::new(self.options, worker), tasks, &searched, shared);
        for (data, Findings { entries, evaluations: spent, stop, .. }) in
            searched.into_iter().zip(all)
        {
            evaluations += spent;
            if stop.is_complete() {
                chunk.write(curve_of(data), &entries[0].solution, entries[0].uncertainty.as_ref());
            }
        }
        worker.evaluations += evaluations;
    }
}

impl Chunk<'_> {
    /// Writes the result of `curve`, unless its solve was stopped.
    fn write(&mut self, curve: usize, solution: &Solution, uncertainty: Option<&Uncertainty>) {
        let (i, n) = (curve - self.first, solution.p.len());
        self.status[i] = solution.status;
        if solution.violation == 0.0
            && !matches!(solution.status, Status::TimeLimit | Status::Interrupted)
        {
            self.cost[i] = solution.cost;
            self.values[i * n..][..n].copy_from_slice(&solution.p);
            for (j, stderr) in self.stderr[i * n..][..n].iter_mut().enumerate() {
                *stderr = uncertainty.map_or(f64::NAN, |uncertainty| uncertainty.stderr(j));
            }
        }
    }

    fn mark_unfinished(&mut self, reason: Status) {
        for status in self.status.iter_mut().filter(|status| **status == Status::Interrupted) {
            *status = reason;
        }
    }
}
