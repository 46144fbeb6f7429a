"""Published figures, error bars, robust losses, and what a failure says."""

import runpy
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import manyfit as mf

approx = pytest.approx

X = np.linspace(0, 8, 40)
TRUTH = np.array([3.0, 0.7, 0.5])
LOSSES = {
    "linear": lambda z: z,
    "soft_l1": lambda z: 2 * (np.sqrt(1 + z) - 1),
    "huber": lambda z: np.where(z <= 1, z, 2 * np.sqrt(z) - 1),
    "cauchy": np.log1p,
    "arctan": np.arctan,
}


def decay(x, a, k, c):
    return a * np.exp(-k * x) + c


Y = decay(X, *TRUTH) + np.random.default_rng(1).normal(0, 0.05, X.size)
SPOILED = Y + np.bincount([3, 11, 25, 26], [1.5, -2.0, 2.5, 1.0], X.size)


@pytest.fixture(params=["formula", "traced", "callback"])
def fit_decay(request):
    model = "a*exp(-k*x) + c" if request.param == "formula" else decay
    compile = request.param != "callback"
    return lambda y=Y, **keywords: mf.fit(model, X, y, compile=compile, **keywords)


def scipy_fit(function, p0, **keywords):
    return optimize.curve_fit(
        function, X, Y, p0, method="trf", jac="cs", ftol=1e-15, xtol=1e-15, gtol=1e-15, **keywords
    )


def assert_same_covariance(found, expected):
    scale = np.sqrt(np.diag(expected))
    scale[scale == 0] = 1e-12
    assert_allclose(found / scale / scale[:, None], expected / scale / scale[:, None], atol=1e-5)


def test_the_chlorine_example_gives_the_published_figures():
    fit = runpy.run_path(str(Path(__file__).parents[1] / "examples/chlorine.py"))["fit"]
    assert fit.success
    assert fit.params == approx({"a": 0.419953, "b": 1.284845}, abs=5e-7)
    assert fit.cost == approx(0.0142298348615, abs=5e-14)
    assert fit.active == ["0.49*b - a*b >= 0.09"]
    assert fit.multipliers == approx({"a + b >= 1": 0, fit.active[0]: 0.033358}, abs=5e-7)


@pytest.mark.parametrize("absolute_sigma", [False, True])
@pytest.mark.parametrize(
    "sigma",
    [None, np.linspace(0.03, 0.2, X.size), 0.01 * np.exp(-np.abs(X - X[:, None]))],
    ids=["none", "each", "correlated"],
)
def test_covariance_is_scipys(fit_decay, sigma, absolute_sigma):
    fit = fit_decay(sigma=sigma, absolute_sigma=absolute_sigma)
    values, covariance = scipy_fit(decay, TRUTH, sigma=sigma, absolute_sigma=absolute_sigma)
    assert fit.values == approx(values, rel=1e-6)
    assert_same_covariance(fit.covariance, covariance)
    assert list(fit.stderr.values()) == approx(np.sqrt(np.diag(covariance)), rel=1e-5)
    assert fit.dof == X.size - 3


# What holds the fit, and (a, k, c) in terms of the two freedoms that it leaves.
HELD = {
    "fixed": ({"fixed": {"c": 0.45}}, lambda a, k: (a, k, 0.45)),
    "lower bound": ({"bounds": {"c": (0.6, None)}}, lambda a, k: (a, k, 0.6)),
    "upper bound": ({"bounds": {"c": (None, 0.4)}}, lambda a, k: (a, k, 0.4)),
    "linear equality": ({"constraints": "a + c == 3.6"}, lambda a, k: (a, k, 3.6 - a)),
    "linear inequality": ({"constraints": "c >= k"}, lambda a, k: (a, k, k)),
    "stated twice": ({"constraints": ["c == k", "2*k == 2*c"]}, lambda a, k: (a, k, k)),
    "nonlinear equality": ({"constraints": "a*c == 1.7"}, lambda a, k: (a, k, 1.7 / a)),
    "nonlinear inequality": ({"constraints": "c <= k**3"}, lambda a, k: (a, k, k**3)),
}


