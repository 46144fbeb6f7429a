"""Compiles Python functions where that changes no answer, and checks that it does not."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Callable, Iterator
from itertools import islice
from operator import le
from typing import Any, TypeVar

import numpy as np

from .. import _core, _trace
from .._inputs.arrays import Mask, is_pandas, number_array, real_array
from .._inputs.data import Data, Inputs
from .._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from .callbacks import Function, Jacobian, OnData, Values
from .faults import Faults

Result = TypeVar("Result")

_GOLDEN = 0.6180339887498949


def check_keywords(compile: Any, jac: Any) -> None:
    if jac is not None and not callable(jac):
        raise TypeError(f"jac is {jac!r}, but must be a function, or None for differences")
    if compile not in (None, True, False):
        raise ValueError(f"compile is {compile!r}, but must be None, True or False")


def refuse(name: str, reason: object, compile: bool | None) -> None:
    """Raises if the user insisted on compiling."""
    if compile:
        raise ValueError(
            f"compile=True, but {name} cannot be compiled: {reason}. "
            "Leave compile out to have it called from Python"
        )


def checked(solve: Callable[[bool | None], tuple[Result, bool]], compile: bool | None) -> Result:
    """Solves, and again without traces if `solve` reports that one is wrong at the answer."""
    result, is_right = solve(compile)
    if not is_right:
        refuse("the problem", "at the answer a trace gives other values", compile)
        result, _ = solve(False)
    return result


def is_faithful(problem: ProblemSpec, p: Array) -> bool:
    """Whether every program that stands for a Python function agrees with it at `p`."""
    for f, _ in [(problem.model, None), *problem.nonlinear, *problem.parameters.affine]:
        if f.program and f.values and not agrees(f, p, f.values(p.copy())):
            return False
    return True


def curve(
    function: Function,
    jac: Function | None,
    data: Inputs | Data,
    parameters: ParametersSpec,
    compile: bool | None,
) -> FunctionSpec:
    """`function(x, *p)` on one data set."""
    n, size, is_complex = len(parameters.names), math.prod(data.shape), data.is_complex
    guess = guess_of(parameters)
    plain = FunctionSpec(
        size * (1 + is_complex),
        list(data.variables.values()),
        None,
        Values(
            Faults("the model", guess), OnData(function, data.x), data.shape, is_complex, data.unit
        ),
        jac and Jacobian(Faults("jac", guess), OnData(jac, data.x), size, is_complex),
    )

    def trace() -> _trace.Trace:
        try:
            return _trace.trace_curve(function, data.x, n, size, is_complex)
        except _trace.Untraceable:
            # Arithmetic on a table of one column is that on the column. Like any trace, this one
            # is checked against the function, which gets the table.
            if is_pandas(data.x) and data.x.shape == (size, 1):
                with contextlib.suppress(_trace.Untraceable):
                    column = data.x.iloc[:, 0].to_numpy()
                    return _trace.trace_curve(function, column, n, size, is_complex)
            raise

    return _attempt("the model", plain, trace, parameters, compile)


def probe(
    function: Function, parameters: ParametersSpec, x: Any, shape: tuple[int, ...]
) -> Iterator[Array]:
    """The size of the values of `function(x, *p)` at one trial point after another."""
    call = OnData(function, x)
    sizes = lambda p: np.abs(number_array("what the model returns", call(p)))  # noqa: E731
    values = Values(Faults("the model", guess_of(parameters)), sizes, shape)
    for p in trial_points(parameters):
        with np.errstate(all="ignore"):
            found = values(p)
        yield found


def vector(
    name: str,
    function: Callable[[Array], Any],
    jac: Callable[[Array], Any] | None,
    parameters: ParametersSpec,
    compile: bool | None,
    expected_rows: int,
) -> FunctionSpec:
    """`function(p)`, which is called once to learn how many values it has.

    If no point is feasible it is never called, and is taken to have `expected_rows`.
    """
    guess = guess_of(parameters)
    shape = _output_shape(Faults(name, guess), function, parameters) or (expected_rows,)
    rows = math.prod(shape)
    plain = FunctionSpec(
        rows,
        [],
        None,
        Values(Faults(name, guess), function, shape),
        None if jac is None else Jacobian(Faults(f"the Jacobian of {name}", guess), jac, rows),
    )
    trace = lambda: _trace.trace_vector(function, len(parameters.names))  # noqa: E731
    return _attempt(name, plain, trace, parameters, compile if rows else False)


def _output_shape(
    faults: Faults, function: Callable[[Array], Any], parameters: ParametersSpec
) -> tuple[int, ...] | None:
    name = faults.name
    for p in trial_points(parameters):
        try:
            values = function(p)
        except Exception as error:
            faults.excuse(error, p)
            continue
        shape = real_array(f"what {name} returns", values).shape
        if np.asarray(values).dtype == bool:
            raise TypeError(
                f"{name} returns True or False, but must return numbers: for a >= b, return a - b"
            )
        return shape or (1,)
    faults.raise_if_everywhere()
    return None


def _attempt(
    name: str,
    plain: FunctionSpec,
    record: Callable[[], _trace.Trace],
    parameters: ParametersSpec,
    compile: bool | None,
) -> FunctionSpec:
    """`plain` with a program, if one can be had that agrees with it at a trial point."""
    if compile is False or not isinstance(plain.values, Values):
        return plain
    try:
        trace = record()
        program = trace.program(parameters.names)
    except (_trace.Untraceable, ValueError) as error:
        reason = str(error)
    else:
        compiled = FunctionSpec(plain.rows, trace.columns, program, plain.values, plain.jacobian)
        has_rows = sum(rows or 1 for _, rows in trace.parts) == plain.rows
        is_right = has_rows and _agrees_at_trial(compiled, plain.values, parameters)
        if is_right and _agrees_in_each_branch(compiled, plain.values, parameters, trace):
            return compiled
        reason = "its trace gives other values than the function does"
    # A fault in the function itself is the better news.
    for p in islice(trial_points(parameters), 1 if compile else 0):
        plain.values(p)
        plain.values.faults.raise_if_everywhere()
    refuse(name, reason, compile)
    return plain


def _agrees_at_trial(compiled: FunctionSpec, function: Values, parameters: ParametersSpec) -> bool:
    """Up to the first trial point at which all values are finite. An error there says nothing."""
    faults = function.faults
    for p in islice(trial_points(parameters), 6):
        errors = faults.count
        values = function(p.copy())
        if faults.count == errors and not agrees(compiled, p, values):
            return False
        if math.isfinite(values.dot(values)) or np.isfinite(values).all():
            return True
    return faults.has_returned or not faults.count


def _agrees_in_each_branch(
    compiled: FunctionSpec, function: Values, parameters: ParametersSpec, trace: _trace.Trace
) -> bool:
    """Wherever the function is defined, at a point in each branch that can be reached."""
    for p in _trace.branch_points(trace, parameters, trial_points(parameters)):
        try:
            values = function(p.copy())
        except Exception:  # it must end the fit if the search gets there, and a trace cannot
            return False
        if not np.isnan(values).all() and not agrees(compiled, p, values):
            return False
    return True


def agrees(compiled: FunctionSpec, p: Array, expected: Array) -> bool:
    """Whether the program gives the `expected` values at `p`, but for rounding."""
    values, _ = _core.evaluate(compiled, p.tolist(), False)
    # Quick, and stricter than what follows: all errors together are within 1e-13 of a mean value.
    error, squares = values - expected, float(expected.dot(expected))
    if 1e-200 < squares < math.inf and len(error) * float(error.dot(error)) <= 1e-26 * squares:
        return True
    is_finite = np.isfinite(expected)
    if not np.array_equal(is_finite, np.isfinite(values)):
        return False
    error, size = np.abs(error[is_finite]), np.abs(expected[is_finite])
    allowed = 1e-10 * size + 1e-13 * size.max(initial=0.0) + 1e-300
    if (error <= allowed).all():
        return True
    # Where terms cancel, as residuals do at a good fit, the terms set the rounding error.
    jacobian = _core.evaluate(compiled, p, True)[1].reshape(len(values), -1)[is_finite]
    terms = np.nan_to_num(np.abs(jacobian * p), posinf=0.0).sum(axis=1)
    return bool((error <= 100 * allowed + 1e-11 * (terms + terms.mean())).all())


def undefined_rows(values: Callable[[Array], Array], parameters: ParametersSpec) -> Mask | None:
    """The rows that are finite at no trial point, or None if all are finite at one."""
    rows = None
    for p in trial_points(parameters):
        is_undefined = ~np.isfinite(values(p))
        if not is_undefined.any():
            return None
        rows = is_undefined if rows is None else rows & is_undefined
    return rows


def guess_of(parameters: ParametersSpec) -> list[float] | None:
    """The first start, if the user has given all of it."""
    lower, upper, guess = parameters.trial or (parameters.lower, parameters.upper, parameters.guess)
    is_inside = all(map(le, lower, guess)) and all(map(le, guess, upper))
    if is_inside and not (parameters.texts or parameters.linear):
        return guess
    limits = zip(lower, upper, guess, strict=True)
    if any(math.isnan(value) and low != high for low, high, value in limits):
        return None
    point = next(trial_points(parameters), None)
    return None if point is None else point.tolist()


def trial_points(parameters: ParametersSpec, count: int = 40) -> Iterator[Array]:
    """Unremarkable points within the bounds and linear constraints: the guess, then ever wilder."""
    if parameters.trial:
        lower, upper, guesses = parameters.trial
        parameters = parameters._replace(lower=lower, upper=upper, guess=guesses)
    entries = list(
        enumerate(zip(parameters.lower, parameters.upper, parameters.guess, strict=True))
    )
    for k in range(count):
        p = [
            _trial_value(j, k, low, high) if k or math.isnan(guess) else min(max(guess, low), high)
            for j, (low, high, guess) in entries
        ]
        if parameters.texts or parameters.linear:
            projected = _core.project(parameters, p)
            if projected is None:
                return
            p = projected
        yield np.array(p)


def _trial_value(j: int, k: int, low: float, high: float) -> float:
    """Parameter `j` of trial point `k`."""
    share = 0.1 + 0.8 * (((j + 1) * (k + 1) * _GOLDEN + 0.3 * k) % 1)
    if high - low < math.inf:
        return min(low + share * (high - low), high)
    size = (0.5 + share) * math.pow(10, (2 * share - 1) * (k // 2) / 2)
    if low > -math.inf:
        return low + size
    if high < math.inf:
        return high - size
    return -size if k % 2 == 1 and share < 0.6 else size
