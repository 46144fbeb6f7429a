"""Tables and kernels: interpolation, splines, convolution and sums over rows."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, ndimage, signal
from traces import check

import manyfit as mf
from manyfit._trace import Untraceable, trace_curve

X = np.linspace(0, 6, 131)
KNOTS = np.array([0.4, 0.9, 1.7, 2.0, 3.1, 4.4, 5.5])
VALUES = np.cos(KNOTS) + 2
FINE = np.linspace(-1, 7, 300)
POINTS = [0.313, 1.21], [-0.77, 0.683]


def bell(x, centre, width):
    return np.exp(-(((x - centre) / width) ** 2))


def heights(a, b):
    return [a, 1, b, a * b, 2, b, 0.5]


BUILDERS = {
    "interp": lambda xp, fp: lambda x: np.interp(x, xp, fp),
    "interp with ends": lambda xp, fp: lambda x: np.interp(x, xp, fp, left=0, right=-1),
    "interp1d": lambda xp, fp: interpolate.interp1d(xp, fp, bounds_error=False, fill_value=(1, 2)),
    "extrapolating": lambda xp, fp: interpolate.interp1d(xp, fp, fill_value="extrapolate"),
    "cubic": lambda xp, fp: interpolate.interp1d(xp, fp, "cubic", bounds_error=False, fill_value=3),
    "CubicSpline": lambda xp, fp: interpolate.CubicSpline(xp, fp, bc_type="natural"),
    "BSpline": lambda xp, fp: interpolate.make_interp_spline(xp, fp, k=2),
    "Univariate": lambda xp, fp: interpolate.InterpolatedUnivariateSpline(xp, fp, ext=3),
}


@pytest.mark.parametrize("name", BUILDERS)
def test_interpolation_with_a_parameter_anywhere(name):
    build = BUILDERS[name]
    ready = build(KNOTS, VALUES)
    for f in (
        lambda x, a, b: ready(b * x - a),
        lambda x, a, b: build(KNOTS, VALUES)(b * x - a),
        lambda x, a, b: build(KNOTS, heights(a, b))(x),
        lambda x, a, b: build(KNOTS, heights(a, b))(x - a),
        lambda x, a, b: build(b * KNOTS + a, VALUES)(x),
        lambda x, a, b: build(FINE[::8], bell(FINE[::8], a, b))(x),
    ):
        assert len(check(f, X, *POINTS).parts) == 1


PCHIP = interpolate.PchipInterpolator(KNOTS, VALUES, extrapolate=False)
PERIODIC = interpolate.CubicSpline(KNOTS, np.r_[VALUES[:-1], VALUES[0]], bc_type="periodic")
TCK = interpolate.splrep(KNOTS, VALUES)
TO_ZERO = interpolate.splrep(KNOTS, VALUES - VALUES[-1])
KERNEL = bell(X, 0.5, 0.2)
IMAGE = bell(X[:12, None], 0.2, 0.2) * X[1:10]

OTHERS = {
    "pchip": lambda x, a, b: b * PCHIP(x - a),
    "periodic": lambda x, a, b: PERIODIC(3 * b * x - a),
    "slope of a spline": lambda x, a, b: PERIODIC(x - a, 1) + PCHIP.derivative()(b * x),
    "beyond a zero": lambda x, a, b: interpolate.splev(x + 9 * b, TO_ZERO, ext=3) * a,
    "splev": lambda x, a, b: interpolate.splev(b * x - a, TCK, der=1, ext=1),
    "splrep": lambda x, a, b: interpolate.splev(x, interpolate.splrep(KNOTS, heights(a, b))),
    "complex table": lambda x, a, b: np.interp(b * x - a, KNOTS, np.exp(1j * KNOTS)),
    "moving knots": lambda x, a, b: np.interp(x, [-1, a, a + b, 5], [0, b, 1, a]),
    "from a fine grid": lambda x, a, b: np.interp(x, FINE, bell(FINE, a, b)),
    "shifted fine grid": lambda x, a, b: np.interp(x - a, FINE, bell(FINE, 2, b)),
    "poly1d": lambda x, a, b: np.poly1d([a, 0, b])(x) + np.poly1d([1, 2])(a * x),
    "gradient": lambda x, a, b: np.gradient(bell(x, a, b)) + np.gradient(a * x**2, b),
    "uneven gradient": lambda x, a, b: np.gradient(bell(x, a, b), x**2 + x, edge_order=2),
    "normalised": lambda x, a, b: bell(x, a, b) / integrate.trapezoid(bell(x, a, b), x),
    "integral": lambda x, a, b: integrate.trapezoid(np.exp(-a * np.outer(x, KNOTS)), dx=b, axis=1),
    "running integral": lambda x, a, b: integrate.cumulative_trapezoid(bell(x, a, b), x, initial=0),
    "running sum": lambda x, a, b: np.cumsum(bell(x, a, b))[::-1] + np.dot(a * x, x),
    "short kernel": lambda x, a, b: np.convolve(bell(x, 2, b), [a, 1, b, a], "same"),
    "causal": lambda x, a, b: a * np.convolve(np.exp(-x / b), KERNEL)[: len(x)] + b,
    "twice": lambda x, a, b: np.convolve(np.convolve(bell(x, a, b), KERNEL), a * x)[5:99:2] ** 2,
    "unit kernel": lambda x, a, b: np.convolve(x, bell(x, a, b) / bell(x, a, b).sum(), "same"),
    "padded": lambda x, a, b: np.convolve(np.pad(bell(x, a, b), 60, "edge"), KERNEL, "valid"),
    "complex": lambda x, a, b: np.convolve(np.exp(1j * a * x), 1 / (b + 1j * x), "same"),
    "image": lambda x, a, b: signal.fftconvolve(IMAGE, bell(IMAGE[:5, :4], a, b), "same"),
    "convolve1d": lambda x, a, b: ndimage.convolve1d(a * x**2, bell(x[:8], 0, b), mode="mirror"),
    "with a branch": lambda x, a, b: np.convolve(bell(x, a, b), KERNEL if a > 0 else x, "same"),
}


@pytest.mark.parametrize("name", OTHERS)
def test_tables_and_kernels(name):
    assert len(check(OTHERS[name], X, *POINTS).parts) == 1


@pytest.mark.parametrize("length", [1, 6, 7, 90, 131, 200])
@pytest.mark.parametrize("mode", ["full", "same", "valid"])
def test_convolution_with_parameters_on_both_sides(mode, length):
    for convolve in (np.convolve, np.correlate, signal.fftconvolve):
        check(
            lambda x, a, b, f=convolve: f(bell(x, a, b), np.cos(a * FINE[:length]), mode),
            X,
            POINTS[0],
        )


@pytest.mark.parametrize("mode", ["reflect", "mirror", "nearest", "wrap", "constant"])
def test_gaussian_filter_of_any_width(mode):
    def smooth(x, a, sigma):
        return ndimage.gaussian_filter1d(np.sin(a * x), sigma, mode=mode)

    check(smooth, X, [2, 0.1], [2, 1.3], [2, 9.2], [0.4, 100.2])


def test_a_long_kernel_leaves_no_negative_counts():
    x = np.arange(5000.0)
    model = mf.Model(lambda x, a: np.convolve(np.exp(-a * x), bell(x, 900, 5))[: len(x)])
    fit = mf.fit(model, x, 0 * x, fixed={"a": 0.1}, compile=True)
    assert fit.residuals.min() >= 0


def test_a_spline_that_is_not_linear_in_its_values_is_refused():
    with pytest.raises(Untraceable, match="PchipInterpolator"):
        trace_curve(
            lambda x, a, b: interpolate.PchipInterpolator(KNOTS, heights(a, b))(x), X, 2, 131
        )


def test_a_spline_that_a_function_keeps_stays_usable():
    kept = {}

    def lazy(x, a, b):
        if not kept:
            kept["spline"] = interpolate.CubicSpline(KNOTS, VALUES)
        return b * kept["spline"](x - a)

    trace_curve(lazy, X, 2, len(X))
    check(lazy, X, *POINTS)
    assert isinstance(kept["spline"], interpolate.CubicSpline)
    assert type(pickle.loads(pickle.dumps(kept["spline"]))) is interpolate.CubicSpline


def decay(x, height, tau, shift, dark):
    response = np.interp(x - shift, X, KERNEL)
    return np.convolve(height * np.exp(-x / tau), response)[: len(x)] + dark


def test_a_convolved_decay_is_found_with_no_guess():
    truth = [40, 0.8, 0.13, 2]
    fit = mf.fit(decay, X, decay(X, *truth), compile=True)
    assert_allclose(fit.values, truth, rtol=1e-7)
    assert_allclose(pickle.loads(pickle.dumps(fit)).jacobian, fit.jacobian)
    (light, dark) = mf.Model(decay)._terms(X, truth)
    assert (light[0], dark[0]) == (("height", "tau", "shift"), ("dark",))
    assert_allclose(light[1], decay(X, *truth) - 2, atol=1e-11)


def test_a_batch_of_convolutions():
    truths = np.array([[40, 0.8, 0.13, 2], [10, 1.5, -0.1, 1]])
    curves = [decay(X, *truth) for truth in truths]
    fits = mf.fit_many(decay, X, curves, p0=[20, 1, 0.01, 0], compile=True)
    assert_allclose(fits.values, truths, rtol=1e-7)


@pytest.mark.parametrize("shift", [-1.5, 0.2, 2.4])
def test_the_shift_of_a_template_is_found_with_no_guess(shift):
    x = 500 + X

    def moved(t, height, shift):
        return height * np.interp(t - shift, x, bell(x, 502.5, 0.1))

    assert_allclose(
        mf.fit(moved, x, moved(x, 3, shift), compile=True).values, [3, shift], rtol=1e-7
    )
