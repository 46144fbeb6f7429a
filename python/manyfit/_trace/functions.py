"""Stand-ins for the NumPy functions and array methods that accept symbolic values.

Each takes the graph and then only the arguments that it honours: any other is refused.
"""

from __future__ import annotations

import itertools
import math
import weakref
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np

from . import ufuncs
from .dispatch import FUNCTIONS, METHODS, call_named, stands_for, stands_for_name
from .field import COMPLEX, FLOAT, INT, Field, join, rearrange, varies
from .graph import Graph
from .stages import stage
from .symbolic import (
    MAX_EXPANDED,
    Array,
    Labelled,
    Mutable,
    Positions,
    Scalar,
    Selected,
    adopt,
    check_expansion,
    holds_symbolic,
    lift,
    pick,
    wrap,
)


def as_array(graph: Graph, value: Any, by_position: bool = False) -> Any:
    return value if type(value) is Array else Array(graph, lift(graph, value, by_position))


# Shape and layout

for _query in ("shape", "ndim", "size"):
    FUNCTIONS[getattr(np, _query)] = partial(lambda name, graph, a: getattr(a, name), _query)
FUNCTIONS[np.iscomplexobj] = lambda graph, a: a.dtype == COMPLEX
FUNCTIONS[np.isrealobj] = lambda graph, a: a.dtype != COMPLEX


def _like(function: Any, graph: Graph, a: Any, *args: Any, **kwargs: Any) -> Any:
    return adopt(graph, function(np.broadcast_to(np.zeros((), a.dtype), a.shape), *args, **kwargs))


FUNCTIONS[np.zeros_like] = FUNCTIONS[np.empty_like] = partial(_like, np.zeros_like)
FUNCTIONS[np.ones_like] = partial(_like, np.ones_like)


@stands_for(np.full_like)
def full_like(graph: Graph, a: Any, fill_value: Any, dtype: Any = None) -> Any:
    result = as_array(graph, _like(np.zeros_like, graph, a, dtype))
    result.overwrite(fill_value)
    return result


def _moving(function: Any, is_view: bool | None) -> Callable[..., Any]:
    def stand_in(graph: Graph, a: Any, *args: Any, **kwargs: Any) -> Any:
        if holds_symbolic([*args, *kwargs.values()]):
            raise TypeError("only the first argument may depend on a parameter")
        if any(type(arg) is str and arg in "AaKk" for arg in (*args, *kwargs.values())):
            graph.refuse("it depends on the order of an array in memory")
        if function is not np.transpose or type(a) is not Scalar:
            a = as_array(graph, a).moved(lambda array: function(array, *args, **kwargs), is_view)
        return a

    return stand_in


_function: Any
for _function in (np.transpose, np.squeeze, np.expand_dims, np.swapaxes, np.moveaxis, np.flip):
    FUNCTIONS[_function] = _moving(_function, is_view=True)
for _function in (np.reshape, np.ravel, np.broadcast_to, np.atleast_1d, np.atleast_2d):
    FUNCTIONS[_function] = _moving(_function, is_view=None)
for _function in (np.roll, np.repeat, np.tile, np.take, np.delete):
    FUNCTIONS[_function] = _moving(_function, is_view=False)
for _name, _is_view in {
    "transpose": True,
    "squeeze": True,
    "swapaxes": True,
    "reshape": None,
    "ravel": None,
    "flatten": False,
    "repeat": False,
    "take": False,
}.items():
    METHODS[_name] = _moving(getattr(np.ndarray, _name), _is_view)


@stands_for(np.split)
def _split(graph: Graph, a: Any, sections: Any, axis: int = 0) -> list[Any]:
    def piece(k: int, array: Any) -> Any:
        return np.split(array, sections, axis)[k]

    sections = np.array(sections)
    count = len(np.split(np.broadcast_to(0, a.shape), sections, axis))
    return [as_array(graph, a).moved(partial(piece, k), is_view=True) for k in range(count)]


def _joining(function: Any, graph: Graph, arrays: Any, *args: Any, **kwargs: Any) -> Array:
    if set(kwargs) - {"axis"} or len(args) > 1:
        raise TypeError("only axis= is supported")
    fields = [lift(graph, array, by_position=True) for array in arrays]
    result = join(graph, fields, lambda pieces: function(pieces, *args, **kwargs))
    ufuncs.checked(graph, result.dtype)
    return Array(graph, result)


