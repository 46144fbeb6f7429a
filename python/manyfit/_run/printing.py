"""The printed output that NAG's options ask for: iteration lines, the long log, the final table."""

from __future__ import annotations

import math
import sys
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TextIO

from .._status import Status

_STATES = ("FR", "LL", "UL", "EQ")
_BLOCKS = (("Varbl", "V"), ("L Con", "L"), ("N Con", "N"))


class Iteration(NamedTuple):
    """The Rust struct of that name, with the working set as NAG's `istate`."""

    major: int
    minor: int
    step: float
    evaluations: int
    p: list[float]
    c: list[float]
    cost: float
    merit: float
    penalty: float
    violation: float
    projected_gradient: float
    multipliers: list[float]
    states: list[int]
    hessian_diagonal: list[float]
    reduced_diagonal: list[float]
    working_diagonal: list[float]
    quasi_newton: bool
    relaxed: bool
    limited: bool
    refined: bool
    orthogonal: bool
    stationary: bool
    feasible: bool


class Ending(NamedTuple):
    """The end of a local solve."""

    p: list[float]
    cost: float
    iterations: int
    multipliers: list[float]
    states: list[int]
    status: int


class Outputs(ExitStack):
    """Finds the stream for a unit number or a path, and closes the files that it opened."""

    def __init__(
        self, stream: TextIO | None = None, units: Mapping[int, TextIO] | None = None
    ) -> None:
        super().__init__()
        self.main = sys.stdout if stream is None else stream
        self._units = units or {}
        self._files: dict[Path, TextIO] = {}

    def open(self, target: int | str) -> TextIO | None:
        """A path is appended to. An unknown unit is the main stream, or none if negative."""
        if isinstance(target, int):
            return self._units.get(target, self.main) if target >= 0 else None
        path = Path(target).expanduser().resolve()
        if path not in self._files:
            self._files[path] = self.enter_context(path.open("a", buffering=1, encoding="utf-8"))
        return self._files[path]


def write(stream: TextIO | None, lines: Iterable[str]) -> None:
    if stream is not None:
        stream.write("".join(f"{line.rstrip()}\n" for line in lines))


def vector(title: str, values: Sequence[float]) -> list[str]:
    """A title, then five values a line."""
    rows = (values[first : first + 5] for first in range(0, len(values), 5))
    return [f" {title}", *("".join(f"{value:16.6E}" for value in row) for row in rows)]


class Listener(Protocol):
    """What the solver and the check of derivatives need of a `Printer`."""

    def note(self, lines: Sequence[str]) -> None: ...

    def iteration(self, fields: dict[str, Any]) -> None: ...


