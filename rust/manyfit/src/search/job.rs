//! One unit of a search's work, and the worker that does it.

use super::screen::{Screen, Tournament};
use crate::local::{Goal, Observer, Solution, Solver, Start};
use crate::objective::Task;
use crate::options::Options;
use crate::region::Region;
use crate::search::starts::StartSampler;
use crate::statistics::{Statistics, Uncertainty};

/// A local solve to be done. Its outcome depends on nothing but the problem and the job.
#[derive(Clone, Debug, PartialEq)]
pub enum Job {
    /// Explore from the winner of a tournament.
    Screen(Tournament),
    /// Explore from this point.
    Explore(Vec<f64>),
    /// Solve to the end, from a point and the ranges that its parameters have had (or none).
    Certify(Vec<f64>, Vec<f64>),
}

/// What a job found.
#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// The end of the solve.
    pub solution: Solution,
    /// Present if the job was to certify.
    pub uncertainty: Option<Uncertainty>,
}

impl Outcome {
    /// That of a job not done.
    pub(super) fn blank(region: &Region) -> Self {
        Self { solution: Solution::new(region), uncertainty: None }
    }
}

/// One thread's workspace.
pub struct Worker {
    pub solver: Solver,
    statistics: Statistics,
    screen: Option<Screen>,
    absolute_sigma: bool,
}

impl Worker {
    pub fn new(region: &Region, options: &Options) -> Self {
        Self {
            solver: Solver::new(region, options),
            statistics: Statistics::new(region.n),
            screen: None,
            absolute_sigma: options.absolute_sigma,
        }
    }

    /// Does `job`. A tournament needs the `sampler`.
    pub fn run(
        &mut self,
        task: &mut Task<'_>,
        sampler: Option<&StartSampler<'_>>,
        job: &Job,
        observer: Option<&mut (dyn Observer + '_)>,
    ) -> Outcome {
        let n = task.region.n;
        let mut outcome = Outcome::blank(task.region);
        let solution = &mut outcome.solution;
        match (job, sampler) {
            (Job::Explore(p), _) => {
                self.solver.solve(task, Start::at(p), Goal::Explore, observer, solution)
            }
            (Job::Certify(p, ranges), _) => {
                let uncertainty = outcome.uncertainty.insert(Uncertainty::unknown(n));
                self.certify(
                    task,
                    Start { ranges, ..Start::at(p) },
                    observer,
                    solution,
                    uncertainty,
                );
            }
            (Job::Screen(tournament), Some(sampler)) => {
                let screen = self.screen.get_or_insert_with(|| Screen::new(n, task.linear.len()));
                let mut start = vec![0.0; n];
                self.solver.sampler.evaluator.restart(None);
                let screened = screen.run(&mut self.solver, task, sampler, tournament, &mut start);
                let evaluations = self.solver.sampler.evaluator.count;
                match screened {
                    Ok(()) => self.solver.solve(
                        task,
                        Start::at(&start),
                        Goal::Explore,
                        observer,
                        solution,
                    ),
                    Err(status) => solution.status = status,
                }
                solution.evaluations += evaluations;
            }
            (Job::Screen(_), None) => {}
        }
        outcome
    }

    /// Solves to the end and computes the uncertainty, without allocating.
    pub fn certify(
        &mut self,
        task: &mut Task<'_>,
        start: Start<'_>,
        observer: Option<&mut (dyn Observer + '_)>,
        solution: &mut Solution,
        uncertainty: &mut Uncertainty,
    ) {
        self.solver.solve(task, start, Goal::Certify, observer, solution);
        self.solver.sampler.evaluator.restart(None);
        let scaling = (task.points, self.absolute_sigma || task.has_counts());
        if self.statistics.assess(&mut self.solver, task, solution, scaling, uncertainty).is_err() {
            uncertainty.covariance.fill(f64::NAN);
        }
        solution.evaluations += self.solver.sampler.evaluator.count;
    }
}
