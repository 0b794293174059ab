"""Finding the rows of an operator from its products."""

import warnings

import numpy as np
import pylops
import pytest
from numpy.testing import assert_array_equal
from scipy import signal, sparse
from scipy.sparse import linalg
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ko_linop import as_row_operator, ko, lsqr, prepare, solve
from ko_linop._matrix import probed

from ..helpers import Counted, assert_close, best_fit, dense, normal, peak_memory, system


@pytest.mark.parametrize("shape", [(400, 30), (30, 400)])
def test_rows_are_probed_once_from_the_cheaper_side(shape):
    A, b, _ = system(*shape)
    operator = Counted(A)
    assert ko(operator, b, rtol=0, maxiter=20)[1] == 20
    assert 30 <= operator.products <= 30 + 6


def test_probed_rows_stay_sparse_through_rounding_noise():
    blur = LinearOperator((2000, 2000), lambda x: signal.fftconvolve(x, [1, 4, 1], "same"))
    rows = as_row_operator(blur).get_rows(np.arange(2000))
    assert sparse.issparse(rows)
    assert rows.nnz < 2000 * 30


def test_probing_keeps_to_the_budget():
    A, b, x = system(2400, 250)
    operator = as_row_operator(Counted(A), memory=A.nbytes // 3)
    ko(A, b)  # compiles
    with peak_memory() as peak:
        found, _ = ko(operator, b, rtol=1e-10)
    assert peak[0] < A.nbytes // 3
    assert_close(found, x, 1e-8)


def test_hopeless_probing_is_refused_with_the_numbers():
    operator = Counted(sparse.eye_array(10**6, format="csr"))
    with pytest.raises(ValueError, match=r"1,000,000 of them.*1 GiB.*lsqr"):
        ko(operator, np.ones(10**6), fallback=False)
    assert operator.products <= 2


def test_operators_with_bad_habits():
    A, b, _ = system(8, 20)
    buffer = np.empty(8)

    def in_place(x):
        buffer[:] = A @ x.ravel()
        x[:] = np.nan
        return buffer

    wrong_adjoint = LinearOperator(A.shape, in_place, lambda y: 2 * A.T @ y[::-1], dtype="f")
    with pytest.warns(UserWarning, match="not the adjoint"):
        assert_close(solve(wrong_adjoint, b, rtol=1e-10).x, np.linalg.pinv(A) @ b, 1e-8)
    # Given a column, as SciPy's matmat does, this transforms the wrong axis without complaint.
    transform = LinearOperator((8, 8), np.fft.fft, dtype=float)
    assert_close(ko(transform, b)[0], np.fft.ifft(b))


def test_rows_of_rounding_noise_are_dropped_and_small_rows_are_not():
    A, _, x = system(20, 10)

    def product(v):
        y = A @ v
        return np.r_[y, (y[:5] + y[5:10] * 0.3) - y[:5] - y[5:10] * 0.3, 1e-20 * y[0]]

    operator = LinearOperator((26, 10), product)
    assert_close(dense(as_row_operator(operator).get_rows([25]))[0], 1e-20 * A[0])
    assert_close(ko(operator, product(x), rtol=1e-10)[0], x, 1e-8)


def test_probing_by_rows_keeps_a_column_that_is_only_small():
    A = np.eye(12, 40) + np.eye(12, 40, 20) * 1e-20
    found = as_row_operator(aslinearoperator(A)).get_rows(np.arange(12))
    assert_array_equal(dense(found), A)


def test_an_operator_whose_numba_engine_needs_contiguous_columns():
    axes = np.arange(31) * 0.004, np.arange(40) * 10.0, np.linspace(-2e-4, 2e-4, 9)
    Op = pylops.signalprocessing.Radon2D(*axes, engine="numba")
    A = np.array([Op.matvec(unit) for unit in np.eye(Op.shape[1])]).T
    b = normal(np.random.default_rng(0), len(A))
    assert_close(A @ solve(Op, b, method="factored").x, best_fit(A, b), 1e-5)
    assert_close(ko(Op, b, maxiter=1)[0], ko(A, b, maxiter=1)[0], 1e-8)


def test_a_block_product_that_fails_in_any_way_is_done_without():
    A, b, x = system()
    operator = LinearOperator(A.shape, A.dot, matmat=lambda X: 1 // 0)
    assert_close(ko(operator, b, rtol=1e-10)[0], x, 1e-8)


@pytest.mark.parametrize(
    "call",
    [
        lambda A, b: ko(A, b, fallback=False),
        lambda A, b: solve(A, b, method="ko", order="shuffled"),
        lambda A, b: solve(A, b, quantile=0.9),
        lambda A, b: prepare(A, method="kocg", weights=b),
    ],
)
def test_long_probing_is_announced_before_it_starts(call):
    operator = Counted(sparse.eye_array(71_610, 4860, format="csr"))
    with warnings.catch_warnings(action="error"):
        with pytest.raises(UserWarning, match=r"4,860 products.*solve.*block_ko"):
            call(operator, np.ones(71_610))
        assert operator.products <= 3
        assert solve(operator, np.ones(71_610)).converged


def test_so_is_probing_a_small_operator_that_is_slow(monkeypatch):
    A, b, _ = system()
    with warnings.catch_warnings(action="error"):
        ko(Counted(A), b)
    monkeypatch.setattr(probed, "_LONG_SECONDS", 0.0)
    with pytest.warns(UserWarning, match="12 products"):
        ko(Counted(A), b)


def test_show_counts_the_probes(capsys):
    A, b, _ = system()
    ko(Counted(A), b, show=True)
    assert "probing A" in capsys.readouterr().err


class NearAdjoint(Counted):
    def _rmatvec(self, y):
        return super()._rmatvec(y * np.linspace(0.7, 1.3, len(y)))


@pytest.mark.parametrize("damp", [0, 3])
def test_lsqr_with_a_low_cap_uses_a_near_adjoint_as_scipy_does(damp):
    A, b, x0 = system(300, 100, noise=0.1)
    operator, options = NearAdjoint(A), {"damp": damp, "iter_lim": 8, "x0": -x0}
    with pytest.warns(UserWarning, match="not the adjoint"):
        x = lsqr(operator, b, **options)[0]
    assert operator.products < 2 * 8 + 8
    assert_close(x, linalg.lsqr(operator, b, **options)[0])


@pytest.mark.parametrize("call", [lambda *a: lsqr(*a, iter_lim=50)[0], lambda *a: solve(*a).x])
def test_any_other_probing_for_a_near_adjoint_says_so_first(call):
    A, b, _ = system(300, 100, noise=0.1)
    with warnings.catch_warnings(action="error"), pytest.raises(UserWarning, match="100 products"):
        call(operator := NearAdjoint(A), b)
    assert operator.products < 8
    with pytest.warns(UserWarning):
        assert_close(call(operator, b), np.linalg.pinv(A) @ b, 1e-4)
