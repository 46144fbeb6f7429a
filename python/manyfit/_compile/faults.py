"""Tells a trial point at which a user's function is undefined from a fault in the function."""

from __future__ import annotations

import dis
import math
import re
from collections.abc import Iterator
from typing import Any

from .._inputs.arrays import keys_of
from .._spec import Array
from .._status import counted

WHOLE_TABLE = "it got the whole table: if it takes one variable, pass that column, as in df['t']"

# What a root finder, an integrator, a table or an assertion raises when it is given wild numbers.
_NUMERICAL = (
    ArithmeticError,
    AssertionError,
    IndexError,
    MemoryError,
    RuntimeError,
    ValueError,
    Warning,
)
# How manyfit, NumPy and pandas word an array of the wrong form. A solver that gives up early causes
# that at some points; a function that has done nothing else this many times is wrongly written.
_MISSHAPEN = re.compile(r"\b(shapes?|lengths?|dimensions?|ambiguous)\b", re.IGNORECASE)
_PATIENCE = 64


class Faults:
    """The errors of one function during one fit."""

    __slots__ = ("count", "first", "guess", "has_returned", "name")

    def __init__(self, name: str, guess: list[float] | None = None) -> None:
        self.name = name
        #: The one point that the user chose, and so vouches for.
        self.guess = guess
        self.count = 0
        self.first: Exception | None = None
        self.has_returned = False

    def __reduce__(self) -> tuple[Any, ...]:
        return Faults, (self.name, self.guess)

    def excuse(self, error: Exception, p: Array, x: Any = None) -> None:
        """Counts `error` if it only means that the function is undefined at `p`; else raises it.

        `x` is what the function was given as its data, if anything.
        """
        is_excused = _is_float_fault(error) if p.tolist() == self.guess else _is_numerical(error)
        if not is_excused:
            raise self._noted(error, p, x)
        self.count += 1
        if self.first is None:
            self.first = self._noted(error, p, x)
        is_unproven = self.guess is None and not self.has_returned and self.count == _PATIENCE
        if is_unproven and _is_misshapen(error) and str(error) == str(self.first):
            raise self.first

    def raise_if_everywhere(self) -> None:
        if self.first is not None and not self.has_returned:
            raise self.first

    def describe(self) -> str:
        """A sentence for the result's message."""
        example = "".join(str(self.first).splitlines()[:1])[:120].rstrip(".")
        return (
            f"At {counted(self.count, 'trial point')} {self.name} failed, and was taken to be "
            f"undefined (first with {type(self.first).__name__}{': ' * bool(example)}{example})."
        )

    def _noted(self, error: Exception, p: Array, x: Any) -> Exception:
        if hasattr(error, "add_note") and not hasattr(error, "__notes__"):
            advice = "If it is undefined there, give other bounds or p0, or have it return NaN"
            is_miscalled = isinstance(error, TypeError | IndexError) or _is_misshapen(error)
            if self.name == "the model" and is_miscalled and not self.has_returned:
                advice = (
                    "It gets the whole of x, and then a number for each parameter: f(x, a, b, ...)"
                )
                if keys_of(x):
                    advice += f". Here {WHOLE_TABLE}"
            error.add_note(f"manyfit called {self.name} at {p.tolist()}. {advice}")
        return error


def _is_misshapen(error: Exception) -> bool:
    return isinstance(error, ValueError) and bool(_MISSHAPEN.search(str(error)))


def _is_numerical(error: Exception) -> bool:
    """A class of the user's own is never: it is their way to stop a fit."""
    package = type(error).__module__.partition(".")[0]
    if package in ("numpy", "scipy"):
        return not isinstance(error, TypeError)
    is_known = package in ("builtins", "manyfit") and isinstance(error, _NUMERICAL)
    return is_known and not isinstance(error, NotImplementedError)


def _is_float_fault(error: Exception) -> bool:
    """Whether `math` or a Python float raised it, where NumPy would give NaN or infinity."""
    trace = error.__traceback__
    while trace and trace.tb_next:
        trace = trace.tb_next
    if trace and dis.opname[trace.tb_frame.f_code.co_code[trace.tb_lasti]] == "RAISE_VARARGS":
        return False
    if type(error) is ValueError:
        return str(error).startswith(tuple(_domain_messages()))
    return type(error) in (ZeroDivisionError, OverflowError)


def _domain_messages() -> Iterator[str]:
    """`math` has no class for these, and words them anew in each Python, so they are provoked."""
    for function in math.log, math.sqrt, math.acos, math.acosh, math.atanh, math.log1p, math.gamma:
        try:
            function(-2.0)
        except ValueError as error:
            yield re.split(", got", str(error))[0]
