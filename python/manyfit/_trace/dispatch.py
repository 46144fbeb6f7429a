"""Routes operators, ufuncs, NumPy functions and array methods on symbolic values."""

from __future__ import annotations

import sys
from collections.abc import Callable, Sequence
from functools import partial
from types import FrameType
from typing import Any, TypeVar

import numpy as np

from . import ufuncs
from .field import BOOL, COMPLEX, FLOAT, Field, combine
from .graph import Graph
from .inplace import replace_unshared
from .symbolic import (
    Array,
    Labelled,
    Mutable,
    Scalar,
    Selected,
    Symbolic,
    adopt,
    is_series,
    lift,
    real_value,
    wrap,
)

# What stands in for a NumPy function or ufunc method, and for an
# ndarray method. Each takes the graph and then the original's arguments.
FUNCTIONS: dict[object, Callable[..., Any]] = {}
METHODS: dict[str, Callable[..., Any]] = {}
# The same for functions that offer no hook, by name and then by module, which need not be loaded.
NAMED: dict[str, dict[str, Callable[..., Any]]] = {}

F = TypeVar("F", bound=Callable[..., Any])


def stands_for(*originals: Any) -> Callable[[F], F]:
    """Registers a stand-in for functions, and for the methods named by strings."""

    def register(stand_in: F) -> F:
        for original in originals:
            if isinstance(original, str):
                METHODS[original] = stand_in
            else:
                FUNCTIONS[original] = stand_in
        return stand_in

    return register


def stands_for_name(module: str, *names: str) -> Callable[[F], F]:
    def register(stand_in: F) -> F:
        for name in names:
            NAMED.setdefault(name, {})[module] = stand_in
        return stand_in

    return register


def call_named(graph: Graph, name: str, *operands: Any) -> Any:
    """The real values of the function that formulas know as `name`."""
    fields = [lift(graph, operand, by_position=True) for operand in operands]
    if any(field.dtype == COMPLEX for field in fields) and name not in ("real", "imag", "angle"):
        graph.refuse(f"it applies {name} to complex values, and that cannot be compiled")
    return wrap(graph, combine(graph, partial(graph.apply, name), fields, FLOAT))


def call_ufunc(graph: Graph, ufunc: Any, inputs: Sequence[Any]) -> Any:
    if graph.finished:
        return call_function(graph, ufunc, inputs, {})
    if graph.refusal is not None:
        raise graph.refusal
    if "raise" in np.geterr().values():
        graph.refuse("it turns floating-point errors into exceptions")
    if (op := ufuncs.ARITHMETIC.get(ufunc)) and (
        simple := _arithmetic(graph, op, inputs)
    ) is not None:
        return simple
    if ufunc.signature or _all_real(inputs):
        return call_function(graph, ufunc, inputs, {})
    kinds = set(map(type, inputs))
    if Selected in kinds:
        mask = next(value.mask for value in inputs if type(value) is Selected)
        fields = [Selected.operand(graph, value, mask) for value in inputs]
        return Selected(graph, ufuncs.record(graph, ufunc, fields), mask)
    fields = [lift(graph, value, by_position=True) for value in inputs]
    if ufunc is np.add and kinds == {Scalar} and fields[0].dtype == fields[1].dtype == BOOL:
        graph.refuse("it adds two conditions, which Python counts and NumPy does not")
    result = ufuncs.record(graph, ufunc, fields)
    if indexes := [value.index for value in inputs if is_series(value)]:
        if not indexes[0].equals(indexes[-1]):
            graph.refuse("it aligns pandas Series that have different indexes")
        return Labelled(graph, result, indexes[0])
    return wrap(graph, result)


