"""What is to be fitted, apart from the data, and the problem that it makes with them."""

from __future__ import annotations

import math
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _compile
from .._compile import constraints as _constraints
from .._compile.callbacks import REAL_MODEL, Function
from .._compile.reuse import curve_again
from .._inputs import units
from .._inputs.arrays import real_number
from .._inputs.data import Data, Inputs, formula_inputs, prepare
from .._inputs.labels import point_out_near_misses
from .._inputs.settings import Settings
from .._model import Model
from .._result import Fit
from .._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from .solve import Search


class Setup(NamedTuple):
    model: Model
    parameters: ParametersSpec
    constraints: list[Any]
    #: The loss's name and scale.
    loss: tuple[str, float]
    jac: Function | None
    compile: bool | None

    def read(self, x: Any, y: Any, sigma: Any, nan_policy: str, checks_x: bool = True) -> Data:
        model = self.model
        if model._function is not None:
            return prepare(x, y, sigma, nan_policy, None, self.probe, checks_x)
        point_out_slips(model, x, y)
        return prepare(x, y, sigma, nan_policy, model._used)

    def probe(self, x: Any, shape: tuple[int, ...]) -> Iterator[Array]:
        """The size of a function's values on `x`, at one trial point after another."""
        assert self.model._function
        with np.errstate(all="ignore"):
            region, _ = _constraints.read(self.constraints, self.parameters, False)
        return _compile.probe(self.model._function, region, x, shape)

    def fit(
        self, data: Data, settings: Settings, executor: Any = None, progress: bool = False
    ) -> Fit:
        self.check_counts(data.is_complex)
        search = Search(self.model, data, settings, executor, progress)
        return search.solve(partial(self.problem, data), self.compile)

    def problem(self, inputs: Inputs | Data, compile: bool | None) -> ProblemSpec:
        """The model on `inputs`, under the constraints and the loss."""
        model = self.model
        parameters, nonlinear = _constraints.read(self.constraints, self.parameters, compile)
        if model._function is None:
            function = self.bind(inputs.variables, math.prod(inputs.shape), inputs.is_complex)
        else:
            function = curve_again(model._function, self.jac, inputs, parameters, compile)
        sigma = inputs.sigma if isinstance(inputs, Data) else None
        return ProblemSpec(parameters, function, nonlinear, sigma, *self.loss)

    def check_counts(self, is_complex: bool) -> None:
        if is_complex and self.loss[0] == "poisson":
            raise ValueError("y is complex, but loss='poisson' is for counts")

    def bind(self, variables: dict[str, Array], points: int, is_complex: bool) -> FunctionSpec:
        """A formula on these variables."""
        if is_complex and not self.model._is_complex:
            raise ValueError(REAL_MODEL)
        if self.model._is_complex and not is_complex:
            raise ValueError(
                "the model is complex, but y is real: take the model's real, imag, abs or angle, "
                "or give complex y"
            )
        return self.model._bind(variables, points * (1 + is_complex))


def point_out_slips(model: Model, x: Any, y: Any) -> None:
    """Warns where a formula is unlikely to read `x` as the user means it to."""
    if model._formula is not None and (type(x) is not np.ndarray or x.dtype.names):
        point_out_near_misses(model.names, x, model._used, y)
        units.point_out_clashes(model._formula, formula_inputs(x, model._used).values())


def check_loss(loss: Any, f_scale: Any) -> tuple[str, float]:
    if not isinstance(loss, str):
        raise TypeError(f"loss is {loss!r}, but must be the name of a loss, such as 'soft_l1'")
    scale = real_number("f_scale", f_scale)
    if not 0 < scale < math.inf:
        raise ValueError(f"f_scale is {f_scale}, but must be positive and finite")
    return loss, scale
