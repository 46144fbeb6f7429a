"""Derivative Level and Verify Level."""

import numpy as np
import pytest
from nag_cases import (
    HS57,
    INF,
    PUBLISHED_X,
    ROSENBROCK,
    callback,
    example_c,
    example_cjac,
    example_f,
    example_fjac,
    failure,
    nearest,
    printed,
    solve,
    spied,
)
from numpy.testing import assert_allclose

NAN = np.nan
START = [[0.45, 0.7]]


@pytest.mark.parametrize("level", range(4))
@pytest.mark.parametrize("known", [[NAN, NAN], [1, NAN], [NAN, 1]])
def test_unassigned_elements_are_differenced(level, known):
    problem = HS57 | {
        "objfun": callback(example_f, lambda x: example_fjac(x) * (1 if level & 1 else known)),
        "confun": callback(example_c, lambda x: example_cjac(x) * (1 if level & 2 else known)),
    }
    problem, calls = spied(problem)
    result = solve(problem, f"Derivative Level = {level}", starts=[[0.4, 0]])
    x = result.x[:, 0]
    assert_allclose(x, PUBLISHED_X, atol=2e-6)
    # Forward differences would leave errors near 1e-8.
    assert_allclose(result.fjac[..., 0], example_fjac(x), atol=1e-9, rtol=0)
    assert_allclose(result.cjac[..., 0], example_cjac(x), atol=1e-9, rtol=0)
    assert all(call.x[0] >= 0.4 for call in calls)
    for name, is_complete in ("objfun", level & 1), ("confun", level & 2):
        marked = [np.isnan(call.on_entry).all() for call in calls if call.name == name]
        assert marked[0] and all(marked) != bool(is_complete)


def test_only_the_rows_with_a_missing_element_are_asked_for():
    def values(x):
        return [x[0], x[1] ** 3, x[0] + x[1]]

    function = callback(values, lambda x: [[1, 0], [0, NAN], [1, 1]])
    limits = {"bl": [0, 0, -9, -9, -9], "bu": [9] * 5}
    problem, calls = spied({"y": [1, 8, 3], "objfun": function, "ncnln": 3, "confun": function})
    assert_allclose(solve(problem, "Derivative Level = 0", **limits).x[:, 0], [1, 2])
    needs = {(call.mode, *np.atleast_1d(call.need)) for call in calls}
    assert {need for need in needs if need[1:] not in [(-1,), (1, 1, 1)]} >= {(0, 2), (0, 0, 1, 0)}


def test_constant_elements_set_once_last_through_the_local_solve():
    def function(mode, need, x, jacobian, nstate):
        if nstate:
            assert np.isnan(jacobian).all()
        if mode and nstate:
            jacobian[:] = [[0, 10], [1, 0]]
        if mode:
            jacobian[0, 0] = -20 * x[0]
        return [10 * (x[1] - x[0] ** 2), x[0]]

    constrained = {"ncnln": 2, "bl": [-2, -2, -99, -99], "bu": [2, 2, 99, 0.5]}
    once, calls = spied(ROSENBROCK | constrained | {"objfun": function, "confun": function})
    always, expected = spied(ROSENBROCK | constrained | {"confun": ROSENBROCK["objfun"]})
    result = solve(once, npts=3)
    solve(always, npts=3)
    assert len(calls) == len(expected)
    assert_allclose(result.x[:, 0], [0.5, 0.25])
    for jacobian in result.fjac, result.cjac:
        assert_allclose(jacobian[..., 0], [[-10, 10], [1, 0]])


def test_constant_columns_are_detected():
    problem, calls = spied(
        ROSENBROCK | {"objfun": callback(lambda x: [10 * (x[1] - x[0] ** 2), x[0]])}
    )
    solve(problem, "Derivative Level = 0", starts=[[-1.2, 1]])
    moves = np.zeros(2)
    for call in calls:
        if call.mode:
            base = call.x
        elif np.count_nonzero(call.x != base) == 1:
            moves += call.x != base
    assert moves[1] < 0.75 * moves[0]


def test_differences_stay_inside_a_narrow_box():
    problem, calls = spied(nearest([5e-11], [0], [1e-10], objfun=callback(lambda x: x)))
    assert_allclose(solve(problem, "Derivative Level = 0", starts=[[0]]).x, 5e-11)
    assert all(0 <= call.x[0] <= 1e-10 for call in calls)


