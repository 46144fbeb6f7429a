"""Finds out, by calling a function, in which form and on which rows it needs its `x`."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from .._spec import Array
from .._status import warn
from . import argument, units
from .arrays import Mask, check_real, is_pandas

Shape = tuple[int, ...]
#: Given an x and the shape of y, yields a function's values at one trial point after another.
Probe = Callable[[Any, Shape], Iterator[Array]]

# No form serves. None would not do, since it is an x that SciPy's users pass.
_NOTHING = object()


class Prober(NamedTuple):
    #: `x` as the user holds it, and as float64 arrays.
    held: Any
    floats: Any
    shape: Shape
    #: None for a formula, which takes the floats.
    probe: Probe | None

    def choose(self, kept: Mask | None, has_x: Mask | None) -> tuple[Any, Mask | None]:
        """The form of x, and the rows that it is cut to, if it is."""
        if has_x is not None and kept is not None:
            if (x := self._cut(has_x)._taken(kept[has_x])) is not _NOTHING:
                self._cut(has_x)._warn_if_mixed(x, has_x)
                return x, has_x
            choices = [None, kept]  # it has arrays of its own, of the full length
        else:
            choices = [None] if kept is None else [None, kept]
        for rows in choices:
            part = self if rows is None else self._cut(rows)
            if (x := part._taken(kept if rows is None else None)) is not _NOTHING:
                part._warn_if_unit_matters(x)
                return x, rows
        if dates := argument.dates_in(self.held):
            check_real(dates[0], np.dtype("datetime64"))
        return next((self if has_x is None else self._cut(has_x))._forms()), has_x

    def is_finite(self) -> bool:
        return self._taken(np.ones(self.shape, bool)) is not _NOTHING

    def spoilt_rows(self, columns: list[Array]) -> Mask:
        """The rows at which a gap in these columns of a table leaves the function undefined."""
        assert self.probe
        rows = np.asarray(~np.isfinite(columns).all(axis=0))
        if (x := self._taken(None)) is not _NOTHING:
            for values in islice(self.probe(x, self.shape), 8):
                rows &= ~np.isfinite(values)
                if not rows.any():
                    break
        return rows

    def _forms(self) -> Iterator[Any]:
        return argument.forms_of(self.held, self.floats) if self.probe else iter([self.floats])

    def _cut(self, rows: Mask) -> Prober:
        held, floats = argument.select(self.held, rows), argument.select(self.floats, rows)
        is_cut = isinstance(self.held, np.ndarray | tuple | dict) or is_pandas(self.held)
        return Prober(held if is_cut else floats, floats, (int(rows.sum()),), self.probe)

    def _taken(self, needed: Mask | None) -> Any:
        """The first form on which the function has values: at the `needed` rows, or at any."""
        forms = list(self._forms())
        if self.probe is None:
            return forms[0]
        if len(forms) == 1 and needed is None and not argument.dates_in(self.held):
            return forms[0]
        for x in forms:
            try:
                for values in self.probe(x, self.shape):
                    is_finite = np.isfinite(values)
                    if is_finite.any() if needed is None else is_finite[needed.reshape(-1)].all():
                        return x
            except Exception:  # if no form serves, the fit meets the error again and reports it
                continue
        return _NOTHING

    def _warn_if_unit_matters(self, x: Any) -> None:
        """As in the sine of an angle in degrees."""
        if self.probe is None or x is self.held or units.unit_of(self.held) is None:
            return
        try:
            plain, held = [next(self.probe(form, self.shape)) for form in (x, self.held)]
        except Exception:  # it takes no unit, and so expects none
            return
        if np.isfinite(held).all() and not np.allclose(plain, held, atol=0):
            units.ignore("x", self.held, "the model is given its numbers alone")

    def _warn_if_mixed(self, x: Any, has_x: Mask) -> None:
        """Rows taken out of the middle of x close up, which spoils a convolution or a sum."""
        inner = np.trim_zeros(has_x.reshape(-1))
        if self.probe is None or inner.all() or self.shape[0] < 4:
            return
        fewer = np.arange(self.shape[0]) % 2 == 0
        fewer[-1] = True  # so that the range of x stays the same
        try:
            whole = next(self.probe(x, self.shape))[fewer]
            part = next(self.probe(argument.select(x, fewer), (len(whole),)))
        except Exception:  # it takes no other length, so nothing can be learnt
            return
        if not np.allclose(part, whole, 1e-3, 1e-3 * np.abs(whole).max(), equal_nan=True):
            warn(
                "the model's value at a point depends on the other points, and those at which x is "
                "NaN or masked are taken out: to keep its rows, give all of x and omit in y alone"
            )
