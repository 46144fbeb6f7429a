//! Turns the solver's state into the records that its callers read.

use super::iteration::Sqp;
use super::subproblem::{Step, Subproblem};
use super::{Incumbent, NEARLY_FEASIBLE, Oracle};
use crate::linalg::{NullSpace, axpy, dot, norm, triangular};
use crate::local::optimality::Ending;
use crate::local::{Iteration, Observer, Solution};
use crate::objective::Point;
use crate::qp::Activity;
use crate::region::Region;
use crate::status::Status;

/// Writes the end of a solve.
pub fn record(oracle: &Oracle<'_, '_>, sqp: &Sqp, ending: Ending, solution: &mut Solution) {
    let (region, here, point) = (oracle.region, &sqp.here, &sqp.here.point);
    solution.p.copy_from_slice(&point.p);
    solution.cost = point.cost;
    (solution.status, solution.offender) = (ending.status, ending.offender);
    (solution.reason, solution.settled) = (ending.reason, ending.is_settled);
    (solution.iterations, solution.evaluations) = (sqp.iterations, oracle.evaluator.count);
    solution.magnitudes.copy_from_slice(&here.magnitudes);
    if !point.linearized {
        solution.multipliers.fill(0.0);
        solution.activity.fill(Activity::Free);
        solution.lengths.fill(0.0);
        (solution.violation, solution.noise, solution.blur) = (f64::INFINITY, 0.0, 0.0);
        return;
    }
    let is_feasible =
        ending.status.is_success() || here.unmet_constraint(region, NEARLY_FEASIBLE).is_none();
    solution.violation = if is_feasible { 0.0 } else { violations(region, point).sum() };
    write_multipliers(region, here, &mut solution.multipliers, &mut solution.activity);
    // A bound that the last QP would have reached, but that the point is not on, holds nothing.
    for (j, &p) in point.p.iter().enumerate() {
        if region.lower[j] < p && p < region.upper[j] {
            (solution.activity[j], solution.multipliers[j]) = (Activity::Free, 0.0);
        }
    }
    let scaling = &here.model.scaling;
    for (length, inverse) in solution.lengths.iter_mut().zip(&scaling.inverse) {
        *length = scaling.unit * inverse;
    }
    (solution.noise, solution.blur) = (scaling.noise, scaling.blur);
}

fn violations(region: &Region, point: &Point) -> impl Iterator<Item = f64> {
    let values = point.c.iter().zip(region.first_nonlinear()..);
    values.map(|(&value, index)| region.violation(index, value))
}

/// The gradients of the linear rows, then of the nonlinear constraints.
fn normals<'a>(region: &'a Region, point: &'a Point) -> impl Iterator<Item = &'a [f64]> {
    region.rows.chunks_exact(region.n).chain(point.normals.chunks_exact(region.n))
}

/// The last QP's multipliers and working set, in the user's terms.
fn write_multipliers(
    region: &Region,
    Incumbent { point, model, .. }: &Incumbent,
    multipliers: &mut [f64],
    activity: &mut [Activity],
) {
    activity.copy_from_slice(model.qp.working_set());
    let (of_bounds, of_rows) = multipliers.split_at_mut(region.n);
    of_bounds.copy_from_slice(point.gradient());
    let rows = of_rows.iter_mut().zip(normals(region, point));
    for ((multiplier, normal), index) in rows.zip(region.n..) {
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
pub fn iteration(
    oracle: &Oracle<'_, '_>,
    sqp: &Sqp,
    step: &Step,
    stationary: bool,
    observer: &mut dyn Observer,
) -> Result<(), Status> {
    let (region, n, here) = (oracle.region, oracle.region.n, &sqp.here);
    let Incumbent { point, model, .. } = here;
    let mut multipliers = vec![0.0; region.total()];
    let mut activity = vec![Activity::Free; region.total()];
    write_multipliers(region, here, &mut multipliers, &mut activity);
    let (working_diagonal, reduced_diagonal) = subspace_diagonals(n, model, &activity);
    let mut gradient = point.gradient().to_vec();
    axpy(-1.0, &multipliers[..n], &mut gradient);
    for (normal, multiplier) in normals(region, point).zip(&multipliers[n..]) {
        axpy(-multiplier, normal, &mut gradient);
    }
    let has_differences = oracle.task.jacobian_error() > model.precision.max(f64::EPSILON);

    let iteration = Iteration {
        major: sqp.iterations,
        minor: model.minor_iterations,
        step: norm(&sqp.line_search.last_step) / (1.0 + norm(&point.p)),
        evaluations: oracle.evaluator.count,
        p: point.p.clone(),
        c: point.c.clone(),
        cost: point.cost,
        merit: here.merit_of(region, point),
        penalty: here.merit.penalty,
        violation: violations(region, point).fold(0.0, f64::hypot),
        projected_gradient: norm(&gradient),
        multipliers,
        activity,
        hessian_diagonal: diagonal(n, &model.factor),
        reduced_diagonal,
        working_diagonal,
        quasi_newton: model.curvature > 0.0,
        relaxed: step.relaxed,
        limited: step.damping > 0.0,
        refined: sqp.is_refined && has_differences,
        orthogonal: model.rank.is_some(),
        stationary,
        feasible: here.unmet_constraint(region, here.tolerances.feasibility).is_none(),
    };
    if !observer.iteration(&iteration) {
        oracle.task.cancellation.stop(Status::Interrupted);
    }
    oracle.task.cancellation.status()
}

fn diagonal(n: usize, factor: &[f64]) -> Vec<f64> {
    (0..n).map(|i| factor[i * (n + 2)].abs()).collect()
}

/// The diagonals of the working set's triangle, and of the reduced Hessian's factor.
fn subspace_diagonals(n: usize, model: &Subproblem, activity: &[Activity]) -> (Vec<f64>, Vec<f64>) {
    let mut null_space = NullSpace::new(n);
    let working = (0..activity.len())
        .filter(|&index| activity[index] != Activity::Free)
        .map(|index| null_space.exclude(|normal| model.linear.write_normal(index, normal)))
        .collect();
    // The reduced Hessian is (RZ)ᵀ(RZ).
    let image = |z: &[f64]| -> Vec<f64> {
        (0..n).map(|i| dot(&model.factor[i * (n + 1)..][i..n], &z[i..])).collect()
    };
    let images: Vec<_> = null_space.basis().chunks_exact(n).map(image).collect();
    let mut reduced: Vec<_> =
        images.iter().flat_map(|a| images.iter().map(|b| dot(a, b)).chain([0.0])).collect();
    triangular::cholesky(images.len(), &mut reduced, 0.0);
    (working, diagonal(images.len(), &reduced))
}
