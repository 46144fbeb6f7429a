"""How a solve ended, and how the user is told."""

from __future__ import annotations

import importlib
import inspect
import warnings
from enum import IntEnum
from types import ModuleType


class Status(IntEnum):
    """How a solve ended. Only `CONVERGED` is a success."""

    #: A feasible point that passes the first- and second-order tests for a minimum.
    CONVERGED = 0
    #: A feasible point that fails those tests, and from which no better point was found.
    STALLED = 1
    #: The limit on iterations was reached.
    ITERATION_LIMIT = 2
    #: No point was found that satisfies the constraints.
    INFEASIBLE = 3
    #: The cost keeps falling as a parameter runs to infinity.
    UNBOUNDED = 4
    #: The residuals respond to no parameter here, or a term has left the model.
    FLAT = 5
    #: The model, a constraint or their derivatives are NaN or infinite at every start.
    NOT_FINITE = 6
    #: A callback gave up.
    ABANDONED = 7
    #: The limit on evaluations was reached.
    EVALUATION_LIMIT = 8
    #: The time limit was reached.
    TIME_LIMIT = 9
    #: The caller stopped the run.
    INTERRUPTED = 10
    #: The data are too small to square, or this curve of a batch has unusable data or settings.
    BAD_DATA = 11

    def __str__(self) -> str:
        return self.name.lower().replace("_", " ")

    def __format__(self, spec: str) -> str:
        return format(str(self), spec)


class FitWarning(RuntimeWarning, UserWarning):
    """A fit or some curves of a batch found no solution, or an input or a result is in doubt."""


class DataTypeError(TypeError, ValueError):
    """An input holds something other than the numbers that it must, such as text or dates.

    It has both bases, since NumPy and SciPy raise either for such data.
    """


def counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'s' * (count != 1)}"


def warn(message: str, category: type[Warning] = FitWarning) -> None:
    """Warns at the first caller outside manyfit."""
    frame, level = inspect.currentframe(), 1
    while frame is not None and frame.f_globals.get("__name__", "").split(".")[0] == "manyfit":
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def optional(module: str, purpose: str) -> ModuleType:
    """Imports an extra, or says how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        package = module.split(".")[0]
        raise ImportError(f"{purpose} needs {package}: pip install {package}") from error
