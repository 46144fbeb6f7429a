"""lmfit's line shapes, unchanged."""

import functools

import numpy as np
import pytest
from lmfit import lineshapes
from numpy.testing import assert_allclose
from traces import check

import manyfit as mf

X = np.linspace(0.05, 6, 60)


@pytest.mark.parametrize("name", lineshapes.functions)
def test_a_line_shape_compiles(name):
    model = mf.Model(getattr(lineshapes, name))
    p = np.array([2.1, 2.6, 0.8, 1.3, 0.6, 1.1])[: len(model.names)]
    check(model._function, X, p, 1.3 * p[::-1])
    fit = mf.fit(model, X, model(X, *p), p0=1.02 * p, starts=1, compile=True)
    assert_allclose(fit.predict(X), model(X, *p), rtol=1e-6, atol=1e-9)


@pytest.mark.parametrize("form", ["erf", "logistic", "atan"])
def test_the_other_forms_of_a_step(form):
    check(functools.partial(lineshapes.step, form=form), X, [2, 3, 0.5], [2, 3, -0.5])


@pytest.mark.parametrize("unit", [1e-6, 1, 1e4])
@pytest.mark.parametrize("name", ["gaussian", "lorentzian", "voigt", "pvoigt"])
def test_a_guard_on_the_width_does_not_mislead_the_search(name, unit):
    shape, x, truth = getattr(lineshapes, name), (X + 20) * unit, [5 * unit, 24 * unit, 0.2 * unit]
    assert_allclose(mf.fit(shape, x, shape(x, *truth), compile=True).values[:3], truth, rtol=1e-6)
