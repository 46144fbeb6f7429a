"""`compile=True`: traces the values of `objfun` and `confun`."""

from __future__ import annotations

import numpy as np

from .. import _compile, _core
from .._spec import FunctionSpec, ProblemSpec
from ._errors import UserCallbackTerminate
from ._result import Floats
from ._run import Solves

# Derivatives are verified at the first start where the values are finite, of this many.
_MOST_VERIFIED = 20


def compiled(solves: Solves, compile: bool | None) -> ProblemSpec | None:
    """The problem with a program for each function, or None if the functions must be called."""
    start = None if compile is False else _core.project(solves.parameters, solves.starts[0])
    if start is None:
        return None
    parameters = solves.parameters._replace(guess=start)
    callbacks = [callback for callback in (solves.constraints, solves.objective) if callback.rows]
    try:
        functions = [callback.values(np.array(start)) for callback in callbacks]
        # The objective is traced first, lest it read symbolic values that `confun` stored.
        model, *constraints = (
            _compile.vector(callback.name, function, None, parameters, compile, callback.rows)
            for callback, function in zip(callbacks[::-1], functions[::-1], strict=True)
        )
    except UserCallbackTerminate:
        _compile.refuse("a callback", "it raises UserCallbackTerminate", compile)
        return None
    problem = ProblemSpec(solves.parameters, model, [(c, solves.limits) for c in constraints])
    return problem if all(function.program for function in problem.functions()) else None


def verify(solves: Solves) -> None:
    """Checks the supplied derivatives as Verify Level asks, but only once."""
    precision = solves.settings["function_precision"]
    for callback in solves.constraints, solves.objective:
        for start in solves.starts[:_MOST_VERIFIED] if callback.rows else ():
            callback.check.schedule(start.tolist())
            if callback.check.request() and (x := _core.project(solves.parameters, start)):
                _core.verify(callback, solves.parameters, np.array(x), precision)
            if callback.check.request() is None:
                break


def is_faithful(problem: ProblemSpec, x: Floats) -> bool:
    """Whether the programs hold at `x`. As in a solve, `confun` is called before `objfun`."""

    def holds(function: FunctionSpec) -> bool:
        return _compile.is_faithful(problem._replace(model=function, nonlinear=()), x)

    try:
        return all(map(holds, reversed(problem.functions())))
    except UserCallbackTerminate:
        return False
