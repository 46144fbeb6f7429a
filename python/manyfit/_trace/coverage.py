"""Points at which to compare a trace with its function: one in each branch that can be found."""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator

from .. import _core
from .._spec import Array, FunctionSpec, ParametersSpec
from .branches import MAX_PATHS
from .output import Trace

# How far to either side of a threshold a point is tried, relative to the threshold.
_MARGIN = 1e-3


def branch_points(
    trace: Trace, parameters: ParametersSpec, points: Iterable[Array]
) -> Iterator[Array]:
    """A point for each way through the function's branches, and none if it has no branches.

    They are found among `points`, and beside each number with which a parameter is compared.
    """
    if (conditions := trace.conditions) is None:
        return
    if not conditions.parts:  # every point takes each branch on some rows
        yield from itertools.islice(points, 3)
        return
    outcomes = FunctionSpec(len(conditions.parts), [], conditions.program(parameters.names))
    ways: dict[bytes, Array] = {}
    pending = list(points)[::-1]
    while pending and len(ways) < MAX_PATHS:
        p = pending.pop()
        way = _core.evaluate(outcomes, p, False)[0].tobytes()
        if way not in ways:
            ways[way] = p
            yield p
            pending[:0] = _beside_thresholds(conditions, parameters, p)


def _beside_thresholds(conditions: Trace, parameters: ParametersSpec, p: Array) -> Iterator[Array]:
    """`p` with one parameter moved, within the bounds and the linear constraints."""
    for root, _ in conditions.parts:
        operands = (conditions.nodes[k] for k in conditions.nodes[root][2:4])
        leaves = {op: (value, index) for op, value, index, _, _ in operands}
        if leaves.keys() != {"const", "param"}:
            continue
        threshold, j = leaves["const"][0], leaves["param"][1]
        margin = _MARGIN * (abs(threshold) or abs(p[j]))
        for value in (threshold - margin, threshold, threshold + margin):
            if parameters.lower[j] <= value <= parameters.upper[j] and abs(value) < float("inf"):
                moved = p.copy()
                moved[j] = value
                if parameters.texts or parameters.linear:
                    moved[:] = _core.project(parameters, moved) or p
                yield moved
