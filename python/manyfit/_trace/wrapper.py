"""The base of stand-ins for a library's objects."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from .graph import Graph
from .symbolic import Symbolic


class Wrapper:
    """Passes for the object that it holds, and belongs to no trace.

    So one that a function keeps, as when it builds a spline on its first call, does no harm later.
    """

    def __init__(self, real: Any) -> None:
        self._real = real

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self._real)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self._real.__reduce_ex__(protocol)


def graph_of(values: Iterable[Any]) -> Graph | None:
    """The graph of the first of `values` that depends on a parameter."""
    for value in values:
        if type(value) in (list, tuple) and (graph := graph_of(value)):
            return graph
        if isinstance(value, Symbolic) and value.known() is None:
            return value.graph
    return None
