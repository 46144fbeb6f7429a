"""The problem behind a result, kept so that intervals can solve it again."""

from __future__ import annotations

from typing import Any, NamedTuple

from . import _pickling
from ._inputs.settings import Settings
from ._spec import Array, FunctionSpec, ParametersSpec, ProblemSpec

# The settings that describe the problem. The others steer one search.
_LASTING = (
    "function_precision",
    "difference_interval",
    "central_difference_interval",
    "linear_feasibility_tolerance",
    "nonlinear_feasibility_tolerance",
)


class Posed(NamedTuple):
    problem: ProblemSpec
    y: Array | None
    settings: Settings

    @classmethod
    def of(cls, problem: ProblemSpec, y: Array | None, settings: Settings) -> Posed:
        return cls(problem, y, {key: settings[key] for key in _LASTING if key in settings})

    def save(self) -> dict[str, Any]:
        """Plain data. A function that was compiled is not needed again."""
        problem = self.problem.portable()
        return {
            "problem": problem._asdict()
            | {
                "parameters": problem.parameters._asdict(),
                "model": _save_function(problem.model),
                "nonlinear": [(_save_function(f), limits) for f, limits in problem.nonlinear],
            },
            "y": self.y,
            "settings": self.settings,
        }

    @classmethod
    def restore(cls, state: dict[str, Any]) -> Posed:
        """A function that is gone leaves neither program nor callbacks."""
        stored = state["problem"]
        parts = {
            "parameters": ParametersSpec(**stored["parameters"]),
            "model": _restore_function(*stored["model"]),
            "nonlinear": [(_restore_function(*f), limits) for f, limits in stored["nonlinear"]],
        }
        return cls(ProblemSpec(**(stored | parts)), state["y"], state["settings"])


def _save_function(function: FunctionSpec) -> tuple[dict[str, Any], bytes | None]:
    callbacks = {"values": function.values, "jacobian": function.jacobian}
    stored = None if function.program else _pickling.try_dumps(callbacks)
    return function._asdict() | dict.fromkeys(callbacks), stored


def _restore_function(plain: dict[str, Any], callbacks: bytes | None) -> FunctionSpec:
    return FunctionSpec(**(plain | (_pickling.try_loads(callbacks) or {})))
