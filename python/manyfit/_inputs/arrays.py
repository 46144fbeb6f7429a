"""Turns numbers as users hold them into float64 arrays, or says what is wrong with them."""

from __future__ import annotations

import reprlib
from collections.abc import Mapping
from datetime import date, timedelta
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._spec import Array
from .._status import DataTypeError, warn

Mask = NDArray[np.bool_]

FLOAT = np.dtype(np.float64)
_HOLDS_TEXT = (
    "holds text, but must hold real numbers: convert it, or in place of a column's name give the "
    "column"
)


def real_array(name: str, value: Any) -> Array:
    """A C-ordered float64 copy of `value`, with NaN in the places that a mask hides."""
    if type(value) is np.ndarray and value.dtype.kind in "fiub":
        return value.astype(np.float64, order="C")
    return _converted(name, value, False)


def number_array(name: str, value: Any) -> NDArray[Any]:
    """As `real_array`, but complex numbers stay complex."""
    return _converted(name, value, True)


def _converted(name: str, value: Any, may_be_complex: bool) -> NDArray[Any]:
    if value is None:
        raise DataTypeError(f"{name} is None, but must be an array of numbers")
    if isinstance(value, str):
        raise DataTypeError(f"{name} {_HOLDS_TEXT}, as in df[{reprlib.repr(str(value))}]")
    value = unwrapped(value)
    if isinstance(value, np.ma.MaskedArray):
        array = _converted(name, np.asarray(value), may_be_complex)
        array[np.ma.getmaskarray(value)] = np.nan
        return array
    try:
        array = np.asarray(value)
        if array.dtype.kind == "O" and hasattr(value, "isna"):  # pandas, with pd.NA
            array = value.to_numpy(dtype=np.float64, na_value=np.nan)
            if holds_dates(value):
                warn(
                    f"{name} holds dates with a time zone, which are read as a count of "
                    f"{getattr(value.dtype, 'unit', 'ns')} since 1970: convert it, as in "
                    "(t - t.min()).dt.total_seconds()"
                )
        if may_be_complex and array.dtype.kind == "c":
            return np.array(array, np.complex128, order="C")
        check_real(name, array.dtype)
        return np.array(array, np.float64, order="C")
    except DataTypeError:
        raise
    except (TypeError, ValueError) as error:
        if holds_dates(value):
            check_real(name, np.dtype("datetime64"))
        raise DataTypeError(f"{name} must be an array of real numbers: {error}") from None


def unwrapped(value: Any, is_lazy: bool = False) -> Any:
    """`value` without the labels or the unit of another library, but with its mask."""
    if type(value) in (np.ndarray, list, tuple, float, int) or is_pandas(value):
        return value
    if hasattr(value, "dims") and hasattr(value, "data"):  # xarray
        value = value.data
    if hasattr(type(value), "magnitude"):  # Pint
        value = value.magnitude
    if is_dask(value):
        return value if is_lazy else value.compute()
    mask = getattr(value, "mask", None)
    if isinstance(mask, np.ndarray) and not isinstance(value, np.ma.MaskedArray):  # astropy
        numbers = value.unmasked if hasattr(value, "unmasked") else value.data
        return np.ma.array(np.asarray(numbers), mask=mask)
    return value


def is_pandas(value: Any) -> bool:
    """Whether it is a Series or a DataFrame."""
    return hasattr(type(value), "iloc") and hasattr(type(value), "axes")


def is_dask(array: Any) -> bool:
    return hasattr(array, "__dask_graph__") and hasattr(array, "chunks")


def stacked(values: NDArray[Any]) -> Array:
    """Complex values as their real parts and then their imaginary parts, along the last axis."""
    if values.dtype.kind != "c":
        return values
    values = np.where(np.isnan(values), complex(np.nan, np.nan), values)  # a gap is one in both
    return np.concatenate([values.real, values.imag], axis=-1)


def holds_dates(value: Any) -> bool:
    """Whether it is an array of dates or durations, of NumPy, pandas, polars or Python."""
    if getattr(getattr(value, "dtype", None), "kind", None) in ("M", "m"):
        return True
    try:
        first = np.asarray(value[:1]).flat[0]
    except (TypeError, ValueError, LookupError):
        return False
    return isinstance(first, date | timedelta | np.datetime64 | np.timedelta64)


def check_real(name: str, dtype: np.dtype[Any]) -> None:
    if dtype.kind == "c":
        raise DataTypeError(
            f"{name} is complex, but must be real: take its real part or its absolute value"
            + ", or give complex y" * name.startswith("what")
        )
    if dtype.kind in "Mm":
        raise DataTypeError(
            f"{name} holds dates or durations, but must hold numbers: convert it, as in "
            "(t - t[0]) / np.timedelta64(1, 's')"
        )
    if dtype.kind in "US":
        raise DataTypeError(f"{name} {_HOLDS_TEXT}")
    if dtype.kind not in "fiubO":
        raise DataTypeError(f"{name} holds {dtype} values, but must hold real numbers")


def real_number(name: str, value: Any) -> float:
    if type(value) is float or type(value) is int:
        return float(value)
    array = real_array(name, value)
    if array.size != 1:
        raise ValueError(f"{name} must be one number, but has shape {array.shape}")
    return float(array.item())


def as_vector(array: NDArray[Any]) -> NDArray[Any]:
    """A row or column vector as a 1-D array; anything else unchanged."""
    return array.reshape(-1) if array.ndim == 2 and 1 in array.shape else array


def mask_of(value: Any) -> Mask | None:
    value = unwrapped(value)
    return np.ma.getmaskarray(value) if isinstance(value, np.ma.MaskedArray) else None


def keys_of(x: Any) -> list[Any] | None:
    """The keys of a mapping, a DataFrame or a structured array; None for anything else."""
    if isinstance(x, np.ndarray):
        return list(x.dtype.names) if x.dtype.names else None
    if isinstance(x, Mapping):
        return list(x)
    if hasattr(type(x), "column_names"):  # Arrow
        return list(x.column_names)
    return list(x.columns) if hasattr(x, "columns") else None


def first_fault(name: str, values: Array, is_faulty: Mask) -> str:
    """Such as ``y[3] is nan``."""
    index = np.unravel_index(np.argmax(is_faulty), is_faulty.shape)
    place = f"[{', '.join(str(int(i)) for i in index)}]" if index else ""
    return f"{name}{place} is {values[index]}"
