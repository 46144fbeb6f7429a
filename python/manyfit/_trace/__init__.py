"""Turns a plain NumPy function into an expression graph, by calling it with symbolic parameters.

Tracing never changes an answer: what cannot be recorded faithfully raises `Untraceable`.
Each module knows only those to its right:

    entry → namespace → functions → dispatch → symbolic → ufuncs, inplace, output → field → graph
"""

from .entry import trace_curve, trace_symbolic, trace_vector
from .graph import Untraceable
from .output import Trace

__all__ = ["Trace", "Untraceable", "trace_curve", "trace_symbolic", "trace_vector"]
