"""The C and C++ peers of `peers/`, built on first use. Each returns its answers and evaluations."""

import ctypes
import functools
import subprocess
import sys
from pathlib import Path

import numpy as np

from models import Array
from workloads import PEAK_START, Batch, Constrained, box

HERE = Path(__file__).resolve().parent

# Chosen from a sweep by half and whole decades. For `peaks`, the loosest that leave the mean cost
# the same; for a multistart, those with the least time per hit.
TOLERANCES = {
    "peaks_tiny_solver": 1e-4,
    "peaks_lmder1": 3e-3,
    "peaks_evaluate": 0.0,
    "mixture_slsqp": 1e-6,
    "hs57_slsqp": 1e-10,
    "kinetics_slsqp": 1e-6,
    "smile_slsqp": 1e-6,
    "steps_slsqp": 1e-6,
    "lines_slsqp": 1e-6,
}


def tiny_solver(batch: Batch) -> tuple[Array, int]:
    return _each_peak("peaks_tiny_solver", batch)


def lmder1(batch: Batch) -> tuple[Array, int]:
    return _each_peak("peaks_lmder1", batch)


def evaluate_peaks(batch: Batch) -> tuple[Array, int]:
    return _each_peak("peaks_evaluate", batch)


def slsqp(problem: Constrained, starts: Array) -> tuple[Array, int]:
    if (len(problem.x), starts.shape[1]) != {"mixture": (256, 9), "hs57": (44, 2)}[problem.name]:
        raise ValueError(f"the C peer is compiled for another size of {problem.name}")
    return call(f"{problem.name}_slsqp", [problem.x, problem.y, box(problem.bounds)], starts.copy())


def _each_peak(name: str, batch: Batch) -> tuple[Array, int]:
    if len(batch.x) != 64:
        raise ValueError("the C++ peers are compiled for curves of 64 points")
    return call(name, [batch.x, batch.y], np.tile(PEAK_START, (len(batch.y), 1)))


def call(
    name: str, data: list[Array], values: Array, tolerance: float | None = None
) -> tuple[Array, int]:
    """Runs the peer of this name from each row of `values`, in place."""
    array = np.ctypeslib.ndpointer(np.float64, flags="C")
    function = getattr(library(), name)
    function.argtypes = [*[array] * len(data), ctypes.c_int64, ctypes.c_double, array]
    function.restype = ctypes.c_int64
    evaluations = function(*data, len(values), tolerance or TOLERANCES[name], values)
    if sys.float_info.min / 2 == 0:
        raise RuntimeError("the peers left flush-to-zero on, which would distort every timing")
    return values, evaluations


@functools.cache
def library() -> ctypes.CDLL:
    subprocess.run(["make", "--silent", "-C", HERE / "peers"], check=True, stdout=sys.stderr)
    return ctypes.CDLL(str(HERE.parent / "build/peers/libpeers.so"))
