"""The calls of manyfit that several benchmarks time. All else is left at its default."""

from typing import Any

import manyfit as mf
from models import Array
from workloads import PEAK, PEAK_START, Constrained


def multistart(problem: Constrained, starts: Array, **changes: Any) -> mf.Fit:
    """One local solve from each start, on one thread, with the formula parsed in the call."""
    arguments = {
        "model": problem.formula,
        "bounds": problem.bounds,
        "constraints": problem.constraints,
        "threads": 1,
    }
    return mf.fit(x=problem.x, y=problem.y, starts=starts, **arguments | changes)


def fit_peaks(x: Array, y: Array, **changes: Any) -> "mf.Fits":
    """One local solve for each curve, on one thread."""
    return mf.fit_many(
        x=x, y=y, **{"model": PEAK, "p0": PEAK_START, "starts": 1, "threads": 1} | changes
    )


def fit_peak(x: Array, y: Array) -> mf.Fit:
    return mf.fit(PEAK, x, y, p0=PEAK_START, starts=1, threads=1)
