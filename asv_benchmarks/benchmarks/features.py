"""Corrupted rows, bounds and many right-hand sides."""

from functools import partial

import numpy as np

import ko_linop

from .common import (
    RTOL,
    corrupted,
    dipoles,
    fixed_effects,
    in_mixed_units,
    many_sides,
    right_hand_side,
    size,
    uniform,
)


class Quantile:
    param_names = ("method",)
    params = (["rko", "auto"],)

    def setup(self, method: str) -> None:
        A, b, *_ = corrupted(noise=0.0)
        self.solve = partial(ko_linop.solve, A, b, method=method, quantile=0.7, rtol=RTOL, rng=0)
        self.result = self.solve()  # also compiles
        assert self.result.converged

    def time_solve(self, method: str) -> None:
        self.solve()

    def track_steps(self, method: str) -> int:
        return self.result.steps

    track_steps.unit = "steps"


class Bounds:
    param_names = ("storage",)
    params = (["dense", "csr", "dipoles", "many"],)

    def setup(self, storage: str) -> None:
        m, rng = size(100_000), np.random.default_rng(0)
        if storage == "dipoles":
            A, b = dipoles(1e-3)
        elif storage == "many":
            A, b = rng.random((100, 5)), rng.standard_normal((100, size(3000)))
        else:
            is_dense = storage == "dense"
            A = in_mixed_units(uniform(m, 50)) if is_dense else fixed_effects(m, (m // 20, 30))
            b = right_hand_side(A, 0.1)
        self.solve = partial(ko_linop.solve, A, b, bounds=(0, np.inf))
        assert self.solve().converged

    def time_solve(self, storage: str) -> None:
        self.solve()


class ManySides:
    param_names = ("noise",)
    params = ([0.0, 0.01],)

    def setup(self, noise: float) -> None:
        self.solve = partial(ko_linop.solve, *many_sides(noise), rtol=RTOL)
        assert self.solve().converged

    def time_solve(self, noise: float) -> None:
        self.solve()


class Direct:
    """Where LAPACK is the peer: a square system, and a small one with very many sides."""

    param_names = ("m, n and sides",)
    params = ([(2000, 2000, 1), (100, 5, 10_000)],)

    def setup(self, case: tuple[int, int, int]) -> None:
        (m, n, k), draw = map(size, case), np.random.default_rng(0).standard_normal
        self.solve = partial(ko_linop.solve, draw((m, n)), draw((m, k)))
        assert self.solve().converged

    def time_solve(self, case: tuple[int, int, int]) -> None:
        self.solve()
