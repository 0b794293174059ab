"""Bands, blocks, the factor in place, the sketch and many right-hand sides."""

import pickle

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from scipy import sparse

from ko_linop import ConvergenceWarning, Status, as_row_operator, prepare, solve
from ko_linop._lstsq.preconditioners import base, dense, sketch
from ko_linop._lstsq.preconditioners.banded.factor import BandBuilder
from ko_linop._lstsq.preconditioners.block_qr import factor as blocks
from ko_linop._lstsq.preconditioners.gram import factor as sides
from ko_linop._lstsq.preconditioners.in_place import InPlaceBuilder
from ko_linop._lstsq.preconditioners.sparse import factor as sparse_factor
from ko_linop._lstsq.preconditioners.sparse.factor import SparseBuilder

from ...helpers import UserRows, assert_close, assert_fits, nearest, normal, peak_memory, system
from ...stress import routes as stress_routes


@pytest.fixture
def made(monkeypatch):
    """The builders that have finished, in order."""
    found, advance = [], base.Builder.advance

    def noting(builder, problem):
        correction = advance(builder, problem)
        found.extend([type(builder)] if builder.result else [])
        return correction

    monkeypatch.setattr(base.Builder, "advance", noting)
    return found


@pytest.mark.parametrize("family", stress_routes.FAMILIES)
def test_generated_systems(family):
    verdicts = [stress_routes.FAMILIES[family](seed) for seed in range(60)]
    assert set(verdicts) <= {"ok", "unclear", "gave up"}
    assert verdicts.count("ok") >= 52


def second_differences(n):
    return sparse.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(n - 2, n), format="csr")


@pytest.mark.parametrize("weight", [3, 1e3, 3e5])
def test_a_smoother_gets_a_banded_factor(made, weight):
    """The x that b is made from is the minimiser, and is smooth enough to be represented."""
    n, D = 20_000, second_differences(20_000)
    x = np.round(2**30 * np.sin(np.arange(n) / 2000)) / 2**30
    result = solve(sparse.eye_array(n), x + weight**2 * (D.T @ (D @ x)), penalty=weight * D)
    assert result.converged
    assert made == [BandBuilder]
    assert_close(result.x, x, 1e-5)


def test_a_wide_band_of_rows_gets_the_least_norm(made):
    D, b = second_differences(1500), normal(np.random.default_rng(0), 1498)
    x = solve(D, b).x
    assert made == [BandBuilder]
    assert_close(D @ x, b, 1e-6)
    assert norm(x @ np.linalg.qr(np.vander(np.arange(1500.0), 2))[0]) < 1e-8 * norm(x)


@pytest.mark.parametrize("dtype", ["d", "D"])
def test_many_small_fits_of_which_some_have_too_few_rows(made, dtype):
    rng = np.random.default_rng(0)
    shapes = zip(1 + rng.poisson(5, 1500), rng.integers(3, 6, 1500), strict=True)
    parts = [rng.uniform(0, 10, (m, 1)) ** np.arange(n) * normal(rng, n, dtype) for m, n in shapes]
    sides = [normal(rng, len(part), dtype) for part in parts]
    A, b = sparse.block_diag([*map(sparse.coo_array, parts)], "csr"), np.concatenate(sides)
    rows, columns = rng.permutation(A.shape[0]), rng.permutation(A.shape[1])
    result = solve(A[rows][:, columns], b[rows])
    expected = [np.linalg.lstsq(*pair, rcond=1e-14)[0] for pair in zip(parts, sides, strict=True)]
    assert made[-1] is blocks.BlockBuilder
    assert result.rank == sum(min(part.shape) for part in parts)
    assert_close(result.x, np.concatenate(expected)[columns], 1e-6)


@pytest.mark.parametrize("width", [blocks.MAX_BLOCK_WIDTH, blocks.MAX_BLOCK_WIDTH + 1])
def test_the_widest_block(made, width):
    A, b, _ = system(2 * width, width, noise=0.1)
    with stress_routes.only(blocks.BlockBuilder):
        x = solve(sparse.block_diag([sparse.coo_array(A), 3 * A], "csr"), np.r_[b, b], rtol=1e-9).x
    assert bool(made) == (width == blocks.MAX_BLOCK_WIDTH)
    assert_close(x, np.outer([1, 1 / 3], np.linalg.lstsq(A, b)[0]).ravel(), 1e-7)


@pytest.mark.parametrize(
    ("store", "is_wide"),
    [(np.asarray, False), (np.asarray, True), (np.asfortranarray, False), (UserRows, False)],
)
def test_a_factor_in_place_keeps_to_a_short_budget(made, store, is_wide):
    A, b, _ = system(1800, 1000, noise=0.1)
    A[:, 0] = A[:, 1] - 2 * A[:, 2]
    A, b = (A.T.copy(), b[:1000]) if is_wide else (A, b)
    rows = as_row_operator(store(A), memory=2**24)
    with peak_memory() as peak:
        result = solve(rows, b, method="factored")
    assert (made, result.rank) == ([InPlaceBuilder], 999)
    assert_close(result.x, nearest(A, b, np.zeros(A.shape[1])), 1e-7)
    assert peak[0] < 2**24 + A.nbytes * (is_wide or store is np.asfortranarray)


