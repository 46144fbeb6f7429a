"""The SciPy peers. Each returns its answers and its count of model evaluations."""

import warnings

import numpy as np
from scipy import optimize

import models
from models import Array
from workloads import PEAK_START, RINGDOWN_BOUNDS, Batch, Constrained, box

# Chosen as for the native peers: the loosest that reach the same cost, or the quickest per hit.
TOLERANCES = {"hs57": 1e-12, "mixture": 1e-7, "curve_fit": 1e-2, "least_squares": 1e-2}


def slsqp(problem: Constrained, starts: Array, tolerance: float | None = None) -> tuple[Array, int]:
    x, y, (rows, limits) = problem.x, problem.y, problem.linear
    residuals = y

    def cost(p: Array) -> float:
        nonlocal residuals
        residuals = problem.model(x, *p.tolist()) - y
        return 0.5 * (residuals @ residuals)

    def gradient(p: Array) -> Array:
        # SLSQP asks for a gradient only where it last asked for the cost.
        return residuals @ problem.jacobian(x, *p.tolist())

    linear = {"type": "ineq", "fun": lambda p: rows @ p - limits, "jac": lambda p: rows}
    settings = {
        "method": "SLSQP",
        "jac": gradient,
        "bounds": optimize.Bounds(*box(problem.bounds)),
        "constraints": [linear, problem.nonlinear],
        "tol": tolerance or TOLERANCES[problem.name],
    }
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)  # far starts overflow
        results = [optimize.minimize(cost, start, **settings) for start in starts]
    return np.array([r.x for r in results]), sum(r.nfev for r in results)


def best_cost(problem: Constrained) -> float:
    """The cost that a hit must reach: that of a tight solve from beside the global minimum."""
    (values,), _ = slsqp(problem, problem.near_best[None], tolerance=1e-15)
    return problem.cost(values)


def curve_fit(batch: Batch, tuned: bool) -> tuple[Array, int]:
    """Fits `peaks` at default settings, or with an exact Jacobian and a loose tolerance."""
    tuning = {"jac": models.peak_jacobian, "ftol": TOLERANCES["curve_fit"]} if tuned else {}
    results = [
        optimize.curve_fit(models.peak, batch.x, y, PEAK_START, full_output=True, **tuning)
        for y in batch.y
    ]
    return np.array([r[0] for r in results]), sum(r[2]["nfev"] for r in results)


def least_squares(problem: Constrained, start: Array) -> tuple[Array, int]:
    """One solve without bounds or constraints, by MINPACK: the quickest method here."""
    result = optimize.least_squares(
        lambda p: problem.model(problem.x, *p) - problem.y,
        start,
        lambda p: problem.jacobian(problem.x, *p),
        method="lm",
        ftol=TOLERANCES["least_squares"],
    )
    return result.x, result.nfev


def differential_evolution(batch: Batch) -> tuple[Array, int]:
    """Fits `ringdown` at default settings, which end with a local polish."""

    def cost(p: Array, y: Array) -> float:
        residuals = models.ringdown(batch.x, *p.tolist()) - y
        return 0.5 * (residuals @ residuals)

    bounds = list(RINGDOWN_BOUNDS.values())
    results = [optimize.differential_evolution(cost, bounds, (y,), seed=0) for y in batch.y]
    return np.array([r.x for r in results]), sum(r.nfev for r in results)


def ringdown_from_truth(batch: Batch) -> Array:
    """Where a tight local solve from each curve's truth ends."""
    lower, upper = box(RINGDOWN_BOUNDS)

    def residuals(p: Array, y: Array) -> Array:
        return models.ringdown(batch.x, *p) - y

    def solve(truth: Array, y: Array) -> Array:
        values, _ = optimize.leastsq(residuals, truth, (y,), ftol=1e-12)
        if np.all((lower <= values) & (values <= upper)):
            return values
        return optimize.least_squares(residuals, truth, bounds=(lower, upper), args=(y,)).x

    return np.array([solve(truth, y) for truth, y in zip(batch.truth, batch.y, strict=True)])
