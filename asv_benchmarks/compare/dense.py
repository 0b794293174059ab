"""Consistent dense systems, uniform on [0.5, 1]."""

from functools import partial

import numpy as np

import ko_linop

from ..benchmarks.common import (
    RTOL,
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
