"""The call with no guess, against SciPy's `curve_fit` started at the truth."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import partial
from typing import Any

import numpy as np
from scipy import integrate, optimize

import manyfit as mf
import native_peers
import workloads
from models import Array
from report import Row, cost_faults, speedup
from search_workloads import HELD_OUT, PEAK, TUNED, Blind
from timing import Plan
from workloads import PEAK_START, SAME_COST

FROM_TRUTH = "SciPy `curve_fit` from the truth"
# The required ratio, and the aim.
TARGETS = {
    "decay": (20, 100),
    "wandering": (15, 60),
    "spots": (15, 60),
    "ivim": (15, 60),
    "ringdown": (7, 25),
    "sparse": (4, 15),
    "doublet": (1.5, 6),
}


def blind(plan: Plan) -> Iterator[Row]:
    for name, problem in TUNED.items():
        targets = dict(zip(("required", "aim"), TARGETS.get(name, ()), strict=False))
        yield from _batch(plan, f"`{name}`", problem, **targets)


def unseen(plan: Plan) -> Iterator[Row]:
    for name, problem in HELD_OUT.items():
        yield from _batch(plan, f"`{name}`, not tuned on", problem)


def moonshot(plan: Plan) -> Iterator[Row]:
    """`peaks` is the one batch for which there is a TinySolver program."""
    batch = workloads.peaks(plan.size(20_000, 2000))
    ours, theirs = plan.alternate(
        lambda: mf.fit_many(workloads.PEAK, batch.x, batch.y, threads=1),
        lambda: native_peers.tiny_solver(batch),
    )
    yield speedup(
        "`peaks` with no guess, per curve",
        "Ceres TinySolver from a good guess",
        ours.seconds / len(batch.y),
        theirs.seconds / len(batch.y),
        aim=1,
        faults=cost_faults(ours.result.cost.mean(), batch.costs(theirs.result[0]).mean()),
    )


def awkward(plan: Plan) -> Iterator[Row]:
    """What gaps, bounds, a loss, weights and a curve's own x add to the time of a plain batch."""
    batch, rng = workloads.peaks(plan.size(20_000, 2000)), np.random.default_rng(1)
    x, y = batch.x, batch.y
    holed = np.where(rng.random(y.shape) < 0.05, np.nan, y)
    kinds: dict[str, tuple[dict[str, Any], float | None]] = {
        "gaps": ({"y": holed, "nan_policy": "omit"}, 1.5),
        "a bound active on a third": (
            {"bounds": {"c": (np.quantile(batch.truth[:, 3], 1 / 3), 9)}},
            1.6,
        ),
        "`soft_l1`": ({"loss": "soft_l1", "f_scale": 0.05}, 3.5),
        "weights": ({"sigma": rng.uniform(0.04, 0.06, y.shape)}, None),
        "their own x": ({"x": x + rng.uniform(-0.01, 0.01, y.shape)}, None),
    }
    for call, start in [("`starts=1`", {"p0": PEAK_START, "starts": 1}), ("no guess", {})]:
        plain = {"x": x, "y": y, "threads": 1} | start
        calls = [partial(mf.fit_many, workloads.PEAK, **plain | more) for more, _ in kinds.values()]
        first, *others = plan.alternate(partial(mf.fit_many, workloads.PEAK, **plain), *calls)
        for (kind, (_, most)), timed in zip(kinds.items(), others, strict=True):
            failures = np.count_nonzero(~timed.result.success)
            yield Row(
                f"time of `peaks` with {kind}, {call}",
                "the plain batch",
                timed.seconds / first.seconds,
                f"{np.median(timed.seconds) / len(y) * 1e6:.3g} µs",
                f"{np.median(first.seconds) / len(y) * 1e6:.3g} µs",
                required=most if start else None,
                at_most=True,
                faults=[f"manyfit reports {failures} failures"] if failures else [],
            )


def long(plan: Plan) -> Iterator[Row]:
    """One `fit` of a long curve."""
    turns = 2 * np.pi * 1000
    cases = [
        ("a peak", f"{PEAK} + c", 1_000_000, {"a": 2, "m": 0.43, "s": 0.08, "c": 0.3}, 1, 4),
        (
            "a damped sine of 1,000 cycles",
            "a*exp(-x/tau)*sin(w*x + p) + c",
            100_000,
            {"a": 2, "tau": 0.4, "w": turns, "p": 0.7, "c": 0.3},
            0.1,
            1,
        ),
    ]
    for name, formula, rows, truth, required, aim in cases:
        x = {"x": np.linspace(0, 1, rows)}
        problem = Blind(formula, x, {key: (v, v) for key, v in truth.items()}, 0.1)
        values, y = problem.draw(1)
        ours, theirs = plan.alternate(
            partial(mf.fit, formula, x, y[0], threads=1), partial(_from_truth, problem, values, y)
        )
        yield speedup(
            f"one `fit` of {name}, {rows:,} points, no guess",
            FROM_TRUTH,
            ours.seconds,
            theirs.seconds,
            required=required,
            aim=aim,
            faults=cost_faults(ours.result.cost, problem.costs(theirs.result, y)[0]),
        )


