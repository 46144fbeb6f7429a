//! The one entry to local solves: a slice of jobs, on one data set or on many.
//!
//! Levenberg-Marquardt takes each job as far as it can, in lanes where the job is eligible. SQP
//! resumes those that are left from where they stopped. Which way a job goes depends on that job
//! alone, so its result is the same in any company.

use super::lm::{self, InLanes, Iterate, Serial, Settings, Stage};
use super::{Goal, Observer, Projection, Solution, Solver, Start, follow_barrier};
use crate::objective::{Evaluator, LaneEvaluator, Loss, Task};
use crate::options::Options;
use crate::region::Region;
use crate::run::Cancellation;
use crate::simd::Path;
use crate::statistics::{Statistics, Uncertainty};
use crate::status::Status;

/// The jobs that are in progress at a time. Their lanes are refilled, so only the last few idle.
pub const JOBS_AT_A_TIME: usize = 64;

/// A problem and its numbered data sets, as one thread sees them. They differ only in data and bounds.
pub trait Tasks {
    /// The problem on this data set. It is cheap to ask for the same one again.
    fn task(&mut self, data: usize) -> Task<'_>;

    fn cancellation(&self) -> &Cancellation<'_>;
}

/// A task is its own only data set.
impl Tasks for Task<'_> {
    fn task(&mut self, _: usize) -> Task<'_> {
        self.reborrow()
    }

    fn cancellation(&self) -> &Cancellation<'_> {
        self.cancellation
    }
}

/// A local solve to be done.
#[derive(Clone, Copy)]
pub struct LocalJob<'a> {
    /// The number of its data set.
    pub data: usize,
    pub p: &'a [f64],
    /// The parameters' magnitudes in an earlier solve that led here, or none.
    pub magnitudes: &'a [f64],
    pub goal: Goal,
    /// The solve gives up after about this many evaluations.
    pub evaluation_limit: Option<u64>,
}

/// Hears the number of a job, its end, and its uncertainty if its goal was to certify.
pub type Recipient<'a> = &'a mut dyn FnMut(usize, &Solution, Option<&Uncertainty>);

/// One thread's workspace for the local solves of one problem.
pub struct LocalSolver {
    options: Options,
    loss: Loss,
    /// Present if Levenberg-Marquardt can solve this problem.
    settings: Option<Settings>,
    iterates: Vec<Iterate>,
    lanes: Option<LaneEvaluator>,
    projection: Projection,
    evaluator: Option<Evaluator>,
    gram: Vec<f64>,
    /// Made when a job first needs it.
    sqp: Option<Solver>,
    statistics: Statistics,
    solution: Solution,
    uncertainty: Uncertainty,
    /// How many jobs have been solved from start to end in lanes.
    pub solved_in_lanes: u64,
}

impl LocalSolver {
    /// A solver for tasks like this one.
    pub fn new(task: &Task<'_>, options: &Options) -> Self {
        let n = task.region.n;
        Self {
            options: options.without_starts(),
            loss: task.loss.0,
            settings: Settings::new(task, options),
            iterates: Vec::new(),
            lanes: None,
            projection: Projection::new(task.region, options),
            evaluator: None,
            gram: vec![0.0; (n + 1) * (n + 1)],
            sqp: None,
            statistics: Statistics::new(n),
            solution: Solution::new(task.region),
            uncertainty: Uncertainty::unknown(n),
            solved_in_lanes: 0,
        }
    }

    /// How many jobs on tasks like this one it takes to fill a vector.
    pub fn width(&self, task: &Task<'_>) -> usize {
        let is_eligible = self.settings.is_some() && LaneEvaluator::suits(task);
        if is_eligible { Path::best().lanes() } else { 1 }
    }

