"""Global, constrained, nonlinear least squares: no starting guess, no derivatives."""

from . import nag
from ._core import VERSION as _VERSION
from ._curve_fit import curve_fit
from ._fit import fit, least_squares
from ._fit_many import fit_many
from ._fits import Fits
from ._model import Model
from ._result import Fit, Minimum
from ._status import FitWarning, Status

__version__ = _VERSION

__all__ = [
    "Fit",
    "FitWarning",
    "Fits",
    "Minimum",
    "Model",
    "Status",
    "curve_fit",
    "fit",
    "fit_many",
    "least_squares",
    "nag",
]
