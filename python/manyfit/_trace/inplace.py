"""Decides when `array += symbolic` is sound for a real ndarray, which cannot hold the result.

Python stores whatever the operator returns under the array's name. That equals a write in place
exactly when nothing else can see the array: it owns its memory, and the store frees it.
"""

from __future__ import annotations

import dis
import sys
import weakref
from types import FrameType
from typing import Any

from numpy.typing import NDArray

from .graph import Graph, Untraceable

_SHARED = "it writes values that depend on a parameter into an array that is shared or captured"
_PADDING = {dis.opmap[name] for name in ("CACHE", "EXTENDED_ARG") if name in dis.opmap}


def replace_unshared(graph: Graph, array: NDArray[Any], frame: FrameType) -> None:
    """Fails the trace unless the next instruction of `frame` binds a local and frees `array`."""
    graph.spilled = True
    store = _next_local_store(frame)
    if store is None or not array.flags.owndata or not array.flags.writeable:
        graph.refuse(_SHARED)
    call, start = (id(frame), frame.f_code), frame.f_lasti

    def acquit(_: object) -> None:
        caller = sys._getframe().f_back
        if caller is None or (id(caller), caller.f_code) != call:
            return
        if start <= caller.f_lasti <= store and graph.refusal is presumed:
            graph.refusal = None

    # The trace stands refused until the array is seen to die. The next use of a symbolic value
    # checks that, so a later pass through the same instruction cannot acquit it.
    presumed = graph.refusal = Untraceable(_SHARED)
    graph.watched = weakref.ref(array, acquit)


def _next_local_store(frame: FrameType) -> int | None:
    """The offset of the next instruction, if that binds a variable of this very call."""
    offset, name = next_instruction(frame)
    if name == "STORE_DEREF":
        code = frame.f_code
        target = next(i.argval for i in dis.get_instructions(code) if i.offset == offset)
        return offset if target in code.co_cellvars else None
    return offset if name.startswith("STORE_FAST") else None


def is_item_assignment(frame: FrameType) -> bool:
    """Whether `frame` is running `array[key] = value`."""
    return dis.opname[frame.f_code.co_code[frame.f_lasti]] in ("STORE_SUBSCR", "STORE_SLICE")


def next_instruction(frame: FrameType) -> tuple[int, str]:
    """The offset and the name of the instruction after the one that `frame` is running."""
    instructions = frame.f_code.co_code
    offset = frame.f_lasti + 2
    while instructions[offset] in _PADDING:
        offset += 2
    return offset, dis.opname[instructions[offset]]
