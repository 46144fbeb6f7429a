"""Runs one search, and turns what the extension returns into a `Fit`."""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _compile, _core
from .._compile.callbacks import faults_of
from .._inputs.data import Data
from .._inputs.settings import Settings
from .._model import Model
from .._result import Fit, fit_of
from .._spec import ProblemSpec
from .._status import Status
from .executor import Delegate
from .memory import check_memory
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
            if not (fit.success and fit.backend == "compiled"):
                check_defined(problem, fit.status is Status.NOT_FINITE)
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
        run = partial(self._call, problem, printer)
        found, error, cut_short = _compile.patiently(run, problem, self.settings)
        if cut_short is not None:
            if cut_short["status"] == Status.CONVERGED and cut_short["cost"] < found["cost"]:
                found = cut_short
            found["message"] += " The search was cut short, as calls far from p0 took too long."
        for faults in faults_of(problem):
            if faults.count:
                found["message"] += f" {faults.describe()}"
        fit = fit_of(problem, self.settings, found, self.model, self.data)
        if error is not None:
            raise carrying(error, fit)
        return fit

    def _call(
        self,
        problem: ProblemSpec,
        printer: Printer | None,
        watched: ProblemSpec,
        settings: Settings,
    ) -> tuple[dict[str, Any], BaseException | None]:
        """An executor gets `problem`, and keeps its own watch."""
        y = None if self.data is None else self.data.y
        check_memory(problem, settings)
        delegate = None if self.executor is None else Delegate(self.executor, problem, y, settings)
        if self.progress:
            with Progress("start", settings.get("start_count")) as bar:
                if delegate:
                    delegate.advance = bar.advance
                found, error = _core.fit(watched, y, settings, bar.show, delegate, printer)
                bar.show(len(found["start_costs"]), len(found["start_costs"]))
        else:
            found, error = _core.fit(watched, y, settings, None, delegate, printer)
        return found, delegate.interrupt if error is None and delegate else error


def check_defined(problem: ProblemSpec, is_not_finite: bool) -> None:
    """Raises what a function raised at every call, or that the model is finite nowhere."""
    evaluate = lambda p: _core.evaluate(problem.model, p, False)[0]  # noqa: E731
    rows = _compile.undefined_rows(evaluate, problem.parameters) if is_not_finite else None
    for faults in faults_of(problem):
        faults.raise_if_everywhere()
    if rows is not None:
        where = "" if rows.all() or not rows.any() else f", always at point {rows.argmax()}"
        raise ValueError(
            f"the model is NaN or infinite for all parameters tried{where}: check it and the "
            "data (a log or a division at x = 0?), or give bounds or p0 where it is defined"
        )


def carrying(error: BaseException, result: object) -> BaseException:
    """An interrupt carries what was finished, as its `result`."""
    if isinstance(error, KeyboardInterrupt):
        error.result = result  # type: ignore[attr-defined]
    return error
