"""The options that a user has set, and their values with NAG's defaults filled in."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TextIO, TypedDict, cast

from .._status import warn
from ._files import Line, decode, lines
from ._keywords import (
    LINKED,
    OPTIONS,
    ROUTINE_NAMES,
    VARIABLE,
    Command,
    Formula,
    Kind,
    Option,
    Sizes,
    Value,
)
from ._syntax import Setting, content, find, parse

_FORMAT = 1


class OptionWarning(UserWarning):
    """An option was not applied as written."""


class Answer(TypedDict):
    """The result of a query."""

    value: Value
    annotation: str | None


class OptionStore:
    """Holds only what was set explicitly, so that each entry point keeps its own defaults.

    Keys are the options' names in snake case, such as ``"major_iteration_limit"``.
    """

    def __init__(self, options: str | Iterable[str] | None = None) -> None:
        #: Whether ``Initialize = e05usf`` has been given.
        self.initialized = False
        self._values: dict[str, Value] = {}
        if options is not None:
            self.set(options)

    def set(self, options: str | Iterable[str], echo: TextIO | None = None) -> None:
        """Applies option strings: all of them, or none if one is faulty.

        Under List they are echoed to `echo`, or to standard output.
        """
        found = []
        for string in _strings(options):
            several = len(string.strip().splitlines()) > 1
            found += [(f"line {line.number}: " if several else "", line) for line in lines(string)]
        self._apply(found, echo)

    def read(self, path: str | os.PathLike[str], echo: TextIO | None = None) -> None:
        """Applies a file of options, as `set` does strings."""
        found = lines(decode(Path(path).read_bytes()))
        self._apply([(f"{os.fspath(path)}, line {line.number}: ", line) for line in found], echo)

    def explicit(self) -> dict[str, Value]:
        """Everything that was set."""
        return dict(self._values)

    def resolved(self, sizes: Sizes) -> dict[str, Value]:
        """Every option, with NAG's defaults for a problem of these sizes.

        A value that the sizes or another option put out of range gives its default and a warning.
        """
        for key, value in self._values.items():
            if allowed := self._unmet_range(key, sizes):
                _warn(_out_of_range(OPTIONS[key], value, allowed))
        return {key: self._value(key, sizes) for key in OPTIONS}

    def solver_settings(self, sizes: Sizes | None = None) -> dict[str, Value]:
        """The solver's settings: those set, or given `sizes` all of NAG's."""
        values = (
            self._values if sizes is None else {key: self._value(key, sizes) for key in OPTIONS}
        )
        return {key: value for key, value in values.items() if OPTIONS[key].in_solver}

    def query(self, keyword: str, sizes: Sizes | None = None) -> Answer:
        """What NAG's ``optget`` answers. A default that needs absent `sizes` is annotated."""
        if not isinstance(keyword, str):
            raise TypeError(f"an option's name is a string, not {keyword!r}")
        phrase = find(content(keyword))
        option = phrase.target
        if option is Command.IDENTIFY:
            return Answer(value=ROUTINE_NAMES[0].upper(), annotation=None)
        if option in (Command.COLD_START, Command.WARM_START):
            return _yes_or_no(option is Command.COLD_START)
        if isinstance(option, Command):
            raise ValueError(f"{phrase.text!r} has no value to query")
        value = self._value(option.key, sizes)
        if option.kind is Kind.SWITCH:
            return _yes_or_no(value == (phrase.yes is not False))
        if value is None:
            return Answer(value=0.0, annotation="chosen automatically")
        default = None if option.key in self._values else option.default
        if sizes is None and isinstance(default, Formula) and default.needs_sizes:
            return Answer(value=value, annotation=f"{default.text} once the problem is known")
        return Answer(value=value, annotation=None)

    def _value(self, key: str, sizes: Sizes | None) -> Value:
        if key in self._values and not self._unmet_range(key, sizes):
            return self._values[key]
        default = OPTIONS[key].default
        if isinstance(default, Formula):
            return default.evaluate(sizes or Sizes(0), lambda other: self._number(other, sizes))
        return default

    def _number(self, key: str, sizes: Sizes | None) -> float:
        return cast(float, self._value(key, sizes))

    def _unmet_range(self, key: str, sizes: Sizes | None) -> str | None:
        """The range that a set value misses, where the sizes or another option decide it."""
        value = cast(float, self._values[key])
        if key == "optimality_tolerance":
            least = self._number("function_precision", sizes)
            return f"the Function Precision, {least:.3g}, to 1" if value < least else None
        if OPTIONS[key].range is VARIABLE and sizes is not None and value > sizes.n:
            return f"1 to {sizes.n}"
        return None

    def _apply(self, found: list[tuple[str, Line]], echo: TextIO | None) -> None:
        """Applies lines, each with the place that messages about it name."""
        values, initialized = dict(self._values), self.initialized
        complaints, echoed = [], []
        for place, line in found:
            if not line.counts:
                # A title or notes may stand there, but an option was meant to count.
                with contextlib.suppress(ValueError):
                    parse(line.text)
                    complaints.append(f"{place}{line.text!r} is ignored outside Begin and End")
                continue
            try:
                request = parse(line.text)
            except ValueError as error:
                raise ValueError(f"{place}{error}") from None
            if isinstance(request, Setting):
                if complaint := _assign(values, request):
                    complaints.append(place + complaint)
            elif request in (Command.DEFAULTS, Command.INITIALIZE):
                values.clear()
                initialized |= request is Command.INITIALIZE
            if values.get("list"):
                echoed.append(line.text)
        # A filter may turn a warning into an error, which must change nothing either.
        for complaint in complaints:
            _warn(complaint)
        for text in echoed:
            print(text, file=echo)
        self._values, self.initialized = values, initialized

    def __getstate__(self) -> dict[str, Any]:
        return {"format": _FORMAT, "initialized": self.initialized, "values": self._values}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if state.get("format") != _FORMAT:
            raise ValueError(
                f"these options were pickled in format {state.get('format')}, and this version of "
                f"manyfit reads format {_FORMAT}; upgrade manyfit or set them again"
            )
        self.initialized, self._values = state["initialized"], dict(state["values"])

    def __eq__(self, other: object) -> bool:
        if not isinstance(other, OptionStore):
            return NotImplemented
        return (self.initialized, self._values) == (other.initialized, other._values)

    def __repr__(self) -> str:
        strings = [f"{OPTIONS[key].name} = {_spell(value)}" for key, value in self._values.items()]
        return f"OptionStore({strings})"


