"""Immutable arrays of expressions, and the three ways to make one from others.

Element i of a field is the node `nodes[i]`, evaluated on element i of every array that the node
reaches; `nodes` and those arrays all broadcast to the field's shape. So `a * np.exp(-x)` is one
node however long x is, and the parameter vector is n nodes that reach no array.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .graph import MAX_NODES, Graph, compact

Shape: TypeAlias = tuple[int, ...]
Indices: TypeAlias = NDArray[np.int64]
# Moves, repeats or drops elements without looking at them: an index, a reshape, a transpose.
Move: TypeAlias = Callable[[Any], Any]

FLOAT: np.dtype[Any] = np.dtype(np.float64)
COMPLEX: np.dtype[Any] = np.dtype(np.complex128)
INT: np.dtype[Any] = np.dtype(np.int64)
BOOL: np.dtype[Any] = np.dtype(np.bool_)

# Up to this size a Python loop over nodes beats finding the distinct ones.
_FEW = 64


class Field(NamedTuple):
    shape: Shape
    nodes: int | Indices
    dtype: np.dtype[Any]  # as NumPy would have it: it decides, for one, whether + means "or"

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def all_nodes(self) -> Indices:
        return np.broadcast_to(np.asarray(self.nodes, np.int64), self.shape)


def from_nodes(graph: Graph, nodes: Indices, dtype: np.dtype[Any]) -> Field:
    if nodes.size == 0:
        return Field(nodes.shape, graph.const(0.0), dtype)
    return Field(nodes.shape, _simplest(nodes), dtype)


def combine(
    graph: Graph, build: Callable[..., int], fields: Sequence[Field], dtype: np.dtype[Any]
) -> Field:
    """Applies `build` to the nodes of up to three fields, element by element, broadcasting."""
    shape: Shape = ()
    uniform = True
    for field in fields:
        if field.shape and field.shape != shape:
            shape = np.broadcast_shapes(shape, field.shape) if shape else field.shape
        uniform = uniform and isinstance(field.nodes, int)
    if uniform:
        return Field(shape, build(*[field.nodes for field in fields]), dtype)

    weights = [MAX_NODES**k for k in range(len(fields))]
    keys = sum(np.asarray(f.nodes, np.int64) * w for f, w in zip(fields, weights, strict=True))
    values, which = distinct(np.asarray(keys))
    built = np.array([build(*[key // w % MAX_NODES for w in weights]) for key in values], np.int64)
    return from_nodes(graph, np.broadcast_to(built[which], shape), dtype)


def rearrange(graph: Graph, field: Field, move: Move) -> Field:
    """Applies `move` to a field, by applying it to the nodes and to every array they reach."""

    def moved(array: NDArray[Any]) -> NDArray[Any]:
        if array.shape != field.shape:
            array = np.broadcast_to(array, field.shape)
        result = np.asarray(move(array))
        graph.charge(compact(result).size)
        return result

    result = from_nodes(graph, moved(np.asarray(field.nodes, np.int64)), field.dtype)
    if isinstance(result.nodes, int):
        return Field(result.shape, graph.map_arrays([result.nodes], moved)[0], field.dtype)
    roots, which = distinct(result.nodes)
    nodes = np.array(graph.map_arrays(roots, moved), np.int64)[which]
    return Field(result.shape, nodes, field.dtype)


def join(graph: Graph, fields: Sequence[Field], layout: Callable[[list[Any]], Any]) -> Field:
    """Builds one field from several, as `layout` (concatenate, stack, ...) would from arrays."""
    dtype = np.result_type(*{field.dtype for field in fields})
    nodes = np.array(layout([field.all_nodes() for field in fields]), np.int64)
    graph.charge(nodes.size)
    varying = [k for k, field in enumerate(fields) if varies(graph, field)]
    if varying:
        # Laying out serial numbers tells where each element of the result came from.
        starts = np.cumsum([0] + [field.size for field in fields])
        serials = [starts[k] + np.arange(f.size).reshape(f.shape) for k, f in enumerate(fields)]
        source = np.asarray(layout(serials))
        for k in varying:
            taken = (source >= starts[k]) & (source < starts[k + 1])
            _place(graph, fields[k], source - starts[k], taken, nodes)
    return from_nodes(graph, nodes, dtype)


def assign(graph: Graph, target: Field, places: Indices, value: Field) -> Field:
    """The field `target` after `target.flat[places] = value`."""
    graph.charge(target.size)
    nodes = target.all_nodes().copy()
    if varies(graph, value):
        source = np.full(target.shape, -1, np.int64)
        source.reshape(-1)[places] = np.arange(value.size).reshape(value.shape)
        _place(graph, value, source, source >= 0, nodes)
    else:
        nodes.reshape(-1)[places] = value.all_nodes()
    return from_nodes(graph, nodes, target.dtype)


def distinct(keys: Indices) -> tuple[list[int], Indices]:
    """The distinct keys, and the position among them of each element."""
    flat = keys.reshape(-1)
    if flat.size <= _FEW:
        seen: dict[int, int] = {}
        which = [seen.setdefault(key, len(seen)) for key in flat.tolist()]
        return list(seen), np.array(which, np.int64).reshape(keys.shape)
    edges = run_edges(flat)  # long arrays are mostly a few runs, so this spares a long sort
    values, of_run = np.unique(flat[edges[:-1]], return_inverse=True)
    return values.tolist(), np.repeat(of_run, np.diff(edges)).reshape(keys.shape)


def run_edges(keys: Indices) -> Indices:
    """Where each run of equal keys starts, followed by the end of the last."""
    return np.concatenate([[0], np.flatnonzero(keys[1:] != keys[:-1]) + 1, [keys.size]])


def _place(graph: Graph, field: Field, source: Indices, taken: Any, nodes: Indices) -> None:
    """Sets `nodes[taken]` to the elements `source[taken]` of `field`."""
    if taken.any():
        # The other places repeat a real element, so that they stay within the model's domain.
        source = np.where(taken, source, source.flat[np.argmax(taken)])
        spread = rearrange(graph, field, lambda array: array.reshape(-1)[source])
        np.copyto(nodes, spread.nodes, where=taken)


def varies(graph: Graph, field: Field) -> bool:
    """Whether any element reaches an array."""
    if isinstance(field.nodes, int):
        return graph.varies[field.nodes]
    return any(graph.varies[node] for node in distinct(field.nodes)[0])


def _simplest(nodes: Indices) -> int | Indices:
    if nodes.size > 1:
        nodes = compact(nodes)
    first = int(nodes.item(0))
    if nodes.size == 1 or (first == nodes.item(-1) and (nodes == first).all()):
        return first
    return nodes
