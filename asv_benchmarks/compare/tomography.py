"""Parallel-beam CT of a 128 x 128 head phantom, with 180 angles and 1% noise."""

from functools import partial

import numpy as np
from numpy.linalg import norm
from scipy.sparse import linalg
from skimage.transform import iradon_sart, radon

import ko_linop
from ko_linop import callbacks, problems

from ..benchmarks.common import race, size
from ..tables import Table, ms, times

SWEEPS = 6
ANGLES = np.arange(180.0)


def _noisy(b: np.ndarray) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(b.shape)
    return b + 0.01 * norm(b) / norm(noise) * noise


def reconstruction() -> Table:
    """The error after each sweep, and the time to match the least error that lsqr ever has."""
    image = problems.shepp_logan(size(128, 32))
    A, x = problems.parallel_beam(len(image), ANGLES).tocsr(), image.ravel()
    b = _noisy(A @ x)
    history = callbacks.History(x_true=x)
    ko_linop.lsqr(A, b, atol=0, btol=0, iter_lim=200, callback=history)
    best = int(np.argmin(history.errors)) + 1
    peer = partial(linalg.lsqr, A, b, atol=0, btol=0, iter_lim=best)
    target = norm(peer()[0] - x)

    # SART gets a sinogram from its own projector, which is the most favourable for it.
    sinogram = _noisy(radon(image, ANGLES))

    def sart(sweeps: int) -> np.ndarray:
        result = None
        for _ in range(sweeps):
            result = iradon_sart(sinogram, ANGLES, result, clip=(0, np.inf))
        return result.ravel()

    def art(solver: str, relaxation: float, sweeps: int) -> np.ndarray:
        options = {"bounds": (0, np.inf), "order": "shuffled", "relaxation": relaxation, "rng": 0}
        return getattr(ko_linop, solver)(A, b, maxiter=sweeps, **options)[0]

    sides = {
        f"`{solver}`, relaxation {relaxation}": partial(art, solver, relaxation)
        for relaxation in (0.5, 1.0, 1.5)
        for solver in ("ko", "kaczmarz")
    }
    sweeps = range(1, SWEEPS + 1)
    goal = f"ms to {target / norm(x):.3f}"
    yield ["error after sweep", *sweeps, goal, f"share of `lsqr`'s time ({best} iterations)"]
    for name, side in {**sides, "`iradon_sart`": sart}.items():
        errors = [norm(side(count) - x) for count in sweeps]
        timing = ["-", "-"]
        if min(errors) <= target:
            needed = next(count for count in sweeps if errors[count - 1] <= target)
            (theirs, ours), _ = race(peer, partial(side, needed))
            timing = [ms(ours), times(ours / theirs)]
        yield [name, *(f"{error / norm(x):.3f}" for error in errors), *timing]
