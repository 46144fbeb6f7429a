//! Finds a difference interval by measurement, whatever the units.
//!
//! The error of a difference is `noise / h + curvature · hᵏ` (Gill, Murray and Wright, Practical
//! Optimization, section 8.6). Each reading measures the sum, and readings at several intervals tell
//! the two terms apart. The noise is measured too, since the size of a residual says nothing of the
//! terms that cancelled in it.

use super::probe::{Chords, Order};
use crate::function::{Conditioning, Halt};

const MOST_READINGS: usize = 20;

/// A slope with a larger relative error cannot be told from zero.
pub(super) const RESOLVED: f64 = 0.1;

/// A function that is straight over a central interval may be tried over one this many times as long.
/// Its slope is then good to nearly all digits, which an ill-conditioned Jacobian needs.
const STRETCH: f64 = 1e4;
/// Any curvature at the parameter's own scale bends a central chord by far more than this.
const STRAIGHT: f64 = 1e-9;

/// A sample, reduced to norms over its rows.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Reading {
    pub interval: f64,
    pub slope: f64,
    /// The measured error of the slope.
    discrepancy: f64,
    /// How far the first chord's slope is from it: zero in a forward difference.
    bend: f64,
    /// The least rounding error of the values that changed.
    rounding: f64,
    /// No value changed.
    pub flat: bool,
    /// There is no room for a longer step.
    cramped: bool,
}

impl Reading {
    /// The probe's latest sample, with its error yet to be measured.
    pub fn of(probe: &Chords<'_>) -> Self {
        Self {
            interval: probe.length(),
            slope: probe.norm(|i| probe.slope(i)),
            discrepancy: 0.0,
            bend: 0.0,
            rounding: probe.norm(|i| if probe.responds(i) { probe.rounding(i) } else { 0.0 }),
            flat: !(0..probe.base.len()).any(|i| probe.responds(i)),
            cramped: probe.is_cramped(),
        }
    }

    /// The error that rounding, or a larger `noise` in the values, gives the slope.
    pub fn noise_error(&self, noise: f64) -> f64 {
        (2.0 * self.rounding.max(noise) / self.interval).max(f64::EPSILON * self.slope)
    }

    fn error(&self, noise: f64) -> f64 {
        self.noise_error(noise).max(self.discrepancy)
    }

    /// The slope as a multiple of its error.
    fn signal(&self, noise: f64) -> f64 {
        if self.slope > 0.0 { self.slope / self.error(noise) } else { 0.0 }
    }

    /// Whether the slope is hardly more than its measured error, as at a stationary point.
    pub fn is_all_error(&self) -> bool {
        self.discrepancy >= 0.5 * self.slope
    }

    fn is_too_long(&self, noise: f64) -> bool {
        self.discrepancy > 4.0 * self.noise_error(noise)
    }

    /// Whether a central reading shows no curvature at all.
    fn is_straight(&self) -> bool {
        self.bend.max(self.discrepancy) <= 4.0 * self.noise_error(0.0).max(STRAIGHT * self.slope)
    }

    fn is_smooth(&self) -> bool {
        self.discrepancy < 1e-3 * self.slope && self.bend < 0.03 * self.slope
    }
}

/// The interval that a search chose.
#[derive(Clone, Copy, Debug)]
pub(super) struct Finding {
    pub reading: Reading,
    /// The relative error of the slope, or 0 if it is flat.
    pub error: f64,
}

/// The relative error at which a search looks no further.
pub(super) fn acceptable_error(order: Order, precision: f64) -> f64 {
    let slack = match order {
        Order::Forward => 64.0,
        Order::Central => 16.0,
    };
    (slack * order.balanced_error(precision)).min(1e-2).max(order.balanced_error(precision))
}

/// The interval that suits a parameter whose size is its natural scale.
pub(super) fn first_interval(probe: &Chords<'_>, j: usize, order: Order) -> f64 {
    let size = probe.point[j].abs();
    let scale = if size > 0.0 { size } else { probe.region.width(j).min(1.0) };
    scale * order.balanced_interval(probe.precision)
}

/// How far to move parameter `j` before concluding that it has no effect. Wilder values could
/// upset the callback.
pub(super) fn reach(probe: &Chords<'_>, j: usize) -> f64 {
    let width = Some(probe.region.width(j)).filter(|width| width.is_finite());
    0.1 * probe.point[j].abs().max(width.unwrap_or(1.0))
}

