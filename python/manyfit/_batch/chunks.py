"""Fits chunks of a batch, on whichever process they reach."""

from __future__ import annotations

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
from .._spec import Array, CurvesSpec, ParametersSpec, ProblemSpec
from .._status import Status
from .curves import SIGMA, Curves, Y, as_floats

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


#: A chunk's results, and the exception that cut it short, if any.
Outcome = tuple[Results, BaseException | None]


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


class Afresh(NamedTuple):
    """A function that is posed afresh on a curve's own points, as `fit` would pose it.

    One such as ``f(x - x.mean())`` changes with the points, so no one program serves all curves.
    """

    function: Function
    jac: Function | None
    compile: bool | None
    #: The shared `x`, which serves the curves that omit no point; or a layout, which serves none.
    x: Any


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

    def fit_block(self, curves: Curves) -> tuple[Results, float]:
        """The results, and the seconds that they took."""
        began = time.perf_counter()
        results = Results.pending(curves.shape, len(self.problem.parameters.names))
        batch = replace(self, problem=aligned(self.problem), settings=aligned(self.settings))
        batch.fit_into(results, curves)
        return results, time.perf_counter() - began

    def _chunks(self, curves: Curves) -> Iterator[tuple[Any, Curves, Callable[..., Outcome]]]:
        """Each chunk's place among the curves, the chunk, and the way to fit it."""
        for start in range(0, curves.count, curves.chunk_size):
            stop = min(start + curves.chunk_size, curves.count)
            chunk = curves.run(start, stop)
            if self.afresh is None:
                yield slice(start, stop), chunk, self._fit_together
                continue
            is_apart = np.full(chunk.count, True) if self.layout else chunk.have_gaps()
            if len(whole := np.flatnonzero(~is_apart)):
                yield start + whole, chunk.pick(whole), self._fit_together
            for k in np.flatnonzero(is_apart)[:, None]:
                yield start + k, chunk.pick(k), self._fit_afresh

    def _fit_together(self, chunk: Curves, monitor: Any) -> Outcome:
        # Masks omit points under either policy, and must then be told from NaNs.
        has_mask = any(np.ma.isMaskedArray(array) for array in chunk.arrays.values())
        has_mask |= any(map(np.ma.isMaskedArray, self.layout.shared if self.layout else ()))
        as_is = self.omit_nan or not has_mask
        y, sigma = as_floats(chunk.arrays[Y], as_is), chunk.arrays.get(SIGMA)
        sigma = None if sigma is None else as_floats(sigma, as_is)
        x = self.layout.columns(chunk, as_is) if self.layout else None
        x = x and [*x, *self.problem.model.columns[len(x) :]]
        guess, lower, upper = limits_of(self.problem.parameters, chunk)
        curves = CurvesSpec(y, sigma, x, guess, lower, upper, self.omit_nan or has_mask)
        return self._solve(self.problem, curves, monitor)

    def _fit_afresh(self, curve: Curves, monitor: Any) -> Outcome:
        assert self.afresh
        function, jac, compile, x = self.afresh
        given = arguments_of(curve, x, self.problem.sigma, self.omit_nan)
        try:
            data = _data.prepare(*given, "omit", None)
        except ValueError:
            data = None
        parameters = parameters_for(curve, self.problem.parameters)
        if data is None or parameters is None:
            results = Results.pending((1,), len(self.problem.parameters.names))
            results.status.fill(Status.BAD_DATA)
            return results, None
        curves = CurvesSpec(data.y, None, None, None, None, None, False)

        def attempt(compile: bool | None) -> tuple[Outcome, bool]:
            model = _compile.curve(function, jac, data, parameters, compile)
            problem = self.problem._replace(parameters=parameters, model=model, sigma=data.sigma)
            results, error = outcome = self._solve(problem, curves, monitor)
            has_answer = error is None and not np.isnan(results.cost[0])
            return outcome, not has_answer or _compile.is_faithful(problem, results.values[0])

        return _compile.checked(attempt, compile)

    def _solve(self, problem: ProblemSpec, curves: CurvesSpec, monitor: Any) -> Outcome:
        settings = until(self.deadline, self.settings)
        values, stderr, cost, status, error = _core.fit_many(problem, curves, settings, monitor)
        shape = (len(cost), -1)
        return Results(values.reshape(shape), stderr.reshape(shape), cost, status), error


def _report_from(start: int, report: Report, done: int, _expected: int) -> None:
    report(start + done)


def arguments_of(
    curve: Curves, x: Any, sigma: Array | None, omit_nan: bool
) -> tuple[Any, Array, Array | None]:
    """One curve's x, y and sigma, given the shared ones. NaN marks the points to omit."""
    if isinstance(x, Layout):
        x = x.assemble(x.columns(curve, omit_nan))
    if SIGMA in curve.arrays:
        sigma = as_floats(curve.arrays[SIGMA], omit_nan)
    return x, as_floats(curve.arrays[Y], omit_nan), sigma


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
            tables[kind][:, j] = as_floats(array)
    lower, upper, guess = tables.values()
    return np.where(lower == upper, lower, guess).reshape(-1), lower.reshape(-1), upper.reshape(-1)
