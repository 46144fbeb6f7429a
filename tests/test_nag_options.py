"""What each option does, through `manyfit.nag` and through `options=`."""

import io
import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from nag_cases import (
    CIRCLE,
    HS57,
    INF,
    ROSENBROCK,
    callback,
    comm_with,
    failure,
    nearest,
    printed,
    solve,
    spied,
)
from numpy.testing import assert_allclose, assert_array_equal

import manyfit as mf
from manyfit import nag

EXAMPLE = HS57 | {"npts": 1, "start": lambda *_: [0.4, 0]}
VALLEY = ROSENBROCK | {"start": lambda *_: [-1.2, 1]}
#: The residuals stay large, so that JᵀJ is a poor Hessian.
TIMES = np.arange(1, 11)
JENNRICH = VALLEY | {
    "y": 2 + 2 * TIMES,
    "objfun": callback(
        lambda x: np.exp(np.outer(TIMES, x)).sum(axis=1),
        lambda x: TIMES[:, None] * np.exp(np.outer(TIMES, x)),
    ),
    "start": lambda *_: [0.3, 0.4],
}


def iterates(problem, *options):
    """The points at which derivatives were asked for."""
    problem, calls = spied(problem)
    solve(problem, *options)
    return np.array([call.x for call in calls if call.mode and call.name == "objfun"])


def lines_of_iterations(text):
    return [line.split() for line in text.splitlines() if re.match(r" +\d+ +\d+ +\d\.\dE", line)]


def test_options_need_initializing_and_last_between_solves(tmp_path):
    comm, path = {}, tmp_path / "run.opt"
    path.write_text("Begin\n Iters = 1\nEnd\n")
    for call, argument in (nag.optset, "Iters = 1"), (nag.optget, "Iters"), (nag.optread, path):
        with pytest.raises(nag.NagValueError) as caught:
            call(argument, comm)
        assert (caught.value.errno, comm) == (10, {})
    nag.optset("initialize = nlp_multistart_sqp_lsq", comm)
    before = dict(comm)
    nag.optread(path, comm)
    for _ in range(2):
        failure(4, VALLEY, comm=comm)
    assert nag.optget("Major Iteration Limit", comm) == {"value": 1, "annotation": None}
    assert nag.optget("Identify", comm)["value"] == "E05USF"
    assert solve(VALLEY, comm=before).info[0] == 0
    nag.optset("Defaults", comm)
    assert solve(VALLEY, comm=comm).info[0] == 0


def test_faulty_options():
    for call, text in (nag.optset, "Warm Start"), (nag.optset, "Itres = 1"), (nag.optget, "Itres"):
        with pytest.raises(nag.NagValueError, match=r"not valid|did you mean 'Iters'"):
            call(text, comm_with())
    with pytest.warns(nag.OptionWarning, match="out of range"):
        solve(VALLEY, "Stop Objective Check At Variable = 3")


def test_list():
    stream = io.StringIO()
    nag.optset("Iters = 4", comm_with("List"), stream)
    assert stream.getvalue() == "Iters = 4\n"


def test_major_iteration_limit():
    needed = solve(VALLEY).itera[0]
    assert solve(VALLEY, f"Iters = {needed}").itera[0] == needed
    failure(4, VALLEY, f"Iters = {needed - 1}")


def test_minor_iteration_limit():
    problem = nearest(np.zeros(6), [-INF] * 6 + [1] * 6, [INF] * 12, a=np.eye(6) + 0.1)
    assert_allclose(solve(problem, starts=[np.zeros(6)]).x, 1 / 1.6)
    failure(2, problem, "Minor Iteration Limit = 1", starts=[np.zeros(6)])


def test_crash_tolerance():
    problem = nearest([0, 0], [1, 1], [9, 9], start=lambda *_: [1.1, 1.1])
    cold, warm = (
        int(lines_of_iterations(printed(problem, "Print Level = 5", f"Crash Tol = {r}"))[0][1])
        for r in (0, 0.1)
    )
    assert warm < cold


@pytest.mark.parametrize("keyword", ["Linear Feasibility", "Feasibility"])
def test_linear_feasibility_tolerance(keyword):
    problem = nearest([0, 0], [-9, -9, 1.0001, -9], [9, 9, 9, 1], a=[[1, 1], [1, 1]])
    failure(2, problem)
    assert_allclose(solve(problem, f"{keyword} Tolerance = 1e-3").x, 0.5, atol=1e-3)


@pytest.mark.parametrize("keyword", ["Nonlinear Feasibility", "Feasibility"])
def test_nonlinear_feasibility_tolerance(keyword):
    problem = nearest([2, 2], [0, 0, 2.0001], [1, 1, 9], **CIRCLE)
    failure(3, problem)
    assert_allclose(solve(problem, f"{keyword} Tolerance = 1e-3").x, 1)


