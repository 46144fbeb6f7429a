"""Checks the arguments that describe a problem: IFAIL = 1."""

from __future__ import annotations

import numbers
import operator
from typing import Any, NamedTuple

import numpy as np

from .._options import Sizes
from .._spec import Limit, ParametersSpec
from ._errors import NagTypeError, NagValueError
from ._result import Floats


class Limits(NamedTuple):
    """lower ≤ (x, rows · x, c(x)) ≤ upper, with infinities for absent bounds."""

    sizes: Sizes
    rows: Floats
    lower: Floats
    upper: Floats

    def parameters(self) -> ParametersSpec:
        """The bounds and the linear constraints."""
        n, lower, upper = self.sizes.n, self.lower.tolist(), self.upper.tolist()
        rows = enumerate(self.rows.tolist())
        linear = [(f"a[{i}]", row, lower[n + i], upper[n + i]) for i, row in rows]
        names = [f"x[{j}]" for j in range(n)]
        return ParametersSpec(names, lower[:n], upper[:n], [np.nan] * n, linear=linear)

    def nonlinear(self) -> list[Limit]:
        first = self.sizes.n + len(self.rows)
        pairs = zip(self.lower[first:].tolist(), self.upper[first:].tolist(), strict=True)
        return [(f"c[{i}]", lower, upper) for i, (lower, upper) in enumerate(pairs)]


def integer(name: str, value: Any) -> int:
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        if float(value).is_integer():
            return int(float(value))
        raise NagValueError(f"On entry, {name} = {value}. Constraint: {name} is a whole number.")
    try:
        return operator.index(value)
    except TypeError:
        raise NagTypeError(f"{name} must be an integer, not {value!r}") from None


def reals(name: str, value: Any) -> Floats:
    """A copy of `value` as an array."""
    try:
        array = np.asarray(value)
        if array.dtype.kind != "c":
            return np.array(array, np.float64, order="C")
        reason = "it is complex"
    except (TypeError, ValueError) as error:
        reason = str(error)
    raise NagValueError(f"{name} must be an array of real numbers: {reason}")


def vector(name: str, value: Any) -> Floats:
    """The same, for a scalar, a row or a column."""
    array = reals(name, value)
    if np.squeeze(array).ndim > 1:
        raise NagValueError(f"{name} must be a vector, but has shape {array.shape}")
    return array.ravel()


def require(name: str, array: Floats, is_valid: Any, requirement: str) -> None:
    if not is_valid.all():
        index = np.argwhere(~is_valid)[0].tolist()
        raise NagValueError(f"{name}{index} is {array[tuple(index)]}, but must be {requirement}")


def observations(y: Any) -> Floats:
    array = vector("y", y)
    if not array.size:
        raise NagValueError("On entry, m = len(y) = 0. Constraint: m > 0.")
    require("y", array, np.isfinite(array), "finite")
    return array


def limits(ncnln: int, a: Any, bl: Floats, bu: Floats, infinite: float) -> Limits:
    if ncnln < 0:
        raise NagValueError(f"On entry, ncnln = {ncnln}. Constraint: ncnln >= 0.")
    if bl.size != bu.size:
        raise NagValueError(f"bl has {bl.size} elements and bu has {bu.size}; they must be equal")
    rows = np.atleast_2d(reals("a", [] if a is None else a))
    nclin = len(rows) if rows.size else 0
    n = bl.size - nclin - ncnln
    count = f"n = len(bl) - nclin - ncnln = {bl.size} - {nclin} - {ncnln} = {n}"
    if n <= 0:
        raise NagValueError(f"On entry, {count}. Constraint: n > 0.")
    if nclin and rows.shape != (nclin, n):
        raise NagValueError(f"a has shape {rows.shape}, but needs n columns, and {count}")
    require("a", rows, np.isfinite(rows), "finite")
    for name, bounds in ("bl", bl), ("bu", bu):
        require(name, bounds, ~np.isnan(bounds), "a number")
    for is_faulty, constraint in (
        (bl > bu, "bl <= bu"),
        ((bl == bu) & (abs(bl) >= infinite), f"equal bounds are below {infinite:g} in size"),
    ):
        if is_faulty.any():
            i = is_faulty.argmax()
            raise NagValueError(
                f"On entry, bl[{i}] = {bl[i]} and bu[{i}] = {bu[i]} (i = {i + 1}). "
                f"Constraint: {constraint}."
            )
    lower, upper = np.where(bl <= -infinite, -np.inf, bl), np.where(bu >= infinite, np.inf, bu)
    return Limits(Sizes(n, nclin, ncnln), rows.reshape(nclin, n), lower, upper)
