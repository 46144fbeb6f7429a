"""Operations in which rows depend on each other, and that run as stages between sweeps."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np

from .dispatch import stands_for, stands_for_name
from .field import COMPLEX, FLOAT, Field, rearrange
from .graph import Graph
from .output import stage_input
from .symbolic import Array, holds_symbolic, lift, real_value

# The names of `scipy.ndimage` for what lies beyond an end, and those of `np.pad`.
_EDGES = {
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "constant": "constant",
}


def stage(graph: Graph, name: str, setting: float, inputs: list[Any], rows: int) -> Any:
    """The vector of `rows` values that a stage of the crate makes of the flattened `inputs`."""
    fields = [lift(graph, value, by_position=True) for value in inputs]
    for k, field in enumerate(fields):
        if field.dtype == COMPLEX:  # every stage is linear in each input that may be complex
            real, imag = (
                stage(graph, name, setting, [*inputs[:k], part, *inputs[k + 1 :]], rows)
                for part in (np.real(inputs[k]), np.imag(inputs[k]))
            )
            return real + 1j * imag
    index = graph.stage(name, setting, tuple(stage_input(graph, field) for field in fields), rows)
    return Array(graph, Field((rows,), graph.stage_rows(index, np.arange(rows)), FLOAT))


def _vector(graph: Graph, value: Any) -> Any:
    field = lift(graph, value, by_position=True)
    if len(field.shape) > 1:
        raise ValueError("only one dimension is supported")
    return Array(graph, rearrange(graph, field, np.ravel))


@stands_for(np.convolve)
def _convolve(graph: Graph, a: Any, v: Any, mode: str = "full") -> Any:
    a, v = _vector(graph, a), _vector(graph, v)
    short, long = sorted((a.size, v.size))
    first, rows = {
        "full": (0, long + short - 1),
        "same": ((short - 1) // 2, long),
        "valid": (short - 1, long - short + 1),
    }[mode]
    return stage(graph, "convolve", first, [a, v], rows)


@stands_for(np.correlate)
def _correlate(graph: Graph, a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = _vector(graph, a), _vector(graph, v)
    if a.size < v.size:  # NumPy swaps them, which moves the middle of an even length
        return np.conj(_correlate(graph, v, a, mode))[::-1]
    return _convolve(graph, a, np.conj(v)[::-1], mode)


@stands_for_name("scipy.signal", "convolve", "fftconvolve", "oaconvolve")
def _convolve_signals(
    graph: Graph, in1: Any, in2: Any, mode: str = "full", method: str = "auto"
) -> Any:
    a, v = (Array(graph, lift(graph, value, by_position=True)) for value in (in1, in2))
    if not isinstance(method, str):
        raise TypeError("axes is not supported")
    lengths = list(zip(a.shape, v.shape, strict=True))
    full = [m + n - 1 for m, n in lengths]
    kept = {
        "full": full,
        "same": a.shape,
        "valid": [abs(m - n) + 1 for m, n in lengths],
    }[mode]
    window = [slice((f - k) // 2, (f - k) // 2 + k) for f, k in zip(full, kept, strict=True)]
    if a.ndim == 1:
        return stage(graph, "convolve", window[0].start, [a, v], kept[0])
    # With each row padded to its full length, the flat convolution is the whole one.
    padded = [
        _pad(graph, u, [(0, full[k] - n if k else 0) for k, n in enumerate(u.shape)])
        for u in (a, v)
    ]
    flat = stage(graph, "convolve", 0, padded, math.prod(full))
    return flat.reshape(full)[tuple(window)].copy()


@stands_for_name("scipy.ndimage", "convolve1d")
def _convolve_with_edges(
    graph: Graph, input: Any, weights: Any, axis: int = -1, *, mode: str = "reflect"
) -> Any:
    a, v = _vector(graph, input), _vector(graph, weights)
    padded = _pad(graph, a, ((v.size - 1) // 2, v.size // 2), _EDGES[mode])
    return stage(graph, "convolve", v.size - 1, [padded, v], a.size)


@stands_for_name("scipy.ndimage", "gaussian_filter1d", "gaussian_filter")
def _gaussian_filter(
    graph: Graph,
    input: Any,
    sigma: Any,
    *,
    axis: int = -1,
    order: int = 0,
    mode: str = "reflect",
    cval: float = 0.0,
    truncate: float = 4.0,
) -> Any:
    a = _vector(graph, input)
    if order or cval or mode not in _EDGES or np.ndim(sigma) or a.dtype.kind not in "fc":
        raise ValueError("only one sigma, floats, order=0 and cval=0 are supported")
    return stage(graph, f"gaussian {mode}", float(truncate), [a, sigma], a.size)


@stands_for(np.pad)
def _pad(graph: Graph, array: Any, pad_width: Any, mode: str = "constant") -> Any:
    if mode not in _EDGES.values() or holds_symbolic(pad_width):
        raise ValueError(f"mode={mode!r} is not supported")
    pad: Any = partial(np.pad, pad_width=pad_width)
    moved = array.moved(partial(pad, mode="edge" if mode == "constant" else mode), is_view=False)
    return np.where(pad(np.ones(array.shape, bool)), moved, 0) if mode == "constant" else moved


@stands_for(np.gradient)
def _gradient(graph: Graph, f: Any, spacing: Any = 1.0, *, edge_order: Any = 1) -> Any:
    f = _vector(graph, f)
    if (real := real_value(spacing)) is None:
        if np.ndim(spacing):
            raise TypeError("the coordinates may not depend on a parameter")
        return _gradient(graph, f, edge_order=edge_order) / spacing
    # Each value is a sum over three neighbours, one from each class of indices modulo 3.
    places = np.arange(f.size)
    first = np.clip(places - 1, 0, max(f.size - 3, 0))
    return sum(
        np.gradient(1.0 * (places % 3 == k), real, edge_order=edge_order)
        * f[first + (k - first) % 3]
        for k in range(min(3, f.size))
    )


def _trapezoids(graph: Graph, y: Any, x: Any, dx: Any, axis: int) -> Any:
    """The area over each interval, along the last axis."""
    y = Array(graph, lift(graph, y, by_position=True))
    y = np.moveaxis(y, axis, -1)
    if x is not None:
        x = Array(graph, lift(graph, x, by_position=True))
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    return dx * (y[..., 1:] + y[..., :-1]) / 2


@stands_for(*(vars(np)[name] for name in ("trapezoid", "trapz") if name in vars(np)))
@stands_for_name("scipy.integrate", "trapezoid")
def _trapezoid(graph: Graph, y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    return np.sum(_trapezoids(graph, y, x, dx, axis), axis=-1)


@stands_for_name("scipy.integrate", "cumulative_trapezoid")
def _cumulative_trapezoid(
    graph: Graph, y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1, initial: Any = None
) -> Any:
    if initial not in (None, 0):
        raise ValueError("initial must be 0 or None")
    areas = _trapezoids(graph, _vector(graph, y), x, dx, axis)
    return np.cumsum(areas if initial is None else _pad(graph, areas, (1, 0)))
