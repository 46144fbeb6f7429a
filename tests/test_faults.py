"""A function that works at p0 is not broken by the points that the search chooses."""

import math
import subprocess
import sys
import threading
import time
import warnings
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, linalg, optimize

import manyfit as mf
from manyfit._compile import guard

X = np.linspace(0.1, 4, 20)
TRUTH, P0 = (2.0, 0.7), [1.8, 0.8]
Y = 2 * np.exp(-0.7 * X)
FAR = [P0, [1, 50], [1, -30], [3, 9]]


def decay(x, a, b):
    return a * np.exp(-b * x)


def unless_far(misbehave):
    return lambda x, a, b: decay(x, a, b) if 0.3 < b < 1.5 else misbehave()


def raising(error):
    def misbehave():
        raise error

    return misbehave


def asserting(x, a, b):
    assert 0.3 < b < 1.5
    return decay(x, a, b)


GRID = np.linspace(0, 5, 2001)
TABLE = interpolate.RegularGridInterpolator([GRID], np.exp(-GRID), method="cubic")
FAILING = {
    "assertion": asserting,
    "table": lambda x, a, b: a * TABLE((b * x)[:, None]),
    "index": lambda x, a, b: decay(x, a, b) * [1, 1][int(abs(b))],
    "factorisation": lambda x, a, b: (
        decay(x, a, b) * np.sign(linalg.cholesky([[2 - abs(b)]])[0, 0])
    ),
    "root": lambda x, a, b: decay(x, a, optimize.brentq(lambda u: u - b, 0, 2, xtol=1e-15)),
    "no convergence": unless_far(lambda: optimize.newton(lambda u: u * u + 1, 0.5, maxiter=3)),
    "allocation": unless_far(lambda: np.empty(2**55)),
    "short": unless_far(lambda: X[:3]),
    "none": unless_far(lambda: None),
    "complex": unless_far(lambda: 1j * X),
    "integer": unless_far(lambda: int(math.inf)),
}


@pytest.mark.parametrize("name", FAILING)
def test_a_numerical_error_far_from_p0_marks_the_point_as_undefined(name):
    fit = mf.fit(FAILING[name], X, Y, p0=P0, starts=FAR, compile=False)
    assert fit.success and "was taken to be undefined" in fit.message
    assert_allclose(fit.values, TRUTH, rtol=1e-4)


@pytest.mark.parametrize("name", ["assertion", "table"])
def test_every_entry_point_survives_such_errors(name):
    f = FAILING[name]
    assert_allclose(mf.curve_fit(f, X, Y, P0)[0], TRUTH, rtol=1e-4)
    assert_allclose(mf.fit_many(f, X, [Y, Y], p0=P0).values, [TRUTH] * 2, rtol=1e-4)
    assert_allclose(mf.least_squares(lambda p: f(X, *p) - Y, p0=P0).values, TRUTH, rtol=1e-4)
    limit = {"type": "ineq", "fun": lambda p: 9 - f(X, *p)[0]}
    assert_allclose(mf.fit(decay, X, Y, p0=P0, constraints=limit).values, TRUTH, rtol=1e-4)


class Mine(ValueError):
    pass


@pytest.mark.parametrize("kind", [Mine, KeyError, NameError, TypeError, NotImplementedError])
def test_other_errors_reach_the_caller_from_any_point(kind):
    error = kind("from the model")
    with pytest.raises(kind) as caught:
        mf.fit(unless_far(raising(error)), X, Y, p0=P0, starts=FAR)
    assert caught.value is error
    if sys.version_info >= (3, 11):
        assert "manyfit called the model at [" in error.__notes__[0]


@pytest.mark.parametrize("compile", [None, False])
@pytest.mark.parametrize("kind", [ValueError, ZeroDivisionError, AssertionError])
def test_an_error_at_p0_reaches_the_caller(kind, compile):
    with pytest.raises(kind, match="from the model"):
        mf.fit(unless_far(raising(kind("from the model"))), X, Y, p0=[1, 2], compile=compile)


