"""SciPy's `curve_fit`, searched globally."""

from __future__ import annotations

import contextlib
import math
import sys
from functools import partial
from typing import Any

import numpy as np

from . import _compile
from ._compile import constraints as _constraints
from ._compile.callbacks import Function
from ._inputs import parameters as _parameters
from ._inputs import settings as _settings
from ._inputs.arrays import is_pandas, real_array, real_number
from ._inputs.data import Data
from ._inputs.settings import Settings
from ._model import Model, resolve
from ._result import Fit, Minimum
from ._run.setup import Setup, check_loss
from ._spec import Array, ParametersSpec
from ._status import FitWarning, Status, warn

# These tune SciPy's own solvers. Ours is free of scales, and converges at least as tightly.
_TUNING = (
    *("ftol", "xtol", "gtol", "x_scale", "factor", "diag"),
    *("tr_solver", "tr_options", "jac_sparsity", "workers"),
)
_UNBOUNDED = (-np.inf, np.inf)
_OURS: dict[str, Any] = {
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
    "diff_step": None,
    "verbose": 0,
    "col_deriv": False,
}
_LOWER_COSTS = "A local minimum is returned, though lower costs were seen."
# A diff_step is read as the root of the model's precision, which also loosens the answer's.
_LARGEST_STEP = 1e-4
# Costs within this factor are the same answer, for the purpose of a warning.
_SAME_COST = 1.001
# A parameter that ends within this factor of its guess has stayed near it.
_NEAR = 4.0


def curve_fit(
    f: str | Function | Model,
    xdata: Any,
    ydata: Any,
    p0: Any = None,
    sigma: Any = None,
    absolute_sigma: bool = False,
    check_finite: bool | None = None,
    bounds: Any = _UNBOUNDED,
    method: str | None = None,
    jac: Function | str | None = None,
    *,
    full_output: bool = False,
    nan_policy: str | None = None,
    **kwargs: Any,
) -> Any:
    """Takes the arguments of ``scipy.optimize.curve_fit``, and returns ``popt, pcov``.

    `p0` is only the first start of a global search, and decides between minima that tie.
    A warning says so if the search leaves a minimum near `p0` for a better one.
    `maxfev` limits each local solve, and does not count differences.
    Every `method` runs the same solver. A NaN that spoils the fit is refused
    whatever `check_finite` says. The keywords `fixed`, `constraints`, `starts`, `seed`, `compile`,
    `threads`, `executor`, `progress`, `time_limit` and `options` are those of `fit`.

    Raises RuntimeError if no minimum is found.
    """
    given = _keywords(kwargs) if kwargs else _OURS
    _check_method(method)
    setup = _setup(f, xdata, p0, bounds, _jacobian(jac, given["col_deriv"]), given)
    settings = _read_settings(setup.model.names, absolute_sigma, given)
    data = _read_data(setup, xdata, ydata, sigma, check_finite, nan_policy)
    fit = setup.fit(data, settings, given["executor"], given["progress"])
    first = fit._from_p0
    if not fit.success:
        fit = _second_best(fit, setup, data, settings)
    if p0 is not None:
        _warn_if_left(first, fit, setup.parameters)
    if given["verbose"]:
        print(fit.message)

    pcov = fit.covariance.copy()
    if data.sigma is not None and not absolute_sigma and fit.dof:
        # SciPy counts a point of infinite sigma among the degrees of freedom.
        pcov *= fit.dof / (fit.dof + np.count_nonzero(data.sigma == np.inf))
    if fit.undetermined and method in (None, "lm") and _is_singular_to_minpack(fit, setup):
        pcov.fill(np.inf)
    _mark_unknown(pcov, fit)
    if not full_output:
        return fit.values, pcov
    return fit.values, pcov, _infodict(fit), fit.message, 1


