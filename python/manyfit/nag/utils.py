"""The classes, under the name of NAG's module ``naginterfaces.base.utils``."""

from ._errors import (
    NagAlgorithmicMajorWarning,
    NagAlgorithmicWarning,
    NagCallbackTerminateWarning,
    NagException,
    NagMemoryError,
    NagTypeError,
    NagValueError,
    NagWarning,
    UserCallbackTerminate,
)
from ._streams import FileObjManager

__all__ = [
    "FileObjManager",
    "NagAlgorithmicMajorWarning",
    "NagAlgorithmicWarning",
    "NagCallbackTerminateWarning",
    "NagException",
    "NagMemoryError",
    "NagTypeError",
    "NagValueError",
    "NagWarning",
    "UserCallbackTerminate",
]
