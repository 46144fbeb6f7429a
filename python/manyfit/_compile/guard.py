"""Keeps a user's function from hanging a search, or from warning, at points that manyfit chose."""

from __future__ import annotations

import contextlib
import ctypes
import math
import sys
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from types import FrameType
from typing import Any, TypeVar, cast

import numpy as np

from .._inputs.settings import Settings
from .._spec import Array, FunctionSpec, ProblemSpec
from .callbacks import Values
from .functions import guess_of

Result = TypeVar("Result")

# A call is slow once it has lasted this many times as long as at p0, and is given up at the next
# multiple. The floors, in seconds, are far above a pause of the scheduler or of the collector.
_SLOW, _SLOW_FLOOR = 20, 0.01
_OVERDUE, _OVERDUE_FLOOR = 200, 0.5
# A search ends once slow calls have taken this many times the limit of one, and most of its time.
_BUDGET = 6
# How much longer a call may last within the solve from p0, which must not be lost.
_LENIENCE = 20
# A call that waits, rather than computes, ages by this share of the clock's time.
_WAITING = 0.1
# The seconds between looks at the call in progress.
_TICK = 0.01


class _TooSlow(Exception):
    """The search has spent its time in calls that are far slower than at p0."""


class _Overdue(BaseException):
    """Raised inside a call that is given up. No ``except Exception`` there can swallow it."""


def patiently(
    run: Callable[[ProblemSpec, Settings], tuple[Result, BaseException | None]],
    problem: ProblemSpec,
    settings: Settings,
) -> tuple[Result, BaseException | None, Result | None]:
    """The result of `run` and the error that cut it short, if any.

    A search that drowns in slow calls gives way to the solve from p0. Its own result is third.
    """
    if all(f.program for f in problem.functions()):
        return *run(problem, settings), None
    with guarded(problem, settings) as watched:
        result, error = run(watched, settings)
    if not isinstance(error, _TooSlow):
        return result, error, None
    local = {key: value for key, value in settings.items() if key != "start_points"}
    local["start_count"] = 1
    with guarded(problem, local, is_last_resort=True) as watched:
        return *run(watched, local), result


@contextlib.contextmanager
def guarded(
    problem: ProblemSpec, settings: Settings, is_last_resort: bool = False
) -> Iterator[ProblemSpec]:
    """`problem` with its callbacks watched, for a solver that runs in this thread."""
    called = [
        f.values for f in problem.functions() if not f.program and isinstance(f.values, Values)
    ]
    watch = _Watch(guess_of(problem.parameters) if called else None)
    is_search = settings.get("start_count") != 1
    # `warnings.catch_warnings` would silence other threads too, and undo their changes.
    quiet, filters = ("ignore", watch, Warning, None, 0), cast("list[Any]", warnings.filters)
    filters.insert(0, quiet)
    try:
        if watch.guess is not None and (is_search or is_last_resort):
            watch.start(_seconds_at(watch.guess, called), is_search)
        nonlinear = [(watch.over(f), limits) for f, limits in problem.nonlinear]
        yield problem._replace(model=watch.over(problem.model), nonlinear=nonlinear)
    finally:
        watch.stop()
        if quiet in filters:  # the function may have reset them
            filters.remove(quiet)


def _seconds_at(guess: list[float], functions: list[Any]) -> float:
    """A first call that is slow may have been importing or compiling, so it is timed again."""
    for _ in range(2):
        began = time.perf_counter()
        for function in functions:
            function(np.array(guess))
        seconds = time.perf_counter() - began
        if seconds * _OVERDUE < _OVERDUE_FLOOR:
            break
    return seconds


class _Watch:
    """The call in progress on one thread, and a second thread that interrupts it if it is overdue.

    The function stays on its caller's thread, where its locks and thread-local state are. The
    interruption takes effect at its next Python instruction, so it cannot end one call into C.
    """

    def __init__(self, guess: list[float] | None) -> None:
        self.guess = guess
        self._caller = threading.get_ident()
        #: The argument of the call in progress, which is a new array each time.
        self._point: Array | None = None
        self._is_interrupting = self._is_spent = False
        self._thread: threading.Thread | None = None

    def match(self, _message: str) -> bool:
        """As a warning filter's pattern: whether the warning comes from a point of our choice."""
        point = self._point if threading.get_ident() == self._caller else None
        return point is not None and point.tolist() != self.guess

    def over(self, function: FunctionSpec) -> FunctionSpec:
        if function.program or not isinstance(function.values, Values):
            return function
        values, jacobian = function.values, function.jacobian
        return function._replace(
            values=values and partial(self._call, values),
            jacobian=jacobian and partial(self._call, jacobian),
        )

    def _call(self, function: Any, p: Array) -> Array:
        if self._is_spent:
            raise _TooSlow
        try:
            try:
                self._point = p
                return function(p)  # type: ignore[no-any-return]
            finally:
                self._point = None
                if self._is_interrupting:
                    self._await_interruption()
        except _Overdue:
            self._point = None
            return function.undefined(RuntimeError("it did not return in time"), p)  # type: ignore[no-any-return]

    def _await_interruption(self) -> None:
        """One that was sent just as the call returned must land here, and not in other code."""
        with self._lock:
            self._is_interrupting = False
        self._done.is_set()  # entering any function delivers it

    def start(self, usual: float, is_search: bool) -> None:
        self._lock, self._done = threading.RLock(), threading.Event()
        limit = max(_OVERDUE * usual, _OVERDUE_FLOOR) * (1 if is_search else _LENIENCE)
        limits = max(_SLOW * usual, _SLOW_FLOOR), limit, _BUDGET * limit if is_search else math.inf
        thread = threading.Thread(target=self._patrol, args=(_clock(), *limits), daemon=True)
        with contextlib.suppress(RuntimeError):  # no thread can be had, so the fit goes unwatched
            thread.start()
            self._thread = thread

    def stop(self) -> None:
        if self._thread:
            self._done.set()
            self._thread.join()

    def _patrol(self, clock: Callable[[], float], slow: float, limit: float, budget: float) -> None:
        seen, age, lost, total, before = None, 0.0, 0.0, 0.0, clock()
        while not self._done.wait(_TICK):
            point, now = self._point, clock()
            step, before = max(now - before, _WAITING * _TICK), now
            age = age + step if point is seen and point is not None else 0.0
            seen, total, lost = point, total + step, lost + step * (age > slow)
            self._is_spent |= lost > max(budget, total / 2)
            if age > limit and point is not None and point.tolist() != self.guess:
                self._interrupt(point)
                age = 0.0

    def _interrupt(self, point: Array) -> None:
        with self._lock:
            self._is_interrupting = True
            if self._point is point and not _is_importing(self._caller):
                thread, error = ctypes.c_ulong(self._caller), ctypes.py_object(_Overdue)
                ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, error)


def _is_importing(thread: int) -> bool:
    """Whether the watched call is importing. To interrupt that could leave imports locked."""
    frame: FrameType | None = sys._current_frames()[thread]
    while frame is not None and frame.f_code is not _Watch._call.__code__:
        if "importlib" in frame.f_code.co_filename:
            return True
        frame = frame.f_back
    return False


def _clock() -> Callable[[], float]:
    """The processor time of this thread, or failing that of the process. Load stretches neither."""
    if hasattr(time, "pthread_getcpuclockid"):
        return partial(time.clock_gettime, time.pthread_getcpuclockid(threading.get_ident()))
    return time.process_time
