//! The problem in the shared parameters alone, as functions that the ordinary solver can take.
//!
//! Its cost is φ(s) = Σₖ min costₖ(s, ·). The solver needs no more of the residuals than their
//! triangle [R z], so there is one row for each shared parameter, and one for the rest of the cost.

use std::ops::Range;

use super::ensemble::{Ensemble, Member};
use super::own::{OwnFits, Purpose, Reduction};
use crate::function::{self, Block, Capabilities, Function, Halt, Need};
use crate::objective::{Loss, Task};
use crate::region::Region;
use crate::status::Status;

/// The residuals. Each evaluation follows the own fits from the best point so far.
pub struct Reduced<'a, 'b> {
    ensemble: &'a Ensemble<'b>,
    members: &'a [Member],
    purpose: Purpose,
    best: Reduction,
    /// The last point, if that is another.
    last: Option<Reduction>,
}

impl<'a, 'b> Reduced<'a, 'b> {
    /// Evaluates the `start`.
    pub fn new(
        ensemble: &'a Ensemble<'b>,
        members: &'a [Member],
        start: &OwnFits,
        purpose: Purpose,
    ) -> Result<Self, Status> {
        let best = ensemble.reduce(members, start, &start.shared, purpose)?;
        Ok(Self::at(ensemble, members, best, purpose))
    }

    /// Begins at a point that has been evaluated.
    pub fn at(
        ensemble: &'a Ensemble<'b>,
        members: &'a [Member],
        best: Reduction,
        purpose: Purpose,
    ) -> Self {
        Self { ensemble, members, purpose, best, last: None }
    }

    /// The point of least cost so far.
    pub fn best(&self) -> &Reduction {
        &self.best
    }

    /// The own fits at `shared` if they are at hand, or else the nearest.
    pub fn into_fits(self, shared: &[f64]) -> OwnFits {
        let last =
            self.last.filter(|last| last.fits.shared == shared && last.totals.cost.is_finite());
        last.unwrap_or(self.best).fits
    }

    fn evaluate(&mut self, shared: &[f64]) -> Result<&Reduction, Status> {
        if self.best.fits.shared == shared {
            return Ok(&self.best);
        }
        let known = self.last.take().filter(|last| last.fits.shared == shared);
        let anew = || self.ensemble.reduce(self.members, &self.best.fits, shared, self.purpose);
        let found = known.map_or_else(anew, Ok)?;
        if found.totals.cost < self.best.totals.cost {
            self.best = found;
            return Ok(&self.best);
        }
        Ok(self.last.insert(found))
    }

    /// The solver's view of it.
    pub fn task<'t>(
        &'t mut self,
        constraints: &'t mut SharedConstraints<'_, '_>,
        region: &'t Region,
    ) -> Task<'t> {
        let (totals, cancellation) = (self.best.totals, self.ensemble.cancellation);
        Task {
            residuals: self,
            constraints: (constraints.rows() > 0).then_some(constraints as _),
            region,
            y: &[],
            points: totals.points.saturating_sub(totals.rank),
            loss: (Loss::Linear, 1.0),
            linear: &[],
            cancellation,
            pool: None,
        }
    }
}

impl Reduction {
    /// The columns of the Jacobian, and then the residuals.
    fn columns(&self, purpose: Purpose) -> Vec<f64> {
        let (count, squares) = (self.fits.shared.len(), 2.0 * self.totals.cost);
        let mut columns = vec![0.0; (count + 1) * (count + 1)];
        for (i, row) in self.factor.chunks_exact(count + 1).enumerate() {
            row.iter().enumerate().for_each(|(k, &entry)| columns[k * (count + 1) + i] = entry);
        }
        let (jacobian, values) = columns.split_at_mut(count * (count + 1));
        if !matches!(purpose, Purpose::Step(_)) {
            // A covariance needs no gradient, and its weights would give a poor one.
            values.fill(0.0);
        }
        let explained: f64 = values.iter().map(|z| z * z).sum();
        values[count] = (squares - explained).max(0.0).sqrt();
        // Under a loss, the quadratic model can promise more than the whole cost. It is then made
        // stiffer, with the same gradient.
        let excess = (explained / squares).sqrt();
        if excess > 1.0 && excess.is_finite() {
            jacobian.iter_mut().for_each(|entry| *entry *= excess);
            values.iter_mut().for_each(|value| *value /= excess);
        }
        if self.totals.is_singular {
            jacobian.fill(f64::NAN);
        }
        columns
    }
}

