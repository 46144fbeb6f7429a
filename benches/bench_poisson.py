"""The Poisson loss beside least squares, on images of single emitters."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import manyfit as mf
from report import Row, duration
from timing import Plan

SPOT = "b + n/(2*pi*s**2) * exp(-((u - u0)**2 + (v - v0)**2) / (2*s**2))"
TRUTH = {"b": 3.0, "n": 500.0, "s": 1.3, "u0": 4.0, "v0": 4.0}
BOUNDS = {"b": (0, np.inf), "n": (0, np.inf), "s": (0.5, 4), "u0": (0, 8), "v0": (0, 8)}


def poisson(plan: Plan) -> Iterator[Row]:
    v, u = np.mgrid[:9, :9].reshape(2, -1).astype(float)
    random, count = np.random.default_rng(0), plan.size(20_000, 4000)
    du, dv = random.uniform(-1, 1, (2, count, 1))
    model = mf.Model(SPOT, variables=("u", "v"))
    y = random.poisson(model({"u": u - du, "v": v - dv}, **TRUTH)).astype(float)
    guess = TRUTH | {"b": 2.0, "n": 400.0, "s": 1.5}
    for name, curves, keywords, most in [
        ("from a guess", y, {"p0": guess, "starts": 1}, 2),
        ("with no guess", y[: count // 10], {}, 3),
    ]:
        fit = partial(mf.fit_many, model, {"u": u, "v": v}, curves, bounds=BOUNDS, threads=1)
        counts, squares = plan.alternate(
            partial(fit, loss="poisson", **keywords), partial(fit, **keywords)
        )
        bias = counts.result.params["n"].mean() / TRUTH["n"] - 1
        is_right = counts.result.success.all() and abs(bias) < 0.015
        yield Row(
            f"Poisson spots, {name}",
            "least squares",
            counts.seconds / squares.seconds,
            duration(counts.seconds / len(curves)),
            duration(squares.seconds / len(curves)),
            required=most,
            at_most=True,
            notes=f"the photons are off by {bias:+.1%}",
            faults=[] if is_right else ["some fits failed, or they are biased"],
        )
