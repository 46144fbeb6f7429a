//! Samples a callback along one axis, and extrapolates the slopes of the chords to a zero step.
//!
//! One chord is a forward difference and two are a central one. One more than a formula needs
//! measures that formula's error.

use super::callback::Callback;
use super::region::{Admissible, Offset, Room};
use crate::function::{Conditioning, Halt};

/// Where the chords end, as fractions of the step. The ratios are far from simple fractions, so
/// that rounded values do not line up by accident.
const ONE_SIDED: [f64; 3] = [1.0, 0.430_159_709_001_946_7, 0.754_877_666_246_692_7];
const TWO_SIDED: [f64; 3] = [1.0, -1.0, ONE_SIDED[1]];

/// How often a sample may retreat from points where the function is undefined.
const RETREATS: i32 = 16;

/// A difference formula. Its value is its number of chords, and the power of h in its error.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Order {
    Forward = 1,
    Central = 2,
}

impl Order {
    pub fn chords(self) -> usize {
        self as usize
    }

    /// The interval that balances truncation against relative noise, in natural units.
    pub fn balanced_interval(self, noise: f64) -> f64 {
        match self {
            Self::Forward => noise.sqrt(),
            Self::Central => noise.cbrt(),
        }
    }

    /// The relative error at that interval.
    pub fn balanced_error(self, noise: f64) -> f64 {
        noise / self.balanced_interval(noise)
    }
}

/// A callback, the point at which it is being differenced, and the latest chords from there.
pub(super) struct Chords<'a> {
    pub callback: Box<dyn Callback + 'a>,
    pub calls: u64,
    pub precision: f64,
    pub conditioning: Conditioning,
    pub region: Admissible,
    /// The point, and the callback's own values there.
    pub point: Vec<f64>,
    pub base: Vec<f64>,
    /// The rows being differenced. The others are neither asked for nor read.
    pub wanted: Vec<bool>,
    axis: usize,
    order: Order,
    interval: f64,
    room: Room,
    step: Offset,
    chords: usize,
    offsets: [f64; 3],
    slopes: [Vec<f64>; 3],
}

impl<'a> Chords<'a> {
    pub fn new(callback: Box<dyn Callback + 'a>, n: usize, precision: f64) -> Self {
        let m = callback.rows();
        Self {
            callback,
            calls: 0,
            precision: precision.max(f64::EPSILON),
            conditioning: Conditioning::Good,
            region: Admissible::unbounded(n),
            point: vec![0.0; n],
            base: vec![0.0; m],
            wanted: vec![true; m],
            axis: 0,
            order: Order::Forward,
            interval: 0.0,
            room: Room::default(),
            step: Offset::default(),
            chords: 0,
            offsets: [0.0; 3],
            slopes: std::array::from_fn(|_| vec![0.0; m]),
        }
    }

    /// Moves to `p`, where the callback gave `values`.
    pub fn centre(&mut self, p: &[f64], values: &[f64]) {
        self.point.copy_from_slice(p);
        self.base.copy_from_slice(values);
        self.region.centre(p);
    }

    /// The shortest interval that leaves the chords of parameter `j` distinct.
    pub fn shortest(&self, j: usize) -> f64 {
        match self.point[j].abs() {
            0.0 => 1e-60,
            size => (8.0 * f64::EPSILON * size).max(f64::MIN_POSITIVE),
        }
    }

    /// Takes the chords of `order` along axis `j`, as near to the interval `h` as there is room for.
    /// Returns false if the function is undefined on both sides.
    pub fn sample(&mut self, j: usize, h: f64, order: Order) -> Result<bool, Halt> {
        (self.axis, self.order, self.chords) = (j, order, 0);
        self.interval = h.max(self.shortest(j));
        self.room = self.region.room(j);
        self.take_chords(order.chords())
    }

    /// Adds the chord that measures the sample's error.
    pub fn extend(&mut self) -> Result<bool, Halt> {
        self.take_chords(self.order.chords() + 1)
    }

