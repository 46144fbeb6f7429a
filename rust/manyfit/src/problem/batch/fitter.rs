//! Fits the curves of a batch one at a time, whatever they need.

use super::{Batch, Chunk};
use crate::function::Stack;
use crate::local::{Solution, Start};
use crate::objective::{Loader, Residuals};
use crate::options::Starts;
use crate::region::Region;
use crate::search::{Executor, Worker, search};
use crate::statistics::Uncertainty;
use crate::status::Status;

/// One thread's workspace, and its copy of the curve in hand.
pub struct Fitter {
    workers: Vec<Worker>,
    region: Region,
    solution: Solution,
    uncertainty: Uncertainty,
    loader: Loader,
}

impl Fitter {
    pub fn new(batch: &Batch<'_>) -> Self {
        let region = batch.setting.region.clone();
        Self {
            workers: vec![Worker::new(&region, batch.options)],
            solution: Solution::new(&region),
            uncertainty: Uncertainty::unknown(region.n),
            loader: Loader::default(),
            region,
        }
    }

    /// Fits the curve in place `i` of `chunk`, from its guess unless there is a better `start`.
    pub fn fit_into(
        &mut self,
        batch: &Batch<'_>,
        (source, constraints): (&mut Residuals<'_>, &mut Stack<'_>),
        start: Option<Start<'_>>,
        chunk: &mut Chunk<'_>,
        i: usize,
    ) -> Result<(), Status> {
        let status = self.fit(batch, source, constraints, chunk.first + i, start);
        batch.cancellation.status()?;
        chunk.status[i] = status.unwrap_or(Status::BadData);
        if status.is_some() && self.solution.violation == 0.0 {
            let Self { solution, uncertainty, .. } = self;
            chunk.write(i, solution.cost, |j| (solution.p[j], uncertainty.stderr(j)));
        }
        Ok(())
    }

    /// Fits curve `k`, leaving the result in `solution` and `uncertainty`. `None` if its data are bad.
    fn fit(
        &mut self,
        batch: &Batch<'_>,
        source: &mut Residuals<'_>,
        constraints: &mut Stack<'_>,
        k: usize,
        start: Option<Start<'_>>,
    ) -> Option<Status> {
        let Batch { setting, curves, options, cancellation, .. } = *batch;
        let (n, (guess, lower, upper)) = (self.region.n, batch.parameters(k)?);
        self.region.lower[..n].copy_from_slice(lower);
        self.region.upper[..n].copy_from_slice(upper);
        let data = batch.load(&mut self.loader, k)?;
        let own_x: Vec<_> = batch.own_x(k).collect();
        if let Some(curve) = source.curve_mut().filter(|_| curves.x.is_some()) {
            curve.set_columns(&own_x, batch.m);
        }
        let task = &mut setting.task(source, constraints, &self.region, &data, cancellation);

        if options.starts == Starts::Count(1) && guess.iter().all(|value| !value.is_nan()) {
            self.workers[0].certify(
                task,
                start.unwrap_or(Start::at(guess)),
                None,
                &mut self.solution,
                &mut self.uncertainty,
            );
        } else {
            let shared = setting.columns.iter().map(AsRef::as_ref).filter(|_| curves.x.is_none());
            let columns: Vec<_> = shared.chain(own_x).map(|x| data.without_gaps(x)).collect();
            let columns: Vec<_> = columns.iter().map(AsRef::as_ref).collect();
            let y = &data.without_gaps(data.y);
            let executor = &mut Executor {
                options,
                workers: &mut self.workers,
                pool: None,
                observer: None,
                delegate: None,
                counts_starts: false,
            };
            let best =
                search(executor, task, setting.hints(guess, &columns, y)).entries.swap_remove(0);
            (self.solution, self.uncertainty) =
                (best.solution, best.uncertainty.unwrap_or_else(|| Uncertainty::unknown(n)));
        }
        Some(self.solution.status)
    }
}
