"""`success` is claimed at minima and nowhere else, alike in `fit` and `fit_many`, at any scale."""

import numpy as np
import pytest
from scipy import optimize

import manyfit as mf

pytestmark = pytest.mark.filterwarnings("ignore::manyfit.FitWarning")

X = np.linspace(0, 10, 40)
NOISE = np.random.default_rng(0).normal(0, 0.05, 40)
ONE = {"starts": 1, "threads": 1}


def linear_cost(columns, y):
    return 0.5 * np.linalg.lstsq(np.column_stack(columns), y, rcond=None)[1][0]


@pytest.mark.parametrize(("origin", "span"), [(1.7e9, 2), (1.7e12, 5e3), (2.46e6, 0.01)])
@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("start", [{}, {"p0": [1, 1], **ONE}])
def test_a_line_far_from_the_origin(origin, span, compile, start):
    t = origin + span * X / 10
    y = 800 + 9 * X + 10 * NOISE
    fit = mf.fit(lambda t, slope, level: slope * t + level, t, y, compile=compile, **start)
    assert fit.success, fit.message
    assert fit.params["slope"] == pytest.approx(np.polyfit(t - origin, y, 1)[0], rel=1e-4)


@pytest.mark.parametrize("rate", [0.2, -0.25, 0.33])
@pytest.mark.parametrize("start", [{}, {"p0": [1, 0], **ONE}])
def test_growth_and_decay_by_calendar_year(rate, start):
    years = np.arange(2005.0, 2015.0)
    y = 100 * np.exp(rate * (years - 2010)) * (1 + NOISE[:10])
    (size, found), covariance = optimize.curve_fit(
        lambda t, a, k: a * np.exp(k * t), years - 2010, y, [100, rate], xtol=1e-14, ftol=1e-14
    )
    fit = mf.fit("a*exp(k*x)", years, y, **start)
    assert fit.success, fit.message
    assert fit.params["k"] == pytest.approx(found, rel=1e-6)
    assert np.log(fit.params["a"]) == pytest.approx(np.log(size) - 2010 * found, rel=1e-6)
    assert fit.stderr["k"] == pytest.approx(np.sqrt(covariance[1, 1]), rel=1e-3)
    assert fit.stderr["a"] > 0


@pytest.mark.parametrize(
    ("formula", "shape", "p0"),
    [
        ("a*exp(-x/t) + c", "t", [5, 2, 1]),
        ("a*exp(-(x - m)**2) + c", "m", [1, 4, 0]),
        ("a*sin(w*x) + c", "w", [1, 2, 0]),
    ],
)
def test_a_constant_curve_says_nothing_of_a_shape(formula, shape, p0):
    levels = np.outer([0.1, 3, 255, 4095, 65535], np.ones(40))
    fits = mf.fit_many(formula, X, levels, p0=p0, **ONE)
    assert not (fits.success & np.isfinite(fits.stderr[shape])).any()
    for y in levels:
        fit = mf.fit(formula, X, y, p0=p0, **ONE)
        assert not fit.success or shape in fit.undetermined


@pytest.mark.parametrize(
    ("formula", "truth", "low", "high"),
    [
        ("exp(a + b*x) + c", [1, -0.5, 1], [-2, -2, -2], [3, 3, 3]),
        ("a/(1 + exp(-k*(x - m))) + c", [1, 1, 5, 0], [0, -5, -20, -1], [3, 5, 30, 1]),
        ("10**(a - b*x) + c*x + d", [0.5, 0.4, 0.1, 0], [-3, -2, -1, -1], [3, 2, 1, 1]),
        ("exp(h - (x - m)**2/4) + c", [0, 5, 0], [-3, -30, -1], [3, 40, 1]),
    ],
)
def test_a_term_that_has_died_is_no_success(formula, truth, low, high):
    model = mf.Model(formula)
    y = model(X, *truth) + NOISE
    starts = np.random.default_rng(1).uniform(low, high, (40, len(truth)))
    batch = mf.fit_many(formula, X, np.tile(y, (40, 1)), p0=starts, **ONE)
    singles = [mf.fit(formula, X, y, p0=start, **ONE) for start in starts]
    assert any(fit.success for fit in singles)
    for values in [*batch.values[batch.success], *(fit.values for fit in singles if fit.success)]:
        # The first parameter sets the size of the term, whose column must be there and of its own.
        jacobian = model.jacobian(X, *values)
        own = jacobian[:, 0] * max(abs(values[0]), 1)
        assert np.ptp(own) > 1e-6, values


def test_a_decay_that_is_over_at_once_is_still_a_fit():
    y = np.where(X == 0, 3, 1) - abs(NOISE) * (X[1] == X)
    fit = mf.fit("a*exp(-k*x) + c", X, y, p0=[2, 500, 1], **ONE)
    assert (fit.success, fit.undetermined) == (True, ("k",))


@pytest.mark.parametrize(
    "formula",
    [
        "where(t < 0, 1e6, a*exp(-x/t)) + c",
        "where(abs(t + 1) < 0.3, 2, a*exp(-x/t) + c + 50)",
        "where(t > -0.5, a*exp(-x/t), 0) + c",
        "where((t < 0) | (a > 100), 1e10, a*exp(-x/t) + c)",
    ],
)
@pytest.mark.parametrize("compile", [None, False])
def test_a_penalty_branch_is_no_success(formula, compile):
    model, y = mf.Model(formula), 3 * np.exp(-X / 2) + 1 + NOISE

    def function(x, t, a, c):
        return model(x, t, a, c)

    fit = mf.fit(
        function if compile is False else formula, X, y, p0=[-1, 1, 1], compile=compile, **ONE
    )
    assert not fit.success or fit.cost < 0.1


