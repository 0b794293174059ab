"""Solve generated systems and compare with an SVD of the matrix with unit columns.

python -m tests.stress 100000
python -m tests.stress 10000 --family bounds
"""

import argparse
import collections
import contextlib
import sys
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import dask
import numpy as np
import scipy.linalg
import threadpoolctl
from numpy.linalg import norm

from ko_linop import ConvergenceWarning, Status, as_row_operator, solve

from . import stress_bounds, stress_graphs, stress_quantile
from .helpers import normal, one_thread, with_kernels
from .stores import STORES, draw_store


class Case(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    damp: float
    rtol: float
    store: str
    #: The budget in bytes, if it is to rule out a factor.
    memory: int | None = None


def _shape(rng):
    small = int(
        rng.choice([1, 2, 3, 5, 8, 13, 21, 40, 70, 130], p=[0.07] * 2 + [0.13] * 6 + [0.05, 0.03])
    )
    large = int(small * rng.choice([1, 1, 1.2, 2, 5, 30]) + rng.choice([0, 0, 1, 50]))
    return (small, large) if rng.random() < 0.3 else (large, small)


def _matrix(rng, m, n, dtype):
    kind = rng.choice(["gaussian", "spectrum", "low_rank", "offsets", "dummies", "powers"])
    A, size, digits = normal(rng, (m, n), dtype), min(m, n), np.finfo(dtype).precision
    if kind in ("spectrum", "low_rank"):
        rank = size if kind == "spectrum" else rng.integers(1, size + 1)
        U, V = (np.linalg.qr(normal(rng, (k, rank), dtype))[0] for k in (m, n))
        A = U * np.logspace(0, -rng.uniform(0, 0.78 * digits), rank) @ V.T
    elif kind == "offsets":
        A += 10 ** rng.uniform(0, digits / 2, n) * (rng.random(n) < 0.5)
        A[:, 0] = 1
    elif kind == "dummies":
        levels = rng.integers(1, n // 2 + 2)
        A[:, :levels] = rng.integers(levels, size=(m, 1)) == np.arange(levels)
        A[:, -1] = 1
        A[:, rng.integers(n)] = A[:, rng.integers(n)] * rng.choice([0, 1, -2])
    elif kind == "powers":
        A[:, :8] = rng.uniform(0, 1, (m, 1)) ** np.arange(min(n, 8))
    return A


def _easy_but_for_a_few_directions(rng, dtype):
    """LSQR is quick on these, and no factor checks it: one is too dear, or beyond the budget."""
    is_large = rng.random() < 0.1
    n = int(rng.integers(110, 200) if is_large else rng.integers(12, 60))
    m, digits = (
        n * int(rng.choice([3, 6, 12] if is_large else [3, 10, 30])),
        np.finfo(dtype).precision,
    )
    A = normal(rng, (m, n), dtype) * (rng.random((m, n)) < rng.choice([1, 1, 0.2]))
    weak = np.zeros(m, dtype)
    for j in range(rng.choice([0, 1, 1, 1, 3])):
        apart = normal(rng, m, dtype) * (np.arange(m) < rng.choice([1, m, m]))
        apart = rng.permutation(apart) * np.sqrt(m) / norm(apart)
        others = rng.integers(6, n, rng.choice([1, 1, 4]))
        A[:, j] = A[:, others].sum(axis=1) + 10 ** -rng.uniform(1, 0.78 * digits) * apart
        weak = weak + apart * rng.choice([0, 1e-3, 1])
    if rng.random() < 0.3:
        A[:, 3] = A[:, 4] * rng.choice([0, 1]) - A[:, 5] * rng.choice([0, 2])
    if rng.random() < 0.2:
        A, weak, (m, n) = A.T.copy(), 0, (n, m)
    columns = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 0, 0, 0.5, 2]))
    b = A @ normal(rng, n, dtype) + (normal(rng, m, dtype) + weak) * rng.choice([1e-3, 0.1, 10])
    x0 = normal(rng, n, dtype) / columns * (rng.random() < 0.25)
    damp = float(np.sqrt(m) * 10 ** rng.uniform(-0.6 * digits, 0) * (rng.random() < 0.15))
    rtol = rng.choice([1e-3, 1e-5] if dtype in "fF" else [1e-3, 1e-5, 1e-5, 1e-8])
    arrays = (v.astype(dtype) for v in (A * columns, b, x0))
    memory = None if is_large else 44 * min(m, n) ** 2
    return Case(*arrays, damp * (n <= 200), float(rtol), draw_store(rng), memory)


