"""`fit_many` on one process: its answers, its arguments, and curves that go wrong."""

import tracemalloc

import numpy as np
import pandas as pd
import pytest
from batch_cases import (
    BOUNDS,
    DECAY,
    LOCAL,
    T,
    assert_same_bits,
    decay,
    decays,
    from_first_point,
    table,
    untraceable,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import manyfit as mf
from manyfit import Status

MODELS = [DECAY, decay, untraceable, from_first_point]


def assert_agrees(fits, index, fit):
    assert fit.success and fits.success[index]
    errors = np.array(list(fit.stderr.values()))
    assert (np.abs(fits.values[index] - fit.values) <= 1e-4 * errors + 1e-12).all()
    assert_allclose(fits.cost[index], fit.cost, rtol=1e-8)
    assert_allclose([fits.stderr[name][index] for name in fit.names], errors, rtol=1e-3)


def with_gaps(y, seed=1):
    """Every other curve loses its first point, and some more."""
    gaps = np.random.default_rng(seed).random(y.shape) < 0.15
    gaps[:, 0], gaps[1::2] = True, False
    return np.where(gaps, np.nan, y)


@pytest.mark.parametrize("model", MODELS)
def test_values_and_errors_are_scipys(model):
    y, truth = decays(2, 3)
    fits = mf.fit_many(model, T, y, bounds=BOUNDS)
    assert fits.names == ("amp", "tau", "base")
    assert fits.backend == ("python" if model is untraceable else "compiled")
    for index in np.ndindex(2, 3):
        popt, pcov = optimize.curve_fit(decay, T, y[index], truth[index], xtol=1e-14, ftol=1e-14)
        assert_allclose(fits.values[index], popt, atol=1e-6)
        assert_allclose([e[index] for e in fits.stderr.values()], np.diag(pcov) ** 0.5, rtol=1e-4)
        assert_allclose(fits.cost[index], np.sum((decay(T, *popt) - y[index]) ** 2) / 2)


@pytest.mark.parametrize("shape", [(), (1,), (4,), (2, 3), (2, 1, 2), (0,), (3, 0)])
def test_results_have_the_leading_shape(shape):
    y, truth = decays(*shape, noise=0)
    fits = mf.fit_many(DECAY, T, y, **LOCAL)
    for array in fits.cost, fits.success, fits.status, fits.params["tau"], fits.stderr["tau"]:
        assert array.shape == shape
    assert fits.values.shape == truth.shape
    assert_allclose(fits.values, truth, atol=1e-8)
    assert len(fits) == len(list(fits)) == len(fits.to_pandas()) == np.prod(shape)


def test_each_curve_is_searched_globally():
    rng, t = np.random.default_rng(2), np.linspace(0, 6, 80)
    frequency = rng.uniform(1, 15, 12)
    y = np.sin(frequency[:, None] * t + 0.5) + rng.normal(0, 0.05, (12, 80))
    fits = mf.fit_many("a * sin(w*x + phase)", t, y, bounds={"w": (0.5, 20)})
    assert_allclose(fits.params["w"], frequency, atol=0.03)


@pytest.mark.parametrize(
    "keywords",
    [
        {"constraints": "amp + base <= 2"},
        {"constraints": "amp * tau <= 3"},
        {"constraints": optimize.NonlinearConstraint(lambda p: float(p[0] * p[1]), 0, 3)},
        {"loss": "soft_l1", "f_scale": 0.02},
        {"sigma": 0.02 + T / 100, "absolute_sigma": True},
        {"fixed": {"base": 0.1}},
        {"bounds": {"tau": (0.1, 1.5)}},
        {"starts": [[1, 1, 0], [3, 3, 1]]},
        {"starts": 5, "seed": 7},
        {"options": "Major Iteration Limit = 300"},
    ],
    ids=lambda keywords: next(iter(keywords)),
)
def test_a_batch_agrees_with_fit(keywords):
    y, keywords = decays(4)[0], {"bounds": BOUNDS} | keywords
    fits = mf.fit_many(decay, T, y, **keywords)
    for k in range(4):
        assert_agrees(fits, k, mf.fit(decay, T, y[k], **keywords))
        assert_agrees(fits, k, fits[k])


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("keywords", [LOCAL, {"bounds": BOUNDS}], ids=["local", "global"])
def test_bits_depend_on_neither_threads_nor_neighbours(model, keywords):
    y = with_gaps(decays(6)[0])
    y[3] *= 1e6
    keywords = keywords | {"nan_policy": "omit"}
    fits = mf.fit_many(model, T, y, threads=1, **keywords)
    assert_same_bits(mf.fit_many(model, T, y, threads=3, **keywords), fits)
    assert_same_bits(mf.fit_many(model, T, y[::-1], **keywords), fits, slice(None, None, -1))
    for k in range(6):
        assert_same_bits(mf.fit_many(model, T, y[k], **keywords), fits, [k])


def test_bits_do_not_depend_on_neighbours_under_constraints_or_beside_unused_variables():
    y, x = with_gaps(decays(8)[0]), {"unused": 1e3 * T, "x": T}
    keywords = {"constraints": ["amp * tau <= 4", "amp + base <= 3"], "bounds": BOUNDS}
    fits = mf.fit_many(DECAY, x, y, nan_policy="omit", threads=1, **keywords)
    assert_same_bits(mf.fit_many(DECAY, x, y[1::2], **keywords), fits, slice(1, None, 2))


def test_bits_do_not_depend_on_where_chunks_end():
    t = np.linspace(0, 8, 4000)
    y, truth = decays(300, t=t)  # more than two chunks' worth
    keywords = {"starts": 1, "nan_policy": "omit"}
    y[::7, 5] = np.nan
    fits = mf.fit_many(DECAY, t, y, p0=truth, **keywords)
    assert_allclose(fits.values, truth, atol=0.03)
    shifted = mf.fit_many(DECAY, t, y[37:], p0=truth[37:], **keywords)
    assert_same_bits(shifted, fits, slice(37, None))


@pytest.mark.parametrize("model", MODELS)
def test_everything_may_differ_from_curve_to_curve(model):
    rng = np.random.default_rng(3)
    t = np.sort(rng.uniform(0, 8, (2, 2, 25)))
    y, truth = decays(2, 2, t=t)
    sigma, longest, base = rng.uniform(0.01, 0.05, y.shape), np.array([1.2, 9]), truth[..., 2]
    fits = mf.fit_many(
        model,
        t,
        y,
        sigma=sigma,
        p0={"amp": truth[..., 0]},
        bounds={"tau": (0.1, longest)},
        fixed={"base": base},
    )
    assert_array_equal(fits.params["base"], base)
    assert (fits.params["tau"] == 1.2).any()
    for i in np.ndindex(2, 2):
        own = {"bounds": {"tau": (0.1, longest[i[1]])}, "fixed": {"base": base[i]}}
        fit = mf.fit(model, t[i], y[i], sigma=sigma[i], **own)
        assert_agrees(fits, i, fit)
        assert_allclose(fits[i].residuals, fit.residuals, atol=1e-4)


def test_each_curve_starts_from_its_own_guess_within_its_own_box():
    y, signs = np.tile(4 * T, (4, 1)), np.array([[1.0], [-1], [-1], [1]])
    assert_allclose(mf.fit_many("a**2 * x", T, y, p0=signs, starts=1).values, 2 * signs)
    box = 2 * signs - 1, 2 * signs + 1
    assert_allclose(mf.fit_many("a**2 * x", T, y, bounds=box).values, 2 * signs)


def test_a_nan_among_the_guesses_is_no_guess():
    y, truth = decays(3, noise=0)
    guess = np.where([[False], [True], [False]], np.nan, truth)
    assert_allclose(mf.fit_many(DECAY, T, y, p0=guess).values, truth, atol=1e-7)


@pytest.mark.parametrize("count", [3, len(T)])
@pytest.mark.parametrize(
    "model", ["a * exp(-t / heat)", lambda x, a: a * np.exp(-x["t"] / x["heat"])]
)
def test_a_variable_may_have_one_value_for_each_curve(model, count):
    heat = np.linspace(1, 3, count)[:, None]
    fits = mf.fit_many(model, {"t": T, "heat": heat}, 5 * np.exp(-T / heat))
    assert_allclose(fits.params["a"], 5)


@pytest.mark.parametrize("pack", [tuple, np.stack])
def test_a_function_may_share_several_variables(pack):
    truth = np.array([[1.0, 2], [3, 4], [5, 6]])
    y = with_gaps(truth @ [T, np.cos(T)])
    fits = mf.fit_many(
        lambda x, a, b: a * x[0] + b * x[1], pack([T, np.cos(T)]), y, nan_policy="omit"
    )
    assert_allclose(fits.values, truth)


@pytest.mark.parametrize("model", [DECAY, decay, untraceable])
def test_nans_and_masks_drop_points_as_if_they_were_never_there(model):
    whole = decays(4)[0]
    y = with_gaps(whole)
    fits = mf.fit_many(model, T, y, bounds=BOUNDS, nan_policy="omit")
    for k, kept in enumerate(~np.isnan(y)):
        assert_agrees(fits, k, mf.fit(model, T[kept], y[k, kept], bounds=BOUNDS))
        assert (len(fits[k].residuals), fits[k].dof) == (kept.sum(), kept.sum() - 3)
    masked = np.ma.array(np.nan_to_num(y, nan=1e9), mask=np.isnan(y))
    assert_same_bits(mf.fit_many(model, T, masked, bounds=BOUNDS), fits)
    by_sigma = mf.fit_many(model, T, whole, sigma=0 * y + 1, bounds=BOUNDS, nan_policy="omit")
    assert_allclose(by_sigma.values, fits.values, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
def test_padding_serves_curves_of_unequal_length(model):
    lengths, t = [25, 9, 16], np.full((3, 25), np.nan)
    for row, length in zip(t, lengths, strict=True):
        row[:length] = np.linspace(0.5, 8, length)
    y = decays(3, t=t)[0]
    fits = mf.fit_many(model, t, y, bounds=BOUNDS, nan_policy="omit")
    for k, length in enumerate(lengths):
        assert_agrees(fits, k, mf.fit(model, t[k, :length], y[k, :length], bounds=BOUNDS))


@pytest.mark.parametrize("model", MODELS)
def test_a_gap_in_the_shared_x_drops_that_point_everywhere(model):
    y, t = decays(2)[0], np.ma.array(T, mask=T == 0)
    for fits in (
        mf.fit_many(model, t, y, **LOCAL),
        mf.fit_many(model, t.filled(np.nan), y, nan_policy="omit", **LOCAL),
    ):
        assert_agrees(fits, 1, mf.fit(model, T[1:], y[1, 1:], **LOCAL))


@pytest.mark.parametrize("compile", [None, False, True])
def test_a_function_that_needs_all_of_x_still_drops_points(compile):
    background, y = np.cos(T), with_gaps(decays(2)[0] + np.cos(T))
    model = lambda t, amp, tau, base: decay(t, amp, tau, base) + background  # noqa: E731
    fits = mf.fit_many(model, T, y, nan_policy="omit", compile=compile, **LOCAL)
    fit = mf.fit(decay, T, y[0] - background, nan_policy="omit", **LOCAL)
    assert_agrees(fits, 0, fit)
    assert_allclose(fits[0].residuals, fit.residuals, atol=1e-6)


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
def test_bad_curves_fail_alone_with_one_warning(model, nan_policy):
    y = decays(11)[0]
    x, sigma = np.tile(T, (11, 1)), np.ones_like(y)
    lower, base, amp = np.full(11, 0.1), np.zeros(11), np.full(11, 2.0)
    keywords = {
        "sigma": sigma,
        "bounds": {"tau": (lower, 50), "base": (-1, 1)},
        "fixed": {"base": base},
        "p0": {"amp": amp, "tau": 2},
        "starts": 1,
        "nan_policy": nan_policy,
    }
    good = mf.fit_many(model, x, y, **keywords)
    y[1], y[2, 3], x[3, 3], sigma[4, 3] = np.nan, np.inf, -np.inf, 0
    lower[5], base[6], base[7], amp[8] = 60, np.nan, 2, np.inf
    with pytest.warns(mf.FitWarning, match="8 of 11 curves have no solution: 8 bad data") as caught:
        fits = mf.fit_many(model, x, y, **keywords)
    assert [warning.filename for warning in caught] == [__file__]
    assert (fits.status[1:9] == Status.BAD_DATA).all() and not fits.success[1:9].any()
    assert np.isnan(table(fits)[1:9, :-1]).all()
    assert_array_equal(table(fits)[[0, 9, 10]], table(good)[[0, 9, 10]])
    assert fits[2].status is Status.BAD_DATA and "bad data" in str(fits[2])


@pytest.mark.parametrize("model", MODELS)
def test_under_raise_a_nan_fails_its_curve_and_a_mask_does_not(model):
    y = np.ma.array(decays(3)[0])
    y[0, 2], y[1, 2] = np.nan, np.ma.masked
    with pytest.warns(mf.FitWarning, match="1 of 3"):
        fits = mf.fit_many(model, T, y, **LOCAL)
    assert fits.status.tolist() == [Status.BAD_DATA, Status.CONVERGED, Status.CONVERGED]


@pytest.mark.parametrize("model", ["a * log(x)", lambda x, a: float(a) * np.log(x)])
def test_a_curve_on_which_the_model_is_undefined_fails_alone(model):
    x = np.array([-1 - T, 1 + T])
    with pytest.warns(mf.FitWarning, match="1 not finite"):
        fits = mf.fit_many(model, x, 2 * np.log(np.abs(x)))
    assert_allclose(fits.params["a"], [np.nan, 2])


def test_a_curve_with_no_feasible_point_fails_alone():
    y = decays(2)[0]
    with pytest.warns(mf.FitWarning, match="1 infeasible"):
        fits = mf.fit_many(DECAY, T, y, fixed={"base": [0, 9]}, constraints="base <= 1")
    assert fits.status.tolist() == [Status.CONVERGED, Status.INFEASIBLE]
    assert np.isnan(fits.values[1]).all() and not fits[1].success


def test_too_few_points_give_no_finite_error_bars():
    y = decays(2)[0]
    y[0, 2:] = np.nan
    fits = mf.fit_many(DECAY, T, y, nan_policy="omit", **LOCAL)
    assert not np.isfinite(fits.stderr["tau"][0]) and np.isfinite(fits.stderr["tau"][1])


def test_the_models_own_exception_reaches_the_caller():
    def faulty(t, a):
        return {}["key"] * float(a)

    with pytest.raises(KeyError, match="key"):
        mf.fit_many(faulty, T, decays(2)[0], nan_policy="omit")


@pytest.mark.parametrize("dtype", ["float32", "float16", "int32", "uint16", ">f8", ">i2"])
def test_any_real_type_gives_the_bits_of_its_float64_copy(dtype):
    y = (100 * (decays(2, 3)[0] + 1)).astype(dtype)
    expected = mf.fit_many(DECAY, T, y.astype(float), bounds=BOUNDS)
    assert_same_bits(mf.fit_many(DECAY, T, y, bounds=BOUNDS), expected)


def test_any_layout_in_memory_gives_the_same_bits(tmp_path):
    y = decays(2, 3)[0]
    np.save(tmp_path / "y.npy", y)
    expected, original = mf.fit_many(DECAY, T, y, **LOCAL), y.copy()
    for held in (
        np.load(tmp_path / "y.npy", mmap_mode="r"),
        np.asfortranarray(y),
        np.moveaxis(np.moveaxis(y, -1, 0).copy(), 0, -1),
        np.repeat(y, 2, axis=-1)[..., ::2],
        y.tolist(),
        pd.DataFrame(y.reshape(6, -1)),
    ):
        assert_same_bits(mf.fit_many(DECAY, pd.Series(T), held, **LOCAL), expected)
    assert_array_equal(y, original)


def test_input_is_converted_a_chunk_at_a_time():
    x = np.linspace(0, 1, 2000)
    y = np.broadcast_to(np.float32(3 * x), (50, 100, 2000))  # 80 MB as float64
    tracemalloc.start()
    try:
        fits = mf.fit_many("a * x", x, y, sigma=np.ones((50, 100, 1)), p0=[1], starts=1)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert_allclose(fits.values, 3, rtol=1e-6)
    assert peak < 25e6


@pytest.mark.parametrize("model", MODELS)
def test_an_index_gives_the_full_fit_of_that_curve(model):
    y = decays(2, 3)[0]
    fits = mf.fit_many(model, T, y, bounds=BOUNDS, sigma=0.5, seed=None)
    fit = fits[1, -1]
    assert_array_equal(fit.values, fits.values[1, 2])
    assert (fit.cost, fit.status) == (fits.cost[1, 2], Status.CONVERGED)
    assert_allclose(fit.stderr["tau"], fits.stderr["tau"][1, 2])
    assert_allclose(fit.predict(T), decay(T, *fit.values), atol=1e-12)
    assert_allclose(fit.residuals, (decay(T, *fit.values) - y[1, 2]) / 0.5, atol=1e-12)
    assert_allclose(fit.jacobian[:, 0], np.exp(-T / fit.params["tau"]) / 0.5, atol=1e-6)


def test_an_index_does_not_search_again(monkeypatch):
    fits, calls, fit = mf.fit_many(DECAY, T, decays(2)[0]), [], mf._core.fit
    monkeypatch.setattr(mf._core, "fit", lambda *given: calls.append(given[2]) or fit(*given))
    assert fits[1].residuals.shape == T.shape
    assert [settings["major_iteration_limit"] for settings in calls] == [0]


def test_keep_lists_a_curves_rival_minima():
    fits = mf.fit_many("a * (a - 1) * x", T, [6 * T], keep=2)
    assert_allclose(sorted(m.params["a"] for m in fits[0].minima), [-2, 3])


@pytest.mark.parametrize(
    ("index", "error"),
    [(0, IndexError), ((2, 0), IndexError), ((0, 0, 0), IndexError), (slice(1), TypeError)],
)
def test_an_index_must_name_one_curve(index, error):
    with pytest.raises(error, match="index"):
        mf.fit_many(DECAY, T, decays(2, 2)[0], **LOCAL)[index]


def test_data_that_changed_after_the_fit_is_noticed():
    y = decays(2)[0]
    fits = mf.fit_many(DECAY, T, y, **LOCAL)
    y[0] = y[1]
    with pytest.warns(mf.FitWarning, match="changed after fit_many"):
        fit = fits[0]
    assert_array_equal(fit.values, fits.values[0])
    assert np.isnan(fit.residuals).all()


def test_to_pandas_gives_a_row_for_each_curve():
    y = decays(2, 3)[0]
    y[0, 1] = np.nan
    with pytest.warns(mf.FitWarning):
        fits = mf.fit_many("cost * exp(-x / tau) + base", T, y, **LOCAL)
    frame = fits.to_pandas()
    assert (
        " ".join(frame) == "cost tau base cost_stderr tau_stderr base_stderr cost_ success status"
    )
    row = frame.loc[1, 2]
    assert (row["cost"], row["cost_"]) == (fits.params["cost"][1, 2], fits.cost[1, 2])
    assert row["tau_stderr"] == fits.stderr["tau"][1, 2]
    assert frame.index[frame.status == "bad data"].tolist() == [(0, 1)]
    assert frame.success.sum() == 5


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": 1.0}, "last axis"),
        ({"y": [[1, 2, 3], [1, 2]]}, "pad them with NaN"),
        ({"y": np.ones((4, 25), complex)}, "complex"),
        ({"y": np.ones((25, 4))}, r"x has length 25, but y has shape \(25, 4\).*y\.T"),
        ({"x": np.ones((3, 25))}, r"x has shape \(3, 25\).*\(4, 25\)"),
        ({"x": np.where(T == 0, np.nan, T)}, r"x\[0\] is nan.*nan_policy"),
        ({"sigma": np.ones(4)}, r"sigma\[\.\.\., None\]"),
        ({"sigma": np.eye(25)}, r"sigma has shape \(25, 25\)"),
        ({"sigma": -1}, "must be positive"),
        ({"p0": {"tau": np.ones(3)}}, r"p0 for tau has shape \(3,\).*\(4,\)"),
        ({"fixed": {"tau": np.ones(3)}}, "fixed for tau has shape"),
        ({"nan_policy": "drop"}, "nan_policy"),
        ({"executor": 4}, "executor is 4"),
        ({"time_limit": -1}, "time_limit"),
        ({"model": "a * log(x - 1)"}, "NaN or infinite for all parameters"),
    ],
)
def test_a_fault_in_what_all_curves_share_is_an_error(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        mf.fit_many(**{"model": DECAY, "x": T, "y": decays(4)[0]} | changes)
