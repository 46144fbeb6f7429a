"""Models that need special functions or complex numbers, with no guess, against lmfit with one.

The data are drawn from fits to a measured Raman spectrum of a glass and to a battery's impedance.
With `MANYFIT_FIELD_DATA` naming a folder of `raman_glass.csv` and `eis_battery.csv`, each with a
header and the columns x, y or f, Re z, Im z, those are fitted instead.
"""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import lmfit
import numpy as np
from scipy import special

import manyfit as mf
from models import Array
from report import Row, duration, speedup
from timing import Plan

# Area, centre, σ and γ of each band, then the baseline's level and slope.
BANDS = [
    *(2.4e5, 945, 20, 1),
    *(1.6e6, 1070, 52, 1),
    *(7.4e5, 1080, 16, 13),
    *(1.7e5, 1170, 38, 1),
    *(3400, -7),
]
CIRCUIT = [0.0165, 0.0053, 0.22, 0.0092, 0.14, 1260, 2.8]


def spectrum(x: Array, *p: float) -> Any:
    bands = (p[k] * special.voigt_profile(x - p[k + 1], p[k + 2], p[k + 3]) for k in (0, 4, 8, 12))
    return sum(bands) + p[16] + p[17] * (x - 1075)


def circuit(f: Array, *p: float) -> Any:
    """A resistor, an RC element, and one with a finite Warburg element."""
    r0, r1, c1, r2, warburg, tau, c2 = p
    s = 2j * np.pi * f
    depth = np.sqrt(s * tau)
    return r0 + 1 / (1 / r1 + s * c1) + 1 / (1 / (r2 + warburg / (depth * np.tanh(depth))) + s * c2)


def raman(plan: Plan) -> Iterator[Row]:
    x = np.linspace(850, 1300, 562)
    y = spectrum(x, *BANDS) + np.random.default_rng(0).normal(0, 65, x.size)
    if (table := measured("raman_glass")) is not None:
        x, y = table.T
    bounds = [0, 850, 2, 0] * 4 + [-np.inf] * 2, [np.inf, 1300, 100, 100] * 4 + [np.inf] * 2
    # What one would read off a plot.
    guess = [*(3e5, 950, 20, 5), *(1e6, 1050, 40, 5), *(1e6, 1085, 20, 10), *(2e5, 1160, 30, 5)]
    guess += [3000, -5]
    ours, theirs = plan.alternate(
        lambda: mf.fit(spectrum, x, y, bounds=bounds, threads=1, compile=True),
        lambda: by_lmfit(spectrum, x, y, guess, bounds),
    )
    yield speedup(
        "four Voigt bands, no guess",
        "lmfit from a good guess",
        ours.seconds,
        theirs.seconds,
        required=1,
        faults=worse_than(ours.result.cost, theirs.result),
    )


def impedance(plan: Plan) -> Iterator[Row]:
    f = np.geomspace(3e-3, 1.3e3, 57)
    z = circuit(f, *CIRCUIT) + np.random.default_rng(0).normal(0, 3.5e-4, (f.size, 2)) @ [1, 1j]
    if (table := measured("eis_battery")) is not None:
        table = table[table[:, 2] < 0]  # the circuit has no inductor
        f, z = table[:, 0], table[:, 1] + 1j * table[:, 2]
    bounds = [0] * len(CIRCUIT), [np.inf] * len(CIRCUIT)
    ours, theirs = plan.alternate(
        lambda: mf.fit(circuit, f, z, bounds=bounds, threads=1, compile=True),
        lambda: by_lmfit(circuit, f, z, CIRCUIT, bounds),
    )
    yield Row(
        "an equivalent circuit, no guess",
        "lmfit from the true values",
        ours.seconds,
        duration(ours.seconds),
        duration(theirs.seconds),
        unit=" s",
        required=0.2,
        at_most=True,
        faults=worse_than(ours.result.cost, theirs.result),
    )


def measured(name: str) -> Array | None:
    folder = os.environ.get("MANYFIT_FIELD_DATA")
    return np.loadtxt(Path(folder, f"{name}.csv"), delimiter=",", skiprows=1) if folder else None


def by_lmfit(
    model: Callable[..., Any], x: Array, y: Any, guess: Sequence[float], bounds: Any
) -> float:
    """The cost that lmfit reaches, with its default method."""
    parameters = lmfit.Parameters()
    for j, (value, low, high) in enumerate(zip(guess, *bounds, strict=True)):
        parameters.add(f"p{j}", value, min=low, max=high)
    result = lmfit.minimize(
        lambda p: (model(x, *p.valuesdict().values()) - y).view(float), parameters
    )
    return float(result.chisqr) / 2


def worse_than(ours: float, theirs: float) -> list[str]:
    return [f"cost {ours:.9g} against {theirs:.9g}"] if ours > theirs * (1 + 1e-6) else []
