"""Joint fits with shared parameters, against SciPy on the problem written out in full."""

import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, optimize, stats

import manyfit as mf

T = np.linspace(0, 12, 40)
DECAYS = "a*exp(-x/s) + b*exp(-x/t)"


def decays(x, a, s, b, t):
    return a * np.exp(-x / s) + b * np.exp(-x / t)


def wave(x, c, a, w, phase):
    return c + a * np.cos(w * x + phase)


def opaque(x, a, s, b, t):
    return decays(x, a, s, b, t)


def simulate(model, x, truth, noise=0.02, seed=0):
    """`truth` has a number for each shared parameter, and an array for each other."""
    values = np.stack(np.broadcast_arrays(*truth), axis=-1).astype(float)
    clean = model(x, *values.T[..., None])
    return values, clean + noise * np.random.default_rng(seed).standard_normal(clean.shape)


def some_decays(count=6, noise=0.02):
    a, b = np.random.default_rng(1).uniform(1, 4, (2, count))
    return simulate(decays, T, (a, 0.8, b, 4.0), noise)


class WrittenOut:
    """The joint problem in one vector: the shared parameters, then each curve's own."""

    def __init__(self, model, x, y, shared, sigma=1.0):
        self.model, self.x, self.y, self.sigma = model, x, y, sigma
        n, count = model.__code__.co_argcount - 1, len(y)
        own = [j for j in range(n) if j not in shared]
        self.places = np.empty((count, n), int)
        self.places[:, shared] = np.arange(len(shared))
        self.places[:, own] = len(shared) + np.arange(count * len(own)).reshape(count, -1)
        self.is_kept = ~np.isnan(y)

    def pack(self, values):
        vector = np.empty(self.places.max() + 1)
        vector[self.places] = values
        return vector

    def predict(self, vector):
        return self.model(self.x, *vector[self.places].T[..., None])

    def residuals(self, vector):
        r = ((self.predict(vector) - self.y) / self.sigma)[self.is_kept]
        return np.concatenate([r.real, r.imag]) if np.iscomplexobj(r) else r

    def cost(self, vector):
        return 0.5 * np.sum(self.residuals(vector) ** 2)

    def solve(self, start, **keywords):
        tight = dict.fromkeys(["xtol", "ftol", "gtol"], 1e-14)
        start = self.pack(start)
        return optimize.least_squares(self.residuals, start, "3-point", **tight, **keywords).x

    def constrained(self, start, kind, constraint):
        each = {"type": kind, "fun": lambda vector: constraint(*vector[self.places].T)}
        options = {"ftol": 1e-15, "maxiter": 500}
        start = self.pack(start)
        found = optimize.minimize(
            self.cost, start, jac="3-point", constraints=each, options=options
        )
        return found.x

    def covariance(self, vector, normals=None):
        jacobian = derivatives(self.residuals, vector)
        free = np.eye(len(vector)) if normals is None else linalg.null_space(normals)
        dof = len(jacobian) - free.shape[1]
        inverse = np.linalg.inv(free.T @ jacobian.T @ jacobian @ free)
        return free @ inverse @ free.T * 2 * self.cost(vector) / dof, dof

    def check(self, fits, vector, normals=None, rtol=1e-5):
        covariance, dof = self.covariance(vector, normals)
        assert fits.shared.success
        assert fits.success.all()
        assert fits.shared.cost == pytest.approx(self.cost(vector), rel=1e-3 * rtol)
        assert fits.cost.sum() == pytest.approx(fits.shared.cost, rel=1e-12)
        assert fits.shared.dof == dof
        np.testing.assert_allclose(fits.values, vector[self.places], rtol=rtol, atol=1e-8)
        errors = np.sqrt(np.abs(np.diag(covariance)))[self.places]
        found = np.stack(list(fits.stderr.values()), axis=-1)
        np.testing.assert_allclose(found, errors, rtol=20 * rtol, atol=1e-7)
        block = covariance[np.ix_(self.places[-1], self.places[-1])]
        np.testing.assert_allclose(fits[-1].covariance, block, rtol=100 * rtol, atol=1e-12)