def _assign(values: dict[str, Value], setting: Setting) -> str | None:
    """Stores a setting. One that is out of range restores the default and returns a complaint."""
    option, value = setting
    in_range = not isinstance(value, int | float) or option.range.holds(value)
    for key in (option.key, *LINKED.get(option.key, ())):
        values.pop(key, None)
        if in_range and value is not None:
            values[key] = value
    return None if in_range else _out_of_range(option, value, option.range.text)


def _out_of_range(option: Option, value: Value, allowed: str) -> str:
    return f"{option.name} = {value} is out of range ({allowed}), so its default is used"


def _strings(options: object) -> list[str]:
    is_list = isinstance(options, Iterable) and not isinstance(options, str | bytes | dict)
    strings: list[Any] = list(cast(Iterable[Any], options)) if is_list else [options]
    for string in strings:
        if not isinstance(string, str):
            raise TypeError(
                "options must be a string like 'Major Iteration Limit = 200', or a list of them, "
                f"but got {string!r}"
            )
    return strings


def _spell(value: Value) -> Value:
    return ("YES" if value else "NO") if isinstance(value, bool) else value


def _yes_or_no(condition: bool) -> Answer:
    return Answer(value=_spell(condition), annotation=None)


def _warn(message: str) -> None:
    warn(message, OptionWarning)