def test_given_intervals_are_used():
    problem, calls = spied(nearest([1], [-INF], [INF], objfun=callback(lambda x: x)))
    options = "Derivative Level = 0", "Difference Interval = 1e-3", "Central Diff = 1e-2"
    solve(problem, *options, starts=[[3]])
    for expected in 3.004, 1.02, 0.98:
        assert any(call.x[0] == pytest.approx(expected, abs=1e-9) for call in calls)


def spoilt(jacobian, row, column):
    def wrong(x):
        result = jacobian(x)
        result[row, column] *= -3
        return result

    return wrong


BAD_OBJECTIVE = HS57 | {"objfun": callback(example_f, spoilt(example_fjac, 4, 1))}
BAD_CONSTRAINT = HS57 | {"confun": callback(example_c, spoilt(example_cjac, 0, 1))}


def is_rejected(problem, *options, starts=START):
    """Whether the run ends with IFAIL = 7, and not at the first iteration."""
    with pytest.raises(ValueError) as caught:
        solve(problem, "Iters = 0", *options, starts=starts)
    return {7: True, 4: False}[caught.value.errno]


@pytest.mark.parametrize("level", [-1, 0, 1, 2, 3, 10, 11, 12, 13])
def test_each_level_checks_its_own_functions(level):
    option = f"Verify Level = {level}"
    assert is_rejected(BAD_OBJECTIVE, option) == (level in (0, 1, 3, 10, 11, 13))
    assert is_rejected(BAD_CONSTRAINT, option) == (level in (0, 2, 3, 10, 12, 13))
    assert not is_rejected(HS57, option)


def test_the_wrong_element_is_named():
    message = failure(7, BAD_OBJECTIVE, starts=START)
    assert "fjsl[4, 1] (row 5, column 2)" in message and message.count("fjsl") == 1
    assert "cjsl[0, 1] (row 1, column 2) is -0.12, but differences give 0.04" in failure(
        7, BAD_CONSTRAINT, starts=START
    )
    assert printed(HS57, "Verify", "Print Level = 1", starts=START).count("  OK\n") == 90


@pytest.mark.parametrize(
    ("part", "problem"), [("Objective", BAD_OBJECTIVE), ("Constraint", BAD_CONSTRAINT)]
)
def test_only_the_chosen_columns_are_checked(part, problem):
    assert not is_rejected(problem, "Verify", f"Stop {part} Check At Variable = 1")
    assert is_rejected(problem, "Verify", f"Start {part} Check At Variable = 2")
    first = {"objfun": callback(example_f, spoilt(example_fjac, 4, 0))}
    if part == "Constraint":
        first = {"confun": callback(example_c, spoilt(example_cjac, 0, 0))}
    assert not is_rejected(HS57 | first, "Verify", f"Start {part} Check At Variable = 2")


def test_levels_from_ten_check_at_the_given_start():
    problem = nearest([2], [1], [5], objfun=callback(lambda x: x, lambda x: [np.sign(x)]))
    assert not is_rejected(problem, "Verify Level = 1", starts=[[-3]])
    assert is_rejected(problem, "Verify Level = 11", starts=[[-3]])


def test_an_error_that_the_first_start_hides_is_found_at_the_next():
    problem = nearest([4], [-5], [5], objfun=callback(lambda x: x**2 + x, lambda x: [1 - 2 * x]))
    assert is_rejected(problem, starts=[[0], [1]])


@pytest.mark.parametrize("level", [0, 3, 13])
def test_correct_derivatives_pass_however_they_are_scaled(level):
    random = np.random.default_rng(level)
    for _ in range(40):
        unit, size, offset = (
            10.0 ** random.uniform(-12, 12, 2),
            *10 ** random.uniform([-30, 0], [30, 9]),
        )

        def values(x, unit=unit, size=size, offset=offset):
            return size * (offset + example_f(x / unit))

        def jacobian(x, unit=unit, size=size):
            return size * example_fjac(x / unit) / unit

        problem = ROSENBROCK | {"y": np.zeros(44), "objfun": callback(values, jacobian)}
        try:
            solve(
                problem,
                "Iters = 0",
                f"Verify = {level}",
                starts=unit * random.uniform(-1, 2, (3, 2)),
            )
        except ValueError as error:
            assert error.errno == 4
