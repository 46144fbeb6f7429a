//! NAG's multistart: one full local solve from each given point, and the best distinct solutions.
//!
//! A solve's [`End`] depends on its start alone, and ends are merged in the order of the starts.
//! So the solutions are the same wherever the solves are done.

use super::Problem;
use crate::error::Error;
use crate::function::{self, Halt};
use crate::local::{Observer, Solution};
use crate::objective::Task;
use crate::options::Options;
use crate::region::Region;
use crate::run::{Cancellation, Monitor, Pool};
use crate::search::{Archive, Entry, Executor, Job, OneDataSet, Outcome, Worker};
use crate::status::Status;

/// Starts for each thread between two merges: enough that threads seldom wait for one another.
const ROUND: usize = 256;

/// How a local solve ended, in the codes of NAG's local solver. It has none for the negative ones.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exit {
    /// A minimum.
    Converged = 0,
    /// The first-order conditions hold, but the iterates had not settled.
    Unsettled = 1,
    /// The bounds and linear constraints could not be satisfied.
    LinearlyInfeasible = 2,
    /// The nonlinear constraints could not be satisfied.
    Infeasible = 3,
    /// The limit on iterations was reached.
    IterationLimit = 4,
    /// A feasible point that is no minimum, from which no better one was found.
    Stalled = 6,
    /// A callback gave up.
    Abandoned = -1,
    /// A step was longer than the infinite step size.
    Unbounded = -2,
    /// The functions are not finite at the start.
    NotFinite = -3,
}

impl Exit {
    fn of(solution: &Solution, start: &[f64], options: &Options) -> Self {
        let went_too_far =
            solution.offender.zip(options.infinite_step_size).is_some_and(|(j, size)| {
                start.get(j).is_some_and(|start| (solution.p[j] - start).abs() > size)
            });
        let is_out_of_iterations =
            options.major_iteration_limit.is_some_and(|limit| solution.iterations >= limit);
        match solution.status {
            Status::Converged if solution.settled => Self::Converged,
            Status::Converged | Status::Flat => Self::Unsettled,
            Status::Infeasible if solution.cost.is_finite() => Self::Infeasible,
            Status::Infeasible => Self::LinearlyInfeasible,
            Status::Unbounded if went_too_far => Self::Unbounded,
            Status::Unbounded if is_out_of_iterations => Self::IterationLimit,
            Status::Stalled | Status::Unbounded if solution.violation > 0.0 => Self::Infeasible,
            Status::Stalled | Status::Unbounded => Self::Stalled,
            Status::IterationLimit | Status::EvaluationLimit => Self::IterationLimit,
            Status::NotFinite | Status::BadData => Self::NotFinite,
            Status::Abandoned | Status::TimeLimit | Status::Interrupted => Self::Abandoned,
        }
    }

    fn is_solution(self) -> bool {
        matches!(self, Self::Converged | Self::Unsettled | Self::Stalled)
    }
}

/// Follows a multistart. Where a method returns a `bool`, that is whether the run should go on.
pub trait Journal {
    /// Called before the local solve from point number `index`, if solves are made one at a time:
    /// that is, if they call back or are observed.
    fn starting(&mut self, index: usize) -> bool;

    /// Who is to hear of each iteration.
    fn observer(&mut self) -> Option<&mut dyn Observer>;

    /// Called after each solve, with its place among the best solutions if it changed them.
    fn ended(&mut self, index: usize, end: &Solution, exit: Exit, place: Option<usize>) -> bool;
}

/// The functions at a solution. Jacobians are by rows.
#[derive(Clone, Debug)]
pub struct Functions {
    /// The model's values, with no data subtracted.
    pub f: Vec<f64>,
    /// Their Jacobian.
    pub fjac: Vec<f64>,
    /// The nonlinear constraints' values.
    pub c: Vec<f64>,
    /// Their Jacobian.
    pub cjac: Vec<f64>,
}

