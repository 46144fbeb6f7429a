//! The tests that a point must pass to be called a minimum.
//!
//! First order: a full Gauss-Newton step, or a Newton step on the measured Hessian, could lower
//! the cost by no more than the tolerance. Second order: no direction of negative or vanishing
//! curvature leads to a lower cost. Both are ratios of costs, and so have no units.

use super::escape::{Descent, irregular};
use super::kink::KinkTest;
use super::subproblem::{NO_LIMIT, Step};
use super::{Ending, Flow, Goal, Solver, factorize_jacobian};
use crate::linalg::{axpy, dot, eigen, norm, quadratic_form, triangular};
use crate::objective::Task;
use crate::qp::Activity;
use crate::region::Region;
use crate::status::Status;

/// The relative reduction and violation that still pass when noise forbids further progress.
const LOOSE_OPTIMALITY: f64 = 1e-9;
const LOOSE_FEASIBILITY: f64 = 1e-9;

/// What the measured Hessian says of a point.
struct NewtonTest {
    /// The reduction that a Newton step could make.
    reduction: f64,
    /// How much of that may be the error of the Jacobian.
    doubt: f64,
    /// Whether the cost responds to nothing, at least on one side.
    is_plateau: bool,
    /// A parameter that has crept far out along a flat direction.
    runaway: Option<usize>,
}

/// The outcome of a very short step.
pub(super) enum Displacement {
    /// With the signed multiple of the direction.
    Taken(f64),
    NoRoom,
    Undefined,
}

impl Solver {
    /// Ends the solve at a point where the model offers no reduction, unless a way on is found.
    pub(super) fn conclude(&mut self, task: &mut Task<'_>, goal: Goal, step: Option<Step>) -> Flow {
        if goal == Goal::Certify && !self.state.refined {
            self.state.refined = true;
            let has_vanished = self.point.c.is_empty()
                && self.point.residual_norm() <= 2.0 * self.model.scaling.noise;
            let is_rescaled = !has_vanished && self.ranges.review(task.region, &self.point);
            let is_refined = task.refine();
            if is_refined {
                self.trial.p.copy_from_slice(&self.point.p);
                self.sampler.derivatives(task, &mut self.trial)?;
                if self.trial.linearized {
                    std::mem::swap(&mut self.point, &mut self.trial);
                }
            }
            if is_refined || is_rescaled {
                self.restart_trust_region(task);
                return Ok(());
            }
        }
        if let Some(index) =
            self.unmet_constraint(task.region, LOOSE_FEASIBILITY.max(self.state.feasibility))
        {
            let ending = Ending::blaming(Status::Infeasible, index);
            return if self.escape_infeasibility(task)? { self.resume(task) } else { Err(ending) };
        }
        match goal {
            Goal::Explore => Err(self
                .cancelling_runaway(task)
                .map_or(Status::Converged.into(), |j| Ending::blaming(Status::Unbounded, j))),
            Goal::Certify => self.certify(task, step),
        }
    }

