"""Users' functions, in the form in which the extension calls them. All of these pickle."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs.arrays import FLOAT, Mask, real_array
from .._spec import Array

Function = Callable[..., Any]

# What `math` and Python's floats raise where NumPy gives NaN or infinity.
_MATH_ERRORS = ("math domain error", "math range error", "out of range", "Result too large")
_MATH_HINTS = ("expected a positive input", "expected a nonnegative input", "expected a finite")
_FLOAT_DIVISIONS = ("float division by zero", "0.0 cannot be raised", "zero to a negative power")


@dataclass(frozen=True, slots=True)
class OnData:
    """`f(x, *p)` as a function of `p`. Each call gets its own arrays, which it may change."""

    function: Function
    x: Any

    def __call__(self, p: Array) -> Any:
        x = self.x
        # NumPy's scalars, as SciPy passes: Python's raise on 1/0. `flat` yields them quickest.
        return self.function(x.copy() if type(x) is np.ndarray else fresh(x), *p.flat)


def fresh(x: Any) -> Any:
    if isinstance(x, np.ndarray) or hasattr(x, "iloc"):
        return copy.copy(x)
    if type(x) is dict:
        return {key: fresh(value) for key, value in x.items()}
    return tuple(map(fresh, x)) if type(x) is tuple else x


@dataclass(frozen=True, slots=True)
class WithArguments:
    """`f(p, *args)` as a function of `p`."""

    function: Function
    args: tuple[Any, ...]

    def __call__(self, p: Array) -> Any:
        return self.function(p, *self.args)


@dataclass(frozen=True, slots=True)
class Values:
    """Checks what a function of `p` returns, and flattens it."""

    #: What to call the function in a message.
    name: str
    function: Callable[[Array], Any]
    shape: tuple[int, ...]
    kept: Mask | None = None

    def __call__(self, p: Array) -> Array:
        try:
            values = self.function(p)
        except Exception as error:
            values = _undefined(error, self.name, p, self.shape)
        kind = type(values)
        if (kind is np.float64 or kind is float) and self.shape == (1,) and self.kept is None:
            return np.array(values, ndmin=1)
        if not (kind is np.ndarray and values.dtype is FLOAT and values.shape == self.shape):
            values = self._reshape(real_array(f"what {self.name} returns", values))
        return values.ravel() if self.kept is None else values[self.kept]  # type: ignore[no-any-return]

    def _reshape(self, values: Array) -> Array:
        size = math.prod(self.shape)
        if values.ndim == 0:
            return np.full(self.shape, values)
        is_vector = max(values.shape) == values.size or len(self.shape) == 1
        if values.size == size and (values.shape == self.shape or is_vector):
            return values.reshape(self.shape)
        raise ValueError(
            f"{self.name} returns shape {values.shape}, but shape {self.shape} is needed: it must "
            "return one value for each point of y, so check it and the length of x"
            if self.name == "the model"
            else f"{self.name} returns shape {values.shape} here, but {self.shape} before"
        )


@dataclass(frozen=True, slots=True)
class Jacobian:
    """Checks the m × n matrix that a function of `p` returns, and lays it out by columns."""

    name: str
    function: Callable[[Array], Any]
    rows: int
    kept: Mask | None = None

    def __call__(self, p: Array) -> Array:
        shape = (self.rows, len(p))
        try:
            matrix = self.function(p)
        except Exception as error:
            matrix = _undefined(error, self.name, p, shape)
        is_clean = type(matrix) is np.ndarray and matrix.dtype is FLOAT
        if is_clean and self.rows == 1 and matrix.shape == p.shape:  # one constraint's gradient
            return matrix.ravel()  # type: ignore[no-any-return]
        if not (is_clean and matrix.shape == shape):
            matrix = self._reshape(matrix, shape)
        return (matrix if self.kept is None else matrix[self.kept.ravel()]).ravel("F")  # type: ignore[no-any-return]

    def _reshape(self, given: Any, shape: tuple[int, int]) -> Array:
        dense = given.toarray() if hasattr(given, "toarray") else given
        matrix = real_array(f"what {self.name} returns", dense)
        if matrix.size == math.prod(shape) and (1 in shape or matrix.shape[-1] == shape[1]):
            return matrix.reshape(shape)
        raise ValueError(
            f"{self.name} returns shape {matrix.shape}, but shape {shape} is needed: "
            "a row for each value and a column for each parameter"
        )


def is_math_error(error: Exception) -> bool:
    """Whether it only means that the function is undefined at this trial point."""
    text = str(error)
    if isinstance(error, OverflowError):
        return any(sign in text for sign in _MATH_ERRORS)
    if isinstance(error, ZeroDivisionError):
        return text.startswith(_FLOAT_DIVISIONS)
    return type(error) is ValueError and (text in _MATH_ERRORS or text.startswith(_MATH_HINTS))


def _undefined(error: Exception, name: str, p: Array, shape: tuple[int, ...]) -> Array:
    """NaNs, if that is all the error means. Otherwise raises it, with a note of the call."""
    if is_math_error(error):
        return np.full(shape, np.nan)
    if hasattr(error, "add_note") and not hasattr(error, "__notes__"):
        # A global search tries points that the function's author may not have foreseen.
        advice = "If it is undefined there, give bounds, or have it return NaN"
        if name == "the model" and isinstance(error, TypeError | IndexError):
            advice = "It gets the whole of x, and then a number for each parameter: f(x, a, b, ...)"
        error.add_note(f"manyfit called {name} at {p.tolist()}. {advice}")
    raise error
