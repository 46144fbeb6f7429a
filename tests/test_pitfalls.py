"""Kinds of fault that users of other solvers have reported, with formulas and with callbacks."""

import numpy as np
import pytest

import manyfit as mf

approx = pytest.approx


@pytest.fixture(params=["formula", "callback"])
def solver(request):
    """`fit` and `least_squares`, given formulas, run on those or on equal Python functions."""

    def function(arguments, body):
        return eval(f"lambda {arguments}: {body}", dict(vars(np)))

    class Solver:
        def fit(self, formula, x, y, **keywords):
            if request.param == "formula":
                return mf.fit(formula, x, y, **keywords)
            model = function(", ".join(["x", *mf.Model(formula).names]), formula)
            return mf.fit(model, x, y, compile=False, **keywords)

        def least_squares(self, formulas, names, **keywords):
            if request.param == "formula":
                return mf.least_squares(formulas, names=names, **keywords)
            residuals = function(", ".join(names), f"array([{', '.join(formulas)}])")
            return mf.least_squares(lambda p: residuals(*p), names=names, compile=False, **keywords)

    return Solver()


def test_tiny_amplitude(solver):
    x = np.linspace(1, 2, 100)
    y = 1.2e-8 * np.exp(-((x - 1.4) ** 2) / (2 * 0.11**2))
    fit = solver.fit("a*exp(-(x-m)**2/(2*s**2))", x, y, p0=[1.5e-8, 1.6, 0.2], starts=1)
    assert fit.success
    assert np.abs(fit.values) == approx([1.2e-8, 1.4, 0.11], rel=1e-9, abs=0)


@pytest.mark.parametrize("k", [10.0**e for e in range(-8, 9)])
def test_huge_gradient(solver, k):
    fit = solver.least_squares([f"{k}*(p-2)"], ["p"], bounds={"p": (-1, 1)}, p0=[0], starts=1)
    assert fit.success
    assert fit.values[0] == 1


@pytest.mark.parametrize(
    "constraints", [["u+v == 2"] * 2, ["u+v == 2"] * 3, ["u+v == 2", "3*u+3*v == 6"]]
)
def test_redundant_equalities(solver, constraints):
    fit = solver.least_squares(
        ["u-1", "v-2"], ["u", "v"], constraints=constraints, p0=[0, 0], starts=1
    )
    assert fit.success
    assert fit.values == approx([0.5, 1.5], abs=1e-9)
    assert 2 * fit.cost == approx(0.5)


def test_equal_bounds(solver):
    x = np.arange(10.0)
    fit = solver.fit("a + b*x", x, 1 + 2 * x, bounds={"b": (2, 2)}, starts=1)
    assert fit.success
    assert fit.values == approx([1, 2], abs=1e-12)
    assert fit.dof == 9


def test_narrow_types(solver):
    x = np.arange(100, dtype=np.float32)
    fit = solver.fit("a + b*x", x, (2 * x).astype(np.int32), p0=[3, 5], starts=1)
    assert fit.success
    assert fit.values == approx([0, 2], abs=1e-10)


def test_a_parameter_at_zero(solver):
    x = np.linspace(-1, 1, 20)
    fit = solver.fit("a + b*x**2", x, 1 + 0.01 * x**3, p0=[1, 1], starts=1)
    assert fit.success
    assert fit.values == approx([1, 0], abs=1e-9)
    assert list(fit.stderr.values()) == approx([1.5482318e-3, 3.1374885e-3], rel=1e-6)


@pytest.mark.parametrize("seed", range(3))
def test_wrong_side_of_a_ridge(solver, seed):
    x = np.array([15, 25, 35, 45, 55, 65, 75, 85, 95, 125, 175, 225, 275]) / 1000
    y = np.array(
        [56284, 46241, 37367, 30668, 25752, 20815, 17153, 14686, 12502, 8018, 4337, 2601, 1940]
    )
    fit = solver.fit("d + c*x**m", x, y / 1e4, seed=seed)
    assert fit.success
    assert fit.params == approx({"m": -0.348153, "c": 2.165435, "d": -3.465004}, abs=2e-6)
    assert 2 * fit.cost == approx(0.44896302)


@pytest.mark.parametrize("starts", [1, None])
def test_a_start_on_a_maximum(solver, starts):
    fit = solver.least_squares(["sin(p) + 2"], ["p"], p0=[6.5 * np.pi], starts=starts)
    assert fit.success
    assert [2 * minimum.cost for minimum in fit.minima] == approx([1] * len(fit.minima))


@pytest.mark.filterwarnings("ignore::manyfit.FitWarning")
@pytest.mark.parametrize("seed", range(4))
def test_no_finite_optimum(solver, seed):
    y = np.zeros(27)
    y[5] = 0.269
    y[16:] = (
        np.array([7596, 12214, 10450, 7706, 12810, 14404, 14396, 12800, 9350, 7035, 9142]) / 1e4
    )
    fit = solver.fit("b/(1+exp(-(c+d*x)))", np.arange(27.0), y, seed=seed)
    assert fit.params["b"] == approx(1.10307, abs=1e-5)
    assert 2 * fit.cost == approx(0.7138543, abs=1e-7)
    assert fit.undetermined == ("c", "d")
    assert 0 < fit.stderr["b"] < 0.1
    assert sum(minimum.cost < 1.001 * fit.cost for minimum in fit.minima) == 1


def test_infeasible(solver):
    bounds = {"u": (2, None), "v": (0, None)}
    with pytest.warns(mf.FitWarning, match=r"u\+v == 1"):
        fit = solver.least_squares(
            ["u", "v"], ["u", "v"], bounds=bounds, constraints="u+v == 1", starts=1
        )
    assert fit.status is mf.Status.INFEASIBLE
    assert not fit.minima


def test_inconsistent_linearisation(solver):
    fit = solver.least_squares(
        ["u", "v"],
        ["u", "v"],
        bounds=(0, np.inf),
        constraints=["u+v == 2", "u**2 >= 1"],
        p0=[0, 1],
        starts=1,
    )
    assert fit.success
    assert fit.values == approx([1, 1], abs=1e-7)
    assert 2 * fit.cost == approx(2)


@pytest.mark.parametrize(
    ("bound", "start", "answer"), [((None, 0), 10, 0), ((None, 0), 0, 0), ((2, None), -10, 2)]
)
def test_start_on_or_outside_a_bound(solver, bound, start, answer):
    fit = solver.least_squares(["p-1"], ["p"], bounds={"p": bound}, p0=[start], starts=1)
    assert fit.success
    assert fit.values[0] == answer


def test_a_box_narrower_than_a_difference_step():
    def residuals(p):
        assert 0 <= p[0] <= 1e-10
        return p - 5e-11

    for model, compile in [(["p - 5e-11"], None), (residuals, None), (residuals, False)]:
        fit = mf.least_squares(
            model, bounds={"p": (0, 1e-10)}, p0={"p": 0}, starts=1, compile=compile
        )
        assert fit.success
        assert fit.values[0] == approx(5e-11, rel=1e-9, abs=0)
