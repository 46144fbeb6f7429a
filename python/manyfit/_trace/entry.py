"""The three ways to trace a function, and the guarded call that they share."""

from __future__ import annotations

import copy
import dataclasses
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .branches import joined
from .field import COMPLEX, FLOAT, Field, from_nodes
from .graph import Graph, Untraceable
from .namespace import Namespace
from .output import Trace, block_parts, by_parts, curve_parts, export, vector_parts
from .symbolic import Array, Scalar, adopt, lift

Function = Callable[..., Any]

# In a curve, a sum of more rows than this is quicker as a stage than term by term. Residuals and
# constraints keep their sums unrolled for as long as they can, which shows those that are linear.
_LONGEST_UNROLLED_SUM = 64


def trace_curve(f: Function, x: Any, n_params: int, rows: int, is_complex: bool = False) -> Trace:
    """Traces `f(x, *params)` on this very `x`. What it computes from `x` alone becomes columns.

    With `is_complex` the trace has twice the `rows`: the real parts, then the imaginary parts.
    """

    def record(graph: Graph, f: Function, scratch: bool) -> Trace:
        def call() -> Field:
            data = _private_copy(x, (lambda array: adopt(graph, array)) if scratch else None)
            return _result(graph, f(data, *_scalars(graph, n_params)), rows)

        result = joined(graph, call)
        if result.size != rows:
            graph.refuse(f"it returns {result.size} values for {rows} rows of data")
        return export(graph, curve_parts(graph, by_parts(graph, result) if is_complex else result))

    return _trace(f, record, _LONGEST_UNROLLED_SUM)


def trace_symbolic(
    f: Function, x_template: Any, n_params: int, is_complex: bool | None = False
) -> Trace:
    """Traces `f(x, *params)` for any `x` with the layout and the length of `x_template`.

    With `is_complex`, which None leaves to the function, each variable is to be given twice over.
    The variables of `x` are the first columns; `Trace.columns` holds those that follow them.
    """
    is_mapping = isinstance(x_template, Mapping)
    is_array = not is_mapping and not isinstance(x_template, (tuple, list))
    variables = list(x_template.values()) if is_mapping else x_template
    is_single = is_array and np.ndim(x_template) == 1
    shapes = [np.shape(v) for v in ([x_template] if is_single else variables)]
    if len(set(shapes)) != 1 or len(shapes[0]) != 1 or shapes[0] == (0,):
        raise Untraceable("its data variables are not 1-D arrays of one length")
    (rows,) = shapes[0]

    def call(graph: Graph, f: Function) -> Field:
        nodes = [graph.input(k, np.arange(rows, dtype=np.int64)) for k in range(len(shapes))]
        arrays = [Array(graph, Field((rows,), node, FLOAT)) for node in nodes]
        data: Any
        if is_single:
            data = arrays[0]
        elif is_array:
            data = Array(graph, Field((len(nodes), rows), np.array(nodes)[:, None], FLOAT))
        elif is_mapping:
            data = dict(zip(x_template, arrays, strict=True))
        else:
            data = _same_sequence(x_template, arrays)
        return _result(graph, f(data, *_scalars(graph, n_params)), rows)

    def record(graph: Graph, f: Function, scratch: bool) -> Trace:
        result, read = joined(graph, lambda: call(graph, f)), np.arange(rows)
        if is_complex or (is_complex is None and result.dtype == COMPLEX):
            result, read = by_parts(graph, result), np.tile(read, 2)
        return export(graph, block_parts(graph, result, len(read)), len(shapes), read)

    return _trace(f, record)


def trace_vector(f: Function, n_params: int) -> Trace:
    """Traces `f(p)`, a function of the parameter vector."""

    def record(graph: Graph, f: Function, scratch: bool) -> Trace:
        nodes = np.array([graph.param(j) for j in range(n_params)], np.int64)
        vector = from_nodes(graph, nodes, FLOAT)
        result = joined(graph, lambda: _result(graph, f(Array(graph, vector)), 1))
        return export(graph, vector_parts(graph, result))

    return _trace(f, record)


def _trace(
    f: Function,
    record: Callable[[Graph, Function, bool], Trace],
    longest_unrolled_sum: float = math.inf,
) -> Trace:
    """Traces with as few stand-ins as will do, since any library accepts the real things.

    If that fails, it shows stand-ins to all that the function reaches. If symbolic values are then
    put into a real array, it gives the function scratch arrays that can hold them.
    """
    for is_deep in (False, True):
        graph = Graph(longest_unrolled_sum)
        try:
            return _attempt(f, record, Namespace(graph, scratch=False, is_deep=is_deep))
        except Untraceable:
            if is_deep and not graph.spilled:
                raise
    return _attempt(f, record, Namespace(Graph(longest_unrolled_sum), scratch=True, is_deep=True))


def _attempt(
    f: Function, record: Callable[[Graph, Function, bool], Trace], namespace: Namespace
) -> Trace:
    graph = namespace.graph
    try:
        with np.errstate(all="ignore"):
            trace = record(graph, namespace.callee(f), namespace.scratch)
        if graph.conditions:
            scalar = [(node, None) for node in sorted(graph.conditions) if not graph.varies[node]]
            trace = dataclasses.replace(trace, conditions=export(graph, [*scalar]))
    except Exception as error:
        if error is graph.refusal:
            raise
        reason = graph.refusal or f"given symbolic parameters, it raised {error!r}"
        raise Untraceable(str(reason)) from error
    finally:
        graph.finished = True
    if graph.refusal is not None:
        raise graph.refusal
    return trace


def _scalars(graph: Graph, count: int) -> list[Scalar]:
    return [Scalar(graph, Field((), graph.param(j), FLOAT)) for j in range(count)]


def _result(graph: Graph, value: Any, rows: int) -> Field:
    """What the function returned, with a scalar repeated over `rows`."""
    field = lift(graph, value, by_position=True)
    return field if field.shape else field._replace(shape=(rows,))


def _private_copy(x: Any, convert: Callable[[Any], Any] | None) -> Any:
    """A copy of the data that the function may write to, with `convert` applied to its arrays."""
    if isinstance(x, np.ndarray):
        array = x.copy(order="K")
        return convert(array) if convert else array
    if isinstance(x, (tuple, list)):
        return _same_sequence(x, [_private_copy(item, convert) for item in x])
    if type(x) is dict:
        return {key: _private_copy(item, convert) for key, item in x.items()}
    members = x.values() if isinstance(x, Mapping) else getattr(x, "__dict__", {}).values()
    if hasattr(x, "__array__") or any(hasattr(member, "__array__") for member in members):
        try:
            return copy.deepcopy(x)
        except (TypeError, copy.Error):  # it holds a file or a lock
            return x
    return x


def _same_sequence(like: Any, items: list[Any]) -> Any:
    return getattr(like, "_make", type(like))(items)