def _arithmetic(graph: Graph, op: str, inputs: Sequence[Any]) -> Symbolic | None:
    """A short cut for most calls: float operands of one node each, that need no broadcasting."""
    shape: tuple[int, ...] = ()
    operands = []
    is_symbolic = False
    for value in inputs:
        kind = type(value)
        if kind is float or kind is int:
            operands.append(graph.const(value))
            continue
        if kind is Scalar or kind is Array:
            field = value.content()
            if type(field) is not Field or value.graph is not graph:
                return None
            is_symbolic = True
        elif kind is np.ndarray or kind is np.float64:
            field = lift(graph, value)
        else:
            return None
        own_shape, node, dtype = field
        if dtype is not FLOAT or type(node) is not int or (shape and own_shape not in ((), shape)):
            return None
        shape = shape or own_shape
        operands.append(node)
    if not is_symbolic:
        return None
    return (Array if shape else Scalar)(graph, Field(shape, graph.apply(op, *operands), FLOAT))


def call_function(
    graph: Graph,
    function: Any,
    args: Sequence[Any],
    kwargs: dict[str, Any],
    name: str = "",
    stand_in: Callable[..., Any] | None = None,
) -> Any:
    """Runs a NumPy function, or the ndarray method that `function` names."""
    name = name or _name(function)
    is_method = isinstance(function, str)
    try:
        if _all_real([*args, *kwargs.values()]):
            return _call_real(graph, function, args, kwargs)
        stand_in = stand_in or (METHODS[function] if is_method else FUNCTIONS.get(function))
        if stand_in is None:
            graph.refuse(f"it applies {name} to a parameter, and that cannot be compiled")
        return stand_in(graph, *args, **kwargs)
    except Exception as error:
        if graph.refusal is not None or graph.finished:
            raise
        graph.refuse(f"it calls {name} in a way that cannot be compiled ({error})")


def _call_real(graph: Graph, function: Any, args: Sequence[Any], kwargs: dict[str, Any]) -> Any:
    """Calls NumPy on the read-only contents of arrays that hold no symbolic value yet."""
    used: list[Any] = []

    def unwrap(value: Any) -> Any:
        if type(value) in (list, tuple):
            return type(value)(map(unwrap, value))
        if isinstance(value, Symbolic):
            used.append(value)
            return value.known()
        return value

    first, *rest = unwrap(list(args)) or [None]
    options = {key: unwrap(value) for key, value in kwargs.items()}
    if isinstance(function, str):
        result = getattr(first, function)(*rest, **options)
    else:
        result = function(*[first, *rest][: len(args)], **options)
    if type(result) is np.ndarray and result.flags.owndata and result.flags.writeable:
        given = [first, *rest, *options.values()]
        return result if any(result is value for value in given) else adopt(graph, result)
    if not np.isscalar(result) and function is not np.shape:  # the result may be or hold a view
        for value in used:
            if isinstance(value, Mutable):
                value.lend()
    return result


def _store(graph: Graph, out: Any, result: Any, frame: FrameType) -> Any:
    """Gives `out=` its meaning. `frame` is the caller's."""
    if isinstance(out, Symbolic):
        out.overwrite(result)
        return out
    if (real := real_value(result)) is not None:
        np.copyto(out, real)
        return out
    if type(out) is not np.ndarray or out.dtype not in (FLOAT, COMPLEX, BOOL, object):
        graph.refuse("it stores values that depend on a parameter in an array that is not float64")
    stand_in = Array(graph, Field(out.shape, -1, FLOAT if out.dtype == object else out.dtype))
    stand_in.overwrite(result)
    replace_unshared(graph, out, frame)
    return stand_in


def _all_real(values: Sequence[Any]) -> bool:
    for value in values:
        kind = type(value)
        if kind is Scalar or kind is Array:
            if value.known() is None:
                return False
        elif kind is list or kind is tuple:
            if not _all_real(value):
                return False
        elif value is not None and kind is not float and real_value(value) is None:
            return False
    return True