for _function in (np.concatenate, np.stack, np.hstack, np.vstack, np.column_stack):
    FUNCTIONS[_function] = partial(_joining, _function)


@stands_for(np.append)
def _append(graph: Graph, arr: Any, values: Any, axis: int | None = None) -> Array:
    return _joining(np.concatenate, graph, (arr, values), axis=axis)


@stands_for("copy")
def _copy_method(graph: Graph, a: Any) -> Any:
    if type(a) is Array:
        return a.moved(lambda array: array, is_view=False)
    if type(a) is Labelled:
        return Labelled(graph, a.field(), a.index)
    return a if type(a) is Scalar else Selected.refuse(graph)


@stands_for(np.copy)
def _copy(graph: Graph, a: Any) -> Array:
    return Array(graph, lift(graph, a, by_position=True))


@stands_for("astype")
def astype(graph: Graph, a: Any, dtype: Any) -> Any:
    field = lift(graph, a)
    if not np.can_cast(field.dtype, ufuncs.checked(graph, np.dtype(dtype))):
        graph.refuse(f"it converts a value that depends on a parameter to {np.dtype(dtype)}")
    return type(a)(graph, field._replace(dtype=np.dtype(dtype)))


@stands_for("fill")
def _fill(graph: Graph, a: Any, value: Any) -> None:
    a.overwrite(value)


@stands_for(np.copyto)
def _copyto(graph: Graph, dst: Any, src: Any) -> None:
    if type(dst) is not Array:
        graph.spilled = True
        graph.refuse("it copies values that depend on a parameter into a plain array")
    dst.overwrite(src)


@stands_for("item")
def _item(graph: Graph, a: Any) -> Any:
    return as_array(graph, a).reshape(1)[0]


@stands_for("tolist")
def _tolist(graph: Graph, a: Any) -> Any:
    return [_tolist(graph, item) for item in a] if a.shape else wrap(graph, lift(graph, a))


# Complex values


def _part(name: str, graph: Graph, val: Any) -> Any:
    if val.dtype != COMPLEX and name == "real":
        return val
    part = call_named(graph, name, val)
    if isinstance(val, Mutable):  # NumPy gives a view
        is_view = type(val) is Array and val.is_view
        part.lent, val.lent = val.lent or is_view or weakref.ref(val), val.lent or weakref.ref(part)
    return part


FUNCTIONS[np.real], FUNCTIONS[np.imag] = partial(_part, "real"), partial(_part, "imag")
stands_for("conj", "conjugate")(lambda graph, a: np.conjugate(a))


@stands_for(np.angle)
def _angle(graph: Graph, z: Any, deg: bool = False) -> Any:
    return np.rad2deg(_angle(graph, z)) if deg else call_named(graph, "angle", z)


@stands_for("view")
def _view(graph: Graph, a: Any, dtype: Any) -> Any:
    if a.dtype != COMPLEX or np.dtype(dtype) != FLOAT:
        raise TypeError("only a view of complex values as floats is supported")
    pairs: Any = np.stack([a.real, a.imag], axis=-1).reshape(*a.shape[:-1], -1)
    a.lend()
    pairs.lend()
    return pairs


# Element by element


@stands_for(np.where, np.nonzero)
def _where(graph: Graph, condition: Any, *choices: Any) -> Any:
    if not choices:
        mask = lift(graph, np.not_equal(condition, 0), by_position=True)
        positions = Positions(graph, mask._replace(dtype=INT), mask)
        return (positions,) if len(mask.shape) == 1 else positions
    x, y = choices
    fields = [lift(graph, value, by_position=True) for value in (condition, x, y)]
    return Array(graph, ufuncs.where(graph, *fields))


