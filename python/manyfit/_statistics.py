"""Intervals and bands: the problem that a result keeps for them, and their arguments."""

from __future__ import annotations

import reprlib
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from . import _core, _pickling
from ._inputs.arrays import real_array, real_number
from ._inputs.settings import Settings
from ._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from ._status import counted, warn

if TYPE_CHECKING:
    from ._fits import Fits

Spec = TypeVar("Spec", FunctionSpec, ParametersSpec, ProblemSpec)

# Costs that differ by less than this share are the same.
_SAME_COST = 1e-6
# The settings that describe the problem. The others steer one search.
_LASTING = (
    "function_precision",
    "difference_interval",
    "central_difference_interval",
    "linear_feasibility_tolerance",
    "nonlinear_feasibility_tolerance",
)


class Profile(NamedTuple):
    value: float
    interval: tuple[float, float]
    #: The cost at the ends.
    threshold: float
    #: The distance to the ends if the model were linear.
    linear_reach: float
    #: The values that were tried, each with the least cost there.
    points: list[tuple[float, float]]
    #: A cost below the fit's, and the parameters there.
    better: tuple[float, list[float]] | None


class Posed(NamedTuple):
    """The problem behind a result."""

    problem: ProblemSpec
    y: Array | None
    settings: Settings

    @classmethod
    def of(cls, problem: ProblemSpec, y: Array | None, settings: Settings) -> Posed:
        return cls(problem, y, {key: settings[key] for key in _LASTING if key in settings})

    def profiles(
        self, estimate: _core.Estimate, quantities: Sequence[str], level: Any, extra: int
    ) -> list[Profile]:
        """Each has `extra` points on either side, for a picture."""
        if not all(f.program or f.values for f in self.problem.functions()):
            raise TypeError(
                "an interval needs the functions of the model and its constraints, which did not "
                "survive pickling: fit again, or define them at the top of a module"
            )
        with np.errstate(all="ignore"):
            found = estimate.profiles(*self, quantities, real_number("level", level), extra)
        profiles = [Profile(*fields) for fields in found]
        if better := min((p.better for p in profiles if p.better), default=None):
            p0 = dict(zip(self.problem.parameters.names, better[1], strict=True))
            warn(
                f"profiling found a lower cost, {better[0]:.8g}, so this fit is not the best and "
                f"its intervals mean little: fit again with p0={p0}"
            )
        return profiles

    def save(self) -> dict[str, Any]:
        """Plain data. A function that was compiled is not needed again."""
        problem = self.problem.portable()
        return {
            "problem": problem._asdict()
            | {
                "parameters": problem.parameters._asdict(),
                "model": _save_function(problem.model),
                "nonlinear": [(_save_function(f), limits) for f, limits in problem.nonlinear],
            },
            "y": self.y,
            "settings": self.settings,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Posed:
        """A function that is gone leaves neither program nor callbacks."""
        stored = state["problem"]
        parts = {
            "parameters": _spec_of(ParametersSpec, stored["parameters"]),
            "model": _restore_function(*stored["model"]),
            "nonlinear": [(_restore_function(*f), limits) for f, limits in stored["nonlinear"]],
        }
        return cls(_spec_of(ProblemSpec, stored | parts), state["y"], state["settings"])


def _save_function(function: FunctionSpec) -> tuple[dict[str, Any], bytes | None]:
    callbacks = {"values": function.values, "jacobian": function.jacobian}
    stored = None if function.program else _pickling.try_dumps(callbacks)
    return function._asdict() | dict.fromkeys(callbacks), stored


def _restore_function(plain: dict[str, Any], callbacks: bytes | None) -> FunctionSpec:
    return _spec_of(FunctionSpec, plain | (_pickling.try_loads(callbacks) or {}))


def _spec_of(kind: type[Spec], fields: dict[str, Any]) -> Spec:
    """Fields that a spec has lost since are dropped, and new ones take their defaults."""
    return kind(**{key: fields[key] for key in kind._fields if key in fields})


def check_formula(name: str, formula: Any) -> str:
    if not isinstance(formula, str):
        raise TypeError(
            f"{name} is {reprlib.repr(formula)}, but must be a string: the name of a parameter, "
            "or a formula in them such as 'log(2)*tau'"
        )
    return formula


def scatter_of(
    kind: Any, sigma: Any, shape: tuple[int, ...], is_weighted: bool, has_counts: bool
) -> tuple[Array | None, bool]:
    """The noise that a band takes in: a sigma for each point, or that of counts, or none."""
    if kind not in ("confidence", "prediction"):
        raise ValueError(f"kind is {kind!r}, but must be 'confidence' or 'prediction'")
    if kind == "confidence":
        return None, False
    if has_counts:
        if sigma is not None:
            raise ValueError("a band of counts takes no sigma, since the model gives their noise")
        return None, True
    if sigma is None and is_weighted:
        raise ValueError("the fit was weighted, so its prediction band needs sigma at x")
    given = real_array("sigma", 1.0 if sigma is None else sigma)
    if not (given >= 0).all():
        raise ValueError("sigma must be a standard deviation at each x: not negative, and not NaN")
    try:
        return np.broadcast_to(given, shape).flatten(), False
    except ValueError:
        raise ValueError(
            f"sigma has shape {given.shape}, but the model has shape {shape} on this x"
        ) from None


def band_about(
    estimate: _core.Estimate,
    curve: Array,
    jacobian: Array,
    level: Any,
    scatter: tuple[Array | None, bool],
) -> tuple[Array, Array]:
    """A complex curve has a band for its real part, and one for its imaginary part."""
    if np.iscomplexobj(curve):
        real = band_about(estimate, curve.real, jacobian.real, level, scatter)
        imag = band_about(estimate, curve.imag, jacobian.imag, level, scatter)
        return real[0] + 1j * imag[0], real[1] + 1j * imag[1]
    level = real_number("level", level)
    lower, upper = estimate.band(curve.flatten(), jacobian.flatten(), level, *scatter)
    return lower.reshape(curve.shape), upper.reshape(curve.shape)


def ask_batch(fits: Fits, quantity: str | None, level: Any) -> tuple[Array, Array]:
    """The ends of intervals, or with no `level` values and errors, along a last axis.

    No `quantity` stands for each parameter.
    """
    if fits._joint:
        return fits._joint.answer(fits.names, fits.values, quantity, level)
    found = fits._again({"question": (quantity, level)})
    differs = ~np.isclose(found.cost, fits.cost, rtol=_SAME_COST, atol=0)
    # A fit that is exact has a cost that is all rounding, and errors to match.
    is_noisy = (fits._results.stderr > _SAME_COST * np.abs(fits.values)).any(axis=-1)
    if count := int(np.sum(differs & is_noisy & fits.success)):
        warn(
            f"another cost than the stored one was found for {counted(count, 'curve')}: either "
            "that fit is not the best, or its data have changed since fit_many"
        )
    return found.values, found.stderr