def drop_in(plan: Plan) -> Iterator[Row]:
    """`manyfit.curve_fit` at its defaults, with the same `p0` as SciPy's."""
    batch = workloads.peaks(plan.size(200, 40))
    # A trace is kept for as long as x stays the same.
    shifts = np.arange(len(batch.y))[:, None]
    for name, grids, targets in [
        ("with `p0`", batch.x + 0 * shifts, {"required": 0.7, "aim": 1.5}),
        ("with `p0` and a new x each time", batch.x + 1e-12 * shifts, {}),
    ]:

        def fit_all(curve_fit: Callable[..., Any], grids: Array = grids) -> Array:
            pairs = zip(grids, batch.y, strict=True)
            return np.array([curve_fit(batch.model, x, y, PEAK_START)[0] for x, y in pairs])

        ours, theirs = plan.alternate(
            partial(fit_all, mf.curve_fit), partial(fit_all, optimize.curve_fit)
        )
        yield speedup(
            f"one default `curve_fit` of 64 points, {name}",
            "SciPy `curve_fit`",
            ours.seconds / len(batch.y),
            theirs.seconds / len(batch.y),
            faults=cost_faults(batch.costs(ours.result).mean(), batch.costs(theirs.result).mean()),
            **targets,
        )


def costly(plan: Plan) -> Iterator[Row]:
    """Calls of a model that solves an ODE, from a good guess."""
    t, calls = np.linspace(0, 12, 40), [0]

    def product(t: Array, start: float, rise: float, fall: float) -> Array:
        calls[0] += 1
        flow = lambda y, _: (-rise * y[0], rise * y[0] - fall * y[1])  # noqa: E731
        states: Array = integrate.odeint(flow, (start, 0), t, rtol=1e-10, atol=1e-12)
        return states[:, 1]

    def count(curve_fit: Callable[..., Any], y: Array) -> int:
        calls[0] = 0
        curve_fit(product, t, y, (2.4, 1, 0.25))
        return calls[0]

    rng, clean = np.random.default_rng(0), product(t, 2, 1.2, 0.3)
    curves = [clean + rng.normal(0, 0.02, t.size) for _ in range(plan.size(20, 4))]
    ours, theirs = (
        np.array([count(f, y) for y in curves]) for f in (mf.curve_fit, optimize.curve_fit)
    )
    yield Row(
        "calls of an ODE model with a good `p0`",
        "SciPy `curve_fit`",
        ours / theirs,
        f"{np.median(ours):.0f}",
        f"{np.median(theirs):.0f}",
        required=25,
        at_most=True,
    )


def _batch(plan: Plan, name: str, problem: Blind, **targets: float) -> Iterator[Row]:
    """SciPy is timed on the first curves only, but gives the cost to reach for all."""
    truth, y = problem.draw(plan.size(20_000 if targets else 5000, 1000), seed=1)
    sample = plan.size(300, 50)
    # Some curves of pure noise have no minimum. The row below counts those that matter.
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", mf.FitWarning)
        ours, theirs = plan.alternate(
            lambda: mf.fit_many(
                problem.formula, problem.x, y, bounds=problem.bounds or None, threads=1
            ),
            lambda: _from_truth(problem, truth[:sample], y[:sample]),
        )
    yield speedup(
        f"{name}, no guess, per curve",
        FROM_TRUTH,
        ours.seconds / len(y),
        theirs.seconds / sample,
        **targets,
    )

    needed = truth[:, 0] != 0
    reached = problem.costs(_from_truth(problem, truth[needed], y[needed], within=True), y[needed])
    solved = ~(problem.costs(ours.result.values, y)[needed] > reached * (1 + SAME_COST))
    solved &= np.isfinite(ours.result.cost[needed])
    yield Row(
        f"{name}, curves solved",
        FROM_TRUTH,
        100 * solved.mean(),
        f"{solved.sum()} of {len(solved)}",
        unit="%",
        required=99.9 if targets else None,
    )


def _from_truth(problem: Blind, truth: Array, y: Array, within: bool = False) -> Array:
    """SciPy's answers, or NaN. If `within`, one that leaves the bounds is fitted again."""
    function, found = problem.function, np.full(truth.shape, np.nan)
    box = np.transpose([problem.bounds.get(name, (-np.inf, np.inf)) for name in problem.truths])
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        for k, (start, curve) in enumerate(zip(truth, y, strict=True)):
            with suppress(RuntimeError):
                found[k] = optimize.curve_fit(function, None, curve, start)[0]
            if (
                within
                and problem.bounds
                and not np.all((box[0] <= found[k]) & (found[k] <= box[1]))
            ):
                found[k] = optimize.curve_fit(function, None, curve, start, bounds=box)[0]
    return found
