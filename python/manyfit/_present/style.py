"""What all pictures share. Matplotlib is imported on use."""

from __future__ import annotations

import math
from typing import Any

from .._status import optional

DATA, FIT = "0.25", "C0"
# Past this many points, markers shrink and error bars go.
CROWD = 400


def pyplot() -> Any:
    return optional("matplotlib.pyplot", "plot()")


def panels(figure: Any, count: int, columns: int) -> list[Any]:
    """So many axes, row by row."""
    grid = figure.add_gridspec(math.ceil(count / columns), columns)
    return [figure.add_subplot(grid[divmod(k, columns)]) for k in range(count)]


def legend(ax: Any, handles: list[Any]) -> None:
    ax.legend(handles=handles, frameon=False, fontsize="small")


def whole_ticks(axis: Any) -> None:
    ticker = optional("matplotlib.ticker", "plot()")
    axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5], integer=True, min_n_ticks=1))


def markers(count: int) -> dict[str, Any]:
    size = 3.5 if count <= CROWD else 1.5
    return {
        "marker": "o",
        "linestyle": "none",
        "markersize": size,
        "color": DATA,
        "rasterized": count > 10_000,
    }


def literal(text: str) -> str:
    return text.replace("$", r"\$")
