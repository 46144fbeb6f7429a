//! The global search: rounds of local solves, merged into a list of distinct minima.
//!
//! Starts come from a table of screened candidates and then from tournaments. Most are only
//! explored, to a loose tolerance. The best distinct ends are then finished: solved to the full
//! tolerance, tested for being minima and given error bars. A single fit is a batch of one search.

mod archive;
mod evidence;
mod executor;
mod finishing;
mod job;
mod policy;
mod report;
mod rounds;
mod screen;
mod starts;
mod stopping;
mod structure;
mod thinning;

use std::sync::Arc;

pub use archive::{Archive, Entry, same_level};
pub use evidence::{Evidence, spread};
pub use executor::{Delegate, Executor};
pub use job::{Job, Origin, Outcome, Worker};
pub use report::{rank, select};
pub use screen::{Draws, Tournament, linearity};
pub use starts::{LazySampler, Random};
pub use structure::Structure;
pub use thinning::Sample;

use crate::expr::{Graph, NodeId};
use crate::local::Tasks;
use crate::objective::Task;
use crate::run::Cancellation;
use crate::status::Stop;
use rounds::Search;

/// What is known of a problem beyond its values.
#[derive(Clone, Copy)]
pub struct Hints<'a> {
    /// NaN where there is none.
    pub guess: &'a [f64],
    /// The model's graph and roots, if it was compiled.
    pub graph: Option<(&'a Graph, &'a [NodeId])>,
    /// The data variables.
    pub columns: &'a [&'a [f64]],
    /// The weights of the data, which are zero in a gap; empty if all are one.
    pub weights: &'a [f64],
}

/// A problem's numbered data sets, with what a search needs to know of each.
pub trait DataSets: Tasks {
    fn load(&mut self, data: usize) -> (Task<'_>, Hints<'_>);
}

/// The data set of a single fit.
pub struct OneDataSet<'a> {
    pub task: Task<'a>,
    pub hints: Hints<'a>,
}

impl Tasks for OneDataSet<'_> {
    fn task(&mut self, _: usize) -> Task<'_> {
        self.task.reborrow()
    }

    fn cancellation(&self) -> &Cancellation<'_> {
        self.task.cancellation
    }
}

impl DataSets for OneDataSet<'_> {
    fn load(&mut self, _: usize) -> (Task<'_>, Hints<'_>) {
        (self.task.reborrow(), self.hints)
    }
}

/// What a search found.
pub struct Findings {
    /// Finished entries, best first; never empty. Only the first may be other than a minimum.
    pub entries: Vec<Entry>,
    /// The entry that holds the solve from the guess, whatever its rank.
    pub from_guess: Option<Entry>,
    /// The starts that reached the best cost, at whichever point.
    pub best_hits: usize,
    /// The cost at which each start ended; infinite if it ended infeasible.
    pub costs: Vec<f64>,
    pub evaluations: u64,
    pub stop: Stop,
    /// What the residuals of the best fit show.
    pub evidence: Evidence,
    /// Whether the problem has one minimum at most.
    pub is_convex: bool,
    /// Whether the search made no starts but the guess and a few checks of it.
    pub has_checked_guess: bool,
    /// The lowest cost that was seen at no minimum, if a minimum of higher cost is reported instead.
    pub passed_over: Option<f64>,
    /// Present if the search rests on one over a sample of the rows.
    pub sample: Option<Sample>,
}

/// Searches each of the `data` sets for its best minima. Their rounds are solved together, which
/// fills the lanes, but no search depends on another. `shared` is their structure, if they have one.
///
/// A model that is not compiled must be searched one data set at a time.
pub fn search(
    executor: &mut Executor<'_>,
    sets: &mut dyn DataSets,
    data: &[usize],
    shared: Option<&Arc<Structure>>,
) -> Vec<Findings> {
    let mut searches: Vec<_> =
        data.iter().map(|&data| Search::new(data, executor.options, shared.cloned())).collect();
    let (mut jobs, mut counts) = (Vec::new(), Vec::new());
    loop {
        jobs.clear();
        counts.clear();
        for search in &mut searches {
            let before = jobs.len();
            search.propose(executor, sets, &mut jobs);
            counts.push(jobs.len() - before);
        }
        if jobs.is_empty() {
            return searches.into_iter().map(|search| search.conclude(sets)).collect();
        }

        let are_starts = searches[0].awaits_starts();
        let mut outcomes = match searches[0].detected_linear() {
            None => executor.run(sets, &jobs, are_starts),
            Some(linear) => {
                let (task, hints) = sets.load(data[0]);
                let set = &mut OneDataSet { task: Task { linear, ..task }, hints };
                executor.run(set, &jobs, are_starts)
            }
        }
        .into_iter()
        .zip(&jobs);
        for (search, &count) in searches.iter_mut().zip(&counts).filter(|(_, count)| **count > 0) {
            search.absorb(outcomes.by_ref().take(count));
        }
    }
}
