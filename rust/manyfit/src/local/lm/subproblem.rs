//! What the loop asks of a step, within bounds alone or under constraints.

use super::model::Quadratic;
use super::shape::Shape;
use super::{Evaluate, Iterate};
use crate::simd::{Flags, Isa, Lanes};

/// A proposed step in each lane.
pub struct Step<S: Isa, Z: Shape> {
    pub d: Z::Vector<Lanes<S>>,
    /// Where it ends: exactly on the bounds that it meets.
    pub trial: Z::Vector<Lanes<S>>,
    /// In the trust region's norm.
    pub length: Lanes<S>,
    /// The reduction of the merit that the model predicts, and the cost's slope along the step.
    pub predicted: Lanes<S>,
    pub slope: Lanes<S>,
    /// Whether it is undamped, and goes all the way to the model's minimum.
    pub is_full: Flags<S>,
    /// Whether JᵀJ had to be damped to be factorised.
    pub is_singular: Flags<S>,
    /// Whether there is a step at all.
    pub is_found: Flags<S>,
    /// Whether it ends within the tolerance of every constraint.
    pub is_feasible: Flags<S>,
}

impl<S: Isa, Z: Shape> Step<S, Z> {
    #[inline(always)]
    pub fn new(isa: S, shape: Z) -> Self {
        let (zero, no) = (Lanes::splat(isa, 0.0), Flags::all(isa, false));
        Self {
            d: shape.vector(zero),
            trial: shape.vector(zero),
            length: zero,
            predicted: zero,
            slope: zero,
            is_full: no,
            is_singular: no,
            is_found: no,
            is_feasible: !no,
        }
    }
}

/// The defaults are those of bounds alone, where the merit is the cost.
pub trait Subproblem<S: Isa, Z: Shape> {
    /// Whether [`newton`](super::newton) can take up a solve, to speed it or to test its end.
    const CERTIFIES: bool;

    fn step(&mut self) -> &mut Step<S, Z>;

    /// Writes what it alone knows of the solve in this lane, which has converged.
    #[inline(always)]
    fn unload(&mut self, _lane: usize, _: &mut Iterate) {}

    /// Evaluates the constraints at the trial `points`, and returns how far their share of the merit
    /// falls there. That is not finite unless they are.
    #[inline(always)]
    fn relief(&mut self, isa: S, _: &mut dyn Evaluate, _points: &[f64]) -> Lanes<S> {
        Lanes::splat(isa, 0.0)
    }

    /// Moves from the point `at` to the trial, whose Gram matrix is given, in the lanes where that is
    /// kept or begins a new solve.
    #[inline(always)]
    fn advance(&mut self, _: S, _at: &Quadratic<S, Z>, _gram: &[f64], _: Moves<S>) {}

    /// Takes the trust region's norm from the point `at`. Returns in that norm the length of the last
    /// step, and that of one which would change the fit entirely.
    fn rescale(&mut self, at: &Quadratic<S, Z>, weights: &[f64]) -> (Lanes<S>, Lanes<S>);

    /// Finds steps no longer than about `radius` for the lanes that are `wanted`. They go at most the
    /// share `fraction` of the way to a bound.
    fn find(
        &mut self,
        evaluator: &mut dyn Evaluate,
        at: &Quadratic<S, Z>,
        weights: &[f64],
        radius: &mut Lanes<S>,
        fraction: Lanes<S>,
        wanted: Flags<S>,
    );
}

/// The lanes that move to their trial points.
#[derive(Clone, Copy)]
pub struct Moves<S: Isa> {
    pub is_kept: Flags<S>,
    pub is_new: Flags<S>,
}
