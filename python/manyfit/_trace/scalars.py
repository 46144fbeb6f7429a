"""Stand-ins for what takes plain numbers: built-ins, `math`, `cmath` and `np.vectorize`."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from . import ufuncs
from .branches import joined
from .dispatch import call_named, stands_for_name
from .field import COMPLEX, FLOAT, Field
from .functions import astype
from .graph import Graph
from .symbolic import Array, Scalar, check_expansion, holds_symbolic, lift, real_value
from .wrapper import graph_of


def _number(graph: Graph, value: Any, dtype: np.dtype[Any] = FLOAT) -> Scalar:
    """`float(value)`, or `complex(value)`."""
    field = lift(graph, value)
    if field.shape:
        raise TypeError("only an array without axes can be converted to a number")
    return astype(graph, Scalar(graph, field), dtype)  # type: ignore[no-any-return]


def _extreme(builtin: Any, beats: Any, *args: Any, **kwargs: Any) -> Any:
    """`min` or `max`, which keep the first of equals, and a NaN only if it comes first."""
    if kwargs or not args:
        return builtin(*args, **kwargs)
    items = list(args[0] if len(args) == 1 else args)
    graph = next((item.graph for item in items if type(item) is Scalar), None)
    if graph is None or graph.finished or not all(map(np.isscalar, items)):
        return builtin(items)

    def better(best: Any, item: Any) -> Any:
        if not holds_symbolic([best, item]):
            return builtin(best, item)
        fields = [lift(graph, value) for value in (beats(item, best), item, best)]
        return Scalar(graph, ufuncs.where(graph, *fields))

    return reduce(better, items)


class _NumberType(type):
    """Lets the stand-in for `float` or `complex` serve in `isinstance`, and as a dtype."""

    real: type
    dtype: np.dtype[Any]

    def __call__(cls, *args: Any, **kwargs: Any) -> Any:
        if kwargs or (graph := graph_of(args)) is None:
            return cls.real(*args, **kwargs)
        first, *second = (_number(graph, arg, cls.dtype) for arg in args)
        return np.add(first, np.multiply(1j, *second)) if second else first  # type: ignore[call-overload]

    def __getattr__(cls, name: str) -> Any:
        return getattr(cls.real, name)

    def __instancecheck__(cls, value: Any) -> bool:
        return isinstance(value, cls.real)

    def __eq__(cls, other: object) -> bool:
        return other is cls or other is cls.real

    def __hash__(cls) -> int:
        return hash(cls.real)


BUILTINS: dict[str, Any] = {
    "min": partial(_extreme, min, np.less),
    "max": partial(_extreme, max, np.greater),
    "float": _NumberType("float", (), {"real": float, "dtype": FLOAT}),
    "complex": _NumberType("complex", (), {"real": complex, "dtype": COMPLEX}),
}


def _on_numbers(function: Callable[..., Any], dtype: Any, graph: Graph, *args: Any) -> Any:
    return function(*[_number(graph, arg, dtype) for arg in args])


def _by_name(name: str, graph: Graph, x: Any) -> Any:
    return call_named(graph, name, _number(graph, x))


def _log(x: Any, base: Any = None) -> Any:
    return np.log(x) if base is None else np.log(x) / np.log(base)


_REAL_AND_COMPLEX: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp", "sqrt", "log10", "isnan", "isinf", "isfinite")},
    **{name: getattr(np, name) for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")},
    **{
        f"a{name}": getattr(np, f"arc{name}")
        for name in ("sin", "cos", "tan", "sinh", "cosh", "tanh")
    },
    "log": _log,
}
_REAL: dict[str, Callable[..., Any]] = {
    **{name: getattr(np, name) for name in ("exp2", "expm1", "log2", "log1p", "cbrt", "fabs")},
    **{name: getattr(np, name) for name in ("copysign", "degrees", "radians")},
    "pow": np.power,
    "atan2": np.arctan2,
    "hypot": lambda *sides: reduce(np.hypot, sides, 0.0),
}
for _name, _function in (_REAL_AND_COMPLEX | _REAL).items():
    stands_for_name("math", _name)(partial(_on_numbers, _function, FLOAT))
for _name, _function in (_REAL_AND_COMPLEX | {"phase": np.angle}).items():
    stands_for_name("cmath", _name)(partial(_on_numbers, _function, COMPLEX))
for _name in ("erf", "erfc", "gamma", "lgamma"):
    stands_for_name("math", _name)(partial(_by_name, _name))
stands_for_name("math", "fsum")(lambda graph, terms: sum(terms))


def _captured(function: Any) -> list[Any]:
    """What a function's closure, or a partial application, holds."""
    if type(function) is partial:
        return [*function.args, *function.keywords.values(), *_captured(function.func)]
    values = []
    for cell in getattr(function, "__closure__", None) or ():
        with contextlib.suppress(ValueError):  # not yet assigned
            values.append(cell.cell_contents)
    return values


def vectorized(
    graph: Graph, real: Any, function: Any, at_once: bool, /, *args: Any, **kwargs: Any
) -> Any:
    """Calls `real`, a result of `np.vectorize`, whose function is to be traced as `function`.

    `at_once` calls that with numbers that stand for whole arrays. Otherwise it gets each point.
    """
    given = [*args, *kwargs.values()]
    if graph.finished or graph_of([*given, *_captured(real.pyfunc)]) is None:
        return real(*args, **kwargs)
    if real.signature or any(np.dtype(kind) not in (FLOAT, COMPLEX) for kind in real.otypes or ""):
        graph.refuse("it gives np.vectorize a signature, or otypes other than float")
    keys = [*range(len(args)), *kwargs]
    fields = {
        k: lift(graph, given[k], True) for k, key in enumerate(keys) if key not in real.excluded
    }
    shape = np.broadcast_shapes(*(field.shape for field in fields.values()))

    def at(numbers: dict[int, Any]) -> Field:
        items = [numbers.get(k, value) for k, value in enumerate(given)]
        named = dict(zip(kwargs, items[len(args) :], strict=True))
        result = joined(graph, lambda: lift(graph, function(*items[: len(args)], **named)))
        if result.shape:
            graph.refuse("it vectorizes a function that returns an array")
        return result._replace(dtype=np.result_type(result.dtype, FLOAT))

    if at_once and all(isinstance(field.nodes, int) for field in fields.values()):
        numbers = {k: Scalar(graph, field._replace(shape=())) for k, field in fields.items()}
        plain = {k: given[k] for k in fields if np.isscalar(given[k])}
        graph.spilled = True  # if this fails, the last attempt goes point by point
        outer, graph.hides_arrays = graph.hides_arrays, True
        try:
            return Array(graph, at(numbers | plain)._replace(shape=shape))
        finally:
            graph.hides_arrays = outer

    check_expansion(graph, math.prod(shape))
    arrays = {}
    for k, field in fields.items():
        known = real_value(given[k])
        arrays[k] = np.broadcast_to(Array(graph, field) if known is None else known, shape)
    points = (at({k: array[index] for k, array in arrays.items()}) for index in np.ndindex(shape))
    return np.reshape(Array(graph, lift(graph, [Scalar(graph, field) for field in points])), shape)
