"""E05USF's results, starts, callbacks and errors, statement by statement."""

import inspect
import pickle
import threading
import traceback

import numpy as np
import pytest
from nag_cases import (
    CIRCLE,
    EXAMPLE,
    HS57,
    INF,
    PUBLISHED_OBJF,
    PUBLISHED_X,
    ROSENBROCK,
    WELLS,
    WELLS_MINIMA,
    callback,
    comm_with,
    example_c,
    example_cjac,
    example_f,
    example_fjac,
    failure,
    first_points,
    nearest,
    solve,
    spied,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy.stats import qmc

from manyfit import nag


def test_the_example_gives_the_published_numbers():
    result = EXAMPLE.main()
    assert_allclose(result.x[:, 0], PUBLISHED_X, atol=1e-6)
    assert_allclose(result.objf, [PUBLISHED_OBJF], atol=1e-12, rtol=0)
    assert_allclose(result.clamda[:, 0], [0, 0, 0, 0.033358], atol=1e-6)
    assert result.istate[:, 0].tolist() == [0, 0, 0, 1]
    assert result.info.tolist() == [0]


def test_the_example_takes_few_iterations():
    result = solve(HS57, starts=[[0.4, 0]])
    assert result.objf[0] == pytest.approx(PUBLISHED_OBJF, rel=1e-9)
    assert 1 <= result.itera[0] <= 8


@pytest.mark.parametrize("npts", [1, 3, 20])
def test_the_example_solves_from_default_starts(npts):
    assert_allclose(solve(HS57, npts=npts).x[:, 0], PUBLISHED_X, atol=2e-6)


def test_the_example_solves_from_three_default_starts_after_any_skip(monkeypatch):
    for skip in range(0, 2**30, 2**30 // 23):
        monkeypatch.setattr("secrets.randbelow", lambda _, skip=skip: skip)
        assert_allclose(solve(HS57, npts=3, repeat1=False).objf, PUBLISHED_OBJF)


def test_the_signature():
    assert " ".join(inspect.signature(nag.nlp_multistart_sqp_lsq).parameters) == (
        "ncnln bl bu y objfun npts nb comm a confun start repeat1 data io_manager "
        "compile threads executor"
    )


def test_the_arrays_hold_the_functions_at_the_solution():
    x, objf, f, fjac, itera, c, cjac, clamda, istate, info = solve(HS57, starts=[[0.4, 0]])
    at = x[:, 0]
    assert_array_equal(f, example_f(at)[:, None], strict=True)
    assert_array_equal(fjac, example_fjac(at)[..., None], strict=True)
    assert_array_equal(c, np.array([example_c(at)]), strict=True)
    assert_array_equal(cjac, example_cjac(at)[..., None], strict=True)
    assert_allclose(objf, [np.sum((EXAMPLE.Y - f[:, 0]) ** 2) / 2], rtol=1e-13)
    assert (clamda.shape, istate.shape, itera.shape, info.shape) == ((4, 1), (4, 1), (1,), (1,))
    assert {array.dtype.kind for array in (itera, istate, info)} == {"i"}


def test_states_and_signs_of_multipliers():
    # Variables held by a lower, an upper and equal bounds, by nothing, and by three such rows.
    bl, bu = [1, -INF, 2, *[-INF] * 4, 2, -INF, 6], [INF, -1, 2, *[INF] * 4, INF, -2, 6]
    result = solve(nearest(np.zeros(7), bl, bu, a=2 * np.eye(7)[4:]))
    assert_allclose(result.x[:, 0], [1, -1, 2, 0, 1, -1, 3], atol=1e-9)
    assert result.istate[:, 0].tolist() == [1, 2, 3, 0, 0, 0, 0, 1, 2, 3]
    assert_allclose(result.clamda[:, 0], [1, -1, 2, 0, 0, 0, 0, 0.5, -0.5, 1.5], atol=1e-9)
    assert (result.c.shape, result.cjac.shape) == ((0, 1), (0, 7, 1))


@pytest.mark.parametrize(
    ("lower", "upper", "radius", "state"), [(-INF, 1, 1, 2), (100, INF, 10, 1), (4, 4, 2, 3)]
)
def test_states_of_a_nonlinear_constraint(lower, upper, radius, state):
    result = solve(nearest([3, 4], [-INF, -INF, lower], [INF, INF, upper], **CIRCLE), npts=3)
    assert_allclose(result.x[:, 0], [0.6 * radius, 0.8 * radius], rtol=1e-5)
    assert result.istate[:, 0].tolist() == [0, 0, state]
    assert_allclose(result.clamda[:, 0], [0, 0, (radius - 5) / (2 * radius)], rtol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e6, 1e12])
def test_the_answer_does_not_depend_on_units(unit):
    problem = HS57 | {
        "y": unit * EXAMPLE.Y,
        "bl": [0.4, -4, 1, 0.09 * unit],
        "objfun": callback(lambda x: unit * example_f(x), lambda x: unit * example_fjac(x)),
        "confun": callback(lambda x: [unit * example_c(x)[0]], lambda x: unit * example_cjac(x)),
    }
    result = solve(problem, starts=[[0.4, 0]])
    assert_allclose(result.x[:, 0], PUBLISHED_X, atol=1e-5)
    assert result.info[0] == 0


def test_minima_are_distinct_and_in_order():
    result = solve(WELLS, npts=12, nb=2)
    assert_allclose(result.x, [WELLS_MINIMA], atol=1e-6)
    assert_array_equal(result.f[1], 0.3 * result.x[0])
    assert_allclose(solve(WELLS, starts=[[-1.5], [1.5], [-1.2]]).x, [[1]])


def test_minima_are_merged_by_position_and_not_by_objective():
    twins = WELLS | {"y": [1], "objfun": callback(lambda x: x**2)}
    assert_allclose(np.sort(solve(twins, npts=8, nb=2).x[0]), [-1, 1])
    quartic = WELLS | {"y": [0, 1], "objfun": callback(lambda x: [(x[0] - 1) ** 2, 0])}
    with pytest.warns(nag.NagAlgorithmicWarning, match="Only 1 solutions"):
        solve(quartic, npts=8, nb=2)


def test_too_few_minima_are_counted():
    with pytest.warns(nag.NagAlgorithmicWarning, match="Only 2 solutions") as caught:
        result = solve(WELLS, npts=9, nb=4)
    assert (caught[0].message.errno, caught[0].message.return_data) == (8, result)
    assert caught[0].filename.endswith("nag_cases.py")
    assert (result.info.tolist(), result.itera[-1]) == ([0, 0, 0, 2], 9)
    assert_allclose(result.x, [[*WELLS_MINIMA, np.nan, np.nan]], atol=1e-6)


def test_a_point_where_the_gradient_does_not_vanish_is_not_called_optimal():
    cliff = callback(lambda x: x if x[0] <= 1 else x - 10, lambda x: [[1]])
    result = solve(nearest([3], [-INF], [INF], objfun=cliff), starts=[[1]])
    assert (result.x[0, 0], result.info[0]) == (1, 6)


def test_a_start_where_derivatives_vanish_leads_to_the_minimum():
    # Schittkowski's problem 345.
    limit = 4 + 3 * np.sqrt(2)
    problem = {
        "ncnln": 1,
        "bl": [-INF, -INF, -INF, limit],
        "bu": [INF, INF, INF, limit],
        "y": [1, 0, 0],
        "objfun": callback(lambda x: [x[0], x[0] - x[1], (x[1] - x[2]) ** 2]),
        "confun": callback(lambda x: [x[0] * (1 + x[1] ** 2) + x[2] ** 4]),
    }
    result = solve(problem, "Derivative Level = 0", starts=[[0, 0, 0]])
    assert_allclose(result.c, limit, atol=1e-5)
    gradient = result.fjac[..., 0].T @ (result.f[:, 0] - problem["y"])
    assert_allclose(gradient, result.clamda[3] * result.cjac[0, :, 0], atol=1e-4)


def test_repeatable_starts_are_sobol_points_after_a_skip_of_100():
    problem, calls = spied(nearest([0, 0, 0], [0, -1, 10], [1, 3, 20]))
    solve(problem, npts=7)
    points = qmc.Sobol(3, scramble=False).random(128)[101:108]
    assert_allclose(first_points(calls), qmc.scale(points, [0, -1, 10], [1, 3, 20]), rtol=1e-15)
    assert first_points(calls)[0, 0] == 0.9140625


def test_other_starts_differ_from_call_to_call():
    problem, calls = spied(WELLS)
    for _ in range(3):
        solve(problem, repeat1=False)
    assert len(np.unique(first_points(calls))) == 3


def test_starts_without_bounds_are_of_moderate_size_and_varied():
    problem, calls = spied(nearest([0, 0, 0], [-INF, 1e6, -np.inf], [1e25, INF, 0]))
    solve(problem, npts=64)
    free, above, below = first_points(calls).T
    assert free.min() < -5 and free.max() > 5 and 0.5 < np.median(abs(free)) < 2
    assert above.min() > 1e6 and 1.5e6 < np.median(above) < 3e6
    assert below.max() < 0 and len(set(below)) == 64


@pytest.mark.parametrize("returns", [True, False])
def test_start_fills_zeros_and_need_not_be_feasible(returns):
    def start(quas, repeat1, bl, bu):
        assert_array_equal(quas, np.zeros((2, 3)), strict=True)
        assert (repeat1, bl.tolist(), bu.tolist()) == (False, [-1, -2], [1, 1e25])
        quas[0] = 0.5, 7, -0.25
        return quas if returns else None

    problem, calls = spied(nearest([0, 0], [-1, -2, -9], [1, 1e25, 9], a=[[1, 1]]))
    solve(problem, npts=3, start=start, repeat1=False)
    assert first_points(calls).tolist() == [[0.5, 0], [1, 0], [-0.25, 0]]


@pytest.mark.parametrize("data", [0, [], {"a": 1}])
def test_data_reaches_every_callback(data):
    seen = {}

    def taking_data(name, function):
        def wrapper(*arguments):
            seen[name] = arguments[-1]
            return function(*arguments[:-1])

        return wrapper

    functions = {name: getattr(EXAMPLE, name) for name in ("objfun", "confun", "start")}
    solve(HS57, npts=3, data=data, **{k: taking_data(k, f) for k, f in functions.items()})
    assert [seen[name] is data for name in functions] == [True] * 3


@pytest.mark.parametrize("option", ["Defaults", "Verify Level = 1", "Verify = 11", "Verify No"])
def test_each_local_solve_begins_with_confun_and_nstate(option):
    problem, calls = spied(HS57)
    solve(problem, option, starts=[[0.4, 0], [0.45, 1], [0.42, 2]])
    firsts = [call for call in calls if call.nstate]
    assert [(call.name, call.mode) for call in firsts] == [("confun", 2), ("objfun", 2)] * 3
    assert calls[0] is firsts[0]
    assert {call.nstate for call in calls} == {0, 1}
    # Here only a check of the derivatives asks for values alone.
    assert {call.mode for call in calls} == ({2} if option == "Verify No" else {0, 2})
    assert all(call.need < 0 for call in calls if call.name == "objfun" and call.mode)


def test_confun_is_not_called_without_nonlinear_constraints():
    assert_allclose(solve(ROSENBROCK, confun=lambda *_: pytest.fail("called")).x, 1)


def test_functions_are_evaluated_only_inside_the_linear_constraints():
    problem, calls = spied(HS57)
    solve(problem, npts=5)
    x = np.array([call.x for call in calls])
    assert (x >= [0.4, -4]).all() and (x.sum(axis=1) >= 1 - 1e-8).all()


def test_callbacks_run_on_the_calling_thread_and_may_keep_or_spoil_their_arrays():
    kept, threads = [], set()

    def objfun(mode, needfi, x, fjsl, nstate):
        threads.add(threading.get_ident())
        f = ROSENBROCK["objfun"](mode, needfi, x, fjsl, nstate)
        x += 1
        kept.extend((array, array.copy()) for array in (x, fjsl))
        return f

    assert_allclose(solve(ROSENBROCK, objfun=objfun, npts=4).x, 1)
    assert threads == {threading.get_ident()}
    for array, copy in kept:
        assert_array_equal(array, copy)


def test_a_callback_may_call_the_solver():
    def inner(x):
        return solve(nearest(x, [-INF], [INF])).x[:, 0]

    assert_allclose(solve(nearest([2], [0], [5], objfun=callback(inner, lambda x: [[1]]))).x, 2)


@pytest.mark.parametrize("name", ["objfun", "confun"])
@pytest.mark.parametrize("level", [0, 3])
def test_a_callback_abandons_one_local_solve_at_any_call(name, level):
    option, starts = f"Derivative Level = {level}", [[0.42, 1.3], [0.4, 0]]
    problem, calls = spied(HS57)
    solve(problem, option, starts=starts[:1])
    for fatal in range(sum(call.name == name for call in calls)):
        remaining, ends = iter(range(fatal, -1, -1)), []

        def function(*arguments):
            if next(remaining, None) == 0:  # noqa: B023
                ends.append(len(calls))  # noqa: B023
                raise nag.UserCallbackTerminate
            return HS57[name](*arguments)

        problem, calls = spied(HS57 | {name: function})
        with pytest.warns(nag.NagAlgorithmicWarning, match=r"abandoned by a callback \(1\)"):
            result = solve(problem, option, starts=starts, nb=2)
        assert calls[ends[0]].nstate == 1
        assert (result.info[1], result.itera[1]) == (1, 1)
        assert_allclose(result.x[:, 0], PUBLISHED_X, atol=1e-5)


def raising(error):
    def culprit(*_):
        raise error

    return culprit


def test_start_ends_the_run():
    problem, calls = spied(HS57)
    with pytest.warns(nag.NagCallbackTerminateWarning) as caught:
        result = solve(problem, start=raising(nag.UserCallbackTerminate()))
    assert (caught[0].message.errno, calls) == (9, [])
    assert np.isnan(result.x).all()


@pytest.mark.parametrize("name", ["objfun", "confun", "start"])
@pytest.mark.parametrize("kind", [ValueError, KeyboardInterrupt, StopIteration, MemoryError])
def test_other_exceptions_reach_the_caller_as_they_are(name, kind):
    error = kind("mine")
    problem, calls = spied(HS57 | {name: raising(error)})
    with pytest.raises(kind) as caught:
        solve(problem, npts=5)
    assert caught.value is error
    assert traceback.extract_tb(error.__traceback__)[-1].name == "culprit"
    assert sum(call.name == name for call in calls) <= 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"y": []}, "m > 0"),
        ({"y": [np.nan] * 44}, r"y\[0\] is nan"),
        ({"y": np.ones((2, 22))}, "must be a vector"),
        ({"y": [1j] * 44}, "complex"),
        ({"ncnln": -1}, "ncnln >= 0"),
        ({"ncnln": 3}, "n > 0"),
        ({"nb": 0}, "1 <= nb <= npts"),
        ({"nb": 2}, "1 <= nb <= npts"),
        ({"npts": 2.5}, "whole number"),
        ({"bu": [1, -5, 9, 9]}, r"bl\[1\].*bl <= bu"),
        ({"bu": [9, 9, 9]}, "must be equal"),
        ({"bu": [9, np.nan, 9, 9]}, r"bu\[1\] is nan"),
        ({"bl": [0, 0, 0, 1e25]}, "equal bounds"),
        ({"a": [[1, 1, 1]]}, "n columns"),
        ({"a": [[1, np.inf]]}, r"a\[0, 1\] is inf"),
        ({"confun": None}, "no confun"),
        ({"objfun": lambda *_: [1, 2]}, "objfun returned 2 values, but 44"),
        ({"confun": lambda *_: None}, "confun returned None"),
        ({"start": lambda *_: np.zeros((3, 2)), "npts": 3}, r"\(n, npts\) is \(2, 3\)"),
        ({"start": lambda *_: [[0], [np.nan]]}, r"quas\[1, 0\] is nan"),
    ],
)
def test_bad_arguments(changes, message):
    with pytest.raises(nag.NagValueError, match=message) as caught:
        solve(HS57, **changes)
    assert caught.value.errno == 1


