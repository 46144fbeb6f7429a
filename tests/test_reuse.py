"""A program is reused only where tracing again would give the same."""

import types

import numpy as np
import pytest
from numpy.testing import assert_allclose

import manyfit as mf
from manyfit import _trace

X = np.linspace(0, 4, 9)


def defined(source, **names):
    scope = {"np": np, **names}
    exec(source, scope)
    return scope


def test_a_loop_traces_its_function_once(monkeypatch):
    traces, trace = [], _trace.trace_curve
    monkeypatch.setattr(_trace, "trace_curve", lambda *a, **k: traces.append(a) or trace(*a, **k))
    for k in 1, 2, 3:
        popt, _ = mf.curve_fit(lambda x, a: a * np.tanh(x), X, k * np.tanh(X), [k + 0.5])
        assert_allclose(popt, [k])
    assert len(traces) == 1


CHANGES = {
    "number": ("G = 1", "G", "G = 2"),
    "array": ("G = np.ones(1)", "G[0]", "G[0] = 2"),
    "helper": ("def g(): return 1", "g()", "def g(): return 2"),
    "helper's number": ("G = 1\ndef g(): return G", "g()", "G = 2"),
    "default": ("def g(k=1): return k", "g()", "g.__defaults__ = (2,)"),
    "attribute": ("def g(): pass\ng.k = 1", "g.k", "g.k = 2"),
    "module": ("own.k = 1", "own.k", "own.k = 2"),
    "nested": ("G = 1", "sum(G for _ in range(1))", "G = 2"),
    "closure": ("g = (lambda k: lambda: k)(1)", "g()", "g.__closure__[0].cell_contents = 2"),
    "x": ("", "1", "x *= 2"),
}


@pytest.mark.parametrize("name", CHANGES)
def test_a_change_to_what_a_function_refers_to_is_followed(name):
    before, gain, after = CHANGES[name]
    source = f"{before}\ndef model(x, a): return a * {gain} * x"
    scope = defined(source, x=X.copy(), own=types.ModuleType("own"))
    for change, slope in ("", 6), (after, 3):
        exec(change, scope)
        fit = mf.fit(scope["model"], scope["x"], 6 * X, p0=[1], compile=True)
        assert_allclose(fit.values, [slope])
