//! Intervals and derived quantities for each curve of a batch that has been fitted.

use super::curves::CurveTasks;
use super::{Batch, Chunk, Curves, Fits};
use crate::error::Error;
use crate::local::{Goal, LocalJob, LocalSolver, Tasks};
use crate::options::Options;
use crate::problem::Problem;
use crate::run::Monitor;
use crate::statistics::{Derived, Estimate, Profiler, Quantity, Uncertainty, check_level};
use crate::status::Status;

/// What is asked of each curve, whose guess is its solution.
///
/// The answers take the places of a [`Fits`]' values and errors, one pair for each quantity. The
/// cost is the lowest that was seen.
pub struct Question {
    /// Parameters, or one formula.
    quantities: Vec<Quantity>,
    /// The level of their intervals; or `None` for their values and linearised errors.
    level: Option<f64>,
}

impl Question {
    /// Asks for the interval of `quantity`, or with no `level` for its value and error. No
    /// `quantity` stands for each of the parameters `names`.
    pub fn new(
        names: &[String],
        quantity: Option<&str>,
        level: Option<f64>,
    ) -> Result<Self, Error> {
        level.map_or(Ok(()), check_level)?;
        let texts =
            quantity.map_or_else(|| names.iter().map(String::as_str).collect(), |text| vec![text]);
        let quantities = texts.into_iter().map(|text| Quantity::parse(text, names));
        Ok(Self { quantities: quantities.collect::<Result<_, _>>()?, level })
    }

    /// A batch keeps no covariances, so each curve is first solved again, which takes one step.
    pub(super) fn answer(
        &self,
        batch: &Batch<'_>,
        solver: &mut LocalSolver,
        tasks: &mut CurveTasks<'_, '_, '_>,
        chunk: &mut Chunk<'_>,
    ) {
        chunk.status.fill(Status::BadData);
        let admitted = tasks.admit(chunk.first..chunk.first + chunk.cost.len());
        let job = |data| {
            let p = Some(tasks.guess(data)).filter(|p| !p.iter().any(|p| p.is_nan()))?;
            Some(LocalJob { data, p, magnitudes: &[], goal: Goal::Certify, evaluation_limit: None })
        };
        let jobs: Vec<_> = admitted.filter_map(job).collect();
        let places: Vec<_> = jobs.iter().map(|job| tasks.curve(job.data) - chunk.first).collect();
        let mut ends = Vec::new();
        solver.solve(tasks, &jobs, None, &mut |k, solution, uncertainty| {
            chunk.status[places[k]] = solution.status;
            if let Some(uncertainty) = uncertainty.filter(|_| solution.violation == 0.0) {
                ends.push((k, solution.p.clone(), solution.cost, uncertainty.clone()));
            }
        });

        let (n, mut quantities) = (batch.setting.region.n, self.quantities.clone());
        let mut profiler = None;
        for (k, values, cost, Uncertainty { covariance, dof, .. }) in &ends {
            let (job, i) = (jobs[*k], places[*k]);
            let task = &mut tasks.task(job.data);
            let is_absolute = batch.options.absolute_sigma || task.has_counts();
            let (cost, points, dof) = (*cost, task.points, *dof);
            let estimate = Estimate { values, covariance, cost, points, dof, is_absolute };
            chunk.cost[i] = cost;
            for (place, quantity) in (i * n..).zip(&mut quantities) {
                let Some(level) = self.level else {
                    let derived = Estimate { values: job.p, ..estimate }.derive(quantity);
                    (chunk.values[place], chunk.stderr[place]) = (derived.value, derived.stderr);
                    continue;
                };
                let profiler =
                    profiler.get_or_insert_with(|| Profiler::new(task.region, batch.options));
                match profiler.interval(task, &estimate, quantity, (level, 0)) {
                    Ok(interval) => {
                        (chunk.values[place], chunk.stderr[place]) = (interval.low, interval.high);
                        chunk.cost[i] =
                            chunk.cost[i].min(interval.better.map_or(cost, |best| best.0));
                    }
                    Err(status) => chunk.status[i] = status,
                }
            }
        }
    }
}

impl Problem<'_> {
    /// The ends of [`Self::interval`] for each of the `curves` that gave `fits`; NaN for one with no
    /// solution.
    pub fn interval_many(
        &mut self,
        curves: &Curves<'_>,
        fits: &Fits,
        quantity: &str,
        level: f64,
        options: &Options,
    ) -> Result<Vec<(f64, f64)>, Error> {
        self.ask(curves, fits, quantity, Some(level), options)
    }

    /// [`Fit::derive`](crate::Fit::derive) for each, likewise.
    pub fn derive_many(
        &mut self,
        curves: &Curves<'_>,
        fits: &Fits,
        formula: &str,
        options: &Options,
    ) -> Result<Vec<Derived>, Error> {
        let answers = self.ask(curves, fits, formula, None, options)?;
        Ok(answers.into_iter().map(|(value, stderr)| Derived { value, stderr }).collect())
    }

    fn ask(
        &mut self,
        curves: &Curves<'_>,
        fits: &Fits,
        quantity: &str,
        level: Option<f64>,
        options: &Options,
    ) -> Result<Vec<(f64, f64)>, Error> {
        let question = Question::new(self.names(), Some(quantity), level)?;
        let curves = Curves { guess: Some(&fits.values), ..curves.clone() };
        let Fits { values, stderr, .. } = self.answer_many(&curves, &question, options, None)?;
        Ok(values.into_iter().zip(stderr).step_by(self.names().len()).collect())
    }

    #[doc(hidden)]
    pub fn answer_many(
        &mut self,
        curves: &Curves<'_>,
        question: &Question,
        options: &Options,
        monitor: Option<Monitor<'_>>,
    ) -> Result<Fits, Error> {
        let run = |problem: &mut Self| problem.run_batch(curves, Some(question), options, monitor);
        match question.level {
            Some(_) => self.with_quantity(&question.quantities[0], run),
            None => run(self),
        }
    }
}
