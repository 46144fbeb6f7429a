//! The restoration phase: when SQP makes no headway towards feasibility, the violation is minimised
//! alone (Fletcher and Leyffer 2002).
//!
//! That is the least-squares problem min ‖w (c(p) − s)‖², with each slack sᵢ between the limits of its
//! constraint. It has no nonlinear constraints, so another [`Solver`] does it. Its iterations are much
//! cheaper, and it soon tells a violation that cannot be removed.

use std::ops::Range;

use super::subproblem::Step;
use super::{Incumbent, Solver, Start};
use crate::function::{Block, Capabilities, Function, Halt, Need};
use crate::local::{Goal, Solution};
use crate::objective::{Loss, Task};
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;

/// The phase begins if so many relaxed steps have not taken the violation down to this share.
const PATIENCE: usize = 10;
const HEADWAY: f64 = 0.5;
/// It ends at a step that removes less than this share of the squared violation.
const OPTIMALITY: f64 = 1e-5;
/// Or with this share of the violation left, which SQP removes faster.
const ENOUGH: f64 = 1e-3;
/// A solve that keeps leaving the feasible set is not helped by returning to it.
const MOST_PHASES: usize = 8;

/// Watches the violation, and decides when a phase is due.
pub struct Restoration {
    /// The constraints' weights and the violation when there last was headway. The merit function's
    /// weights change with each point, and so cannot show it.
    weights: Vec<f64>,
    violation: f64,
    /// Relaxed steps since then, less the others.
    steps: usize,
    phases: usize,
    options: Options,
    /// Made when first needed, which in most problems is never.
    problem: Option<Box<FeasibilityProblem>>,
}

impl Restoration {
    pub fn new(region: &Region, options: &Options) -> Self {
        let options = Options {
            optimality_tolerance: Some(OPTIMALITY),
            linear_feasibility_tolerance: options.linear_feasibility_tolerance,
            function_precision: options.function_precision,
            ..Options::default()
        };
        let weights = vec![0.0; region.n_nonlinear()];
        Self { weights, violation: 0.0, steps: 0, phases: 0, options, problem: None }
    }

    /// Forgets the last solve.
    pub fn clear(&mut self) {
        (self.steps, self.phases) = (0, 0);
    }

    /// Hears of a step from the incumbent. Returns whether the phase should begin instead.
    #[inline]
    pub fn is_due(&mut self, region: &Region, here: &Incumbent, step: &Step) -> bool {
        if !step.relaxed {
            self.steps = self.steps.saturating_sub(1);
            return false;
        }
        if self.steps == 0 || self.violation_at(region, &here.point.c) < HEADWAY * self.violation {
            self.mark(region, here);
        }
        self.steps += 1;
        self.steps > PATIENCE && self.phases < MOST_PHASES
    }

    /// Measures headway from this point on.
    fn mark(&mut self, region: &Region, here: &Incumbent) {
        self.weights.copy_from_slice(&here.model.linear.weights[region.n_linear()..]);
        (self.violation, self.steps) = (self.violation_at(region, &here.point.c), 0);
    }

    fn violation_at(&self, region: &Region, c: &[f64]) -> f64 {
        let values = c.iter().zip(&self.weights).zip(region.first_nonlinear()..);
        let square = |((&c, weight), index)| f64::powi(weight * region.violation(index, c), 2);
        values.map(square).sum::<f64>().sqrt()
    }

    /// Minimises the violation from the incumbent. Writes the end to `p`, and says whether it is headway.
    pub fn run(
        &mut self,
        task: &mut Task<'_>,
        here: &Incumbent,
        p: &mut [f64],
    ) -> Result<bool, Status> {
        self.mark(task.region, here);
        self.phases += 1;
        let create = || Box::new(FeasibilityProblem::new(task.region, &self.options));
        let problem = self.problem.get_or_insert_with(create);
        problem.pose(task.region, here, &self.weights);
        let left = problem.solve(task.reborrow(), &self.weights, ENOUGH * self.violation, p)?;
        Ok(left < HEADWAY * self.violation)
    }
}

/// The problem in the parameters and then the slacks, of which only inequalities have one.
struct FeasibilityProblem {
    solver: Solver,
    region: Region,
    /// The constraint of each slack, and its own number as a parameter.
    inequalities: Vec<usize>,
    slacks: Vec<usize>,
    start: Vec<f64>,
    magnitudes: Vec<f64>,
    solution: Solution,
    storage: Vec<f64>,
    offsets: Vec<usize>,
}

impl FeasibilityProblem {
    fn new(original: &Region, options: &Options) -> Self {
        let (first, rows) = (original.first_nonlinear(), original.n_nonlinear());
        let inequalities: Vec<_> = (0..rows).filter(|i| !original.is_pinned(first + i)).collect();
        let n = original.n + inequalities.len();
        let mut region = Region::unbounded(n);
        region.rows.resize(n * original.n_linear(), 0.0);
        region.lower.resize(n + original.n_linear(), 0.0);
        region.upper.resize(n + original.n_linear(), 0.0);
        Self {
            solver: Solver::new(&region, options),
            solution: Solution::new(&region),
            region,
            inequalities,
            slacks: (original.n..n).collect(),
            start: vec![0.0; n],
            magnitudes: vec![0.0; n],
            storage: vec![0.0; (n + 1) * rows],
            offsets: (0..=n).map(|k| k * rows).collect(),
        }
    }