@pytest.mark.parametrize(("keywords", "embed"), HELD.values(), ids=HELD)
def test_a_held_fit_has_the_covariance_of_the_reparametrised_one(fit_decay, keywords, embed):
    fit = fit_decay(**keywords)
    free, covariance = scipy_fit(lambda x, *q: decay(x, *embed(*q)), TRUTH[:2])
    tangents = np.array([np.imag(embed(*(free + 1e-30j * e))) / 1e-30 for e in np.eye(2)]).T
    assert fit.success
    assert fit.values == approx(embed(*free), rel=1e-6)
    assert_same_covariance(fit.covariance, tangents @ covariance @ tangents.T)
    assert fit.dof == X.size - 2


def test_slack_constraints_change_nothing(fit_decay):
    fit = fit_decay(bounds={"a": (0, 9)}, constraints=["a + c <= 9", "a*k >= 0.1"])
    assert fit.active == []
    assert_same_covariance(fit.covariance, scipy_fit(decay, TRUTH)[1])


@pytest.mark.parametrize(
    ("text", "limit"), [("a + c <= {}", 3.3), ("a*k >= {}", 2.4), ("a*c == {}", 1.2)]
)
def test_a_multiplier_is_the_rate_at_which_the_cost_rises_with_its_limit(fit_decay, text, limit):
    below, fit, above = (fit_decay(constraints=text.format(limit + h)) for h in (-1e-4, 0, 1e-4))
    assert fit.active == [text.format(limit)]
    assert fit.multipliers[fit.active[0]] == approx((above.cost - below.cost) / 2e-4, rel=1e-5)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("model", "undetermined"),
    [
        (lambda x, a, b, k, c: a * b * np.exp(-k * x) + c, ("a", "b")),
        (lambda x, a, b, k, c: (a + 2 * b) * np.exp(-k * x) + c, ("a", "b")),
        (lambda x, a, b, k, c: a * np.exp(-k * (x - b)) + c, ("a", "b")),
        (lambda x, a, b, k, c: a * np.exp(-k * x) + c + b * (x > 100), ("b",)),
    ],
    ids=["product", "sum", "shift", "no effect"],
)
def test_undetermined_parameters_are_named_and_the_others_keep_their_errors(
    model, undetermined, compile
):
    fit = mf.fit(model, X, Y, compile=compile)
    values, covariance = scipy_fit(decay, TRUTH)
    assert fit.success
    assert fit.undetermined == undetermined
    assert ", ".join(undetermined) in fit.message
    assert all(fit.stderr[name] == np.inf for name in undetermined)
    assert fit.values[2:] == approx(values[1:], rel=1e-6)
    assert_same_covariance(fit.covariance[2:, 2:], covariance[1:, 1:])
    assert fit.dof == X.size - 3
    assert sum(minimum.cost < 1.000001 * fit.cost for minimum in fit.minima) == 1


def test_a_constraint_can_determine_what_the_data_do_not():
    fit = mf.fit("(a + b)*exp(-k*x) + c", X, Y, constraints="a == 2*b")
    error = np.sqrt(scipy_fit(decay, TRUTH)[1][0, 0])
    assert fit.undetermined == ()
    assert [fit.stderr["a"], fit.stderr["b"]] == approx([2 * error / 3, error / 3], rel=1e-5)


@pytest.mark.parametrize(
    ("keywords", "dof"),
    [
        ({}, 7),
        ({"sigma": np.full(10, 0.02), "absolute_sigma": True}, np.inf),
        ({"fixed": {"k": 0.7}}, 8),
        ({"constraints": "a + c == 3.5"}, 8),
        ({"constraints": "a*k == 2.1"}, 8),
    ],
    ids=["plain", "known noise", "fixed", "linear constraint", "nonlinear constraint"],
)
def test_intervals_cover_the_truth_95_times_in_100(keywords, dof):
    # Few points, so that a wrong count of the degrees of freedom shows.
    trials, x = 20_000, np.linspace(0, 8, 10)
    y = decay(x, *TRUTH) + np.random.default_rng(2).normal(0, 0.02, (trials, x.size))
    fits = mf.fit_many(decay, x, y, p0=TRUTH, starts=1, **keywords)
    for name, truth in zip(fits.names, TRUTH, strict=True):
        if name not in keywords.get("fixed", ()):
            covers = (
                np.abs(fits.params[name] - truth) <= stats.t.ppf(0.975, dof) * fits.stderr[name]
            )
            assert covers.mean() == approx(0.95, abs=4 * np.sqrt(0.95 * 0.05 / trials))


