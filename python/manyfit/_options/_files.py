"""Turns an option file, however it was saved, into numbered lines."""

from __future__ import annotations

import codecs
import re
from typing import NamedTuple

from ._syntax import content

# The little-endian mark of UTF-32 begins with that of UTF-16, so it comes first.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
)
_BEGIN = re.compile(r"begin(\s.*)?", re.IGNORECASE)
_END = re.compile(r"end(\s.*)?", re.IGNORECASE)


class Line(NamedTuple):
    """A line that is neither blank nor a comment."""

    number: int
    text: str
    #: False if it comes before a Begin or after an End.
    counts: bool


def decode(data: bytes) -> str:
    """The text of a file. Bytes of an unknown code page become lone surrogates."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), None)
    if encoding is None and b"\0" in data.rstrip(b"\0"):
        # Keywords are ASCII, so in UTF-16 their high bytes are zero.
        encoding = "utf-16-be" if data[0::2].count(0) > data[1::2].count(0) else "utf-16-le"
        if 4 * data.count(0) < len(data):
            encoding = None
    if encoding is None:
        return data.decode("utf-8", "surrogateescape").rstrip("\0")
    return data.decode(encoding, "replace").rstrip("\0")


def lines(text: str) -> list[Line]:
    """The lines that have content, other than Begin and End."""
    contents = [content(line) for line in re.split(r"\r*\n|\r", text)]
    counts = not any(map(_BEGIN.fullmatch, contents))
    found = []
    for number, line in enumerate(contents, start=1):
        if _BEGIN.fullmatch(line):
            counts = True
        elif _END.fullmatch(line):
            counts = False
        elif line:
            found.append(Line(number, line, counts))
    return found
