"""`fit_many`: one model, fitted to each of many curves."""

from __future__ import annotations

import contextlib
import time
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from . import _compile
from ._batch import dispatch as _dispatch
from ._batch.chunks import Batch, Results
from ._batch.request import Reader, Request
from ._compile import constraints as _constraints
from ._compile.callbacks import Function
from ._fits import Fits
from ._inputs import data as _data
from ._inputs import parameters as _parameters
from ._inputs import settings as _settings
from ._model import Model, resolve
from ._run.executor import deadline_of
from ._run.progress import Progress
from ._run.setup import Setup, check_loss
from ._run.solve import backend_of, carrying, check_defined
from ._status import Status, warn

# The number of answers at which a traced model is checked against its function.
_CHECKS = 8


def fit_many(
    model: str | Function | Model,
    x: Any,
    y: Any,
    *,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    constraints: Any = None,
    p0: Any = None,
    starts: Any = None,
    keep: int = 1,
    seed: int | None = 0,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str = "raise",
    loss: str = "linear",
    f_scale: float = 1.0,
    jac: Function | None = None,
    compile: bool | None = None,
    threads: int | None = None,
    executor: Any = None,
    progress: bool = False,
    time_limit: float | None = None,
    options: str | Iterable[str] | None = None,
) -> Fits:
    """Fits `model` to each curve along the last axis of `y`, as `fit` would.

    `y` has any leading shape, and may be memory-mapped or a Dask array. `x` and `sigma` are shared,
    or broadcast to the shape of `y`. A value in `p0`, `bounds` or `fixed` is shared, or broadcasts
    to the leading shape; by position, `p0` and each side of `bounds` may have shape (..., n).
    `executor` spreads chunks of curves, and `keep` is the number of minima that ``fits[i]`` lists.
    The other keywords are those of `fit`.

    A curve with bad data fails alone, with NaN results. One warning counts the curves that failed.
    """
    count = None if isinstance(model, str) else _parameters.implied_count(p0, bounds, starts)
    model = resolve(model, x, count)
    names = model.names
    _compile.check_keywords(compile, jac)
    reader = Reader(y, _data.check_nan_policy(nan_policy))
    entries = _parameters.read(names, bounds, fixed, p0, batch=True)
    x, sigma, parameters = (
        reader.x(x, model),
        reader.sigma(sigma),
        reader.parameters(names, entries),
    )
    setup = Setup(
        model, parameters, _constraints.listed(constraints), check_loss(loss, f_scale), jac, compile
    )
    settings = _settings.read(
        len(names), starts, keep, seed, threads, time_limit, absolute_sigma, options
    )
    request = Request(setup, reader.curves(), x, sigma, reader.omit_nan, settings)
    with np.errstate(all="ignore"):
        fits = _compile.checked(
            partial(_run, request, deadline_of(settings), executor, progress), compile
        )
    if failed := {status: k for status, k in fits.counts.items() if status is not Status.CONVERGED}:
        reasons = ", ".join(f"{k} {status}" for status, k in failed.items())
        warn(f"{sum(failed.values())} of {fits.status.size} curves have no solution: {reasons}")
    return fits


def _run(
    request: Request, deadline: float, executor: Any, progress: bool, compile: bool | None
) -> tuple[Fits, bool]:
    """The results, and whether the programs that gave them hold at the answers."""
    request = replace(request, setup=request.setup._replace(compile=compile))
    batch = request.batch(compile, deadline)
    curves, names = request.curves, request.model.names
    results = Results.pending(curves.shape, len(names))
    fits = Fits(names, results, backend_of(batch.problem), request)
    try:
        with Progress("curve", curves.count) if progress else contextlib.nullcontext() as bar:
            _dispatch.run(batch, curves, results, executor, bar.show if bar else None)
        if time.time() >= batch.deadline:
            results.status[results.status == Status.INTERRUPTED] = Status.TIME_LIMIT
        if batch.layout is None and curves.count and (results.status == Status.NOT_FINITE).all():
            check_defined(batch.problem.model, batch.problem.parameters)
        return fits, _is_faithful(request, batch, results.flat())
    except KeyboardInterrupt as interrupt:
        carrying(interrupt, fits)
        raise


def _is_faithful(request: Request, batch: Batch, results: Results) -> bool:
    """Checks the programs at the answers where the parameters and the cost are most extreme."""
    is_traced = any(f.program and f.values for f in batch.problem.functions())
    has_own_x = batch.layout is not None and not batch.afresh and request.model._function
    if not (is_traced or has_own_x) or not np.isfinite(results.cost).any():
        return True
    chosen = [int(np.nanargmax(results.cost))]
    for column in results.values.T[:_CHECKS]:
        chosen += [int(np.nanargmin(column)), int(np.nanargmax(column))]
    return all(
        _compile.is_faithful(batch.problem, results.values[k])
        and (not has_own_x or request.agrees_on(batch.problem.model, k, results.values[k]))
        for k in set(chosen)
    )
