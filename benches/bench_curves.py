"""`peaks` and `ringdown`: processor time per curve, at the same cost."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import calls
import manyfit as mf
import native_peers
import scipy_peers
import workloads
from report import Row, cost_faults, speedup
from timing import Plan
from workloads import PEAK, PEAK_START, RINGDOWN, RINGDOWN_BOUNDS, SAME_COST, Batch

CURVE_FITS = [("SciPy `curve_fit`", False), ("SciPy `curve_fit`, exact Jacobian", True)]


def peaks(plan: Plan) -> Iterator[Row]:
    """The slower peers fit only the first curves, and costs are compared on those."""
    batch, sample = (workloads.peaks(n) for n in plan.size((100_000, 1000), (5000, 100)))
    peers = [
        ("Ceres TinySolver", partial(native_peers.tiny_solver, batch), 1, 2),
        ("cminpack `lmder1`", partial(native_peers.lmder1, batch), None, None),
        *(
            (name, partial(scipy_peers.curve_fit, sample, tuned), 80, 170)
            for name, tuned in CURVE_FITS
        ),
    ]
    ours, *others = plan.alternate(
        lambda: calls.fit_peaks(batch.x, batch.y), *(call for _, call, _, _ in peers)
    )
    costs, evaluations = batch.costs(ours.result.values), _evaluations(sample)
    for (name, _, required, aim), theirs in zip(peers, others, strict=True):
        values, peer_evaluations = theirs.result
        count = len(values)
        yield speedup(
            "`peaks`, per curve",
            name,
            ours.seconds / len(costs),
            theirs.seconds / count,
            required=required,
            aim=aim,
            notes=f"evaluations a curve {evaluations:.1f} against {peer_evaluations / count:.1f}",
            faults=cost_faults(costs[:count].mean(), batch.costs(values).mean())
            + _failures(ours.result.success),
        )


def single(plan: Plan) -> Iterator[Row]:
    """A call for each curve, with the formula given as text every time."""
    batch = workloads.peaks(plan.size(200, 40))
    count = len(batch.y)
    ours, *others = plan.alternate(
        lambda: [calls.fit_peak(batch.x, y) for y in batch.y],
        *(partial(scipy_peers.curve_fit, batch, tuned) for _, tuned in CURVE_FITS),
    )
    cost = batch.costs(np.array([fit.values for fit in ours.result])).mean()
    for (name, _), theirs in zip(CURVE_FITS, others, strict=True):
        yield speedup(
            "one `peaks` curve through `fit`",
            name,
            ours.seconds / count,
            theirs.seconds / count,
            required=2,
            aim=5,
            faults=cost_faults(cost, batch.costs(theirs.result[0]).mean())
            + _failures([fit.success for fit in ours.result]),
        )


def ringdown(plan: Plan) -> Iterator[Row]:
    batch, sample = (workloads.ringdown(n) for n in plan.size((2000, 8), (100, 1)))
    reached = batch.costs(scipy_peers.ringdown_from_truth(batch)) * (1 + SAME_COST)
    settings = {"bounds": RINGDOWN_BOUNDS, "threads": 1}
    ours, theirs = plan.alternate(
        lambda: mf.fit_many(RINGDOWN, batch.x, batch.y, **settings),
        lambda: scipy_peers.differential_evolution(sample),
    )
    values, peer_evaluations = theirs.result
    count = len(values)
    solved = batch.costs(ours.result.values) <= reached
    peer_solved = batch.costs(values) <= reached[:count]
    evaluations = np.mean(
        [mf.fit(RINGDOWN, batch.x, y, **settings).n_evaluations for y in sample.y]
    )
    yield speedup(
        "`ringdown`, per curve",
        "SciPy `differential_evolution`",
        ours.seconds / len(solved),
        theirs.seconds / count,
        required=100,
        notes=f"evaluations a curve {evaluations:.0f} against {peer_evaluations / count:.0f}",
    )
    yield Row(
        "`ringdown`, curves solved",
        "SciPy `differential_evolution`",
        100 * solved.sum() / len(solved),
        f"{solved.sum()} of {len(solved)}",
        f"{peer_solved.sum()} of {count}",
        unit="%",
        required=99.9,
    )


def model(plan: Plan) -> Iterator[Row]:
    """The floor under `peaks`. One call of manyfit covers many curves, laid end to end."""
    batch, compiled = workloads.peaks(4096), mf.Model(PEAK)
    count = 256  # curves whose Jacobians stay in the cache
    x = np.tile(batch.x, count)
    values, jacobian, theirs = plan.alternate(
        lambda: compiled(x, *PEAK_START),
        lambda: compiled.jacobian(x, *PEAK_START),
        lambda: native_peers.evaluate_peaks(batch),
    )
    for name, ours in [("`Model()`", values), ("`Model.jacobian()`", jacobian)]:
        yield speedup(
            f"{name} of `peaks`, per 64 points",
            "residuals and Jacobian in C++",
            ours.seconds / count,
            theirs.seconds / len(batch.y),
            notes="manyfit's time includes filling a new array",
        )


def _evaluations(batch: Batch) -> float:
    """`Fits` keeps no count, but an index repeats the fit, with one more for its errors."""
    fits = calls.fit_peaks(batch.x, batch.y)
    return float(np.mean([fits[k].n_evaluations for k in range(len(batch.y))])) - 1


def _failures(success: list[bool]) -> list[str]:
    failures = len(success) - np.count_nonzero(success)
    return [f"manyfit reports {failures} failures"] if failures else []
