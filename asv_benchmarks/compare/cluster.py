"""A 4 GB Dask array, 1,000,000 x 500 in 32 chunks, on two worker processes of one thread each."""

from functools import partial
from typing import Any

import numpy as np
from scipy.sparse import linalg

import ko_linop

from ..benchmarks.common import (
    RTOL,
    in_new_process,
    noisy_lsqr,
    peak_megabytes,
    race,
    scipy_lsqr,
    size,
)
from ..tables import Table, figure, times


def against_lsqr() -> Table:
    """The peer is SciPy's lsqr on Dask's own products. The client is a process of its own."""
    yield ["b", "SciPy, s", "`solve`, s", "speed", "finished by", "client, MB"]
    yield from in_new_process(_measure)


def _measure() -> list[list[Any]]:
    import dask.array as da
    from distributed import Client, LocalCluster, wait

    m, n = size(1_000_000), size(500)
    local = {"host": "127.0.0.1", "dashboard_address": None, "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **local) as cluster, Client(cluster):
        chunks = m // size(32, 4), n
        A = da.random.default_rng(0).uniform(0.5, 1, (m, n), chunks=chunks).persist()
        wait(A)
        operator = linalg.LinearOperator(
            A.shape, lambda x: (A @ x).compute(), lambda y: (A.T @ y).compute(), dtype=float
        )
        rng = np.random.default_rng(1)
        b, noise = operator @ rng.standard_normal(n), rng.standard_normal(m)
        noisy = b + 0.01 * np.linalg.norm(b) / np.linalg.norm(noise) * noise
        cases = {
            "consistent": (b, scipy_lsqr),
            "1% noise": (noisy, partial(noisy_lsqr, linalg.lsqr)),
        }
        # Memory first, since the peer's is not in question.
        results = [ko_linop.solve(A, rhs, rtol=RTOL) for rhs, _ in cases.values()]
        memory, rows = figure(peak_megabytes()), []
        for (name, (rhs, peer)), result in zip(cases.items(), results, strict=True):
            assert result.converged
            solve = partial(ko_linop.solve, A, rhs, rtol=RTOL)
            (theirs, ours), (x, _) = race(partial(peer, operator, rhs), solve, rounds=1)
            assert np.linalg.norm(result.x - x) <= 1e-4 * np.linalg.norm(x)
            speed = [figure(theirs), figure(ours), times(theirs / ours)]
            rows.append([name, *speed, result.method, memory])
    return rows
