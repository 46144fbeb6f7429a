//! Fitting a problem to one data set.

use super::{Fit, Problem, Setting};
use crate::error::{Error, check_size};
use crate::local::{Observer, Projection};
use crate::objective::Task;
use crate::options::Options;
use crate::run::{Cancellation, Monitor, Pool};
use crate::search::{Delegate, Executor, Hints, Job, OneDataSet, Outcome, Worker, search};

/// Ways for a caller to follow a fit, or to do its work elsewhere.
#[derive(Default)]
pub struct Hooks<'a> {
    /// Hears of progress, and may stop the run.
    pub monitor: Option<Monitor<'a>>,
    /// Hears of every iteration.
    pub observer: Option<&'a mut (dyn Observer + 'a)>,
    /// Does the local solves, by [`Problem::run_jobs`] on a copy of the problem.
    pub delegate: Option<Delegate<'a>>,
}

/// The most memory that one thread's solver may take, and that all threads' may.
const MAX_WORKSPACE_BYTES: u64 = 1 << 32;
const POOL_WORKSPACE_BYTES: f64 = 8e9;

impl Problem<'_> {
    /// Finds the parameters at which the model is closest to `y`.
    ///
    /// An `Err` means bad input; how the search ended is in [`Fit::status`].
    pub fn fit(&mut self, y: &[f64], options: &Options) -> Result<Fit, Error> {
        self.fit_with(Some(y), options, Hooks::default())
    }

    /// Finds the parameters at which the model's values, taken as residuals, are closest to zero.
    pub fn minimize(&mut self, options: &Options) -> Result<Fit, Error> {
        self.fit_with(None, options, Hooks::default())
    }

    #[doc(hidden)]
    pub fn fit_with(
        &mut self,
        y: Option<&[f64]>,
        options: &Options,
        hooks: Hooks<'_>,
    ) -> Result<Fit, Error> {
        let pool = self.setting.allocate_workers(options)?;
        let cancellation = Cancellation::new(options.time_limit, hooks.monitor);
        let (findings, points) = self.with_task(y, &cancellation, |task, hints| {
            let worker = &mut Worker::new(task, options);
            let executor = &mut Executor::new(options, worker);
            executor.pool = Some(&pool);
            executor.observer = hooks.observer.map(|observer| observer as _);
            executor.delegate = hooks.delegate.map(|delegate| delegate as _);
            let set = &mut OneDataSet { task: task.reborrow(), hints };
            (search(executor, set, &[0], None).swap_remove(0), set.task.points)
        })?;
        Ok(Fit::new(&self.setting, findings, points, options))
    }

    /// Does jobs that a [`Hooks::delegate`] was given, on this thread.
    #[doc(hidden)]
    pub fn run_jobs(
        &mut self,
        y: Option<&[f64]>,
        options: &Options,
        linear: &[usize],
        jobs: &[Job],
    ) -> Result<Vec<Outcome>, Error> {
        self.setting.allocate_workers(options)?;
        self.with_task(y, &Cancellation::new(options.time_limit, None), |task, hints| {
            let set = &mut OneDataSet { task: Task { linear, ..task.reborrow() }, hints };
            Worker::new(&set.task, options).run(set, jobs, None)
        })
    }

    /// A point near `p` that meets the bounds and linear constraints, if there is one.
    #[doc(hidden)]
    pub fn project(&self, mut p: Vec<f64>) -> Option<Vec<f64>> {
        let region = &self.setting.region;
        let is_feasible = p.len() == region.n
            && Projection::new(region, &Options::default()).project(region, &mut p).is_ok();
        is_feasible.then_some(p)
    }
}

impl Setting<'_> {
    /// Checks the options and the memory that they imply, and gathers as many threads as fit in it.
    pub(super) fn allocate_workers(&self, options: &Options) -> Result<Pool, Error> {
        options.validate(self.region.n)?;
        let (n, total, nonlinear) =
            (self.region.n as f64, self.region.total() as f64, self.region.n_nonlinear() as f64);
        // A Hessian for each nonlinear constraint, the elastic QPs, and some dozens of other matrices.
        let bytes = 8.0 * (nonlinear * n * n + 10.0 * (n + nonlinear) * total + 30.0 * n * n);
        check_size("the bytes in the solver's workspace", bytes, MAX_WORKSPACE_BYTES)?;
        Ok(Pool::new(options.threads, (POOL_WORKSPACE_BYTES / bytes) as usize))
    }

    pub(super) fn hints<'a>(
        &'a self,
        guess: &'a [f64],
        columns: &'a [&'a [f64]],
        weights: &'a [f64],
    ) -> Hints<'a> {
        Hints {
            guess,
            graph: self.program.as_ref().map(|program| (&program.graph, &program.outline[..])),
            columns,
            weights,
        }
    }
}
