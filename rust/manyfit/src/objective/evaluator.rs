//! Reduces a problem's functions to what the solver works with: cost, JᵀJ, Jᵀr and constraints.

use std::ops::Range;

use super::{Loss, LossStage, Moments, Point, Task, Weighting};
use crate::function::{self, Block, Function, Halt, NanGuard, Need};
use crate::linalg::{axpy, gram::Gram, qr::StreamingQr};
use crate::simd::Path;
use crate::status::Status;

/// Sums [J r]ᵀ[J r] over some rows.
struct Accumulator {
    gram: Gram,
    loss: LossStage,
    guard: NanGuard,
}

impl Accumulator {
    fn new(n: usize) -> Self {
        Self {
            gram: Gram::new(n),
            loss: LossStage::on(Path::best(), n),
            guard: NanGuard::default(),
        }
    }

    #[inline]
    fn sum(
        &mut self,
        function: &mut dyn Function,
        y: &[f64],
        sweep: Sweep<'_>,
        rows: Range<usize>,
        out: &mut [f64],
    ) -> Result<(), Halt> {
        let Self { gram, loss: stage, guard } = self;
        let (Sweep { p, need, loss, weighting }, width) = (sweep, sweep.width());
        guard.attempt(|is_unguarded| {
            gram.clear(width);
            stage.clear();
            let mut first = rows.start;
            let add = &mut |block: Block<'_>| {
                let y = y.get(first..).unwrap_or_default();
                stage.apply(loss, weighting, block, y, |block| gram.add(block));
                first += block.len;
            };
            if is_unguarded {
                function.sweep_unguarded(p, need, rows.clone(), add)?;
            } else {
                function.sweep(p, need, rows.clone(), add)?;
            }
            gram.finish(out);
            if loss.0 != Loss::Linear {
                out[width * (width + 2)] = stage.squares();
            }
            let has_nan_column = NanGuard::has_nan_column(width, |j| out[j * (width + 2)]);
            Ok(has_nan_column && function.capabilities().native)
        })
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

