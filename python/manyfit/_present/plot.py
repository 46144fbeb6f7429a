"""The figure of a result: which panels it has, and where."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._statistics import Profile
from .curve import Drawing
from .image import Raster
from .maps import plot_curves, plot_parameters
from .style import DATA, FIT, legend, literal, markers, panels, pyplot, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._fits import Fits
    from .._result import Fit

# The level of the intervals that are drawn, and the points on each side of a profile.
_LEVEL, _PROFILE_POINTS = 0.95, 20
_PROFILE_HEIGHT, _PROFILE_COLUMNS = 2.3, 3


def plot_fit(
    fit: Fit, minima: bool, starts: bool, components: bool, quantities: Sequence[str], ax: Any
) -> Figure:
    pyplot()
    drawing = fit._points and Drawing.of(fit)
    raster = drawing and Raster.of(drawing)
    if raster:
        rows, size = [["data", "model", "residual"]], (11.0, 0.8 + 2.6 * raster.ratio)
    elif drawing and drawing.points.is_complex:
        rows, size = [["plane", "magnitude"], ["plane", "phase"]], (9.6, 4.4)
    elif drawing:
        rows, size = 3 * [["curve"]] + math.isfinite(fit.cost) * [["residuals"]], (6.4, 4.4)
    else:
        rows, size = [["residuals"]], (6.4, 4.4)

    profiles = fit._profiles(quantities, _LEVEL, _PROFILE_POINTS) if quantities and not ax else []
    if ax is not None:
        figure, axes = ax.figure, {rows[0][0]: ax}
    else:
        figure, upper, lower = _figure((size[0] + 3.2 * starts, size[1]), len(profiles))
        if starts:
            rows = [[*row * (2 if len(row) == 1 else 1), "starts"] for row in rows]
        axes = upper.subplot_mosaic(rows)
        for panel, name, profile in zip(lower, quantities, profiles, strict=True):
            handles = _draw_profile(panel, fit, name, profile)
            if panel is lower[0]:
                legend(panel, handles)

    with np.errstate(all="ignore"):
        if raster:
            raster.draw(axes)
        elif drawing:
            drawing.draw(axes, minima, components)
        else:
            _draw_plain_residuals(axes["residuals"], fit)
    if "starts" in axes:
        _draw_starts(axes["starts"], fit)
    if not fit.success:
        axes[rows[0][0]].set_title(f"No solution: {fit.status}", fontsize="medium")
    return figure  # type: ignore[no-any-return]


def plot_fits(fits: Fits, names: str | Sequence[str] | None) -> Figure:
    """Unless parameters are named, groups and shared fits are drawn curve by curve."""
    is_family = fits._labels.keys or getattr(fits, "shared", None) is not None
    if names is None and is_family and len(fits):
        with np.errstate(all="ignore"):
            return plot_curves(fits)
    return plot_parameters(fits, [names] if isinstance(names, str) else list(names or fits.names))


def _figure(size: tuple[float, float], profiles: int) -> tuple[Any, Any, list[Any]]:
    """A figure, its part of this size for the fit, and axes for the profiles below that."""
    columns = 2 if profiles == 4 else min(profiles, _PROFILE_COLUMNS)
    below = _PROFILE_HEIGHT * math.ceil(profiles / columns) if profiles else 0
    width = max(size[0], 2.8 * columns)
    figure = pyplot().figure(figsize=(width, size[1] + below), layout="constrained")
    if not profiles:
        return figure, figure, []
    upper, lower = figure.subfigures(2, height_ratios=[size[1], below])
    return figure, upper, panels(lower, profiles, columns)


def _draw_profile(ax: Any, fit: Fit, name: str, profile: Profile) -> list[Any]:
    """The least cost against the quantity, beside the parabola that its standard error implies."""
    values, costs = np.array(profile.points).T
    rise, (low, high) = profile.threshold - fit.cost, profile.interval
    handles = ax.plot(values, costs - fit.cost, color=FIT, linewidth=1.8, label="profile")
    ax.margins(x=0.03)
    left, right = ax.set_xlim(ax.get_xlim())
    if math.isfinite(rise):
        if 0 < profile.linear_reach < math.inf:
            grid = np.linspace(values[0], values[-1], 200)
            parabola = rise * ((grid - profile.value) / profile.linear_reach) ** 2
            handles += ax.plot(grid, parabola, ":", color=DATA, linewidth=1, label="linearised")
        ax.axhline(rise, color=DATA, linewidth=0.7)
        ax.set_ylim(min(costs.min() - fit.cost, 0) - 0.05 * rise, 1.7 * rise)
    shade = {"color": FIT, "alpha": 0.15, "linewidth": 0, "label": f"{_LEVEL:.0%} interval"}
    handles.append(ax.axvspan(max(low, left), min(high, right), **shade))
    ax.locator_params("x", nbins=4)
    ax.set_xlabel(literal(name))
    if ax.get_subplotspec().is_first_col():
        ax.set_ylabel("rise in cost")
    return list(handles)


def _draw_plain_residuals(ax: Any, fit: Fit) -> None:
    ax.plot(fit.residuals, **markers(len(fit.residuals)))
    ax.axhline(0, color=FIT, linewidth=1, zorder=1)
    ax.margins(y=0.12)
    ax.set(xlabel="residual number", ylabel="residual")
    whole_ticks(ax.xaxis)


def _draw_starts(ax: Any, fit: Fit) -> None:
    costs = np.sort(fit.start_costs[np.isfinite(fit.start_costs)])
    ax.plot(np.arange(1, len(costs) + 1), costs, **markers(len(costs)))
    if len(costs) and costs[0] > 0 and costs[-1] > 100 * costs[0]:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * costs.max(initial=0) or 1)
    ax.set(xlabel="starts, best first", ylabel="final cost")
    if lost := fit.n_starts - len(costs):
        ax.set_title(f"{lost} of {fit.n_starts} found no feasible point", fontsize="medium")
    whole_ticks(ax.xaxis)
