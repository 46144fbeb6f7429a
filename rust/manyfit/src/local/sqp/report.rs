//! Turns the solver's state into the records that its callers read.

use super::subproblem::Step;
use super::{Ending, Flow, Solver};
use crate::linalg::{axpy, dot, norm, orthogonalize, scale, triangular};
use crate::local::{Iteration, Observer, Solution};
use crate::objective::Task;
use crate::qp::Activity;
use crate::region::Region;
use crate::status::Status;

impl Solver {
    pub(super) fn record(&self, region: &Region, ending: Ending, solution: &mut Solution) {
        let point = &self.point;
        solution.p.copy_from_slice(&point.p);
        (solution.status, solution.culprit, solution.settled) =
            (ending.status, ending.culprit, ending.settled);
        (solution.iterations, solution.evaluations) =
            (self.state.iterations, self.sampler.evaluator.count);
        solution.cost = point.cost;
        solution.ranges.copy_from_slice(&self.ranges);
        if !point.linearized {
            solution.multipliers.fill(0.0);
            solution.activity.fill(Activity::Free);
            solution.lengths.fill(0.0);
            (solution.violation, solution.noise, solution.blur) = (f64::INFINITY, 0.0, 0.0);
            return;
        }
        let is_feasible =
            ending.status.is_success() || self.unmet_constraint(region, 1e-8).is_none();
        solution.violation = if is_feasible { 0.0 } else { self.violations(region).sum() };
        self.write_multipliers(region, &mut solution.multipliers, &mut solution.activity);
        // A bound that the last QP would have reached, but that the point is not on, holds nothing.
        for j in
            (0..region.n).filter(|&j| region.lower[j] < point.p[j] && point.p[j] < region.upper[j])
        {
            (solution.activity[j], solution.multipliers[j]) = (Activity::Free, 0.0);
        }
        let scaling = &self.model.scaling;
        for (length, inverse) in solution.lengths.iter_mut().zip(&scaling.inverse) {
            *length = scaling.unit * inverse;
        }
        (solution.noise, solution.blur) = (scaling.noise, scaling.blur);
    }

    fn violations(&self, region: &Region) -> impl Iterator<Item = f64> {
        self.point
            .c
            .iter()
            .zip(region.first_nonlinear()..)
            .map(|(&value, index)| region.violation(index, value))
    }

    /// The last QP's multipliers and working set, in the user's terms.
    fn write_multipliers(
        &self,
        region: &Region,
        multipliers: &mut [f64],
        activity: &mut [Activity],
    ) {
        let (n, model) = (region.n, &self.model);
        activity.copy_from_slice(model.qp.working_set());
        let (of_bounds, of_rows) = multipliers.split_at_mut(n);
        of_bounds.copy_from_slice(self.point.gradient());
        let normals = region.rows.chunks_exact(n).chain(self.point.normals.chunks_exact(n));
        for ((multiplier, normal), index) in of_rows.iter_mut().zip(normals).zip(n..) {
            *multiplier = model.multiplier(index);
            axpy(-*multiplier, normal, of_bounds);
        }
        for (j, multiplier) in of_bounds.iter_mut().enumerate() {
            if region.is_pinned(j) {
                activity[j] = Activity::Equal;
            } else {
                *multiplier = model.qp.multipliers()[j] / model.scaling.inverse[j];
            }
        }
    }

    /// Tells `observer` of this iteration. Unlike the rest of the solver, this allocates.
    #[cold]
    pub(super) fn report(
        &mut self,
        task: &Task<'_>,
        step: &Step,
        stationary: bool,
        observer: &mut dyn Observer,
    ) -> Flow {
        let (region, n) = (task.region, task.region.n);
        let (mut multipliers, mut activity) =
            (vec![0.0; region.total()], vec![Activity::Free; region.total()]);
        self.write_multipliers(region, &mut multipliers, &mut activity);

        let (mut normals, mut working_diagonal) = (Vec::new(), Vec::new());
        self.null_space.clear();
        for index in (0..region.total()).filter(|&index| activity[index] != Activity::Free) {
            let mut normal = vec![0.0; n];
            self.model.linear.write_normal(index, &mut normal);
            self.null_space.exclude(|out| out.copy_from_slice(&normal));
            working_diagonal.push(orthogonalize(&normals, &mut normal));
            scale(1.0 / norm(&normal).max(f64::MIN_POSITIVE), &mut normal);
            normals.extend(normal);
        }
        let (factor, free) = (&self.model.factor, self.null_space.complete());
        let image = |z: &[f64]| {
            (0..n).map(|i| dot(&factor[i * (n + 1)..][i..n], &z[i..])).collect::<Vec<_>>()
        };
        let images: Vec<_> = free.chunks_exact(n).map(image).collect();
        let mut reduced: Vec<_> =
            images.iter().flat_map(|a| images.iter().map(|b| dot(a, b)).chain([0.0])).collect();
        triangular::cholesky(images.len(), &mut reduced, 0.0);
        let diagonal =
            |factor: &[f64], n: usize| (0..n).map(|i| factor[i * (n + 2)].abs()).collect();

        let mut gradient = self.point.gradient().to_vec();
        axpy(-1.0, &multipliers[..n], &mut gradient);
        let rows = region.rows.chunks_exact(n).chain(self.point.normals.chunks_exact(n));
        rows.zip(&multipliers[n..])
            .for_each(|(normal, multiplier)| axpy(-multiplier, normal, &mut gradient));

        let iteration = Iteration {
            major: self.state.iterations,
            minor: self.model.minor_iterations,
            step: norm(&self.last_step) / (1.0 + norm(&self.point.p)),
            evaluations: self.sampler.evaluator.count,
            p: self.point.p.clone(),
            c: self.point.c.clone(),
            cost: self.point.cost,
            merit: self.merit_of(region, &self.point),
            penalty: self.state.merit.penalty,
            violation: self.violations(region).fold(0.0, f64::hypot),
            projected_gradient: norm(&gradient),
            multipliers,
            activity,
            hessian_diagonal: diagonal(factor, n),
            reduced_diagonal: diagonal(&reduced, images.len()),
            working_diagonal,
            quasi_newton: self.model.curvature > 0.0,
            relaxed: step.relaxed,
            limited: step.damping > 0.0,
            refined: self.state.refined
                && task.jacobian_error() > self.options.function_precision.max(f64::EPSILON),
            orthogonal: self.model.rank.is_some(),
            stationary,
            feasible: self.unmet_constraint(region, self.state.feasibility).is_none(),
        };
        if !observer.iteration(&iteration) {
            task.cancellation.stop(Status::Interrupted);
        }
        Ok(task.cancellation.status()?)
    }
}
