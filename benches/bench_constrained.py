"""Constrained fits of several shapes against NLopt, and large ones against SciPy."""

import functools
from collections.abc import Iterator

import numpy as np
from scipy import optimize

import manyfit as mf
import native_peers
from constrained_workloads import SHAPES, ErrorsInVariables, Shape, ex8_4_7, orthregd
from models import Array
from report import Row, cost_faults, speedup
from timing import Plan
from workloads import box, same_cost

STARTS = 256
# The loosest, by decades, at which SciPy's SLSQP reaches the same cost.
TOLERANCES = {"ex8_4_7": 1e-5, "ORTHREGD": 1e-4}


def shapes(plan: Plan) -> Iterator[Row]:
    rows = [_per_hit(plan, shape) for shape in SHAPES]
    yield from rows
    mean = np.exp(np.mean([np.log(row.samples) for row in rows], axis=0))
    yield Row("those four, geometric mean", "NLopt SLSQP in C", mean, required=3.5, aim=10)


def large(plan: Plan) -> Iterator[Row]:
    for problem in (ex8_4_7(), orthregd()):
        ours, theirs = plan.alternate(problem.solve, functools.partial(_slsqp, problem))
        fit, peer = ours.result, theirs.result
        yield speedup(
            f"`{problem.name}`, one solve",
            "SciPy SLSQP",
            ours.seconds,
            theirs.seconds,
            required=1,
            notes=f"{fit.n_iterations} iterations against {peer.nit}",
            faults=cost_faults(problem.cost(fit.values), problem.cost(peer.x))
            + [fit.message] * (not fit.success),
        )


def _per_hit(plan: Plan, shape: Shape) -> Row:
    starts, x, y = shape.starts(STARTS), shape.x, shape.y
    settings = {"bounds": shape.bounds, "constraints": shape.constraints, "threads": 1}

    def peer(starts: Array, tolerance: float | None = None) -> tuple[Array, int]:
        data = [x, y, box(shape.bounds)]
        return native_peers.call(f"{shape.name}_slsqp", data, starts.copy(), tolerance)

    best = shape.costs(peer(np.array([shape.truth], float), tolerance=1e-15)[0])[0]
    ours, theirs = plan.alternate(
        lambda: mf.fit(shape.formula, x, y, starts=starts, **settings), lambda: peer(starts)
    )
    fit, (ends, evaluations) = ours.result, theirs.result
    hits, peer_hits = (int(same_cost(c, best).sum()) for c in (fit.start_costs, shape.costs(ends)))
    return speedup(
        f"`{shape.name}`, per hit",
        "NLopt SLSQP in C",
        ours.seconds / max(hits, 1),
        theirs.seconds / max(peer_hits, 1),
        notes=f"hits {hits / STARTS:.0%} against {peer_hits / STARTS:.0%} of {STARTS}; "
        f"evaluations a start {fit.n_evaluations / STARTS:.1f} against {evaluations / STARTS:.1f}",
        faults=cost_faults(shape.costs(fit.values[None])[0], best),
    )


def _slsqp(problem: ErrorsInVariables) -> optimize.OptimizeResult:
    """SciPy's SLSQP, with exact derivatives that are computed once at each point."""
    count, squares = len(problem.measured), problem.weights**2
    function = functools.lru_cache(1)(lambda key: problem.function(np.frombuffer(key)))

    def cost(p: Array) -> tuple[float, Array]:
        moves, gradient = p[:count] - problem.measured, np.zeros(len(p))
        gradient[:count] = squares * moves
        return 0.5 * (gradient[:count] @ moves), gradient

    equations = {
        "type": "eq",
        "fun": lambda p: function(p.tobytes())[0],
        "jac": lambda p: function(p.tobytes())[1],
    }
    return optimize.minimize(
        cost,
        problem.start,
        method="SLSQP",
        jac=True,
        bounds=optimize.Bounds(*problem.bounds),
        constraints=equations,
        tol=TOLERANCES[problem.name],
    )
