"""Whole solves to 1e-8: time, memory, step counts and the ratio to SciPy's lsqr."""

import tracemalloc
from functools import partial

import numpy as np
from scipy.sparse import linalg

import ko_linop

from .common import (
    RTOL,
    low_rank,
    noisy_lsqr,
    race,
    right_hand_side,
    scattered,
    scipy_lsqr,
    size,
    uniform,
)


class Solves:
    param_names = ("method", "storage", "m")
    params = (["auto", "ko", "rko", "kocg", "lsqr", "factored"], ["dense", "csr"], [5_000, 50_000])
    noise = 0.0

    def setup(self, method: str, storage: str, m: int) -> None:
        m = size(m)
        self.A = uniform(m, size(200)) if storage == "dense" else scattered(m, m // 10, 10)
        self.b = right_hand_side(self.A, self.noise)
        self.solve = partial(ko_linop.solve, self.A, self.b, method=method, rtol=RTOL, rng=0)
        self.result = self.solve()  # also compiles
        assert self.result.converged

    def time_solve(self, *case: object) -> None:
        self.solve()

    def track_peak_bytes(self, *case: object) -> int:
        """What the solve allocates. The peak of the process would be that of the compiler."""
        tracemalloc.start()
        self.solve()
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    def track_steps(self, *case: object) -> int:
        """Deterministic, so it shows a worse algorithm however noisy the machine is."""
        return self.result.steps

    def track_iterations(self, *case: object) -> int:
        return self.result.iterations

    def track_share_of_lsqr(self, *case: object) -> float:
        """Our time over SciPy's. As with every asv figure, less is better."""
        peer = partial(noisy_lsqr, linalg.lsqr) if self.noise else scipy_lsqr
        (theirs, ours), _ = race(partial(peer, self.A, self.b), self.solve)
        return ours / theirs

    track_peak_bytes.unit = "bytes"
    track_steps.unit = "steps"
    track_iterations.unit = "iterations"
    track_share_of_lsqr.unit = "ratio"


class NoisySolves(Solves):
    params = (["auto"], *Solves.params[1:])
    noise = 0.01


class Depth:
    """Matrices of low rank plus noise, on which a step needs as much depth as that rank."""

    param_names = ("rank", "depth")
    params = ([1, 3, 6], [1, 4, 8])

    def track_steps(self, rank: int, depth: int) -> int:
        A = low_rank(size(5000), size(200), rank)
        options = {"method": "ko", "rtol": RTOL, "depth": depth, "max_steps": size(60_000)}
        return ko_linop.solve(A, right_hand_side(A), **options).steps

    track_steps.unit = "steps"


class Aspects:
    """Our time over that of other solvers, from square to very tall. Less is better."""

    param_names = ("peer", "rows for each column")
    params = (["lsmr", "lstsq"], [1, 5, 100])

    def track_share(self, peer: str, aspect: int) -> float:
        A = uniform(aspect * size(200), size(200))
        b = right_hand_side(A)
        lsmr = partial(linalg.lsmr, atol=0, btol=RTOL, conlim=0, maxiter=20_000)
        sides = (lsmr if peer == "lsmr" else np.linalg.lstsq), partial(ko_linop.solve, rtol=RTOL)
        (theirs, ours), _ = race(*(partial(side, A, b) for side in sides))
        return ours / theirs

    track_share.unit = "ratio"
