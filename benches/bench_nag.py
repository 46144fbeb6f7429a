"""E05USF's interface: compiled against callbacks, and what is spent around the user's functions."""

import runpy
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from manyfit import nag
from report import Row, cost_faults, duration, speedup
from timing import Plan


def e05usf(plan: Plan) -> Iterator[Row]:
    problems = {"hs57": (_hs57(), 1000), "kinetics": (_kinetics(), 300)}
    for name, (problem, full) in problems.items():
        npts, is_example = plan.size(full, full // 5), name == "hs57"
        solve = partial(_solve, problem, npts)
        calls = _record(problem, npts)
        compiled, called, own = plan.alternate(
            partial(solve, compile=True, threads=1), solve, partial(_replay, calls)
        )
        yield speedup(
            f"`{name}` through `nag`, compiled, per start",
            "its callbacks",
            compiled.seconds / npts,
            called.seconds / npts,
            required=30 if is_example else None,
            notes=f"{len(calls) / npts:.0f} calls a start",
            faults=cost_faults(compiled.result, called.result),
        )
        # The compiled run stands for the solver's share, which it has in common with this one.
        wrapper = called.seconds - own.seconds - compiled.seconds
        yield Row(
            f"`{name}` through `nag`, the wrapper, per start",
            "the user's functions",
            100 * wrapper / own.seconds,
            duration(wrapper / npts),
            duration(own.seconds / npts),
            unit="%",
            required=33 if is_example else None,
            at_most=True,
        )


def _solve(problem: dict[str, Any], npts: int, **keywords: Any) -> float:
    nag.optset("Initialize = e05usf", comm := {})
    keywords |= {"npts": npts, "nb": 1, "comm": comm, "repeat1": True}
    return float(nag.nlp_multistart_sqp_lsq(**problem, **keywords).objf[0])


Call = tuple[Callable[..., Any], tuple[Any, ...]]


def _record(problem: dict[str, Any], npts: int) -> list[Call]:
    """The calls that a run makes. They share one Jacobian, which then stays in the cache."""
    calls: list[Call] = []

    def spy(function: Callable[..., Any], scratch: dict[str, Any], *arguments: Any) -> Any:
        mode, need, x, jacobian, nstate = arguments
        calls.append((function, (mode, need, x, scratch.setdefault("", jacobian), nstate)))
        return function(*arguments)

    _solve(problem | {name: partial(spy, problem[name], {}) for name in ("objfun", "confun")}, npts)
    return calls


def _replay(calls: list[Call]) -> None:
    with np.errstate(all="ignore"):
        for function, arguments in calls:
            function(*arguments)


def _hs57() -> dict[str, Any]:
    """The example of NAG's page."""
    page = runpy.run_path(str(Path(__file__).parents[1] / "examples/nag_example.py"))
    names = {"bl": "BL", "bu": "BU", "y": "Y", "a": "A", "objfun": "objfun", "confun": "confun"}
    return {"ncnln": 1} | {argument: page[name] for argument, name in names.items()}


def _kinetics() -> dict[str, Any]:
    """Two decays with ordered rates, under a limit on the area that binds."""
    t = np.linspace(0, 10, 80)

    def objfun(mode: int, needfi: int, x: Any, fjsl: Any, nstate: int) -> Any:
        fast, slow = np.exp(-x[1] * t), np.exp(-x[3] * t)
        if mode:
            fjsl[:, 0], fjsl[:, 1] = fast, -x[0] * t * fast
            fjsl[:, 2], fjsl[:, 3] = slow, -x[2] * t * slow
        return x[0] * fast + x[2] * slow

    def confun(mode: int, needc: Any, x: Any, cjsl: Any, nstate: int) -> Any:
        if mode:
            cjsl[0] = 1 / x[1], -x[0] / x[1] ** 2, 1 / x[3], -x[2] / x[3] ** 2
        return [x[0] / x[1] + x[2] / x[3]]

    y = 3 * np.exp(-2 * t) + np.exp(-0.25 * t) + np.random.default_rng(0).normal(0, 0.02, t.size)
    limits = {"bl": [0, 0.01, 0, 0.01, 0, 0], "bu": [10, 10, 10, 10, 1e20, 5], "a": [[0, 1, 0, -1]]}
    return {"ncnln": 1, "y": y, "objfun": objfun, "confun": confun} | limits
