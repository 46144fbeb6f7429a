"""Reads `axis`: finds the axes of y that form a curve, and moves them to the end of each array."""

from __future__ import annotations

import numbers
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._inputs import labels
from .._inputs.arrays import is_dask, is_pandas, keys_of
from .._inputs.data import broadcasts
from .._inputs.labels import is_xarray
from .curves import Curves, Role, Y, as_held
from .labels import Labels


class Axes:
    def __init__(self, x: Any, y: Any, axis: Any) -> None:
        held = as_held("y", y)
        if held.ndim == 0:
            raise ValueError("y has shape (): give the curves' points along its last axis")
        if any(np.isnan(size) for size in held.shape):
            raise ValueError("y has chunks of unknown size: call y.compute_chunk_sizes() first")
        self._y, self._given_shape, self._is_chosen = y, tuple(held.shape), axis is not None
        self._dims, self._indexes = _names_and_indexes(y, held.ndim)
        points = sorted(self._implied(x) if axis is None else self._numbered(axis))
        self._leading = [k for k in range(held.ndim) if k not in points]
        self._order = [*self._leading, *points]
        self.y = self._transposed(held)
        #: The shape of the batch, and that of one curve.
        self.shape = tuple(self.y.shape[: len(self._leading)])
        self.points = tuple(self.y.shape[len(self._leading) :])
        if 0 in self.points:
            raise ValueError(
                f"y has shape {held.shape}: give the curves' points along its last axis, or `axis`"
            )

    def _numbered(self, axis: Any) -> list[int]:
        ndim, found = len(self._dims), []
        for item in axis if isinstance(axis, tuple | list) else [axis]:
            is_number = isinstance(item, numbers.Integral) and not isinstance(item, bool)
            if is_number and -ndim <= item < ndim:
                found.append(int(item) % ndim)
            elif isinstance(item, str) and item in self._dims:
                found.append(self._dims.index(item))
            else:
                named = f"the dimensions {self._dims}" if any(self._dims) else "no named dimensions"
                raise ValueError(
                    f"axis is {axis!r}, but y has shape {self._given_shape} and {named}"
                )
        if not found or len(set(found)) < len(found):
            raise ValueError(f"axis is {axis!r}, but must name each axis of a curve once")
        return found

    def _implied(self, x: Any) -> list[int]:
        """The dimensions of `x`, or the axis whose labels it repeats, or else the last."""
        last = len(self._dims) - 1
        members = x.values() if isinstance(x, Mapping) else x if type(x) is tuple else [x]
        if is_xarray(self._y):
            spans = [set(member.dims) for member in members if is_xarray(member)]
            dims = set().union(*(span for span in spans if span < set(self._dims)))
            if len(dims) > last:
                raise ValueError(
                    f"the variables of x span all dimensions of y, {self._dims}: "
                    "say with axis= which of them form a curve"
                )
            if dims:
                return [self._dims.index(dim) for dim in dims]
        if hasattr(x, "dtype") and x.ndim == 1:
            same = [k for k, index in self._indexes.items() if _repeats(x, index)]
            if len(same) == 1:
                return same
        return [last]

    def _transposed(self, array: Any) -> Any:
        if self._order == sorted(self._order):
            return array
        if not (isinstance(array, np.ndarray) or is_dask(array)):
            array = np.asarray(array)  # a store on disk has no views
        return array.transpose(self._order)

    def x(self, x: Any) -> Any:
        """`x` with each of its variables laid out as `per_point` does."""
        if isinstance(x, Mapping):
            return {key: self.per_point(f"x[{key!r}]", value) for key, value in x.items()}
        if type(x) is tuple:
            return tuple(self.per_point(f"x[{k}]", value) for k, value in enumerate(x))
        return x if keys_of(x) is not None and not self._is_like_y(x) else self.per_point("x", x)

    def _is_like_y(self, value: Any) -> bool:
        is_frame = is_pandas(value) and is_pandas(self._y) and value.ndim == self._y.ndim == 2
        return is_frame and value.shape == self._y.shape and set(value) == set(self._y)

    def per_point(self, name: str, value: Any) -> Any:
        """An array that broadcasts to y, with its axes moved as y's are. Anything else as it is."""
        ndim = len(self._dims)
        if is_xarray(value) and is_xarray(self._y) and set(value.dims) <= set(self._dims):
            value = labels.like(name, value, self._y, broadcasts=True)
            if not value.ndim:
                return value
            value = value.transpose(*(self._dims[k] for k in self._order))
            if any(size > 1 for size in value.shape[: len(self.shape)]):
                return value
            value = value[(0,) * len(self.shape)]
            return value.isel({dim: [0] * n for dim, n in self._sizes(value) if n > 1})
        if self._is_like_y(value):
            value = labels.like(name, value[self._y.columns], self._y)
        elif is_pandas(value) and value.ndim == 1 and len(self.points) == 1:
            value = self._by_label(name, value, self._order[-1])
        shape = getattr(value, "shape", ())
        is_shared = len(shape) <= len(self.points) or not broadcasts(shape, self._given_shape)
        if is_shared or self._order == sorted(self._order):
            return value
        array = as_held(name, value)
        return self._transposed(array[(None,) * (ndim - array.ndim)])

    def _sizes(self, value: Any) -> list[tuple[Any, int]]:
        """The dimensions along which a shared variable is to be repeated."""
        triples = zip(value.dims, value.shape, self.points, strict=True)
        return [(dim, wanted) for dim, size, wanted in triples if size == 1]

    def per_curve(self, name: str, value: Any) -> Any:
        if is_xarray(value) and is_xarray(self._y) and self.shape:
            first = self._y.isel({self._dims[k]: 0 for k in self._order[len(self.shape) :]})
            return labels.like(name, value, first, broadcasts=True)
        if is_pandas(value) and value.ndim == 1 and len(self.shape) == 1:
            return self._by_label(name, value, self._leading[0])
        return value

    def _by_label(self, name: str, series: Any, axis: int) -> Any:
        if axis not in self._indexes:
            return series
        order = labels.order_of(name, series.index, self._indexes[axis])
        return series if order is None else series.iloc[order]

    def curves(self, arrays: dict[Role, Any]) -> Curves:
        """Dask is to have each curve in one block, along one last axis."""
        arrays = arrays | {Y: self.y}
        if is_dask(self.y) and len(self.points) > 1:
            whole = dict.fromkeys(range(len(self.shape), self.y.ndim), -1)
            arrays[Y] = self.y.rechunk(whole).reshape(*self.shape, -1)
        return Curves(self.shape, arrays)

    def labels(self) -> Labels:
        dims = tuple(self._dims[k] for k in self._leading)
        if is_xarray(self._y):
            coords = {
                name: (coord.dims, coord.to_numpy(), dict(coord.attrs))
                for name, coord in self._y.coords.items()
                if set(coord.dims) <= set(dims)
            }
            return Labels(dims, coords, (), self._is_chosen)
        if is_pandas(self._y) and dims:
            index = self._indexes[self._leading[0]]
            name = index.name or dims[0]
            return Labels((name,), {name: ((name,), index.to_numpy(), {})}, (), self._is_chosen)
        return Labels()


def _names_and_indexes(y: Any, ndim: int) -> tuple[tuple[Any, ...], dict[int, Any]]:
    if is_xarray(y):
        return y.dims, {y.dims.index(dim): y.indexes[dim] for dim in y.dims if dim in y.indexes}
    if is_pandas(y):
        return ("index", "columns")[:ndim], dict(enumerate(y.axes))
    return (None,) * ndim, {}


def _repeats(x: Any, index: Any) -> bool:
    """Labels that only count the rows say nothing of what an axis is."""
    if x is index:
        return True
    is_count = type(index).__name__ == "RangeIndex"
    return len(index) == x.shape[0] and not is_count and np.array_equal(np.asarray(x), index)
