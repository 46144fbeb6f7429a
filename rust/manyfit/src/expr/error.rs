//! Why a formula was refused, and the limits that it must keep.

use std::fmt;

/// The longest formula, in bytes.
pub const MAX_LENGTH: usize = 4_000_000;
/// The most operators and parentheses that may be open at once.
pub const MAX_NESTING: usize = 300;
/// The most parameters in a formula.
pub const MAX_PARAMETERS: usize = 1000;
/// The most operations in a formula together with its derivatives.
pub const MAX_OPERATIONS: usize = 2_000_000;
/// The most intermediate results that a formula and its derivatives may need at a time.
pub const MAX_INTERMEDIATES: usize = 200_000;

/// How many characters an excerpt shows on each side of the fault.
const CONTEXT: usize = 60;

/// A formula that cannot be parsed or compiled.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum FormulaError {
    /// The text is at fault at one place.
    #[error("{0}")]
    Syntax(Box<SyntaxError>),
    /// The formula exceeds a limit.
    #[error(
        "the formula is too large: the limit is {limit} {what}; pass the model as a function instead"
    )]
    TooLarge {
        /// What there is too much of.
        what: &'static str,
        /// How much is allowed.
        limit: usize,
    },
    /// The formula uses a parameter that the problem does not have.
    #[error("the formula uses parameter {index}, but there are only {count} parameters")]
    UnknownParameter {
        /// The parameter's index.
        index: usize,
        /// The number of parameters.
        count: usize,
    },
    /// A constraint or a residual formula uses a data column.
    #[error("this formula may use parameters only, but it uses a data variable")]
    UnexpectedData,
    /// A formula that must be real is complex.
    #[error("this formula is complex, but must be real: take its real, imag, abs or angle")]
    Complex,
    /// A record of a function's operations is malformed, or asks for what cannot be compiled.
    #[error("{0}")]
    Trace(String),
}

/// A fault at one place in a formula. It prints with a caret under that place.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SyntaxError {
    message: String,
    column: usize,
    excerpt: String,
    caret: usize,
}

impl SyntaxError {
    /// The place of the fault, in characters from 1.
    pub fn column(&self) -> usize {
        self.column
    }
}

impl fmt::Display for SyntaxError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { message, column, excerpt, caret } = self;
        write!(f, "{message} (column {column})\n    {excerpt}\n    {:caret$}^", "")
    }
}

impl FormulaError {
    /// A fault at byte `at` of `text`.
    #[cold]
    pub(super) fn syntax(text: &str, at: usize, message: impl fmt::Display) -> Self {
        let before = text[..at].chars().count();
        let skipped = before.saturating_sub(CONTEXT);
        let mut excerpt = String::from(if skipped > 0 { "..." } else { "" });
        let caret = excerpt.len() + before - skipped;
        let mut rest = text.chars().skip(skipped).map(|c| if c.is_control() { ' ' } else { c });
        excerpt.extend(rest.by_ref().take(before - skipped + CONTEXT));
        if rest.next().is_some() {
            excerpt.push_str("...");
        }
        let message = message.to_string();
        Self::Syntax(Box::new(SyntaxError { message, column: before + 1, excerpt, caret }))
    }

    /// Adds the likely `cause` to a syntax error.
    #[cold]
    pub(super) fn caused_by(mut self, cause: Option<String>) -> Self {
        if let (Self::Syntax(error), Some(cause)) = (&mut self, cause) {
            error.message += &format!("; {cause}");
        }
        self
    }

    /// Refuses a `count` of `what` above `limit`.
    pub(super) fn check_limit(count: usize, limit: usize, what: &'static str) -> Result<(), Self> {
        if count > limit { Err(Self::TooLarge { what, limit }) } else { Ok(()) }
    }
}
