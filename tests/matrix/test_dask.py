"""Dask arrays, on two worker processes bound to loopback and on the local scheduler."""

import contextlib
import os
import time
from unittest import mock

import cloudpickle
import dask.array as da
import numpy as np
import psutil
import pytest
from distributed import Client, LocalCluster, wait
from distributed.comm import inproc
from numpy.linalg import norm
from scipy import sparse

from ko_linop import Status, as_row_operator, callbacks, ko, kocg, lsqr, prepare, solve

from ..helpers import SOLVERS, STORAGE, assert_close, system, trajectory
from ..kaczmarz.test_sweep_options import bounded_ridge, ridge


@pytest.fixture(scope="module")
def cluster():
    options = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster:
        yield cluster


@pytest.fixture
def client(cluster):
    with Client(cluster) as client:
        try:
            client.wait_for_workers(2, timeout=30)
        except TimeoutError:  # Dask does not always bring back a worker that a test has killed
            cluster.scale(len(cluster.workers) + 1)
            client.wait_for_workers(2, timeout=60)
        yield client


@contextlib.contextmanager
def threaded_cluster(workers):
    """Its parts share memory, and so share the arguments of tasks. Only status pages listen."""
    pages = {"dashboard_address": "127.0.0.1:0", "worker_dashboard_address": "127.0.0.1:0"}
    options = {"threads_per_worker": 1, "scheduler_kwargs": {"dashboard": False}, **pages}
    with (
        mock.patch.object(inproc.global_manager, "_ip", "127.0.0.1"),
        LocalCluster(n_workers=workers, processes=False, **options) as cluster,
    ):
        sockets = psutil.Process().net_connections()
        assert {s.laddr.ip for s in sockets if s.status == "LISTEN"} <= {"127.0.0.1"}
        yield cluster


def chunked(A, chunks=(100, -1), store=np.asarray):
    return da.from_array(A, chunks).map_blocks(store, meta=store(A[:0, :0]))


def eventually(condition):
    deadline = time.monotonic() + 30
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def task_count(cluster):
    return len(cluster.scheduler.tasks)


@pytest.mark.parametrize(("store", "dtype"), [(np.asarray, "D"), (sparse.csr_array, "d")])
def test_answers_match_those_in_memory(client, store, dtype):
    A, b, x = system(300, 10, dtype, density=0.6)
    held = chunked(A, store=store)
    for solver in SOLVERS:
        found, info = solver(held, da.from_array(b, 70), rtol=1e-9, rng=0)
        assert info == 0
        assert_close(found, x, 1e-8)
    noisy = system(300, 10, dtype, density=0.6, noise=0.1)[1]
    result = solve(held, noisy, rtol=1e-10)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, np.linalg.pinv(A) @ noisy, 1e-9)
    assert_close(lsqr(held, noisy, iter_lim=4)[0], lsqr(A, noisy, iter_lim=4)[0])


@pytest.mark.parametrize("store", STORAGE)
def test_cyclic_ko_has_the_same_iterates(client, store):
    A, b, _ = system(60, 40, noise=0.1)
    A[19:21] = 0
    held, seen, expected = chunked(A, ((20, 0, 1, 39), 15), store), [], []
    ko(held, b, maxiter=2, callback=seen.append, callback_every=17)
    ko(A, b, maxiter=2, callback=expected.append, callback_every=17)
    assert_close(seen, expected)


@pytest.mark.parametrize("method", ["auto", "ko", "kocg"])
def test_damp_callback_and_show(client, method, capsys):
    A, b, x0 = system(40, 6, noise=0.3)
    seen, options = [], {"method": method, "damp": 8.0, "rtol": 1e-8, "show": True}
    result = solve(chunked(A, (25, -1)), b, x0, callback=seen.append, **options)
    assert_close(result.x, ridge(A, b, 8, x0), 1e-7)
    assert len(seen) == result.iterations
    assert "residual" in capsys.readouterr().err


def solve_and_lose_a_worker(client, method, lose):
    """The same x as if none had been lost. `lose` is called after the second iteration."""
    noisy = method in ("lsqr", "scipy", "factored")
    A, b, _ = system(200, 60, noise=0.1 * noisy)
    if method == "factored":  # so that it takes several iterations
        A = A @ np.linalg.matrix_power(np.eye(60) - 0.7 * np.eye(60, k=1), 4)
    workers, calls = set(client.nthreads()), []

    def watch(x):
        calls.append(x)
        if len(calls) == 2:
            lose(max(client.has_what().items(), key=lambda item: len(item[1]))[0])

    def run(A, **options):
        if method == "scipy":
            return lsqr(A, b, iter_lim=6, **options)[0]
        options["damp"] = 3.0 * method.endswith("damped")
        return solve(
            A, b, method=method.removesuffix("_damped"), rtol=0, maxiter=4, rng=0, **options
        ).x

    expected = run(chunked(A, (50, -1)))
    assert_close(run(chunked(A, (50, -1)), callback=watch), expected, 1e-12)
    assert len(calls) > 3
    assert workers - set(client.nthreads())


METHODS = ["scipy", "lsqr", "factored", "ko", "rko_damped", "kocg", "kocg_damped"]


@pytest.mark.parametrize("method", ["lsqr", "factored", "kocg_damped"])
def test_killing_a_worker(client, method):
    """A new process is slow to start, so the other methods lose a worker only in the next test."""

    def kill(worker):
        psutil.Process(client.run(os.getpid)[worker]).kill()

    solve_and_lose_a_worker(client, method, kill)


@pytest.mark.parametrize("method", METHODS)
def test_closing_a_worker_in_the_same_process(method):
    with threaded_cluster(2) as cluster, Client(cluster) as client:

        def close(address):
            worker = next(w for w in cluster.workers.values() if w.address == address)
            client.sync(worker.close)

        solve_and_lose_a_worker(client, method, close)


