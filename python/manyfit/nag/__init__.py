"""The interface of NAG's E05USF, ``nlp_multistart_sqp_lsq``, on manyfit's solver.

manyfit is independent of NAG. ``docs/nag.md`` lists the options and the differences.
"""

from .._options import OptionWarning
from . import glopt, utils
from ._result import Result
from .glopt import *  # noqa: F403
from .utils import *  # noqa: F403

__all__ = ["OptionWarning", "Result", "glopt", "utils"]
__all__ += glopt.__all__
__all__ += utils.__all__
