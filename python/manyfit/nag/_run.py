"""One call of E05USF as the solver sees it: the problem, and who hears of each local solve."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Mapping
from enum import IntEnum
from functools import partial
from typing import Any

from .._run.checking import DerivativeCheck
from .._run.printing import Ending, Outputs, Printer, vector, write
from ._arguments import Limits
from ._callbacks import Constraints, LocalSolve, Objective
from ._errors import NagValueError
from ._result import Floats


class Exit(IntEnum):
    """The Rust enum of that name."""

    CONVERGED = 0
    UNSETTLED = 1
    LINEARLY_INFEASIBLE = 2
    INFEASIBLE = 3
    ITERATION_LIMIT = 4
    STALLED = 6
    ABANDONED = -1
    UNBOUNDED = -2
    NOT_FINITE = -3


_WORDS = {
    Exit.CONVERGED: "optimal solution found",
    Exit.UNSETTLED: "optimal, but not to the accuracy requested",
    Exit.LINEARLY_INFEASIBLE: "no feasible point for the linear constraints",
    Exit.INFEASIBLE: "no feasible point for the nonlinear constraints",
    Exit.ITERATION_LIMIT: "too many major iterations",
    Exit.STALLED: "not optimal, but no better point was found",
    Exit.ABANDONED: "abandoned by a callback",
    Exit.UNBOUNDED: "a step was longer than Infinite Step Size",
    Exit.NOT_FINITE: "the functions are not finite at the start",
}
_SOLUTIONS = Exit.CONVERGED, Exit.UNSETTLED, Exit.STALLED
_FAILURES = {
    Exit.LINEARLY_INFEASIBLE: "Linear constraints may be infeasible.",
    Exit.INFEASIBLE: "Nonlinear constraints may be infeasible.",
    Exit.ITERATION_LIMIT: "Many potential solutions reach iteration limit.",
}


class _Printer(Printer):
    def solved(self, fields: dict[str, Any]) -> None:
        """The table waits for `Run.ended`, which knows the exit code."""


class Run:
    """The solver reads the public attributes, and calls `starting` and `ended`."""

    def __init__(
        self,
        limits: Limits,
        y: Floats,
        starts: Floats,
        objfun: Callable[..., Any],
        confun: Callable[..., Any],
        data: tuple[Any, ...],
        options: Mapping[str, Any],
        outputs: Outputs,
    ) -> None:
        self.n, _, ncnln = limits.sizes
        self.rows = limits.rows.tolist()
        self.lower, self.upper, self.y = limits.lower.tolist(), limits.upper.tolist(), y
        self.printer = _Printer(options, outputs) if Printer.is_wanted(options) else None

        check = partial(
            DerivativeCheck,
            options=options,
            printer=self.printer,
            error=partial(NagValueError, errno=7),
        )
        level = options["derivative_level"]
        self.objective = Objective(
            objfun, (y.size, self.n), data, level in (1, 3), check("objective", "fjsl")
        )
        self.constraints = Constraints(
            confun, (ncnln, self.n), data, level in (2, 3), check("constraint", "cjsl")
        )
        self.objective.constraints = self.constraints if ncnln else None

        self._out_level: int = options["out_level"]
        self._punch = outputs.open(options["punch_unit"]) if self._out_level else None
        self._starts, self._index = starts, 0
        self._exits: Counter[Exit] = Counter()

    def starting(self, index: int) -> None:
        self._index, start, solve = index, self._starts[index].tolist(), LocalSolve()
        self.objective.begin(solve, start)
        self.constraints.begin(solve, start)

    def ended(self, fields: dict[str, Any], code: int, place: int | None) -> None:
        """Hears of a solve's end, and of its `place` among the solutions if it changed them."""
        ending, outcome, number = Ending(**fields), Exit(code), self._index + 1
        self._exits[outcome] += 1
        if self.printer:
            self.printer.conclude(ending, f"Exit from local solve {number}: {_WORDS[outcome]}.")
        objective = f"objective {ending.cost:.7E}"
        if self._out_level & 2 and outcome in _SOLUTIONS:
            start = self._starts[self._index].tolist()
            write(self._punch, vector(f"Start {number} converged, to {objective}, from", start))
        if self._out_level & 1 and place is not None:
            title = f"Solution {place + 1} updated by local solve {number}: {objective} at"
            write(self._punch, vector(title, ending.p))

    def converged(self) -> int:
        """The number of starts that led to a solution."""
        return sum(self._exits[outcome] for outcome in _SOLUTIONS)

    def tally(self) -> str:
        counts = (f"{_WORDS[outcome]} ({count})" for outcome, count in self._exits.most_common())
        return f"The local solves ended: {'; '.join(counts)}."

    def check_majority(self) -> None:
        """Raises IFAIL 2, 3 or 4 if there is no solution and most solves failed in those ways."""
        failures = sum(self._exits[outcome] for outcome in _FAILURES)
        if not self.converged() and 2 * failures > self._exits.total():
            cause = max(_FAILURES, key=self._exits.__getitem__)
            raise NagValueError(
                f"No solution obtained. {_FAILURES[cause]} {self.tally()}", int(cause)
            )
