"""Fits chunks of a batch, on whichever process they reach."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from . import _core, _data
from ._callbacks import Function, Jacobian, OnData, Values
from ._curves import SIGMA, Curves, Y, as_floats
from ._executor import until
from ._settings import Settings
from ._spec import Array, CurvesSpec, FunctionSpec, ParametersSpec, ProblemSpec
from ._status import Status

Report = Callable[[int], object]

LIMITS = ("lower", "upper", "guess")


class Results(NamedTuple):
    """An entry, or a row, for each curve."""

    values: Array
    stderr: Array
    cost: Array
    status: NDArray[np.uint8]

    @classmethod
    def pending(cls, shape: tuple[int, ...], n: int) -> Results:
        values = np.full((*shape, n), np.nan)
        status = np.full(shape, Status.INTERRUPTED, np.uint8)
        return cls(values, values.copy(), np.full(shape, np.nan), status)

    def flat(self) -> Results:
        n = self.values.shape[-1]
        values, stderr = self.values.reshape(-1, n), self.stderr.reshape(-1, n)
        return Results(values, stderr, self.cost.reshape(-1), self.status.reshape(-1))

    def store(self, index: Any, part: Results) -> None:
        self.values[index], self.stderr[index], self.cost[index], self.status[index] = part


@dataclass(frozen=True)
class Layout:
    """How the data variables make up the model's `x`."""

    #: Each variable, or None if it differs from curve to curve.
    shared: list[Array | None]
    #: Their names in a mapping; "tuple" or "array" for the other forms.
    form: list[str] | str

    def columns(self, chunk: Curves, omit_nan: bool) -> list[Array]:
        given = (chunk.arrays.get(("x", c), shared) for c, shared in enumerate(self.shared))
        return [as_floats(array, omit_nan) for array in given]

    def assemble(self, columns: list[Array]) -> Any:
        if isinstance(self.form, list):
            return dict(zip(self.form, columns, strict=True))
        return columns[0] if self.form == "array" else np.stack(columns)


@dataclass(frozen=True)
class Batch:
    """All that the curves share."""

    problem: ProblemSpec
    settings: Settings
    omit_nan: bool
    deadline: float
    #: Present if `x` is not that of the problem for every curve.
    layout: Layout | None = None
    #: A function and its Jacobian, to be called with each curve's own `x`.
    uncompiled: tuple[Function, Function | None] | None = None

    def portable(self) -> Batch:
        """For a task of an executor, which has one core unless the user says otherwise."""
        settings = {"threads": 1} | self.settings
        return replace(self, problem=self.problem.portable(), settings=settings)

    def fit_into(self, results: Results, curves: Curves, report: Report | None = None) -> None:
        """Fills `results` until the time is up. What is finished stays if this raises."""
        flat, size = results.flat(), 1 if self.uncompiled else curves.chunk_size
        for start in range(0, curves.count, size):
            if time.time() >= self.deadline:
                return
            stop = min(start + size, curves.count)
            monitor = partial(_report_from, start, report) if report else None
            with np.errstate(all="ignore"):
                part, error = self._fit(curves.run(start, stop), monitor)
            flat.store(slice(start, stop), part)
            if error is not None:
                raise error
            if report:
                report(stop - int(np.count_nonzero(part.status == Status.TIME_LIMIT)))

    def fit_block(self, curves: Curves) -> tuple[Results, float]:
        """The results, and the seconds that they took."""
        began = time.perf_counter()
        results = Results.pending(curves.shape, len(self.problem.parameters.names))
        self.fit_into(results, curves)
        return results, time.perf_counter() - began

    def _fit(self, chunk: Curves, monitor: Any) -> tuple[Results, BaseException | None]:
        # Masks omit points under either policy, and must then be told from NaNs.
        has_mask = any(np.ma.isMaskedArray(array) for array in chunk.arrays.values())
        has_mask |= any(map(np.ma.isMaskedArray, self.layout.shared if self.layout else ()))
        as_is = self.omit_nan or not has_mask
        y, sigma = as_floats(chunk.arrays[Y], as_is), chunk.arrays.get(SIGMA)
        sigma = None if sigma is None else as_floats(sigma, as_is)
        problem, x = self.problem, self.layout.columns(chunk, as_is) if self.layout else None
        guess, lower, upper = limits_of(problem.parameters, chunk)
        curves = CurvesSpec(y, sigma, x, guess, lower, upper, self.omit_nan or has_mask)
        if self.uncompiled and x:
            problem, curves = self._on_own_x(curves, x)
        elif x:
            curves = curves._replace(x=[*x, *problem.model.columns[len(x) :]])
        settings = until(self.deadline, self.settings)
        values, stderr, cost, status, error = _core.fit_many(problem, curves, settings, monitor)
        shape = (chunk.count, -1)
        return Results(values.reshape(shape), stderr.reshape(shape), cost, status), error

    def _on_own_x(self, curve: CurvesSpec, x: list[Array]) -> tuple[ProblemSpec, CurvesSpec]:
        """The problem of one curve, whose function sees only the points that are kept."""
        assert self.uncompiled and self.layout
        (function, jac), sigma = self.uncompiled, self.problem.sigma
        sigma = sigma if curve.sigma is None else curve.sigma
        given = np.stack([curve.y, *x, *([] if sigma is None else [sigma])])
        kept = ~np.isnan(given).any(axis=0)
        if not (
            kept.any() and (curve.omit_nan or kept.all()) and np.isfinite(given[:, kept]).all()
        ):
            return self.problem, curve._replace(y=np.full_like(curve.y, np.inf), x=None)
        x, rows = [column[kept] for column in x], int(kept.sum())
        argument = self.layout.assemble(x)
        model = FunctionSpec(
            rows,
            list(_data.variables_of(argument, (rows,)).values()),
            None,
            Values("the model", OnData(function, argument), (rows,)),
            None if jac is None else Jacobian("jac", OnData(jac, argument), rows),
        )
        curve = curve._replace(
            y=curve.y[kept], sigma=None if sigma is None else sigma[kept], x=None
        )
        return self.problem._replace(model=model, sigma=None), curve


def _report_from(start: int, report: Report, done: int, _expected: int) -> None:
    report(start + done)


def limits_of(
    shared: ParametersSpec, chunk: Curves
) -> tuple[Array, Array, Array] | tuple[None, None, None]:
    """The guesses, lower bounds and upper bounds of each curve, unless all are shared."""
    if not any(kind in LIMITS for kind, _ in chunk.arrays):
        return None, None, None
    tables = {kind: np.tile(getattr(shared, kind), (chunk.count, 1)) for kind in LIMITS}
    for (kind, j), array in chunk.arrays.items():
        if kind in LIMITS:
            tables[kind][:, j] = as_floats(array)
    lower, upper, guess = tables.values()
    return np.where(lower == upper, lower, guess).reshape(-1), lower.reshape(-1), upper.reshape(-1)