def derivatives(function, vector):
    steps = 1e-6 * np.eye(len(vector))
    return np.stack([(function(vector + h) - function(vector - h)) / 2e-6 for h in steps], axis=1)


@pytest.mark.parametrize("count", [1, 6, 40])
def test_values_cost_and_covariance_are_those_of_the_written_out_problem(count):
    truth, y = some_decays(count)
    fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"], constraints="s <= t")
    whole = WrittenOut(decays, T, y, [1, 3])
    whole.check(fits, whole.solve(truth))
    np.testing.assert_allclose(
        fits.shared.residuals, whole.residuals(whole.pack(fits.values)), atol=1e-12
    )


def test_shared_follows_the_order_given_and_is_none_in_an_ordinary_batch():
    _, y = some_decays()
    fits = mf.fit_many(decays, T, y.reshape(2, 3, -1), shared=("t", "s"), p0={"s": 1, "t": 3})
    assert fits.shared.names == ("t", "s")
    assert fits.shared.params == pytest.approx({"t": 4, "s": 0.8}, rel=0.05)
    assert fits.values.shape == (2, 3, 4)
    assert (fits.params["t"] == fits.shared.params["t"]).all()
    assert (fits.stderr["s"] == fits.shared.stderr["s"]).all()
    assert "Converged" in fits.shared.summary()
    assert mf.fit_many(decays, T, y).shared is None


@pytest.mark.parametrize("count", [4, 70])
def test_each_curve_finds_its_own_phase_and_other_frequencies_are_rivals(count):
    random = np.random.default_rng(2)
    own = random.uniform((-1, 0.5, -3), (1, 2, 3), (count, 3)).T
    truth, y = simulate(wave, T, (own[0], own[1], 5.3, own[2]), noise=0.5)
    fits = mf.fit_many(wave, T, y, shared="w", bounds={"w": (0, 10)})
    whole = WrittenOut(wave, T, y, [2])
    assert fits.success.all()
    assert fits.shared.cost == pytest.approx(whole.cost(whole.solve(truth)), rel=1e-9)
    rival = fits.shared.minima[1]
    columns = np.stack([T**0, np.cos(rival.values * T), np.sin(rival.values * T)], axis=1)
    assert rival.cost == pytest.approx(0.5 * np.linalg.lstsq(columns, y.T)[1].sum(), rel=1e-8)
    assert rival.cost > fits.shared.cost


@pytest.mark.parametrize("shared", ["s", "t"])
@pytest.mark.parametrize(("common", "others"), [(0.6, (3, 7)), (6.0, (0.5, 1.5))])
def test_either_of_two_like_terms_can_be_the_shared_one(shared, common, others):
    own = np.linspace(*others, 5)
    truth, y = simulate(
        decays, T, (3, common, 2, own) if shared == "s" else (2, own, 3, common), 0.005
    )
    whole = WrittenOut(decays, T, y, [1 if shared == "s" else 3])
    whole.check(mf.fit_many(decays, T, y, shared=[shared]), whole.solve(truth))


def test_curves_that_are_too_short_to_fit_alone():
    x = np.random.default_rng(3).uniform(0, 8, (30, 3))
    a, b = np.random.default_rng(4).uniform(1, 4, (2, 30))
    truth, y = simulate(decays, x, (a, 0.8, b, 4.0), noise=1e-3)
    fits = mf.fit_many(decays, x, y, shared=["s", "t"], constraints="s <= t")
    whole = WrittenOut(decays, x, y, [1, 3])
    assert fits.shared.success
    assert fits.shared.cost == pytest.approx(whole.cost(whole.solve(truth)), rel=1e-7)


