//! Differences one column of the Jacobian, with the interval remembered through a solve.

use super::intervals::{
    Finding, RESOLVED, Reading, acceptable_error, first_interval, select_interval,
};
use super::probe::{Chords, Order};
use crate::function::Halt;

/// An interval is selected again once the parameter or its slope has changed by this factor.
const DRIFT: f64 = 100.0;

/// What a solve has learnt about differencing one parameter.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct ColumnIntervals {
    main: Interval,
    /// For rows whose rounding swallows the main interval's step.
    coarse: Interval,
}

impl ColumnIntervals {
    /// The interval in use, or 0 if there is none yet.
    pub fn interval(&self) -> f64 {
        self.main.0.map_or(0.0, |memory| memory.finding.reading.interval)
    }

    /// Writes the probe's wanted rows of column `j`, and returns their relative error. A column that
    /// cannot be told from zero has none.
    pub fn difference(
        &mut self,
        probe: &mut Chords<'_>,
        j: usize,
        order: Order,
        out: &mut [f64],
    ) -> Result<f64, Halt> {
        let main = self.main.sample(probe, j, order)?;
        write(probe, main.is_some(), out);
        let Some(main) = main else { return Ok(0.0) };
        if main.reading.is_all_error() {
            // A tiny false slope would pass for a parameter of enormous scale.
            out.iter_mut()
                .zip(&probe.wanted)
                .filter(|(_, wanted)| **wanted)
                .for_each(|(out, _)| *out = 0.0);
        }
        let error = if main.error < RESOLVED { main.error } else { 0.0 };
        let known_flat = self.coarse.0.is_some_and(|memory| memory.finding.reading.flat);
        if main.reading.flat || (known_flat && !main.is_selected) {
            return Ok(error);
        }

        for i in 0..out.len() {
            probe.wanted[i] &= !probe.responds(i);
        }
        // A silent row may be the difference of larger terms. Central differences, which have the
        // last word, allow for terms of order one.
        let cancelled = if order == Order::Central { probe.precision } else { 0.0 };
        let rounding = |i: usize| probe.rounding(i).max(cancelled);
        let silent = probe.norm(|i| if probe.wanted[i] { rounding(i) } else { 0.0 });
        let tolerance = 10.0 * error.max(acceptable_error(order, probe.precision));
        if silent / main.reading.interval <= tolerance * main.reading.slope {
            return Ok(error);
        }
        match self.coarse.sample(probe, j, order)? {
            Some(coarse) if coarse.error < RESOLVED => {
                write(probe, true, out);
                let share = coarse.reading.slope / coarse.reading.slope.hypot(main.reading.slope);
                Ok(error.max(coarse.error * share))
            }
            _ => Ok(error),
        }
    }
}

/// Differences column `j` with the step `relative · (1 + |pⱼ|)`, and returns its relative error.
pub(super) fn difference_at_interval(
    probe: &mut Chords<'_>,
    j: usize,
    order: Order,
    relative: f64,
    out: &mut [f64],
) -> Result<f64, Halt> {
    let defined = probe.sample(j, relative * (1.0 + probe.point[j].abs()), order)?;
    write(probe, defined, out);
    let reading = defined.then(|| Reading::of(probe)).filter(|reading| reading.slope > 0.0);
    let truncation = relative.powi(order.chords() as i32);
    Ok(reading.map_or(0.0, |r| (r.noise_error(0.0) / r.slope + truncation).min(RESOLVED)))
}

/// Differences column `j` of a function that is affine in it, so that no step is too long.
pub(super) fn difference_affine(
    probe: &mut Chords<'_>,
    j: usize,
    out: &mut [f64],
) -> Result<(), Halt> {
    let room = probe.region.room(j).widest();
    let mut h = probe.point[j].abs().max(1.0);
    let longest = if room > 1e-6 * h { room } else { f64::INFINITY };
    let size =
        probe.norm(|i| if probe.wanted[i] { probe.rounding(i) } else { 0.0 }) / probe.precision;
    for _ in 0..3 {
        let defined = probe.sample(j, h.min(longest), Order::Forward)?;
        write(probe, defined, out);
        if !defined || probe.is_cramped() || h >= longest {
            break;
        }
        // Offset again only if rounding took half the digits of the change.
        let change = probe.norm(|i| probe.slope(i)) * h;
        if change >= probe.precision.sqrt() * size {
            break;
        }
        h *= (size / change).min(1.0 / probe.precision);
    }
    Ok(())
}