impl Functions {
    fn at(task: &mut Task<'_>, p: &[f64]) -> Result<Self, Halt> {
        let (m, nonlinear) = (task.residuals.rows(), task.region.n_nonlinear());
        let (mut f, mut fjac) = (vec![0.0; m], vec![0.0; m * p.len()]);
        let (mut c, mut cjac) = (vec![0.0; nonlinear], vec![0.0; nonlinear * p.len()]);
        if let Some(constraints) = task.constraints.as_deref_mut() {
            function::evaluate(constraints, p, &mut c, Some(&mut cjac))?;
        }
        function::evaluate(task.residuals, p, &mut f, Some(&mut fjac))?;
        Ok(Self { f, fjac, c, cjac })
    }
}

/// The end of a local solve.
pub struct End {
    /// What the solver found.
    pub outcome: Outcome,
    /// Callbacks are evaluated at a solution as part of its solve, whose constant elements and
    /// difference intervals they still hold. Compiled functions can wait for the best solutions.
    pub functions: Option<Functions>,
}

/// One of the best solutions.
pub struct Found {
    /// The end of its local solve.
    pub solution: Solution,
    /// The code of that end.
    pub exit: Exit,
    /// Present in what [`Multistart::run`] returns.
    pub functions: Option<Functions>,
}

/// The local solves of a problem from given starts.
pub struct Multistart<'r, 'a> {
    problem: &'r mut Problem<'a>,
    y: &'r [f64],
    starts: Vec<&'r [f64]>,
    options: &'r Options,
    cancellation: Cancellation<'r>,
    pool: Pool,
    worker: Worker,
}

impl<'r, 'a> Multistart<'r, 'a> {
    /// `starts` holds one point after another.
    pub fn new(
        problem: &'r mut Problem<'a>,
        y: &'r [f64],
        starts: &'r [f64],
        options: &'r Options,
        monitor: Option<Monitor<'r>>,
    ) -> Result<Self, Error> {
        let pool = problem.setting.allocate_workers(options)?;
        let starts = starts.chunks_exact(problem.region().n).collect();
        let cancellation = Cancellation::new(None, monitor);
        let worker =
            problem.with_task(Some(y), &cancellation, |task, _| Worker::new(task, options))?;
        Ok(Self { problem, y, starts, options, cancellation, pool, worker })
    }

    /// The best [`Options::keep`] distinct solutions, and how each solve ended. The solves are made
    /// here, unless their ends are given, in order, by `elsewhere`.
    pub fn run(
        mut self,
        journal: &mut dyn Journal,
        mut elsewhere: Option<&mut dyn Iterator<Item = End>>,
    ) -> Result<(Vec<Found>, Vec<Exit>), Error> {
        let mut best = Best { archive: Archive::new(self.options.keep), found: Vec::new() };
        let mut exits = Vec::with_capacity(self.starts.len());
        while exits.len() < self.starts.len() && self.cancellation.status().is_ok() {
            let ends = match &mut elsewhere {
                Some(ends) => Vec::from_iter(ends.next()),
                None => self.round(exits.len(), journal)?,
            };
            if ends.is_empty() {
                break;
            }
            for end in ends {
                exits.push(self.merge(&mut best, exits.len(), end, journal)?);
            }
        }
        for found in best.found.iter_mut().filter(|found| found.functions.is_none()) {
            found.functions = self.functions_at(&found.solution.p)?;
        }
        Ok((best.found, exits))
    }

    /// The ends of the solves, for another process to merge. They are too few if the run is stopped.
    pub fn ends(mut self, journal: &mut dyn Journal) -> Result<Vec<End>, Error> {
        let mut ends = Vec::new();
        while ends.len() < self.starts.len() {
            let round = self.round(ends.len(), journal)?;
            if self.cancellation.status().is_err() {
                break;
            }
            ends.extend(round);
        }
        Ok(ends)
    }

