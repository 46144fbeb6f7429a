//! Reduces a problem's functions to what the solver works with: cost, JᵀJ, Jᵀr and constraints.

use std::ops::Range;

use crate::function::{self, Function, Halt, Loss, Need, Robustifier, Weighting};
use crate::linalg::{axpy, gram::Gram, qr::StreamingQr};
use crate::region::Region;
use crate::run::{Team, Watch};
use crate::status::Status;

/// A problem, as one thread sees it.
pub struct Task<'a> {
    pub residuals: &'a mut dyn Function,
    pub constraints: Option<&'a mut dyn Function>,
    pub region: &'a Region,
    /// The loss and its scale.
    pub loss: (Loss, f64),
    /// Parameters in which the residuals are affine, in ascending order.
    pub linear: &'a [usize],
    pub watch: &'a Watch<'a>,
    /// Threads with nothing else to do, which may share a long sweep.
    pub team: Option<&'a Team>,
}

impl Task<'_> {
    /// Whether a Jacobian costs so little that it is best computed along with the values.
    pub fn is_compiled(&self) -> bool {
        self.residuals.is_compiled() && self.constraints.as_ref().is_none_or(|c| c.is_compiled())
    }

    pub fn jacobian_error(&self) -> f64 {
        let of_constraints = self.constraints.as_ref().map_or(0.0, |c| c.jacobian_error());
        self.residuals.jacobian_error().max(of_constraints)
    }

    pub fn begin(&mut self, start: &[f64]) -> Result<(), Status> {
        let domain = self.region.domain();
        let announced = self.constraints.as_mut().map_or(Ok(()), |c| c.begin(start, domain));
        announced.and_then(|()| self.residuals.begin(start, domain)).map_err(|halt| self.halt(halt))
    }

    pub fn refine(&mut self) -> bool {
        self.constraints.as_mut().is_some_and(|c| c.refine()) | self.residuals.refine()
    }

    pub fn halt(&self, halt: Halt) -> Status {
        match halt {
            Halt::Abandon => Status::Abandoned,
            Halt::Abort => {
                self.watch.stop(Status::Interrupted);
                Status::Interrupted
            }
        }
    }
}

/// Parameters, and what is known at them.
#[derive(Clone)]
pub struct Point {
    pub p: Vec<f64>,
    /// Infinite if any residual or constraint is not finite.
    pub cost: f64,
    /// [J r]ᵀ[J r]. This and `normals` hold only when `linearized`.
    pub gram: Vec<f64>,
    /// The nonlinear constraints' values.
    pub c: Vec<f64>,
    /// Their Jacobian, by rows.
    pub normals: Vec<f64>,
    /// Whether the derivatives have been computed, and are finite.
    pub linearized: bool,
}

impl Point {
    pub fn new(region: &Region) -> Self {
        let (n, nonlinear) = (region.n, region.n_nonlinear());
        Self {
            p: vec![0.0; n],
            cost: f64::INFINITY,
            gram: vec![0.0; (n + 1) * (n + 1)],
            c: vec![0.0; nonlinear],
            normals: vec![0.0; nonlinear * n],
            linearized: false,
        }
    }

    /// Jᵀr.
    #[inline]
    pub fn gradient(&self) -> &[f64] {
        let n = self.p.len();
        &self.gram[n * (n + 1)..][..n]
    }

    /// Row `j` of JᵀJ.
    #[inline]
    pub fn gram_row(&self, j: usize) -> &[f64] {
        let n = self.p.len();
        &self.gram[j * (n + 1)..][..n]
    }

    /// The squared norm of column `j` of the Jacobian.
    #[inline]
    pub fn sensitivity(&self, j: usize) -> f64 {
        self.gram[j * (self.p.len() + 2)]
    }

    /// The gradient of nonlinear constraint `i`.
    #[inline]
    pub fn normal(&self, i: usize) -> &[f64] {
        &self.normals[i * self.p.len()..][..self.p.len()]
    }

    /// ‖r‖.
    #[inline]
    pub fn misfit(&self) -> f64 {
        (2.0 * self.cost).sqrt()
    }

    /// Whether any derivative by parameter `j` is NaN or infinite.
    pub fn is_singular_in(&self, j: usize) -> bool {
        let mut column = self.normals.iter().skip(j).step_by(self.p.len());
        !(self.sensitivity(j).is_finite() && column.all(|entry| entry.is_finite()))
    }

