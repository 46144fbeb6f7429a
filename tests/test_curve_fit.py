"""`curve_fit` against SciPy's, given the same arguments."""

import re
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize

import manyfit as mf

X = np.linspace(0, 4, 30)
NOISE = np.random.default_rng(0).normal(0, 0.02, len(X))
SIGMA = 0.02 * (1 + X)
COVARIANCE = np.outer(SIGMA, SIGMA) * 0.6 ** np.abs(np.subtract.outer(range(30), range(30)))
LOSSES = ("soft_l1", "huber", "cauchy", "arctan")


def decay(x, a, b, c):
    return a * np.exp(-b * x) + c


def jacobian(x, a, b, c):
    return np.column_stack([np.exp(-b * x), -a * x * np.exp(-b * x), np.ones_like(x)])


Y = decay(X, 2.5, 1.3, 0.5) + NOISE
HOLED = np.where(np.arange(30) % 7 == 3, np.nan, Y)


def assert_as_scipy(f=decay, x=X, y=Y, *args, compile=None, starts=None, **keywords):
    expected = optimize.curve_fit(f, x, y, *args, **{"ftol": 1e-14, "xtol": 1e-14} | keywords)
    popt, pcov = mf.curve_fit(f, x, y, *args, compile=compile, starts=starts, **keywords)
    assert_allclose(popt, expected[0], rtol=1e-5, strict=True)
    assert_allclose(pcov, expected[1], rtol=1e-3, strict=True)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "keywords",
    [
        {},
        {"p0": (2, 1, 0)},
        {"p0": np.array([2, 1, 0]), "check_finite": False},
        {"p0": pd.Series({"height": 2, "rate": 1, "level": 0})},
        {"p0": np.ones((1, 3))},
        {"sigma": SIGMA},
        {"sigma": SIGMA, "absolute_sigma": True},
        {"sigma": 0.02, "absolute_sigma": True},
        {"sigma": [0.02], "absolute_sigma": True},
        {"sigma": COVARIANCE},
        {"sigma": COVARIANCE, "absolute_sigma": True, "jac": jacobian},
        {"sigma": np.diag(SIGMA**2)},
        {"y": HOLED, "nan_policy": "omit", "sigma": SIGMA},
        {"y": HOLED, "nan_policy": "omit", "sigma": COVARIANCE},
        {"x": X + 0 * HOLED, "nan_policy": "omit", "jac": jacobian},
        {"bounds": (0, np.inf)},
        {"bounds": (0, [3, 1, 1])},
        {"bounds": [(0, 0, 0), (3, 1, 1)], "sigma": SIGMA, "absolute_sigma": True},
        {"bounds": optimize.Bounds(0, [3, 1, 1]), "method": "dogbox"},
        {"method": "trf", "jac": "3-point", "x_scale": "jac", "max_nfev": 1000, "verbose": 0},
        {"method": "trf", "loss": "soft_l1", "f_scale": 0.02},
        *({"loss": loss, "f_scale": 0.03, "bounds": (0, [3, 1.25, 1])} for loss in LOSSES),
        {"method": "lm", "maxfev": 10_000, "epsfcn": 1e-12},
        {"maxfev": 0},
        {"factor": 10, "diag": [1, 2, 3]},
        {"method": "trf", "diff_step": [1e-6, 1e-5, 1e-6], "tr_solver": "exact", "tr_options": {}},
        {"sigma": np.where(np.isnan(HOLED), np.inf, SIGMA)},
        {"sigma": np.where(np.isnan(HOLED), np.inf, SIGMA), "absolute_sigma": True},
        {"sigma": SIGMA * (-1) ** np.arange(30)},
        {"sigma": [-0.02]},
        {"x": X.astype(str).tolist(), "y": Y.astype(str)},
        {"f": lambda x, *p: decay(x["t"], *p), "x": {"t": X, "u": HOLED}, "p0": [2, 1, 0]},
        {
            "f": lambda x, *p: decay(x[0], *p),
            "x": [X, HOLED],
            "p0": [2, 1, 0],
            "check_finite": False,
        },
        {"p0": [np.array([2]), np.array([1]), np.array([0])]},
        {"f": lambda x, *p: decay(x, *p) - Y, "y": 0, "p0": [2, 1, 0]},
        {"f": lambda x, *p: decay(x, *p) - Y + 3, "y": [3], "p0": [2, 1, 0], "sigma": 2},
        {"x": (1e3 * X).astype("timedelta64[ms]"), "p0": [2, 1e-3, 0]},
        {
            "f": lambda x, *p: decay(x[1, 0] + x[0, 1], *p),
            "x": np.array([[X, 0 * HOLED], [X, X]]),
            "p0": [2, 1, 0],
            "nan_policy": "omit",
        },
        {"jac": lambda *args: jacobian(*args).T, "col_deriv": True},
    ],
    ids="-".join,
)
def test_scipys_arguments(keywords, compile):
    assert_as_scipy(compile=compile, **keywords)


