"""SciPy's `curve_fit`, searched globally."""

from __future__ import annotations

import math
import sys
from collections.abc import Callable
from typing import Any

import numpy as np

from . import _compile
from ._compile import constraints as _constraints
from ._compile.callbacks import Function
from ._inputs import parameters as _parameters
from ._inputs import settings as _settings
from ._inputs.arrays import real_number
from ._model import Model, resolve
from ._result import Fit
from ._run.setup import Setup, check_loss
from ._spec import Array, ParametersSpec
from ._status import FitWarning, Status, warn

# The solver is free of scales, and converges at least as tightly as these could usefully ask.
_ALREADY_MET = ("ftol", "xtol", "gtol", "x_scale")
_OURS = {
    "fixed": None,
    "constraints": None,
    "starts": None,
    "seed": 0,
    "compile": None,
    "threads": None,
    "executor": None,
    "progress": False,
    "time_limit": None,
    "options": None,
    "loss": "linear",
    "f_scale": 1.0,
    "maxfev": None,
    "max_nfev": None,
    "epsfcn": None,
    "col_deriv": False,
}
# The second derivative of each loss by the residual, given the scaled residual's square.
_CURVATURES: dict[str, Callable[[Array], Any]] = {
    "linear": np.ones_like,
    "soft_l1": lambda z: (1 + z) ** -1.5,
    "huber": lambda z: 1.0 * (z <= 1),
    "cauchy": lambda z: (1 - z) / (1 + z) ** 2,
    "arctan": lambda z: (1 - 3 * z**2) / (1 + z**2) ** 2,
}


