"""The hash-consed expression graph that one traced call fills."""

from __future__ import annotations

import math
import struct
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

# Larger graphs come from loops over rows, and are too slow to build and to differentiate.
MAX_NODES = 100_000
# Elements that indexing, joining and assigning may copy in all.
MAX_COPIED = 400_000_000
# Each stage has buffers and a sweep of its own.
MAX_STAGES = 256
# An array up to this size is its own hash key. Of a longer one, a sample serves.
_SHORT = 1024
_SAMPLE = 16

# The operations whose result is real even if an operand is complex.
_GIVE_REAL = {"real", "imag", "absolute", "angle", "equal", "not_equal", "parts"}

_bits = struct.Struct("d").pack


class Untraceable(Exception):
    """The function cannot be compiled, and has to be called instead. The message says why."""


class Stage(NamedTuple):
    """An operation on whole vectors. Each input is a node and its number of rows."""

    name: str
    setting: float
    inputs: tuple[tuple[int, int], ...]
    rows: int


class Graph:
    """Nodes, numbered so that operands come first, and the arrays that their leaves hold.

    A leaf is a `const`, a `param`, a `data` array of any shape, or an `input`: a symbolic data
    variable, whose array holds the row of that variable which each element reads. A `staged`
    leaf reads the output of a stage in the same way, and a `stage` leaf reads its first rows.
    """

    def __init__(self, longest_unrolled_sum: float = math.inf) -> None:
        self.ops: list[str] = []
        self.operands: list[tuple[int, ...]] = []
        self.varies: list[bool] = []  # whether the node reaches an array
        self.numbers: dict[int, float] = {}  # a const's value; a param's or an input's index
        self.arrays: dict[int, NDArray[Any]] = {}
        self.complex: set[int] = set()
        self.tables: dict[tuple[tuple[float, ...], tuple[float, ...]], int] = {}
        self.stages: list[Stage] = []
        self.longest_unrolled_sum = longest_unrolled_sum  # a longer one becomes a stage
        self.decide: Callable[[int], bool] = bool  # which way a branch on a node goes in this call
        self.conditions: set[int] = set()  # the nodes on which the function has branched
        self.formatted = False  # whether a symbolic value was turned into text in this call
        self.hides_arrays = False  # whether scalars stand for whole arrays, as under np.vectorize
        self.refusal: Untraceable | None = None
        self.finished = False
        self.spilled = False  # whether a symbolic value was offered to a real array
        self.watched: object = None  # keeps alive the weak reference that may lift a refusal
        self._known: dict[object, int] = {}
        self._similar: dict[object, list[int]] = {}
        self._forms: list[int] = []
        self._form_of: dict[object, int] = {}
        self._copied = 0

    def refuse(self, reason: str) -> NoReturn:
        """Raises `Untraceable`, and remembers it in case the traced function catches it."""
        error = Untraceable(reason)
        if self.refusal is None:
            self.refusal = error
        raise error

    def charge(self, elements: int) -> None:
        """Counts copied elements, so that a loop over the rows of long data ends early."""
        self._copied += elements
        if self._copied > MAX_COPIED:
            self.refuse("it rearranges long arrays too many times")

    def apply(self, op: str, *operands: int) -> int:
        key = (op, operands)
        node = self._known.get(key)
        if node is None:
            varies = False
            for operand in operands:
                varies |= self.varies[operand]
            node = self._known[key] = self._append(op, operands, varies)
            is_complex = op == "complex" or not self.complex.isdisjoint(operands)
            if is_complex and op not in _GIVE_REAL:
                self.complex.add(node)
        return node

    def const(self, value: float) -> int:
        key = _bits(value)  # keeps -0.0 from 0.0, and lets NaN equal itself
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self._append("const", (), False)
            self.numbers[node] = float(value)
        return node

    def param(self, index: int) -> int:
        return self._numbered_leaf("param", index, varies=False)

    def table(self, breakpoints: Any, coefficients: Any) -> str:
        """The operation that looks up a piecewise polynomial, with a row for each piece."""
        first, second = (
            tuple(np.ravel(a).astype(float).tolist()) for a in (breakpoints, coefficients)
        )
        return f"lookup {self.tables.setdefault((first, second), len(self.tables))}"

    def stage(
        self, name: str, setting: float, inputs: tuple[tuple[int, int], ...], rows: int
    ) -> int:
        """The index of a stage."""
        stage = Stage(name, setting, inputs, rows)
        if stage not in self.stages:
            if len(self.stages) >= MAX_STAGES:
                self.refuse(f"it takes over {MAX_STAGES} convolutions, long sums and their like")
            self.stages.append(stage)
        return self.stages.index(stage)

    def stage_rows(self, index: int, rows: NDArray[np.int64]) -> int:
        return self._array_leaf("staged", index, compact(np.asarray(rows, np.int64)))

    def stage_output(self, index: int) -> int:
        return self._numbered_leaf("stage", index, varies=True)

    def form(self, node: int) -> int:
        """A label that nodes share if they differ only in their constants and data."""
        for new in range(len(self._forms), node + 1):
            op, key = self.ops[new], object()
            if op in ("const", "data"):
                key = "number"
            elif op == "staged":
                key = (op, self.numbers[new])
            elif self.operands[new]:
                key = (op, *[self._forms[operand] for operand in self.operands[new]])
            self._forms.append(self._form_of.setdefault(key, new))
        return self._forms[node]

    def data(self, array: NDArray[Any]) -> int:
        """A leaf for a snapshot of `array`: a constant if all its elements are the same."""
        if array.size > _SHORT:
            return self._snapshot(array)
        key = (array.shape, array.dtype, array.tobytes())  # x is met again and again
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self._snapshot(array)
        return node

    def _snapshot(self, array: NDArray[Any]) -> int:
        if array.size <= 1:
            return self.const(array.item() if array.size else 0.0)
        array = compact(array).astype(np.float64, copy=False)
        bits = array.view(np.int64)
        if bits.item(0) == bits.item(-1) and (bits == bits.item(0)).all():
            return self.const(array.item(0))
        return self._array_leaf("data", 0, array)

    def input(self, index: int, rows: NDArray[np.int64]) -> int:
        return self._array_leaf("input", index, compact(rows))

    def reachable(self, roots: Iterable[int], varying_only: bool = False) -> list[int]:
        """The roots and all that they use, operands first."""
        seen: set[int] = set()
        queue = list(roots)
        for node in queue:
            if node not in seen and (not varying_only or self.varies[node]):
                seen.add(node)
                queue += self.operands[node]
        return sorted(seen)

    def map_arrays(
        self, roots: list[int], change: Callable[[NDArray[Any]], NDArray[Any]]
    ) -> list[int]:
        """The same expressions, over `change(array)` in place of each leaf's array."""

        def changed(leaf: int) -> int:
            op, array = self.ops[leaf], change(self.arrays[leaf])
            if op == "data":
                return self.data(array)
            if op == "staged":
                return self.stage_rows(int(self.numbers[leaf]), array)
            if array.size == 1 < self.arrays[leaf].size:
                self.refuse_mixed_rows()
            return self.input(int(self.numbers[leaf]), array)

        return self.map_leaves(roots, changed)

    def map_leaves(self, roots: list[int], change: Callable[[int], int]) -> list[int]:
        """The same expressions, with `change(leaf)` in place of each leaf that holds an array."""
        new: dict[int, int] = {}
        for node in self.reachable(roots, varying_only=True):
            if self.hides_arrays:
                self.refuse("it uses arrays within np.vectorize")
            if operands := self.operands[node]:
                new[node] = self.apply(self.ops[node], *[new.get(n, n) for n in operands])
            else:
                new[node] = change(node)
        return [new.get(root, root) for root in roots]

    def refuse_mixed_rows(self) -> NoReturn:
        self.refuse("it picks, reorders or combines rows of the data, which are not fixed here")

    def _numbered_leaf(self, op: str, index: int, varies: bool) -> int:
        node = self._known.get((op, index))
        if node is None:
            node = self._known[op, index] = self._append(op, (), varies)
            self.numbers[node] = index
        return node

    def _array_leaf(self, op: str, index: int, array: NDArray[Any]) -> int:
        is_short = array.size <= _SHORT
        sample = array if is_short else array.flat[:: array.size // _SAMPLE + 1]
        similar = self._similar.setdefault((op, index, array.shape, sample.tobytes()), [])
        for node in similar:
            if is_short or (self.arrays[node].view(np.int64) == array.view(np.int64)).all():
                return node
        node = self._append(op, (), True)
        self.numbers[node] = index
        self.arrays[node] = array.copy()
        similar.append(node)
        return node

    def _append(self, op: str, operands: tuple[int, ...], varies: bool) -> int:
        node = len(self.ops)
        if node >= MAX_NODES:
            self.refuse(f"it takes over {MAX_NODES} operations; use arrays, not a loop over rows")
        self.ops.append(op)
        self.operands.append(operands)
        self.varies.append(varies)
        return node


def compact(array: NDArray[Any]) -> NDArray[Any]:
    """A view that broadcasts back to `array`, without its repeated and its leading unit axes."""
    if array.ndim and 0 in array.strides:
        array = array[tuple(slice(None if stride else 1) for stride in array.strides)]
    while array.ndim > 1 and array.shape[0] == 1:
        array = array[0]
    return array
