"""One data set: checked, converted, and less the points that are omitted."""

from __future__ import annotations

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._spec import Array
from .arrays import FLOAT, Mask, as_vector, first_fault, keys_of, mask_of, real_array


class Inputs(NamedTuple):
    """What a model is evaluated on. `Data` has these fields too."""

    x: Any
    variables: dict[str, Array]
    shape: tuple[int, ...]
    kept: Mask | None = None


class Data(NamedTuple):
    #: A formula's variables by name, or a function's first argument.
    x: Any
    #: The variables that have a value for each point, flat.
    variables: dict[str, Array]
    y: Array
    sigma: Array | None
    #: The lower Cholesky factor of the noise's correlation matrix, flat.
    correlation: Array | None
    #: The shape of the model's output.
    shape: tuple[int, ...]
    #: The outputs to keep, if points are omitted that cannot be taken out of `x`.
    kept: Mask | None


def check_nan_policy(nan_policy: str) -> bool:
    """Whether NaNs are omitted."""
    if nan_policy not in ("raise", "omit"):
        raise ValueError(f"nan_policy is {nan_policy!r}, but must be 'raise' or 'omit'")
    return nan_policy == "omit"


def prepare(
    x: Any,
    y: Any,
    sigma: Any,
    nan_policy: str,
    used: Sequence[str] | None,
    undefined_rows: Callable[[Any, tuple[int, ...]], Mask | None] | None = None,
) -> Data:
    """`used` names the variables that a formula reads, and is None for a function.

    Which columns of a table a function reads is unknown, so a gap in one counts only on the rows
    that `undefined_rows(x, shape)` finds the function to be NaN or infinite on.
    """
    faults = _Faults(check_nan_policy(nan_policy))
    if sigma is None and (used is None or len(used) == 1) and _is_clean_pair(x, y):
        x = x.copy()
        variables = {used[0] if used else "x": x}
        return Data(variables if used else x, variables, y.copy(), None, None, y.shape, None)
    targets = real_array("y", y)
    given_shape, targets = targets.shape, as_vector(targets)
    if targets.size == 0 or targets.ndim == 0:
        raise ValueError(f"y is {'empty' if targets.ndim else 'one number'}: give the data to fit")
    shape = targets.shape
    faults.inspect("y", y, targets)

    if used is None:
        x = convert_argument(x, lambda name, value: _function_input(name, value, shape, faults))
        if undefined_rows and is_named(x) and type(x) is not dict:
            columns = variables_of(x, shape)
            gappy = {key: v for key, v in columns.items() if not np.isfinite(v).all()}
            if gappy and (rows := undefined_rows(x, shape)) is not None:
                for key, column in gappy.items():
                    faults.inspect(f"x[{key!r}]", None, np.where(rows, column, 0).reshape(shape))
    else:
        x = {
            key: _per_point(name, value, shape, given_shape, faults)
            for key, (name, value) in formula_inputs(x, used).items()
        }
    covariance = None
    if sigma is not None:
        if np.ndim(sigma) == 2 and len(shape) == 1 and np.shape(sigma) == shape * 2 != (1, 1):
            covariance, sigma = real_array("sigma", sigma), None
        else:
            sigma = np.reshape(sigma, ()) if np.shape(sigma) == (1,) else sigma  # as in SciPy
            sigma = _per_point("sigma", sigma, shape, given_shape, faults)

    kept = None
    if faults.omitted is not None:
        kept = ~faults.omitted
        if not kept.any():
            raise ValueError("y is empty once its NaN and masked points are omitted")
        targets, sigma = targets[kept], None if sigma is None else sigma[kept]
        covariance = None if covariance is None else covariance[np.ix_(kept, kept)]
        if variables_of(x, shape):
            x, shape, kept = _select(x, kept), targets.shape, None
    correlation = None
    if covariance is not None:
        sigma, correlation = _factorize(covariance)
    elif sigma is not None:
        check_sigma(sigma)
        sigma = sigma.reshape(-1)
    if used is None:
        variables = variables_of(x, shape)
    else:
        x = variables = {key: value.reshape(-1) for key, value in x.items()}
    return Data(x, variables, targets.reshape(-1), sigma, correlation, shape, kept)


