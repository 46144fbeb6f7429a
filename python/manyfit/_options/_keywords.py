"""Every option with its default and range, and the phrases that name it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto
from typing import NamedTuple

Value = bool | int | float | str | None

EPS = 2.0**-53  # NAG's machine precision is half of NumPy's.
ROUTINE_NAMES = ("e05usf", "e05us", "nlp_multistart_sqp_lsq")


class Sizes(NamedTuple):
    """The numbers of variables, linear constraints and nonlinear constraints."""

    n: int
    linear: int = 0
    nonlinear: int = 0


class Kind(Enum):
    """What a keyword takes. Each value completes the sentence "it takes ..."."""

    INTEGER = "a whole number"
    REAL = "a number"
    SWITCH = "Yes or No"
    OUTPUT = "a unit number or a path"


class Command(Enum):
    """A keyword that stores no value."""

    COLD_START = auto()
    WARM_START = auto()
    DEFAULTS = auto()
    IDENTIFY = auto()
    INITIALIZE = auto()


class Range(NamedTuple):
    """The numbers that an option allows, in words and as a test."""

    text: str
    holds: Callable[[float], bool]


class Formula(NamedTuple):
    """A default that depends on the problem's sizes, or on other options looked up by key."""

    text: str
    evaluate: Callable[[Sizes, Callable[[str], float]], float]
    needs_sizes: bool = False


ANY = Range("anything", lambda _: True)
POSITIVE = Range("above 0", lambda value: value > 0)
COUNT = Range("0 or more", lambda value: value >= 0)
FRACTION = Range("0 to 1", lambda value: 0 <= value <= 1)
TOLERANCE = Range(f"{EPS:.3g} to 1", lambda value: EPS <= value <= 1)
LEVEL = Range("0 to 3", lambda value: 0 <= value <= 3)
VERIFY_LEVEL = Range("-1 to 3, or 10 to 13", lambda value: -1 <= value <= 3 or 10 <= value <= 13)
VARIABLE = Range("1 to n", lambda value: value >= 1)


@dataclass(frozen=True)
class Option:
    """One setting. A default of None means that the solver chooses."""

    name: str
    kind: Kind
    default: Value | Formula
    range: Range = ANY
    synonyms: tuple[str, ...] = ()
    #: The solver has a setting named by the key.
    in_solver: bool = False

    @property
    def key(self) -> str:
        return self.name.lower().replace(" ", "_")


_ROOT_EPS = math.sqrt(EPS)
_LAST_VARIABLE = Formula("n", lambda sizes, _: sizes.n, needs_sizes=True)
_MAJOR_LIMIT = Formula(
    "max(50, 3 (n + nclin) + 10 ncnln)",
    lambda sizes, _: max(50, 3 * (sizes.n + sizes.linear) + 10 * sizes.nonlinear),
    needs_sizes=True,
)
_MINOR_LIMIT = Formula(
    "max(50, 3 (n + nclin + ncnln))", lambda sizes, _: max(50, 3 * sum(sizes)), needs_sizes=True
)
_NONLINEAR_SLACK = Formula(
    "eps**0.5, or eps**0.33 at Derivative Level 0 or 1",
    lambda _, get: _ROOT_EPS if get("derivative_level") >= 2 else math.pow(EPS, 0.33),
)
_OPTIMALITY = Formula(
    "Function Precision**0.8", lambda _, get: math.pow(get("function_precision"), 0.8)
)
_INFINITE_STEP = Formula(
    "max(Infinite Bound Size, 1e20)", lambda _, get: max(get("infinite_bound_size"), 1e20)
)

