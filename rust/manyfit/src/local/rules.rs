//! The decisions that both trust-region loops make: whether to accept a step, how long the next may
//! be, when to stop, and whether the end can be a saddle.
//!
//! Each rule works on one problem in each lane. The SQP loop has one problem, and passes [`scalar`]s.

use pulp::Scalar;

use crate::options::Options;
use crate::simd::{Flags, Isa, Lanes};

/// How far to take a solve.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Goal {
    /// Far enough to tell which minimum it is heading for. `Converged` is then only provisional.
    Explore,
    /// To the full tolerance, and through the tests for a minimum.
    Certify,
}

/// Some dozens of rounding errors in the cost, which fix the parameters to seven digits or more.
pub const FULL_OPTIMALITY: f64 = 1e-14;

/// What a solve is asked for.
#[derive(Clone, Copy, Debug, Default)]
pub struct Tolerances {
    pub iteration_limit: usize,
    /// The relative reduction of the cost that counts as none.
    pub optimality: f64,
    /// The violation, relative to a constraint's terms, that counts as none.
    pub feasibility: f64,
}

impl Tolerances {
    pub fn new(goal: Goal, n: usize, options: &Options) -> Self {
        // Exploring to 1e-8 fixes the parameters to four digits, which tells minima apart.
        let (least_optimality, feasibility, iteration_limit) = match goal {
            Goal::Explore => (1e-8, 1e-8, 60 + 4 * n),
            Goal::Certify => (0.0, 1e-11, 300 + 20 * n),
        };
        Self {
            iteration_limit: options.major_iteration_limit.unwrap_or(iteration_limit),
            optimality: options
                .optimality_tolerance
                .unwrap_or(FULL_OPTIMALITY)
                .max(least_optimality),
            feasibility,
        }
    }
}

/// One problem's number.
#[inline(always)]
pub fn scalar(value: f64) -> Lanes<Scalar> {
    Lanes::splat(Scalar, value)
}

/// One problem's truth value.
#[inline(always)]
pub fn flag(value: bool) -> Flags<Scalar> {
    Flags::all(Scalar, value)
}

// Acceptance and the radius: Moré (1978), section 7.

/// A step is accepted if it achieves more than this share of the predicted reduction.
const ACCEPTABLE: f64 = 1e-4;
/// Below this share the radius shrinks.
pub const POOR: f64 = 0.25;
/// Above this share it grows.
pub const GOOD: f64 = 0.75;
/// A step may be this many times the radius: finding the damping exactly would not repay the work.
pub const RADIUS_SLACK: f64 = 1.2;
/// A damped step should be at least this share of it.
pub const SHORTEST_STEP: f64 = 0.3;
/// The damping that makes any scaled JᵀJ safe to factorise by Cholesky.
pub const CHOLESKY_DAMPING: f64 = 1e-10;

/// The actual reduction as a share of the predicted one.
///
/// A prediction below the `noise` in a difference of costs cannot be checked. The step is then taken
/// on trust, unless the cost has measurably risen.
#[inline(always)]
pub fn reduction_ratio<S: Isa>(actual: Lanes<S>, predicted: Lanes<S>, noise: Lanes<S>) -> Lanes<S> {
    predicted.le(noise).select((-noise).le(actual).select(1.0, -1.0), actual / predicted)
}

/// Whether a step with this ratio is kept. NaN is not.
#[inline(always)]
pub fn is_acceptable<S: Isa>(ratio: Lanes<S>) -> Flags<S> {
    ratio.gt(ACCEPTABLE)
}

