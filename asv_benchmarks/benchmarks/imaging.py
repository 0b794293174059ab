"""Inverse problems on PyLops operators that offer only products."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pylops
from pylops.signalprocessing import Convolve1D, Convolve2D

import ko_linop
from ko_linop import problems

from .common import size


class Counted(pylops.LinearOperator):
    """It counts its products, and hides any structure."""

    def __init__(self, inner: Any) -> None:
        self.inner, self.products = pylops.aslinearoperator(inner), 0
        super().__init__(dtype=inner.dtype, dims=self.inner.dims, dimsd=self.inner.dimsd)

    def _matvec(self, x: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.inner.matvec(x)

    def _rmatvec(self, y: np.ndarray) -> np.ndarray:
        self.products += 1
        return self.inner.rmatvec(y)


class Inverse(NamedTuple):
    A: Any
    b: np.ndarray
    truth: np.ndarray | None
    damp: float
    penalty: Any = None


def with_noise(b: np.ndarray, level: float) -> np.ndarray:
    noise = np.random.default_rng(0).standard_normal(len(b))
    return b + level * np.linalg.norm(b) / np.linalg.norm(noise) * noise


def _of_phantom(make: Callable[[int], tuple[Any, ...]]) -> Inverse:
    image = problems.shepp_logan(size(128, 24))
    A, *terms = make(len(image))
    return Inverse(A, with_noise(A.matvec(image.ravel()), 0.01), image.ravel(), *terms)


def _ct(n: int, span: int) -> tuple[Any, ...]:
    groups = np.arange(float(span)).reshape(-1, 30).T
    blocks = [Counted(pylops.MatrixMult(problems.parallel_beam(n, g).tocsr())) for g in groups]
    stack = pylops.VStack(blocks)
    stack.dims = n, n
    return stack, 3.0


def _blur(n: int) -> tuple[Any, ...]:
    bell = np.exp(-0.15 * np.arange(-7, 8) ** 2)
    return Convolve2D((n, n), np.outer(bell, bell) / bell.sum() ** 2, (7, 7)), 0.02


def _gaps(n: int) -> tuple[Any, ...]:
    kept = np.flatnonzero(np.random.default_rng(0).random(n * n) < 0.2)
    return pylops.Restriction(n * n, kept), 0.0, 0.3 * pylops.Laplacian((n, n))


def _traces(n: int) -> tuple[Any, ...]:
    wavelet = pylops.utils.wavelets.ricker(np.arange(11) * 0.004, 25)[0]
    return Convolve1D((n, n), wavelet, 10, axis=0), 0.01, 0.5 * pylops.Laplacian((n, n))


STAND_INS: dict[str, Callable[[], Inverse]] = {
    name: partial(_of_phantom, make)
    for name, make in {
        "CT": partial(_ct, span=180),
        "CT over 90 degrees": partial(_ct, span=90),
        "deblurring": _blur,
        "inpainting": _gaps,
        "seismic traces": _traces,
    }.items()
}


class Operators:
    param_names = ("problem",)
    params = (list(STAND_INS),)

    def setup(self, name: str) -> None:
        A, b, _, damp, penalty = STAND_INS[name]()
        self.A = Counted(A)
        self.solve = partial(ko_linop.solve, self.A, b, damp=damp, penalty=penalty, rtol=1e-4)

    def time_solve(self, name: str) -> None:
        self.solve()

    def track_products(self, name: str) -> int:
        assert self.solve().converged
        return self.A.products

    track_products.unit = "products"


class Blocks:
    param_names = ("depth",)
    params = ([0, 1, 3],)

    def setup(self, depth: int) -> None:
        A, b, self.truth = STAND_INS["CT"]()[:3]
        options = {"maxiter": 2, "bounds": (0, None), "depth": depth, "rng": 0}
        self.sweeps = partial(ko_linop.block_ko, A, b, **options)

    def time_two_sweeps(self, depth: int) -> None:
        self.sweeps()

    def track_error(self, depth: int) -> float:
        return float(np.linalg.norm(self.sweeps()[0] - self.truth) / np.linalg.norm(self.truth))

    track_error.unit = "relative error"
