"""Shows a traced function stand-ins for what offers no hook: `np.array`, `math.exp`, `max`, SciPy.

We call a copy of the function, with a view of its globals. The function, its module and the
libraries stay as they are. Code that this does not reach gets the real things, and fails or falls
back on arrays of objects.
"""

from __future__ import annotations

import builtins
import dataclasses
import dis
import sys
import warnings
from collections.abc import Callable
from functools import lru_cache, partial
from types import (
    BuiltinFunctionType,
    CellType,
    CodeType,
    FrameType,
    FunctionType,
    MethodType,
    ModuleType,
)
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from . import constructors
from .branches import is_library
from .dispatch import NAMED, call_function
from .distributions import Distribution
from .graph import Graph
from .inplace import next_instruction
from .scalars import BUILTINS, vectorized
from .symbolic import holds_symbolic
from .tables import Interpolator
from .wrapper import Wrapper

# The libraries for parts of which there are stand-ins.
_SHOWN = {"numpy", "scipy", "math", "cmath", "warnings"}
# Code that does one of these needs its real globals.
_GLOBAL_OPCODES = {dis.opmap[op] for op in ("STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_BUILD_CLASS")}
_GLOBAL_NAMES = {"globals", "eval", "exec"}
_MODULE_ATTRIBUTES = ("__builtins__", "__name__", "__package__", "__spec__", "__file__")
# A longer list or dict holds data, and not a choice of functions.
_LONGEST_SEARCHED = 256
_PLAIN = {float, int, bool, str, type(None), np.ndarray, np.float64, np.ufunc}


