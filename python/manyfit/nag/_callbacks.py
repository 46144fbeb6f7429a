"""`objfun` and `confun`, as the extension is told of them and as the tracer calls them."""

from __future__ import annotations

import copy
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from .._run.checking import DerivativeCheck
from ._arguments import vector
from ._errors import NagValueError
from ._result import Floats


class Callback(NamedTuple):
    """One of the user's functions. The extension calls it as NAG does."""

    name: str
    function: Callable[..., Any]
    rows: int
    data: tuple[Any, ...]
    #: Whether Derivative Level calls its Jacobian complete, so that elements keep their values.
    is_complete: bool
    check: DerivativeCheck

    def read(self, returned: Any, is_one_needed: bool) -> Floats:
        """The values in a result that is neither a float64 vector nor a list of floats."""
        if returned is None:
            raise NagValueError(f"{self.name} returned None, but must return its values")
        values = vector(f"the result of {self.name}", returned)
        if values.size == self.rows:
            return values
        if values.size == 1 and is_one_needed:
            return np.full(self.rows, values[0])
        raise NagValueError(
            f"{self.name} returned {values.size} values, but {self.rows} are needed"
        )

    def values(self, start: Floats) -> Values:
        """Makes the first call of a local solve, and returns the function of x that follows it."""
        need = -1 if self.name == "objfun" else np.ones(self.rows, np.int64)
        elements = np.full((self.rows, start.size), np.nan, order="F")
        self.read(self.function(2, copy.copy(need), start.copy(), elements, 1, *self.data), False)
        return Values(self.function, need, elements, self.data)


@dataclass(frozen=True)
class Values:
    """A callback at mode 0."""

    function: Callable[..., Any]
    need: Any
    #: The Jacobian as the first call left it. The function may read its constant elements.
    elements: Floats
    data: tuple[Any, ...]

    def __call__(self, x: Any) -> Any:
        # A copy, and in a trace one that can hold what the function writes whatever the mode.
        jacobian = self.elements + 0 * x[0]
        return self.function(0, copy.copy(self.need), x, jacobian, 0, *self.data)
