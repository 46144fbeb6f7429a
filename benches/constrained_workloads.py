"""Constrained problems of other shapes than `mixture` and `hs57`: four small fits and two large."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import manyfit as mf
from models import Array
from workloads import FEASIBLE, Bounds, box


@dataclass(frozen=True)
class Shape:
    """A small fit. `peers/shapes.c` has the same model and constraints."""

    name: str
    formula: str
    x: Array
    truth: tuple[float, ...]
    noise: float
    bounds: Bounds
    constraints: list[str]

    @property
    def y(self) -> Array:
        noise = np.random.default_rng(0).normal(0, self.noise, len(self.x))
        return self._model(np.array([self.truth]))[0] + noise

    def starts(self, count: int) -> Array:
        from scipy.stats import qmc

        points = qmc.Sobol(len(self.bounds), scramble=False).random(count)
        return qmc.scale(points, *box(self.bounds))

    def costs(self, points: Array) -> Array:
        """The cost of each row of `points`, by NumPy, or infinity where it is infeasible."""
        costs = 0.5 * np.sum((self._model(points) - self.y) ** 2, axis=1)
        for rule in self.constraints:
            left, relation, right = rule.rsplit(" ", 2)
            gap = self._evaluate(left, points)[:, 0] - float(right)
            violation = {"==": abs(gap), "<=": gap, ">=": -gap}[relation]
            costs[~(violation <= FEASIBLE)] = np.inf
        return costs

    def _model(self, points: Array) -> Array:
        return self._evaluate(self.formula, points)

    def _evaluate(self, text: str, points: Array) -> Array:
        values = dict(zip(self.bounds, points.T[..., None], strict=True))
        return np.asarray(eval(text, {"exp": np.exp, "sqrt": np.sqrt, "x": self.x}, values))


SHAPES = [
    # Two decays, one at least twice as fast, with a known area.
    Shape(
        "kinetics",
        "a*exp(-k*x) + b*exp(-l*x) + c",
        np.linspace(0, 12, 96),
        truth=(3, 1.5, 1.5, 0.3, 0.2),
        noise=0.03,
        bounds={"a": (0, 10), "k": (0.1, 5), "b": (0, 10), "l": (0.02, 2), "c": (-1, 1)},
        constraints=["k - 2*l >= 0", "a/k + b/l == 7"],
    ),
    # Gatheral's volatility smile, with a floor and limits on its wings. The left one binds.
    Shape(
        "smile",
        "a + b*(rho*(x - m) + sqrt((x - m)**2 + s**2))",
        np.linspace(-1, 1, 48),
        truth=(0.02, 0.4, -0.5, 0.1, 0.2),
        noise=0.004,
        bounds={"a": (-1, 1), "b": (0, 2), "rho": (-0.99, 0.99), "m": (-1, 1), "s": (0.01, 1)},
        constraints=[
            "a + b*s*sqrt(1 - rho**2) >= 0.04",
            "b*(1 - rho) <= 0.55",
            "b*(1 + rho) <= 0.55",
        ],
    ),
    # Three logistic steps in order, with a known total and a limit on their slopes that binds once.
    Shape(
        "steps",
        " + ".join(f"a{k}/(1 + exp(r{k}*(m{k} - x)))" for k in "123"),
        np.linspace(0, 10, 256),
        truth=(1, 3, 2, 2, 3.5, 5, 1, 2, 8),
        noise=0.04,
        bounds={
            f"{name}{k}": limits
            for k in "123"
            for name, limits in [("a", (0, 4)), ("r", (0.5, 8)), ("m", (0, 10))]
        },
        constraints=[
            *(f"a{k}*r{k} <= 6" for k in "123"),
            *("m2 - m1 >= 1", "m3 - m2 >= 1", "a1 + a2 + a3 == 4"),
        ],
    ),
    # Two Lorentzian lines in order, with areas of 2 to 1.
    Shape(
        "lines",
        "a/(1 + ((x - m)/w)**2) + b/(1 + ((x - n)/v)**2) + c",
        np.linspace(0, 10, 192),
        truth=(3, 4, 0.4, 1, 6, 0.6, 0.3),
        noise=0.05,
        bounds={
            **{"a": (0, 5), "m": (0, 10), "w": (0.1, 2)},
            **{"b": (0, 5), "n": (0, 10), "v": (0.1, 2), "c": (-1, 1)},
        },
        constraints=["n - m >= 0.5", "a*w - 2*b*v == 0"],
    ),
]


@dataclass(frozen=True)
class ErrorsInVariables:
    """Moves measurements as little as will put them on an implicit model with unknown parameters.

    The first parameters stand for the `measured` values. The constraints are equalities, given
    as text and as a function that returns their values and Jacobian.
    """

    name: str
    names: list[str]
    measured: Array
    weights: Array
    equations: list[str]
    function: Callable[[Array], tuple[Array, Array]]
    start: Array
    bounds: tuple[Array, Array]

    def cost(self, p: Array) -> float:
        """The cost at `p`, or infinity where `p` is infeasible."""
        residuals = self.weights * (p[: len(self.measured)] - self.measured)
        is_feasible = np.abs(self.function(p)[0]).max() <= 1e-6
        return 0.5 * float(residuals @ residuals) if is_feasible else np.inf

    def solve(self) -> mf.Fit:
        """One local solve on one thread, with the formulas parsed in the call."""
        terms = zip(self.weights, self.names, self.measured, strict=False)
        return mf.least_squares(
            [f"{weight}*({name} - ({value}))" for weight, name, value in terms],
            names=self.names,
            p0=self.start,
            bounds=self.bounds,
            constraints=[f"{equation} == 0" for equation in self.equations],
            starts=1,
            threads=1,
        )


def orthregd(count: int = 50) -> ErrorsInVariables:
    """CUTEst's ORTHREGD (Gulliksson 1990): the circle nearest to points around a cardioid."""
    angles = 2 * np.pi * np.arange(count) / count
    radii = (3.89 + np.cos(angles)) * (1 + 0.2 * np.cos(237.1531 * angles))
    measured, rows = np.r_[radii * np.cos(angles), radii * np.sin(angles)], np.arange(count)

    def function(p: Array) -> tuple[Array, Array]:
        u, v, lift = p[:count] - p[-3], p[count:-3] - p[-2], 1 + p[-1] ** 2
        square = u * u + v * v
        slope, jacobian = 2 * (2 * square - lift**2), np.zeros((count, len(p)))
        jacobian[rows, rows], jacobian[rows, count + rows] = slope * u, slope * v
        jacobian[:, -3:] = np.c_[-slope * u, -slope * v, -4 * square * lift * p[-1]]
        return square * (square - lift**2), jacobian

    squares = [f"((u{i} - a)**2 + (v{i} - b)**2)" for i in rows]
    unbounded = np.full(2 * count + 3, np.inf)
    return ErrorsInVariables(
        "ORTHREGD",
        [f"{axis}{i}" for axis in "uv" for i in rows] + ["a", "b", "c"],
        measured,
        np.ones(2 * count),
        [f"{square}**2 - {square}*(1 + c**2)**2" for square in squares],
        function,
        np.r_[measured, 1, 0, 1],
        (-unbounded, unbounded),
    )


