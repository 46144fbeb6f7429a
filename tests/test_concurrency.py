"""Runs that are watched, cut short, nested, forked, or made from several threads.

No test here depends on how fast the machine is. A run that must be stopped is all but endless,
and is stopped only once it has reported some progress.
"""

import os
import signal
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
import tqdm.auto
from batch_cases import BOUNDS, DECAY, LOCAL, T, assert_same_bits, decay, decays, table
from numpy.testing import assert_allclose, assert_array_equal

import manyfit as mf
from manyfit import Status

Y, TRUTH = decays()
ENDLESS = 10**8
# Each takes keywords, and runs on the compiled path.
SEARCHES = {
    "fit": lambda **keywords: mf.fit(DECAY, T, Y, **keywords),
    "curve_fit": lambda **keywords: mf.curve_fit(decay, T, Y, **keywords),
    "least_squares": lambda **keywords: mf.least_squares(
        lambda p: decay(T, *p) - Y, names="amp tau base", **keywords
    ),
}


@pytest.fixture(params=["here", "executor"])
def executor(request):
    with ThreadPoolExecutor(2) as pool:
        yield pool if request.param == "executor" else None


@pytest.fixture
def ctrl_c(monkeypatch):
    """Sends this process a real SIGINT, once, when a progress bar has counted to 20."""

    class Bar(tqdm.auto.tqdm):
        has_fired = False

        def update(self, count):
            super().update(count)
            if self.n >= 20 and not self.has_fired:
                self.has_fired = True
                signal.raise_signal(signal.SIGINT)

    monkeypatch.setattr(tqdm.auto, "tqdm", Bar)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, previous)


def run_script(code):
    """In a process of its own, so that a deadlock fails the test instead of hanging it."""
    folders = [Path(__file__).parent, Path(mf.__file__).parents[1]]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(str, folders))}
    preamble = "import manyfit as mf\nfrom batch_cases import *\n"
    done = subprocess.run(
        [sys.executable, "-c", preamble + code],
        env=environment,
        capture_output=True,
        text=True,
        timeout=120,
    )
    assert done.returncode == 0, done.stderr
    return done.stdout


@pytest.mark.parametrize("entry", SEARCHES)
def test_ctrl_c_carries_the_best_fit_so_far(entry, executor, ctrl_c):
    with pytest.raises(KeyboardInterrupt) as caught:
        SEARCHES[entry](starts=ENDLESS, executor=executor, progress=True)
    fit = caught.value.result
    assert fit.n_starts >= 20 and "interrupted" in fit.message
    assert_allclose(fit.values, TRUTH, atol=0.1)


def test_ctrl_c_within_a_round_on_an_executor_keeps_its_finished_starts(ctrl_c):
    starts = np.random.default_rng(0).uniform(0.5, 3, (200, 3))
    with ThreadPoolExecutor(1) as pool, pytest.raises(KeyboardInterrupt) as caught:
        mf.fit(DECAY, T, Y, starts=starts, executor=pool, progress=True)
    assert 20 <= caught.value.result.n_starts < 200
    assert_allclose(caught.value.result.values, TRUTH, atol=0.1)


def test_ctrl_c_carries_the_finished_curves(executor, ctrl_c):
    y = np.broadcast_to(Y, (10**6, len(T)))
    with pytest.raises(KeyboardInterrupt) as caught:
        mf.fit_many(DECAY, T, y, starts=50, executor=executor, progress=True)
    fits = caught.value.result
    assert list(fits.counts) == [Status.CONVERGED, Status.INTERRUPTED]
    assert fits.counts[Status.CONVERGED] >= 20
    assert (fits.values[fits.success] == mf.fit_many(DECAY, T, Y, starts=50).values).all()
    assert np.isnan(fits.values[~fits.success]).all()
    assert fits[int(fits.success.argmax())].success
    assert "interrupted" in fits[-1].message


def test_ctrl_c_inside_a_python_model_carries_the_finished_curves():
    def model(t, a):
        if a > 50:
            raise KeyboardInterrupt
        return a * t

    slopes = np.array([[1.0], [2], [99], [3]])
    with pytest.raises(KeyboardInterrupt) as caught:
        mf.fit_many(model, T, slopes * T, p0=slopes, starts=1, compile=False)
    assert_allclose(caught.value.result.params["a"], [1, 2, np.nan, np.nan])


def test_ctrl_c_carries_the_solutions_of_the_nag_routine():
    solves = 0

    def objfun(mode, needfi, x, fjsl, nstate):
        nonlocal solves
        solves += nstate == 1
        if solves > 10:
            raise KeyboardInterrupt
        fjsl[:] = 2 * x
        return x**2

    mf.nag.optset("Initialize = e05usf", comm := {})
    with pytest.raises(KeyboardInterrupt) as caught:
        mf.nag.nlp_multistart_sqp_lsq(0, [-3], [4], [4], objfun, 50, 3, comm)
    result = caught.value.result
    assert_allclose(np.sort(result.x[0]), [-2, 2, np.nan])
    assert_allclose(result.f[0], [4, 4, np.nan])


