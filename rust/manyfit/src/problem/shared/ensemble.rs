//! The curves of a joint fit, and the threads that work through them a chunk at a time.
//!
//! Chunks depend on the curves alone, and their results are gathered in order. So sums over the
//! curves have the same bits on any number of threads.

use std::ops::Range;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::sync::{Mutex, MutexGuard, PoisonError};

use super::elimination::Elimination;
use super::partition::Partition;
use crate::local::{JOBS_AT_A_TIME, LocalSolver};
use crate::objective::Task;
use crate::options::Options;
use crate::problem::batch::CurveTasks;
use crate::region::Region;
use crate::run::{Cancellation, Pool};
use crate::search::{DataSets, Hints};
use crate::status::Status;

/// A chunk has about this many rows, unless one curve has more.
const CHUNK_ROWS: usize = 4096;

/// A curve with usable data.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Member {
    pub part: usize,
    /// Its number in that part.
    pub curve: usize,
}

/// What the curves of a part have in common.
#[derive(Clone, Copy)]
pub struct PartShape {
    pub count: usize,
    pub rows: usize,
    /// Whether they have the same `x` and bounds, so that one table of candidates serves all.
    pub is_alike: bool,
}

/// Where the curves lie in a result: for each part the curves and the rows before it, and last all.
pub struct Places(Vec<(usize, usize)>);

impl Places {
    /// The number of curves, the unusable ones included.
    pub fn count(&self) -> usize {
        self.0[self.0.len() - 1].0
    }

    /// The number of their rows.
    pub fn rows(&self) -> usize {
        self.0[self.0.len() - 1].1
    }

    pub fn curve(&self, member: Member) -> usize {
        self.0[member.part].0 + member.curve
    }

    /// The first of a curve's `rows`.
    pub fn row(&self, member: Member, rows: usize) -> usize {
        self.0[member.part].1 + member.curve * rows
    }
}

/// The curves of a part, of which a few at a time are data sets.
pub trait Admission: DataSets {
    /// Makes these the data sets, and returns their numbers.
    fn admit(&mut self, members: &[Member]) -> Range<usize>;

    /// The same for one that has no data.
    fn admit_blank(&mut self) -> usize;
}

impl Admission for CurveTasks<'_, '_, '_> {
    fn admit(&mut self, members: &[Member]) -> Range<usize> {
        CurveTasks::admit(self, members.iter().map(|member| member.curve))
    }

    fn admit_blank(&mut self) -> usize {
        CurveTasks::admit_blank(self)
    }
}

/// One thread's view of one part.
pub struct PartView<'a> {
    pub curves: Box<dyn Admission + Send + 'a>,
    /// For the own parameters. It is made when it is first needed.
    pub solver: Option<LocalSolver>,
}

/// One thread's workspace.
pub struct Seat<'a> {
    pub parts: Vec<PartView<'a>>,
    pub elimination: Elimination,
}

/// The curves, and the means to fit their own parameters.
pub struct Ensemble<'a> {
    pub partition: Partition,
    /// The constraints of a curve's own solve.
    pub own_region: Region,
    /// The settings of such a solve.
    pub options: &'a Options,
    pub shapes: Vec<PartShape>,
    pub cancellation: &'a Cancellation<'a>,
    /// Whether a curve's own parameters have one minimum, whatever the shared ones are.
    pub is_convex: bool,
    /// Whether the cost is even quadratic in them.
    pub is_quadratic: bool,
    /// Whether an evaluation calls the user's code.
    pub is_costly: bool,
    pub threads: Mutex<(Pool, Vec<Seat<'a>>)>,
    pub evaluations: AtomicU64,
}

impl<'a> Ensemble<'a> {
    fn lock(&self) -> MutexGuard<'_, (Pool, Vec<Seat<'a>>)> {
        self.threads.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The number of parameters that a curve has, the shared ones included.
    pub fn n(&self) -> usize {
        self.own_region.n
    }

    pub fn places(&self) -> Places {
        let mut places = vec![(0, 0)];
        for (part, PartShape { count, rows, .. }) in self.shapes.iter().enumerate() {
            places.push((places[part].0 + count, places[part].1 + count * rows));
        }
        Places(places)
    }

    /// Counts evaluations of the model.
    pub fn charge(&self, evaluations: u64) {
        self.evaluations.fetch_add(evaluations, Relaxed);
    }

    /// Lends one curve's whole problem to `work`, on this thread.
    pub fn with<T>(&self, member: Member, work: impl FnOnce(Task<'_>, Hints<'_>) -> T) -> T {
        self.with_part(member.part, |curves| {
            let data = curves.admit(&[member]).start;
            let (task, hints) = curves.load(data);
            work(task, hints)
        })
    }

    /// The same for all curves of a part.
    pub fn with_part<T>(&self, part: usize, work: impl FnOnce(&mut dyn Admission) -> T) -> T {
        work(self.lock().1[0].parts[part].curves.as_mut())
    }

    /// Runs of `members` that are of one part, and are about as much work as one another.
    pub fn chunks(&self, members: &[Member]) -> Vec<Range<usize>> {
        let (mut chunks, mut first) = (Vec::new(), 0);
        for run in members.chunk_by(|a, b| a.part == b.part) {
            let fitting = (CHUNK_ROWS / self.shapes[run[0].part].rows).clamp(1, JOBS_AT_A_TIME);
            // A power of two fills the lanes of any vector.
            let size = if self.is_costly { 1 } else { 1 << fitting.ilog2() };
            for chunk in run.chunks(size) {
                chunks.push(first..first + chunk.len());
                first += chunk.len();
            }
        }
        chunks
    }

    /// The result of `work` on each of the `jobs`, unless the run is stopped.
    pub fn map<J: Send, T: Send>(
        &self,
        jobs: Vec<J>,
        work: impl Fn(&mut Seat<'a>, J) -> T + Sync,
    ) -> Result<Vec<T>, Status> {
        let mut results: Vec<_> = jobs.iter().map(|_| None).collect();
        let ((pool, seats), cancellation) = (&mut *self.lock(), self.cancellation);
        pool.run(cancellation, seats, jobs.into_iter().zip(&mut results), |seat, (job, result)| {
            *result = cancellation.check().is_ok().then(|| work(seat, job));
        });
        cancellation.status()?;
        Ok(results.into_iter().flatten().collect())
    }
}
