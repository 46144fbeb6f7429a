"""Python functions as models: compiled where that changes no answer, and called otherwise."""

import json
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, optimize, special, stats

import manyfit as mf

X = np.linspace(0.1, 4, 40)
NOISE = np.random.default_rng(0).normal(0, 0.01, len(X))
TRUTH = (2.0, 0.7)
Y = 2 * np.exp(-0.7 * X) + NOISE
WINDOW = np.hanning(len(X)) + 1
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}


def decay(x, a, b):
    return a * np.exp(-b * x)


def decay_jacobian(x, a, b):
    return np.column_stack([np.exp(-b * x), -a * x * np.exp(-b * x)])


def by_scipy(residuals, start, **keywords):
    return optimize.least_squares(residuals, start, jac="3-point", **TIGHT, **keywords).x


BEST = by_scipy(lambda p: decay(X, *p) - Y, TRUTH)


def in_place(x, a, b):
    out = np.zeros_like(x)
    out += x
    out *= -b
    np.exp(out, out=out)
    out *= a
    return out


def changes_x(x, a, b):
    x -= 1
    return decay(x, a, b)


def loops(x, *p):
    total = 0
    for k, coefficient in enumerate(p):
        total += decay(x, coefficient, k)
    return total


class Instrument:
    gain = 1.5

    def __call__(self, x, a, b):
        return self.gain * decay(x, a, b)


COMPILED = {
    "in place": in_place,
    "changes x": changes_x,
    "loop and helper": loops,
    "object": Instrument(),
    "method": Instrument().__call__,
    "where": lambda x, a, b: np.where(x < a, b * x, b * a),
    "clip": lambda x, a, b: np.clip(b * x, 0.2, a),
    "sinc": lambda x, a, b: a * np.sinc(b * (x - X[3])),
    "polyval": lambda x, *p: np.polyval(p, x),
    "erf": lambda x, a, b: a * special.erf(b * x) + special.erfc(x / a),
    "expit": lambda x, a, b: special.expit((x - a) / b),
    "captured": lambda x, a, b: decay(x, a, b) * WINDOW,
    "data alone": lambda x, a, b: decay(np.cumsum(special.j0(x)) / x.max(), a, b),
    "masks of data": lambda x, a, b: np.concatenate([a * x[x < 2], np.exp(-b * x[x >= 2])]),
    "comprehension": lambda x, a, b: [decay(t, a, b) for t in x],
    "branch": lambda x, a, b: decay(x, a, b if b > 0 else -2 * b),
    "math": lambda x, a, b: [a * math.exp(-b * t) for t in x],
    "complex": lambda x, a, b: (a / (1 + 1j * b * x)).real,
    "stats": lambda x, a, b: stats.norm.pdf(x, a, b),
    "vectorize": np.vectorize(lambda x, a, b: a * math.exp(-b * x)),
}
CALLED = {
    "zeta": lambda x, a, b: a * special.zeta(2 + abs(b) * x),
    "ode": lambda x, a, b: integrate.odeint(lambda y, t: -b * y, a, x, rtol=1e-12, atol=1e-12)[
        :, 0
    ],
}


@pytest.mark.parametrize("name", [*COMPILED, *CALLED])
def test_a_function_reaches_scipys_minimum(name):
    f = (COMPILED | CALLED)[name]
    y = f(X.copy(), *TRUTH) + NOISE
    fit = mf.fit(f, X, y, p0=[1.8, 0.8], starts=1)
    assert fit.backend == ("compiled" if name in COMPILED else "python")
    assert fit.success
    assert_allclose(fit.values, by_scipy(lambda p: f(X.copy(), *p) - y, TRUTH), rtol=1e-6)
    assert_allclose(fit.predict(X) - y, fit.residuals, atol=1e-12)


@pytest.mark.parametrize("name", CALLED)
def test_insisting_on_compiling_gives_the_reason(name):
    with pytest.raises(ValueError, match=r"compile=True, but the model cannot be compiled: \w+"):
        mf.fit(CALLED[name], X, Y, p0=TRUTH, compile=True)


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    ("x", "f"),
    [
        ((X, WINDOW), lambda x, a, b: decay(x[0], a, b) * x[1]),
        (np.array([X, WINDOW]), lambda x, a, b: decay(x[0], a, b) * x[1]),
        (np.column_stack([X, WINDOW]), lambda x, a, b: decay(x[:, 0], a, b) * x[:, 1]),
        ({"t": X, "w": WINDOW, "n": 1}, lambda x, a, b: decay(x["t"], a, b) * x["w"] * x["n"]),
    ],
)
def test_several_variables(x, f, compile):
    fit = mf.fit(f, x, Y * WINDOW, sigma=WINDOW, compile=compile)
    assert_allclose(fit.values, BEST, rtol=1e-6)


