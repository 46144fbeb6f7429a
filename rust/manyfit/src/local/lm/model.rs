//! The subproblem: a damped Gauss-Newton step that no constraint holds.

use crate::linalg::fixed::{Ldl, Vector, dot, load};
use crate::local::sqp::damping::Damping;
use crate::local::sqp::radius::LONGEST_CROSSING;
use crate::local::sqp::scaling::{LEAST_RANGE, MEMORY, RANGE_SHARE};
use crate::local::sqp::subproblem::CHOLESKY_DAMPING;
use crate::simd::{Flags, Isa, Lanes, array_of};

/// The least pivot of the scaled JᵀJ.
const LEAST_PIVOT: f64 = 1e-9;

/// What stays the same through a solve.
pub struct Frame<S: Isa, const N: usize> {
    pub isa: S,
    /// The bounds, which are infinite for a pinned parameter: its steps are zero.
    lower: Vector<S, N>,
    upper: Vector<S, N>,
    pub is_pinned: [Flags<S>; N],
    has_pins: bool,
    /// Those of [`Scaling`](crate::local::sqp::scaling::Scaling): below one for a linear parameter.
    weights: [f64; N],
}

/// The cost at a point, and its Gauss-Newton derivatives.
#[derive(Clone, Copy)]
pub struct Quadratic<S: Isa, const N: usize> {
    pub cost: Lanes<S>,
    /// Jᵀr.
    pub gradient: Vector<S, N>,
    /// JᵀJ, with rows of the identity for pinned parameters.
    pub hessian: [Vector<S, N>; N],
}

impl<S: Isa, const N: usize> Quadratic<S, N> {
    /// ‖r‖.
    #[inline(always)]
    pub fn residual_norm(&self) -> Lanes<S> {
        (self.cost * 2.0).sqrt()
    }

    #[inline(always)]
    pub fn is_finite(&self) -> Flags<S> {
        let mut trace = self.cost;
        for j in 0..N {
            trace = trace + self.hessian[j][j];
        }
        trace.is_finite()
    }

    /// Takes the values of `other` where `flags` are set.
    #[inline(always)]
    pub fn replace(&mut self, flags: Flags<S>, other: &Self) {
        self.cost = flags.select(other.cost, self.cost);
        self.gradient = flags.select_each(other.gradient, self.gradient);
        for i in 0..N {
            for j in i..N {
                self.hessian[i][j] = flags.select(other.hessian[i][j], self.hessian[i][j]);
            }
        }
    }

    /// JᵀJ d.
    #[inline(always)]
    pub fn times(&self, d: Vector<S, N>) -> Vector<S, N> {
        array_of!(N, i => dot(array_of!(N, j => self.hessian[i.min(j)][i.max(j)]), d))
    }
}

impl<S: Isa, const N: usize> Frame<S, N> {
    #[inline(always)]
    pub fn new(isa: S, lower: &[f64], upper: &[f64], weights: &[f64]) -> Self {
        let (lower, upper) = (load::<S, N>(isa, lower), load::<S, N>(isa, upper));
        let is_pinned = array_of!(N, j => lower[j].eq(upper[j]));
        let mut any_pin = is_pinned[0];
        for &pin in &is_pinned {
            any_pin = any_pin | pin;
        }
        Self {
            isa,
            lower: array_of!(N, j => is_pinned[j].select(f64::NEG_INFINITY, lower[j])),
            upper: array_of!(N, j => is_pinned[j].select(f64::INFINITY, upper[j])),
            is_pinned,
            has_pins: any_pin.any(),
            weights: array_of!(N, j => weights[j]),
        }
    }

    /// Reads [J r]ᵀ[J r], of which entry (i, j) with j ≤ i is number `row_start(i) + j` in `gram`.
    #[inline(always)]
    pub fn quadratic(&self, gram: &[f64], row_start: impl Fn(usize) -> usize) -> Quadratic<S, N> {
        let (isa, zero) = (self.isa, Lanes::splat(self.isa, 0.0));
        let gram = &gram[..(row_start(N) + N + 1) * Lanes::<S>::LEN];
        let cost = Lanes::get(isa, gram, row_start(N) + N) * 0.5;
        let mut at = Quadratic { cost, gradient: [zero; N], hessian: [[zero; N]; N] };
        for i in 0..N {
            at.gradient[i] = Lanes::get(isa, gram, row_start(N) + i);
            for j in i..N {
                at.hessian[i][j] = Lanes::get(isa, gram, row_start(j) + i);
            }
        }
        if self.has_pins {
            for i in 0..N {
                at.gradient[i] = self.is_pinned[i].select(0.0, at.gradient[i]);
                for j in i..N {
                    let is_held = self.is_pinned[i] | self.is_pinned[j];
                    at.hessian[i][j] = is_held.select(f64::from(i == j), at.hessian[i][j]);
                }
            }
        }
        at
    }

    /// Whether `p + stretch · d` is clear of every bound.
    #[inline(always)]
    pub fn admits(&self, p: Vector<S, N>, d: Vector<S, N>, stretch: f64) -> Flags<S> {
        let mut is_inside = Flags::all(self.isa, true);
        for j in 0..N {
            let far = p[j] + d[j] * stretch;
            is_inside = is_inside & self.lower[j].lt(far) & far.lt(self.upper[j]);
        }
        is_inside
    }