    fn certify(&mut self, task: &mut Task<'_>, step: Option<Step>) -> Flow {
        let (region, converged) = (task.region, Ending::from(Status::Converged));
        if self.point.cost < 1e-280 && self.model.scaling.noise < 1e-140 {
            // The cost did not cancel to nothing; it underflowed.
            let runaway =
                self.divergence.growth_since_start(region, &self.point.p, &self.ranges, 3.0);
            return Err(runaway.map_or(converged, |j| Ending::blaming(Status::Unbounded, j)));
        }
        if self.point.residual_norm() <= 2.0 * self.model.scaling.noise {
            return Err(converged);
        }
        let Some(step) = step else { return Err(self.diagnose(region, Status::Stalled)) };

        let is_gauss_newton = step.damping == 0.0 && self.model.curvature == 0.0;
        let gauss_newton_reduction =
            if is_gauss_newton { step.reduction } else { self.gauss_newton_reduction(task)? };
        let rank = if is_gauss_newton { self.model.rank } else { self.auxiliary.rank };
        let is_deficient = rank.is_some_and(|rank| rank < region.n);
        if !is_deficient && gauss_newton_reduction <= 2.0 * self.negligible_reduction() {
            // The test needs the Gauss-Newton model in the place of the main one.
            let exchange = |this: &mut Self| {
                if !is_gauss_newton {
                    std::mem::swap(&mut this.model, &mut this.auxiliary)
                }
            };
            exchange(self);
            if self.does_gauss_newton_contract(task)? {
                return Err(converged);
            }
            exchange(self);
        }

        let Some(newton) = self.measure_hessian(task)? else { return self.resume(task) };
        let reduction = newton.reduction.min(gauss_newton_reduction);
        let settled = reduction <= self.negligible_reduction();
        // A try that closed a fair share of the gap is worth another, however small the gap.
        let enough = (0.1 * reduction + 4.0 * self.cost_noise()).min(self.significant_reduction());
        let has_progressed =
            self.state.failed_at.is_none_or(|cost| (cost - self.point.cost).abs() > enough);
        if !settled && has_progressed {
            self.state.failed_at = Some(self.point.cost);
            self.restart_trust_region(task);
            return Ok(());
        }
        let is_stationary = reduction <= self.significant_reduction() + newton.doubt;
        if !is_stationary {
            let scaling = &self.model.scaling;
            return match self.follow_kink(task, 1e-9 * scaling.unit + 10.0 * scaling.noise)? {
                KinkTest::Better => self.resume(task),
                KinkTest::Minimum => Err(converged),
                KinkTest::Unknown => Err(self.diagnose(region, Status::Stalled)),
            };
        }
        let runaway =
            newton.runaway.or_else(|| self.cancelling_runaway(task).filter(|_| is_deficient));
        Err(if let Some(j) = runaway {
            Ending::blaming(Status::Unbounded, j)
        } else if newton.is_plateau {
            let runaway =
                self.divergence.growth_since_start(region, &self.point.p, &self.ranges, 3.0);
            runaway.map_or(Status::Flat.into(), |j| Ending::blaming(Status::Unbounded, j))
        } else {
            Ending { settled, ..converged }
        })
    }

    /// A parameter that has crept outward until rounding in terms that cancel hid the way on, as when a
    /// slow decay from a great height stands in for a straight line.
    fn cancelling_runaway(&self, task: &Task<'_>) -> Option<usize> {
        let is_cancelling =
            self.model.scaling.cancellation > 1e4 && task.linear.len() < task.region.n;
        let (p, drift) = (&self.point.p, &self.divergence);
        is_cancelling.then(|| {
            drift
                .growth_without_progress(task.region, p, 10.0, |_| true)
                .or_else(|| drift.growth_since_start(task.region, p, &self.ranges, 1e3))
        })?
    }

    /// The least fall in the cost that is surely real.
    pub(super) fn significant_reduction(&self) -> f64 {
        LOOSE_OPTIMALITY * self.point.cost + self.negligible_reduction() + 4.0 * self.cost_noise()
    }

    /// Goes on from the point that an escape left in `trial`.
    pub(super) fn resume(&mut self, task: &mut Task<'_>) -> Flow {
        if self.state.iterations >= self.state.iteration_limit {
            return Err(self.diagnose(task.region, Status::IterationLimit));
        }
        self.move_to_trial(task.region.n, task.region);
        self.curvature.forget_residuals();
        self.state.stuck = 0;
        self.restart_trust_region(task);
        Ok(())
    }

    /// Ends with `status`, unless the real cause is a parameter that runs to infinity.
    pub(super) fn diagnose(&self, region: &Region, status: Status) -> Ending {
        let p = &self.point.p;
        let growth = if self.model.scaling.cancellation > 100.0 { 30.0 } else { 1e6 };
        let runaway = self
            .divergence
            .growth_without_progress(region, p, 3.0, |_| true)
            .or_else(|| self.divergence.growth_since_start(region, p, &self.ranges, growth));
        let is_evident = self.state.iterations >= if status == Status::Stalled { 10 } else { 40 };
        runaway
            .filter(|_| is_evident)
            .map_or(status.into(), |j| Ending::blaming(Status::Unbounded, j))
    }

