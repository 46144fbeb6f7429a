//! What the owner of a [`FiniteDifferences`](super::FiniteDifferences) function provides: the code, and its settings.

use super::verify::{Report, Verification};
use crate::function::Halt;

/// User code that fills dense arrays.
pub trait Callback: Send {
    /// The number of values.
    fn rows(&self) -> usize;

    /// Writes the values at `p`. They may be NaN or infinite.
    fn values(&mut self, p: &[f64], out: &mut [f64]) -> Result<(), Halt>;

    /// Writes at least the values marked in `needed`: NAG's `needc` and `needfi`.
    fn some_values(&mut self, p: &[f64], _needed: &[bool], out: &mut [f64]) -> Result<(), Halt> {
        self.values(p, out)
    }

    /// Writes the known elements of the column-major Jacobian at `p`, and the values too unless
    /// `have_values`: NAG's modes 2 and 1. Elements left or set NaN are differenced.
    fn jacobian(
        &mut self,
        p: &[f64],
        values: &mut [f64],
        have_values: bool,
        _jacobian: &mut [f64],
    ) -> Result<(), Halt> {
        if have_values { Ok(()) } else { self.values(p, values) }
    }

    /// Whether one call gives both the values and the Jacobian, for little more than the values.
    fn has_joint_jacobian(&self) -> bool {
        false
    }

    /// Announces a local solve. Returns the check of the supplied elements to make first, if any.
    fn begin(&mut self) -> Result<Option<Verification>, Halt> {
        Ok(None)
    }

    /// Receives the outcome of that check, unless the values were not finite where it was due.
    fn verified(&mut self, _report: Report) -> Result<(), Halt> {
        Ok(())
    }

    /// A copy for another thread, or `None` if only the calling thread may run this code.
    fn fork(&self) -> Option<Box<dyn Callback + '_>> {
        None
    }
}

/// How much of the Jacobian a callback writes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Supplied {
    /// Nothing: [`Callback::jacobian`] is never called.
    #[default]
    None,
    /// Any elements. All are NaN before each call.
    Some,
    /// Every element. One that is set keeps its value for the rest of the local solve.
    All,
}

/// Where the Jacobian of a callback comes from.
#[derive(Clone, Debug, PartialEq)]
pub struct Derivatives {
    /// How much of it the callback writes. Default: nothing.
    pub supplied: Supplied,
    /// With r here, forward differences step by r (1 + |pⱼ|). Default: measured for each parameter.
    pub forward_interval: Option<f64>,
    /// The same for central differences.
    pub central_interval: Option<f64>,
    /// The relative accuracy of the values. Default: machine precision.
    pub function_precision: f64,
}

impl Default for Derivatives {
    fn default() -> Self {
        Self {
            supplied: Supplied::None,
            forward_interval: None,
            central_interval: None,
            function_precision: f64::EPSILON,
        }
    }
}
