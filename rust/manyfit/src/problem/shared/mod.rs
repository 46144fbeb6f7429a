//! One joint fit of many curves, in which some parameters have one value for all.
//!
//! With the shared parameters held, the curves are an ordinary batch, whose least total cost is a
//! function of those parameters alone. The ordinary solver minimises that [`reduced`] problem, and
//! applies its tests for a minimum. Each evaluation is one pass over the curves: it fits their
//! [`own`] parameters, and then eliminates them, so time and memory are linear in the curves.

mod assemble;
mod candidates;
mod elimination;
mod ensemble;
mod intervals;
mod own;
mod partition;
mod pinned;
mod reduced;
mod report;
mod search;
mod stage;

pub use intervals::shared_intervals;
pub use report::SharedFits;

use super::{Curves, Problem};
use crate::error::Error;
use crate::options::Options;
use crate::run::{Cancellation, Monitor};
use assemble::assemble;
use partition::Partition;
use search::JointSearch;

/// Some curves of a joint fit, with the problem that they are curves of. The parts of one fit have
/// the same parameters, constraints and loss, but may differ in their rows and even their models.
pub struct Part<'p, 'a> {
    /// The model.
    pub problem: &'p mut Problem<'a>,
    /// Its data.
    pub curves: &'p Curves<'p>,
}

impl Problem<'_> {
    /// Fits all curves at once, with one value of each `shared` parameter for all of them. The
    /// others are each curve's own. No guess is needed, and a constraint may involve both kinds.
    ///
    /// Time and memory are linear in the curves, and the result does not depend on the threads.
    /// A curve with bad data is left out, and gets [`Status::BadData`](crate::Status::BadData).
    ///
    /// ```
    /// # use manyfit::{Curves, Options, Problem};
    /// let x = [0.0, 1.0, 2.0, 3.0];
    /// let y = [8.1, 3.9, 2.0, 1.0, /* and */ 4.0, 2.1, 0.9, 0.5];
    /// let mut problem = Problem::formula("a*exp(-x/tau)", &[("x", &x)])?;
    /// let joint = problem.fit_shared(&Curves::new(&y), &["tau"], &Options::default())?;
    /// assert!(joint.shared.success() && (joint.shared.values[0] - 1.43).abs() < 0.02);
    /// let amplitudes: Vec<f64> = joint.curves.values_of(0).map(f64::round).collect();
    /// assert_eq!(amplitudes, [8.0, 4.0]);
    /// # Ok::<(), manyfit::Error>(())
    /// ```
    pub fn fit_shared(
        &mut self,
        curves: &Curves<'_>,
        shared: &[&str],
        options: &Options,
    ) -> Result<SharedFits, Error> {
        fit_shared(&mut [Part { problem: self, curves }], shared, options, None)
    }
}

/// The joint fit of the curves of all `parts`. Its results follow their order.
pub fn fit_shared(
    parts: &mut [Part<'_, '_>],
    shared: &[&str],
    options: &Options,
    monitor: Option<Monitor<'_>>,
) -> Result<SharedFits, Error> {
    let cancellation = Cancellation::new(options.time_limit, monitor);
    let partition = Partition::new(parts, shared)?;
    let typical = candidates::fit_mean(parts, options, monitor)?;
    assemble(parts, partition, options, &cancellation, |joint| {
        let mut search = JointSearch::new(joint, options);
        let outcome = search.run(typical);
        Ok(report::report(joint, options, search.conclude(outcome)))
    })
}
