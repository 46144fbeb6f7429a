"""Pictures of results. Matplotlib is imported on use."""

from __future__ import annotations

import math
from statistics import NormalDist
from typing import TYPE_CHECKING, Any

import numpy as np

from ._model import Model
from ._result import Fit, Points
from ._spec import Array
from ._status import optional

if TYPE_CHECKING:
    from matplotlib.figure import Figure

    from ._fits import Fits

_DATA, _FIT = "0.25", "C0"
_MOST_RIVALS = 5
# Past this many points, markers shrink and error bars go.
_CROWD = 400


def plot_fit(fit: Fit, minima: bool, starts: bool, ax: Any) -> Figure:
    pyplot = optional("matplotlib.pyplot", "plot()")
    points = fit._points
    if ax is not None:
        axes = {"residuals" if points is None else "curve": ax}
    else:
        rows = ["residuals"] if points is None else ["curve", "curve", "curve", "residuals"]
        mosaic = [[row, row, "starts"] if starts else [row] for row in rows]
        size = (9.6 if starts else 6.4, 4.4)
        axes = pyplot.subplot_mosaic(mosaic, figsize=size, layout="constrained")[1]

    label, abscissa = "point", np.arange(len(fit.residuals), dtype=float)
    if points is not None and len(points.variables) == 1:
        ((label, abscissa),) = points.variables.items()
    if points is not None and "curve" in axes:
        _draw_curve(axes["curve"], fit, points, abscissa, minima)
    if "residuals" in axes:
        panel = axes["residuals"]
        panel.axhline(0, color=_FIT, linewidth=1)
        sign, name = (1, "residual") if points is None else (-1, "data − fit")
        panel.plot(abscissa, sign * fit.residuals, **_markers(len(abscissa)))
        panel.set_ylabel(name if points is None or points.sigma is None else f"({name}) / σ")
        if "curve" in axes:
            panel.sharex(axes["curve"])
            axes["curve"].tick_params(labelbottom=False)
    lowest = axes.get("residuals", ax)
    lowest.set_xlabel(_literal(label))
    if "starts" in axes:
        _draw_starts(axes["starts"], fit)
    return lowest.figure  # type: ignore[no-any-return]


def _draw_curve(ax: Any, fit: Fit, points: Points, abscissa: Array, minima: bool) -> None:
    style = _markers(len(abscissa))
    if points.sigma is not None and len(abscissa) <= _CROWD:
        ax.errorbar(abscissa, points.y, points.sigma, elinewidth=0.7, label="data", **style)
    else:
        ax.plot(abscissa, points.y, label="data", **style)
    ax.set_ylabel("y")
    if np.isfinite(fit.cost):
        is_spread_over_decades = abscissa.min() > 0 and np.median(abscissa) < 0.03 * abscissa.max()
        if is_spread_over_decades:
            ax.set_xscale("log")
        smooth = _on_grid(fit, points, is_spread_over_decades)
        grid, curve, jacobian = smooth or _at_points(fit, points, abscissa)
        ax.plot(grid, curve, color=_FIT, linewidth=1.8, label="fit", zorder=3)
        ax.set_ylim(ax.get_ylim())  # neither a wide band nor a wild rival may shrink the data
        if not fit.undetermined and np.isfinite(fit.covariance).all():
            variance = np.einsum("ij,jk,ik->i", jacobian, fit.covariance, jacobian)
            half = _quantile(fit.dof) * np.sqrt(np.maximum(variance, 0))
            band = {"color": _FIT, "alpha": 0.25, "linewidth": 0, "label": "95% confidence"}
            ax.fill_between(grid, curve - half, curve + half, **band)
        if minima and fit._model is not None:
            _draw_rivals(ax, fit, fit._model, points, grid if smooth else None, abscissa)
    if not fit.success:
        ax.set_title(f"No solution: {fit.status}", fontsize="medium")
    ax.legend(frameon=False, fontsize="small")


def _argument(points: Points, grid: Array | None) -> Any:
    """The model's `x`: on `grid`, or at the data."""
    variables = points.variables if grid is None else dict.fromkeys(points.variables, grid)
    columns = list(variables.values())
    return variables if points.is_named else columns[0] if len(columns) == 1 else np.stack(columns)


