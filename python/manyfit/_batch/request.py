"""What `fit_many` was asked: read once, then posed for the whole batch or for one curve."""

from __future__ import annotations

import math
import time
from dataclasses import dataclass, replace
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from .. import _compile, _trace
from .._compile import constraints as _constraints
from .._compile.callbacks import OnData, Values
from .._compile.faults import Faults
from .._inputs import data as _data
from .._inputs.settings import Settings
from .._model import Model
from .._result import Fit
from .._run.setup import Setup
from .._run.solve import check_defined
from .._run.steering import Steering
from .._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec
from .._status import Status
from . import dispatch
from .chunks import LIMITS, Afresh, Batch, Layout, Report, Results, arguments_of, parameters_for
from .curves import Curves, Y

# The number of parameters at whose extreme answers a traced model is checked against its function.
_CHECKS = 8
# The most rows on which a function is traced for groups, whose lengths it must not depend on.
_TRACED_ROWS = 16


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
    #: The shape of one curve, if it has several axes.
    points: tuple[int, ...] | None = None
    #: The unit of y, if it has one.
    unit: Any = None

    @property
    def model(self) -> Model:
        return self.setup.model

    def batch(self, deadline: float = math.inf) -> Batch:
        first, compile = self.parameters_of(0), self.setup.compile
        parameters = self.setup.parameters._replace(trial=(first.lower, first.upper, first.guess))
        setup, is_complex = self.setup._replace(parameters=parameters), self._is_complex
        setup.check_counts(is_complex)
        layout, afresh = None, None
        sigma = None if self.sigma is None else np.tile(self.sigma, 1 + is_complex)
        if isinstance(self.x, Layout):
            parameters, nonlinear = _constraints.read(setup.constraints, parameters, compile)
            function, layout = self._for_any_x(self.x, parameters)
            problem = ProblemSpec(parameters, function, nonlinear, sigma, *setup.loss)
            if function.program is None and self.model._function is not None:
                afresh = Afresh(self.model._function, setup.jac, _if_possible(compile))
        else:
            used = self.model._used if self.model._program else None
            inputs = _data.inputs_of(self.x, self.points or self.curves.points, used, setup.probe)
            inputs = inputs._replace(is_complex=is_complex, unit=self.unit)
            problem = setup.problem(inputs, compile)._replace(sigma=sigma)
        if "steering" in self.settings:
            with Steering(self.settings, problem) as steering:
                problem = steering.apply(problem, steering.printer("in fit_many"))
        return Batch(problem, self.settings, self.omit_nan, deadline, layout, afresh)

    def solve(self, batch: Batch, results: Results, executor: Any, report: Report | None) -> None:
        """Fills `results`. What is finished stays if this raises."""
        dispatch.run(batch, self.curves, results, executor, report)
        if time.time() >= batch.deadline:
            results.status[results.status == Status.INTERRUPTED] = Status.TIME_LIMIT
        is_not_finite = results.status == Status.NOT_FINITE
        if is_not_finite.any() and np.isnan(results.cost).all():
            if batch.layout is None:
                check_defined(batch.problem, bool(is_not_finite.all()))
            elif batch.afresh:  # raises what the function raises everywhere
                self.fit_one(int(is_not_finite.argmax()), start_count=1)

    def again(self, guess: Array, settings: Settings) -> Results:
        """One solve for each curve from `guess`, which has a last axis over the parameters."""
        n = guess.shape[-1]
        arrays = self.curves.arrays | {("guess", j): guess[..., j] for j in range(n)}
        request = replace(
            self,
            setup=self.setup._replace(compile=_if_possible(self.setup.compile)),
            curves=Curves(self.curves.shape, arrays),
            settings=self._without("time_limit", "start_points") | {"start_count": 1} | settings,
        )
        results = Results.pending(self.curves.shape, n)
        with np.errstate(all="ignore"):
            dispatch.run(request.batch(), request.curves, results, None, None)
        return results

    def is_faithful(self, batch: Batch, results: Results) -> bool:
        """Checks the programs at the answers where the parameters and the cost are most extreme."""
        is_traced = any(f.program and f.values for f in batch.problem.functions())
        layout = None if batch.afresh or not self.model._function else batch.layout
        if not (is_traced or layout) or not np.isfinite(results.cost).any():
            return True
        chosen = [int(np.nanargmax(results.cost))]
        for column in results.values.T[:_CHECKS]:
            chosen += [int(np.nanargmin(column)), int(np.nanargmax(column))]
        return all(
            _compile.is_faithful(batch.problem, results.values[k])
            and (not layout or self._agrees_on(batch.problem.model, layout, k, results.values[k]))
            for k in set(chosen)
        )

    @property
    def _is_complex(self) -> bool:
        return bool(self.curves.arrays[Y].dtype.kind == "c")

    def _for_any_x(self, layout: Layout, parameters: ParametersSpec) -> tuple[FunctionSpec, Layout]:
        """The model as a program for the x of every curve, if it can be, and the layout to use."""
        rows, model = math.prod(self.curves.points), self.model
        rows = max(min(rows, _TRACED_ROWS), 2) if self.curves.is_ragged else rows
        blank = [np.zeros(rows)] * len(layout.shared)
        if model._function is None:
            variables = dict(zip(model._variables, blank, strict=True))
            return self.setup.bind(variables, rows, self._is_complex), layout
        if self.setup.compile is not False:
            try:
                compiled, trace = self._traced(layout, blank, parameters)
                assert compiled.program
                if layout.table is not None:  # a gap in a column that is not read omits nothing
                    shared, is_read = layout.shared, compiled.program.reads(len(blank))
                    pairs = zip(shared, is_read, strict=True)
                    shared = [column if reads else np.zeros(()) for column, reads in pairs]
                    narrow = Layout(shared, layout.form)
                else:
                    narrow = layout
                trials = partial(_compile.trial_points, parameters)
                points = [*islice(trials(), 1), *_trace.branch_points(trace, parameters, trials())]
                agreements = (self._agrees_on(compiled, narrow, 0, p, True) for p in points)
                if not self.curves.count or all(agreements):
                    return compiled, narrow
                raise _trace.Untraceable("its trace gives other values")
            except _trace.Untraceable as reason:
                if layout.table is None:
                    _compile.refuse("the model", reason, self.setup.compile)
        return FunctionSpec(rows, [], None, np.asarray), layout

    def _traced(
        self, layout: Layout, blank: list[Array], parameters: ParametersSpec
    ) -> tuple[FunctionSpec, _trace.Trace]:
        function, n, rows = (
            self.model._function,
            len(parameters.names),
            len(blank[0]) if blank else 0,
        )
        assert function
        is_complex = self._is_complex
        trace = _trace.trace_symbolic(function, layout.assemble(blank), n, is_complex)
        if is_complex and len(trace.columns) > 1:  # one tells real from imaginary rows
            raise _trace.Untraceable("its values are complex, and it has arrays of its own")
        if len(trace.parts) != 1:
            raise _trace.Untraceable("it does not return one value for each point")
        if self.omit_nan or self.curves.may_have_masks:
            try:
                other = _trace.trace_symbolic(
                    function, layout.assemble([np.zeros(rows + 1)] * len(blank)), n, is_complex
                )
                is_general = other.nodes == trace.nodes and len(trace.columns) == is_complex
            except _trace.Untraceable:  # it has arrays of its own, and so keeps all rows
                is_general = not self.curves.is_ragged
            if not is_general:
                raise _trace.Untraceable("it depends on the number of points, which may differ")
        try:
            program = trace.program_for_any_x(parameters.names)
        except ValueError as error:
            raise _trace.Untraceable(str(error)) from None
        copies = 1 + is_complex
        columns = [*(np.tile(column, copies) for column in blank), *trace.columns]
        return FunctionSpec(copies * rows, columns, program), trace

    def _agrees_on(
        self, compiled: FunctionSpec, layout: Layout, k: int, p: Array, is_trial: bool = False
    ) -> bool:
        """Whether a program for any x gives what the function does on the x of curve `k`."""
        assert self.model._function
        curve = self.curves.one(k)
        rows, copies = math.prod(curve.points), 1 + self._is_complex
        columns = layout.columns(curve, True, copies)
        x = self.x.x_of(curve, True)
        call = OnData(
            self.model._function, x if self.x.table is None else _data.convert_argument(x)
        )
        expected = Values(Faults("the model"), call, (rows,), self._is_complex)(p)
        if is_trial and np.isnan(expected).all():
            return True
        own = compiled.columns[len(columns) :]
        own = [np.repeat([0.0, 1.0], rows)] if self._is_complex else own
        bound = compiled._replace(rows=copies * rows, columns=[*columns, *own])
        return _compile.agrees(bound, p, expected)

    def parameters_of(self, k: int) -> ParametersSpec:
        """Those of curve `k`, or the shared ones if it has none that are usable."""
        shared = self.setup.parameters
        varying = {role: a for role, a in self.curves.arrays.items() if role[0] in LIMITS}
        if not varying or k >= self.curves.count:
            return shared
        return parameters_for(Curves(self.curves.shape, varying).run(k, k + 1), shared) or shared

    def data_of(self, k: int) -> _data.Data:
        x, y, sigma = arguments_of(self.curves.one(k), self.x, self.sigma, True)
        y = y if isinstance(self.x, Layout) else y.reshape(self.points or -1)
        if self.model._program:
            return _data.prepare(x, y, sigma, "omit", self.model._used)
        data = _data.prepare(x, y, sigma, "omit", None, self._setup_of(k).probe)
        return data._replace(unit=self.unit)

    def fit_one(
        self,
        k: int,
        data: _data.Data | None = None,
        limits: ParametersSpec | None = None,
        **settings: Any,
    ) -> Fit:
        """Curve `k` through `fit`, with the batch's limits and settings but for those given."""
        own = self._without("time_limit", *["start_count", "start_points"] * bool(settings))
        setup = self._setup_of(k)
        return setup._replace(parameters=limits or setup.parameters).fit(
            data or self.data_of(k), own | {"as_in_batch": True} | settings
        )

    def _setup_of(self, k: int) -> Setup:
        compile = _if_possible(self.setup.compile)
        return self.setup._replace(parameters=self.parameters_of(k), compile=compile)

    def _without(self, *keys: str) -> Settings:
        return {key: value for key, value in self.settings.items() if key not in keys}


def _if_possible(compile: bool | None) -> bool | None:
    """One curve is no reason to refuse a batch."""
    return False if compile is False else None
