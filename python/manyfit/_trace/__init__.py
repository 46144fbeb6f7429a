"""Turns a plain NumPy function into an expression graph, by calling it with symbolic parameters.

Tracing never changes an answer: what cannot be recorded faithfully raises `Untraceable`.
Each module knows only those to its right:

    entry → namespace → constructors, scalars, distributions, tables → functions → stages
      → dispatch → wrapper → symbolic, branches → ufuncs, inplace, output → field → graph
"""

from .coverage import branch_points
from .entry import trace_curve, trace_symbolic, trace_vector
from .graph import Untraceable
from .output import Trace
from .signature import ByKeyword, with_parameters

__all__ = [
    "ByKeyword",
    "Trace",
    "Untraceable",
    "branch_points",
    "trace_curve",
    "trace_symbolic",
    "trace_vector",
    "with_parameters",
]