@pytest.mark.parametrize("rate", [lambda b: 1 / float(b), math.log, lambda b: math.exp(1e3 - b)])
def test_pythons_arithmetic_is_like_numpys_even_at_p0(rate):
    def model(x, a, b):
        return decay(x, a, b) if b else rate(b)

    fit = mf.fit(model, X, Y, p0=[1, 0], bounds=(0, 9), compile=False)
    assert_allclose(fit.values, TRUTH, rtol=1e-6)


@pytest.mark.parametrize(
    "call",
    [
        lambda f: mf.fit(f, X, Y),
        lambda f: mf.fit_many(f, X, [Y]),
        lambda f: mf.fit_many(f, np.array([X]), [Y]),
        lambda f: mf.least_squares(lambda p: f(X, *p), names="a b"),
        lambda f: mf.fit(decay, X, Y, jac=f, compile=False),
    ],
)
def test_an_error_that_occurs_everywhere_reaches_the_caller(call):
    with pytest.raises(ValueError, match="could not be broadcast"):
        call(lambda x, a, b: decay(x, a, b) + np.ones(3))


ENTRIES = [mf.fit, mf.fit_many, lambda *data: mf.fit_many(*data, by=np.zeros(len(X)))]


@pytest.mark.parametrize("entry", ENTRIES)
@pytest.mark.parametrize(
    ("model", "x", "message"),
    [
        (decay, pd.DataFrame({"t": X, "y": Y}), r"\(20, 2\).*whole table.*pass that column"),
        (lambda x, a, b: decay(x, a, b)[1:], X, r"\(19,\).*length of x"),
        (lambda x, a, b: decay(x, a, b) + np.ones(3), X, "could not be broadcast"),
        (lambda x, a, b: a if x.t > 1 else b, pd.DataFrame({"t": X}), "ambiguous"),
    ],
)
def test_a_wrong_shape_everywhere_is_reported_after_few_calls(entry, model, x, message):
    calls = []
    with pytest.raises(ValueError, match=message):
        entry(lambda x, a, b: calls.append(None) or model(x, a, b), x, Y)
    assert len(calls) < 500


@pytest.mark.skipif(sys.version_info < (3, 11), reason="exceptions have no notes")
@pytest.mark.parametrize("entry", ENTRIES)
def test_an_error_on_a_table_says_to_pass_the_column(entry):
    with pytest.raises(TypeError) as caught:
        entry(decay, pd.DataFrame({"t": X, "well": "A"}), Y)
    assert "whole table: if it takes one variable, pass that column" in caught.value.__notes__[0]


def test_a_narrow_domain_is_still_searched_for():
    calls = []

    def late(x, a, b):
        calls.append(None)
        if len(calls) < 200:
            raise ValueError("out of range")
        return decay(x, a, b)

    assert_allclose(mf.fit(late, X, Y, compile=False).values, TRUTH, rtol=1e-6)


@pytest.mark.parametrize("entry", [mf.fit, mf.fit_many])
def test_arithmetic_on_a_table_of_one_column_is_compiled(entry):
    fit = entry(decay, pd.DataFrame({"t": X}), Y)
    assert fit.backend == "compiled"
    assert_allclose(fit.values, TRUTH)


@pytest.mark.parametrize("number", [lambda b: b, float])
def test_a_function_that_indexes_a_table_of_one_column_gets_the_table(number):
    # On the column, x[0] would be a number.
    fit = mf.fit(lambda x, a, b: decay(x[0], a, number(b)), pd.DataFrame(X), Y, p0=P0, starts=1)
    assert_allclose(fit.values, TRUTH, rtol=1e-6)


