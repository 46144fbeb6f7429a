"""The curves of a batch, left as the user holds them and converted a chunk at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import FLOAT, check_real, number_array, stacked, unwrapped
from .._inputs.arrays import is_dask as is_dask
from .._inputs.data import broadcasts
from .._spec import Array

#: What an array is for, such as ``("y", 0)``, ``("x", column)`` or ``("lower", parameter)``.
Role = tuple[str, int]
Y: Role = ("y", 0)
SIGMA: Role = ("sigma", 0)
#: In a batch of groups, the row of the table that each point comes from.
ROW: Role = ("row", 0)

Indices = NDArray[np.intp]

# The most floats to convert at a time, 8 MB, since each call of the crate has a cost of its own.
_CHUNK = 1 << 20
# The most to send with one task: 4 MB.
_TASK = 1 << 19
# The floats of results and settings that a curve takes, roughly.
_OVERHEAD = 16


def as_held(name: str, value: Any) -> Any:
    """An array that can be sliced, without copying one that may be large. Only y may be complex."""
    value = unwrapped(value, is_lazy=True)
    if hasattr(value, "iloc"):
        array = value.to_numpy()
        value = value if array.dtype.kind == "O" else array
    is_lazy = isinstance(getattr(value, "dtype", None), np.dtype) and not hasattr(value, "iloc")
    if not is_lazy or np.isscalar(value):
        rows = value if isinstance(value, list | tuple) else ()
        if len({len(row) for row in rows if np.ndim(row)}) > 1:
            raise ValueError(
                f"the curves of {name} differ in length: pad them with NaN to one length and "
                "pass nan_policy='omit', or put them in one long table and pass by="
            )
        is_masked = any(np.ma.isMaskedArray(row) for row in rows)
        value = np.ma.array(value) if is_masked else number_array(name, value)
    if not (name == "y" and value.dtype.kind == "c"):
        check_real(name, value.dtype)
    is_subclass = isinstance(value, np.ndarray) and not isinstance(value, np.memmap)
    return np.asarray(value) if is_subclass and not np.ma.isMaskedArray(value) else value


def spread(name: str, array: Any, shape: tuple[int, ...]) -> Any:
    """A view of `array` with this shape."""
    if array.shape == shape:
        return array
    if not broadcasts(array.shape, shape):
        raise ValueError(f"{name} has shape {array.shape}, but must broadcast to shape {shape}")
    if np.ma.isMaskedArray(array):
        mask = np.broadcast_to(np.ma.getmaskarray(array), shape)
        return np.ma.array(np.broadcast_to(array.data, shape), mask=mask)
    return np.broadcast_to(array, shape)


@dataclass(frozen=True)
class Ragged:
    """Curves of any lengths, end to end."""

    values: Any
    #: Where each curve begins, and where the last ends.
    edges: Indices

    @property
    def shape(self) -> tuple[int, int]:
        """With the mean length, rounded up."""
        count = len(self.edges) - 1
        return count, -(-len(self.values) // max(count, 1))

    @property
    def dtype(self) -> Any:
        return self.values.dtype

    def run(self, start: int, stop: int) -> Ragged:
        edges = self.edges[start : stop + 1]
        return Ragged(self.values[edges[0] : edges[-1]], edges - edges[0])

    def __getitem__(self, indices: Indices) -> Any:
        """These curves as the rows of an array, with a mask past the end of each."""
        first, end = self.edges[indices, None], self.edges[indices + 1, None]
        places = first + np.arange((end - first).max())
        is_past = places >= end
        rows = self.values[np.minimum(places, end - 1)]
        return np.ma.masked_where(is_past, rows, copy=False) if is_past.any() else rows


@dataclass(frozen=True)
class Curves:
    """All that differs from curve to curve. Each array's shape begins with `shape`."""

    shape: tuple[int, ...]
    arrays: dict[Role, Any]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def points(self) -> tuple[int, ...]:
        """The shape of one curve."""
        return tuple(self.arrays[Y].shape[len(self.shape) :])

    @property
    def is_ragged(self) -> bool:
        return isinstance(self.arrays.get(Y), Ragged)

    @property
    def chunk_size(self) -> int:
        """The most curves to send with one task."""
        return self._fitting_in(_TASK, list(self.arrays.values()))

    @property
    def may_have_masks(self) -> bool:
        """A lazy array shows its type only when it is read."""
        return any(type(array) not in (np.ndarray, np.memmap) for array in self.arrays.values())

    def rows_of(self, k: int) -> int:
        """The number of residuals that curve `k` has if it omits no point."""
        y = self.arrays[Y]
        points = int(y.edges[k + 1] - y.edges[k]) if self.is_ragged else math.prod(self.points)
        return points * (2 if y.dtype.kind == "c" else 1)

    def chunks(self) -> Iterator[tuple[slice | Indices, Curves]]:
        """Curves of one length in memory, each time with their places in C order."""
        size = self._fitting_in(_CHUNK, [a for a in self.arrays.values() if not _is_ready(a)])
        if not self.is_ragged:
            for start in range(0, self.count, size):
                stop = min(start + size, self.count)
                yield slice(start, stop), self.run(start, stop)
            return
        # Curves whose lengths are within a factor of 2 are padded to the longest of them.
        octaves = np.frexp(np.diff(self.arrays[Y].edges))[1]
        for octave in np.unique(octaves).tolist():
            members = np.flatnonzero(octaves == octave)
            size = max(_CHUNK // (len(self.arrays) * 2**octave + _OVERHEAD), 1)
            for start in range(0, len(members), size):
                yield members[start : start + size], self.pick(members[start : start + size])

    def run(self, start: int, stop: int) -> Curves:
        """These curves, counted in C order, in memory and under one leading axis."""
        arrays = {role: self._take(array, start, stop) for role, array in self.arrays.items()}
        return Curves((stop - start,), arrays)

    def one(self, k: int) -> Curves:
        curve = self.run(k, k + 1)
        return curve.pick(np.array([0])) if self.is_ragged else curve

    def pick(self, indices: Indices) -> Curves:
        """Some of the curves of a run."""
        return Curves(indices.shape, {role: array[indices] for role, array in self.arrays.items()})

    def block(self, index: tuple[slice, ...]) -> Curves:
        shape = tuple(part.stop - part.start for part in index)
        return Curves(shape, {role: array[index] for role, array in self.arrays.items()})

    def _fitting_in(self, floats: int, arrays: list[Any]) -> int:
        each = sum(math.prod(array.shape[len(self.shape) :]) for array in arrays)
        return max(floats // (each + _OVERHEAD), 1)

    def _take(self, array: Any, start: int, stop: int) -> Any:
        if isinstance(array, Ragged):
            return array.run(start, stop)
        each = array.shape[len(self.shape) :]
        if isinstance(array, np.ndarray):
            if len(self.shape) <= 1 or array.flags.c_contiguous:
                return array.reshape(self.count, *each)[start:stop]
            return array[np.unravel_index(np.arange(start, stop), self.shape)]
        # A store on disk, or a Dask array, is read along its last leading axis.
        pieces, width = [], self.shape[-1] if self.shape else 1
        while start < stop:
            *outer, first = np.unravel_index(start, self.shape or (1,))
            count = min(stop - start, width - int(first))
            piece = array[(*map(int, outer), slice(first, first + count))] if self.shape else array
            piece = piece.compute() if is_dask(piece) else np.asanyarray(piece)
            pieces.append(piece.reshape(count, *each))
            start += count
        is_masked = any(np.ma.isMaskedArray(piece) for piece in pieces)
        return (np.ma.concatenate if is_masked else np.concatenate)(pieces)


def _is_ready(array: Any) -> bool:
    """Whether the crate can read it where it lies."""
    is_floats = type(array) is np.ndarray and array.dtype == FLOAT
    return is_floats and array.flags.c_contiguous and array.flags.aligned


def as_numbers(array: Any, omit_nan: bool = True) -> NDArray[Any]:
    """Numbers in which NaN marks a point to omit, and minus infinity one that fails its curve."""
    if omit_nan and _is_ready(array):
        return array  # type: ignore[no-any-return]
    values = number_array("y", array)
    if not omit_nan:
        values[np.isnan(values) & ~np.ma.getmaskarray(array)] = -np.inf
    return values


def as_floats(array: Any, omit_nan: bool = True, copies: int = 1) -> Array:
    """The same for a row of curves, flat. With complex data, what is real comes in two `copies`."""
    values = as_numbers(array, omit_nan).reshape(len(array), -1)
    return (stacked(values) if copies == 1 else np.tile(values, copies)).reshape(-1)
