"""How the local solves ended: what is printed of that, and what it means for IFAIL."""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping
from enum import IntEnum
from typing import Any

from .._run.printing import Ending, Outputs, Printer, vector, write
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
        """The table waits for `Log.ended`, which knows the exit code."""


class Log:
    """Prints what the options ask for."""

    def __init__(self, starts: Floats, options: Mapping[str, Any], outputs: Outputs) -> None:
        self.printer = _Printer(options, outputs) if Printer.is_wanted(options) else None
        self._starts, self._out_level = starts, options["out_level"]
        self._punch = outputs.open(options["punch_unit"]) if self._out_level else None

    @property
    def is_wanted(self) -> bool:
        return bool(self.printer or self._out_level)

    def ended(self, index: int, fields: dict[str, Any], code: int, place: int | None) -> None:
        """Hears of a solve's end, and of its `place` among the solutions if it changed them."""
        ending, outcome, number = Ending(**fields), Exit(code), index + 1
        if self.printer:
            self.printer.conclude(ending, f"Exit from local solve {number}: {_WORDS[outcome]}.")
        objective = f"objective {ending.cost:.7E}"
        if self._out_level & 2 and outcome in _SOLUTIONS:
            start = self._starts[index].tolist()
            write(self._punch, vector(f"Start {number} converged, to {objective}, from", start))
        if self._out_level & 1 and place is not None:
            title = f"Solution {place + 1} updated by local solve {number}: {objective} at"
            write(self._punch, vector(title, ending.p))


class Tally:
    """Counts the exits."""

    def __init__(self, codes: Iterable[int]) -> None:
        self._exits = Counter({Exit(code): count for code, count in Counter(codes).items()})

    def converged(self) -> int:
        """The number of starts that led to a solution."""
        return sum(self._exits[outcome] for outcome in _SOLUTIONS)

    def __str__(self) -> str:
        counts = (f"{_WORDS[outcome]} ({count})" for outcome, count in self._exits.most_common())
        return f"The local solves ended: {'; '.join(counts)}."

    def check_majority(self) -> None:
        """Raises IFAIL 2, 3 or 4 if there is no solution and most solves failed in those ways."""
        failures = sum(self._exits[outcome] for outcome in _FAILURES)
        if not self.converged() and 2 * failures > self._exits.total():
            cause = max(_FAILURES, key=self._exits.__getitem__)
            raise NagValueError(f"No solution obtained. {_FAILURES[cause]} {self}", int(cause))
