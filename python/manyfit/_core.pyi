from collections.abc import Callable, Iterator, Sequence
from typing import Any, final

import numpy as np
from numpy.typing import NDArray
from typing_extensions import Self

from ._run.printing import Printer
from ._spec import Array, CurvesSpec, FunctionSpec, ParametersSpec, ProblemSpec
from .nag._run import Solves

__all__ = [
    "VERSION",
    "Estimate",
    "Program",
    "evaluate",
    "fit",
    "fit_many",
    "fit_shared",
    "local_solves",
    "multistart",
    "project",
    "run_jobs",
    "shared_profiles",
    "sobol",
    "verify",
]

VERSION: str

@final
class Program:
    def __new__(cls, *arguments: Any) -> Self: ...
    def __getnewargs__(self) -> tuple[Any, ...]: ...
    @property
    def names(self) -> list[str]: ...
    @property
    def is_complex(self) -> bool: ...
    def terms(
        self, columns: Sequence[Array], rows: int, p: Sequence[float]
    ) -> list[tuple[list[int], Array]]: ...
    def reads(self, count: int) -> list[bool]: ...
    def affine(self) -> list[tuple[list[float], float]] | None: ...

@final
class Estimate:
    def __new__(
        cls,
        names: Sequence[str],
        values: Sequence[float],
        covariance: Array,
        cost: float,
        points: int,
        dof: int,
        is_absolute: bool,
    ) -> Self: ...
    @property
    def aic(self) -> float: ...
    @property
    def bic(self) -> float: ...
    def derive(self, formula: str) -> tuple[float, float]: ...
    def band(
        self, curve: Array, jacobian: Array, level: float, sigma: Array | None, has_counts: bool
    ) -> tuple[Array, Array]: ...
    def profiles(
        self,
        spec: ProblemSpec,
        y: Array | None,
        settings: dict[str, Any],
        quantities: Sequence[str],
        level: float,
        extra: int,
    ) -> list[Any]: ...

def fit(
    spec: ProblemSpec,
    y: Array | None,
    settings: dict[str, Any],
    progress: Callable[[int, int], object] | None,
    delegate: Callable[[list[int], list[Any]], list[Any]] | None,
    printer: Printer | None,
) -> tuple[dict[str, Any], BaseException | None]: ...
def run_jobs(
    spec: ProblemSpec, y: Array | None, settings: dict[str, Any], linear: list[int], jobs: list[Any]
) -> list[Any]: ...
def fit_many(
    spec: ProblemSpec,
    curves: CurvesSpec,
    settings: dict[str, Any],
    progress: Callable[[int, int], object] | None,
) -> tuple[Array, Array, Array, NDArray[np.uint8], BaseException | None, tuple[int, int]]: ...
def fit_shared(
    parts: Sequence[tuple[ProblemSpec, CurvesSpec]],
    shared: Sequence[str],
    settings: dict[str, Any],
    progress: Callable[[int, int], object] | None,
) -> tuple[dict[str, Any], BaseException | None]: ...
def shared_profiles(
    parts: Sequence[tuple[ProblemSpec, CurvesSpec]],
    estimate: Estimate,
    values: Array,
    settings: dict[str, Any],
    quantities: Sequence[str],
    level: float,
    extra: int,
) -> list[tuple[Any, ...]]: ...
def evaluate(
    spec: FunctionSpec, p: Sequence[float] | Array, with_jacobian: bool
) -> tuple[Array, Array]: ...
def multistart(
    solves: Solves, ended: Callable[..., object] | None, ends: Iterator[Any] | None
) -> tuple[list[dict[str, Any]], list[int], BaseException | None]: ...
def local_solves(solves: Solves) -> tuple[list[Any], BaseException | None]: ...
def sobol(n: int, first: int, out: Array) -> None: ...
def verify(
    function: Any, parameters: ParametersSpec, p: Array, function_precision: float
) -> None: ...
def project(parameters: ParametersSpec, p: Sequence[float] | Array) -> list[float] | None: ...