    /// Sets all derivatives by parameter `j` to zero.
    fn erase(&mut self, j: usize) {
        let n = self.p.len();
        for k in 0..=n {
            (self.gram[j * (n + 1) + k], self.gram[k * (n + 1) + j]) = (0.0, 0.0);
        }
        self.normals.iter_mut().skip(j).step_by(n).for_each(|entry| *entry = 0.0);
    }
}

/// Sums [J r]ᵀ[J r] over some rows.
struct Accumulator {
    gram: Gram,
    robustifier: Robustifier,
}

impl Accumulator {
    fn new(n: usize) -> Self {
        Self { gram: Gram::new(n), robustifier: Robustifier::new(n) }
    }

    #[inline]
    fn sum(&mut self, function: &mut dyn Function, sweep: Sweep<'_>, rows: Range<usize>, out: &mut [f64]) -> Result<(), Halt> {
        self.gram.clear(sweep.width());
        function.sweep(sweep.p, sweep.need, rows, &mut |block| {
            self.robustifier.apply(sweep.loss, sweep.weighting, block, |block| self.gram.add(block));
        })?;
        self.gram.finish(out);
        Ok(())
    }
}

/// What to sum.
#[derive(Clone, Copy)]
pub struct Sweep<'a> {
    pub p: &'a [f64],
    pub need: Need<'a>,
    pub loss: (Loss, f64),
    pub weighting: Weighting,
}

impl<'a> Sweep<'a> {
    pub fn new(p: &'a [f64], need: Need<'a>, loss: (Loss, f64)) -> Self {
        Self { p, need, loss, weighting: Weighting::Gradient }
    }

    fn width(&self) -> usize {
        match self.need {
            Need::Values => 0,
            Need::Linear(parameters) => parameters.len(),
            Need::Jacobian => self.p.len(),
        }
    }
}

/// One thread's scratch for evaluating a task, and its count of evaluations.
pub struct Evaluator {
    accumulator: Accumulator,
    qr: StreamingQr,
    partial: Vec<f64>,
    /// Evaluations of the residuals since [`Self::restart`].
    pub count: u64,
    limit: u64,
    /// A rough count of operations since the last look at the clock.
    unwatched: usize,
}

/// Long sweeps are summed in segments of this many rows, whether or not threads share them.
const SEGMENT: usize = 1 << 15;
/// Work between looks at the clock: some tens of microseconds.
const WATCH_PERIOD: usize = 1 << 16;

impl Evaluator {
    pub fn new(n: usize) -> Self {
        Self {
            accumulator: Accumulator::new(n),
            qr: StreamingQr::new(n + 1),
            partial: vec![0.0; (n + 1) * (n + 1)],
            count: 0,
            limit: u64::MAX,
            unwatched: 0,
        }
    }

    /// Starts a new count, with a limit.
    pub fn restart(&mut self, limit: Option<u64>) {
        (self.count, self.limit) = (0, limit.unwrap_or(u64::MAX));
    }

    /// Computes the cost and the constraints at `point.p`.
    pub fn values(&mut self, task: &mut Task<'_>, point: &mut Point) -> Result<(), Status> {
        let mut squares = [0.0];
        self.constraints(task, point, false)?;
        self.sum(task, Sweep::new(&point.p, Need::Values, task.loss), &mut squares)?;
        point.cost = Self::cost(squares[0], &point.c);
        Ok(())
    }

    /// Computes those and their derivatives.
    pub fn linearize(&mut self, task: &mut Task<'_>, point: &mut Point) -> Result<(), Status> {
        let n = point.p.len();
        self.constraints(task, point, true)?;
        self.sum(task, Sweep::new(&point.p, Need::Jacobian, task.loss), &mut point.gram)?;
        point.cost = Self::cost(point.gram[n * (n + 2)], &point.c);
        point.linearized = point.cost.is_finite();
        for j in 0..n {
            if point.is_singular_in(j) {
                if task.region.is_pinned(j) { point.erase(j) } else { point.linearized = false }
            }
        }
        Ok(())
    }

    fn cost(squares: f64, c: &[f64]) -> f64 {
        let finite = squares.is_finite() && c.iter().all(|c| c.is_finite());
        if finite { 0.5 * squares } else { f64::INFINITY }
    }

