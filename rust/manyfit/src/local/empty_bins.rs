//! Finishes a fit to counts whose best model is zero in an empty bin.
//!
//! Such a bin costs f, and f < 0 is undefined: a constraint that the solver cannot see, and stalls
//! against. A pseudo-count μ in each empty bin adds −μ ln f to its cost, which is the logarithmic
//! barrier of that constraint. So the minimum is the end of the barrier's path as μ falls (Nocedal
//! and Wright, "Numerical optimization", 2006, section 19.6).

use super::{Goal, Solution, Solver, Start};
use crate::function::Need;
use crate::objective::{Loss, Sweep, Task};
use crate::status::Status;

/// The last leaves the cost above its least by about as much, for each bin that holds it.
const PSEUDO_COUNTS: [f64; 7] = [1e-2, 1e-3, 1e-4, 1e-5, 1e-6, 1e-7, 1e-8];
/// Near its end the path is linear in μ, and each move is a tenth of the one before. Moves that
/// shrink by less than this belong to a parameter that runs away, and empties the bin only in the limit.
const CONTRACTION: f64 = 0.5;
/// A move below this share of a parameter is the solver's own error.
const NO_MOVE: f64 = 1e-6;

/// If `solver` has just failed to reach a `solution` for counts, tries to by that path.
pub fn follow_barrier(solver: &mut Solver, task: &mut Task<'_>, solution: &mut Solution) {
    let has_failed =
        matches!(solution.status, Status::Stalled | Status::Unbounded | Status::IterationLimit);
    if !(task.has_counts() && has_failed && solution.violation == 0.0 && task.y.contains(&0.0)) {
        return;
    }
    let failed = solution.clone();
    let (mut path, mut evaluations) = (vec![failed.p.clone()], failed.evaluations);
    for pseudo_count in PSEUDO_COUNTS {
        let task = &mut Task { loss: (Loss::Poisson, pseudo_count), ..task.reborrow() };
        solver.solve(task, Start::at(&path[path.len() - 1]), Goal::Certify, None, solution);
        evaluations += solution.evaluations;
        if !solution.status.is_success() {
            break;
        }
        path.push(solution.p.clone());
    }

    let has_settled = |[a, b, c]: &[Vec<f64>; 3]| {
        let shrinks = |j: usize| {
            (c[j] - b[j]).abs() <= CONTRACTION * (b[j] - a[j]).abs() + NO_MOVE * c[j].abs()
        };
        (0..c.len()).all(shrinks)
    };
    let mut squares = [f64::NAN];
    if solution.status.is_success() && path.last_chunk().is_some_and(has_settled) {
        let sweep = Sweep::new(&solution.p, Need::Values, task.loss);
        let _ = solver.end().1.sum(task, sweep, &mut squares);
    }
    if 0.5 * squares[0] <= failed.cost + PSEUDO_COUNTS[0] {
        solution.cost = 0.5 * squares[0];
    } else {
        // The solver's state must again be that of the failure.
        solver.solve(task, Start::at(&failed.p), Goal::Certify, None, solution);
        *solution = failed;
    }
    solution.evaluations = evaluations;
}
