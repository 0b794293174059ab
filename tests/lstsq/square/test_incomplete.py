"""A sparse square system whose LU factor exceeds the budget gets an incomplete one."""

import logging
import pickle

import numpy as np
import pytest
from scipy import sparse

from ko_linop import as_row_operator, prepare, solve
from ko_linop._lstsq.square import choices, incomplete, inverses

from ...helpers import assert_close
from .test_definite import laplacian, noise

SIDE = 120
N = SIDE * SIDE
#: Enough for A and most of its factor, but not for all of it.
MEMORY = 9 * 10**6


def eddy(strength=20.0):
    """Diffusion in a circling wind, by upwind differences. The diagonal preconditions it badly."""
    x, y = np.meshgrid(*2 * [np.linspace(-1, 1, SIDE)], indexing="ij")
    eye = sparse.eye_array(SIDE)
    back = sparse.diags_array([np.r_[0, np.ones(SIDE - 1)], -np.ones(SIDE - 1)], offsets=[0, -1])
    ahead = back.tocsr()[::-1, ::-1]
    A = laplacian(SIDE, SIDE)
    for wind, steps in [
        (y * (1 - x**2), (sparse.kron(back, eye), sparse.kron(ahead, eye))),
        (-x * (1 - y**2), (sparse.kron(eye, back), sparse.kron(eye, ahead))),
    ]:
        for sign, step in zip((1, -1), steps, strict=True):
            A = A + sparse.diags_array(np.maximum(sign * strength * wind, 0).ravel()) @ step
    return sparse.csr_array(A)


@pytest.mark.parametrize("rows, columns", [(0, 0), (4, 0), (0, 3)])
def test_it_is_solved_in_any_units(rows, columns, caplog):
    caplog.set_level(logging.DEBUG, "ko_linop")
    row_units, column_units = 10 ** (
        np.random.default_rng(0).uniform(-1, 1, (2, N)) * [[rows], [columns]]
    )
    A = sparse.csr_array(eddy() * row_units[:, None] * column_units)
    result = solve(as_row_operator(A, memory=MEMORY), A @ (noise(N) / column_units))
    assert (result.method, result.preconditioner) == ("bicgstab", "incomplete LU")
    assert result.iterations < 300
    assert "factor" not in caplog.text.partition("preconditioner incomplete LU")[2]
    assert_close(result.x * column_units, noise(N), 1e-7)


def test_a_prepared_one_takes_a_complex_b_and_can_be_pickled():
    A, x = eddy(), noise(N, "D")
    prepared = prepare(as_row_operator(A, memory=MEMORY))
    prepared.solve(A @ x.real)
    result = pickle.loads(pickle.dumps(prepared)).solve(A @ x)
    assert result.preconditioner == "incomplete LU"
    assert_close(result.x, x, 1e-8)


def test_the_factor_keeps_to_the_budget(monkeypatch):
    entries = []

    def spilu(*args, **options):
        factor = sparse.linalg.spilu(*args, **options)
        entries.append(factor.nnz)
        return factor

    monkeypatch.setattr(inverses.IncompleteLu, "_factorise", staticmethod(spilu))
    monkeypatch.setattr(incomplete, "_DROP_TOLERANCE", 1e-300)
    A = eddy()
    solve(as_row_operator(A, memory=MEMORY), np.ones(N))
    assert 12 * (entries[0] + 2 * A.nnz) < MEMORY


def test_if_it_is_unstable_the_diagonal_takes_over_again(monkeypatch, caplog):
    caplog.set_level(logging.DEBUG, "ko_linop")
    monkeypatch.setattr(inverses.IncompleteLu, "solve", lambda _, r, adjoint: r * np.inf)
    A = eddy(1.0)
    result = solve(as_row_operator(A, memory=MEMORY), A @ noise(N))
    assert "with the preconditioner incomplete LU" in caplog.text
    assert result.method == "bicgstab" and result.preconditioner != "incomplete LU"
    assert_close(result.x, noise(N), 1e-8)


def test_it_is_still_tried_if_the_diagonal_has_failed(monkeypatch):
    def broken(_, square):
        return choices.Unsquared("bicgstab", square, np.zeros_like, "diagonal", 1.0)

    monkeypatch.setattr(choices, "jacobi_bicgstab", broken)
    A = eddy()
    result = solve(as_row_operator(A, memory=MEMORY), A @ noise(N))
    assert result.preconditioner == "incomplete LU"
    assert_close(result.x, noise(N), 1e-8)