/// The trust radius after a step of this `length`, along which the cost began to change at the rate
/// `slope`, and which achieved `ratio` times the `predicted` reduction.
#[inline(always)]
pub fn next_radius<S: Isa>(
    radius: Lanes<S>,
    length: Lanes<S>,
    slope: Lanes<S>,
    predicted: Lanes<S>,
    ratio: Lanes<S>,
) -> Lanes<S> {
    const LEAST_SHRINKAGE: f64 = 0.2;
    // A model this close to the truth earns a fourfold step instead of a twofold one.
    const EXCELLENT_MISS: f64 = 0.05;
    // A radius that recent steps have not tested is kept up to this multiple of their length.
    const MOST_UNTESTED: f64 = 10.0;

    // The minimum of the parabola through the cost's value, slope and trial value.
    let descent = (-slope).larger(predicted);
    let minimum = descent * 0.5 / (descent - ratio * predicted);
    let shrunk = minimum.larger(LEAST_SHRINKAGE).smaller(0.5) * length.smaller(radius);

    let growth = (ratio - 1.0).abs().lt(EXCELLENT_MISS).select(4.0, 2.0);
    let grown = (growth * length).larger(radius.smaller(length * MOST_UNTESTED));
    let kept = ratio.gt(GOOD).select(grown, radius.smaller(length * 2.0));
    ratio.like(POOR).le(ratio).select(kept, shrunk)
}

/// Newton's next μ for a step of this `length`, which should be about the `radius` (Moré 1978, section 5).
/// `form` is (Wd)ᵀ(H + μW)⁻¹(Wd) on the free subspace.
#[inline(always)]
pub fn next_damping<S: Isa>(
    damping: Lanes<S>,
    length: Lanes<S>,
    radius: Lanes<S>,
    form: Lanes<S>,
) -> Lanes<S> {
    // At a vertex the length does not respond to μ, and Newton's step is infinite. `form` is then an
    // empty sum, which is −0.
    let newton = damping + (length / radius - 1.0) * length * length / form.abs();
    length.eq(0.0).select(0.0, newton.smaller((damping * 1e3).larger(length * 10.0 / radius)))
}

// The norm of a step. A parameter's *magnitude* is how large it has lately been.

/// Keeps the square of a magnitude's reciprocal finite.
pub const LEAST_MAGNITUDE: f64 = 1e-150;
/// A move across a parameter's magnitude counts for at least this share of ‖r‖. A parameter that the
/// residuals hardly feel would otherwise be thrown to infinity.
pub const MAGNITUDE_SHARE: f64 = 0.3;
/// The weight of a linear parameter's square in the norm. The model is exact in it.
pub const LINEAR_WEIGHT: f64 = 1e-2;

/// A parameter's magnitude after it has moved `from` one value `to` another, between bounds that are
/// `width` apart. The memory lets it pass through zero.
#[inline(always)]
pub fn next_magnitude<S: Isa>(
    magnitude: Lanes<S>,
    from: Lanes<S>,
    to: Lanes<S>,
    width: Lanes<S>,
) -> Lanes<S> {
    const MEMORY: f64 = 0.85;
    let followed = to.abs().larger(magnitude * MEMORY).smaller(width).larger(LEAST_MAGNITUDE);
    to.eq(from).select(magnitude, followed)
}

/// The factor by which a damped step in a nonlinear parameter is too long, or at most 1. A model often
/// has a pole or a mirror image across zero, so such a step may cross zero but not leap it.
#[inline(always)]
pub fn crossing_excess<S: Isa>(magnitude: Lanes<S>, from: Lanes<S>, to: Lanes<S>) -> Lanes<S> {
    const LONGEST_CROSSING: f64 = 0.6;
    (from * to).lt(0.0).select((to - from).abs() / (magnitude * LONGEST_CROSSING), 0.0)
}

/// The share of the way to a bound that an exploration's first steps may go. A far step that lands on
/// a bound often removes a term for good: a peak of no height has no centre to move.
pub const FRACTION_TO_BOUNDARY: f64 = 0.5;
/// A step that predicts less than this share of the cost is taken to be near a minimum.
pub const NEAR: f64 = 0.01;

/// Whether an exploration's steps may now go all the way to a bound.
#[inline(always)]
pub fn may_reach_bounds<S: Isa>(
    predicted: Lanes<S>,
    cost: Lanes<S>,
    iterations: Lanes<S>,
) -> Flags<S> {
    const MOST_INTERIOR_ITERATIONS: f64 = 12.0;
    predicted.lt(cost * NEAR) | !iterations.lt(MOST_INTERIOR_ITERATIONS)
}

