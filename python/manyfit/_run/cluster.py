"""A Dask cluster as a host of tasks. Dask is imported only by the user."""

from __future__ import annotations

import contextlib
import math
import sys
import time
import uuid
from collections.abc import Callable
from typing import Any

# An adaptive cluster asks for a thread for every 5 s of work that its scheduler can see. With this
# many seconds for each thread that it has, it triples at each step.
_VISIBLE_WORK = 15.0


def is_client(executor: Any) -> bool:
    return hasattr(executor, "get_executor") and hasattr(executor, "scheduler_info")


def default_client() -> Any:
    try:
        return sys.modules["distributed"].get_client()
    except (KeyError, ValueError):
        return None


class Cluster:
    """Has the methods of `executor.Host`."""

    def __init__(self, client: Any) -> None:
        self._client = client
        self._work: Any = None
        self._threads: list[str] = []
        self._counted = -math.inf

    @property
    def workers(self) -> int:
        return max(1, len(self._addresses()))

    def backlog(self, task_time: float) -> int:
        return math.ceil(self.workers * _VISIBLE_WORK / task_time)

    def share(self, work: Callable[..., Any]) -> None:
        # As a task's result. Unlike scattered data, that waits for no worker and outlives one.
        with sys.modules["dask"].config.set(
            {"distributed.admin.large-graph-warning-threshold": sys.maxsize}
        ):
            self._work = self._client.submit(_unwrap, _Opaque(work), key=_key("problem"))

    def submit(self, arguments: tuple[Any, ...], number: int) -> Any:
        # Until it has seen two tasks a thread, the scheduler would put them all beside the problem.
        addresses, placement = self._addresses(), {}
        if number < 2 * len(addresses):
            placement = {"workers": addresses[number % len(addresses)], "allow_other_workers": True}
        return self._client.submit(
            _call, self._work, _Opaque(arguments), key=_key("solve"), **placement
        )

    def may_be_running(self, future: Any) -> bool:
        return bool(self._addresses())

    def gather(self, futures: list[Any]) -> list[Any]:
        return list(self._client.gather(futures))

    def cancel(self, futures: list[Any]) -> None:
        self._client.cancel(futures)

    def waiting(self) -> contextlib.AbstractContextManager[object]:
        """A task that waits for others gives up its thread, which they may need."""
        distributed = sys.modules["distributed"]
        try:
            distributed.get_worker()
        except ValueError:
            return contextlib.nullcontext()
        return distributed.worker_client()  # type: ignore[no-any-return]

    def _addresses(self) -> list[str]:
        """The worker of each thread. They are listed again every second, since they come and go."""
        if time.monotonic() > self._counted + 1:
            counts = self._client.nthreads()
            turns = range(max(counts.values(), default=0))
            self._threads = [worker for k in turns for worker in counts if k < counts[worker]]
            self._counted = time.monotonic()
        return self._threads


class _Opaque:
    """Keeps Dask from looking inside a value for its own collections and keys."""

    def __init__(self, value: Any) -> None:
        self.value = value


def _key(kind: str) -> str:
    return f"manyfit-{kind}-{uuid.uuid4().hex}"


def _unwrap(wrapped: _Opaque) -> Any:
    return wrapped.value


def _call(work: Callable[..., Any], arguments: _Opaque) -> Any:
    return work(*arguments.value)
