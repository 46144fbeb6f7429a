"""Runs one search, and turns what the extension returns into a `Fit`."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .. import _compile, _core
from .._inputs.data import Data
from .._inputs.settings import Settings
from .._model import Model
from .._result import Fit, Points, minima_of
from .._spec import FunctionSpec, ParametersSpec, ProblemSpec
from .._status import Status
from .executor import Delegate
from .printing import Printer
from .progress import Progress
from .steering import Steering


class Search(NamedTuple):
    """A search of one data set. Residuals without data have neither model nor data."""

    model: Model | None
    data: Data | None
    settings: Settings
    executor: Any = None
    progress: bool = False

    def solve(self, pose: Callable[[bool | None], ProblemSpec], compile: bool | None) -> Fit:
        """Searches the problem that `pose` makes, given whether to compile it."""

        def attempt(compile: bool | None) -> tuple[Fit, bool]:
            problem = pose(compile)
            fit = self._steer(problem) if "steering" in self.settings else self._run(problem, None)
            if fit.status is Status.NOT_FINITE:
                check_defined(problem.model, problem.parameters)
            return fit, not math.isfinite(fit.cost) or _compile.is_faithful(problem, fit.values)

        with np.errstate(all="ignore"):
            return _compile.checked(attempt, compile)

    def _steer(self, problem: ProblemSpec) -> Fit:
        with Steering(self.settings, problem) as steering:
            printer = steering.printer("with an executor" if self.executor else None)
            fit = self._run(steering.apply(problem, printer), printer)
            steering.summarize(fit)
        return fit

    def _run(self, problem: ProblemSpec, printer: Printer | None) -> Fit:
        model, data, settings, executor, progress = self
        y = None if data is None else data.y
        delegate = None if executor is None else Delegate(executor, problem, y, settings)
        if progress:
            with Progress("start", settings.get("start_count")) as bar:
                if delegate:
                    delegate.advance = bar.advance
                found, error = _core.fit(problem, y, settings, bar.show, delegate, printer)
                bar.show(len(found["start_costs"]), len(found["start_costs"]))
        else:
            found, error = _core.fit(problem, y, settings, None, delegate, printer)
        points = data and Points.of(data, "absolute_sigma" in settings)
        fit = _as_fit(problem, found, {"_model": model, "_points": points})
        if error is None and delegate is not None:
            error = delegate.interrupt
        if error is not None:
            raise carrying(error, fit)
        return fit


def check_defined(model: FunctionSpec, parameters: ParametersSpec) -> None:
    """Raises if the model is NaN or infinite wherever it is tried."""
    faults = _compile.undefined_rows(lambda p: _core.evaluate(model, p, False)[0], parameters)
    if faults is not None:
        where = "" if faults.all() or not faults.any() else f", always at point {faults.argmax()}"
        raise ValueError(
            f"the model is NaN or infinite for all parameters tried{where}: check it and the "
            "data (a log or a division at x = 0?), or give bounds or p0 where it is defined"
        )


def carrying(error: BaseException, result: object) -> BaseException:
    """An interrupt carries what was finished, as its `result`."""
    if isinstance(error, KeyboardInterrupt):
        error.result = result  # type: ignore[attr-defined]
    return error


def backend_of(problem: ProblemSpec) -> str:
    is_compiled = problem.model.program and all(f.program for f, _ in problem.nonlinear)
    return "compiled" if is_compiled else "python"


def _as_fit(problem: ProblemSpec, found: dict[str, Any], extras: dict[str, Any]) -> Fit:
    parameters = problem.parameters
    names = tuple(parameters.names)
    active, held = [], {}
    multipliers: dict[str, float] = {}
    for label, is_active, multiplier, j in found["constraints"]:
        if j is not None:
            held[names[j]] = "fixed" if parameters.lower[j] == parameters.upper[j] else "bound"
            if held[names[j]] == "fixed":
                continue
        # A constraint that is stated twice shares its multiplier between the copies.
        multipliers[label] = multipliers.get(label, 0.0) + multiplier
        if is_active and label not in active:
            active.append(label)
    return Fit(
        names=names,
        values=found["values"],
        cost=found["cost"],
        status=Status(found["status"]),
        message=found["message"],
        covariance=found["covariance"].reshape(len(names), -1),
        undetermined=tuple([names[j] for j in found["undetermined"]]),
        dof=found["dof"],
        residuals=found["residuals"],
        jacobian=found["jacobian"],
        active=active,
        multipliers=multipliers,
        minima=minima_of(names, found["minima"]),
        start_costs=found["start_costs"],
        n_iterations=found["iterations"],
        n_evaluations=found["evaluations"],
        backend=backend_of(problem),
        _held=held,
        _loss=problem.loss,
        **extras,
    )
