"""Small real matrices, against SciPy's lsqr."""

import statistics
from functools import partial

import ko_linop

from ..benchmarks.common import (
    RTOL,
    SMALL,
    race,
    real_matrices,
    relative_residual,
    right_hand_side,
    scipy_lsqr,
)
from ..tables import Table, ms, shape, times


def collection() -> Table:
    """The SuiteSparse matrices under KO_LINOP_DATA, with a consistent b."""
    yield ["matrix", "shape", "SciPy, ms", "finished by", "`solve`"]
    speeds = []
    for name, A in list(real_matrices().items())[: 2 if SMALL else None]:
        b = right_hand_side(A)
        sides = partial(scipy_lsqr, A, b), partial(ko_linop.solve, A, b, rtol=RTOL)
        (theirs, ours), (x, result) = race(*sides)
        assert relative_residual(A, b, result.x) <= RTOL
        if relative_residual(A, b, x) > 1.01 * RTOL:
            yield [name, shape(A), "fails", result.method, ""]
            continue
        speeds.append(theirs / ours)
        yield [name, shape(A), ms(theirs), result.method, times(theirs / ours)]
    if speeds:
        yield ["**median**", "", "", "", times(statistics.median(speeds))]
