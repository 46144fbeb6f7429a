"""Pictures of profiles, components, counts, images, complex data and groups."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import manyfit as mf

X = np.linspace(0, 10, 60)
NOISE = np.random.default_rng(0).normal(0, 0.05, len(X))
DECAY = "a*exp(-x/tau) + b"


@pytest.fixture(autouse=True)
def figures():
    plt.switch_backend("agg")
    yield
    plt.close("all")


def drawn(ax, label):
    (artist,) = [artist for artist in ax.get_children() if artist.get_label() == label]
    return artist


def test_profiles_cross_the_threshold_at_the_ends_of_the_interval():
    fit = mf.fit(DECAY, X, np.exp(-X / 4) + NOISE, fixed={"b": 0})
    panels = {ax.get_xlabel(): ax for ax in fit.plot(profiles=True).axes}
    assert {"a", "tau", "x"} <= panels.keys() and "b" not in panels
    values, rises = drawn(panels["tau"], "profile").get_data()
    ends = fit.interval("tau")
    assert values[0] < ends[0] and ends[1] < values[-1]
    assert_allclose(np.interp(ends, values, rises), panels["tau"].lines[-1].get_ydata(), rtol=0.01)
    assert "1/tau" in [ax.get_xlabel() for ax in fit.plot(profiles="1/tau").axes]


def test_counts_over_decades_get_a_logarithmic_axis_with_their_empty_bins():
    y = np.random.default_rng(0).poisson(3000 * np.exp(-X))
    fit = mf.fit("a*exp(-x/tau)", X, y, loss="poisson")
    curve, residuals = fit.plot().axes
    assert curve.get_yscale() == "log" and residuals.get_ylabel() == "deviance"
    assert_array_equal(drawn(curve, "empty bins").get_xdata(), X[y == 0])
    grid, values = drawn(curve, "fit").get_data()
    assert_allclose(values, fit.predict(grid))
    assert mf.fit(DECAY, X, y // 100 + 5, loss="poisson").plot().axes[0].get_yscale() == "linear"


@pytest.mark.parametrize("shape", [(6, 8), (48,)])
def test_an_image_is_drawn_as_data_model_and_residual(shape):
    v, u = np.mgrid[:6, :8] * 0.5
    image = 2 * u + v * v + NOISE[:48].reshape(6, 8)
    image[1, 2] = np.nan
    x = {"v": v.reshape(shape), "u": u.reshape(shape)}
    fit = mf.fit("a*u + b*v**2", x, image.reshape(shape), nan_policy="omit")
    axes = fit.plot().axes
    model = np.where(np.isnan(image), np.nan, fit.predict({"u": u, "v": v}))
    for ax, expected in zip(axes, [image, model, image - model], strict=True):
        assert_allclose(ax.images[0].get_array().filled(np.nan), expected, atol=1e-12)
    assert (axes[0].get_xlabel(), axes[0].get_ylabel()) == ("u", "v")


def test_groups_are_drawn_curve_by_curve_under_their_labels():
    table = pd.DataFrame({"well": [*"AAABBBBCC"], "t": np.arange(9.0)})
    y = np.where(table.well == "C", np.nan, table.t**1.5)
    with pytest.warns(mf.FitWarning):
        fits = mf.fit_many("a + b*t", table, y, by="well")
    axes = fits.plot().axes
    assert [ax.get_title() for ax in axes] == ["well=A", "well=B", "well=C\n(bad data)"]
    assert_array_equal(drawn(axes[1], "data").get_data(), [table.t[3:7], y[3:7]])
    assert [ax.get_xlabel() for ax in fits.plot("b").axes] == ["b"]


def test_components_are_the_terms_of_the_sum():
    def peaks(x, a, m, c, n, base):
        return a * np.exp(-((x - m) ** 2)) + c / (1 + (x - n) ** 2) + base

    fit = mf.fit(peaks, X, peaks(X, 2, 3, 1, 7, 0.5) + NOISE, p0=[2, 3, 1, 7, 0], starts=1)
    ax, (a, m, *_) = fit.plot(components=True).axes[0], fit.values
    grid, first = drawn(ax, "a, m").get_data()
    assert_allclose(first, a * np.exp(-((grid - m) ** 2)))
    rest = drawn(ax, "c, n").get_ydata() + drawn(ax, "base").get_ydata()
    assert_allclose(first + rest, fit.predict(grid))
    with pytest.warns(mf.FitWarning, match="no components"):
        mf.fit("a*x", X, X + NOISE).plot(components=True)


def test_complex_data_are_drawn_in_the_plane_and_as_magnitude_and_phase():
    f = np.geomspace(1e-3, 1e2, 60)
    z = 1 + 3 / (1 + 2j * np.pi * f) + 0.1 * NOISE
    gappy = np.where(f == f[9], np.nan, z)
    fit = mf.fit("r0 + r1/(1 + 2j*pi*x*tau)", f, gappy, nan_policy="omit")
    plane, magnitude, phase = fit.plot().axes
    z = np.delete(z, 9)
    assert_allclose(drawn(plane, "data").get_data(), [z.real, z.imag])
    assert plane.yaxis_inverted() and magnitude.get_xscale() == phase.get_xscale() == "log"
    grid, degrees = drawn(phase, "fit").get_data()
    assert_allclose(degrees, np.angle(fit.predict(grid), deg=True))
    assert_allclose(drawn(magnitude, "fit").get_ydata(), abs(fit.predict(grid)))


@pytest.mark.parametrize("model", ["a/(1 + x*tau)", "a/(1 + 1j*x*tau)"])
def test_panels_on_a_logarithmic_axis_line_up(model):
    x = np.geomspace(1e-3, 1e2, 60)
    figure = mf.fit(model, x, mf.Model(model)(x, 1, 1) + NOISE).plot()
    figure.canvas.draw()
    top, bottom = (ax.transData.transform(np.c_[x, x])[:, 0] for ax in figure.axes[-2:])
    assert_allclose(bottom, top, atol=0.5)


@pytest.mark.parametrize("starts", [False, True])
def test_the_ticks_of_a_narrow_resonance_do_not_overlap(starts):
    x, model = np.linspace(4.99e9, 5.01e9, 201), mf.Model("1 - a/(1 + 2j*q*(x/f - 1))")
    truth = [0.7, 2000, 5e9]
    figure = mf.fit(model, x, model(x, *truth), p0=truth, starts=1).plot(starts=starts)
    figure.draw_without_rendering()
    (phase,) = [ax for ax in figure.axes if ax.get_xlabel() == "x"]
    boxes = [label.get_window_extent() for label in phase.get_xticklabels()]
    assert len(boxes) >= 3 and all(box.count_overlaps(boxes) == 1 for box in boxes)
