//! Fitting one problem to many curves, each on its own.

use super::{Problem, Setting, Source, is_sigma};
use crate::error::{Error, check_length, is_interval};
use crate::function::Stack;
use crate::linalg::long_dot;
use crate::options::{Options, Starts};
use crate::region::Region;
use crate::run::{Monitor, Watch};
use crate::search::{Crew, Worker, search};
use crate::sqp::{Solution, Start};
use crate::statistics::Uncertainty;
use crate::status::Status;

/// The data of a batch. Each optional array holds one curve's worth, which all share, or one for
/// each curve in turn.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Curves<'a> {
    /// The curves, one after another.
    pub y: &'a [f64],
    /// The standard deviations of the points.
    pub sigma: Option<&'a [f64]>,
    /// A formula's data variables, in place of the problem's own.
    pub x: Option<Vec<&'a [f64]>>,
    /// The parameters' guesses, in place of the problem's own; NaN for none.
    pub guess: Option<&'a [f64]>,
    /// Their lower bounds, likewise.
    pub lower: Option<&'a [f64]>,
    /// Their upper bounds, likewise.
    pub upper: Option<&'a [f64]>,
    /// Whether a NaN in `y`, `x` or `sigma` drops its point. Otherwise it fails its curve.
    pub omit_nan: bool,
}

impl<'a> Curves<'a> {
    /// These curves, with the problem's own settings.
    pub fn new(y: &'a [f64]) -> Self {
        Self { y, ..Self::default() }
    }
}

/// The results of a batch, curve by curve. A curve with no feasible point has NaN throughout.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Fits {
    /// The parameters' values, n for each curve.
    pub values: Vec<f64>,
    /// Their standard errors, likewise.
    pub stderr: Vec<f64>,
    /// The costs.
    pub cost: Vec<f64>,
    /// How each fit ended.
    pub status: Vec<Status>,
}

/// The results of the curves from `first` on, for one thread to write.
struct Chunk<'a> {
    first: usize,
    values: &'a mut [f64],
    stderr: &'a mut [f64],
    cost: &'a mut [f64],
    status: &'a mut [Status],
}

impl Fits {
    fn chunks(&mut self, size: usize, n: usize) -> impl ExactSizeIterator<Item = Chunk<'_>> {
        let vectors = self.values.chunks_mut(size * n).zip(self.stderr.chunks_mut(size * n));
        let scalars = self.cost.chunks_mut(size).zip(self.status.chunks_mut(size));
        vectors.zip(scalars).enumerate().map(move |(k, ((values, stderr), (cost, status)))| Chunk {
            first: k * size,
            values,
            stderr,
            cost,
            status,
        })
    }
}

/// A batch's default; a single fit can afford an iteration more.
const OPTIMALITY_TOLERANCE: f64 = 1e-11;

