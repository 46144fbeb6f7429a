"""Interpolation: `np.interp`, and the interpolators and splines of SciPy.

At an argument that depends on a parameter, an interpolator is a table of polynomials. In values
that do, it is linear: a sum over the interpolators of the unit vectors.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .dispatch import call_named, stands_for, stands_for_name
from .field import FLOAT, Field, combine, varies
from .graph import Graph
from .stages import stage
from .symbolic import Array, holds_symbolic, lift, real_value, wrap
from .wrapper import Wrapper, graph_of

# The most values that get a term each: in a linear table, which has another way, and in a spline.
_FEW_VALUES = 64
_MOST_VALUES = 1024
# The most numbers in the columns or tables of all those terms together.
_MOST_ENTRIES = 1 << 22


def _lookup(graph: Graph, breakpoints: Any, coefficients: Any, x: Any) -> Any:
    """A table at `x`. `coefficients` has a row for each power, from the highest down."""
    if np.iscomplexobj(coefficients):
        real, imag = (_lookup(graph, breakpoints, f(coefficients), x) for f in (np.real, np.imag))
        return real + 1j * imag
    op = graph.table(breakpoints, np.transpose(coefficients))
    return wrap(graph, combine(graph, partial(graph.apply, op), [lift(graph, x, True)], FLOAT))


def _outside(x: Any, ends: Any, inside: Any, below: Any, above: Any) -> Any:
    inside = inside if below is None else np.where(x < ends[0], below, inside)
    return inside if above is None else np.where(x > ends[-1], above, inside)


def _unmoved(graph: Graph, points: Any) -> tuple[NDArray[Any], Callable[[Any], Any]] | None:
    """If `points` are fixed ones that parameters shift and scale: those, and the way back."""
    if (real := real_value(points)) is not None:
        return np.asarray(real, float), lambda x: x
    field = lift(graph, points, by_position=True)
    if not isinstance(field.nodes, int):
        return None
    op, operands = graph.ops[field.nodes], graph.operands[field.nodes]
    if op == "data":
        return np.broadcast_to(graph.arrays[field.nodes], field.shape), lambda x: x
    is_moving = [graph.varies[node] for node in operands]
    undo: Any = {
        ("add", True, False): np.subtract,
        ("add", False, True): np.subtract,
        ("subtract", True, False): np.add,
        ("subtract", False, True): lambda x, amount: amount - x,
        ("multiply", True, False): np.divide,
        ("multiply", False, True): np.divide,
        ("divide", True, False): np.multiply,
    }.get((op, *is_moving))  # type: ignore[arg-type]
    if undo is None:
        return None
    rows, number = operands if is_moving[0] else operands[::-1]
    if (inner := _unmoved(graph, Array(graph, field._replace(nodes=rows)))) is None:
        return None
    return inner[0], lambda x: inner[1](undo(x, wrap(graph, Field((), number, FLOAT))))


def _real_or_array(graph: Graph, value: Any) -> Any:
    real = real_value(value)
    return Array(graph, lift(graph, value, by_position=True)) if real is None else np.asarray(real)


@stands_for(np.interp)
def _interp(graph: Graph, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None) -> Any:
    x, xp, fp = (_real_or_array(graph, value) for value in (x, xp, fp))
    if xp.ndim != 1 or xp.shape != fp.shape or xp.size < 2:
        raise ValueError("xp and fp must be vectors of one length")
    if (unmoved := _unmoved(graph, xp)) is not None:
        points, back = unmoved
        step = -1 if holds_symbolic(xp) and points[0] > points[-1] else 1
        inside = _linear(graph, back(x), points[::step], fp[::step])
    elif xp.size <= _FEW_VALUES:
        ramps = (np.clip((x - xp[k]) / (xp[k + 1] - xp[k]), 0, 1) for k in range(xp.size - 1))
        inside = sum(((fp[k + 1] - fp[k]) * ramp for k, ramp in enumerate(ramps)), fp[0])
    else:
        raise ValueError(f"parameters may shift or scale xp, or move at most {_FEW_VALUES} points")
    return _outside(x, xp, inside, left, right)


def _linear(graph: Graph, x: Any, points: NDArray[Any], values: Any) -> Any:
    """Linear interpolation between fixed points, which is constant beyond them."""
    if not holds_symbolic(values):
        if not holds_symbolic(x):
            return np.interp(x, points, values)
        # A constant piece at each end carries on the end's value.
        span, gaps = points[-1] - points[0], np.diff(points)
        slopes = np.diff(values * 1.0) / np.where(gaps == 0, 1, gaps)
        breakpoints = np.r_[points[0] - span / points.size, points, points[-1] + span / points.size]
        return _lookup(graph, breakpoints, [np.r_[0, slopes, 0], np.r_[values[0], values]], x)
    if points.size <= _FEW_VALUES and not varies(graph, values.field()):
        units = np.eye(points.size)
        return sum(values[k] * _linear(graph, x, points, unit) for k, unit in enumerate(units))
    place = _linear(graph, x, points, np.arange(float(points.size)))
    if holds_symbolic(x):
        before = np.minimum(call_named(graph, "floor", place), points.size - 2)
        taken = (stage(graph, "take", 0, [values, before + k], x.size) for k in (0, 1))
        left, right = (vector.reshape(x.shape) for vector in taken)
    else:
        before = np.minimum(place.astype(int), points.size - 2)
        left, right = values[before], values[before + 1]
    return left + (place - before) * (right - left)


def _polynomials(graph: Graph, knots: Any, degree: int, spline: Any, x: Any, nu: int) -> Any:
    """Derivative `nu` of a spline, from its Taylor series at each knot: `spline(knot, order)`."""
    # The last knot gets a piece too, so that an argument clipped to it gives SciPy's very value.
    knots = np.unique(knots)
    orders = range(degree - nu, -1, -1)
    series = [np.ravel(spline(knots, nu + k)) / math.factorial(k) for k in orders]
    if nu < 0 or not series or len(series[0]) != len(knots):
        raise ValueError("only splines with one value at each point are supported")
    return _lookup(graph, np.r_[knots, 2 * knots[-1] - knots[-2]], series, x)


def _spline(graph: Graph, spline: Any, x: Any, nu: int = 0, extrapolate: Any = None) -> Any:
    """A `PPoly` or a `BSpline`."""
    if hasattr(spline, "t"):
        degree, knots = spline.k, spline.t[spline.k : len(spline.t) - spline.k]
    else:
        degree, knots = len(spline.c) - 1, np.sort(spline.x)
    extrapolate = spline.extrapolate if extrapolate is None else extrapolate
    if extrapolate == "periodic":
        x = knots[0] + call_named(graph, "remainder", x - knots[0], knots[-1] - knots[0])
    inside = _polynomials(graph, knots, degree, partial(spline, extrapolate=True), x, nu)
    return inside if extrapolate else _outside(x, knots, inside, np.nan, np.nan)


@stands_for_name("scipy.interpolate", "splev")
def _splev(graph: Graph, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    splev = sys.modules["scipy.interpolate"].splev
    t, c, k = getattr(tck, "tck", tck)
    if (real := real_value(c)) is None:
        return _by_units(graph, c, lambda unit: _splev(graph, x, (t, unit, k), der, ext))
    if real_value(x) is not None:
        return splev(real_value(x), (t, real, k), der, ext)
    knots = np.asarray(t[k : len(t) - k])
    argument = np.clip(x, knots[0], knots[-1]) if ext == 3 else x
    inside = _polynomials(
        graph, knots, k, lambda at, nu: splev(at, (t, real, k), nu), argument, der
    )
    beyond = {0: None, 1: 0.0, 2: np.nan, 3: None}[ext]
    return _outside(x, knots, inside, beyond, beyond)


@stands_for_name("scipy.interpolate", "splrep")
def _splrep(graph: Graph, x: Any, y: Any, *, k: int = 3, s: float = 0) -> Any:
    if s or len(y) > _MOST_VALUES:
        raise ValueError(f"only s=0 and at most {_MOST_VALUES} values are supported")
    splrep = sys.modules["scipy.interpolate"].splrep
    splines = [splrep(real_value(x), unit, k=k, s=0) for unit in np.eye(len(y))]
    return splines[0][0], np.transpose([c for _, c, _ in splines]) @ _real_or_array(graph, y), k


def _univariate(graph: Graph, spline: Any, x: Any, nu: int = 0) -> Any:
    return _splev(graph, x, spline._eval_args, nu, spline.ext)


def _interp1d(graph: Graph, table: Any, x: Any) -> Any:
    if table.y.ndim != 1 or table._kind not in ("linear", "spline", "cubic"):
        raise ValueError("only one row of values, and no steps, are supported")
    if table._kind == "linear":
        slopes = np.diff(table.y) / np.diff(table.x)
        inside = _lookup(graph, table.x, [slopes, table.y[:-1]], x)
    else:
        inside = _spline(graph, table._spline, x, extrapolate=True)
    if table._extrapolate:
        return inside
    fills = (table._fill_value_below, table._fill_value_above)
    below, above = (np.nan if table.bounds_error else np.ravel(fill)[0] for fill in fills)
    return _outside(x, table.x, inside, below, above)


def _by_units(graph: Graph, values: Any, at: Callable[[Any], Any]) -> Any:
    """`at(values)`, where `at` is affine and takes real vectors."""
    values = _real_or_array(graph, values)
    if values.ndim != 1 or values.size > _MOST_VALUES:
        raise ValueError(f"at most {_MOST_VALUES} values of a spline may depend on parameters")
    base = at(np.zeros(values.size))
    # A table has four coefficients for each value, and each takes four times a float's memory.
    if values.size * (16 * values.size if holds_symbolic(base) else np.size(base)) > _MOST_ENTRIES:
        raise ValueError("the spline has too many values that depend on parameters")
    terms = (values[k] * (at(unit) - base) for k, unit in enumerate(np.eye(values.size)))
    return sum(terms, base)


# How to evaluate an instance of each of SciPy's classes, by the name of the class or of a base.
_EVALUATORS: dict[str, Callable[..., Any]] = {
    "PPoly": _spline,
    "BSpline": _spline,
    "UnivariateSpline": _univariate,
    "interp1d": _interp1d,
}


class Interpolator(Wrapper):
    """Stands for one of SciPy's interpolators."""

    @staticmethod
    def of(value: Any) -> Any:
        """A stand-in for `value` if it is an interpolator, and otherwise `value`."""
        return Interpolator(value) if _evaluator(value) else value

    def __call__(self, x: Any, *args: Any, **kwargs: Any) -> Any:
        if (graph := graph_of([x])) is None:
            return self._real(real_value(x), *args, **kwargs)
        argument = wrap(graph, lift(graph, x, by_position=True))
        return _evaluator(self._real)(graph, self._real, argument, *args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        member = getattr(self._real, name)
        if name in ("derivative", "antiderivative"):
            return lambda *args, **kwargs: Interpolator.of(member(*args, **kwargs))
        return member


def _evaluator(value: Any) -> Any:
    own = (k for k in type(value).__mro__ if k.__module__.startswith("scipy.interpolate"))
    return next((_EVALUATORS[k.__name__] for k in own if k.__name__ in _EVALUATORS), None)


def _construct(name: str, graph: Graph, points: Any, values: Any, *args: Any, **kwargs: Any) -> Any:
    """An interpolator of which the points or the values depend on parameters."""
    unmoved, values = _unmoved(graph, points), _real_or_array(graph, values)
    if unmoved is None or holds_symbolic([*args, *kwargs.values()]):
        raise ValueError("parameters may only shift or scale its points, and be in its values")
    (fixed, back), is_moved = unmoved, real_value(points) is None

    def build(real: Any) -> Any:
        constructor = getattr(sys.modules["scipy.interpolate"], name)
        return Interpolator.of(constructor(fixed, real, *args, **kwargs))

    def interpolate(x: Any, *orders: Any, **options: Any) -> Any:
        if is_moved and (orders or options):
            graph.refuse("it differentiates a spline whose points depend on a parameter")
        x = back(x)
        if not holds_symbolic(values):
            return build(values)(x, *orders, **options)
        blank = build(np.zeros(values.shape))
        if name == "interp1d" and blank._kind == "linear" and not blank._extrapolate:
            order = np.argsort(fixed, kind="stable")
            inside = _linear(graph, _real_or_array(graph, x), fixed[order], values[order])
            return np.where((x < blank.x[0]) | (x > blank.x[-1]), blank(x), inside)
        if name in ("PchipInterpolator", "Akima1DInterpolator", "UnivariateSpline"):
            graph.refuse(f"it gives {name} values that depend on a parameter")
        return _by_units(graph, values, lambda unit: build(unit)(x, *orders, **options))

    return interpolate


for _name in (
    *("interp1d", "CubicSpline", "make_interp_spline", "BSpline", "InterpolatedUnivariateSpline"),
    *("PchipInterpolator", "Akima1DInterpolator", "UnivariateSpline"),
):
    stands_for_name("scipy.interpolate", _name)(partial(_construct, _name))


@stands_for_name("numpy", "poly1d")
def _poly1d(graph: Graph, c_or_r: Any) -> Any:
    return partial(np.polyval, _real_or_array(graph, c_or_r))