    /// Solves from some of the starts, beginning with number `first`.
    fn round(&mut self, first: usize, journal: &mut dyn Journal) -> Result<Vec<End>, Error> {
        let calls_back = self.problem.setting.program.is_none();
        let is_single = calls_back || journal.observer().is_some();
        if is_single && !journal.starting(first) {
            self.cancellation.stop(Status::Interrupted);
            return Ok(Vec::new());
        }
        let size = if is_single { 1 } else { ROUND * self.pool.threads() };
        let starts = self.starts[first..].iter().take(size);
        let jobs: Vec<_> = starts.map(|start| Job::certify(start)).collect();
        let mut executor = Executor::new(self.options, &mut self.worker);
        executor.pool = Some(&self.pool);
        executor.observer = journal.observer().map(|observer| observer as _);
        let outcomes =
            self.problem.with_task(Some(self.y), &self.cancellation, |task, hints| {
                executor.run(&mut OneDataSet { task: task.reborrow(), hints }, &jobs, true)
            })?;
        let mut ends: Vec<_> =
            outcomes.into_iter().map(|outcome| End { outcome, functions: None }).collect();
        if calls_back
            && let [End { outcome: Outcome { solution, .. }, functions }] = &mut ends[..]
            && Exit::of(solution, self.starts[first], self.options).is_solution()
        {
            if self.cancellation.status().is_ok() {
                *functions = self.functions_at(&solution.p)?;
            }
            if functions.is_none() {
                solution.status = Status::Abandoned;
            }
        }
        Ok(ends)
    }

    /// `None` if a callback gives up.
    fn functions_at(&mut self, p: &[f64]) -> Result<Option<Functions>, Error> {
        self.problem.with_task(None, &self.cancellation, |task, _| {
            Functions::at(task, p).map_err(|halt| task.halt(halt)).ok()
        })
    }

    /// Enters the solve from start number `index` among the `best`, and reports it.
    fn merge(
        &mut self,
        best: &mut Best,
        index: usize,
        End { outcome, functions }: End,
        journal: &mut dyn Journal,
    ) -> Result<Exit, Error> {
        let solution = outcome.solution.clone();
        let exit = Exit::of(&solution, self.starts[index], self.options);
        let mut place = None;
        if exit.is_solution() {
            let found = Found { solution: solution.clone(), exit, functions };
            let (keep, solver) = (self.options.keep, &mut self.worker.solver);
            place = self.problem.with_task(Some(self.y), &self.cancellation, |task, _| {
                best.enter(Entry::new(outcome, index, true), found, keep, |a, b| {
                    task.cancellation.status().is_ok() && solver.is_level_between(task, a, b).0
                })
            })?;
        }
        if self.cancellation.status().is_ok() && !journal.ended(index, &solution, exit, place) {
            self.cancellation.stop(Status::Interrupted);
        }
        Ok(exit)
    }
}

/// The best distinct solutions so far.
struct Best {
    archive: Archive,
    /// One for each entry of the archive, in its order.
    found: Vec<Found>,
}

impl Best {
    /// Enters a solve, and returns its place if the solutions are not what they were.
    fn enter(
        &mut self,
        entry: Entry,
        found: Found,
        keep: usize,
        mut is_level_between: impl FnMut(&Solution, &Solution) -> bool,
    ) -> Option<usize> {
        let new = found.solution.clone();
        self.archive.insert(entry);
        // The other pairs have been tried.
        self.archive.merge_level_minima(|a, b| (*a == new || *b == new) && is_level_between(a, b));
        self.archive.entries.truncate(keep);

        let is_known = self.found.iter().any(|known| known.solution == new);
        let mut candidates = std::mem::take(&mut self.found);
        candidates.push(found);
        for entry in &self.archive.entries {
            let position = candidates.iter().position(|found| found.solution == entry.solution);
            self.found.extend(position.map(|position| candidates.swap_remove(position)));
        }
        self.found.iter().position(|found| found.solution == new).filter(|_| !is_known)
    }
}

impl Problem<'_> {
    /// The limits on the parameters and constraints.
    #[doc(hidden)]
    pub fn region(&self) -> &Region {
        &self.setting.region
    }
}
