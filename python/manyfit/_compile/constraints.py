"""Reads `constraints`: strings, SciPy's constraint objects and SLSQP's dicts."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np

from .._inputs.arrays import real_array
from .._spec import Array, FunctionSpec, Limit, ParametersSpec
from .._status import warn
from . import functions as _compile
from .callbacks import WithArguments

Limited = tuple[FunctionSpec, list[Limit]]


def listed(constraints: Any) -> list[Any]:
    if constraints is None:
        return []
    is_one = isinstance(constraints, str | Mapping) or not isinstance(constraints, Iterable)
    return [constraints] if is_one else list(constraints)


def read(
    constraints: Any, parameters: ParametersSpec, compile: bool | None
) -> tuple[ParametersSpec, list[Limited]]:
    """`parameters` with the strings and the linear constraints, and then the other constraints."""
    if not (constraints := listed(constraints)):
        return parameters, []
    texts, linear, functions = [], [], []
    for k, constraint in enumerate(constraints):
        name = f"constraints[{k}]"
        if isinstance(constraint, str):
            texts.append(constraint)
        elif hasattr(constraint, "A") and hasattr(constraint, "lb"):
            matrix = _matrix(name, constraint.A, len(parameters.names))
            limits = _limits(name, constraint.lb, constraint.ub, len(matrix))
            rows = zip(limits, matrix.tolist(), strict=True)
            linear += [(label, row, low, high) for (label, low, high), row in rows]
        else:
            functions.append((name, constraint))

    # Functions are called only where the linear constraints hold, so those come first.
    nonlinear: list[Limited] = []
    affine: list[Limited] = []
    parameters = parameters._replace(texts=texts, linear=linear, affine=affine)
    for name, constraint in functions:
        function, jac, lower, upper = _function(name, constraint)
        n_limits = max(np.size(lower), np.size(upper))
        spec = _compile.vector(name, function, jac, parameters, compile, n_limits)
        limits = _limits(name, lower, upper, spec.rows)
        if spec.program and (terms := spec.program.affine()):
            affine.append((spec, limits))
            for (label, low, high), (row, constant) in zip(limits, terms, strict=True):
                linear.append((label, row, low - constant, high - constant))
        elif limits:
            nonlinear.append((spec, limits))
            if np.any(getattr(constraint, "keep_feasible", False)):
                warn(f"{name}.keep_feasible is ignored: only linear constraints hold at every step")
    return parameters, nonlinear


def _matrix(name: str, given: Any, n: int) -> Array:
    dense = given.toarray() if hasattr(given, "toarray") else given
    matrix = np.atleast_2d(real_array(f"{name}.A", dense))
    if matrix.ndim != 2 or matrix.shape[1] != n:
        raise ValueError(
            f"{name}.A has shape {matrix.shape}, but needs a column for each of the {n} "
            "parameters, fixed ones included"
        )
    return matrix


def _function(
    name: str, constraint: Any
) -> tuple[Callable[[Array], Any], Callable[[Array], Any] | None, Any, Any]:
    """The function, its Jacobian and its limits."""
    if all(hasattr(constraint, attribute) for attribute in ("fun", "lb", "ub")):
        jac = getattr(constraint, "jac", None)
        return constraint.fun, jac if callable(jac) else None, constraint.lb, constraint.ub
    if not isinstance(constraint, Mapping):
        raise TypeError(
            f"{name} is {constraint!r}, but must be a string such as 'a + b >= 1', a "
            "LinearConstraint, a NonlinearConstraint or an SLSQP dict"
        )
    kind = str(constraint.get("type")).lower()
    if kind not in ("eq", "ineq") or not callable(constraint.get("fun")):
        raise ValueError(f"{name} needs a 'type' of 'eq' or 'ineq', and a function under 'fun'")
    function, jac = constraint["fun"], constraint.get("jac")
    if args := tuple(constraint.get("args", ())):
        function, jac = WithArguments(function, args), callable(jac) and WithArguments(jac, args)
    return function, jac if callable(jac) else None, 0.0, 0.0 if kind == "eq" else math.inf


def _limits(name: str, lower: Any, upper: Any, rows: int) -> list[Limit]:
    sides = []
    for side in (real_array(f"{name}.lb", lower), real_array(f"{name}.ub", upper)):
        if side.size not in (1, rows):
            raise ValueError(f"{name} has {rows} values, but {side.size} limits on one side")
        sides.append(np.broadcast_to(side.reshape(-1), rows).tolist())
    labels = [name] if rows == 1 else [f"{name}[{i}]" for i in range(rows)]
    return list(zip(labels, *sides, strict=True))