    /// Counts are not subtracted from their model, so even plain squares need the loss stage.
    fn of(self, task: &Task<'_>) -> Self {
        if task.has_counts() && self.loss.0 == Loss::Linear {
            Self { loss: task.loss, weighting: Weighting::LeastSquares, ..self }
        } else {
            self
        }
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
    unpolled: usize,
}

/// Long sweeps are summed in segments of this many rows, whether or not threads share them.
const SEGMENT: usize = 1 << 15;
/// Work between looks at the clock: some tens of microseconds.
const POLL_PERIOD: usize = 1 << 16;

impl Evaluator {
    pub fn new(n: usize) -> Self {
        Self {
            accumulator: Accumulator::new(n),
            qr: StreamingQr::new(n + 1),
            partial: vec![0.0; (n + 1) * (n + 1)],
            count: 0,
            limit: u64::MAX,
            unpolled: 0,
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
        if !point.may_be_singular() {
            return Ok(());
        }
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
    #[inline]
    pub fn constraints(
        &mut self,
        task: &mut Task<'_>,
        point: &mut Point,
        derivatives: bool,
    ) -> Result<(), Status> {
        (point.cost, point.linearized) = (f64::INFINITY, false);
        let Some(constraints) = task.constraints.as_deref_mut() else { return Ok(()) };
        let normals = derivatives.then_some(&mut point.normals[..]);
        function::evaluate(constraints, &point.p, &mut point.c, normals)
            .map_err(|halt| task.halt(halt))
    }

    /// Writes [J r]ᵀ[J r] for the columns that `sweep` needs. Its last entry is twice the cost.
    #[inline]
    pub fn sum(
        &mut self,
        task: &mut Task<'_>,
        sweep: Sweep<'_>,
        out: &mut [f64],
    ) -> Result<(), Status> {
        let (rows, sweep) = (task.residuals.rows(), sweep.of(task));
        self.counted(task, rows, |this, task| {
            let is_separable = task.residuals.capabilities().separable_rows;
            // Segments do not keep their moments.
            if rows <= SEGMENT || !is_separable || sweep.weighting == Weighting::Information {
                return this.accumulator.sum(task.residuals, task.y, sweep, 0..rows, out);
            }
            this.sum_segments(task, sweep, out)
        })
    }

    #[inline(never)]
    fn sum_segments(
        &mut self,
        task: &mut Task<'_>,
        sweep: Sweep<'_>,
        out: &mut [f64],
    ) -> Result<(), Halt> {
        let (rows, y) = (task.residuals.rows(), task.y);
        let segments = (0..rows).step_by(SEGMENT).map(|first| first..rows.min(first + SEGMENT));
        out.fill(0.0);
        if let Some(pool) = task.pool.filter(|pool| pool.threads() > 1) {
            let fork = |_| Some((task.residuals.fork()?, Accumulator::new(sweep.width())));
            if let Some(mut workers) = (0..pool.threads()).map(fork).collect::<Option<Vec<_>>>() {
                // A segment that is skipped or fails leaves NaN, which the solver rejects.
                let mut partials = vec![f64::NAN; segments.len() * out.len()];
                let (jobs, cancellation) =
                    (segments.zip(partials.chunks_exact_mut(out.len())), task.cancellation);
                pool.run(
                    cancellation,
                    &mut workers,
                    jobs,
                    |(function, accumulator), (rows, out)| {
                        if cancellation.check().is_ok() {
                            let _ = accumulator.sum(function.as_mut(), y, sweep, rows, out);
                        }
                    },
                );
                partials.chunks_exact(out.len()).for_each(|partial| axpy(1.0, partial, out));
                return Ok(());
            }
        }
        let partial = &mut self.partial[..out.len()];
        for rows in segments.take_while(|_| task.cancellation.check().is_ok()) {
            self.accumulator.sum(task.residuals, task.y, sweep, rows, partial)?;
            axpy(1.0, partial, out);
        }
        Ok(())
    }

    /// The triangle of [J · diag(factors), r], as n + 1 rows.
    pub fn triangle(
        &mut self,
        task: &mut Task<'_>,
        sweep: Sweep<'_>,
        factors: &[f64],
    ) -> Result<&mut [f64], Status> {
        let (rows, cancellation) = (task.residuals.rows(), task.cancellation);
        let (sweep, y, mut first) = (sweep.of(task), task.y, 0);
        self.qr.clear();
        self.accumulator.loss.clear();
        self.counted(task, rows, |Self { accumulator, qr, .. }, task| {
            task.residuals.sweep(sweep.p, sweep.need, 0..rows, &mut |block| {
                if rows > SEGMENT && cancellation.check().is_err() {
                    return;
                }
                let y = y.get(first..).unwrap_or_default();
                first += block.len;
                accumulator.loss.apply(sweep.loss, sweep.weighting, block, y, |block| {
                    qr.add(block.len, |j| {
                        (block.column(j), factors.get(j).copied().unwrap_or(1.0))
                    });
                });
            })
        })?;
        Ok(self.qr.triangle())
    }

    /// Those of the last sweep, which was under [`Weighting::Information`].
    pub fn moments(&self) -> Moments {
        self.accumulator.loss.moments
    }

    /// Runs one sweep under the limits on time and evaluations.
    #[inline]
    fn counted(
        &mut self,
        task: &mut Task<'_>,
        rows: usize,
        sweep: impl FnOnce(&mut Self, &mut Task<'_>) -> Result<(), Halt>,
    ) -> Result<(), Status> {
        if self.count >= self.limit {
            return Err(Status::EvaluationLimit);
        }
        let (before, n) = (task.residuals.calls(), task.region.total());
        self.unpolled += (rows + n * n) * (n + 1);
        if self.unpolled >= POLL_PERIOD
            || before.is_some()
            || task.constraints.as_ref().is_some_and(|c| !c.capabilities().native)
        {
            self.unpolled = 0;
            task.cancellation.check()?;
        }
        let outcome = sweep(self, task);
        self.count += before.map_or(1, |before| task.residuals.calls().unwrap_or(before) - before);
        outcome.map_err(|halt| task.halt(halt))?;
        task.cancellation.status()
    }
}
