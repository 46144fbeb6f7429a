"""Spreads work over a `concurrent.futures.Executor` or a Dask client."""

from __future__ import annotations

import contextlib
import os
import pickle
import queue
import sys
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import Any, Generic, Protocol, TypeVar

import numpy as np

from .. import _compile, _core
from .._inputs.settings import Settings
from .._spec import Array, ProblemSpec
from .cluster import Cluster, is_client

Key = TypeVar("Key")
Result = TypeVar("Result")

# How long to wait past a time limit for tasks that are winding up, in seconds.
_GRACE = 1.0
# A task should last about this many seconds: long beside its overhead, and short to wait for.
_TASK_TIME = 0.25
# A task's time says little about that of one more than this many times its size.
_GROWTH = 16
# A worker gets at least this many tasks, so that all end at about the same time.
_TASKS_PER_WORKER = 4
# A backlog holds no more items than this many tasks of the largest size, which bounds its memory.
_MOST_BACKLOG = 128


def deadline_of(settings: Settings) -> float:
    """When the time limit ends, by the wall clock, which other processes share."""
    return time.time() + float(settings.get("time_limit", np.inf))


def until(deadline: float, settings: Settings) -> Settings:
    return settings if deadline == np.inf else settings | {"time_limit": deadline - time.time()}


def aligned(value: Any) -> Any:
    """Dask unpickles an array in place in a message, at an address that the extension refuses."""
    if isinstance(value, np.ndarray):
        return np.require(value, requirements="A")
    if isinstance(value, dict):
        return {key: aligned(member) for key, member in value.items()}
    if isinstance(value, list | tuple):
        return getattr(value, "_make", type(value))(map(aligned, value))
    return value


class Host(Protocol):
    """Where tasks run. Each is a call of one function, the work."""

    @property
    def workers(self) -> int:
        """How many tasks can run at once."""

    def backlog(self, task_time: float) -> int:
        """How many tasks of this length it should be shown, if more than keep it busy."""

    def share(self, work: Callable[..., Any]) -> None: ...

    def submit(self, arguments: tuple[Any, ...], number: int) -> Any:
        """The future of a run's task of this number."""

    def may_be_running(self, future: Any) -> bool: ...

    def gather(self, futures: list[Any]) -> list[Any]: ...

    def cancel(self, futures: list[Any]) -> None: ...

    def waiting(self) -> contextlib.AbstractContextManager[object]:
        """The context in which to wait for tasks."""


class _Executor:
    """A `concurrent.futures.Executor` as a `Host`."""

    def __init__(self, executor: Any) -> None:
        if isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor is {executor!r}, but must be a concurrent.futures.Executor "
                "or a Dask client"
            )
        self._executor = executor
        self.workers: int = getattr(executor, "_max_workers", None) or os.cpu_count() or 1

    def backlog(self, task_time: float) -> int:
        return 0

    def share(self, work: Callable[..., Any]) -> None:
        self._work = work
        if isinstance(self._executor, ProcessPoolExecutor):
            try:
                pickle.dumps(work)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise TypeError(
                    f"executor runs in other processes, but a function cannot be pickled "
                    f"({error}): define it at the top of a module"
                ) from error

    def submit(self, arguments: tuple[Any, ...], number: int) -> Any:
        return self._executor.submit(self._work, *arguments)

    def may_be_running(self, future: Any) -> bool:
        return bool(future.running() or future.done())

    def gather(self, futures: list[Any]) -> list[Any]:
        return [future.result() for future in futures]

    def cancel(self, futures: list[Any]) -> None:
        for future in futures:
            future.cancel()

    def waiting(self) -> contextlib.AbstractContextManager[object]:
        return contextlib.nullcontext()


class Pending(contextlib.ExitStack, Generic[Key]):
    """Tasks whose results are awaited. Those left at the end of a `with` block are cancelled."""

    def __init__(self, host: Host, deadline: float) -> None:
        super().__init__()
        self._host, self._deadline = host, deadline
        self._keys: dict[Any, Key] = {}
        self._done: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self.enter_context(host.waiting())
        self.callback(lambda: host.cancel(list(self._keys)) if self._keys else None)

    def __len__(self) -> int:
        return len(self._keys)

    def add(self, future: Any, key: Key) -> None:
        self._keys[future] = key
        future.add_done_callback(self._done.put)

    def is_worth_waiting(self) -> bool:
        late = time.time() - self._deadline
        if late < 0:
            return bool(self._keys)
        return late < _GRACE and any(map(self._host.may_be_running, self._keys))

    def collect(self) -> list[tuple[Key, Any]]:
        """The results that have come. The wait is short, to let Ctrl-C through on any platform."""
        try:
            futures = [self._done.get(timeout=0.05)]
        except queue.Empty:
            return []
        futures += [self._done.get() for _ in range(self._done.qsize())]
        return list(zip(map(self._keys.pop, futures), self._host.gather(futures), strict=True))


