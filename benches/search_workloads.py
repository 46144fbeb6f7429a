"""Batches to be fitted with no guess. Truths are uniform, and noise is Gaussian and seeded."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from models import Array

Span = tuple[float, float]
PEAK = "a*exp(-0.5*((x - m)/s)**2)"
TURN = (-np.pi, np.pi)


@dataclass(frozen=True)
class Blind:
    formula: str
    x: dict[str, Array]
    truths: dict[str, Span]  # in the order of the formula
    noise: float
    bounds: dict[str, Span] = field(default_factory=dict)
    blank_every: int = 0  # every so many curves have no signal, and need not be solved

    @property
    def function(self) -> Callable[..., Array]:
        """The formula as SciPy takes it. It ignores its first argument."""
        scope: dict[str, Any] = vars(np) | self.x
        function: Callable[..., Array] = eval(
            f"lambda _, {', '.join(self.truths)}: {self.formula}", scope
        )
        return function

    def draw(self, count: int, seed: int = 0) -> tuple[Array, Array]:
        """The truths, and the curves."""
        rng = np.random.default_rng(seed)
        truth = rng.uniform(*np.transpose(list(self.truths.values())), (count, len(self.truths)))
        if self.blank_every:
            truth[:: self.blank_every, 0] = 0
        clean = self.function(None, *truth.T[..., None])
        return truth, clean + rng.normal(0, self.noise, clean.shape)

    def costs(self, values: Array, y: Array) -> Array:
        costs: Array = 0.5 * np.sum((self.function(None, *values.T[..., None]) - y) ** 2, axis=1)
        return costs


def grid(count: int, last: float = 10) -> dict[str, Array]:
    return {"x": np.linspace(0, last, count)}


_WANDERING = {"a": (1, 3), "m": (1, 9), "s": (0.2, 1.4), "c": (0, 0.5)}
_PIXELS = dict(zip("uv", np.indices((9, 9), float).reshape(2, -1), strict=True))

# The search's constants were chosen on these.
TUNED = {
    "decay": Blind(
        "a*exp(-x/tau) + c", grid(40), {"a": (3, 7), "tau": (0.3, 6), "c": (0, 2)}, 0.15
    ),
    "wandering": Blind(f"{PEAK} + c", grid(64), _WANDERING, 0.15),
    "sparse": Blind(f"{PEAK} + c", grid(64), _WANDERING, 0.15, blank_every=3),
    "spots": Blind(
        "a*exp(-0.5*((u - m)**2 + (v - n)**2)/s**2) + c",
        _PIXELS,
        {"a": (100, 300), "m": (2.5, 5.5), "n": (2.5, 5.5), "s": (1, 1.5), "c": (5, 15)},
        6,
    ),
    "ivim": Blind(
        "S*(f*exp(-x*P) + (1 - f)*exp(-x*D))",
        {"x": np.array([0, 10, 20, 30, 50, 80, 100, 200, 400, 600, 800.0])},
        {"S": (0.9, 1.1), "f": (0.05, 0.4), "P": (0.01, 0.08), "D": (0.0005, 0.002)},
        1 / 30,
        {"S": (0.5, 1.5), "f": (0, 1), "P": (0.005, 0.2), "D": (0, 0.005)},
    ),
    "ringdown": Blind(
        "a*exp(-x/tau)*cos(w*x + p) + c",
        grid(128),
        {"a": (1, 3), "tau": (2, 10), "w": (1, 18), "p": TURN, "c": (-0.5, 0.5)},
        0.1,
        {
            "a": (0.1, 5),
            "tau": (0.5, 20),
            "w": (0.5, 20),
            "p": (-2 * np.pi, 2 * np.pi),
            "c": (-1, 1),
        },
    ),
    "doublet": Blind(
        f"{PEAK} + b*exp(-0.5*((x - n)/w)**2) + c",
        grid(128),
        {"a": (1, 3), "m": (1, 5), "s": (0.2, 0.8), "b": (0.5, 2), "n": (5, 9), "w": (0.2, 0.8)}
        | {"c": (0, 0.5)},
        0.1,
    ),
    "fringes": Blind(
        "a*(1 + v*cos(w*x + p))*exp(-((x - 5)/s)**2)",
        grid(150),
        {"a": (1, 2), "v": (0.3, 0.9), "w": (3, 20), "p": TURN, "s": (2, 4)},
        0.05,
    ),
}

# These were first run after that.
HELD_OUT = {
    "bolus": Blind(
        "a*x**b*exp(-x/t)",
        {"x": np.linspace(0.1, 12, 60)},
        {"a": (1, 3), "b": (1, 3), "t": (0.8, 2)},
        0.1,
    ),
    "ellipse": Blind(
        "a*exp(-0.5*((u - m)/s)**2 - 0.5*((v - n)/t)**2) + c",
        _PIXELS,
        {"a": (100, 300), "m": (3, 5), "s": (0.8, 2), "n": (3, 5), "t": (0.8, 2), "c": (5, 15)},
        6,
    ),
    "dip": Blind(
        "c + b*x - a/(1 + ((x - m)/g)**2)",
        grid(100),
        {"c": (4, 5), "b": (-0.1, 0.1), "a": (0.5, 2), "m": (1, 9), "g": (0.1, 0.6)},
        0.08,
    ),
    "edge": Blind(
        "c + b*x + a*arctan((x - m)/g)",
        grid(80),
        {"c": (1, 2), "b": (-0.1, 0.1), "a": (0.3, 1), "m": (2, 8), "g": (0.1, 0.6)},
        0.05,
    ),
    "stretched": Blind(
        "a*exp(-(x/t)**b) + c",
        {"x": np.geomspace(0.01, 100, 50)},
        {"a": (1, 3), "t": (0.3, 5), "b": (0.4, 1), "c": (0, 1)},
        0.03,
    ),
    "chirp": Blind(
        "a*sin(w*x + k*x**2 + p)",
        grid(200),
        {"a": (1, 2), "w": (2, 8), "k": (0.1, 0.6), "p": TURN},
        0.2,
    ),
    "lifetimes": Blind(
        "a*exp(-x/s) + b*exp(-x/t) + c",
        grid(200, 25),
        {"a": (500, 1000), "s": (0.3, 1), "b": (200, 500), "t": (3, 6), "c": (5, 20)},
        5,
    ),
}
