"""Four solves at once, against the same four in turn."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np

import ko_linop

from ..benchmarks.common import (
    SMALL,
    fixed_effects,
    race,
    random_sparse,
    real_problem,
    right_hand_side,
    size,
    uniform,
)
from ..tables import Table, figure, ms

MATRICES = {
    "dense factor, 20,000 x 100": lambda: uniform(size(20_000), 100),
    "dense factor, 6,000 x 1,500": lambda: (
        uniform(size(6000), n := size(1500)) * np.logspace(0, 4, n)
    ),
    "dense LSQR, 10,000 x 500": lambda: uniform(size(10_000), size(500)),
    "sparse LSQR, 100,000 x 25,000": lambda: random_sparse(size(100_000), size(25_000)),
    "sparse factor, insteval": lambda: (
        (not SMALL and real_problem("insteval")) or [fixed_effects(size(70_000), (size(3000), 99))]
    )[0],
}


@cache
def _problem(name: str) -> tuple[Any, np.ndarray]:
    return (A := MATRICES[name]()), right_hand_side(A, noise=0.1)


def _solve(name: str) -> bool:
    return ko_linop.solve(*_problem(name), rtol=1e-6).converged


def _four(mapper: Any, name: str) -> None:
    assert all(list(mapper(_solve, [name] * 4)))


def four_at_once() -> Table:
    """The pools are started, and hold the data, beforehand."""
    yield ["problem", "in turn, ms", "time in four threads over that", "in four processes"]
    spawn = multiprocessing.get_context("spawn")
    with ThreadPoolExecutor(4) as threads, ProcessPoolExecutor(size(4, 1), spawn) as processes:
        for name in MATRICES:
            sides = (partial(_four, mapper, name) for mapper in (map, threads.map, processes.map))
            (turn, *together), _ = race(*sides, rounds=4)
            yield [name, ms(turn), *(figure(seconds / turn) for seconds in together)]
