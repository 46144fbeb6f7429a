"""The labels of a batch's curves, and its results as a table or a Dataset that bears them."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._status import optional


class Labels(NamedTuple):
    #: The names of the leading axes; none if the input has no labels.
    dims: tuple[Any, ...] = ()
    #: Each coordinate's dimensions, values and attributes, as xarray takes them.
    coords: dict[Any, tuple[tuple[Any, ...], Any, dict[Any, Any]]] = {}  # noqa: RUF012
    #: The coordinates that are the keys of groups.
    keys: tuple[Any, ...] = ()
    #: Whether a table of the results is indexed by the labels, and not by position.
    is_index: bool = False

    def of(self, place: tuple[int, ...]) -> str:
        """One curve in words, such as ``plate=1, well=A``."""
        if self.keys:
            return ", ".join(f"{key}={self.coords[key][1][place[0]]}" for key in self.keys)
        if not self.dims:
            return ", ".join(map(str, place))
        pairs = zip(self.dims, place, strict=True)
        return ", ".join(f"{d}={self.coords[d][1][i] if d in self.coords else i}" for d, i in pairs)

    def pandas_index(self, shape: tuple[int, ...]) -> Any:
        """The labels of the curves in C order, as pandas has them."""
        pandas = optional("pandas", "a labelled table")
        if self.keys:
            columns = [self.coords[key][1] for key in self.keys]
            index = pandas.MultiIndex.from_arrays(columns, names=self.keys)
            return index if len(columns) > 1 else index.get_level_values(0)
        dims = self.dims or (None,) * len(shape)
        levels = [
            self.coords[dim][1] if dim in self.coords else range(size)
            for dim, size in zip(dims, shape, strict=True)
        ]
        if len(levels) > 1:
            return pandas.MultiIndex.from_product(levels, names=dims)
        return pandas.Index(levels[0], name=dims[0]) if levels else None

    def table(self, columns: dict[str, Any], shape: tuple[int, ...]) -> Any:
        index = (self if self.is_index else Labels()).pandas_index(shape)
        return optional("pandas", "to_pandas()").DataFrame(columns, index=index)

    def dataset(self, columns: dict[str, Any], shape: tuple[int, ...]) -> Any:
        xarray = optional("xarray", "to_xarray()")
        dims = self.dims or tuple(f"dim_{k}" for k in range(len(shape)))
        variables = {}
        for name, column in columns.items():
            while name in dims or name in self.coords or name in variables:
                name += "_"
            variables[name] = (dims, np.asarray(column).reshape(shape))
        dataset = xarray.Dataset(variables, self.coords)
        if len(self.keys) < 2:
            return dataset
        absent = {name: False if dataset[name].dtype == bool else np.nan for name in dataset}
        return dataset.set_index({dims[0]: list(self.keys)}).unstack(dims[0], fill_value=absent)