class Namespace:
    """The stand-ins of one traced call.

    With `scratch`, new arrays are ones that can later be given symbolic values. Without `is_deep`,
    only a global that is used on the spot is replaced, so that `helper is gaussian` holds. With it,
    so is all that closures, defaults, containers, objects and imports lead to.
    """

    def __init__(self, graph: Graph, scratch: bool, is_deep: bool) -> None:
        self.graph, self.scratch, self.is_deep = graph, scratch, is_deep
        # Each value keeps one stand-in, and is kept alive so that its id stays its own.
        self._known: dict[int, tuple[Any, Any]] = {}
        reaching = {"__import__": self._import, "super": self._super}
        self._builtins = vars(builtins) | reaching if is_deep else None

    def stand_in(self, value: Any) -> Any:
        """What the traced function is shown in place of `value`, which may be `value` itself."""
        if type(value) in _PLAIN:
            return value
        if id(value) not in self._known:
            self._known[id(value)] = value, value  # in case it holds itself
            self._known[id(value)] = value, self._replace(value)
        return self._known[id(value)][1]

    def callee(self, value: Any) -> Any:
        """The same for something that is about to be called, as an object may be."""
        replaced = self.stand_in(value)
        if replaced is not value or type(value) in (FunctionType, BuiltinFunctionType, np.ufunc):
            return replaced
        call = _class_member(type(value), "__call__")
        return MethodType(self.stand_in(call), value) if type(call) is FunctionType else value

    def _replace(self, value: Any) -> Any:
        graph, kind = self.graph, type(value)
        if issubclass(kind, ModuleType):
            is_shown = value.__name__.partition(".")[0] in _SHOWN
            is_reached = self.is_deep and not is_library(vars(value))
            return _View(value, self) if is_shown or is_reached else value
        if kind is MethodType:
            owner = self.stand_in(value.__self__)
            if issubclass(type(owner), Wrapper):
                return getattr(owner, value.__name__)
            return MethodType(self.stand_in(value.__func__), owner)
        if kind is partial:
            keywords = self.stand_in(value.keywords)
            return partial(self.callee(value.func), *self.stand_in(value.args), **keywords)
        if kind is np.vectorize:
            return partial(vectorized, graph, value, self.callee(value.pyfunc), not self.scratch)
        if kind in (list, tuple, dict):
            return self._container(value) if self.is_deep else value
        if value is np.r_:
            return constructors.RowJoiner()
        if (replaced := self._library_function(value)) is not None:
            return replaced
        if kind is FunctionType:
            return self._rebound(value)
        is_own = kind.__module__.startswith("manyfit.") and dataclasses.is_dataclass(kind)
        if is_own and hasattr(value, "function"):  # a wrapper that passes arguments on
            return dataclasses.replace(value, function=self.callee(value.function))
        replaced = Distribution.of(Interpolator.of(value))
        if replaced is value and self.is_deep and _has_methods(value):
            return _View(value, self)
        return replaced

    def _library_function(self, value: Any) -> Any:
        name = getattr(value, "__name__", None) if callable(value) else None
        if not isinstance(name, str):
            return None
        if name in constructors.NAMES and value is getattr(np, name):
            return partial(constructors.construct, self.graph, self.scratch, name)
        if name in BUILTINS and value is getattr(builtins, name):
            return BUILTINS[name]
        if value is polynomial.polyval:
            return constructors.polyval
        if value is warnings.warn:  # perhaps from a branch that no real call takes
            return lambda *args, **kwargs: value(*args, **kwargs) if self.graph.finished else None
        if value is np.vectorize:
            return lambda *args, **kwargs: self.stand_in(value(*args, **kwargs))
        for module, stand_in in NAMED.get(name, {}).items():
            if getattr(sys.modules.get(module), name, None) is value:
                return _Hooked(value, partial(self._call, value, stand_in))
        return None

    def _call(self, real: Any, stand_in: Callable[..., Any], /, *args: Any, **kwargs: Any) -> Any:
        if holds_symbolic([*args, *kwargs.values()]):
            result = call_function(self.graph, real, args, kwargs, stand_in=stand_in)
        else:
            result = real(*args, **kwargs)
        return result if type(result) in _PLAIN else Interpolator.of(result)

    def _container(self, value: Any) -> Any:
        """A copy with stand-ins, if it holds anything that has one."""
        if len(value) > _LONGEST_SEARCHED:
            return value
        items = list(value.values() if type(value) is dict else value)
        replaced = [self.stand_in(item) for item in items]
        if all(new is old for new, old in zip(replaced, items, strict=True)):
            return value
        return (
            dict(zip(value, replaced, strict=True))
            if type(value) is dict
            else type(value)(replaced)
        )

    def _rebound(self, function: FunctionType) -> Any:
        """A copy of the function that sees this namespace, or else the function itself."""
        real, code = function.__globals__, function.__code__
        if type(real) is _Globals or is_library(real) or _needs_real_globals(code):
            return function
        view = _Globals(real, self)
        defaults, closure = function.__defaults__, function.__closure__
        if self.is_deep:
            view["__builtins__"] = self._builtins
            defaults, closure = self.stand_in(defaults), closure and tuple(map(self._cell, closure))
        copy = FunctionType(code, view, function.__name__, defaults, closure)
        copy.__kwdefaults__ = self.stand_in(function.__kwdefaults__)
        copy.__dict__ = function.__dict__
        return copy

    def _cell(self, cell: CellType) -> CellType:
        try:
            value = cell.cell_contents
        except ValueError:  # not yet assigned
            return cell
        # `super()` reads the class from a cell.
        replaced = (
            value if issubclass(type(value), type) and _has_methods(value) else self.stand_in(value)
        )
        return cell if replaced is value else CellType(replaced)

    def _super(self, *args: Any) -> Any:
        if not args:
            frame = sys._getframe(1)
            args = frame.f_locals["__class__"], frame.f_locals[frame.f_code.co_varnames[0]]
        return _View(super(*map(_behind, args)), self)

    def _import(self, *args: Any, **kwargs: Any) -> Any:
        return self.stand_in(builtins.__import__(*args, **kwargs))