def _on_grid(fit: Fit, points: Points, logarithmic: bool) -> tuple[Array, Array, Array] | None:
    """The fit and its Jacobian on a fine grid, if the model can be evaluated there."""
    if fit._model is None or len(points.variables) != 1:
        return None
    (x,) = points.variables.values()
    count = min(max(600, 4 * len(x)), 20_000)
    grid = (np.geomspace if logarithmic else np.linspace)(x.min(), x.max(), count)
    try:
        with np.errstate(all="ignore"):
            curve = np.broadcast_to(fit._model(_argument(points, grid), *fit.values), count)
            jacobian = fit._model.jacobian(_argument(points, grid), *fit.values)
    except Exception:  # the user's function may be tied to the data's own points
        return None
    return grid, curve, np.broadcast_to(jacobian, (count, len(fit.names)))


def _at_points(fit: Fit, points: Points, abscissa: Array) -> tuple[Array, Array, Array]:
    sigma, order = points.sigma, np.argsort(abscissa, kind="stable")
    weights = np.ones_like(abscissa) if sigma is None else sigma
    curve, jacobian = points.y + fit.residuals * weights, fit.jacobian * weights[:, None]
    return abscissa[order], curve[order], jacobian[order]


def _draw_rivals(
    ax: Any, fit: Fit, model: Model, points: Points, grid: Array | None, abscissa: Array
) -> None:
    if not points.variables:
        return
    # Minima of one cost are mirror images, and draw one curve.
    rivals = {f"{m.cost:.4g}": m for m in reversed(fit.minima) if m.cost > fit.cost * (1 + 1e-6)}
    for k, rival in enumerate(sorted(rivals.values(), key=lambda m: m.cost)[:_MOST_RIVALS], 1):
        with np.errstate(all="ignore"):
            curve = model(_argument(points, grid), *rival.values).reshape(-1)
        along = abscissa if grid is None else grid
        order, label = np.argsort(along, kind="stable"), f"rival, cost {rival.cost:.4g}"
        ax.plot(along[order], curve[order], "--", color=f"C{k}", linewidth=1, label=label)


def _draw_starts(ax: Any, fit: Fit) -> None:
    costs = np.sort(fit.start_costs[np.isfinite(fit.start_costs)])
    ax.plot(np.arange(1, len(costs) + 1), costs, **_markers(len(costs)))
    if len(costs) and costs[0] > 0 and costs[-1] > 20 * costs[0]:
        ax.set_yscale("log")
    elif len(costs):
        ax.set_ylim(0, 1.1 * costs[-1] or 1)
    ax.set(xlabel="starts, best first", ylabel="final cost")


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
    """Student's t at 97.5%: exact for one or two degrees of freedom, then by Fisher's expansion."""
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
    size = (3.6 * columns, 3.0 * rows)
    figure, axes = pyplot.subplots(rows, columns, figsize=size, squeeze=False, layout="constrained")
    for ax in axes.flat[len(names) :]:
        ax.remove()
    success = fits.success
    for ax, name in zip(axes.flat, names, strict=False):
        values = fits.params[name]
        # A few wild fits must not set the scale.
        low, high = np.percentile(values[success], [0.5, 99.5]) if success.any() else (0, 1)
        if high - low <= 1e-9 * abs(high):
            low, high = low - 0.05 * (abs(low) or 1), high + 0.05 * (abs(high) or 1)
        if len(fits.shape) == 2:
            colours = pyplot.get_cmap("viridis").with_extremes(bad="0.85")
            image = np.where(success, values, np.nan)
            aspect = "equal" if max(fits.shape) < 4 * min(fits.shape) else "auto"
            drawn = ax.imshow(
                image, colours, vmin=low, vmax=high, interpolation="nearest", aspect=aspect
            )
            figure.colorbar(drawn, ax=ax, shrink=0.85)
            ax.set_title(_literal(name))
        else:
            bins = int(np.clip(math.sqrt(success.sum()), 5, 60))
            margin = 0.1 * (high - low)
            ax.hist(values[success], bins, (low - margin, high + margin), color=_FIT)
            ax.set(xlabel=_literal(name), ylabel="curves")
    return figure  # type: ignore[no-any-return]
