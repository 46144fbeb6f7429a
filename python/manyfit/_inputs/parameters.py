"""Reads `bounds`, `fixed` and `p0`, in all their forms, into one entry for each parameter."""

from __future__ import annotations

import difflib
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._status import counted
from . import units
from .arrays import is_pandas, real_array, real_number

_PLAIN_NUMBERS = {float, int, np.float64}
_NO_UNITS = "parameters are plain numbers, in the units that x and y come in"

#: In a batch, reads an entry that has a value for each curve, given what to call it.
PerCurve = Callable[[str, Any], Any]


class Parameters(NamedTuple):
    """An entry is a float or, in a batch, an array with a value for each curve."""

    lower: list[Any]
    upper: list[Any]
    #: NaN where there is none.
    guess: list[Any]


def read(
    names: Sequence[str], bounds: Any, fixed: Any, p0: Any, batch: PerCurve | None = None
) -> Parameters:
    n, reader = len(names), _Reader(names, batch)
    lower, upper = (
        reader.bounds(bounds) if bounds is not None else ([-math.inf] * n, [math.inf] * n)
    )
    guess = reader.guess(p0) if p0 is not None else [math.nan] * n
    if fixed is not None:
        if not _is_named(fixed):
            raise TypeError(f"fixed must be a mapping such as {{{names[0]!r}: 1.0}}, not {fixed!r}")
        for name, given in fixed.items():
            j, value = reader.position("fixed", name), reader.entry(f"fixed[{name!r}]", given)
            if isinstance(value, float):
                _check_finite(f"fixed[{name!r}]", value)
            if _are_numbers(value, lower[j], upper[j]) and not lower[j] <= value <= upper[j]:
                raise ValueError(
                    f"fixed[{name!r}] is {value}, outside its bounds ({lower[j]}, {upper[j]}): "
                    "drop one of the two"
                )
            if _are_numbers(value, lower[j], upper[j]):
                lower[j] = upper[j] = value
            else:  # a curve whose value lies outside its bounds gets crossed ones, and fails alone
                lower[j], upper[j] = np.maximum(lower[j], value), np.minimum(upper[j], value)
    return Parameters(lower, upper, guess)


def implied_count(p0: Any, bounds: Any, starts: Any) -> int | None:
    """The number of parameters, if some argument that lists them by position tells it."""
    if _is_plain_list(p0) or (type(p0) is np.ndarray and p0.ndim == 1):
        return len(p0)
    if p0 is not None and not _is_named(p0):
        return int(np.shape(p0)[-1]) if np.ndim(p0) else 1
    if np.ndim(starts) == 2:
        return int(np.shape(starts)[1])
    sides = (bounds.lb, bounds.ub) if hasattr(bounds, "lb") else bounds
    if isinstance(sides, tuple | list | np.ndarray):
        if len(sides) != 2:
            return len(sides)
        listed = [side for side in sides if np.ndim(side) and not _is_named(side)]
        count = max((np.shape(side)[-1] for side in listed), default=None)
        # SciPy's Bounds holds one limit for all parameters as an array of length 1.
        return None if count == 1 and hasattr(bounds, "lb") else count
    return None


def implied_names(*arguments: Any) -> list[str]:
    """The keys of the arguments that name parameters, in order of first appearance."""
    named = [argument for argument in arguments if _is_named(argument)]
    return list(dict.fromkeys(name for argument in named for name, _ in argument.items()))


def _is_named(value: Any) -> bool:
    """Whether it is a mapping, or a pandas Series or DataFrame labelled by names."""
    if isinstance(value, Mapping):
        return True
    return hasattr(value, "items") and all(isinstance(key, str) for key, _ in value.items())


def _is_plain_list(value: Any) -> bool:
    """Whether it is a list or tuple of ordinary numbers, which can be read without NumPy."""
    return type(value) in (list, tuple) and _PLAIN_NUMBERS.issuperset(map(type, value))


def _are_numbers(*entries: Any) -> bool:
    return all(isinstance(entry, float) for entry in entries)


def _check_finite(what: str, value: float) -> None:
    if not math.isfinite(value):
        raise ValueError(f"{what} is {value}, but must be finite")


