"""What `fit_many` was asked: read once, then posed for the whole batch or for one curve."""

from __future__ import annotations

import contextlib
from dataclasses import dataclass
from itertools import islice
from typing import Any

import numpy as np

from .. import _compile, _core, _trace
from .._compile import constraints as _constraints
from .._compile.callbacks import OnData, Values
from .._inputs import data as _data
from .._inputs.arrays import keys_of, real_array
from .._inputs.parameters import Parameters
from .._inputs.settings import Settings
from .._model import Model
from .._result import Fit
from .._run.setup import Setup
from .._run.steering import Steering
from .._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from .chunks import LIMITS, Afresh, Batch, Layout, arguments_of, parameters_for
from .curves import SIGMA, Curves, Role, Y, as_held, spread

_NO_LIMIT = {"lower": -np.inf, "upper": np.inf, "guess": np.nan}


@dataclass(frozen=True)
class Request:
    #: Where a parameter's entry differs from curve to curve, its `parameters` have none.
    setup: Setup
    curves: Curves
    #: The model's `x` if all curves share all of it, and otherwise its layout.
    x: Any
    sigma: Array | None
    omit_nan: bool
    settings: Settings

    @property
    def model(self) -> Model:
        return self.setup.model

    def batch(self, compile: bool | None, deadline: float) -> Batch:
        rows, first = self.curves.arrays[Y].shape[-1], self.parameters_of(0)
        parameters = self.setup.parameters._replace(trial=(first.lower, first.upper, first.guess))
        setup = self.setup._replace(parameters=parameters)
        layout = self.x if isinstance(self.x, Layout) else None
        if layout is None:
            inputs = _data.inputs_of(self.x, (rows,), self._used)
            problem = setup.problem(inputs, compile)._replace(sigma=self.sigma)
            is_afresh = self._changes_with_gaps(inputs, problem)
        else:
            parameters, nonlinear = _constraints.read(setup.constraints, parameters, compile)
            function = self._for_any_x(layout, parameters, rows, compile)
            problem = ProblemSpec(parameters, function, nonlinear, self.sigma, None, *setup.loss)
            is_afresh = function.program is None
        if "steering" in self.settings:
            with Steering(self.settings, problem) as steering:
                problem = steering.apply(problem, steering.printer("in fit_many"))
        afresh = None
        if is_afresh and self.model._function is not None:
            afresh = Afresh(self.model._function, setup.jac, _if_possible(compile), self.x)
        return Batch(problem, self.settings, self.omit_nan, deadline, layout, afresh)

    def _changes_with_gaps(self, data: _data.Inputs, problem: ProblemSpec) -> bool:
        """Whether taking a point out of the shared x might change the model at the others."""
        function, rows = self.model._function, data.shape[0]
        may_have_gaps = self.omit_nan or self.curves.may_have_masks
        if function is None or not (may_have_gaps and data.variables and rows > 1):
            return False
        if problem.model.program:
            with contextlib.suppress(_trace.Untraceable):
                if len(_trace.trace_symbolic(function, data.x, len(self.model.names)).parts) == 1:
                    return False
        y = np.where(np.arange(rows) == rows // 2, np.nan, 0)
        return self._accepts(_data.prepare(self.x, y, None, "omit", None))

    def _accepts(self, data: _data.Data) -> bool:
        """Whether the function takes these points. One with arrays of its own needs all of x."""
        if self.model._function is None:
            return True
        values = Values("the model", OnData(self.model._function, data.x), data.shape)
        try:
            for p in islice(_compile.trial_points(self.parameters_of(0)), 1):
                values(p)
        except Exception:  # a fault of another kind shows again on all of x
            return False
        return True

    @property
    def _used(self) -> tuple[str, ...] | None:
        return self.model._used if self.model._program else None

    def _for_any_x(
        self, layout: Layout, parameters: ParametersSpec, rows: int, compile: bool | None
    ) -> FunctionSpec:
        blank, function = [np.zeros(rows)] * len(layout.shared), self.model._function
        if function is None:
            return FunctionSpec(rows, blank, self.model._program)
        plain = FunctionSpec(rows, [], None, np.asarray)
        if compile is False:
            return plain
        try:
            trace = _trace.trace_symbolic(function, layout.assemble(blank), len(parameters.names))
            if len(trace.parts) != 1:
                raise _trace.Untraceable("it does not return one value for each point")
            program = _core.Program("curve", trace.nodes, trace.parts[0][0], parameters.names)
        except (_trace.Untraceable, ValueError) as reason:
            _compile.refuse("the model", reason, compile)
            return plain
        compiled = FunctionSpec(rows, [*blank, *trace.columns], program)
        p = next(_compile.trial_points(parameters), None)
        if p is None or self.agrees_on(compiled, 0, p):
            return compiled
        _compile.refuse("the model", "its trace gives other values", compile)
        return plain

    def agrees_on(self, compiled: FunctionSpec, k: int, p: Array) -> bool:
        """Whether a program for any x gives what the function does on the x of curve `k`."""
        if self.model._function is None or k >= self.curves.count:
            return True
        columns = self.x.columns(self.curves.run(k, k + 1), True)
        call = OnData(self.model._function, self.x.assemble(columns))
        expected = Values("the model", call, (compiled.rows,))(p)
        bound = compiled._replace(columns=[*columns, *compiled.columns[len(columns) :]])
        return _compile.agrees(bound, p, expected)

    def parameters_of(self, k: int) -> ParametersSpec:
        """Those of curve `k`, or the shared ones if it has none that are usable."""
        varying = {role: a for role, a in self.curves.arrays.items() if role[0] in LIMITS}
        if not varying or k >= self.curves.count:
            return self.setup.parameters
        curve = Curves(self.curves.shape, varying).run(k, k + 1)
        return parameters_for(curve, self.setup.parameters) or self.setup.parameters

    def data_of(self, k: int) -> _data.Data:
        """Curve `k`, less the points that it omits."""
        x, y, sigma = arguments_of(self.curves.run(k, k + 1), self.x, self.sigma, True)
        data = _data.prepare(x, y, sigma, "omit", self._used)
        with np.errstate(all="ignore"):
            if len(data.y) == len(y) or self._accepts(data):
                return data
        x = _data.convert_argument(x)
        given = [y, *_data.variables_of(x, y.shape).values(), y if sigma is None else sigma]
        return data._replace(x=x, shape=y.shape, kept=np.count_nonzero(np.isnan(given), 0) == 0)

    def fit_one(self, k: int, data: _data.Data, **settings: Any) -> Fit:
        """Curve `k` through `fit`, with the batch's settings but for those given."""
        own = {key: value for key, value in self.settings.items() if key != "time_limit"}
        compile = _if_possible(self.setup.compile)
        setup = self.setup._replace(parameters=self.parameters_of(k), compile=compile)
        return setup.fit(data, own | {"as_in_batch": True} | settings)


def _if_possible(compile: bool | None) -> bool | None:
    """One curve is no reason to refuse a batch."""
    return False if compile is False else None


class Reader:
    """Sorts a batch's arguments into those that are shared and those given for each curve."""

    def __init__(self, y: Any, omit_nan: bool) -> None:
        y = as_held("y", y)
        if y.ndim == 0 or y.shape[-1] == 0:
            raise ValueError(f"y has shape {y.shape}: give the curves' points along its last axis")
        if any(np.isnan(size) for size in y.shape):
            raise ValueError("y has chunks of unknown size: call y.compute_chunk_sizes() first")
        self.shape: tuple[int, ...] = tuple(y.shape)
        self.arrays: dict[Role, Any] = {Y: y}
        self.omit_nan = omit_nan

    def curves(self) -> Curves:
        return Curves(self.shape[:-1], self.arrays)

    def parameters(self, names: tuple[str, ...], entries: Parameters) -> ParametersSpec:
        for kind, row in entries._asdict().items():
            for j, entry in enumerate(row):
                if not isinstance(entry, float):
                    what = f"{'p0' if kind == 'guess' else 'bounds or fixed'} for {names[j]}"
                    self.arrays[kind, j] = spread(what, as_held(what, entry), self.shape[:-1])
                    row[j] = _NO_LIMIT[kind]
        return ParametersSpec(names, *entries)

    def sigma(self, sigma: Any) -> Array | None:
        """Returns it if it is shared."""
        if sigma is None:
            return None
        array = as_held("sigma", sigma)
        if array.shape == self.shape[:-1] and not _data.broadcasts(array.shape, self.shape):
            raise ValueError(
                f"sigma has shape {array.shape}, but its last axis must be that of the points: "
                "give one value for each curve as sigma[..., None]"
            )
        if array.ndim <= 1:
            array = spread("sigma", array, self.shape[-1:])
            shared = real_array("sigma", array)
            _data.check_sigma(shared)
            if not np.isnan(shared).any():
                return shared
            self._check_shared("sigma", array)
        self.arrays[SIGMA] = spread("sigma", array, self.shape)
        return None

    def x(self, x: Any, model: Model) -> Any:
        """Returns it if all curves share all of it, and otherwise its layout."""
        form: list[str] | str
        if model._program:
            inputs = _data.formula_inputs(x, model._used)
            form = list(model._variables)
            given = [inputs.get(name, ("x", 0.0)) for name in form]
        elif (keys := keys_of(x)) is not None:
            form = [
                key
                for key in keys
                if np.asarray(x[key][:0] if np.ndim(x[key]) else x[key]).dtype.kind in "fiub"
            ]
            given = [(f"x[{key!r}]", x[key]) for key in form]
        elif isinstance(x, tuple) and x and np.ndim(x[0]):
            form, given = "tuple", [(f"x[{c}]", value) for c, value in enumerate(x)]
        elif isinstance(x, list | tuple | range) or hasattr(x, "dtype"):
            form, given = "array", [("x", x)]
        else:
            return x

        arrays = [as_held(name, value) for name, value in given]
        m = self.shape[-1]
        for (name, _), array in zip(given, arrays, strict=True):
            if model._program and array.ndim == 1 and len(array) in set(self.shape) - {m, 1}:
                raise ValueError(
                    f"{name} has length {len(array)}, but y has shape {self.shape}: put the points "
                    "along the last axis of y, as with y.T"
                )
        # A column is a shared variable, unless it can be one of several with a value a curve.
        if len(arrays) == 1 or not _data.broadcasts((m, 1), self.shape):
            arrays = [array[:, 0] if array.shape == (m, 1) else array for array in arrays]
        varies = [self._varies(array, is_formula=bool(model._program)) for array in arrays]
        has_gaps = [
            not own and array.shape == (m,) and np.isnan(real_array("x", array)).any()
            for array, own in zip(arrays, varies, strict=True)
        ]
        is_frame = hasattr(x, "iloc") and keys_of(x) is not None and not model._program
        if not any(varies) and (is_frame or not any(has_gaps)):
            is_named = model._program and keys_of(x) is not None
            return {name: value for name, (_, value) in inputs.items()} if is_named else x

        shared: list[Any] = []
        for c, ((name, _), array, own) in enumerate(zip(given, arrays, varies, strict=True)):
            if own:
                self.arrays["x", c] = spread(name, array, self.shape)
            else:
                self._check_shared(name, array)
            shared.append(None if own else spread(name, array, (m,)).copy())
        return Layout(shared, form)

    def _varies(self, array: Any, is_formula: bool) -> bool:
        """A function may take a shared matrix of several variables, so the shape must line up."""
        lines_up = array.ndim == len(self.shape) and _data.broadcasts(array.shape, self.shape)
        return bool(array.ndim > 1 and (is_formula or lines_up))

    def _check_shared(self, name: str, array: Any) -> None:
        """A fault in what all curves share is the caller's, and no curve's own."""
        if array.ndim:
            policy = "omit" if self.omit_nan else "raise"
            _data.check_finite(name, array, policy)
