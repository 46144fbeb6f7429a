"""The forms in which a function may be given its `x`."""

from __future__ import annotations

import numbers
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from .._spec import Array
from .arrays import FLOAT, Mask, holds_dates, is_pandas, keys_of, real_array

# The fourth power of a larger integer overflows.
_LARGEST_SAFE = 2**15


def convert_argument(x: Any, convert: Callable[[str, Any], Array] = real_array) -> Any:
    """A function's `x` with its numbers as float64 arrays. Other objects pass unchanged."""

    def member(name: str, value: Any) -> Any:
        return convert(name, value) if is_numeric(value) and np.ndim(value) else value

    if isinstance(x, Mapping):
        return {key: member(f"x[{key!r}]", value) for key, value in x.items()}
    if _is_frame(x):
        return _with_floats(x, is_numeric)
    if isinstance(x, np.ndarray) and x.dtype.names:
        kinds = {key: x.dtype[key] for key in x.dtype.names}
        return x.astype([(key, FLOAT if t.kind in "fiu" else t) for key, t in kinds.items()])
    if isinstance(x, tuple | list) and x and not np.isscalar(x[0]):
        members = [member(f"x[{k}]", value) for k, value in enumerate(x)]
        if hasattr(x, "_make"):
            return x._make(members)
        shapes = {value.shape if isinstance(value, np.ndarray) else None for value in members}
        if len(shapes) != 1 or None in shapes:
            return tuple(members)
        if np.ndim(x[0]) == 1 and len(x[0]) == 1:
            return convert("x", x)
        return np.stack(members)
    return convert("x", x) if is_numeric(x) else x


def forms_of(held: Any, floats: Any) -> Iterator[Any]:
    """What a function may want of an `x`, the likeliest first. `floats` is `held`, converted.

    A table comes as it is held, but for columns whose type would spoil arithmetic. Anything else
    comes as float64 arrays, which can be traced; and as it is held if the function needs that.
    """
    if _is_frame(held):
        if any(_spoils_arithmetic(column) for _, column in held.items()):
            yield _with_floats(held, _spoils_arithmetic)
        yield held.copy()
        yield floats.reset_index(drop=True)
        return
    yield floats
    is_plain = type(held) is np.ndarray and held.dtype.kind == "f"
    if held is not floats and not is_plain and not isinstance(held, list | range):
        yield held


def call_on(x: Any, call: Callable[[Any], Any]) -> Any:
    """What `call` returns for the first form of `x` that it takes."""
    errors = []
    for form in forms_of(x, convert_argument(x)):
        try:
            return call(form)
        except Exception as error:
            errors.append(error)
    raise errors[0]


def variables_of(x: Any, shape: tuple[int, ...]) -> dict[str, Array]:
    """The parts of a converted `x` that have a number for each point, flat."""
    if isinstance(x, np.ndarray) and not x.dtype.names:
        if x.shape == shape:
            return {"x": x.reshape(-1)} if x.dtype == np.float64 else {}
        axis = points_axis(x.shape, shape)
        x = () if axis is None else tuple(_points_last(x, axis, shape).reshape(-1, *shape))
    members = members_of(x)
    return {
        name: real_array(name, value).reshape(-1)
        for name, value in members.items()
        if getattr(value, "shape", None) == shape and is_numeric(value)
    }


def members_of(x: Any) -> dict[str, Any]:
    keys = range(len(x)) if isinstance(x, tuple) else keys_of(x) or ()
    return {f"x[{key}]" if isinstance(key, int) else str(key): x[key] for key in keys}


def points_axis(given: tuple[int, ...], shape: tuple[int, ...]) -> int | None:
    """Where the axes of the points begin in an array: they are its last, or else its first."""
    extra = len(given) - len(shape)
    if extra >= 0 and given[extra:] == shape:
        return extra
    return 0 if given[: len(shape)] == shape else None


def _points_last(array: Any, axis: int, shape: tuple[int, ...]) -> Any:
    return np.moveaxis(array, range(axis, axis + len(shape)), range(-len(shape), 0))


def select(x: Any, kept: Mask) -> Any:
    """`x` at the points that are kept."""
    if isinstance(x, Mapping):
        return {key: select(value, kept) for key, value in x.items()}
    if isinstance(x, tuple):
        return getattr(x, "_make", tuple)(select(value, kept) for value in x)
    if isinstance(x, np.ndarray):
        axis = points_axis(x.shape, kept.shape)
        index: Any = (*[slice(None)] * (axis or 0), kept)
        return x if axis is None else x[index].copy()
    if getattr(x, "shape", ())[:1] != kept.shape:
        return x
    return x.iloc[kept] if is_pandas(x) else x[np.flatnonzero(kept)]


def dates_in(x: Any) -> tuple[str, Any] | None:
    """The name and the value of a part of `x` that holds dates or durations."""
    parts = {f"x[{key!r}]": x[key] for key in x} if type(x) is dict else {"x": x}
    return next(((name, part) for name, part in parts.items() if holds_dates(part)), None)


def is_numeric(value: Any) -> bool:
    dtype = getattr(value, "dtype", None)
    if not hasattr(dtype, "kind") and (
        dtype is not None or isinstance(value, list | tuple | range)
    ):
        try:  # a sequence, or an array of a library with types of its own
            dtype = (value := np.asarray(value)).dtype
        except (TypeError, ValueError, RuntimeError):
            return False
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        return all(isinstance(item, numbers.Number) for item in np.asarray(value).flat)
    return getattr(dtype, "kind", "O") in "fiub"


def _is_frame(x: Any) -> bool:
    return is_pandas(x) and x.ndim == 2


def _spoils_arithmetic(column: Any) -> bool:
    """Narrow or large integers wrap around, narrow floats round, and objects have no `exp`."""
    if column.dtype == np.int64:
        return _LARGEST_SAFE < int(np.abs(column.to_numpy()).max(initial=0)) <= 2**53
    return column.dtype != np.float64 and is_numeric(column) and column.dtype.kind != "b"


def _with_floats(frame: Any, is_chosen: Callable[[Any], bool]) -> Any:
    frame = frame.copy()
    for j, (key, column) in enumerate(list(frame.items())):
        if column.dtype != np.float64 and is_chosen(column):
            frame.isetitem(j, real_array(f"x[{key!r}]", column))
    return frame
