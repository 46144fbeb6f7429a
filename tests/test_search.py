"""The search with no guess: it reaches what SciPy does from the truth, and says why it stopped."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import manyfit as mf

PEAK = "a*exp(-0.5*((x - m)/s)**2) + c"
X = np.linspace(0, 10, 64)


def function(formula):
    return eval(f"lambda x, {', '.join(mf.Model(formula).names)}: {formula}", vars(np) | {})


def noisy(formula, x, truths, noise, seed=0):
    clean = function(formula)(x, *np.transpose(truths)[..., None])
    return clean + np.random.default_rng(seed).normal(0, noise, clean.shape)


def from_truth(formula, x, y, truth, sigma=1.0, **settings):
    """SciPy's cost. Gaps are left out."""
    kept, f = np.isfinite(y), function(formula)
    residuals = lambda p: ((f(x, *p) - y) / sigma)[kept]  # noqa: E731
    return optimize.least_squares(residuals, truth, x_scale="jac", **settings).cost


def uniform(lower, upper, count, seed=0):
    return np.random.default_rng(seed).uniform(lower, upper, (count, len(lower)))


def peaks(count):
    truths = uniform((1, 1, 0.2, 0), (3, 9, 1.4, 0.5), count)
    return truths, noisy(PEAK, X, truths, 0.1)


BATCHES = {
    "a peak anywhere": (PEAK, (1, 1, 0.2, 0), (3, 9, 1.4, 0.5)),
    "a ringdown": ("a*exp(-x/t)*cos(w*x + p) + c", (1, 2, 1, -3, -1), (3, 10, 15, 3, 1)),
    "two tones": ("a*sin(w*x + p) + b*sin(v*x + q)", (1, 2, -3, 0.5, 9, -3), (2, 7, 3, 1, 16, 3)),
    "overlapping peaks": (
        "a*exp(-((x - m)/s)**2) + b*exp(-((x - n)/t)**2)",
        (2, 3.5, 0.6, 2, 5, 0.6),
        (4, 4.5, 1, 4, 5.5, 1),
    ),
    "no linear parameter": ("1/(1 + exp(-k*(x - m)))", (1, 2), (4, 8)),
    "a size that follows y": ("exp(a - k*x) + c", (1, 0.3, 0), (3, 2, 1)),
    "a frequency that also sets the phase": ("a*sin(w*(x + 150))", (1, 2), (3, 15)),
    "dips in a gain": (
        "b*(1 - c*exp(-((x - m)/s)**2) - d*exp(-((x - n)/t)**2))",
        (-9, 0.3, 1, 0.2, 0.2, 6, 0.2),
        (-4, 0.7, 4, 0.6, 0.7, 9, 0.6),
    ),
    "a gain as a divisor": ("1/(n*(1 + ((x - m)/g)**2)) + c", (0.2, 1, 0.3, 0), (0.5, 9, 1, 1)),
    "a ratio with a phase": (
        "a*(1 + v*cos(w*x + p))*exp(-x/t)",
        (2, 0.3, 2, -3, 3),
        (4, 0.9, 15, 3, 9),
    ),
    "a kink": ("a + b*x + c*maximum(x - k, 0)", (0, -0.1, 0.2, 3), (1, 0.1, 0.5, 7)),
}


@pytest.mark.parametrize("name", BATCHES)
def test_a_batch_needs_no_guess(name):
    formula, lower, upper = BATCHES[name]
    truths = uniform(lower, upper, 40)
    y = noisy(formula, X, truths, 0.05)
    fits = mf.fit_many(formula, X, y)
    best = [from_truth(formula, X, *pair) for pair in zip(y, truths, strict=True)]
    assert fits.success.all()
    assert (fits.cost <= np.multiply(best, 1 + 1e-6)).all()


@pytest.mark.parametrize("kind", ["gaps", "weights", "own x", "own bounds", "soft_l1"])
def test_an_awkward_batch_needs_no_guess(kind):
    (truths, y), rng = peaks(30), np.random.default_rng(1)
    x, sigma, ours, theirs = np.tile(X, (30, 1)), np.ones_like(y), {}, {}
    if kind == "gaps":
        y, ours = np.where(rng.random(y.shape) < 0.2, np.nan, y), {"nan_policy": "omit"}
    elif kind == "weights":
        sigma = 10 ** rng.uniform(-1, 1, y.shape)
        y, ours = noisy(PEAK, X, truths, 0.03 * sigma), {"sigma": sigma}
    elif kind == "own x":
        x = rng.permuted(x, axis=1) + 100 * np.arange(30)[:, None]
        truths[:, 1] += 100 * np.arange(30)
        y = noisy(PEAK, x, truths, 0.1)
    elif kind == "own bounds":
        ours = {"bounds": {"m": (truths[:, 1] - 2, truths[:, 1] + 1)}}
    else:
        y[:, ::13] += 1
        ours = theirs = {"loss": kind, "f_scale": 0.1}
    fits = mf.fit_many(PEAK, x if kind == "own x" else X, y, **ours)
    best = [from_truth(PEAK, *row, **theirs) for row in zip(x, y, truths, sigma, strict=True)]
    assert (fits.cost <= np.multiply(best, 1 + 1e-6)).all()


