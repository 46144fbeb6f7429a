"""Turns users' functions into programs where it can, and into callbacks where not."""

from .functions import (
    agrees,
    check_keywords,
    checked,
    curve,
    is_faithful,
    refuse,
    trial_points,
    undefined_rows,
    vector,
)

__all__ = [
    "agrees",
    "check_keywords",
    "checked",
    "curve",
    "is_faithful",
    "refuse",
    "trial_points",
    "undefined_rows",
    "vector",
]
