"""Checks the keywords that steer a search, and names them as the extension does."""

from __future__ import annotations

import numbers
import operator
import secrets
from collections.abc import Sequence
from typing import Any

import numpy as np

from .._options import OptionStore
from .arrays import is_pandas, real_array, real_number

Settings = dict[str, Any]

_LARGEST = 2**62


def read(
    names: Sequence[str],
    starts: Any,
    keep: Any,
    seed: Any,
    threads: Any,
    time_limit: Any,
    absolute_sigma: Any,
    options: Any,
) -> Settings:
    settings: Settings = {"keep": count("keep", keep), "seed": _seed(seed)}
    if isinstance(starts, int | np.integer):
        settings["start_count"] = count("starts", starts)
    elif starts is not None:
        settings["start_points"] = _points(starts, names)
    if threads is not None:
        settings["threads"] = count("threads", threads)
    if time_limit is not None:
        settings["time_limit"] = seconds = real_number("time_limit", time_limit)
        if not seconds >= 0:
            raise ValueError(f"time_limit is {time_limit}, but must be a number of seconds")
    if absolute_sigma:
        settings["absolute_sigma"] = True
    if options is not None:
        store = OptionStore(options)
        settings |= store.solver_settings()
        if store.explicit().keys() - settings.keys():
            settings["steering"] = store
    return settings


def count(name: str, value: Any) -> int:
    if type(value) is not int:
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError(f"{name} is {value!r}, but must be a whole number")
        value = operator.index(value)
    if value < 1:
        raise ValueError(f"{name} is {value}, but must be at least 1")
    return min(int(value), _LARGEST)


def _seed(seed: Any) -> int:
    if seed is None:
        return secrets.randbits(64)
    if not isinstance(seed, int | np.integer):
        raise TypeError(f"seed is {seed!r}, but must be a whole number, or None for a fresh one")
    if seed < 0:
        raise ValueError(f"seed is {seed}, but must not be negative")
    return int(seed) % 2**64


def _points(starts: Any, names: Sequence[str]) -> Any:
    n = len(names)
    if is_pandas(starts) and set(names) == set(starts.keys()):
        starts = starts[list(names)]
    points = real_array("starts", starts)
    if points.ndim == 0:
        raise TypeError(f"starts is {starts!r}, but must be a whole number or an array of points")
    is_vector = points.ndim == 1 and (n == 1 or len(points) == n)
    if points.size == 0 or not (is_vector or points.shape[1:] == (n,)):
        raise ValueError(
            f"starts has shape {points.shape}, but must have shape (k, {n}): a row for each start"
        )
    return points.reshape(-1)
