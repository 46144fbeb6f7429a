"""`fit_many`: one model, fitted to each of many curves."""

from __future__ import annotations

import contextlib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from . import _compile
from ._batch import shared as _shared
from ._batch.chunks import Results
from ._batch.groups import Groups
from ._batch.labels import Labels
from ._batch.reader import Reader
from ._batch.request import Request
from ._compile import constraints as _constraints
from ._compile.callbacks import Function
from ._fits import Fits
from ._inputs import data as _data
from ._inputs import parameters as _parameters
from ._inputs import settings as _settings
from ._inputs.labels import with_coordinates
from ._model import Model, resolve
from ._result import backend_of
from ._run.executor import deadline_of
from ._run.progress import Progress
from ._run.setup import Setup, check_loss, point_out_slips
from ._run.solve import carrying
from ._status import Status, warn


def fit_many(
    model: str | Function | Model,
    x: Any,
    y: Any,
    *,
    axis: int | str | Sequence[int | str] | None = None,
    by: Any = None,
    shared: str | Iterable[str] | None = None,
    bounds: Any = None,
    fixed: Mapping[str, Any] | None = None,
    constraints: Any = None,
    p0: Any = None,
    starts: Any = None,
    keep: int | None = None,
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
    """Fits `model` to each curve of `y`, as `fit` would.

    `axis` gives the axes of `y` that form a curve, by number or by xarray's name: by default the
    last, or those of `x` if both are DataArrays. With `by`, `x` is a long table, `y` has a value
    for each row, and the rows that agree in the columns `by` form a curve. A function gets those
    rows of all of `x`; `x` may also be one column, and `by` an array of keys.

    The parameters named in `shared` have one value for all curves, which makes one joint fit.
    `Fits.shared` describes them, and `keep` then counts its minima.

    `y` has any shape, and may be memory-mapped or a Dask array. `x` and `sigma` are shared,
    or broadcast to the shape of `y`. A value in `p0`, `bounds` or `fixed` is shared, or broadcasts
    to the leading shape; by position, `p0` and each side of `bounds` may have shape (..., n).
    `executor` spreads chunks of curves, and `keep` is the number of minima that ``fits[i]`` lists.
    The other keywords are those of `fit`.

    A curve with bad data fails alone, with NaN results. One warning counts the curves that failed.
    """
    count = None if isinstance(model, str) else _parameters.implied_count(p0, bounds, starts)
    x = with_coordinates(x)
    model = resolve(model, x, count, _parameters.implied_names(p0, bounds, fixed))
    names = model.names
    _compile.check_keywords(compile, jac)
    reader = Reader(x, y, axis, by, _data.check_nan_policy(nan_policy))
    entries = _parameters.read(names, bounds, fixed, p0, reader.per_curve)
    point_out_slips(model, x, y)
    x, sigma, parameters = (
        reader.x(x, model),
        reader.sigma(sigma),
        reader.parameters(names, entries),
    )
    setup = Setup(
        model, parameters, _constraints.listed(constraints), check_loss(loss, f_scale), jac, compile
    )
    joined, curves = _shared.check_names(shared, names, executor), reader.curves()
    keep = _shared.default_keep(joined, curves.count) if keep is None else keep
    settings = _settings.read(
        names, starts, keep, seed, threads, time_limit, absolute_sigma, options
    )
    source = reader.source
    points = None if isinstance(source, Groups) else source.points
    request = Request(setup, curves, x, sigma, reader.omit_nan, settings, points, reader.unit)
    run = partial(_run, request, joined, source.labels(), deadline_of(settings), executor, progress)
    with np.errstate(all="ignore"):
        fits = _compile.checked(run, compile)
    if failed := {status: k for status, k in fits.counts.items() if status is not Status.CONVERGED}:
        reasons = ", ".join(f"{k} {status}" for status, k in failed.items())
        warn(f"{sum(failed.values())} of {fits.status.size} curves have no solution: {reasons}")
    return fits


def _run(
    request: Request,
    shared: tuple[str, ...],
    labels: Labels,
    deadline: float,
    executor: Any,
    progress: bool,
    compile: bool | None,
) -> tuple[Fits, bool]:
    """The results, and whether the programs that gave them hold at the answers."""
    request = replace(request, setup=request.setup._replace(compile=compile))
    batch, curves, names = request.batch(deadline), request.curves, request.model.names
    results = Results.pending(curves.shape, len(names))
    fits = Fits(names, results, backend_of(batch.problem), request, labels)
    try:
        if shared:
            with Progress("start", None) if progress else contextlib.nullcontext() as bar:
                found = _shared.solve(request, batch, shared, results, bar.show if bar else None)
            fits._joint, error, is_faithful = found
            fits.backend = fits._joint.fit.backend
            if error is not None:
                raise error
            return fits, is_faithful and request.is_faithful(batch, results.flat())
        with Progress("curve", curves.count) if progress else contextlib.nullcontext() as bar:
            request.solve(batch, results, executor, bar.show if bar else None)
        return fits, request.is_faithful(batch, results.flat())
    except KeyboardInterrupt as interrupt:
        carrying(interrupt, fits)
        raise
