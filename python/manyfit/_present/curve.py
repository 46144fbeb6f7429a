"""Draws data with the curve that was fitted to them, real or complex."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from .. import _core
from .._spec import Array
from .._statistics import band_about
from .._status import warn
from .style import CROWD, FIT, legend, literal, markers

if TYPE_CHECKING:
    from .._result import Fit, Points

_FIT_STYLE = {"color": FIT, "linewidth": 1.8, "label": "fit", "zorder": 3}
_MOST_RIVALS = 5
# Counts are drawn on a logarithmic axis if the largest is this many times the lowest tenth.
_DECADES = 100


class Line(NamedTuple):
    """The fitted curve, in order along the abscissa."""

    abscissa: Array
    values: Array
    jacobian: Array
    #: The model's `x`, if the abscissa is a finer grid than the data's own.
    x: Any = None


class Drawing(NamedTuple):
    """What is drawn of a fit. Complex data are complex arrays here."""

    fit: Fit
    points: Points
    y: Array
    #: The model at the data; None if that is unknown.
    fitted: Array | None
    label: str
    abscissa: Array
    is_logarithmic: bool
    line: Line | None

    @classmethod
    def of(cls, fit: Fit) -> Drawing:
        points = fit._points
        assert points is not None
        y, model = _joined(points, points.y), _at_points(fit, points)
        fitted = model and model[0]
        if len(points.variables) == 1:
            ((label, abscissa),) = points.variables.items()
        elif points.variables and fitted is not None and not points.is_complex:
            label, abscissa = "fitted y", fitted
        else:
            label, abscissa = "point", np.arange(len(y), dtype=float)
        spans_decades = abscissa.min() > 0 and np.median(abscissa) < 0.03 * abscissa.max()
        is_logarithmic = bool(spans_decades) and len(points.variables) == 1
        line = _on_grid(fit, points, fitted, is_logarithmic)
        if line is None and model is not None:
            order = np.argsort(abscissa, kind="stable")
            line = Line(abscissa[order], model[0][order], model[1][order])
        return cls(fit, points, y, fitted, literal(label), abscissa, is_logarithmic, line)

    def draw(self, axes: dict[str, Any], minima: bool, components: bool) -> None:
        """Fills those of its panels that are among the `axes`."""
        main = axes["plane" if self.points.is_complex else "curve"]
        handles, label = self.draw_main(main)
        if components:
            handles += self._draw_components(main)
        if minima:
            handles += self._draw_rivals(main)
        if self.line:
            legend(main, handles)
        if "magnitude" in axes:
            self._draw_polar_parts(axes["magnitude"], axes["phase"])
        if "residuals" in axes:
            _put_under(main, axes["residuals"], label)
            self._draw_residuals(axes["residuals"])
        else:
            main.set_xlabel(label)

    def draw_main(self, ax: Any) -> tuple[list[Any], str]:
        """The data and the fit. Returns what a legend would list, and the label for the x axis."""
        if self.points.is_complex:
            return self._draw_plane(ax), "real part"
        style, sigma = markers(len(self.y)) | {"label": "data"}, self.points.sigma
        if sigma is not None and len(self.y) <= CROWD:
            bars = np.where(np.isfinite(sigma), sigma, np.nan)
            handles = [ax.errorbar(self.abscissa, self.y, bars, elinewidth=0.7, **style)]
        else:
            handles = ax.plot(self.abscissa, self.y, **style)
        ax.set_ylabel("counts" if self.fit._loss == "poisson" else "y")
        if self.is_logarithmic:
            ax.set_xscale("log")
        if self.line:
            handles += ax.plot(self.line.abscissa, self.line.values, **_FIT_STYLE)
        if self.has_decades_of_counts:
            handles += self._use_logarithmic_counts(ax)
        ax.set_ylim(ax.get_ylim())  # neither a wide band nor a wild rival may shrink the data
        return handles + self._draw_band(ax), self.label

    @property
    def has_decades_of_counts(self) -> bool:
        y, is_weighted = self.y, self.points.sigma is not None
        are_counts = self.fit._loss == "poisson" or (
            is_weighted and y.min() >= 0 and np.array_equal(y, y.round())
        )
        return bool(are_counts and y.max() >= _DECADES * max(np.percentile(y, 10), 1))

    @property
    def residual_label(self) -> str:
        if self.fit._loss == "poisson":
            return "deviance"
        if self.points.is_correlated:
            return "whitened"
        return "data − fit" if self.points.sigma is None else "(data − fit) / σ"

    def _use_logarithmic_counts(self, ax: Any) -> list[Any]:
        """Such an axis has no zero, so empty bins are marked on its lower edge."""
        ax.set_yscale("log", nonpositive="clip")
        floor, is_empty = 0.4 * self.y[self.y > 0].min(), self.y == 0
        ax.set_ylim(floor, 1.6 * self.y.max())
        if not is_empty.any():
            return []
        style = markers(len(self.y)) | {"marker": "v", "clip_on": False, "label": "empty bins"}
        return list(ax.plot(self.abscissa[is_empty], np.full(is_empty.sum(), floor), **style))

    def _draw_band(self, ax: Any) -> list[Any]:
        fit, line = self.fit, self.line
        if not line or len(self.points.variables) > 1 or not np.isfinite(fit.covariance).all():
            return []
        band = band_about(fit._estimate(), line.values, line.jacobian, 0.95, (None, False))
        style = {"color": FIT, "alpha": 0.25, "linewidth": 0, "label": "95% confidence"}
        return [ax.fill_between(line.abscissa, *band, **style)]

    def _draw_components(self, ax: Any) -> list[Any]:
        """Terms with the same parameters are drawn as one."""
        terms: dict[tuple[str, ...], Array] = {}
        for names, values in self._terms():
            terms[names] = terms.get(names, 0) + values
        if len(terms) < 2 or self.line is None:
            warn("there are no components to draw: the model must be real, compiled, and a sum")
            return []
        lines = []
        for k, (names, values) in enumerate(terms.items()):
            label = literal(", ".join(names[:4]) + ", ..." * (len(names) > 4) or "fixed term")
            style = {"color": f"C{1 + k % 9}", "linewidth": 1.1, "label": label}
            lines += ax.plot(self.line.abscissa, values, **style)
        if ax.get_yscale() == "linear":
            ax.autoscale(axis="y")
        return lines

    def _terms(self) -> list[tuple[tuple[str, ...], Array]]:
        fit, line = self.fit, self.line
        if line and line.x is not None and fit._model:
            return fit._model._terms(line.x, fit.values.tolist())
        spec = fit._posed and fit._posed.problem.model
        if not (line and spec and spec.program):
            return []
        order = np.argsort(self.abscissa, kind="stable")
        return [
            (tuple(fit.names[j] for j in used), _kept(self.points, values)[order])
            for used, values in spec.program.terms(spec.columns, spec.rows, fit.values.tolist())
        ]

    def _draw_rivals(self, ax: Any) -> list[Any]:
        fit, line = self.fit, self.line
        if not line or line.x is None or fit._model is None:
            return []
        # Minima of one cost are mirror images, and draw one curve.
        worse = [m for m in reversed(fit.minima) if m.cost > fit.cost * (1 + 1e-6)]
        rivals = sorted({f"{m.cost:.4g}": m for m in worse}.values(), key=lambda m: m.cost)
        lines = []
        for k, rival in enumerate(rivals[:_MOST_RIVALS], 1):
            curve = np.broadcast_to(fit._model(line.x, *rival.values), len(line.abscissa))
            path = (curve.real, curve.imag) if self.points.is_complex else (line.abscissa, curve)
            label = f"rival, cost {rival.cost:.4g}"
            lines += ax.plot(*path, "--", color=f"C{k}", linewidth=1, label=label)
        return lines

    def _draw_residuals(self, ax: Any) -> None:
        ax.plot(self.abscissa, -self.fit.residuals, **markers(len(self.y)))
        ax.axhline(0, color=FIT, linewidth=1, zorder=1)
        ax.margins(y=0.12)
        ax.set_ylabel(self.residual_label)

    def _draw_plane(self, ax: Any) -> list[Any]:
        handles = ax.plot(self.y.real, self.y.imag, label="data", **markers(len(self.y)))
        if self.line:
            handles += ax.plot(self.line.values.real, self.line.values.imag, **_FIT_STYLE)
        ax.set_ylabel("imaginary part")
        ax.set_aspect("equal", adjustable="datalim")
        # The arcs of an impedance are drawn upward, as in a Nyquist plot.
        if self.is_logarithmic and self.y.real.min() > 0 and np.mean(self.y.imag < 0) > 0.75:
            ax.invert_yaxis()
        return list(handles)

    def _draw_polar_parts(self, top: Any, bottom: Any) -> None:
        order = np.argsort(self.abscissa, kind="stable")
        abscissa, y, line = self.abscissa[order], self.y[order], self.line
        phase = np.unwrap(np.angle(y))
        if self.is_logarithmic:
            top.set_xscale("log")
        _put_under(top, bottom, self.label)
        if not self.is_logarithmic:  # the panels are narrow, and a resonance's labels are long
            bottom.locator_params("x", nbins=4)
        if line:
            fitted = np.unwrap(np.angle(line.values))
            top.plot(line.abscissa, abs(line.values), **_FIT_STYLE)
            bottom.plot(line.abscissa, np.degrees(fitted), **_FIT_STYLE)
            # Each point is drawn on the turn that is nearest the fit.
            turns = np.round((np.interp(abscissa, line.abscissa, fitted) - phase) / math.tau)
            phase += math.tau * np.nan_to_num(turns)
        top.plot(abscissa, abs(y), **markers(len(y)))
        bottom.plot(abscissa, np.degrees(phase), **markers(len(y)))
        if abs(y).max() > 10 * abs(y).min() > 0:
            top.set_yscale("log")
        top.set_ylabel("magnitude")
        bottom.set_ylabel("phase (degrees)")


def _put_under(top: Any, bottom: Any, label: str) -> None:
    # Sharing takes over the name of a scale, but not its transform.
    bottom.set_xscale(top.get_xscale())
    bottom.sharex(top)
    top.tick_params(labelbottom=False)
    top.xaxis.offsetText.set_visible(False)
    bottom.set_xlabel(label)


def _kept(points: Points, rows: Array) -> Array:
    return rows if points.kept is None else rows[points.kept]


def _joined(points: Points, rows: Array) -> Array:
    """Complex values, if the rows are real parts and then imaginary ones."""
    half = len(rows) // 2
    return rows[:half] + 1j * rows[half:] if points.is_complex else rows


def _at_points(fit: Fit, points: Points) -> tuple[Array, Array] | None:
    """The fit and its Jacobian at the data, if they can be had."""
    if not math.isfinite(fit.cost):
        return None
    spec = fit._posed and fit._posed.problem.model
    if spec and (spec.program or spec.values):
        values, jacobian = _core.evaluate(spec, fit.values, True)
        values, jacobian = _kept(points, values), _kept(points, jacobian.reshape(spec.rows, -1))
    elif points.is_correlated or fit._loss == "poisson":
        return None
    else:
        sigma = np.ones_like(points.y) if points.sigma is None else points.sigma
        values, jacobian = points.y + fit.residuals * sigma, fit.jacobian * sigma[:, None]
    return _joined(points, values), _joined(points, jacobian)


def _on_grid(fit: Fit, points: Points, fitted: Array | None, is_logarithmic: bool) -> Line | None:
    """The fit on a fine grid, if the model gives the fitted curve there."""
    if fit._model is None or len(points.variables) != 1 or not math.isfinite(fit.cost):
        return None
    (own,) = points.variables.values()
    spaced: Callable[..., Array] = np.geomspace if is_logarithmic else np.linspace
    grid = np.union1d(spaced(own.min(), own.max(), min(max(600, 4 * len(own)), 20_000)), own)
    x = dict.fromkeys(points.variables, grid) if points.is_named else grid
    try:
        curve = np.broadcast_to(fit._model(x, *fit.values), len(grid))
        jacobian = fit._model.jacobian(x, *fit.values)
    except Exception:  # the user's function may be tied to the data's own points
        return None
    # One that sums or convolves over its points means something else on a finer grid.
    if fitted is not None:
        error = np.abs(curve[np.searchsorted(grid, own)] - fitted)
        if (error > 1e-3 * np.ptp(points.y)).any() or not np.isfinite(curve).any():
            return None
    return Line(grid, curve, np.broadcast_to(jacobian, (len(grid), len(fit.names))), x)
