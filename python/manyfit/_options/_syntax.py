"""Reads one line: a keyword, perhaps abbreviated, and its value."""

from __future__ import annotations

import difflib
import math
import re
from typing import NamedTuple

from ._keywords import PHRASES, ROUTINE_NAMES, Command, Kind, Option, Phrase, Value

_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([de][+-]?\d+)?", re.ASCII | re.IGNORECASE)
_ANSWERS = {"yes": True, "y": True, "on": True, "no": False, "n": False, "off": False}
_LARGEST_INTEGER = 2**53
_QUOTES = ("''", '""', "\u2018\u2019", "\u201c\u201d")
# Byte-order marks, zero-width spaces, the end-of-file mark of DOS, and the no-break space of a
# legacy code page.
_INVISIBLE = re.compile("[\ufeff\u200b\u2060\x1a\udca0]")
_UNDECODED = re.compile("[\ud800-\udfff]")


class Setting(NamedTuple):
    """An option and its new value. None restores the default."""

    option: Option
    value: Value


def content(line: str) -> str:
    """The line without its comment and padding."""
    return _INVISIBLE.sub(" ", line.partition("*")[0]).strip()


def parse(text: str) -> Setting | Command:
    """What the content of a line asks for."""
    if _UNDECODED.search(text):
        raise ValueError(f"{text!r} holds characters of an unknown encoding; save it as UTF-8")
    keyword, value = _split(text)
    phrase = find(keyword)
    if isinstance(phrase.target, Command):
        return _command(phrase.target, phrase.text, value)
    if value.lower() == "default":
        return Setting(phrase.target, None)
    return Setting(phrase.target, _value(phrase, phrase.target, value))


def find(keyword: str) -> Phrase:
    """The phrase that `keyword` spells, in full or with its words cut short."""
    words = _words(keyword)
    candidates = _candidates(words)
    if not candidates:
        spellings = {" ".join(_words(phrase.text)): phrase.text for phrase in PHRASES}
        nearest = difflib.get_close_matches(" ".join(words), spellings, n=1, cutoff=0.5)
        advice = f"did you mean {spellings[nearest[0]]!r}?" if nearest else _EXAMPLE
        raise ValueError(f"unknown option {keyword!r}; {advice}")
    if len({phrase.target for phrase in candidates}) == 1:
        return min(candidates, key=lambda phrase: len(_words(phrase.text)))
    choices = ", ".join(repr(phrase.text) for phrase in candidates)
    raise ValueError(f"option {keyword!r} is ambiguous; write one of {choices}")


_EXAMPLE = "write a keyword and its value, like 'Major Iteration Limit = 200'"


def _words(keyword: str) -> list[str]:
    return keyword.lower().replace("_", " ").split()


def _candidates(words: list[str]) -> list[Phrase]:
    found = []
    for phrase in PHRASES:
        full = _words(phrase.text)
        if "".join(words) == "".join(full):
            return [phrase]
        if 0 < len(words) <= len(full) and all(map(str.startswith, full, words)):
            found.append(phrase)
    return found


def _split(text: str) -> tuple[str, str]:
    """The keyword and the value. The equals sign is optional, except before a path."""
    keyword, equals, value = (part.strip() for part in text.partition("="))
    if equals and not value:
        raise ValueError(f"{text!r} has no value after '='")
    if not equals and not _candidates(_words(keyword)):
        *head, last = keyword.split() or [""]
        is_value = last.lower() in (*_ANSWERS, "default", *ROUTINE_NAMES) or not last[:1].isalpha()
        if head and is_value:
            return " ".join(head), last
    return keyword, value


def _command(command: Command, name: str, value: str) -> Command:
    if command is Command.WARM_START:
        raise ValueError("'Warm Start' is not valid in a multistart search; remove it")
    if command is Command.IDENTIFY:
        raise ValueError("'Identify' can be queried but not set")
    if command is Command.INITIALIZE:
        if _unquoted(value).lower() not in ROUTINE_NAMES:
            raise ValueError(f"cannot initialize {value!r}; write 'Initialize = e05usf'")
    elif value.lower() not in ("", "default"):
        raise ValueError(f"{name!r} takes no value, but got {value!r}")
    return command


def _value(phrase: Phrase, option: Option, text: str) -> Value:
    answer = _ANSWERS.get(text.lower())
    if phrase.yes is not None:
        implied = phrase.yes if answer or not text else phrase.no if answer is False else None
        if implied is not None:
            return implied
        if phrase.text != "Verify":
            raise ValueError(f"{phrase.text!r} cannot take the value {text!r}; write it alone")
    if option.kind is Kind.SWITCH and answer is not None:
        return answer
    plain = text.replace("\u2212", "-").replace("\u2013", "-")
    if option.kind is not Kind.SWITCH and _NUMBER.fullmatch(plain):
        number = float(plain.lower().replace("d", "e"))
        if not math.isfinite(number) or (
            option.kind is not Kind.REAL and abs(number) > _LARGEST_INTEGER
        ):
            raise ValueError(f"{text!r} is too large for {option.name!r}; write a smaller number")
        if option.kind is Kind.REAL:
            return number
        if number.is_integer():
            return int(number)
    elif option.kind is Kind.OUTPUT and _unquoted(text) and "\0" not in text:
        return _unquoted(text)
    got = f"not {text!r}" if text else "but has no value"
    advice = "; write a decimal point, and no commas" if re.search(r"\d,\d", text) else ""
    raise ValueError(f"{option.name!r} takes {option.kind.value}, {got}{advice}")


def _unquoted(text: str) -> str:
    return text[1:-1] if len(text) >= 2 and text[0] + text[-1] in _QUOTES else text
