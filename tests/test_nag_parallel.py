"""`compile`, `threads` and `executor`: the arrays, the errors and the printing of E05USF."""

import math
import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest
from nag_cases import (
    EXAMPLE,
    INF,
    PUBLISHED_OBJF,
    PUBLISHED_X,
    WELLS_MINIMA,
    example_cjac,
    example_f,
    example_fjac,
    failure,
    printed,
    solve,
    spied,
)
from numpy.testing import assert_allclose, assert_array_equal

from manyfit import nag

PAGE = {
    "ncnln": 1,
    **{"bl": EXAMPLE.BL, "bu": EXAMPLE.BU, "y": EXAMPLE.Y, "a": EXAMPLE.A},
    **{"objfun": EXAMPLE.objfun, "confun": EXAMPLE.confun},
}
T = np.linspace(0, 6, 40)


def wave(mode, needfi, x, fjsl, nstate, data):
    """It has many minima, and leaves its Jacobian to differences."""
    return x[0] * np.sin(x[1] * data["t"])


def disc(mode, needc, x, cjsl, nstate, data):
    if mode:
        cjsl[0] = 2 * x
    return [x @ x]


def wrong_far_out(mode, needfi, x, fjsl, nstate):
    fjsl[:] = 1 if x[0] < 3 else -1
    return x


WAVE = {
    **{"ncnln": 1, "bl": [0.1, 0.1, -INF], "bu": [3, 9, 64], "y": 2 * np.sin(3 * T)},
    **{"objfun": wave, "confun": disc, "data": {"t": T}, "nb": 4},
}
LOUD = "Print Level = 10", "Minor Print Level = 5", "Out_Level = 3"


@pytest.fixture(scope="module")
def pool():
    with ThreadPoolExecutor(3) as pool:
        yield pool


def assert_same_bits(result, expected):
    for array, wanted in zip(result, expected, strict=True):
        assert_array_equal(array, wanted, strict=True)


def test_the_compiled_example_gives_the_published_numbers_with_few_calls():
    problem, calls = spied(PAGE)
    result = solve(problem, npts=200, compile=True)
    x = result.x[:, 0]
    assert_allclose(x, PUBLISHED_X, atol=1e-6)
    assert_allclose(result.objf, [PUBLISHED_OBJF], atol=1e-12, rtol=0)
    assert_allclose(result.clamda[:, 0], [0, 0, 0, 0.033358], atol=1e-6)
    assert (result.istate[:, 0].tolist(), result.info.tolist()) == ([0, 0, 0, 1], [0])
    assert_allclose(result.f[:, 0], example_f(x), rtol=1e-14)
    assert_allclose(result.fjac[..., 0], example_fjac(x), atol=1e-15)
    assert_allclose(result.c, [[0.09]])
    assert_allclose(result.cjac[..., 0], example_cjac(x), rtol=1e-14)
    assert len(calls) < 30 and (calls[0].name, calls[0].nstate) == ("confun", 1)


def test_compiled_functions_find_the_minima_of_callbacks_with_exact_derivatives():
    called, compiled = (solve(WAVE, npts=60, compile=compile) for compile in (False, True))
    for name in "x", "objf", "f", "c", "clamda", "istate", "info":
        assert_allclose(getattr(compiled, name), getattr(called, name), atol=1e-4, err_msg=name)
    (a, w), slopes = compiled.x[:, 1], compiled.fjac[..., 1]
    assert_allclose(slopes, np.column_stack([np.sin(w * T), a * T * np.cos(w * T)]), atol=1e-13)


def test_threads_an_executor_and_printing_change_no_compiled_bit(pool, capsys):
    expected = solve(WAVE, npts=600, compile=True, threads=1)
    for keywords in {"threads": 2}, {"threads": 5}, {"executor": pool}:
        assert_same_bits(solve(WAVE, npts=600, compile=True, **keywords), expected)
    assert_same_bits(solve(WAVE, "Print Level = 1", npts=600, compile=True), expected)
    assert capsys.readouterr().out.count("Exit from local solve") == 600


@pytest.mark.parametrize("options", [LOUD, ["Out_Level = 3"]])
@pytest.mark.parametrize("compile", [False, True])
def test_printing_is_the_same_wherever_the_solves_run(pool, compile, options):
    expected = printed(WAVE, *options, npts=20, compile=compile, threads=1)
    assert "Solution 1 updated" in expected
    for keywords in {"threads": 3}, {"executor": pool}:
        assert printed(WAVE, *options, npts=20, compile=compile, **keywords) == expected


def test_callbacks_run_on_the_executor_with_the_same_bits(pool):
    callers = []

    def objfun(*arguments):
        callers.append(threading.current_thread())
        return wave(*arguments)

    expected = solve(WAVE, npts=30)
    assert_same_bits(solve(WAVE, npts=30, objfun=objfun, executor=pool), expected)
    assert callers.count(threading.main_thread()) < 0.05 * len(callers)


