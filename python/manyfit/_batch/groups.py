"""Reads `by`: sorts the rows of a long table into groups, each of which is a curve."""

from __future__ import annotations

import difflib
from collections.abc import Hashable, Mapping
from typing import Any

import numpy as np

from .._inputs import labels
from .._inputs.arrays import as_vector, is_pandas, keys_of
from .curves import ROW, Curves, Indices, Ragged, Role, Y, as_held
from .labels import Labels


class Groups:
    """In the order of their sorted keys, as pandas has them. Rows keep their order in a group."""

    def __init__(self, x: Any, y: Any, by: Any, omit_nan: bool) -> None:
        self._reference = x if is_pandas(x) else y
        y = as_vector(as_held("y", labels.like("y", y, x)))
        if y.ndim != 1:
            raise ValueError(f"y has shape {y.shape}, but with by= it has a value for each row")
        self._length = len(y)
        keys = _keys(x, by)
        coded = [self._coded(name, column, omit_nan) for name, column in keys.items()]
        codes = np.array([codes for codes, _ in coded])
        rows = np.lexsort(codes[::-1])
        self._rows: Indices = rows[(codes[:, rows] >= 0).all(axis=0)]
        codes = codes[:, self._rows]
        firsts = np.flatnonzero(np.diff(codes, prepend=-1).any(axis=0))
        self._edges = np.append(firsts, len(self._rows))
        self._keys = {
            name: values[row[firsts]]
            for name, row, (_, values) in zip(keys, codes, coded, strict=True)
        }
        self.shape = (len(firsts),)
        self.y = self.per_point("y", y)

    def _coded(self, name: Any, column: Any, omit_nan: bool) -> tuple[Indices, Any]:
        """For each row the rank of its key, or -1 if it has none; and the keys by rank."""
        column = self._lined_up(f"the key {name!r}", column)
        if hasattr(column, "factorize"):
            codes, values = column.factorize(sort=True)
        else:
            column = np.asarray(column)
            has_key = np.not_equal(column.astype(object), None) & (column == column)  # type: ignore[call-overload]
            codes = np.full(len(column), -1)
            values, codes[has_key] = np.unique(column[has_key], return_inverse=True)
        if not omit_nan and (codes < 0).any():
            raise ValueError(
                f"the key {name!r} is missing in row {codes.argmin()}: fill it in, or pass "
                "nan_policy='omit' to leave out such rows"
            )
        return codes, np.asarray(values)

    def _lined_up(self, name: str, column: Any) -> Any:
        if np.shape(column) != (self._length,):
            raise ValueError(
                f"{name} has shape {np.shape(column)}, but with by= it needs a value for each "
                f"of the {self._length} rows of y"
            )
        return labels.like(name, column, self._reference)

    def per_point(self, name: str, value: Any) -> Ragged:
        column = as_held(name, self._lined_up(name, value) if np.ndim(value) else value)
        column = np.broadcast_to(column, self._length) if column.ndim == 0 else column
        return Ragged(np.asanyarray(column)[self._rows], self._edges)

    def per_curve(self, name: str, value: Any) -> Any:
        """A Series that is indexed by the keys is read by them."""
        if not (is_pandas(value) and value.ndim == 1):
            return value
        index, own = self.labels().pandas_index(self.shape), value.index
        if own.nlevels > 1 and set(own.names) == set(index.names):
            own = own.reorder_levels(index.names)
        elif own.nlevels == 1 < index.nlevels and own.name in index.names:
            index = index.get_level_values(own.name)
        is_comparable = own.is_unique and own.nlevels == index.nlevels
        order = own.get_indexer(index) if is_comparable else np.array([-1])
        if (order >= 0).all():
            return value.iloc[order]
        if type(own).__name__ == "RangeIndex":
            return value
        raise ValueError(f"{name} has no single entry for the group {index[order.argmin()]!r}")

    def curves(self, arrays: dict[Role, Any]) -> Curves:
        return Curves(self.shape, arrays | {Y: self.y, ROW: Ragged(self._rows, self._edges)})

    def labels(self) -> Labels:
        dims = (
            tuple(self._keys)
            if len(self._keys) == 1
            else ("group" + "_" * ("group" in self._keys),)
        )
        coords: dict[Any, Any] = {name: (dims, values, {}) for name, values in self._keys.items()}
        return Labels(dims, coords, tuple(self._keys), True)


def _keys(x: Any, by: Any) -> dict[Any, Any]:
    """The columns that `by` names or gives."""
    items = list(by) if isinstance(by, list | tuple) else [by]
    known, keys = keys_of(x) or [], {}
    levels = x.index.names if is_pandas(x) else ()
    for k, item in enumerate(items):
        if np.ndim(item) or not isinstance(item, Hashable):
            name = getattr(item, "name", None) or ("group" if len(items) == 1 else f"key_{k}")
            keys[name] = item
        elif item in known:
            keys[item] = x[item]
        elif item in levels:
            keys[item] = x.index.get_level_values(item)
        else:
            raise ValueError(f"by names {item!r}, which is not a column of x: {_hint(item, known)}")
    if not items or len(keys) < len(items):
        raise ValueError("by must name one or more columns of x, each once")
    return keys


def _hint(name: Any, known: list[Any]) -> str:
    if not known:
        return "give x as a table or a mapping, or give by as an array with a key for each row"
    nearest = difflib.get_close_matches(str(name), list(map(str, known)), n=1)
    return f"did you mean {nearest[0]!r}?" if nearest else f"it has {known}"


def rows_of(table: Any, rows: Indices) -> Any:
    """These rows of a table, in its own type."""
    if isinstance(table, Mapping):
        return {key: rows_of(v, rows) if np.ndim(v) else v for key, v in table.items()}
    if is_pandas(table):
        return table.iloc[rows]
    if hasattr(type(table), "column_names"):  # Arrow
        return table.take(rows)
    return (np.asarray(table) if isinstance(table, list | tuple | range) else table)[rows]
