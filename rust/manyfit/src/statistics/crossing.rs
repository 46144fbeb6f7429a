//! Finds where a profile first reaches its threshold, on one side of the estimate.
//!
//! The profile is measured by its height: the square root of the cost's rise, in units of the rise
//! allowed. That is linear in the quantity if the model is (Bates and Watts, "Nonlinear regression
//! analysis and its applications", 1988, section 6.1), so the secant method needs few solves.
//! Positions are signed so that they grow outward.

use crate::status::Status;

/// The least cost with a quantity held, as a function of its position.
pub trait Walk {
    /// Solves at `position`, starting from the outermost sample so far that was below 1.
    fn sample(&mut self, position: f64) -> Result<Sample, Status>;
}

#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub position: f64,
    /// Infinite if no feasible point with a finite cost was found.
    pub height: f64,
    /// In that case, perhaps the farthest position that the constraints allow.
    pub attained: f64,
    /// Whether some other parameter has run far away to follow, so that it may soon overflow.
    pub is_remote: bool,
}

impl Sample {
    pub fn new(position: f64, height: f64) -> Self {
        Self { position, height, attained: f64::NAN, is_remote: false }
    }
}

/// One side of a profile.
#[derive(Clone, Copy)]
pub struct Side {
    /// The position of the estimate, and that of the bound or infinity.
    pub origin: f64,
    pub limit: f64,
    /// A guess of the distance to the end.
    pub step: f64,
    /// Whether the model may be singular where the quantity is zero, as it is for a width.
    pub minds_zero: bool,
}

/// A height this near 1 is the end. The last secant step adds some more digits.
const TOLERANCE: f64 = 1e-6;
/// Where the profile jumps, or meets a constraint, the end is found to this share of its distance.
const RESOLUTION: f64 = 1e-10;
/// The most by which one step multiplies the distance, so that each solve starts near its answer.
const GROWTH: f64 = 8.0;
/// A profile is open if, this many times farther out than the step and the estimate's own size, ...
const FAR: f64 = 1e4;
/// ... it has levelled off: over this many more factors of e it would neither double nor close.
const HORIZON: f64 = 30.0;
/// A solve may have strayed to a worse minimum if it began this many brackets away.
const DOUBTFUL_REACH: f64 = 16.0;
/// Enough for bisection to the last bit, with every doubtful solve repeated.
const MOST_SAMPLES: usize = 300;

/// The position at which the height reaches 1, or the limit if it never does.
pub fn find_end(walk: &mut dyn Walk, side: Side) -> Result<f64, Status> {
    let origin = Sample::new(side.origin, 0.0);
    let mut bracket = Bracket {
        side,
        inside: origin,
        behind: origin,
        outside: None,
        reach: 0.0,
        recent: [origin; 2],
    };
    let mut position = bracket.restrain(side.origin + side.step);
    let mut was_guessed = false;
    for _ in 0..MOST_SAMPLES {
        if bracket.inside.position >= side.limit {
            return Ok(side.limit);
        }
        let sample = walk.sample(position)?;
        let is_closing_in = bracket.enter(sample);
        let secant = bracket.secant();
        if (sample.height - 1.0).abs() <= TOLERANCE {
            let is_refinement =
                (secant - position).abs() <= TOLERANCE.sqrt() * (position - side.origin);
            return Ok(if is_refinement { secant.min(side.limit) } else { position });
        }
        if bracket.is_open() && side.limit.is_infinite() {
            return Ok(side.limit);
        }
        let Some(outside) = bracket.outside else {
            position = bracket.expand(secant);
            continue;
        };

        let (low, high) = (bracket.inside.position, outside.position);
        let is_between = |position: f64| low < position && position < high;
        let guess = outside.attained.max(low + 0.5 * bracket.resolution());
        let may_guess = outside.attained >= low - bracket.resolution() && is_between(guess);
        // A guess of the constraints' limit is followed by one just past it, and then by bisection.
        let is_guess = may_guess && (!was_guessed || sample.position == outside.attained);
        was_guessed = is_guess;
        position = if is_closing_in && is_between(secant) {
            secant
        } else if bracket.reach > DOUBTFUL_REACH * (high - low) {
            high
        } else if high - low <= bracket.resolution() {
            return Ok(if high == side.limit || high == 0.0 { high } else { low });
        } else if is_guess {
            guess
        } else {
            bracket.middle(high)
        };
    }
    Ok(bracket.outside.map_or(side.limit, |outside| outside.position))
}

struct Bracket {
    side: Side,
    /// The outermost sample below 1, and the innermost above it.
    inside: Sample,
    outside: Option<Sample>,
    /// The sample that was outermost before.
    behind: Sample,
    /// How far `outside` lay from the inside when it was solved.
    reach: f64,
    /// The last two samples of finite height, the latest first.
    recent: [Sample; 2],
}