def test_counts_on_no_background_need_no_guess():
    truths = uniform((20, 2, 0.4, 0), (60, 8, 1, 0.2), 20)
    counts = np.random.default_rng(0).poisson(noisy(PEAK, X, truths, 0))
    fits = mf.fit_many(PEAK, X, counts, loss="poisson", bounds={"c": (0, np.inf)})
    assert fits.success.all()
    assert (fits.cost <= special.kl_div(counts, noisy(PEAK, X, truths, 0)).sum(axis=1)).all()


def test_a_curves_bits_depend_on_no_other_curve():
    y = peaks(150)[1]
    y[::3] = np.random.default_rng(0).normal(0, 0.1, (50, 64))
    y[5, 7], y[8] = np.nan, 0
    settings = {"nan_policy": "omit"}
    whole = mf.fit_many(PEAK, X, y, threads=1, **settings)
    assert_array_equal(
        mf.fit_many(PEAK, X, y[::-1], threads=2, **settings).values[::-1], whole.values
    )
    for k in (0, 4, 5, 9):
        assert_array_equal(
            mf.fit_many(PEAK, X, y[k : k + 1], **settings).values[0], whole.values[k]
        )


def test_the_curves_of_a_batch_agree_on_signs_and_on_the_order_of_like_terms():
    formula = "low + (high - low)/(1 + exp(-k*(x - m)))"
    truths = uniform((0, 2, 1, 3), (1, 3, 3, 7), 50)
    assert_allclose(
        mf.fit_many(formula, X, noisy(formula, X, truths, 0.01)).values, truths, atol=0.2
    )
    formula = "a*exp(-((x - m)/s)**2) + b*exp(-((x - n)/t)**2)"
    truths = uniform((1, 2, 0.4, 1, 6, 0.4), (3, 4, 0.8, 3, 8, 0.8), 50)
    assert_allclose(
        mf.fit_many(formula, X, noisy(formula, X, truths, 0.01)).values, truths, atol=0.1
    )


@pytest.mark.parametrize("seed", range(4))
def test_fringes_far_from_the_origin_are_told_apart_in_a_batch(seed):
    formula, x = "T/(1 + F*sin(2*pi*d/x)**2)", np.linspace(1500, 1600, 500)
    fits = mf.fit_many(formula, x, noisy(formula, x, [(0.9, 4, 1.5e5)] * 4, 0.015), seed=seed)
    assert_allclose(abs(fits.params["d"]), 1.5e5, atol=2)


def test_a_short_curve_is_not_left_at_a_rival_that_fits_within_the_noise():
    formula, x = "r + (s - r)/(1 + (a*x)**n)**(1 - 1/n)", np.geomspace(1, 15000, 20)
    truths = uniform((0.05, 0.35, 0.03, 1.7), (0.08, 0.5, 0.04, 1.95), 60)
    y = noisy(formula, x, truths, 0.007)
    best = [from_truth(formula, x, *pair) for pair in zip(y, truths, strict=True)]
    assert (mf.fit_many(formula, x, y).cost <= np.multiply(best, 1 + 1e-6)).all()


@pytest.mark.parametrize("origin", [0, 9000, 2459000])
def test_a_trapezoid_is_found_at_any_origin(origin):
    formula = "1 - d*minimum(maximum((T/2 - abs(x - m))/w, 0), 1)"
    x, truth = origin + np.linspace(0.3, 0.7, 300), (0.012, 0.12, origin + 0.52, 0.02)
    y = noisy(formula, x, [truth], 6e-4)[0]
    assert mf.fit(formula, x, y).cost <= 0.5 * np.sum((function(formula)(x, *truth) - y) ** 2)


@pytest.mark.parametrize("speed", [230, -150])
def test_a_shift_far_below_its_natural_size_is_not_left_on_a_plateau(speed):
    grid, x = np.linspace(4990, 5110, 600), np.linspace(5005, 5095, 400)
    lines = 1 - 0.4 * np.exp(-(((grid[:, None] - [5012, 5031, 5044, 5081]) / 0.5) ** 2)).sum(axis=1)

    def shifted(x, v, c):
        return c * np.interp(x / (1 + v / 3e5), grid, lines)

    y = shifted(x, speed, 1) + np.random.default_rng(0).normal(0, 0.012, len(x))
    assert abs(mf.fit(shifted, x, y).params["v"] - speed) < 2


def test_a_search_ends_in_the_flat_valley_of_a_model_with_a_kink():
    formula, x = "where(x > t, D*(exp(-k*(x - t)) - exp(-l*(x - t))), 0)", np.linspace(0, 24, 49)
    for y in noisy(formula, x, [(1.3, 12, 0.15, 1.5)] * 150, 0.16):
        assert mf.fit(formula, x, y, time_limit=10, threads=1).n_starts < 500


