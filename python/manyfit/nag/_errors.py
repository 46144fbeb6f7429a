"""The exceptions and warnings that stand for IFAIL, and for a callback's negative MODE."""

from __future__ import annotations

from ._result import Result


class NagValueError(ValueError):
    """No result can be given. `errno` is IFAIL: 1, 2, 3, 4, 7 or 10."""

    def __init__(self, message: str, errno: int = 1) -> None:
        super().__init__(message)
        self.errno = errno


class NagMemoryError(MemoryError):
    """The problem is too large to hold."""

    errno = -999


class _NagWarning(UserWarning):
    def __init__(self, message: str, return_data: Result | None = None) -> None:
        super().__init__(message)
        #: What the call returns, for when a filter turns the warning into an error.
        self.return_data = return_data


class NagAlgorithmicWarning(_NagWarning):
    """Fewer than `nb` solutions were found. `return_data` is the result."""

    errno = 8


class NagCallbackTerminateWarning(_NagWarning):
    """`start` ended the run. `return_data` is the result, which holds no solution."""

    errno = 9


class UserCallbackTerminate(Exception):
    """In `objfun` or `confun` this abandons one local solve, and in `start` it ends the run."""
