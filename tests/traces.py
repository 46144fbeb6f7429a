"""Compares compiled traces with the functions that they came from."""

import numpy as np
from numpy.testing import assert_allclose

from manyfit import _core
from manyfit._spec import FunctionSpec
from manyfit._trace import trace_curve


def stacked(values, is_complex):
    values = np.ravel(values)
    return np.r_[values.real, values.imag] if is_complex else values


def compiled(f, x, p):
    """The trace of `f` on `x`, and a function that gives its values and Jacobian."""
    with np.errstate(all="ignore"):
        values = np.asarray(f(np.copy(x), *np.array(p, float)))
    is_complex = np.iscomplexobj(values)
    trace = trace_curve(f, x, len(p), values.size, is_complex)
    program = trace.program([f"p{j}" for j in range(len(p))])
    spec = FunctionSpec(values.size * (1 + is_complex), trace.columns, program)

    def evaluate(point):
        values, jacobian = _core.evaluate(spec, list(point), True)
        assert_allclose(_core.evaluate(spec, list(point), False)[0], values, rtol=1e-14)
        return values, jacobian.reshape(len(values), -1)

    return trace, evaluate, is_complex


def check(f, x, *points, tolerance=1e-11):
    """Checks values against `f`, and derivatives against its differences where those settle."""
    trace, evaluate, is_complex = compiled(f, x, points[0])

    def call(p):
        with np.errstate(all="ignore"):
            return stacked(f(np.copy(x), *p), is_complex).astype(float)

    for p in np.array(points, float):
        expected, (values, jacobian) = call(p), evaluate(p)
        size = np.abs(expected[np.isfinite(expected)]).max(initial=0)
        assert_allclose(values, expected, rtol=tolerance, atol=tolerance * size / 100)
        with np.errstate(all="ignore"):
            fine, coarse = (differences(call, p, h) for h in (1e-4, 2e-4))
            is_smooth = np.isclose(fine, coarse, rtol=1e-8, atol=1e-9 * size) & np.isfinite(fine)
        assert is_smooth.mean() > 0.3 or not np.isfinite(expected).all()
        assert_allclose(jacobian[is_smooth], fine[is_smooth], rtol=1e-6, atol=1e-7 * size)
    return trace


def differences(call, p, h):
    weights = {-2: 1, -1: -8, 1: 8, 2: -1}
    units = np.eye(len(p))
    sums = [sum(w * call(p + k * h * unit) for k, w in weights.items()) for unit in units]
    return np.transpose(sums) / (12 * h)