impl Bracket {
    /// Takes in a sample, and returns whether it has halved the miss.
    fn enter(&mut self, sample: Sample) -> bool {
        if sample.height < 1.0 {
            self.behind = std::mem::replace(&mut self.inside, sample);
            self.outside = self.outside.filter(|outside| outside.position > sample.position);
        } else {
            (self.outside, self.reach) = (Some(sample), sample.position - self.inside.position);
        }
        let is_closing_in =
            (sample.height - 1.0).abs() <= 0.5 * (self.recent[0].height - 1.0).abs();
        if sample.height.is_finite() && sample.position != self.recent[0].position {
            self.recent = [sample, self.recent[0]];
        }
        is_closing_in
    }

    fn secant(&self) -> f64 {
        let [a, b] = self.recent;
        a.position + (1.0 - a.height) * (a.position - b.position) / (a.height - b.height)
    }

    fn distance(&self, position: f64) -> f64 {
        position - self.side.origin
    }

    fn resolution(&self) -> f64 {
        let position = self.inside.position;
        let distance = self.distance(position).max(RESOLUTION * self.side.step);
        RESOLUTION * distance.min(position.abs())
            + 4.0 * f64::EPSILON * distance.max(position.abs())
    }

    /// Whether the profile has levelled off below 1, far out.
    fn is_open(&self) -> bool {
        let (a, b, Side { origin, step, .. }) = (self.inside, self.behind, self.side);
        let distance = self.distance(a.position);
        let slope = (a.height - b.height) / (distance / self.distance(b.position)).ln();
        let is_level = b.position != origin && HORIZON * slope <= a.height.min(1.0 - a.height);
        is_level && (a.is_remote || distance > FAR * step.max(origin.abs()))
    }

    /// The next position while no sample has been outside.
    fn expand(&self, secant: f64) -> f64 {
        if self.is_open() {
            return self.side.limit;
        }
        let (a, origin) = (self.inside, self.side.origin);
        let distance = self.distance(a.position);
        let farthest = origin + GROWTH * distance;
        self.restrain(if secant > a.position { secant.min(farthest) } else { farthest })
    }

    /// Keeps a step within the limit, and from leaping over a singularity at zero: the share of the
    /// estimate that is left is squared at each step, until it is lost in rounding.
    fn restrain(&self, position: f64) -> f64 {
        let (from, Side { origin, limit, minds_zero, .. }) = (self.inside.position, self.side);
        let share = from / origin;
        let is_leap =
            minds_zero && from < 0.0 && position.min(limit) >= 0.0 && share > f64::EPSILON;
        if is_leap { from * share.min(0.25) } else { position.min(limit) }
    }

    /// Halves the bracket, or its logarithm where it spans decades. Zero is a likely limit.
    fn middle(&self, high: f64) -> f64 {
        let low = self.inside.position;
        let (near, far) = (self.distance(low), self.distance(high));
        if low < 0.0 && 0.0 < high && !self.side.minds_zero {
            0.0
        } else if far > GROWTH * GROWTH * near {
            self.side.origin + if near > 0.0 { (near * far).sqrt() } else { far / GROWTH }
        } else {
            0.5 * (low + high)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl<F: FnMut(f64) -> f64> Walk for F {
        fn sample(&mut self, position: f64) -> Result<Sample, Status> {
            Ok(Sample::new(position, self(position)))
        }
    }

    /// The end, and the samples taken.
    fn end(origin: f64, limit: f64, step: f64, height: impl Fn(f64) -> f64) -> (f64, usize) {
        let mut count = 0;
        let walk = &mut |position| {
            count += 1;
            height(position)
        };
        (find_end(walk, Side { origin, limit, step, minds_zero: true }).unwrap(), count)
    }

    const OPEN: f64 = f64::INFINITY;

    #[test]
    fn smooth_profiles_close_in_a_few_samples() {
        assert_eq!(end(2.0, OPEN, 3.0, |v| (v - 2.0) / 3.0), (5.0, 1));
        let (found, count) = end(1.0, OPEN, 1.0, f64::ln);
        assert!((found - 1f64.exp()).abs() < 1e-8 && count <= 7, "{found} after {count}");
        for step in [1e-9, 1e9] {
            assert!((end(0.0, OPEN, step, f64::sqrt).0 - 1.0).abs() < 1e-8);
        }
    }

    #[test]
    fn an_end_is_the_limit_if_the_profile_stays_low() {
        let plateau = |v: f64| 0.9 * v / (1.0 + v);
        assert_eq!(end(0.0, OPEN, 1.0, plateau).0, OPEN);
        assert_eq!(end(0.0, 7.0, 1.0, plateau).0, 7.0);
        assert_eq!(end(-1.0, 0.0, 5.0, |v| if v < 0.0 { 0.5 * (1.0 + v) } else { OPEN }).0, 0.0);
    }

    #[test]
    fn an_end_is_found_at_a_jump_and_before_a_mirror_image() {
        let cliff = end(0.0, OPEN, 1.0, |v| if v <= 0.3 { v } else { OPEN }).0;
        assert!((cliff - 0.3).abs() < 1e-10);
        // The first step would land on the minimum at +1.
        let width = end(-1.0, OPEN, 2.0, |v| v.abs().ln().abs() / 5.0).0;
        assert!((width + (-5f64).exp()).abs() < 1e-9, "{width}");
    }
}
