"""Reports of results: put together once, and set as text or as HTML."""

from __future__ import annotations

import html
import math
import textwrap
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from .._status import Status, counted

if TYPE_CHECKING:
    from .._fits import Fits
    from .._model import Model
    from .._result import Fit, Points

_STRONG_CORRELATION = 0.9
# The most correlations, and parameters in the table of minima, to show.
_MOST = 6


class Table(NamedTuple):
    headings: list[str]
    rows: list[list[str]]
    #: For each column, "<" or ">".
    alignment: str


Report = list[str | Table]


def describe_fit(fit: Fit) -> Report:
    report: Report = [fit.message]
    if fit.status is Status.INFEASIBLE or not math.isfinite(fit.cost):
        return report  # the point is no estimate of anything
    if "e" in fit.undetermined:
        report.append("Here e is a parameter. If you meant Euler's number, write exp(...).")
    report += _columns_read(fit._model)
    rows = [[name, *_estimate(fit, name, value)] for name, value in fit.params.items()]
    report += [Table(["parameter", "value", "std. error", ""], rows, "<>><"), _goodness(fit)]
    if fit.active:
        rows = [[label, f"{fit.multipliers[label]:.6g}"] for label in fit.active]
        report.append(Table(["active constraint", "multiplier"], rows, "<>"))
    if pairs := _correlations(fit):
        report.append(f"Strong correlations: {pairs}")
    if len(fit.minima) > 1:
        report.append(_minima(fit))
    return report


def _columns_read(model: Model | None) -> Report:
    """A column takes over any name in a formula, even one that was meant as a parameter."""
    if model is None or model._formula is None or model._variables == ("x",):
        return []
    return [f"Read as data: {', '.join(model._used)}"]


def _minima(fit: Fit) -> Table:
    free = [name for name in fit.names if fit._held.get(name) != "fixed"]
    shown, more = free[:_MOST], ["..."] * (len(free) > _MOST)
    digits = {name: _digits(fit.params[name], fit.stderr[name]) for name in shown}
    has_mark = any(minimum.from_p0 for minimum in fit.minima)
    rows = []
    for k, minimum in enumerate(fit.minima, 1):
        values = [f"{minimum.params[name]:.{digits[name]}g}" for name in shown]
        mark = ["from p0" * minimum.from_p0] * has_mark
        rows.append([str(k), f"{minimum.cost:.8g}", str(minimum.hits), *values, *more, *mark])
    headings = ["minimum", "cost", "hits", *shown, *more, *[""] * has_mark]
    return Table(headings, rows, ">" * len(headings))


def _digits(value: float, error: float) -> int:
    """Enough to tell apart values that differ by the error, such as times since an epoch."""
    ratio = abs(value) / error if error > 0 else 0
    return math.ceil(math.log10(min(ratio, 1e11))) + 2 if ratio > 1e4 else 5


def describe_fits(fits: Fits) -> Report:
    shape = f" of shape {fits.shape}" if len(fits.shape) > 1 else ""
    counts = [[str(status), str(count)] for status, count in fits.counts.items()]
    report: Report = [f"Fits of {counted(len(fits), 'curve')}{shape}"]
    if fits.shared is not None:
        report.append(f"Shared by all curves: {', '.join(fits.shared.names)} (see fits.shared)")
    report += _columns_read(fits._request.model if fits._request else None)
    if counts:
        report.append(Table(["status", "curves"], counts, "<>"))
    if (success := fits.success).any():
        rows = []
        for name, values in fits.params.items():
            spread = np.percentile(values[success], [5, 50, 95])
            error = np.percentile(fits.stderr[name][success], 50, method="lower")
            digits = _digits(float(spread[1]), float(spread[2] - spread[0]))
            rows.append([name, *(f"{value:.{digits}g}" for value in spread), f"{error:.2g}"])
        report.append(Table(["parameter", "5%", "median", "95%", "median error"], rows, "<>>>>"))
    return report


def _estimate(fit: Fit, name: str, value: float) -> list[str]:
    """The value, its error and a remark."""
    error = fit.stderr[name]
    if name in fit._held:
        return [f"{value:.10g}", "", "fixed" if fit._held[name] == "fixed" else "on a bound"]
    if name in fit.undetermined:
        return [f"{value:.4g}", "", "not determined"]
    if error == math.inf and not fit.dof:
        return [f"{value:.8g}", "", "too few points for an error"]
    if not (0 < error < math.inf and math.isfinite(value)):
        return [
            f"{value:.8g}",
            "",
            "set by constraints" if error == 0 and fit.cost and fit.active else "",
        ]
    return [*rounded(value, error), ""]


