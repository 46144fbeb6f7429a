//! Screening: from many candidate points, cheaply, to the few starts that are worth a local solve.

mod columns;
pub mod decades;
mod gain;
mod growth;
mod linear_fit;
pub mod linearity;
mod ranking;
mod table;
mod terms;
#[cfg(test)]
mod tests;
mod tournament;

pub use columns::Columns;
pub use growth::{Draws, Growth, Materials};
pub use table::Table;
pub use terms::{Term, Terms};
pub use tournament::Tournament;

use super::starts::Scratch;
use crate::function::Need;
use crate::local::Projection;
use crate::objective::{Evaluator, Loss, Sweep, Task};
use crate::options::Options;
use crate::status::Status;
use linear_fit::LinearFit;

/// One thread's scratch for evaluating candidates.
pub struct Screen {
    pub evaluator: Evaluator,
    pub columns: Columns,
    projection: Projection,
    scratch: Scratch,
    fit: LinearFit,
}

impl Screen {
    pub fn new(task: &Task<'_>, options: &Options) -> Self {
        Self {
            evaluator: Evaluator::new(task.region.n),
            columns: Columns::new(task.region.n),
            projection: Projection::new(task.region, options),
            scratch: Scratch::default(),
            fit: LinearFit::new(task.linear.len()),
        }
    }

    /// Evaluations of the model since the last call.
    pub fn take_evaluations(&mut self) -> u64 {
        let count = self.evaluator.count + std::mem::take(&mut self.columns.evaluations);
        self.evaluator.restart(None);
        count
    }

    /// The cost at `p`.
    pub fn cost(&mut self, task: &mut Task<'_>, p: &[f64]) -> Result<f64, Status> {
        let mut squares = [0.0];
        self.evaluator.sum(task, Sweep::new(p, Need::Values, task.loss), &mut squares)?;
        Ok(0.5 * squares[0])
    }

    /// Moves the linear parameters of `p` to their least-squares values, and returns the cost there.
    fn solve_linear(&mut self, task: &mut Task<'_>, p: &mut [f64]) -> Result<f64, Status> {
        let (region, linear) = (task.region, task.linear);
        if linear.is_empty() {
            return self.cost(task, p);
        }
        // A model that calls user code may be evaluated only where the linear rows hold.
        if region.rows.is_empty() || task.residuals.capabilities().native {
            // From zero, the solution does not have to cancel whatever was drawn.
            linear.iter().for_each(|&j| p[j] = 0f64.clamp(region.lower[j], region.upper[j]));
        }
        task.begin(p)?;
        if !self.fit.is_for(linear.len()) {
            self.fit = LinearFit::new(linear.len());
        }
        let sweep = Sweep::new(p, Need::Linear(linear), (Loss::Linear, 1.0));
        self.evaluator.sum(task, sweep, &mut self.fit.gram)?;
        let Some(cost) = self.fit.solve(task, p) else { return Ok(f64::INFINITY) };

        let is_in_row = |j: usize| region.rows.iter().skip(j).step_by(region.n).any(|&a| a != 0.0);
        if task.loss.0 == Loss::Linear && !linear.iter().any(|&j| is_in_row(j)) {
            return Ok(cost);
        }
        if self.projection.project(region, p).is_err() {
            return Ok(f64::INFINITY);
        }
        let cost = self.cost(task, p)?;
        if cost.is_finite() || !task.has_counts() {
            return Ok(cost);
        }
        // Least squares can leave a model of counts at or below zero, where it is undefined.
        self.fit.lift(task, p);
        if self.projection.project(region, p).is_ok() { self.cost(task, p) } else { Ok(cost) }
    }
}