    /// Does the `jobs`, and tells the `recipient` of each, in no set order.
    pub fn solve(
        &mut self,
        tasks: &mut dyn Tasks,
        jobs: &[LocalJob<'_>],
        mut observer: Option<&mut (dyn Observer + '_)>,
        recipient: Recipient<'_>,
    ) {
        let Some(first) = jobs.first() else { return };
        let has_lanes = self.width(&tasks.task(first.data)) > 1;
        if let Some(settings) = &mut self.settings {
            settings.records_paths = observer.is_some();
        }
        // A single fit certifies too few points at a time to fill a vector, and constraints need SQP.
        let certifies = self.options.is_batch && !self.is_constrained();
        let is_for_lanes =
            |job: &LocalJob<'_>| has_lanes && (certifies || job.goal == Goal::Explore);

        for in_lanes in [false, true] {
            let mut waiting = (0..jobs.len()).filter(|&k| is_for_lanes(&jobs[k]) == in_lanes);
            loop {
                let mut numbers = [0; JOBS_AT_A_TIME];
                // One at a time, each job is done before the next begins, in case time runs out.
                let room = &mut numbers[..if in_lanes { JOBS_AT_A_TIME } else { 1 }];
                let count = room.iter_mut().zip(&mut waiting).map(|(slot, k)| *slot = k).count();
                if count == 0 {
                    break;
                }
                self.descend(tasks, numbers[..count].iter().map(|&k| &jobs[k]), in_lanes);
                for (slot, &k) in numbers[..count].iter().enumerate() {
                    let is_solved = self.finish(tasks, &jobs[k], slot, observer.as_deref_mut());
                    self.solved_in_lanes += u64::from(is_solved && in_lanes);
                    let is_certified = jobs[k].goal == Goal::Certify;
                    recipient(k, &self.solution, is_certified.then_some(&self.uncertainty));
                }
            }
        }
    }

    /// Moves `p` downhill for at most so many evaluations, if that needs no SQP. Returns their number.
    pub fn improve(&mut self, task: &mut Task<'_>, p: &mut [f64], evaluations: u64) -> u64 {
        let (goal, evaluation_limit) = (Goal::Explore, Some(evaluations));
        let job = LocalJob { data: 0, p, magnitudes: &[], goal, evaluation_limit };
        self.descend(task, [&job].into_iter(), false);
        self.iterates.first().map_or(0, |iterate| {
            p.copy_from_slice(&iterate.p);
            iterate.evaluations
        })
    }

    /// Whether the straight line between two solutions stays feasible and at their cost, and the
    /// evaluations that it took to tell.
    pub fn is_level_between(
        &mut self,
        task: &mut Task<'_>,
        a: &Solution,
        b: &Solution,
    ) -> (bool, u64) {
        let sqp = Self::sqp(&mut self.sqp, task.region, &self.options);
        sqp.feasible.evaluator.restart(None);
        (sqp.is_level_between(task, a, b), sqp.feasible.evaluator.count)
    }

    fn is_constrained(&self) -> bool {
        self.settings.as_ref().is_some_and(Settings::is_constrained)
    }

    fn sqp<'a>(slot: &'a mut Option<Solver>, region: &Region, options: &Options) -> &'a mut Solver {
        slot.get_or_insert_with(|| Solver::new(region, options))
    }

