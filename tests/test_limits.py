"""Each stated limit is refused by name, and what lies just inside it works."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import NonlinearConstraint

import manyfit as mf

X = np.linspace(1, 2, 5)


def total(count):
    return " + ".join(f"p{j}" for j in range(count))


def test_the_length_of_a_formula():
    assert mf.Model("a*x".ljust(4_000_000))(2.0, 3.0) == 6
    with pytest.raises(ValueError, match="4000000 bytes"):
        mf.Model("a*x".ljust(4_000_001))


@pytest.mark.parametrize(
    ("before", "after"),
    [("(", ")"), ("abs(", ")"), ("+", ""), ("", "**1"), ("", " if x > 0 else a*x")],
)
def test_nesting(before, after):
    def nested(depth):
        return mf.Model(before * depth + "a*x" + after * depth)

    # A thread other than the main one may have a smaller stack.
    with ThreadPoolExecutor(1) as pool:
        assert pool.submit(nested, 295).result()(2.0, 3.0) == 6
        for depth in (301, 100_000):
            with pytest.raises(ValueError, match="limit is 300 levels"):
                pool.submit(nested, depth).result()


def test_a_long_sum_is_not_nesting():
    model = mf.Model(" + ".join(f"sin(a + {k}*x)" for k in range(20_000)))
    angles = 0.5 + np.arange(20_000) * X[:, None]
    assert model(X, 0.5) == pytest.approx(np.sin(angles).sum(1), abs=1e-8)
    assert model.jacobian(X, 0.5)[:, 0] == pytest.approx(np.cos(angles).sum(1), abs=1e-8)


def test_the_number_of_parameters():
    assert mf.Model(f"x + {total(1000)}")(0.0, *np.ones(1000)) == 1000
    with pytest.raises(ValueError, match="limit is 1000"):
        mf.Model(f"x + {total(1001)}")
    for compile in (None, False):
        with pytest.raises(ValueError, match=r"parameters.*limit.* 1000"):
            mf.least_squares(lambda p: p - 1, p0=np.zeros(1001), compile=compile)


def test_the_number_of_operations():
    factors = "*".join(f"tan(a*{k}.5)" for k in range(2, 240_000))
    with pytest.raises(ValueError, match="too large: the limit is 2000000 operations"):
        mf.Model(f"x*{factors}")


def test_the_number_of_starts():
    with pytest.raises(ValueError, match=r"starts.*limit of 100000000"):
        mf.fit("a*x", X, X, starts=100_000_001)


def test_huge_counts_that_imply_no_memory_are_harmless():
    fit = mf.fit("exp(a*x)", X, np.exp(2 * X), keep=10**30, time_limit=1e300)
    assert fit.params == pytest.approx({"a": 2})


def test_the_memory_of_a_jacobian():
    x = np.linspace(0, 1, 1_100_000)
    with pytest.raises(ValueError, match=rf"Jacobian.*limit of {2**33}"):
        mf.fit(lambda x, *p: p[0] * x, x, x, p0=np.ones(1000), compile=False)


def test_the_memory_of_the_solver():
    spheres = NonlinearConstraint(lambda p: np.full(600, p @ p), 0, 1)
    with pytest.raises(ValueError, match=rf"workspace.*limit of {2**32}"):
        mf.least_squares(lambda p: p, p0=np.zeros(1000), constraints=spheres, compile=False)


TOKENS = [
    *["a", "b", "x", "pi", "0", "1", "1e999", ".5", "1_", "é", "np.", " ", "\0"],
    *["exp(", "where(", "min(", " if ", " else ", " and ", " not "],
    *["**", "//", "<=", "==", *"+-*/^%()<>&|~,="],
]


@settings(max_examples=300)
@given(st.lists(st.sampled_from(TOKENS), max_size=12).map("".join) | st.text(max_size=12))
def test_any_text_is_a_formula_or_a_value_error(text):
    try:
        model = mf.Model(text)
    except ValueError as error:
        assert "column" in str(error)
    else:
        values = np.ones(len(model.names))
        assert model.jacobian(X, *values).shape == (len(X), len(values))