/// Whether a full step that `predicted` this reduction, and took the `cost` to the `next`, went down the
/// side of an exponential. `height` is the norm of the residuals there, over that of the data.
#[inline(always)]
pub fn is_on_exponential<S: Isa>(
    [cost, predicted, next]: [Lanes<S>; 3],
    height: Lanes<S>,
) -> Flags<S> {
    // Residuals this many times the data are all but a single exponential.
    const LEAST_HEIGHT: f64 = 100.0;
    // A Gauss-Newton step would remove all of it, but leaves about e⁻² of the cost.
    let is_typical = (cost * 0.99).lt(predicted) & (cost * 0.11).le(next) & next.lt(cost * 0.16);
    is_typical & height.gt(LEAST_HEIGHT) & height.is_finite()
}

/// The multiple of such a step that leaves the exponential behind. Each step divides the residuals by e,
/// so their `height` tells where they meet the data.
pub fn multiple_past_exponential(height: f64) -> f64 {
    // There it still pulls the other parameters astray. This many steps further it is out of their way,
    // but not yet lost in rounding.
    const MOST_OVERSHOOT: f64 = 30.0;
    height.ln() + height.ln().min(MOST_OVERSHOOT)
}

// Constraints.

/// The share of the radius that may go to reducing the violation.
pub const NORMAL_SHARE: f64 = 0.8;
/// The scaled diagonal that an exploration gives to a parameter that the residuals ignore, such as
/// the centre of a peak of no height. That alone is no reason for damping.
pub const IDLE_WEIGHT: f64 = 1e-3;

/// A constraint's scaled gradient counts as at least this share of its violation, over the length of a
/// step that changes the fit. One that vanishes would make the violation look infinite.
pub const LEAST_NORMAL: f64 = 0.01;

/// The merit function, f + νV + ½V², for the `penalty` ν.
///
/// V is the norm of the weighted violations, which is about the scaled distance to feasibility.
/// The last term keeps a hold on constraints that have no multiplier yet.
#[inline(always)]
pub fn merit<S: Isa>(penalty: Lanes<S>, cost: Lanes<S>, violation: Lanes<S>) -> Lanes<S> {
    cost + violation * (penalty + violation * 0.5)
}

/// A ν high enough that a step descends, given its `reduction` of the cost and its `progress` in V, and
/// that a solution with this norm of `multipliers` minimises the merit. A relaxed step's multipliers
/// mean nothing. ν may come down, since far starts leave it much too high.
#[inline(always)]
pub fn next_penalty<S: Isa>(
    penalty: Lanes<S>,
    reduction: Lanes<S>,
    progress: Lanes<S>,
    multipliers: Lanes<S>,
    is_relaxed: Flags<S>,
) -> Lanes<S> {
    // Nocedal and Wright (2006), equation 18.33.
    let descent = progress.gt(0.0).select(-reduction / (progress * 0.5), 0.0);
    let exactness = is_relaxed.select(0.0, multipliers * 1.5);
    descent.larger(exactness.larger(penalty * is_relaxed.select(0.9, 0.3)))
}

/// Rounds of bending a step back onto its constraints. Each must leave less than this share of the
/// error, and all be this short beside the step.
pub const MOST_BENDS: usize = 3;
pub const BEND_CONTRACTION: f64 = 0.7;
/// An error in the constraints that costs less than this share of the predicted reduction does no harm.
pub const HARMLESS_ERROR: f64 = 0.05;

// The quasi-Newton term S.

/// The rank-one update divides by the cosine between the step and the error, which must exceed this.
pub const LEAST_COSINE: f64 = 0.01;
/// A step that leaves less than this share of the cost shows Gauss-Newton to be at work (Fletcher
/// and Xu 1987).
pub const FAST_FALL: f64 = 0.8;