@pytest.mark.parametrize("entry", ["fit", "fit_many"])
def test_ctrl_c_stops_a_compiled_search_that_nothing_watches(entry):
    # The signal is sent once the process has spent more time than its preparations need.
    script = f"""
import signal, threading, time, _thread
signal.signal(signal.SIGINT, signal.default_int_handler)
y, began = decays()[0], time.process_time()
def press():
    while time.process_time() < began + 0.5:
        time.sleep(0.01)
    _thread.interrupt_main()
threading.Thread(target=press, daemon=True).start()
try:
    mf.{entry}(DECAY, T, y, starts={ENDLESS}, threads=2)
except KeyboardInterrupt as interrupt:
    print(type(interrupt.result).__name__)
"""
    assert run_script(script).strip() == {"fit": "Fit", "fit_many": "Fits"}[entry]


@pytest.mark.filterwarnings("ignore::manyfit.FitWarning")  # a slow machine may finish no start
@pytest.mark.parametrize("entry", ["fit", "least_squares"])
def test_a_time_limit_ends_an_endless_search(entry, executor):
    fit = SEARCHES[entry](starts=ENDLESS, executor=executor, time_limit=0.1)
    assert "time limit" in fit.message


def test_a_time_limit_ends_a_batch_of_endless_searches(executor):
    with pytest.warns(mf.FitWarning, match="9 time limit"):
        mf.fit_many(DECAY, T, decays(9)[0], starts=ENDLESS, executor=executor, time_limit=0.1)


def test_a_time_limit_keeps_the_finished_curves_and_marks_the_rest():
    def model(t, a):
        if a > 50 and naps:
            time.sleep(naps.pop())
        return a * t

    slopes = np.array([[1.0], [2], [99], [3]])
    for limit in 0.2, 2, 20:  # until two straight lines are fitted in time
        naps = [1.1 * limit]
        with pytest.warns(mf.FitWarning, match="time limit"):
            p0 = np.where(slopes > 50, 60, 1)
            fits = mf.fit_many(
                model, T, slopes * T, p0=p0, starts=1, compile=False, time_limit=limit
            )
        if fits.success[1]:
            break
    assert fits.status.tolist() == 2 * [Status.CONVERGED] + 2 * [Status.TIME_LIMIT]
    assert_allclose(fits.params["a"], [1, 2, np.nan, np.nan])


def test_a_batchs_bar_counts_curves_and_changes_nothing(executor, capsys):
    y = decays(3, 4)[0]
    quiet = mf.fit_many(DECAY, T, y, executor=executor)
    assert capsys.readouterr() == ("", "")
    assert_same_bits(mf.fit_many(DECAY, T, y, executor=executor, progress=True), quiet)
    last = capsys.readouterr().err.split("\r")[-1]
    assert "12/12" in last and "<00:00" in last and "curve" in last


@pytest.mark.parametrize("starts", [None, 50])
def test_a_searchs_bar_counts_starts(starts, executor, capsys):
    count = mf.fit(DECAY, T, Y, starts=starts, executor=executor, progress=True).n_starts
    last = capsys.readouterr().err.split("\r")[-1]
    assert f"{count}/{count}" in last and "start" in last


def test_a_bar_without_tqdm_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="progress=True needs tqdm: pip install tqdm"):
        mf.fit_many(DECAY, T, Y, progress=True)


def test_several_threads_may_share_a_model():
    y, models = decays(8, 3)[0], [mf.Model(DECAY), mf.Model(decay)]

    def work(k):
        model, keywords = models[k % 2], {"bounds": BOUNDS, "threads": 2}
        fit = mf.fit(model, T, y[k, 0], **keywords)
        python = mf.fit_many(decay, T, y[k], compile=False, **LOCAL)
        return [*fit.values, *table(mf.fit_many(model, T, y[k], **keywords)).flat, *python.cost]

    with ThreadPoolExecutor(4) as pool:
        assert_array_equal(list(pool.map(work, range(8))), [work(k) for k in range(8)])


@pytest.mark.parametrize("inner", [mf.fit, mf.fit_many])
@pytest.mark.parametrize("outer", [mf.fit, mf.fit_many])
def test_a_model_may_itself_call_manyfit(outer, inner, executor):
    def model(t, a):
        (cube_root,) = inner(lambda x, r: r**3 * x, t, a * t, threads=2).values
        return cube_root * t

    fit = outer(model, T, 2 * T, p0=[5], starts=1, executor=executor)
    assert_allclose(fit.values, [8], rtol=1e-6)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system cannot fork")
def test_a_child_forked_after_a_parallel_solve_can_solve_in_parallel():
    script = """
import os, signal
y = decays(16)[0]
def solve():
    fits, fit = mf.fit_many(DECAY, T, y, threads=3), mf.fit(DECAY, T, y[0], threads=3)
    return fits.values.tolist(), fit.values.tolist()
expected = solve()
for generation in "child", "grandchild":
    if child := os.fork():
        assert os.waitpid(child, 0)[1] == 0, f"the {generation} failed"
        break
    signal.alarm(60)
assert solve() == expected
print("solved")
"""
    assert run_script(script).split() == 3 * ["solved"]
