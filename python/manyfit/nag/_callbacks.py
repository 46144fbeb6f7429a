"""Calls `objfun` and `confun` as NAG does."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray

from .._run.checking import DerivativeCheck
from ._arguments import vector
from ._errors import NagValueError, UserCallbackTerminate
from ._result import Floats

Mask = NDArray[np.bool_]
_NOTHING = np.empty(0)


class LocalSolve:
    """What the two callbacks share through one local solve."""

    is_abandoned = False


class Callback:
    """One of the user's functions, and its state through a local solve.

    NaN marks the Jacobian elements that it has not assigned. If it `is_complete`, those that it
    has assigned keep their values from call to call.
    """

    name: str

    def __init__(
        self,
        function: Callable[..., Any],
        shape: tuple[int, int],
        data: tuple[Any, ...],
        is_complete: bool,
        check: DerivativeCheck,
    ) -> None:
        self.rows, self.is_complete, self.check = shape[0], is_complete, check
        self._function, self._shape, self._data = function, shape, data
        self.is_fresh, self._solve = True, LocalSolve()
        self._jacobian = _NOTHING

    def begin(self, solve: LocalSolve, start: list[float]) -> None:
        self.is_fresh, self._solve = True, solve
        self.check.schedule(start)

    def evaluate(self, mode: int, needed: Mask | None, x: Floats) -> tuple[Floats, Floats] | None:
        """The values and the Jacobian by columns, as `mode` asks; None abandons the solve."""
        if self._solve.is_abandoned:
            return None
        nstate, self.is_fresh = int(self.is_fresh), False
        if nstate:
            # Code that loads its constant elements now may expect to be asked for derivatives.
            mode, needed = 2, None
        # A new array each time, since the function may keep it.
        if self.is_complete and not nstate:
            self._jacobian = self._jacobian.copy(order="F")
        else:
            self._jacobian = np.full(self._shape, np.nan, order="F")
        need = self._need(needed)
        try:
            returned = self._function(mode, need, x, self._jacobian, nstate, *self._data)
        except UserCallbackTerminate:
            self._solve.is_abandoned = True
            return None
        values = _NOTHING if mode == 1 else self._values(returned, mode, needed)
        return values, self._jacobian.ravel(order="F")

    def _need(self, needed: Mask | None) -> Any:
        raise NotImplementedError

    def _values(self, returned: Any, mode: int, needed: Mask | None) -> Floats:
        if returned is None:
            raise NagValueError(f"{self.name} returned None at mode {mode}; return its values")
        values = vector(f"the result of {self.name}", returned)
        if values.size == self.rows:
            return values
        if values.size == 1 and needed is not None and needed.sum() == 1:
            return np.full(self.rows, values[0])
        raise NagValueError(
            f"{self.name} returned {values.size} values, but {self.rows} are needed"
        )


class Constraints(Callback):
    name = "confun"

    def _need(self, needed: Mask | None) -> NDArray[np.int64]:
        return np.ones(self.rows, np.int64) if needed is None else needed.astype(np.int64)


class Objective(Callback):
    name = "objfun"
    #: They are called first in each solve, even if only the objective's derivatives are checked.
    constraints: Constraints | None = None

    def evaluate(self, mode: int, needed: Mask | None, x: Floats) -> tuple[Floats, Floats] | None:
        first = self.constraints
        if first is not None and first.is_fresh and first.evaluate(2, None, x.copy()) is None:
            return None
        return super().evaluate(mode, needed, x)

    def _need(self, needed: Mask | None) -> int:
        return int(needed.argmax()) + 1 if needed is not None and needed.sum() == 1 else -1
