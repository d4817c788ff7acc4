"""Threads, processes and clusters give the same bits, and stop when they are told to."""

import multiprocessing
import pickle
import signal
import subprocess
import sys
import threading
from concurrent.futures import CancelledError, ProcessPoolExecutor, ThreadPoolExecutor

import numpy as np
import pytest

from mvdist import Box, Ellipsoid, mvnormal, mvt, ncx2_sphere
from mvdist._options import parse
from mvdist._parallel.workers import run


def dense(seed, *shape):
    root = np.random.default_rng(seed).normal(size=(*shape, shape[-1] + 4))
    return root @ root.swapaxes(-1, -2) / shape[-1]


def answers(workers):
    """One long problem and a batch of covariances, sampled and not, and each other kind of call."""
    law, batch = mvt(shape=dense(1, 9), df=6), mvnormal(cov=dense(2, 300, 7))
    sampled = {"method": "lattice", "workers": workers}
    slopes = batch.gradient(Box(upper=1), rtol=2e-2, **sampled)
    return [
        law.cdf(np.ones(9), atol=3e-5, **sampled),
        law.logcdf(np.full(9, -4), rtol=3e-4, **sampled),
        law.cdf(np.full(9, 30), complement=True, rtol=3e-4, **sampled),
        law.gradient(Box(upper=1), method="lattice", n_points=2**14, workers=workers).cov,
        law.prob_ellipsoid(0.1, method="directions", n_points=2**15, workers=workers),
        law.prob_ellipsoid(0.1, level=np.linspace(0.1, 3, 9000), workers=workers),
        batch.cdf(np.ones(7), atol=1e-3, **sampled),
        batch.gradient(Box(upper=1), workers=workers).cov,
        law.cdf(np.ones(9), workers=workers),
        mvnormal(cov=dense(3, 2)).cdf(np.random.default_rng(4).normal(size=(100_000, 2)), workers=workers),
        ncx2_sphere(3, 2).cdf(np.linspace(0, 30, 50_000), workers=workers),
        slopes.log_value,
        slopes.cov,
    ]


@pytest.fixture(scope="module")
def serial():
    return answers(1)


def assert_same(found, expected):
    for one, other in zip(found, expected, strict=True):
        np.testing.assert_array_equal(one, other)


def last_first(function, tasks):
    """What `Pool.imap_unordered` may do."""
    return map(function, reversed(tasks))


@pytest.mark.slow
@pytest.mark.parametrize("workers", [None, -1, 3, last_first])
def test_threads_and_map(workers, serial):
    assert_same(answers(workers), serial)


@pytest.mark.slow
def test_process_pool(serial):
    with ProcessPoolExecutor(2, multiprocessing.get_context("spawn")) as pool:
        assert_same(answers(pool), serial)


@pytest.mark.filterwarnings("ignore")  # Dask's own, on starting and closing
@pytest.mark.slow
def test_dask_cluster(serial):
    from distributed import Client, LocalCluster

    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        assert_same(answers(client.get_executor()), serial)
        law = mvt(shape=dense(1, 9), df=6)
        for workers in (client, client.map):
            assert law.cdf(np.ones(9), atol=3e-5, method="lattice", workers=workers) == serial[0]


def over_a_wire(value):
    """As Dask sends it: each array apart from the pickle, at whatever address it falls on."""
    buffers = []
    text = pickle.dumps(value, 5, buffer_callback=buffers.append)
    return pickle.loads(text, buffers=[memoryview(bytearray(1) + part.raw())[1:] for part in buffers])


def echo(array):
    return array.flags.aligned, array


def test_arrays_reach_a_worker_and_come_back_aligned():
    def sending(function, tasks):
        return [over_a_wire(over_a_wire(function)(over_a_wire(task))) for task in tasks]

    assert not over_a_wire(np.ones(9)).flags.aligned
    [(there, back)] = run(echo, [(np.ones(9),)], parse({"workers": sending}), 0)
    assert there
    assert back.flags.aligned


def test_tasks_are_few_and_small():
    sizes = []

    def measuring(function, tasks):
        sizes.extend(len(pickle.dumps((function, task))) for task in tasks)
        return map(function, tasks)

    mvnormal(cov=dense(1, 9)).cdf(np.ones(9), method="lattice", n_points=2**17, workers=measuring)
    assert 1 < len(sizes) <= 32
    assert max(sizes) < 20_000


def test_a_failed_worker_raises():
    def failing(function, tasks):
        yield function(tasks[0])
        raise ConnectionError("lost a worker")

    def losing(function, tasks):
        return [function(task) for task in tasks[:-1]]

    law, options = mvnormal(cov=dense(1, 9)), {"method": "lattice", "n_points": 2**16}
    with pytest.raises(ConnectionError):
        law.cdf(np.ones(9), workers=failing, **options)
    with pytest.raises(RuntimeError, match="results for"):
        law.cdf(np.ones(9), workers=losing, **options)
    with pytest.raises(RuntimeError, match="1 results for"):
        law.cdf(np.ones(9), workers=lambda function, tasks: [function(tasks[0])] * len(tasks), **options)


