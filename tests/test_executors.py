"""Executors and Dask: the work goes elsewhere, and the answer stays the same."""

import copy
import multiprocessing
import os
import threading
import time
from concurrent.futures import Future, ProcessPoolExecutor, ThreadPoolExecutor
from functools import partial

import dask.array as da
import numpy as np
import pytest
from batch_cases import (
    BOUNDS,
    DECAY,
    LOCAL,
    Fatal,
    T,
    assert_same_bits,
    decay,
    decays,
    faulty_when_steep,
    from_first_point,
    immovable,
    untraceable,
)
from distributed import Client, LocalCluster, get_client
from numpy.testing import assert_array_equal

import manyfit as mf
from manyfit import Status
from manyfit._run.executor import Pool

# With no dashboard the scheduler still serves HTTP, so that too gets a free port on loopback.
LOOPBACK = {
    "host": "127.0.0.1",
    "dashboard_address": None,
    "scheduler_kwargs": {"dashboard_address": "127.0.0.1:0"},
}


@pytest.fixture(scope="module")
def threads():
    with ThreadPoolExecutor(3) as pool:
        yield pool


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def cluster():
    local = LocalCluster(n_workers=2, threads_per_worker=1, **copy.deepcopy(LOOPBACK))
    with local, Client(local, set_as_default=False) as client:
        yield client


@pytest.fixture(params=["threads", "processes", "cluster"])
def executor(request):
    return request.getfixturevalue(request.param)


def assert_same_fit(fit, expected):
    for name in "values", "covariance", "start_costs", "residuals":
        assert_array_equal(getattr(fit, name), getattr(expected, name))
    assert (fit.message, fit.multipliers) == (expected.message, expected.multipliers)
    assert [(m.cost, m.hits) for m in fit.minima] == [(m.cost, m.hits) for m in expected.minima]


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (DECAY, {"constraints": "amp * tau <= 5"}),
        (lambda t, amp, tau, base: decay(t, amp, tau, base), {}),  # only its trace travels
        (untraceable, {"starts": [[2, 1, 0]]}),
        (from_first_point, {}),
    ],
    ids=["formula", "lambda", "untraceable", "from_first_point"],
)
def test_an_executor_changes_no_bit_of_a_batch(executor, model, keywords):
    y, truth = decays(4, 6)
    y = np.ma.array(y.astype(np.float32))
    y[0, 1], y[2, 2, 0], y[3, 1, 4] = np.nan, np.ma.masked, np.ma.masked
    fit_many = partial(
        mf.fit_many, model, T, y, sigma=truth[..., :1], bounds={"tau": (0.1, truth[..., 0])}
    )
    with pytest.warns(mf.FitWarning, match="1 of 24"):
        assert_same_bits(fit_many(executor=executor, **keywords), fit_many(**keywords))


@pytest.mark.parametrize(
    ("model", "keywords"),
    [
        (DECAY, {"constraints": "amp * tau <= 2"}),
        (decay, {"loss": "huber", "f_scale": 0.01, "p0": {"tau": 1}}),
        (decay, {"starts": [[1, 1, 0], [3, 3, 1], [2, 9, 0]]}),
        (decay, {"sigma": 0.5 ** np.abs(T - T[:, None])}),
        (untraceable, {"starts": 8}),
    ],
    ids=["constraints", "loss", "points", "covariance", "untraceable"],
)
def test_an_executor_changes_no_bit_of_a_fit(executor, model, keywords):
    fit = partial(mf.fit, model, T, decays()[0], bounds=BOUNDS, **keywords)
    assert_same_fit(fit(executor=executor), fit())


def test_an_executor_changes_no_bit_of_least_squares(executor):
    solve = partial(mf.least_squares, ["u**2 + v - 11", "u + v**2 - 7"], constraints="u*v <= 5")
    assert_same_fit(solve(executor=executor), solve())


def test_the_starts_of_a_fit_run_on_the_executor(threads):
    callers = []

    def residuals(p):
        callers.append(threading.current_thread())
        return [p[0] ** 2 - 2, np.sin(p[1])]

    assert mf.least_squares(residuals, names="u v", compile=False, executor=threads).success
    assert callers.count(threading.main_thread()) < 0.2 * len(callers)


