"""Two threads against two single-threaded processes, which is what the two cores can give."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

import calls
import workloads
from report import Row, duration
from timing import Plan


def threads(plan: Plan) -> Iterator[Row]:
    """Each process does a job once while the threads do it twice, by the wall clock."""
    spawn = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, spawn) as first, ProcessPoolExecutor(1, spawn) as second:

        def in_processes(*job: Any) -> list[float]:
            futures = [process.submit(_run, *job, threads=1) for process in (first, second)]
            return [future.result() for future in futures]

        def in_threads(*job: Any) -> list[float]:
            return [_run(*job, threads=2) for _ in range(2)]

        jobs = [("peaks", plan.size(100_000, 20_000), 1), ("mixture", 256, plan.size(10, 2))]
        for job in jobs:
            contenders = [partial(in_threads, *job), partial(in_processes, *job)]
            for warm_up in contenders:
                warm_up()
            ours, theirs = plan.alternate(*contenders, clock=time.perf_counter)
            yield Row(
                f"`{job[0]}` on two threads",
                "two processes",
                100 * theirs.seconds / ours.seconds,
                duration(ours.seconds),
                duration(theirs.seconds),
                unit="%",
                required=90,
                aim=100,
                faults=[] if ours.result == theirs.result else ["the cost depends on the threads"],
            )


def _run(name: str, size: int, repeats: int, threads: int) -> float:
    solve = _prepare(name, size)
    return float(np.mean([solve(threads=threads).cost for _ in range(repeats)]))


@cache
def _prepare(name: str, size: int) -> Callable[..., Any]:
    if name == "peaks":
        batch = workloads.peaks(size)
        return partial(calls.fit_peaks, batch.x, batch.y)
    problem = workloads.mixture()
    return partial(calls.multistart, problem, problem.starts(size))
