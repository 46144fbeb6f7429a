"""Pickled state: plain data under a format version."""

from __future__ import annotations

import pickle
from typing import Any

FORMAT = 1


def stamp(**state: Any) -> dict[str, Any]:
    return {"format": FORMAT, **state}


def check(kind: str, state: dict[str, Any]) -> None:
    if state.get("format") != FORMAT:
        raise ValueError(
            f"this {kind} was pickled in format {state.get('format')}, and this version of manyfit "
            f"reads format {FORMAT}: upgrade manyfit"
        )


def try_dumps(value: Any) -> bytes | None:
    """The user's own object, kept apart so that its absence later cannot spoil the rest."""
    try:
        return pickle.dumps(value)
    except Exception:  # pickling runs the user's code
        return None


def try_loads(stored: bytes | None) -> Any:
    try:
        return None if stored is None else pickle.loads(stored)
    except Exception:
        return None
