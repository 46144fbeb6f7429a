"""Maximum likelihood for counts."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import manyfit as mf

approx = pytest.approx

X = np.linspace(0, 10, 80)
DECAY = "a*exp(-x/tau) + b"


def decay(x, a, tau, b):
    return a * np.exp(-x / tau) + b


def counts(*truth, seed=0, shape=()):
    return np.random.default_rng(seed).poisson(decay(X, *truth), (*shape, len(X))).astype(float)


def half_deviance(y, model):
    return special.kl_div(y, model).sum()


@pytest.mark.parametrize("y", [[3, 0, 7, 1, 0], [0.5, 0, 0.25], [4e15, 4e15 + 2e8]])
def test_a_constant_is_the_mean_with_its_poisson_error(y):
    fit = mf.fit("rate + 0*x", np.arange(len(y)), y, loss="poisson")
    assert fit.success and fit.params["rate"] == approx(np.mean(y), rel=1e-7)
    assert fit.stderr["rate"] == approx(np.sqrt(np.mean(y) / len(y)), rel=1e-6)


@pytest.mark.parametrize("compile", [True, False])
def test_cost_residuals_and_errors_follow_their_definitions(compile):
    y = counts(40, 1.5, 0.4)
    fit = mf.fit(decay, X, y, loss="poisson", bounds=(0, np.inf), compile=compile)
    (a, tau, _), f = fit.values, decay(X, *fit.values)
    slopes = np.column_stack([np.exp(-X / tau), a * X / tau**2 * np.exp(-X / tau), np.ones(80)])
    assert_allclose(slopes.T @ (1 - y / f), 0, atol=1e-4)
    assert fit.cost == approx(half_deviance(y, f))
    assert_allclose(fit.residuals, np.sign(f - y) * np.sqrt(2 * special.kl_div(y, f)), atol=1e-9)
    assert_allclose(fit.jacobian, slopes * ((1 - y / f) / fit.residuals)[:, None], rtol=1e-5)
    assert_allclose(fit.covariance, np.linalg.inv(slopes.T @ (slopes / f[:, None])), rtol=1e-5)
    assert fit.aic == approx(2 * fit.cost + 6)
    assert "deviance per degree of freedom" in str(fit)


def test_a_count_far_in_the_tail_is_heard():
    """A histogram's Gaussian has its mean and its variance, although the model is 1e-30 there."""
    x = np.arange(-60, 61) / 4
    y = np.round(1e4 * np.exp(-0.5 * x**2)) + (x == 12)
    fit = mf.fit("a*exp(-(x - m)**2/(2*s**2))", x, y, loss="poisson", bounds={"s": (0.1, 9)})
    mean = np.average(x, weights=y)
    assert fit.success and fit.params["m"] == approx(mean, abs=1e-7)
    assert fit.params["s"] ** 2 == approx(np.average((x - mean) ** 2, weights=y))


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("bounds", [None, {"b": (0, np.inf)}])
def test_no_background_is_found_on_its_bound_or_where_the_model_touches_zero(bounds, seed):
    y = counts(50, 1, 0, seed=seed)
    fit = mf.fit(DECAY, X, y, loss="poisson", bounds=bounds)

    def cost(p):
        """In the model's least value, which makes either limit a bound."""
        least = 0 if bounds else np.exp(-X[-1] / p[1])
        return half_deviance(y, p[0] * (np.exp(-X / p[1]) - least) + p[2])

    box = [(1, 200), (0.3, 3), (0, 1)]
    best = optimize.minimize(cost, [50, 1, 0.01], method="SLSQP", bounds=box, tol=1e-13)
    assert fit.success and half_deviance(y, fit.predict(X)) == approx(best.fun, abs=1e-6)
    assert not bounds or (fit.params["b"] == 0) == (best.x[2] < 1e-9)


def test_a_line_through_few_counts_is_found_without_a_guess():
    y = np.random.default_rng(1).poisson(0.01 + 0.3 * X)
    fit = mf.fit("a + b*x", X, y, loss="poisson")
    assert fit.success and fit.predict(X).sum() == approx(y.sum())


def test_an_interval_ends_where_the_likelihood_ratio_says():
    y = np.array([3.0, 0, 1, 0])
    fit = mf.fit("rate + 0*x", np.arange(4), y, loss="poisson")
    for end in fit.interval("rate"):
        assert half_deviance(y, end) - fit.cost == approx(stats.chi2.ppf(0.95, 1) / 2)
    lower, upper = fit.band([0.0], kind="prediction")
    assert (upper - lower) / 2 == approx(stats.norm.ppf(0.975) * np.sqrt(1 + 1 / 4))
    empty = mf.fit("rate + 0*x", np.arange(4), 0 * y, loss="poisson", bounds=(0, np.inf))
    assert empty.interval("rate") == approx((0, stats.chi2.ppf(0.95, 1) / 8))


@pytest.mark.parametrize("keywords", [{}, {"p0": [30, 1, 1], "starts": 1}])
def test_a_batch_gives_what_single_fits_do(keywords):
    y = counts(40, 1.5, 0.05, shape=(9,))
    y[2, 5:9], y[4, 0] = np.nan, -1
    shared = {"loss": "poisson", "bounds": (0, np.inf), "nan_policy": "omit", **keywords}
    with pytest.warns(mf.FitWarning):
        fits = mf.fit_many(DECAY, X, y, **shared)
    assert fits.status[4] == mf.Status.BAD_DATA
    for k in np.delete(np.arange(9), 4):
        alone = mf.fit(DECAY, X, y[k], **shared)
        assert fits.success[k] and fits.cost[k] == approx(alone.cost)
        assert fits.stderr["tau"][k] == approx(alone.stderr["tau"], rel=1e-3)


def test_few_counts_are_fitted_without_bias():
    fits = mf.fit_many(
        DECAY, X, counts(20, 1.5, 2, shape=(1000,)), loss="poisson", p0=[20, 1, 1], starts=1
    )
    assert_allclose(fits.values.mean(axis=0), [20, 1.5, 2], rtol=0.02)
    assert fits.params["b"].std() == approx(np.median(fits.stderr["b"]), rel=0.1)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: mf.fit(DECAY, X, X - 1, loss="poisson"), r"y\[0\] is -1.*count"),
        (lambda: mf.fit(DECAY, X, X, sigma=2, loss="poisson"), "takes no sigma"),
        (lambda: mf.fit_many(DECAY, X, [X, X], sigma=[X + 1] * 2, loss="poisson"), "no sigma"),
        (lambda: mf.least_squares(["u - 1"], loss="poisson"), "needs counts"),
    ],
)
def test_what_cannot_be_counts_is_refused(call, words):
    with pytest.raises(ValueError, match=words):
        call()
