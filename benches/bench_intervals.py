"""Profile intervals: their time beside lmfit's, and how often they hold the truth."""

from collections.abc import Iterator
from functools import partial

import lmfit
import numpy as np
from scipy import stats

import manyfit as mf
from models import Array
from report import Row, speedup
from timing import Plan


def absorption(x: Array, ka: float, ke: float, v: float) -> Array:
    return ka / v / (ka - ke) * (np.exp(-ke * x) - np.exp(-ka * x))


def two_decays(x: Array, a: float, s: float, b: float, t: float) -> Array:
    return a * np.exp(-x / s) + b * np.exp(-x / t)


def saturation(x: Array, top: float, half: float) -> Array:
    return top * x / (half + x)


def intervals(plan: Plan) -> Iterator[Row]:
    """The 95% interval of every parameter, from a finished fit."""
    random = np.random.default_rng(0)
    for model, x, truth, noise in [
        (absorption, np.geomspace(0.25, 24, 11), [1.8, 0.055, 0.09], 0.6),
        (two_decays, np.linspace(0, 10, 250), [3, 0.6, 2, 4], 0.1),
    ]:
        y = model(x, *truth) + random.normal(0, noise, len(x))
        fit = mf.fit(model, x, y, p0=truth, starts=1)
        peer = lmfit.Model(model).fit(y, x=x, **fit.params)
        ours, theirs = plan.alternate(
            fit.interval, partial(lmfit.conf_interval, peer, peer, sigmas=[0.95])
        )
        ends = [(theirs.result[name][0][1], theirs.result[name][-1][1]) for name in fit.names]
        agree = np.allclose(list(ours.result.values()), ends, rtol=1e-3)
        yield speedup(
            f"profile intervals, `{model.__name__}`",
            "lmfit's `conf_interval`",
            ours.seconds,
            theirs.seconds,
            required=20,
            faults=[] if agree else ["the intervals differ"],
        )


def coverage(plan: Plan) -> Iterator[Row]:
    """A curve that has barely begun to saturate, whose half-way point has a lopsided interval."""
    x, truth, count = np.linspace(0.5, 4, 8), (10, 6), plan.size(20_000, 4000)
    y = saturation(x, *truth) + np.random.default_rng(0).normal(0, 0.25, (count, len(x)))
    fits = mf.fit_many(saturation, x, y, p0=truth, starts=1, bounds=(0, 1e6))
    low, high = fits.interval("half")
    reach = stats.t.ppf(0.975, len(x) - 2) * fits.stderr["half"]
    linearised = np.mean(np.abs(fits.params["half"] - truth[1]) <= reach)
    profiled = np.mean((low <= truth[1]) & (truth[1] <= high))
    yield Row(
        "coverage of 95% profile intervals",
        "standard errors",
        100 * abs(profiled - 0.95),
        f"{profiled:.1%}",
        f"{linearised:.1%}",
        unit="%",
        required=1,
        at_most=True,
        notes="the distance from 95%",
    )
