//! Moves a point into the bounds and linear constraints, without evaluating the model.

use crate::linalg::{abs_dot, dot, norm, scale};
use crate::options::Options;
use crate::qp::{Activity, Constraints, Qp, QpError};
use crate::region::Region;

/// A linear row is met if it is off by less than this fraction of its terms.
const ROUNDING: f64 = 32.0 * f64::EPSILON;
/// What is accepted when rows that should agree differ in their last digits.
const LAST_RESORT: f64 = 1e-11;

/// The workspace of the nearest-point QP.
pub struct Projection {
    qp: Qp,
    identity: Vec<f64>,
    /// The unit in which each parameter's movement is measured.
    units: Vec<f64>,
    rows: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    absolute_tolerance: f64,
}

impl Projection {
    pub fn new(region: &Region, options: &Options) -> Self {
        let (n, rows) = if region.rows.is_empty() { (0, 0) } else { (region.n, region.n_linear()) };
        let mut qp = Qp::new(n, rows);
        if let Some(limit) = options.minor_iteration_limit {
            qp.set_iteration_limit(limit);
        }
        Self {
            qp,
            identity: (0..n * (n + 1)).map(|k| f64::from(k % (n + 2) == 0)).collect(),
            units: vec![0.0; n],
            rows: vec![0.0; n * rows],
            lower: vec![0.0; n + rows],
            upper: vec![0.0; n + rows],
            absolute_tolerance: options.linear_feasibility_tolerance.unwrap_or(0.0),
        }
    }

    /// Moves `p` to a nearby feasible point, or fails with the index of a row that cannot be met.
    #[inline]
    pub fn project(&mut self, region: &Region, p: &mut [f64]) -> Result<(), usize> {
        region.clamp(p);
        if region.rows.is_empty() { Ok(()) } else { self.meet_rows(region, p) }
    }

    fn meet_rows(&mut self, region: &Region, p: &mut [f64]) -> Result<(), usize> {
        let (mut equilibrate, mut offender) = (false, None);
        // A long move leaves a rounding error, which the next pass removes.
        for _ in 0..6 {
            if Self::first_violated(region, p, ROUNDING, 0.0).is_none() {
                return Ok(());
            }
            self.choose_units(region, p, equilibrate);
            self.pose(region, p, if equilibrate { 0.5 * self.absolute_tolerance } else { 0.0 });
            self.qp.working_set_mut().fill(Activity::Free);
            let constraints =
                Constraints { rows: &self.rows, lower: &self.lower, upper: &self.upper };
            match self.qp.solve_factored(&self.identity, &constraints) {
                Ok(()) => self.apply(region, p),
                Err(error) => {
                    if let QpError::Infeasible(index) = error {
                        offender = Some(index).filter(|&index| index >= region.n);
                    }
                    if std::mem::replace(&mut equilibrate, true) {
                        // The QP got as close as it could; rounding may be all that is left.
                        self.apply(region, p);
                        break;
                    }
                }
            }
        }
        let violated = Self::first_violated(region, p, LAST_RESORT, self.absolute_tolerance);
        violated.map_or(Ok(()), |index| Err(offender.unwrap_or(index)))
    }

    fn first_violated(region: &Region, p: &[f64], relative: f64, absolute: f64) -> Option<usize> {
        let mut rows = region.rows.chunks_exact(region.n).zip(region.n..);
        let is_violated = |row, index| {
            let violation = region.violation(index, dot(row, p));
            violation > 0.0 && violation > absolute + relative * abs_dot(row, p)
        };
        rows.find(|&(row, index)| is_violated(row, index)).map(|(_, index)| index)
    }

    /// Measures each move against the parameter's own size, or the size at which it would matter
    /// in some row. Wildly different sizes can make rows look parallel; `equilibrate` then goes by
    /// the coefficients alone.
    fn choose_units(&mut self, region: &Region, p: &[f64], equilibrate: bool) {
        self.units.fill(f64::INFINITY);
        for (row, index) in region.rows.chunks_exact(region.n).zip(region.n..) {
            let size = if equilibrate {
                norm(row)
            } else {
                abs_dot(row, p) + region.violation(index, dot(row, p))
            };
            for (unit, a) in self.units.iter_mut().zip(row).filter(|_| size > 0.0) {
                *unit = unit.min(size / a.abs());
            }
        }
        for (j, unit) in self.units.iter_mut().enumerate() {
            if !equilibrate && region.width(j) > 0.0 {
                *unit = unit.max(p[j].abs()).min(region.width(j));
            }
            if !unit.is_normal() {
                *unit = 1.0;
            }
        }
    }

    fn pose(&mut self, region: &Region, p: &[f64], slack: f64) {
        let n = region.n;
        for (j, (p, unit)) in p.iter().zip(&self.units).enumerate() {
            self.lower[j] = (region.lower[j] - p) / unit;
            self.upper[j] = (region.upper[j] - p) / unit;
        }
        let rows = region.rows.chunks_exact(n).zip(self.rows.chunks_exact_mut(n));
        for ((row, scaled), index) in rows.zip(n..) {
            for ((scaled, a), unit) in scaled.iter_mut().zip(row).zip(&self.units) {
                *scaled = a * unit;
            }
            let weight =
                Some(1.0 / norm(scaled)).filter(|weight| weight.is_normal()).unwrap_or(1.0);
            scale(weight, scaled);
            let value = dot(row, p);
            self.lower[index] = weight * (region.lower[index] - slack - value);
            self.upper[index] = weight * (region.upper[index] + slack - value);
        }
    }

    fn apply(&self, region: &Region, p: &mut [f64]) {
        for (j, p) in p.iter_mut().enumerate() {
            let step = self.qp.x()[j] * self.units[j];
            *p = match self.qp.working_set()[j] {
                Activity::Lower | Activity::Equal => region.lower[j],
                Activity::Upper => region.upper[j],
                // What is left of a sum that should cancel would never meet a relative test.
                Activity::Free if (*p + step).abs() <= ROUNDING * step.abs() => 0.0,
                Activity::Free => *p + step,
            };
        }
        region.clamp(p);
    }
}
