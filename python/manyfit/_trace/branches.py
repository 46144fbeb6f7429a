"""Traces Python's branches, by calling the function once for each way through them.

The results are joined by `where`. A loop over points has too many ways, so the conditions that one
line asks of many points are decided together, and each is matched with the value that it governs.
Further calls, with random decisions, must then bear that out node for node.
"""

from __future__ import annotations

import dis
import math
import random
import sys
from collections.abc import Callable, Hashable
from functools import cached_property, partial
from types import FrameType
from typing import Any, NamedTuple

import numpy as np

from . import ufuncs
from .field import FLOAT, Field, Indices, combine, from_nodes, rearrange
from .graph import Graph

# The most ways through a function, and the most conditions on one of them.
MAX_PATHS = 256
MAX_DEPTH = 255
# The most conditions that loops over points may ask in one call.
MAX_ASKED = 20_000
# A line that asks more conditions than this, all of one form, is in a loop over points.
_LONGEST_UNROLLED = 6

# For which orders of its operands each comparison holds.
_HOLDS_FOR = {
    "less": "<",
    "less_equal": "<=",
    "equal": "=",
    "not_equal": "<>",
    "greater_equal": ">=",
    "greater": ">",
}
_MIRRORED = str.maketrans("<>", "><")
_NO_CONDITION = -1

#: The outcome of a condition, or of all from one line, or a rule that gives each its own.
Decisions = dict[Hashable, bool | Callable[[int], bool]]


class _Fork(NamedTuple):
    #: One condition, or one for each value.
    conditions: Indices
    yes: _Fork | _Path
    no: _Fork | _Path


class _Path:
    """One call of the function. `result` is None if it raised an exception of its own."""

    def __init__(
        self, graph: Graph, decisions: Decisions, otherwise: Callable[[int], bool]
    ) -> None:
        self.graph, self.decisions, self.otherwise = graph, decisions, otherwise
        self.result: Field | None = None
        #: The conditions that were open, each with its line and form.
        self.asked: dict[int, Hashable] = {}
        self._lines: set[Hashable] = set()
        #: The orders in which two nodes may still stand.
        self._orders: dict[tuple[int, ...], set[str]] = {}

    def decide(self, condition: int) -> bool:
        graph = self.graph
        if graph.ops[condition] == "logical_not":
            return not self.decide(graph.operands[condition][0])
        if (outcome := self.implies(condition)) is None:
            if len(self.asked) >= MAX_ASKED:
                graph.refuse(f"it branches on a parameter more than {MAX_ASKED} times in one call")
            line = self.asked[condition] = (_call_sites(), graph.form(condition))
            self._lines.add(line)
            if len(self._lines) > MAX_DEPTH:
                graph.refuse(f"it asks over {MAX_DEPTH} conditions of parameters in one call")
            decision = self.decisions.get(condition, self.decisions.get(line, self.otherwise))
            outcome = decision if isinstance(decision, bool) else decision(condition)
            pair, possible, wanted = self._comparison(condition)
            self._orders[pair] = possible & wanted if outcome else possible - wanted
        return outcome

    def implies(self, condition: int) -> bool | None:
        """The outcome, if earlier ones settle it: `x >= a` follows from `not x < a`."""
        _, possible, wanted = self._comparison(condition)
        return True if possible <= wanted else None if possible & wanted else False

    def _comparison(self, condition: int) -> tuple[tuple[int, ...], set[str], set[str]]:
        wanted = _HOLDS_FOR.get(self.graph.ops[condition])
        pair = self.graph.operands[condition] if wanted else (condition,)
        if wanted and pair[0] > pair[1]:
            pair, wanted = pair[::-1], wanted.translate(_MIRRORED)
        return pair, self._orders.get(pair, set("<=>")), set(wanted or "<>")

    @cached_property
    def elements(self) -> Indices:
        """The result as a node for each value that reaches no array, so that nodes compare."""
        if self.result is None:
            return np.array([self.graph.const(math.nan)])
        nodes = self.result.all_nodes().flatten()
        for k, node in enumerate(nodes.tolist()):
            if self.graph.varies[node]:
                single = self.result._replace(nodes=node)
                nodes[k] = rearrange(self.graph, single, lambda a, k=k: a.flat[k]).nodes  # type: ignore[misc]
        return np.array(ufuncs.folded(self.graph, nodes.tolist()))


