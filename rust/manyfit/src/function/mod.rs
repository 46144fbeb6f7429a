//! Vector functions of the parameters: all that the solver knows of residuals and constraints.
//!
//! A function hands out its values and Jacobian in blocks of rows, so that the solver can reduce
//! each block while it is in cache and never holds an m × n matrix.

mod differences;
mod guard;
mod stack;

use std::any::Any;
use std::ops::{BitAnd, Range};

pub use crate::linalg::Block;
pub use differences::{
    Agreement, Callback, Derivatives, Element, FiniteDifferences, Report, Supplied, Verification,
};
pub use guard::NanGuard;
pub use stack::{Stack, Table, evaluate, evaluate_alone};

/// Why a function declined to go on.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Halt {
    /// Give up this local solve and go on to the next.
    Abandon,
    /// End the whole run. The function's owner knows the reason.
    Abort,
}

/// Which columns of the Jacobian a sweep must deliver beside the values.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need<'a> {
    /// None.
    Values,
    /// Those of these parameters, in which the function is affine. They are in ascending order.
    Linear(&'a [usize]),
    /// All.
    Jacobian,
}

/// What the solver may count on in a function.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Capabilities {
    /// Any range of rows can be swept alone, for its share of the time.
    pub separable_rows: bool,
    /// The Jacobian costs little beside the values. Otherwise the solver asks for the values first
    /// and for the Jacobian only at points that it keeps, so the function should remember its last
    /// point.
    pub cheap_jacobian: bool,
    /// None of the user's code runs: any point may be tried, and a sweep takes a foreseeable time.
    pub native: bool,
}

impl Capabilities {
    /// Those of a compiled expression.
    pub const ALL: Self = Self { separable_rows: true, cheap_jacobian: true, native: true };
}

impl BitAnd for Capabilities {
    type Output = Self;

    fn bitand(self, other: Self) -> Self {
        Self {
            separable_rows: self.separable_rows && other.separable_rows,
            cheap_jacobian: self.cheap_jacobian && other.cheap_jacobian,
            native: self.native && other.native,
        }
    }
}

/// Where a function may be evaluated: `lower ≤ (p, rows · p) ≤ upper`.
#[derive(Clone, Copy, Debug)]
pub struct Domain<'a> {
    /// Lower limits of the n parameters, then of the linear rows.
    pub lower: &'a [f64],
    /// Upper limits, in the same order.
    pub upper: &'a [f64],
    /// The linear rows, n coefficients each.
    pub rows: &'a [f64],
}

/// How many digits of a Jacobian will matter.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Conditioning {
    /// Those of a central difference are enough.
    Good,
    /// Its columns may be nearly parallel, as are those of a line on Unix time.
    MayBePoor,
}

/// A vector function with its Jacobian, and the scratch to evaluate them on one thread.
pub trait Function: Send {
    /// The number of values.
    fn rows(&self) -> usize;

    /// Evaluates `rows` at `p` and shows them to `visit` in order, a block at a time.
    ///
    /// `rows` is the whole range unless the rows are [separable](Capabilities::separable_rows).
    /// Values may be NaN or infinite.
    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt>;

    /// The same, but may leave a NaN in the Jacobian that [`Self::sweep`] would not. See [`NanGuard`].
    fn sweep_unguarded(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        self.sweep(p, need, rows, visit)
    }

    /// A copy for another thread, or `None` if only the calling thread may evaluate this function.
    fn fork(&self) -> Option<Box<dyn Function + '_>>;

    /// What the solver may count on.
    fn capabilities(&self) -> Capabilities {
        Capabilities::default()
    }

    /// Announces a local solve, or one screening, from `start`, which lies in `domain`.
    ///
    /// What follows must not depend on what came before, or results would depend on threads.
    fn begin(&mut self, _start: &[f64], _domain: Domain<'_>) -> Result<(), Halt> {
        Ok(())
    }

    /// The relative error of a Jacobian column.
    fn jacobian_error(&self) -> f64 {
        f64::EPSILON
    }

    /// Turns to a costlier, more accurate Jacobian for the rest of this solve, if there is one.
    fn refine(&mut self, _: Conditioning) -> bool {
        false
    }

    /// The norm of the data subtracted from a model to give the values. It sets their rounding error.
    fn data_norm(&self) -> f64 {
        0.0
    }

    /// The value behind the function, if other code knows ways to copy its data.
    fn as_any(&self) -> Option<&dyn Any> {
        None
    }

    /// The values behind its rows, in order, if they are all lists of data-free formulas.
    fn systems(&self) -> Option<Vec<&dyn Any>> {
        None
    }

    /// The running count of calls made to the user's code, or `None` if a sweep is one evaluation.
    fn calls(&self) -> Option<u64> {
        None
    }
}