    /// The reduction of a Gauss-Newton step with no trust region. It is zero just at a KKT point.
    fn gauss_newton_reduction(&mut self, task: &mut Task<'_>) -> Flow<f64> {
        let model = &mut self.auxiliary;
        model.build(task, &self.point, &self.ranges, self.options.function_precision);
        model.qp.working_set_mut().copy_from_slice(self.model.qp.working_set());
        model.damping = 0.0;
        let mut step = model.solve(NO_LIMIT);
        if step.is_some_and(|step| step.damping > 0.0)
            && factorize_jacobian(model, &mut self.sampler.evaluator, task, &self.point)?
        {
            step = model.solve(NO_LIMIT);
        }
        Ok(step
            .filter(|step| step.damping == 0.0)
            .map_or(f64::INFINITY, |step| step.reduction.abs()))
    }

    /// Whether an inequality is in the working set with next to no multiplier.
    pub(super) fn is_weakly_active(&self, index: usize) -> bool {
        matches!(self.model.qp.working_set()[index], Activity::Lower | Activity::Upper)
            && self.model.qp.multipliers()[index].abs() <= 1e-8 * self.point.residual_norm()
    }

    /// The scaled length of a step for differencing the gradient, and the relative error it leaves.
    fn probe_length(&self, task: &Task<'_>) -> (f64, f64) {
        let scaling = &self.model.scaling;
        let error =
            (scaling.noise / scaling.unit).max(task.jacobian_error()).sqrt().clamp(1e-6, 0.1);
        (error * scaling.unit, error)
    }

    /// Linearises `trial` a short way along `direction` or against it, whichever has room.
    pub(super) fn probe(&mut self, task: &mut Task<'_>) -> Flow<Displacement> {
        let wanted = self.probe_length(task).0 / norm(&self.direction);
        let (ahead, behind) = self.model.linear.room(&self.direction);
        let (ahead, behind) = (ahead.min(wanted), behind.min(wanted));
        let (first, second) = if ahead >= behind { (ahead, -behind) } else { (-behind, ahead) };
        let mut outcome = Displacement::NoRoom;
        for amount in [first, second, 0.5 * first, 0.5 * second, 0.25 * first] {
            if amount.abs() > 1e-3 * wanted {
                self.displace(amount);
                self.sampler.derivatives(task, &mut self.trial)?;
                if self.trial.linearized {
                    return Ok(Displacement::Taken(amount));
                }
                outcome = Displacement::Undefined;
            }
        }
        Ok(outcome)
    }

    /// Measures the reduced Hessian and explores its doubtful directions. `None` if that found a
    /// better point, which is then in `trial`.
    fn measure_hessian(&mut self, task: &mut Task<'_>) -> Flow<Option<NewtonTest>> {
        let n = task.region.n;
        let count = self.span_free_directions(task.region);
        let mut is_measured = true;
        self.curvature.forget_residuals();
        for k in 0..count {
            self.direction.copy_from_slice(&self.eigenvectors[k * n..][..n]);
            match self.probe(task)? {
                Displacement::Taken(_) => {
                    self.curvature.measure(&self.point, &self.trial, &self.model.scaling.inverse)
                }
                Displacement::NoRoom => {}
                Displacement::Undefined => is_measured = false,
            }
        }
        self.build_model(task);
        self.lagrangian_gradient();
        let resolution = 10.0 * self.probe_length(task).1 * (self.model.curvature + 1e-2);
        let mut newton =
            NewtonTest { reduction: 0.0, doubt: 0.0, is_plateau: false, runaway: None };

        self.reduce_hessian(count, count + 1, resolution);
        if triangular::cholesky(count, &mut self.reduced, 0.0) > 0.0 {
            newton.reduction = 0.5
                * (0..count).map(|k| self.reduced[k * (count + 1) + count].powi(2)).sum::<f64>();
        } else if !self.explore_eigenvectors(task, count, resolution, &mut newton)? {
            return Ok(None);
        }
        if self.escape_along_weak_parameters(task)? {
            return Ok(None);
        }
        if is_measured { Ok(Some(newton)) } else { Err(Status::Stalled.into()) }
    }

