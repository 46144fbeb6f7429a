"""The results of a batch."""

from __future__ import annotations

import math
import operator
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache, partial
from typing import TYPE_CHECKING, Any, overload

import numpy as np
from numpy.typing import NDArray

from . import _pickling
from ._batch.chunks import Layout, Results
from ._batch.curves import Curves, Ragged, Y
from ._batch.labels import Labels
from ._batch.request import Request
from ._batch.shared import Joint
from ._inputs.arrays import real_number
from ._model import restore_model
from ._result import Fit, Points
from ._run.executor import aligned
from ._run.setup import Setup
from ._spec import Array, ParametersSpec
from ._statistics import ask_batch, check_formula
from ._status import Status, optional, warn

if TYPE_CHECKING:
    from collections.abc import Sequence

    from matplotlib.figure import Figure

_MESSAGES = {
    Status.CONVERGED: "Converged to a minimum.",
    Status.TIME_LIMIT: "The time limit came before this curve was finished.",
    Status.INTERRUPTED: "The batch was interrupted before this curve was finished.",
    Status.BAD_DATA: "This curve has bad data: a NaN or infinite value, a sigma that is not "
    "positive, values too small to square, crossed bounds, a fixed value outside its bounds, "
    "or no point left. To leave out NaNs, pass nan_policy='omit'.",
}


def _from_format_1(state: dict[str, Any]) -> dict[str, Any]:
    """Its curves had one axis, one length and no unit."""
    request = state["request"]
    return state | {"request": request and request | {"points": None, "unit": None, "edges": None}}


_SCHEMA = _pickling.Schema(
    "Fits",
    keys=("names", "backend", "results", "request"),
    added={"labels": None, "joint": None},
    migrations={1: _from_format_1},
)


