//! The general local solver: trust-region SQP for least squares.
//!
//! [`iteration`] has the loop. It moves the [`Incumbent`] to a [`Trial`] point that the
//! [`subproblem`] proposes and the [`merit`] function accepts, until the tests of
//! [`optimality`](super::optimality) end the solve.

mod correction;
pub(super) mod curvature;
pub(super) mod damping;
mod incumbent;
mod iteration;
mod line_search;
mod linearization;
mod merit;
mod oracle;
mod relaxation;
mod report;
mod restoration;
pub(super) mod scaling;
mod secant;
pub(super) mod subproblem;
mod trial;
mod units;

pub(super) use incumbent::{Incumbent, NEARLY_FEASIBLE};
pub(super) use oracle::Oracle;
pub use subproblem::rank_threshold;
pub(super) use trial::Trial;

use crate::local::{Goal, Observer, Solution};
use crate::objective::{Evaluator, Point, Task};
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;
use iteration::Sqp;
use oracle::FeasibleEvaluator;
use units::Units;

/// Where a solve begins.
#[derive(Clone, Copy)]
pub struct Start<'a> {
    pub p: &'a [f64],
    /// The parameters' magnitudes in an earlier solve that led here, or none.
    pub magnitudes: &'a [f64],
    /// That solve's trust radius, or zero.
    pub radius: f64,
    /// The steps that it accepted, which count towards the limit.
    pub iterations: usize,
    /// A limit on evaluations for this solve alone.
    pub evaluation_limit: Option<u64>,
}

impl<'a> Start<'a> {
    pub fn at(p: &'a [f64]) -> Self {
        Self { p, magnitudes: &[], radius: 0.0, iterations: 0, evaluation_limit: None }
    }
}

/// A local solver for one shape of problem. A solve allocates nothing, unless it needs other units or
/// is the first to need restoration.
pub struct Solver {
    pub feasible: FeasibleEvaluator,
    sqp: Sqp,
    /// Those in which the last solve ended, unless they were the user's.
    units: Option<Units>,
}

impl Solver {
    pub fn new(region: &Region, options: &Options) -> Self {
        Self {
            feasible: FeasibleEvaluator::new(region, options),
            sqp: Sqp::new(region, options),
            units: None,
        }
    }

    /// Solves from `start`. The result depends on nothing that this solver did before.
    pub fn solve(
        &mut self,
        task: &mut Task<'_>,
        start: Start<'_>,
        goal: Goal,
        mut observer: Option<&mut (dyn Observer + '_)>,
        solution: &mut Solution,
    ) {
        self.units = None;
        let limits = [self.sqp.options.evaluation_limit, start.evaluation_limit];
        self.feasible.evaluator.restart(limits.into_iter().flatten().min());
        let mut is_out_of_range = self.run(task, start, goal, observer.as_deref_mut(), solution);
        while is_out_of_range {
            let mut units = self.units.take().unwrap_or_else(|| Units::new(task.region.n));
            let p = units.adapt(&self.sqp.here.point);
            let start = Start { iterations: solution.iterations, ..Start::at(&p) };
            // The observer knows only the user's units, and so hears just of the end.
            is_out_of_range = units.apply(task, |task| self.run(task, start, goal, None, solution));
            units.convert(solution, false);
            self.units = Some(units);
        }
        if observer.is_some_and(|observer| !observer.solved(solution)) {
            task.cancellation.stop(Status::Interrupted);
        }
    }

    /// Runs the loop. Returns whether it stopped because some parameter needs another unit.
    fn run(
        &mut self,
        task: &mut Task<'_>,
        start: Start<'_>,
        goal: Goal,
        observer: Option<&mut (dyn Observer + '_)>,
        solution: &mut Solution,
    ) -> bool {
        let oracle = &mut self.feasible.on(task);
        // A solve that is cut short ends with the status that did so.
        let ending = self.sqp.run(oracle, start, goal, observer);
        let ending = ending.unwrap_or_else(|status| Some(status.into()));
        report::record(oracle, &self.sqp, ending.unwrap_or(Status::Stalled.into()), solution);
        ending.is_none()
    }

    /// Tells `observer` of the iterate `p`, which another loop reached after `major` steps and so many
    /// `evaluations`. Fails if the run has been stopped.
    pub fn report_at(
        &mut self,
        task: &mut Task<'_>,
        p: &[f64],
        major: usize,
        evaluations: u64,
        observer: &mut dyn Observer,
    ) -> Result<(), Status> {
        let start = Start { iterations: major, ..Start::at(p) };
        self.feasible.evaluator.restart(None);
        // An iterate that cannot be evaluated again goes unreported, unless the run is over.
        let _ = self.sqp.replay(&mut self.feasible.on(task), start, evaluations, observer);
        task.cancellation.status()
    }

    /// The last point of the last solve, the means to evaluate others, and the units that the point is
    /// in if they are not the user's.
    pub fn end(&mut self) -> (&Point, &mut Evaluator, Option<&Units>) {
        (&self.sqp.here.point, &mut self.feasible.evaluator, self.units.as_ref())
    }

    /// Whether the straight line between two solutions stays feasible and at their cost.
    pub fn is_level_between(&mut self, task: &mut Task<'_>, a: &Solution, b: &Solution) -> bool {
        /// Neither is a simple fraction, which could land on a periodic copy.
        const SHARES: [f64; 2] = [0.414, 0.732];
        const TOLERANCE: f64 = 1e-9;
        let (oracle, point) = (&mut self.feasible.on(task), &mut self.sqp.trial.point);
        let (region, level) = (oracle.region, (2.0 * a.cost.max(b.cost)).sqrt());
        let ceiling = level * (1.0 + TOLERANCE) + 100.0 * a.noise.max(b.noise);
        let is_met = |(&c, index): (&f64, usize)| region.violation(index, c) <= TOLERANCE * c.abs();
        SHARES.into_iter().all(|share| {
            for ((p, a), b) in point.p.iter_mut().zip(&a.p).zip(&b.p) {
                *p = a + share * (b - a);
            }
            oracle.task.begin(&a.p).and_then(|()| oracle.values(point)).is_ok()
                && point.residual_norm() <= ceiling
                && point.c.iter().zip(region.first_nonlinear()..).all(is_met)
        })
    }
}
