//! Fits each curve's own parameters, with the shared ones held.

use std::ops::Range;
use std::sync::Arc;

use super::elimination::Totals;
use super::ensemble::{Ensemble, Member, PartView, Seat};
use super::pinned::Pinned;
use crate::linalg::{dot, qr};
use crate::local::{Goal, LocalJob, LocalSolver, Solution, Tasks};
use crate::objective::Weighting;
use crate::options::{Options, Starts};
use crate::qp::Activity;
use crate::search::{DataSets, Executor, Hints, Structure, Worker, search};
use crate::statistics::{Estimate, SUSPECT_ERROR, Uncertainty};
use crate::status::Status;

/// A table that all curves share repays its making from this many curves on.
const LEAST_FOR_TABLE: usize = 32;
/// Far from the joint minimum some own fits have none. A loose solve is not pursued beyond this many
/// steps, unless it may need them to become feasible.
const LOOSE_STEPS: usize = 20;
/// Terms this many times the size of the data cancel one another.
const CANCELLATION: f64 = 100.0;

/// The fits of some curves, curve by curve, at one value of the shared parameters.
#[derive(Clone, Default)]
pub struct OwnFits {
    pub shared: Vec<f64>,
    /// All n parameters.
    pub values: Vec<f64>,
    /// Infinite where no feasible point was found.
    pub cost: Vec<f64>,
    pub status: Vec<Status>,
    /// For each shared parameter, the rates at which the own ones follow it. Empty if unknown.
    pub slopes: Vec<f64>,
}

impl OwnFits {
    /// The `count` curves at the same point `p`, which has yet to be evaluated.
    pub fn at(shared: Vec<f64>, p: &[f64], count: usize) -> Self {
        let (cost, status) = (vec![f64::INFINITY; count], vec![Status::NotFinite; count]);
        Self { shared, values: p.repeat(count), cost, status, slopes: Vec::new() }
    }

    pub fn total(&self) -> f64 {
        self.cost.iter().sum()
    }

    /// The places of the curves that have no feasible point.
    pub fn failures(&self) -> impl Iterator<Item = usize> {
        (0..self.cost.len()).filter(|&k| !self.cost[k].is_finite())
    }

    /// Takes each curve's `other` fit, at the same shared values, if its cost is lower by the `margin`;
    /// or if it is no higher, and is a minimum where this one is not. Returns whether any was.
    ///
    /// A search knows where its solves came from, so its verdict that there is no minimum is taken too.
    pub fn adopt_better(&mut self, other: &Self, margin: impl Fn(f64) -> f64) -> bool {
        let (n, mut has_changed) = (self.values.len() / self.cost.len().max(1), false);
        for (k, &cost) in other.cost.iter().enumerate() {
            let is_sounder = other.status[k].is_success() && !self.status[k].is_success();
            if cost + if is_sounder { -margin(cost) } else { margin(cost) } < self.cost[k] {
                self.values[k * n..][..n].copy_from_slice(&other.values[k * n..][..n]);
                (self.status[k], has_changed) = (other.status[k], true);
            } else if other.status[k] == Status::Unbounded && cost < self.cost[k] + margin(cost) {
                self.status[k] = Status::Unbounded;
            }
        }
        has_changed
    }

    fn append(&mut self, other: &Self) {
        self.values.extend(&other.values);
        self.cost.extend(&other.cost);
        self.status.extend(&other.status);
        self.slopes.extend(&other.slopes);
    }

    fn record(&mut self, k: usize, solution: &Solution) {
        let n = solution.p.len();
        self.values[k * n..][..n].copy_from_slice(&solution.p);
        self.cost[k] = if solution.violation == 0.0 { solution.cost } else { f64::INFINITY };
        self.status[k] = solution.status;
    }
}

/// How far to take the own solves, and what to say of them.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Purpose {
    /// A step of a joint solve that has this goal.
    Step(Goal),
    /// The covariances, with the rows so weighted.
    Report(Weighting),
}