@pytest.mark.parametrize("compile", [True, False])
def test_an_image(compile):
    def spot(grid, a, u, v):
        return a * np.exp(-((grid[0] - u) ** 2) - (grid[1] - v) ** 2)

    grid = np.meshgrid(X[::4], X[::5])
    fit = mf.fit(spot, grid, spot(grid, 3, 1.5, 2), p0=[1, 1, 1], starts=1, compile=compile)
    assert_allclose(fit.values, [3, 1.5, 2], rtol=1e-7)


MATRIX = np.random.default_rng(1).normal(size=(len(X), 2))


def unpacks(p):
    u, v = p
    return np.array([10 * (v - u**2), 1 - u, 0.1 * v])


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "residuals",
    [
        unpacks,
        lambda p: MATRIX @ p - Y,
        lambda p: np.concatenate([decay(X, *p) - Y, 0.1 * p]),
        lambda p: [np.sum(p**2) - 1, sum(p) - 2, p[-1]],
    ],
)
def test_functions_of_the_vector(residuals, compile):
    fit = mf.least_squares(residuals, p0=[1, 1], starts=1, compile=compile)
    assert fit.backend == ("compiled" if compile else "python")
    assert_allclose(fit.values, by_scipy(residuals, [1, 1]), rtol=1e-5)


def test_a_closure_is_traced_afresh():
    gain = np.ones(len(X))
    model = mf.Model(lambda x, a, b: gain * decay(x, a, b))
    first = mf.fit(model, X, Y, compile=True)
    gain *= 2
    assert_allclose(mf.fit(model, X, Y, compile=True).values, first.values / [2, 1], rtol=1e-7)


@pytest.mark.parametrize("error", [1e-7, 1.0, np.nan])
@pytest.mark.parametrize("scale", [1e-170, 1.0, 1e170])
def test_a_trace_that_differs_at_one_point_is_refused(scale, error):
    def two_faced(x, a, b):
        factor = np.ones(len(x))
        factor[7] += 0 if type(a) is np.float64 else error
        return scale * factor * decay(x, a, b)

    with pytest.raises(ValueError, match="its trace gives other values"):
        mf.fit(two_faced, X, Y, p0=TRUTH, compile=True)


def test_a_trace_that_differs_only_at_the_answer_is_dropped():
    def two_faced(x, a, b):
        return decay(x, a, b) * (2 if type(b) is np.float64 and b < 2 else 1)

    fit = mf.fit(two_faced, X, Y, p0=[1, 3])
    assert fit.backend == "python"
    assert_allclose(fit.values, BEST / [2, 1], rtol=1e-6)
    with pytest.raises(ValueError, match="at the answer"):
        mf.fit(two_faced, X, Y, p0=[1, 3], compile=True)


def test_a_trace_that_differs_in_one_narrow_branch_is_refused():
    def two_faced(x, a, b):
        return decay(x, a, b) * (2 if 7.25 < b < 7.26 and type(b) is np.float64 else 1)

    with pytest.raises(ValueError, match="its trace gives other values"):
        mf.fit(two_faced, X, Y, p0=TRUTH, compile=True)
    assert mf.fit(two_faced, X, Y, bounds={"b": (0, 7)}).backend == "compiled"


def test_a_batch_with_its_own_x_checks_each_branch_too():
    def two_faced(x, a, b):
        return decay(x, a, b) * (2 if 7.25 < b < 7.26 and type(b) is np.float64 else 1)

    with pytest.raises(ValueError, match="its trace gives other values"):
        mf.fit_many(two_faced, np.array([X, 2 * X]), np.array([Y, Y]), p0=TRUTH, compile=True)


