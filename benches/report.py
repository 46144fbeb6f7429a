"""A result beside its target, and the Markdown table of results."""

import os
import platform
import subprocess
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from workloads import same_cost

COLUMNS = ["Workload", "Against", "manyfit", "Other", "Median (range)", "Required", "Aim"]
HEADER = f"| {' | '.join(COLUMNS)} | Holds | Notes |\n{'|---' * (len(COLUMNS) + 2)}|"


@dataclass(frozen=True)
class Row:
    workload: str
    against: str
    samples: ArrayLike  # of the figure that is judged, one a round
    ours: str = ""
    theirs: str = ""
    unit: str = "x"
    required: float | None = None
    aim: float | None = None
    at_most: bool = False
    notes: str = ""
    faults: list[str] = field(default_factory=list)  # wrong answers, which void the figure

    @property
    def median(self) -> float:
        return float(np.median(self.samples))

    @property
    def holds(self) -> bool:
        if self.faults or self.required is None:
            return not self.faults
        return self.median <= self.required if self.at_most else self.median >= self.required

    def markdown(self) -> str:
        figure = number(self.median, digits=4 if self.unit == "%" else 3) + self.unit
        if np.size(self.samples) > 1:
            figure += f" ({number(np.min(self.samples))}–{number(np.max(self.samples))})"
        sign = "≤" if self.at_most else "≥"
        targets = [
            "" if t is None else f"{sign} {t:g}{self.unit}" for t in (self.required, self.aim)
        ]
        verdict = "**NO**" if not self.holds else "" if self.required is None else "yes"
        notes = "; ".join(filter(None, [self.notes, *(f"**{fault}**" for fault in self.faults)]))
        cells = [self.workload, self.against, self.ours, self.theirs, figure, *targets]
        return f"| {' | '.join(cells)} | {verdict} | {notes} |"


def speedup(workload: str, against: str, ours: ArrayLike, theirs: ArrayLike, **fields: Any) -> Row:
    """A row for two times, each measured once a round."""
    return Row(
        workload, against, np.divide(theirs, ours), duration(ours), duration(theirs), **fields
    )


def cost_faults(ours: float, theirs: float) -> list[str]:
    return [] if same_cost(ours, theirs) else [f"costs differ: {ours:.9g} against {theirs:.9g}"]


def number(value: float, digits: int = 3) -> str:
    return f"{value:,.0f}" if abs(value) >= 999.5 else f"{value:.{digits}g}"


def duration(seconds: ArrayLike) -> str:
    median = float(np.median(seconds))
    for unit, scale in [("s", 1), ("ms", 1e-3), ("µs", 1e-6)]:
        if abs(median) >= scale:
            return f"{number(median / scale)} {unit}"
    return f"{number(median / 1e-9)} ns"


def environment() -> str:
    import scipy

    import manyfit

    cpuinfo = Path("/proc/cpuinfo")
    lines = cpuinfo.read_text().splitlines() if cpuinfo.exists() else []
    models = (line.partition(": ")[2] for line in lines if line.startswith("model name"))
    packages = ["libceres-dev", "libnlopt-dev", "libcminpack-dev"]
    versions = [
        f"manyfit {getattr(manyfit, '__version__', '(no version)')}",
        f"Python {platform.python_version()}",
        f"NumPy {np.__version__}",
        f"SciPy {scipy.__version__}",
        f"GCC {_output(['g++', '-dumpfullversion'])}",
        *(f"{name} {_output(['dpkg-query', '-Wf', '${Version}', name])}" for name in packages),
    ]
    return f"{next(models, platform.machine())}, {os.cpu_count()} cores. {', '.join(versions)}."


def _output(command: list[str]) -> str:
    try:
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL).strip()
    except (OSError, subprocess.CalledProcessError):
        return "(unknown)"
