"""The starting points, one a row."""

from __future__ import annotations

import secrets
from collections.abc import Callable
from typing import Any

import numpy as np

from .. import _core
from ._arguments import reals, require
from ._errors import NagValueError
from ._result import Floats

_REPEATABLE_SKIP = 100
#: Where an unbounded variable may take either sign, negative values get this weight.
_NEGATIVE_WEIGHT = 1 / 3


def default_starts(npts: int, repeat1: bool, lower: Floats, upper: Floats) -> Floats:
    """Sobol points: uniform between finite bounds, and otherwise from a Cauchy distribution."""
    skip = _REPEATABLE_SKIP if repeat1 else secrets.randbelow(2**30)
    points = np.empty((npts, lower.size))
    _core.sobol(lower.size, skip + 1, points.reshape(-1))
    for u, low, high in zip(points.T, lower.tolist(), upper.tolist(), strict=True):
        if np.isfinite(high - low):
            u[:] = low + u * (high - low)
        else:
            # Most lie near the allowed value nearest to zero, and one in k is about k times as far.
            centre = min(max(0.0, low), high)
            scale = max(1.0, abs(centre))
            first, last = np.arctan([(low - centre) / scale, (high - centre) / scale])
            angle = (1 - u) * first * _NEGATIVE_WEIGHT + u * last
            u[:] = centre + scale * np.tan(np.where(angle < 0, angle / _NEGATIVE_WEIGHT, angle))
    return points


def user_starts(
    start: Callable[..., Any],
    npts: int,
    repeat1: bool,
    bl: Floats,
    bu: Floats,
    data: tuple[Any, ...],
) -> Floats:
    shape = bl.size, npts
    quas = np.zeros(shape, order="F")
    returned = start(quas, repeat1, bl, bu, *data)
    points = reals("the result of start", quas if returned is None else returned)
    if np.squeeze(points).shape != np.squeeze(quas).shape:
        raise NagValueError(f"start returned shape {points.shape}, but (n, npts) is {shape}")
    points = points.reshape(shape)
    require("quas", points, np.isfinite(points), "finite")
    return np.ascontiguousarray(points.T)