class _Reader(NamedTuple):
    names: Sequence[str]
    batch: PerCurve | None

    def position(self, argument: str, name: Any) -> int:
        if name in self.names:
            return self.names.index(name)
        by_case = [known for known in self.names if known.lower() == str(name).lower()]
        nearest = by_case or difflib.get_close_matches(str(name), self.names, n=1, cutoff=0.5)
        hint = f"did you mean {nearest[0]!r}? " if nearest else ""
        raise ValueError(
            f"{argument} names {name!r}, which is not a parameter: {hint}"
            f"The parameters are {', '.join(self.names)}"
        )

    def entry(self, what: str, value: Any, default: float | None = None) -> Any:
        if value is None and default is not None:
            return default
        if type(value) in _PLAIN_NUMBERS:
            return float(value)
        units.ignore(what, value, _NO_UNITS)
        if self.batch and np.ndim(value):
            return self.batch(what, value)
        return real_number(what, value)

    def by_position(self, what: str, values: Any, default: float) -> list[Any]:
        n = len(self.names)
        if type(values) in _PLAIN_NUMBERS and (n == 1 or what != "p0"):
            return [float(values)] * n
        if _is_named(values) and any(name in self.names for name, _ in values.items()):
            entries = [default] * n
            for name, value in values.items():
                entries[self.position(what, name)] = self.entry(what, value, default)
            return entries
        units.ignore(what, values, _NO_UNITS)
        if isinstance(values, list | tuple) and any(value is None for value in values):
            values = [default if value is None else value for value in values]
        if not (self.batch and isinstance(values, np.ndarray) and values.ndim > 1):
            values = real_array(what, default if values is None else values)
        if values.size == 1 and (n == 1 or what != "p0"):
            return [float(values.item())] * n
        if values.shape == (n,):
            return list(values.tolist())
        if self.batch and values.shape[-1:] == (n,):
            return [self.batch(what, values[..., j]) for j in range(n)]
        found = counted(values.size, "value") if values.ndim < 2 else f"shape {values.shape}"
        if n == 1:
            raise ValueError(
                f"{what} has {found}, but the only parameter is {self.names[0]}: a model takes its "
                "data and then each parameter apart, as in f(x, a, b) or f(x, *p)"
            )
        raise ValueError(
            f"{what} has {found}, but there are {n} parameters ({', '.join(self.names)}): "
            "give one value for each, or a mapping by name"
        )

    def guess(self, p0: Any) -> list[Any]:
        if type(p0) is np.ndarray and p0.ndim == 1:
            p0 = p0.tolist()
        if _is_plain_list(p0) and len(p0) == len(self.names) and all(map(math.isfinite, p0)):
            return list(map(float, p0))
        if _is_named(p0):
            guess = [math.nan] * len(self.names)
            for name, given in p0.items():
                value = guess[self.position("p0", name)] = self.entry(f"p0[{name!r}]", given)
                if isinstance(value, float):
                    _check_finite(f"p0[{name!r}]", value)
            return guess
        guess = self.by_position("p0", p0, math.nan)
        for name, value in zip(self.names, guess, strict=True):
            if isinstance(value, float) and not math.isfinite(value):
                raise ValueError(
                    f"p0 for {name} is {value}, but must be finite: a mapping may leave it out"
                )
        return guess

    def bounds(self, bounds: Any) -> tuple[list[Any], list[Any]]:
        if is_pandas(bounds) and bounds.shape[1:] == (2,) and _is_named(bounds.T):
            bounds = {name: tuple(pair) for name, pair in bounds.iterrows()}
        if _is_named(bounds):
            lower, upper = [-math.inf] * len(self.names), [math.inf] * len(self.names)
            for name, pair in bounds.items():
                j, what = self.position("bounds", name), f"bounds[{name!r}]"
                if isinstance(pair, str) or not hasattr(pair, "__len__") or len(pair) != 2:
                    raise ValueError(f"{what} is {pair!r}, but must be a pair (lower, upper)")
                low, high = pair
                lower[j] = self.entry(what, low, -math.inf)
                upper[j] = self.entry(what, high, math.inf)
        else:
            low, high = self._sides(bounds)
            lower = self.by_position("the lower side of bounds", low, -math.inf)
            upper = self.by_position("the upper side of bounds", high, math.inf)
        for name, low, high in zip(self.names, lower, upper, strict=True):
            if _are_numbers(low, high) and not (
                low <= high and low < math.inf and high > -math.inf
            ):
                raise ValueError(
                    f"bounds for {name} are ({low}, {high}), and no number lies between them: "
                    "give (lower, upper), with None for no limit"
                )
        return lower, upper

    def _sides(self, bounds: Any) -> tuple[Any, Any]:
        if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
            return bounds.lb, bounds.ub
        if isinstance(bounds, tuple | list | np.ndarray):
            are_pairs = all(isinstance(pair, tuple | list) and len(pair) == 2 for pair in bounds)
            is_ambiguous = isinstance(bounds, list) and all(isinstance(b, tuple) for b in bounds)
            if are_pairs and len(bounds) == len(self.names) and (len(bounds) != 2 or is_ambiguous):
                mapping = {name: tuple(b) for name, b in zip(self.names, bounds, strict=True)}
                raise ValueError(
                    "bounds as a list of (lower, upper) pairs can be read two ways: "
                    f"write the mapping bounds={mapping}"
                )
            if len(bounds) == 2:
                return bounds[0], bounds[1]
        raise ValueError(
            f"bounds is {bounds!r}, but must be a mapping such as "
            f"{{{self.names[0]!r}: (0, None)}}, "
            "a tuple (lower, upper) or a scipy.optimize.Bounds"
        )
