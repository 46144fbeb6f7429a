//! Profile intervals: the values of a quantity at which the cost, minimised over all else under the
//! fit's constraints, stays below a threshold (Venzon and Moolgavkar, Applied Statistics 37, 1988).

use super::crossing::{Sample, Side, Walk, find_end};
use super::estimate::{Estimate, Form, Quantity};
use crate::linalg::{axpy, dot};
use crate::local::{Goal, Solution, Solver, Start, follow_barrier};
use crate::objective::{Evaluator, Point, Task};
use crate::options::Options;
use crate::region::Region;
use crate::status::Status;

/// The profile interval of a parameter, or of a formula in the parameters.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Interval {
    /// The quantity at the solution.
    pub value: f64,
    /// The lower end: a bound if it meets that, and infinite if it never closes.
    pub low: f64,
    /// The upper end, likewise.
    pub high: f64,
    /// The cost at which the interval ends.
    pub threshold: f64,
    /// The distance to either end if the model were linear: so many standard errors.
    pub linear_reach: f64,
    /// The values that were tried, in ascending order, each with the least cost there.
    pub profile: Vec<(f64, f64)>,
    /// The lowest cost found and the parameters there, if that is below the fit's. The fit is then
    /// not the best one, and its interval means little.
    pub better: Option<(f64, Vec<f64>)>,
}

/// The workspace for the profiles of one problem. A formula must be its last constraint, unlimited.
pub struct Profiler {
    solver: Solver,
    evaluator: Evaluator,
    point: Point,
    region: Region,
    solution: Solution,
}

/// Costs that differ by less than this share of the rise allowed count as the same.
const NEGLIGIBLE_RISE: f64 = 1e-3;
/// An exact fit is profiled as if its data were this many times as noisy as rounding makes them.
const LEAST_NOISE: f64 = 1e3;
/// A drawn profile goes this many times as far as the interval; or, where that is open, as many
/// times as far as the other end.
const MARGIN: f64 = 1.25;
const OPEN_MARGIN: f64 = 5.0;
/// The change in the parameters over a step below this share of the distance is mostly noise.
const SHORTEST_CHORD: f64 = 1e-3;
/// A parameter has run away once it has grown by this factor.
const REMOTE: f64 = 1e12;

impl Profiler {
    pub fn new(region: &Region, options: &Options) -> Self {
        Self {
            solver: Solver::new(region, &options.without_starts().for_batch()),
            evaluator: Evaluator::new(region.n),
            point: Point::new(region),
            region: region.clone(),
            solution: Solution::new(region),
        }
    }

    /// The interval of `quantity`, whose profile is sampled evenly at `extra` points a side, if any.
    ///
    /// Fails with [`Status::BadData`] if the task does not have the estimate's cost.
    pub fn interval(
        &mut self,
        task: &mut Task<'_>,
        estimate: &Estimate<'_>,
        quantity: &mut Quantity,
        (level, extra): (f64, usize),
    ) -> Result<Interval, Status> {
        let errors = estimate.quantile(level);
        let rounding = LEAST_NOISE * f64::EPSILON * task.residuals.data_norm();
        let rise = estimate.rise(errors).max(rounding * rounding).max(f64::MIN_POSITIVE);
        self.point.p.copy_from_slice(estimate.values);
        task.begin(estimate.values)?;
        self.evaluator.linearize(task, &mut self.point)?;
        let slack =
            NEGLIGIBLE_RISE * rise.min(1.0 + estimate.cost) + rounding * self.point.residual_norm();
        if !(self.point.cost.is_finite() && (self.point.cost - estimate.cost).abs() <= slack) {
            return Err(Status::BadData);
        }

        let value = quantity.at(estimate.values);
        let (row, is_linear) = match quantity.form {
            Form::Parameter(j) => (j, task.linear.contains(&j)),
            Form::Formula(_) => (task.region.total() - 1, false),
        };
        let (step, tangent) = self.first_step(estimate, &quantity.gradient, errors, rise);
        let mut interval = Interval {
            value,
            low: f64::NAN,
            high: f64::NAN,
            threshold: estimate.cost + rise,
            linear_reach: errors * estimate.variance_along(&quantity.gradient).sqrt(),
            profile: vec![(value, estimate.cost)],
            better: None,
        };
        if !value.is_finite() {
            return Ok(interval);
        }
        let limits = [task.region.lower[row], task.region.upper[row]];
        self.region.clone_from(task.region);
        let mut walk = Held {
            profiler: self,
            task,
            quantity,
            interval: &mut interval,
            row,
            cost: estimate.cost,
            rise,
            slack,
            sizes: (0..estimate.values.len()).map(|j| estimate.size(j)).collect(),
            sign: 1.0,
            last: (value, Vec::new()),
            tangent: Vec::new(),
        };
        let mut ends = [0.0; 2];
        for (k, sign) in [-1.0, 1.0].into_iter().enumerate() {
            walk.restart(sign, estimate.values, &tangent);
            let step = step.max(8.0 * f64::EPSILON * value.abs());
            let side = Side {
                origin: sign * value,
                limit: sign * limits[k],
                step,
                minds_zero: !is_linear,
            };
            let end = sign * find_end(&mut walk, side)?;
            // Against a constraint, the solver's tolerance lets a formula be held a little too far out.
            let is_last = end == walk.last.0 && end != limits[k];
            ends[k] = if is_last { walk.quantity.at(&walk.last.1) } else { end } + 0.0;
        }
        if extra > 0 {
            walk.interval.profile.truncate(1);
        }
        let spans = ends.map(|end| Some((end - value).abs()).filter(|span| span.is_finite()));
        for (k, sign) in [-1.0, 1.0].into_iter().enumerate().filter(|_| extra > 0) {
            let open = OPEN_MARGIN * spans[1 - k].unwrap_or(value.abs()).max(f64::MIN_POSITIVE);
            let span = spans[k].map_or(open, |span| MARGIN * span).min((limits[k] - value).abs());
            walk.restart(sign, estimate.values, &tangent);
            for i in (1..=extra).filter(|_| span > 0.0) {
                walk.sample((sign * value + span * i as f64 / extra as f64).min(sign * limits[k]))?;
            }
        }
        // Of two solves at one value, the lower is nearer the truth.
        interval.profile.sort_by(|a, b| a.0.total_cmp(&b.0).then(a.1.total_cmp(&b.1)));
        interval.profile.dedup_by_key(|point| point.0);
        Ok(Interval { low: ends[0], high: ends[1], ..interval })
    }

