"""Lets a traced function build arrays of symbolic values with NumPy's constructors.

`np.array`, `np.zeros` and their kin offer no hook. So we call a copy of the function whose globals
show it stand-ins for them; the function, its module and NumPy stay as they are. Code that this
does not reach gets arrays of objects, which are slower to trace and support less.
"""

from __future__ import annotations

import dis
import sys
from collections.abc import Callable
from functools import lru_cache, partial
from types import CodeType, FrameType, FunctionType, MethodType
from typing import Any

import numpy as np
from numpy.polynomial import polynomial

from .field import FLOAT
from .functions import as_array, astype, full_like, piecewise
from .graph import Graph
from .inplace import next_instruction
from .symbolic import Array, Mutable, adopt, holds_symbolic

_LIBRARIES = {"numpy", "scipy", "pandas", "manyfit", *sys.stdlib_module_names}
# Code that does one of these needs its real globals.
_GLOBAL_OPCODES = {dis.opmap[op] for op in ("STORE_GLOBAL", "DELETE_GLOBAL", "LOAD_BUILD_CLASS")}
_GLOBAL_NAMES = {"globals", "eval", "exec"}
_MODULE_ATTRIBUTES = ("__builtins__", "__name__", "__package__", "__spec__", "__file__")

_CONVERTERS = ("array", "asarray", "asanyarray", "ascontiguousarray")
_ALLOCATORS = ("zeros", "ones", "empty", "zeros_like", "ones_like", "empty_like")
# These look for hooks on their arguments, but not inside a list.
_TAKE_LISTS = ("sum", "mean", "prod", "cumsum", "max", "min", "dot", "matmul", "outer", "reshape")
_REPLACED = {*_CONVERTERS, *_ALLOCATORS, *_TAKE_LISTS, "full", "full_like", "piecewise"}


class Namespace:
    """Stands for the `numpy` module during one traced call.

    With `scratch`, new float64 arrays are ones that can later be given symbolic values.
    """

    def __init__(self, graph: Graph, scratch: bool) -> None:
        self._graph, self._scratch = graph, scratch

    def __getattr__(self, name: str) -> Any:
        original = getattr(np, name)
        if name in _REPLACED:
            return partial(self._call, name)
        if name == "polynomial":
            return _Polynomials(original)
        return _RowJoiner() if name == "r_" else original

    def _call(self, name: str, /, *args: Any, **kwargs: Any) -> Any:
        graph, original = self._graph, getattr(np, name)
        if graph.finished or not args:
            return original(*args, **kwargs)
        if name in _TAKE_LISTS:
            return original(*map(self._stacked, args), **kwargs)
        if name in _CONVERTERS and holds_symbolic(args[0]) and set(kwargs) <= {"dtype"}:
            return self._convert(name, *args, **kwargs)
        if name in ("full", "full_like") and holds_symbolic(args[1:2]):
            like = np.broadcast_to(0.0, args[0]) if name == "full" else args[0]
            return full_like(graph, as_array(graph, like, by_position=True), *args[1:], **kwargs)
        if name == "piecewise" and self._scratch:
            return piecewise(graph, *args, **kwargs)
        result = original(*args, **kwargs)
        is_fresh = name not in _CONVERTERS or (name == "array" and "copy" not in kwargs)
        return adopt(graph, result) if self._scratch and is_fresh else result

    def _stacked(self, value: Any) -> Any:
        is_list = type(value) in (list, tuple)
        return as_array(self._graph, value) if is_list and holds_symbolic(value) else value

    def _convert(self, name: str, value: Any, dtype: Any = None) -> Any:
        graph = self._graph
        if type(value) is Array and (real := value.known()) is not None:
            if dtype is not None and np.dtype(dtype) != FLOAT:
                return np.array(real, dtype)
            array: Any = value
        else:
            array = as_array(graph, value, by_position=True)
        if dtype is not None and np.dtype(dtype) != array.dtype:
            return astype(graph, array, dtype)
        if name == "array":
            return np.copy(array)
        if array is not value and isinstance(value, Mutable):
            array.lent = value.lent = True
        return array.moved(np.atleast_1d, None) if name == "ascontiguousarray" else array


def rebound(function: Any, namespace: Namespace) -> Any:
    """A callable like `function` that sees `namespace` as NumPy, or else `function` itself."""
    kind = type(function)
    if kind is MethodType:
        return MethodType(rebound(function.__func__, namespace), function.__self__)
    if kind is partial:
        return partial(rebound(function.func, namespace), *function.args, **function.keywords)
    if kind is not FunctionType:
        call = next((vars(c)["__call__"] for c in kind.__mro__ if "__call__" in vars(c)), None)
        is_plain = type(call) is FunctionType
        return MethodType(rebound(call, namespace), function) if is_plain else function
    real = function.__globals__
    package = str(real.get("__name__")).partition(".")[0]
    if package in _LIBRARIES or _needs_real_globals(function.__code__):
        return function
    view = _Globals(real, namespace)
    copy = FunctionType(
        function.__code__, view, function.__name__, function.__defaults__, function.__closure__
    )
    copy.__kwdefaults__, copy.__dict__ = function.__kwdefaults__, function.__dict__
    return copy


class _Globals(dict[str, Any]):
    """A live view of a module's globals.

    A stand-in is given only where it is used on the spot, so `helper is gaussian` still holds.
    """

    def __init__(self, real: dict[str, Any], namespace: Namespace) -> None:
        for key in _MODULE_ATTRIBUTES:
            if key in real:
                self[key] = real[key]
        self._real, self._namespace = real, namespace

    def __missing__(self, name: str) -> Any:
        value = self._real[name]
        if value is np or value is polynomial:
            if next_instruction(sys._getframe(1))[1] in ("LOAD_ATTR", "LOAD_METHOD"):
                return self._namespace if value is np else _Polynomials(value)
        elif value is polynomial.polyval:
            return _polyval
        elif name in _REPLACED and value is getattr(np, name):
            return getattr(self._namespace, name)
        elif type(value) is FunctionType and _loads_callee(sys._getframe(1)):
            return rebound(value, self._namespace)
        return value


class _RowJoiner:
    """Stands for `np.r_`."""

    def __getitem__(self, key: Any) -> Any:
        items = key if type(key) is tuple else (key,)
        if not holds_symbolic(items) or any(type(item) in (str, slice) for item in items):
            return np.r_[key]
        at_least_1d: Callable[[Any], Any] = np.atleast_1d
        return np.concatenate([i if type(i) in (list, tuple) else at_least_1d(i) for i in items])


class _Polynomials:
    """Stands for `np.polynomial` and its module of the same name."""

    def __init__(self, module: Any) -> None:
        self._module = module

    def __getattr__(self, name: str) -> Any:
        value = getattr(self._module, name)
        if value is polynomial:
            return _Polynomials(value)
        return _polyval if value is polynomial.polyval else value


def _polyval(x: Any, c: Any, tensor: bool = True) -> Any:
    if not holds_symbolic([x, c]) or type(x) in (list, tuple) or not all(map(np.isscalar, c)):
        return polynomial.polyval(x, c, tensor)
    result = c[-1] + x * 0.0
    for coefficient in c[-2::-1]:
        result = coefficient + result * x
    return result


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
