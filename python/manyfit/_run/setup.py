"""What is to be fitted, apart from the data, and the problem that it makes with them."""

from __future__ import annotations

import math
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _compile
from .._compile import constraints as _constraints
from .._compile.callbacks import Function, OnData, Values
from .._inputs.arrays import Mask, real_number
from .._inputs.data import Data, Inputs, prepare
from .._inputs.settings import Settings
from .._model import Model
from .._result import Fit
from .._spec import ParametersSpec, ProblemSpec
from .solve import Search


class Setup(NamedTuple):
    model: Model
    parameters: ParametersSpec
    constraints: list[Any]
    #: The loss's name and scale.
    loss: tuple[str, float]
    jac: Function | None
    compile: bool | None

    def read(self, x: Any, y: Any, sigma: Any, nan_policy: str) -> Data:
        function = self.model._function
        if function is None:
            return prepare(x, y, sigma, nan_policy, self.model._used)

        def undefined_rows(x: Any, shape: tuple[int, ...]) -> Mask | None:
            with np.errstate(all="ignore"):
                region, _ = _constraints.read(self.constraints, self.parameters, False)
                values = Values("the model", OnData(function, x), shape)
                return _compile.undefined_rows(values, region)

        return prepare(x, y, sigma, nan_policy, None, undefined_rows)

    def fit(
        self, data: Data, settings: Settings, executor: Any = None, progress: bool = False
    ) -> Fit:
        search = Search(self.model, data, settings, executor, progress)
        return search.solve(partial(self.problem, data), self.compile)

    def problem(self, inputs: Inputs | Data, compile: bool | None) -> ProblemSpec:
        """The model on `inputs`, under the constraints and the loss."""
        model = self.model
        parameters, nonlinear = _constraints.read(self.constraints, self.parameters, compile)
        if model._function is None:
            function = model._bind(inputs.variables, math.prod(inputs.shape))
        else:
            function = _compile.curve(model._function, self.jac, inputs, parameters, compile)
        noise = (inputs.sigma, inputs.correlation) if isinstance(inputs, Data) else (None, None)
        return ProblemSpec(parameters, function, nonlinear, *noise, *self.loss)


def check_loss(loss: Any, f_scale: Any) -> tuple[str, float]:
    if not isinstance(loss, str):
        raise TypeError(f"loss is {loss!r}, but must be the name of a loss, such as 'soft_l1'")
    scale = real_number("f_scale", f_scale)
    if not 0 < scale < math.inf:
        raise ValueError(f"f_scale is {f_scale}, but must be positive and finite")
    return loss, scale