    /// The distance to an end if the model were linear, and how the parameters would follow the
    /// quantity. Where the covariance cannot say, each parameter is moved alone.
    fn first_step(
        &self,
        estimate: &Estimate<'_>,
        gradient: &[f64],
        errors: f64,
        rise: f64,
    ) -> (f64, Vec<f64>) {
        let (n, variance) = (gradient.len(), estimate.variance_along(gradient));
        let step = errors * variance.sqrt();
        if step.is_normal() {
            let follow =
                |row: &[f64]| Some(dot(row, gradient) / variance).filter(|t| t.is_finite());
            let rows = estimate.covariance.chunks_exact(n);
            return (step, rows.map(|row| follow(row).unwrap_or(0.0)).collect());
        }
        let alone = |j: usize| {
            let curved = (2.0 * rise / self.point.sensitivity(j)).sqrt();
            let sloped = rise / self.point.gradient()[j].abs();
            let steps = [curved.min(sloped), self.point.p[j].abs(), 1.0];
            steps.into_iter().find(|step| step.is_normal()).unwrap_or(1.0) * gradient[j].abs()
        };
        let step: f64 = (0..n).map(alone).sum();
        (if step.is_normal() { step } else { 1.0 }, vec![0.0; n])
    }
}

/// The problem with a quantity held, on one side of its estimate.
struct Held<'a, 'b> {
    profiler: &'a mut Profiler,
    task: &'a mut Task<'b>,
    quantity: &'a mut Quantity,
    interval: &'a mut Interval,
    /// The limit of the region that holds the quantity.
    row: usize,
    /// The estimate's cost, the rise allowed, and a change that is none.
    cost: f64,
    rise: f64,
    slack: f64,
    /// Each parameter's magnitude and error at the estimate.
    sizes: Vec<f64>,
    sign: f64,
    /// The quantity and the parameters at the outermost solution inside the interval.
    last: (f64, Vec<f64>),
    /// How the parameters change with the quantity there.
    tangent: Vec<f64>,
}

impl Held<'_, '_> {
    fn restart(&mut self, sign: f64, p: &[f64], tangent: &[f64]) {
        (self.sign, self.last) = (sign, (self.interval.value, p.to_vec()));
        self.tangent = tangent.to_vec();
    }

    /// Solves from `start`, and returns the cost; infinite unless the end is feasible.
    fn solve(&mut self, start: &[f64]) -> Result<f64, Status> {
        let Profiler { solver, region, solution, .. } = self.profiler;
        let task = &mut Task { region, ..self.task.reborrow() };
        solver.solve(task, Start::at(start), Goal::Certify, None, solution);
        follow_barrier(solver, task, solution);
        task.cancellation.check()?;
        Ok(if solution.violation == 0.0 { solution.cost } else { f64::INFINITY })
    }
}

impl Walk for Held<'_, '_> {
    fn sample(&mut self, position: f64) -> Result<Sample, Status> {
        let (value, region) = (self.sign * position, &mut self.profiler.region);
        (region.lower[self.row], region.upper[self.row]) = (value, value);
        let (change, mut start) = (value - self.last.0, self.last.1.clone());
        axpy(change, &self.tangent, &mut start);
        let mut cost = self.solve(&start)?;
        // The tangent may have led out of the valley, or to where the model is undefined.
        let is_doubtful =
            cost > self.interval.threshold && !self.profiler.solution.status.is_success();
        if is_doubtful && start != self.last.1 {
            let (first, plain) = (self.profiler.solution.clone(), self.last.1.clone());
            match self.solve(&plain)? {
                lower if lower < cost => cost = lower,
                _ => self.profiler.solution = first,
            }
        }

        let p = &self.profiler.solution.p;
        if cost.is_infinite() {
            let attained = self.sign * self.quantity.at(p);
            return Ok(Sample { attained, ..Sample::new(position, cost) });
        }
        self.interval.profile.push((value, cost));
        let lowest = self.interval.better.as_ref().map_or(self.cost - self.slack, |best| best.0);
        if cost < lowest {
            self.interval.better = Some((cost, p.clone()));
        }
        let height = ((cost - self.cost).max(0.0) / self.rise).sqrt();
        if height < 1.0 {
            if change.abs() > SHORTEST_CHORD * (value - self.interval.value).abs() {
                let chord = p.iter().zip(&self.last.1).map(|(to, from)| (to - from) / change);
                self.tangent = chord.collect();
            }
            self.last = (value, p.clone());
        }
        let has_run_away = |(p, size): (&f64, &f64)| p.abs() > REMOTE * size;
        let is_remote = p.iter().zip(&self.sizes).any(has_run_away);
        Ok(Sample { is_remote, ..Sample::new(position, height) })
    }
}