    /// Runs Levenberg-Marquardt on `jobs`, if it suits the problem. Their ends are the first iterates.
    fn descend<'a>(
        &mut self,
        tasks: &mut dyn Tasks,
        jobs: impl ExactSizeIterator<Item = &'a LocalJob<'a>>,
        in_lanes: bool,
    ) {
        let Some(settings) = &self.settings else { return };
        let (n, count) = (self.solution.p.len(), jobs.len());
        self.iterates.resize_with(count.max(self.iterates.len()), || Iterate::new(n));
        let iterates = &mut self.iterates[..count];
        iterates.iter_mut().zip(jobs).for_each(|(iterate, job)| iterate.reset(job));

        // A run that is stopped leaves its solves unfinished, and `finish` sees why.
        let _ = if in_lanes {
            if self.lanes.is_none() {
                self.lanes = LaneEvaluator::new(Path::best(), &tasks.task(iterates[0].data));
            }
            let Some(evaluator) = &mut self.lanes else { return };
            let evaluator = &mut InLanes { tasks, evaluator, projection: &mut self.projection };
            lm::solve(Path::best(), settings, evaluator, iterates)
        } else if settings.is_constrained() {
            // Outside lanes, SQP is as quick.
            Ok(())
        } else {
            let evaluator = self.evaluator.get_or_insert_with(|| Evaluator::new(n));
            let evaluator = &mut Serial::new(tasks, evaluator, &mut self.gram);
            lm::solve(Path::Scalar, settings, evaluator, iterates)
        };
    }

    /// Leaves the end of `job`, whose iterate is in this `slot`, in `solution` and `uncertainty`.
    /// Returns whether it needed no SQP.
    fn finish(
        &mut self,
        tasks: &mut dyn Tasks,
        job: &LocalJob<'_>,
        slot: usize,
        mut observer: Option<&mut (dyn Observer + '_)>,
    ) -> bool {
        let is_done = self.conclude(tasks, job, slot);
        if is_done && observer.is_none() {
            return true;
        }

        let task = &mut tasks.task(job.data);
        let sqp = Self::sqp(&mut self.sqp, task.region, &self.options);
        let iterate = self.iterates.get(slot);
        if let (Some(observer), Some(iterate)) = (observer.as_deref_mut(), iterate) {
            // SQP reports the point at which it resumes.
            let count = iterate.path.len().saturating_sub(usize::from(!is_done));
            for (major, (p, evaluations)) in iterate.path[..count].iter().enumerate() {
                if sqp.report_at(task, p, major, *evaluations, observer).is_err() {
                    break;
                }
            }
            if is_done && !observer.solved(&self.solution) {
                task.cancellation.stop(Status::Interrupted);
            }
        }
        if is_done {
            return true;
        }

        let spent = iterate.map_or(0, |iterate| iterate.evaluations);
        let start = iterate.and_then(Iterate::resumption);
        let start = Start {
            evaluation_limit: job.evaluation_limit.map(|limit| limit.saturating_sub(spent).max(1)),
            ..start.unwrap_or(Start { magnitudes: job.magnitudes, ..Start::at(job.p) })
        };
        sqp.solve(task, start, job.goal, observer, &mut self.solution);
        self.solution.evaluations += spent;
        if job.goal == Goal::Certify {
            follow_barrier(sqp, task, &mut self.solution);
            sqp.feasible.evaluator.restart(None);
            let scaling = (task.points, self.options.absolute_sigma || task.has_counts());
            let (solution, out) = (&self.solution, &mut self.uncertainty);
            if self.statistics.assess(sqp, task, solution, scaling, out).is_err() {
                out.covariance.fill(f64::NAN);
            }
            self.solution.evaluations += sqp.feasible.evaluator.count;
        }
        false
    }

    /// Writes the end of `job` if Levenberg-Marquardt has settled it, and says whether it has.
    fn conclude(&mut self, tasks: &mut dyn Tasks, job: &LocalJob<'_>, slot: usize) -> bool {
        let (Some(settings), Some(iterate)) = (&self.settings, self.iterates.get(slot)) else {
            return false;
        };
        if iterate.stage != Stage::Converged {
            let is_spent = job.evaluation_limit.is_some_and(|limit| iterate.evaluations >= limit);
            let stopped = tasks.cancellation().status().err();
            let status = stopped.or(is_spent.then_some(Status::EvaluationLimit));
            // Only SQP can say how far from feasible a point is.
            let is_known = iterate.cost.is_finite() && !settings.is_constrained();
            let Some(status) = status.filter(|_| is_known) else { return false };
            iterate.write(settings, status, &mut self.solution);
            self.uncertainty = Uncertainty::unknown(iterate.p.len());
            return true;
        }
        if !iterate.write(settings, Status::Converged, &mut self.solution) {
            return false;
        }
        if job.goal == Goal::Explore {
            return true;
        }
        let (solution, uncertainty) = (&mut self.solution, &mut self.uncertainty);
        let (statistics, absolute_sigma) = (&mut self.statistics, self.options.absolute_sigma);
        // The last step moves the errors by about a millionth, which only a single fit can afford to mend.
        if self.loss == Loss::Linear && self.options.is_batch {
            iterate.write_gram(&mut self.gram);
            let scaling = (iterate.points, absolute_sigma);
            return statistics.describe(&self.gram, solution, scaling, uncertainty);
        }
        let task = &mut tasks.task(job.data);
        let evaluator = self.evaluator.get_or_insert_with(|| Evaluator::new(iterate.p.len()));
        solution.evaluations += 1;
        statistics.describe_anew(evaluator, task, solution, absolute_sigma, uncertainty) == Ok(true)
    }
}
