"""Systems on which no preconditioner pays, and those that LAPACK solves at once."""

import statistics
import time
from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import scipy.linalg
from numpy.linalg import norm
from scipy.sparse import linalg

import ko_linop

from ..benchmarks.common import (
    SMALL,
    generated_problem,
    race,
    random_sparse,
    right_hand_side,
    size,
    uniform,
)
from ..tables import Table, ms, shape, times
from .problems import GOAL, Problem, iterations_needed

DENSE = [(1000, 500), (3000, 500), (10_000, 500), (100_000, 500), (20_000, 2000)]
SPARSE = [(4000, 1000), (20_000, 5000), (100_000, 25_000)]
#: BLAS's threads have stopped spinning after so many seconds.
PAUSE = 0.0 if SMALL else 0.2


def _systems() -> Iterator[tuple[str, Any, np.ndarray]]:
    for name, make, shapes in ("dense", uniform, DENSE), ("sparse", random_sparse, SPARSE):
        for m, n in shapes:
            A = make(size(m), size(n))
            yield name, A, right_hand_side(A, 0.01)
    if found := generated_problem("scattered"):
        yield "scattered", *found


def against_lsqr() -> Table:
    """The last column has a pause before each of our calls, and none before SciPy's."""
    yield [
        "A",
        "shape",
        "`lsqr`'s iterations",
        "ours",
        "`lsqr`, ms",
        "`solve`",
        "with BLAS at rest",
    ]
    speeds = []
    for name, A, b in _systems():
        problem = Problem(name, A, b, A @ linalg.lsqr(A, b, atol=1e-14, btol=0)[0])
        count = iterations_needed(problem)[0]
        peer = partial(problem.lsqr, count)
        sides = peer, problem.solve, partial(time.sleep, PAUSE), problem.solve, peer
        (first, ours, _, rested, second), (_, result, *_) = race(*sides, rounds=7)
        assert problem.error(result.x) <= GOAL
        theirs = min(first, second)
        speeds.append((theirs / ours, theirs / rested))
        counts = f"{count}", f"{result.iterations}"
        yield [name, shape(A), *counts, ms(theirs), *map(times, speeds[-1])]
    medians = (times(statistics.median(column)) for column in zip(*speeds, strict=True))
    yield ["**median**", *[""] * 4, *medians]


def against_direct() -> Table:
    yield ["Gaussian A", "columns of b", "peer", "its ms", "`solve`"]
    draw = np.random.default_rng(0).standard_normal
    for (m, n), k, name, peer in (
        ((size(2000), size(2000)), 1, "`scipy.linalg.solve`", scipy.linalg.solve),
        ((100, 5), size(10_000), "`lstsq`", lambda A, b: np.linalg.lstsq(A, b)[0]),
    ):
        A, b = draw((m, n)), draw((m, k)).squeeze()
        (theirs, ours), (x, result) = race(partial(peer, A, b), partial(ko_linop.solve, A, b))
        assert norm(result.x - x) <= 1e-6 * norm(x)
        yield [shape(A), f"{k:,}", name, ms(theirs), times(theirs / ours)]
