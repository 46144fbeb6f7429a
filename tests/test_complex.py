"""Complex values in formulas and functions, against NumPy and SciPy."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special
from traces import check

import manyfit as mf

SCOPE = vars(special) | vars(np)
X = np.linspace(-3.1, 2.9, 17)
POINTS = [0.7, 0.4], [-1.3, -0.9], [0.2, 2.5]

FUNCTIONS = """negative square reciprocal sqrt exp exp2 expm1 log log2 log10 log1p sin cos tan sinh
cosh tanh arcsin arccos arctan arcsinh arccosh arctanh real imag conj abs angle erf erfc erfcx dawsn
wofz gamma loggamma digamma lambertw"""
OTHERS = [
    *("{z}**2", "{z}**7", "{z}**-3", "{z}**0.5", "{z}**-0.5", "{z}**b", "{z}**{z}", "(1j*a*x)**b"),
    *(
        "(2 + x*x)**{z}",
        "{z}/(b - 2j*x)",
        "x/{z} - {z}/a",
        "where(x > a, {z}, b)",
        "{z}*({z} != 1)",
    ),
    *("jv(0, {z})", "yv(1, {z})", "iv(0, {z})/iv(1, {z})", "kv(2, {z})", "lambertw({z}, -1)"),
    *("sqrt(a*x + b + 0j)", "log(a*x + b + 0j)", "arcsin(a*x + b + 0j)", "tanh(300*{z})"),
]


@pytest.mark.parametrize("text", [f"{name}({{z}})" for name in FUNCTIONS.split()] + OTHERS)
def test_values_and_derivatives(text):
    text = "0*a*b*x + " + text.format(z="(a*x + 1j*(b - x/2))")
    f = eval(f"lambda x, a, b: {text}", dict(SCOPE))
    check(f, X, *POINTS)
    formula, function = mf.Model(text), mf.Model(f)
    for p in POINTS:
        assert_allclose(formula(X, *p), f(X, *p), rtol=1e-11, atol=1e-14)
        assert formula(X, *p).dtype == function(X, *p).dtype
        assert_allclose(formula.jacobian(X, *p), function.jacobian(X, *p), rtol=1e-10, atol=1e-12)


@pytest.mark.parametrize("size", [1e-300, 1e-160, 1e160, 1e300])
def test_extreme_sizes(size):
    z = size * (X + 0.5j)
    for text, expected in {"1/{}": 1 / z, "sqrt({})": np.sqrt(z), "abs({})": abs(z)}.items():
        assert_allclose(mf.Model(text.format("(a*(x + 0.5j))"))(X, size), expected, rtol=1e-14)


def test_a_short_circuit_has_no_impedance():
    assert_allclose(mf.Model("1/(1/r + 1j*x*c)")(X, 0, 1), 0)


def accumulates(x, a, b):
    total = np.zeros_like(x, dtype=complex)
    for k in (1, 2):
        total += a / (k + 1j * b * x)
    total[0] = -4 * b
    return np.sqrt(total)


def scales_a_part(x, a, b):
    y = special.wofz(x + 1j * b).real
    y *= a
    return y


@pytest.mark.parametrize(
    "f",
    [
        *(accumulates, scales_a_part),
        lambda x, a, b: np.sqrt((a * x + b).astype(complex)),
        lambda x, a, b: (a * np.exp(1j * b * x) - np.exp(1j * x)).view(float),
        lambda x, a, b: np.r_[(1 / (a + 1j * x)).real, np.angle(b + 1j * x, deg=True)],
        lambda x, a, b: np.polyval([a, 1, b], 1j * x).conjugate() / np.linalg.norm(a + 1j * x),
    ],
)
def test_arrays_of_complex_values(f):
    check(f, X, *POINTS[::2])


W = np.geomspace(0.01, 1e3, 30)
TRUTH = [2, 5, 0.4]
NOISE = np.random.default_rng(0).normal(0, 0.02, (len(W), 2)) @ [1, 1j]


def relaxation(x, r0, r1, tau):
    return r0 + r1 / (1 + 1j * x * tau)


SOURCES = ["r0 + r1/(1 + 1j*x*tau)", relaxation, lambda x, r0, r1, tau: relaxation(x, r0, r1, tau)]


@pytest.mark.parametrize("model", SOURCES)
def test_a_complex_fit_is_scipys_fit_of_the_stacked_parts(model):
    z, sigma = relaxation(W, *TRUTH) + NOISE, 1 + W / 500

    def residuals(p):
        difference = (relaxation(W, *p) - z) / sigma
        return np.r_[difference.real, difference.imag]

    best = optimize.least_squares(residuals, TRUTH, "3-point", xtol=1e-14, ftol=1e-14, gtol=1e-14)
    fit = mf.fit(model, W, z, sigma=sigma, compile=True)
    assert_allclose(fit.values, best.x, rtol=1e-7)
    assert_allclose(fit.residuals, best.fun, atol=1e-7)
    assert_allclose(fit.jacobian, best.jac, atol=1e-6)
    assert fit.dof == 2 * len(W) - 3
    for result in fit, pickle.loads(pickle.dumps(fit)):
        assert_allclose(result.predict(W[:3]), relaxation(W[:3], *best.x), rtol=1e-7)


@pytest.mark.parametrize("nan_policy", ["raise", "omit"])
@pytest.mark.parametrize("x", [W, np.outer([1, 2, 3], W)])
@pytest.mark.parametrize("model", SOURCES[:2])
def test_a_batch_of_complex_curves(model, x, nan_policy):
    truths = np.outer([1, 2, 0.5], TRUTH)
    z = relaxation(x, *truths.T[..., None])
    if nan_policy == "omit":
        z[1, 7] = np.nan
    fits = mf.fit_many(model, x, z, nan_policy=nan_policy, compile=True)
    assert_allclose(fits.values, truths, rtol=1e-8)


@pytest.mark.parametrize("model", SOURCES[:2])
def test_a_complex_model_of_real_data_is_an_error(model):
    with pytest.raises(ValueError, match="is complex"):
        mf.fit(model, W, W)


def test_a_real_model_may_be_complex_inside():
    w = np.geomspace(1, 1e5, 40)
    fit = mf.fit("abs(gain/(1 + 1j*x*tau)**2)", w, 3 / (1 + (w / 700) ** 2))
    assert_allclose(np.abs(fit.values), [3, 1 / 700], rtol=1e-8)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("a*(1j*x < 1)", "this operator takes real values"),
        ("floor(a + 1j*x)", "'floor' takes real values"),
        ("jv(a, 1j*x)", "only if its order is a whole number"),
        ("lambertw(x, a)", "a whole number as its branch"),
        ("wofz_tail(1, x)", "unknown function"),
    ],
)
def test_what_needs_a_real_value_says_so(text, message):
    with pytest.raises(ValueError, match=message):
        mf.Model(text)


def test_a_constraint_must_be_real():
    with pytest.raises(ValueError, match="complex, but must be real"):
        mf.fit("a*x", X, X, constraints="1j*a >= 0")
