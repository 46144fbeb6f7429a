"""Pictures of a batch: its parameters as maps or histograms, or its curves one by one."""

from __future__ import annotations

import math
import textwrap
from typing import TYPE_CHECKING, Any

import numpy as np

from .._spec import Array
from .curve import Drawing
from .style import FIT, literal, panels, pyplot, whole_ticks

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._fits import Fits

# More panels would be too small to read.
_MOST_CURVES = 48


def plot_curves(fits: Fits) -> Figure:
    """A panel for each curve, under its label."""
    count = min(len(fits), _MOST_CURVES)
    columns = count if count <= 3 else min(math.ceil(math.sqrt(count)), 6)
    size = (3.0 * columns, 0.3 + 2.3 * math.ceil(count / columns))
    figure = pyplot().figure(figsize=size, layout="constrained")
    for k, ax in enumerate(panels(figure, count, columns)):
        fit = fits[tuple(map(int, np.unravel_index(k, fits.shape)))]
        lines = textwrap.wrap(fits._label(k), 36) + [f"({fit.status})"] * (not fit.success)
        ax.set_title(literal("\n".join(lines)), fontsize="small")
        if fit._points is None:
            ax.set(xticks=[], yticks=[])
            continue
        drawing = Drawing.of(fit)
        label = drawing.draw_main(ax)[1]
        ax.set_xlabel(label if k + columns >= count else "")
        ax.set_ylabel(ax.get_ylabel() if k % columns == 0 else "")
    if count < len(fits):
        figure.suptitle(f"The first {count} of {len(fits)} curves", size="medium")
    return figure  # type: ignore[no-any-return]


def plot_parameters(fits: Fits, names: list[str]) -> Figure:
    if unknown := [name for name in names if name not in fits.names]:
        raise ValueError(f"{unknown[0]!r} is not among the parameters {', '.join(fits.names)}")
    columns = len(names) if len(names) <= 3 else math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    is_image = len(fits.shape) == 2 and min(fits.shape) > 1
    ratio = float(np.clip(fits.shape[0] / fits.shape[1], 0.4, 1.6)) if is_image else 0.85
    size = (3.7 * columns, (0.6 + 2.6 * ratio) * rows)
    figure, axes = pyplot().subplots(
        rows, columns, figsize=size, squeeze=False, layout="constrained"
    )
    for ax in axes.flat[len(names) :]:
        ax.remove()
    success = fits.success
    for ax, name in zip(axes.flat, names, strict=False):
        values = np.where(success, fits.params[name], np.nan)
        if is_image:
            colours = pyplot().get_cmap("viridis").with_extremes(bad="0.85")
            _draw_map(ax, values, literal(name), colours, ratio)
        else:
            _draw_histogram(ax, values[success], literal(name))
    if failed := len(fits) - int(success.sum()):
        shown = "grey" if is_image else "left out"
        figure.suptitle(f"No solution for {failed} of {len(fits)} curves ({shown})", size="medium")
    return figure  # type: ignore[no-any-return]


def _draw_map(ax: Any, image: Array, name: str, colours: Any, ratio: float) -> None:
    low, high = _bulk(image[~np.isnan(image)])
    drawn = ax.imshow(image, colours, vmin=low, vmax=high, interpolation="nearest", aspect="auto")
    ax.set(title=name, box_aspect=ratio)
    whole_ticks(ax.xaxis)
    whole_ticks(ax.yaxis)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.05, 1)))


def _draw_histogram(ax: Any, values: Array, name: str) -> None:
    low, high = _bulk(values)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    ax.hist(values, int(np.clip(math.sqrt(len(values)), 5, 60)), range=(low, high), color=FIT)
    if beyond := np.count_nonzero((values < low) | (values > high)):
        name += f" ({beyond} off the scale)"
    ax.set(xlabel=name, ylabel="curves")
    whole_ticks(ax.yaxis)


def _bulk(values: Array) -> tuple[float, float]:
    """A range for the values, which a few wild fits must not set."""
    if not values.size:
        return 0, 1
    tail = len(values) // 200
    low, high = np.sort(values)[[tail, -1 - tail]]
    if high - low <= 1e-9 * abs(high):
        return low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
    return low, high
