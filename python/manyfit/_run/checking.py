"""Decides which supplied derivatives Verify Level checks, and words the outcome."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

from .printing import Listener, vector

Part = Literal["objective", "constraint"]
#: The columns to check one by one (None: the cheap test), and where (None: where the solve begins).
Request = tuple[tuple[int, int] | None, list[float] | None]

_MOST_NAMED = 5


class Element(NamedTuple):
    """The check of one element of a Jacobian. Indices count from 0."""

    row: int
    column: int
    supplied: float
    estimate: float
    interval: float
    verdict: Literal["OK", "unclear", "BAD?"]


class DerivativeCheck:
    """The check of one function's Jacobian, which messages call `array`."""

    def __init__(
        self,
        part: Part,
        array: str,
        options: Mapping[str, Any],
        printer: Listener | None,
        error: Callable[[str], Exception] = ValueError,
    ) -> None:
        self._part, self._array, self._printer, self._error = part, array, printer, error
        self._level: int = options["verify_level"]
        self._columns = (
            options[f"start_{part}_check_at_variable"] - 1,
            options[f"stop_{part}_check_at_variable"],
        )
        self._request: Request | None = None

    def schedule(self, start: list[float] | None) -> None:
        """Asks for the check when the next solve begins, from `start` if that is known."""
        kind, point = self._level % 10, start if self._level >= 10 else None
        if kind == 0:
            self._request = None, point
        elif kind in (3, 1 if self._part == "objective" else 2):
            self._request = self._columns, point

    def request(self) -> Request | None:
        return self._request

    def report(self, point: list[float], passed: bool | None, checked: list[Any]) -> None:
        """Prints the outcome, and raises if an element has no correct figure."""
        self._request = None
        elements = [Element(*element) for element in checked]
        if self._printer and (elements or passed is not None):
            self._printer.note(self._lines(point, passed, elements))
        if wrong := [element for element in elements if element.verdict == "BAD?"]:
            named = [
                f"{self._array}[{e.row}, {e.column}] (row {e.row + 1}, column {e.column + 1}) is "
                f"{e.supplied:.6g}, but differences give {e.estimate:.6g}"
                for e in wrong[:_MOST_NAMED]
            ]
            if len(wrong) > _MOST_NAMED:
                named.append(
                    f"and {len(wrong) - _MOST_NAMED} more, which Major Print Level = 1 lists"
                )
            raise self._error(
                f"User-supplied derivatives probably wrong. In the {self._part} Jacobian at "
                f"x = {point}: {'; '.join(named)}."
            )

    def _lines(self, point: list[float], passed: bool | None, elements: list[Element]) -> list[str]:
        lines = ["", *vector(f"Verification of the {self._part} Jacobian at", point)]
        if passed is not None:
            lines.append(f" The directional test {'passed' if passed else 'failed'}.")
        if elements:
            lines.append(
                f"{'Row':>6}{'Column':>8}{'Supplied':>16}{'Difference':>16}{'Interval':>11}"
            )
        return lines + [
            f"{e.row + 1:6}{e.column + 1:8}{e.supplied:16.7E}{e.estimate:16.7E}{e.interval:11.2E}"
            f"  {e.verdict}"
            for e in elements
        ]