@pytest.mark.parametrize(
    ("text", "kind", "constraint"),
    [
        ("a + b == 5", "eq", lambda a, s, b, t: a + b - 5),
        ("a + b == t", "eq", lambda a, s, b, t: a + b - t),
        ("a <= 3*s", "ineq", lambda a, s, b, t: 3 * s - a),
        ("b*t <= 10", "ineq", lambda a, s, b, t: 10 - b * t),
        ("s*t <= 3", "ineq", lambda a, s, b, t: (3 - s * t)[:1]),
        ("t == 4*s", "eq", lambda a, s, b, t: (t - 4 * s)[:1]),
    ],
)
def test_constraints_on_either_kind_of_parameter_or_on_both(text, kind, constraint):
    truth, y = some_decays(4)
    fits = mf.fit_many(
        DECAYS, T, y, shared=["s", "t"], constraints=text, bounds={"s": (0.1, 2), "t": (2, 20)}
    )
    whole = WrittenOut(decays, T, y, [1, 3])
    vector = whole.constrained(truth, kind, constraint)
    values = lambda vector: constraint(*vector[whole.places].T)  # noqa: E731
    is_active = np.abs(values(vector)) < 1e-8
    assert is_active.any()
    whole.check(fits, vector, derivatives(values, vector)[is_active], rtol=1e-4)


def test_a_mixed_constraint_stops_a_shared_parameter_once_the_own_ones_meet_their_bounds():
    _, y = some_decays(4)
    limits = {"b": (2.5, 9), "s": (0.1, 2), "t": (2, 20)}
    fits = mf.fit_many(
        DECAYS,
        T,
        y + 2 * np.exp(-T / 9),
        shared=["s", "t"],
        constraints="b + t <= 5",
        bounds=limits,
    )
    assert fits.success.all()
    np.testing.assert_allclose(fits.params["b"] + fits.params["t"], 5)
    assert fits.shared.params["t"] <= 2.5


def test_a_constraint_is_seen_to_involve_an_own_parameter_that_starts_on_its_bound():
    truth, y = simulate(decays, T, ([1, 2, 3], 0.8, [4.5, 5, 6], 4.0))
    limits = {"b": (4.2, 900), "s": (0.1, 2), "t": (2, 20)}
    fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"], constraints="b*t <= 22", bounds=limits)
    whole = WrittenOut(decays, T, y, [1, 3])
    vector = whole.constrained(truth, "ineq", lambda a, s, b, t: np.append(22 - b * t, b - 4.2))
    assert fits.success.all()
    np.testing.assert_allclose(fits.values, vector[whole.places], rtol=1e-4)


def test_own_parameters_on_their_bounds_have_no_error():
    truth, y = some_decays()
    fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"], bounds={"a": (0, 2.8), "s": (0, 2)})
    whole = WrittenOut(decays, T, y, [1, 3])
    upper = whole.pack(np.broadcast_to([2.8, 2, np.inf, np.inf], truth.shape))
    vector = whole.solve(np.minimum(truth, upper[whole.places] - 0.1), bounds=(0, upper))
    is_held = np.isclose(vector, upper)
    assert 0 < is_held.sum() < 6
    whole.check(fits, vector, np.eye(len(vector))[is_held])


def test_weights_gaps_and_each_curves_own_x():
    random = np.random.default_rng(5)
    x, sigma = np.sort(random.uniform(0, 12, (5, 40))), random.uniform(0.01, 0.05, (5, 40))
    truth, y = simulate(decays, x, (np.arange(1, 6), 0.8, 2, 4.0), sigma)
    y[random.random(y.shape) < 0.2] = np.nan
    fits = mf.fit_many(
        decays, x, y, sigma=sigma, nan_policy="omit", shared=["s", "t"], p0={"s": 1, "t": 3}
    )
    whole = WrittenOut(decays, x, y, [1, 3], sigma)
    whole.check(fits, whole.solve(truth))