@pytest.mark.parametrize("compile", [True, False])
def test_a_coarse_diff_step_does_not_coarsen_the_answer(compile):
    popt, _ = mf.curve_fit(decay, X, Y, [2, 1, 0], diff_step=0.1, compile=compile)
    assert_allclose(popt, optimize.curve_fit(decay, X, Y, [2, 1, 0])[0], rtol=1e-4)


def test_arguments_by_position():
    assert_as_scipy(decay, X, Y, [2, 1, 0], SIGMA, True, True, (0, 5), "trf", jacobian)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("f", "x", "p0"),
    [
        (lambda x, *p: decay(x, *p), X, [2, 1, 0]),
        (lambda x, a, b, c=0.5: decay(x, a, b, c), X, [2, 1]),
        (lambda x, a, b, c=0.5: decay(x, a, b, c), X, None),
        (lambda x, b: decay(x, 2.5, b, 0.5), X, 1),
        (lambda x, c: c, X, None),
        (lambda x, a, b, c: decay(x[0], a, b, c * x[1]), (X, 1 + X), None),
        (lambda x, a, b, c: decay(x[:, 0], a, b, c), X[:, None], None),
        (lambda x, a, b, c: decay(x.values, a, b, c), pd.Series(X), None),
        (lambda x, a, b, c: decay(x.t, a, b, c), pd.DataFrame({"t": X, "note": "text"}), None),
        (lambda _, a, b, c: decay(X, a, b, c), None, None),
        (lambda _, a, b, c: decay(X, a, b, c), [1, 2], None),
    ],
)
def test_scipys_habits(f, x, p0, compile):
    assert_as_scipy(f, x, Y, p0, compile=compile, starts=1)


def test_full_output():
    *_, info, message, code = mf.curve_fit(decay, X, Y, sigma=COVARIANCE, full_output=True)
    expected = optimize.curve_fit(decay, X, Y, sigma=COVARIANCE, full_output=True)[2]
    assert_allclose(info["fvec"], expected["fvec"], atol=1e-4)
    assert info["nfev"] > 0
    assert isinstance(message, str)
    assert code == 1
    for key, array in expected.items():
        assert np.shape(info[key]) == np.shape(array)
    products = []
    for found in info, expected:
        r = np.empty((3, 3))
        r[:, found["ipvt"]] = np.triu(found["fjac"].T[:3])
        products.append(r.T @ r)
    assert_allclose(*products, rtol=1e-3)


def peak(x, a, m, s):
    return a * np.exp(-0.5 * ((x - m) / s) ** 2)


def two_decays(x, a, b, c, d):
    return a * np.exp(-b * x) + c * np.exp(-d * x)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("f", "truth"),
    [
        (peak, [2, 1.5, 0.4]),
        (peak, [2, 1.5, -0.4]),
        (two_decays, [3, 4, 2, 0.5]),
        (two_decays, [2, 0.5, 3, 4]),
        (lambda x, a, w, phi: a * np.sin(w * x + phi), [-2, 3, 7]),
    ],
)
@pytest.mark.parametrize("noise", [0, 1])
def test_p0_decides_between_ties(f, truth, noise, compile):
    y = f(X, *truth) + noise * NOISE
    popt, _ = mf.curve_fit(f, X, y, 1.05 * np.array(truth), compile=compile)
    assert_allclose(popt, truth, rtol=0.1)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("f", "y", "p0"),
    [
        (peak, peak(X, 5, 1, 0.2) + peak(X, 1, 3, 0.2), [1, 3.1, 0.3]),
        (peak, peak(X, -4, 3, 0.2) + peak(X, 2, 1, 0.2), [10, 0.9, 0.2]),
        (lambda x, a, w: a * np.sin(w * x), 3 * np.sin(4 * X) + np.sin(15 * X), [1, 15]),
    ],
)
def test_leaving_a_minimum_near_p0_draws_a_warning(f, y, p0, compile):
    kept = optimize.curve_fit(f, X, y, p0)[0]
    with pytest.warns(mf.FitWarning, match="starts=1 keeps the first") as caught:
        popt, _ = mf.curve_fit(f, X, y, p0, compile=compile)
    named = [float(cost) for cost in re.findall(r"cost ([\d.]+)", str(caught[0].message))]
    assert_allclose(named, [np.sum((f(X, *p) - y) ** 2) / 2 for p in (kept, popt)], rtol=1e-4)
    assert_allclose(mf.curve_fit(f, X, y, p0, starts=1, compile=compile)[0], kept, rtol=1e-3)