class Fits:
    """One fit for each curve. Every array has the shape of `y` less the axes of a curve.

    A curve with no feasible point has NaN throughout.
    """

    def __init__(
        self,
        names: tuple[str, ...],
        results: Results,
        backend: str,
        request: Request | None,
        labels: Labels,
    ) -> None:
        #: The parameters' names, in the order of the last axis of `values`.
        self.names = names
        #: "compiled", or "python" if the fits called a Python function.
        self.backend = backend
        self._results, self._request, self._labels = results, request, labels
        self._joint: Joint | None = None

    @property
    def shared(self) -> Fit | None:
        """The shared parameters, with the total cost and the rivals; None in an ordinary batch."""
        return self._joint.fit if self._joint else None

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading shape of `y`."""
        return self._results.cost.shape

    @property
    def values(self) -> Array:
        """The parameters, along a last axis."""
        return self._results.values

    @property
    def params(self) -> dict[str, Array]:
        """The parameters by name."""
        return {name: self.values[..., j] for j, name in enumerate(self.names)}

    @property
    def stderr(self) -> dict[str, Array]:
        """The standard errors by name: zero if held, infinite if undetermined."""
        return {name: self._results.stderr[..., j] for j, name in enumerate(self.names)}

    @property
    def cost(self) -> Array:
        """Half the sum of the squared residuals, or its counterpart under the loss."""
        return self._results.cost

    @property
    def status(self) -> NDArray[np.uint8]:
        """How each fit ended. The codes compare equal to the members of `Status`."""
        return self._results.status

    @property
    def success(self) -> NDArray[np.bool_]:
        """Whether each is a feasible point that passes scale-free tests for a minimum."""
        return np.asarray(self.status == Status.CONVERGED)

    @property
    def counts(self) -> dict[Status, int]:
        """The number of curves with each status that occurs."""
        counts = {status: int(np.count_nonzero(self.status == status)) for status in Status}
        return {status: count for status, count in counts.items() if count}

    def __len__(self) -> int:
        """The number of curves."""
        return self.cost.size

    def __iter__(self) -> Iterator[Fit]:
        """Every curve's `Fit`, in C order."""
        return (self[index] for index in np.ndindex(self.shape))

    def __getitem__(self, index: int | tuple[int, ...]) -> Fit:
        """One curve's full result. It is computed now, from the data that `fit_many` was given."""
        k = self._position(index)
        bare, request = self._bare(k), self._request
        if request is None or bare.status is Status.BAD_DATA:
            return bare
        data = request.data_of(k)
        points = Points.of(data, "absolute_sigma" in request.settings)
        if np.isnan(bare.cost):
            return _with_points(bare, points)
        if self._joint:
            fit = self._joint.curve(request, k, data, bare.values)
        else:
            fit = request.fit_one(k, data, start_points=bare.values, major_iteration_limit=0)
        if not _is_same_cost(fit.cost, bare.cost, points):
            warn(
                f"the data or the model of curve {index} changed after fit_many, so its residuals "
                "are unknown: pass a copy of an array that is to be reused"
            )
            return bare
        fit.status, fit.cost, fit.message = bare.status, bare.cost, bare.message
        fit.covariance = _with_errors(fit.covariance, self._results.flat().stderr[k])
        fit.minima = [replace(best, status=bare.status) for best in fit.minima[:1]]
        if not self._joint:
            _add_search(fit, cache(partial(request.fit_one, k, data)), request.settings["keep"])
        return fit

    def _label(self, k: int) -> str:
        """Curve `k`, counted in C order, in words."""
        return self._labels.of(tuple(map(int, np.unravel_index(k, self.shape))))

    def _again(self, settings: dict[str, Any]) -> Results:
        """One more solve of each curve from its answer, with these further settings."""
        if self._request is None:
            raise TypeError("the model or the data of this batch did not survive pickling")
        return self._request.again(self.values, settings)

    def _position(self, index: Any) -> int:
        try:
            places = [operator.index(i) for i in (index if isinstance(index, tuple) else (index,))]
        except TypeError:
            raise TypeError(
                f"Fits takes whole numbers as an index, not {index!r}: slice its arrays instead, "
                "or look a label up in to_pandas() or to_xarray()"
            ) from None
        pairs = list(zip(places, self.shape, strict=False))
        if len(places) != len(self.shape) or not all(-size <= i < size for i, size in pairs):
            raise IndexError(
                f"index {index} does not name one curve of a batch of shape {self.shape}"
            )
        return (
            int(np.ravel_multi_index([i % size for i, size in pairs], self.shape)) if pairs else 0
        )

    def _bare(self, k: int) -> Fit:
        """All that can be said of curve `k` without its data."""
        values, stderr, cost, code = (array[k] for array in self._results.flat())
        n, status = len(values), Status(int(code))
        covariance = np.full((n, n), np.nan)
        np.fill_diagonal(covariance, stderr**2)
        rows = self._request.curves.rows_of(k) if self._request else 0
        return Fit(
            names=self.names,
            values=values.copy(),
            cost=float(cost),
            status=status,
            message=_MESSAGES.get(status, f'This curve\'s fit ended with the status "{status}".'),
            covariance=covariance,
            undetermined=tuple(np.array(self.names)[np.isinf(stderr)].tolist()),
            dof=0,
            residuals=np.full(rows, np.nan),
            jacobian=np.full((rows, n), np.nan),
            active=[],
            multipliers={},
            minima=[],
            start_costs=np.empty(0),
            n_iterations=0,
            n_evaluations=0,
            backend=self.backend,
            _held={},
            _loss=self._request.setup.loss[0] if self._request else "linear",
            _is_absolute="absolute_sigma" in self._request.settings if self._request else None,
            _model=self._request.model if self._request else None,
        )

    @overload
    def interval(
        self, what: None = None, level: float = 0.95
    ) -> dict[str, tuple[Array, Array]]: ...
    @overload
    def interval(self, what: str, level: float = 0.95) -> tuple[Array, Array]: ...
    def interval(self, what: str | None = None, level: float = 0.95) -> Any:
        """`Fit.interval` for each curve, as arrays. A curve with no solution has NaN."""
        quantity = None if what is None else check_formula("what", what)
        low, high = ask_batch(self, quantity, real_number("level", level))
        ends = {name: (low[..., j], high[..., j]) for j, name in enumerate(self.names)}
        return ends if what is None else ends[self.names[0]]

    def derive(self, formula: str) -> tuple[Array, Array]:
        """`Fit.derive` for each curve, as arrays."""
        values, errors = ask_batch(self, check_formula("formula", formula), None)
        return values[..., 0], errors[..., 0]

    def to_pandas(self) -> Any:
        """A row for each curve: the parameters, their standard errors, cost, success and status."""
        pandas, columns = optional("pandas", "to_pandas()"), self._columns()
        status = list(columns)[-1]
        columns[status] = pandas.Categorical(columns[status], [str(s) for s in Status])
        return self._labels.table(columns, self.shape)

    def to_xarray(self) -> Any:
        """A Dataset with the columns of `to_pandas`, on the input's other dimensions."""
        return self._labels.dataset(self._columns(), self.shape)

    def _columns(self) -> dict[str, Any]:
        flat = self._results.flat()
        columns: dict[str, Any] = dict(zip(self.names, flat.values.T, strict=True))
        extras = {f"{name}_stderr": flat.stderr[:, j] for j, name in enumerate(self.names)} | {
            "cost": flat.cost,
            "success": self.success.reshape(-1),
            "status": np.array([str(s) for s in Status], object)[flat.status],
        }
        for name, column in extras.items():
            while name in columns:  # a parameter has the name
                name += "_"
            columns[name] = column
        return columns

    def summary(self) -> str:
        """The counts by status, and the spread of each parameter."""
        from ._present.report import as_text, describe_fits

        return as_text(describe_fits(self))

    def plot(self, names: str | Sequence[str] | None = None) -> Figure:
        """Draws parameters as maps if the curves form an image, and otherwise as histograms.

        Unless `names` are given, groups and shared fits are drawn curve by curve instead.
        """
        from ._present.plot import plot_fits

        return plot_fits(self, names)

    def __str__(self) -> str:
        return self.summary()

    def __repr__(self) -> str:
        counts = ", ".join(f"{count} {status}" for status, count in self.counts.items())
        return f"<Fits of shape {self.shape}: {counts or 'no curves'}>"

    def _repr_html_(self) -> str:
        from ._present.report import as_html, describe_fits

        return as_html(describe_fits(self))

    def __getstate__(self) -> dict[str, Any]:
        request = self._request and _save(self._request)
        return _SCHEMA.pack(
            names=self.names,
            backend=self.backend,
            results=tuple(self._results),
            joint=self._joint and tuple(self._joint),
            request=request,
            labels=_pickling.try_dumps(tuple(self._labels)),
        )

    def __setstate__(self, state: dict[str, Any]) -> None:
        state = _SCHEMA.unpack(state)
        self.names, self.backend = state["names"], state["backend"]
        self._results = Results(*state["results"])
        self._joint = state["joint"] and Joint(*state["joint"])
        self._labels = Labels(*_pickling.try_loads(state["labels"]) or ())
        self._request = state["request"] and _restore(state["request"])
        if self._joint:
            self._joint.attach(self._request, self.values)