def test_few_chunks_are_in_flight_at_once():
    class Counting:
        """Finishes each task at once, and counts those whose results have not been collected."""

        _max_workers, submitted, collected, most = 2, 0, 0, 0

        def submit(self, function, *arguments):
            self.submitted += 1
            self.most = max(self.most, self.submitted - self.collected)
            future, result = Future(), function(*arguments)
            future.set_result(result)
            future.result = lambda: self.collect(result)
            return future

        def collect(self, result):
            self.collected += 1
            return result

    executor = Counting()
    assert mf.fit_many(DECAY, T, decays(2000)[0], executor=executor, **LOCAL).success.all()
    assert executor.submitted >= 8 and executor.most == 4


def test_a_function_that_cannot_reach_other_processes_is_refused(processes):
    for entry in mf.fit, mf.fit_many:
        with pytest.raises(TypeError, match="define it at the top of a module"):
            entry(lambda t, a: int(a) * t, T, T, executor=processes)


def test_an_exception_on_a_worker_reaches_the_caller(executor):
    for entry in mf.fit, mf.fit_many:
        with pytest.raises(LookupError, match="too steep"):
            entry(faulty_when_steep, T, 1000 * T, p0=[1], starts=1, executor=executor)


def test_no_time_means_no_result_on_an_executor(executor):
    with pytest.warns(mf.FitWarning, match="5 time limit"):
        mf.fit_many(DECAY, T, decays(5)[0], executor=executor, time_limit=0)
    with pytest.warns(mf.FitWarning, match="time limit"):
        fit = mf.fit(DECAY, T, decays()[0], executor=executor, time_limit=0)
    assert fit.status is Status.TIME_LIMIT


@pytest.mark.parametrize("chunks", [(2, 3, -1), ((1, 4), (6, 1), 10), -1])
@pytest.mark.parametrize("where", [None, "threads", "cluster"])
def test_a_dask_array_gives_the_bits_of_a_numpy_array(request, where, chunks):
    y, truth = decays(5, 7)
    y = np.ma.array(y)
    y[1, 1, 0] = np.ma.masked
    x, sigma = np.broadcast_to(T, y.shape), np.broadcast_to(truth[..., :1], y.shape)
    fit_many = partial(mf.fit_many, decay, x, starts=1, p0=truth)
    expected = fit_many(y, sigma=sigma, fixed={"base": truth[..., 2]})
    fits = fit_many(
        da.from_array(y, chunks, asarray=False),
        sigma=da.from_array(sigma, 3),
        fixed={"base": da.from_array(truth[..., 2], 4)},
        executor=where and request.getfixturevalue(where),
    )
    assert_same_bits(fits, expected)
    assert_array_equal(fits[1, 1].residuals, expected[1, 1].residuals)


@pytest.mark.parametrize("is_default", [False, True])
def test_a_dask_array_is_fitted_where_its_blocks_live(cluster, is_default):
    y = decays(40)[0]
    blocks = da.from_array(y, (10, -1)).map_blocks(immovable, os.getpid(), meta=np.empty((0, 0)))
    if is_default:
        with cluster.as_current():
            fits = mf.fit_many(decay, T, blocks, **LOCAL)
    else:
        fits = mf.fit_many(decay, T, blocks, executor=cluster, **LOCAL)
    assert_same_bits(fits, mf.fit_many(decay, T, y, **LOCAL))


def test_without_a_cluster_each_block_is_fitted_before_the_next_is_read():
    events = []

    def read(block):
        events.append("read")
        return block

    def model(t, a):
        events.append("fit")
        return a * t

    y = da.from_array(np.ones((6, 1)) * T, (2, -1)).map_blocks(read, meta=np.empty((0, 0)))
    mf.fit_many(model, T, y, compile=False, p0=[2], starts=1)
    assert events.count("read") == 3 and "read read" not in " ".join(events)