def _array_ufunc(self: Symbolic, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
    (out, *others) = options.pop("out", (None,))
    if others:
        self.graph.refuse(f"it calls {ufunc.__name__} with several outputs")
    if method == "__call__" and not options:
        result = call_ufunc(self.graph, ufunc, inputs)
    elif method == "at":
        self.graph.refuse(f"it calls {ufunc.__name__}.at, which cannot be compiled")
    else:
        function = ufunc if method == "__call__" else getattr(ufunc, method)
        result = call_function(self.graph, function, inputs, options)
    return result if out is None else _store(self.graph, out, result, sys._getframe(1))


def _array_function(self: Symbolic, function: Any, types: Any, args: Any, kwargs: Any) -> Any:
    out = kwargs.pop("out", None)
    result = call_function(self.graph, function, args, kwargs)
    return result if out is None else _store(self.graph, out, result, sys._getframe(1))


def _attribute(self: Symbolic, name: str) -> Any:
    if type(self) is Labelled and not name.startswith("_") and name != "copy":
        self.graph.refuse(f"it uses .{name} on a pandas Series that depends on a parameter")
    if name.startswith("_") or not hasattr(np.ndarray, name):
        # NumPy applies a ufunc to an array of objects by calling methods of its name.
        ufunc = vars(np).get(name)
        if isinstance(ufunc, np.ufunc) and type(self) is Scalar:
            return partial(ufunc, self)
        raise AttributeError(name)
    member = getattr(np.ndarray, name)
    if name == "T":
        return FUNCTIONS[np.transpose](self.graph, self)
    if name in ("real", "imag"):
        return FUNCTIONS[getattr(np, name)](self.graph, self)
    if not callable(member):
        return call_function(self.graph, member.__get__, (self,), {}, name)
    if name in ("fill", "copy"):
        return partial(METHODS[name], self.graph, self)
    return lambda *args, **kwargs: call_function(
        self.graph, name if name in METHODS else member, (self, *args), kwargs, name
    )


def _copy(self: Symbolic, memo: object = None) -> Any:
    return METHODS["copy"](self.graph, self)


def _name(function: Any) -> str:
    owner = getattr(getattr(function, "__self__", None), "__name__", None)
    prefix = owner or getattr(function, "__module__", None)
    return f"{prefix}.{function.__name__}" if prefix else str(function.__name__)


def _install_operators() -> None:
    def install(name: str, ufunc: Any, reflects: bool) -> None:
        def forward(self: Symbolic, *others: Any) -> Any:
            return call_ufunc(self.graph, ufunc, (self, *others))

        def reflected(self: Symbolic, other: Any) -> Any:
            return call_ufunc(self.graph, ufunc, (other, self))

        def in_place(self: Symbolic, other: Any) -> Any:
            self.overwrite(forward(self, other))
            return self

        setattr(Symbolic, f"__{name}__", forward)
        if reflects:
            setattr(Symbolic, f"__r{name}__", reflected)
            setattr(Mutable, f"__i{name}__", in_place)

    arithmetic = {
        "add": np.add,
        "sub": np.subtract,
        "mul": np.multiply,
        "truediv": np.divide,
        "pow": np.power,
        "matmul": np.matmul,
        "floordiv": np.floor_divide,
        "mod": np.remainder,
        "and": np.bitwise_and,
        "or": np.bitwise_or,
        "xor": np.bitwise_xor,
    }
    others = {
        "lt": np.less,
        "le": np.less_equal,
        "gt": np.greater,
        "ge": np.greater_equal,
        "eq": np.equal,
        "ne": np.not_equal,
        "divmod": np.divmod,
        "neg": np.negative,
        "pos": np.positive,
        "abs": np.absolute,
        "invert": np.invert,
    }
    for name, ufunc in (arithmetic | others).items():
        install(name, ufunc, reflects=name in arithmetic)


_install_operators()
for _protocol, _method in {
    "array_ufunc": _array_ufunc,
    "array_function": _array_function,
    "getattr": _attribute,
    "copy": _copy,
    "deepcopy": _copy,
}.items():
    setattr(Symbolic, f"__{_protocol}__", _method)