    /// Computes the constraints alone.
    pub fn constraints(&mut self, task: &mut Task<'_>, point: &mut Point, derivatives: bool) -> Result<(), Status> {
        (point.cost, point.linearized) = (f64::INFINITY, false);
        let Some(constraints) = task.constraints.as_deref_mut() else { return Ok(()) };
        let normals = derivatives.then_some(&mut point.normals[..]);
        function::evaluate(constraints, &point.p, &mut point.c, normals).map_err(|halt| task.halt(halt))
    }

    /// Writes [J r]ᵀ[J r] for the columns that `sweep` needs.
    pub fn sum(&mut self, task: &mut Task<'_>, sweep: Sweep<'_>, out: &mut [f64]) -> Result<(), Status> {
        let rows = task.residuals.rows();
        self.counted(task, |this, task| {
            if rows <= SEGMENT || !task.residuals.is_compiled() {
                return this.accumulator.sum(task.residuals, sweep, 0..rows, out);
            }
            this.sum_segments(task, sweep, out)
        })
    }

    fn sum_segments(&mut self, task: &mut Task<'_>, sweep: Sweep<'_>, out: &mut [f64]) -> Result<(), Halt> {
        let rows = task.residuals.rows();
        let segments = (0..rows).step_by(SEGMENT).map(|first| first..rows.min(first + SEGMENT));
        out.fill(0.0);
        if let Some(team) = task.team.filter(|team| team.threads() > 1) {
            let fork = |_| Some((task.residuals.fork()?, Accumulator::new(sweep.width())));
            if let Some(mut workers) = (0..team.threads()).map(fork).collect::<Option<Vec<_>>>() {
                // A segment that is skipped or fails leaves NaN, which the solver rejects.
                let mut partials = vec![f64::NAN; segments.len() * out.len()];
                let (jobs, watch) = (segments.zip(partials.chunks_exact_mut(out.len())), task.watch);
                team.run(watch, &mut workers, jobs, |(function, accumulator), (rows, out)| {
                    if watch.check().is_ok() {
                        let _ = accumulator.sum(function.as_mut(), sweep, rows, out);
                    }
                });
                partials.chunks_exact(out.len()).for_each(|partial| axpy(1.0, partial, out));
                return Ok(());
            }
        }
        let partial = &mut self.partial[..out.len()];
        for rows in segments.take_while(|_| task.watch.check().is_ok()) {
            self.accumulator.sum(task.residuals, sweep, rows, partial)?;
            axpy(1.0, partial, out);
        }
        Ok(())
    }

    /// The triangle of [J · diag(factors), r], as n + 1 rows.
    pub fn triangle(&mut self, task: &mut Task<'_>, sweep: Sweep<'_>, factors: &[f64]) -> Result<&mut [f64], Status> {
        let (rows, watch) = (task.residuals.rows(), task.watch);
        self.qr.clear();
        self.counted(task, |Self { accumulator, qr, .. }, task| {
            task.residuals.sweep(sweep.p, sweep.need, 0..rows, &mut |block| {
                if rows > SEGMENT && watch.check().is_err() {
                    return;
                }
                accumulator.robustifier.apply(sweep.loss, sweep.weighting, block, |block| {
                    qr.add(block.len, |j| (block.column(j), factors.get(j).copied().unwrap_or(1.0)));
                });
            })
        })?;
        Ok(self.qr.triangle())
    }

    /// Runs one sweep under the limits on time and evaluations.
    #[inline]
    fn counted(
        &mut self,
        task: &mut Task<'_>,
        sweep: impl FnOnce(&mut Self, &mut Task<'_>) -> Result<(), Halt>,
    ) -> Result<(), Status> {
        if self.count >= self.limit {
            return Err(Status::EvaluationLimit);
        }
        let (before, n) = (task.residuals.calls(), task.region.total());
        self.unwatched += (task.residuals.rows() + n * n) * (n + 1);
        if self.unwatched >= WATCH_PERIOD || before.is_some() || task.constraints.as_ref().is_some_and(|c| !c.is_compiled()) {
            self.unwatched = 0;
            task.watch.check()?;
        }
        let outcome = sweep(self, task);
        self.count += before.map_or(1, |before| task.residuals.calls().unwrap_or(before) - before);
        outcome.map_err(|halt| task.halt(halt))?;
        task.watch.verdict()
    }
}