def test_leaving_p0_draws_that_warning_also_where_no_minimum_is_lowest():
    def diode(measured, light, dark, series, shunt, thermal):
        """It is implicit, and tends to current = current as the resistances grow."""
        junction = measured[0] + series * measured[1]
        return light - dark * np.expm1(junction / thermal) - junction / shunt

    truth = [0.8, 3e-7, 0.04, 50, 0.04]
    volts = np.linspace(-0.2, 0.6, len(X))
    amps = [optimize.brentq(lambda i, v=v: diode((v, i), *truth) - i, -2, 2) for v in volts]
    amps += NOISE / 20
    with pytest.warns(mf.FitWarning) as caught:
        mf.curve_fit(diode, np.array([volts, amps]), amps, truth)
    assert any("starts=1 keeps the first" in str(warning.message) for warning in caught)


def test_a_poor_p0_does_not_decide():
    def wave(x, a, w):
        return a * np.sin(w * x)

    y = wave(X, 2, 9) + NOISE
    assert abs(optimize.curve_fit(wave, X, y, [1, 1])[0][1]) < 5
    assert_allclose(mf.curve_fit(wave, X, y, [1, 1], bounds=(0, 20))[0], [2, 9], rtol=0.01)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize("keyword", ["maxfev", "max_nfev"])
def test_too_few_evaluations_raise(keyword, compile):
    with pytest.raises(RuntimeError, match=r"Optimal parameters not found \(maxfev = 2\)"):
        mf.curve_fit(decay, X, Y, [1, 9, 1], compile=compile, **{keyword: 2})


@pytest.mark.parametrize("jac", [None, jacobian])
@pytest.mark.parametrize("maxfev", [1, 3, 5])
def test_maxfev_limits_the_calls_of_a_solve(maxfev, jac):
    calls = []

    def counted(x, a, b, c):
        calls.append(a)
        return decay(x, a, b, c)

    with pytest.raises(RuntimeError, match="maxfev"):
        mf.curve_fit(counted, X, Y, [1, 9, 1], jac=jac, maxfev=maxfev, starts=1, compile=False)
    # Differences come on top: three for each point, and two central sets for the report.
    assert len(calls) <= (maxfev if jac else 4 * maxfev + 2 * 7)


def test_a_rival_that_costs_more_than_the_solve_from_p0_is_never_returned():
    x = np.arange(9.0)
    y = 0.5 * (x - 4) ** 2  # the limit of ever slower and larger cosines

    def wave(x, a, w, c):
        return c - a * np.cos(w * (x - 4))

    try:
        popt, _ = mf.curve_fit(wave, x, y, [10, 0.3, 10])
    except RuntimeError as error:
        assert "Optimal parameters not found" in str(error)
    else:
        assert_allclose(wave(x, *popt), y, atol=0.01)


def test_undetermined_parameters_warn_as_in_scipy():
    with pytest.warns(optimize.OptimizeWarning, match="could not be estimated.*a, b"):
        popt, pcov = mf.curve_fit(lambda x, a, b: (a + b) * x, X, 3 * X + NOISE)
    assert popt.sum() == pytest.approx(3 + X @ NOISE / (X @ X))
    assert np.isinf(pcov).all()


def test_a_bound_does_not_hide_that_a_parameter_is_undetermined():
    with pytest.warns(optimize.OptimizeWarning):
        _, pcov = mf.curve_fit(lambda x, a, b: (a + b) * x, X, 3 * X + NOISE, bounds=(0, 1))
    assert np.isinf(pcov).all()


def test_as_many_points_as_parameters():
    with pytest.warns(optimize.OptimizeWarning):
        popt, pcov = mf.curve_fit(lambda x, a, b: a * x + b, [0, 1], [1, 3])
    assert_allclose(popt, [2, 1])
    assert np.isinf(pcov).all()
    assert_as_scipy(lambda x, a, b: a * x + b, [0, 1], [1, 3], sigma=[1, 2], absolute_sigma=True)


@pytest.mark.parametrize(
    "keyword",
    [
        {"callback": print},
        {"args": (1,)},
        {"method": "newton"},
        {"jac": "5-point"},
        {"loss": np.sqrt},
        {"nan_policy": "propagate"},
        {"maxfev": -1},
        {"maxfev": "many"},
        {"epsfcn": "small"},
    ],
    ids=str,
)
def test_what_cannot_be_honoured_is_refused_by_name(keyword):
    with pytest.raises((TypeError, ValueError), match=next(iter(keyword))):
        mf.curve_fit(decay, X, Y, **keyword)


def test_scipy_and_pandas_are_not_imported():
    program = """
import sys, manyfit as mf
mf.curve_fit(lambda x, a: a * x, [1, 2, 3], [2, 4, 7], constraints={"type": "ineq", "fun": sum})
assert not {"scipy", "pandas"} & set(sys.modules)
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