def test_a_wide_matrix_gets_no_qr_if_refinement_works(monkeypatch):
    monkeypatch.setattr(sides, "graded_qr", lambda *args: pytest.fail("made a QR factor"))
    rng = np.random.default_rng(0)
    A = normal(rng, (60, 5)) @ normal(rng, (5, 900)) + 2e-4 * normal(rng, (60, 900))
    result = solve(A, b := normal(rng, 60), method="factored")
    assert result.condition > 1e4
    assert_close(result.x, np.linalg.pinv(A) @ b, 1e-8)


@pytest.mark.parametrize("seed", range(8))
def test_but_it_does_if_damping_would_show_the_rounding(seed):
    """Two rows are equal, so the minimiser is that of their mean, which is well conditioned."""
    rng = np.random.default_rng(seed)
    A, b = normal(rng, (3, 7)) * np.logspace(0, 5, 7), 1e5 * normal(rng, 3)
    A[2], damp = A[1], 0.008
    merged, mean = A[:2] * [[1], [2**0.5]], np.array([b[0], (b[1] + b[2]) / 2**0.5])
    U, s, Vh = np.linalg.svd(merged, full_matrices=False)
    miss = solve(A, b, damp=damp, rtol=1e-10).x - (mean @ U * s / (s**2 + damp**2)) @ Vh
    assert np.hypot(norm(A @ miss), damp * norm(miss)) <= 1e-10 * norm(b)


@pytest.mark.usefixtures("kernels")
def test_a_wide_sparse_factor_loses_no_tiny_column():
    """Only that column tells the last two rows apart."""
    A = scipy.linalg.block_diag(np.eye(300, 400), [[1, 0], [1, 1e-15]])
    with pytest.warns(ConvergenceWarning, match="column 401 may hold only rounding"):
        result = solve(sparse.csr_array(A), np.r_[np.ones(301), 2], method="factored")
    assert (result.status, result.rank) == (Status.CONVERGED, 302)
    assert result.x[-1] == pytest.approx(1e15)


@pytest.mark.parametrize("n", [sketch.FEWEST_COLUMNS - 1, sketch.FEWEST_COLUMNS])
@pytest.mark.usefixtures("one_thread")
def test_only_many_columns_are_sketched(monkeypatch, made, n):
    monkeypatch.setattr(dense.DenseBuilder, "cost_uncertainty", lambda *args: 100)
    A, b, _ = system(9000, n, noise=0.1)
    A = A.cumsum(axis=1)
    A[:, 0] = A[:, 1] + A[:, 2]
    result = solve(A, b)
    assert (sketch.SketchBuilder in made) == (n == sketch.FEWEST_COLUMNS)
    assert (result.status, result.rank) == (Status.LEAST_SQUARES, n - 1)
    assert_close(
        result.x, np.r_[0, np.linalg.lstsq(A[:, 1:], b)[0]] @ _without([1, -1, -1], n), 1e-4
    )


def _without(start, n):
    null = np.pad(start, (0, n - len(start))) / norm(start)
    return np.eye(n) - np.outer(null, null)


@pytest.mark.parametrize("k", [15, 16, 700])
@pytest.mark.parametrize("noise", [0, 1e-7, 1])
@pytest.mark.parametrize("damp", [0, 2.0])
def test_many_right_hand_sides_report_their_true_residuals(k, noise, damp):
    rng = np.random.default_rng(0)
    A = normal(rng, (90, 20)) * np.logspace(0, 3, 20)
    B = A @ normal(rng, (20, k)) + noise * 1e3 * normal(rng, (90, k))
    result = solve(A, B, damp=damp)
    expected = np.linalg.lstsq(np.r_[A, damp * np.eye(20)], np.pad(B, ((0, 20), (0, 0))))[0]
    assert result.converged
    assert_close(result.x, expected, 1e-9)
    residuals = norm(B - A @ result.x, axis=0)
    assert np.all(abs(result.residual_norm - residuals) <= 1e-8 * residuals + 1e-15 * norm(B))


def _expander(n):
    rng = np.random.default_rng(0)
    places = rng.integers(2 * n, size=24 * n), rng.integers(n, size=24 * n)
    A = sparse.coo_array((normal(rng, 24 * n), places), (2 * n, n))
    return A.tocsr(), normal(rng, 2 * n)


def test_an_analysis_that_meets_fill_is_paused(monkeypatch, made):
    """Its price rises as it goes, and LSQR finishes before the order has been found."""
    steps, setup = [], SparseBuilder.setup
    monkeypatch.setattr(SparseBuilder, "guess", lambda *args: 1.0)
    monkeypatch.setattr(SparseBuilder, "setup", lambda *a: steps.append(setup(*a)))
    monkeypatch.setattr(sparse_factor, "Supernodal", lambda *args: pytest.fail("made the factor"))
    A, b = _expander(6000)
    prepared = prepare(A)
    result = prepared.solve(b, rtol=1e-12)
    assert (result.method, made) == ("lsqr", [])
    assert steps
    assert_close(pickle.loads(pickle.dumps(prepared)).solve(b, rtol=1e-12).x, result.x)
    assert_close(result.x, sparse.linalg.lsqr(A, b, atol=1e-14, btol=0)[0], 1e-9)


def test_columns_in_different_units_are_scaled_at_once():
    A, b = _expander(1200)
    units = np.logspace(0, 6, 1200)
    plain, mixed = solve(A, b), solve(A * units, b)
    assert mixed.iterations <= plain.iterations + 10
    assert_fits(A.toarray(), b, mixed.x * units)


def test_a_wide_damped_factor_drops_no_direction_that_only_small_columns_hold():
    assert stress_routes.FAMILIES["in_place"](13000080) in ("ok", "gave up")