def _setup(
    f: Any, x: Any, p0: Any, bounds: Any, jac: Function | None, given: dict[str, Any]
) -> Setup:
    if bounds is _UNBOUNDED:
        bounds = None
    elif isinstance(bounds, list) and len(bounds) == 2:
        bounds = tuple(bounds)  # SciPy reads it one way only.
    is_nested = isinstance(p0, list | tuple) and p0 and hasattr(p0[0], "__len__")
    values = np.ravel(p0) if is_nested or hasattr(p0, "shape") else p0
    model = resolve(f, x, _parameters.implied_count(values, None, given["starts"]))
    names = model.names
    if values is not p0 and not (is_pandas(p0) and set(p0.index) == set(names)):
        p0 = values  # SciPy reads a Series by position, whatever its labels.
    parameters = ParametersSpec(names, *_parameters.read(names, bounds, given["fixed"], p0))
    _compile.check_keywords(given["compile"], jac)
    constraints = _constraints.listed(given["constraints"])
    loss = check_loss(given["loss"], given["f_scale"])
    return Setup(model, parameters, constraints, loss, jac, given["compile"])


def _read_settings(names: tuple[str, ...], absolute_sigma: bool, given: dict[str, Any]) -> Settings:
    search = given["starts"], 1, given["seed"], given["threads"], given["time_limit"]
    settings = _settings.read(names, *search, absolute_sigma, given["options"])
    settings["scipy_covariance"] = True
    if limit := _evaluation_limit(given):
        settings["evaluation_limit"] = limit
    precision = real_number("epsfcn", given["epsfcn"]) if given["epsfcn"] else 0.0
    if given["diff_step"] is not None:
        precision = min(real_array("diff_step", given["diff_step"]).max(), _LARGEST_STEP) ** 2
    if precision:
        settings["function_precision"] = max(precision, sys.float_info.epsilon)
    return settings


def _read_data(
    setup: Setup, x: Any, y: Any, sigma: Any, check_finite: bool | None, nan_policy: str | None
) -> Data:
    """As in SciPy, dates and numerals are numbers, y broadcasts, and sigma has no sign."""
    x, y = _without_numerals(x), _without_numerals(y)
    if isinstance(x, np.ndarray) and x.dtype.kind in "Mm" and not _takes(setup, x, np.shape(y)):
        x = np.where(np.isnat(x), np.nan, x.astype(np.float64))
    if getattr(y, "size", 1) == 1 and np.size(y) == 1:
        y = np.broadcast_to(np.reshape(y, ()), _shape_of_model(setup, x) or 1)
    if sigma is not None and np.shape(sigma) != (np.size(y),) * 2:
        sigma = abs(sigma if hasattr(sigma, "dtype") else real_array("sigma", sigma))
    is_unchecked = nan_policy is None and (check_finite is False or isinstance(x, dict))
    policy = "raise" if nan_policy is None or check_finite else nan_policy
    data = setup.read(x, y, sigma, policy, not is_unchecked)
    if type(x) is not np.ndarray or x.ndim != 1:
        data = data._replace(x=_in_given_form(data.x, x))
    return data


def _without_numerals(values: Any) -> Any:
    """Such as a column that the csv module has read."""
    is_text = isinstance(values, np.ndarray) and values.dtype.kind == "U"
    if is_text or (isinstance(values, list | tuple) and values and isinstance(values[0], str)):
        with contextlib.suppress(ValueError):
            return np.array(values, np.float64)
    return values


def _takes(setup: Setup, x: Any, shape: tuple[int, ...]) -> bool:
    """Whether the model is a function that has a value on this `x`."""
    try:
        return setup.model._function is not None and np.isfinite(next(setup.probe(x, shape))).any()  # type: ignore[return-value]
    except (TypeError, ValueError, StopIteration):
        return False


def _shape_of_model(setup: Setup, x: Any) -> tuple[int, ...]:
    p = next(_compile.trial_points(setup.parameters))
    with np.errstate(all="ignore"):
        return setup.model(x, *p).shape


