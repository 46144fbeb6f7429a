"""E05USF itself."""

from __future__ import annotations

import contextlib
import warnings
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TextIO, cast

import numpy as np
from numpy.typing import ArrayLike

from .. import _compile, _core
from .._inputs.settings import count
from .._options import Sizes
from .._run.solve import carrying
from . import _arguments, _compiled, _spread
from ._comm import options_in
from ._errors import (
    NagAlgorithmicWarning,
    NagCallbackTerminateWarning,
    NagMemoryError,
    NagTypeError,
    NagValueError,
    UserCallbackTerminate,
)
from ._log import Log, Tally
from ._result import Floats, Result, blank, enter
from ._run import Run, Solves
from ._starts import default_starts, user_starts
from ._streams import FileObjManager, outputs_of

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
    io_manager: FileObjManager | TextIO | None = None,
    *,
    compile: bool | None = False,
    threads: int | None = None,
    executor: Any = None,
) -> Result:
    """Minimises ½ Σ (yᵢ − fᵢ(x))² subject to bl ≤ (x, a x, c(x)) ≤ bu, from many starting points.

    Args:
        ncnln: The number of nonlinear constraints.
        bl: Lower bounds on the n variables, then the rows of `a`, then the nonlinear constraints.
            One at or past Infinite Bound Size is absent.
        bu: The upper bounds.
        y: The m observations.
        objfun: ``objfun(mode, needfi, x, fjsl, nstate[, data])`` returns f, and at mode 2 also
            fills the (m, n) Jacobian `fjsl`. If `needfi` is positive, only ``f[needfi - 1]`` is
            read. `nstate` is 1 on the first call of each local solve.
        npts: The number of local solves.
        nb: The number of distinct minima to return.
        comm: The options: a dict prepared by ``optset("Initialize = e05usf", comm)``.
        a: The matrix of the linear constraints, (nclin, n).
        confun: ``confun(mode, needc, x, cjsl, nstate[, data])`` does for c what `objfun` does for
            f. Only the rows where `needc` is positive are read.
        start: ``start(quas, repeat1, bl, bu[, data])`` returns the starting points, (n, npts).
            Default: Sobol points.
        repeat1: Whether the starting points are the same in every call.
        data: Unless None, it is passed to the callbacks.
        io_manager: A `FileObjManager` or a text stream, for printed output. Default: standard
            output.
        compile: True traces the values of `objfun` and `confun`, differentiates them exactly and
            runs without Python, or raises ValueError with the reason why it cannot. None calls
            the functions if it cannot.
        threads: The threads of a compiled run. Default: one for each core.
        executor: A ``concurrent.futures.Executor`` or a Dask client to spread the starts over.

    Raises:
        NagValueError: With `errno` 1 for a bad argument; 2, 3 or 4 for no solution because of the
            linear constraints, the nonlinear ones or the iteration limit; 7 for wrong derivatives;
            and 10 if `comm` was not initialized.

    Warns:
        NagAlgorithmicWarning: If fewer than `nb` minima were found. ``info[-1]`` is their number.
        NagCallbackTerminateWarning: If `start` raised `UserCallbackTerminate`.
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
    _compile.check_keywords(compile, None)
    outputs = outputs_of(io_manager)
    _check_memory(y.size, limits.sizes, npts, nb)

    n, options = limits.sizes.n, store.resolved(limits.sizes)
    settings: dict[str, Any] = store.solver_settings(limits.sizes) | {"keep": nb}
    if threads is not None:
        settings["threads"] = count("threads", threads)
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

    confun = confun if ncnln else None
    run = Run(limits.parameters(), limits.nonlinear(), y, objfun, confun, extra, options, settings)
    # An overflow at a trial point only shortens the step, and is no news to the user.
    quiet: dict[str, Any] = {kind: "ignore" for kind, way in np.geterr().items() if way == "warn"}
    with outputs, np.errstate(**quiet):
        attempt = partial(_attempt, run, starts, Log(starts, options, outputs), executor)
        solutions, tally, error = _compile.checked(attempt, compile)
    for place, found in enumerate(solutions):
        enter(result, place, found)
    if error is not None:
        raise carrying(error, result)
    tally.check_majority()
    if len(solutions) < nb:
        result.info[-1], result.itera[-1] = len(solutions), tally.converged()
        message = f"Only {len(solutions)} solutions obtained, of nb = {nb}. {tally}"
        warnings.warn(NagAlgorithmicWarning(message, result), stacklevel=2)
    return result


def _attempt(
    run: Run, starts: Floats, log: Log, executor: Any, compile: bool | None
) -> tuple[tuple[list[dict[str, Any]], Tally, BaseException | None], bool]:
    """The solutions, the exits and what cut the run short; and whether the programs held."""
    problem = _compiled.compiled(Solves(run, starts, None), compile)
    run = run._replace(compiled=problem)
    solves = Solves(run, starts, log.printer)
    if problem:
        _compiled.verify(solves)
    with contextlib.closing(_spread.ends(run, starts, log.printer, executor)) as ends:
        solutions, exits, error = _core.multistart(
            solves, log.ended if log.is_wanted else None, None if executor is None else ends
        )
    points = [np.array(found["ending"]["p"]) for found in solutions]
    is_right = bool(error) or not problem or all(_compiled.is_faithful(problem, x) for x in points)
    return (solutions, Tally(exits), error), is_right


def _check_callbacks(ncnln: int, objfun: object, confun: object, start: object) -> None:
    if ncnln and confun is None:
        raise NagValueError(f"On entry, ncnln = {ncnln}, but no confun was given.")
    for name, function, is_used in (
        ("objfun", objfun, True),
        ("confun", confun, ncnln > 0),
        ("start", start, start is not None),
    ):
        if is_used and not callable(function):
            raise NagTypeError(f"{name} must be a function, not {function!r}")


def _check_memory(m: int, sizes: Sizes, npts: int, nb: int) -> None:
    """Refuses up front what the system might grant and then be unable to supply."""
    for what, floats, remedy in (
        ("starting points", sizes.n * npts, "npts"),
        ("results", (m + sum(sizes)) * (sizes.n + 2) * nb, "nb"),
    ):
        if 8 * floats > _MOST_BYTES:
            raise NagMemoryError(
                f"Dynamic memory allocation failed: the {what} need {8 * floats} bytes, and the "
                f"limit is {_MOST_BYTES}. Try a smaller {remedy}."
            )
