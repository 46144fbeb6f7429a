"""The continuous distributions of `scipy.stats`, frozen or not.

A distribution states its standard form in the methods `_pdf`, `_cdf` and so on, mostly by ufuncs,
and those are traced as they are. The few that pick rows by masks are written out here.
"""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from functools import partial, reduce
from types import SimpleNamespace
from typing import Any

import numpy as np

from .dispatch import call_named
from .graph import Graph
from .symbolic import holds_symbolic, lift, real_value, wrap
from .wrapper import Wrapper, graph_of

_LOG_ROOT_2PI = 0.5 * math.log(2 * math.pi)
# The value of each method below the support, and above it.
_BEYOND = {
    "pdf": (0.0, 0.0),
    "logpdf": (-math.inf, -math.inf),
    "cdf": (0.0, 1.0),
    "sf": (1.0, 0.0),
    "logcdf": (-math.inf, 0.0),
    "logsf": (0.0, -math.inf),
}

# Each takes `f`, which calls a function of the crate by name, then z and the shapes.


def _lognorm(f: Any, z: Any, s: Any) -> Any:
    return -((np.log(z) / s) ** 2) / 2 - np.log(s * z) - _LOG_ROOT_2PI


def _cauchy(f: Any, z: Any) -> Any:
    return -np.log1p(z * z) - math.log(math.pi)


def _student(f: Any, z: Any, df: Any) -> Any:
    return -(df + 1) / 2 * np.log1p(z * z / df) - f("betaln", df / 2, 0.5) - np.log(df) / 2


def _skewnorm(f: Any, z: Any, a: Any) -> Any:
    return math.log(2) - z * z / 2 - _LOG_ROOT_2PI + f("log_ndtr", a * z)


def _log_lag(f: Any, z: Any, k: Any) -> Any:
    """log(Φ(z) − cdf) of `exponnorm`, in whichever of two forms does not cancel."""
    excess = 1 / k - z
    before = np.log(f("erfcx", excess / math.sqrt(2)) / 2) - z * z / 2
    return np.where(excess > 0, before, (0.5 / k - z) / k + f("log_ndtr", -excess))


def _log_mass(f: Any, a: Any, b: Any) -> Any:
    """log(Φ(b) − Φ(a)), taken in the left tail, where Φ keeps its digits."""
    is_right = a > 0
    low, high = f("log_ndtr", np.where(is_right, -b, a)), f("log_ndtr", np.where(is_right, -a, b))
    return high + np.log(-np.expm1(low - high))


def _truncnorm(f: Any, z: Any, a: Any, b: Any) -> Any:
    return -z * z / 2 - _LOG_ROOT_2PI - _log_mass(f, a, b)


_WRITTEN_OUT: dict[tuple[str, str], Callable[..., Any]] = {
    ("lognorm", "logpdf"): _lognorm,
    ("cauchy", "logpdf"): _cauchy,
    ("t", "logpdf"): _student,
    ("skewnorm", "logpdf"): _skewnorm,
    ("skewnorm", "cdf"): lambda f, z, a: f("ndtr", z) - 2 * f("owens_t", z, a),
    ("skewnorm", "sf"): lambda f, z, a: f("ndtr", -z) + 2 * f("owens_t", z, a),
    ("exponnorm", "logpdf"): lambda f, z, k: _log_lag(f, z, k) - np.log(k),
    ("exponnorm", "cdf"): lambda f, z, k: f("ndtr", z) - np.exp(_log_lag(f, z, k)),
    ("exponnorm", "sf"): lambda f, z, k: f("ndtr", -z) + np.exp(_log_lag(f, z, k)),
    ("truncnorm", "logpdf"): _truncnorm,
    ("truncnorm", "logcdf"): lambda f, z, a, b: _log_mass(f, a, z) - _log_mass(f, a, b),
    ("truncnorm", "logsf"): lambda f, z, a, b: _log_mass(f, z, b) - _log_mass(f, a, b),
}


class Distribution(Wrapper):
    """Stands for a distribution, frozen or not."""

    @staticmethod
    def of(value: Any) -> Any:
        """A stand-in for `value` if it is a continuous distribution, and otherwise `value`."""
        continuous = getattr(sys.modules.get("scipy.stats"), "rv_continuous", ())
        is_frozen = type(value).__name__ in ("rv_continuous_frozen", "rv_frozen")
        is_known = issubclass(type(value.dist if is_frozen else value), continuous)
        return Distribution(value) if is_known else value

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        if graph_of([*args, *kwargs.values()]) is None:
            return Distribution(self._real(*args, **kwargs))
        methods = {name: partial(_evaluate, self._real, name, args, kwargs) for name in _BEYOND}
        return SimpleNamespace(**methods)

    def __getattr__(self, name: str) -> Any:
        real = self._real
        if name not in _BEYOND:
            return getattr(real, name)
        if hasattr(real, "dist"):
            return partial(_evaluate, real.dist, name, real.args, real.kwds)
        return lambda x, *args, **kwargs: _evaluate(real, name, args, kwargs, x)


def _evaluate(family: Any, method: str, args: Any, kwargs: dict[str, Any], x: Any) -> Any:
    if (graph := graph_of([x, *args, *kwargs.values()])) is None:
        return getattr(family, method)(x, *args, **kwargs)
    shapes, loc, scale = family._parse_args(*args, **kwargs)
    x, loc, scale, *shapes = (_operand(graph, value) for value in (x, loc, scale, *shapes))
    z = _operand(graph, (x - loc) / scale)
    value = _standard(graph, family, method, z, shapes)
    if method in ("pdf", "logpdf"):
        value = value / scale if method == "pdf" else value - np.log(scale)

    # A density may hold at the ends of its support, where a probability is exactly 0 or 1.
    (low, high), (below, above) = family._get_support(*shapes), _BEYOND[method]
    if holds_symbolic([low, high]) or low > -math.inf or high < math.inf:
        is_density = method.endswith("pdf")
        is_inside = family._support_mask(z, *shapes) if is_density else (low < z) & (z < high)
        value = np.where(is_inside, value, np.where(z <= low, below, above))
    is_valid = [scale > 0]
    if type(family)._argcheck is sys.modules["scipy.stats"].rv_continuous._argcheck:
        is_valid += [shape > 0 for shape in shapes]
    else:
        is_valid.append(family._argcheck(*shapes))
    return wrap(graph, lift(graph, np.where(reduce(np.logical_and, is_valid), value, np.nan)))


def _standard(graph: Graph, family: Any, method: str, z: Any, shapes: list[Any]) -> Any:
    name, f = family.name, partial(call_named, graph)
    if type(family).__module__.startswith("scipy."):
        if (name, method) in _WRITTEN_OUT:
            return _WRITTEN_OUT[name, method](f, z, *shapes)
        if (name, f"log{method}") in _WRITTEN_OUT:
            return np.exp(_WRITTEN_OUT[name, f"log{method}"](f, z, *shapes))
    return getattr(family, f"_{method}")(z, *shapes)


def _operand(graph: Graph, value: Any) -> Any:
    real = real_value(value)
    return wrap(graph, lift(graph, value, True)) if real is None else np.asarray(real, float)[()]