def test_a_time_limit_marks_the_blocks_of_a_dask_array(cluster):
    y = da.from_array(decays(6)[0], (2, -1))
    for executor in None, cluster:
        with pytest.warns(mf.FitWarning, match="6 time limit"):
            mf.fit_many(DECAY, T, y, executor=executor, time_limit=0)


@pytest.mark.parametrize("work", ["chunks", "blocks", "starts"])
def test_a_worker_that_dies_mid_run_changes_nothing(cluster, tmp_path, work):
    (token := tmp_path / "token").touch()
    y, model = decays(60)[0], Fatal(token)
    cluster.wait_for_workers(2)
    cluster.run(setattr, Fatal, "calls", 0)
    if work == "starts":
        fit = partial(mf.fit, model, T, y[0], bounds=BOUNDS, starts=16, compile=False)
        assert_same_fit(fit(executor=cluster), fit())
    else:
        fit_many = partial(mf.fit_many, model, T, compile=False, **LOCAL)
        held = da.from_array(y, (6, -1)) if work == "blocks" else y
        assert_same_bits(fit_many(held, executor=cluster), fit_many(y))
    assert not token.exists()


def test_a_time_limit_holds_while_no_worker_is_free():
    gate = threading.Event()
    with ThreadPoolExecutor(1) as pool:
        busy = pool.submit(gate.wait, 60)
        with pytest.warns(mf.FitWarning, match="time limit"):
            fit = mf.fit(DECAY, T, decays()[0], executor=pool, time_limit=0.05)
        assert fit.status is Status.TIME_LIMIT and not busy.done()
        gate.set()


@pytest.fixture
def small_cluster():
    """One thread, in this process."""
    size = {"n_workers": 1, "threads_per_worker": 1, "processes": False, "protocol": "tcp://"}
    with LocalCluster(**size, **copy.deepcopy(LOOPBACK)) as local, Client(local) as client:
        yield client


def test_a_cluster_with_no_worker_is_asked_for_one_and_a_time_limit_holds(small_cluster):
    small_cluster.cluster.scale(0)
    small_cluster.cluster.sync(small_cluster.cluster._correct_state)
    with pytest.warns(mf.FitWarning, match="time limit"):
        mf.fit(DECAY, T, decays()[0], executor=small_cluster, time_limit=0.05)
    small_cluster.cluster.adapt(minimum=0, maximum=1, interval="20ms")
    assert mf.fit(DECAY, T, decays()[0], executor=small_cluster, time_limit=60).success


def test_an_adaptive_cluster_sees_enough_work_to_grow(small_cluster):
    def sleep(share):
        time.sleep(0.01 * (share.stop - share.start))

    for _ in Pool(small_cluster, sleep).run(100_000, lambda share: (share,), time.time() + 60):
        if (target := small_cluster.sync(small_cluster.scheduler.adaptive_target)) > 1:
            break
    assert target > 1


def test_a_task_may_wait_for_the_cluster_that_it_runs_on(small_cluster):
    y = decays(4)[0]

    def task():
        fits = mf.fit_many(DECAY, T, da.from_array(y, (2, -1)))
        return fits.values, mf.fit(DECAY, T, y[0], executor=get_client()).values

    values, first = small_cluster.submit(task).result(timeout=60)
    assert_array_equal(values, mf.fit_many(DECAY, T, y).values)
    assert_array_equal(first, mf.fit(DECAY, T, y[0]).values)


def test_a_fit_sends_a_cluster_its_problem_once_and_uses_every_worker(cluster, tmp_path):
    cluster.wait_for_workers(2)
    model = Witness(tmp_path)
    assert mf.fit(model, T, decays()[0], starts=8, compile=False, executor=cluster).success
    assert model.pickled == 1
    assert len({path.name for path in tmp_path.iterdir()} - {str(os.getpid())}) == 2


class Witness:
    """The decay. It counts its picklings, and leaves a file for each process that calls it."""

    def __init__(self, folder):
        self.folder, self.pickled = folder, 0

    def __reduce__(self):
        self.pickled += 1
        return Witness, (self.folder,)

    def __call__(self, t, amp, tau, base):
        (self.folder / str(os.getpid())).touch()
        return decay(t, amp, tau, base)
