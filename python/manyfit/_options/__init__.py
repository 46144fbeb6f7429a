"""NAG's option strings and files."""

from ._keywords import Sizes
from ._store import OptionStore, OptionWarning

__all__ = ["OptionStore", "OptionWarning", "Sizes"]
