"""Records NumPy's and SciPy's ufuncs as the graph's operations."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from .field import BOOL, COMPLEX, FLOAT, INT, Field, combine
from .graph import Graph

_COMPARISONS = {"less", "less_equal", "greater", "greater_equal", "equal", "not_equal"}
_NATIVE = _COMPARISONS | {
    *("negative", "absolute", "sign", "square", "sqrt", "cbrt"),
    *("exp", "expm1", "log", "log1p", "log2", "log10", "erf", "erfc", "expit"),
    *("sin", "cos", "tan", "arcsin", "arccos", "arctan"),
    *("sinh", "cosh", "tanh", "arcsinh", "arccosh", "arctanh"),
    *("add", "subtract", "multiply", "divide", "power", "arctan2", "hypot", "minimum", "maximum"),
    *("copysign", "ndtr", "log_ndtr", "ndtri", "erfinv", "logit", "xlogy", "xlog1py", "owens_t"),
    *("wofz", "voigt_profile", "erfcx", "dawsn", "expi", "exp1", "stdtr"),
    *("gamma", "gammaln", "loggamma", "psi", "beta", "betaln", "gammainc", "gammaincc"),
    *("j0", "j1", "y0", "y1", "i0", "i1", "i0e", "i1e", "k0", "k1", "k0e", "k1e"),
    *("jv", "yv", "yn", "iv", "ive", "kv", "kve", "kn"),
}
# What an operation means when all its operands are booleans.
_ON_BOOLEANS = {
    "add": "logical_or",
    "multiply": "logical_and",
    "invert": "logical_not",
    "bitwise_and": "logical_and",
    "bitwise_or": "logical_or",
    "bitwise_xor": "logical_xor",
}
# Operations that give the same on integers as on floats.
_ON_INTEGERS = {
    *("add", "subtract", "multiply", "negative", "positive"),
    *("absolute", "sign", "square", "minimum", "maximum"),
}

# NumPy's ufuncs that are one operation, and give floats when given floats.
ARITHMETIC = {
    getattr(np, name): name
    for name in _NATIVE - _COMPARISONS
    if isinstance(vars(np).get(name), np.ufunc)
}


def truth(g: Graph, x: int) -> int:
    """1.0 where x is not zero, and otherwise 0.0."""
    if g.ops[x] in _COMPARISONS or g.ops[x].startswith("logical_"):
        return x
    return g.apply("not_equal", x, g.const(0.0))


def _isnan(g: Graph, x: int) -> int:
    return g.apply("not_equal", x, x)


def _scaled(factor: float) -> Callable[[Graph, int], int]:
    return lambda g, x: g.apply("multiply", x, g.const(factor))


def _heaviside(g: Graph, x: int, at_zero: int) -> int:
    zero = g.const(0.0)
    step = g.apply("maximum", g.apply("sign", x), zero)  # keeps a NaN
    return g.apply("where", g.apply("equal", x, zero), at_zero, step)


def _logaddexp(g: Graph, x: int, y: int) -> int:
    # One comparison picks both terms, so the derivative is right at x == y too.
    x_leads = g.apply("greater", x, y)
    high, low = g.apply("where", x_leads, x, y), g.apply("where", x_leads, y, x)
    gap = g.apply("subtract", low, high)
    total = g.apply("add", high, g.apply("log1p", g.apply("exp", gap)))
    return g.apply("where", _isnan(g, gap), g.apply("add", x, y), total)  # equal infinities


def _skipping_nan(op: str) -> Callable[[Graph, int, int], int]:
    return lambda g, x, y: g.apply(
        "where", _isnan(g, x), y, g.apply("where", _isnan(g, y), x, g.apply(op, x, y))
    )


def as_complex(g: Graph, x: int) -> int:
    return x if x in g.complex else g.apply("complex", x, g.const(0.0))


_LOWERED: dict[str, Callable[..., int]] = {
    "positive": lambda g, x: x,
    "conjugate": lambda g, x: g.apply("conjugate", x) if x in g.complex else x,
    "fabs": lambda g, x: g.apply("absolute", x),
    "reciprocal": lambda g, x: g.apply("divide", g.const(1.0), x),
    "exp2": lambda g, x: g.apply("power", g.const(2.0), x),
    "exp10": lambda g, x: g.apply("power", g.const(10.0), x),
    "float_power": lambda g, x, y: g.apply("power", x, y),
    "deg2rad": _scaled(math.pi / 180),
    "radians": _scaled(math.pi / 180),
    "rad2deg": _scaled(180 / math.pi),
    "degrees": _scaled(180 / math.pi),
    "heaviside": _heaviside,
    "logaddexp": _logaddexp,
    "fmin": _skipping_nan("minimum"),
    "fmax": _skipping_nan("maximum"),
    "_lambertw": lambda g, z, branch, tolerance: g.apply("lambertw", z, branch),
    "isnan": _isnan,
    "isinf": lambda g, x: g.apply("equal", g.apply("absolute", x), g.const(math.inf)),
    "isfinite": lambda g, x: g.apply("less", g.apply("absolute", x), g.const(math.inf)),
    "logical_not": lambda g, x: g.apply("logical_not", truth(g, x)),
    "logical_and": lambda g, x, y: g.apply("logical_and", truth(g, x), truth(g, y)),
    "logical_or": lambda g, x, y: g.apply("logical_or", truth(g, x), truth(g, y)),
    "logical_xor": lambda g, x, y: g.apply("not_equal", truth(g, x), truth(g, y)),
}


def record(graph: Graph, ufunc: Any, fields: Sequence[Field]) -> Field:
    """The field that `ufunc(*fields)` gives."""
    name: str = ufunc.__name__
    dtype = FLOAT
    if ufunc not in ARITHMETIC or any(field.dtype != FLOAT for field in fields):
        name, dtype = _resolve(graph, ufunc, fields)
    if not _is_known(ufunc):
        graph.refuse(f"it applies a ufunc of its own, {name}, to a parameter")
    if dtype == COMPLEX:  # the square root of a real node would be real
        is_complex = [field.dtype == COMPLEX for field in fields]
        k = is_complex.index(True) if any(is_complex) else 0
        fields = [
            *fields[:k],
            combine(graph, partial(as_complex, graph), [fields[k]], dtype),
            *fields[k + 1 :],
        ]
    build = partial(graph.apply, name) if name in _NATIVE else partial(_LOWERED[name], graph)
    return combine(graph, build, fields, dtype)


def where(graph: Graph, condition: Field, yes: Field, no: Field) -> Field:
    def build(c: int, a: int, b: int) -> int:
        if graph.ops[c] == "const":
            return a if graph.numbers[c] else b
        return graph.apply("where", truth(graph, c), a, b)

    dtype = checked(graph, np.result_type(yes.dtype, no.dtype))
    return combine(graph, build, (condition, yes, no), dtype)


def folded(graph: Graph, roots: list[int]) -> list[int]:
    """The same nodes with their constants worked out, as NumPy does in real arrays."""
    new: dict[int, int] = {}
    values: dict[int, Any] = {}
    for node in graph.reachable(roots):
        op, operands = graph.ops[node], [new[operand] for operand in graph.operands[node]]
        function = complex if op == "complex" else vars(np).get(op)
        if op == "const":
            new[node], values[node] = node, graph.numbers[node]
        elif function and operands and all(operand in values for operand in operands):
            value = function(*[values[operand] for operand in operands])
            real, imag = graph.const(float(np.real(value))), graph.const(float(np.imag(value)))
            new[node] = graph.apply("complex", real, imag) if np.imag(value) else real
            values[new[node]] = value if np.imag(value) else graph.numbers[real]
        else:
            new[node] = graph.apply(op, *operands) if operands else node
    return [new[root] for root in roots]


def checked(graph: Graph, dtype: np.dtype[Any]) -> np.dtype[Any]:
    """Refuses the types that round or wrap where float64 does not."""
    if dtype not in (FLOAT, COMPLEX, BOOL, INT):
        graph.refuse(f"it computes in {dtype}, and compiled models use float64")
    return dtype


def _resolve(graph: Graph, ufunc: Any, fields: Sequence[Field]) -> tuple[str, np.dtype[Any]]:
    """The operation and the type of result that NumPy picks for these operands."""
    name = ufunc.__name__
    if all(field.dtype == BOOL for field in fields):
        name = _ON_BOOLEANS.get(name, name)
    if name not in _NATIVE and name not in _LOWERED:
        graph.refuse(f"it applies {name} to a parameter, and that function cannot be compiled")
    dtype = checked(graph, ufunc(*[np.empty(0, field.dtype) for field in fields]).dtype)
    if dtype == INT and name not in _ON_INTEGERS:
        graph.refuse(f"it applies {name} to integers that depend on a parameter")
    return name, dtype


def _is_known(ufunc: Any) -> bool:
    homes = (np, sys.modules.get("scipy.special._ufuncs"), sys.modules.get("scipy.special"))
    return any(getattr(home, ufunc.__name__, None) is ufunc for home in homes)
