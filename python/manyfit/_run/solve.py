"""Runs one search, and turns what the extension returns into a `Fit`."""

from __future__ import annotations

import math
from typing import Any

from .. import _compile, _core
from .._inputs.arrays import real_number
from .._inputs.settings import Settings
from .._result import Fit, minima_of
from .._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from .._status import Status
from .executor import Delegate
from .printing import Printer
from .progress import Progress
from .steering import Steering


def check_loss(loss: Any, f_scale: Any) -> tuple[str, float]:
    if not isinstance(loss, str):
        raise TypeError(f"loss is {loss!r}, but must be the name of a loss, such as 'soft_l1'")
    scale = real_number("f_scale", f_scale)
    if not 0 < scale < math.inf:
        raise ValueError(f"f_scale is {f_scale}, but must be positive and finite")
    return loss, scale


def solve(
    problem: ProblemSpec,
    y: Array | None,
    settings: Settings,
    compile: bool | None,
    executor: Any = None,
    progress: bool = False,
    hints: list[Array] | None = None,
    **extras: Any,
) -> Fit:
    """Searches, again without its programs if they prove wrong at the answer.

    `hints` are the data variables, and `extras` go into the result.
    """
    if "steering" not in settings:
        return _solve(problem, y, settings, compile, executor, progress, hints, extras, None)
    with Steering(settings, problem) as steering:
        printer = steering.printer("with an executor" if executor else None)
        problem = steering.apply(problem, printer)
        fit = _solve(problem, y, settings, compile, executor, progress, hints, extras, printer)
        steering.summarize(fit)
    return fit


def _solve(
    problem: ProblemSpec,
    y: Array | None,
    settings: Settings,
    compile: bool | None,
    executor: Any,
    progress: bool,
    hints: list[Array] | None,
    extras: dict[str, Any],
    printer: Printer | None,
) -> Fit:
    fit = _search(problem, y, settings, executor, progress, extras, printer)
    if math.isfinite(fit.cost) and not is_faithful(problem, fit.values):
        _compile.refuse("the problem", "at the answer a trace gives other values", compile)
        problem = uncompiled(problem, hints or [])
        fit = _search(problem, y, settings, executor, progress, extras, printer)
    if fit.status is Status.NOT_FINITE:
        check_defined(problem.model, problem.parameters)
    return fit


def is_faithful(problem: ProblemSpec, p: Array) -> bool:
    """Whether every program that stands for a Python function agrees with it at `p`."""
    for f, _ in [(problem.model, None), *problem.nonlinear, *problem.parameters.affine]:
        if f.program and f.values and not _compile.agrees(f, p, f.values(p.copy())):
            return False
    return True


def uncompiled(problem: ProblemSpec, hints: list[Array]) -> ProblemSpec:
    def plain(function: FunctionSpec) -> FunctionSpec:
        columns = hints if function is problem.model else []
        return function._replace(program=None, columns=columns) if function.values else function

    parameters = problem.parameters
    restated = {label for _, limits in parameters.affine for label, _, _ in limits}
    linear = [row for row in parameters.linear if row[0] not in restated]
    problem = problem._replace(
        parameters=parameters._replace(linear=linear, affine=()),
        nonlinear=[*problem.nonlinear, *parameters.affine],
    )
    return problem.with_functions([plain(function) for function in problem.functions()])


def check_defined(model: FunctionSpec, parameters: ParametersSpec) -> None:
    """Raises if the model is NaN or infinite wherever it is tried."""
    faults = _compile.undefined_rows(lambda p: _core.evaluate(model, p, False)[0], parameters)
    if faults is not None:
        where = "" if faults.all() or not faults.any() else f", always at point {faults.argmax()}"
        raise ValueError(
            f"the model is NaN or infinite for all parameters tried{where}: check it and the "
            "data (a log or a division at x = 0?), or give bounds or p0 where it is defined"
        )


def _search(
    problem: ProblemSpec,
    y: Array | None,
    settings: Settings,
    executor: Any,
    progress: bool,
    extras: dict[str, Any],
    printer: Printer | None,
) -> Fit:
    delegate = None if executor is None else Delegate(executor, problem, y, settings)
    if progress:
        with Progress("start", settings.get("start_count")) as bar:
            if delegate:
                delegate.advance = bar.advance
            found, error = _core.fit(problem, y, settings, bar.show, delegate, printer)
            bar.show(len(found["start_costs"]), len(found["start_costs"]))
    else:
        found, error = _core.fit(problem, y, settings, None, delegate, printer)
    fit = _as_fit(problem, found, extras)
    if error is None and delegate is not None:
        error = delegate.interrupt
    if error is not None:
        raise carrying(error, fit)
    return fit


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