@pytest.mark.parametrize("compile", [None, False])
def test_groups_of_any_length(compile):
    truth, y = some_decays(4)
    for k, length in enumerate([40, 9, 33, 17]):
        y[k, length:] = np.nan
    table = pd.DataFrame(
        {"well": np.repeat(list("abcd"), 40), "x": np.tile(T, 4), "y": y.ravel()}
    ).dropna()
    model = (
        DECAYS
        if compile is None
        else lambda rows, a, s, b, t: decays(np.asarray(rows["x"]), a, s, b, t)
    )
    fits = mf.fit_many(
        model, table, table.y, by="well", shared=["s", "t"], bounds={"s": (0, 2)}, compile=compile
    )
    whole = WrittenOut(decays, T, y, [1, 3])
    vector = whole.solve(truth)
    whole.check(fits, vector)
    np.testing.assert_allclose(fits.shared.residuals, whole.residuals(vector), atol=1e-6)
    assert list(fits.to_pandas().index) == list("abcd")


def test_a_model_that_is_not_compiled_along_the_first_axis():
    truth, y = some_decays(4)
    fits = mf.fit_many(
        opaque, T, y.T, axis=0, shared=["s", "t"], compile=False, constraints="s <= t"
    )
    assert fits.backend == fits.shared.backend == "python"
    whole = WrittenOut(decays, T, y, [1, 3])
    whole.check(fits, whole.solve(truth))


def test_complex_data():
    def impedance(x, r0, r1, tau):
        return r0 + r1 / (1 + 1j * x * tau)

    truth, y = simulate(impedance, T, ([1, 2, 3], [5, 4, 6], 0.7))
    whole = WrittenOut(impedance, T, y, [2])
    whole.check(mf.fit_many(impedance, T, y, shared="tau"), whole.solve(truth))


def test_counts_have_the_maximum_of_the_likelihood_and_the_errors_of_fisher():
    def counts(x, a, tau, c):
        return a * np.exp(-x / tau) + c

    truth, mean = simulate(counts, T, ([20, 40, 9, 60], 2.0, [1, 2, 3, 1.5]), noise=0)
    y = np.random.default_rng(6).poisson(mean).astype(float)
    fits = mf.fit_many(counts, T, y, shared="tau", loss="poisson")
    whole = WrittenOut(counts, T, y, [1])
    vector = whole.pack(truth)
    for _ in range(40):  # Fisher scoring
        f, jacobian = whole.predict(vector).ravel(), derivatives(whole.residuals, vector)
        information = jacobian.T @ (jacobian / f[:, None])
        vector -= np.linalg.solve(information, jacobian.T @ (1 - y.ravel() / f))
    assert fits.success.all()
    np.testing.assert_allclose(fits.values, vector[whole.places], rtol=1e-6)
    errors = np.sqrt(np.diag(np.linalg.inv(information)))[whole.places]
    np.testing.assert_allclose(np.stack(list(fits.stderr.values()), axis=-1), errors, rtol=1e-5)


@pytest.mark.parametrize("loss", ["soft_l1", "cauchy"])
def test_a_robust_loss_gives_what_one_fit_of_all_points_does(loss):
    truth, y = some_decays(2)
    y[:, 5::9] += 1
    keywords = {"loss": loss, "f_scale": 0.05, "bounds": {"s": (0, 2)}}
    fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"], **keywords)
    whole = WrittenOut(decays, T, y, [1, 3])
    np.testing.assert_allclose(
        whole.pack(fits.values), whole.solve(truth, loss=loss, f_scale=0.05), rtol=1e-5
    )
    text = "(a*(1 - k) + c*k)*exp(-x/s) + (b*(1 - k) + d*k)*exp(-x/t)"
    single = mf.fit(text, {"x": np.tile(T, 2), "k": np.repeat([0, 1], 40)}, y.ravel(), **keywords)
    assert fits.shared.stderr["t"] == pytest.approx(single.stderr["t"], rel=1e-4)
    assert fits.stderr["a"] == pytest.approx([single.stderr["a"], single.stderr["c"]], rel=1e-4)


