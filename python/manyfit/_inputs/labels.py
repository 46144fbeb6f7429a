"""Lines up pandas and xarray objects by their labels."""

from __future__ import annotations

import difflib
import unicodedata
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .._status import warn
from .arrays import is_pandas, keys_of


def is_xarray(value: Any) -> bool:
    """Whether it is a DataArray."""
    return hasattr(type(value), "isel") and hasattr(type(value), "dtype")


def with_coordinates(x: Any) -> Any:
    """An xarray Dataset as a mapping in which its coordinates are variables too."""
    return {name: x[name] for name in x.variables} if hasattr(type(x), "data_vars") else x


def lined_up(x: Any, y: Any, sigma: Any, broadcasts_x: bool) -> tuple[Any, Any, Any]:
    """The three in one order: that of `x` if it is a Series or a DataFrame, else that of `y`."""
    if is_pandas(x) and is_pandas(y):
        y = like("y", y, x)
    reference = x if is_pandas(x) else y
    if is_pandas(reference) or is_xarray(reference):
        x, sigma = members_like(x, y, broadcasts_x), like("sigma", sigma, reference, True)
    return x, y, sigma


def members_like(x: Any, y: Any, broadcasts: bool) -> Any:
    if type(x) is dict:
        return {key: like(f"x[{key!r}]", value, y, broadcasts) for key, value in x.items()}
    if type(x) is tuple:
        return tuple(like(f"x[{k}]", value, y, broadcasts) for k, value in enumerate(x))
    return like("x", x, y, broadcasts)


def like(name: str, value: Any, reference: Any, broadcasts: bool = False) -> Any:
    """`value` in the order of `reference`, where both bear the same labels.

    With `broadcasts`, a DataArray gains the dimensions that it lacks, with a length of 1.
    """
    if is_pandas(value) and is_pandas(reference):
        order = order_of(name, value.index, reference.index)
        if order is None:
            return value
        is_matrix = value.ndim == 2 and value.columns.equals(value.index)
        return value.iloc[order, order] if is_matrix else value.iloc[order]
    if not (is_xarray(value) and is_xarray(reference) and set(value.dims) <= set(reference.dims)):
        return value
    for dim in set(value.dims) & set(value.indexes) & set(reference.indexes):
        if (order := order_of(name, value.indexes[dim], reference.indexes[dim])) is not None:
            value = value.isel({dim: order})
    if broadcasts and value.ndim:
        value = value.expand_dims([dim for dim in reference.dims if dim not in value.dims])
    return value.transpose(*reference.dims) if value.ndim == reference.ndim else value


def order_of(name: str, index: Any, wanted: Any) -> Any:
    """The positions in `index` of the labels `wanted`, or None to go by position.

    Other labels altogether, as of a series and its lagged copy, are meant to pair by position.
    """
    if len(index) != len(wanted) or index.equals(wanted):
        return None
    if not (index.is_unique and wanted.is_unique):
        if index.isin(wanted).all() and wanted.isin(index).all():
            warn(f"{name} has repeated labels in another order, and is matched by position")
        return None
    order = index.get_indexer(wanted) if index.nlevels == wanted.nlevels else np.array([-1])
    if (order < 0).any():
        return None
    if any(type(labels).__name__ == "RangeIndex" and labels[0] == 0 for labels in (index, wanted)):
        warn(
            f"{name} is matched by its labels, which are in another order than the other data's: "
            "to match by position, give it as .to_numpy()"
        )
    return order


def point_out_near_misses(names: Sequence[str], x: Any, used: Sequence[str], y: Any) -> None:
    """Warns of a formula's parameter that looks like a column which the formula does not read,
    or like the data variable."""
    keys = keys_of(x) or ()
    if keys and "x" in names and not any(_is_near("x", str(key)) for key in keys):
        warn(
            "x is fitted as a parameter, since the data have named columns and none is 'x': if a "
            f"column is meant, write its name, such as {used[0]!r}; if not, rename the parameter"
        )
    for key in keys:
        if not isinstance(key, str) or key in used:
            continue
        for name in names:
            if _is_near(name, key) and not _is_same_data(x, key, y):
                warn(
                    f"{name} is fitted as a parameter, but x has a column {key!r}: if that is "
                    "meant, give both the same name"
                )


def _is_near(name: str, key: str) -> bool:
    """The same but for case, spaces and punctuation; or long, and the same but for a slip."""
    first, second = (
        "".join(filter(str.isalnum, unicodedata.normalize("NFKC", text).casefold()))
        for text in (name, key)
    )
    if first == second:
        return True
    is_comparable = min(len(first), len(second)) >= 5 and not first.startswith(second)
    return is_comparable and difflib.SequenceMatcher(None, first, second).ratio() >= 0.8


def _is_same_data(x: Mapping[str, Any], key: str, y: Any) -> bool:
    """The response is no variable, so v beside a parameter V is no slip."""
    column = x[key]
    if np.shape(column) != np.shape(y):
        return False
    try:
        return np.array_equal(np.asarray(column, float), np.asarray(y, float), equal_nan=True)
    except (TypeError, ValueError):
        return True  # nor is text
