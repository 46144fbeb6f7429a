"""A formula or a function, with its parameters' names."""

from __future__ import annotations

import functools
import math
import pickle
import reprlib
from collections.abc import Collection, Sequence
from itertools import compress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from . import _compile, _core, _pickling, _trace
from ._compile.callbacks import Function, OnData
from ._inputs.argument import call_on, convert_argument, variables_of
from ._inputs.arrays import keys_of, number_array, real_array, real_number
from ._inputs.data import Inputs, formula_inputs
from ._spec import Array, FunctionSpec, ParametersSpec

_UNUSED = np.zeros(1)
_SCHEMA = _pickling.Schema("Model", ("formula", "function", "graph", "names", "variables"))


class Model:
    """A formula, or a function ``f(x, a, b, ...)``, to evaluate or to fit many times.

    In a formula, `variables` are the data and every other name is a parameter. Given a mapping as
    `x`, a fit takes its keys as the variables instead. A function that takes ``*params`` needs
    `names`. A function is traced afresh for each fit, since what it refers to may have changed.
    """

    __slots__ = ("_formula", "_function", "_graph", "_names", "_program", "_used", "_variables")

    _formula: str | None
    _function: Function | None
    #: The nodes and root of a function's trace, if the function did not survive pickling.
    _graph: tuple[Any, int] | None
    _names: tuple[str, ...]
    _program: _core.Program | None
    #: The program's data columns, and those of them that it reads.
    _variables: tuple[str, ...]
    _used: tuple[str, ...]

    def __init__(
        self,
        model: str | Function | Model,
        *,
        variables: Sequence[str] = ("x",),
        names: Sequence[str] | None = None,
    ) -> None:
        self._formula = self._function = self._graph = self._program = None
        self._variables = (variables,) if isinstance(variables, str) else tuple(variables)
        self._used = ()
        if isinstance(model, Model):
            for slot in self.__slots__:
                setattr(self, slot, getattr(model, slot))
        elif isinstance(model, str):
            if names is not None:
                raise TypeError("names is for functions: a formula names its own parameters")
            self._formula = model
            self._adopt(_parsed(model, self._variables))
        elif callable(model):
            self._function, self._names = (
                _trace.with_parameters(model, None)
                if names is None
                else (model, check_names(names))
            )
        else:
            raise TypeError(
                f"model is {reprlib.repr(model)}, but must be a formula, a function or a "
                "manyfit.Model: it comes first, uncalled, as in fit(f, x, y)"
            )

    def _adopt(self, program: _core.Program) -> None:
        self._program, self._names = program, tuple(program.names)
        is_read = program.reads(len(self._variables))
        self._used = tuple(compress(self._variables, is_read))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order that all arrays follow."""
        return self._names

    @property
    def _is_complex(self) -> bool:
        """Whether it is a complex formula, or the trace of a complex function that is gone."""
        if self._graph is not None:
            return bool(self._graph[0][self._graph[1]][0] == "parts")
        return self._program is not None and self._program.is_complex

    def __call__(self, x: Any, *values: float, **named: float) -> NDArray[Any]:
        """The model's values on `x`, real or complex. Parameters go by position or by name."""
        model = self._for_data(x)
        p = model._vector(values, named)
        if model._function is not None:
            return _call(model._function, x, p)[1]
        spec, shape = model._bind_alone(x)
        return _shaped(_core.evaluate(spec, p, False)[0], shape)

    def jacobian(self, x: Any, *values: float, **named: float) -> NDArray[Any]:
        """The derivatives of the model's values on `x`, with a last axis over the parameters."""
        model = self._for_data(x)
        p = model._vector(values, named)
        with np.errstate(all="ignore"):
            spec, shape = model._bind_at(x, p)
            return _shaped(_core.evaluate(spec, p, True)[1], (*shape, len(p)))

    def _terms(self, x: Any, values: Sequence[float]) -> list[tuple[tuple[str, ...], Array]]:
        """The terms of the model's outermost sum on `x`, each with the names of its parameters.

        There are none unless the model is real, can be compiled, and is a sum.
        """
        model = self._for_data(x)
        p = model._vector(values, {})
        with np.errstate(all="ignore"):
            spec, shape = model._bind_at(x, p)
        terms = spec.program.terms(spec.columns, spec.rows, p.tolist()) if spec.program else []
        if len(terms) < 2:
            return []
        return [(tuple(model.names[j] for j in used), term.reshape(shape)) for used, term in terms]

    def _bind_at(self, x: Any, p: Array) -> tuple[FunctionSpec, tuple[int, ...]]:
        """The model on `x`, compiled if it can be near `p`, and the shape of its values."""
        if self._function is None:
            return self._bind_alone(x)
        (form, values), n = _call(self._function, x, p), len(p)
        variables = variables_of(convert_argument(x), values.shape)
        data = Inputs(form, variables, values.shape or (1,), is_complex=np.iscomplexobj(values))
        free = ParametersSpec(self.names, [-np.inf] * n, [np.inf] * n, p.tolist())
        return _compile.curve(self._function, None, data, free, None), values.shape

    def _vector(self, values: Sequence[float], named: dict[str, float]) -> Array:
        missing = self._names[len(values) :]
        if len(values) > len(self._names) or set(named) != set(missing):
            raise TypeError(
                f"the model takes {len(self._names)} parameters ({', '.join(self._names)}), "
                "but got "
                f"{len(values)} values{f' and the names {list(named)}' if named else ''}"
            )
        pairs = zip(self._names, [*values, *(named[name] for name in missing)], strict=True)
        return np.array([real_number(name, value) for name, value in pairs])

    def _for_data(self, x: Any) -> Model:
        """This model, with a formula's variables being those that `x` has."""
        keys = keys_of(x)
        if self._formula is None or keys is None:
            return self
        if self._variables != ("x",) or not any(name in keys for name in self._names):
            return self
        return Model(self._formula, variables=[key for key in keys if isinstance(key, str)])

    def _bind(self, variables: dict[str, Array], rows: int) -> FunctionSpec:
        """The program on these variables. A complex one has two `rows` for each point."""
        columns = [variables.get(name, _UNUSED) for name in self._variables]
        if self._is_complex:
            columns = [
                *(np.tile(column, 2) for column in columns),
                np.repeat([0.0, 1.0], rows // 2),
            ]
        return FunctionSpec(rows, columns, self._program)

    def _bind_alone(self, x: Any) -> tuple[FunctionSpec, tuple[int, ...]]:
        """The program on `x`, and the shape of its values."""
        inputs = formula_inputs(x, self._used) if self._used or keys_of(x) else {"x": ("x", x)}
        arrays = np.broadcast_arrays(*(real_array(*given) for given in inputs.values()))
        shape = arrays[0].shape if arrays else ()
        flat = {key: array.flatten() for key, array in zip(inputs, arrays, strict=True)}
        return self._bind(flat, math.prod(shape) * (1 + self._is_complex)), shape

    def __repr__(self) -> str:
        function = self._function
        function = function.function if isinstance(function, _trace.ByKeyword) else function
        source = getattr(function, "__qualname__", "a function")
        return f"Model({source if self._formula is None else repr(self._formula)})"

    def __copy__(self) -> Model:
        return self

    def __deepcopy__(self, _memo: object) -> Model:
        return self

    def __getstate__(self) -> dict[str, Any]:
        state = self._save()
        if state["formula"] is None and state["function"] is None and state["graph"] is None:
            raise pickle.PicklingError(
                f"{self!r} can neither be pickled nor traced: define it at the top of a module"
            )
        return state

    def __setstate__(self, state: dict[str, Any]) -> None:
        if not self._restore(state):
            raise pickle.UnpicklingError(
                "this Model's function cannot be imported here, and it could not be traced"
            )

    def _save(self, variables: Sequence[str] | None = None) -> dict[str, Any]:
        """Plain data. A function is kept by reference, and as a trace in case that fails."""
        graph, function = self._graph, None
        variables = self._variables if variables is None or self._program else tuple(variables)
        if self._function is not None:
            function = _pickling.try_dumps(self._function)
            graph = _trace_for_any_length(self._function, variables, len(self._names))
        return _SCHEMA.pack(
            formula=self._formula,
            function=function,
            graph=graph,
            names=self._names,
            variables=variables,
        )

    def _restore(self, state: dict[str, Any]) -> bool:
        """Returns whether the model can be evaluated."""
        state = _SCHEMA.unpack(state)
        self._formula, self._function = state["formula"], _pickling.try_loads(state["function"])
        self._names, self._variables = tuple(state["names"]), tuple(state["variables"])
        if self._function is not None and state["format"] == 1 and state["graph"] is not None:
            # That format knows a function by name alone, which may now mean another.
            now = _trace_for_any_length(self._function, self._variables, len(self._names))
            if now is None or not _are_alike(now, state["graph"], self._names, self._variables):
                self._function = None
        self._graph = state["graph"] if self._function is None else None
        self._program, self._used = None, ()
        if self._formula is not None:
            self._adopt(_parsed(self._formula, self._variables))
        elif self._graph is not None:
            self._adopt(_core.Program("curve", *self._graph, self._names))
        return self._program is not None or self._function is not None


def restore_model(state: dict[str, Any] | None) -> Model | None:
    """The model of a pickled result, which opens even if its function is gone."""
    model = Model.__new__(Model)
    return model if state is not None and model._restore(state) else None


def resolve(model: Any, x: Any, count: int | None, named: Collection[str] = ()) -> Model:
    """The `model` argument of a fit to `x`.

    `count` is the number of parameters, if known, and other arguments have `named` some.
    """
    if isinstance(model, str):
        keys = keys_of(x)
        variables = ("x",) if keys is None else [key for key in keys if isinstance(key, str)]
        model = Model(model, variables=variables)
    elif isinstance(model, Model):
        model = model._for_data(x)
    else:
        model, names = (
            _trace.with_parameters(model, count, named) if callable(model) else (model, None)
        )
        model = Model(model, names=names)
    if model._formula is not None and not model._used:
        raise ValueError(
            f"the model {model._formula!r} uses no data variable: write it in "
            f"{' or '.join(map(repr, model._variables))}, or name yours, as in x={{'t': t}}"
        )
    if not model._names:
        raise ValueError(f"the model {model!r} has no parameters to fit")
    return model  # type: ignore[no-any-return]


def _call(function: Function, x: Any, p: Array) -> tuple[Any, NDArray[Any]]:
    """The form of `x` that the function takes, and its real or complex values."""
    form, values = call_on(x, lambda form: (form, OnData(function, form)(p)))
    return form, number_array("what the model returns", values)


def _shaped(rows: Array, shape: tuple[int, ...]) -> NDArray[Any]:
    """A program's rows as an array. If they are twice as many, the imaginary parts come second."""
    if rows.size == math.prod(shape):
        return rows.reshape(shape)
    values = np.empty(shape, complex)
    values.real, values.imag = rows.reshape(2, *shape)
    return values


def check_names(names: Sequence[str]) -> tuple[str, ...]:
    listed = tuple(names.replace(",", " ").split() if isinstance(names, str) else names)
    if not all(isinstance(name, str) for name in listed):
        raise TypeError(f"names is {names!r}, but must be a list of strings")
    if not listed or len(set(listed)) < len(listed):
        raise ValueError(f"names is {names!r}, but must name each parameter once")
    return listed


def _trace_for_any_length(
    function: Function, variables: Sequence[str], n: int
) -> tuple[Any, int] | None:
    """The function's graph, if that is the same for two lengths of data and holds none."""
    graphs = []
    for rows in (5, 7):
        x = (
            np.zeros(rows)
            if tuple(variables) == ("x",)
            else dict.fromkeys(variables, np.zeros(rows))
        )
        try:
            trace = _trace.trace_symbolic(function, x, n, is_complex=None)
        except _trace.Untraceable:
            return None
        # A complex trace has a column of its own, which tells the parts apart.
        own_columns = int(trace.nodes[-1][0] == "parts")
        if len(trace.columns) > own_columns or trace.tables or len(trace.parts) != 1:
            return None
        graphs.append((trace.nodes, trace.parts[0][0]))
    return graphs[0] if graphs[0] == graphs[1] else None


def _are_alike(
    first: tuple[Any, int], second: tuple[Any, int], names: Sequence[str], variables: Sequence[str]
) -> bool:
    """Whether two graphs give the same values, however they were recorded."""
    random, rows = np.random.default_rng(0), 16
    columns = list(random.uniform(0.5, 2, (len(variables) + 1, rows)))
    p = random.uniform(0.5, 2, len(names))
    specs = (
        FunctionSpec(rows, columns, _core.Program("curve", *g, names)) for g in (first, second)
    )
    a, b = (_core.evaluate(spec, p, False)[0] for spec in specs)
    return np.allclose(a, b, rtol=1e-10, atol=0, equal_nan=True)


@functools.lru_cache(maxsize=8)
def _parsed(formula: str, variables: tuple[str, ...]) -> _core.Program:
    """Compiling is a sixth of a small fit, so a loop of fits does it once."""
    return _core.Program("formula", formula, variables)
