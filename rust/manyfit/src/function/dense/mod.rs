//! A [`Function`] made from user code that fills dense arrays: a Rust closure, a Python function or
//! NAG's callbacks. It remembers what it has evaluated, and differences what is not supplied.

mod callback;
mod column;
mod differences;
mod probe;
mod region;
mod survey;
#[cfg(test)]
mod tests;
mod verify;

use std::ops::Range;
use std::sync::Arc;

pub use callback::{Callback, Derivatives, Supplied};
pub use verify::{Element, Report, Verdict, Verification};

use super::{Block, Domain, Function, Halt, Need};
use differences::Differences;
use probe::Probe;

/// The callback's own values at a point.
struct Evaluation {
    point: Vec<f64>,
    values: Vec<f64>,
    valid: bool,
}

impl Evaluation {
    fn new(m: usize, n: usize) -> Self {
        Self { point: vec![0.0; n], values: vec![0.0; m], valid: false }
    }

    fn is_at(&self, p: &[f64]) -> bool {
        self.valid && self.point.iter().zip(p).all(|(a, b)| a.to_bits() == b.to_bits())
    }

    fn mark(&mut self, p: &[f64]) {
        self.point.copy_from_slice(p);
        self.valid = true;
    }
}

/// The function `(f(p) − y) · weight`, for a callback `f`.
pub struct Dense<'a> {
    probe: Probe<'a>,
    differences: Differences,
    settings: Derivatives,
    targets: Arc<[f64]>,
    /// The last point at which only values were needed.
    trial: Evaluation,
    /// The last point at which derivatives were needed, and those that the callback wrote there.
    anchor: Evaluation,
    supplied: Vec<f64>,
    /// What a sweep shows: n columns, then the values.
    storage: Vec<f64>,
    offsets: Vec<usize>,
    /// Whether `storage` holds the whole Jacobian at the anchor.
    complete: bool,
}

impl<'a> Dense<'a> {
    /// Wraps a callback of `n` parameters.
    pub fn new(callback: Box<dyn Callback + 'a>, n: usize, settings: Derivatives) -> Self {
        let m = callback.rows();
        let supplied_len = if settings.supplied == Supplied::None { 0 } else { m * n };
        Self {
            probe: Probe::new(callback, n, settings.function_precision),
            differences: Differences::new(m, n, &settings),
            settings,
            targets: vec![0.0; m].into(),
            trial: Evaluation::new(m, n),
            anchor: Evaluation::new(m, n),
            supplied: vec![f64::NAN; supplied_len],
            storage: vec![0.0; m * (n + 1)],
            offsets: Vec::with_capacity(n + 1),
            complete: false,
        }
    }

    /// Subtracts `y` from the values, then multiplies each row by its weight.
    ///
    /// # Panics
    /// If either has not one element per row.
    #[must_use]
    pub fn with_targets(mut self, y: Option<Vec<f64>>, weights: Option<Vec<f64>>) -> Self {
        let m = self.rows();
        for (slot, given) in [(&mut self.targets, y), (&mut self.probe.weights, weights)] {
            if let Some(given) = given {
                assert_eq!(given.len(), m, "targets and weights have one element per row");
                *slot = given.into();
            }
        }
        self
    }

    /// Checks the supplied derivatives at `p`, or as near as the bounds of the current solve allow:
    /// each element of `columns`, or for `None` one direction first. Returns `None` if the values
    /// there are not finite.
    pub fn verify(
        &mut self,
        p: &[f64],
        columns: Option<Range<usize>>,
    ) -> Result<Option<Report>, Halt> {
        let point: Vec<_> = (0..p.len()).map(|j| self.probe.region.clamp(j, p[j])).collect();
        if self.settings.supplied == Supplied::None {
            return Ok(Some(Report { point, direction_passed: None, elements: Vec::new() }));
        }
        self.anchor_at(&point)?;
        if !self.anchor.values.iter().all(|value| value.is_finite()) {
            return Ok(None);
        }
        let ones = vec![1.0; self.rows()].into();
        let weights = std::mem::replace(&mut self.probe.weights, ones);
        let report = verify::verify(&mut self.probe, &self.supplied, columns);
        self.probe.weights = weights;
        report.map(Some)
    }

    /// Makes the verification that the settings ask for. If it cannot be made at this solve's
    /// start, it waits for the next.
    fn verify_once(&mut self, start: &[f64]) -> Result<(), Halt> {
        let Some(verification) = &mut self.settings.verification else {
            return Ok(());
        };
        let (point, columns) = (verification.point.take(), verification.columns.clone());
        let Some(report) = self.verify(point.as_deref().unwrap_or(start), columns)? else {
            return Ok(());
        };
        self.settings.verification = None;
        let sound = report.wrong().next().is_none();
        self.probe.callback.verified(report);
        if sound { Ok(()) } else { Err(Halt::Abort) }
    }