@pytest.mark.parametrize("option", ["Optimality Tolerance = 1e-4", "Function Precision = 1e-5"])
def test_less_accuracy_takes_fewer_iterations(option):
    loose, tight = solve(JENNRICH, option), solve(JENNRICH)
    assert loose.itera[0] < tight.itera[0]
    # Moré, Garbow and Hillstrom give 124.362 for the sum of squares.
    assert_allclose(2 * tight.objf, 124.362, rtol=1e-5)
    assert_allclose(loose.objf, tight.objf, rtol=1e-2)


def test_infinite_bound_size():
    problem = nearest([500], [-100], [100])
    assert_allclose(solve(problem).x, 100)
    assert_allclose(solve(problem, "Infinite Bound Size = 100").x, 500)


def test_infinite_step_size():
    problem = nearest([500], [-INF], [INF], start=lambda *_: [1])
    with pytest.warns(nag.NagAlgorithmicWarning, match="longer than Infinite Step Size"):
        solve(problem, "Infinite Step Size = 10")


@pytest.mark.parametrize("limit", [0.1, 2])
def test_step_limit(limit):
    x = iterates(nearest([50], [-INF], [INF], start=lambda *_: [1]), f"Step Limit = {limit}")[:, 0]
    assert 0.4 * limit < np.max(abs(np.diff(x)) / (1 + x[:-1])) <= limit * (1 + 1e-12)


def test_initial_hessian():
    objfun = callback(lambda x: x * [1, 0.5], lambda x: np.diag([1, 0.5]))
    problem = nearest([1.1, 0.55], [-INF] * 2, [INF] * 2, objfun=objfun, start=lambda *_: [1, 1])
    assert_allclose(iterates(problem, "JTJ Initial Hessian")[1], [1.1, 1.1])
    assert_allclose(iterates(problem, "Unit Initial Hessian")[1], [1.1, 1.025])


def test_a_more_exact_line_search_takes_fewer_iterations():
    problem = nearest([1], [-INF], [INF], objfun=callback(np.exp, lambda x: [np.exp(x)]))
    exact, rough = (solve(problem, f"Line Search Tol = {r}", starts=[[2]]) for r in (0.01, 0.9))
    assert exact.itera[0] < rough.itera[0]


def test_reset_frequency():
    def flags(frequency):
        options = "Print Level = 5", "Monitoring File = 6", f"Reset Frequency = {frequency}"
        lines = lines_of_iterations(printed(JENNRICH, "Iters = 200", *options))
        return sum("M" in line[-1] for line in lines) / len(lines)

    assert flags(1) < flags(100)


def test_hessian_and_cold_start_change_nothing():
    assert_array_equal(iterates(EXAMPLE, "Hessian = Yes", "Cold Start"), iterates(EXAMPLE))


@pytest.mark.parametrize("level", [0, 1, 5, 10])
def test_print_levels(level, capsys):
    result = solve(EXAMPLE, f"Major Print Level = {level}")
    text = capsys.readouterr().out
    assert bool(text) == (level > 0)
    assert ("Varbl" in text) == (level in (1, 10))
    majors = [int(line[0]) for line in lines_of_iterations(text)]
    assert majors == (list(range(result.itera[0] + 1)) if level >= 5 else [])
    assert text == printed(EXAMPLE, f"Print Level = {level}")
    assert not capsys.readouterr().out


def test_the_columns_of_the_iteration_line():
    for problem, columns in (
        (EXAMPLE, "Maj Mnr Step Merit Function Norm Gz Violtn Cond Hz"),
        (VALLEY, "Maj Mnr Step Objective Norm Gz Cond Hz"),
    ):
        assert columns in " ".join(printed(problem, "Print Level = 5").split())
    assert float(lines_of_iterations(printed(VALLEY, "Print Level = 5"))[0][3]) == 12.1


def test_the_final_table():
    text = printed(EXAMPLE, "Print Level = 1")
    for block in "Varbl", "L Con", "N Con":
        assert f"{block} State Value Lower Bound Upper Bound Lagr Mult Slack" in " ".join(
            text.split()
        )
    rows = [line.split()[2:] for line in text.splitlines() if re.match(r" [VLN] +\d", line)]
    assert [(row[0], row[3]) for row in rows] == [("FR", "None")] * 3 + [("LL", "None")]
    numbers = np.array([row[1:3] + row[4:] for row in rows], float)
    expected = [
        [0.419953, 0.4, 0, 0.019953],
        [1.284845, -4, 0, 5.284845],
        [1.704798, 1, 0, 0.704798],
        [0.09, 0.09, 0.033358, 0],
    ]
    assert_allclose(numbers, expected, atol=1e-5)


@pytest.mark.parametrize(("lower", "upper", "state"), [(9, 10, "--"), (-2, -1, "++")])
def test_the_table_marks_violations(lower, upper, state):
    stream, problem = io.StringIO(), nearest([0, 0], [1, 0, lower], [1, 1, upper], **CIRCLE)
    failure(3, problem, "Print Level = 1", io_manager=stream)
    assert re.search(rf"V +1 +EQ.*N +1 +{re.escape(state)}", stream.getvalue(), re.DOTALL)