class Pool(Generic[Result]):
    """Does `work` on runs of items, in tasks whose size follows the time that they take."""

    def __init__(self, executor: Any, work: Callable[..., Result]) -> None:
        self._host: Host = Cluster(executor) if is_client(executor) else _Executor(executor)
        self._host.share(partial(_timed, work))
        #: The size and the time of a recent task.
        self._last = 0, 0.0

    def run(
        self,
        count: int,
        arguments: Callable[[slice], tuple[Any, ...]],
        deadline: float = np.inf,
        largest: int = sys.maxsize,
    ) -> Iterator[tuple[slice, Result]]:
        """Yields results as they come. `arguments` is called for a task only as there is room."""
        start = number = 0
        pending: Pending[slice] = Pending(self._host, deadline)
        with pending:
            while True:
                size, window = self._pace(count, largest)
                while start < count and len(pending) < window and time.time() < deadline:
                    items = slice(start, min(start + size, count))
                    pending.add(self._host.submit(arguments(items), number), items)
                    start, number = items.stop, number + 1
                if not pending.is_worth_waiting():
                    return
                for items, (result, seconds) in pending.collect():
                    self._note(items.stop - items.start, seconds)
                    yield items, result

    def _note(self, size: int, seconds: float) -> None:
        """A task both smaller and quicker than the last is mostly overhead, and no news."""
        last_size, last_seconds = self._last
        if size >= last_size or seconds > last_seconds:
            self._last = size, seconds

    def _pace(self, count: int, largest: int) -> tuple[int, int]:
        """The size of the next tasks, and how many may be pending."""
        workers, (last, seconds) = self._host.workers, self._last
        if not last:
            return 1, 2 * workers
        item_time = max(seconds, 1e-6) / last
        even = count // (_TASKS_PER_WORKER * workers)
        size = max(1, min(int(_TASK_TIME / item_time), largest, even))
        if size > _GROWTH * last:
            return _GROWTH * last, 2 * workers
        backlog = min(self._host.backlog(size * item_time), _MOST_BACKLOG * largest // size)
        return size, max(2 * workers, backlog)


def _timed(work: Callable[..., Result], *arguments: Any) -> tuple[Result, float]:
    began = time.perf_counter()
    return work(*arguments), time.perf_counter() - began


class Delegate:
    """Does the local solves of one search on an executor."""

    def __init__(
        self, executor: Any, problem: ProblemSpec, y: Array | None, settings: Settings
    ) -> None:
        # Each job carries its own start.
        light = {key: value for key, value in settings.items() if key != "start_points"}
        work = partial(_run_jobs, problem.portable(), y, light)
        self._pool, self._deadline = Pool(executor, work), deadline_of(settings)
        #: Told how many more starts are done, since the search counts them only after each round.
        self.advance: Callable[[int], object] | None = None
        #: A Ctrl-C, held back so that the search could first enter the solves that were finished.
        self.interrupt: KeyboardInterrupt | None = None

    def __call__(self, linear: list[int], jobs: list[Any], are_starts: bool = True) -> list[Any]:
        """The outcome of each job, or None if it was not done."""
        if self.interrupt:
            raise self.interrupt
        outcomes: list[Any] = [None] * len(jobs)

        def arguments(share: slice) -> tuple[Any, ...]:
            return self._deadline, linear, jobs[share]

        try:
            for share, found in self._pool.run(len(jobs), arguments, self._deadline):
                outcomes[share] = found
                if self.advance and are_starts:
                    self.advance(len(found))
        except KeyboardInterrupt as interrupt:
            if not any(outcomes):
                raise
            self.interrupt = interrupt
        return outcomes


def _run_jobs(
    problem: ProblemSpec,
    y: Array | None,
    settings: Settings,
    deadline: float,
    linear: list[int],
    jobs: list[Any],
) -> list[Any]:
    with _compile.guarded(aligned(problem), settings) as guarded:
        return _core.run_jobs(guarded, aligned(y), until(deadline, settings), linear, jobs)
