"""The installed SciPy's own tests of `curve_fit`, run against ours."""

import warnings

import pytest
from scipy import optimize
from scipy.optimize.tests import test_minpack

import manyfit as mf

WORDING = "It matches the words of SciPy's error, which is raised here in other words."
#: Why each of these fails. docs/scipy.md lists them too.
DIFFERENCES = {
    "test_nan_policy_1d": WORDING,
    "test_nan_policy_2d": WORDING,
    "test_nan_policy_2_3d": WORDING,
    "test_gh4555b": "Its covariance, by differences, is 1.6e-6 from the exact one, which is ours.",
    "test_bounds": "It wants method='lm' to refuse bounds, which every method honours here.",
    "test_gh20155_error_mentions_x0": "It wants a p0 outside the bounds refused, and not moved.",
    "test_data_point_number_validation": "It wants more parameters than points refused.",
}


class TestCurveFit(test_minpack.TestCurveFit):
    @pytest.fixture(autouse=True)
    def ours(self, monkeypatch, request):
        monkeypatch.setattr(test_minpack, "curve_fit", mf.curve_fit)
        monkeypatch.setattr(optimize, "curve_fit", mf.curve_fit)
        if reason := DIFFERENCES.get(request.node.originalname):
            request.applymarker(pytest.mark.xfail(reason=reason, strict=True))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", mf.FitWarning)
            yield