/// Selects an interval for axis `j`, starting from the probe's latest sample and leaving it at the chosen one.
/// Returns `None` if the function is undefined on both sides.
pub(super) fn select_interval(
    probe: &mut Chords<'_>,
    j: usize,
    order: Order,
) -> Result<Option<Finding>, Halt> {
    let size = probe.point[j].abs();
    // Zero gives no hint of scale, and a central difference is the last word on a derivative.
    let look_far = size == 0.0 && order == Order::Central;
    let mut search = IntervalSearch {
        readings: [Reading::default(); MOST_READINGS],
        count: 0,
        order,
        precision: probe.precision,
        size,
        shortest: probe.shortest(j),
        reach: reach(probe, j).max(if look_far { 1e15 } else { 0.0 }),
        may_stretch: order == Order::Central
            && probe.conditioning == Conditioning::MayBePoor
            && probe.region.is_box(),
    };
    let mut at_last_reading = false;
    while let Some(reading) = measure(probe, size)? {
        search.readings[search.count] = reading;
        search.count += 1;
        let Some(h) = search.next_interval() else {
            at_last_reading = true;
            break;
        };
        if !probe.sample(j, h, order)? {
            break;
        }
    }
    let Some((index, finding)) = search.conclude() else {
        return Ok(None);
    };
    let in_place = at_last_reading && index + 1 == search.count;
    Ok((in_place || probe.sample(j, finding.reading.interval, order)?).then_some(finding))
}

/// Completes the reading of the probe's latest sample, for a parameter of this `size`.
fn measure(probe: &mut Chords<'_>, size: f64) -> Result<Option<Reading>, Halt> {
    let reading = Reading::of(probe);
    if reading.flat {
        return Ok(Some(reading));
    }
    if !probe.extend()? {
        return Ok(None);
    }
    let discrepancy = probe.norm(|i| probe.discrepancy(i));
    let bend = probe.norm(|i| probe.bend(i));
    let mut reading = Reading { discrepancy, bend, ..Reading::of(probe) };
    if discrepancy <= 8.0 * f64::EPSILON * reading.slope {
        // Chords only N units in the last place long agree exactly by chance, once in about N.
        let unit = f64::EPSILON * size;
        reading.rounding = reading.rounding.max(reading.slope * unit * (unit / reading.interval));
    }
    Ok(Some(reading))
}

struct IntervalSearch {
    readings: [Reading; MOST_READINGS],
    count: usize,
    order: Order,
    precision: f64,
    /// The parameter's magnitude.
    size: f64,
    shortest: f64,
    reach: f64,
    may_stretch: bool,
}

impl IntervalSearch {
    fn readings(&self) -> impl Iterator<Item = &Reading> + Clone {
        self.readings[..self.count].iter()
    }

    /// The noise in the values, as far as the readings prove any.
    fn noise(&self) -> f64 {
        let power = self.order.chords() as i32;
        let mut noise: f64 = 0.0;
        for short in self.readings() {
            // Beside a longer, smooth reading, noise is whatever truncation cannot explain.
            for long in self.readings().filter(|r| r.is_smooth() && r.interval > short.interval) {
                let truncation = long.discrepancy * (short.interval / long.interval).powi(power);
                if short.flat {
                    noise = noise.max(long.slope * short.interval);
                } else if short.discrepancy > 4.0 * truncation {
                    noise = noise.max(short.discrepancy * short.interval);
                }
            }
            // So is any error at the shortest interval to which the values respond.
            let shorter = self.readings().filter(|r| r.interval < short.interval);
            let bottom = shorter.clone().map(|r| r.interval).fold(self.shortest, f64::max);
            if shorter.clone().all(|r| r.flat) && short.interval <= 30.0 * bottom {
                noise = noise.max(short.discrepancy * short.interval);
            }
        }
        noise
    }

