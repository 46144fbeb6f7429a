"""Decays with two common lifetimes: the joint fit with no guess, and how it grows."""

from collections.abc import Iterator
from functools import partial

import numpy as np
from scipy import optimize

import manyfit as mf
from models import Array
from report import Row, cost_faults, duration
from timing import Plan

X = np.linspace(0, 12, 50)
LIFETIMES = np.array([0.8, 4.0])


def decays(count: int) -> Array:
    random = np.random.default_rng(0)
    clean = random.uniform(1, 4, (count, 2)) @ np.exp(-X / LIFETIMES[:, None])
    return clean + random.normal(0, 0.02, clean.shape)


def joint(y: Array) -> float:
    fit = mf.fit_many("a*exp(-x/s) + b*exp(-x/t)", X, y, shared=["s", "t"], threads=1).shared
    return fit.cost if fit and fit.success else np.nan


def projection(y: Array) -> float:
    """All amplitudes come from one factorisation, and the lifetimes start 20% off."""

    def residuals(lifetimes: Array) -> Array:
        basis = np.exp(-X[:, None] / lifetimes)
        return (basis @ np.linalg.lstsq(basis, y.T, rcond=None)[0] - y.T).ravel()

    return float(optimize.least_squares(residuals, LIFETIMES * [1.2, 0.8]).cost)


def shared(plan: Plan) -> Iterator[Row]:
    y, many = decays(3000), decays(plan.size(100_000, 20_000))
    ours, theirs, part, whole = plan.alternate(
        partial(joint, y),
        partial(projection, y),
        partial(joint, many[: len(many) // 10]),
        partial(joint, many),
    )
    yield Row(
        "time of 3,000 decays with shared lifetimes, no guess",
        "variable projection in SciPy, from a good guess",
        ours.seconds / theirs.seconds,
        duration(ours.seconds),
        duration(theirs.seconds),
        required=5,
        at_most=True,
        faults=cost_faults(ours.result, theirs.result),
    )
    yield Row(
        f"time of {len(many):,} such decays",
        f"{len(many) // 10:,} of them",
        whole.seconds / part.seconds,
        duration(whole.seconds),
        duration(part.seconds),
        required=11,
        aim=10,
        at_most=True,
        faults=cost_faults(whole.result, projection(many)),
    )
