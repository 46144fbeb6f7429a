//! Fits as many curves at once as a vector has lanes, and leaves the unusual ones to a [`Fitter`].
//!
//! [`Fitter`]: super::Fitter

use std::ops::Range;
use std::sync::Arc;

use super::{Batch, Chunk};
use crate::expr::CurveLanes;
use crate::function::Stack;
use crate::local::{LaneEnding, LaneSolver, Start};
use crate::objective::{Loader, Observations, Residuals};
use crate::options::Starts;
use crate::status::Status;

/// One thread's workspace.
pub struct Group {
    solver: LaneSolver,
    loader: Loader,
    /// One curve's parameters and ranges.
    p: Vec<f64>,
    ranges: Vec<f64>,
    /// Groups fitted so far.
    count: usize,
}

/// Groups between looks at the clock: some tens of microseconds.
const POLL_PERIOD: usize = 8;

impl Group {
    /// `None` unless the batch is one of plain local solves of a compiled curve.
    pub fn new(
        batch: &Batch<'_>,
        source: &mut Residuals<'_>,
        constraints: &mut Stack<'_>,
    ) -> Option<Self> {
        let Batch { setting, options, cancellation, m, .. } = *batch;
        let tape =
            Arc::clone(source.curve().filter(|_| options.starts == Starts::Count(1))?.tape());
        let data = Observations { points: m, ..Observations::default() };
        let task = setting.task(source, constraints, &setting.region, &data, cancellation);
        let mut solver = LaneSolver::new(&task, options, || CurveLanes::new(tape, m))?;
        for lane in 0..solver.curves.lanes() {
            solver.curves.set_columns(lane, setting.columns.iter().map(AsRef::as_ref));
        }
        Some(Self {
            solver,
            loader: Loader::default(),
            p: Vec::new(),
            ranges: Vec::new(),
            count: 0,
        })
    }

    pub fn lanes(&self) -> usize {
        self.solver.curves.lanes()
    }

    /// Fits the curves in these `places` of `chunk`. Any that it cannot finish are fitted `alone`.
    pub fn fit_into(
        &mut self,
        batch: &Batch<'_>,
        chunk: &mut Chunk<'_>,
        places: Range<usize>,
        mut alone: impl FnMut(&mut Chunk<'_>, usize, Option<Start<'_>>) -> Result<(), Status>,
    ) -> Result<(), Status> {
        if self.count.is_multiple_of(POLL_PERIOD) {
            batch.cancellation.check()?;
        }
        self.count += 1;
        let (n, lanes, mut has_entries) = (batch.setting.region.n, self.lanes(), false);
        for lane in 0..lanes {
            let k = chunk.first + places.start + lane;
            let is_entered = lane < places.len() && self.enter(batch, k, lane).is_some();
            self.solver.is_entered[lane] = f64::from(is_entered);
            has_entries |= is_entered;
        }
        self.solver.verdicts.fill(LaneEnding::Unsolved);
        if has_entries {
            self.solver.solve();
        }

        let LaneSolver { p, stderr, ranges, cost, verdicts, .. } = &self.solver;
        for (lane, i) in places.enumerate() {
            match verdicts[lane] {
                LaneEnding::Solved => {
                    chunk.write(i, cost[lane], |j| (p[j * lanes + lane], stderr[j * lanes + lane]));
                    chunk.status[i] = Status::Converged;
                }
                LaneEnding::Near => {
                    for (own, all) in [(&mut self.p, p), (&mut self.ranges, ranges)] {
                        own.clear();
                        own.extend((0..n).map(|j| all[j * lanes + lane]));
                    }
                    alone(chunk, i, Some(Start { ranges: &self.ranges, ..Start::at(&self.p) }))?;
                }
                LaneEnding::Unsolved => alone(chunk, i, None)?,
            }
        }
        Ok(())
    }

    /// Puts curve `k` in `lane`, if it has a full guess and all its points.
    fn enter(&mut self, batch: &Batch<'_>, k: usize, lane: usize) -> Option<()> {
        let (guess, lower, upper) = batch.parameters(k)?;
        let (lanes, solver) = (self.lanes(), &mut self.solver);
        let data = batch.load(&mut self.loader, k)?;
        (data.points == batch.m && guess.iter().all(|value| !value.is_nan())).then_some(())?;
        if batch.curves.x.is_some() {
            solver.curves.set_columns(lane, batch.own_x(k));
        }
        for (j, guess) in guess.iter().enumerate() {
            let place = j * lanes + lane;
            (solver.lower[place], solver.upper[place]) = (lower[j], upper[j]);
            solver.p[place] = guess.clamp(lower[j], upper[j]);
        }
        solver.curves.set_targets(lane, data.y, data.weights).then_some(())
    }
}
