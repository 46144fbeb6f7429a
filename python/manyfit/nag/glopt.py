"""The routines, under the name of NAG's module ``naginterfaces.library.glopt``."""

from ._comm import optget, optread, optset
from ._multistart import nlp_multistart_sqp_lsq

__all__ = ["nlp_multistart_sqp_lsq", "optget", "optread", "optset"]
