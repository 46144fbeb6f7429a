"""`executor=`: local solves that are done elsewhere, and heard of here in the order of starts."""

from __future__ import annotations

from collections.abc import Generator, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .. import _core
from .._run.executor import Pool, aligned
from .._run.printing import Printer
from ._errors import NagException
from ._result import Floats
from ._run import Run, Solves


class _Recorder:
    """Takes a printer's place on a worker."""

    def __init__(self) -> None:
        #: For each local solve, the printer's methods that were called and their arguments.
        self.calls: list[list[tuple[str, Any]]] = []

    def prepare(self, *limits: Any) -> None:
        """The real printer has been told."""

    def solved(self, fields: dict[str, Any]) -> None:
        """The real printer will be told."""

    def note(self, lines: Sequence[str]) -> None:
        self.calls[-1].append(("note", lines))

    def iteration(self, fields: dict[str, Any]) -> None:
        self.calls[-1].append(("iteration", fields))


class _RecordedSolves(Solves):
    def __init__(self, run: Run, starts: Floats) -> None:
        self.recorder = _Recorder()
        super().__init__(run, starts, self.recorder if Printer.is_wanted(run.options) else None)

    def starting(self, index: int) -> None:
        self.recorder.calls.append([])
        super().starting(index)


class _Share(NamedTuple):
    """What a task sends back."""

    ends: list[Any]
    calls: list[list[tuple[str, Any]]]
    #: What cut short the solve after the last of `ends`. It is raised in its turn.
    error: NagException | None


def _solve(run: Run, errors: Any, starts: Floats) -> _Share:
    run = run._replace(y=aligned(run.y), compiled=aligned(run.compiled))
    solves = _RecordedSolves(run, aligned(starts))
    with np.errstate(**errors):
        ends, error = _core.local_solves(solves)
    if error is not None and not isinstance(error, NagException):
        raise error
    return _Share(ends, solves.recorder.calls, error)


def ends(run: Run, starts: Floats, printer: Printer | None, executor: Any) -> Generator[Any]:
    """The end of each local solve. Before each, `printer` hears what it would have heard here."""
    pool = Pool(executor, partial(_solve, run.portable(), np.geterr()))
    early: dict[int, _Share] = {}
    due = 0
    for place, arrived in pool.run(len(starts), lambda place: (starts[place],)):
        early[place.start] = arrived
        while share := early.pop(due, None):
            for k in range(len(share.ends) + 1):
                for method, argument in share.calls[k] if k < len(share.calls) else ():
                    getattr(printer, method)(argument)
                if k < len(share.ends):
                    outcome, functions = share.ends[k]
                    yield outcome, aligned(functions)
            if share.error:
                raise share.error
            due += len(share.ends)
