"""Consistent dense systems, uniform on [0.5, 1]."""

from functools import partial

import numpy as np
from scipy.sparse import linalg

import ko_linop

from ..benchmarks.common import (
    RTOL,
    low_rank,
    noisy_lsqr,
    race,
    relative_residual,
    right_hand_side,
    scipy_lsqr,
    size,
    uniform,
)
from ..tables import Table, ms, shape, times

SHAPES = [
    (10, 10),
    (1000, 500),
    (10_000, 500),
    (20_000, 2000),
    (100_000, 500),
    (200_000, 100),
    (1_000_000, 200),
]


def against_lsqr() -> Table:
    yield ["A", "lsqr, ms", "`ko`", "`solve`", "finished by", "`solve` over `A @ x`", "residuals"]
    for m, n in SHAPES:
        A = uniform(size(m), size(n))
        b = right_hand_side(A)
        # Each of our calls follows one of the peer's, as it would with only two sides.
        (peer, plain), (_, (x, _)) = race(
            partial(scipy_lsqr, A, b), partial(ko_linop.ko, A, b, rtol=RTOL, maxiter=10**5)
        )
        (again, auto, product), (y, result, _) = race(
            partial(scipy_lsqr, A, b),
            partial(ko_linop.solve, A, b, rtol=RTOL),
            partial(np.matmul, A, x),
        )
        worst = max(relative_residual(A, b, v) for v in (x, y, result.x))
        speeds = [times(peer / plain), times(again / auto)]
        yield [shape(A), ms(again), *speeds, result.method, times(auto / product), f"{worst:.0e}"]


def noisy() -> Table:
    """1% noise in b. The last column is |A^T r| / (|A|_F |r|) for SciPy's x, then for ours."""
    yield ["A", "SciPy, ms", "`lsqr`", "`solve`", "gradients"]
    for m, n in [(1000, 500), (10_000, 500), (100_000, 500), (200_000, 100)]:
        A = uniform(size(m), size(n))
        b = right_hand_side(A, noise=0.01)
        (peer, ours), xs = race(
            *(partial(noisy_lsqr, f, A, b) for f in (linalg.lsqr, ko_linop.lsqr))
        )
        (again, auto), _ = race(
            partial(noisy_lsqr, linalg.lsqr, A, b), partial(ko_linop.solve, A, b, rtol=RTOL)
        )
        norm = np.linalg.norm
        gradients = (norm(r @ A) / (norm(A) * norm(r)) for r in (b - A @ x for x in xs))
        speeds = [times(peer / ours), times(again / auto)]
        yield [shape(A), ms(peer), *speeds, ", ".join(f"{g:.0e}" for g in gradients)]


def depth() -> Table:
    """Steps of `ko` to 1e-8 on 5,000 x 200 matrices of low rank plus 2% noise, up to 60,000."""
    depths = [0, 1, 2, 4, 8]
    yield ["rank", *(f"depth {d}" for d in depths)]
    for rank in (1, 3, 6):
        A = low_rank(size(5000), size(200), rank)
        solve = partial(ko_linop.solve, A, right_hand_side(A), method="ko", rtol=RTOL)
        results = (solve(depth=d, max_steps=size(60_000)) for d in depths)
        yield [rank, *(f"{r.steps:,}" if r.converged else "-" for r in results)]
