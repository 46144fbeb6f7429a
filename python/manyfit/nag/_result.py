"""The ten arrays that E05USF returns."""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from .._options import Sizes
from .._run.printing import Ending

Floats = NDArray[np.float64]
Integers = NDArray[np.int64]


class Result(NamedTuple):
    """The best distinct minima, best first. The last index of each array counts them."""

    #: The variables, (n, nb).
    x: Floats
    #: ½ Σ (y − f)², (nb,).
    objf: Floats
    #: The subfunctions, (m, nb).
    f: Floats
    #: Their Jacobian, (m, n, nb).
    fjac: Floats
    #: Major iterations. With too few minima, the last is the number of starts that converged.
    itera: Integers
    #: The nonlinear constraints, (ncnln, nb).
    c: Floats
    #: Their Jacobian, (ncnln, n, nb).
    cjac: Floats
    #: Multipliers: ≥ 0 at a lower bound and ≤ 0 at an upper, (n + nclin + ncnln, nb).
    clamda: Floats
    #: 0 if free, 1 at the lower bound, 2 at the upper, 3 for an equality. Shaped like `clamda`.
    istate: Integers
    #: The local solver's exit code. With too few minima, the last is the number found.
    info: Integers


def blank(m: int, sizes: Sizes, nb: int) -> Result:
    """A result that holds no solution."""
    n, _, ncnln = sizes

    def floats(*shape: int) -> Floats:
        return np.full((*shape, nb), np.nan, order="F")

    def integers(*shape: int) -> Integers:
        return np.zeros((*shape, nb), np.int64, order="F")

    return Result(
        x=floats(n),
        objf=floats(),
        f=floats(m),
        fjac=floats(m, n),
        itera=integers(),
        c=floats(ncnln),
        cjac=floats(ncnln, n),
        clamda=floats(sum(sizes)),
        istate=integers(sum(sizes)),
        info=integers(),
    )


def enter(result: Result, place: int, found: dict[str, Any]) -> None:
    """Writes one of the solver's solutions into `result`."""
    ending = Ending(**found["ending"])
    values: dict[str, Any] = {
        **dict(zip(("f", "fjac", "c", "cjac"), found["functions"], strict=True)),
        "x": ending.p,
        "objf": ending.cost,
        "itera": ending.iterations,
        "clamda": ending.multipliers,
        "istate": ending.states,
        "info": found["exit"],
    }
    for name in result._fields:
        array = getattr(result, name)
        array[..., place] = np.reshape(values[name], array.shape[:-1])
