//! Fills in the Jacobian elements that a callback left out, and skips columns that are constant.

use super::callback::{Derivatives, Supplied};
use super::column::{ColumnIntervals, difference_affine, difference_at_interval};
use super::probe::{Chords, Order};
use crate::function::Halt;

/// A column is taken as constant once it has survived this many moves of every parameter.
const MOVES_TO_TRUST: u8 = 2;

/// An error is measured from few samples, so it is reported with this margin.
const ERROR_MARGIN: f64 = 2.0;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
enum Constancy {
    #[default]
    Unseen,
    /// Unchanged through this many moves.
    Steady(u8),
    Varies,
}

#[derive(Clone, Copy, Debug, Default)]
struct Parameter {
    column: ColumnIntervals,
    constancy: Constancy,
    /// The relative error of its column, and its value, at the last Jacobian.
    error: f64,
    value: f64,
    /// Identifies the rows that were left out there.
    pattern: u64,
}

/// The state of differencing through one solve.
pub(super) struct Differences {
    order: Order,
    forward_interval: Option<f64>,
    central_interval: Option<f64>,
    /// Only beside supplied elements, which leave the rest likely to be zeros and constants.
    detect_constants: bool,
    /// Whether any element has been differenced.
    in_use: bool,
    parameters: Vec<Parameter>,
    previous: Vec<f64>,
}

impl Differences {
    pub fn new(m: usize, n: usize, settings: &Derivatives) -> Self {
        Self {
            order: Order::Forward,
            forward_interval: settings.forward_interval,
            central_interval: settings.central_interval,
            detect_constants: settings.supplied != Supplied::None,
            in_use: false,
            parameters: vec![Parameter::default(); n],
            previous: vec![0.0; m],
        }
    }

    pub fn reset(&mut self) {
        (self.order, self.in_use) = (Order::Forward, false);
        self.parameters.fill(Parameter::default());
    }

    /// Turns to central differences, which assume no column constant. Returns false if they are
    /// already in force.
    pub fn refine(&mut self) -> bool {
        std::mem::replace(&mut self.order, Order::Central) == Order::Forward
    }

    pub fn in_use(&self) -> bool {
        self.in_use
    }

    /// The relative error of the worst column, or the usual one before any is differenced.
    pub fn error(&self, precision: f64) -> f64 {
        let worst = self.parameters.iter().map(|parameter| parameter.error).fold(0.0, f64::max);
        let usual = self.order.balanced_error(precision);
        // A hundredth of the usual error is no accident of few samples: the function is affine.
        let is_affine = self.order == Order::Central && 0.0 < worst && worst < 1e-2 * usual;
        if is_affine { ERROR_MARGIN * worst } else { usual.max(ERROR_MARGIN * worst) }
    }

    /// Completes `jacobian`, which holds the last one, at the probe's point.
    pub fn complete(
        &mut self,
        probe: &mut Chords<'_>,
        supplied: Option<&[f64]>,
        jacobian: &mut [f64],
    ) -> Result<(), Halt> {
        let (m, order) = (probe.base.len(), self.order);
        let interval = match order {
            Order::Forward => self.forward_interval,
            Order::Central => self.central_interval,
        };
        let detect = self.detect_constants && order == Order::Forward && interval.is_none();
        let moved = self.note_move(probe);
        for (j, parameter) in self.parameters.iter_mut().enumerate() {
            let out = &mut jacobian[j * m..][..m];
            let Some(pattern) = take_supplied(probe, supplied, j, out) else {
                (parameter.error, parameter.constancy) = (0.0, Constancy::Unseen);
                continue;
            };
            self.in_use = true;
            if std::mem::replace(&mut parameter.pattern, pattern) != pattern {
                (parameter.column, parameter.constancy) = Default::default();
            }
            if detect && parameter.constancy == Constancy::Steady(MOVES_TO_TRUST) {
                continue;
            }
            self.previous.copy_from_slice(out);
            // Should the callback halt, the column is left half written.
            let constancy = std::mem::take(&mut parameter.constancy);
            let error = match interval {
                Some(relative) => difference_at_interval(probe, j, order, relative, out)?,
                None => parameter.column.difference(probe, j, order, out)?,
            };
            let tolerance = (4.0 * (error + parameter.error)).min(1e-5);
            let same = |(new, old): (&f64, &f64)| (new - old).abs() <= tolerance * new.abs();
            parameter.error = error;
            parameter.constancy = match constancy {
                Constancy::Unseen => Constancy::Steady(0),
                Constancy::Steady(moves) if detect && out.iter().zip(&self.previous).all(same) => {
                    Constancy::Steady(moves + u8::from(moved))
                }
                _ => Constancy::Varies,
            };
        }
        Ok(())
    }

    /// Writes column `j`, of a parameter in which the function is affine.
    pub fn complete_affine(
        &mut self,
        probe: &mut Chords<'_>,
        supplied: Option<&[f64]>,
        j: usize,
        out: &mut [f64],
    ) -> Result<(), Halt> {
        self.parameters[j].constancy = Constancy::Unseen;
        match take_supplied(probe, supplied, j, out) {
            Some(_) => difference_affine(probe, j, out),
            None => Ok(()),
        }
    }

    /// Whether every free parameter has moved far since the last Jacobian. A column can depend on
    /// any of them, so a lesser move is no evidence that it is constant.
    fn note_move(&mut self, probe: &Chords<'_>) -> bool {
        let mut moved = true;
        for (j, parameter) in self.parameters.iter_mut().enumerate() {
            let value = probe.point[j];
            let distance = (value - std::mem::replace(&mut parameter.value, value)).abs();
            let flat = parameter.error == 0.0;
            let interval = if flat { 0.0 } else { parameter.column.interval() };
            let far = (1e-2 * value.abs()).max(1e4 * interval);
            moved &= distance > far || probe.region.width(j) == 0.0;
        }
        moved
    }
}

/// Writes the elements of column `j` that need no difference and marks the others as wanted. If
/// there are any, returns a hash of their rows.
fn take_supplied(
    probe: &mut Chords<'_>,
    supplied: Option<&[f64]>,
    j: usize,
    out: &mut [f64],
) -> Option<u64> {
    let (m, fixed) = (out.len(), probe.region.width(j) == 0.0);
    let mut pattern = None;
    for (i, element) in out.iter_mut().enumerate() {
        let given = supplied.map_or(f64::NAN, |supplied| supplied[j * m + i]);
        probe.wanted[i] = given.is_nan() && !fixed && probe.base[i].is_finite();
        if probe.wanted[i] {
            pattern = Some((pattern.unwrap_or(1) ^ i as u64).wrapping_mul(0x0100_0000_01b3));
        } else {
            *element = if given.is_nan() && fixed { 0.0 } else { given };
        }
    }
    pattern
}
