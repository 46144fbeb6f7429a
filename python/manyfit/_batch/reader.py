"""Sorts a batch's arguments into those that are shared and those given for each curve."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._inputs import data as _data
from .._inputs import units
from .._inputs.argument import is_numeric
from .._inputs.arrays import keys_of, real_array
from .._inputs.parameters import Parameters
from .._model import Model
from .._spec import Array, ParametersSpec
from .axes import Axes
from .chunks import Layout
from .curves import SIGMA, Curves, Role, as_held, spread
from .groups import Groups

_NO_LIMIT = {"lower": -np.inf, "upper": np.inf, "guess": np.nan}

#: The names of the variables in a mapping, or "tuple" or "array"; and each with what to call it.
Variables = tuple[list[str] | str, list[tuple[str, Any]]]


class Reader:
    def __init__(self, x: Any, y: Any, axis: Any, by: Any, omit_nan: bool) -> None:
        if axis is not None and by is not None:
            raise ValueError("axis is for an array of curves, and by for a long table: give one")
        self.source = Axes(x, y, axis) if by is None else Groups(x, y, by, omit_nan)
        self.unit, self.omit_nan = units.unit_of(y), omit_nan
        self._arrays: dict[Role, Any] = {}

    def curves(self) -> Curves:
        return self.source.curves(self._arrays)

    def parameters(self, names: tuple[str, ...], entries: Parameters) -> ParametersSpec:
        for kind, row in entries._asdict().items():
            for j, entry in enumerate(row):
                if not isinstance(entry, float):
                    what = f"{'p0' if kind == 'guess' else 'bounds or fixed'} for {names[j]}"
                    self._arrays[kind, j] = spread(what, entry, self.source.shape)
                    row[j] = _NO_LIMIT[kind]
        return ParametersSpec(names, *entries)

    def per_curve(self, what: str, value: Any) -> Any:
        """An entry of `p0`, `bounds` or `fixed`, in the order of the curves."""
        return as_held(what, self.source.per_curve(what, value))

    def sigma(self, sigma: Any) -> Array | None:
        """Returns it, flat, if it is shared."""
        if sigma is None:
            return None
        source, scale = self.source, units.factor("sigma", sigma, self.unit)
        if isinstance(source, Groups):
            if not np.ndim(sigma):
                _data.check_sigma(real_array("sigma", sigma))
            self._arrays[SIGMA] = source.per_point("sigma", sigma if scale == 1 else sigma * scale)
            return None
        array = as_held("sigma", source.per_point("sigma", sigma))
        array, whole = array if scale == 1 else array * scale, source.shape + source.points
        if array.shape == source.shape and not _data.broadcasts(array.shape, whole):
            raise ValueError(
                f"sigma has shape {array.shape}, but needs the axes of y: give one value for each "
                "curve with a length of 1 along the points, as sigma[..., None]"
            )
        if array.ndim <= len(source.points):
            array = spread("sigma", array, source.points)
            shared = real_array("sigma", array)
            _data.check_sigma(shared)
            if not np.isnan(shared).any():
                return shared.reshape(-1)
            self._check_shared("sigma", np.ma.masked_where(shared == np.inf, array))
        self._arrays[SIGMA] = spread("sigma", array, whole)
        return None

    def x(self, x: Any, model: Model) -> Any:
        """Returns it if all curves share all of it, and otherwise its layout."""
        if isinstance(self.source, Groups):
            return self._grouped(self.source, x, model)
        if model._program and keys_of(x) is not None:
            x = {key: value for key, (_, value) in _data.formula_inputs(x, model._used).items()}
        x = self.source.x(x)
        variables = _variables(x, model)
        if variables is None:
            return x
        (form, given), points = variables, self.source.points
        arrays = self._arrays_of(self.source, given, is_formula=bool(model._program))
        whole = self.source.shape + points
        # A function may take a shared matrix of several variables, so its shape must line up.
        varies = [
            a.ndim > len(points)
            and bool(model._program or (a.ndim == len(whole) and _data.broadcasts(a.shape, whole)))
            for a in arrays
        ]
        has_gaps = any(a.shape == points and np.isnan(real_array("x", a)).any() for a in arrays)
        is_frame = hasattr(x, "iloc") and keys_of(x) is not None
        if not any(varies) and (is_frame or not has_gaps):
            return x

        shared: list[Any] = []
        for c, ((name, _), array, own) in enumerate(zip(given, arrays, varies, strict=True)):
            if own:
                self._arrays["x", c] = spread(name, array, whole)
            else:
                self._check_shared(name, array)
            shared.append(None if own else spread(name, array, points).flatten())
        return Layout(shared, form)

    def _arrays_of(self, axes: Axes, given: list[tuple[str, Any]], is_formula: bool) -> list[Any]:
        arrays, whole = [as_held(name, value) for name, value in given], axes.shape + axes.points
        if len(axes.points) > 1:
            return arrays
        m = whole[-1]
        for (name, _), array in zip(given, arrays, strict=True):
            if is_formula and array.ndim == 1 and len(array) in set(whole) - {m, 1}:
                raise ValueError(
                    f"{name} has length {len(array)}, but y has shape {whole}, with a curve along "
                    "its last axis: say where the points lie with axis=, or transpose it as y.T"
                )
        # A column is a shared variable, unless it can be one of several with a value a curve.
        if len(arrays) == 1 or not _data.broadcasts((m, 1), whole):
            return [array[:, 0] if array.shape == (m, 1) else array for array in arrays]
        return arrays

    def _grouped(self, groups: Groups, x: Any, model: Model) -> Layout:
        variables = _variables(x, model)
        if variables is None:
            raise TypeError(
                f"x is a {type(x).__name__}, but with by= it must be a table or an array"
            )
        form, given = variables
        shared: list[Any] = [None if np.ndim(v) else real_array(name, v) for name, v in given]
        for c, (name, value) in enumerate(given):
            if shared[c] is None:
                self._arrays["x", c] = groups.per_point(name, value)
        is_table = keys_of(x) is not None and not model._program
        return Layout(shared, form, x if is_table else None)

    def _check_shared(self, name: str, array: Any) -> None:
        """A fault in what all curves share is the caller's, and no curve's own."""
        if array.ndim:
            _data.check_finite(name, array, "omit" if self.omit_nan else "raise")


def _variables(x: Any, model: Model) -> Variables | None:
    """None if `x` is an object that only the function can read."""
    if model._program:
        inputs = _data.formula_inputs(x, model._used)
        return list(model._variables), [inputs.get(name, ("x", 0.0)) for name in model._variables]
    if (keys := keys_of(x)) is not None:
        form = [key for key in keys if is_numeric(x[key]) or type(x[key]) in (int, float)]
        return form, [(f"x[{key!r}]", x[key]) for key in form]
    if isinstance(x, tuple) and x and np.ndim(x[0]):
        return "tuple", [(f"x[{c}]", value) for c, value in enumerate(x)]
    if isinstance(x, list | tuple | range) or hasattr(x, "dtype"):
        return "array", [("x", x)]
    return None
