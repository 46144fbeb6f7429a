"""`io_manager`: where printed output goes."""

from __future__ import annotations

from typing import TextIO

from .._run.printing import Outputs
from ._errors import NagTypeError

# Above the numbers that Fortran keeps for the standard streams.
_FIRST_UNIT = 10


class FileObjManager:
    """Gives streams the unit numbers that Monitoring File and Punch Unit take.

    `locus_in_output` is accepted and has no effect: no line names the routine that printed it.
    """

    def __init__(self, locus_in_output: bool = True) -> None:
        self.locus_in_output = locus_in_output
        self._main: TextIO | None = None
        self._units: dict[int, TextIO] = {}

    def register_to_advunit(self, fileobj: TextIO) -> None:
        """Sends to this stream what would go to standard output."""
        self._main = _stream("fileobj", fileobj)

    def unit_from_fileobj(self, fileobj: TextIO) -> int:
        """The unit number of a stream, which is given one if it has none."""
        known = (unit for unit, stream in self._units.items() if stream is fileobj)
        unit = next(known, _FIRST_UNIT + len(self._units))
        self._units[unit] = _stream("fileobj", fileobj)
        return unit


def outputs_of(io_manager: FileObjManager | TextIO | None) -> Outputs:
    if isinstance(io_manager, FileObjManager):
        return Outputs(io_manager._main, io_manager._units)
    if io_manager is None:
        return Outputs()
    return Outputs(_stream("io_manager, unless it is a FileObjManager,", io_manager))


def _stream(name: str, stream: TextIO) -> TextIO:
    if not callable(getattr(stream, "write", None)):
        raise NagTypeError(f"{name} must be a text stream, not {stream!r}")
    return stream
