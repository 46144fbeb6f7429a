//! A [`Function`] made from user code that fills dense arrays: a Rust closure, a Python function or
//! NAG's callbacks. It remembers what it has evaluated, and differences what is not supplied.

mod callback;
mod column;
mod intervals;
mod jacobian;
mod probe;
mod region;
#[cfg(test)]
mod tests;
mod verify;

use std::ops::Range;

pub use callback::{Callback, Derivatives, Supplied};
pub use verify::{Agreement, Element, Report, Verification};

use super::{Block, Capabilities, Conditioning, Domain, Function, Halt, Need};
use jacobian::Differences;
use probe::Chords;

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

/// A callback as a [`Function`].
pub struct FiniteDifferences<'a> {
    probe: Chords<'a>,
    differences: Differences,
    settings: Derivatives,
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

impl<'a> FiniteDifferences<'a> {
    /// Wraps a callback of `n` parameters.
    pub fn new(callback: Box<dyn Callback + 'a>, n: usize, settings: Derivatives) -> Self {
        let m = callback.rows();
        let supplied_len = if settings.supplied == Supplied::None { 0 } else { m * n };
        Self {
            probe: Chords::new(callback, n, settings.function_precision),
            differences: Differences::new(m, n, &settings),
            settings,
            trial: Evaluation::new(m, n),
            anchor: Evaluation::new(m, n),
            supplied: vec![f64::NAN; supplied_len],
            storage: vec![0.0; m * (n + 1)],
            offsets: Vec::with_capacity(n + 1),
            complete: false,
        }
    }

    /// Checks the supplied derivatives, unless the values there are not finite.
    fn verify(&mut self, p: &[f64], columns: Option<Range<usize>>) -> Result<(), Halt> {
        self.anchor_at(p)?;
        if !self.anchor.values.iter().all(|value| value.is_finite()) {
            return Ok(());
        }
        let report = verify::verify(&mut self.probe, &self.supplied, columns)?;
        self.probe.callback.verified(report)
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

impl Function for FiniteDifferences<'_> {
    fn rows(&self) -> usize {
        self.trial.values.len()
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
        self.storage[start..].copy_from_slice(values);
        self.offsets.push(start);
        visit(Block {
            storage: &self.storage[rows.start..],
            offsets: &self.offsets,
            len: rows.len(),
        });
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        let n = self.probe.point.len();
        Some(Box::new(FiniteDifferences::new(
            self.probe.callback.fork()?,
            n,
            self.settings.clone(),
        )))
    }

    fn capabilities(&self) -> Capabilities {
        let is_whole = self.settings.supplied == Supplied::All && !self.is_differenced();
        let cheap_jacobian = is_whole && self.probe.callback.has_joint_jacobian();
        Capabilities { cheap_jacobian, ..Capabilities::default() }
    }

    fn begin(&mut self, start: &[f64], domain: Domain<'_>) -> Result<(), Halt> {
        (self.trial.valid, self.anchor.valid, self.complete) = (false, false, false);
        self.supplied.fill(f64::NAN);
        self.differences.reset();
        self.probe.region.set(domain);
        let request = self.probe.callback.begin()?;
        match request.filter(|_| self.settings.supplied != Supplied::None) {
            None => Ok(()),
            Some(Verification { columns, point: None }) => self.verify(start, columns),
            Some(Verification { columns, point: Some(point) }) => {
                self.probe.region.include(&point);
                let outcome = self.verify(&point, columns);
                self.probe.region.set(domain);
                self.probe.region.centre(&point);
                outcome
            }
        }
    }

    fn jacobian_error(&self) -> f64 {
        let precision = self.probe.precision;
        if self.is_differenced() { self.differences.error(precision) } else { precision }
    }

    fn refine(&mut self, conditioning: Conditioning) -> bool {
        self.probe.conditioning = conditioning;
        let changed = self.is_differenced() && self.differences.refine();
        self.complete &= !changed;
        changed
    }

    fn calls(&self) -> Option<u64> {
        Some(self.probe.calls)
    }
}
