"""One joint fit of a batch, in which some parameters have one value for all curves."""

from __future__ import annotations

import re
import reprlib
from collections.abc import Callable, Iterable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .. import _compile, _core
from .._compile.callbacks import faults_of
from .._inputs.arrays import real_number
from .._inputs.data import Data
from .._inputs.settings import Settings
from .._result import Fit, backend_of, fit_of
from .._run.executor import until
from .._run.memory import check_memory
from .._run.solve import check_defined
from .._spec import Array, CurvesSpec, FunctionSpec, ParametersSpec, ProblemSpec
from .._statistics import Posed, Profile
from .._status import Status, warn
from .chunks import Batch, Results
from .curves import Curves, Indices
from .request import Request

# Each rival minimum costs a fit of all curves, so beyond this many they are found only on request.
_FEW_CURVES = 256
_RIVALS = 10

_ONLY_SHARED = (
    "in a joint fit only the shared parameters have profile intervals: use fits.shared.interval "
    "for those, and stderr or derive for a curve's own"
)


def check_names(shared: Any, names: tuple[str, ...], executor: Any) -> tuple[str, ...]:
    """The names of the shared parameters; none for an ordinary batch."""
    if shared is None:
        return ()
    listed = (
        list(shared) if isinstance(shared, Iterable) and not isinstance(shared, str) else [shared]
    )
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(
            f"shared is {reprlib.repr(shared)}, but must list names of parameters, out of "
            f"{', '.join(names)}"
        )
    if unknown := [name for name in listed if name not in names]:
        raise ValueError(f"shared names {unknown[0]!r}, but the parameters are {', '.join(names)}")
    if listed and executor is not None:
        raise ValueError(
            "a fit with shared parameters passes over all curves at every step, so it runs on this "
            "process's threads: leave out executor"
        )
    # A set has no order of its own.
    return tuple(sorted(listed, key=names.index) if isinstance(shared, set | frozenset) else listed)


def default_keep(shared: tuple[str, ...], count: int) -> int:
    return _RIVALS if shared and count <= _FEW_CURVES else 1


class Joint(NamedTuple):
    """What a joint fit adds to the arrays of a batch."""

    fit: Fit
    #: For each curve in C order, the covariances of its own parameters with all.
    own_covariance: Array

    def covariance(self, names: tuple[str, ...], k: int) -> Array:
        """That of all parameters of curve `k`."""
        shared = [names.index(name) for name in self.fit.names]
        own = [j for j in range(len(names)) if j not in shared]
        covariance = np.empty((len(names), len(names)))
        covariance[np.ix_(shared, shared)] = self.fit.covariance
        covariance[own], covariance[:, own] = self.own_covariance[k], self.own_covariance[k].T
        return covariance

    def curve(self, request: Request, k: int, data: Data, values: Array) -> Fit:
        """Curve `k` at its `values`, with its joint errors."""
        names, shared, limits = request.model.names, self.fit, request.parameters_of(k)
        lower, upper = list(limits.lower), list(limits.upper)
        for j in map(names.index, shared.names):
            lower[j] = upper[j] = float(values[j])
        there: dict[str, Any] = {"start_points": values, "major_iteration_limit": 0}
        fit = request.fit_one(k, data, limits._replace(lower=lower, upper=upper), **there)
        if fit.backend != "compiled":  # differences leave out a parameter that is held
            fit.jacobian = lambda: request.fit_one(k, data, **there).jacobian
        fit.covariance = self.covariance(names, k)
        errors = zip(names, np.diag(fit.covariance), strict=True)
        fit.undetermined = tuple(name for name, e in errors if e == np.inf and shared.dof)
        fit._held = {n: why for n, why in fit._held.items() if n not in shared.names} | shared._held
        fit.active += [label for label in shared.active if label not in fit.active]
        fit.multipliers |= shared.multipliers
        fit._posed = _OneOfMany(*fit._posed) if fit._posed else None
        return fit

    def attach(self, request: Request | None, values: Array) -> None:
        """Lets the shared parameters be profiled, given all curves' `values`."""
        self.fit._posed = _AllCurves.of_batch(request, values)

    def answer(
        self, names: tuple[str, ...], values: Array, quantity: str | None, level: float | None
    ) -> tuple[Array, Array]:
        """For each curve the ends of intervals, or with no `level` values and errors, along a last
        axis. No `quantity` stands for each parameter."""
        rows, shared = values.reshape(-1, len(names)), self.fit
        is_fitted = ~np.isnan(rows[:, 0])
        pairs = np.full((len(rows), len(names), 2), np.nan)
        if level is None:
            assert quantity is not None
            for k in np.flatnonzero(is_fitted).tolist():
                covariance = self.covariance(names, k).reshape(-1)
                estimate = _core.Estimate(names, rows[k].tolist(), covariance, 0.0, 0, 0, True)
                pairs[k] = estimate.derive(quantity)
        else:
            words = set(names if quantity is None else re.findall(r"\w+", quantity))
            if words & set(names) - set(shared.names):
                raise ValueError(_ONLY_SHARED)
            pairs[is_fitted] = [
                shared.interval(q, level) for q in ([quantity] if quantity else names)
            ]
        pairs = pairs.reshape(*values.shape[:-1], *pairs.shape[1:])
        return pairs[..., 0], pairs[..., 1]


class _OneOfMany(Posed):
    """The problem of one curve of a joint fit, which alone would give other intervals."""

    def profiles(
        self, estimate: _core.Estimate, quantities: Sequence[str], level: Any, extra: int
    ) -> list[Profile]:
        raise ValueError(_ONLY_SHARED)

    def save(self) -> dict[str, Any]:
        return {}


