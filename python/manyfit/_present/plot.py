"""Pictures of results. Matplotlib is imported on use."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from .._model import Model
from .._result import Fit, Points
from .._spec import Array
from .._status import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from .._fits import Fits

_DATA, _FIT = "0.25", "C0"
_MOST_RIVALS = 5
# Past this many points, markers shrink and error bars go.
_CROWD = 400


def plot_fit(fit: Fit, minima: bool, starts: bool, ax: Any) -> Figure:
    pyplot = optional("matplotlib.pyplot", "plot()")
    points, has_point = fit._points, math.isfinite(fit.cost)
    rows = ["residuals"] if points is None else 3 * ["curve"] + has_point * ["residuals"]
    if ax is not None:
        axes = {rows[0]: ax}
    else:
        mosaic = [[row, row, "starts"] if starts else [row] for row in rows]
        size = (9.6 if starts else 6.4, 4.4)
        axes = pyplot.subplot_mosaic(mosaic, figsize=size, layout="constrained")[1]
    top, bottom = axes[rows[0]], axes.get(rows[-1], ax)
    if bottom is not top:
        bottom.sharex(top)
        top.tick_params(labelbottom=False)

    label, abscissa = "residual number", np.arange(len(fit.residuals), dtype=float)
    if points is None:
        _whole_ticks(top.xaxis)
    else:
        with np.errstate(all="ignore"):
            label, abscissa = _abscissa(fit, points)
            _draw_curve(top, fit, points, abscissa, minima)
    if "residuals" in axes:
        _draw_residuals(bottom, fit, abscissa)
    if "starts" in axes:
        _draw_starts(axes["starts"], fit)
    bottom.set_xlabel(_literal(label))
    if not fit.success:
        top.set_title(f"No solution: {fit.status}", fontsize="medium")
    return top.figure  # type: ignore[no-any-return]


def _abscissa(fit: Fit, points: Points) -> tuple[str, Array]:
    """The one variable. With several, the data are drawn against their fitted values."""
    if len(points.variables) == 1:
        return next(iter(points.variables.items()))
    if points.variables and math.isfinite(fit.cost) and not points.is_correlated:
        return "fitted y", _at_points(fit, points)[0]
    return "point", np.arange(len(points.y), dtype=float)


def _draw_curve(ax: Any, fit: Fit, points: Points, abscissa: Array, minima: bool) -> None:
    style = _markers(len(abscissa))
    if points.sigma is not None and len(abscissa) <= _CROWD:
        data = ax.errorbar(abscissa, points.y, points.sigma, elinewidth=0.7, label="data", **style)
    else:
        (data,) = ax.plot(abscissa, points.y, label="data", **style)
    ax.set_ylabel("y")
    spans_decades = abscissa.min() > 0 and np.median(abscissa) < 0.03 * abscissa.max()
    if spans_decades := spans_decades and len(points.variables) == 1:
        ax.set_xscale("log")
    smooth = _on_grid(fit, points, spans_decades) if math.isfinite(fit.cost) else None
    if smooth:
        grid, curve, jacobian = smooth
    elif math.isfinite(fit.cost) and not points.is_correlated:
        order = np.argsort(abscissa, kind="stable")
        grid, curve, jacobian = (array[order] for array in (abscissa, *_at_points(fit, points)))
    else:
        return
    drawn = [data, *ax.plot(grid, curve, color=_FIT, linewidth=1.8, label="fit", zorder=3)]
    ax.set_ylim(ax.get_ylim())  # neither a wide band nor a wild rival may shrink the data
    if len(points.variables) <= 1 and not fit.undetermined and np.isfinite(fit.covariance).all():
        variance = np.einsum("ij,jk,ik->i", jacobian, fit.covariance, jacobian)
        half = _quantile(0 if points.is_absolute else fit.dof) * np.sqrt(np.maximum(variance, 0))
        band = {"color": _FIT, "alpha": 0.25, "linewidth": 0, "label": "95% confidence"}
        drawn.append(ax.fill_between(grid, curve - half, curve + half, **band))
    if minima and smooth and fit._model is not None:
        drawn += _draw_rivals(ax, fit, fit._model, _argument(points, grid), grid)
    ax.legend(handles=drawn, frameon=False, fontsize="small")


def _argument(points: Points, grid: Array) -> Any:
    return dict.fromkeys(points.variables, grid) if points.is_named else grid


def _on_grid(fit: Fit, points: Points, logarithmic: bool) -> tuple[Array, Array, Array] | None:
    """The fit and its Jacobian on a fine grid, if the model gives the fitted curve there."""
    if fit._model is None or len(points.variables) != 1:
        return None
    (x,) = points.variables.values()
    count = min(max(600, 4 * len(x)), 20_000)
    fine = (np.geomspace if logarithmic else np.linspace)(x.min(), x.max(), count)
    grid = np.union1d(fine, x)
    try:
        curve = np.broadcast_to(fit._model(_argument(points, grid), *fit.values), len(grid))
        jacobian = fit._model.jacobian(_argument(points, grid), *fit.values)
    except Exception:  # the user's function may be tied to the data's own points
        return None
    # One that sums or convolves over its points means something else on a finer grid.
    error = np.abs(curve[np.searchsorted(grid, x)] - _at_points(fit, points)[0]).max()
    if not points.is_correlated and not error <= 1e-3 * np.ptp(points.y):
        return None
    return grid, curve, np.broadcast_to(jacobian, (len(grid), len(fit.names)))


def _at_points(fit: Fit, points: Points) -> tuple[Array, Array]:
    """The fit and its Jacobian at the data, unless the noise is correlated."""
    sigma = np.ones_like(points.y) if points.sigma is None else points.sigma
    return points.y + fit.residuals * sigma, fit.jacobian * sigma[:, None]


def _draw_rivals(ax: Any, fit: Fit, model: Model, x: Any, grid: Array) -> list[Any]:
    # Minima of one cost are mirror images, and draw one curve.
    rivals = {f"{m.cost:.4g}": m for m in reversed(fit.minima) if m.cost > fit.cost * (1 + 1e-6)}
    lines = []
    for k, rival in enumerate(sorted(rivals.values(), key=lambda m: m.cost)[:_MOST_RIVALS], 1):
        curve = np.broadcast_to(model(x, *rival.values), len(grid))
        label = f"rival, cost {rival.cost:.4g}"
        lines += ax.plot(grid, curve, "--", color=f"C{k}", linewidth=1, label=label)
    return lines


def _draw_residuals(ax: Any, fit: Fit, abscissa: Array) -> None:
    points, label = fit._points, "residual"
    if points is not None:
        label = "data − fit" if points.sigma is None else "(data − fit) / σ"
        label = "whitened" if points.is_correlated else label
    ax.plot(
        abscissa, fit.residuals if points is None else -fit.residuals, **_markers(len(abscissa))
    )
    ax.axhline(0, color=_FIT, linewidth=1, zorder=1)
    ax.margins(y=0.12)
    ax.set_ylabel(label)


def _draw_starts(ax: Any, fit: Fit) -> None:
    costs = np.sort(fit.start_costs[np.isfinite(fit.start_costs)])
    ax.plot(np.arange(1, len(costs) + 1), costs, **_markers(len(costs)))
    if len(costs) and costs[0] > 0 and costs[-1] > 100 * costs[0]:
        ax.set_yscale("log")
    else:
        ax.set_ylim(0, 1.1 * costs.max(initial=0) or 1)
    ax.set(xlabel="starts, best first", ylabel="final cost")
    if lost := fit.n_starts - len(costs):
        ax.set_title(f"{lost} of {fit.n_starts} found no feasible point", fontsize="medium")
    _whole_ticks(ax.xaxis)


def _whole_ticks(axis: Any) -> None:
    ticker = optional("matplotlib.ticker", "plot()")
    axis.set_major_locator(ticker.MaxNLocator("auto", steps=[1, 2, 5], integer=True, min_n_ticks=1))


def _markers(count: int) -> dict[str, Any]:
    size = 3.5 if count <= _CROWD else 1.5
    return {
        "marker": "o",
        "linestyle": "none",
        "markersize": size,
        "color": _DATA,
        "rasterized": count > 10_000,
    }


def _quantile(dof: int) -> float:
    """Student's t at 97.5%: exact for one or two degrees of freedom, then by Fisher's expansion.

    Zero stands for a variance that is known.
    """
    if dof in (1, 2):
        return math.tan(0.475 * math.pi) if dof == 1 else 0.95 * math.sqrt(2 / (1 - 0.95**2))
    z, v = NormalDist().inv_cdf(0.975), dof or math.inf
    first, second = (z**3 + z) / 4, (5 * z**5 + 16 * z**3 + 3 * z) / 96
    third = (3 * z**7 + 19 * z**5 + 17 * z**3 - 15 * z) / 384
    return z + (first + (second + third / v) / v) / v


def _literal(text: str) -> str:
    return text.replace("$", r"\$")


def plot_fits(fits: Fits, names: list[str]) -> Figure:
    pyplot = optional("matplotlib.pyplot", "plot()")
    if unknown := [name for name in names if name not in fits.names]:
        raise ValueError(f"{unknown[0]!r} is not among the parameters {', '.join(fits.names)}")
    columns = len(names) if len(names) <= 3 else math.ceil(math.sqrt(len(names)))
    rows = math.ceil(len(names) / columns)
    is_image = len(fits.shape) == 2 and min(fits.shape) > 1
    ratio = float(np.clip(fits.shape[0] / fits.shape[1], 0.4, 1.6)) if is_image else 0.85
    size = (3.7 * columns, (0.6 + 2.6 * ratio) * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for ax in axes.flat[len(names) :]:
        ax.remove()
    success = fits.success
    for ax, name in zip(axes.flat, names, strict=False):
        values = np.where(success, fits.params[name], np.nan)
        if is_image:
            colours = pyplot.get_cmap("viridis").with_extremes(bad="0.85")
            _draw_map(ax, values, _literal(name), colours, ratio)
        else:
            _draw_histogram(ax, values[success], _literal(name))
    if failed := len(fits) - int(success.sum()):
        shown = "grey" if is_image else "left out"
        figure.suptitle(f"No solution for {failed} of {len(fits)} curves ({shown})", size="medium")
    return figure  # type: ignore[no-any-return]


def _draw_map(ax: Any, image: Array, name: str, colours: Any, ratio: float) -> None:
    low, high = _bulk(image[~np.isnan(image)])
    drawn = ax.imshow(image, colours, vmin=low, vmax=high, interpolation="nearest", aspect="auto")
    ax.set(title=name, box_aspect=ratio)
    _whole_ticks(ax.xaxis)
    _whole_ticks(ax.yaxis)
    ax.figure.colorbar(drawn, cax=ax.inset_axes((1.03, 0, 0.05, 1)))


def _draw_histogram(ax: Any, values: Array, name: str) -> None:
    low, high = _bulk(values)
    low, high = low - 0.1 * (high - low), high + 0.1 * (high - low)
    ax.hist(values, int(np.clip(math.sqrt(len(values)), 5, 60)), range=(low, high), color=_FIT)
    if beyond := np.count_nonzero((values < low) | (values > high)):
        name += f" ({beyond} off the scale)"
    ax.set(xlabel=name, ylabel="curves")
    _whole_ticks(ax.yaxis)


def _bulk(values: Array) -> tuple[float, float]:
    """A range for the values, which a few wild fits must not set."""
    if not values.size:
        return 0, 1
    tail = len(values) // 200
    low, high = np.sort(values)[[tail, -1 - tail]]
    if high - low <= 1e-9 * abs(high):
        return low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
    return low, high
