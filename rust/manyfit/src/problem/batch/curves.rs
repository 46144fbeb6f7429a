//! One thread's view of a batch: the problem, set against one curve at a time.

use super::Batch;
use crate::function::Stack;
use crate::local::Tasks;
use crate::objective::{Loader, Observations, Residuals, Task};
use crate::region::Region;
use crate::run::Cancellation;
use crate::search::{DataSets, Hints};

/// The number of a data set that is no curve: zeros, with the problem's own settings.
pub const BLANK: usize = usize::MAX;

pub struct CurveTasks<'a, 'b, 'c> {
    batch: &'a Batch<'a>,
    source: &'a mut Residuals<'b>,
    constraints: &'a mut Stack<'c>,
    loader: Loader,
    /// The curve that the fields below describe.
    loaded: Option<usize>,
    region: Region,
    guess: &'a [f64],
    columns: Vec<&'a [f64]>,
    y: Vec<f64>,
    /// Empty if all are one.
    weights: Vec<f64>,
    points: usize,
}

impl<'a, 'b, 'c> CurveTasks<'a, 'b, 'c> {
    pub fn new(
        batch: &'a Batch<'a>,
        source: &'a mut Residuals<'b>,
        constraints: &'a mut Stack<'c>,
    ) -> Self {
        Self {
            batch,
            source,
            constraints,
            loader: Loader::default(),
            loaded: None,
            region: batch.setting.region.clone(),
            guess: &batch.setting.guess,
            columns: batch.setting.columns.iter().map(AsRef::as_ref).collect(),
            y: Vec::new(),
            weights: Vec::new(),
            points: 0,
        }
    }

    /// The guess of curve `k`, unless its data or settings are unusable. Only usable curves may be loaded.
    pub fn check(&mut self, k: usize) -> Option<&'a [f64]> {
        self.batch.load(&mut self.loader, k)?;
        self.batch.parameters(k).map(|(guess, ..)| guess)
    }

    /// Whether the noise is correlated, so that a curve's gaps change all its columns.
    pub fn is_correlated(&self) -> bool {
        self.source.is_correlated()
    }

    fn turn_to(&mut self, k: usize) {
        let (batch, n) = (self.batch, self.region.n);
        self.loaded = Some(k);
        self.y.clear();
        self.weights.clear();
        match (k != BLANK)
            .then(|| batch.parameters(k).zip(batch.load(&mut self.loader, k)))
            .flatten()
        {
            Some(((guess, lower, upper), data)) => {
                self.region.lower[..n].copy_from_slice(lower);
                self.region.upper[..n].copy_from_slice(upper);
                self.y.extend_from_slice(data.y);
                self.weights.extend_from_slice(data.weights.unwrap_or_default());
                (self.guess, self.points) = (guess, data.points);
            }
            None => {
                self.y.resize(batch.m, 0.0);
                self.weights.extend(batch.setting.weights.iter().flatten());
                self.points = batch.m;
            }
        }
        if let Some(curve) =
            self.source.curve_mut().filter(|_| batch.curves.x.is_some() && k != BLANK)
        {
            self.columns.clear();
            self.columns.extend(batch.own_x(k));
            curve.set_columns(&self.columns, batch.m);
        }
        self.source.set_data(&observations(batch, &self.y, &self.weights, self.points));
    }
}

fn observations<'a>(
    batch: &Batch<'_>,
    y: &'a [f64],
    weights: &'a [f64],
    points: usize,
) -> Observations<'a> {
    let weights = Some(weights).filter(|weights| !weights.is_empty());
    Observations { y, weights, points, are_counts: batch.setting.measured(y).are_counts }
}

impl Tasks for CurveTasks<'_, '_, '_> {
    fn task(&mut self, data: usize) -> Task<'_> {
        self.load(data).0
    }

    fn cancellation(&self) -> &Cancellation<'_> {
        self.batch.cancellation
    }
}

impl DataSets for CurveTasks<'_, '_, '_> {
    #[inline]
    fn load(&mut self, data: usize) -> (Task<'_>, Hints<'_>) {
        if self.loaded != Some(data) {
            self.turn_to(data);
        }
        let Batch { setting, cancellation, .. } = *self.batch;
        let data = observations(self.batch, &self.y, &self.weights, self.points);
        let task = setting.task(self.source, self.constraints, &self.region, &data, cancellation);
        (task, setting.hints(self.guess, &self.columns, &self.weights))
    }
}