def inputs_of(x: Any, shape: tuple[int, ...], used: Sequence[str] | None) -> Inputs:
    """An `x` with no gaps, for a model whose values have this shape."""
    faults = _Faults(False)
    if used is None:
        x = convert_argument(x, lambda name, value: _function_input(name, value, shape, faults))
        return Inputs(x, variables_of(x, shape), shape)
    given = formula_inputs(x, used).items()
    x = {key: _per_point(*named, shape, shape, faults).reshape(-1) for key, named in given}
    return Inputs(x, x, shape)


def _is_clean_pair(x: Any, y: Any) -> bool:
    """Whether both are finite float64 vectors of one length, as is usual, and so need no work."""
    return (
        type(x) is type(y) is np.ndarray
        and x.dtype is y.dtype is FLOAT
        and x.shape == y.shape == (y.size,) != (0,)
        and math.isfinite(np.vdot(x, y))
    )


def check_finite(name: str, value: Any, nan_policy: str) -> None:
    _Faults(check_nan_policy(nan_policy)).inspect(name, value, real_array(name, value))


def check_sigma(sigma: Array) -> None:
    is_faulty = (sigma <= 0) | np.isinf(sigma)
    if is_faulty.any():
        raise ValueError(
            f"{first_fault('sigma', sigma, is_faulty)}, but a standard deviation must be "
            "positive and finite: correct it, or leave the point out"
        )


def formula_inputs(x: Any, used: Sequence[str]) -> dict[str, tuple[str, Any]]:
    """For each variable, what to call it in a message, and its value."""
    keys = keys_of(x)
    if keys is None and len(used) == 1:
        return {used[0]: ("x", x)}
    if missing := [name for name in used if keys is None or name not in keys]:
        raise ValueError(
            f"x must be a mapping or DataFrame with the model's variables, but lacks {missing[0]!r}"
        )
    return {name: (f"x[{name!r}]", x[name]) for name in used}


def convert_argument(x: Any, convert: Callable[[str, Any], Array] = real_array) -> Any:
    """A function's `x` with its numbers as float64 arrays. Other objects pass unchanged."""

    def member(name: str, value: Any) -> Any:
        return convert(name, value) if _is_numeric(value) and np.ndim(value) else value

    if isinstance(x, Mapping):
        return {key: member(f"x[{key!r}]", value) for key, value in x.items()}
    if hasattr(x, "columns") and hasattr(x, "iloc"):
        frame = x.reset_index(drop=True)
        for key in frame.columns:
            # The function may not use a column, so a NaN in it is no fault.
            if _is_numeric(frame[key]):
                frame[key] = real_array(f"x[{key!r}]", frame[key])
        return frame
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
    return convert("x", x) if _is_numeric(x) else x


def variables_of(x: Any, shape: tuple[int, ...]) -> dict[str, Array]:
    """The parts of a converted `x` that have a value for each point, flat."""
    if isinstance(x, np.ndarray) and not x.dtype.names:
        if x.shape == shape:
            return {"x": x.reshape(-1)} if x.dtype == np.float64 else {}
        x = tuple(x) if x.shape[1:] == shape else tuple(x.T) if x.shape[:-1] == shape else ()
    keys = range(len(x)) if isinstance(x, tuple) else keys_of(x) or ()
    members = {f"x[{key}]" if isinstance(key, int) else str(key): x[key] for key in keys}
    return {
        name: np.ascontiguousarray(value).reshape(-1)
        for name, value in members.items()
        if getattr(value, "shape", None) == shape and value.dtype == np.float64
    }


def is_named(x: Any) -> bool:
    return keys_of(x) is not None


def _is_numeric(value: Any) -> bool:
    if isinstance(value, list | tuple | range):
        try:
            value = np.asarray(value)
        except ValueError:
            return False
    dtype = getattr(value, "dtype", None)
    if isinstance(dtype, np.dtype) and dtype.kind == "O":
        return all(isinstance(item, numbers.Number) for item in np.asarray(value).flat)
    return getattr(dtype, "kind", "O") in "fiub"


