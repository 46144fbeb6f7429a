"""The progress bar."""

from __future__ import annotations

import contextlib
import warnings

from .._status import optional


class Progress(contextlib.AbstractContextManager["Progress"]):
    """A tqdm bar, for a terminal or a notebook."""

    def __init__(self, unit: str, total: int | None) -> None:
        with warnings.catch_warnings():
            # A notebook without widgets gets the text bar, and needs no warning about that.
            warnings.simplefilter("ignore")
            tqdm = optional("tqdm.auto", "progress=True").tqdm
        self._bar = tqdm(total=total, unit=unit)

    def show(self, done: int, expected: int = 0) -> None:
        """`expected` is the latest estimate of the total, or zero to keep the last."""
        if expected:
            self._bar.total = max(expected, done)
        self._bar.update(done - self._bar.n)

    def advance(self, count: int) -> None:
        self._bar.update(count)

    def __exit__(self, *_: object) -> None:
        self._bar.close()
