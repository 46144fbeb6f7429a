"""Draws the speed of the batches with no guess."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from report import Row, number

BLUE, RED = "#2b6cb0", "#c53030"
SUFFIX = ", no guess, per curve"


def draw(results: list[Row], path: Path) -> None:
    rows = [row for row in results if row.workload.endswith(SUFFIX)]
    if not rows:
        raise SystemExit("--chart needs the benchmark blind or unseen")
    figure = Figure(figsize=(7, 1 + 0.25 * len(rows)), dpi=120, layout="constrained")
    about = "Times as fast as curve_fit from the truth (median and range)"
    axes = figure.add_subplot(xscale="log", xlabel=about)
    places = range(len(rows))

    axes.axvline(1, color="#bbbbbb", linewidth=0.8, zorder=0)
    for place, row in enumerate(rows):
        colour = BLUE if row.median >= 1 else RED
        axes.hlines(place, np.min(row.samples), np.max(row.samples), colour)
        axes.plot(row.median, place, "o", color=colour)
        label = f"{number(row.median)}×"
        axes.text(
            1.01, place, label, color=colour, va="center", transform=axes.get_yaxis_transform()
        )

    labels = [row.workload.removesuffix(SUFFIX).replace("`", "") for row in rows]
    axes.set_yticks(places, labels)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)
    axes.spines[["left", "top", "right"]].set_visible(False)
    figure.savefig(path)