fn write(probe: &Chords<'_>, defined: bool, out: &mut [f64]) {
    for (i, element) in out.iter_mut().enumerate().filter(|(i, _)| probe.wanted[*i]) {
        *element = if defined { probe.slope(i) } else { f64::NAN };
    }
}

/// The latest search of one interval.
#[derive(Clone, Copy, Debug, Default)]
struct Interval(Option<Memory>);

#[derive(Clone, Copy, Debug)]
struct Memory {
    finding: Finding,
    order: Order,
    /// The parameter's magnitude at the time.
    size: f64,
}

struct Sample {
    reading: Reading,
    error: f64,
    is_selected: bool,
}

impl Interval {
    /// Leaves a good sample in the probe, searching only if the remembered interval is in doubt.
    fn sample(
        &mut self,
        probe: &mut Chords<'_>,
        j: usize,
        order: Order,
    ) -> Result<Option<Sample>, Halt> {
        let size = probe.point[j].abs();
        let first = first_interval(probe, j, order);
        let current = self.0.filter(|memory| memory.applies(order, size));
        let h = match (current, self.0) {
            (Some(memory), _) => memory.finding.reading.interval,
            (None, Some(memory)) => memory.suggestion(order, size, first, probe.precision),
            (None, None) => first,
        };
        let mut defined = probe.sample(j, h, order)?;
        if let Some(memory) = current {
            let reading = defined.then(|| Reading::of(probe));
            if let Some(sample) = reading.and_then(|r| memory.vouch_for(r, probe.precision)) {
                return Ok(Some(sample));
            }
            if memory.finding.reading.flat {
                defined = probe.sample(j, first, order)?;
            }
        }
        let finding = if defined { select_interval(probe, j, order)? } else { None };
        self.0 = finding.map(|finding| Memory { finding, order, size });
        Ok(finding.map(|Finding { reading, error }| Sample { reading, error, is_selected: true }))
    }
}

impl Memory {
    fn applies(&self, order: Order, size: f64) -> bool {
        // Below its interval a parameter is as good as zero, unless that interval found nothing.
        let Reading { interval, flat, .. } = self.finding.reading;
        let zero = if flat { f64::MIN_POSITIVE } else { interval };
        order == self.order && drift(size.max(zero), self.size.max(zero)) <= DRIFT
    }

    /// Where to begin a new search, given the interval `first` for a parameter of unknown scale.
    fn suggestion(&self, order: Order, size: f64, first: f64, precision: f64) -> f64 {
        let Finding { reading, error } = self.finding;
        if reading.flat || error >= RESOLVED {
            first
        } else if order != self.order {
            // From noise^(1/2) to noise^(1/3), where the forward error was noise^(1/2).
            reading.interval / error.max(precision.sqrt()).cbrt()
        } else if size > self.size {
            reading.interval.max(first)
        } else {
            reading.interval
        }
    }

    /// The sample, if it is enough like the selected one to need no search of its own.
    fn vouch_for(&self, reading: Reading, precision: f64) -> Option<Sample> {
        let then = self.finding;
        if reading.flat || then.reading.flat {
            let sample = Sample { reading, error: 0.0, is_selected: false };
            return (reading.flat && then.reading.flat).then_some(sample);
        }
        // Noise weighs more as the slope falls, and a steeper slope suggests a tighter curve.
        let drift = drift(reading.slope, then.reading.slope);
        let error = (then.error * drift).max(reading.noise_error(0.0) / reading.slope);
        let tolerance = DRIFT * then.error.max(self.order.balanced_error(precision));
        let resolution_kept = (error < RESOLVED) == (then.error < RESOLVED);
        (drift <= DRIFT && error <= tolerance && resolution_kept).then_some(Sample {
            reading,
            error,
            is_selected: false,
        })
    }
}

/// The factor, at least one, between two magnitudes.
fn drift(a: f64, b: f64) -> f64 {
    if a == b { 1.0 } else { (a / b).max(b / a) }
}