def _add_search(fit: Fit, search: Callable[[], Fit], keep: int) -> None:
    """A batch stores neither its work, nor rivals, nor the cause of a failure: a search tells.

    It runs only when one of those is wanted.
    """
    fit.start_costs = lambda: search().start_costs
    fit.n_iterations = lambda: search().n_iterations
    fit.n_evaluations = lambda: search().n_evaluations
    if keep > 1 and search().minima:
        # Minima that tie may come in another order, so the stored one is told by its values.
        rivals = list(search().minima)
        rivals.remove(min(rivals, key=lambda rival: math.dist(rival.values, fit.values)))
        fit.minima += rivals[: keep - 1]
    if not fit.success and search().status is fit.status:
        fit.message = search().message


def _with_errors(covariance: Array, stderr: Array) -> Array:
    """A batch takes its errors just before its last step. These correlations get those errors."""
    with np.errstate(all="ignore"):
        scale = stderr / np.sqrt(np.diag(covariance))
    scale[~(np.isfinite(scale) & (scale > 0))] = 1
    return covariance * scale * scale[:, None]


def _with_points(fit: Fit, points: Points) -> Fit:
    rows = len(points.y)
    return replace(
        fit, residuals=fit.residuals[:rows], jacobian=fit.jacobian[:rows], _points=points
    )


