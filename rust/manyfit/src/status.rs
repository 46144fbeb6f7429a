//! How a solve ended, and why a search stopped.

/// How a solve ended. Only [`Status::Converged`] is a success.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u8)]
pub enum Status {
    /// A feasible point that passes the first- and second-order tests for a minimum.
    Converged = 0,
    /// A feasible point that fails those tests, and from which no better point was found.
    Stalled = 1,
    /// The limit on iterations was reached.
    IterationLimit = 2,
    /// No point was found that satisfies the constraints.
    Infeasible = 3,
    /// The cost keeps falling as a parameter runs to infinity.
    Unbounded = 4,
    /// The residuals do not respond to any parameter here.
    Flat = 5,
    /// The model or its derivatives are NaN or infinite at the start.
    NotFinite = 6,
    /// A callback gave up.
    Abandoned = 7,
    /// The limit on evaluations was reached.
    EvaluationLimit = 8,
    /// The time limit was reached.
    TimeLimit = 9,
    /// The caller stopped the run.
    Interrupted = 10,
    /// The data are too small to square, or this curve of a batch has unusable data or settings.
    BadData = 11,
}

impl Status {
    /// Every status, indexed by its code.
    #[doc(hidden)]
    pub const ALL: [Self; 12] = [
        Self::Converged,
        Self::Stalled,
        Self::IterationLimit,
        Self::Infeasible,
        Self::Unbounded,
        Self::Flat,
        Self::NotFinite,
        Self::Abandoned,
        Self::EvaluationLimit,
        Self::TimeLimit,
        Self::Interrupted,
        Self::BadData,
    ];

    /// Whether this is [`Status::Converged`].
    pub fn is_success(self) -> bool {
        self == Self::Converged
    }
}

/// Why a search made no more starts.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
#[repr(u8)]
pub enum Stop {
    /// The starts that were asked for are done.
    StartsDone = 0,
    /// Further starts had ceased to find anything better.
    Settled = 1,
    /// The default budget of starts was spent before the search settled.
    Budget = 2,
    /// The time limit was reached.
    TimeLimit = 3,
    /// The caller stopped the run.
    Interrupted = 4,
}

impl Stop {
    /// Whether the search ended by itself, rather than being cut short.
    pub(crate) fn is_complete(self) -> bool {
        !matches!(self, Self::TimeLimit | Self::Interrupted)
    }
}
