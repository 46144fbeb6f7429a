"""The exceptions and warnings that stand for IFAIL, and for a callback's negative MODE."""

from __future__ import annotations

from ._result import Result


class NagException(Exception):
    """The base of the errors. `errno` is IFAIL."""

    errno = 1


class NagValueError(NagException, ValueError):
    """No result can be given. `errno` is IFAIL: 1, 2, 3, 4, 7 or 10."""

    def __init__(self, message: str, errno: int = 1) -> None:
        super().__init__(message)
        self.errno = errno


class NagTypeError(NagException, TypeError):
    """An argument is of the wrong type."""


class NagMemoryError(NagException, MemoryError):
    """The problem is too large to hold."""

    errno = -999


class NagWarning(UserWarning):
    """The base of the warnings. `return_data` is the result, in case a filter raises them."""

    def __init__(self, message: str, return_data: Result | None = None) -> None:
        super().__init__(message)
        self.return_data = return_data


class NagAlgorithmicWarning(NagWarning):
    """Fewer than `nb` solutions were found."""

    errno = 8


class NagAlgorithmicMajorWarning(NagWarning):
    """Never issued, since a run with no usable result raises. Programs may still filter it."""


class NagCallbackTerminateWarning(NagWarning):
    """`start` ended the run. The result holds no solution."""

    errno = 9


class UserCallbackTerminate(Exception):
    """In `objfun` or `confun` this abandons one local solve, and in `start` it ends the run."""