def test_a_curve_that_cannot_be_fitted_is_left_out_and_marked():
    _, y = some_decays()
    x, spoilt = np.tile(T, (6, 1)), y.copy()
    spoilt[1, 7], x[4, 0] = np.nan, -1
    keywords = {"shared": ["s", "t"], "bounds": {"s": (0, 2)}}
    with pytest.warns(UserWarning, match="2 of 6 curves"):
        fits = mf.fit_many(DECAYS + " + 1e-9*sqrt(x)", x, spoilt, **keywords)
    assert [fits.status[1], fits.status[4]] == [mf.Status.BAD_DATA, mf.Status.NOT_FINITE]
    assert np.isnan(fits.values[[1, 4]]).all()
    assert fits.shared.success
    assert "2 of 6" in fits.shared.message
    rest = mf.fit_many(DECAYS, T, y[fits.success], **keywords)
    np.testing.assert_allclose(fits.values[fits.success], rest.values, rtol=1e-6)
    assert fits.shared.dof == rest.shared.dof


@pytest.mark.parametrize(
    ("y", "keywords", "status"),
    [
        (np.full((3, 40), np.nan), {}, mf.Status.BAD_DATA),
        (some_decays()[1], {"constraints": ["s >= t + 1", "t >= s"]}, mf.Status.INFEASIBLE),
        (some_decays()[1], {"constraints": "a**2 + s**2 <= -1", "starts": 2}, mf.Status.INFEASIBLE),
        (some_decays()[1], {"time_limit": 1e-9}, mf.Status.TIME_LIMIT),
        (
            some_decays()[1],
            {"options": "Major Iteration Limit = 1", "starts": 1, "p0": [1, 0.1, 1, 30]},
            mf.Status.ITERATION_LIMIT,
        ),
    ],
)
def test_a_failure_is_that_of_every_curve(y, keywords, status):
    with pytest.warns(UserWarning, match="no solution"):
        fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"], **keywords)
    assert fits.shared.status is status
    assert (fits.status == status).all()
    assert fits.shared.summary()


def test_one_curve_without_a_minimum_denies_the_whole_its_success():
    _, y = simulate(decays, T, ([1, 2, 3], 0.8, 2, [3, 4, 5]), noise=1e-3)
    y[1] = 2 * np.exp(-T / 0.8) + 1 + 0.01 * T
    with pytest.warns(UserWarning, match="1 of 3 curves"):
        fits = mf.fit_many(DECAYS, T, y, shared="s", bounds={"t": (2, np.inf), "s": (0.1, 1)})
    assert list(fits.success) == [True, False, True]
    assert not fits.shared.success


def test_like_terms_that_merge_have_no_minimum():
    y = np.array([[1], [2], [3]]) * np.exp(-T / 3) * np.cos(T / 4)
    with pytest.warns(UserWarning, match="3 of 3 curves"):
        fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"])
    assert fits.shared.status is mf.Status.UNBOUNDED
    assert "like terms merge" in fits.shared.message


def test_a_shared_parameter_that_the_own_ones_can_mimic_is_undetermined():
    _, y = simulate(decays, T, ([1, 2, 3], 2.0, 0, 1))
    fits = mf.fit_many("g*a*exp(-x/s) + c", T, y, shared=["g", "s"])
    plain = mf.fit_many("a*exp(-x/s) + c", T, y, shared="s")
    assert fits.shared.undetermined == ("g",)
    assert np.isinf(fits.stderr["a"]).all()
    assert fits.shared.dof == plain.shared.dof
    for name in "sc":
        np.testing.assert_allclose(fits.stderr[name], plain.stderr[name], rtol=1e-5)


def test_all_parameters_may_be_shared_and_a_shared_one_fixed():
    _, y = some_decays(3)
    fits = mf.fit_many("a*exp(-x/s)", T, y, shared=["a", "s"])
    single = mf.fit("a*exp(-x/s)", np.tile(T, 3), y.ravel())
    assert fits.shared.params == pytest.approx(single.params, rel=1e-6)
    np.testing.assert_allclose(fits.shared.covariance, single.covariance, rtol=1e-5)
    held = mf.fit_many("a*exp(-x/s)", T, y, shared="s", fixed={"s": 2})
    assert held.success.all()
    np.testing.assert_allclose(held.values, mf.fit_many("a*exp(-x/s)", T, y, fixed={"s": 2}).values)