def test_other_processes_give_the_same_bits_and_errors():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as processes:
        assert_same_bits(solve(WAVE, npts=12, executor=processes), solve(WAVE, npts=12))
        # Only the trace of a compiled function travels.
        local = WAVE | {"objfun": lambda *arguments: wave(*arguments), "npts": 12}
        assert_same_bits(solve(local, compile=True, executor=processes), solve(local, compile=True))
        with pytest.raises(TypeError, match="top of a module"):
            solve(local, executor=processes)
        problem = {"bl": [0], "bu": [9], "y": [1], "objfun": wrong_far_out}
        message = failure(7, problem, starts=[[2], [5], [1], [7]], executor=processes)
        assert "x = [5.0]" in message


@pytest.mark.parametrize("where", ["compiled", "executor"])
def test_each_ifail_is_that_of_callbacks(pool, where):
    keywords = {"compile": True} if where == "compiled" else {"executor": pool}
    failure(2, PAGE, bu=[0.45, 0.2, INF, INF], npts=3, **keywords)
    failure(3, WAVE, bl=[0.1, 0.1, 100], bu=[3, 9, INF], npts=4, **keywords)
    failure(4, WAVE, "Iters = 1", npts=4, **keywords)
    wrong = {"bl": [4], "bu": [9], "y": [5], "objfun": wrong_far_out}
    if where == "compiled":
        wrong["objfun"] = lambda mode, needfi, x, fjsl, nstate: (fjsl.fill(-1) if mode else 0, x)[1]
        assert_allclose(solve(wrong, "Verify No", **keywords).x, 5)
    assert "fjsl[0, 0]" in failure(7, wrong, **keywords)

    wells = {
        "bl": [-2],
        "bu": [2],
        "y": [1, 0.3],
        "objfun": lambda _m, _i, x, *_: [*x**2, *0.3 * x],
    }
    with pytest.warns(nag.NagAlgorithmicWarning, match="Only 2 solutions"):
        result = solve(wells, npts=9, nb=3, **keywords)
    assert_allclose(result.x, [[*WELLS_MINIMA, np.nan]], atol=1e-6)
    assert (result.info[-1], result.itera[-1]) == (2, 9)


def fortran_style(mode, needfi, x, fjsl, nstate):
    f = np.empty(len(T))
    for i, t in enumerate(T):
        if needfi in (-1, i + 1):
            f[i] = x[0] * math.exp(-x[1] * t)
        if mode == 2:
            fjsl[i] = math.exp(-x[1] * t), -t * f[i]
    return f


def fills_whatever_the_mode(mode, needfi, x, fjsl, nstate):
    fjsl[:, 0] = np.exp(-x[1] * T)
    fjsl[:, 1] = -x[0] * T * fjsl[:, 0]
    return x[0] * fjsl[:, 0]


def prepares_on_its_first_call(mode, needfi, x, fjsl, nstate, data):
    if nstate == 1:
        data["minus t"] = -T
    return x[0] * np.exp(x[1] * data["minus t"])


@pytest.mark.parametrize(
    "changes",
    [
        {"objfun": fortran_style},
        {"objfun": fills_whatever_the_mode},
        {"objfun": prepares_on_its_first_call, "data": {}},
    ],
)
def test_the_habits_of_callbacks_compile(changes):
    problem = {"bl": [0, 0], "bu": [5, 5], "y": 2 * np.exp(-0.7 * T)}
    assert_allclose(solve(problem | changes, npts=4, compile=True).x[:, 0], [2, 0.7])


def test_what_cannot_be_compiled_is_refused_with_the_reason():
    problem = {"bl": [0], "bu": [5], "y": [2], "objfun": lambda _m, _i, x, *_: [float(f"{x[0]!s}")]}
    with pytest.raises(ValueError, match=r"objfun cannot be compiled: \w"):
        solve(problem, compile=True)
    assert_allclose(solve(problem, compile=None).x, 2)


def test_an_objective_that_reads_what_confun_stored_is_not_miscompiled():
    def confun(mode, needc, x, cjsl, nstate, data):
        data["square"] = x[0] ** 2
        return [x[0]]

    def objfun(mode, needfi, x, fjsl, nstate, data):
        return [x[0] + data["square"]]

    problem = {"ncnln": 1, "bl": [0, 0], "bu": [5, 9], "y": [2], "data": {}}
    with pytest.raises(ValueError, match="cannot be compiled"):
        solve(problem, "Verify No", objfun=objfun, confun=confun, compile=True)


@pytest.mark.parametrize(
    "changes", [{"threads": 0}, {"threads": 1.5}, {"compile": "yes"}, {"executor": 2}]
)
def test_bad_keywords_are_named(changes):
    with pytest.raises((TypeError, ValueError), match=f"{next(iter(changes))} is"):
        solve(PAGE, **changes)
