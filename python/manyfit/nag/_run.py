"""The problem of one call of E05USF, and the local solves that the extension makes of it."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, NamedTuple

from .._run.checking import DerivativeCheck, Part
from .._run.printing import Listener
from .._spec import Limit, ParametersSpec, ProblemSpec
from ._callbacks import Callback
from ._errors import NagValueError
from ._result import Floats


class Run(NamedTuple):
    """All that the local solves share. It pickles if the user's functions do."""

    parameters: ParametersSpec
    #: Those of the nonlinear constraints.
    limits: list[Limit]
    y: Floats
    objfun: Callable[..., Any] | None
    confun: Callable[..., Any] | None
    data: tuple[Any, ...]
    options: Mapping[str, Any]
    settings: dict[str, Any]
    #: If present, it stands for both functions.
    compiled: ProblemSpec | None = None

    def portable(self) -> Run:
        """For a task of an executor, which has one core unless the user says otherwise."""
        run = self._replace(settings={"threads": 1} | self.settings)
        if self.compiled is None:
            return run
        return run._replace(objfun=None, confun=None, data=(), compiled=self.compiled.portable())


class Solves:
    """The local solves from some starts. The extension reads these attributes."""

    def __init__(self, run: Run, starts: Floats, printer: Listener | None) -> None:
        self.parameters, self.limits, self.y = run.parameters, run.limits, run.y
        self.compiled, self.settings = run.compiled, run.settings
        self.starts, self.printer = starts, printer

        def callback(name: str, function: Any, rows: int, part: Part, level: int) -> Callback:
            array, error = "fjsl" if name == "objfun" else "cjsl", partial(NagValueError, errno=7)
            check = DerivativeCheck(part, array, run.options, printer, error)
            is_complete = run.options["derivative_level"] in (level, 3)
            return Callback(name, function, rows, run.data, is_complete, check)

        self.objective = callback("objfun", run.objfun, run.y.size, "objective", 1)
        self.constraints = callback("confun", run.confun, len(run.limits), "constraint", 2)

    def starting(self, index: int) -> None:
        """Hears of a local solve that will call back into Python."""
        start = self.starts[index].tolist()
        self.objective.check.schedule(start)
        self.constraints.check.schedule(start)