@pytest.mark.parametrize("name", ["objfun", "confun", "start", "io_manager", "npts"])
def test_arguments_of_the_wrong_type(name):
    with pytest.raises(TypeError, match=name):
        solve(HS57, **{name: "text"})


def test_arguments_may_take_any_reasonable_form():
    confun = callback(example_c, example_cjac)
    result = solve(
        HS57,
        y=EXAMPLE.Y[:, None],
        a=(1, 1),
        bu=np.full(8, np.inf, np.float32)[::2],
        npts=3.0,
        nb=np.int32(1),
        confun=lambda mode, *rest: (
            confun(mode or 2, *rest) if mode == 1 else confun(mode, *rest)[0]
        ),
    )
    assert_allclose(result.x[:, 0], PUBLISHED_X, atol=2e-6)
    assert_allclose(solve(ROSENBROCK, a=np.empty((0, 2))).x, 1)


def test_infeasible_constraints_and_the_iteration_limit():
    problem, calls = spied(nearest([0, 0], [0, 0, 3], [1, 1, 4], a=[[1, 1]]))
    assert "Linear constraints may be infeasible" in failure(2, problem, npts=3)
    assert not calls
    problem = nearest([0, 0], [0, 0, 3], [1, 1, 4], **CIRCLE)
    assert "Nonlinear constraints may be infeasible" in failure(3, problem, npts=3)
    assert "iteration limit" in failure(4, ROSENBROCK, "Iters = 1", starts=[[-1.2, 1]] * 3)