class _Faults:
    """Refuses values that are not finite, or collects the points that they omit."""

    def __init__(self, omits_nan: bool) -> None:
        self.omits_nan = omits_nan
        self.omitted: Mask | None = None

    def inspect(self, name: str, given: Any, values: Array, axis: int | None = None) -> None:
        """`values` has the shape of y, but for `axis`, along which several variables lie."""
        if math.isfinite(np.vdot(values, values)) or np.isfinite(values).all():
            return
        omitted = np.isnan(values) if self.omits_nan else mask_of(given)
        if omitted is not None:
            omitted = omitted.reshape(values.shape)
            if axis is not None:
                omitted = np.asarray(omitted.any(axis))
            self.omitted = omitted if self.omitted is None else self.omitted | omitted
        is_faulty = ~np.isfinite(values)
        if self.omitted is not None:
            is_faulty &= ~(self.omitted if axis is None else np.expand_dims(self.omitted, axis))
        if is_faulty.any():
            remedy = "remove that point"
            if np.isnan(values[is_faulty][0]):
                remedy += ", or pass nan_policy='omit'"
            raise ValueError(
                f"{first_fault(name, values, is_faulty)}, but must be finite: {remedy}"
            )


def _per_point(
    name: str, value: Any, shape: tuple[int, ...], given_shape: tuple[int, ...], faults: _Faults
) -> Array:
    """`value` with one number for each point of y."""
    array = real_array(name, value)
    if array.shape != shape:
        if len(shape) == 1:
            array = as_vector(array)
        if array.size == math.prod(shape) and array.ndim == 1:
            array = array.reshape(shape)
        elif array.ndim == 0 or (len(shape) > 1 and broadcasts(array.shape, shape)):
            array, value = np.broadcast_to(array, shape).copy(), None
        else:
            raise _mismatch(name, array.shape, given_shape)
    faults.inspect(name, value, array)
    return array


def broadcasts(shape: tuple[int, ...], target: tuple[int, ...]) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


def _mismatch(name: str, shape: tuple[int, ...], y_shape: tuple[int, ...]) -> ValueError:
    def describe(shape: tuple[int, ...]) -> str:
        return f"length {shape[0]}" if len(shape) == 1 else f"shape {shape}"

    remedy = "give one value for each point"
    if name == "x" and len(y_shape) > len(shape) and y_shape[-1:] == shape:
        remedy += ", or use fit_many for many curves"
    elif name == "x" and len(y_shape) == 2 and y_shape[:1] == shape:
        remedy += ", or use fit_many on y.T for a curve in each column"
    elif name == "x" and len(shape) > len(y_shape):
        remedy = "give a formula's variables by name, as in {'t': t, 'u': u}"
    return ValueError(f"{name} has {describe(shape)}, but y has {describe(y_shape)}: {remedy}")


def _function_input(name: str, value: Any, shape: tuple[int, ...], faults: _Faults) -> Array:
    """Only what lines up with y is checked: a function may make anything of the rest."""
    array = real_array(name, value)
    if array.shape == (*shape, 1):
        array = array.reshape(shape)
    if array.shape == shape:
        faults.inspect(name, value, array)
    elif array.shape[1:] == shape or array.shape[:-1] == shape:
        faults.inspect(name, value, array, axis=0 if array.shape[1:] == shape else -1)
    return array


def _select(x: Any, kept: Mask) -> Any:
    """A converted `x` at the points that are kept."""
    if isinstance(x, np.ndarray):
        if x.ndim > kept.ndim and x.shape[1:] == kept.shape:
            return np.ascontiguousarray(x[:, kept])
        return x[kept] if x.shape[: kept.ndim] == kept.shape else x
    if isinstance(x, dict):
        return {key: _select(value, kept) for key, value in x.items()}
    if isinstance(x, tuple):
        return getattr(x, "_make", tuple)(_select(value, kept) for value in x)
    return x[kept].reset_index(drop=True) if hasattr(x, "iloc") else x


def _factorize(covariance: Array) -> tuple[Array, Array | None]:
    """The standard deviations, and the factor of the correlations unless there are none."""
    refusal = ValueError("a 2-D sigma is a covariance matrix, and must be positive definite")
    variances = np.diag(covariance)
    if not (np.isfinite(covariance).all() and (variances > 0).all()):
        raise refusal
    sigma = np.sqrt(variances)
    if np.count_nonzero(covariance) == len(sigma):
        return sigma, None
    try:
        factor = np.linalg.cholesky(covariance / sigma / sigma[:, None])
    except np.linalg.LinAlgError:
        raise refusal from None
    return sigma, np.array(factor, np.float64, order="C").reshape(-1)