class Printer:
    """Prints local solves. The solver calls `prepare` once, then `iteration` and `solved`."""

    def __init__(self, options: Mapping[str, Any], outputs: Outputs) -> None:
        self._major: int = options["major_print_level"]
        self._minor: int = options["minor_print_level"]
        self._slack = (
            options["linear_feasibility_tolerance"],
            options["nonlinear_feasibility_tolerance"],
        )
        self._log = outputs.open(options["monitoring_file"])
        # The long line holds all that the short one does.
        self._summary = None if self._log is outputs.main else outputs.main
        self._last: Iteration | None = None

    @staticmethod
    def is_wanted(options: Mapping[str, Any]) -> bool:
        return bool(options["major_print_level"] or options["minor_print_level"])

    def prepare(
        self, n: int, rows: list[list[float]], lower: list[float], upper: list[float]
    ) -> None:
        self._rows, self._lower, self._upper = rows, lower, upper
        self._blocks = range(n), range(n, n + len(rows)), range(n + len(rows), len(lower))

    def note(self, lines: Sequence[str]) -> None:
        """Prints to both the summary and the log, at any Major Print Level above 0."""
        if self._major:
            write(self._summary, lines)
            write(self._log, lines)

    def iteration(self, fields: dict[str, Any]) -> None:
        now = Iteration(**fields)
        is_first, self._last = self._last is None, now
        if self._minor:
            for stream in self._summary, self._log:
                write(stream, self._subproblem(now))
        if self._major >= 5:
            write(self._summary, _line(self._short(now), is_first or self._minor > 0))
            is_interrupted = self._minor > 0 or self._major >= 20
            write(self._log, _line(self._long(now), is_first or is_interrupted))
            write(self._log, self._vectors(now))

    def solved(self, fields: dict[str, Any]) -> None:
        self.conclude(Ending(**fields), f"Exit from a local solve: {Status(fields['status'])}.")

    def conclude(self, ending: Ending, headline: str) -> None:
        last, self._last = self._last, None
        if 5 <= self._major < 10:
            return
        lines = ["", f" {headline}"]
        if math.isfinite(ending.cost):
            is_current = last is not None and last.p == ending.p
            c = last.c if last and is_current else [math.nan] * len(self._blocks[2])
            lines += self._table(ending, c)
            lines += ["", f" Final objective value = {ending.cost:.7G}"]
        self.note(lines)

    def _short(self, now: Iteration) -> dict[str, str]:
        columns = {"Maj": f"{now.major:5}", "Mnr": f"{now.minor:5}", "Step": f"{now.step:9.1E}"}
        if self._blocks[2]:
            columns["Merit Function"] = f"{now.merit:15.6E}"
        else:
            columns["Objective"] = f"{now.cost:15.6E}"
        columns["Norm Gz"] = f"{now.projected_gradient:9.1E}"
        if self._blocks[2]:
            columns["Violtn"] = f"{now.violation:9.1E}"
        columns["Cond Hz"] = f"{_condition(now.reduced_diagonal, 2):9.1E}"
        return columns

    def _long(self, now: Iteration) -> dict[str, str]:
        columns = self._short(now)
        columns["Nfun"] = f"{now.evaluations:6}"
        columns["Nz"] = f"{len(now.reduced_diagonal):5}"
        for name, block in zip(("Bnd", "Lin", "Nln"), self._blocks, strict=True):
            columns[name] = f"{sum(now.states[index] != 0 for index in block):5}"
        columns["Penalty"] = f"{now.penalty:9.1E}"
        columns["Cond H"] = f"{_condition(now.hessian_diagonal, 2):9.1E}"
        columns["Cond T"] = f"{_condition(now.working_diagonal, 1):9.1E}"
        columns["Conv"] = "   " + "".join("FT"[test] for test in (now.stationary, now.feasible))
        flags = now.quasi_newton, now.relaxed, now.refined, now.limited, now.orthogonal
        columns[""] = " " + "".join(flag for flag, on in zip("MICLR", flags, strict=True) if on)
        return columns

    def _vectors(self, now: Iteration) -> list[str]:
        shown: list[tuple[str, Sequence[float]]] = []
        if self._major >= 20:
            shown += [
                ("Variables", now.p),
                ("Linear constraint values", self._linear_values(now.p)),
                ("Nonlinear constraint values", now.c),
                ("Multipliers", now.multipliers),
            ]
        if self._major >= 30:
            shown += [
                ("Diagonals of T, the factor of the working set", now.working_diagonal),
                ("Diagonals of R, the factor of the Hessian", now.hessian_diagonal),
            ]
        return [line for title, values in shown if values for line in vector(title, values)]

    def _subproblem(self, now: Iteration) -> list[str]:
        lines = ["", f" QP subproblem of major iteration {now.major}"]
        if self._minor >= 5:
            active = sum(state != 0 for state in now.states)
            lines.append(
                f"   {now.minor} minor iterations, {active} constraints in the working set"
            )
        if not 5 <= self._minor < 10:
            lines += [
                f"   {letter}{number:4}  {_STATES[now.states[index]]}"
                f"  multiplier {now.multipliers[index]:.6G}"
                for (_, letter), block in zip(_BLOCKS, self._blocks, strict=True)
                for number, index in enumerate(block, start=1)
                if now.states[index]
            ] or ["   no constraint is active"]
        return lines

    def _linear_values(self, p: list[float]) -> list[float]:
        return [sum(a * x for a, x in zip(row, p, strict=True)) for row in self._rows]

    def _table(self, ending: Ending, c: list[float]) -> list[str]:
        values = [*ending.p, *self._linear_values(ending.p), *c]
        titles = "Value", "Lower Bound", "Upper Bound", "Lagr Mult", "Slack"
        lines = []
        for (name, letter), block in zip(_BLOCKS, self._blocks, strict=True):
            if block:
                lines += ["", f" {name} State" + "".join(f"{title:>14}" for title in titles)]
            for number, index in enumerate(block, start=1):
                value, lower, upper = values[index], self._lower[index], self._upper[index]
                slack, tolerance = min(value - lower, upper - value), self._slack[letter == "N"]
                state = _STATES[ending.states[index]]
                if slack < -tolerance:
                    state = "--" if value < lower else "++"
                numbers = value, lower, upper, ending.multipliers[index], slack
                cells = ("None" if math.isinf(x) else f"{x + 0.0:.6G}" for x in numbers)
                lines.append(f" {letter}{number:4}{state:>6}" + "".join(f"{x:>14}" for x in cells))
        return lines


def _line(columns: dict[str, str], with_header: bool) -> list[str]:
    header = "".join(name.rjust(len(cell)) for name, cell in columns.items())
    return [*(["", header] if with_header else []), "".join(columns.values())]


def _condition(diagonal: list[float], power: int) -> float:
    """A lower bound on the condition number of a triangle, or with `power` 2 of its square."""
    least, greatest = min(diagonal, default=1.0), max(diagonal, default=1.0)
    return math.prod([greatest / least] * power) if least > 0 else math.inf
