"""The cost of a row step and of a sweep."""

import tracemalloc
from functools import partial

import kaczmarz as kaczmarz_algorithms
import numpy as np
from pyamg.relaxation.relaxation import gauss_seidel_ne

from ko_linop import kaczmarz, ko, rk, rko

from ..benchmarks.common import race, right_hand_side, scattered, size, uniform
from ..tables import Table, figure, ms, shape, times


def row_steps() -> Table:
    """Nanoseconds a step, the whole call included."""
    yield ["A", "`kaczmarz`", "`ko`", "ratio", "`rk`", "`rko`", "ratio", "kaczmarz-algorithms"]
    for m, n in [(1000, 100), (200_000, 100), (1000, 500), (100_000, 500), (20_000, 2000)]:
        A = uniform(size(m), size(n))
        b = right_hand_side(A)
        steps = size(5 * 10**7 // n)
        sides = [partial(f, A, b, rtol=0, max_steps=steps, rng=0) for f in (kaczmarz, ko, rk, rko)]
        if n == 100:
            sides.append(partial(kaczmarz_algorithms.Cyclic.solve, A, b, tol=None, maxiter=steps))
        ns = [1e9 * seconds / steps for seconds in race(*sides)[0]]
        row = [shape(A)]
        for orthogonal, oblique in (ns[:2], ns[2:4]):
            row += [figure(orthogonal), figure(oblique), times(oblique / orthogonal)]
        yield [*row, f"{figure(ns[4])} ({times(ns[4] / ns[1])} `ko`)" if ns[4:] else ""]


def sparse_sweeps() -> Table:
    """Milliseconds for a call that does 10 sweeps, and for one that does a single sweep."""
    yield ["A", "entries a row", "sweeps", "PyAMG", "`kaczmarz`", "speed", "`ko`"]
    for m, per_row in [(10_000, 5), (100_000, 5), (100_000, 20), (20_000, 200)]:
        A = scattered(size(m), size(m), per_row)
        b = right_hand_side(A)
        for sweeps in (10, 1):
            (peer, plain, oblique), _ = race(
                partial(_pyamg, A, b, sweeps),
                *(partial(f, A, b, rtol=0, maxiter=sweeps) for f in (kaczmarz, ko)),
            )
            yield [shape(A), per_row, sweeps, ms(peer), ms(plain), times(peer / plain), ms(oblique)]


def _pyamg(A: object, b: np.ndarray, sweeps: int) -> None:
    gauss_seidel_ne(A, np.zeros(len(b)), b, iterations=sweeps)


def scaling() -> Table:
    """Time and allocated memory for five sweeps of `ko`, at one size and at ten times that size."""
    yield ["A", "entries", "A, MB", "ms a sweep", "ns an entry", "extra memory, MB"]
    for build in (
        partial(scattered, size(100_000), size(10_000), 10),
        partial(scattered, size(1_000_000), size(100_000), 10),
        partial(scattered, size(100_000), size(10_000), 100),
        partial(uniform, size(10_000), 500),
        partial(uniform, size(100_000), 500),
    ):
        A = build()
        solve = partial(ko, A, right_hand_side(A), rtol=0, maxiter=5)
        sweep = race(solve)[0][0] / 5
        tracemalloc.start()
        solve()
        extra = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        stored = A.nbytes if isinstance(A, np.ndarray) else A.data.nbytes + A.indices.nbytes
        costs = [ms(sweep), figure(1e9 * sweep / A.size), figure(extra / 1e6)]
        yield [shape(A), f"{A.size:,}", figure(stored / 1e6), *costs]
