"""Profile intervals, derived quantities, bands and information criteria."""

import pickle

import lmfit
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import manyfit as mf

approx = pytest.approx

X = np.linspace(0, 5, 12)
NOISE = np.random.default_rng(0).normal(0, 0.3, len(X))
Y = 3 * np.exp(-X / 1.3) + NOISE
DECAY = "a*exp(-x/tau) + b"


def decay(x, a, tau, b):
    return a * np.exp(-x / tau) + b


def threshold(fit, level=0.95):
    return fit.cost * (1 + stats.t.ppf(0.5 + level / 2, fit.dof) ** 2 / fit.dof)


def least_cost(fit, y, *conditions, bounds=None):
    """SLSQP's cost, under conditions of the form ("eq" or "ineq", function)."""
    found = optimize.minimize(
        lambda p: 0.5 * np.sum((decay(X, *p) - y) ** 2),
        fit.values,
        method="SLSQP",
        bounds=bounds,
        constraints=[{"type": kind, "fun": function} for kind, function in conditions],
        options={"ftol": 1e-13, "maxiter": 500},
    )
    return found.fun


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_a_linear_model_has_the_intervals_of_a_regression(level, absolute_sigma):
    sigma = 0.2 + 0.1 * X
    fit = mf.fit("a + b*x", X, Y, sigma=sigma, absolute_sigma=absolute_sigma)
    line, covariance = np.polyfit(X, Y, 1, w=1 / sigma, cov="unscaled" if absolute_sigma else True)
    errors = (stats.norm if absolute_sigma else stats.t(10)).ppf(0.5 + level / 2)
    for what, gradient in {"b": [1, 0], "a": [0, 1], "a + 7*b": [7, 1]}.items():
        value, error = line @ gradient, np.sqrt(gradient @ covariance @ gradient)
        assert fit.derive(what) == approx((value, error))
        assert fit.interval(what, level) == approx((value - errors * error, value + errors * error))


def test_a_ratio_has_fiellers_interval():
    fit = mf.fit("a + b*x", X, Y)
    (a, b), c, t = fit.values, fit.covariance, stats.t.ppf(0.975, fit.dof)
    quadratic = [b * b - t * t * c[1, 1], 2 * (a * b - t * t * c[0, 1]), a * a - t * t * c[0, 0]]
    assert fit.interval("-a/b") == approx(tuple(np.sort(np.roots(quadratic))))


@pytest.mark.parametrize("compile", [True, False])
def test_intervals_and_criteria_are_those_of_lmfit(compile):
    fit = mf.fit(decay, X, Y, p0=[3, 1, 0], compile=compile)
    theirs = lmfit.Model(decay).fit(Y, x=X, **fit.params)
    ends = theirs.conf_interval(sigmas=[0.95])
    for name, interval in fit.interval().items():
        assert interval == approx((ends[name][0][1], ends[name][-1][1]), rel=2e-4)
    assert (fit.aic, fit.bic) == approx((theirs.aic, theirs.bic))


def test_an_interval_follows_a_change_of_variable():
    fit = mf.fit(DECAY, X, Y)
    low, high = fit.interval("tau")
    assert fit.interval("1/tau") == approx((1 / high, 1 / low))
    assert fit.interval("log(tau)") == approx((np.log(low), np.log(high)))


def test_a_parameter_on_its_bound_has_a_one_sided_interval():
    y, bounds = Y - 0.3, [(None, None), (0.01, None), (0, None)]
    fit = mf.fit(DECAY, X, y, bounds={"b": (0, np.inf)})
    low, high = fit.interval("b")
    assert fit.stderr["b"] == low == 0
    held = ("eq", lambda p: p[2] - high)
    assert least_cost(fit, y, held, bounds=bounds) == approx(threshold(fit))
    assert fit.interval("sqrt(b)") == approx((0, np.sqrt(high)))


def test_constraints_hold_along_the_profile():
    fit = mf.fit(DECAY, X, Y, constraints=["a*tau <= 4", "a + b <= 3.2"])
    limits = ("ineq", lambda p: 4 - p[0] * p[1]), ("ineq", lambda p: 3.2 - p[0] - p[2])
    for end in fit.interval("tau"):
        held = ("eq", lambda p, end=end: p[1] - end)
        assert least_cost(fit, Y, held, *limits) == approx(threshold(fit))
    assert fit.interval("a + b")[1] == approx(3.2, rel=1e-12)
    assert fit.interval("a*tau")[1] == approx(4)


def test_an_end_that_never_closes_is_infinite_or_the_bound():
    y = 0.5 * X - 0.01 * X**2 + NOISE
    fit = mf.fit("v*x/(k + x)", X, y, bounds=(0, np.inf))
    assert mf.fit("s*x", X, y).cost < threshold(fit)  # the limit of large k
    assert 0 < fit.interval("k")[0] < fit.params["k"] and fit.interval("k")[1] == np.inf
    assert mf.fit("v*x/(k + x)", X, y, bounds=(0, 1e4)).interval("k")[1] == 1e4