class _Globals(dict[str, Any]):
    """A live view of a module's globals, and of the built-ins that have stand-ins."""

    def __init__(self, real: dict[str, Any], namespace: Namespace) -> None:
        for key in _MODULE_ATTRIBUTES:
            if key in real:
                self[key] = real[key]
        self._real, self._namespace = real, namespace

    def __missing__(self, name: str) -> Any:
        is_builtin = name in BUILTINS and name not in self._real
        value = getattr(builtins, name) if is_builtin else self._real[name]
        if type(value) in _PLAIN:
            return value
        namespace, frame = self._namespace, sys._getframe(1)
        is_owner = next_instruction(frame)[1] in ("LOAD_ATTR", "LOAD_METHOD")
        if is_owner and type(value) in (list, dict, FunctionType):
            return value  # it may be about to be changed
        if not is_owner and _loads_callee(frame):
            return namespace.callee(value)
        is_replaced = is_owner or namespace.is_deep or name in constructors.NAMES
        return namespace.stand_in(value) if is_replaced else value


class _Hooked:
    """A library's function or class, with another way to call it."""

    def __init__(self, real: Any, call: Callable[..., Any]) -> None:
        self._real, self._call = real, call

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        return self._call(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._real, name)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, self._real)


class _View:
    """A module, a class or an object, whose members are shown as their stand-ins."""

    __slots__ = ("_state",)

    def __init__(self, real: Any, namespace: Namespace) -> None:
        object.__setattr__(self, "_state", (real, namespace))

    def __getattribute__(self, name: str) -> Any:
        real, namespace = object.__getattribute__(self, "_state")
        member = getattr(real, name)
        return member if name in ("__class__", "__dict__") else namespace.stand_in(member)

    def __setattr__(self, name: str, value: Any) -> None:
        real, _ = object.__getattribute__(self, "_state")
        setattr(real, name, _behind(value))

    def __call__(self, *args: Any, **kwargs: Any) -> Any:
        real, namespace = object.__getattribute__(self, "_state")
        if isinstance(real, type):
            return namespace.stand_in(real(*args, **kwargs))
        return namespace.stand_in(real.__call__)(*args, **kwargs)

    def __instancecheck__(self, value: Any) -> bool:
        return isinstance(value, _behind(self))

    def __getitem__(self, key: Any) -> Any:
        real, namespace = object.__getattribute__(self, "_state")
        return namespace.stand_in(real[key])

    def __iter__(self) -> Any:
        real, namespace = object.__getattribute__(self, "_state")
        return map(namespace.stand_in, real)

    def __len__(self) -> int:
        return len(_behind(self))

    def __bool__(self) -> bool:
        return bool(_behind(self))

    def __eq__(self, other: object) -> Any:
        return _behind(self) == _behind(other)

    def __hash__(self) -> int:
        return hash(_behind(self))


def _behind(value: Any) -> Any:
    return object.__getattribute__(value, "_state")[0] if type(value) is _View else value


def _class_member(kind: type, name: str) -> Any:
    return next((vars(base)[name] for base in kind.__mro__ if name in vars(base)), None)


def _has_methods(value: Any) -> bool:
    """Whether it is a class written in Python or an instance of one, and no kind of number."""
    kind = value if issubclass(type(value), type) else type(value)
    is_data = any(hasattr(kind, name) for name in ("__array__", "__float__", "__index__"))
    return (
        not is_data
        and not is_library({"__name__": kind.__module__})
        and not issubclass(kind, (str, BaseException))
    )


@lru_cache(256)  # code is immutable
def _needs_real_globals(code: CodeType) -> bool:
    return (
        not _GLOBAL_OPCODES.isdisjoint(code.co_code[::2])
        or not _GLOBAL_NAMES.isdisjoint(code.co_names)
        or any(_needs_real_globals(inner) for inner in code.co_consts if type(inner) is CodeType)
    )


def _loads_callee(frame: FrameType) -> bool:
    """Whether `frame` is loading a global to call it, which Python 3.11 and later mark."""
    opcode, argument = frame.f_code.co_code[frame.f_lasti : frame.f_lasti + 2]
    return sys.version_info >= (3, 11) and dis.opname[opcode] == "LOAD_GLOBAL" and argument % 2 == 1