    /// Whether the step `d` takes a nonlinear parameter far across zero.
    #[inline(always)]
    pub fn leaps(&self, p: Vector<S, N>, d: Vector<S, N>, ranges: Vector<S, N>) -> Flags<S> {
        let mut leaps = Flags::all(self.isa, false);
        for j in 0..N {
            if self.weights[j] == 1.0 {
                let is_long = (ranges[j] * LONGEST_CROSSING).lt(d[j].abs());
                leaps = leaps | (p[j] * (p[j] + d[j])).lt(0.0) & is_long;
            }
        }
        leaps
    }

    /// The range of parameter `j`, which would be `size` but for its bounds.
    #[inline(always)]
    pub fn capped(&self, j: usize, size: Lanes<S>) -> Lanes<S> {
        size.smaller(self.upper[j] - self.lower[j]).larger(LEAST_RANGE)
    }

    /// The ranges after a step, as [`Ranges::follow`](crate::local::sqp::scaling::Ranges::follow) has them.
    #[inline(always)]
    pub fn follow(
        &self,
        ranges: Vector<S, N>,
        from: Vector<S, N>,
        to: Vector<S, N>,
    ) -> Vector<S, N> {
        array_of!(N, j => {
            to[j].eq(from[j]).select(ranges[j], self.capped(j, to[j].abs().larger(ranges[j] * MEMORY)))
        })
    }

    /// A step with this `weight` of each direction that has this `square` in the norm of JᵀJ.
    #[inline(always)]
    pub fn mixed_step(
        &self,
        factor: &Ldl<S, N>,
        square: Lanes<S>,
        weight: impl Fn(usize) -> f64,
    ) -> Vector<S, N> {
        factor.backward(array_of!(N, k => {
            self.is_pinned[k].select(0.0, (square * factor.inverse_pivot(k)).sqrt() * weight(k))
        }))
    }
}

/// The trust region's norm at one point.
pub struct Metric<S: Isa, const N: usize> {
    /// The squared scales D², and W D².
    squares: Vector<S, N>,
    weighted: Vector<S, N>,
}

/// A proposed step.
pub struct DampedStep<S: Isa, const N: usize> {
    pub d: Vector<S, N>,
    pub length: Lanes<S>,
    /// The fall in the cost that the model predicts.
    pub gain: Lanes<S>,
    /// Whether it is undamped.
    pub is_full: Flags<S>,
    /// False where JᵀJ is ill-conditioned.
    pub is_sound: Flags<S>,
}

impl<S: Isa, const N: usize> Metric<S, N> {
    #[inline(always)]
    pub fn new(frame: &Frame<S, N>, at: &Quadratic<S, N>, ranges: Vector<S, N>) -> Self {
        let squares = array_of!(N, j => {
            let share = 2.0 * (RANGE_SHARE * frame.weights[j]).powi(2);
            let least = at.cost * share / (ranges[j] * ranges[j]);
            frame.is_pinned[j].select(1.0, least.larger(at.hessian[j][j]))
        });
        Self { squares, weighted: array_of!(N, j => squares[j] * frame.weights[j]) }
    }

    /// W D² d.
    #[inline(always)]
    fn weigh(&self, d: Vector<S, N>) -> Vector<S, N> {
        array_of!(N, j => self.weighted[j] * d[j])
    }

    #[inline(always)]
    pub fn length(&self, d: Vector<S, N>) -> Lanes<S> {
        dot(self.weigh(d), d).sqrt()
    }

    /// The step of length at most about `radius`, for the problems that are `wanted`.
    ///
    /// From μ = 0, Newton's method on 1 / ‖d(μ)‖ never overshoots, and so needs no safeguard.
    #[inline(always)]
    pub fn step(
        &self,
        at: &Quadratic<S, N>,
        radius: Lanes<S>,
        wanted: Flags<S>,
    ) -> DampedStep<S, N> {
        let (mut damping, mut is_sound) = (radius.like(0.0), wanted);
        let mut attempts = 0;
        loop {
            let mut hessian = at.hessian;
            for (j, row) in hessian.iter_mut().enumerate() {
                row[j] = row[j] + self.weighted[j] * damping;
            }
            let floors = array_of!(N, j => self.squares[j] * LEAST_PIVOT + 1e-290);
            let (factor, is_definite) = Ldl::new(hessian, floors);
            let d = factor.solve(array_of!(N, j => -at.gradient[j]));
            let length = self.length(d);
            is_sound = is_sound & is_definite & length.is_finite();
            let is_long = is_sound & (radius * Damping::SLACK).lt(length);
            attempts += 1;
            if !is_long.any() || attempts == Damping::ATTEMPTS {
                let gain = (damping * length * length - dot(at.gradient, d)) * 0.5;
                let (is_full, is_sound) = (damping.eq(0.0), is_sound & !is_long);
                return DampedStep { d, length, gain, is_full, is_sound };
            }
            let rise =
                (length / radius - 1.0) * length * length / factor.inverse_form(self.weigh(d));
            damping = is_long.select((damping + rise).larger(CHOLESKY_DAMPING), damping);
        }
    }
}
