"""Turns the field that a function returned into a `Trace`: few parts, and only live nodes."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

from .. import _core
from .field import FLOAT, Field, Indices, combine, distinct, rearrange, run_edges
from .graph import Graph, Stage

Step: TypeAlias = tuple[str, float, int, int, int]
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

    nodes: list[Step]
    columns: list[NDArray[np.float64]]
    parts: list[Part]
    #: What "lookup" and "stage" nodes refer to.
    tables: list[tuple[Sequence[float], Sequence[float]]]
    stages: list[Stage]
    #: The conditions on which the function branched, if it did: those that are one number each.
    conditions: Trace | None = None

    def program(self, names: Sequence[str]) -> _core.Program:
        return _core.Program("trace", self.nodes, self.parts, names, self.tables, self.stages)

    def program_for_any_x(self, names: Sequence[str]) -> _core.Program:
        """The program of a symbolic trace with one part."""
        return _core.Program("curve", self.nodes, self.parts[0][0], names, self.tables)


def by_parts(graph: Graph, field: Field) -> Field:
    """The real parts of a field, followed by its imaginary parts."""
    sides = np.reshape([0.0, 1.0], (2,) + (1,) * len(field.shape))
    is_imaginary = Field(sides.shape, graph.data(sides), FLOAT)
    return combine(graph, partial(graph.apply, "parts"), (field, is_imaginary), FLOAT)


def stage_input(graph: Graph, field: Field) -> tuple[int, int]:
    """The field as one node, and its number of rows."""
    parts = curve_parts(graph, field)
    if len(parts) != 1:
        graph.refuse(f"it convolves or sums values that follow over {_MAX_PIECES} formulas")
    return _reading_stages(graph, parts[0][0], field.size), field.size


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


def export(graph: Graph, parts: list[Part], n_inputs: int = 0, input_rows: Any = None) -> Trace:
    """Numbers the live nodes and columns.

    The first `n_inputs` columns are the caller's, and their `input_rows` must be read in order.
    """
    if graph.stages:
        parts = [(_reading_stages(graph, root, rows or 1), rows) for root, rows in parts]
    live = _live(graph, [root for root, _ in parts])
    has_stages = any(graph.ops[node] == "stage" for node in live) if graph.stages else False
    if has_stages and (n_inputs or len(parts) > _MAX_PIECES):
        graph.refuse_mixed_rows()
    trace = Trace([], [], [], [], [])
    nodes, columns = trace.nodes, trace.columns
    number = {-1: 0}  # -1 marks an unused operand
    for node in live:
        op = graph.ops[node]
        if op.startswith("lookup"):
            table = list(graph.tables)[int(op.split()[1])]
            nodes.append(("lookup", 0.0, number[graph.operands[node][0]], len(trace.tables), 0))
            trace.tables.append(table)
        elif operands := graph.operands[node]:
            a, b, c = (*operands, -1, -1)[:3]
            nodes.append((op, 0.0, number[a], number[b], number[c]))
        elif op == "const":
            nodes.append((op, graph.numbers[node], 0, 0, 0))
        elif op == "param":
            nodes.append((op, 0.0, int(graph.numbers[node]), 0, 0))
        elif op == "stage":
            stage = graph.stages[int(graph.numbers[node])]
            nodes.append((op, 0.0, len(trace.stages), 0, 0))
            inputs = tuple((number[root], rows) for root, rows in stage.inputs)
            trace.stages.append(stage._replace(inputs=inputs))
        elif op == "data":
            nodes.append((op, 0.0, n_inputs + len(columns), 0, 0))
            columns.append(graph.arrays[node])
            if has_stages:
                _outline_column(trace, max(rows or 1 for _, rows in parts))
        else:
            if not np.array_equal(graph.arrays[node], input_rows):
                graph.refuse_mixed_rows()
            nodes.append(("data", 0.0, int(graph.numbers[node]), 0, 0))
        number[node] = len(nodes) - 1
    trace.parts.extend((number[root], rows) for root, rows in parts)
    return trace


def _live(graph: Graph, roots: list[int]) -> list[int]:
    """The roots and all that they use, through stages too."""
    live = graph.reachable(roots)
    for index in reversed(range(len(graph.stages))):
        if graph.stage_output(index) in live:
            live = graph.reachable(live + [root for root, _ in graph.stages[index].inputs])
    return live


def _outline_column(trace: Trace, rows: int) -> None:
    """Gives the newest column a double of `rows` values: starts are drawn as if row by row."""
    column, own = trace.columns[-1], len(trace.nodes) - 1
    if len(column) != rows:
        trace.nodes.append(("data", 0.0, len(trace.columns), 0, 0))
        trace.nodes.append(("outlined", 0.0, own, own + 1, 0))
        trace.columns.append(column[np.arange(rows) * len(column) // rows])


def _reading_stages(graph: Graph, root: int, rows: int) -> int:
    """The same node, reading only the first `rows` of stages. Further stages pick any others."""

    def read(leaf: int) -> int:
        if graph.ops[leaf] != "staged":
            return leaf
        index, picked = int(graph.numbers[leaf]), np.broadcast_to(graph.arrays[leaf], (rows,))
        if not np.array_equal(picked, np.arange(rows)):
            source = (graph.stage_output(index), graph.stages[index].rows)
            index = graph.stage("take", 0, (source, (graph.data(picked), rows)), rows)
        return graph.stage_output(index)

    return graph.map_leaves([root], read)[0]


def _parts(graph: Graph, field: Field, max_runs: int) -> list[Part]:
    if field.size == 0:
        return []
    field = _flat(graph, field)
    if isinstance(field.nodes, int):
        if max_runs and not graph.varies[field.nodes] and field.size < _MIN_MERGED:
            return [(field.nodes, None)] * field.size
        return [(field.nodes, field.size)]

    roots, which = distinct(field.nodes)
    formulas, piece = distinct(np.array([graph.form(root) for root in roots])[which])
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
    if graph.ops[leaves[0]] == "staged":
        return graph.stage_rows(int(graph.numbers[leaves[0]]), column.astype(np.int64))
    return graph.data(column)