    /// Writes to `eigenvectors` a basis of the directions that no constraint holds; returns its size.
    fn span_free_directions(&mut self, region: &Region) -> usize {
        self.null_space.clear();
        for index in 0..region.total() {
            let is_held = self.model.qp.working_set()[index] != Activity::Free
                && !self.is_weakly_active(index);
            if is_held || region.lower[index] == region.upper[index] {
                self.null_space.exclude(|normal| self.model.linear.write_normal(index, normal));
            }
        }
        let basis = self.null_space.complete();
        self.eigenvectors[..basis.len()].copy_from_slice(basis);
        basis.len() / region.n
    }

    /// Writes the scaled gradient, less the pull of the working set, to `last_step`.
    fn lagrangian_gradient(&mut self) {
        let n = self.direction.len();
        let (bounds, rows) = self.model.qp.multipliers().split_at(n);
        for ((entry, row), multiplier) in
            self.last_step.iter_mut().zip(self.model.model.chunks_exact(n + 1)).zip(bounds)
        {
            *entry = row[n] - multiplier;
        }
        for (row, multiplier) in self.model.linear.rows.chunks_exact(n).zip(rows) {
            axpy(-multiplier, row, &mut self.last_step);
        }
    }

    /// Writes ZᵀHZ − shift · I to `reduced`, in rows `width` apart, followed by Zᵀg if there is room.
    fn reduce_hessian(&mut self, count: usize, width: usize, shift: f64) {
        let n = self.direction.len();
        let basis = self.eigenvectors[..count * n].chunks_exact(n);
        for (k, z) in basis.clone().enumerate() {
            for (entry, row) in self.direction.iter_mut().zip(self.model.model.chunks_exact(n + 1))
            {
                *entry = dot(row, z);
            }
            let row = &mut self.reduced[k * width..][..width];
            row.fill(dot(z, &self.last_step));
            row.iter_mut()
                .zip(basis.clone())
                .for_each(|(entry, other)| *entry = dot(other, &self.direction));
            row[k] -= shift;
        }
    }

    /// Fills in `newton`, direction by direction; false if a better point turned up instead.
    fn explore_eigenvectors(
        &mut self,
        task: &mut Task<'_>,
        count: usize,
        resolution: f64,
        newton: &mut NewtonTest,
    ) -> Flow<bool> {
        let n = task.region.n;
        self.reduce_hessian(count, count, 0.0);
        eigen::diagonalize(count, &mut self.reduced, &mut self.eigenvectors[..count * n]);
        let mut flat = 0;
        newton.is_plateau =
            (0..n).all(|j| self.point.sensitivity(j).sqrt() * self.model.scaling.inverse[j] < 1e-7);
        for k in 0..count {
            self.direction.copy_from_slice(&self.eigenvectors[k * n..][..n]);
            let curvature = quadratic_form(&self.model.model, n + 1, &self.direction);
            let (slope, reach) = (dot(&self.direction, &self.last_step).abs(), self.reach());
            if curvature > resolution {
                newton.reduction += 0.5 * slope * slope / curvature;
                newton.is_plateau = false;
                continue;
            }
            // With no curvature to trust, only the parameters' ranges bound the reduction.
            newton.reduction += slope * reach;
            newton.doubt += task.jacobian_error() * self.point.residual_norm() * reach;
            match self.escape_along(task, (curvature < -resolution).then_some(curvature))? {
                Descent::Better => return Ok(false),
                Descent::Undefined => return Err(Status::Stalled.into()),
                Descent::Rise => newton.is_plateau = false,
                Descent::Level => {
                    let moves = |j: usize| {
                        (self.direction[j] * self.model.scaling.inverse[j] * reach).abs()
                            > 0.1 * self.ranges[j]
                    };
                    newton.runaway = newton.runaway.or(self.divergence.growth_without_progress(
                        task.region,
                        &self.point.p,
                        1e3,
                        moves,
                    ));
                }
            }
            self.eigenvectors.copy_within(k * n..(k + 1) * n, flat * n);
            flat += 1;
        }
        // A product such as a·b·c is flat along each axis at zero, but not between them.
        for mixture in (0..4).filter(|_| flat > 1) {
            self.direction.fill(0.0);
            for (k, z) in self.eigenvectors.chunks_exact(n).take(flat).enumerate() {
                axpy(irregular(k, mixture), z, &mut self.direction);
            }
            if self.escape_along(task, None)? == Descent::Better {
                return Ok(false);
            }
        }
        Ok(true)
    }
}
