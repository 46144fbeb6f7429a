//! Fitting one problem to many curves, each on its own.

mod curves;
mod questions;
mod run;

pub(super) use curves::CurveTasks;
pub use questions::Question;

use super::{Problem, Setting};
use crate::error::{Error, check_length, is_interval};
use crate::function::Function;
use crate::objective::{Loader, Observations, Residuals};
use crate::options::Options;
use crate::run::{Cancellation, Monitor};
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
    /// The work that they took.
    #[doc(hidden)]
    pub effort: Effort,
}

/// Counts of a batch's work, by which a test sees a slowdown without a clock.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Effort {
    /// Evaluations of the model, other than for a table that the curves share.
    pub evaluations: u64,
    /// Local solves that ran in lanes from start to end.
    pub in_lanes: u64,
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
    /// Those of `count` curves with `n` parameters, of which none is finished.
    pub(super) fn pending(count: usize, n: usize) -> Self {
        Self {
            values: vec![f64::NAN; count * n],
            stderr: vec![f64::NAN; count * n],
            cost: vec![f64::NAN; count],
            status: vec![Status::Interrupted; count],
            effort: Effort::default(),
        }
    }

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
        self.run_batch(curves, None, options, monitor)
    }

    /// Fits each curve, or answers a `question` about it.
    fn run_batch(
        &mut self,
        curves: &Curves<'_>,
        question: Option<&Question>,
        options: &Options,
        monitor: Option<Monitor<'_>>,
    ) -> Result<Fits, Error> {
        let (setting, n, m) = (&self.setting, self.setting.region.n, self.source.rows());
        let count = self.check_shapes(curves)?;
        let pool = setting.allocate_workers(options)?;
        let options = &Options { keep: 1, ..options.clone().for_batch() };
        let cancellation = Cancellation::new(options.time_limit, monitor);
        let mut fits = Fits::pending(count, n);

        let batch = Batch { setting, curves, question, options, cancellation: &cancellation, m };
        let mut forks: Vec<_> = (0..pool.threads().min(count))
            .map_while(|_| Some((self.source.duplicate()?, self.constraints.duplicate()?)))
            .collect();
        if !forks.is_empty() {
            batch.run(&pool, forks.iter_mut().map(|fork| (&mut fork.0, &mut fork.1)), &mut fits);
            return Ok(fits);
        }
        drop(forks);
        // A curve's own x replaces the columns, which the problem's own must keep.
        let mut copy = self.source.curve().cloned().map(Residuals::fused);
        let source = copy.as_mut().unwrap_or(&mut self.source);
        batch.run(&pool, [(source, &mut self.constraints)], &mut fits);
        Ok(fits)
    }

    /// Returns the number of curves.
    pub(super) fn check_shapes(&self, curves: &Curves<'_>) -> Result<usize, Error> {
        let (n, m) = (self.names().len(), self.source.rows());
        let count = curves.y.len() / m;
        check_length("y", curves.y.len(), curves.y.len().next_multiple_of(m))?;
        let check = |what, values: Option<&[f64]>, each: usize| match values {
            Some(values) if values.len() != each => check_length(what, values.len(), count * each),
            _ => Ok(()),
        };
        check("sigma", curves.sigma, m)?;
        self.setting.check_noise(curves.sigma)?;
        check("guess", curves.guess, n)?;
        check("lower", curves.lower, n)?;
        check("upper", curves.upper, n)?;
        if let Some(x) = &curves.x {
            if self.source.curve().is_none() {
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
        self.is_batch = true;
        self
    }
}

/// What the threads of a batch share.
pub(super) struct Batch<'a> {
    pub(super) setting: &'a Setting<'a>,
    pub curves: &'a Curves<'a>,
    pub question: Option<&'a Question>,
    pub options: &'a Options,
    pub cancellation: &'a Cancellation<'a>,
    pub m: usize,
}

impl<'c> Batch<'c> {
    /// Whether all curves have the problem's own `x` and bounds.
    pub fn is_alike(&self) -> bool {
        self.curves.x.is_none() && self.curves.lower.is_none() && self.curves.upper.is_none()
    }

    /// The variables that are curve `k`'s own.
    pub fn own_x(&self, k: usize) -> impl Iterator<Item = &'c [f64]> + Clone + use<'c> {
        let m = self.m;
        self.curves.x.iter().flatten().map(move |column| share(column, k, m))
    }

    /// The data of curve `k`, unless they are unusable.
    pub fn load<'a>(&'a self, loader: &'a mut Loader, k: usize) -> Option<Observations<'a>> {
        let mut measured = self.setting.measured(share(self.curves.y, k, self.m));
        measured.sigma = self.curves.sigma.map(|sigma| share(sigma, k, self.m));
        measured.omit_nan |= self.curves.omit_nan;
        loader.load(measured, self.own_x(k)).ok()
    }

    /// The guess and the bounds of curve `k`, unless they make no sense.
    pub fn parameters(&self, k: usize) -> Option<(&'c [f64], &'c [f64], &'c [f64])> {
        let (Setting { region, guess, .. }, curves) = (self.setting, self.curves);
        let [guess, lower, upper] =
            [(curves.guess, guess), (curves.lower, &region.lower), (curves.upper, &region.upper)]
                .map(|(given, own)| {
                    given.map_or(&own[..region.n], |given| share(given, k, region.n))
                });
        (0..region.n)
            .all(|j| is_interval(lower[j], upper[j]) && !guess[j].is_infinite())
            .then_some((guess, lower, upper))
    }
}

/// Curve `k`'s share of an array that has `each` values for all curves, or for every curve.
fn share(values: &[f64], k: usize, each: usize) -> &[f64] {
    if values.len() <= each { values } else { &values[k * each..][..each] }
}
