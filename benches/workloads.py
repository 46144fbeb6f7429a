"""The problems. Noise is Gaussian and seeded; grids include both ends."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

import models
from models import Array

SAME_COST = 1e-6  # relative
FEASIBLE = 1e-7

Bounds = dict[str, tuple[float, float]]


def box(bounds: Bounds) -> Array:
    """The lower bounds and the upper bounds, as two rows."""
    return np.array(list(bounds.values()), float).T.copy()


def same_cost(cost: Any, reference: Any) -> Any:
    return np.abs(cost - reference) <= SAME_COST * reference


@dataclass(frozen=True)
class Constrained:
    """One data set under constraints, both as text and as functions."""

    name: str
    formula: str
    model: Callable[..., Array]
    jacobian: Callable[..., Array]
    x: Array
    y: Array
    bounds: Bounds
    constraints: list[str]
    linear: tuple[Array, Array]  # (A, b) of A p ≥ b
    nonlinear: dict[str, Any]  # in the form that SciPy's SLSQP takes
    near_best: Array

    def starts(self, count: int) -> Array:
        from scipy.stats import qmc  # slow to import, and child processes never need it

        points = qmc.Sobol(len(self.bounds), scramble=False).random(count)
        return qmc.scale(points, *box(self.bounds))

    def cost(self, p: Array) -> float:
        """The cost at `p`, or infinity where `p` is infeasible."""
        (lower, upper), (rows, limits) = box(self.bounds), self.linear
        c = self.nonlinear["fun"](p)
        slack = [-abs(c) if self.nonlinear["type"] == "eq" else c]
        if not np.all(
            np.concatenate([p - lower, upper - p, rows @ p - limits, slack]) >= -FEASIBLE
        ):
            return np.inf
        return 0.5 * float(np.sum((self.model(self.x, *p) - self.y) ** 2))


@dataclass(frozen=True)
class Batch:
    """Many curves on one grid."""

    model: Callable[..., Array]
    x: Array
    y: Array
    truth: Array

    def costs(self, values: Array) -> Array:
        """The costs of the first curves, one for each row of `values`."""
        residuals = self.model(self.x, *values.T[..., None]) - self.y[: len(values)]
        return 0.5 * np.sum(residuals**2, axis=1)


def hs57() -> Constrained:
    """Problem 57 of Hock and Schittkowski (1981): chlorine content against age in weeks."""
    # fmt: off
    percent = {
        8: (49, 49), 10: (48, 47, 48, 47), 12: (46, 46, 45, 43), 14: (45, 43, 43),
        16: (44, 43, 43), 18: (46, 45), 20: (42, 42, 43), 22: (41, 41, 40), 24: (42, 40, 40),
        26: (41, 40, 41), 28: (41, 40), 30: (40, 40, 38), 32: (41, 40), 34: (40,), 36: (41, 38),
        38: (40, 40), 40: (39,), 42: (39,),
    }
    # fmt: on
    x, y = np.array([(age, v / 100) for age, row in percent.items() for v in row]).T.copy()
    return Constrained(
        name="hs57",
        formula="a + (0.49 - a) * exp(-b * (x - 8))",
        model=models.chlorine,
        jacobian=models.chlorine_jacobian,
        x=x,
        y=y,
        bounds={"a": (0.4, 5), "b": (-4, 5)},
        constraints=["a + b >= 1", "0.49*b - a*b >= 0.09"],
        linear=(np.ones((1, 2)), np.ones(1)),
        nonlinear={
            "type": "ineq",
            "fun": lambda p: (0.49 - p[0]) * p[1] - 0.09,
            "jac": lambda p: np.array([-p[1], 0.49 - p[0]]),
        },
        near_best=np.array([0.42, 1.28]),
    )


def mixture(rows: int = 256, groups: int = 1) -> Constrained:
    """Three overlapping peaks, in order and of known area. Each further group adds 10 to x."""
    group = [(2, 3, 0.5), (1.2, 4.4, 0.7), (0.8, 7.5, 0.3)]
    truth = np.array([(a, m + 10 * g, s) for g in range(groups) for a, m, s in group])
    peaks, span, area = range(1, len(truth) + 1), 10 * groups, 2.08 * groups
    limits = {"a": (0, 5), "m": (0, span), "s": (0.1, 2)}
    centres = np.eye(truth.size)[1::3]

    def model(x: Array, *p: float) -> Array:
        return sum(models.mixture(x, *p[j : j + 9]) for j in range(0, len(p), 9))

    def area_gradient(p: Array) -> Array:
        gradient = np.zeros(p.size)
        gradient[0::3], gradient[2::3] = p[2::3], p[0::3]
        return gradient

    x = np.linspace(0, span, rows)
    return Constrained(
        name="mixture",
        formula=" + ".join(f"a{k}*exp(-0.5*((x - m{k})/s{k})**2)" for k in peaks),
        model=models.mixture if groups == 1 else model,
        jacobian=models.mixture_jacobian,
        x=x,
        y=model(x, *truth.flat) + np.random.default_rng(0).normal(0, 0.05, rows),
        bounds={f"{name}{k}": limits[name] for k in peaks for name in limits},
        constraints=[f"m{k} - m{k - 1} >= 0.5" for k in peaks[1:]]
        + [" + ".join(f"a{k}*s{k}" for k in peaks) + f" == {area}"],
        linear=(np.diff(centres, axis=0), np.full(len(truth) - 1, 0.5)),
        nonlinear={"type": "eq", "fun": lambda p: p[0::3] @ p[2::3] - area, "jac": area_gradient},
        near_best=truth.ravel(),
    )


def rough_guess(problem: Constrained) -> Array:
    """A start for one local solve of `mixture`: each peak is low, wide and off centre."""
    return (problem.near_best.reshape(-1, 3) * (0.8, 1, 1.2) + (0, 0.2, 0)).ravel()


PEAK = "a*exp(-0.5*((x - m)/s)**2) + c"
PEAK_START = (2.0, 5.0, 1.0, 0.2)


def peaks(curves: int) -> Batch:
    return _batch(models.peak, curves, 64, [(1, 3), (4, 6), (0.6, 1.4), (0, 0.5)], noise=0.05)


RINGDOWN = "a*exp(-x/tau)*cos(omega*x + phi) + c"
RINGDOWN_BOUNDS: Bounds = {
    "a": (0.1, 5),
    "tau": (0.5, 20),
    "omega": (0.5, 20),
    "phi": (-2 * np.pi, 2 * np.pi),
    "c": (-1, 1),
}


def ringdown(curves: int) -> Batch:
    ranges = [(1, 3), (2, 10), (1, 18), (-np.pi, np.pi), (-0.5, 0.5)]
    return _batch(models.ringdown, curves, 128, ranges, noise=0.1)


def _batch(
    model: Callable[..., Array],
    curves: int,
    rows: int,
    ranges: list[tuple[float, float]],
    noise: float,
) -> Batch:
    """A smaller batch is the beginning of a larger one."""
    x = np.linspace(0, 10, rows)
    truth = np.random.default_rng(1).uniform(*np.transpose(ranges), (curves, len(ranges)))
    y = np.random.default_rng(2).normal(0, noise, (curves, rows))
    for first in range(0, curves, 1000):
        chunk = slice(first, first + 1000)
        y[chunk] += model(x, *truth[chunk].T[..., None])
    return Batch(model, x, y, truth)
