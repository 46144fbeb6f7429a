//! Other units for parameters whose columns of the Jacobian are too long or too short to square, as
//! is that of `a` in a·exp(k·year), where it may be 10⁻²⁰⁰.
//!
//! Units are powers of two, so a change is exact. It is rare, and allocates.

use std::ops::Range;

use crate::function::{Block, Capabilities, Conditioning, Domain, Function, Halt, Need};
use crate::linalg::scale;
use crate::local::Solution;
use crate::objective::{Point, Task};
use crate::region::Region;

/// Whether parameter `j` is so far from 1 that its entry in JᵀJ is about to leave the range of floats.
#[inline]
fn is_extreme(point: &Point, j: usize) -> bool {
    let (size, square) = (point.p[j].abs(), point.sensitivity(j));
    // A column of zeros may be truly zero, unless the parameter is large enough to explain it.
    let underflows = size > 1e20 && square < 1e-240 && (square > 0.0 || size > 1e140);
    underflows || size < 1e-20 && size.is_normal() && square > 1e240
}

/// The unit of each parameter, in the user's terms.
pub struct Units(Vec<f64>);

impl Units {
    pub fn new(n: usize) -> Self {
        Self(vec![1.0; n])
    }

    /// Whether any parameter of an evaluated `point` needs another unit.
    #[inline]
    pub fn are_due(point: &Point) -> bool {
        (0..point.p.len()).any(|j| is_extreme(point, j))
    }

    /// Changes those units, and returns the point's parameters in the new ones.
    pub fn adapt(&mut self, point: &Point) -> Vec<f64> {
        let mut p = point.p.clone();
        for j in (0..p.len()).filter(|&j| is_extreme(point, j)) {
            let factor = p[j].abs().log2().floor().exp2();
            self.0[j] *= factor;
            p[j] /= factor;
        }
        p
    }

    /// Calls `work` with `task` in these units.
    pub fn apply<T>(&self, task: &mut Task<'_>, work: impl FnOnce(&mut Task<'_>) -> T) -> T {
        let (units, original) = (&self.0[..], task.region);
        let mut region = original.clone();
        for (j, unit) in units.iter().enumerate() {
            (region.lower[j], region.upper[j]) = (region.lower[j] / unit, region.upper[j] / unit);
            region.rows.iter_mut().skip(j).step_by(units.len()).for_each(|entry| *entry *= unit);
        }
        let task = task.reborrow();
        let wrap = |inner| Rescaled { inner, units, region: original, storage: Vec::new() };
        let (mut residuals, mut constraints) = (wrap(task.residuals), task.constraints.map(wrap));
        let constraints = constraints.as_mut().map(|function| function as _);
        work(&mut Task { residuals: &mut residuals, constraints, region: &region, ..task })
    }

    /// Takes a solution from these units to the user's, or `back`.
    pub fn convert(&self, solution: &mut Solution, back: bool) {
        for (j, &unit) in self.0.iter().enumerate() {
            let factor = if back { 1.0 / unit } else { unit };
            for values in [&mut solution.p, &mut solution.lengths, &mut solution.magnitudes] {
                values[j] *= factor;
            }
            solution.multipliers[j] /= factor;
        }
    }

    /// Takes a covariance to the user's units. A variance too small to hold becomes the least that
    /// can be, since zero would call the parameter exact.
    pub fn convert_covariance(&self, covariance: &mut [f64]) {
        for (i, row) in covariance.chunks_exact_mut(self.0.len()).enumerate() {
            let is_uncertain = row[i] > 0.0;
            row.iter_mut()
                .zip(&self.0)
                .for_each(|(entry, unit)| *entry = *entry * unit * self.0[i]);
            if is_uncertain {
                row[i] = row[i].max(f64::MIN_POSITIVE);
            }
        }
    }
}

struct Rescaled<'a> {
    inner: &'a mut dyn Function,
    units: &'a [f64],
    /// In the user's units.
    region: &'a Region,
    storage: Vec<f64>,
}

impl Rescaled<'_> {
    fn original(&self, p: &[f64]) -> Vec<f64> {
        p.iter().zip(self.units).map(|(p, unit)| p * unit).collect()
    }
}

impl Function for Rescaled<'_> {
    fn rows(&self) -> usize {
        self.inner.rows()
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let (p, units, storage) = (self.original(p), self.units, &mut self.storage);
        self.inner.sweep(&p, need, rows, &mut |block| {
            storage.clear();
            for k in 0..=block.width() {
                storage.extend_from_slice(block.column(k));
                if k < block.width() {
                    let j = if let Need::Linear(parameters) = need { parameters[k] } else { k };
                    scale(units[j], &mut storage[k * block.len..]);
                }
            }
            let offsets: Vec<_> = (0..=block.width()).map(|k| k * block.len).collect();
            visit(Block { storage, offsets: &offsets, len: block.len });
        })
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        None
    }

    fn capabilities(&self) -> Capabilities {
        self.inner.capabilities()
    }

    fn begin(&mut self, start: &[f64], _: Domain<'_>) -> Result<(), Halt> {
        self.inner.begin(&self.original(start), self.region.domain())
    }

    fn jacobian_error(&self) -> f64 {
        self.inner.jacobian_error()
    }

    fn refine(&mut self, conditioning: Conditioning) -> bool {
        self.inner.refine(conditioning)
    }

    fn data_norm(&self) -> f64 {
        self.inner.data_norm()
    }

    fn calls(&self) -> Option<u64> {
        self.inner.calls()
    }
}
