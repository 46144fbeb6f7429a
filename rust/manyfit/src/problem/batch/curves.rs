//! One thread's view of a batch: the problem, set against one curve of a chunk at a time.

use std::ops::Range;

use super::{Batch, share};
use crate::function::Stack;
use crate::local::Tasks;
use crate::objective::{Loader, Observations, Residuals, Task};
use crate::region::Region;
use crate::run::Cancellation;
use crate::search::{DataSets, Hints};

/// A curve whose data and settings are usable.
struct Checked<'a> {
    /// Its number in the batch; `None` for the blank curve.
    curve: Option<usize>,
    guess: &'a [f64],
    bounds: [&'a [f64]; 2],
    points: usize,
    /// Where its data and then its weights lie in the copies, unless they are as given.
    copy: Option<usize>,
}

/// Data sets are numbered in the order in which they were admitted.
pub struct CurveTasks<'a, 'b, 'c> {
    batch: &'a Batch<'a>,
    source: &'a mut Residuals<'b>,
    constraints: &'a mut Stack<'c>,
    loader: Loader,
    checked: Vec<Checked<'a>>,
    copies: Vec<f64>,
    /// Numbers are never reused, so this is that of the first in `checked`.
    first: usize,
    /// The data set that the source and the fields below are set to.
    loaded: Option<usize>,
    region: Region,
    columns: Vec<&'a [f64]>,
}

impl<'a, 'b, 'c> CurveTasks<'a, 'b, 'c> {
    /// Its first data set, number zero, is blank: zeros, with the problem's own settings.
    pub(in crate::problem) fn new(
        batch: &'a Batch<'a>,
        source: &'a mut Residuals<'b>,
        constraints: &'a mut Stack<'c>,
    ) -> Self {
        let setting = batch.setting;
        let mut tasks = Self {
            batch,
            source,
            constraints,
            loader: Loader::default(),
            checked: Vec::new(),
            copies: Vec::new(),
            first: 0,
            loaded: None,
            region: setting.region.clone(),
            columns: setting.columns.iter().map(AsRef::as_ref).collect(),
        };
        tasks.admit_blank();
        tasks
    }

    /// Replaces the data sets by the blank one, and returns its number.
    pub fn admit_blank(&mut self) -> usize {
        let Batch { setting, m, .. } = *self.batch;
        let data = self.admit([]).start;
        let (region, guess) = (&setting.region, &setting.guess);
        let bounds = [&region.lower[..region.n], &region.upper[..region.n]];
        self.checked.push(Checked { curve: None, guess, bounds, points: m, copy: None });
        self.copies.resize(m, 0.0);
        data
    }

    /// Replaces the data sets by those of the `curves` that are usable, and returns their numbers.
    pub fn admit(&mut self, curves: impl IntoIterator<Item = usize>) -> Range<usize> {
        self.first += self.checked.len();
        self.checked.clear();
        self.copies.clear();
        let batch = self.batch;
        for k in curves {
            let (Some((guess, lower, upper)), Some(data)) =
                (batch.parameters(k), batch.load(&mut self.loader, k))
            else {
                continue;
            };
            let is_as_given = batch.curves.sigma.is_none() && data.points == batch.m;
            let copy = (!is_as_given).then_some(self.copies.len());
            if copy.is_some() {
                self.copies.extend_from_slice(data.y);
                self.copies.extend_from_slice(data.weights.unwrap_or_default());
            }
            self.checked.push(Checked {
                curve: Some(k),
                guess,
                bounds: [lower, upper],
                points: data.points,
                copy,
            });
        }
        self.first..self.first + self.checked.len()
    }

    /// The curve that is data set number `data`.
    pub fn curve(&self, data: usize) -> usize {
        self.checked[data - self.first].curve.unwrap_or_default()
    }

    /// Its guess.
    pub fn guess(&self, data: usize) -> &'a [f64] {
        self.checked[data - self.first].guess
    }

    /// Whether the noise is correlated, so that a curve's gaps change all its columns.
    pub fn is_correlated(&self) -> bool {
        self.source.is_correlated()
    }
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
    #[inline(always)]
    fn load(&mut self, data: usize) -> (Task<'_>, Hints<'_>) {
        let Batch { setting, curves, cancellation, m, .. } = *self.batch;
        let Checked { curve, guess, bounds: [lower, upper], points, copy } =
            self.checked[data - self.first];
        let (y, weights) = match (copy, curve) {
            (Some(at), _) => (&self.copies[at..at + m], Some(&self.copies[at + m..at + 2 * m])),
            (None, Some(k)) => (share(curves.y, k, m), setting.weights.as_deref()),
            (None, None) => (&self.copies[..m], setting.weights.as_deref()),
        };
        let observations =
            Observations { y, weights, points, are_counts: setting.measured(y).are_counts };

        if self.loaded.replace(data) != Some(data) {
            if curves.lower.is_some() || curves.upper.is_some() {
                self.region.lower[..lower.len()].copy_from_slice(lower);
                self.region.upper[..upper.len()].copy_from_slice(upper);
            }
            if let (Some(k), Some(_)) = (curve, &curves.x) {
                self.columns.clear();
                self.columns.extend(self.batch.own_x(k));
                self.source
                    .curve_mut()
                    .into_iter()
                    .for_each(|curve| curve.set_columns(&self.columns, m));
            }
            self.source.set_data(&observations);
        }
        let task =
            setting.task(self.source, self.constraints, &self.region, &observations, cancellation);
        (task, setting.hints(guess, &self.columns, weights.unwrap_or_default()))
    }
}
