"""The workloads' models as NumPy functions, with exact Jacobians.

A Jacobian is built by rows of its transpose: that is the quickest to fill, and MINPACK's layout.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
# A number, or a column with one for each curve.
Value = Any


def gaussian(x: Array, a: Value, m: Value, s: Value) -> Array:
    return a * np.exp(-0.5 * ((x - m) / s) ** 2)


def _differentiate_gaussian(x: Array, a: float, m: float, s: float, rows: Array) -> None:
    z = (x - m) / s
    np.exp(-0.5 * z * z, out=rows[0])
    np.multiply(rows[0], z * (a / s), out=rows[1])
    np.multiply(rows[1], z, out=rows[2])


def peak(x: Array, a: Value, m: Value, s: Value, c: Value) -> Array:
    return gaussian(x, a, m, s) + c


def peak_jacobian(x: Array, a: float, m: float, s: float, c: float) -> Array:
    rows = np.empty((4, x.size))
    _differentiate_gaussian(x, a, m, s, rows)
    rows[3] = 1
    return rows.T


# fmt: off
def mixture(
    x: Array,
    a1: float, m1: float, s1: float,
    a2: float, m2: float, s2: float,
    a3: float, m3: float, s3: float,
) -> Array:
    return gaussian(x, a1, m1, s1) + gaussian(x, a2, m2, s2) + gaussian(x, a3, m3, s3)


def raised_mixture(
    x: Array,
    a1: float, m1: float, s1: float,
    a2: float, m2: float, s2: float,
    a3: float, m3: float, s3: float,
    c: float,
) -> Array:
    return mixture(x, a1, m1, s1, a2, m2, s2, a3, m3, s3) + c
# fmt: on


def mixture_jacobian(x: Array, *p: float) -> Array:
    rows = np.empty((len(p), x.size))
    for j in range(0, len(p), 3):
        _differentiate_gaussian(x, p[j], p[j + 1], p[j + 2], rows[j : j + 3])
    return rows.T


def chlorine(x: Array, a: float, b: float) -> Array:
    return a + (0.49 - a) * np.exp(-b * (x - 8))


def chlorine_jacobian(x: Array, a: float, b: float) -> Array:
    elapsed = x - 8
    decay = np.exp(-b * elapsed)
    return np.array([1 - decay, (a - 0.49) * elapsed * decay]).T


def ringdown(x: Array, a: Value, tau: Value, omega: Value, phi: Value, c: Value) -> Array:
    return a * np.exp(-x / tau) * np.cos(omega * x + phi) + c
