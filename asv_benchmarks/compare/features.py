"""Corrupted rows, bounds and many right-hand sides, each against the usual tool for it."""

import os
import time
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import kaczmarz as kaczmarz_algorithms
import numpy as np
from numpy.linalg import norm
from scipy import optimize

from ko_linop import rk, rko, solve

from ..benchmarks.common import (
    RTOL,
    SMALL,
    corrupted,
    dipoles,
    many_sides,
    race,
    real_problem,
    size,
)
from ..tables import Table, figure, ms, times

#: A peer that would take longer than this many seconds is stopped.
PATIENCE = 1.0 if SMALL else 20.0


def _once(function: Callable[[], Any]) -> tuple[float, Any]:
    start = time.perf_counter()
    result = function()
    return time.perf_counter() - start, result


def robust() -> Table:
    """The error is relative. The slow peers are timed once."""
    from sklearn.linear_model import HuberRegressor, LinearRegression, RANSACRegressor

    def package(kind: Any, A: Any, b: Any, **options: int) -> np.ndarray:
        return kind.solve(A, b, quantile=0.7, tol=None, maxiter=size(20_000), **options)

    plain = LinearRegression(fit_intercept=False)
    steps = {"quantile": 0.7, "rtol": 0, "max_steps": size(20_000), "rng": 0}
    ours = {
        "`solve`": lambda A, b: solve(A, b, quantile=0.7).x,
        "`rko`, 20,000 rows": lambda A, b: rko(A, b, **steps)[0],
        "`rk`, 20,000 rows": lambda A, b: rk(A, b, **steps)[0],
    }
    peers = {
        "`SampledQuantile`, 20,000 rows": partial(
            package, kaczmarz_algorithms.SampledQuantile, n_samples=400
        ),
        "`WindowedQuantile`, 20,000 rows": partial(
            package, kaczmarz_algorithms.WindowedQuantile, window_size=400
        ),
        "`HuberRegressor`": lambda A, b: (
            HuberRegressor(fit_intercept=False, max_iter=1000).fit(A, b).coef_
        ),
        "`RANSACRegressor`": lambda A, b: (
            RANSACRegressor(plain, random_state=0).fit(A, b).estimator_.coef_
        ),
    }
    cases = [corrupted(noise) for noise in (0.0, 0.01)]
    yield ["solver", "ms", "error", "with noise: ms", "error"]
    for name, solver in {**ours, **peers}.items():
        cells = [name]
        for A, b, x, _ in cases:
            with warnings.catch_warnings(action="ignore"):
                side = partial(solver, A, b)
                seconds, found = (v[0] for v in race(side)) if name in ours else _once(side)
            cells += [ms(seconds), f"{norm(found - x) / norm(x):.1e}"]
        yield cells
    errors = (norm(np.linalg.lstsq(A[k], b[k])[0] - x) / norm(x) for A, b, x, k in cases)
    yield ["`lstsq`, told the sound rows", *(cell for e in errors for cell in ("", f"{e:.1e}"))]


def _nnls_residuals(A: np.ndarray, b: np.ndarray) -> list[float]:
    return [optimize.nnls(A, column, maxiter=10**6)[1] for column in np.atleast_2d(b.T)]


def bounded() -> Table:
    """The last column is our residual norm over the peer's, less 1."""
    yield ["problem", "bounds", "peer", "`solve`, ms", "speed", "residual against the peer's"]
    folder, rng = os.environ.get("KO_LINOP_DATA"), np.random.default_rng(0)
    A = rng.random((100, 5))
    problems = {
        "dipoles, 1,089 x 1,260, noise of 1e-3": dipoles(1e-3),
        "the same, noise of 1e-6": dipoles(1e-6),
        "100 x 5, 3,000 columns of b": (
            A,
            A @ rng.standard_normal((5, size(3000))) + rng.random((100, 1)),
        ),
    }
    for name in ("diamonds", "flights_dense", "kc_house")[: 1 if SMALL else None] if folder else ():
        problems[name] = real_problem(name)[:2]
    for name, (A, b) in problems.items():
        sides = partial(_nnls_residuals, A, b), partial(solve, A, b, bounds=(0, np.inf))
        (theirs, ours), (least, result) = race(*sides, rounds=3)
        excess = np.max(np.divide(result.residual_norm, least) - 1)
        yield [name, "x ≥ 0", "`nnls`", ms(ours), times(theirs / ours), f"{excess:.0e}"]
    if not folder:
        return

    measured = np.load(Path(folder, "measured", "mpi_buaa.npz"))
    A, b = measured["A"], measured["b"][:, 0]
    stacked = np.r_[A.real, A.imag, 30 * np.eye(64)], np.r_[b.real, b.imag, np.zeros(64)]
    sides = partial(optimize.nnls, *stacked), partial(solve, A, b, damp=30, bounds=(0, np.inf))
    (theirs, ours), ((_, least), result) = race(*sides)
    excess = norm(stacked[1] - stacked[0] @ result.x) / least - 1
    yield ["MPI, `damp=30`", "x ≥ 0", "`nnls`", ms(ours), times(theirs / ours), f"{excess:.0e}"]
    if SMALL:
        return

    A, b, x = real_problem("tomo_usa")
    bounds = tuple(np.percentile(x, [15, 85]))
    (ours,), (result,) = race(partial(solve, A, b, bounds=bounds, rtol=1e-6), rounds=2)
    theirs, iterations, least = 0.0, 0, np.inf
    while theirs < PATIENCE and least > result.residual_norm * (1 + 1e-9):
        iterations = 2 * iterations + 1
        theirs, found = _once(
            partial(optimize.lsq_linear, A, b, bounds, tol=1e-14, max_iter=iterations)
        )
        least = norm(found.fun)
    bound = "> " if least > result.residual_norm * (1 + 1e-9) else ""
    cells = [ms(ours), bound + times(theirs / ours), f"{result.residual_norm / least - 1:.0e}"]
    yield ["tomo_usa", "15th and 85th percentiles of x*", "`lsq_linear`", *cells]


def many() -> Table:
    yield ["b", "ms", "against a loop over `solve`", "against `lstsq`"]
    for name, noise in (("consistent", 0.0), ("1% noise", 0.01)):
        A, B = many_sides(noise)
        (loop, ours, direct), (_, result, (X, *_)) = race(
            lambda A=A, B=B: [solve(A, b, rtol=RTOL) for b in B.T],
            partial(solve, A, B, rtol=RTOL),
            partial(np.linalg.lstsq, A, B),
            rounds=3,
        )
        assert norm(result.x - X) <= 1e-6 * norm(X)
        yield [name, figure(1e3 * ours), times(loop / ours), times(direct / ours)]
