"""Draws the speed ratios against their targets."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from report import Row, number

BLUE, RED, GREY = "#2b6cb0", "#c53030", "#555555"


def draw(results: list[Row], path: Path) -> None:
    rows = [r for r in results if r.unit == "x" and r.required is not None and not r.at_most]
    if not rows:
        raise SystemExit("--chart: none of these benchmarks has a speed ratio with a target")
    figure = Figure(figsize=(8, 1 + 0.36 * len(rows)), dpi=120, layout="constrained")
    axes = figure.add_subplot(xscale="log", xlabel="Times as fast (median and range)")
    places = range(len(rows))

    axes.axvline(1, color="#bbbbbb", linewidth=0.8, zorder=0)
    axes.plot([r.required for r in rows], places, "|", color=GREY, ms=13, mew=1.5, label="required")
    axes.plot([r.aim or np.nan for r in rows], places, "D", color=GREY, ms=4, mfc="w", label="aim")
    for place, row in enumerate(rows):
        colour = BLUE if row.holds else RED
        axes.hlines(place, np.min(row.samples), np.max(row.samples), colour)
        axes.plot(row.median, place, "o", color=colour)
        label = f"{number(row.median)}×"
        axes.text(
            1.01, place, label, color=colour, va="center", transform=axes.get_yaxis_transform()
        )

    labels = [f"{r.workload}\nagainst {r.against}".replace("`", "") for r in rows]
    axes.set_yticks(places, labels, fontsize=8)
    axes.set_ylim(len(rows) - 0.5, -0.5)
    axes.xaxis.set_major_formatter("{x:g}×")
    axes.tick_params(axis="x", which="minor", labelbottom=False)
    axes.tick_params(axis="y", length=0)
    axes.grid(axis="y", color="#eeeeee")
    axes.set_axisbelow(True)
    axes.spines[["left", "top", "right"]].set_visible(False)
    figure.legend(loc="outside upper right", ncols=2, frameon=False, fontsize=8)
    figure.savefig(path)
