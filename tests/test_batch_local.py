"""`fit_many` with one start a curve, where several curves are solved side by side."""

import numpy as np
import pytest
from batch_cases import DECAY, LOCAL, T, assert_same_bits, decay, decays
from numpy.testing import assert_allclose
from scipy import optimize

import manyfit as mf

COUNT = 19  # fills no whole number of vectors


def assert_is_scipys(fits, k, function, x, y, p0, free=slice(None), **keywords):
    tolerances = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
    popt, pcov = optimize.curve_fit(function, x, y, p0, **tolerances, **keywords)
    errors = np.diag(pcov) ** 0.5
    assert fits.success[k]
    assert (np.abs(fits.values[k][free] - popt) <= 1e-3 * errors).all()
    assert_allclose(np.array([e[k] for e in fits.stderr.values()])[free], errors, rtol=1e-3)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize("own_sigma", [False, True])
@pytest.mark.parametrize("own_x", [False, True])
def test_weights_and_grids_may_be_shared_or_not(own_x, own_sigma, absolute_sigma):
    rng = np.random.default_rng(0)
    x = T * rng.uniform(0.7, 1.3, (COUNT, 1)) if own_x else T
    sigma = rng.uniform(0.01, 0.05, (COUNT, len(T)) if own_sigma else len(T))
    y, truth = decays(COUNT, t=x)
    fits = mf.fit_many(DECAY, x, y, sigma=sigma, absolute_sigma=absolute_sigma, **LOCAL)
    for k, (x_k, y_k, sigma_k) in enumerate(zip(*np.broadcast_arrays(x, y, sigma), strict=True)):
        weights = {"sigma": sigma_k, "absolute_sigma": absolute_sigma}
        assert_is_scipys(fits, k, decay, x_k, y_k, truth[k], **weights)


def test_a_fixed_parameter_costs_no_degree_of_freedom():
    def held(t, amp, tau):
        return decay(t, amp, tau, 0.1)

    y, truth = decays(COUNT)
    y -= truth[:, 2:] - 0.1
    fits = mf.fit_many(DECAY, T, y, p0={"amp": 2, "tau": 2}, fixed={"base": 0.1}, starts=1)
    assert (fits.params["base"] == 0.1).all() and (fits.stderr["base"] == 0).all()
    for k in range(COUNT):
        assert_is_scipys(fits, k, held, T, y[k], truth[k, :2], free=slice(2))


def test_a_bound_holds_only_the_curves_that_reach_it():
    y = decays(COUNT)[0]
    fits = mf.fit_many(DECAY, T, y, bounds={"tau": (0.1, 2.2)}, **LOCAL)
    assert 0 < (fits.params["tau"] == 2.2).sum() < COUNT
    box = ([-np.inf, 0.1, -np.inf], [np.inf, 2.2, np.inf])
    for k in range(COUNT):
        popt, _ = optimize.curve_fit(decay, T, y[k], LOCAL["p0"], bounds=box, ftol=1e-14)
        assert_allclose(fits.values[k], popt, atol=1e-4)


def test_an_infinite_factor_in_a_derivative_that_is_zero_spoils_nothing():
    def root(t, a, b):
        return np.sqrt(a * t) + t**b

    rng = np.random.default_rng(0)
    truth = rng.uniform([2, 1.2], [4, 1.6], (COUNT, 2))
    y = root(T, *truth.T[..., None]) + rng.normal(0, 0.02, (COUNT, len(T)))
    fits = mf.fit_many("sqrt(a*x) + x**b", T, y, p0=[3, 1.4], starts=1)
    for k in range(COUNT):
        assert_is_scipys(fits, k, root, T, y[k], truth[k])


def test_symmetry_holds_no_curve_on_a_saddle():
    x, gaps = np.linspace(-6, 6, 61), np.linspace(2.5, 4, COUNT)[:, None]
    pair = np.exp(-((x - gaps / 2) ** 2)) + np.exp(-((x + gaps / 2) ** 2))
    fits = mf.fit_many("a*exp(-(x - m)**2)", x, pair, p0=[1, 0], starts=1)
    assert fits.success.all()
    # With its amplitude solved for, the cost falls as the overlap with the data grows.
    centres = np.linspace(0, 3, 3001)
    overlaps = pair @ np.exp(-((x[:, None] - centres) ** 2))
    assert_allclose(np.abs(fits.params["m"]), centres[overlaps.argmax(axis=1)], atol=1e-3)


@pytest.mark.filterwarnings("ignore::manyfit.FitWarning")
def test_bits_do_not_depend_on_a_curves_place_or_on_wild_neighbours():
    y = decays(COUNT)[0]
    y[2], y[5], y[6], y[11], y[12] = np.nan, 0, 1e200 * y[6], 1e-200 * y[11], np.exp(40 * T)
    fits = mf.fit_many(DECAY, T, y, threads=1, **LOCAL)
    assert fits.success[13:].all() and not fits.success[2]
    for shift in range(1, 9):
        assert_same_bits(mf.fit_many(DECAY, T, y[shift:], **LOCAL), fits, slice(shift, None))


def test_an_index_describes_the_stored_point_and_the_work_to_reach_it():
    fits = mf.fit_many(DECAY, T, decays(COUNT)[0], **LOCAL)
    for k, fit in enumerate(fits):
        assert fit.success and fit.message.startswith("Converged")
        assert (fit.values == fits.values[k]).all()
        assert_allclose(list(fit.stderr.values()), [e[k] for e in fits.stderr.values()], rtol=1e-3)
        assert fit.n_evaluations > fit.n_iterations >= 2