impl Problem<'_> {
    /// Fits every curve as [`Self::fit`] would. A curve's result does not depend on the others,
    /// nor on the threads; a bad one gets [`Status::BadData`].
    pub fn fit_many(&mut self, curves: &Curves<'_>, options: &Options) -> Result<Fits, Error> {
        self.fit_many_with(curves, options, None)
    }

    #[doc(hidden)]
    pub fn fit_many_with(
        &mut self,
        curves: &Curves<'_>,
        options: &Options,
        monitor: Option<Monitor<'_>>,
    ) -> Result<Fits, Error> {
        let (setting, n, m) = (&self.setting, self.setting.region.n, self.source.rows());
        let count = self.check_shapes(curves)?;
        let team = setting.muster(options)?;
        let options = &Options { keep: 1, ..options.clone().for_batch() };
        let watch = Watch::new(options.time_limit, monitor);
        let mut fits = Fits {
            values: vec![f64::NAN; count * n],
            stderr: vec![f64::NAN; count * n],
            cost: vec![f64::NAN; count],
            status: vec![Status::Interrupted; count],
        };

        let size = if options.starts == Starts::Count(1) {
            (count / (8 * team.threads())).clamp(1, 64)
        } else {
            1
        };
        let chunks = fits.chunks(size, n);
        let batch = Batch { setting, curves, options, watch: &watch, m };
        let work = |(source, constraints, lane): &mut (&mut Source<'_>, &mut Stack<'_>, Lane),
                    chunk: Chunk<'_>| {
            let Chunk { first, values, stderr, cost, status } = chunk;
            for i in 0..cost.len() {
                status[i] = lane
                    .fit(&batch, source, constraints, first + i)
                    .unwrap_or_else(|status| status);
                if let Err(reason) = watch.verdict() {
                    return status[i..].fill(reason);
                }
                if status[i] != Status::BadData && lane.solution.violation == 0.0 {
                    values[i * n..][..n].copy_from_slice(&lane.solution.p);
                    stderr[i * n..][..n]
                        .iter_mut()
                        .enumerate()
                        .for_each(|(j, stderr)| *stderr = lane.uncertainty.stderr(j));
                    cost[i] = lane.solution.cost;
                }
            }
            watch.advance(cost.len());
        };

        if let Source::Curve(curve) = &mut self.source
            && options.starts == Starts::Count(1)
        {
            curve.memorize(curves.guess.and_then(|guess| guess.get(..n)).unwrap_or(&setting.guess));
        }
        let fork = |_| Some((self.source.duplicate()?, self.constraints.duplicate()?));
        if let Some(mut forks) =
            (0..team.threads().min(count)).map(fork).collect::<Option<Vec<_>>>()
        {
            let mut seats: Vec<_> = forks
                .iter_mut()
                .map(|(source, constraints)| (source, constraints, Lane::new(&batch)))
                .collect();
            team.run(&watch, &mut seats, chunks, work);
            return Ok(fits);
        }
        let mut copy = None;
        // Omitting points changes a curve's columns, which the problem's own must keep.
        let source = if let Source::Curve(curve) = &self.source {
            copy.insert(Source::Curve(curve.clone()))
        } else {
            &mut self.source
        };
        team.run(&watch, &mut [(source, &mut self.constraints, Lane::new(&batch))], chunks, work);
        Ok(fits)
    }

    /// Returns the number of curves.
    fn check_shapes(&self, curves: &Curves<'_>) -> Result<usize, Error> {
        let (n, m) = (self.names().len(), self.source.rows());
        let count = curves.y.len() / m;
        check_length("y", curves.y.len(), curves.y.len().next_multiple_of(m))?;
        let check = |what, values: Option<&[f64]>, each: usize| match values {
            Some(values) if values.len() != each => check_length(what, values.len(), count * each),
            _ => Ok(()),
        };
        check("sigma", curves.sigma, m)?;
        check("guess", curves.guess, n)?;
        check("lower", curves.lower, n)?;
        check("upper", curves.upper, n)?;
        if let Some(x) = &curves.x {
            if !matches!(self.source, Source::Curve(_)) {
                return Err(Error::Degenerate(
                    "only a formula can take its x from the batch".into(),
                ));
            }
            check_length("x", x.len(), self.setting.columns.len())?;
            x.iter().try_for_each(|column| check("x", Some(column), m))?;
        }
        Ok(count)
    }
}

impl Options {
    /// These options with a batch's defaults.
    #[doc(hidden)]
    pub fn for_batch(mut self) -> Self {
        self.optimality_tolerance.get_or_insert(OPTIMALITY_TOLERANCE);
        self
    }
}

/// What the threads of a batch share.
struct Batch<'a> {
    setting: &'a Setting<'a>,
    curves: &'a Curves<'a>,
    options: &'a Options,
    watch: &'a Watch<'a>,
    m: usize,
}

/// Curve `k`'s share of an array that has `each` values for all curves, or for every curve.
fn share(values: &[f64], k: usize, each: usize) -> &[f64] {
    if values.len() <= each { values } else { &values[k * each..][..each] }
}

fn is_finite(values: &[f64]) -> bool {
    // A sum is quicker than a test of each.
    long_dot(values, values).is_finite() || values.iter().all(|value| value.is_finite())
}

/// One thread's workspace, and its copy of the curve in hand.
struct Lane {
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

impl Lane {
    fn new(batch: &Batch<'_>) -> Self {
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

    /// Fits curve `k`, leaving the result in `solution` and `uncertainty`.
    fn fit(
        &mut self,
        batch: &Batch<'_>,
        source: &mut Source<'_>,
        constraints: &mut Stack<'_>,
        k: usize,
    ) -> Result<Status, Status> {
        batch.watch.verdict()?;
        let Batch { setting, curves, options, watch, .. } = *batch;
        let n = self.region.n;
        for (limits, given) in
            [(&mut self.region.lower, curves.lower), (&mut self.region.upper, curves.upper)]
        {
            given.iter().for_each(|given| limits[..n].copy_from_slice(share(given, k, n)));
        }
        let guess = curves.guess.map_or(&setting.guess[..], |guess| share(guess, k, n));
        if !(0..n).all(|j| {
            is_interval(self.region.lower[j], self.region.upper[j]) && !guess[j].is_infinite()
        }) {
            return Err(Status::BadData);
        }
        let points = self.load(batch, source, k).ok_or(Status::BadData)?;
        let task = &mut setting.task(source, constraints, &self.region, points, watch);

        if options.starts == Starts::Count(1) && guess.iter().all(|value| !value.is_nan()) {
            self.workers[0].certify(
                task,
                Start::at(guess),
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
            let crew = &mut Crew {
                options,
                workers: &mut self.workers,
                team: None,
                observer: None,
                delegate: None,
                counts_starts: false,
            };
            let best = search(crew, task, setting.hints(guess, &columns, y)).entries.swap_remove(0);
            (self.solution, self.uncertainty) =
                (best.solution, best.uncertainty.unwrap_or_else(|| Uncertainty::unknown(n)));
        }
        Ok(self.solution.status)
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