    fn take_chords(&mut self, count: usize) -> Result<bool, Halt> {
        let (j, origin) = (self.axis, self.point[self.axis]);
        let mut retreats = 0;
        while self.chords < count {
            self.step = self.room.step(self.interval);
            let two_sided = self.step.two_sided && self.order == Order::Central;
            let fraction = if two_sided { TWO_SIDED } else { ONE_SIDED }[self.chords];
            let end = self.region.clamp(j, origin + fraction * self.step.length);
            let offset = end - origin;
            if offset == 0.0 || self.offsets[..self.chords].contains(&offset) {
                // The box holds too few floating-point numbers for another chord.
                return Ok(self.chords > 0);
            }
            if self.take_chord(end)? {
                self.chords += 1;
            } else if retreats < RETREATS {
                // Gently at first: a short step is inaccurate, and the failure may be a lone one.
                retreats += 1;
                self.room.avoid(offset, 0.5f64.powi(retreats));
                self.chords = 0;
            } else {
                return Ok(false);
            }
        }
        Ok(true)
    }

    /// Evaluates the next chord, and says whether its slopes are finite.
    fn take_chord(&mut self, end: f64) -> Result<bool, Halt> {
        let slopes = &mut self.slopes[self.chords];
        let origin = std::mem::replace(&mut self.point[self.axis], end);
        self.calls += 1;
        let outcome = self.callback.some_values(&self.point, &self.wanted, slopes);
        self.point[self.axis] = origin;
        outcome?;
        let offset = end - origin;
        self.offsets[self.chords] = offset;
        let mut finite = true;
        for (i, slope) in slopes.iter_mut().enumerate() {
            let change = if self.wanted[i] { *slope - self.base[i] } else { 0.0 };
            *slope = change / offset;
            finite &= slope.is_finite();
        }
        Ok(finite)
    }

    /// The length of the sample's step.
    pub fn length(&self) -> f64 {
        self.step.length.abs()
    }

    /// Whether the sample had less room than it asked for.
    pub fn is_cramped(&self) -> bool {
        self.length() < self.interval
    }

    /// The derivative of row `i` from the first `chords` chords, by Neville's scheme.
    pub fn extrapolate(&self, i: usize, chords: usize) -> f64 {
        let [a, b, c] = self.offsets;
        let slope = |k: usize| self.slopes[k][i];
        let to_zero = |s: f64, t: f64, at_s: f64, at_t: f64| at_s + (at_t - at_s) * (s / (s - t));
        match chords.min(self.chords) {
            1 => slope(0),
            2 => to_zero(a, b, slope(0), slope(1)),
            _ => {
                to_zero(a, c, to_zero(a, b, slope(0), slope(1)), to_zero(b, c, slope(1), slope(2)))
            }
        }
    }

    /// The sample's derivative of row `i`.
    pub fn slope(&self, i: usize) -> f64 {
        self.extrapolate(i, self.order.chords())
    }

    /// How far the first chord's slope is from that derivative.
    pub fn bend(&self, i: usize) -> f64 {
        self.slope(i) - self.extrapolate(i, 1)
    }

    /// What [`Self::extend`] showed the error of that derivative to be.
    pub fn discrepancy(&self, i: usize) -> f64 {
        self.extrapolate(i, self.order.chords() + 1) - self.slope(i)
    }

    /// Whether row `i` changed along any chord.
    pub fn responds(&self, i: usize) -> bool {
        self.slopes[..self.chords].iter().any(|slopes| slopes[i] != 0.0)
    }

    /// The least rounding error of row `i`. Terms that cancel inside the callback add to it.
    pub fn rounding(&self, i: usize) -> f64 {
        self.precision * self.base[i].abs()
    }

    /// The Euclidean norm of a quantity over the rows, safe from overflow and underflow.
    pub fn norm(&self, row: impl Fn(usize) -> f64) -> f64 {
        let rows = 0..self.base.len();
        let squares: f64 = rows.clone().map(|i| row(i).powi(2)).sum();
        if (1e-280..1e280).contains(&squares) {
            squares.sqrt()
        } else {
            rows.map(row).filter(|&x| x != 0.0).fold(0.0, f64::hypot)
        }
    }
}