/// Own fits, and what is left of them once the own parameters are eliminated.
#[derive(Clone, Default)]
pub struct Reduction {
    pub fits: OwnFits,
    /// [R z] in the shared parameters.
    pub factor: Vec<f64>,
    /// Its cost is infinite if any curve has no feasible point.
    pub totals: Totals,
    /// In a report: the own parameters' covariances for a unit variance, with the shared ones held.
    pub covariances: Vec<f64>,
    /// Likewise, whether each parameter is undetermined even then.
    pub undetermined: Vec<bool>,
}

impl Reduction {
    /// Whether some `own` parameter is on its way to infinity, given the shared ones' uncertainty.
    ///
    /// Where like terms merge, their amplitudes grow and cancel. The reduced cost is smooth there, so
    /// its solver sees nothing; but an amplitude is then at the mercy of the shared parameters.
    pub fn is_diverging(&self, own: &[usize], shared: &Uncertainty) -> bool {
        let (fits, count) = (&self.fits, self.fits.shared.len());
        let n = own.len() + count;
        let is_adrift = |(i, &j): (usize, &usize)| {
            let (mut variance, mut square) = (0.0, 0.0);
            for (p, slopes) in
                fits.values.chunks_exact(n).zip(fits.slopes.chunks_exact(count * own.len()))
            {
                let slopes: Vec<_> = slopes[i..].iter().step_by(own.len()).copied().collect();
                variance += variance_along(&slopes, shared);
                square += p[j] * p[j];
            }
            variance > SUSPECT_ERROR * SUSPECT_ERROR * square
        };
        self.totals.size > CANCELLATION * self.totals.data
            && shared.dof > 0
            && own.iter().enumerate().any(is_adrift)
    }
}

/// That of a quantity with these `slopes` by the shared parameters.
fn variance_along(slopes: &[f64], shared: &Uncertainty) -> f64 {
    let covariance = &shared.covariance;
    let estimate =
        Estimate { values: slopes, covariance, cost: 0.0, points: 0, dof: 0, is_absolute: true };
    estimate.variance_along(slopes)
}

