"""Creases, long valleys, saddles and plateaus: where a local solve is apt to stall or to lie."""

import numpy as np
import pytest
from scipy import optimize

import manyfit as mf


@pytest.mark.parametrize("seed", range(30))
def test_a_knot_may_fall_on_a_data_point(seed):
    x = np.arange(30.0)
    y = (
        1
        + 0.1 * x
        + 0.3 * np.maximum(x - 14.2, 0)
        + np.random.default_rng(seed).normal(0, 0.25, 30)
    )

    def profile(k):
        design = np.column_stack([x**0, x, np.maximum(x - k, 0)])
        return 0.5 * np.linalg.lstsq(design, y, rcond=None)[1][0]

    between = (optimize.minimize_scalar(profile, bounds=(k, k + 1)).fun for k in x[5:25])
    best = min(*between, *map(profile, x[5:25]))
    fit = mf.fit("a + b*x + c*maximum(x - k, 0)", x, y)
    assert fit.success, fit.message
    assert fit.cost == pytest.approx(best, rel=1e-7)


@pytest.mark.parametrize("start", [(2, 4e5, 2.5e4), (1, 5e5, 3e4), (3, 3e5, 2e4)])
@pytest.mark.parametrize("as_residuals", [False, True])
def test_a_valley_through_forty_decades_is_followed_to_its_end(start, as_residuals):
    x, truth = np.linspace(50, 125, 16), (0.0056, 6181, 345)
    y = truth[0] * np.exp(truth[1] / (x + truth[2]))
    if as_residuals:
        rows = [f"a*exp(b/({t} + c)) - {value}" for t, value in zip(x, y, strict=True)]
        fit = mf.least_squares(rows, p0=start, starts=1)
    else:
        fit = mf.fit("a*exp(b/(x + c))", x, y, p0=start, starts=1)
    assert fit.success, fit.message
    assert fit.values == pytest.approx(truth, rel=1e-7)


@pytest.mark.parametrize("middle", [0, 1e-7, -2e-16])
@pytest.mark.parametrize("gap", [1.6, 2.0, 2.5])
def test_symmetry_does_not_hold_a_solve_on_a_saddle(gap, middle):
    # One narrow peak, started midway between two, is drawn to neither.
    x = np.linspace(-6, 6, 61)
    y = np.exp(-((x - gap) ** 2)) + np.exp(-((x + gap) ** 2))
    formula = "exp(-((x - m)**2))*exp(h) + c"
    fit = mf.fit(formula, x, y, p0={"m": middle, "h": -1, "c": 0}, fixed={"c": 0}, starts=1)
    assert fit.success
    assert abs(fit.params["m"]) == pytest.approx(gap, abs=0.05)


def test_an_exact_fit_does_not_vouch_for_a_parameter_on_a_plateau():
    x = np.linspace(0, 10, 50)
    fit = mf.fit("a*exp(-k*x) + c", x, np.where(x == 0, 3, 1))
    assert fit.undetermined == ("k",)
    assert (fit.params["a"], fit.params["c"]) == pytest.approx((2, 1))

    fit = mf.least_squares(["near - 1", "1/far"], bounds={"far": (1, None)})
    assert fit.undetermined == ("far",)


def test_a_zero_residual_solution_on_its_bounds_is_reached_exactly():
    starts = np.random.default_rng(0).uniform(1, 5, (8, 2))
    fit = mf.least_squares(["u + v**2", "v*(1 + u)"], bounds=([0, 0], [5, 5]), starts=starts)
    assert (fit.success, fit.minima[0].hits) == (True, 8)
    assert fit.values == pytest.approx([0, 0], abs=1e-12)


@pytest.mark.parametrize("size", [1e6, 1e9, 1e12])
def test_a_far_start_excuses_no_violation(size):
    fit = mf.least_squares(
        ["u - 2", "v - 1"], constraints="u**2 + v**2 == 1", p0=[size, 0.3 * size], starts=1
    )
    assert fit.success
    assert fit.values == pytest.approx(np.array([2, 1]) / np.sqrt(5), abs=1e-7)
    assert fit.values @ fit.values == pytest.approx(1, abs=1e-10)


@pytest.mark.parametrize("seed", [*range(20), 37, 52, 55])
def test_a_frequency_is_preferred_to_its_aliases(seed):
    x = np.linspace(0, 1e7, 120)
    y = -2 * np.cos(3.3e-6 * x + 1) + np.random.default_rng(seed).normal(0, 0.05, 120)
    fit = mf.fit("a*cos(w*x + p)", x, y, seed=seed)
    assert abs(fit.params["w"]) == pytest.approx(3.3e-6, rel=1e-2)


@pytest.mark.parametrize(
    "formula", ["a*exp(-x/t) + b", "a*exp(-t*x) + b", "a*x/(t + x) + b", "a*log(1 + x/t) + b"]
)
@pytest.mark.filterwarnings("ignore::manyfit.FitWarning")
@pytest.mark.parametrize("bend", [0, 0.01])
@pytest.mark.parametrize("seed", range(4))
def test_a_decay_that_stands_in_for_a_line_has_no_minimum(formula, bend, seed):
    # The data never curve down, and with a positive t each model that rises does.
    x = np.linspace(0, 5, 30)
    fit = mf.fit(formula, x, 1 + x + bend * x**2, bounds={"t": (0, None)}, seed=seed)
    if bend and "exp" in formula:
        assert fit.status is mf.Status.UNBOUNDED
    assert not fit.success