def curve_fit(
    f: str | Function | Model,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = (-np.inf, np.inf),
    method: str | None = None,
    jac: Function | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> Any:
    """Takes the arguments of ``scipy.optimize.curve_fit``, and returns ``popt, pcov``.

    `p0` is only the first start of a global search, and decides between minima that tie.
    `maxfev` limits each local solve, and does not count differences.
    Every `method` runs the same solver. Data are checked
    whatever `check_finite` says. The keywords `fixed`, `constraints`, `starts`, `seed`, `compile`,
    `threads`, `executor`, `progress`, `time_limit` and `options` are those of `fit`.

    Raises RuntimeError if no minimum is found.
    """
    given = _keywords(kwargs)
    if isinstance(bounds, list) and len(bounds) == 2:
        bounds = tuple(bounds)  # SciPy reads it one way only.
    if hasattr(p0, "shape"):
        p0 = np.ravel(p0)  # SciPy reads even a labelled Series by position.
    model = resolve(f, xdata, _parameters.implied_count(p0, None, given["starts"]))
    names = model.names
    parameters = ParametersSpec(names, *_parameters.read(names, bounds, given["fixed"], p0))
    _check_method(method)
    settings = _settings.read(
        len(names),
        given["starts"],
        10,
        given["seed"],
        given["threads"],
        given["time_limit"],
        absolute_sigma,
        given["options"],
    )
    if limit := _evaluation_limit(given):
        settings["evaluation_limit"] = limit
    if given["epsfcn"]:
        precision = real_number("epsfcn", given["epsfcn"])
        settings["function_precision"] = max(precision, sys.float_info.epsilon)
    policy = "raise" if nan_policy is None or check_finite else nan_policy
    constraints = _constraints.listed(given["constraints"])
    jac, loss = _jacobian(jac, given["col_deriv"]), check_loss(given["loss"], given["f_scale"])
    _compile.check_keywords(given["compile"], jac)
    setup = Setup(model, parameters, constraints, loss, jac, given["compile"])
    data = setup.read(xdata, ydata, sigma, policy)
    data = data._replace(x=_in_given_form(data.x, xdata))
    fit = setup.fit(data, settings, given["executor"], given["progress"])
    rivals = [minimum for minimum in fit.minima if minimum.status is Status.CONVERGED]
    if not fit.success and rivals:
        warn(f"A local minimum is returned, though lower costs were seen. {fit.message}")
        fit = setup.fit(data, settings | {"start_points": rivals[0].values})
    if not fit.success:
        limit_note = f" (maxfev = {limit})" if fit.status is Status.EVALUATION_LIMIT else ""
        raise RuntimeError(f"Optimal parameters not found{limit_note}: {fit.message}")

    pcov = fit.covariance.copy()
    if "bound" in fit._held.values() and not constraints:
        _release_bounds(pcov, fit, absolute_sigma, given["f_scale"])
    _mark_unknown(pcov, fit)
    if not full_output:
        return fit.values, pcov
    return fit.values, pcov, {"nfev": fit.n_evaluations, "fvec": fit.residuals}, fit.message, 1


def _keywords(kwargs: dict[str, Any]) -> dict[str, Any]:
    for name, value in kwargs.items():
        is_default = value is None or (name == "verbose" and value == 0)
        if name not in _OURS and name not in _ALREADY_MET and not is_default:
            raise _Refused(f"curve_fit cannot honour {name}={value!r}: leave it out")
    return _OURS | kwargs


class _Refused(TypeError, ValueError):
    """Both, since SciPy raises either for a keyword that it does not take."""


def _evaluation_limit(given: dict[str, Any]) -> int | None:
    for name in ("maxfev", "max_nfev"):
        if given[name] and (limit := real_number(name, given[name])) != math.inf:
            if not limit >= 1:
                raise ValueError(f"{name} is {given[name]}, but must be at least 1")
            return _settings.count(name, int(limit))
    return None


def _in_given_form(x: Any, xdata: Any) -> Any:
    """SciPy hands a Series or a column on as one, so the function may count on that."""
    if not (isinstance(x, np.ndarray) and x.ndim == 1 and x.dtype == np.float64):
        return x
    if hasattr(xdata, "iloc"):
        if len(x) < len(xdata):
            return type(xdata)(x, name=xdata.name)
        return type(xdata)(x, index=xdata.index, name=xdata.name)
    return x[:, None] if np.ndim(xdata) == 2 else x


def _check_method(method: Any) -> None:
    if method not in (None, "lm", "trf", "dogbox"):
        raise ValueError(f"method is {method!r}, but must be None, 'lm', 'trf' or 'dogbox'")


def _jacobian(jac: Any, is_transposed: bool) -> Function | None:
    if isinstance(jac, str):
        if jac not in ("2-point", "3-point", "cs"):
            raise ValueError(
                f"jac is {jac!r}, but must be a function, '2-point', '3-point' or 'cs'"
            )
        return None
    if is_transposed and callable(jac):
        return lambda x, *p: np.transpose(jac(x, *p))
    return jac  # type: ignore[no-any-return]


def _release_bounds(pcov: Array, fit: Fit, absolute_sigma: bool, f_scale: float) -> None:
    """SciPy's covariance takes no notice of active bounds."""
    held = np.array([fit._held.get(name, "") for name in fit.names])
    free = np.flatnonzero(held != "fixed")
    dof = len(fit.residuals) - len(free)
    with np.errstate(all="ignore"):
        curvature = _CURVATURES[fit._loss]((fit.residuals / f_scale) ** 2)
        jacobian = fit.jacobian[:, free] * np.sqrt(np.maximum(curvature, 0))[:, None]
        norms = np.linalg.norm(jacobian, axis=0)
        jacobian /= norms
    is_determined = np.isfinite(jacobian).all() and np.linalg.matrix_rank(jacobian) == len(free)
    if is_determined and (dof > 0 or absolute_sigma):
        roots = np.linalg.pinv(jacobian) / norms[:, None]
        pcov[np.ix_(free, free)] = roots @ roots.T * (1 if absolute_sigma else 2 * fit.cost / dof)
    else:
        pcov[held == "bound"] = pcov[:, held == "bound"] = np.inf


def _mark_unknown(pcov: Array, fit: Fit) -> None:
    """As in SciPy, what is unknown is infinite, and draws a warning."""
    if not np.isfinite(pcov).all():
        pcov[~np.isfinite(pcov)] = np.inf
        scipy = sys.modules.get("scipy.optimize")
        cause = f": the data do not determine {', '.join(fit.undetermined)}" * bool(
            fit.undetermined
        )
        warn(
            f"Covariance of the parameters could not be estimated{cause}",
            getattr(scipy, "OptimizeWarning", FitWarning),
        )