/// Shows `visit` the columns that it needs of a whole table, whose last holds the values.
fn show(columns: &[f64], rows: usize, need: Need<'_>, visit: &mut dyn FnMut(Block<'_>)) {
    let count = columns.len() / rows - 1;
    let wanted = match need {
        Need::Values => Vec::new(),
        Need::Linear(parameters) => parameters.to_vec(),
        Need::Jacobian => (0..count).collect(),
    };
    let offsets: Vec<_> = wanted.into_iter().chain([count]).map(|k| k * rows).collect();
    visit(Block { storage: columns, offsets: &offsets, len: rows });
}

impl Function for Reduced<'_, '_> {
    fn rows(&self) -> usize {
        self.ensemble.partition.shared.len() + 1
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        _: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let (rows, purpose) = (self.rows(), self.purpose);
        // The solver asks why a run has stopped before it trusts a value.
        let columns = match self.evaluate(p) {
            Ok(found) if found.totals.cost.is_finite() => found.columns(purpose),
            _ => vec![f64::NAN; rows * rows],
        };
        show(&columns, rows, need, visit);
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        None
    }

    fn capabilities(&self) -> Capabilities {
        // Only exact derivatives suit the loop that a cheap Jacobian leads to.
        Capabilities { cheap_jacobian: !self.ensemble.is_costly, ..Capabilities::default() }
    }

    fn jacobian_error(&self) -> f64 {
        self.best.totals.error.max(f64::EPSILON)
    }

    fn data_norm(&self) -> f64 {
        self.best.totals.size
    }
}

/// The nonlinear constraints that involve only shared parameters.
pub struct SharedConstraints<'a, 'b> {
    ensemble: &'a Ensemble<'b>,
    member: Member,
    error: f64,
}

impl<'a, 'b> SharedConstraints<'a, 'b> {
    /// Any `member` can lend its functions.
    pub fn new(ensemble: &'a Ensemble<'b>, member: Member) -> Self {
        Self { ensemble, member, error: f64::EPSILON }
    }
}

impl Function for SharedConstraints<'_, '_> {
    fn rows(&self) -> usize {
        self.ensemble.partition.shared_constraints.len()
    }

    fn sweep(
        &mut self,
        shared: &[f64],
        need: Need<'_>,
        _: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let (partition, n) = (&self.ensemble.partition, self.ensemble.n());
        let mut p = partition.reference.clone();
        partition.impose(shared, &mut p);
        let (values, jacobian) = self.ensemble.with(self.member, |task, _| {
            let mut bounds = Region { lower: p.clone(), upper: p.clone(), ..Region::unbounded(n) };
            for &j in &partition.shared {
                (bounds.lower[j], bounds.upper[j]) = (task.region.lower[j], task.region.upper[j]);
            }
            let rows = task.region.n_nonlinear();
            let (mut values, mut jacobian) = (vec![0.0; rows], vec![0.0; rows * n]);
            if let Some(all) = task.constraints {
                let place = (need != Need::Values).then_some(&mut jacobian[..]);
                function::evaluate_alone(all, bounds.domain(), &p, &mut values, place)?;
                self.error = all.jacobian_error();
            }
            Ok((values, jacobian))
        })?;
        let (rows, mut columns) = (&partition.shared_constraints, Vec::new());
        for j in &partition.shared {
            columns.extend(rows.iter().map(|i| jacobian[i * n + j]));
        }
        columns.extend(rows.iter().map(|&i| values[i]));
        show(&columns, rows.len(), need, visit);
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        None
    }

    fn jacobian_error(&self) -> f64 {
        self.error
    }
}
