"""Counts of evaluations, so that a slowdown fails without a clock.

Each limit is about a tenth above the count, which rounding moves a little between processors.
"""

import numpy as np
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


def test_a_local_fit_of_a_peak():
    formula, x = PEAK + " + c", np.linspace(0, 10, 64)
    truths = np.random.default_rng(0).uniform((1, 4, 0.6, 0), (3, 6, 1.4, 0.5), (100, 4))
    y = [noisy(formula, x, truth, 0.05, k) for k, truth in enumerate(truths)]
    settings = {"p0": (2, 5, 1, 0.2), "starts": 1}
    batch = mf.fit_many(formula, x, y, **settings)
    assert batch.success.all()
    assert np.mean([batch[k].n_evaluations for k in range(len(y))]) <= 7.3
    # A single fit has a tighter tolerance, and probes along each of its four axes for a saddle.
    fits = [mf.fit(formula, x, curve, **settings) for curve in y]
    assert all(fit.success for fit in fits)
    assert np.mean([fit.n_evaluations for fit in fits]) <= 11.5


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
    assert np.mean(counts) <= 1400
