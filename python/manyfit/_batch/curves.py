"""The curves of a batch, left as the user holds them and converted a chunk at a time."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._inputs.arrays import Mask, check_real, real_array
from .._inputs.data import broadcasts
from .._spec import Array

#: What an array is for, such as ``("y", 0)``, ``("x", column)`` or ``("lower", parameter)``.
Role = tuple[str, int]
Y: Role = ("y", 0)
SIGMA: Role = ("sigma", 0)

# The most floats of input to convert at a time: 4 MB.
_CHUNK = 1 << 19


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def as_held(name: str, value: Any) -> Any:
    """An array that can be sliced, without copying one that may be large."""
    if hasattr(value, "dims") and hasattr(value, "data"):  # xarray
        value = value.data
    if hasattr(value, "iloc"):
        array = value.to_numpy()
        value = value if array.dtype.kind == "O" else array
    is_lazy = isinstance(getattr(value, "dtype", None), np.dtype) and not hasattr(value, "iloc")
    if not is_lazy or np.isscalar(value):
        rows = value if isinstance(value, list | tuple) else ()
        if len({len(row) for row in rows if np.ndim(row)}) > 1:
            raise ValueError(
                f"the curves of {name} differ in length: pad them with NaN to one length, "
                "and pass nan_policy='omit'"
            )
        is_masked = any(np.ma.isMaskedArray(row) for row in rows)
        return np.ma.array(value) if is_masked else real_array(name, value)
    check_real(name, value.dtype)
    return np.asarray(value) if isinstance(value, np.matrix) else value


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
class Curves:
    """All that differs from curve to curve. Each array's shape begins with `shape`."""

    shape: tuple[int, ...]
    arrays: dict[Role, Any]

    @property
    def count(self) -> int:
        return math.prod(self.shape)

    @property
    def chunk_size(self) -> int:
        """The most curves to convert at a time."""
        floats = sum(math.prod(array.shape[len(self.shape) :]) for array in self.arrays.values())
        return max(_CHUNK // (floats + 16), 1)

    def run(self, start: int, stop: int) -> Curves:
        """These curves, counted in C order, in memory and under one leading axis."""
        arrays = {role: self._take(array, start, stop) for role, array in self.arrays.items()}
        return Curves((stop - start,), arrays)

    def pick(self, indices: NDArray[np.intp]) -> Curves:
        """Some of the curves of a run."""
        return Curves(indices.shape, {role: array[indices] for role, array in self.arrays.items()})

    def have_gaps(self) -> Mask:
        """For each curve of a run, whether its y or its sigma has a NaN or a masked point."""
        arrays = [real_array("y", self.arrays[role]) for role in (Y, SIGMA) if role in self.arrays]
        return np.asarray(np.any([np.isnan(array).any(axis=1) for array in arrays], axis=0))

    @property
    def may_have_masks(self) -> bool:
        """A lazy array shows its type only when it is read."""
        return any(type(array) not in (np.ndarray, np.memmap) for array in self.arrays.values())

    def block(self, index: tuple[slice, ...]) -> Curves:
        shape = tuple(part.stop - part.start for part in index)
        return Curves(shape, {role: array[index] for role, array in self.arrays.items()})

    def _take(self, array: Any, start: int, stop: int) -> Any:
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


def as_floats(array: Any, omit_nan: bool = True) -> Array:
    """Flat float64, in which NaN marks a point to omit and infinity one that fails its curve."""
    is_clean = type(array) is np.ndarray and array.dtype == np.float64
    if is_clean and array.flags.c_contiguous and array.flags.aligned and omit_nan:
        return array.reshape(-1)  # type: ignore[no-any-return]
    values = real_array("y", array)
    if not omit_nan:
        values[np.isnan(values) & ~np.ma.getmaskarray(array)] = np.inf
    return values.reshape(-1)