def rounded(value: float, error: float) -> tuple[str, str]:
    """Both, to the error's second digit."""
    largest = math.floor(math.log10(max(abs(value), error)))
    last = max(int(f"{error:.1e}".split("e")[1]) - 1, largest - 11)
    if -4 <= largest < 7 and -12 <= last <= 0:
        return f"{round(value, -last) + 0.0:.{-last}f}", f"{error:#.2g}".rstrip(".")
    digits = max(math.floor(math.log10(abs(value))) - last, 1) if value else 1
    return f"{value:.{digits}e}", f"{error:.1e}"


def _goodness(fit: Fit) -> str:
    """A line of sizes, and one of the measures that hold for this kind of fit."""
    cost = f"cost {fit.cost:.8g}" + (f" ({fit._loss} loss)" if fit._loss != "linear" else "")
    if not fit.n_starts:  # a curve of a batch whose data are gone
        return cost
    points = fit._points
    noun = "residual" if points is None or points.is_complex else "point"
    sizes = f"{cost}, {counted(fit._count, noun)}, {counted(fit.dof, 'degree')} of freedom"
    if not fit.dof or fit._loss not in ("linear", "poisson"):
        return sizes
    variance = 2 * fit.cost / fit.dof
    if fit._loss == "poisson":
        return f"{sizes}\ndeviance per degree of freedom {variance:.4g}"
    if points is None or points.sigma is None:
        measures = f"residual std. dev. {math.sqrt(variance):.4g}"
    else:
        measures = f"reduced chi-square {variance:.4g}"
    if points is not None and not points.is_correlated and (total := _total_squares(points)):
        measures += f", R-squared {1 - 2 * fit.cost / total:.6f}"
    return f"{sizes}\n{measures}"


def _total_squares(points: Points) -> float:
    """The weighted squares about the data's mean, or about the means of complex data's parts."""
    y = points.y.reshape(1 + points.is_complex, -1)
    sigma = np.ones_like(y) if points.sigma is None else points.sigma.reshape(y.shape)
    if not np.ptp(y, axis=1).any() or np.isinf(sigma).all(axis=1).any():
        return 0.0
    mean = np.average(y, axis=1, weights=(sigma.min() / sigma) ** 2)
    return float(np.sum(((y - mean[:, None]) / sigma) ** 2))


def _correlations(fit: Fit) -> str:
    with np.errstate(all="ignore"):
        errors = np.sqrt(np.diag(fit.covariance))
        matrix = np.triu(
            np.nan_to_num(fit.covariance / errors / errors[:, None], posinf=0, neginf=0), 1
        )
    strong = np.argwhere(np.abs(matrix) >= _STRONG_CORRELATION).tolist()
    strong.sort(key=lambda pair: -abs(matrix[pair[0], pair[1]]))
    texts = [f"{fit.names[i]} and {fit.names[j]} {matrix[i, j]:+.3f}" for i, j in strong[:_MOST]]
    return ", ".join(texts + [f"{len(strong) - _MOST} more"] * (len(strong) > _MOST))


def as_text(report: Report) -> str:
    def table(part: Table) -> str:
        lines = [part.headings, *part.rows]
        widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
        specs = [f"{side}{width or ''}" for side, width in zip(part.alignment, widths, strict=True)]
        return "\n".join("  ".join(["", *map(format, line, specs)]).rstrip() for line in lines)

    def paragraph(text: str) -> str:
        wrapper = textwrap.TextWrapper(96, break_long_words=False, break_on_hyphens=False)
        return "\n".join(map(wrapper.fill, text.splitlines()))

    return "\n\n".join(paragraph(part) if isinstance(part, str) else table(part) for part in report)


def as_html(report: Report) -> str:
    def row(tag: str, cells: list[str], alignment: str) -> str:
        sides = ("left" if side == "<" else "right" for side in alignment)
        pairs = zip(cells, sides, strict=True)
        return "<tr>{}</tr>".format(
            "".join(f'<{tag} style="text-align:{s}">{html.escape(c)}</{tag}>' for c, s in pairs)
        )

    def table(part: Table) -> str:
        body = "".join(row("td", cells, part.alignment) for cells in part.rows)
        head = row("th", part.headings, part.alignment)
        return f"<table><thead>{head}</thead><tbody>{body}</tbody></table>"

    def paragraph(text: str) -> str:
        return f"<p>{'<br>'.join(map(html.escape, text.splitlines()))}</p>"

    parts = (paragraph(part) if isinstance(part, str) else table(part) for part in report)
    return f"<div>{''.join(parts)}</div>"