    fn pose(&mut self, original: &Region, here: &Incumbent, weights: &[f64]) {
        let (n, first, region) = (original.n, original.first_nonlinear(), &mut self.region);
        let sources = (0..n).chain(self.inequalities.iter().map(|i| first + i)).chain(n..first);
        for (index, source) in sources.enumerate() {
            (region.lower[index], region.upper[index]) =
                (original.lower[source], original.upper[source]);
        }
        for (row, source) in
            region.rows.chunks_exact_mut(region.n).zip(original.rows.chunks_exact(n))
        {
            row[..n].copy_from_slice(source);
        }
        self.start[..n].copy_from_slice(&here.point.p);
        self.magnitudes[..n].copy_from_slice(&here.magnitudes);
        for (&j, &i) in self.slacks.iter().zip(&self.inequalities) {
            (self.start[j], self.magnitudes[j]) =
                (here.point.c[i], here.model.scaling.unit / weights[i]);
        }
    }

    /// Solves until the violation is below `target`, or no lower. Writes the end to `p`, and returns a
    /// bound on the violation there.
    fn solve(
        &mut self,
        task: Task<'_>,
        weights: &[f64],
        target: f64,
        p: &mut [f64],
    ) -> Result<f64, Status> {
        let Self { solver, region, inequalities, slacks, solution, storage, offsets, .. } = self;
        let Some(constraints) = task.constraints else { return Ok(f64::INFINITY) };
        let (limits, arrival) = (task.region, Arrival { target, point: p, has_come: false });
        let gaps =
            &mut Gaps { constraints, limits, inequalities, weights, storage, offsets, arrival };
        let task = &mut Task {
            points: gaps.rows(),
            residuals: gaps,
            constraints: None,
            region,
            y: &[],
            loss: (Loss::Linear, 1.0),
            linear: slacks,
            ..task
        };
        let start = Start { magnitudes: &self.magnitudes, ..Start::at(&self.start) };
        solver.solve(task, start, Goal::Explore, None, solution);
        task.cancellation.status()?;
        if gaps.arrival.has_come {
            return Ok(target);
        }
        if solution.status == Status::Abandoned {
            return Err(Status::Abandoned);
        }
        p.copy_from_slice(&solution.p[..limits.n]);
        Ok((2.0 * solution.cost).sqrt())
    }
}

/// The first point at which the violation is below the target.
struct Arrival<'a> {
    target: f64,
    point: &'a mut [f64],
    has_come: bool,
}

/// The residuals w (c(p) − s). They abandon the solve on arrival.
struct Gaps<'a> {
    constraints: &'a mut dyn Function,
    limits: &'a Region,
    inequalities: &'a [usize],
    weights: &'a [f64],
    storage: &'a mut [f64],
    offsets: &'a [usize],
    arrival: Arrival<'a>,
}

impl Function for Gaps<'_> {
    fn rows(&self) -> usize {
        self.weights.len()
    }

    fn sweep(
        &mut self,
        p: &[f64],
        need: Need<'_>,
        rows: Range<usize>,
        visit: &mut dyn FnMut(Block<'_>),
    ) -> Result<(), Halt> {
        let Self { constraints, limits, inequalities, weights, storage, offsets, arrival } = self;
        let (p, slacks) = p.split_at(limits.n);
        let width = if need == Need::Values { 0 } else { p.len() + slacks.len() };
        let (mut i, mut square) = (0, 0.0);
        constraints.sweep(p, need, rows, &mut |block| {
            for k in 0..block.width() {
                let entries = block.column(k).iter().zip(&weights[i..]);
                let column = storage[offsets[k] + i..].iter_mut();
                column.zip(entries).for_each(|(entry, (source, weight))| *entry = weight * source);
            }
            for &value in block.values() {
                let index = limits.first_nonlinear() + i;
                let slack = inequalities.binary_search(&i).ok();
                let aim = slack.map_or(limits.lower[index], |k| slacks[k]);
                storage[offsets[width] + i] = weights[i] * (value - aim);
                if let Some(k) = slack {
                    storage[offsets[p.len() + k] + i] = -weights[i];
                }
                square += (weights[i] * limits.violation(index, value)).powi(2);
                i += 1;
            }
        })?;
        if square.sqrt() < arrival.target {
            arrival.point.copy_from_slice(p);
            arrival.has_come = true;
            return Err(Halt::Abandon);
        }
        visit(Block { storage, offsets: &offsets[..=width], len: weights.len() });
        Ok(())
    }

    fn fork(&self) -> Option<Box<dyn Function + '_>> {
        None
    }

    fn capabilities(&self) -> Capabilities {
        Capabilities { separable_rows: false, ..self.constraints.capabilities() }
    }

    fn jacobian_error(&self) -> f64 {
        self.constraints.jacobian_error()
    }

    fn calls(&self) -> Option<u64> {
        self.constraints.calls()
    }
}
