"""Units of astropy and Pint. Numbers are fitted in the unit that they come in."""

from __future__ import annotations

import contextlib
import re
from collections.abc import Iterable
from typing import Any

from .._status import warn
from .arrays import real_number


def unit_of(value: Any) -> Any:
    """None for plain numbers."""
    if hasattr(value, "iloc"):  # pandas offers its labels as attributes
        return None
    if hasattr(value, "dims"):  # xarray
        value = value.data
    unit = value.units if hasattr(type(value), "magnitude") else getattr(value, "unit", None)
    return None if isinstance(unit, str) else unit


def factor(name: str, value: Any, unit: Any) -> float:
    """What brings the numbers of `value` into `unit`, which is that of y."""
    own = unit_of(value)
    if own is None:
        return 1.0
    if unit is None:
        ignore(name, value, "y has none")
        return 1.0
    try:
        return real_number(name, (1.0 * own).to(unit) - (0.0 * own).to(unit))
    except (TypeError, ValueError):
        raise ValueError(f"{name} is in {own}, which cannot be converted to {unit}") from None


def ignore(name: str, value: Any, reason: str) -> None:
    """Warns if `value` has a unit that matters."""
    if (unit := unit_of(value)) is not None and str(unit) not in ("", "dimensionless"):
        warn(f"the unit of {name} ({unit}) is ignored, since {reason}: give it as plain numbers")


def point_out_clashes(formula: str, variables: Iterable[tuple[str, Any]]) -> None:
    """A formula knows no units, which matters if two of one kind differ, or in a sine."""
    held = [(name, unit) for name, value in variables if (unit := unit_of(value)) is not None]
    takes_angles = held and re.search(r"\b(sin|cos|tan)\s*\(", formula)
    for k, (name, unit) in enumerate(held):
        for other in [rival for _, rival in held[:k]] + ["radian"] * bool(takes_angles):
            with contextlib.suppress(TypeError, ValueError):  # they are of different kinds
                if real_number(name, (1.0 * unit).to(other)) != 1:
                    warn(
                        f"the unit of {name} ({unit}) is ignored: convert it to {other} if need be"
                    )
