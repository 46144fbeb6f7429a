//! Picks a start from several candidates by their cost, whatever the model and its constraints.

use super::Screen;
use crate::objective::Task;
use crate::search::starts::StartSampler;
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
    /// Whether to take the sizes from the model's graph, if it has one, or only from the data.
    pub follows_recipe: bool,
    /// A point to vary, instead of drawing afresh.
    pub base: Option<Vec<f64>>,
    /// Values to impose on every candidate; NaN where there is none.
    pub imposed: Option<Vec<f64>>,
}

/// Candidates drawn beyond a tournament's size while none so far has a finite cost.
const RETRIES: usize = 30;
/// Retries take their indices from this far along the sequence, which no tournament reaches.
const RETRY_STRIDE: u64 = 1 << 26;

impl Tournament {
    /// One among fresh candidates.
    pub(crate) fn new(first: u64, size: usize, solves_linear: bool) -> Self {
        Self { first, size, solves_linear, follows_recipe: true, base: None, imposed: None }
    }

    /// Writes the winner to `start`.
    pub(crate) fn run(
        &self,
        screen: &mut Screen,
        task: &mut Task<'_>,
        sampler: &StartSampler<'_>,
        start: &mut [f64],
    ) -> Result<(), Status> {
        let sampler = if self.follows_recipe { sampler } else { &sampler.without_recipe() };
        let solves_linear = self.solves_linear && !task.linear.is_empty();
        let (mut best, mut candidate) = (f64::INFINITY, start.to_vec());
        for k in 0..self.size + RETRIES {
            if k >= self.size && best.is_finite() {
                break;
            }
            let skipped = if k < self.size { 0 } else { (k as u64 + 1) * RETRY_STRIDE };
            let (index, base) = (self.first + k as u64 + skipped, self.base.as_deref());
            sampler.draw(index, base, !solves_linear, &mut screen.scratch, &mut candidate);
            for (p, &value) in candidate.iter_mut().zip(self.imposed.iter().flatten()) {
                *p = if value.is_nan() { *p } else { value };
            }
            if screen.projection.project(task.region, &mut candidate).is_err() {
                start.copy_from_slice(&candidate);
                return Ok(());
            }
            let cost = if solves_linear {
                screen.solve_linear(task, &mut candidate)?
            } else {
                task.begin(&candidate)?;
                screen.cost(task, &candidate)?
            };
            if cost < best || k == 0 {
                best = cost.min(best);
                start.copy_from_slice(&candidate);
            }
        }
        Ok(())
    }
}
