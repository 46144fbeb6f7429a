"""Turns users' functions into programs where it can, and into callbacks where not."""

from .functions import (
    agrees,
    check_keywords,
    checked,
    curve,
    guess_of,
    is_faithful,
    probe,
    refuse,
    trial_points,
    undefined_rows,
    vector,
)
from .guard import guarded, patiently

__all__ = [
    "agrees",
    "check_keywords",
    "checked",
    "curve",
    "guarded",
    "guess_of",
    "is_faithful",
    "patiently",
    "probe",
    "refuse",
    "trial_points",
    "undefined_rows",
    "vector",
]
