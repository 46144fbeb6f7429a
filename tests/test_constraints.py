"""Every way to write a constraint leads to the same closed-form answer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, sparse
from scipy.optimize import LinearConstraint, NonlinearConstraint

import manyfit as mf

TARGET = np.array([3.0, 4.0])


def nearest(constraints, **keywords):
    """The feasible point nearest to TARGET."""
    return mf.least_squares(
        lambda p: p - TARGET, names=["u", "v"], constraints=constraints, **keywords
    )


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "constraints",
    [
        "u + v <= 1",
        LinearConstraint([1, 1], ub=1),
        LinearConstraint([[1, 1], [1, -1]], [1, -5], [1, 5]),
        LinearConstraint(sparse.csr_array([[1.0, 1.0]]), -1, 1),
        NonlinearConstraint(lambda p: np.ones((1, 2)) @ p + 2, -np.inf, 3),
        {"type": "ineq", "fun": lambda p: 1 - p.sum()},
        {"type": "eq", "fun": lambda p, k: p[0] + p[1] - k, "args": (1,)},
        {"type": "eq", "fun": lambda p, k: sum(p) - k, "jac": lambda p, k: [1, 1], "args": [1]},
        ("u <= 5", LinearConstraint([1, 1], ub=1), {"type": "ineq", "fun": lambda p: p[1]}),
    ],
)
def test_a_half_plane(constraints, compile):
    fit = nearest(constraints, compile=compile)
    assert fit.success
    assert_allclose(fit.values, [0, 1], atol=1e-7)
    assert [abs(fit.multipliers[label]) for label in fit.active] == [pytest.approx(3, rel=1e-6)]


@pytest.mark.parametrize("compile", [True, False])
@pytest.mark.parametrize(
    "constraints",
    [
        "u**2 + v**2 <= 1",
        NonlinearConstraint(lambda p: p @ p, 0, 1),
        NonlinearConstraint(lambda p: p @ p, 1, 1, jac=lambda p: 2 * p),
        NonlinearConstraint(np.linalg.norm, -np.inf, 1, jac="3-point"),
        NonlinearConstraint(lambda p: [p @ p, p[0] * p[1]], -np.inf, [1, 9]),
        NonlinearConstraint(lambda p: p @ p, 0, 1, jac=lambda p: sparse.csr_array([2 * p])),
        {"type": "ineq", "fun": lambda p: 1 - np.sum(p**2), "jac": lambda p: -2 * p[None]},
        [{"type": "ineq", "fun": lambda p: np.concatenate([p, [1 - p @ p]])}],
    ],
)
def test_a_disc(constraints, compile):
    fit = nearest(constraints, compile=compile)
    assert fit.success
    assert fit.backend == ("compiled" if compile else "python")
    assert_allclose(fit.values, TARGET / 5, rtol=1e-6)


def test_a_constraint_that_cannot_be_traced_is_called():
    disc = NonlinearConstraint(lambda p: integrate.quad(np.ones_like, 0, np.hypot(*p))[0], 0, 1)
    fit = nearest(disc)
    assert fit.backend == "python"
    assert_allclose(fit.values, TARGET / 5, rtol=1e-6)
    with pytest.raises(ValueError, match=r"constraints\[0\] cannot be compiled"):
        nearest(disc, compile=True)


@pytest.mark.parametrize("power", [1, 3])
def test_a_trace_that_differs_only_at_the_answer_is_dropped(power):
    def two_faced(p):
        excess = max(p[0] - 1, 0) ** 2 if type(p) is np.ndarray else 0
        return (p[0] if power == 1 else p[0] ** power) + excess

    fit = nearest(NonlinearConstraint(two_faced, -np.inf, 2**power + 1), p0=[0.5, 0.5])
    assert fit.backend == "python"
    assert_allclose(fit.values, [2, 4], rtol=1e-6)


def test_columns_include_fixed_parameters():
    constraints = [LinearConstraint([1, 1], ub=1), NonlinearConstraint(np.prod, -9, 9)]
    assert_allclose(nearest(constraints, fixed={"u": 2}).values, [2, -1])


@pytest.mark.parametrize("half_plane", ["u + v <= 1", LinearConstraint([1, 1], ub=1)])
def test_functions_are_called_only_where_linear_constraints_hold(half_plane):
    def guarded(p):
        assert p.sum() <= 1 + 1e-6
        return p - TARGET

    constraints = [NonlinearConstraint(lambda p: guarded(p) ** 2, 0, 100), half_plane]
    fit = mf.least_squares(guarded, names="u v", constraints=constraints, p0=[5, 5])
    assert_allclose(fit.values, [0, 1], atol=1e-6)


@pytest.mark.parametrize("entry", [mf.fit, mf.curve_fit])
@pytest.mark.parametrize("model", ["u + v*x", lambda x, u, v: u + v * x])
def test_constraints_on_a_curve(entry, model):
    x = np.array([-1.0, -1.0, 1.0, 1.0])
    disc = NonlinearConstraint(lambda p: p @ p, 0, 1)
    result = entry(model, x, 3 + 4 * x, constraints=iter([disc]))
    assert_allclose(result.values if entry is mf.fit else result[0], TARGET / 5, rtol=1e-6)


@pytest.mark.parametrize("compile", [None, False])
def test_contradictory_constraints_are_a_status(compile):
    constraints = ["u >= 1", "u <= 0", NonlinearConstraint(lambda p: p**2, 0, [1, 2])]
    with pytest.warns(mf.FitWarning):
        assert nearest(constraints, compile=compile).status is mf.Status.INFEASIBLE


def test_keep_feasible_is_not_ignored_silently():
    with pytest.warns(UserWarning, match=r"constraints\[0\].keep_feasible"):
        nearest(NonlinearConstraint(lambda p: p @ p, 0, 1, keep_feasible=True))


@pytest.mark.parametrize(
    ("constraints", "message"),
    [
        (LinearConstraint([1, 1, 1], 0, 1), r"constraints\[0\].A has shape \(1, 3\)"),
        (LinearConstraint([1, np.nan], 0, 1), r"constraints\[0\]"),
        (LinearConstraint([1, 1], 2, 1), r"constraints\[0\]"),
        (NonlinearConstraint(np.prod, 2, 1), r"constraints\[0\]"),
        (NonlinearConstraint(np.prod, np.nan, 1), r"constraints\[0\]"),
        (NonlinearConstraint(np.sin, [0, 0, 0], 1), "has 2 values, but 3 limits"),
        (["u > 0", {"type": "less", "fun": sum}], r"constraints\[1\] needs a 'type'"),
        ({"type": "eq", "fun": lambda p: None}, r"constraints\[0\] returns is None"),
        ({"type": "ineq", "fun": lambda p: p[0] < 1}, r"constraints\[0\] returns True or False"),
        (lambda p: p[0], r"constraints\[0\] is <function.*NonlinearConstraint"),
    ],
)
def test_a_bad_constraint_is_named(constraints, message):
    with pytest.raises((ValueError, TypeError), match=message):
        nearest(constraints)