    /// Where to read next, or `None` if there is nothing to gain.
    fn next_interval(&self) -> Option<f64> {
        let noise = self.noise();
        let acceptable = acceptable_error(self.order, self.precision);
        let is_acceptable = |r: &Reading| acceptable * r.signal(noise) >= 1.0;
        if self.count == MOST_READINGS {
            return None;
        }
        if let Some(first) = self.readings().position(is_acceptable) {
            let reading = &self.readings[first];
            let is_new = first + 1 == self.count && !reading.cramped;
            let is_stretched = self.may_stretch && is_new && reading.is_straight();
            return is_stretched.then_some(STRETCH * reading.interval);
        }
        let by_interval = |a: &&Reading, b: &&Reading| a.interval.total_cmp(&b.interval);
        let too_long = self.readings().filter(|r| r.is_too_long(noise)).min_by(by_interval);
        let ceiling = too_long.map_or(f64::INFINITY, |r| r.interval);
        let too_short = self.readings().filter(|r| r.interval < ceiling).max_by(by_interval);
        let Some(long) = too_long else {
            return self.lengthen(too_short?, noise);
        };

        self.shorten(long, too_short, noise)
            .or_else(|| self.second_opinion(self.readings().max_by(by_interval)?, noise))
    }

    /// A longer interval, if what looks like curvature in the `longest` reading may be noise.
    fn second_opinion(&self, longest: &Reading, noise: f64) -> Option<f64> {
        let (h, signal) = (longest.interval, longest.signal(noise));
        let rivals_the_best = self.readings().all(|r| r.signal(noise) <= 30.0 * signal);
        let barely_responds = self.readings().any(|r| r.flat && 100.0 * r.interval > h);
        let in_doubt =
            (signal > 1.0 / RESOLVED && rivals_the_best) || (barely_responds && h < self.reach);
        (in_doubt && !self.readings().any(|r| r.cramped)).then(|| h * signal.clamp(30.0, 100.0))
    }

    /// The interval to try below `long`, which shows curvature, and above `too_short`.
    fn shorten(&self, long: &Reading, too_short: Option<&Reading>, noise: f64) -> Option<f64> {
        let ratio = long.noise_error(noise) / long.discrepancy;
        let balanced = (long.interval * self.order.balanced_interval(ratio)).max(self.shortest);
        match too_short {
            Some(short) if balanced <= 2.0 * short.interval => {
                let shrink = (short.interval / long.interval).powi(self.order.chords() as i32);
                let short_is_balanced = !short.flat
                    && long.discrepancy < RESOLVED * long.slope
                    && short.error(noise) <= 100.0 * shrink * long.discrepancy;
                let bracket_open = long.interval > 10.0 * short.interval;
                (bracket_open && !short_is_balanced)
                    .then(|| short.interval.sqrt() * long.interval.sqrt())
            }
            _ => (balanced < long.interval).then_some(balanced),
        }
    }

    /// The interval to try after `longest`, which shows nothing but noise.
    fn lengthen(&self, longest: &Reading, noise: f64) -> Option<f64> {
        let h = longest.interval;
        let signal = if longest.flat { 0.0 } else { longest.slope / longest.noise_error(noise) };
        if self.readings().any(|r| r.cramped) || (signal < 3.0 && 3.0 * h > self.reach) {
            None
        } else if signal >= 3.0 {
            // The function is straight for at least `signal` intervals.
            let wanted = 1.0 / (signal * self.order.balanced_error(self.precision));
            Some(h * wanted.min(signal).clamp(4.0, 1e4))
        } else if 30.0 * h < self.size {
            Some((1e4 * h).min(0.1 * self.size))
        } else {
            // The parameter's size is not its scale. Try the reach as one.
            let fresh = self.reach.min(1.0) * self.order.balanced_interval(self.precision);
            Some((1e4 * h).max(if longest.flat { fresh } else { 0.0 }).min(self.reach))
        }
    }

    /// The best reading and its index.
    fn conclude(&self) -> Option<(usize, Finding)> {
        let noise = self.noise();
        let relative = |r: &Reading| r.signal(noise).recip();
        let least = |key: &dyn Fn(&Reading) -> f64| {
            self.readings().enumerate().min_by(|a, b| key(a.1).total_cmp(&key(b.1)))
        };
        let (mut index, mut reading) = least(&relative)?;
        if relative(reading) >= RESOLVED {
            // The slope is zero as far as can be told: prefer the longest reading that says so.
            (index, reading) = least(&|r| if r.flat { -r.interval } else { r.error(noise) })?;
        }
        let error = if reading.flat { 0.0 } else { relative(reading).min(1.0) };
        Some((index, Finding { reading: *reading, error }))
    }
}
