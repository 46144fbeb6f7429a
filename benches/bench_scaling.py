"""How time and memory grow with the points, the parameters and the curves."""

import time
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

import calls
import manyfit as mf
import memory
import scipy_peers
import workloads
from report import Row, cost_faults, duration, number, speedup
from timing import Plan

# On an exponent of growth, for noise and for data that outgrows a cache.
ALLOWANCE = 0.15


def scaling(plan: Plan) -> Iterator[Row]:
    """JᵀJ takes m n² operations, and J takes m n numbers."""
    sizes = plan.size([256, 4096, 65_536, 1_000_000], [256, 8192, 65_536])
    yield from _growth(plan, "m", {m: (m, 1) for m in sizes}, time_power=1)
    rows, groups = plan.size((16_384, [1, 2, 4, 10]), (4096, [1, 4, 10]))
    yield from _growth(plan, "n", {9 * g: (rows, g) for g in groups}, time_power=2)


def _growth(
    plan: Plan, symbol: str, shapes: dict[int, tuple[int, int]], time_power: int
) -> Iterator[Row]:
    """One local solve of `mixture` at each size. An exponent is that between the two largest."""
    problems = [workloads.mixture(*shape) for shape in shapes.values()]
    solves = plan.alternate(
        *(
            partial(calls.multistart, p, workloads.rough_guess(p)[None], model=mf.Model(p.formula))
            for p in problems
        )
    )
    times, megabytes = [], []
    for (size, (rows, groups)), problem, solve in zip(
        shapes.items(), problems, solves, strict=True
    ):
        fit = solve.result
        with TemporaryDirectory() as folder:
            np.save(path := Path(folder, "data.npy"), [problem.x, problem.y])
            megabytes.append(memory.in_child(memory.of_mixture, path, groups))
        times.append(solve.seconds / fit.n_iterations)
        # The truth is feasible, so the minimum is no higher.
        solved = fit.success and problem.cost(fit.values) <= problem.cost(problem.near_best)
        yield Row(
            f"`mixture`, m = {rows:,}, n = {9 * groups}, per iteration",
            "",
            1e9 * times[-1] / rows,
            duration(times[-1]),
            unit=" ns a point",
            notes=f"{fit.n_iterations} iterations, {fit.n_evaluations} evaluations, "
            f"peak memory {number(megabytes[-1])} MB",
            faults=[] if solved else [f"not solved at {symbol} = {size}"],
        )
    *_, smaller, larger = shapes
    for name, figures, power in [
        ("time per iteration", times, time_power),
        ("memory", megabytes, 1),
    ]:
        yield Row(
            f"`mixture`, exponent of {symbol} in {name}",
            f"{symbol} = {smaller:,} to {larger:,}",
            np.log(figures[-1] / figures[-2]) / np.log(larger / smaller),
            unit="",
            required=power + ALLOWANCE,
            aim=power,
            at_most=True,
        )


def million(plan: Plan) -> Iterator[Row]:
    """By the wall clock, on all cores, and without constraints, which SciPy's solver lacks."""
    problem = workloads.mixture(plan.size(1_000_000, 100_000))
    start = workloads.rough_guess(problem)
    cores = []

    def solve() -> mf.Fit:
        wall, processor = time.perf_counter(), time.process_time()
        fit = mf.fit(problem.formula, problem.x, problem.y, p0=start, starts=1)
        cores.append((time.process_time() - processor) / (time.perf_counter() - wall))
        return fit

    ours, theirs = plan.alternate(
        solve, lambda: scipy_peers.least_squares(problem, start), clock=time.perf_counter
    )
    fit, (values, evaluations) = ours.result, theirs.result
    costs = [
        0.5 * np.sum((problem.model(problem.x, *p) - problem.y) ** 2) for p in (fit.values, values)
    ]
    yield speedup(
        f"one solve of {len(problem.x):,} points",
        "SciPy `least_squares`, exact Jacobian",
        ours.seconds,
        theirs.seconds,
        required=5,
        notes=f"evaluations {fit.n_evaluations} against {evaluations}; "
        f"{np.median(cores):.1f} cores busy",
        faults=cost_faults(*costs),
    )


def batch(plan: Plan) -> Iterator[Row]:
    """Ten times the curves should take ten times as long, and no more working memory."""
    count = plan.size(1_000_000, 30_000)
    curves = workloads.peaks(count)
    x, y = curves.x, curves.y
    smallest, small, large = plan.alternate(
        *(partial(calls.fit_peaks, x, y[: count // share]) for share in (100, 10, 1))
    )
    yield Row(
        f"time of {count:,} `peaks` curves",
        f"{count // 10:,} curves",
        large.seconds / small.seconds,
        duration(large.seconds),
        duration(small.seconds),
        required=11,
        aim=10,
        at_most=True,
        notes=f"{count // 100:,} curves take {duration(smallest.seconds)}",
    )

    cost = large.result.cost.mean()
    # Integers count millionths, so that rounding leaves the cost as it is.
    for kind, dtype, scale, mapped in [
        ("float64", np.float64, 1, False),
        ("no guess", np.float64, 1, False),
        ("float32", np.float32, 1, False),
        ("int32", np.int32, 1e6, False),
        ("memory-mapped", np.float64, 1, True),
    ]:
        with TemporaryDirectory() as folder:
            np.save(path := Path(folder, "y.npy"), (y * scale).astype(dtype, copy=False))
            extra, mean_cost = memory.in_child(
                memory.of_peaks, x, path, mapped, scale, kind != "no guess"
            )
        yield Row(
            f"memory for {count:,} `peaks` curves, {kind}",
            "",
            extra,
            unit=" MB",
            required=100,
            at_most=True,
            notes="beyond input and output",
            faults=cost_faults(mean_cost, cost),
        )
