//! The test that decided how a solve ended, with the value that it measured.

use std::fmt;

/// What was measured.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[repr(u8)]
pub enum Criterion {
    /// Nothing: the solve was cut short, or could not begin.
    #[default]
    None,
    /// ‖r‖, against its rounding error.
    Residual,
    /// The share of the cost that a Gauss-Newton or Newton step could remove.
    Reduction,
    /// The same for the best combination of the gradients on the sides of a kink.
    Subgradient,
    /// The violation of the offending constraint, in its own units.
    Violation,
    /// The factor by which the offending parameter has grown.
    Growth,
    /// The step in the offending parameter.
    StepSize,
    /// The share of ‖r‖ by which the residuals respond to a move of the offending parameter across
    /// its magnitude, or of any parameter if there is no offender.
    Response,
    /// Nothing: the model is not finite at points that the second-order test needs.
    Undefined,
}

/// Why a solve ended as it did. It displays as a clause for a message, which may be empty.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Reason {
    /// What was measured.
    pub criterion: Criterion,
    /// Its value.
    pub measured: f64,
    /// The value at which the verdict would change.
    pub threshold: f64,
}

impl Criterion {
    const ALL: [Self; 9] = [
        Self::None,
        Self::Residual,
        Self::Reduction,
        Self::Subgradient,
        Self::Violation,
        Self::Growth,
        Self::StepSize,
        Self::Response,
        Self::Undefined,
    ];

    /// The outcome of this test.
    pub fn at(self, measured: f64, threshold: f64) -> Reason {
        Reason { criterion: self, measured, threshold }
    }
}

impl From<Reason> for [f64; 3] {
    fn from(reason: Reason) -> Self {
        [f64::from(reason.criterion as u8), reason.measured, reason.threshold]
    }
}

impl From<[f64; 3]> for Reason {
    fn from([code, measured, threshold]: [f64; 3]) -> Self {
        Criterion::ALL.get(code as usize).copied().unwrap_or_default().at(measured, threshold)
    }
}

impl fmt::Display for Reason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let (measured, threshold) = (self.measured, self.threshold);
        let (before, after) = match self.criterion {
            Criterion::None => return Ok(()),
            Criterion::Undefined => return f.write_str("the model is not finite close by"),
            Criterion::Reduction if !measured.is_finite() => {
                return f.write_str("no step could be computed");
            }
            Criterion::Residual => ("the residuals' norm is", ", where rounding error is"),
            Criterion::Reduction => ("a step could remove", " of the cost, and the tolerance is"),
            Criterion::Subgradient => {
                ("a step along the kink could remove", " of the cost, and the tolerance is")
            }
            Criterion::Violation => ("it is missed by", ", and the tolerance is"),
            Criterion::Growth => ("it has grown by a factor of", ", and the limit is"),
            Criterion::StepSize => ("its last step was", ", and the limit is"),
            Criterion::Response => ("the residuals respond by", " of their norm, and need"),
        };
        write!(f, "{before} {measured:.1e}{after} {threshold:.1e}")
    }
}