def _is_same_cost(cost: float, stored: float, points: Points) -> bool:
    """With room for a noisy model, and for the rounding in a perfect fit."""
    size = np.linalg.norm(points.y if points.sigma is None else points.y / points.sigma)
    return bool(abs(np.sqrt(cost) - np.sqrt(stored)) <= 1e-4 * np.sqrt(stored) + 1e-9 * size)


def _save(request: Request) -> dict[str, Any]:
    """Plain data. What may hold the user's own objects is pickled apart."""
    setup, x, arrays = request.setup, request.x, request.curves.arrays
    is_layout, limits = isinstance(x, Layout), setup.parameters
    named = x.form if is_layout and isinstance(x.form, list) else None
    edges = arrays[Y].edges if request.curves.is_ragged else None
    ragged = [role for role, array in arrays.items() if isinstance(array, Ragged)]
    arrays = arrays | {role: arrays[role].values for role in ragged}
    is_in_memory = all(isinstance(array, np.ndarray) for array in arrays.values())
    arrays = {role: np.asarray(a) if isinstance(a, np.memmap) else a for role, a in arrays.items()}
    return {
        "model": request.model._save(named or (list(x) if isinstance(x, dict) else None)),
        "curves": (request.curves.shape, arrays if is_in_memory else _pickling.try_dumps(arrays)),
        "x": (is_layout, _pickling.try_dumps((x.shared, x.form, x.table) if is_layout else (x,))),
        "settings": {key: value for key, value in request.settings.items() if key != "steering"},
        "sigma": request.sigma,
        "omit_nan": request.omit_nan,
        "parameters": (limits.names, limits.lower, limits.upper, limits.guess),
        "constraints": _pickling.try_dumps(setup.constraints),
        "robustness": setup.loss,
        "jac": _pickling.try_dumps(setup.jac),
        "compile": setup.compile,
        "points": request.points,
        "unit": _pickling.try_dumps(request.unit),
        "edges": None if edges is None else (edges, ragged),
    }


def _restore(state: dict[str, Any]) -> Request | None:
    """None if a part is gone, in which case ``fits[i]`` has only what the arrays hold."""
    (shape, arrays), (is_layout, x) = state["curves"], state["x"]
    arrays = arrays if isinstance(arrays, dict) else _pickling.try_loads(arrays)
    model, x = restore_model(state["model"]), _pickling.try_loads(x)
    constraints = _pickling.try_loads(state["constraints"])
    if model is None or arrays is None or x is None or constraints is None:
        return None
    if state["edges"]:
        edges, ragged = state["edges"]
        arrays = arrays | {role: Ragged(arrays[role], edges) for role in ragged}
    parameters, jac = ParametersSpec(*state["parameters"][:4]), _pickling.try_loads(state["jac"])
    return Request(
        Setup(model, parameters, constraints, state["robustness"], jac, state["compile"]),
        Curves(shape, arrays),
        Layout(*x) if is_layout else x[0],
        state["sigma"],
        state["omit_nan"],
        aligned(state["settings"]),
        state["points"],
        _pickling.try_loads(state["unit"]),
    )
