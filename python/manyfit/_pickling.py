"""What a pickle holds: plain data under a format version, and the user's own objects apart."""

from __future__ import annotations

import hashlib
import io
import pickle
import sys
import sysconfig
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from types import CodeType, FunctionType
from typing import Any

#: Raised once for each release that changes a schema.
FORMAT = 2

State = dict[str, Any]

_INSTALLED = tuple(sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib"))


@dataclass(frozen=True)
class Schema:
    """The keys under which a class is stored, whatever its attributes are called today."""

    kind: str
    #: The keys of format 1.
    keys: tuple[str, ...]
    #: The keys of later formats, each with what stands in for it in an earlier pickle.
    added: Mapping[str, Any] = field(default_factory=dict)
    #: For each format whose values have since changed in form, the step to the next format.
    migrations: Mapping[int, Callable[[State], State]] = field(default_factory=dict)

    def pack(self, **state: Any) -> State:
        assert state.keys() == {*self.keys, *self.added}, f"not the schema of {self.kind}"
        return {"format": FORMAT, **state}

    def unpack(self, state: State) -> State:
        """A state of any format so far, in the current one."""
        version = state.get("format")
        if version not in range(1, FORMAT + 1):
            raise ValueError(
                f"this {self.kind} was pickled in format {version}, and this version of manyfit "
                f"reads formats up to {FORMAT}: upgrade manyfit"
            )
        for step in range(state["format"], FORMAT):
            if step in self.migrations:
                state = self.migrations[step](state)
        return {**self.added, **state}


def try_dumps(value: Any) -> bytes | None:
    """The user's own object, kept apart so that its absence later cannot spoil the rest.

    Pickle stores a function by name alone, so a second pickle follows with what each name meant.
    """
    try:
        stored = io.BytesIO()
        writer = _Writer(stored)
        writer.dump(value)
        return stored.getvalue() + pickle.dumps(writer.fingerprints)
    except Exception:  # pickling runs the user's code
        return None


def try_loads(stored: bytes | None) -> Any:
    """None if the object is gone, or if one of its names now means other code."""
    if stored is None:
        return None
    try:
        stream = io.BytesIO(stored)
        reader = pickle.Unpickler(stream)
        value = reader.load()
        rest = stream.read()  # empty in format 1
        for name, then in pickle.loads(rest).items() if rest else ():
            now = _fingerprint(reader.find_class(*name))
            if any(now[key] != then[key] for key in now.keys() & then.keys()):
                return None
        return value
    except Exception:
        return None


class _Writer(pickle.Pickler):
    def __init__(self, stream: io.BytesIO) -> None:
        super().__init__(stream)
        self.fingerprints: dict[tuple[str, str], dict[str, str]] = {}

    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, FunctionType | type) and _is_users(value):
            self.fingerprints[value.__module__, value.__qualname__] = _fingerprint(value)
        return NotImplemented


def _is_users(value: FunctionType | type) -> bool:
    """An installed library's function keeps its meaning from one release to the next."""
    if value.__module__.partition(".")[0] in ("builtins", "manyfit"):
        return False
    path = getattr(sys.modules.get(value.__module__), "__file__", None)
    return not (path and path.startswith(_INSTALLED))


def _fingerprint(value: Any) -> dict[str, str]:
    """Digests of the code: one for any Python, and a finer one for this version's bytecode."""
    words: set[str] = set()
    instructions = []
    for code, constants in _code_of(value, set()):
        words |= {*code.co_names, *(repr(c) for c in constants if isinstance(c, float))}
        instructions.append((code.co_code, code.co_names, constants))
    parts = {"any": sorted(words), sys.implementation.cache_tag: instructions}
    return {key: hashlib.sha256(repr(part).encode()).hexdigest() for key, part in parts.items()}


def _code_of(value: Any, seen: set[int]) -> Iterator[tuple[CodeType, list[Any]]]:
    """The code of a function or a class and of the helpers that it names, with their numbers."""
    if not isinstance(value, FunctionType | type) or id(value) in seen or not _is_users(value):
        return
    seen.add(id(value))
    if isinstance(value, type):
        for member in vars(value).values():
            yield from _code_of(getattr(member, "__func__", member), seen)
        return
    codes = [value.__code__]
    for code in codes:
        codes += [c for c in code.co_consts if isinstance(c, CodeType)]
        named = [value.__globals__.get(name) for name in code.co_names]
        literals = [*code.co_consts, *(value.__defaults__ or ())]
        numbers = [c for c in literals if isinstance(c, int | float | complex)]
        yield code, numbers + [c for c in named if type(c) is float]
        for helper in [*named, getattr(value, "__wrapped__", None)]:
            yield from _code_of(helper, seen)
