"""Applies, outside `manyfit.nag`, the options that are not settings of the solver."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _compile, _core
from .._inputs.settings import Settings
from .._options import OptionStore, OptionWarning, Sizes
from .._result import Fit
from .._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from .._status import warn
from .checking import DerivativeCheck, Part
from .printing import Outputs, Printer, vector, write


class _Checked(NamedTuple):
    """A function and its Jacobian, in the form of `manyfit.nag`'s callbacks."""

    rows: int
    values: Callable[[Array], Array]
    jacobian: Callable[[Array], Array]
    check: DerivativeCheck
    name: str = "objfun"
    data: tuple[()] = ()
    is_complete: bool = True

    def function(self, mode: int, _need: int, p: Array, jacobian: Array, _nstate: int) -> Array:
        if mode:
            jacobian[:] = self.jacobian(p.copy()).reshape(jacobian.shape, order="F")
        return self.values(p)

    def read(self, returned: Array, _is_one_needed: bool) -> Array:
        return np.array(returned)


class Steering(Outputs):
    """Only options that were given count: NAG's defaults are not those of `fit`."""

    def __init__(self, settings: Settings, problem: ProblemSpec) -> None:
        super().__init__()
        store: OptionStore = settings["steering"]
        self._given = store.explicit()
        self._options: dict[str, Any] = store.resolved(Sizes(len(problem.parameters.names)))
        self._precision = settings.get("function_precision", 0.0)

    def printer(self, obstacle: str | None) -> Printer | None:
        """The printer of local solves, if one is wanted and there is no `obstacle` to it."""
        if not Printer.is_wanted(self._options):
            return None
        if obstacle:
            warn(f"local solves are not printed {obstacle}", OptionWarning)
            return None
        return Printer(self._options, self)

    def apply(self, problem: ProblemSpec, printer: Printer | None) -> ProblemSpec:
        """Drops the bounds and Jacobians that the options disown, and checks the rest."""
        if "infinite_bound_size" in self._given:
            problem = self._without_far_limits(problem)
        functions, level = problem.functions(), self._options["derivative_level"]
        for k, function in enumerate(functions):
            if level not in ((2, 3) if k else (1, 3)):
                functions[k] = function._replace(jacobian=None)
            elif "verify_level" in self._given:
                self._verify(
                    "constraint" if k else "objective", function, problem.parameters, printer
                )
        return problem.with_functions(functions)

    def summarize(self, fit: Fit) -> None:
        """Prints what Out_Level asks for."""
        level = self._options["out_level"]
        punch = self.open(self._options["punch_unit"]) if level else None
        for number, cost in enumerate(fit.start_costs if level & 2 else (), start=1):
            if math.isfinite(cost):
                write(punch, [f" Start {number} ended feasible, at objective {cost:.7E}"])
        for number, minimum in enumerate(fit.minima if level & 1 else (), start=1):
            title = f"Solution {number}: objective {minimum.cost:.7E} at"
            write(punch, vector(title, minimum.values.tolist()))

    def _without_far_limits(self, problem: ProblemSpec) -> ProblemSpec:
        size, parameters = self._options["infinite_bound_size"], problem.parameters

        def near(lower: float, upper: float) -> tuple[float, float]:
            if lower == upper:
                return lower, upper
            return -math.inf if lower <= -size else lower, math.inf if upper >= size else upper

        bounds = list(map(near, parameters.lower, parameters.upper))
        parameters = parameters._replace(
            lower=[lower for lower, _ in bounds],
            upper=[upper for _, upper in bounds],
            linear=[(label, row, *near(low, high)) for label, row, low, high in parameters.linear],
        )
        nonlinear = [
            (function, [(label, *near(low, high)) for label, low, high in limits])
            for function, limits in problem.nonlinear
        ]
        return problem._replace(parameters=parameters, nonlinear=nonlinear)

    def _verify(
        self,
        part: Part,
        function: FunctionSpec,
        parameters: ParametersSpec,
        printer: Printer | None,
    ) -> None:
        if function.values is None or function.jacobian is None:
            return
        check = DerivativeCheck(part, "jac", self._options, printer)
        checked = _Checked(function.rows, function.values, function.jacobian, check)
        # A fit never leaves its bounds, so adding 10 to the level changes nothing.
        check.schedule(None)
        # The request stands until a point is found where the values are finite.
        for p in _compile.trial_points(parameters):
            if check.request() is None:
                break
            _core.verify(checked, parameters, p, self._precision)