def test_the_message_says_what_the_search_rests_on():
    y = peaks(1)[1][0]
    assert "one start, since this fit is well determined" in mf.fit(PEAK, X, y, keep=1).message
    misfit = mf.fit(PEAK, X, y + np.sin(3 * X), keep=1)
    assert "noise" not in misfit.message
    assert len(misfit.start_costs) >= 8


def test_a_guess_on_a_lesser_tone_is_not_taken_for_noise():
    x = np.sort(np.random.default_rng(0).uniform(0, 100, 80))
    y = 2 * np.sin(1.9 * x) + np.sin(0.4 * x)
    assert mf.fit("a*sin(w*x)", x, y, p0=[1, 0.4], keep=1).params["w"] == pytest.approx(1.9, 1e-3)


def test_a_sum_of_twelve_peaks():
    formula = " + ".join(f"a{k}/(1 + ((x - m{k})/s{k})**2)" for k in range(12))
    truth = (uniform((1, 0, 0.2), (3, 2, 0.5), 12) + np.outer(np.arange(1, 13), [0, 4, 0])).ravel()
    x = np.linspace(0, 54, 700)
    y = noisy(formula, x, truth, 0.03)
    fit = mf.fit(formula, x, y)
    assert fit.success
    assert fit.cost <= from_truth(formula, x, y, truth) * (1 + 1e-6)


@pytest.mark.parametrize(
    ("formula", "truth"),
    [
        (PEAK, (2, 0.43, 0.05, 0.3)),
        (PEAK, (2, 0.71, 2e-4, 0.3)),  # too narrow for the first sample
        ("a*exp(-x/t)*sin(w*x + p) + c", (2, 0.5, 4400, 1, 0.3)),
    ],
)
def test_a_long_curve_is_searched_on_a_sample(formula, truth):
    x = np.linspace(0, 1, 70_000)
    y = noisy(formula, x, truth, 0.1)
    fit = mf.fit(formula, x, y)
    assert fit.success
    assert fit.cost <= from_truth(formula, x, y, truth) * (1 + 1e-6)
    assert "sample" in fit.message


def test_copies_of_a_minimum_leave_room_for_its_rivals():
    y = noisy("a*sin(w*x + p)", X, (2, 5, 1), 0.1) + np.sin(9 * X) + 0.7 * np.sin(2 * X)
    fit = mf.fit("a*sin(w*x + p)", X, y, keep=3)
    assert_allclose([abs(minimum.params["w"]) for minimum in fit.minima], [5, 9, 2], atol=0.3)


def test_a_time_limit_leaves_time_to_finish_the_best_point():
    y = peaks(1)[1][0]
    fit = mf.fit(PEAK, X, y, starts=10**7, time_limit=1)
    assert "time limit" in fit.message
    assert fit.success
    assert fit.dof == 60
    assert_allclose(fit.covariance, mf.fit(PEAK, X, y).covariance, rtol=1e-4)


@pytest.mark.parametrize("heaviest", [1e6, 1e12, 1e15])
def test_nothing_costs_more_than_the_solve_from_p0(heaviest):
    formula, sigma = "a*sin(w*x) + c", np.where(np.arange(64) == 0, 1 / heaviest, 1)
    y = noisy(formula, X, (1, 3, 5), 0.05)
    local = mf.fit(formula, X, y, sigma=sigma, p0=(1, 3, 5), starts=1)
    assert mf.fit(formula, X, y, sigma=sigma, p0=(1, 3, 5)).cost <= local.cost


@pytest.mark.parametrize(
    ("formula", "x", "truth"),
    [
        ("a*exp(-E/(1.380649e-23*x))", np.linspace(250, 400, 25), (3e9, 8e-20)),
        ("a*x/(1 + 1e30*b*x)", np.geomspace(1e10, 1e14, 30), (1e-9, 1e-42)),
        (
            "c - a/(1 + (2*Q*(x/f - 1))**2)",
            np.linspace(5.899e9, 5.901e9, 201),
            (1, 0.7, 4e4, 5.9002e9),
        ),
    ],
)
def test_an_uncompiled_model_in_si_units_needs_no_guess(formula, x, truth):
    clean = noisy(formula, x, truth, 0)
    y = noisy(formula, x, truth, 0.01 * clean.std())
    fit = mf.fit(function(formula), x, y, compile=False)
    assert fit.success
    assert fit.cost <= 0.5 * np.sum((clean - y) ** 2)


@pytest.mark.parametrize("settings", [{"p0": (1, 4, 2, 0), "starts": 1}, {"starts": 6}])
def test_printing_changes_no_iterate(settings, capsys):
    y = peaks(1)[1][0]
    quiet = mf.fit(PEAK, X, y, **settings)
    printed = mf.fit(PEAK, X, y, options="Major Print Level = 5", **settings)
    assert capsys.readouterr().out.count("\n") > quiet.n_iterations
    assert_array_equal(printed.values, quiet.values)
    assert_array_equal(printed.start_costs, quiet.start_costs)
    assert printed.n_evaluations == quiet.n_evaluations