def test_an_end_is_infinite_although_another_parameter_would_overflow_on_the_way():
    y = 0.2 * np.exp(0.8 * X) / (1 + np.exp(0.8 * (X - 5.5))) + NOISE
    fit = mf.fit("top/(1 + exp(-k*(x - mid)))", X, y, p0=[100, 1, 8], starts=1)
    assert fit.success and mf.fit("a*exp(k*x)", X, y).cost < threshold(fit)
    assert fit.interval("mid")[1] == fit.interval("top")[1] == np.inf


def test_a_product_of_undetermined_parameters_still_has_an_interval():
    fit = mf.fit("a*c*exp(-x/tau)", X, Y, p0=[1, 2, 1], starts=1)
    assert fit.interval("a") == (-np.inf, np.inf) and fit.derive("a*c")[1] == np.inf
    assert fit.interval("a*c") == approx(mf.fit("a*exp(-x/tau)", X, Y).interval("a"))


@pytest.mark.parametrize(("along", "up"), [(1e-30, 1e40), (1e12, 1e-20)])
def test_intervals_do_not_depend_on_units(along, up):
    plain = mf.fit(DECAY, X, Y)
    scaled = mf.fit(DECAY, X * along, Y * up, p0=plain.values * [up, along, up], starts=1)
    for what, unit in {"tau": along, "b": up, "a*tau": along * up}.items():
        assert_allclose(np.divide(scaled.interval(what), unit), plain.interval(what), rtol=1e-6)


def test_fixed_parameters_gaps_and_plain_residuals_have_intervals():
    y = np.where(np.arange(12) == 4, np.nan, Y)
    fit = mf.fit(DECAY, X, y, fixed={"b": 0.1}, nan_policy="omit")
    kept = mf.fit("a*exp(-x/tau) + 0.1", np.delete(X, 4), np.delete(Y, 4))
    assert fit.interval("b") == (0.1, 0.1) and fit.interval("tau") == approx(kept.interval("tau"))
    assert fit.bic == approx(kept.bic)
    assert mf.fit(DECAY, X, Y, sigma=y * 0 + 1, fixed={"b": 0.1}, nan_policy="omit").aic == approx(
        kept.aic
    )
    mean = mf.least_squares(["u - 1", "u - 2", "u - 6"])
    assert mean.interval("u") == approx(stats.t.interval(0.95, 2, 3, stats.sem([1, 2, 6])))


def test_a_lower_cost_on_the_way_is_a_warning():
    with pytest.warns(mf.FitWarning):
        fit = mf.fit(DECAY, X, Y, p0=[3, 1.2, 0], starts=1, options="Major Iteration Limit = 0")
    with pytest.warns(mf.FitWarning, match="found a lower cost.*p0="):
        fit.interval()


def test_a_model_that_has_changed_is_refused_and_its_errors_pass():
    class GoneError(Exception):
        pass

    def model(x, a):
        if not offset:
            raise GoneError
        return a * x + offset[0]

    offset = [0.0]
    fit = mf.fit(model, X, Y, compile=False)
    offset[0] = 1.0
    with pytest.raises(ValueError, match="has changed since the fit"):
        fit.interval()
    offset.clear()
    with pytest.raises(GoneError):
        fit.interval()


@pytest.mark.parametrize(
    ("call", "error", "words"),
    [
        (lambda fit: fit.interval("tua"), ValueError, "tau"),
        (lambda fit: fit.interval("a", 95), ValueError, "level is 95"),
        (lambda fit: fit.interval(0.95), TypeError, "must be a string"),
        (lambda fit: fit.derive("a*x"), ValueError, "x"),
        (lambda fit: fit.band(X, kind="tolerance"), ValueError, "kind is 'tolerance'"),
        (lambda fit: fit.band(X, level=1), ValueError, "level is 1"),
        (lambda fit: fit.band(X, kind="prediction"), ValueError, "needs sigma"),
        (lambda fit: fit.band(X, kind="prediction", sigma=[1, 2]), ValueError, "shape"),
        (lambda fit: fit.band(X, kind="prediction", sigma=-1), ValueError, "not negative"),
    ],
)
def test_bad_arguments_are_named(call, error, words):
    with pytest.raises(error, match=words):
        call(mf.fit(DECAY, X, Y, sigma=0.3, p0=[3, 1, 0], starts=1))


def test_bands_are_the_textbooks_for_a_straight_line():
    at = np.array([[-1.0, 2.0], [2.5, 9.0]])
    line, t = np.poly1d(np.polyfit(X, Y, 1)), stats.t.ppf(0.95, 10)
    noise = np.sqrt(np.sum((line(X) - Y) ** 2) / 10)
    leverage = 1 / 12 + (at - X.mean()) ** 2 / np.sum((X - X.mean()) ** 2)
    plain, weighted = mf.fit("a + b*x", X, Y), mf.fit("a + b*x", X, Y, sigma=7)
    for band, variance in [
        (plain.band(at, 0.9), leverage),
        (plain.band(at, 0.9, "prediction"), leverage + 1),
        (weighted.band(at, 0.9, "prediction", sigma=14), leverage + 4),
    ]:
        half = t * noise * np.sqrt(variance)
        assert_allclose(band, [line(at) - half, line(at) + half])


