"""Special functions and distributions against SciPy: values, and derivatives, over their ranges."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats
from traces import check

import manyfit as mf

POSITIVE = np.r_[np.geomspace(1e-12, 600, 150), np.linspace(0.05, 30, 150)]
BOTH = np.r_[-POSITIVE, POSITIVE]
WIDE = np.r_[BOTH, np.geomspace(1e3, 1e12, 20), -np.geomspace(1e3, 1e12, 20)]
EDGES = np.array([0.0, -0.0, 1, -1, -2, 2.5, -2.5, 1e-300, 1e300, np.inf, -np.inf, np.nan])
UNIT = np.linspace(0.001, 0.999, 200)
STEP = 1e-100


def complex_step(function):
    return lambda x: function(x + 1j * STEP).imag / STEP


def series_of_erfcx(x):
    """erfcx′, by its asymptotic series where the closed form cancels."""
    k = np.arange(1, 12)[:, None]
    far = 2 / np.sqrt(np.pi) * np.sum(special.factorial2(2 * k - 1) / (-2 * x**2) ** k, axis=0)
    return np.where(x > 25, far, 2 * x * special.erfcx(x) - 2 / np.sqrt(np.pi))


def scaled(derivative, name, order, sign):
    """The derivative of a Bessel function times exp(sign · |x|)."""
    unscaled = getattr(special, name)
    return lambda x: (
        (derivative(order, x) + sign * np.sign(x) * unscaled(order, x)) * np.exp(sign * abs(x))
    )


SLOPES = {
    "erfcx": (WIDE[WIDE > -25], series_of_erfcx),
    "dawsn": (
        WIDE,
        lambda x: np.where(
            abs(x) > 1e3, -(1 + 1.5 / x**2) / (2 * x**2), 1 - 2 * x * special.dawsn(x)
        ),
    ),
    "erfinv": (2 * UNIT - 1, lambda x: 1 / complex_step(special.erf)(special.erfinv(x))),
    "ndtri": (UNIT, lambda x: 1 / stats.norm.pdf(special.ndtri(x))),
    "ndtr": (BOTH, stats.norm.pdf),
    "log_ndtr": (BOTH, lambda x: np.exp(stats.norm.logpdf(x) - special.log_ndtr(x))),
    "logit": (UNIT, lambda x: 1 / (x - x * x)),
    "gamma": (
        BOTH[(abs(BOTH) < 160) & (BOTH % 1 != 0)],
        lambda x: special.gamma(x) * special.psi(x),
    ),
    "gammaln": (WIDE[WIDE % 1 != 0], special.psi),
    "loggamma": (POSITIVE, special.psi),
    "digamma": (BOTH[BOTH % 1 != 0], lambda x: special.polygamma(1, x)),
    "expi": (BOTH, lambda x: np.exp(x) / x),
    "exp1": (POSITIVE, lambda x: -special.expn(0, x)),
    **{f"j{n}": (BOTH, lambda x, n=n: special.jvp(n, x)) for n in (0, 1)},
    **{f"y{n}": (POSITIVE, lambda x, n=n: special.yvp(n, x)) for n in (0, 1)},
    **{f"i{n}": (BOTH, lambda x, n=n: special.ivp(n, x)) for n in (0, 1)},
    **{f"k{n}": (POSITIVE, lambda x, n=n: special.kvp(n, x)) for n in (0, 1)},
    **{f"i{n}e": (BOTH, scaled(special.ivp, "iv", n, -1)) for n in (0, 1)},
    **{f"k{n}e": (POSITIVE, scaled(special.kvp, "kv", n, 1)) for n in (0, 1)},
}


@pytest.mark.parametrize("name", SLOPES)
def test_one_argument(name):
    function, (x, slope) = getattr(special, name), SLOPES[name]
    model = mf.Model(f"{name}(x + a)")
    with np.errstate(all="ignore"):
        # SciPy's versions differ on which functions have a limit at infinity.
        edges = EDGES[~(np.isinf(EDGES) & np.isnan(function(EDGES)))]
        for points in (x, edges + 0.0):
            assert_allclose(model(points, 0), function(points), rtol=2e-12, atol=1e-140)
        assert_allclose(model.jacobian(x, 0)[:, 0], slope(x), rtol=2e-9, atol=1e-300)
    check(lambda x, a: function(a * x), UNIT[20:-20], [0.9])


@pytest.mark.parametrize(
    "name",
    [
        *("jv", "yv", "iv", "ive", "kv", "kve", "beta", "betaln", "gammainc", "gammaincc"),
        *("stdtr", "owens_t", "xlogy", "xlog1py", "copysign"),
    ],
)
def test_two_arguments(name):
    function = getattr(special, name, np.copysign)
    orders = np.array([-2.5, -1, 0, 1e-3, 0.5, 1, 2, 7.3, 40, 150])
    v, x = np.meshgrid(orders, np.r_[BOTH[::9], 0])
    found = mf.Model(f"{name}(a*v, x)", variables=["v", "x"])({"v": v, "x": x}, 1)
    with np.errstate(all="ignore"):
        expected = function(v, x)
    is_finite = np.isfinite(expected)
    assert not np.isfinite(found[np.isnan(expected)]).any()
    floor = 1e-25 if name == "owens_t" else 1e-280  # its tail keeps few digits in SciPy too
    assert_allclose(found[is_finite], expected[is_finite], rtol=5e-9, atol=floor)
    check(
        lambda x, a, b: function(a, b * x), np.geomspace(0.02, 40, 50), [0.4, 1], [1, 1], [9.2, 0.7]
    )


@pytest.mark.parametrize("n", [0, 1, 3])
@pytest.mark.parametrize("name", ["jn", "yn", "kn", "polygamma", "spherical_jn"])
def test_a_whole_order(name, n):
    check(lambda x, a: getattr(special, name)(n, a * x), np.linspace(0, 20, 41), [0.9])


def test_faddeeva_in_the_whole_plane():
    axis = np.r_[0, np.geomspace(1e-9, 1e9, 73), np.linspace(0.01, 27, 211)]
    x, y = np.meshgrid(np.r_[-axis, axis], np.r_[axis, -axis[axis < 20]])
    z, data = x + 1j * y, {"x": x, "y": y}
    model = mf.Model("wofz(x + a + 1j*(y + b))", variables=["x", "y"])
    found, expected = model(data, 0, 0), special.wofz(z)
    assert_allclose(found, expected, rtol=2e-12)
    # The wings of a Voigt profile are far below |w|.
    assert_allclose(found.real[y >= 0], expected.real[y >= 0], rtol=1e-12, atol=1e-300)

    # By Cauchy's formula, f′(z) is a mean of f over a circle around z.
    turns = np.exp(2j * np.pi * np.arange(16) / 16)
    z, slopes = z[::7, ::5], model.jacobian(data, 0, 0)[::7, ::5]
    radius = np.where(
        z.imag > 30, 0.05 * z.imag, np.where(abs(z.real) > 100, 0.05 * abs(z.real), 0.005)
    )
    slope = np.mean([special.wofz(z + radius * turn) / turn for turn in turns], axis=0) / radius
    assert_allclose(slopes[..., 0], slope, rtol=1e-8)
    assert_allclose(slopes[..., 1], 1j * slope, rtol=1e-8)


@pytest.mark.parametrize("gamma", [0, 1e-9, 0.3, 1e4])
@pytest.mark.parametrize("sigma", [0, 1e-9, 0.7, 1e4])
def test_voigt_profile(sigma, gamma):
    model, x = mf.Model("voigt_profile(x - centre, sigma, gamma)"), WIDE
    expected = special.voigt_profile(x, sigma, gamma)
    assert_allclose(model(x, 0, sigma, gamma), expected, rtol=1e-12, atol=1e-290)
    if sigma < 1e-6 < gamma:  # the Lorentzian's derivatives
        slopes = np.array([2 * x * gamma, x * x - gamma**2]) / (np.pi * (x * x + gamma**2) ** 2)
        assert_allclose(model.jacobian(x, 0, sigma, gamma).T[::2], slopes, rtol=1e-9)


@pytest.mark.parametrize("branch", [0, -1])
def test_lambert_w(branch):
    x = np.r_[-np.geomspace(1e-9, 0.36, 40), POSITIVE, -0.5]
    w = special.lambertw(x, branch)
    real = np.where(abs(w.imag) < 1e-12, w.real, np.nan)
    model = mf.Model(f"lambertw(x + a, {branch})")
    assert_allclose(model(x, 0), real, rtol=1e-13)
    is_real = np.isfinite(real)
    assert_allclose(model.jacobian(x, 0)[is_real, 0], (real / (x + x * real))[is_real], rtol=1e-10)
    check(lambda x, a: special.lambertw(a * x, branch), np.linspace(-3, 3, 20), [0.9])


SHAPES = {
    **dict.fromkeys(["norm", "expon", "cauchy", "moyal", "logistic", "gumbel_r", "rayleigh"], ()),
    **dict.fromkeys(["lognorm", "gamma", "t", "weibull_min", "skewnorm", "exponnorm"], (1.7,)),
    "truncnorm": (-0.8, 1.9),
}


@pytest.mark.parametrize("method", ["pdf", "logpdf", "cdf", "sf"])
@pytest.mark.parametrize("name", SHAPES)
def test_distributions(name, method):
    family, shapes, x = getattr(stats, name), SHAPES[name], np.linspace(-3, 9, 49)

    def plain(x, loc, scale, *shapes):
        return getattr(family, method)(x, *shapes, loc=loc, scale=scale)

    def frozen(x, loc, scale, *shapes):
        return getattr(family(*shapes, loc, scale), method)(x)

    points = [0.3, 1.4, *shapes], [-1.1, 0.9, *(s + 1.1 for s in shapes)], [0.3, -1, *shapes]
    check(plain, x, *points, [0.3, 1.4, *(-s for s in shapes)])
    check(frozen, x, points[0])
    fixed = getattr(family(*shapes, 0.3, 2), method)
    check(lambda x, a: fixed(x - a), x, [0.11])
