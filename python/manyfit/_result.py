"""The result of fitting one data set."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Generic, NamedTuple, TypeVar, overload

import numpy as np

from . import _core, _pickling
from ._inputs.arrays import Mask
from ._inputs.data import Data, is_named
from ._inputs.settings import Settings
from ._model import Model, restore_model
from ._spec import Array, ProblemSpec
from ._statistics import Posed, Profile, band_about, check_formula, scatter_of
from ._status import Status

if TYPE_CHECKING:
    from matplotlib.figure import Figure

T = TypeVar("T")

# The attributes that are stored as they are.
_PLAIN = (
    *("names", "values", "cost", "message", "covariance", "undetermined", "dof", "residuals"),
    *("jacobian", "active", "multipliers", "start_costs", "n_iterations", "n_evaluations"),
    *("backend", "_held", "_loss"),
)
_SCHEMA = _pickling.Schema(
    "Fit",
    keys=(*_PLAIN, "status", "minima", "_model", "_points"),
    added={"posed": None, "is_absolute": None},
    # Only the points of a curve said how its sigma was meant.
    migrations={1: lambda state: state | {"is_absolute": state["_points"] and state["_points"][5]}},
)


class Points(NamedTuple):
    """The data that a curve was fitted to."""

    variables: dict[str, Array]
    y: Array
    sigma: Array | None
    #: Whether the model takes its variables by name.
    is_named: bool
    #: Whether the noise is correlated, and whether `sigma` is its true size.
    is_correlated: bool
    is_absolute: bool
    #: The shape that y was given in, and which of its points these are, flat; None for all.
    shape: tuple[int, ...] = ()
    kept: Mask | None = None
    #: Whether `y` and `sigma` hold real parts, and then imaginary ones.
    is_complex: bool = False

    @classmethod
    def of(cls, data: Data, is_absolute: bool) -> Points:
        variables, y, sigma, kept = data.variables, data.y, data.sigma, data.kept
        is_correlated = False
        if sigma is not None and sigma.ndim == 2:
            is_correlated = bool(np.count_nonzero(sigma) > len(sigma))
            sigma = np.sqrt(np.diag(sigma))
        if kept is not None:
            variables = {name: values[kept[: len(values)]] for name, values in variables.items()}
            y, sigma = y[kept], None if sigma is None else sigma[kept]
        flags = is_named(data.x), is_correlated, is_absolute
        return cls(variables, y, sigma, *flags, data.shape, kept, data.is_complex)


class Deferred(Generic[T]):
    """A field that may be given as a function, which is called when it is first read."""

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, instance: object, owner: type | None = None) -> T:
        if instance is None:
            raise AttributeError(self.name)  # tells dataclass that there is no default
        held = vars(instance)[self.name]
        value: T = held() if callable(held) else held
        vars(instance)[self.name] = value
        return value

    def __set__(self, instance: object, value: T | Callable[[], T]) -> None:
        vars(instance)[self.name] = value


@dataclass(frozen=True, eq=False)
class Minimum:
    """One of the distinct minima that a search found."""

    #: The parameters by name.
    params: dict[str, float]
    #: The same, as an array.
    values: Array = field(repr=False)
    #: The cost there.
    cost: float
    #: The number of starts that reached it.
    hits: int
    #: How its solve ended.
    status: Status
    #: Whether the solve from `p0` ended here.
    from_p0: bool = False


@dataclass(eq=False, repr=False, kw_only=True)
class Fit:
    """The best point that a search found, with its error bars and its rivals."""

    #: The parameters' names, in the order that all arrays follow.
    names: tuple[str, ...]
    #: The parameters' values.
    values: Array
    #: Half the sum of the squared residuals, or its counterpart under the loss.
    cost: float
    #: How the best solve ended.
    status: Status
    #: How the solve ended and why the search stopped, in words.
    message: str
    #: Zero for a parameter that is fixed or held by a bound; infinite on the diagonal, and NaN
    #: off it, for one that is undetermined.
    covariance: Array
    #: The parameters that the data do not determine.
    undetermined: tuple[str, ...]
    #: The number of points, less that of the directions which they determine.
    dof: int
    #: (model − y) / sigma, or for counts the signed deviance residuals. Those of complex data are
    #: the real parts, and then the imaginary ones.
    residuals: Array
    #: The (m, n) derivatives of the residuals.
    jacobian: Deferred[Array] = Deferred()
    #: The labels of the bounds and constraints that hold the solution.
    active: list[str]
    #: For each constraint and each active bound, the rate at which the cost rises with its limit.
    multipliers: dict[str, float]
    #: The distinct minima, best first.
    minima: list[Minimum]
    #: The cost at which each start ended; infinite if it ended infeasible.
    start_costs: Deferred[Array] = Deferred()
    #: The iterations taken to reach this point.
    n_iterations: Deferred[int] = Deferred()
    #: The model's evaluations in the whole search.
    n_evaluations: Deferred[int] = Deferred()
    #: "compiled", or "python" if the search called a Python function.
    backend: str
    #: For each parameter that is held, whether by "fixed" or by a "bound".
    _held: dict[str, str]
    _loss: str
    _model: Model | None = None
    _points: Points | None = None
    _posed: Posed | None = None
    #: The minimum that the solve from `p0` reached, even if it is not among those kept.
    _from_p0: Minimum | None = None
    #: Whether the noise's size is known, and so not judged by the misfit. None if that was lost.
    _is_absolute: bool | None = None

    @property
    def success(self) -> bool:
        """Whether this is a feasible point that passes scale-free tests for a minimum."""
        return self.status is Status.CONVERGED

    @property
    def params(self) -> dict[str, float]:
        """The values by name."""
        return by_name(self.names, self.values)

    @property
    def stderr(self) -> dict[str, float]:
        """The standard errors by name: zero if fixed or on a bound, infinite if undetermined."""
        return by_name(self.names, np.sqrt(np.diag(self.covariance)))

    @property
    def n_starts(self) -> int:
        """The number of local solves."""
        return len(self.start_costs)

    def predict(self, x: Any) -> Array:
        """The fitted model's values on `x`."""
        if self._model is not None:
            return self._model(x, *self.values)
        if self._points is None and self.n_starts:
            raise TypeError(
                "predict needs a model of data, and a result of least_squares has none; "
                "nor has Fits.shared, whose curves are fits[i]"
            )
        raise TypeError(
            "predict needs the model's function, which did not survive pickling: "
            "call it yourself, as in f(x, *fit.values)"
        )

    @overload
    def interval(
        self, what: None = None, level: float = 0.95
    ) -> dict[str, tuple[float, float]]: ...
    @overload
    def interval(self, what: str, level: float = 0.95) -> tuple[float, float]: ...
    def interval(self, what: str | None = None, level: float = 0.95) -> Any:
        """The profile interval ``(low, high)`` of a parameter, or of a formula in the parameters.

        With no argument, a dict of those of all parameters. The fit's bounds and constraints hold
        throughout. The cost may rise by the factor 1 + t²/dof, or by z²/2 with `absolute_sigma` or
        for counts. An end that meets a bound is that bound, and one that never closes is infinite.
        Warns if it finds a lower cost than the fit's.
        """
        if what is not None:
            return self._profiles([check_formula("what", what)], level, 0)[0].interval
        profiles = self._profiles(self.names, level, 0)
        return {name: p.interval for name, p in zip(self.names, profiles, strict=True)}

    def derive(self, formula: str) -> tuple[float, float]:
        """The value of a formula in the parameters, and its linearised standard error."""
        return self._estimate().derive(check_formula("formula", formula))

    def band(
        self, x: Any, level: float = 0.95, kind: str = "confidence", sigma: Any = None
    ) -> tuple[Array, Array]:
        """The linearised band ``(lower, upper)`` about the fitted curve on `x`.

        Args:
            kind: "confidence" for the curve itself, or "prediction" for new measurements.
            sigma: The new measurements' `sigma`, which the prediction band of a weighted fit needs.
                It is scaled as the fit's own was.
        """
        curve = np.asarray(self.predict(x))
        assert self._model is not None
        is_weighted = self._points is not None and self._points.sigma is not None
        scatter = scatter_of(kind, sigma, curve.shape, is_weighted, self._loss == "poisson")
        jacobian = self._model.jacobian(x, *self.values)
        return band_about(self._estimate("a band"), curve, jacobian, level, scatter)

    @property
    def aic(self) -> float:
        """Akaike's information criterion: m ln(2 cost/m) + 2k, for m points and k = m − dof.

        With `absolute_sigma` or for counts, the first term is 2 cost.
        """
        return self._estimate("aic").aic

    @property
    def bic(self) -> float:
        """The Bayesian information criterion: the same, with k ln m for 2k."""
        return self._estimate("bic").bic

    @property
    def _count(self) -> int:
        """The number of residuals that have any weight."""
        sigma = self._posed.problem.sigma if self._posed else None
        sigma = self._points.sigma if self._points else sigma
        return len(self.residuals) - (0 if sigma is None else int(np.isinf(sigma).sum()))

    def _estimate(self, purpose: str | None = None) -> _core.Estimate:
        """A `purpose` is one that needs to know how the noise was meant."""
        if purpose and self._is_absolute is None:
            raise self._lacks(purpose, "whether its sigma was absolute")
        return _core.Estimate(
            self.names,
            self.values.tolist(),
            self.covariance.flatten(),
            math.inf if self.status is Status.INFEASIBLE else self.cost,
            self._count,
            self.dof,
            bool(self._is_absolute),
        )

    def _profiles(self, quantities: Sequence[str], level: float, extra: int) -> list[Profile]:
        if self._posed is None:
            raise self._lacks("an interval", "its bounds and constraints")
        return self._posed.profiles(self._estimate(), quantities, level, extra)

    def _lacks(self, purpose: str, what: str) -> ValueError:
        if not math.isfinite(self.cost):
            return ValueError(f"{purpose} needs a solution, and this fit has none: {self.message}")
        if not self.n_starts:
            return ValueError(f"{purpose} needs this curve's data, which the batch no longer has")
        return ValueError(
            f"{purpose} needs the fit's problem, but this result was pickled by an earlier release "
            f"of manyfit, which did not store {what}, or apart from its joint fit: fit again"
        )

    def summary(self) -> str:
        """A compact report."""
        from ._present.report import as_text, describe_fit

        return as_text(describe_fit(self))

    def plot(
        self,
        *,
        minima: bool = False,
        starts: bool = False,
        components: bool = False,
        profiles: bool | str | Sequence[str] = False,
        ax: Any = None,
    ) -> Figure:
        """Draws the data, the fit with its 95% confidence band, and the residuals.

        Complex data are drawn in the plane and as magnitude and phase, and an image as data, model
        and residuals. Other data in several variables are drawn against their fitted values.
        Needs Matplotlib.

        Args:
            minima: Adds the rival minima.
            starts: Adds a panel with the sorted costs of all starts.
            components: Adds the terms of a model that is a sum, such as each peak.
            profiles: Adds a panel with the profile and 95% interval of each free parameter, or of
                the parameters and formulas given.
            ax: Draws the first panel alone, there.
        """
        from ._present.plot import plot_fit

        if isinstance(profiles, bool | np.bool_):
            profiles = [name for name in self.names if profiles and self._held.get(name) != "fixed"]
        listed = [profiles] if isinstance(profiles, str) else profiles
        quantities = [check_formula("an entry of profiles", entry) for entry in listed]
        return plot_fit(self, minima, starts, components, quantities, ax)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.params.items())
        return f"<Fit {self.status}: {values}; cost {self.cost:.6g}>"

    def _repr_html_(self) -> str:
        from ._present.report import as_html, describe_fit

        return as_html(describe_fit(self))

    def __getstate__(self) -> dict[str, Any]:
        points, model = self._points, self._model
        named = list(points.variables) if points and points.is_named else None
        return _SCHEMA.pack(
            **{key: getattr(self, key) for key in _PLAIN},
            status=int(self.status),
            minima=[(m.values, m.cost, m.hits, int(m.status), m.from_p0) for m in self.minima],
            _model=model and model._save(named),
            _points=points and tuple(points),
            posed=self._posed and self._posed.save(),
            is_absolute=self._is_absolute,
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _SCHEMA.unpack(state)
        self.__dict__.update({key: state[key] for key in _PLAIN})
        self.status, self.minima = Status(state["status"]), minima_of(self.names, state["minima"])
        self._model = restore_model(state["_model"])
        self._points = state["_points"] and Points(*state["_points"])
        self._posed = Posed.restore(state["posed"]) if state["posed"] else None
        self._is_absolute = state["is_absolute"]
        self._from_p0 = next((minimum for minimum in self.minima if minimum.from_p0), None)


def fit_of(
    problem: ProblemSpec,
    settings: Settings,
    found: dict[str, Any],
    model: Model | None,
    data: Data | None,
) -> Fit:
    """What the extension `found`. Residuals without data have neither model nor data."""
    parameters = problem.parameters
    names = tuple(parameters.names)
    active, held = [], {}
    multipliers: dict[str, float] = {}
    for label, is_active, multiplier, j in found["constraints"]:
        if j is not None:
            held[names[j]] = "fixed" if parameters.lower[j] == parameters.upper[j] else "bound"
            if held[names[j]] == "fixed":
                continue
        # A constraint that is stated twice shares its multiplier between the copies.
        multipliers[label] = multipliers.get(label, 0.0) + multiplier
        if is_active and label not in active:
            active.append(label)
    is_absolute = "absolute_sigma" in settings or problem.loss == "poisson"
    points = data and Points.of(data, is_absolute)
    residuals, jacobian = found["residuals"], found["jacobian"]
    if points and points.kept is not None:
        residuals, jacobian = residuals[points.kept], _rows_of(jacobian, points.kept)
    minima = minima_of(names, found["minima"])
    return Fit(
        names=names,
        values=found["values"],
        cost=found["cost"],
        status=Status(found["status"]),
        message=found["message"],
        covariance=found["covariance"].reshape(len(names), -1),
        undetermined=tuple([names[j] for j in found["undetermined"]]),
        dof=found["dof"],
        residuals=residuals,
        jacobian=jacobian,
        active=active,
        multipliers=multipliers,
        minima=minima[: settings["keep"]],
        start_costs=found["start_costs"],
        n_iterations=found["iterations"],
        n_evaluations=found["evaluations"],
        backend=backend_of(problem),
        _held=held,
        _loss=problem.loss,
        _model=model,
        _points=points,
        _posed=Posed.of(problem, None if data is None else data.y, settings),
        _from_p0=next((minimum for minimum in minima if minimum.from_p0), None),
        _is_absolute=is_absolute,
    )


def _rows_of(matrix: Array | Callable[[], Array], kept: Mask) -> Array | Callable[[], Array]:
    return (lambda: matrix()[kept]) if callable(matrix) else matrix[kept]


def backend_of(problem: ProblemSpec) -> str:
    is_compiled = problem.model.program and all(f.program for f, _ in problem.nonlinear)
    return "compiled" if is_compiled else "python"


def by_name(names: Sequence[str], values: Array) -> dict[str, float]:
    return dict(zip(names, values.tolist(), strict=True))


def minima_of(names: Sequence[str], rows: list[Any]) -> list[Minimum]:
    return [
        Minimum(by_name(names, values), values, cost, hits, Status(status), *from_p0)
        for values, cost, hits, status, *from_p0 in rows
    ]