    fn evaluate(&mut self, p: &[f64]) -> Result<(), Halt> {
        if !self.anchor.is_at(p) && !self.trial.is_at(p) {
            self.trial.valid = false;
            self.probe.calls += 1;
            self.probe.callback.values(p, &mut self.trial.values)?;
            self.trial.mark(p);
        }
        Ok(())
    }

    /// Gets the values and the supplied derivatives at `p`, and centres the probe there.
    fn anchor_at(&mut self, p: &[f64]) -> Result<(), Halt> {
        if self.anchor.is_at(p) {
            return Ok(());
        }
        if self.settings.supplied == Supplied::None {
            self.evaluate(p)?;
        }
        (self.anchor.valid, self.complete) = (false, false);
        let have_values = self.trial.is_at(p);
        if have_values {
            self.anchor.values.copy_from_slice(&self.trial.values);
        }
        if self.settings.supplied == Supplied::Some {
            self.supplied.fill(f64::NAN);
        }
        if self.settings.supplied != Supplied::None {
            self.probe.calls += 1;
            let values = &mut self.anchor.values;
            self.probe.callback.jacobian(p, values, have_values, &mut self.supplied)?;
        }
        self.anchor.mark(p);
        self.probe.centre(p, &self.anchor.values);
        Ok(())
    }

    /// Puts the columns that `need` names into `storage`, and lists them in `offsets`.
    fn differentiate(&mut self, p: &[f64], need: Need<'_>) -> Result<(), Halt> {
        let m = self.rows();
        self.anchor_at(p)?;
        let supplied = (self.settings.supplied != Supplied::None).then_some(&self.supplied[..]);
        if let Need::Linear(set) = need {
            for &j in set {
                if !self.complete {
                    let out = &mut self.storage[j * m..][..m];
                    self.differences.complete_affine(&mut self.probe, supplied, j, out)?;
                }
                self.offsets.push(j * m);
            }
        } else {
            if !self.complete {
                self.differences.complete(&mut self.probe, supplied, &mut self.storage)?;
                self.complete = true;
            }
            self.offsets.extend((0..p.len()).map(|j| j * m));
        }
        Ok(())
    }

    fn is_differenced(&self) -> bool {
        self.settings.supplied == Supplied::None || self.differences.in_use()
    }
}

impl Function for Dense<'_> {
    fn rows(&self) -> usize {
        self.targets.len()
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        self.offsets.clear();
        match need {
            Need::Values | Need::Linear([]) => self.evaluate(p)?,
            _ => self.differentiate(p, need)?,
        }
        let values = if self.anchor.is_at(p) { &self.anchor.values } else { &self.trial.values };
        let start = p.len() * values.len();
        for (i, out) in self.storage[start..].iter_mut().enumerate() {
            *out = (values[i] - self.targets[i]) * self.probe.weights[i];
        }
        self.offsets.push(start);
        visit(Block {
            storage: &self.storage[rows.start..],
            offsets: &self.offsets,
            len: rows.len(),
        });
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        // A verification is made once, at the first start, so it cannot be left to threads.
        if self.settings.verification.is_some() {
            return None;
        }
        let n = self.probe.point.len();
        let mut fork = Dense::new(self.probe.callback.fork()?, n, self.settings.clone());
        fork.targets = Arc::clone(&self.targets);
        fork.probe.weights = Arc::clone(&self.probe.weights);
        Some(Box::new(fork))
    }

    fn begin(&mut self, start: &[f64], domain: Domain<'_>) -> Result<(), Halt> {
        (self.trial.valid, self.anchor.valid, self.complete) = (false, false, false);
        self.supplied.fill(f64::NAN);
        self.differences.reset();
        self.probe.region.set(domain);
        self.probe.callback.begin();
        self.verify_once(start)
    }

    fn jacobian_error(&self) -> f64 {
        let precision = self.probe.precision;
        if self.is_differenced() { self.differences.error(precision) } else { precision }
    }

    fn refine(&mut self) -> bool {
        let changed = self.is_differenced() && self.differences.refine();
        self.complete &= !changed;
        changed
    }

    fn data_norm(&self) -> f64 {
        self.probe.norm(|i| self.targets[i] * self.probe.weights[i])
    }

    fn calls(&self) -> Option<u64> {
        Some(self.probe.calls)
    }
}