@stands_for(np.select)
def _select(graph: Graph, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    result = default
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        result = _where(graph, condition, choice, result)
    return result


@stands_for(np.piecewise)
def piecewise(graph: Graph, x: Any, condlist: Any, funclist: Any, *args: Any, **kw: Any) -> Any:
    x = as_array(graph, x, by_position=True)
    conditions = list(condlist) if type(condlist) in (list, tuple) else [condlist]
    if x.dtype != FLOAT or any(c.dtype != bool or c.shape != x.shape for c in conditions):
        raise TypeError("x must be float64, and the conditions boolean arrays of its shape")
    if len(funclist) == len(conditions) + 1:
        conditions.append(~reduce(np.logical_or, conditions))
    result = as_array(graph, np.zeros(x.shape))
    for condition, piece in zip(conditions, funclist, strict=True):
        result[condition] = piece(x[condition], *args, **kw) if callable(piece) else piece
    return result


@stands_for(np.clip, "clip")
def _clip(graph: Graph, a: Any, a_min: Any = None, a_max: Any = None, **limits: Any) -> Any:
    low, high = limits.pop("min", a_min), limits.pop("max", a_max)
    if limits or (low is None and high is None):
        raise TypeError("only the limits are supported")
    if type(a) is Labelled:
        lift(graph, a)  # pandas clips by rules of its own, so this refuses
    a = a if low is None else np.maximum(a, low)
    return a if high is None else np.minimum(a, high)


@stands_for(np.sinc)
def _sinc(graph: Graph, x: Any) -> Any:
    return call_named(graph, "sinc", x)


stands_for(np.i0)(lambda graph, x: call_named(graph, "i0", x))
for _name in ("polygamma", "spherical_jn"):
    stands_for_name("scipy.special", _name)(
        partial(lambda name, graph, n, x: call_named(graph, name, n, x), _name)
    )


@stands_for(np.isclose)
def _isclose(graph: Graph, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    return (np.abs(a - b) <= atol + rtol * np.abs(b)) & np.isfinite(b) | (a == b)


@stands_for(np.nan_to_num)
def _nan_to_num(
    graph: Graph, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    if x.dtype != FLOAT:
        raise TypeError("only floats are supported")
    largest = np.finfo(float).max
    x = _where(graph, x == math.inf, largest if posinf is None else posinf, x)
    x = _where(graph, x == -math.inf, -largest if neginf is None else neginf, x)
    return _where(graph, np.isnan(x), nan, x)


@stands_for(np.polyval)
def _polyval(graph: Graph, p: Any, x: Any) -> Any:
    x = wrap(graph, lift(graph, x, by_position=True))
    result: Any = np.zeros(x.shape)
    for coefficient in p:
        result = result * x + coefficient
    return result


# Reductions


def _slices(graph: Graph, field: Field, axis: int) -> list[Any]:
    axis = range(len(field.shape))[axis]
    check_expansion(graph, field.shape[axis])
    keys: Sequence[Any] = range(field.shape[axis])
    if axis:
        keys = [(slice(None),) * axis + (k,) for k in keys]
    return [wrap(graph, pick(graph, field, key)) for key in keys]


def _terms(graph: Graph, ufunc: Any, a: Any, axis: int | None) -> list[Any]:
    field = lift(graph, a)
    if ufunc in (np.add, np.multiply) and field.dtype not in (FLOAT, COMPLEX):
        field = field._replace(dtype=np.result_type(field.dtype, INT))
    if axis is None and len(field.shape) != 1:
        field = rearrange(graph, field, np.ravel)
    return _slices(graph, field, axis or 0)


def _running_sum(graph: Graph, ufunc: Any, a: Any, axis: Any) -> Any:
    """The running sum of all of `a` as a stage, if that is what is asked, and `a` is long."""
    is_whole = axis is None or (a.ndim == 1 and axis in (0, -1))
    if ufunc is not np.add or not is_whole or a.dtype not in (FLOAT, COMPLEX):
        return None
    is_long = a.size > min(graph.longest_unrolled_sum, MAX_EXPANDED)
    return (
        stage(graph, "cumsum", 0, [a], a.size)
        if is_long and varies(graph, lift(graph, a))
        else None
    )


def _reduce(ufunc: Any, graph: Graph, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    if ufunc in (np.logical_and, np.logical_or):
        a = np.not_equal(a, 0)
    if not keepdims and (sums := _running_sum(graph, ufunc, a, axis)) is not None:
        return sums[-1]
    result = a
    axes = [None] if axis is None else [range(a.ndim)[k] for k in np.atleast_1d(axis)]
    for k in sorted(axes, key=lambda k: -(k or 0)):
        terms = _terms(graph, ufunc, result, k)
        if not terms and ufunc.identity is not None:
            return ufunc.reduce(np.zeros(a.shape, a.dtype), axis, keepdims=keepdims)
        result = reduce(ufunc, terms)
    if keepdims:
        shape = [1 if axis is None or k in axes else n for k, n in enumerate(a.shape)]
        return np.reshape(result, shape)
    return result


def _reduce_method(ufunc: Any, graph: Graph, a: Any, axis: Any = 0, **options: Any) -> Any:
    if options.pop("dtype", None) is not None:
        raise TypeError("dtype= is not supported")
    return _reduce(ufunc, graph, as_array(graph, a), axis, **options)


def _accumulate(ufunc: Any, graph: Graph, a: Any, axis: int | None = None) -> Any:
    if (sums := _running_sum(graph, ufunc, a, axis)) is not None:
        return sums
    totals = itertools.accumulate(_terms(graph, ufunc, a, axis), ufunc)
    return _joining(np.stack, graph, list(totals), axis=axis or 0)


def _outer_method(ufunc: Any, graph: Graph, a: Any, b: Any) -> Any:
    a, b = as_array(graph, a), as_array(graph, b)
    return ufunc(a[(...,) + (None,) * b.ndim], b)


for _ufunc, _originals in {
    np.add: (np.sum, "sum"),
    np.multiply: (np.prod, "prod"),
    np.maximum: (np.max, np.amax, "max"),
    np.minimum: (np.min, np.amin, "min"),
    np.logical_and: (np.all, "all"),
    np.logical_or: (np.any, "any"),
}.items():
    stands_for(*_originals)(partial(_reduce, _ufunc))
    FUNCTIONS[_ufunc.reduce] = partial(_reduce_method, _ufunc)
for _ufunc in (np.add, np.subtract, np.multiply, np.divide, np.power):
    FUNCTIONS[_ufunc.outer] = partial(_outer_method, _ufunc)
stands_for(np.cumsum, "cumsum")(partial(_accumulate, np.add))
stands_for(np.cumprod, "cumprod")(partial(_accumulate, np.multiply))


@stands_for(np.mean, "mean")
def _mean(graph: Graph, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    total = _reduce(np.add, graph, a, axis, keepdims=keepdims)
    return total / (a.size // total.size)


@stands_for(np.diff)
def _diff(graph: Graph, a: Any, n: int = 1, axis: int = -1) -> Any:
    a = as_array(graph, a, by_position=True)
    before = (slice(None),) * range(a.ndim)[axis]
    for _ in range(n):
        a = a[(*before, slice(1, None))] - a[(*before, slice(None, -1))]
    return a


@stands_for(np.linalg.norm)
def _norm(graph: Graph, x: Any, ord: Any = None, axis: int | None = None) -> Any:
    x = as_array(graph, x, by_position=True)
    x = abs(x) if x.dtype == COMPLEX else astype(graph, x, FLOAT)
    of_vectors = type(axis) is int or x.ndim == 1
    if ord is None or (of_vectors and ord == 2):
        return np.sqrt(np.sum(x * x, axis))
    if of_vectors and ord in (1, math.inf):
        return _reduce(np.add if ord == 1 else np.maximum, graph, abs(x), axis)
    raise TypeError(f"ord={ord!r} is not supported")


@stands_for(np.outer)
def _outer(graph: Graph, a: Any, b: Any) -> Any:
    a, b = (as_array(graph, value, by_position=True).ravel() for value in (a, b))
    return _outer_method(np.multiply, graph, a, b)


@stands_for(np.matmul)
def _matmul(graph: Graph, a: Any, b: Any) -> Any:
    # A real operand is sliced as it is, which spares a snapshot of the whole matrix.
    a, b = (v if type(v) is np.ndarray else as_array(graph, v) for v in (a, b))
    if a.ndim not in (1, 2) or b.ndim not in (1, 2) or a.shape[-1] != b.shape[0]:
        raise ValueError(f"the shapes are {a.shape} and {b.shape}")
    if a.ndim == b.ndim == 1 and a.size > graph.longest_unrolled_sum:
        return np.sum(a * b)
    check_expansion(graph, b.shape[0])
    left = a.T if b.ndim == 1 or a.ndim == 1 else a.T[:, :, None]
    return reduce(np.add, map(np.multiply, left, b))


@stands_for(np.dot, "dot")
def _dot(graph: Graph, a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return as_array(graph, a) * as_array(graph, b)
    return _matmul(graph, a, b)
