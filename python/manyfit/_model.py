"""A formula or a function, with its parameters' names."""

from __future__ import annotations

import inspect
import pickle
import reprlib
from collections.abc import Sequence
from itertools import compress
from types import FunctionType
from typing import Any

import numpy as np

from . import _compile, _core, _pickling, _trace
from ._compile.callbacks import Function, OnData
from ._inputs.arrays import keys_of, real_array, real_number
from ._inputs.data import Data, convert_argument, formula_inputs, variables_of
from ._spec import Array, FunctionSpec, ParametersSpec

_UNUSED = np.zeros(1)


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
            self._adopt(_core.Program("formula", model, self._variables))
        elif callable(model):
            self._function = model
            self._names = parameter_names(model, None) if names is None else check_names(names)
        else:
            raise TypeError(
                f"model is {reprlib.repr(model)}, but must be a formula, a function or a Model: "
                "it comes first, uncalled, as in fit(f, x, y)"
            )

    def _adopt(self, program: _core.Program) -> None:
        self._program, self._names = program, tuple(program.names)
        is_read = program.reads(len(self._variables))
        self._used = tuple(compress(self._variables, is_read))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters' names, in the order that all arrays follow."""
        return self._names

    def __call__(self, x: Any, *values: float, **named: float) -> Array:
        """The model's values on `x`. Parameters may be given by position or by name."""
        model = self._for_data(x)
        p = model._vector(values, named)
        if model._function is not None:
            return real_array(
                "what the model returns", OnData(model._function, convert_argument(x))(p)
            )
        spec, shape = model._bind_alone(x)
        return _core.evaluate(spec, p, False)[0].reshape(shape)

    def jacobian(self, x: Any, *values: float, **named: float) -> Array:
        """The derivatives of the model's values on `x`, with a last axis over the parameters."""
        model = self._for_data(x)
        p = model._vector(values, named)
        n = len(p)
        with np.errstate(all="ignore"):
            if model._function is None:
                spec, shape = model._bind_alone(x)
            else:
                shape, x = model(x, *p).shape, convert_argument(x)
                rows = np.empty(shape).reshape(-1)
                data = Data(x, variables_of(x, shape), rows, None, None, shape or (1,), None)
                free = ParametersSpec(model.names, [-np.inf] * n, [np.inf] * n, p.tolist())
                spec = _compile.curve(model._function, None, data, free, None)
            return _core.evaluate(spec, p, True)[1].reshape(*shape, n)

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
        columns = [variables.get(name, _UNUSED) for name in self._variables]
        return FunctionSpec(rows, columns, self._program)

    def _bind_alone(self, x: Any) -> tuple[FunctionSpec, tuple[int, ...]]:
        """The program on `x`, and the shape of its values."""
        inputs = formula_inputs(x, self._used) if self._used or keys_of(x) else {"x": ("x", x)}
        arrays = np.broadcast_arrays(*(real_array(*given) for given in inputs.values()))
        shape = arrays[0].shape if arrays else ()
        flat = {key: array.flatten() for key, array in zip(inputs, arrays, strict=True)}
        return self._bind(flat, int(np.prod(shape))), shape

    def __repr__(self) -> str:
        source = getattr(self._function, "__qualname__", "a function")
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
        return _pickling.stamp(
            formula=self._formula,
            function=function,
            graph=graph,
            names=self._names,
            variables=variables,
        )

    def _restore(self, state: dict[str, Any]) -> bool:
        """Returns whether the model can be evaluated."""
        _pickling.check("Model", state)
        self._formula, self._function = state["formula"], _pickling.try_loads(state["function"])
        self._names, self._variables = tuple(state["names"]), tuple(state["variables"])
        self._graph = state["graph"] if self._function is None else None
        self._program, self._used = None, ()
        if self._formula is not None:
            self._adopt(_core.Program("formula", self._formula, self._variables))
        elif self._graph is not None:
            self._adopt(_core.Program("curve", *self._graph, self._names))
        return self._program is not None or self._function is not None


def restore_model(state: dict[str, Any] | None) -> Model | None:
    """The model of a pickled result, which opens even if its function is gone."""
    model = Model.__new__(Model)
    return model if state is not None and model._restore(state) else None


def resolve(model: Any, x: Any, count: int | None) -> Model:
    """The `model` argument of a fit to `x`; `count` is the number of parameters, if known."""
    if isinstance(model, str):
        keys = keys_of(x)
        variables = ("x",) if keys is None else [key for key in keys if isinstance(key, str)]
        model = Model(model, variables=variables)
    elif isinstance(model, Model):
        model = model._for_data(x)
    else:
        model = Model(model, names=parameter_names(model, count) if callable(model) else None)
    if model._formula is not None and not model._used:
        raise ValueError(
            f"the model {model._formula!r} uses no data variable: write it in "
            f"{' or '.join(map(repr, model._variables))}, or name yours, as in x={{'t': t}}"
        )
    if not model._names:
        raise ValueError(f"the model {model!r} has no parameters to fit")
    return model  # type: ignore[no-any-return]


def parameter_names(function: Function, count: int | None) -> tuple[str, ...]:
    """The names after the first in a function's signature. `count` settles optional ones."""
    names, required, rest = _signature(function)
    if rest is not None:
        if count is None and not names:
            raise ValueError(
                f"the model takes *{rest}, so the number of its parameters is unknown: "
                "give p0, or Model(function, names=[...])"
            )
        names += [f"{rest}{k}" for k in range((count or 0) - len(names))]
    if count is not None and count >= required:
        names = names[:count]
    if not names:
        raise ValueError("the model has no parameters to fit: write it as f(x, a, b, ...)")
    return tuple(names)


def _signature(function: Function) -> tuple[list[str], int, str | None]:
    """The positional names after the first, how many lack a default, and the name of *args."""
    if type(function) is FunctionType and not function.__dict__:
        # Nothing overrides its code's signature, and `inspect` takes as long as a small fit.
        code = function.__code__
        names = list(code.co_varnames[1 : code.co_argcount])
        has_rest = code.co_flags & inspect.CO_VARARGS
        rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount] if has_rest else None
        return names, max(len(names) - len(function.__defaults__ or ()), 0), rest
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return [], 0, "p"
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((p.name for p in parameters if p.kind is p.VAR_POSITIONAL), None)
    return [p.name for p in named], sum(p.default is p.empty for p in named), rest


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
            trace = _trace.trace_symbolic(function, x, n)
        except _trace.Untraceable:
            return None
        if trace.columns or len(trace.parts) != 1:
            return None
        graphs.append((trace.nodes, trace.parts[0][0]))
    return graphs[0] if graphs[0] == graphs[1] else None
