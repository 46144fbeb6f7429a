"""`fit` and `least_squares`: one problem, searched globally."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from . import _compile, _core
from ._compile import constraints as _constraints
from ._compile.callbacks import Function
from ._inputs import data as _data
from ._inputs import parameters as _parameters
from ._inputs import settings as _settings
from ._inputs.labels import with_coordinates
from ._model import Model, check_names, resolve
from ._result import Fit
from ._run.setup import Setup, check_loss
from ._run.solve import Search
from ._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from ._status import warn


def fit(
    model: str | Function | Model,
    x: Any,
    y: Any,
    *,
    bounds: Any = None,
    fixed: Mapping[str, float] | None = None,
    constraints: Any = None,
    p0: Any = None,
    starts: Any = None,
    keep: int = 10,
    seed: int | None = 0,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: float = 1.0,
    jac: Function | None = None,
    compile: bool | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
    time_limit: float | None = None,
    options: str | Iterable[str] | None = None,
) -> Fit:
    """Finds the parameters at which `model` is closest to `y`, with no need of a guess.

    Args:
        model: A formula such as ``"a*exp(-x/tau)"``, a function ``f(x, a, tau)``, or a `Model`.
        x: The data variable, or a mapping or DataFrame of several.
        y: The values to fit, real or complex, of any shape.
        bounds: ``{name: (lo, hi)}`` with None for no limit, a tuple ``(lower, upper)``, or
            SciPy's ``Bounds``.
        fixed: ``{name: value}`` for parameters to hold constant.
        constraints: One or several strings such as ``"a + b >= 1"``, SciPy's
            ``LinearConstraint`` or ``NonlinearConstraint``, or SLSQP dicts.
        p0: The first start, and a hint of scale: a sequence, or a mapping that may be partial.
        starts: None searches until the stopping rule is met; a number makes that many local
            solves; an array of shape (k, n) gives the points themselves.
        keep: How many distinct minima to return. With 1, an easy search may stop after one start.
        seed: Seeds the choice of starts. None draws a fresh one.
        sigma: The standard deviations of `y`, or its covariance matrix.
        absolute_sigma: Take `sigma` as the true noise, instead of scaling errors by the misfit.
        nan_policy: "raise", or "omit" to leave out points with a NaN. Masked points always are.
        loss: "linear"; "poisson" for counts, with no `sigma`; or a robust one: "soft_l1", "huber",
            "cauchy" or "arctan".
        f_scale: The residual beyond which a robust loss gives way, in units of `sigma` if given.
        jac: ``jac(x, a, tau)`` returning the (m, n) Jacobian, used if the model is not compiled.
        compile: None compiles a function if it can; False never does; True raises if it cannot.
        threads: By default one for each core. The result does not depend on it.
        executor: A ``concurrent.futures.Executor`` or a Dask client to spread the starts over.
        progress: Show a progress bar. Needs tqdm.
        time_limit: Seconds after which to return the best so far.
        options: NAG's option strings, such as ``"Major Iteration Limit = 200"``.

    Bad input raises ValueError or TypeError. A search that finds no solution warns, and says why
    in `Fit.status` and `Fit.message`.
    """
    x = x if callable(model) else with_coordinates(x)
    count = None if isinstance(model, str) else _parameters.implied_count(p0, bounds, starts)
    model = resolve(model, x, count, _parameters.implied_names(p0, bounds, fixed))
    settings = _settings.read(
        model.names, starts, keep, seed, threads, time_limit, absolute_sigma, options
    )
    parameters = ParametersSpec(model.names, *_parameters.read(model.names, bounds, fixed, p0))
    _compile.check_keywords(compile, jac)
    setup = Setup(
        model, parameters, _constraints.listed(constraints), check_loss(loss, f_scale), jac, compile
    )
    data = setup.read(x, y, sigma, nan_policy)
    return _announce(setup.fit(data, settings, executor, progress))


def least_squares(
    residuals: str | Sequence[str] | Callable[[Array], Any],
    *,
    names: Sequence[str] | None = None,
    bounds: Any = None,
    fixed: Mapping[str, float] | None = None,
    constraints: Any = None,
    p0: Any = None,
    starts: Any = None,
    keep: int = 10,
    seed: int | None = 0,
    sigma: Any = None,
    absolute_sigma: bool = False,
    loss: str = "linear",
    f_scale: float = 1.0,
    jac: Callable[[Array], Any] | None = None,
    compile: bool | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
    time_limit: float | None = None,
    options: str | Iterable[str] | None = None,
) -> Fit:
    """Finds the parameters at which `residuals` are closest to zero.

    Args:
        residuals: A list of formulas, or a function of the parameter vector.
        names: The parameters, in order. By default those of the formulas in order of first
            appearance. For a function, the keys of `p0`, `bounds` and `fixed`, or else "p0",
            "p1", ..., as many as `p0` or `bounds` has.
        jac: ``jac(p)`` returning the (m, n) Jacobian, used if the function is not compiled.

    The other keywords are those of `fit`.
    """
    _compile.check_keywords(compile, jac)
    listed = None if names is None else check_names(names)
    constraints = _constraints.listed(constraints)
    if callable(residuals):
        listed = listed or _vector_names(p0, bounds, fixed, starts)
    else:
        system, listed = _system(residuals, listed, constraints)
    settings = _settings.read(
        listed, starts, keep, seed, threads, time_limit, absolute_sigma, options
    )
    parameters = ParametersSpec(listed, *_parameters.read(listed, bounds, fixed, p0))
    robustness = check_loss(loss, f_scale)

    def pose(compile: bool | None) -> ProblemSpec:
        region, nonlinear = _constraints.read(constraints, parameters, compile)
        if callable(residuals):
            rows = len(sigma) if np.ndim(sigma) else 1
            function = _compile.vector("residuals", residuals, jac, region, compile, rows)
        else:
            function = system
        if function.rows == 0:
            raise ValueError("residuals is empty: give at least one")
        noise = _data.prepare({}, np.zeros(function.rows), sigma, "raise", ())
        return ProblemSpec(region, function, nonlinear, noise.sigma, *robustness)

    return _announce(Search(None, None, settings, executor, progress).solve(pose, compile))


def _system(
    residuals: Any, names: tuple[str, ...] | None, constraints: list[Any]
) -> tuple[FunctionSpec, tuple[str, ...]]:
    is_list = isinstance(residuals, Iterable) and not isinstance(residuals, str)
    texts = list(residuals) if is_list else [residuals]
    if not all(isinstance(text, str) for text in texts):
        raise TypeError(f"residuals is {residuals!r}, but must be a list of formulas or a function")
    strings = [constraint for constraint in constraints if isinstance(constraint, str)]
    program = _core.Program("system", texts, names, strings)
    if texts and not program.names:
        raise ValueError("residuals has no parameters to fit")
    if comparison := next(filter(_is_comparison, texts), None):
        raise ValueError(
            f"the residual {comparison!r} is true or false, but must be a number: for a == b "
            "write a - b, or give it in constraints"
        )
    return FunctionSpec(len(texts), [], program), tuple(program.names)


def _is_comparison(formula: str) -> bool:
    """Whether it compares outside all parentheses. Any point that fails it would cost nothing."""
    depth, compares = 0, False
    for token in re.findall(r"[()<>=]|\bif\b", formula):
        depth += (token == "(") - (token == ")")
        if depth == 0 and token == "if":
            return False
        compares |= depth == 0 and token in "<>="
    return compares


def _vector_names(p0: Any, bounds: Any, fixed: Any, starts: Any) -> tuple[str, ...]:
    count, named = (
        _parameters.implied_count(p0, bounds, starts),
        _parameters.implied_names(p0, bounds, fixed),
    )
    if count is not None or (hasattr(bounds, "lb") and not named):
        return tuple(f"p{j}" for j in range(count or 1))
    if not named:
        raise ValueError(
            "residuals is a function, so the number of its parameters is unknown: "
            "give names, p0 or bounds"
        )
    return check_names(named)


def _announce(result: Fit) -> Fit:
    if not result.success:
        warn(result.message)
    return result
