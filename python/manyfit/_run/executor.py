"""Spreads work over a `concurrent.futures.Executor` or a Dask client."""

from __future__ import annotations

import os
import pickle
import time
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ProcessPoolExecutor, wait
from functools import partial
from itertools import islice
from typing import Any, TypeVar

import numpy as np

from .. import _core
from .._inputs.settings import Settings
from .._spec import Array, ProblemSpec
from .._status import Status

Key = TypeVar("Key")
Result = TypeVar("Result")

# How long to wait past a time limit for tasks that are winding up, in seconds.
GRACE = 1.0


def is_dask_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "scheduler_info")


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


class Pool:
    """An executor, kept busy with a bounded number of tasks."""

    def __init__(self, executor: Any, shared: object) -> None:
        """`shared` goes with every task."""
        self._client = executor if is_dask_client(executor) else None
        self._workers: int = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
        self._counted = -np.inf
        if self._client is not None:
            executor = executor.get_executor(pure=False)
        elif isinstance(executor, type) or not callable(getattr(executor, "submit", None)):
            raise TypeError(
                f"executor is {executor!r}, but must be a concurrent.futures.Executor "
                "or a Dask client"
            )
        if isinstance(executor, ProcessPoolExecutor):
            try:
                pickle.dumps(shared)
            except (pickle.PicklingError, AttributeError, TypeError) as error:
                raise TypeError(
                    f"executor runs in other processes, but a function cannot be pickled "
                    f"({error}): define it at the top of a module"
                ) from error
        self._executor = executor

    @property
    def workers(self) -> int:
        """A cluster's are counted again every second, since they come and go."""
        if self._client is not None and time.monotonic() > self._counted + 1:
            self._workers = max(1, sum(self._client.nthreads().values()))
            self._counted = time.monotonic()
        return self._workers

    def run(
        self, tasks: Iterable[tuple[Key, Callable[[], Result]]], deadline: float = np.inf
    ) -> Iterator[tuple[Key, Result]]:
        """Yields results as they come. `tasks` is read only as there is room."""
        pending: dict[Future[Result], Key] = {}
        tasks = iter(tasks)
        try:
            while time.time() < deadline + GRACE:
                room = 2 * self.workers - len(pending) if time.time() < deadline else 0
                for key, task in islice(tasks, max(room, 0)):
                    pending[self._executor.submit(_call, _Opaque(task))] = key
                if not pending:
                    return
                # A short wait lets Ctrl-C through on every platform.
                for future in wait(pending, 0.1, FIRST_COMPLETED).done:
                    yield pending.pop(future), future.result()
        finally:
            for future in pending:
                future.cancel()


class _Opaque:
    """Keeps Dask from looking inside a task for its own collections and keys."""

    def __init__(self, task: Callable[[], Any]) -> None:
        self.task = task


def _call(wrapped: _Opaque) -> Any:
    return wrapped.task()


class Delegate:
    """Does the local solves of one search on an executor."""

    def __init__(
        self, executor: Any, problem: ProblemSpec, y: Array | None, settings: Settings
    ) -> None:
        # Each job carries its own start.
        light = {key: value for key, value in settings.items() if key != "start_points"}
        self._run = partial(_run_jobs, problem.portable(), y, light)
        self._pool, self._deadline = Pool(executor, self._run), deadline_of(settings)
        #: Told how many more starts are done, since the search counts them only after each round.
        self.advance: Callable[[int], object] | None = None
        #: A Ctrl-C, held back so that the search could first enter the solves that were finished.
        self.interrupt: KeyboardInterrupt | None = None

    def __call__(self, linear: list[int], jobs: list[Any], are_starts: bool = True) -> list[Any]:
        if self.interrupt:
            raise self.interrupt
        size = -(-len(jobs) // (8 * self._pool.workers))
        shares = [jobs[k : k + size] for k in range(0, len(jobs), size)]
        tasks = (partial(self._run, self._deadline, linear, share) for share in shares)
        done = {}
        try:
            for k, outcomes in self._pool.run(enumerate(tasks)):
                done[k] = outcomes
                if self.advance and are_starts:
                    self.advance(sum(map(_is_start, shares[k])))
        except KeyboardInterrupt as interrupt:
            if not done:
                raise
            self.interrupt, stopped = interrupt, _as_stopped(outcomes[0])
            done = {k: done.get(k, [stopped] * len(share)) for k, share in enumerate(shares)}
        return [outcome for k in range(len(shares)) for outcome in done[k]]


def _as_stopped(outcome: dict[str, Any]) -> dict[str, Any]:
    """The outcome of a job that was stopped before it had a cost, which the search ignores."""
    _cost, *others = outcome["numbers"]
    return outcome | {"status": int(Status.INTERRUPTED), "numbers": [np.inf, *others]}


def _is_start(job: Any) -> bool:
    """The other kind, a pair, finishes a solve that has been counted."""
    return not (isinstance(job, tuple) and len(job) == 2)


def _run_jobs(
    problem: ProblemSpec,
    y: Array | None,
    settings: Settings,
    deadline: float,
    linear: list[int],
    jobs: list[Any],
) -> list[Any]:
    with np.errstate(all="ignore"):
        return _core.run_jobs(aligned(problem), aligned(y), until(deadline, settings), linear, jobs)