_TABLE = (
    Option("Central Difference Interval", Kind.REAL, None, POSITIVE, in_solver=True),
    Option("Crash Tolerance", Kind.REAL, 0.01, FRACTION, in_solver=True),
    Option("Derivative Level", Kind.INTEGER, 3, LEVEL),
    Option("Difference Interval", Kind.REAL, None, POSITIVE, in_solver=True),
    Option("Feasibility Tolerance", Kind.REAL, _ROOT_EPS, TOLERANCE),
    Option("Function Precision", Kind.REAL, EPS**0.9, TOLERANCE, in_solver=True),
    Option("Hessian", Kind.SWITCH, False),
    Option("Infinite Bound Size", Kind.REAL, 1e20, POSITIVE),
    Option("Infinite Step Size", Kind.REAL, _INFINITE_STEP, POSITIVE, in_solver=True),
    Option(
        "Line Search Tolerance", Kind.REAL, 0.9, FRACTION, ("Linesearch Tolerance",), in_solver=True
    ),
    Option("Linear Feasibility Tolerance", Kind.REAL, _ROOT_EPS, TOLERANCE, in_solver=True),
    Option("List", Kind.SWITCH, False),
    Option(
        "Major Iteration Limit",
        Kind.INTEGER,
        _MAJOR_LIMIT,
        COUNT,
        ("Iteration Limit", "Iters", "Itns", "Major Iterations"),
        in_solver=True,
    ),
    Option("Major Print Level", Kind.INTEGER, 0, COUNT, ("Print Level",)),
    Option(
        "Minor Iteration Limit",
        Kind.INTEGER,
        _MINOR_LIMIT,
        POSITIVE,
        ("Minor Iterations",),
        in_solver=True,
    ),
    Option("Minor Print Level", Kind.INTEGER, 0, COUNT),
    Option("Monitoring File", Kind.OUTPUT, -1),
    Option(
        "Nonlinear Feasibility Tolerance", Kind.REAL, _NONLINEAR_SLACK, TOLERANCE, in_solver=True
    ),
    Option("Optimality Tolerance", Kind.REAL, _OPTIMALITY, TOLERANCE, in_solver=True),
    Option("Out_Level", Kind.INTEGER, 0, LEVEL),
    Option("Punch Unit", Kind.OUTPUT, 6),
    Option("Reset Frequency", Kind.INTEGER, 2, POSITIVE, in_solver=True),
    Option("Start Constraint Check At Variable", Kind.INTEGER, 1, VARIABLE),
    Option("Start Objective Check At Variable", Kind.INTEGER, 1, VARIABLE),
    Option("Step Limit", Kind.REAL, 2.0, POSITIVE, in_solver=True),
    Option("Stop Constraint Check At Variable", Kind.INTEGER, _LAST_VARIABLE, VARIABLE),
    Option("Stop Objective Check At Variable", Kind.INTEGER, _LAST_VARIABLE, VARIABLE),
    Option("Unit Initial Hessian", Kind.SWITCH, False, in_solver=True),
    Option("Verify Level", Kind.INTEGER, 0, VERIFY_LEVEL),
)
OPTIONS = {option.key: option for option in _TABLE}

#: Keys that are set and reset along with another.
LINKED = {
    "feasibility_tolerance": ("linear_feasibility_tolerance", "nonlinear_feasibility_tolerance")
}


class Phrase(NamedTuple):
    """A way to name an option or a command, and the values that it implies if it can stand bare."""

    text: str
    target: Option | Command
    #: What the phrase means alone or with Yes, and what it means with No.
    yes: bool | int | None = None
    no: bool | int | None = None


_BARE = (
    Phrase("List", OPTIONS["list"], True, False),
    Phrase("Nolist", OPTIONS["list"], False, True),
    Phrase("Unit Initial Hessian", OPTIONS["unit_initial_hessian"], True, False),
    Phrase("JTJ Initial Hessian", OPTIONS["unit_initial_hessian"], False, True),
    Phrase("Verify", OPTIONS["verify_level"], 3, -1),
    Phrase("Verify Yes", OPTIONS["verify_level"], 3),
    Phrase("Verify No", OPTIONS["verify_level"], -1),
    Phrase("Verify Gradients", OPTIONS["verify_level"], 3, -1),
    Phrase("Verify Objective Gradients", OPTIONS["verify_level"], 1),
    Phrase("Verify Constraint Gradients", OPTIONS["verify_level"], 2),
)
PHRASES = (
    *_BARE,
    *(
        Phrase(text, option)
        for option in _TABLE
        for text in (option.name, *option.synonyms)
        if all(text != phrase.text for phrase in _BARE)
    ),
    *(Phrase(command.name.replace("_", " ").title(), command) for command in Command),
    Phrase("Initialise", Command.INITIALIZE),
)