def test_warnings_are_quiet_far_from_p0_and_on_this_thread_alone():
    def model(x, a, b):
        warnings.warn(f"at {a}", integrate.IntegrationWarning, stacklevel=1)
        if b == 50:
            other = threading.Thread(target=warnings.warn, args=["elsewhere"])
            other.start()
            other.join()
        return decay(x, a, b)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filters = list(warnings.filters)
        mf.fit(model, X, Y, p0=P0, starts=[[1, 50], [1, 1]], compile=False)
        assert warnings.filters == filters
    assert {str(warning.message) for warning in caught} == {"at 1.8", "elsewhere"}


@pytest.fixture
def impatient(monkeypatch):
    monkeypatch.setattr(guard, "_OVERDUE_FLOOR", 0.03)
    monkeypatch.setattr(guard, "_BUDGET", 3)


def spinning():
    while True:
        try:
            sum(range(100))
        except Exception:
            continue


def polling():
    while True:
        time.sleep(0.001)


def stiff():
    integrate.solve_ivp(lambda t, u: -1e12 * (u - np.cos(t)), (0, 9), [0.0])


@pytest.mark.usefixtures("impatient")
@pytest.mark.parametrize("hang", [spinning, polling, stiff])
def test_a_call_that_never_returns_is_given_up(hang):
    threads = threading.active_count()
    fit = mf.fit(unless_far(hang), X, Y, p0=P0, starts=FAR[:2], compile=False)
    assert fit.success and "did not return in time" in fit.message
    assert_allclose(fit.values, TRUTH, rtol=1e-6)
    assert threading.active_count() == threads


@pytest.mark.usefixtures("impatient")
def test_a_search_that_hangs_everywhere_else_gives_way_to_p0_in_any_thread():
    with ThreadPoolExecutor(2) as pool:
        call = lambda _: mf.fit(unless_far(spinning), X, Y, p0=P0, compile=False)  # noqa: E731
        for fit in pool.map(call, range(2)):
            assert fit.success and "cut short" in fit.message
            assert_allclose(fit.values, TRUTH, rtol=1e-6)


@pytest.mark.usefixtures("impatient")
def test_an_import_is_never_interrupted(tmp_path, monkeypatch):
    source = "import time\nend = time.thread_time() + 0.1\nwhile time.thread_time() < end: pass"
    (tmp_path / "slow_to_import.py").write_text(source)
    monkeypatch.syspath_prepend(tmp_path)
    model = unless_far(lambda: __import__("slow_to_import") and X)
    assert mf.fit(model, X, Y, p0=P0, starts=FAR[:2], compile=False).success
    assert sys.modules.pop("slow_to_import")


@pytest.mark.usefixtures("impatient")
def test_a_batch_that_hangs_far_from_p0_says_so():
    with pytest.warns(mf.FitWarning, match="from p0 alone"):
        fits = mf.fit_many(unless_far(spinning), X, [Y, Y], p0=P0, compile=False)
    assert_allclose(fits.values, [TRUTH] * 2, rtol=1e-6)


@pytest.mark.skipif(sys.platform != "linux", reason="it limits the address space")
def test_a_fit_too_large_for_the_memory_raises_memory_error():
    program = """
import resource, numpy as np, pytest, manyfit as mf
size = int(open("/proc/self/statm").read().split()[0]) * resource.getpagesize() + (1 << 29)
resource.setrlimit(resource.RLIMIT_AS, (size, size))
x, one = np.linspace(0, 1, 400_000), {"starts": 1, "threads": 1}
for entry in mf.fit, mf.fit_many:
    with pytest.raises(MemoryError):
        entry(lambda x, *p: p[0] * x, x, x, p0=np.ones(300), compile=False, **one)
squares = [f"p{j}**2 <= 2" for j in range(300)]
try:
    mf.least_squares([f"p{j} - 1" for j in range(600)], constraints=squares, time_limit=0, **one)
except MemoryError:
    pass
"""
    subprocess.run([sys.executable, "-c", program], check=True, timeout=60)
