"""Asks for a solve's memory beforehand: Rust ends the process where an allocation fails."""

from __future__ import annotations

import os

import numpy as np

from .._inputs.settings import Settings
from .._spec import ProblemSpec

# A process that cannot find this many bytes is past saving, so less is not asked for.
_NEGLIGIBLE = 1 << 24
# The n × n matrices of one thread's solver and of its statistics, besides one for each constraint.
_MATRICES = 32
# The vectors of the data's length: residuals at several points, weights, and the result's.
_VECTORS = 8


def check_memory(problem: ProblemSpec, settings: Settings) -> None:
    """Raises MemoryError if the system refuses what the solver will need, roughly."""
    n, model = len(problem.parameters.names), problem.model
    constraints = len(problem.parameters.texts) + sum(f.rows for f, _ in problem.nonlinear)
    workspace = n * n * (_MATRICES + constraints)
    # A callback's Jacobian is stored, and a program's is streamed.
    floats = model.rows * (_VECTORS + (0 if model.program else n))
    if problem.sigma is not None and problem.sigma.ndim == 2:
        floats += problem.sigma.size + model.rows * n
    starts = settings.get("start_count", 0)
    if 8 * (floats + workspace + starts) < _NEGLIGIBLE:
        return
    is_parallel = model.program and starts != 1
    threads = (settings.get("threads") or os.cpu_count() or 1) if is_parallel else 1
    sizes = [
        floats,
        workspace * min(threads, os.cpu_count() or 1),
        model.rows * n * (not model.program),
    ]
    try:
        held = [np.empty(size) for size in sizes if size <= _REFUSED]  # never touched, so free
    except MemoryError:
        raise MemoryError(
            f"this fit needs about {8 * sum(sizes) / 2**30:.1f} GiB, which cannot be allocated: "
            "use fewer points, parameters or threads, or a model that compiles"
        ) from None
    del held


# The floats past which the crate refuses a request with its own message.
_REFUSED = (1 << 30) + (1 << 27)
