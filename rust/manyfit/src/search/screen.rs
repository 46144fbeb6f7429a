//! Picks a start from several candidates by their cost, with the linear parameters solved for.

use crate::function::Need;
use crate::linalg::{dot, quadratic_form, triangular};
use crate::local::Solver;
use crate::objective::Loss;
use crate::objective::{Sweep, Task};
use crate::qp::{Constraints, Qp};
use crate::search::starts::{Scratch, StartSampler};
use crate::status::Status;

/// A run of candidates, of which the best becomes a start.
#[derive(Clone, Debug, PartialEq)]
pub struct Tournament {
    /// The index of the first candidate.
    pub first: u64,
    /// With one candidate there is no contest, and its cost is not looked at.
    pub size: usize,
    /// Whether to solve for the linear parameters, or to draw them.
    pub solves_linear: bool,
    /// A point to vary, instead of drawing afresh.
    pub base: Option<Vec<f64>>,
    /// Values to impose on every candidate; NaN where there is none.
    pub imposed: Option<Vec<f64>>,
}

/// One thread's scratch for screening.
pub struct Screen {
    scratch: Scratch,
    candidate: Vec<f64>,
    fit: LinearFit,
}

/// Candidates drawn beyond a tournament's size while none so far has a finite cost.
const RETRIES: usize = 30;

impl Screen {
    pub fn new(n: usize, linear: usize) -> Self {
        Self { scratch: Scratch::default(), candidate: vec![0.0; n], fit: LinearFit::new(linear) }
    }

    /// Writes the winner to `start`.
    pub fn run(
        &mut self,
        solver: &mut Solver,
        task: &mut Task<'_>,
        sampler: &StartSampler<'_>,
        tournament: &Tournament,
        start: &mut [f64],
    ) -> Result<(), Status> {
        let solves_linear = tournament.solves_linear && !task.linear.is_empty();
        let mut best = f64::INFINITY;
        for k in 0..tournament.size + RETRIES {
            if k >= tournament.size && best.is_finite() {
                break;
            }
            // Retries take their indices from far along the sequence, which no tournament reaches.
            let index = tournament.first
                + k as u64
                + if k < tournament.size { 0 } else { (k as u64 + 1) << 26 };
            sampler.draw(
                index,
                tournament.base.as_deref(),
                !solves_linear,
                &mut self.scratch,
                &mut self.candidate,
            );
            for (p, &value) in self.candidate.iter_mut().zip(tournament.imposed.iter().flatten()) {
                *p = if value.is_nan() { *p } else { value };
            }
            if solver.sampler.projection.project(task.region, &mut self.candidate).is_err() {
                start.copy_from_slice(&self.candidate);
                return Ok(());
            }
            let cost = self.cost(solver, task, solves_linear)?;
            if cost < best || k == 0 {
                best = cost.min(best);
                start.copy_from_slice(&self.candidate);
            }
        }
        Ok(())
    }

    fn cost(
        &mut self,
        solver: &mut Solver,
        task: &mut Task<'_>,
        solves_linear: bool,
    ) -> Result<f64, Status> {
        let (p, feasible, region) = (&mut self.candidate, &mut solver.sampler, task.region);
        // A model that calls user code may be evaluated only where the linear rows hold.
        if solves_linear && (region.rows.is_empty() || task.residuals.capabilities().native) {
            // From zero, the solution does not have to cancel whatever was drawn.
            task.linear.iter().for_each(|&j| p[j] = 0f64.clamp(region.lower[j], region.upper[j]));
        }
        task.begin(p)?;
        if solves_linear {
            let sweep = Sweep::new(p, Need::Linear(task.linear), (Loss::Linear, 1.0));
            feasible.evaluator.sum(task, sweep, &mut self.fit.gram)?;
            let Some(cost) = self.fit.solve(task, p) else { return Ok(f64::INFINITY) };
            let stays = task
                .linear
                .iter()
                .all(|&j| region.rows.iter().skip(j).step_by(region.n).all(|&a| a == 0.0));
            if stays && task.loss.0 == Loss::Linear {
                return Ok(cost);
            }
            if feasible.projection.project(region, p).is_err() {
                return Ok(f64::INFINITY);
            }
        }
        let mut squares = [0.0];
        feasible.evaluator.sum(task, Sweep::new(p, Need::Values, task.loss), &mut squares)?;
        Ok(0.5 * squares[0])
    }
}

/// Linear least squares within bounds, by the normal equations.
struct LinearFit {
    gram: Vec<f64>,
    factor: Vec<f64>,
    /// The reciprocals of the columns' norms.
    inverse: Vec<f64>,
    lower: Vec<f64>,
    upper: Vec<f64>,
    qp: Qp,
}

impl LinearFit {
    /// Keeps nearly equal columns from taking huge opposite coefficients.
    const RIDGE: f64 = 1e-11;

    fn new(k: usize) -> Self {
        let vector = vec![0.0; k];
        Self {
            gram: vec![0.0; (k + 1) * (k + 1)],
            factor: vec![0.0; k * (k + 1)],
            inverse: vector.clone(),
            lower: vector.clone(),
            upper: vector,
            qp: Qp::new(k, 0),
        }
    }

    /// Moves the linear parameters of `p` to their best values, and returns the cost there.
    fn solve(&mut self, task: &Task<'_>, p: &mut [f64]) -> Option<f64> {
        let (k, region) = (task.linear.len(), task.region);
        for (i, &j) in task.linear.iter().enumerate() {
            let norm = self.gram[i * (k + 2)].sqrt();
            let norm = if norm < 1e-140 { 1.0 } else { norm };
            self.inverse[i] = 1.0 / norm;
            (self.lower[i], self.upper[i]) =
                ((region.lower[j] - p[j]) * norm, (region.upper[j] - p[j]) * norm);
        }
        for (i, (row, source)) in
            self.factor.chunks_exact_mut(k + 1).zip(self.gram.chunks_exact(k + 1)).enumerate()
        {
            for ((entry, source), factor) in
                row.iter_mut().zip(source).zip(self.inverse.iter().chain(&[1.0]))
            {
                *entry = source * self.inverse[i] * factor;
            }
            row[i] = 1.0 + Self::RIDGE;
        }
        if !self.gram[k * (k + 2)].is_finite()
            || triangular::cholesky(k, &mut self.factor, 0.0) <= 0.0
        {
            return None;
        }
        self.qp.clear();
        let constraints = Constraints { rows: &[], lower: &self.lower, upper: &self.upper };
        self.qp.solve_factored(&self.factor, &constraints).ok()?;
        let step = &mut self.inverse;
        for ((step, x), &j) in step.iter_mut().zip(self.qp.x()).zip(task.linear) {
            *step *= x;
            p[j] = (p[j] + *step).max(region.lower[j]).min(region.upper[j]);
        }
        let last = &self.gram[k * (k + 1)..];
        Some(0.5 * last[k] + dot(last, step) + 0.5 * quadratic_form(&self.gram, k + 1, step))
            .filter(|cost| cost.is_finite())
    }
}
