"""Which arguments of a model's function are its parameters."""

from __future__ import annotations

import inspect
import numbers
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from types import FunctionType
from typing import Any

Function = Callable[..., Any]

_REQUIRED = inspect.Parameter.empty


@dataclass(frozen=True, slots=True)
class ByKeyword:
    """Calls a function with its last parameters by name, to pass over an argument that is none."""

    function: Function
    keywords: tuple[str, ...]

    def __call__(self, *args: Any) -> Any:
        count = len(args) - len(self.keywords)
        return self.function(*args[:count], **dict(zip(self.keywords, args[count:], strict=True)))


def with_parameters(
    function: Function, count: int | None, named: Collection[str] = ()
) -> tuple[Function, tuple[str, ...]]:
    """`function` as `f(x, *parameters)`, and the names of those parameters.

    An argument whose default is no number is left at that default, unless it is `named`, or
    `count`, the number of parameters if that is known, reaches it.
    """
    defaults, rest = _signature(function)
    names = list(defaults)
    if rest is not None:
        if count is None and not names:
            raise ValueError(
                f"the model takes *{rest}, so the number of its parameters is unknown: "
                "give p0, or Model(function, names=[...])"
            )
        names += [f"{rest}{k}" for k in range((count or 0) - len(names))]
    # Values given by position fill a default of None, as in `voigt(x, sigma=1, gamma=None)`.
    chosen = [
        name
        for name, default in defaults.items()
        if name in named or _is_number(default) or (default is None and count is not None)
    ]
    if count is not None and count > len(chosen):
        chosen = names
    if count is not None and count >= sum(default is _REQUIRED for default in defaults.values()):
        chosen = chosen[:count]
    if not chosen:
        raise ValueError("the model has no parameters to fit: write it as f(x, a, b, ...)")
    keywords = _after_first_gap(chosen, names)
    return ByKeyword(function, keywords) if keywords else function, tuple(chosen)


def _is_number(default: object) -> bool:
    is_real = isinstance(default, numbers.Real) and not isinstance(default, bool)
    return default is _REQUIRED or is_real


def _after_first_gap(chosen: Sequence[str], names: Sequence[str]) -> tuple[str, ...]:
    return tuple(name for name, usual in zip(chosen, names, strict=False) if name != usual)


def _signature(function: Function) -> tuple[dict[str, object], str | None]:
    """The positional arguments after the first with their defaults, and the name of *args."""
    if type(function) is FunctionType and not function.__dict__:
        # Nothing overrides its code's signature, and `inspect` takes as long as a small fit.
        code, given = function.__code__, function.__defaults__ or ()
        defaults = (_REQUIRED,) * (code.co_argcount - len(given)) + given
        has_rest = code.co_flags & inspect.CO_VARARGS
        rest = code.co_varnames[code.co_argcount + code.co_kwonlyargcount] if has_rest else None
        return dict(zip(code.co_varnames[1:], defaults[1:], strict=False)), rest
    try:
        parameters = inspect.signature(function).parameters.values()
    except (TypeError, ValueError):
        return {}, "p"
    named = [p for p in parameters if p.kind in (p.POSITIONAL_ONLY, p.POSITIONAL_OR_KEYWORD)][1:]
    rest = next((p.name for p in parameters if p.kind is p.VAR_POSITIONAL), None)
    return {p.name: p.default for p in named}, rest
