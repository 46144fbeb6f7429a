"""NAG's option strings and files."""

from ._keywords import Sizes
from ._store import Answer, OptionStore, OptionWarning

__all__ = ["Answer", "OptionStore", "OptionWarning", "Sizes"]
