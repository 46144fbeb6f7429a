"""Problems in NAG's calling style, and ways to watch their callbacks."""

import io
import runpy
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest

from manyfit import nag

EXAMPLE = SimpleNamespace(
    **runpy.run_path(str(Path(__file__).parents[1] / "examples/nag_example.py"))
)
PUBLISHED_X, PUBLISHED_OBJF = [0.419953, 1.284845], 0.0142298348615
INF = 1e20


def comm_with(*options):
    comm = {}
    for option in ("Initialize = e05usf", *options):
        nag.optset(option, comm)
    return comm


def solve(problem, *options, starts=None, **changes):
    """Solves `problem`, a dict of arguments, from `starts` if they are given."""
    arguments = {"ncnln": 0, "npts": 1, "nb": 1, "comm": comm_with(*options), "repeat1": True}
    if starts is not None:
        arguments |= {"npts": len(starts), "start": lambda *_: np.transpose(starts)}
    return nag.nlp_multistart_sqp_lsq(**arguments | problem | changes)


def printed(problem, *options, **changes):
    stream = io.StringIO()
    solve(problem, *options, io_manager=stream, **changes)
    return stream.getvalue()


def failure(errno, problem, *options, **changes):
    """The message of the error that solving raises."""
    with pytest.raises(nag.NagValueError) as caught:
        solve(problem, *options, **changes)
    assert caught.value.errno == errno
    return str(caught.value)


def callback(values, jacobian=None):
    """A callback that gives no more than it is asked for. NaN in `jacobian` is left unassigned."""

    def function(mode, need, x, out, nstate):
        f = np.array(values(x), float)
        if np.ndim(need):
            wanted = need > 0
        else:
            wanted = np.arange(1, len(f) + 1) == need if need > 0 else np.full(len(f), True)
        if mode and jacobian:
            known = np.array(jacobian(x), float)
            np.copyto(out, known, where=~np.isnan(known) & wanted[:, None])
        return None if mode == 1 else np.where(wanted, f, 1e300)

    return function


def spied(problem):
    """The problem, and the list in which its callbacks then record their calls."""
    calls = []

    def spy(name):
        def function(mode, need, x, out, nstate):
            calls.append(
                SimpleNamespace(
                    name=name, mode=mode, need=need, x=x, on_entry=out.copy(), nstate=nstate
                )
            )
            return problem[name](mode, need, x, out, nstate)

        return function

    return problem | {name: spy(name) for name in ("objfun", "confun") if name in problem}, calls


def first_points(calls):
    return np.array([call.x for call in calls if call.nstate and call.name == "objfun"])


def example_f(x):
    return x[0] + (0.49 - x[0]) * np.exp(-x[1] * (EXAMPLE.WEEKS - 8))


def example_fjac(x):
    decay = np.exp(-x[1] * (EXAMPLE.WEEKS - 8))
    return np.column_stack([1 - decay, (x[0] - 0.49) * (EXAMPLE.WEEKS - 8) * decay])


def example_c(x):
    return [0.49 * x[1] - x[0] * x[1]]


def example_cjac(x):
    return np.array([[-x[1], 0.49 - x[0]]])


HS57 = {
    "ncnln": 1,
    "bl": EXAMPLE.BL,
    "bu": EXAMPLE.BU,
    "y": EXAMPLE.Y,
    "a": EXAMPLE.A,
    "objfun": callback(example_f, example_fjac),
    "confun": callback(example_c, example_cjac),
}
#: The minimum is at (1, 1).
ROSENBROCK = {
    "bl": [-INF] * 2,
    "bu": [INF] * 2,
    "y": [0, 1],
    "objfun": callback(
        lambda x: [10 * (x[1] - x[0] ** 2), x[0]], lambda x: [[-20 * x[0], 10], [1, 0]]
    ),
}
#: F′ = 2x³ − 1.91x − 0.09 = (x − 1)(2x² + 2x + 0.09), so there are two minima.
WELLS = {
    "bl": [-2],
    "bu": [2],
    "y": [1, 0.3],
    "objfun": callback(lambda x: [x[0] ** 2, 0.3 * x[0]], lambda x: [[2 * x[0]], [0.3]]),
}
WELLS_MINIMA = [1, -(1 + np.sqrt(0.82)) / 2]


def nearest(y, bl, bu, **more):
    """The problem of the point nearest to `y`."""
    objfun = callback(lambda x: x, lambda x: np.eye(len(x)))
    return {"y": y, "bl": bl, "bu": bu, "objfun": objfun, **more}


CIRCLE = {"ncnln": 1, "confun": callback(lambda x: [x @ x], lambda x: [2 * x])}
