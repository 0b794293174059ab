"""The cost of a sparse sweep."""

from functools import partial

import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel_ne

from ko_linop import kaczmarz, ko

from ..benchmarks.common import race, right_hand_side, scattered, size
from ..tables import Table, figure, ms, shape, times


def sparse_sweeps() -> Table:
    """A call that does 10 sweeps."""
    yield ["A", "entries a row", "PyAMG, ms", "`kaczmarz`", "time of `ko` over `kaczmarz`"]
    for m, per_row in [(10_000, 5), (100_000, 5), (100_000, 20), (20_000, 200)]:
        A = scattered(size(m), size(m), per_row)
        b = right_hand_side(A)
        (peer, plain, oblique), _ = race(
            lambda A=A, b=b: gauss_seidel_ne(A, np.zeros(len(b)), b, iterations=10),
            *(partial(f, A, b, rtol=0, maxiter=10) for f in (kaczmarz, ko)),
        )
        yield [shape(A), per_row, ms(peer), times(peer / plain), figure(oblique / plain)]