/// What a step says of the residuals' part of S (Dennis, Gay and Welsch 1981).
pub struct SecantVerdict<S: Isa> {
    /// Whether the true S is large enough to slow Gauss-Newton.
    pub matters: Flags<S>,
    pub is_trusted: Flags<S>,
    /// The factor that brings an estimate which is too large down to size.
    pub shrinkage: Lanes<S>,
}

/// Judges the estimate by the curvatures along a step: Gauss-Newton's, and the `observed` and
/// `predicted` excess over that.
#[inline(always)]
pub fn judge_secant<S: Isa>(
    was_trusted: Flags<S>,
    gauss_newton: Lanes<S>,
    observed: Lanes<S>,
    predicted: Lanes<S>,
) -> SecantVerdict<S> {
    const MINOR: f64 = 0.1;
    let (minor, size, error) = (gauss_newton * MINOR, observed.abs(), (observed - predicted).abs());
    let matters = minor.lt(size);
    // Trust is won by halving Gauss-Newton's error, and lost by exceeding it.
    let is_trusted =
        was_trusted & error.le(size + minor) | !was_trusted & matters & error.le(size * 0.5);
    let shrinkage = (size * 2.0 + minor).lt(predicted.abs()).select(size / predicted.abs(), 1.0);
    SecantVerdict { matters, is_trusted, shrinkage }
}

// Stopping.

/// The reduction that is not worth a step, given the rounding error `noise` in ‖r‖.
#[inline(always)]
pub fn negligible_reduction<S: Isa>(optimality: f64, cost: Lanes<S>, noise: Lanes<S>) -> Lanes<S> {
    cost * optimality + noise * noise * 0.5
}

/// The reduction that will be left after an undamped step. Near a minimum each `predicted` reduction
/// is a steady share of the `previous` one, which is zero if that step was damped.
///
/// A solve may take a step that leaves a negligible reduction without evaluating its end.
#[inline(always)]
pub fn remaining_reduction<S: Isa>(
    goal: Goal,
    predicted: Lanes<S>,
    previous: Lanes<S>,
) -> Lanes<S> {
    // One lucky step must not end a solve. The second-order test bounds the true rate afterwards.
    let fastest_rate = if goal == Goal::Certify { 1e-4 } else { 2e-3 };
    predicted * (predicted / previous).smaller(1.0).larger(fastest_rate)
}

// The second-order test.

/// A point is surely no saddle if S, which is what JᵀJ leaves out of the Lagrangian's Hessian, takes away
/// less than this share of JᵀJ in every free direction. Any value below 1 proves a minimum; the rest is a
/// margin for the error of differencing.
///
/// The share is also the factor by which Gauss-Newton contracts its error (Dennis and Schnabel 1983,
/// theorem 10.2.1).
pub const MOST_CONTRACTION: f64 = 0.5;

#[cfg(test)]
mod tests {
    use super::*;

    fn ratio(actual: f64, predicted: f64, noise: f64) -> f64 {
        reduction_ratio(scalar(actual), scalar(predicted), scalar(noise)).lane(0)
    }

    /// The radius after a Newton step of length 1 that predicted a reduction of 1.
    fn radius_after(radius: f64, ratio: f64) -> f64 {
        next_radius(scalar(radius), scalar(1.0), scalar(-2.0), scalar(1.0), scalar(ratio)).lane(0)
    }

    #[test]
    fn a_step_is_kept_if_the_cost_falls() {
        let is_kept = |actual| is_acceptable(scalar(ratio(actual, 1.0, 1e-9))).lane(0);
        assert!(is_kept(1.0) && is_kept(0.01) && is_kept(7.0));
        assert!(!is_kept(0.0) && !is_kept(-1.0));
        assert!(!is_kept(f64::NEG_INFINITY) && !is_kept(f64::NAN));
    }

    #[test]
    fn a_reduction_below_the_noise_is_trusted_unless_the_cost_rises_above_it() {
        assert_eq!(ratio(-1e-10, 1e-12, 1e-9), 1.0);
        assert_eq!(ratio(-1e-8, 1e-12, 1e-9), -1.0);
        assert_eq!(ratio(f64::NAN, 1e-12, 1e-9), -1.0);
    }