def _second_best(failed: Fit, setup: Setup, data: Data, settings: Settings) -> Fit:
    """The best true minimum, unless the solve from p0 went lower than that."""
    has_guess = _compile.guess_of(setup.parameters) is not None
    if failed.n_starts > 1 and failed.status not in (Status.TIME_LIMIT, Status.EVALUATION_LIMIT):
        if not has_guess:  # SciPy's
            guess = [1.0 if math.isnan(value) else value for value in setup.parameters.guess]
            setup = setup._replace(parameters=setup.parameters._replace(guess=guess))
        search = setup.fit(data, settings | {"keep": 10})
        if search.success and search.cost <= failed.cost * _SAME_COST:
            return search
        ceiling = search.start_costs[0] * _SAME_COST if has_guess else math.inf
        for rival in search.minima:
            if rival.status is Status.CONVERGED and rival.cost <= ceiling:
                fit = setup.fit(data, settings | {"start_points": rival.values})
                if fit.success:
                    warn(f"{_LOWER_COSTS} {failed.message}")
                    return fit
    is_limited = failed.status is Status.EVALUATION_LIMIT
    note = f" (maxfev = {settings['evaluation_limit']})" if is_limited else ""
    raise RuntimeError(f"Optimal parameters not found{note}: {failed.message}")


def _warn_if_left(first: Minimum | None, fit: Fit, parameters: ParametersSpec) -> None:
    """A guess may pick one peak of several, or the physical root of an implicit model."""
    if first is None or first.status is not Status.CONVERGED or first.cost <= fit.cost * _SAME_COST:
        return
    limits = zip(
        first.values.tolist(), parameters.guess, parameters.lower, parameters.upper, strict=True
    )
    pairs = [(value, guess) for value, guess, low, high in limits if low < high]
    pairs = [(value, guess) for value, guess in pairs if guess and not math.isnan(guess)]
    stayed = sum(1 / _NEAR <= value / guess <= _NEAR for value, guess in pairs)
    if 2 * stayed > len(pairs):
        warn(
            f"curve_fit left the minimum near p0, of cost {first.cost:.6g}, for another of cost "
            f"{fit.cost:.6g}: starts=1 keeps the first"
        )


def _infodict(fit: Fit) -> dict[str, Any]:
    """MINPACK's keys: the Jacobian's columns, in the order `ipvt`, are q @ triu(fjac.T[:n])."""
    jacobian = np.nan_to_num(fit.jacobian)
    order = np.argsort(-np.linalg.norm(jacobian, axis=0), kind="stable").astype(np.int32)
    q, r = np.linalg.qr(jacobian[:, order])
    fjac = np.zeros(jacobian.shape[::-1])
    fjac[:, : len(r)] = r.T
    info = {"nfev": fit.n_evaluations, "njev": fit.n_iterations + 1, "fvec": fit.residuals}
    return info | {"fjac": fjac, "ipvt": order, "qtf": q.T @ fit.residuals}


def _keywords(kwargs: dict[str, Any]) -> dict[str, Any]:
    for name, value in kwargs.items():
        is_default = value is None or (name == "kwargs" and not value)
        if name not in _OURS and name not in _TUNING and not is_default:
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
    if is_pandas(xdata) and xdata.ndim == 1:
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
        return partial(_transposed, jac)
    return jac  # type: ignore[no-any-return]


def _transposed(jac: Function, x: Any, *p: float) -> Any:
    return np.transpose(jac(x, *p))


def _is_singular_to_minpack(fit: Fit, setup: Setup) -> bool:
    """SciPy gives no entry of the covariance if an unconstrained parameter has no effect at all."""
    limits = [*setup.parameters.lower, *setup.parameters.upper]
    is_free = not setup.constraints and np.isinf(limits).all()
    return bool(is_free and not fit.jacobian.any(axis=0).all())


def _mark_unknown(pcov: Array, fit: Fit) -> None:
    """As in SciPy, what is unknown is infinite, and draws a warning."""
    if not math.isfinite(np.vdot(pcov, pcov)) and not np.isfinite(pcov).all():
        pcov[~np.isfinite(pcov)] = np.inf
        scipy = sys.modules.get("scipy.optimize")
        cause = f": the data do not determine {', '.join(fit.undetermined)}" * bool(
            fit.undetermined
        )
        warn(
            f"Covariance of the parameters could not be estimated{cause}",
            getattr(scipy, "OptimizeWarning", FitWarning),
        )
