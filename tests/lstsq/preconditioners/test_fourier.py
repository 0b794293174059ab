"""Damped and penalised operators: the Fourier preconditioner, and when the iteration stops."""

import numpy as np
import pylops
import pytest
from numpy.linalg import norm
from pylops.signalprocessing import FFT, FFT2D, Convolve1D, Convolve2D, ConvolveND
from scipy import ndimage
from scipy.sparse import linalg

from ko_linop import Status, as_row_operator, prepare, solve
from ko_linop._lstsq.preconditioners import table
from ko_linop._lstsq.preconditioners.fourier import FourierBuilder

from ...helpers import assert_close, normal

pytestmark = pytest.mark.usefixtures("one_thread")


class Opaque(pylops.LinearOperator):
    def __init__(self, inner):
        self.inner, self.products = inner, 0
        super().__init__(dtype=inner.dtype, dims=inner.dims, dimsd=inner.dimsd)

    def _matvec(self, x):
        self.products += 1
        return self.inner.matvec(x)

    def _rmatvec(self, y):
        self.products += 1
        return self.inner.rmatvec(y)


BELL = np.exp(-0.3 * np.arange(-4, 5) ** 2) / 3.23
SHAPE = 36, 41


def blur(dtype="d"):
    return Convolve2D(SHAPE, np.outer(BELL, BELL).astype(dtype), (4, 4), dtype=dtype)


def periodic(sigma, mode="wrap"):
    def apply(x):
        return ndimage.gaussian_filter(x.reshape(SHAPE), sigma, mode=mode).ravel()

    operator = pylops.FunctionOperator(apply, apply, np.prod(SHAPE))
    operator.dims = SHAPE
    return operator


def one_sided():
    F = FFT2D(SHAPE, dtype="D")
    transfer = 1 / (1 + np.add.outer(*(np.sin(np.arange(n) * np.pi / n - 1) ** 2 for n in SHAPE)))
    return F.H @ pylops.Diagonal(transfer**5 + 0j, dtype="D") @ F


def kept(n, share):
    return pylops.Restriction(n, np.flatnonzero(np.random.default_rng(0).random(n) < share))


#: A, damp and the penalty.
HELPED = {
    "zero boundaries": lambda: (blur(), 0.01, None),
    "periodic": lambda: (periodic(1.5), 0.01, None),
    "periodic along one axis": lambda: (periodic(1.5, ["wrap", "reflect"]), 0.01, None),
    "complex": lambda: (one_sided(), 0.005, None),
    "1-D": lambda: (Convolve1D(1500, BELL, 4), 0.005, None),
    "3-D": lambda: (
        ConvolveND((11, 12, 10), np.einsum("i,j,k", *[BELL] * 3), (4,) * 3, (0, 1, 2)),
        0.002,
        None,
    ),
    "the grid of the penalty": lambda: (kept(1476, 0.6), 0.02, 3 * pylops.Laplacian(SHAPE)),
    "faint damping": lambda: (pylops.FirstDerivative(900, kind="forward"), 1e-4, None),
}
NOT_HELPED = {
    "flat": lambda: (pylops.Diagonal(np.random.default_rng(0).uniform(0.05, 1, 1500)), 0.1, None),
    "mostly null": lambda: (kept(1476, 0.3) @ periodic(0.6), 0.05, None),
    "partly null": lambda: (kept(1500, 0.85) @ Convolve1D(1500, np.r_[1, 2.4, 1], 1), 3e-3, None),
}


def assert_takes_less_than(share, A, damp, penalty, rtol=1e-5):
    """The solve is right, and takes under this share of the products that lsqr needs for that."""
    rng, n = np.random.default_rng(0), A.shape[1]
    b = A.matvec(normal(rng, n, A.dtype)) + 0.01 * normal(rng, A.shape[0], A.dtype)
    counted = Opaque(A)
    result = solve(as_row_operator(counted, memory=2**20), b, damp=damp, penalty=penalty, rtol=rtol)
    stack = linalg.aslinearoperator(A if penalty is None else pylops.VStack([A, penalty]))
    b = np.pad(b, (0, stack.shape[0] - len(b)))
    best = linalg.lsqr(stack, b, damp, 1e-15, 1e-15, 0, 10**5)

    def error(x):
        return np.hypot(norm(stack @ (x - best[0])), damp * norm(x - best[0])) / best[4]

    assert result.status is Status.LEAST_SQUARES
    assert error(result.x) <= rtol
    assert norm(result.x - best[0]) <= 100 * rtol * norm(best[0])
    # The error of lsqr only falls, and each of its iterations takes two products.
    iterations = int((counted.products / share - 1) / 2)
    assert error(linalg.lsqr(stack, b, damp, 0, 0, 0, iterations)[0]) > rtol


@pytest.mark.parametrize("name", HELPED)
def test_it_saves_products(name):
    assert_takes_less_than(0.6, *HELPED[name]())


@pytest.mark.parametrize("name", NOT_HELPED)
def test_where_it_would_not_it_costs_few(name):
    assert_takes_less_than(1.7, *NOT_HELPED[name]())


def test_without_it_the_solve_stops_soon_after_the_tolerance_is_met(monkeypatch):
    monkeypatch.setattr(table, "BUILDERS", ())
    assert_takes_less_than(1.3, blur(), 0.01, None)


@pytest.mark.parametrize("damp", [0, 1e-12])
def test_it_does_not_change_which_minimiser_is_found(monkeypatch, damp):
    monkeypatch.setattr(table, "BUILDERS", (FourierBuilder,))
    A = kept(600, 0.7) @ pylops.FirstDerivative((20, 30), kind="forward")
    penalty, rng = pylops.Gradient((20, 30), kind="forward"), np.random.default_rng(0)
    b, x0 = normal(rng, A.shape[0]), normal(rng, 600)
    result = solve(A, b, x0, penalty=penalty, damp=damp, rtol=1e-9)
    B = np.r_[A.todense(), penalty.todense()]
    assert_close(result.x, x0 + np.linalg.pinv(B, 1e-10) @ (np.pad(b, (0, 1200)) - B @ x0), 1e-6)


def test_single_precision_several_columns_and_prepare():
    B, matrix = normal(np.random.default_rng(0), (*SHAPE, 2), "f"), blur().todense()
    prepared, counts = prepare(operator := Opaque(blur("f")), damp=0.05), []
    for _ in range(2):
        operator.products = 0
        x = prepared.solve(B, rtol=1e-3).x
        counts.append(operator.products)
    assert counts[1] < counts[0]
    expected = np.linalg.solve(
        matrix.T @ matrix + 0.0025 * np.eye(1476), matrix.T @ B.reshape(-1, 2)
    )
    assert x.dtype == "f"
    assert_close(x, expected, 1e-2)


def test_an_operator_that_is_linear_only_over_the_reals():
    A, b = (
        FFT(400, real=True) @ Convolve1D(400, BELL, 4),
        normal(np.random.default_rng(0), 201, "D"),
    )
    C, L = np.array([A.matvec(e) for e in np.eye(400)]).T, 0.1 * pylops.SecondDerivative(400)
    B = np.r_[C.real, C.imag, L.todense(), 0.01 * np.eye(400)]
    expected = np.linalg.lstsq(B, np.r_[b.real, b.imag, np.zeros(800)])[0]
    assert_close(solve(A, b, penalty=L, damp=0.01, rtol=1e-9).x, expected, 1e-6)
