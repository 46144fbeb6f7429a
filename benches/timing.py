"""Times contenders in turn, so that a change in the machine's speed falls on all alike."""

import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from models import Array

T = TypeVar("T")


@dataclass(frozen=True)
class Timed:
    result: Any
    seconds: Array  # per call, in each round


@dataclass(frozen=True)
class Plan:
    quick: bool
    rounds: int

    def size(self, full: T, quick: T) -> T:
        return quick if self.quick else full

    def alternate(
        self, *calls: Callable[[], Any], clock: Callable[[], float] = time.process_time
    ) -> list[Timed]:
        """Times each call once a round. The clock is processor time, unless another is given."""
        least = self.size(0.2, 0.03)
        # A call's first run may include imports, which only a slow call can absorb.
        longs = [1.0] + [least] * (self.rounds - 1)
        rounds = [[_sample(call, clock, long, least) for call in calls] for long in longs]
        return [
            Timed(samples[-1][0], np.array([seconds for _, seconds in samples]))
            for samples in zip(*rounds, strict=True)
        ]


def _sample(
    call: Callable[[], T], clock: Callable[[], float], long: float, least: float
) -> tuple[T, float]:
    """Times a `long` call once. Warms up a shorter one, then repeats it for `least` seconds."""
    start = clock()
    result = call()
    if (seconds := clock() - start) >= long:
        return result, seconds
    start, count = clock(), 0
    while (seconds := clock() - start) < least:
        call()
        count += 1
    return result, seconds / count