def test_a_solve_inside_a_task_with_no_other_thread():
    A, b, x = system(300, 10)
    with threaded_cluster(1) as cluster, Client(cluster) as client:
        future = client.submit(lambda: solve(chunked(A), b, rtol=1e-10).x)
        assert_close(future.result(timeout=120), x, 1e-8)


@pytest.mark.parametrize("solver", [lsqr, solve, kocg])
def test_a_graph_that_differs_each_time_is_noticed(solver):
    rng = np.random.default_rng(0)
    A = da.zeros((300, 10), chunks=(100, 10)).map_blocks(lambda z: rng.random(z.shape))
    with pytest.raises(ValueError, match=r"differ each time.*persist"):
        solver(A, np.ones(300))
    fixed = A.persist()
    assert_close(solve(fixed, fixed.sum(axis=1), rtol=1e-10).x, np.ones(10), 1e-8)


def test_a_seeded_choice_that_differs_each_time_is_noticed():
    A = da.random.default_rng(0).choice(np.arange(1.0, 9), (300, 10), chunks=(100, 10))
    if np.array_equal(A.compute(), A.compute()):
        pytest.skip("this version of Dask repeats its choices")
    with pytest.raises(ValueError, match=r"differ each time.*persist"):
        lsqr(A, np.ones(300))


@pytest.mark.parametrize("shape", [(300, 10), (10, 300)])
def test_the_factor_is_kept_between_solves(client, shape):
    A, b, _ = system(*shape, noise=0.1)
    A[:, 1] = A[:, 0]
    prepared = prepare(
        as_row_operator(chunked(A, (4 + len(A) // 3, -1)), memory=2**16), method="factored"
    )
    for rhs in (b, b[::-1]):
        assert_close(prepared.solve(rhs).x, np.linalg.pinv(A, rcond=1e-10) @ rhs, 1e-9)


def test_everything_is_released(client, cluster):
    A, b, _ = system(300, 10, noise=0.1)
    eventually(lambda: task_count(cluster) == 0)

    def interrupt(x):
        assert task_count(cluster) > 3
        raise KeyboardInterrupt

    solve(chunked(A), b)
    eventually(lambda: task_count(cluster) == 0)
    with pytest.raises(KeyboardInterrupt) as kept:
        kocg(chunked(A), b, damp=1.0, callback=interrupt)
    eventually(lambda: task_count(cluster) == 0)
    assert kept.traceback

    persisted = chunked(A).persist()
    wait(persisted)
    before = task_count(cluster)
    solve(persisted, b)
    eventually(lambda: task_count(cluster) == before)
    assert_close(persisted.compute(), A)


def test_only_short_vectors_travel(client):
    """Measures everything that the client submits and gathers."""
    A = da.random.default_rng(0).standard_normal((200_000, 8), chunks=(100_000, 8)).persist()
    b, sizes = np.random.default_rng(0).standard_normal(200_000), []
    gather, submit = client.gather, client.map

    def measured(value):
        sizes.append(len(cloudpickle.dumps(value)))
        return value

    client.gather = lambda futures: measured(gather(futures))
    client.map = lambda *args, **options: submit(*measured(args), **options)
    for method in ("ko", "rko", "kocg", "lsqr", "factored"):
        sizes.clear()
        solve(A, b, method=method, rtol=0, maxiter=3, rng=0)
        assert sum(size for size in sizes if size >= 20_000) < 1.01 * b.nbytes  # b, once


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("scale", [1, 1e200])
def test_local_scheduler(solver, scale):
    A, b, x = system(300, 10)
    assert_close(solver(chunked(A * scale, (128, 4)), b * scale, rtol=1e-9, rng=0)[0], x, 1e-8)


def test_options_that_work_across_chunks():
    A, b, x = system(40, 6, noise=0.3)
    held = chunked(A, (15, -1))
    found = ko(held, b, damp=8.0, bounds=(0, 1), relaxation=0.9, depth=2, rtol=1e-8)[0]
    assert_close(found, bounded_ridge(A, b, 8, 0 * x, (0, 1)), 1e-6)
    for order in ("shuffled", "weighted"):
        result = prepare(held, method="ko", order=order, relaxation=0.9).solve(A @ x, rtol=1e-9)
        assert_close(result.x, x, 1e-8)
        watched = trajectory(ko, held, b, 20, order=order, rng=0)[-1]
        assert_close(ko(held, b, max_steps=20, order=order, rng=0)[0], watched)


def test_as_a_row_operator_and_in_a_callback():
    A, b, x = system(40, 6)
    held = chunked(np.int64(9 * A), (15, 4), sparse.coo_array)
    assert_close(as_row_operator(held).get_rows([3, 39]).toarray(), np.int64(9 * A)[[3, 39]])
    history = callbacks.History(chunked(A), b)
    history(2 * x)
    assert history.residuals == pytest.approx([norm(b)])


@pytest.mark.parametrize("option", [{"order": "greedy"}, {"order": [0, 1]}, {"verify": "sample"}])
def test_options_that_are_refused(option):
    with pytest.raises(ValueError, match=f"{next(iter(option))}=.* cannot work across the chunks"):
        ko(chunked(np.eye(2)), np.ones(2), **option)


def test_bad_input(client):
    A, b, _ = system(300, 10)
    held = chunked(A)
    with pytest.raises(ValueError, match="compute_chunk_sizes"):
        solve(held[held[:, 0] > 0], b)
    A[250, 1] = np.inf
    with pytest.raises(ValueError, match="NaN or infinity in row 250"):
        solve(chunked(A), b)
