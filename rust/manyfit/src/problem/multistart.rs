//! NAG's multistart: one full local solve from each given point, in order, on the calling thread.

use super::Problem;
use crate::error::Error;
use crate::function::{self, Halt};
use crate::local::{Observer, Solution};
use crate::objective::Task;
use crate::options::Options;
use crate::region::Region;
use crate::run::Cancellation;
use crate::search::{Archive, Entry, Job, OneDataSet, Worker, same_level};
use crate::status::Status;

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
            solution.culprit.zip(options.infinite_step_size).is_some_and(|(j, size)| {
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
    /// Called before the local solve from point number `index`.
    fn starting(&mut self, index: usize) -> bool;

    /// Who is to hear of that solve's iterations.
    fn observer(&mut self) -> Option<&mut dyn Observer>;

    /// Called after it, with its place among the best solutions if it changed them.
    fn ended(&mut self, solution: &Solution, exit: Exit, place: Option<usize>) -> bool;
}

/// A solution, and the functions there. Jacobians are by rows.
#[derive(Clone, Debug)]
pub struct Found {
    /// The end of its local solve.
    pub solution: Solution,
    /// The code of that end.
    pub exit: Exit,
    /// The model's values, with no data subtracted.
    pub f: Vec<f64>,
    /// Their Jacobian.
    pub fjac: Vec<f64>,
    /// The nonlinear constraints' values.
    pub c: Vec<f64>,
    /// Their Jacobian.
    pub cjac: Vec<f64>,
}

impl Found {
    /// Evaluates the functions as part of the solve that has just ended, whose constant elements
    /// and difference intervals they still hold.
    fn new(task: &mut Task<'_>, solution: Solution, exit: Exit) -> Result<Self, Halt> {
        let (p, m, nonlinear) = (&solution.p, task.residuals.rows(), task.region.n_nonlinear());
        let (mut f, mut fjac) = (vec![0.0; m], vec![0.0; m * p.len()]);
        let (mut c, mut cjac) = (vec![0.0; nonlinear], vec![0.0; nonlinear * p.len()]);
        if let Some(constraints) = task.constraints.as_deref_mut() {
            function::evaluate(constraints, p, &mut c, Some(&mut cjac))?;
        }
        function::evaluate(task.residuals, p, &mut f, Some(&mut fjac))?;
        Ok(Self { solution, exit, f, fjac, c, cjac })
    }
}

/// The best distinct solutions so far.
struct Best {
    archive: Archive,
    /// One for each entry of the archive, in its order.
    found: Vec<Found>,
    keep: usize,
}

impl Best {
    /// Enters a solve, and returns its place if the solutions are not what they were.
    fn enter(
        &mut self,
        entry: Entry,
        found: Found,
        mut is_level_between: impl FnMut(&Solution, &Solution) -> bool,
    ) -> Option<usize> {
        let (index, new) = (entry.first, found.solution.clone());
        self.archive.insert(entry);
        let entries = &mut self.archive.entries;
        // A minimum of higher order is so flat that solves stop at different places in it.
        if let Some(own) = entries.iter().position(|entry| entry.first == index) {
            let mut is_twin =
                |known: &Solution| same_level(known, &new) && is_level_between(known, &new);
            if let Some(twin) =
                (0..entries.len()).find(|&k| k != own && is_twin(&entries[k].solution))
            {
                let mut entry = entries.remove(own.max(twin));
                entry.absorb(entries.remove(own.min(twin)));
                self.archive.insert(entry);
            }
        }
        self.archive.entries.truncate(self.keep);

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

    /// Solves from each of `starts`, and returns the best [`Options::keep`] distinct solutions.
    #[doc(hidden)]
    pub fn multistart(
        &mut self,
        y: &[f64],
        starts: &[f64],
        options: &Options,
        journal: &mut dyn Journal,
    ) -> Result<Vec<Found>, Error> {
        self.setting.allocate_workers(options)?;
        let (cancellation, keep) = (&Cancellation::new(None, None), options.keep);
        let mut worker =
            self.with_task(Some(y), cancellation, |task, _| Worker::new(task, options))?;
        let mut best = Best { archive: Archive::new(keep), found: Vec::new(), keep };
        for (index, start) in starts.chunks_exact(self.region().n).enumerate() {
            if !journal.starting(index) {
                break;
            }
            let job = Job::certify(start);
            let outcome = self.with_task(Some(y), cancellation, |task, hints| {
                let set = &mut OneDataSet { task: task.reborrow(), hints };
                worker.run(set, &[job], journal.observer()).swap_remove(0)
            })?;
            let solution = outcome.solution.clone();
            let (mut exit, mut place) = (Exit::of(&solution, start, options), None);
            if exit.is_solution() && cancellation.status().is_ok() {
                let evaluated = self.with_task(None, cancellation, |task, _| {
                    Found::new(task, solution.clone(), exit).map_err(|halt| task.halt(halt))
                })?;
                match evaluated {
                    Ok(found) => {
                        place = self.with_task(Some(y), cancellation, |task, _| {
                            best.enter(Entry::new(outcome, index, true), found, |a, b| {
                                cancellation.status().is_ok()
                                    && worker.solver.is_level_between(task, a, b).0
                            })
                        })?;
                    }
                    Err(_) => exit = Exit::Abandoned,
                }
            }
            if cancellation.status().is_err() || !journal.ended(&solution, exit, place) {
                break;
            }
        }
        Ok(best.found)
    }
}
