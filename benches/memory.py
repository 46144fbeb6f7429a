"""The peak resident memory that a fit adds, measured in a fresh process. Linux only."""

import multiprocessing
import re
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

import calls
import manyfit as mf
import workloads
from models import Array
from workloads import PEAK, PEAK_START

T = TypeVar("T")


def in_child(measure: Callable[..., T], *arguments: Any) -> T:
    """Data comes by file: making it in the child would raise the peak before the fit began."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as child:
        return child.submit(measure, *arguments).result()


def of_mixture(path: Path, groups: int) -> float:
    """Megabytes beyond the input, for one local solve."""
    x, y = np.load(path)
    problem = replace(workloads.mixture(groups=groups), x=x, y=y)
    start = workloads.rough_guess(problem)[None]
    before = _megabytes("VmRSS")
    calls.multistart(problem, start)
    return _megabytes("VmHWM") - before


def of_peaks(
    x: Array, path: Path, mapped: bool, scale: float, guessed: bool
) -> tuple[float, float]:
    """Megabytes beyond input and output on all cores, and the mean cost in the original units."""
    y = np.load(path, mmap_mode="r" if mapped else None)
    y.max()  # mapped pages are input too: make them resident first
    start = np.multiply(PEAK_START, (scale, 1, 1, scale))
    before = _megabytes("VmRSS")
    fits = calls.fit_peaks(x, y, p0=start, threads=None) if guessed else mf.fit_many(PEAK, x, y)
    output = [fits.values, fits.cost, fits.success, fits.status, *fits.stderr.values()]
    extra = _megabytes("VmHWM") - before - sum(array.nbytes for array in output) / 1e6
    return extra, float(fits.cost.mean()) / scale**2


def _megabytes(field: str) -> float:
    (kibibytes,) = re.findall(rf"{field}:\s*(\d+) kB", Path("/proc/self/status").read_text())
    return int(kibibytes) * 1024 / 1e6
