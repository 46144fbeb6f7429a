//! Fits the curves of a batch one at a time, whatever they need.

use super::{Batch, Chunk, is_finite, share};
use crate::function::Stack;
use crate::local::{Solution, Start};
use crate::objective::Source;
use crate::options::Starts;
use crate::problem::is_sigma;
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
    is_kept: Vec<bool>,
    y: Vec<f64>,
    weights: Vec<f64>,
    /// The columns, less the points omitted, if the source no longer has the problem's own.
    columns: Option<Vec<Vec<f64>>>,
}

impl Fitter {
    pub fn new(batch: &Batch<'_>) -> Self {
        let region = batch.setting.region.clone();
        Self {
            workers: vec![Worker::new(&region, batch.options)],
            solution: Solution::new(&region),
            uncertainty: Uncertainty::unknown(region.n),
            is_kept: Vec::new(),
            y: Vec::new(),
            weights: Vec::new(),
            columns: None,
            region,
        }
    }

    /// Fits the curve in place `i` of `chunk`, from its guess unless there is a better `start`.
    pub fn fit_into(
        &mut self,
        batch: &Batch<'_>,
        (source, constraints): (&mut Source<'_>, &mut Stack<'_>),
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
        source: &mut Source<'_>,
        constraints: &mut Stack<'_>,
        k: usize,
        start: Option<Start<'_>>,
    ) -> Option<Status> {
        let Batch { setting, curves, options, cancellation, .. } = *batch;
        let (n, (guess, lower, upper)) = (self.region.n, batch.parameters(k)?);
        self.region.lower[..n].copy_from_slice(lower);
        self.region.upper[..n].copy_from_slice(upper);
        let points = self.load(batch, source, k)?;
        let task = &mut setting.task(source, constraints, &self.region, points, cancellation);

        if options.starts == Starts::Count(1) && guess.iter().all(|value| !value.is_nan()) {
            self.workers[0].certify(
                task,
                start.unwrap_or(Start::at(guess)),
                None,
                &mut self.solution,
                &mut self.uncertainty,
            );
        } else {
            let columns: Vec<&[f64]> = match &self.columns {
                Some(columns) => columns.iter().map(Vec::as_slice).collect(),
                None => setting.columns.iter().map(AsRef::as_ref).collect(),
            };
            let y = if self.y.is_empty() { share(curves.y, k, batch.m) } else { &self.y };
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

    /// Points `source` at curve `k`. Returns the number of points, or `None` if they are unusable.
    fn load(&mut self, batch: &Batch<'_>, source: &mut Source<'_>, k: usize) -> Option<usize> {
        let Batch { setting, curves, m, .. } = *batch;
        let (y, sigma) = (share(curves.y, k, m), curves.sigma.map(|sigma| share(sigma, k, m)));
        let own_x = || curves.x.iter().flatten().map(|column| share(column, k, m));
        let arrays = || [y].into_iter().chain(sigma).chain(own_x());
        let is_whole = is_finite(y) && sigma.is_none_or(is_finite) && own_x().all(is_finite);
        self.is_kept.clear();
        if !is_whole {
            self.is_kept.extend((0..m).map(|i| !arrays().any(|values| values[i].is_nan())));
            let is_usable =
                |i: usize| !self.is_kept[i] || arrays().all(|values| values[i].is_finite());
            (curves.omit_nan && (0..m).all(is_usable) && self.is_kept.contains(&true))
                .then_some(())?;
        }
        let is_kept = |i: usize| is_whole || self.is_kept[i];
        sigma.is_none_or(|sigma| (0..m).all(|i| !is_kept(i) || is_sigma(sigma[i]))).then_some(())?;
        let points = if is_whole { m } else { (0..m).filter(|&i| is_kept(i)).count() };

        // A compiled curve drops the rows; any other model keeps them, with no weight.
        let drops_rows = matches!(source, Source::Curve(_));
        let gather = |out: &mut Vec<f64>, value: &dyn Fn(usize) -> f64| {
            out.clear();
            out.extend(
                (0..m)
                    .filter(|&i| is_kept(i) || !drops_rows)
                    .map(|i| if is_kept(i) { value(i) } else { 0.0 }),
            );
        };
        if let Source::Curve(curve) = source
            && (!is_whole || curves.x.is_some() || self.columns.is_some())
        {
            let columns =
                self.columns.get_or_insert_with(|| vec![Vec::new(); setting.columns.len()]);
            for (c, column) in columns.iter_mut().enumerate() {
                let values = own_x().nth(c).unwrap_or(&setting.columns[c]);
                gather(column, &|i| values.get(i).copied().unwrap_or(0.0));
            }
            curve.set_columns(&columns.iter().map(Vec::as_slice).collect::<Vec<_>>(), points);
        }

        self.y.clear();
        if is_whole && sigma.is_none() {
            source.set_targets(Some(y), setting.weights.as_deref());
        } else {
            let shared = |i: usize| setting.weights.as_ref().map_or(1.0, |weights| weights[i]);
            gather(&mut self.y, &|i| y[i]);
            gather(&mut self.weights, &|i| sigma.map_or_else(|| shared(i), |sigma| 1.0 / sigma[i]));
            source.set_targets(Some(&self.y), Some(&self.weights));
        }
        Some(points)
    }
}