@pytest.mark.parametrize("noise", [0, 1e-3])
def test_a_shallow_saddle_is_left(noise):
    # A wide peak sits between two narrow ones until they are about 2.55 apart, and then barely not.
    x, gaps = np.linspace(-5, 5, 41), np.linspace(1.27, 1.35, 161)[:, None]
    y = np.exp(-((x - gaps) ** 2)) + np.exp(-((x + gaps) ** 2))
    y += np.random.default_rng(0).normal(0, noise, y.shape)
    formula, settings = "a*exp(-((x - m)/1.5)**2)", {"p0": [1, 0], "starts": 1}
    fits = mf.fit_many(formula, x, y, **settings)
    singles = [mf.fit(formula, x, curve, **settings) for curve in y[:30]]
    assert fits.success.all() and all(fit.success for fit in singles)

    def profile(centre, curve):
        shape = np.exp(-(((x - centre) / 1.5) ** 2))
        return -((shape @ curve) ** 2) / (shape @ shape)

    for centres in (fits.params["m"], [fit.params["m"] for fit in singles]):
        for centre, curve in zip(centres, y, strict=False):
            nearby = min(profile(centre + side, curve) for side in (-0.01, 0.01))
            assert profile(centre, curve) <= nearby + 1e-10


@pytest.mark.parametrize("rate", [0.8, 1, 1.5, 2])
@pytest.mark.parametrize("as_residuals", [False, True])
def test_an_amplitude_that_falls_to_zero_is_no_exact_fit(rate, as_residuals):
    x = np.linspace(0, 60, 50)
    y, settings = 5 * np.exp(0.03 * x), {"p0": [1, rate], "starts": 1}
    if as_residuals:
        rows = [f"a*exp(k*{t}) - {value}" for t, value in zip(x, y, strict=True)]
        fit = mf.least_squares(rows, **settings)
    else:
        fit = mf.fit("a*exp(k*x)", x, y, **settings)
    assert fit.success, fit.message
    assert fit.values == pytest.approx([5, 0.03], rel=1e-9)


@pytest.mark.parametrize("start", [(1, 8), (25, 9), (-3, 5), (30, 0)])
def test_the_descent_of_an_exponential_stops_before_the_model_vanishes(start):
    x = np.linspace(0.5, 10, 40)
    fit = mf.fit("exp(a + b*x)", x, np.exp(1 + 0.2 * x), p0=start, starts=1)
    assert fit.success, fit.message
    assert fit.values == pytest.approx([1, 0.2], rel=1e-9)


@pytest.mark.parametrize("starts", [1, None])
@pytest.mark.parametrize("scale", [1e-140, 1e-156, 1e-250])
def test_data_too_small_to_square_are_refused(scale, starts):
    x, formula = np.linspace(0, 10, 33), "a*exp(-0.5*((x - m)/w)**2)"
    y, settings = scale * np.exp(-0.5 * (x - 5) ** 2), {"p0": [scale, 5.1, 1.1], "starts": starts}
    if scale > 1e-145:
        assert mf.fit(formula, x, y, **settings).values / [scale, 5, 1] == pytest.approx(1)
        return
    with pytest.warns(mf.FitWarning, match="squares underflow"):
        assert mf.fit(formula, x, y, **settings).status == mf.Status.BAD_DATA
    with pytest.warns(mf.FitWarning):
        assert mf.fit_many(formula, x, y[None], **settings).status[0] == mf.Status.BAD_DATA


def test_residuals_too_small_to_square_end_the_solve():
    x = np.linspace(0, 10, 33)
    rows = [f"1e-156*(a*exp(-(({t} - m)/w)**2) - {np.exp(-((t - 5) ** 2))})" for t in x]
    fit = mf.least_squares(rows, p0=[0.9, 5.1, 1.1], starts=1, time_limit=10)
    assert fit.n_evaluations < 5000


@pytest.mark.parametrize("constraints", [None, "u + v <= 100"])
def test_a_saddle_is_seen_from_every_angle(constraints):
    x, formula = np.linspace(-5, 5, 41), "({c}*u - {s}*v)*exp(-((x - {s}*u - {c}*v)/1.5)**2)"
    y = np.exp(-((x - 1.6) ** 2)) + np.exp(-((x + 1.6) ** 2))
    for angle in np.linspace(0, np.pi, 200, endpoint=False):
        c, s = np.cos(angle), np.sin(angle)
        settings = {"p0": {"u": c, "v": -s}, "starts": 1, "constraints": constraints}
        fit = mf.fit(formula.format(c=c, s=s), x, y, **settings)
        assert fit.success and abs(s * fit.params["u"] + c * fit.params["v"]) > 1


@pytest.mark.parametrize("scale", [1, 1e-100, 1e-130])
def test_a_redundant_model_reaches_its_least_cost_at_any_scale(scale):
    x = np.linspace(0, 10, 30)
    y = 2 * np.sqrt(x) + 0.3 * x + np.random.default_rng(0).normal(0, 0.05, 30)
    fit = mf.fit(f"{scale}*(a*sqrt(b*x) + c*x)", x, scale * y, p0=[1, 1, 1], starts=1)
    squares = np.linalg.lstsq(np.column_stack([np.sqrt(x), x]), y, rcond=None)[1][0]
    assert fit.success
    assert fit.cost / scale**2 == pytest.approx(squares / 2, rel=1e-9)