def test_jac_replaces_differences():
    calls = []

    def counted(x, a, b):
        calls.append((a, b))
        return decay(x, a, b)

    counts = []
    for jac in (decay_jacobian, None):
        calls.clear()
        fit = mf.fit(counted, X, Y, p0=[1, 1], starts=1, jac=jac, compile=False)
        assert_allclose(fit.values, BEST, rtol=1e-6)
        assert_allclose(fit.jacobian, decay_jacobian(X, *fit.values), rtol=1e-6)
        counts.append(len(calls))
    assert 2 * counts[0] < counts[1]


@pytest.mark.parametrize("compile", [None, False])
def test_a_function_is_called_only_within_its_bounds(compile):
    def guarded(x, a, b):
        assert 0 <= a <= 1.5
        assert b >= 0.9
        return decay(x, a, b)

    fit = mf.fit(guarded, X, Y, bounds={"a": (0, 1.5), "b": (0.9, None)}, compile=compile)
    assert fit.params == {"a": 1.5, "b": 0.9}


@pytest.mark.parametrize(
    "rate", [lambda b: 1 / float(b), lambda b: float(b) ** -1, lambda b: math.exp(-math.log(b))]
)
def test_an_undefined_point_of_pythons_arithmetic_is_like_nan(rate):
    fit = mf.fit(lambda x, a, b: decay(x, a, rate(b)), X, Y, starts=[[1, 0], [1, 1]])
    assert_allclose(fit.values, [BEST[0], 1 / BEST[1]], rtol=1e-6)


@pytest.mark.parametrize("name", ["math", "branch"])
def test_overflow_at_trial_points_is_quiet(name):
    with np.errstate(all="raise"):
        fit = mf.fit(COMPILED[name], X, Y, starts=[[1, -1e4], [1, 1e4], [1, 1]], compile=False)
        assert np.geterr()["over"] == "raise"
    # The branch gives two rates the same curve, so either is the answer.
    assert_allclose(fit.predict(X), decay(X, *BEST), rtol=1e-5)


def test_a_function_may_reuse_its_output():
    out = np.empty(len(X))

    def reuses(x, a, b):
        out[:] = decay(x, a, b)
        return out

    assert_allclose(mf.fit(reuses, X, Y, p0=[1, 1], starts=1).values, BEST, rtol=1e-6)


def power(x, a, n):
    return a * x**n


def power_jacobian(x, a, n):
    return np.column_stack([x**n, a * x**n * np.log(x)])


@pytest.mark.parametrize("hold", [{"fixed": {"n": 2}}, {"bounds": {"n": (2, 2)}}])
@pytest.mark.parametrize(
    "how",
    [
        {"model": "a * x**n"},
        {"model": power},
        {"model": power, "compile": False},
        {"model": power, "compile": False, "jac": power_jacobian},
    ],
)
@pytest.mark.parametrize(
    "extra", [{}, {"loss": "huber"}, {"constraints": "a**n <= 100"}, {"sigma": np.eye(40) + 1e-12}]
)
def test_a_fixed_exponent_of_a_negative_base(how, hold, extra):
    x = X - 2
    y = 3 * x**2 + NOISE
    fit = mf.fit(x=x, y=y, **how, **hold, **extra)
    a = x**2 @ y / np.sum(x**4)
    variance = np.sum((a * x**2 - y) ** 2) / (len(x) - 1) / np.sum(x**4)
    assert fit.success
    assert_allclose(fit.values, [a, 2], rtol=1e-8)
    assert_allclose(fit.covariance, [[variance, 0], [0, 0]], rtol=1e-5)
    assert "nan" not in fit.summary()


# Random expressions. One text serves as the formula and as the body of the function.

NUMPY = vars(np) | {"erf": special.erf, "erfc": special.erfc}
UNARY = [
    *(f"{name}({{}})" for name in ("sin", "cos", "tanh", "arctan", "arcsinh", "erf", "erfc")),
    *(f"{name}(sin({{}}))" for name in ("exp", "expm1", "tan", "sinh", "cosh")),
    *(f"{name}(2 + cos({{}}))" for name in ("log", "log2", "log10", "log1p", "sqrt", "arccosh")),
    *(f"{name}(sin({{}}) / 2)" for name in ("arcsin", "arccos", "arctanh")),
    *("(-{})", "({})**2", "({})**3", "(2 + sin({}))**-1.5"),
]
BINARY = ["({} + {})", "({} - {})", "({} * {})", "({} / (2 + sin({})))", "(2 + sin({}))**cos({})"]
# These have no complex extension in NumPy, or have kinks.
REAL_ONLY = [
    *("abs({0})", "cbrt({0})", "sign({0}) * {1}", "hypot({0}, {1})", "arctan2({0}, {1})"),
    *("minimum({0}, {1})", "maximum({0}, {1})", "where({0} < 0.61, {1}, -{0})"),
]
ROWS = np.linspace(-1.9, 2.3, 11)
POINTS = st.integers(0, 1000).map(lambda seed: np.random.default_rng(seed).uniform(-2, 2, 3))


