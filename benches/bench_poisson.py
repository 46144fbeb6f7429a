"""The Poisson loss beside least squares, on images of single emitters and on decays."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

import manyfit as mf
from models import Array
from report import Row, duration
from timing import Plan

SPOT = "b + n/(2*pi*s**2) * exp(-((u - u0)**2 + (v - v0)**2) / (2*s**2))"
TRUTH = {"b": 3.0, "n": 500.0, "s": 1.3, "u0": 4.0, "v0": 4.0}
BOUNDS = {"b": (0, np.inf), "n": (0, np.inf), "s": (0.5, 4), "u0": (0, 8), "v0": (0, 8)}


def poisson(plan: Plan) -> Iterator[Row]:
    v, u = np.mgrid[:9, :9].reshape(2, -1).astype(float)
    random, count = np.random.default_rng(0), plan.size(20_000, 4000)
    du, dv = random.uniform(-1, 1, (2, count, 1))
    spot = mf.Model(SPOT, variables=("u", "v"))
    y = random.poisson(spot({"u": u - du, "v": v - dv}, **TRUTH)).astype(float)
    fit = partial(mf.fit_many, spot, {"u": u, "v": v}, bounds=BOUNDS, threads=1)
    yield from _compare(plan, "spots", fit, y, TRUTH | {"b": 2.0, "n": 400.0, "s": 1.5})

    t = np.linspace(0, 10, 80)
    y = random.poisson(TRUTH["n"] * np.exp(-t), (count, len(t))).astype(float)
    fit = partial(mf.fit_many, "n*exp(-x/tau) + b", t, bounds=(0, np.inf), threads=1)
    yield from _compare(plan, "decays to zero", fit, y, {"n": 400.0, "tau": 1.3, "b": 1.0})


def _compare(
    plan: Plan, workload: str, fit: Callable[..., mf.Fits], y: Array, guess: dict[str, float]
) -> Iterator[Row]:
    for name, curves, keywords, most in [
        ("from a guess", y, {"p0": guess, "starts": 1}, 2),
        ("with no guess", y[: len(y) // 10], {}, 3),
    ]:
        counts, squares = plan.alternate(
            partial(fit, curves, loss="poisson", **keywords), partial(fit, curves, **keywords)
        )
        bias = counts.result.params["n"].mean() / TRUTH["n"] - 1
        is_right = counts.result.success.all() and abs(bias) < 0.015
        yield Row(
            f"Poisson {workload}, {name}",
            "least squares",
            counts.seconds / squares.seconds,
            duration(counts.seconds / len(curves)),
            duration(squares.seconds / len(curves)),
            required=most,
            at_most=True,
            notes=f"the photons are off by {bias:+.1%}",
            faults=[] if is_right else ["some fits failed, or they are biased"],
        )