class _AllCurves(_OneOfMany):
    """The problem of the shared parameters. It is pickled only as a part of its batch."""

    request: Request | None
    values: Array

    @classmethod
    def of_batch(cls, request: Request | None, values: Array) -> _AllCurves:
        nothing = ProblemSpec(ParametersSpec((), [], [], []), FunctionSpec(0, [], None))
        posed = cls(*Posed.of(nothing, None, request.settings if request else {}))
        posed.request, posed.values = request, values.reshape(-1, values.shape[-1])
        return posed

    def profiles(
        self, estimate: _core.Estimate, quantities: Sequence[str], level: Any, extra: int
    ) -> list[Profile]:
        if self.request is None:
            raise TypeError("the model or the data of this batch did not survive pickling")
        with np.errstate(all="ignore"):
            parts = _parts_of(self.request.batch(), self.request.curves)
            values = self.values[_places_of(parts)].reshape(-1)
            settings = self.settings | {"threads": self.request.settings.get("threads")}
            inquiry = quantities, real_number("level", level), extra
            pairs = [(part.problem, part.curves) for part in parts]
            found = _core.shared_profiles(pairs, estimate, values, settings, *inquiry)
        profiles = [Profile(*fields) for fields in found]
        if better := min((p.better for p in profiles if p.better), default=None):
            warn(
                f"profiling found a lower cost, {better[0]:.8g}, so this fit is not the best and "
                f"its intervals mean little: fit again with the shared parameters at {better[1]}"
            )
        return profiles


class _Part(NamedTuple):
    """Curves that are posed together."""

    places: Indices
    problem: ProblemSpec
    curves: CurvesSpec


def _parts_of(batch: Batch, curves: Curves) -> list[_Part]:
    places = np.arange(curves.count)
    if batch.afresh is None:
        return [_Part(places[place], *batch.pose(chunk)) for place, chunk in curves.chunks()]
    posed = (batch.pose_afresh(curves.one(k)) for k in range(curves.count))
    return [
        _Part(places[k : k + 1], *pose(batch.afresh.compile))
        for k, pose in enumerate(posed)
        if pose is not None
    ]


def _places_of(parts: list[_Part]) -> Indices:
    return np.concatenate([np.arange(0), *(part.places for part in parts)])


def solve(
    request: Request,
    batch: Batch,
    names: tuple[str, ...],
    results: Results,
    report: Callable[[int, int], object] | None,
) -> tuple[Joint, BaseException | None, bool]:
    """Fills `results`. Also returns the exception that cut the fit short, if any, and
    whether each curve's own program holds at its answer."""
    rows, flat = batch.problem.model.rows, results.flat()
    no_data = CurvesSpec(np.full(rows, np.nan), None, None, None, None, None, False)
    parts = _parts_of(batch, request.curves)
    first = parts[0].problem if parts else batch.problem

    def run(watched: ProblemSpec, settings: Settings) -> tuple[dict[str, Any], Any]:
        pairs = [
            (watched if part.problem is first else part.problem, part.curves) for part in parts
        ]
        settings = until(batch.deadline, settings)
        return _core.fit_shared(pairs or [(watched, no_data)], names, settings, report)

    check_memory(first, batch.settings)
    found, error, cut_short = _compile.patiently(run, first, batch.settings)
    if cut_short is not None:
        found["message"] += " The search was cut short, as calls far from p0 took too long."
    if faults := next((f for part in parts for f in faults_of(part.problem) if f.count), None):
        found["message"] += f" {faults.describe()}"
    if found["status"] == Status.NOT_FINITE and (batch.afresh or not batch.layout):
        check_defined(first, True)

    places = _places_of(parts)
    count, n = len(places), len(first.parameters.names)
    values, stderr, cost, status = (
        array[: count * k] for array, k in zip(found["curves"], (n, n, 1, 1), strict=True)
    )
    flat.status.fill(Status.BAD_DATA)
    flat.store(places, Results(values.reshape(count, n), stderr.reshape(count, n), cost, status))
    own = np.full((len(flat.cost), n - len(names), n), np.nan)
    own[places] = found["own_covariance"][: count * (n - len(names)) * n].reshape(
        count, *own.shape[1:]
    )

    backends = {backend_of(part.problem) for part in parts} or {backend_of(first)}
    fit = _fit_of(
        first, batch.settings, found | {"residuals": _in_order(parts, found["residuals"])}, names
    )
    fit.backend = "compiled" if backends == {"compiled"} else "python"
    answered = [part for part in parts if batch.afresh and np.isfinite(flat.cost[part.places[0]])]
    is_faithful = error is not None or all(
        _compile.is_faithful(part.problem, flat.values[part.places[0]]) for part in answered
    )
    joint = Joint(fit, own)
    joint.attach(request, results.values)
    return joint, error, is_faithful


def _in_order(parts: list[_Part], residuals: Array) -> Array:
    """Those of the points that were fitted, curve after curve in C order."""
    places = _places_of(parts)
    if (np.diff(places) < 0).any():
        owners = np.concatenate([np.repeat(part.places, part.problem.model.rows) for part in parts])
        residuals = residuals[np.argsort(owners, kind="stable")]
    is_gap = np.isnan(residuals)
    return residuals[~is_gap] if is_gap.any() else residuals


def _fit_of(
    problem: ProblemSpec, settings: Settings, found: dict[str, Any], names: tuple[str, ...]
) -> Fit:
    """The `Fit` of the shared parameters, which has no model of its own and so no Jacobian."""
    whole = problem.parameters
    places = [list(whole.names).index(name) for name in names]
    lower, upper, guess = (
        [side[j] for j in places] for side in (whole.lower, whole.upper, whole.guess)
    )
    reduced = problem._replace(parameters=ParametersSpec(names, lower, upper, guess))
    return fit_of(reduced, settings, found | {"jacobian": np.empty((0, len(names)))}, None, None)
