"""Whole solves to 1e-8: time, memory, step counts and the ratio to SciPy's lsqr."""

import tracemalloc
from functools import partial

from scipy.sparse import linalg

import ko_linop

from .common import RTOL, noisy_lsqr, race, right_hand_side, scattered, scipy_lsqr, size, uniform


class Solves:
    param_names = ("method", "storage", "m")
    params = (["auto", "ko", "rko", "kocg", "lsqr"], ["dense", "csr"], [5_000, 50_000])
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
