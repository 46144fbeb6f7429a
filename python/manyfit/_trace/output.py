"""Turns the field that a function returned into a `Trace`: few parts, and only live nodes."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .field import Field, Indices, distinct, rearrange, run_edges
from .graph import Graph

Part: TypeAlias = tuple[int, int | None]

# A piecewise part evaluates every piece on every row, so it holds only this many.
_MAX_PIECES = 16
# A vector with more runs than this is interleaved, and is better as one piecewise part.
_MAX_RUNS = 64
# Fewer separately computed elements than this stay scalars.
_MIN_MERGED = 8


@dataclass(frozen=True)
class Trace:
    """A function as an expression graph.

    `nodes` holds `(op, value, a, b, c)`, operands first and with unused fields 0. `a` is the index
    of a "param" or the column of a "data" node; otherwise `a`, `b` and `c` are operands.
    `parts` is the flattened output as `(root, rows)`: the root swept over that many rows of its
    columns, or one scalar where `rows` is None.
    """

    nodes: list[tuple[str, float, int, int, int]]
    columns: list[NDArray[np.float64]]
    parts: list[Part]


def curve_parts(graph: Graph, field: Field) -> list[Part]:
    """One part, unless the rows follow too many different formulas."""
    return _parts(graph, field, max_runs=0)


def vector_parts(graph: Graph, field: Field) -> list[Part]:
    """A part for each run of elements that follow one formula."""
    return _parts(graph, field, _MAX_RUNS)


def block_parts(graph: Graph, field: Field, rows: int) -> list[Part]:
    """A part for each block of `rows` elements, as symbolic data need."""
    if field.size % rows:
        graph.refuse(f"it returns {field.size} values for {rows} rows of data")
    field = _flat(graph, field)
    blocks = [_rows(graph, field, start, start + rows) for start in range(0, field.size, rows)]
    parts = [part for block in blocks for part in curve_parts(graph, block)]
    if len(parts) != len(blocks):
        graph.refuse_mixed_rows()
    return parts


def export(graph: Graph, parts: list[Part], n_inputs: int = 0) -> Trace:
    """Numbers the live nodes and columns. The first `n_inputs` columns are the caller's."""
    nodes: list[tuple[str, float, int, int, int]] = []
    columns: list[NDArray[np.float64]] = []
    number = {-1: 0}  # -1 marks an unused operand
    for node in graph.reachable(root for root, _ in parts):
        number[node] = len(nodes)
        op = graph.ops[node]
        if operands := graph.operands[node]:
            a, b, c = (*operands, -1, -1)[:3]
            nodes.append((op, 0.0, number[a], number[b], number[c]))
        elif op == "const":
            nodes.append((op, graph.numbers[node], 0, 0, 0))
        elif op == "param":
            nodes.append((op, 0.0, int(graph.numbers[node]), 0, 0))
        elif op == "data":
            nodes.append((op, 0.0, n_inputs + len(columns), 0, 0))
            columns.append(graph.arrays[node])
        else:
            if not np.array_equal(graph.arrays[node], np.arange(parts[0][1] or 1)):
                graph.refuse_mixed_rows()
            nodes.append(("data", 0.0, int(graph.numbers[node]), 0, 0))
    return Trace(nodes, columns, [(number[root], rows) for root, rows in parts])


def _parts(graph: Graph, field: Field, max_runs: int) -> list[Part]:
    if field.size == 0:
        return []
    field = _flat(graph, field)
    if isinstance(field.nodes, int):
        if max_runs and not graph.varies[field.nodes] and field.size < _MIN_MERGED:
            return [(field.nodes, None)] * field.size
        return [(field.nodes, field.size)]

    roots, which = distinct(field.nodes)
    formulas, piece = distinct(_formulas(graph, roots)[which])
    edges = run_edges(piece).tolist()
    if len(formulas) <= _MAX_PIECES and len(edges) - 1 > max_runs:
        return [(_piecewise(graph, field.nodes, piece, len(formulas)), field.size)]

    parts: list[Part] = []
    for start, stop in pairwise(edges):
        run = _rows(graph, field, start, stop)
        if isinstance(run.nodes, int):
            parts += vector_parts(graph, run)
        elif run.size >= _MIN_MERGED:
            parts.append((_merge(graph, *distinct(run.nodes)), run.size))
        else:
            for k in range(run.size):
                parts += vector_parts(graph, _rows(graph, run, k, k + 1))
    return parts


def _flat(graph: Graph, field: Field) -> Field:
    return field if len(field.shape) == 1 else rearrange(graph, field, lambda a: a.reshape(-1))


def _rows(graph: Graph, field: Field, start: int, stop: int) -> Field:
    if stop - start == field.size:
        return field
    return rearrange(graph, field, lambda array: array[start:stop])


def _formulas(graph: Graph, roots: list[int]) -> Indices:
    """Labels the roots alike where they differ only in their constants and data."""
    labels: dict[object, int] = {}
    label: dict[int, int] = {}
    for node in graph.reachable(roots):
        op = graph.ops[node]
        key: object = node
        if op in ("const", "data"):
            key = "number"
        elif operands := graph.operands[node]:
            key = (op, *map(label.__getitem__, operands))
        label[node] = labels.setdefault(key, len(labels))
    return np.array([label[root] for root in roots], np.int64)


def _piecewise(graph: Graph, nodes: Indices, piece: Indices, n_pieces: int) -> int:
    def merged(inside: Any) -> int:
        return _merge(graph, *distinct(np.where(inside, nodes, nodes[np.argmax(inside)])))

    root = merged(piece == 0)
    for k in range(1, n_pieces):
        inside = piece == k
        root = graph.apply("where", graph.data(inside), merged(inside), root)
    return root


def _merge(graph: Graph, roots: list[int], which: Indices) -> int:
    """One node that equals `roots[which[i]]` on row i, for roots that share a formula."""
    merged: dict[tuple[int, ...], int] = {}
    stack = [tuple(roots)]
    while stack:
        nodes = stack[-1]
        if len(set(nodes)) == 1:
            merged[nodes] = nodes[0]
        elif not graph.operands[nodes[0]]:
            merged[nodes] = _merge_leaves(graph, nodes, which)
        else:
            operands = list(zip(*[graph.operands[node] for node in nodes], strict=True))
            if waiting := [operand for operand in operands if operand not in merged]:
                stack += waiting
                continue
            merged[nodes] = graph.apply(graph.ops[nodes[0]], *[merged[o] for o in operands])
        stack.pop()
    return merged[tuple(roots)]


def _merge_leaves(graph: Graph, leaves: tuple[int, ...], which: Indices) -> int:
    column = np.array([graph.numbers[leaf] for leaf in leaves], np.float64)[which]
    for k, leaf in enumerate(leaves):
        if leaf in graph.arrays:
            graph.charge(column.size)
            np.copyto(column, graph.arrays[leaf], where=which == k)
    return graph.data(column)
