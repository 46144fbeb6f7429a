"""Fits chunks of a batch, on whichever process they reach."""

from __future__ import annotations

import contextlib
import math
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .. import _compile, _core
from .._compile.callbacks import Function
from .._inputs import data as _data
from .._inputs.settings import Settings
from .._run.executor import aligned, until
from .._run.memory import check_memory
from .._spec import Array, CurvesSpec, FunctionSpec, ParametersSpec, ProblemSpec
from .._status import Status, warn
from .curves import ROW, SIGMA, Curves, Y, as_floats, as_numbers, spread
from .groups import rows_of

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

    @property
    def finished(self) -> int:
        return int(np.count_nonzero(~np.isin(self.status, (Status.TIME_LIMIT, Status.INTERRUPTED))))


#: Some curves as the extension takes them.
Posing = tuple[ProblemSpec, CurvesSpec]
#: A chunk's results, and the exception that cut it short, if any.
Outcome = tuple[Results, BaseException | None]


@dataclass(frozen=True)
class Layout:
    """How the data variables make up the model's `x`."""

    #: Each variable, or None if it differs from curve to curve.
    shared: list[Array | None]
    #: Their names in a mapping; "tuple" or "array" for the other forms.
    form: list[str] | str
    #: The long table that they come from, if a function is to get its rows as they are held.
    table: Any = None

    def columns(self, chunk: Curves, omit_nan: bool, copies: int = 1) -> list[Array]:
        """Each variable, flat: for every curve of the chunk, or once if it is shared."""
        m = math.prod(chunk.points)
        given = (
            chunk.arrays["x", c] if shared is None else spread("x", shared, (m,))[None]
            for c, shared in enumerate(self.shared)
        )
        return [as_floats(array, omit_nan, copies) for array in given]

    def assemble(self, columns: list[Array]) -> Any:
        if isinstance(self.form, list):
            return dict(zip(self.form, columns, strict=True))
        return columns[0] if self.form == "array" else np.stack(columns)

    def x_of(self, curve: Curves, omit_nan: bool) -> Any:
        if self.table is not None:
            return rows_of(self.table, curve.arrays[ROW][0])
        return self.assemble(self.columns(curve, omit_nan))


class Afresh(NamedTuple):
    """A function that is posed afresh on each curve's own x, as `fit` would pose it.

    One such as ``f(x - x.mean())`` changes with the points, so no one program serves all curves.
    """

    function: Function
    jac: Function | None
    compile: bool | None


