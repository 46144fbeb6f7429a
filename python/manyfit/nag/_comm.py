"""The options in `comm`."""

from __future__ import annotations

import copy
import os
from collections.abc import Callable, Mapping, MutableMapping
from typing import Any, TextIO

from .._options import Answer, OptionStore
from ._errors import NagTypeError, NagValueError
from ._streams import FileObjManager, outputs_of

_KEY = "options"


def optset(
    optstr: str, comm: MutableMapping[str, Any], io_manager: FileObjManager | TextIO | None = None
) -> None:
    """Sets an option, as in ``optset("Major Iteration Limit = 200", comm)``.

    `comm` starts as an empty dict, and the first option is ``"Initialize = e05usf"``. Under
    ``List``, options are echoed to `io_manager`, or to standard output.
    """
    echo = outputs_of(io_manager).main
    _update(comm, lambda store: store.set(optstr, echo))


def optread(path: str | os.PathLike[str], comm: MutableMapping[str, Any]) -> None:
    """Sets the options in a file, one a line. If one is faulty, none is set."""
    _update(comm, lambda store: store.read(path))


def optget(optstr: str, comm: Mapping[str, Any]) -> Answer:
    """Returns ``{"value": ..., "annotation": ...}`` for the option that `optstr` names."""
    store = options_in(comm)
    try:
        return store.query(optstr)
    except ValueError as error:
        raise NagValueError(str(error)) from None


def options_in(comm: object) -> OptionStore:
    store = comm.get(_KEY) if isinstance(comm, Mapping) else None
    if not (isinstance(store, OptionStore) and store.initialized):
        raise NagValueError(
            "Failed to initialize optional parameter arrays. Begin with comm = {} and "
            "optset('Initialize = e05usf', comm).",
            10,
        )
    return store


def _update(comm: MutableMapping[str, Any], change: Callable[[OptionStore], None]) -> None:
    if not isinstance(comm, MutableMapping):
        raise NagTypeError(f"comm must be a dict, empty at first, not {comm!r}")
    # The store is replaced and never changed, so that copies of `comm` are independent.
    old = comm.get(_KEY)
    store = copy.copy(old) if isinstance(old, OptionStore) else OptionStore()
    try:
        change(store)
    except ValueError as error:
        raise NagValueError(str(error)) from None
    comm[_KEY] = options_in({_KEY: store})
