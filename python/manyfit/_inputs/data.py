"""One data set: checked and converted, with NaN in y at the points that are omitted."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from .._spec import Array
from .._status import warn
from . import argument, labels, units
from .argument import convert_argument as convert_argument
from .argument import variables_of as variables_of
from .arrays import (
    FLOAT,
    Mask,
    as_vector,
    first_fault,
    keys_of,
    mask_of,
    number_array,
    real_array,
    stacked,
)
from .prober import Probe, Prober, Shape


class Inputs(NamedTuple):
    """What a model is evaluated on. `Data` has these fields too."""

    x: Any
    variables: dict[str, Array]
    shape: Shape
    is_complex: bool = False
    unit: Any = None


class Data(NamedTuple):
    #: A formula's variables by name, or a function's first argument.
    x: Any
    #: The variables that have a value for each point, flat.
    variables: dict[str, Array]
    #: Flat. If the data are complex, the real parts and then the imaginary parts.
    y: Array
    #: The standard deviations of `y`, or with two axes its covariance matrix.
    sigma: Array | None
    #: The shape of the model's output.
    shape: Shape
    #: Which entries of `y` are not NaN; None for all.
    kept: Mask | None
    is_complex: bool = False
    #: The unit of y, into which a function's values are converted if they have one.
    unit: Any = None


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
    probe: Probe | None = None,
    checks_x: bool = True,
) -> Data:
    """`used` names the variables that a formula reads, and is None for a function.

    A gap in y or sigma leaves x whole, since a model may mix its rows. One in x takes the row out.
    Without `checks_x`, x may hold anything on which the function is finite.
    """
    omits_nan = check_nan_policy(nan_policy)
    if _is_clean_pair(x, y) and (used is None or len(used) == 1) and _is_clean_sigma(sigma, y):
        x, sigma = x.copy(), None if sigma is None else sigma.copy()
        variables = {used[0] if used else "x": x}
        return Data(variables if used else x, variables, y.copy(), sigma, y.shape, None)

    x, y, sigma = labels.lined_up(x, y, sigma, used is not None)
    given = number_array("y", y)
    targets, unit = as_vector(given), units.unit_of(y)
    if targets.size == 0 or targets.ndim == 0:
        raise ValueError(f"y is {'empty' if targets.ndim else 'one number'}: give the data to fit")
    gaps = _Gaps(omits_nan, targets.shape, given.shape)
    gaps.inspect("y", y, targets)
    sigma, covariance = _read_noise(sigma, unit, targets, gaps)
    held, floats = x, x if checks_x else convert_argument(x)
    if checks_x or not Prober(held, floats, gaps.shape, probe).is_finite():
        floats = _read_x(x, used, gaps, probe)
    gaps.check()

    shape, kept = targets.shape, None if gaps.omitted is None else ~gaps.omitted
    if kept is not None:
        if not kept.any():
            raise ValueError("y is empty once its NaN and masked points are omitted")
        targets[~kept] = np.nan
        sigma = None if sigma is None else np.where(kept, sigma, 1.0)
        if covariance is not None:
            covariance = np.where(np.outer(kept, kept), covariance, np.eye(len(kept)))
    if sigma is not None:
        check_sigma(sigma)
    whole = Prober(held, floats, shape, probe)
    x, rows = whole.choose(kept, None if gaps.in_x is None else ~gaps.in_x)
    if rows is not None and kept is not None:
        floats, targets, kept = argument.select(floats, rows), targets[rows], kept[rows]
        sigma = None if sigma is None else sigma[rows]
        covariance = None if covariance is None else covariance[np.ix_(rows, rows)]

    shape, is_complex = targets.shape, targets.dtype.kind == "c"
    if used is None:
        variables = variables_of(floats, shape)
    else:
        x = variables = {key: value.reshape(-1) for key, value in floats.items()}
    if sigma is not None:
        sigma = np.tile(sigma.reshape(-1), 1 + is_complex)
    if covariance is not None:
        sigma = np.kron(np.eye(2), covariance) if is_complex else covariance.copy()
    kept = None if kept is None or kept.all() else np.tile(kept.reshape(-1), 1 + is_complex)
    y = stacked(targets.reshape(-1))
    return Data(x, variables, y, sigma, shape, kept, is_complex, unit)


def inputs_of(x: Any, shape: Shape, used: Sequence[str] | None, probe: Probe | None) -> Inputs:
    """An `x` with no gaps, for a model whose values have this shape."""
    gaps = _Gaps(False, shape, shape)
    floats = _read_x(x, used, gaps, None)
    gaps.check()
    if used is None:
        x, _ = Prober(x, floats, shape, probe).choose(None, None)
        return Inputs(x, variables_of(floats, shape), shape)
    variables = {key: value.reshape(-1) for key, value in floats.items()}
    return Inputs(variables, variables, shape)


def _is_clean_pair(x: Any, y: Any) -> bool:
    """Whether both are finite float64 vectors of one length, as is usual, and so need no work."""
    return (
        type(x) is type(y) is np.ndarray
        and x.dtype is y.dtype is FLOAT
        and x.shape == y.shape == (y.size,) != (0,)
        and math.isfinite(np.vdot(x, y))
    )


def _is_clean_sigma(sigma: Any, y: Array) -> bool:
    return sigma is None or (_is_clean_pair(sigma, y) and sigma.min() > 0)


def check_finite(name: str, value: Any, nan_policy: str) -> None:
    values = real_array(name, value)
    gaps = _Gaps(check_nan_policy(nan_policy), values.shape, values.shape)
    gaps.inspect(name, value, values)
    gaps.check()


def check_sigma(sigma: Array) -> None:
    if (is_faulty := sigma <= 0).any():
        raise ValueError(
            f"{first_fault('sigma', sigma, is_faulty)}, but a standard deviation must be "
            "positive: correct it, or make it infinite to leave the point out"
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


def is_named(x: Any) -> bool:
    return keys_of(x) is not None


def broadcasts(shape: Shape, target: Shape) -> bool:
    pairs = zip(reversed(shape), reversed(target), strict=False)
    return len(shape) <= len(target) and all(size in (1, wanted) for size, wanted in pairs)


class _Gaps:
    """Collects the points to omit, and the values that are not finite for no such reason."""

    def __init__(self, omits_nan: bool, shape: Shape, given_shape: Shape) -> None:
        #: The shape of y, without and with the axis of length 1 that a row or a column has.
        self.omits_nan, self.shape, self.given_shape = omits_nan, shape, given_shape
        #: The points to omit, and those of them at which x is no number.
        self.omitted: Mask | None = None
        self.in_x: Mask | None = None
        self._suspects: list[tuple[str, Any, int]] = []

    def omit(self, points: Mask) -> None:
        if points.any():
            self.omitted = points if self.omitted is None else self.omitted | points

    def inspect(self, name: str, given: Any, values: Any, axis: int = 0) -> None:
        """`values` has the shape of y from `axis` on, and maybe other axes for its variables."""
        if math.isfinite(abs(np.vdot(values, values))) or np.isfinite(values).all():
            return
        others = self._other_axes(values, axis)
        omitted = np.isnan(values) if self.omits_nan else mask_of(given)
        if omitted is not None:
            if omitted.size < values.size:
                omitted = np.broadcast_to(omitted, values.shape)
            self.omit(np.asarray(omitted.reshape(values.shape).any(others)))
        if name.startswith("x"):
            rows = np.asarray(~np.isfinite(values).all(others))
            self.in_x = rows if self.in_x is None else self.in_x | rows
        self._suspects.append((name, values, axis))

    def check(self) -> None:
        for name, values, axis in self._suspects:
            is_faulty = ~np.isfinite(values)
            if self.omitted is not None:
                is_faulty &= ~np.expand_dims(self.omitted, self._other_axes(values, axis))
            if is_faulty.any():
                remedy = ", or pass nan_policy='omit'" * bool(np.isnan(values[is_faulty][0]))
                raise ValueError(
                    f"{first_fault(name, values, is_faulty)}, but must be finite: "
                    f"remove that point{remedy}"
                )

    def _other_axes(self, values: Array, axis: int) -> tuple[int, ...]:
        return (*range(axis), *range(axis + len(self.shape), values.ndim))

    def per_point(self, name: str, value: Any) -> Array:
        """`value` with one number for each point of y."""
        array, shape = real_array(name, value), self.shape
        if array.shape == shape:
            return array
        if len(shape) == 1:
            array = as_vector(array)
        if array.size == math.prod(shape) and array.ndim == 1:
            return array.reshape(shape)
        if array.ndim == 0 or (len(shape) > 1 and broadcasts(array.shape, shape)):
            return np.broadcast_to(array, shape).copy()
        raise _mismatch(name, array.shape, self.given_shape)


def _mismatch(name: str, shape: Shape, y_shape: Shape) -> ValueError:
    def describe(shape: Shape) -> str:
        return f"length {shape[0]}" if len(shape) == 1 else f"shape {shape}"

    remedy = "give one value for each point"
    if name == "x" and len(y_shape) > len(shape) and y_shape[-1:] == shape:
        remedy += ", or use fit_many for many curves"
    elif name == "x" and len(y_shape) == 2 and y_shape[:1] == shape:
        remedy += ", or use fit_many on y.T for a curve in each column"
    elif name == "x" and len(shape) > len(y_shape):
        remedy = "give a formula's variables by name, as in {'t': t, 'u': u}"
    return ValueError(f"{name} has {describe(shape)}, but y has {describe(y_shape)}: {remedy}")


def _read_noise(sigma: Any, unit: Any, y: Array, gaps: _Gaps) -> tuple[Array | None, Array | None]:
    """The standard deviations, or else the covariance matrix, in the unit of y."""
    if sigma is None:
        return None, None
    if len(gaps.shape) == 1 and np.shape(sigma) == gaps.shape * 2 != (1, 1):
        scale = units.factor("sigma", sigma, None if unit is None else unit**2)
        return None, _symmetric(real_array("sigma", sigma) * scale)
    # SciPy takes an array of one number for all points.
    given = real_array("sigma", sigma).reshape(()) if np.shape(sigma) in ((1,), (1, 1)) else sigma
    values = gaps.per_point("sigma", given) * units.factor("sigma", sigma, unit)
    # An infinite sigma gives its point no weight, so y may be anything there.
    is_infinite = values == np.inf
    if is_infinite.all():
        raise ValueError("sigma is infinite at every point, so nothing is left to fit")
    gaps.omit(is_infinite & ~np.isfinite(y))
    gaps.inspect("sigma", given, np.where(is_infinite, 1.0, values))
    return values, None


def _symmetric(matrix: Array) -> Array:
    """A matrix of which one triangle is filled in stands for the whole."""
    lower, upper, deviations = np.tril(matrix, -1), np.triu(matrix, 1).T, np.diag(matrix)
    with np.errstate(all="ignore"):
        # Rounding to single precision, or an inversion, may leave this much.
        is_unequal = (lower - upper) ** 2 > 1e-10 * np.outer(deviations, deviations)
    side = "lower" if lower.any() else "upper"
    if is_unequal.any():
        warn(f"sigma is a covariance matrix, but is not symmetric: its {side} triangle is used")
    half = lower if side == "lower" else upper
    return np.diag(deviations) + half + half.T


def _read_x(x: Any, used: Sequence[str] | None, gaps: _Gaps, probe: Probe | None) -> Any:
    """`x` as float64 arrays. Only what lines up with y is checked, and only if it is read."""

    def variable(name: str, value: Any) -> Array:
        array = gaps.per_point(name, value)
        gaps.inspect(name, value, array)
        return array

    def member(name: str, value: Any) -> Array:
        array = real_array(name, value)
        if array.shape == (*gaps.shape, 1):
            array = array.reshape(gaps.shape)
        if (axis := argument.points_axis(array.shape, gaps.shape)) is not None:
            gaps.inspect(name, value, array, axis)
        return array

    if used is not None:
        return {key: variable(*named) for key, named in formula_inputs(x, used).items()}
    floats = convert_argument(x, member)
    if probe and is_named(floats) and type(floats) is not dict:
        columns = variables_of(floats, gaps.shape)
        if gappy := {key: v for key, v in columns.items() if not np.isfinite(v).all()}:
            rows = Prober(x, floats, gaps.shape, probe).spoilt_rows(list(gappy.values()))
            for key, column in gappy.items():
                given = x[key] if key in (keys_of(x) or ()) else None
                gaps.inspect(f"x[{key!r}]", given, np.where(rows, column, 0).reshape(gaps.shape))
    return floats