def test_a_call_ends_when_its_futures_are_cancelled():
    """The pool's one thread is busy, so the call's only task is still queued when the pool shuts down."""
    release = threading.Event()

    class Closing(ThreadPoolExecutor):
        def submit(self, *arguments):
            future = super().submit(*arguments)
            self.shutdown(wait=False, cancel_futures=True)
            return future

    with Closing(1) as pool:
        started = threading.Event()
        ThreadPoolExecutor.submit(pool, lambda: (started.set(), release.wait()))
        started.wait()
        try:
            with pytest.raises(CancelledError, match="executor given as workers"):
                run(echo, [(np.ones(9),)], parse({"workers": pool}), 0)
        finally:
            release.set()


@pytest.mark.usefixtures("both_dense_routes")
def test_one_law_shared_by_many_threads():
    points = np.random.default_rng(5).uniform(0, 2, (24, 7))

    def work(law, x):
        return law.cdf(x, atol=1e-4), law.logpdf(x), law.integrate(Ellipsoid.ball(3, x)).value

    expected, shared = [work(mvt(shape=dense(6, 7), df=4), x) for x in points], mvt(shape=dense(6, 7), df=4)
    with ThreadPoolExecutor(8) as pool:
        assert list(pool.map(lambda x: work(shared, x), points)) == expected
    assert not [thread for thread in threading.enumerate() if thread.name.startswith("mvdist")]


FORKED = """
import os, numpy as np, mvdist
law = mvdist.mvnormal(cov=np.eye(8) + 0.5)
call = lambda: law.cdf(np.ones(8), method="lattice", n_points=2**14, workers=2)
before = call()
if os.fork() == 0:
    os._exit(0 if call() == before else 1)
raise SystemExit(os.wait()[1] != 0)
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs fork")
@pytest.mark.slow
def test_after_a_fork():
    subprocess.run([sys.executable, "-P", "-c", FORKED], check=True, timeout=120)


ENDLESS = """
import signal
signal.signal(signal.SIGINT, signal.default_int_handler)  # a shell's background job ignores it
import numpy as np, mvdist
law = mvdist.mvnormal(cov=np.eye(30) + 0.5)
print(flush=True)
try:
    law.cdf(np.ones({shape}), method="lattice", n_points=2**31, workers={workers})
except KeyboardInterrupt:
    print("stopped")
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGINT")
@pytest.mark.parametrize(("shape", "workers"), [(30, 1), (30, 2), ((40, 30), 2)])
@pytest.mark.slow
def test_ctrl_c_ends_a_call_that_would_take_hours(shape, workers):
    command = [sys.executable, "-P", "-c", ENDLESS.format(shape=shape, workers=workers)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as child:
        try:
            child.stdout.readline()
            with pytest.raises(subprocess.TimeoutExpired):
                child.wait(0.5)
            child.send_signal(signal.SIGINT)
            assert child.communicate(timeout=60)[0] == "stopped\n"
        finally:
            child.kill()


@pytest.mark.parametrize("rows", [1, 30])
@pytest.mark.parametrize(("method", "dim"), [("lattice", 7), ("holonomic", 14)])
def test_progress_shows_one_bar_and_changes_nothing(method, dim, rows, capsys):
    law, x = mvnormal(cov=dense(7, dim)), np.linspace(1, 2, rows)[:, None] * np.ones(dim)
    options = {"method": method, "atol": 1e-4}
    np.testing.assert_array_equal(law.cdf(x, progress=True, **options), law.cdf(x, **options))
    shown = capsys.readouterr().err
    assert "100%" in shown
    assert shown.count("\n") == 1


def test_jupyters_bar_is_as_long_as_the_work(monkeypatch):
    pytest.importorskip("ipywidgets")
    from tqdm import notebook

    seen = []

    class Watched(notebook.tqdm):
        def update(self, n=1):
            super().update(n)
            self.refresh()
            widget = self.container.children[1]
            seen.append((widget.value / widget.max, self.n / self.total))

    monkeypatch.setattr("tqdm.auto.tqdm", Watched)
    mvnormal(cov=dense(7, 7)).cdf(np.linspace(1, 2, 30)[:, None] * np.ones(7), atol=1e-3, progress=True)
    shown, done = zip(*seen, strict=True)
    assert shown == done
    assert shown[0] < 0.5 < shown[-1] == 1


def test_progress_without_tqdm(monkeypatch):
    monkeypatch.setitem(sys.modules, "tqdm.auto", None)
    with pytest.raises(ImportError, match="pip install tqdm"):
        mvnormal().cdf(0, progress=True)