    #[test]
    fn a_poor_step_shrinks_the_radius_to_the_minimum_of_the_parabola() {
        // −2t + 3t² has risen by 1 at t = 1, and is least at t = 1/3.
        assert!((radius_after(5.0, -1.0) - 1.0 / 3.0).abs() < 1e-15);
        assert_eq!(radius_after(5.0, 0.2), 0.5);
        assert_eq!(radius_after(5.0, f64::NEG_INFINITY), 0.2);
        assert_eq!(radius_after(5.0, f64::NAN), 0.2);
    }

    #[test]
    fn a_good_step_lets_the_radius_grow_and_a_fair_one_does_not() {
        assert_eq!([0.5, 0.8, 1.0].map(|ratio| radius_after(1.0, ratio)), [1.0, 2.0, 4.0]);
        assert_eq!(radius_after(1e6, 1.0), 10.0);
    }

    #[test]
    fn a_magnitude_rises_at_once_falls_slowly_and_keeps_within_the_bounds() {
        let after = |to, width| next_magnitude(scalar(2.0), scalar(1.0), scalar(to), scalar(width));
        assert_eq!(after(-5.0, f64::INFINITY).lane(0), 5.0);
        assert!((1.0..2.0).contains(&after(0.0, f64::INFINITY).lane(0)));
        assert_eq!(after(5.0, 0.5).lane(0), 0.5);
        assert_eq!(after(1.0, f64::INFINITY).lane(0), 2.0);
    }

    #[test]
    fn only_a_long_step_across_zero_is_excessive() {
        let excess = |from, to| crossing_excess(scalar(1.0), scalar(from), scalar(to)).lane(0);
        assert!(excess(1.0, -1.0) > 1.0);
        assert!(excess(0.1, -0.1) < 1.0 && excess(1.0, 50.0) < 1.0);
    }

    #[test]
    fn the_penalty_makes_a_step_that_raises_the_cost_lower_the_merit() {
        let penalty = |reduction, multipliers| {
            let [old, reduction, progress, multipliers] =
                [1.0, reduction, 2.0, multipliers].map(scalar);
            next_penalty(old, reduction, progress, multipliers, flag(false))
        };
        let at =
            |cost, violation| merit(penalty(-50.0, 0.0), scalar(cost), scalar(violation)).lane(0);
        assert!(at(51.0, 0.0) < at(1.0, 2.0));
        assert!(penalty(1.0, 7.0).lane(0) > 7.0 && penalty(1.0, 0.0).lane(0) < 1.0);
    }

    #[test]
    fn a_gauss_newton_step_on_an_exponential_is_told_from_one_on_a_parabola() {
        let is_told = |fall: f64, height| {
            is_on_exponential([1.0, 1.0, fall].map(scalar), scalar(height)).lane(0)
        };
        // A step takes r = eᵖ to r / e, and r = p² to r / 4.
        assert!(is_told((-2.0f64).exp(), 1e6) && !is_told(1.0 / 16.0, 1e6));
        assert!(!is_told((-2.0f64).exp(), 3.0));
    }

    #[test]
    fn a_secant_estimate_is_trusted_once_it_beats_gauss_newton() {
        let judge =
            |predicted| judge_secant(flag(false), scalar(1.0), scalar(0.5), scalar(predicted));
        assert!(judge(0.4).is_trusted.lane(0) && !judge(0.0).is_trusted.lane(0));
        assert_eq!([0.4, 5.0].map(|predicted| judge(predicted).shrinkage.lane(0)), [1.0, 0.1]);
    }

    #[test]
    fn the_next_reduction_follows_from_the_last_two() {
        let left = |previous| remaining_reduction(Goal::Certify, scalar(1.0), scalar(previous));
        assert_eq!(left(100.0).lane(0), 0.01);
        assert_eq!(left(0.0).lane(0), 1.0);
        assert_eq!(left(1e20).lane(0), 1e-4);
    }
}