@pytest.mark.parametrize("level", [0, 5, 20, 30])
def test_the_monitoring_log(level, tmp_path):
    path, option = tmp_path / "Log File.txt", f"Print Level = {level}"
    summary = printed(EXAMPLE, option, f"Monitoring File = {path}")
    log = path.read_text() if path.exists() else ""
    assert ("Nfun Nz Bnd Lin Nln Penalty Cond H Cond T Conv" in " ".join(log.split())) == (
        level > 0
    )
    assert ("Multipliers" in log, "Diagonals" in log) == (level >= 20, level >= 30)
    assert summary == printed(EXAMPLE, option) and "Nfun" not in summary
    assert log == printed(EXAMPLE, option, "Monitoring File = 6")


def test_the_log_flags_central_differences_and_limited_steps():
    problem = VALLEY | {"objfun": callback(lambda x: [10 * (x[1] - x[0] ** 2), x[0]])}
    text = printed(problem, "Derivative Level = 0", "Print Level = 5", "Monitoring File = 6")
    flags = [line[-1] for line in lines_of_iterations(text)]
    assert "C" in flags[-1] and "C" not in flags[0] and "L" in "".join(flags)


@pytest.mark.parametrize("level", [1, 5, 10])
def test_minor_print_level(level):
    text = printed(EXAMPLE, f"Minor Print Level = {level}")
    assert text.count("QP subproblem") == solve(EXAMPLE).itera[0] + 1
    assert ("minor iterations" in text, "multiplier 0.03335" in text) == (level >= 5, level != 5)


@pytest.mark.parametrize("level", range(4))
def test_out_level_and_punch_unit(level, tmp_path):
    objfun = callback(lambda x: [x[0] ** 2, 0.3 * x[0]])
    problem = nearest([1, 0.3], [-2], [2], objfun=objfun, npts=3, start=lambda *_: [-1.5, 1.5, 1.2])
    text = printed(problem, f"Out_Level = {level}")
    assert re.findall(r"updated by local solve (\d)", text) == (["1", "2"] if level & 1 else [])
    assert re.findall(r"Start (\d) converged", text) == (["1", "2", "3"] if level & 2 else [])
    path = tmp_path / "punch.txt"
    assert not printed(problem, f"Out_Level = {level}", f"Punch Unit = {path}")
    assert text == (path.read_text() if level else "")


X = np.linspace(0, 2, 9)
Y = 3 * np.exp(-X)


def decay(x, a, k):
    return a * np.exp(-k * x)


def decay_jac(x, a, k):
    return np.column_stack([np.exp(-k * x), -a * x * np.exp(-k * x)])


def wrong_jac(x, a, k):
    return decay_jac(x, a, k) * [1, -1]


def test_fit_prints_and_gives_the_same_answer(capsys, tmp_path):
    options = ["Print Level = 10", "Out_Level = 3", f"Monitoring File = {tmp_path / 'log'}"]
    fit = mf.fit(decay, X, Y, constraints="a + k <= 9", options=options)
    text = capsys.readouterr().out
    assert all(word in text for word in ("Norm Gz", "L Con", "Start 1 ", "Solution 1:"))
    assert "Nfun" in (tmp_path / "log").read_text()
    assert_array_equal(fit.values, mf.fit(decay, X, Y, constraints="a + k <= 9").values)


@pytest.mark.parametrize("entry", [mf.fit, mf.curve_fit, mf.fit_many])
@pytest.mark.parametrize("compile", [None, False])
def test_other_entry_points_verify_a_jacobian(entry, compile):
    with pytest.raises(ValueError, match=r"jac\[1, 1\]"):
        entry(decay, X, Y, jac=wrong_jac, compile=compile, options="Verify")
    entry(decay, X, Y, jac=decay_jac, compile=compile, options="Verify")


def test_least_squares_verifies_a_constraint():
    constraint = {"type": "ineq", "fun": lambda p: 1 - p @ p, "jac": lambda p: 2 * p}
    with pytest.raises(ValueError, match="constraint Jacobian"):
        mf.least_squares(lambda p: p - 1, p0=[1, 2], constraints=constraint, options="Verify = 2")


def test_fit_ignores_a_jacobian_that_derivative_level_disowns():
    fit = mf.fit(decay, X, Y, jac=wrong_jac, compile=False, options="Derivative Level = 0")
    assert_allclose(fit.values, [3, 1])


def test_fit_drops_bounds_past_the_infinite_size():
    for entry in mf.fit, mf.fit_many:
        fit = entry(decay, X, Y, bounds={"a": (0, 2)}, options="Infinite Bound Size = 2")
        assert_allclose(fit.values, [3, 1])


def test_solves_that_cannot_be_printed_say_so():
    with pytest.warns(nag.OptionWarning, match="not printed in fit_many"):
        mf.fit_many(decay, X, [Y, Y], options="Print Level = 1")
    with ThreadPoolExecutor(1) as pool, pytest.warns(nag.OptionWarning, match="with an executor"):
        mf.fit(decay, X, Y, executor=pool, options="Print Level = 1")
