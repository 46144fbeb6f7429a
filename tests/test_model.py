"""`Model`: its names, values and derivatives, and its life outside one fit."""

import functools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import manyfit as mf

X = np.linspace(0, 3, 12)


def decay(x, amp, tau):
    return amp * np.exp(-x / tau)


def branching(x, amp, tau):
    return decay(x, amp, tau if tau > 0 else math.inf)


SOURCES = ["amp * exp(-x / tau)", decay, branching]


@pytest.mark.parametrize("source", SOURCES)
@pytest.mark.parametrize("x", [X, X.reshape(3, 4), X.reshape(3, 4).T, [1, 2], 1.5, X[:1], X[:0]])
def test_values_and_derivatives_take_the_shape_of_x(source, x):
    model, t = mf.Model(source), np.asarray(x, float)
    assert model.names == ("amp", "tau")
    assert_allclose(model(x, 2, tau=0.5), decay(t, 2, 0.5), rtol=1e-14, strict=True)
    expected = np.stack([decay(t, 1, 0.5), decay(t, 2, 0.5) * t / 0.25], axis=-1)
    rtol = 1e-6 if source is branching else 1e-14
    assert_allclose(model.jacobian(x, 2, 0.5), expected, rtol=rtol, strict=True)


@pytest.mark.parametrize("x", [{"t": X, "u": 2.0}, pd.DataFrame({"u": 2, "t": X, "note": "a"})])
def test_named_variables(x):
    for model in (mf.Model("a*t + b*u", variables=["t", "u"]), mf.Model("a*t + b*u")):
        assert_allclose(model(x, 3, 4), 3 * X + 8)
        assert mf.fit(model, x, 3 * X + 8).params == pytest.approx({"a": 3, "b": 4})


def logged(function):
    @functools.wraps(function)
    def wrapper(*args):
        return function(*args)

    return wrapper


class Sensor:
    def response(self, x, gain, offset=0.0):
        return gain * x + offset


@pytest.mark.parametrize(
    ("function", "p0", "names"),
    [
        (logged(decay), None, "amp tau"),
        (functools.partial(decay, tau=2), None, "amp"),
        (Sensor().response, None, "gain offset"),
        (Sensor().response, [1], "gain"),
        (lambda x, a, /, b, *, k=1: a * x + b * k, None, "a b"),
        (lambda x, a, *c, k=1, **_: a * x + c[0] * k, [1, 1], "a c0"),
        (lambda *args: args[0] * args[1], [1], "args0"),
        (lambda x=0, a=1, b=2: a * x + b, [1], "a"),
    ],
)
def test_names_come_from_the_signature(function, p0, names):
    assert mf.fit(function, X, decay(X, 2, 3), p0=p0, starts=1).names == tuple(names.split())


def test_names_for_star_parameters():
    model = mf.Model(lambda x, *p: np.polyval(p, x), names=["slope", "level"])
    assert mf.fit(model, X, 2 * X + 1).params == pytest.approx({"slope": 2, "level": 1})


@pytest.mark.parametrize("source", [*SOURCES, lambda x, amp, tau: decay(x, amp, tau)])
def test_a_pickled_model_evaluates_and_fits(source):
    model = pickle.loads(pickle.dumps(mf.Model(source)))
    assert_allclose(model(X, 2, 0.5), decay(X, 2, 0.5), rtol=1e-14)
    assert mf.fit(model, X, decay(X, 2, 0.5)).params == pytest.approx({"amp": 2, "tau": 0.5})


def test_the_terms_of_a_sum():
    terms = mf.Model("a*exp(-x/tau) - b*x + c")._terms(X, [2, 0.5, 3, 4])
    assert [names for names, _ in terms] == [("a", "tau"), ("b",), ("c",)]
    assert_allclose([term for _, term in terms], [decay(X, 2, 0.5), -3 * X, 4 + 0 * X], rtol=1e-14)


def test_pi_may_be_written_in_greek():
    assert mf.Model("a*π*x")(1.0, 2) == 2 * np.pi


@pytest.mark.parametrize(
    ("text", "cause"), [("k*Temp C", "cannot name the column 'Temp C'"), ("exp(-0,5*k)", "decimal")]
)
def test_a_syntax_error_names_its_likely_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        mf.Model(text, variables=["Temp C"])


def test_a_model_that_cannot_be_pickled_says_why():
    with pytest.raises(pickle.PicklingError, match="top of a module"):
        pickle.dumps(mf.Model(lambda x, a: int(a) * x))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: mf.Model(decay)(X, 1), r"takes 2 parameters \(amp, tau\)"),
        (lambda: mf.Model(decay)(X, 1, 2, tau=3), "takes 2 parameters"),
        (lambda: mf.Model(decay)(X, 1, [2, 3]), "tau must be one number"),
        (lambda: mf.Model("a*x", names=["a"]), "names is for functions"),
        (lambda: mf.Model(decay, names=["a", "a"]), "each parameter once"),
        (lambda: mf.Model("a*t*u", variables=["t", "u"])({"t": X}, 1), "lacks 'u'"),
    ],
)
def test_misuse_is_named(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()