def draw(seed):
    rng = np.random.default_rng(seed)
    (m, n), dtype = _shape(rng), rng.choice(list("dDfF"), p=[0.6, 0.2, 0.15, 0.05])
    if seed % 5 == 2:
        return _easy_but_for_a_few_directions(rng, dtype)
    A = _matrix(rng, m, n, dtype)
    columns = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 1.5, 3, 4.5, 5.5]))
    rows = 10 ** (rng.uniform(-1, 1, (m, 1)) * rng.choice([0, 0, 0, 1.5, 4.5]))
    if dtype in "fF":
        columns, rows = columns**0.5, rows**0.5
    A = (A * rows * columns).astype(dtype)
    units = columns if rng.random() < 0.7 else 1
    b = A @ (normal(rng, n, dtype) / units)
    noise = normal(rng, m, dtype)
    b = b + noise * (norm(b) or 1) / norm(noise) * rng.choice([0, 1e-7, 1e-3, 0.1, 10])
    x0 = normal(rng, n, dtype) / units * (rng.random() < 0.25)
    damp = float(np.median(norm(A, axis=0)) * 10 ** rng.uniform(-4, 0) * (rng.random() < 0.15))
    damp *= n <= 200  # the reference would take too long
    rtol = rng.choice([1e-3, 1e-5] if dtype in "fF" else [1e-3, 1e-5, 1e-5, 1e-8, 1e-11])
    return Case(A, b.astype(dtype), x0.astype(dtype), damp, float(rtol), draw_store(rng))


def _least_norm(unit, norms, rank):
    """A function from r to the least d that minimises |(unit * norms) d - r|, and its fit."""
    U, s, Vh = scipy.linalg.svd(unit, full_matrices=False, lapack_driver="gesvd")
    order = np.argsort(-norms)
    Q, R, pivots = scipy.linalg.qr(
        (Vh[:rank] * norms).conj().T[order], pivoting=True, mode="economic"
    )

    def solved(r):
        along, d = U[:, :rank].conj().T @ r, np.empty(len(norms), Q.dtype)
        d[order] = Q @ scipy.linalg.solve_triangular(R, (along / s[:rank])[pivots], trans="C")
        return d, U[:, :rank] @ along

    return solved


@one_thread()
def judge(case, result):
    """What is wrong with `result`, or "ok", or "unclear" where the rank is a matter of opinion."""
    eps, wide = np.finfo(case.A.dtype).eps, np.promote_types(case.A.dtype, float)
    A, b, x0, x = (v.astype(wide) for v in (case.A, case.b, case.x0, result.x))
    (m, n), r0 = A.shape, b - A @ x0
    residual = norm(b - A @ x)
    if case.damp:
        A, r0 = np.vstack([A, case.damp * np.eye(n)]), np.r_[r0, np.zeros(n)]
    norms = np.where(A.any(axis=0), norm(A, axis=0), 1)
    unit = A / norms
    s = scipy.linalg.svdvals(unit)
    rounding = 30 * eps * (s[0] * norm(norms * x) + norm(b))
    if abs(result.residual_norm - residual) > 1e-3 * residual + rounding:
        return "wrong residual"
    if result.status is Status.CONVERGED and residual > 1.001 * case.rtol * norm(b) + rounding:
        return "false success"
    rank = int((s > (1e-12 if eps < 1e-10 else 1e-5) * s[0]).sum())
    if (s[rank:] > (10 if eps < 1e-10 else 1) * eps * s[0]).any():
        return "unclear"
    # With unit rows too, a tiny row is no longer lost in the rounding of the others.
    sizes = norm(unit, axis=1, keepdims=True)
    if np.linalg.matrix_rank(unit / np.where(sizes, sizes, 1), rtol=20 * eps) > rank:
        return "unclear"
    if not result.converged:
        return "gave up"
    if not rank:
        return "ok" if (x == x0).all() else "wrong x"
    solved = _least_norm(unit, norms, rank)
    d, fit = solved(r0)
    condition, least = s[0] / s[rank - 1], norm(r0 - fit)
    rounding = 30 * eps * (s[0] * norm(norms * (abs(d) + abs(x0))) + norm(b))
    rounding += 30 * np.finfo(float).eps * condition * least
    error = norm(A @ (x - x0) - fit)
    if result.status is Status.LEAST_SQUARES and error > 1.01 * case.rtol * least + rounding:
        return "false success"
    # x may be off by what its error in the fit explains, and by what rounding A moves the answer.
    rng = np.random.default_rng(0)
    shaken = [
        _least_norm(unit + eps * normal(rng, unit.shape) / np.sqrt(m), norms, rank)(r0)[0]
        for _ in range(2)
    ]
    explained = solved(A @ (x - x0))[0]
    slack = 300 * max(norm(other - d) for other in shaken) + 300 * eps * (norm(d) + norm(x0))
    if norm(x - x0 - explained) > slack + case.rtol * norm(d):
        return "not nearest x0"
    if result.method == "factored" and result.iterations:  # which also refines x itself
        miss, allowed = x - x0 - d, 10 * case.rtol
        if norm(miss) > slack + allowed * norm(d) and norm(norms * miss) > allowed * norm(
            norms * x
        ):
            return "wrong x"
    if result.rank not in (None, rank):
        return "wrong rank"
    if result.condition and not 0.1 < result.condition / condition < 10:
        return "wrong condition"
    return "ok"