def test_the_majority_decides_and_one_solution_overrules_it():
    def values(x):
        if x[0] > 50:
            raise nag.UserCallbackTerminate
        return [10 * (x[1] - x[0] ** 2), x[0]]

    problem, slow, abandoned = ROSENBROCK | {"objfun": callback(values)}, [-1.2, 1], [99, 0]
    failure(4, problem, "Iters = 1", starts=[abandoned, slow, slow])
    with pytest.warns(nag.NagAlgorithmicWarning, match="Only 0 solutions"):
        result = solve(problem, "Iters = 1", starts=[abandoned, abandoned, slow])
    assert (result.info[0], result.itera[0], np.isnan(result.objf[0])) == (0, 0, True)
    assert solve(problem, "Iters = 1", starts=[slow, slow, [1, 1]]).objf[0] == 0


def test_undefined_values_cost_only_their_own_start():
    problem = nearest(
        [0], [-INF], [INF], objfun=callback(lambda x: [np.log(x[0]) if x[0] > 0 else np.nan])
    )
    assert_allclose(solve(problem, starts=[[-1], [30]]).x, 1)


@pytest.mark.parametrize("comm", [{}, None, {"options": 1}])
def test_comm_must_be_initialized(comm):
    assert "Initialize = e05usf" in failure(10, HS57, comm=comm)


@pytest.mark.parametrize(
    "changes",
    [
        {"npts": 10**30},
        {"npts": 10**8, "nb": 10**8},
        {"a": None, "bl": [0] * 1050, "bu": [1] * 1050},
    ],
)
def test_too_large_a_request_is_a_memory_error(changes):
    with pytest.raises(MemoryError) as caught:
        solve(HS57, **changes)
    assert caught.value.errno == -999


def test_results_errors_and_options_pickle():
    with pytest.raises(nag.NagAlgorithmicWarning) as caught:
        solve(WELLS, npts=3, nb=3)
    sent = caught.value, nag.NagValueError("text", 7), comm_with("Iters = 9")
    warning, error, comm = pickle.loads(pickle.dumps(sent))
    assert_array_equal(warning.return_data.x, caught.value.return_data.x)
    assert (error.errno, str(error), nag.optget("Iters", comm)["value"]) == (7, "text", 9)
