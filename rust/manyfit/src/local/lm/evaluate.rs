//! The two ways to evaluate the loop's points: a data set in each lane, or one at a time.

use super::{Iterate, Stage};
use crate::function::Need;
use crate::linalg::gram::triangle;
use crate::local::{Projection, Tasks};
use crate::objective::{Evaluator, LaneEvaluator, Sweep, Weighting};
use crate::status::Status;

/// Data this faint have squares that underflow, which SQP reports.
const FAINTEST_DATA: f64 = 1e-100;

/// The functions that the loop runs on. Arrays have the lanes' entries side by side.
pub trait Evaluate {
    /// Puts the data set of `iterate` in `lane`. If it cannot, leaves the solve unfinished and
    /// returns false.
    fn load(&mut self, lane: usize, iterate: &mut Iterate) -> bool;

    /// The lower triangle of [J r]ᵀ[J r] at `p`, by rows.
    fn gram(&mut self, p: &[f64], weighting: Weighting) -> Result<&[f64], Status>;

    /// The gradient, if needed, and then the value of each nonlinear constraint at `p`.
    fn constraints(&mut self, _p: &[f64], _: Need<'_>) -> &[f64] {
        &[]
    }
}

/// Several data sets of one compiled curve.
pub struct InLanes<'a> {
    pub tasks: &'a mut dyn Tasks,
    pub evaluator: &'a mut LaneEvaluator,
    pub projection: &'a mut Projection,
}

impl Evaluate for InLanes<'_> {
    fn load(&mut self, lane: usize, iterate: &mut Iterate) -> bool {
        let task = self.tasks.task(iterate.data);
        let is_inside = task.region.rows.is_empty()
            || self.projection.project(task.region, &mut iterate.p).is_ok();
        let is_loaded = is_inside && self.evaluator.load(lane, &task);
        iterate.enter(&task);
        iterate.stage = if is_loaded { iterate.stage } else { Stage::Unfinished };
        is_loaded
    }

    fn gram(&mut self, p: &[f64], weighting: Weighting) -> Result<&[f64], Status> {
        self.evaluator.gram(p, weighting, self.tasks.cancellation())
    }

    fn constraints(&mut self, p: &[f64], need: Need<'_>) -> &[f64] {
        self.evaluator.constraints.evaluate(p, need)
    }
}

/// One data set of any compiled model, in a single lane.
pub struct Serial<'a> {
    tasks: &'a mut dyn Tasks,
    evaluator: &'a mut Evaluator,
    data: usize,
    /// Room for the whole Gram matrix.
    gram: &'a mut [f64],
}

impl<'a> Serial<'a> {
    pub fn new(
        tasks: &'a mut dyn Tasks,
        evaluator: &'a mut Evaluator,
        gram: &'a mut [f64],
    ) -> Self {
        Self { tasks, evaluator, data: 0, gram }
    }
}

impl Evaluate for Serial<'_> {
    fn load(&mut self, _: usize, iterate: &mut Iterate) -> bool {
        let task = self.tasks.task(iterate.data);
        let data_norm = task.residuals.data_norm();
        let is_faint = 0.0 < data_norm && data_norm < FAINTEST_DATA;
        self.data = iterate.data;
        iterate.enter(&task);
        iterate.stage = if is_faint { Stage::Unfinished } else { iterate.stage };
        !is_faint
    }

    fn gram(&mut self, p: &[f64], weighting: Weighting) -> Result<&[f64], Status> {
        let (task, order) = (&mut self.tasks.task(self.data), p.len() + 1);
        let sweep = Sweep { weighting, ..Sweep::new(p, Need::Jacobian, task.loss) };
        self.evaluator.sum(task, sweep, self.gram)?;
        for i in 1..order {
            self.gram.copy_within(i * order..=i * order + i, triangle(i));
        }
        Ok(&self.gram[..triangle(order)])
    }
}
