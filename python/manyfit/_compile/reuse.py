"""Reuses a program where a loop fits one function again and again on the same short x.

Tracing then takes longer than the fit. Only a function that can refer to nothing that changes is
eligible, so its trace would come out the same; and each answer is still checked against it.
"""

from __future__ import annotations

import dis
import math
from dataclasses import replace
from functools import lru_cache
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from .._inputs.data import Data, Inputs
from .._spec import FunctionSpec, ParametersSpec
from .callbacks import Function, Values
from .faults import Faults
from .functions import agrees, curve, guess_of

# Past this many points a fit outweighs its trace, and the data are too large to hold on to.
_MOST_POINTS = 4096
_MOST_PROGRAMS = 16
_NUMBERS = {int, float, complex, bool, str, type(None), np.float64}
_BUILTINS = {"abs", "enumerate", "float", "int", "len", "max", "min", "pow", "range", "sum", "zip"}
_MODULES = {"math", "numpy", "scipy.special"}
# What those modules offer that does not follow from its arguments.
_CHANGING = {"random", "load", "loadtxt", "genfromtxt", "fromfile", "memmap", "empty", "empty_like"}

_programs: dict[Any, FunctionSpec] = {}


def curve_again(
    function: Function,
    jac: Function | None,
    data: Inputs | Data,
    parameters: ParametersSpec,
    compile: bool | None,
) -> FunctionSpec:
    """What `curve` returns."""
    x, state = data.x, list[Any]()
    is_plain = type(x) is np.ndarray and x.size <= _MOST_POINTS and x.dtype == np.float64
    is_eligible = is_plain and compile is not False and jac is None and data.unit is None
    if not (is_eligible and parameters.trial is None and _gather(function, state)):
        return curve(function, jac, data, parameters, compile)
    limits = *parameters.names, *parameters.lower, *parameters.upper
    key = (*state, x.tobytes(), x.shape, data.shape, data.is_complex, limits)
    if (known := _programs.get(key)) and _holds_at(known, guess_of(parameters)):
        return known
    made = curve(function, jac, data, parameters, compile)
    if made.program:
        if len(_programs) >= _MOST_PROGRAMS:
            _programs.clear()
        _programs[key] = made
    return made


def _holds_at(known: FunctionSpec, guess: list[float] | None) -> bool:
    """Whether the function and its program agree at a guess, if they were tried at another."""
    assert isinstance(known.values, Values)
    if guess is None or guess == known.values.faults.guess:
        return True
    p = np.array(guess)
    values = replace(known.values, faults=Faults("the model", guess))(p.copy())
    return math.isfinite(values.dot(values)) and agrees(known, p, values)


def _gather(value: Any, state: list[Any]) -> bool:
    """Whether `value` can never change. Adds to `state` all that it refers to."""
    kind = type(value)
    if kind is not FunctionType:
        state.append((kind, repr(value)) if kind in _NUMBERS else value)
        if kind is ModuleType:
            return value.__name__ in _MODULES
        is_math = kind is BuiltinFunctionType and value.__module__ == "math"
        return (
            kind in _NUMBERS
            or is_math
            or (kind is np.ufunc and "(vectorized)" not in value.__name__)
        )
    names, scope = _globals_of(value.__code__), value.__globals__
    # The length of the state bounds a function that calls itself.
    if names is None or value.__dict__ or value.__kwdefaults__ or len(state) > 64:
        return False
    state.append(value.__code__)
    try:
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
    except ValueError:  # a variable that has no value yet
        return False
    for name in names:
        if name in scope:
            cells.append(scope[name])
        elif name not in _BUILTINS:
            return False
    return all(_gather(part, state) for part in (*cells, *(value.__defaults__ or ())))


@lru_cache(maxsize=256)
def _globals_of(code: CodeType) -> tuple[str, ...] | None:
    """The global names that it reads, or None if it reaches beyond them."""
    names: list[str] = []
    for instruction in dis.get_instructions(code):
        if instruction.opname == "LOAD_GLOBAL":
            names.append(instruction.argval)
        elif instruction.opname in ("IMPORT_NAME", "STORE_GLOBAL", "STORE_ATTR"):
            return None
    for inner in code.co_consts:
        if isinstance(inner, CodeType):
            if (more := _globals_of(inner)) is None:
                return None
            names += more
    return None if _CHANGING.intersection(code.co_names) else tuple(dict.fromkeys(names))