def test_exact_data_are_fitted_exactly():
    truth, y = some_decays(noise=0)
    fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"], bounds={"s": (0, 2)})
    assert fits.success.all()
    np.testing.assert_allclose(fits.values, truth, rtol=1e-10)


def test_threads_change_no_bit():
    _, y = simulate(wave, T, (0, 1, 2.0, np.linspace(-3, 3, 300)), noise=0.3)
    one, three = (mf.fit_many(wave, T, y, shared="w", threads=threads) for threads in (1, 3))
    assert np.array_equal(one.values, three.values)
    assert np.array_equal(one.stderr["phase"], three.stderr["phase"])


def test_the_passes_over_the_curves_do_not_grow_with_their_number():
    fits = mf.fit_many(DECAYS, T, some_decays(5000)[1], shared=["s", "t"])
    assert fits.success.all()
    assert fits.shared.n_evaluations < 40 * 5000


def test_the_profile_of_a_shared_parameter_ends_where_the_least_cost_meets_its_threshold():
    truth, y = some_decays(4, noise=0.1)
    fits = mf.fit_many(DECAYS, T, y, shared=["s", "t"], constraints="s <= t")
    shared = pickle.loads(pickle.dumps(fits)).shared
    threshold = shared.cost * (1 + stats.t.ppf(0.975, shared.dof) ** 2 / shared.dof)

    def least_cost(s, t):
        return 0.5 * np.linalg.lstsq(np.exp(-T[:, None] / [s, t]), y.T)[1].sum()

    for t in shared.interval("t"):
        profile = optimize.minimize_scalar(least_cost, (0.6, 0.9), args=(t,))
        assert profile.fun == pytest.approx(threshold, rel=1e-6)
    low, high = fits.interval("2*t")
    assert (low[3], high[3]) == pytest.approx(2 * np.array(shared.interval("t")), rel=1e-5)
    for ask in (lambda: fits.interval("a*t"), lambda: fits[0].interval("a")):
        with pytest.raises(ValueError, match="only the shared parameters"):
            ask()

    whole = WrittenOut(decays, T, y, [1, 3])
    vector = whole.solve(truth)
    slopes = derivatives(lambda vector: vector[whole.places[:, 2]] * vector[1], vector)
    errors = np.sqrt(np.diag(slopes @ whole.covariance(vector)[0] @ slopes.T))
    np.testing.assert_allclose(fits.derive("b*t")[1], errors, rtol=1e-4)


def test_a_result_pickles_with_its_joint_errors():
    fits = mf.fit_many(decays, T, some_decays()[1], shared=["s", "t"])
    copy = pickle.loads(pickle.dumps(fits))
    assert copy.shared.params == fits.shared.params
    assert np.array_equal(copy[2].covariance, fits[2].covariance)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        curve = copy[2]
    assert curve.stderr == {name: errors[2] for name, errors in fits.stderr.items()}
    assert 0.5 * np.sum(curve.residuals**2) == pytest.approx(fits.cost[2])
    assert "Converged" in curve.summary()


@pytest.mark.parametrize(
    ("keywords", "error", "words"),
    [
        ({"shared": ["tau"]}, ValueError, "'tau', but the parameters are a, s, b, t"),
        ({"shared": ["s", "s"]}, ValueError, "named twice"),
        ({"shared": [1]}, TypeError, "must list names"),
        ({"shared": "s", "executor": object()}, ValueError, "leave out executor"),
        ({"shared": "s", "fixed": {"s": np.arange(1, 7)}}, ValueError, "shared parameter s"),
    ],
)
def test_bad_input_is_named(keywords, error, words):
    with pytest.raises(error, match=words):
        mf.fit_many(DECAYS, T, some_decays()[1], **keywords)
