"""`mixture` and `hs57`: processor time per hit, with the same starts for every solver."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from scipy.optimize import LinearConstraint

import calls
import native_peers
import scipy_peers
import workloads
from models import Array
from report import Row, speedup
from timing import Plan
from workloads import SAME_COST, Constrained, same_cost

Peer = Callable[[Constrained, Array], tuple[Array, int]]
STARTS = 256


def mixture(plan: Plan) -> Iterator[Row]:
    problem = workloads.mixture()
    yield _per_hit(plan, problem, native_peers.slsqp, STARTS, required=6, aim=10)
    yield _per_hit(plan, problem, scipy_peers.slsqp, plan.size(STARTS, 16), required=100, aim=300)


def hs57(plan: Plan) -> Iterator[Row]:
    problem = workloads.hs57()
    yield _per_hit(plan, problem, native_peers.slsqp, STARTS, required=1.5, aim=4)
    yield _per_hit(plan, problem, scipy_peers.slsqp, plan.size(STARTS, 64), required=100, aim=300)


def callbacks(plan: Plan) -> Iterator[Row]:
    """Both solvers call the same Python model, nonlinear constraint and Jacobians."""
    for problem, quick_starts in [(workloads.hs57(), 64), (workloads.mixture(), 16)]:
        functions = {
            "model": problem.model,
            "jac": problem.jacobian,
            "constraints": [LinearConstraint(*problem.linear), problem.nonlinear],
            "compile": False,
        }
        count = plan.size(STARTS, quick_starts)
        yield _per_hit(plan, problem, scipy_peers.slsqp, count, required=3, **functions)


def _per_hit(
    plan: Plan,
    problem: Constrained,
    peer: Peer,
    count: int,
    required: float | None = None,
    aim: float | None = None,
    **functions: Any,
) -> Row:
    starts, best = problem.starts(count), scipy_peers.best_cost(problem)
    ours, theirs = plan.alternate(
        lambda: calls.multistart(problem, starts, **functions), lambda: peer(problem, starts)
    )
    fit, (ends, evaluations) = ours.result, theirs.result
    peer_costs = np.array([problem.cost(end) for end in ends])
    hits, peer_hits = (int(same_cost(c, best).sum()) for c in (fit.start_costs, peer_costs))

    faults = [
        f"{who} ends at cost {cost:.9g}, not within {SAME_COST:g} of {best:.9g}"
        for who, cost in [("manyfit", problem.cost(fit.values)), ("the peer", peer_costs.min())]
        if not same_cost(cost, best)
    ]
    if fit.n_starts != count or not hits:
        faults.append(f"manyfit reports {hits} hits from {fit.n_starts} of {count} starts")
    return speedup(
        f"`{problem.name}`, per hit" + (", `compile=False`" if functions else ""),
        "NLopt SLSQP in C" if peer is native_peers.slsqp else "SciPy SLSQP",
        ours.seconds / max(hits, 1),
        theirs.seconds / max(peer_hits, 1),
        required=required,
        aim=aim,
        notes=f"hits {hits / count:.0%} against {peer_hits / count:.0%} of {count}; "
        f"evaluations a start {fit.n_evaluations / count:.1f} against {evaluations / count:.1f}",
        faults=faults,
    )
