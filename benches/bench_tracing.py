"""A plain NumPy function against the same model as a formula."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import calls
import manyfit as mf
import models
import workloads
from report import Row, cost_faults, duration, speedup
from timing import Plan

# "As fast as the formula", less the tracing itself and the noise between two equal runs.
AS_FAST = {"required": 0.9, "aim": 1}


def trace(plan: Plan) -> Iterator[Row]:
    """What a function adds to a short fit: tracing, compiling, and checking the result."""
    problem = workloads.mixture()
    compiled = mf.Model(f"{problem.formula} + c")
    settings = {"p0": [*problem.near_best, 0.01], "starts": 1, "threads": 1}
    traced, ready = plan.alternate(
        lambda: mf.fit(models.raised_mixture, problem.x, problem.y, compile=True, **settings),
        lambda: mf.fit(compiled, problem.x, problem.y, **settings),
    )
    yield Row(
        "tracing and compiling 10 parameters",
        "the same fit of a compiled `Model`",
        1e3 * (traced.seconds - ready.seconds),
        duration(traced.seconds),
        duration(ready.seconds),
        unit=" ms",
        required=1,
        at_most=True,
        notes="the difference of the two",
        faults=cost_faults(traced.result.cost, ready.result.cost),
    )


def traced(plan: Plan) -> Iterator[Row]:
    problem, batch = workloads.mixture(), workloads.peaks(plan.size(100_000, 10_000))
    starts = problem.starts(256)
    for name, solve, function in [
        ("mixture", partial(calls.multistart, problem, starts), models.mixture),
        ("peaks", partial(calls.fit_peaks, batch.x, batch.y), models.peak),
    ]:
        ours, formula = plan.alternate(partial(solve, model=function, compile=True), solve)
        faults = cost_faults(np.mean(ours.result.cost), np.mean(formula.result.cost))
        yield speedup(
            f"`{name}`, traced",
            "its formula",
            ours.seconds,
            formula.seconds,
            faults=faults,
            **AS_FAST,
        )