def test_with_a_known_sigma_the_criteria_start_from_chi_square():
    fit = mf.fit(DECAY, X, Y, sigma=0.3, absolute_sigma=True, fixed={"b": 0})
    chi_square = np.sum(((decay(X, *fit.values) - Y) / 0.3) ** 2)
    assert (fit.aic, fit.bic) == approx((chi_square + 4, chi_square + 2 * np.log(12)))


@pytest.mark.parametrize("model", [DECAY, decay, lambda x, a, tau, b: decay(x, a, tau, b)])
def test_intervals_survive_pickling(model):
    fit = mf.fit(model, X, Y, constraints="a*tau <= 4", p0=[3, 1, 0], starts=1)
    copy = pickle.loads(pickle.dumps(fit))
    assert (copy.interval(), copy.aic) == (fit.interval(), fit.aic)


def test_a_result_says_what_it_lacks():
    lost = mf.fit(lambda x, a: a * x, X, Y, compile=False)
    with pytest.raises(TypeError, match="did not survive pickling"):
        pickle.loads(pickle.dumps(lost)).interval()
    fit = mf.fit(DECAY, X, Y)
    state = fit.__getstate__() | {"format": 1}
    del state["posed"], state["is_absolute"]
    old = mf.Fit.__new__(mf.Fit)
    old.__setstate__(state)
    assert (old.derive("a*tau"), old.aic) == (fit.derive("a*tau"), fit.aic)
    with pytest.raises(ValueError, match="earlier release"):
        old.interval("a")


@pytest.mark.parametrize("compile", [True, False])
def test_a_batch_gives_each_curves_interval_and_derived_quantities(compile):
    y = Y + np.random.default_rng(1).normal(0, 0.1, (2, 3, len(X)))
    y[0, 1], y[1, 1, 3] = np.nan, np.nan
    floor = np.linspace(-1, 0, 6).reshape(2, 3)
    keywords = {"p0": [3, 1, 0], "starts": 1, "nan_policy": "omit", "compile": compile}
    with pytest.warns(mf.FitWarning):
        fits = mf.fit_many(decay, X, y, bounds={"b": (floor, 9)}, **keywords)
    fits = pickle.loads(pickle.dumps(fits))
    found = np.array([fits.interval()["b"], fits.interval("a*tau", 0.9), fits.derive("a*tau")])
    assert np.isnan(found[..., 0, 1]).all()
    for i, j in np.argwhere(fits.success):
        alone = mf.fit(decay, X, y[i, j], bounds={"b": (floor[i, j], 9)}, **keywords)
        expected = [alone.interval("b"), alone.interval("a*tau", 0.9), alone.derive("a*tau")]
        assert_allclose(found[..., i, j], expected, rtol=1e-4)


def test_groups_have_intervals_and_changed_data_are_pointed_out():
    table = {"well": np.arange(12) % 2, "t": X}
    low, high = mf.fit_many("a + b*t", table, Y, by="well").interval("b")
    assert (low[1], high[1]) == approx(mf.fit("a + b*x", X[1::2], Y[1::2]).interval("b"))
    y = np.array([Y, 2 * Y])
    fits = mf.fit_many("a + b*x", X, y)
    y[1, 0] += 1
    with pytest.warns(mf.FitWarning, match="1 curve:.*changed"):
        fits.interval("a")


def test_profiles_cover_the_truth_where_standard_errors_do_not():
    x = np.linspace(0.5, 4, 8)
    y = 10 * x / (6 + x) + np.random.default_rng(0).normal(0, 0.25, (2000, 8))
    fits = mf.fit_many("v*x/(k + x)", x, y, p0=[10, 6], starts=1, bounds=(0, 1e6))
    low, high = fits.interval("k")
    assert (np.mean(low > 6), np.mean(high < 6)) == approx((0.025, 0.025), abs=0.012)
    assert np.mean(fits.params["k"] + stats.t.ppf(0.975, 6) * fits.stderr["k"] < 6) > 0.05


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy", "arctan"])
@pytest.mark.parametrize("outliers", [0, 0.1])
def test_robust_errors_cover_the_truth_as_often_as_they_claim(loss, outliers):
    x, truth, random = np.linspace(0, 6, 60), [5, 1.3, 0.5], np.random.default_rng(0)
    noise = random.normal(0, 0.1, (1000, 60)) * np.where(
        random.random((1000, 60)) < outliers, 15, 1
    )
    y, keywords = decay(x, *truth) + noise, {"loss": loss, "f_scale": 0.1, "p0": truth, "starts": 1}
    fits = mf.fit_many(DECAY, x, y, **keywords)
    errors = np.column_stack(list(fits.stderr.values()))
    covered = np.abs(fits.values - truth) <= stats.t.ppf(0.975, 57) * errors
    assert covered.mean() == approx(0.95, abs=0.02)
    # A constraint takes the fit another way, to the same errors.
    alone = mf.fit(DECAY, x, y[0], constraints="a*tau <= 99", **keywords)
    assert_allclose(list(alone.stderr.values()), errors[0], rtol=1e-3)
