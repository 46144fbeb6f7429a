"""Turns numbers as users hold them into float64 arrays, or says what is wrong with them."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._spec import Array

Mask = NDArray[np.bool_]

FLOAT = np.dtype(np.float64)


def real_array(name: str, value: Any, masked: float = np.nan) -> Array:
    """A C-ordered float64 copy of `value`, with `masked` in the places that a mask hides."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value.astype(np.float64, order="C")
    if isinstance(value, np.ma.MaskedArray):
        return np.where(np.ma.getmaskarray(value), masked, real_array(name, value.data)).copy()
    if value is None:
        raise TypeError(f"{name} is None, but must be an array of numbers")
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "to_numpy"):  # pandas, with pd.NA
            array = value.to_numpy(dtype=np.float64, na_value=np.nan)
        check_real(name, array.dtype)
        return np.array(array, np.float64, order="C")
    except _NotReal:
        raise
    except (TypeError, ValueError) as error:
        raise _NotReal(f"{name} must be an array of real numbers: {error}") from None


class _NotReal(TypeError, ValueError):
    """Both, since NumPy and SciPy raise either for such data."""


def check_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise _NotReal(
            f"{name} is complex, but must be real: fit the real and imaginary parts, "
            "stacked in one array"
        )
    if dtype.kind in "Mm":
        raise _NotReal(
            f"{name} holds dates or durations, but must hold numbers: convert it, as in "
            "(t - t[0]) / np.timedelta64(1, 's')"
        )
    if dtype.kind in "US":
        raise _NotReal(
            f"{name} holds text, but must hold real numbers: convert it, or in place of a column's "
            "name give the column"
        )
    if dtype.kind not in "fiubO":
        raise _NotReal(f"{name} holds {dtype} values, but must hold real numbers")


def real_number(name: str, value: Any) -> float:
    if type(value) is float or type(value) is int:
        return float(value)
    array = real_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def as_vector(array: Array) -> Array:
    """A row or column vector as a 1-D array; anything else unchanged."""
    return array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array


def mask_of(value: Any) -> Mask | None:
    return np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else None


def keys_of(x: Any) -> list[Any] | None:
    """The keys of a mapping, a DataFrame or a structured array; None for anything else."""
    if isinstance(x, np.ndarray):
        return list(x.dtype.names) if x.dtype.names else None
    if isinstance(x, Mapping):
        return list(x)
    return list(x.columns) if hasattr(x, "columns") else None


def first_fault(name: str, values: Array, is_faulty: Mask) -> str:
    """Such as ``y[3] is nan``."""
    index = np.unravel_index(np.argmax(is_faulty), is_faulty.shape)
    place = f"[{', '.join(str(int(i)) for i in index)}]" if index else ""
    return f"{name}{place} is {values[index]}"