@pytest.mark.parametrize(("centre", "width"), [(0, 1), (1000, 1), (0, 1e-4), (3, 1e-3), (1, 1e5)])
@pytest.mark.parametrize("offset", [0, 0.5])
@pytest.mark.parametrize("compile", [None, False])
def test_an_inflection_is_no_success(centre, width, offset, compile):
    def residuals(p):
        return [((p[0] - centre) / width) ** 3 + 2, p[1] - 1, p[1]]

    fit = mf.least_squares(residuals, p0=[centre + offset * width, 0], compile=compile, **ONE)
    assert not fit.success or fit.cost == pytest.approx(0.25)


@pytest.mark.parametrize("n", [3, 8, 14])
@pytest.mark.parametrize("how", ["batch", "uncompiled"])
def test_no_oblique_saddle_passes(n, how):
    # At zero the Hessian is I − 2y u uᵀ, for a unit u and y > ½.
    rng, count = np.random.default_rng(n), 150
    u, y = rng.normal(size=(count, n)), rng.uniform(0.55, 2, count)
    u /= np.linalg.norm(u, axis=1, keepdims=True)
    if how == "batch":
        eye = np.eye(n + 1)
        x = {f"e{j}": np.tile(eye[j], (count, 1)) for j in range(n)}
        x |= {f"u{j}": np.outer(u[:, j], eye[n]) for j in range(n)}
        sums = [" + ".join(f"p{j}*{name}{j}" for j in range(n)) for name in "eu"]
        formula = f"{sums[0]} + ({sums[1]})**2"
        fits = mf.fit_many(formula, x, np.outer(y, eye[n]), p0=np.zeros(n), **ONE)
        success, costs = fits.success, fits.cost
    else:
        settings = {"p0": np.zeros(n), "compile": False, **ONE}
        fits = [
            mf.least_squares(lambda p, u=u, y=y: np.r_[p, (u @ p) ** 2 - y], **settings)
            for u, y in zip(u[:10], y[:10], strict=True)
        ]
        success, costs = [fit.success for fit in fits], [fit.cost for fit in fits]
    assert np.all(success)
    assert costs == pytest.approx(y[: len(costs)] / 2 - 1 / 8, rel=1e-7)


@pytest.mark.parametrize(
    ("formula", "basis"),
    [
        ("a + b*maximum(x - c, 0)", lambda u: np.maximum(u, 0)),
        ("a + b*abs(x - c)", np.abs),
        ("a + b*minimum(x, c)", lambda u: np.minimum(u, 0)),
    ],
)
@pytest.mark.parametrize("start", [{}, {"p0": [1, 2, 4], **ONE}])
def test_a_batch_finds_minima_on_kinks(formula, basis, start):
    x = np.linspace(0, 10, 30)
    y = mf.Model(formula)(x, 1, 2, 4) + np.random.default_rng(0).normal(0, 1, (120, 30))
    fits = mf.fit_many(formula, x, y, **start)
    assert fits.success.all()
    knots = fits.params["c"]
    assert (abs(knots[:, None] - x) < 1e-7).any(), "no knot fell on a point"
    for knot, cost, curve in zip(knots, fits.cost, y, strict=True):
        near = min(linear_cost([x**0, basis(x - knot - d)], curve) for d in (-1e-4, 1e-4))
        assert cost <= near * (1 + 1e-8)


def test_an_infeasible_point_is_never_unbounded():
    for rule in ["u*v == 1", "exp(-u) <= -1", "u*u*v <= -1"]:
        rules = [rule, "v*v*v == 0"]
        fit = mf.least_squares(["1/(1 + u*u)", "v"], constraints=rules, p0=[1, 1], **ONE)
        assert fit.status is not mf.Status.UNBOUNDED


@pytest.mark.parametrize("start", [{}, {"p0": [30, 1, 5], "starts": 1}], ids=["search", "local"])
def test_a_sigmoid_that_prefers_to_be_an_exponential_is_unbounded(start):
    x = np.linspace(0, 5, 20)
    y = np.exp(0.6 * x) + np.random.default_rng(0).normal(0, 0.3, (60, 20))
    fits = mf.fit_many("top / (1 + exp(-k*(x - m)))", x, y, **start)
    # The same curves, with the ceiling's reciprocal as a parameter that can pass through zero.
    regular = mf.fit_many("a*exp(k*x) / (1 + c*a*exp(k*x))", x, y, p0=[1, 0.6, 0], starts=1)
    has_ceiling = regular.params["c"] > 0
    assert regular.success.all() and 10 < has_ceiling.sum() < 50
    assert fits.success[has_ceiling].all()
    assert (fits.status[~has_ceiling] == mf.Status.UNBOUNDED).all()


@pytest.mark.parametrize(("origin", "cause"), [(2000, "overflow"), (-2000, "underflow")])
def test_an_amplitude_out_of_range_is_blamed_on_the_origin(origin, cause):
    x, y = X + origin, 3 * np.exp(-X / 2) + 0.5
    for fit in mf.fit("a*exp(-x/tau) + b", x, y), mf.fit_many("a*exp(-x/tau) + b", x, [y])[0]:
        assert not fit.success and fit.message.startswith("Not converged: a reached ")
        assert f"{cause}. If x is far from zero, shift it" in fit.message
    assert mf.fit("a*exp(-x/tau) + b", x - x.min(), y).values == pytest.approx([3, 2, 0.5])
