"""Users' functions, in the form in which the extension calls them. All of these pickle."""

from __future__ import annotations

import copy
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._inputs import units
from .._inputs.arrays import FLOAT, keys_of, number_array, real_array, stacked
from .._spec import Array, ProblemSpec
from .faults import WHOLE_TABLE, Faults

Function = Callable[..., Any]

REAL_MODEL = (
    "y is complex, but the model is real: give it real and imaginary parts, or fit y.real or abs(y)"
)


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


@dataclass(slots=True)
class Values:
    """Checks what a function of `p` returns, and flattens it. NaN where it is undefined."""

    faults: Faults
    function: Callable[[Array], Any]
    shape: tuple[int, ...]
    is_complex: bool = False
    #: The unit of y, if it has one.
    unit: Any = None

    def __call__(self, p: Array) -> Array:
        try:
            values = self.function(p)
            kind = type(values)
            if (kind is np.float64 or kind is float) and self.shape == (1,):
                values = np.array(values, ndmin=1)
            is_clean = type(values) is np.ndarray and values.dtype is FLOAT and values.flags.aligned
            if self.is_complex or not (is_clean and values.shape == self.shape):
                values = self._convert(values)
        except Exception as error:
            return self.undefined(error, p)
        self.faults.has_returned = True
        return values.ravel()  # type: ignore[no-any-return]

    @property
    def _x(self) -> Any:
        return self.function.x if isinstance(self.function, OnData) else None

    def undefined(self, error: Exception, p: Array) -> Array:
        self.faults.excuse(error, p, self._x)
        return np.full(math.prod(self.shape) * (1 + self.is_complex), np.nan)

    def _convert(self, given: Any) -> Array:
        what = f"what {self.faults.name} returns"
        values = self._reshape((number_array if self.is_complex else real_array)(what, given))
        if self.unit is not None:
            values = values * units.factor(what, given, self.unit)
        if self.is_complex and values.dtype.kind != "c":
            raise ValueError(REAL_MODEL)
        return stacked(values.ravel())

    def _reshape(self, values: Array) -> Array:
        name, size = self.faults.name, math.prod(self.shape)
        if values.ndim == 0:
            return np.full(self.shape, values)
        is_vector = max(values.shape) == values.size or len(self.shape) == 1
        if values.size == size and (values.shape == self.shape or is_vector):
            return values.reshape(self.shape)
        cause = "it must return one value for each point of y, so check it and the length of x"
        if (keys := keys_of(self._x)) and values.shape[1:] == (len(keys),):
            cause = WHOLE_TABLE
        raise ValueError(
            f"{name} returns shape {values.shape}, but shape {self.shape} is needed: {cause}"
            if name == "the model"
            else f"{name} returns shape {values.shape} here, but {self.shape} before"
        )


@dataclass(slots=True)
class Jacobian:
    """Checks the m × n matrix that a function of `p` returns, and lays it out by columns."""

    faults: Faults
    function: Callable[[Array], Any]
    rows: int
    is_complex: bool = False

    def __call__(self, p: Array) -> Array:
        shape = (self.rows, len(p))
        try:
            matrix = self.function(p)
            is_clean = type(matrix) is np.ndarray and matrix.dtype is FLOAT and matrix.flags.aligned
            is_gradient = is_clean and self.rows == 1 and matrix.shape == p.shape
            if self.is_complex or not (is_gradient or (is_clean and matrix.shape == shape)):
                matrix = self._convert(matrix, shape)
        except Exception as error:
            return self.undefined(error, p)
        self.faults.has_returned = True
        return matrix.ravel("F")  # type: ignore[no-any-return]

    def undefined(self, error: Exception, p: Array) -> Array:
        self.faults.excuse(error, p)
        return np.full(self.rows * (1 + self.is_complex) * len(p), np.nan)

    def _convert(self, given: Any, shape: tuple[int, int]) -> Array:
        name, read = self.faults.name, number_array if self.is_complex else real_array
        matrix = read(
            f"what {name} returns", given.toarray() if hasattr(given, "toarray") else given
        )
        if matrix.size != math.prod(shape) or not (1 in shape or matrix.shape[-1] == shape[1]):
            raise ValueError(
                f"{name} returns shape {matrix.shape}, but shape {shape} is needed: "
                "a row for each value and a column for each parameter"
            )
        matrix = matrix.reshape(shape)
        return np.concatenate([matrix.real, matrix.imag]) if self.is_complex else matrix


def faults_of(problem: ProblemSpec) -> list[Faults]:
    """Those of each function that the solver calls."""
    called = (g for f in problem.functions() if not f.program for g in (f.values, f.jacobian))
    return [g.faults for g in called if isinstance(g, Values | Jacobian)]
