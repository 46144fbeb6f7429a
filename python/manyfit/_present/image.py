"""Draws a fit to an image as three images: the data, the model and the residuals."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from .._spec import Array
from .curve import Drawing
from .style import literal, pyplot, whole_ticks

# Data with fewer rows or columns are a few curves, and no image.
_LEAST_SIDE = 4


class Axis(NamedTuple):
    label: str
    #: The coordinate of each row or column, and the row or column of each point.
    levels: Array
    index: Any


class Raster(NamedTuple):
    drawing: Drawing
    across: Axis
    up: Axis

    @classmethod
    def of(cls, drawing: Drawing) -> Raster | None:
        """None unless the points lie on a grid of two variables, or were given as a matrix."""
        points = drawing.points
        if points.is_complex or drawing.fitted is None or len(points.variables) == 1:
            return None
        if len(points.variables) == 2:
            # The variable that changes from one point to the next runs along the rows.
            named = sorted(points.variables.items(), key=lambda v: -np.count_nonzero(np.diff(v[1])))
            across, up = (Axis(literal(n), *np.unique(v, return_inverse=True)) for n, v in named)
            width, height = len(across.levels), len(up.levels)
            is_filled = width * height <= 2 * len(points.y)
            is_once = len(np.unique(up.index * width + across.index)) == len(points.y)
            if is_filled and is_once and min(width, height) >= _LEAST_SIDE:
                return cls(drawing, across, up)
        if len(points.shape) != 2 or min(points.shape) < _LEAST_SIDE:
            return None
        places = np.arange(len(points.y)) if points.kept is None else np.flatnonzero(points.kept)
        rows, columns = np.divmod(places, points.shape[1])
        height, width = points.shape
        across = Axis("column", np.arange(width, dtype=float), columns)
        return cls(drawing, across, Axis("row", np.arange(height, dtype=float), rows))

    @property
    def ratio(self) -> float:
        """The height of a panel over its width."""
        return float(np.clip(len(self.up.levels) / len(self.across.levels), 0.4, 1.6))

    def draw(self, axes: dict[str, Any]) -> None:
        """Fills those of its panels that are among the `axes`. Data and model share a scale."""
        drawing, y = self.drawing, self.drawing.y
        assert drawing.fitted is not None
        residuals = -drawing.fit.residuals
        largest = np.abs(residuals).max() or 1
        scale = {"cmap": "viridis", "vmin": y.min(), "vmax": y.max()}
        images = {
            "data": ("data", y, scale),
            "model": ("model", drawing.fitted, scale),
            "residual": (
                "deviance residual" if drawing.fit._loss == "poisson" else drawing.residual_label,
                residuals,
                {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest},
            ),
        }
        for key in images.keys() & axes.keys():
            self._draw_image(axes[key], *images[key])
        axes["data"].set_ylabel(self.up.label)

    def _draw_image(self, ax: Any, title: str, values: Array, scale: dict[str, Any]) -> None:
        across, up = self.across, self.up
        image = np.full((len(up.levels), len(across.levels)), np.nan)
        image[up.index, across.index] = values
        scale = scale | {"cmap": pyplot().get_cmap(scale["cmap"]).with_extremes(bad="0.7")}
        if _is_even(across.levels) and _is_even(up.levels):
            layout = {"origin": "lower", "aspect": "auto", "interpolation": "nearest"}
            extent = (*_edges(across.levels), *_edges(up.levels))
            drawn = ax.imshow(image, extent=extent, **layout, **scale)
        else:
            drawn = ax.pcolormesh(across.levels, up.levels, image, shading="nearest", **scale)
        for axis, levels in (ax.xaxis, across.levels), (ax.yaxis, up.levels):
            if np.array_equal(levels, levels.round()):
                whole_ticks(axis)
        ax.set(title=title, xlabel=across.label, box_aspect=self.ratio)
        ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.05, 1)))


def _is_even(levels: Array) -> bool:
    return bool(np.ptp(np.diff(levels)) <= 1e-3 * (levels[1] - levels[0]))


def _edges(levels: Array) -> tuple[float, float]:
    half = 0.5 * (levels[1] - levels[0])
    return levels[0] - half, levels[-1] + half