@pytest.mark.parametrize("sigma", [np.ones(X.size), np.linspace(0.5, 2, X.size)], ids=["1", "each"])
@pytest.mark.parametrize("loss", LOSSES)
def test_robust_losses_are_scipys(fit_decay, loss, sigma):
    fit = fit_decay(SPOILED, loss=loss, f_scale=0.1, sigma=sigma)
    expected = optimize.least_squares(
        lambda p: (decay(X, *p) - SPOILED) / sigma,
        TRUTH,
        "cs",
        loss=loss,
        f_scale=0.1,
        **dict.fromkeys(["ftol", "xtol", "gtol"], 1e-15),
    )
    variance = 2 * expected.cost / (X.size - 3)
    assert fit.success
    assert fit.cost == approx(expected.cost, rel=1e-10)
    assert fit.values == approx(expected.x, rel=1e-5)
    assert_allclose(fit.residuals, expected.fun, atol=1e-5)
    pcov = mf.curve_fit(decay, X, SPOILED, fit.values, sigma, loss=loss, f_scale=0.1, starts=1)[1]
    assert_same_covariance(pcov, variance * np.linalg.inv(expected.jac.T @ expected.jac))


@pytest.mark.parametrize("loss", LOSSES)
def test_robust_losses_under_constraints_agree_with_slsqp(fit_decay, loss):
    def cost(p):
        return 0.5 * 0.1**2 * LOSSES[loss](((decay(X, *p) - SPOILED) / 0.1) ** 2).sum()

    constraints = [
        {"type": "eq", "fun": lambda p: p[0] + p[2] - 3.45},
        {"type": "ineq", "fun": lambda p: 1.9 - p[0] * p[1]},
    ]
    expected = optimize.minimize(
        cost, TRUTH, method="SLSQP", jac="3-point", constraints=constraints, tol=1e-13
    )
    fit = fit_decay(SPOILED, loss=loss, f_scale=0.1, constraints=["a + c == 3.45", "a*k <= 1.9"])
    assert fit.success
    assert fit.active == ["a + c == 3.45", "a*k <= 1.9"]
    assert fit.cost == approx(expected.fun, rel=1e-8)
    assert fit.values == approx(expected.x, rel=1e-5)


@pytest.mark.parametrize(
    ("culprit", "bounds"),
    [
        ("a + k >= 5", {"a": (0, 2), "k": (0, 2)}),
        ("a*k >= 5", {"a": (0, 2), "k": (0, 2)}),
        ("a**2 + k**2 <= -1", None),
        ("sin(k) == 2", None),
    ],
)
def test_an_impossible_constraint_is_named(fit_decay, culprit, bounds):
    with pytest.warns(mf.FitWarning) as caught:
        fit = fit_decay(bounds=bounds, constraints=["c <= 7", "c**2 <= 30", culprit, "c >= -7"])
    assert fit.status is mf.Status.INFEASIBLE
    assert not fit.success
    assert culprit in fit.message
    assert [str(warning.message) for warning in caught] == [fit.message]


@pytest.mark.parametrize(
    ("residual", "bounds", "words"),
    [
        ("1 + 1/far", (1, None), "far runs to infinity"),
        ("1 - 1/far", (None, -1), "far runs to minus infinity"),
        ("1 + 1/log(far)", (2, None), "far runs to infinity"),
    ],
)
def test_a_runaway_parameter_is_named(residual, bounds, words):
    with pytest.warns(mf.FitWarning, match=words):
        fit = mf.least_squares(["near - 1", residual], bounds={"far": bounds})
    assert fit.status is mf.Status.UNBOUNDED


def test_the_iteration_limit_is_not_a_success(fit_decay):
    with pytest.warns(mf.FitWarning, match="iteration limit"):
        fit = fit_decay(p0=[1, 5, 0], starts=1, options="Major Iteration Limit = 1")
    assert fit.status is mf.Status.ITERATION_LIMIT
