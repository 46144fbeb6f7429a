"""Counts of evaluations, so that a slowdown fails without a clock.

Each limit is about a tenth above the count, which rounding moves a little between processors.
"""

import numpy as np
import pytest
from scipy import optimize
from scipy.stats import qmc

import manyfit as mf

PEAK = "a*exp(-0.5*((x - m)/s)**2)"


def noisy(formula, x, truth, noise, seed):
    return mf.Model(formula)(x, *truth) + np.random.default_rng(seed).normal(0, noise, len(x))


def evaluations_per_hit(formula, x, y, best, bounds, constraints):
    starts = qmc.Sobol(len(bounds[0]), scramble=False).random(256)
    starts = qmc.scale(starts, *bounds)
    fit = mf.fit(formula, x, y, starts=starts, bounds=bounds, constraints=constraints)
    near = mf.fit(formula, x, y, p0=best, starts=1, bounds=bounds, constraints=constraints)
    return fit.n_evaluations / np.isclose(fit.start_costs, near.cost, rtol=1e-6).sum()


@pytest.fixture
def batch_effort(monkeypatch):
    """Fits a batch, and returns its evaluations and its solves in lanes, for each curve."""
    counts, fit_many = [], mf._core.fit_many

    def counted(*arguments):
        found = fit_many(*arguments)
        counts.append(found[-1])
        return found

    def effort(formula, x, y, **settings):
        counts.clear()
        assert mf.fit_many(formula, x, y, **settings).success.all()
        return np.sum(counts, axis=0) / len(y)

    monkeypatch.setattr(mf._core, "fit_many", counted)
    return effort


def peaks(count):
    formula, x = PEAK + " + c", np.linspace(0, 10, 64)
    truths = np.random.default_rng(0).uniform((1, 4, 0.6, 0), (3, 6, 1.4, 0.5), (count, 4))
    return formula, x, np.array([noisy(formula, x, t, 0.05, k) for k, t in enumerate(truths)])


@pytest.mark.parametrize(
    ("settings", "most"),
    [
        ({}, 8.3),
        ({"nan_policy": "omit"}, 8.3),
        ({"bounds": {"c": (0.17, 1)}}, 8.6),
        ({"loss": "soft_l1", "f_scale": 0.05}, 17),
    ],
)
def test_a_batch_of_local_fits_stays_in_lanes(batch_effort, settings, most):
    formula, x, y = peaks(100)
    if "nan_policy" in settings:
        y[np.random.default_rng(0).random(y.shape) < 0.05] = np.nan
    evaluations, in_lanes = batch_effort(formula, x, y, p0=(2, 5, 1, 0.2), starts=1, **settings)
    assert evaluations <= most
    assert in_lanes >= 0.98


def test_a_batch_with_no_guess_makes_about_one_solve_a_curve(batch_effort):
    evaluations, in_lanes = batch_effort(*peaks(200))
    assert evaluations <= 16
    assert 1 <= in_lanes <= 1.2


@pytest.mark.parametrize(
    ("formula", "truth", "most"),
    [
        (
            "b*(1 - c*exp(-(x - m)**2/s) - d*exp(-(x - n)**2/t))",
            (3e4, 0.4, 3, 0.3, 0.2, 7, 0.2),
            285,
        ),
        ("a*(1 + v*cos(w*x + p))*exp(-x/t)", (3e4, 0.4, 6, 1, 7), 60),
    ],
)
def test_products_of_coefficients_need_few_starts(batch_effort, formula, truth, most):
    x = np.linspace(0, 10, 128)
    y = np.array([noisy(formula, x, truth, 300, seed) for seed in range(50)])
    assert batch_effort(formula, x, y)[0] <= most


def test_a_constrained_batch_explores_in_lanes(batch_effort):
    rules = ["a*s <= 2", "m + s <= 7"]
    _, in_lanes = batch_effort(*peaks(40), constraints=rules, starts=16)
    assert in_lanes >= 12


def test_a_local_fit_of_a_peak():
    formula, x, y = peaks(100)
    fits = [mf.fit(formula, x, curve, p0=(2, 5, 1, 0.2), starts=1) for curve in y]
    assert all(fit.success for fit in fits)
    assert np.mean([fit.n_evaluations for fit in fits]) <= 10.5


def test_a_good_guess_spares_an_uncompiled_model():
    formula, x, y = peaks(20)
    model, calls = mf.Model(formula), []

    def counted(x, a, m, s, c):
        calls.append(None)
        return model(x, a, m, s, c)

    for curve in y:
        optimize.curve_fit(counted, x, curve, (2, 5, 1, 0.2))
    theirs = len(calls)
    for curve in y:
        mf.fit(counted, x, curve, p0=(2, 5, 1, 0.2), compile=False)
    assert len(calls) - theirs <= 20 * theirs


def test_three_constrained_peaks_from_many_starts():
    formula = " + ".join(f"a{k}*exp(-0.5*((x - m{k})/s{k})**2)" for k in "123")
    x, truth = np.linspace(0, 10, 256), (2, 3, 0.5, 1.2, 4.4, 0.7, 0.8, 7.5, 0.3)
    rules = ["m2 - m1 >= 0.5", "m3 - m2 >= 0.5", "a1*s1 + a2*s2 + a3*s3 == 2.08"]
    y, box = noisy(formula, x, truth, 0.05, 0), ([0, 0, 0.1] * 3, [5, 10, 2] * 3)
    assert evaluations_per_hit(formula, x, y, truth, box, rules) <= 46


def test_starts_high_on_the_wall_of_an_exponential():
    formula, x = "a + (0.49 - a)*exp(-b*(x - 8))", np.linspace(8, 42, 44)
    y, rules = noisy(formula, x, (0.39, 0.1), 0.01, 0), ["a + b >= 1", "0.49*b - a*b >= 0.09"]
    assert evaluations_per_hit(formula, x, y, (0.42, 1.3), ([0.4, -4], [5, 5]), rules) <= 14.5


def test_a_search_for_a_frequency():
    formula, x = "a*exp(-x/tau)*cos(omega*x + phi) + c", np.linspace(0, 10, 128)
    box = ([0.1, 0.5, 0.5, -2 * np.pi, -1], [5, 20, 20, 2 * np.pi, 1])
    counts = []
    for omega in range(1, 19):
        y = noisy(formula, x, (2, 5, omega, 1, 0.2), 0.1, omega)
        fit = mf.fit(formula, x, y, bounds=box, keep=1)
        assert abs(fit.params["omega"] - omega) < 0.05
        counts.append(fit.n_evaluations)
    assert np.mean(counts) <= 300