def joined(graph: Graph, call: Callable[[], Field]) -> Field:
    """What `call` returns, whichever way its branches go. It is NaN on a way that raises."""
    explorer = _Explorer(graph, call)
    tree = explorer.explore({}, explorer.run({}))
    if explorer.shape is None:
        graph.refuse("it raises an exception whichever way its branches go")
    return _join(graph, tree, explorer.shape)


class _Explorer:
    def __init__(self, graph: Graph, call: Callable[[], Field]) -> None:
        self.graph, self.call = graph, call
        self.shape: tuple[int, ...] | None = None
        self.paths = 1

    def run(self, decisions: Decisions, otherwise: Callable[[int], bool] = lambda _: True) -> _Path:
        graph, path = self.graph, _Path(self.graph, decisions, otherwise)
        outer, graph.decide = graph.decide, path.decide
        try:
            path.result = self.call()
        except Exception as error:
            if graph.refusal is not None or not path.asked or not _is_deliberate(error):
                raise
            graph.formatted = False  # for the exception's message
            return path
        finally:
            graph.decide = outer
        if graph.formatted:
            graph.refuse("it formats a parameter; only arithmetic can be compiled")
        if self.shape not in (None, path.result.shape):
            graph.refuse("the shape of its result depends on a parameter")
        self.shape = path.result.shape
        return path

    def explore(self, decisions: Decisions, path: _Path) -> _Fork | _Path:
        """All ways that agree with `decisions`. `path` is the one on which all else is true."""
        undecided = (c for c, line in path.asked.items() if not {c, line} & decisions.keys())
        if (condition := next(undecided, None)) is None:
            return path
        self.paths += 1
        if self.paths > MAX_PATHS:
            self.graph.refuse(
                f"it branches on parameters in over {MAX_PATHS} ways; np.where can be compiled"
            )
        line = path.asked[condition]
        members = [c for c, other in path.asked.items() if other == line]
        is_loop = len(members) > _LONGEST_UNROLLED or 2 < len(members) == math.prod(
            self.shape or ()
        )
        taken, skipped = ({**decisions, line if is_loop else condition: b} for b in (True, False))
        yes, no = self.explore(taken, path), self.explore(skipped, self.run(skipped))
        self.graph.conditions.add(members[len(members) // 2] if is_loop else condition)
        if not is_loop:
            return _Fork(np.array(condition), yes, no)

        size = math.prod(self.shape or ())
        trials = [self.run(decisions, rule) for rule in _random_rules()]
        if len(members) == size and _predicts(fork := _Fork(np.array(members), yes, no), trials):
            return fork
        if _predicts(fork := _Fork(self.match(decisions, line, members), yes, no), trials):
            return fork
        self.graph.refuse("it branches on a parameter in a loop whose points depend on each other")

    def match(self, decisions: Decisions, line: Hashable, members: list[int]) -> Indices:
        """The condition of each value. Run b decides member k by bit b of k, so values spell k."""
        place = {member: k for k, member in enumerate(members)}
        conditions = np.full(math.prod(self.shape or ()), _NO_CONDITION)

        def values(decision: Any, rest: bool) -> Indices:
            return self.run({**decisions, line: decision}, lambda _: rest).elements

        def has_bit(bit: int, condition: int) -> bool:
            return place.get(condition, 0) >> bit & 1 == 1

        for rest in (True, False):  # a later branch may hide the difference
            yes, no = values(True, rest), values(False, rest)
            if (is_new := (yes != no) & (conditions == _NO_CONDITION)).any():
                bits = range(len(members).bit_length())
                k = sum((values(partial(has_bit, bit), rest) == yes) << bit for bit in bits)
                conditions = np.where(is_new, np.take(members, k, mode="clip"), conditions)
        return conditions


def _random_rules() -> list[Callable[[int], bool]]:
    """Two rules of chance, and the opposite of one, so that each condition goes both ways."""

    def rule(seed: int, is_opposite: bool, condition: int) -> bool:
        return (random.Random(2 * condition + seed).random() < 0.5) != is_opposite

    return [partial(rule, 0, False), partial(rule, 0, True), partial(rule, 1, False)]


def _predicts(fork: _Fork, trials: list[_Path]) -> bool:
    """Whether each trial asked the conditions that the fork says, and gave the values it says."""

    def expected(tree: _Fork | _Path, trial: _Path) -> Any:
        if isinstance(tree, _Path):
            return tree.elements
        conditions = tree.conditions.reshape(-1).tolist()
        outcomes = np.array([c == _NO_CONDITION or trial.implies(c) for c in conditions], float)
        yes, no = expected(tree.yes, trial), expected(tree.no, trial)
        return np.where(outcomes == 1, yes, np.where(outcomes == 0, no, -1))

    return all((expected(fork, trial) == trial.elements).all() for trial in trials)


def _join(graph: Graph, tree: _Fork | _Path, shape: tuple[int, ...]) -> Field:
    if isinstance(tree, _Path):
        return tree.result or Field(shape, graph.const(math.nan), FLOAT)
    yes, no = _join(graph, tree.yes, shape), _join(graph, tree.no, shape)
    nodes = tree.conditions.reshape(shape if tree.conditions.ndim else ())
    dtype = ufuncs.checked(graph, np.result_type(yes.dtype, no.dtype, FLOAT))
    conditions = from_nodes(graph, np.where(nodes == _NO_CONDITION, graph.const(1.0), nodes), FLOAT)
    return combine(graph, partial(_choose, graph), (conditions, yes, no), dtype)


def _choose(graph: Graph, condition: int, yes: int, no: int) -> int:
    """`where(condition, yes, no)`, moved down to the one subexpression in which the two differ.

    So `if width < 0: width = -width` costs one choice, and not a second copy of the model.
    """
    if graph.ops[condition] == "const":
        return yes
    # For each pair of nodes: the pair to which their difference comes down, and their union.
    found: dict[tuple[int, int], tuple[tuple[int, int] | None, int]] = {}
    stack = [(yes, no)]
    while stack:
        a, b = pair = stack[-1]
        is_alike = a != b and graph.ops[a] == graph.ops[b]
        operands = list(zip(graph.operands[a], graph.operands[b], strict=True)) if is_alike else []
        if waiting := [operand for operand in operands if operand not in found]:
            stack += waiting
            continue
        causes = {cause for operand in operands if (cause := found[operand][0])}
        if a == b:
            found[pair] = None, a
        elif len(causes) == 1 and all(
            (u in graph.complex) == (v in graph.complex) for u, v in operands
        ):
            found[pair] = causes.pop(), graph.apply(graph.ops[a], *[found[o][1] for o in operands])
        else:
            found[pair] = pair, graph.apply("where", condition, a, b)
        stack.pop()
    return found[yes, no][1]


def _call_sites() -> tuple[Hashable, ...]:
    """Where the traced function and its helpers are now."""
    sites: list[Hashable] = []
    frame: FrameType | None = sys._getframe(1)
    while frame is not None and frame.f_code is not _Explorer.run.__code__:
        sites.append((id(frame.f_code), frame.f_lineno))
        frame = frame.f_back
    return tuple(sites)


def _is_deliberate(error: Exception) -> bool:
    """Whether a `raise` or an `assert` in the user's code raised it, and tracing did not."""
    last = error.__traceback__
    while last is not None and last.tb_next is not None:
        last = last.tb_next
    if last is None or error.__context__ is not None or is_library(last.tb_frame.f_globals):
        return False
    return dis.opname[last.tb_frame.f_code.co_code[last.tb_lasti]] == "RAISE_VARARGS"


_LIBRARIES = {"numpy", "scipy", "pandas", "manyfit", *sys.stdlib_module_names}


def is_library(module: dict[str, Any]) -> bool:
    """Whether a module with these globals is one whose code is not looked into."""
    return str(module.get("__name__")).partition(".")[0] in _LIBRARIES
