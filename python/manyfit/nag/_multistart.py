"""E05USF itself."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Mapping
from typing import Any, TextIO, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _core
from .._options import Sizes
from .._run.printing import Outputs
from . import _arguments
from ._comm import check_stream, options_in
from ._errors import (
    NagAlgorithmicWarning,
    NagCallbackTerminateWarning,
    NagMemoryError,
    NagValueError,
    UserCallbackTerminate,
)
from ._result import Result, blank, enter
from ._run import Run
from ._starts import default_starts, user_starts

_MOST_BYTES = 2**33


def nlp_multistart_sqp_lsq(
    ncnln: int,
    bl: ArrayLike,
    bu: ArrayLike,
    y: ArrayLike,
    objfun: Callable[..., Any],
    npts: int,
    nb: int,
    comm: Mapping[str, Any],
    a: ArrayLike | None = None,
    confun: Callable[..., Any] | None = None,
    start: Callable[..., Any] | None = None,
    repeat1: bool = False,
    data: Any = None,
    io_manager: TextIO | None = None,
) -> Result:
    """Minimises ½ Σ (yᵢ − fᵢ(x))² subject to bl ≤ (x, a x, c(x)) ≤ bu, from many starting points.

    Parameters
    ----------
    ncnln
        The number of nonlinear constraints.
    bl, bu
        Bounds on the n variables, then the rows of `a`, then the nonlinear constraints. One at or
        past Infinite Bound Size is absent.
    y
        The m observations.
    objfun
        ``objfun(mode, needfi, x, fjsl, nstate[, data])`` returns f at mode 0 or 2, and fills the
        (m, n) Jacobian `fjsl` at mode 1 or 2. If `needfi` is positive, only ``f[needfi - 1]`` is
        read. `nstate` is 1 on the first call of each local solve.
    npts, nb
        The number of local solves, and of distinct minima to return.
    comm
        The options: a dict prepared by ``optset("Initialize = e05usf", comm)``.
    a
        The matrix of the linear constraints, (nclin, n).
    confun
        ``confun(mode, needc, x, cjsl, nstate[, data])`` does for c what `objfun` does for f. Only
        the rows where `needc` is positive are read.
    start
        ``start(quas, repeat1, bl, bu[, data])`` returns the starting points, (n, npts).
        Default: Sobol points.
    repeat1
        Whether the starting points are the same in every call.
    data
        Unless None, it is passed to the callbacks.
    io_manager
        A text stream for printed output. Default: standard output.

    Raises
    ------
    NagValueError
        With `errno` 1 for a bad argument; 2, 3 or 4 for no solution because of the linear
        constraints, the nonlinear ones or the iteration limit; 7 for wrong derivatives; and 10 if
        `comm` was not initialized.

    Warns
    -----
    NagAlgorithmicWarning
        If fewer than `nb` minima were found. ``info[-1]`` is then their number.
    NagCallbackTerminateWarning
        If `start` raised `UserCallbackTerminate`.
    """
    store = options_in(comm)
    ncnln = _arguments.integer("ncnln", ncnln)
    npts, nb = _arguments.integer("npts", npts), _arguments.integer("nb", nb)
    if not 1 <= nb <= npts:
        raise NagValueError(f"On entry, nb = {nb} and npts = {npts}. Constraint: 1 <= nb <= npts.")
    y, bl, bu = _arguments.observations(y), _arguments.vector("bl", bl), _arguments.vector("bu", bu)
    infinite = cast(float, store.query("Infinite Bound Size")["value"])
    limits = _arguments.limits(ncnln, a, bl, bu, infinite)
    _check_callbacks(ncnln, objfun, confun, start)
    check_stream(io_manager)
    _check_memory(y.size, limits.sizes, npts, nb)

    n, options = limits.sizes.n, store.resolved(limits.sizes)
    extra = () if data is None else (data,)
    result = blank(y.size, limits.sizes, nb)
    try:
        if start is None:
            starts = default_starts(npts, repeat1, limits.lower[:n], limits.upper[:n])
        else:
            starts = user_starts(start, npts, bool(repeat1), bl[:n], bu[:n], extra)
    except UserCallbackTerminate:
        message = "User terminated computation from start procedure."
        warnings.warn(NagCallbackTerminateWarning(message, result), stacklevel=2)
        return result

    # An overflow at a trial point only shortens the step, and is no news to the user.
    quiet: dict[str, Any] = {kind: "ignore" for kind, way in np.geterr().items() if way == "warn"}
    with Outputs(io_manager) as outputs, np.errstate(**quiet):
        # With no nonlinear constraints, `confun` is never called.
        run = Run(limits, y, starts, objfun, cast(Any, confun), extra, options, outputs)
        settings = store.solver_settings(limits.sizes) | {"keep": nb, "threads": 1}
        try:
            solutions = _core.multistart(run, starts.reshape(-1), settings)
        except KeyboardInterrupt as interrupt:
            for place, found in enumerate(getattr(interrupt, "result", ())):
                enter(result, place, found)
            interrupt.result = result  # type: ignore[attr-defined]
            raise
    run.check_majority()
    for place, found in enumerate(solutions):
        enter(result, place, found)
    if len(solutions) < nb:
        result.info[-1], result.itera[-1] = len(solutions), run.converged()
        message = f"Only {len(solutions)} solutions obtained, of nb = {nb}. {run.tally()}"
        warnings.warn(NagAlgorithmicWarning(message, result), stacklevel=2)
    return result


def _check_callbacks(ncnln: int, objfun: object, confun: object, start: object) -> None:
    if ncnln and confun is None:
        raise NagValueError(f"On entry, ncnln = {ncnln}, but no confun was given.")
    for name, function, is_used in (
        ("objfun", objfun, True),
        ("confun", confun, ncnln > 0),
        ("start", start, start is not None),
    ):
        if is_used and not callable(function):
            raise TypeError(f"{name} must be a function, not {function!r}")


def _check_memory(m: int, sizes: Sizes, npts: int, nb: int) -> None:
    """Refuses up front what the system might grant and then be unable to supply."""
    for what, count, remedy in (
        ("starting points", sizes.n * npts, "npts"),
        ("results", (m + sum(sizes)) * (sizes.n + 2) * nb, "nb"),
    ):
        if 8 * count > _MOST_BYTES:
            raise NagMemoryError(
                f"Dynamic memory allocation failed: the {what} need {8 * count} bytes, and the "
                f"limit is {_MOST_BYTES}. Try a smaller {remedy}."
            )