impl Ensemble<'_> {
    /// The limit on the steps of a loose solve.
    fn loose_steps(&self) -> Option<usize> {
        (self.own_region.n_nonlinear() == 0 && !self.is_convex).then_some(LOOSE_STEPS)
    }

    /// Searches for the own parameters of `members`, from these `starts`.
    pub fn search_own(
        &self,
        members: &[Member],
        shared: &[f64],
        starts: Starts,
        seed: u64,
    ) -> Result<OwnFits, Status> {
        let starts = if self.is_convex { Starts::Count(1) } else { starts };
        let major_iteration_limit = self.loose_steps().filter(|_| starts != Starts::Auto);
        let options = &Options { starts, seed, major_iteration_limit, ..self.options.clone() };
        let mut tables = vec![None; self.shapes.len()];
        for run in members.chunk_by(|a, b| a.part == b.part) {
            let part = run[0].part;
            if run.len() >= LEAST_FOR_TABLE && self.shapes[part].is_alike && !self.is_convex {
                tables[part] = self.table(part, shared, options);
            }
        }
        let chunks = self.map(self.chunks(members), |seat, chunk| {
            let members = &members[chunk];
            let part = members[0].part;
            let view = &mut seat.parts[part];
            let data = view.curves.admit(members);
            let mut fits = OwnFits::at(shared.to_vec(), &vec![0.0; self.n()], members.len());
            if self.is_quadratic {
                self.solve_chunk(view, data.start, &mut fits, Goal::Explore, &mut |_, _, _| ());
                return fits;
            }
            let curves = &mut self.pin(view.curves.as_mut(), shared);
            // A worker remembers its tables, which hold for these shared values alone.
            let worker = &mut Worker::new(&curves.task(data.start), options);
            let (executor, table) = (&mut Executor::new(options, worker), tables[part].as_ref());
            let all = search(executor, curves, &data.collect::<Vec<_>>(), table);
            for (k, findings) in all.iter().enumerate() {
                self.charge(findings.evaluations);
                fits.record(k, &findings.entries[0].solution);
            }
            fits
        })?;
        let mut fits = OwnFits { shared: shared.to_vec(), ..OwnFits::default() };
        chunks.iter().for_each(|chunk| fits.append(chunk));
        Ok(fits)
    }

    fn table(&self, part: usize, shared: &[f64], options: &Options) -> Option<Arc<Structure>> {
        self.with_part(part, |curves| {
            let blank = curves.admit_blank();
            let curves = &mut self.pin(curves, shared);
            let (mut task, hints) = curves.load(blank);
            let hints = Hints { guess: &vec![f64::NAN; self.n()], ..hints };
            let worker = &mut Worker::new(&task, options);
            Structure::shared(worker.screen(&task), &mut task, hints, options.seed).map(Arc::new)
        })
    }

    pub fn pin<'a>(&'a self, curves: &'a mut dyn DataSets, shared: &'a [f64]) -> Pinned<'a> {
        Pinned::new(curves, &self.partition, &self.own_region, shared)
    }

    /// Follows the fits `from` other values to these `shared` ones, and eliminates the own parameters.
    pub fn reduce(
        &self,
        members: &[Member],
        from: &OwnFits,
        shared: &[f64],
        purpose: Purpose,
    ) -> Result<Reduction, Status> {
        let chunks = self.map(self.chunks(members), |seat, chunk| {
            self.reduce_chunk(seat, members, chunk, from, shared, purpose)
        })?;
        let mut whole =
            self.blank_reduction(OwnFits { shared: shared.to_vec(), ..OwnFits::default() });
        for mut chunk in chunks {
            whole.fits.append(&chunk.fits);
            whole.totals.add(chunk.totals);
            whole.covariances.extend(chunk.covariances);
            whole.undetermined.extend(chunk.undetermined);
            for row in chunk.factor.chunks_exact_mut(shared.len() + 1) {
                qr::append_row(&mut whole.factor, row);
            }
        }
        if !whole.totals.cost.is_finite() {
            whole.fits.slopes.clear();
        }
        Ok(whole)
    }

    fn blank_reduction(&self, fits: OwnFits) -> Reduction {
        let count = self.partition.shared.len();
        Reduction { fits, factor: vec![0.0; count * (count + 1)], ..Reduction::default() }
    }

    fn reduce_chunk(
        &self,
        seat: &mut Seat<'_>,
        members: &[Member],
        chunk: Range<usize>,
        from: &OwnFits,
        shared: &[f64],
        purpose: Purpose,
    ) -> Reduction {
        let (n, total, members) = (self.n(), self.own_region.total(), &members[chunk.clone()]);
        let is_direct = self.is_quadratic && !self.is_costly && total == n;
        let (goal, weighting) = match purpose {
            // The last step of even a loose solve is then exact.
            Purpose::Step(_) if is_direct => (Goal::Explore, Weighting::Gradient),
            Purpose::Step(goal) => (goal, Weighting::Gradient),
            Purpose::Report(weighting) => (Goal::Certify, weighting),
        };
        let Seat { parts, elimination } = seat;
        let view = &mut parts[members[0].part];
        let data = view.curves.admit(members);
        let mut is_active = vec![false; members.len() * total];
        let mut undetermined = vec![false; members.len() * n];
        let note = &mut |k: usize, solution: &Solution, uncertainty: Option<&Uncertainty>| {
            for (flag, activity) in is_active[k * total..].iter_mut().zip(&solution.activity) {
                *flag = *activity != Activity::Free;
            }
            if let Some(uncertainty) = uncertainty {
                undetermined[k * n..][..n].copy_from_slice(&uncertainty.undetermined);
            }
        };

        let mut fits = OwnFits::at(shared.to_vec(), &[], members.len());
        fits.values = self.predict(from, chunk.clone(), shared);
        self.solve_chunk(view, data.start, &mut fits, goal, note);
        if fits.failures().next().is_some() && !from.slopes.is_empty() {
            // The slopes may have led to where the model is undefined.
            for k in fits.failures().collect::<Vec<_>>() {
                fits.values[k * n..][..n]
                    .copy_from_slice(&from.values[(chunk.start + k) * n..][..n]);
            }
            self.solve_chunk(view, data.start, &mut fits, goal, note);
        }

        // The far end of a solve that diverged looks like a flat minimum to the next.
        for (k, status) in fits.status.iter_mut().enumerate() {
            let is_determined =
                goal == Goal::Certify && !undetermined[k * n..][..n].contains(&true);
            if from.status[chunk.start + k] == Status::Unbounded
                && status.is_success()
                && !is_determined
            {
                *status = Status::Unbounded;
            }
        }

        let mut out = self.blank_reduction(fits);
        let curves = &mut self.pin(view.curves.as_mut(), shared).released();
        for (k, data) in data.enumerate() {
            let (p, is_active) = (&out.fits.values[k * n..][..n], &is_active[k * total..][..total]);
            let totals = match out.fits.cost[k].is_finite() {
                true => elimination.factorize(&mut curves.task(data), p, is_active, weighting),
                false => Err(out.fits.status[k]),
            };
            let Ok(totals) = totals else {
                (out.fits.cost[k], out.totals.cost) = (f64::INFINITY, f64::INFINITY);
                break;
            };
            out.fits.cost[k] = totals.cost;
            out.totals.add(totals);
            elimination.append_slopes(&mut out.fits.slopes);
            if matches!(purpose, Purpose::Report(_)) {
                elimination.append_covariance(&mut out.covariances);
            }
            elimination.reduce_into(&mut out.factor);
        }
        if matches!(purpose, Purpose::Report(_)) {
            out.undetermined = undetermined;
        }
        self.charge(elimination.take_evaluations());
        out
    }

    /// Where the fits of a `chunk` would be at these `shared` values, if they were linear in them.
    fn predict(&self, from: &OwnFits, chunk: Range<usize>, shared: &[f64]) -> Vec<f64> {
        let (n, own) = (self.n(), &self.partition.own);
        let mut values = from.values[chunk.start * n..chunk.end * n].to_vec();
        if from.slopes.is_empty() {
            return values;
        }
        let changes: Vec<_> = shared.iter().zip(&from.shared).map(|(to, from)| to - from).collect();
        let mut rates = changes.clone();
        for (p, k) in values.chunks_exact_mut(n).zip(chunk) {
            let slopes = &from.slopes[k * own.len() * shared.len()..];
            // The slopes of a curve that is not at a minimum mean nothing.
            for (i, &j) in own.iter().enumerate().filter(|_| from.status[k].is_success()) {
                let column = slopes[i..].iter().step_by(own.len());
                rates.iter_mut().zip(column).for_each(|(rate, slope)| *rate = *slope);
                p[j] += dot(&rates, &changes);
            }
        }
        values
    }

    /// Solves each curve of `fits` that has no feasible point yet, from the values that it has.
    /// Their data sets are numbered from `first` on.
    fn solve_chunk(
        &self,
        view: &mut PartView<'_>,
        first: usize,
        fits: &mut OwnFits,
        goal: Goal,
        note: &mut dyn FnMut(usize, &Solution, Option<&Uncertainty>),
    ) {
        let (n, shared, mut starts) = (self.n(), fits.shared.clone(), fits.values.clone());
        starts.chunks_exact_mut(n).for_each(|p| self.partition.impose(&shared, p));
        let waiting: Vec<_> = fits.failures().collect();
        let steps = self.loose_steps().filter(|_| goal == Goal::Explore && !self.is_costly);
        let job = |&k: &usize| {
            let (data, p) = (first + k, &starts[k * n..][..n]);
            LocalJob {
                data,
                p,
                magnitudes: &[],
                goal,
                evaluation_limit: steps.map(|steps| steps as u64),
            }
        };
        let jobs: Vec<_> = waiting.iter().map(job).collect();
        let curves = &mut self.pin(view.curves.as_mut(), &shared);
        let new = || LocalSolver::new(&curves.task(first), self.options);
        let (solver, mut evaluations) = (view.solver.get_or_insert_with(new), 0);
        solver.solve(curves, &jobs, None, &mut |k, solution, uncertainty| {
            evaluations += solution.evaluations;
            fits.record(waiting[k], solution);
            note(waiting[k], solution, uncertainty);
        });
        self.charge(evaluations);
    }
}