def expressions(templates):
    def extend(inner):
        return st.builds(str.format, st.sampled_from(templates), inner, inner)

    leaves = st.sampled_from(["a", "b", "c", "x", "(a*x)", "(x - b)", "0.5", "3"])
    # The sum names every parameter, and in order.
    return st.recursive(leaves, extend, max_leaves=10).map("a + b*x + c*x*x + {}".format)


def check_values_and_derivatives(text, p):
    f = eval(f"lambda x, a, b, c: {text}", dict(NUMPY))
    expected = f(ROWS, *p)
    # With every parameter fixed, a fit reports the traced program's values.
    traced = mf.fit(f, ROWS, 0 * ROWS, fixed=dict(zip("abc", p, strict=True)), compile=True)
    for values in (mf.Model(text)(ROWS, *p), traced.residuals):
        assert_allclose(values, expected, rtol=1e-11, atol=1e-11)
    return f, [mf.Model(model).jacobian(ROWS, *p) for model in (text, f)]


@settings(max_examples=200)
@given(expressions(UNARY + 4 * BINARY), POINTS)
def test_smooth_expressions_against_the_complex_step(text, p):
    f, jacobians = check_values_and_derivatives(text, p)
    expected = np.transpose([f(ROWS + 0j, *(p + step)).imag / 1e-30 for step in 1e-30j * np.eye(3)])
    for jacobian in jacobians:
        assert_allclose(jacobian, expected, rtol=1e-10, atol=1e-10)


@settings(max_examples=150)
@given(expressions(UNARY[:3] + BINARY + REAL_ONLY), POINTS)
def test_kinked_expressions_against_differences(text, p):
    f, jacobians = check_values_and_derivatives(text, p)

    def differences(h):
        weights = {-2: 1, -1: -8, 1: 8, 2: -1}
        sums = [sum(w * f(ROWS, *(p + k * h * e)) for k, w in weights.items()) for e in np.eye(3)]
        return np.transpose(sums) / (12 * h)

    expected = differences(1e-4)
    is_smooth = np.isclose(expected, differences(2e-4), rtol=1e-8, atol=1e-8)
    assume(is_smooth.mean() > 0.5)
    for jacobian in jacobians:
        assert_allclose(jacobian[is_smooth], expected[is_smooth], rtol=1e-6, atol=1e-6)


NIST = """Bennett5 BoxBOD Chwirut1 Chwirut2 DanWood ENSO Eckerle4 Gauss1 Gauss2 Gauss3 Hahn1 Kirby2
Lanczos1 Lanczos2 Lanczos3 MGH09 MGH10 MGH17 Misra1a Misra1b Misra1c Misra1d Nelson Rat42 Rat43
Roszman1 Thurber"""


@pytest.mark.parametrize("name", NIST.split())
def test_nist_functions_match_their_formulas(shared, name):
    folder = shared / "reference" / "nist"
    formula = json.loads((folder / "models.json").read_text())[name]
    lines = (folder / f"{name}.dat").read_text().splitlines()
    rows = [line.split() for line in lines[40:60] if line.split()[1:2] == ["="]]
    start, certified = ({row[0]: float(row[k]) for row in rows} for k in (3, 4))
    y, *columns = np.loadtxt(lines[60:]).T
    x, body = columns[0], formula
    if name == "Nelson":
        x, y = {"x1": columns[0], "x2": columns[1]}, np.log(y)
        body = formula.replace("x1", "x['x1']").replace("x2", "x['x2']")
    f = eval(f"lambda x, {', '.join(start)}: {body}", NUMPY | {"atan": np.arctan})

    traced, written = (mf.fit(model, x, y, p0=start, compile=True) for model in (f, formula))
    assert traced.backend == "compiled"
    assert traced.success
    assert traced.params == pytest.approx(written.params, rel=1e-6, abs=0)
    assert traced.params == pytest.approx(certified, rel=1e-6, abs=0)
