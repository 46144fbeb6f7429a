"""The interface of NAG's E05USF, ``nlp_multistart_sqp_lsq``, on manyfit's solver.

manyfit is independent of NAG. ``docs/nag.md`` lists the options and the differences.
"""

from .._options import OptionWarning
from ._comm import optget, optread, optset
from ._errors import (
    NagAlgorithmicWarning,
    NagCallbackTerminateWarning,
    NagValueError,
    UserCallbackTerminate,
)
from ._multistart import nlp_multistart_sqp_lsq
from ._result import Result

__all__ = [
    "NagAlgorithmicWarning",
    "NagCallbackTerminateWarning",
    "NagValueError",
    "OptionWarning",
    "Result",
    "UserCallbackTerminate",
    "nlp_multistart_sqp_lsq",
    "optget",
    "optread",
    "optset",
]
