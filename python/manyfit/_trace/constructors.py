"""Stand-ins for the NumPy functions that offer no hook: `np.array`, `np.zeros` and their kin."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from .field import FLOAT
from .functions import as_array, astype, full_like, piecewise
from .graph import Graph
from .symbolic import Array, Mutable, adopt, holds_symbolic

_CONVERTERS = ("array", "asarray", "asanyarray", "ascontiguousarray")
_ALLOCATORS = ("zeros", "ones", "empty", "zeros_like", "ones_like", "empty_like")
# These look for hooks on their arguments, but not inside a list.
_TAKE_LISTS = (
    *("sum", "mean", "prod", "cumsum", "max", "min", "dot", "matmul", "outer", "reshape"),
    *("interp", "convolve", "correlate"),
)
NAMES = {*_CONVERTERS, *_ALLOCATORS, *_TAKE_LISTS, "full", "full_like", "piecewise"}


def construct(graph: Graph, scratch: bool, name: str, /, *args: Any, **kwargs: Any) -> Any:
    """Calls NumPy's function `name`. With `scratch`, a new array can later hold symbolic values."""
    original = getattr(np, name)
    if graph.finished or not args:
        return original(*args, **kwargs)
    if name in _TAKE_LISTS:
        return original(*[_stacked(graph, arg) for arg in args], **kwargs)
    if name in _CONVERTERS and holds_symbolic(args[0]) and set(kwargs) <= {"dtype"}:
        return _convert(graph, name, *args, **kwargs)
    if name in ("full", "full_like") and holds_symbolic(args[1:2]):
        like = np.broadcast_to(0.0, args[0]) if name == "full" else args[0]
        return full_like(graph, as_array(graph, like, by_position=True), *args[1:], **kwargs)
    if name == "piecewise" and scratch:
        return piecewise(graph, *args, **kwargs)
    result = original(*args, **kwargs)
    is_fresh = name not in _CONVERTERS or (name == "array" and "copy" not in kwargs)
    return adopt(graph, result) if scratch and is_fresh else result


def _stacked(graph: Graph, value: Any) -> Any:
    is_list = type(value) in (list, tuple)
    return as_array(graph, value) if is_list and holds_symbolic(value) else value


def _convert(graph: Graph, name: str, value: Any, dtype: Any = None) -> Any:
    if type(value) is Array and (real := value.known()) is not None:
        if dtype is not None and np.dtype(dtype) != FLOAT:
            return np.array(real, dtype)
        array: Any = value
    else:
        array = as_array(graph, value, by_position=True)
    if dtype is not None and np.dtype(dtype) != array.dtype:
        return astype(graph, array, dtype)
    if name == "array":
        return np.copy(array)
    if array is not value and isinstance(value, Mutable):
        array.lent = value.lent = True
    return array.moved(np.atleast_1d, None) if name == "ascontiguousarray" else array


class RowJoiner:
    """Stands for `np.r_`."""

    def __getitem__(self, key: Any) -> Any:
        items = key if type(key) is tuple else (key,)
        if not holds_symbolic(items) or any(type(item) in (str, slice) for item in items):
            return np.r_[key]
        at_least_1d: Callable[[Any], Any] = np.atleast_1d
        return np.concatenate([i if type(i) in (list, tuple) else at_least_1d(i) for i in items])


def polyval(x: Any, c: Any, tensor: bool = True) -> Any:
    if not holds_symbolic([x, c]) or type(x) in (list, tuple) or not all(map(np.isscalar, c)):
        return polynomial.polyval(x, c, tensor)
    result = c[-1] + x * 0.0
    for coefficient in c[-2::-1]:
        result = coefficient + result * x
    return result