@dataclass(frozen=True)
class Batch:
    """All that the curves share."""

    problem: ProblemSpec
    settings: Settings
    omit_nan: bool
    deadline: float
    #: Present if `x` is not that of the problem for every curve.
    layout: Layout | None = None
    afresh: Afresh | None = None

    def portable(self) -> Batch:
        """For a task of an executor, which has one core unless the user says otherwise."""
        settings = {"threads": 1} | self.settings
        return replace(self, problem=self.problem.portable(), settings=settings)

    def fit_into(self, results: Results, curves: Curves, report: Report | None = None) -> None:
        """Fills `results` until the time is up. What is finished stays if this raises."""
        flat, done = results.flat(), 0
        for place, chunk, fit in self._chunks(curves):
            if time.time() >= self.deadline:
                return
            with np.errstate(all="ignore"):
                part, error = fit(chunk, partial(_report_from, done, report) if report else None)
            flat.store(place, part)
            if error is not None:
                raise error
            if report:
                report(done := done + part.finished)

    def fit_block(self, curves: Curves) -> Results:
        """The work of an executor's task."""
        results = Results.pending(curves.shape, len(self.problem.parameters.names))
        batch = replace(self, problem=aligned(self.problem), settings=aligned(self.settings))
        batch.fit_into(results, curves)
        return results

    def _chunks(self, curves: Curves) -> Iterator[tuple[Any, Curves, Callable[..., Outcome]]]:
        """Each chunk's place among the curves, the chunk, and the way to fit it."""
        if self.afresh is None:
            return ((place, chunk, self._fit_together) for place, chunk in curves.chunks())
        return (([k], curves.one(k), self._fit_afresh) for k in range(curves.count))

    def pose(self, chunk: Curves) -> Posing:
        # Masks omit points under either policy, and must then be told from NaNs.
        has_mask = any(np.ma.isMaskedArray(array) for array in chunk.arrays.values())
        has_mask |= any(map(np.ma.isMaskedArray, self.layout.shared if self.layout else ()))
        as_is, copies = self.omit_nan or not has_mask, 1 + (chunk.arrays[Y].dtype.kind == "c")
        y, sigma = as_floats(chunk.arrays[Y], as_is), chunk.arrays.get(SIGMA)
        sigma = None if sigma is None else as_floats(sigma, as_is, copies)
        problem, x = self.problem, None
        if self.layout:
            x, rows = self.layout.columns(chunk, as_is, copies), len(y) // chunk.count
            if rows != problem.model.rows:
                problem = problem._replace(model=_resized(problem.model, len(x), rows))
            x += problem.model.columns[len(x) :]
        guess, lower, upper = limits_of(problem.parameters, chunk)
        return problem, CurvesSpec(y, sigma, x, guess, lower, upper, self.omit_nan or has_mask)

    def pose_afresh(self, curve: Curves) -> Callable[[bool | None], Posing] | None:
        """Poses one curve, given whether to compile it. None if its data are bad."""
        assert self.afresh
        function, jac, _ = self.afresh
        parameters, data = parameters_for(curve, self.problem.parameters), None
        x, y, sigma = arguments_of(curve, self.layout, self.problem.sigma, self.omit_nan)
        if parameters is not None:
            with contextlib.suppress(ValueError):
                probe = partial(_compile.probe, function, parameters)
                data = _data.prepare(x, y, sigma, "omit", None, probe)
        has_table = self.layout is not None and self.layout.table is not None
        is_cut = data is not None and has_table and data.shape != y.shape
        if data is None or parameters is None or (is_cut and not self.omit_nan):
            return None

        def pose(compile: bool | None) -> Posing:
            model = _compile.curve(function, jac, data, parameters, compile)
            problem = self.problem._replace(parameters=parameters, model=model, sigma=data.sigma)
            return problem, CurvesSpec(data.y, None, None, None, None, None, True)

        return pose

    def _fit_together(self, chunk: Curves, monitor: Any) -> Outcome:
        return self._solve(*self.pose(chunk), monitor)

    def _fit_afresh(self, curve: Curves, monitor: Any) -> Outcome:
        assert self.afresh
        if (pose := self.pose_afresh(curve)) is None:
            results = Results.pending((1,), len(self.problem.parameters.names))
            results.status.fill(Status.BAD_DATA)
            return results, None

        def attempt(compile: bool | None) -> tuple[Outcome, bool]:
            problem, curves = pose(compile)
            results, error = outcome = self._solve(problem, curves, monitor)
            has_answer = error is None and not np.isnan(results.cost[0])
            return outcome, not has_answer or _compile.is_faithful(problem, results.values[0])

        return _compile.checked(attempt, self.afresh.compile)

    def _solve(self, problem: ProblemSpec, curves: CurvesSpec, monitor: Any) -> Outcome:
        def run(problem: ProblemSpec, settings: Settings) -> Outcome:
            settings = until(self.deadline, settings)
            found = _core.fit_many(problem, curves, settings, monitor)
            values, stderr, cost, status, error, _effort = found
            shape = (len(cost), -1)
            return Results(values.reshape(shape), stderr.reshape(shape), cost, status), error

        check_memory(problem, self.settings)
        results, error, cut_short = _compile.patiently(run, problem, self.settings)
        if cut_short is not None:
            warn("calls far from p0 took too long, so curves were fitted from p0 alone")
        return results, error


def _resized(model: FunctionSpec, variables: int, rows: int) -> FunctionSpec:
    """A program for any x, on this many rows. Any further column tells real from imaginary rows."""
    parts = [np.repeat([0.0, 1.0], rows // 2) for _ in model.columns[variables:]]
    return model._replace(rows=rows, columns=[np.zeros(rows)] * variables + parts)


def _report_from(start: int, report: Report, done: int, _expected: int) -> None:
    report(start + done)


def arguments_of(
    curve: Curves, x: Any, sigma: Array | None, omit_nan: bool
) -> tuple[Any, Array, Array | None]:
    """One curve's x, y and sigma, given the shared ones. NaN marks the points to omit."""
    y = as_numbers(curve.arrays[Y][0], omit_nan)
    if isinstance(x, Layout):
        x, y = x.x_of(curve, omit_nan), y.reshape(-1)
    if SIGMA in curve.arrays:
        sigma = as_floats(curve.arrays[SIGMA], omit_nan)
    return x, y, None if sigma is None else sigma[: y.size]


def parameters_for(curve: Curves, shared: ParametersSpec) -> ParametersSpec | None:
    """One curve's bounds and guess, or None if they are unusable."""
    guess, lower, upper = limits_of(shared, curve)
    if guess is None or lower is None or upper is None:
        return shared
    if not ((lower <= upper) & (lower < np.inf) & (upper > -np.inf) & ~np.isinf(guess)).all():
        return None
    return shared._replace(
        lower=lower.tolist(), upper=upper.tolist(), guess=guess.tolist(), trial=None
    )


def limits_of(
    shared: ParametersSpec, chunk: Curves
) -> tuple[Array, Array, Array] | tuple[None, None, None]:
    """The guesses, lower bounds and upper bounds of each curve, unless all are shared."""
    if not any(kind in LIMITS for kind, _ in chunk.arrays):
        return None, None, None
    tables = {kind: np.tile(getattr(shared, kind), (chunk.count, 1)) for kind in LIMITS}
    for (kind, j), array in chunk.arrays.items():
        if kind in LIMITS:
            tables[kind][:, j] = as_numbers(array)
    lower, upper, guess = tables.values()
    return np.where(lower == upper, lower, guess).reshape(-1), lower.reshape(-1), upper.reshape(-1)