def draw_graph(seed):
    rng = np.random.default_rng([seed, 3])
    A, dtype = stress_graphs.matrix(rng), rng.choice(list("ddddDf"))
    (m, n), A = A.shape, A * (np.exp(1j * normal(rng, (len(A), 1))) if dtype == "D" else 1)
    b = A @ normal(rng, n, dtype) + normal(rng, m, dtype) * rng.choice([0, 1e-3, 1, 1])
    x0 = normal(rng, n, dtype) * (rng.random() < 0.25)
    damp = 10 ** rng.uniform(-6, 0) * (rng.random() < 0.15)
    rtol = rng.choice([1e-3, 1e-5] if dtype == "f" else [1e-3, 1e-5, 1e-8, 1e-11])
    store = rng.choice(["csr", "sparse_user"], p=[0.9, 0.1])
    return Case(*(v.astype(dtype) for v in (A, b, x0)), float(damp), float(rtol), str(store))


def run_graph(seed, method="auto"):
    with stress_graphs.treated_as_large(approximate=seed % 3 > 0):
        return _run(draw_graph(seed), method)


def _damped(case, seed):
    share = np.random.default_rng([seed, 4]).uniform(-4, 0)
    damp = float(np.median(norm(case.A, axis=0)) * 10**share * (case.A.shape[1] <= 200))
    return case._replace(damp=damp)


def run_damped_operator(seed, method="auto"):
    """These have a bound on the error of their own, and are rare among the plain cases."""
    return _run(_damped(draw(seed)._replace(store="operator"), seed), method)


def run_damped_single(seed, method="auto"):
    """Matrices in single precision, where light damping magnifies rounding. No factor helps."""
    case = draw(seed)
    single = "F" if case.A.dtype.kind == "c" else "f"
    A, b, x0 = (v.astype(single) for v in case[:3])
    store, rtol = ("array", "csr", "csr")[seed % 3], max(case.rtol, 1e-5)
    case = _damped(case._replace(A=A, b=b, x0=x0, rtol=rtol, store=store), seed)
    with with_kernels() if seed % 3 == 1 else contextlib.nullcontext():
        return _run(case, method if case.memory else "lsqr")


def run(seed, method="auto"):
    """A small sparse matrix has a path of its own, so it also takes that of a large one."""
    verdict = _run(case := draw(seed), method)
    if verdict not in ("ok", "unclear") or case.store != "csr":
        return verdict
    with with_kernels():
        return _run(case, method)


def _run(case, method):
    held, options = STORES[case.store][0](case.A), {"damp": case.damp, "rtol": case.rtol}
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        held = as_row_operator(held, memory=case.memory) if case.memory else held
        return judge(case, solve(held, case.b, case.x0, method=method, **options))


FAMILIES = {
    "plain": run,
    "graphs": run_graph,
    "operators": run_damped_operator,
    "single": run_damped_single,
    "bounds": stress_bounds.run,
    "quantile": stress_quantile.run,
}


def main():
    parser = argparse.ArgumentParser("python -m tests.stress", description=__doc__)
    parser.add_argument("count", type=int)
    parser.add_argument("--first", type=int, default=0, help="the first seed")
    parser.add_argument("--method", default="auto")
    parser.add_argument("--family", choices=FAMILIES, default="plain")
    arguments = parser.parse_args()
    seeds = collections.defaultdict(list)
    with ProcessPoolExecutor(initializer=threadpoolctl.threadpool_limits, initargs=(1,)) as pool:
        task = partial(FAMILIES[arguments.family], method=arguments.method)
        drawn = range(arguments.first, arguments.first + arguments.count)
        for seed, verdict in zip(drawn, pool.map(task, drawn, chunksize=100), strict=True):
            seeds[verdict].append(seed)
    for verdict, found in seeds.items():
        print(f"{verdict}: {len(found):,}", "" if verdict in ("ok", "unclear") else found[:12])
    print(f"false successes: {len(seeds.get('false success', ()))}")
    # Least trimmed squares is a search, and its own optimum is not always the truth.
    is_rare = len(seeds.pop("wrong in silence", ())) < 0.005 * arguments.count
    allowed = {"ok", "unclear", "gave up", "right, with a warning", "wrong, with a warning"}
    sys.exit(bool(seeds.keys() - allowed) or not is_rare)


if __name__ == "__main__":
    main()