def ex8_4_7() -> ErrorsInVariables:
    """A stirred reactor's rate law from ten runs (Esposito and Floudas 1998), as in MINLPLib."""
    # fmt: off
    runs = {  # the concentrations in, out and of the product; the temperatures in and out
        "feed": [.9871, 1.0003, 1.0039, .9760, 1.0129, 1.0083, 1.0075, .9994, 1.0007, .9973],
        "left": [.8906, .8350, .8255, .8020, .7520, .7193, .6861, .6388, .5970, .5580],
        "made": [.1157, .1380, .1850, .2005, .2420, .2739, .3215, .3741, .3926, .4703],
        "cold": [547.47, 531.77, 512.21, 490.59, 464.67, 438.47, 408.04, 375.56, 340.26, 306.55],
        "hot": [663.48, 676.04, 684.81, 695.47, 703.69, 714.90, 726.09, 735.44, 745.70, 753.94],
    }
    # fmt: on
    measured, weights = np.ravel(list(runs.values())), np.repeat([100.0, 1.0], [30, 20])
    equations = [
        "0.01*(feed# - left#) - k#*left#",
        "k#*left# - 0.01*made#",
        "1000*k#*left# + 0.01*(cold# - hot#)",
        "rate*exp(-energy*(800/hot# - 1)) - k#",
    ]
    rows = np.arange(10)

    def function(p: Array) -> tuple[Array, Array]:
        (feed, left, made, cold, hot, k), (rate, energy) = p[:60].reshape(6, 10), p[60:]
        excess, flux = 800 / hot - 1, k * left
        law = rate * np.exp(-energy * excess)
        blocks = [  # by equation, then by group of ten parameters
            {0: 0.01, 1: -0.01 - k, 5: -left},
            {1: k, 2: -0.01, 5: left},
            {1: 1000 * k, 3: 0.01, 4: -0.01, 5: 1000 * left},
            {4: 800 * energy * law / hot**2, 5: -1.0},
        ]
        jacobian = np.zeros((40, 62))
        for i, block in enumerate(blocks):
            for j, entries in block.items():
                jacobian[10 * i + rows, 10 * j + rows] = entries
        jacobian[30:, 60], jacobian[30:, 61] = law / rate, -excess * law
        values = [
            0.01 * (feed - left) - flux,
            flux - 0.01 * made,
            1000 * flux + 0.01 * (cold - hot),
        ]
        return np.concatenate([*values, law - k]), jacobian

    return ErrorsInVariables(
        "ex8_4_7",
        [f"{name}{i}" for name in [*runs, "k"] for i in rows] + ["rate", "energy"],
        measured,
        weights,
        [equation.replace("#", str(i)) for equation in equations for i in rows],
        function,
        np.r_[measured, np.full(10, 0.01), 0.05, 10],
        (
            np.r_[measured - 3 / weights, np.full(10, -np.inf), 1e-4, 5],
            np.r_[measured + 3 / weights, np.full(10, np.inf), 0.1, 15],
        ),
    )
