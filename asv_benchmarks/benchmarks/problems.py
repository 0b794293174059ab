"""The large real problems, or generated stand-ins for them where KO_LINOP_DATA is unset."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

import ko_linop

from .common import (
    DENSE_PROBLEMS,
    SMALL,
    SPARSE_PROBLEMS,
    diffusion,
    fixed_effects,
    in_mixed_units,
    real_problem,
    right_hand_side,
    size,
    uniform,
)


def _regression(m: int, n: int) -> np.ndarray:
    return in_mixed_units(uniform(size(m), size(n)))


def _network(side: int) -> sparse.csr_array:
    """Tall and local, like a pose graph or a bundle adjustment."""
    square = diffusion(size(side), 2)
    return sparse.vstack([square, square @ square / 1000], format="csr")


def _rays(side: int) -> sparse.csr_array:
    return ko_linop.problems.parallel_beam(size(side), np.arange(0.0, 180)).tocsr()


STAND_INS: dict[str, Callable[[], Any]] = {
    "diamonds": partial(_regression, 54_000, 24),
    "flights_dense": partial(_regression, 327_000, 54),
    "kc_house": partial(_regression, 21_600, 87),
    "fashion_mnist": partial(_regression, 50_000, 785),
    "insteval": lambda: fixed_effects(size(73_000), (size(3000), size(1100), 14, 6, 4, 2)),
    "flights_fe": lambda: fixed_effects(size(327_000), (size(4000), size(365), 100)),
    "lp_stocfor3": partial(_network, 130),
    "sherman5": lambda: diffusion(size(58), 2),
    "ex40": lambda: diffusion(size(20, 6), 3),
    "wang4": lambda: diffusion(size(30, 8), 3),
    "bal_ladybug49": partial(_network, 154),
    "pose_garage": partial(_network, 100),
    "tomo_usa": partial(_rays, 54),
}


class Problems:
    """A figure from a stand-in is not comparable with one from the real problem."""

    param_names = ("problem",)
    params = ([*DENSE_PROBLEMS, *SPARSE_PROBLEMS],)

    def setup(self, name: str) -> None:
        found = None if SMALL else real_problem(name)
        A = found[0] if found else STAND_INS[name]()
        b = found[1] if found else right_hand_side(A, noise=0.1)
        self.solve = partial(ko_linop.solve, A, b, rtol=1e-6)
        self.result = self.solve()  # also compiles
        assert self.result.converged

    def time_solve(self, name: str) -> None:
        self.solve()

    def track_iterations(self, name: str) -> int:
        return self.result.iterations

    track_iterations.unit = "iterations"
