//! Vector functions of the parameters: all that the solver knows of residuals and constraints.
//!
//! A function hands out its values and Jacobian in blocks of rows, so that the solver can reduce
//! each block while it is in cache and never holds an m × n matrix.

mod differences;
mod guard;
mod stack;

use std::ops::Range;

pub use differences::{
    Agreement, Callback, Derivatives, Element, FiniteDifferences, Report, Supplied, Verification,
};
pub use guard::NanGuard;
pub use stack::{Stack, evaluate, evaluate_alone};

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

/// Consecutive rows of a function's values and of the Jacobian columns that were asked for.
#[derive(Clone, Copy, Debug)]
pub struct Block<'a> {
    /// Where the vectors live.
    pub storage: &'a [f64],
    /// Where each column starts in `storage`, in the order asked for, and last the values.
    /// Vectors may share storage.
    pub offsets: &'a [usize],
    /// The number of rows.
    pub len: usize,
}

impl<'a> Block<'a> {
    /// The number of Jacobian columns.
    pub fn width(&self) -> usize {
        self.offsets.len() - 1
    }

    /// Column `k` of the Jacobian, or the values for `k == self.width()`.
    pub fn column(&self, k: usize) -> &'a [f64] {
        &self.storage[self.offsets[k]..][..self.len]
    }

    /// The function's values.
    pub fn values(&self) -> &'a [f64] {
        self.column(self.width())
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

/// A vector function with its Jacobian, and the scratch to evaluate them on one thread.
pub trait Function: Send {
    /// The number of values.
    fn rows(&self) -> usize;

    /// Evaluates `rows` at `p` and shows them to `visit` in order, a block at a time.
    ///
    /// `rows` is the whole range unless [`Self::is_compiled`]. Values may be NaN or infinite.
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

    /// Whether any range of rows can be swept alone, and the Jacobian costs little beside the
    /// values. Otherwise the solver asks for the values first and for the Jacobian only at points
    /// that it keeps, so the function should remember its last point.
    fn is_compiled(&self) -> bool {
        false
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
    fn refine(&mut self) -> bool {
        false
    }

    /// The norm of the data subtracted from a model to give the values. It sets their rounding error.
    fn data_norm(&self) -> f64 {
        0.0
    }

    /// The running count of calls made to the user's code, or `None` if a sweep is one evaluation.
    fn calls(&self) -> Option<u64> {
        None
    }
}
