"""What the extension is told of a problem. It reads these tuples by attribute."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from ._core import Program

Array: TypeAlias = NDArray[np.float64]
#: A constraint's label, lower limit and upper limit.
Limit: TypeAlias = tuple[str, float, float]


class FunctionSpec(NamedTuple):
    """A vector function of the parameters: the program if there is one, else the callbacks."""

    rows: int
    #: The program's data. Beside callbacks they only suggest the scales of starts.
    columns: Sequence[Array]
    program: Program | None
    values: Callable[[Array], Array] | None = None
    #: Returns the Jacobian flat, column by column.
    jacobian: Callable[[Array], Array] | None = None


class ParametersSpec(NamedTuple):
    """What is known of the parameters before any model is evaluated."""

    names: Sequence[str]
    lower: list[float]
    upper: list[float]
    #: NaN where there is none.
    guess: list[float]
    #: Constraints as strings.
    texts: Sequence[str] = ()
    #: Linear constraints: label, coefficients and limits.
    linear: Sequence[tuple[str, list[float], float, float]] = ()
    #: The traced functions that some of those restate, kept to be checked at the answer.
    affine: Sequence[tuple[FunctionSpec, list[Limit]]] = ()
    #: In a batch whose curves have limits of their own: those within which to try functions.
    trial: tuple[list[float], list[float], list[float]] | None = None


class ProblemSpec(NamedTuple):
    parameters: ParametersSpec
    model: FunctionSpec
    nonlinear: Sequence[tuple[FunctionSpec, list[Limit]]] = ()
    #: The standard deviations, or with two axes the covariance matrix.
    sigma: Array | None = None
    loss: str = "linear"
    f_scale: float = 1.0

    def functions(self) -> list[FunctionSpec]:
        return [self.model, *(function for function, _ in self.nonlinear)]

    def with_functions(self, functions: Sequence[FunctionSpec]) -> ProblemSpec:
        limits = (limits for _, limits in self.nonlinear)
        nonlinear = list(zip(functions[1:], limits, strict=True))
        return self._replace(model=functions[0], nonlinear=nonlinear)

    def portable(self) -> ProblemSpec:
        """The same without the callbacks that programs replace, which may not pickle."""
        return self._replace(parameters=self.parameters._replace(affine=())).with_functions(
            [f._replace(values=None, jacobian=None) if f.program else f for f in self.functions()]
        )


class CurvesSpec(NamedTuple):
    """A chunk of a batch. Each array is flat, with one curve's worth or one for each curve."""

    y: Array
    sigma: Array | None
    x: list[Array] | None
    guess: Array | None
    lower: Array | None
    upper: Array | None
    omit_nan: bool
