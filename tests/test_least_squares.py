"""Right answers on data as people have it: in mixed units, with offsets, and rank deficient."""

import pickle
import warnings

import numpy as np
import pylops
import pytest
import scipy.linalg
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import linalg

from ko_linop import ConvergenceWarning, Result, Status, as_row_operator, lsqr, prepare, solve

from . import stress
from .helpers import UserRows, assert_close, best_fit, normal, read_problem, run_python, system

every_method = pytest.mark.parametrize("method", ["auto", "factored", "lsqr"])


def assert_fits(A, b, x, rtol=1e-5):
    fit = best_fit(A, b)
    assert norm(A @ x - fit) <= rtol * norm(b - fit)


@every_method
def test_a_trend_over_years(method):
    year = np.arange(1990.0, 2025)
    result = solve(np.c_[year**0, year], 0.5 * (year - 1990), method=method)
    assert_allclose(result.x, [-995, 0.5], rtol=1e-5)


@every_method
@pytest.mark.parametrize("rtol", [1e-5, 1e-8])
def test_a_trend_over_timestamps(method, rtol):
    day = np.arange(365.0)
    result = solve(np.c_[day**0, 1.7e9 + 86400 * day], 10 + 0.05 * day, method=method, rtol=rtol)
    assert result.x[1] * 86400 == pytest.approx(0.05, rel=1e-4)


@every_method
def test_a_quintic(method):
    t = np.linspace(0, 100, 5000)
    A, b = np.vander(t, 6), np.sin(t / 20) + np.random.default_rng(0).normal(0, 0.05, 5000)
    result = solve(A, b, method=method)
    assert result.status is Status.LEAST_SQUARES
    assert "computed" in result.message
    assert_fits(A, b, result.x)


@pytest.mark.parametrize("name", ["diamonds", "flights_dense", "kc_house", "fashion_mnist"])
def test_real_regressions(data, name):
    A, b, x = read_problem(data, name)
    result = solve(A, b)
    assert result.status is Status.LEAST_SQUARES
    assert norm(A @ (result.x - x)) <= 1e-5 * norm(b - A @ x)
    assert result.rank == A.shape[1] - (name == "kc_house")


@pytest.mark.parametrize("m", [20_000, 2_000_000])
@pytest.mark.parametrize("in_turn", [True, False])
def test_noise_below_the_tolerance_is_averaged(m, in_turn):
    A, signs = np.ones((m, 1)), np.resize([5.0, -5], m)
    b = 1e7 + (signs if in_turn else np.sort(signs))
    assert solve(A, b).x[0] == pytest.approx(1e7, abs=1e-3)
    assert lsqr(A, b)[0][0] == pytest.approx(1e7, abs=1e-3)


@pytest.mark.parametrize("seed", range(20))
def test_projections_that_have_levelled_off_are_not_kept(seed):
    A, b, _ = system(100_000, 2 + seed % 7, seed=seed, noise=1e-7)
    assert solve(A, b).method != "ko"
    assert not np.isnan(lsqr(A, b)[5])


@every_method
def test_an_unreachable_tolerance_gives_the_best_iterate(method):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(3000), np.eye(10)[rng.integers(10, size=3000)]].astype("f")
    b = (A @ np.arange(11) + rng.standard_normal(3000)).astype("f")
    with pytest.warns(ConvergenceWarning, match="raise rtol"):
        result = solve(A, b, rtol=1e-8, method=method)
    assert result.x.dtype == "f"
    assert_close(result.x, np.linalg.pinv(A.astype("d"), rcond=1e-10) @ b, 1e-5)


@pytest.mark.parametrize("seeds", np.split(np.arange(800), 4), ids=range(4))
def test_generated_systems(seeds):
    verdicts = {seed: stress.run(seed) for seed in seeds}
    # Without a factor, LSQR may give up on a condition number near rtol / eps.
    wrong = {
        seed: verdict
        for seed, verdict in verdicts.items()
        if verdict not in ("ok", "unclear")
        and (verdict != "gave up" or not stress.draw(seed).memory)
    }
    assert wrong == {}
    assert sum(verdict == "ok" for verdict in verdicts.values()) > 0.9 * len(seeds)


@pytest.mark.parametrize("seed", [8725, 22349, 25985, 32653, 46519, 58270, 61010, 77080])
def test_generated_systems_of_rare_kinds(seed):
    """Weak directions beside null ones, and a weak one that LSQR's estimate overlooks."""
    assert stress.run(seed) == "ok"


def test_lsqr_claims_no_false_success_on_generated_systems():
    seeds = [s for s in range(200) if stress.draw(s).store in ("array", "csr")]
    verdicts = [stress.run(seed, "lsqr") for seed in seeds]
    assert set(verdicts) <= {"ok", "unclear", "gave up"}
    assert verdicts.count("ok") > 0.8 * len(seeds)


@pytest.mark.parametrize("store", [np.asarray, linalg.aslinearoperator])
def test_the_estimate_without_a_factor_is_blind_to_units(store):
    A, b, _ = system(3000, 400, noise=0.5)
    A[:, :3] *= 1e7
    result = solve(as_row_operator(store(A), memory=2**20), b)
    assert (result.method, result.rank, result.condition) == ("lsqr", None, None)
    assert "estimated" in result.message
    assert_fits(A, b, result.x)


@pytest.mark.parametrize("shape", [(400, 60), (60, 60), (60, 400)])
@pytest.mark.parametrize("dtype", "dD")
@pytest.mark.parametrize("decades", [4, 8, 12])
def test_ill_conditioned_beyond_the_gram_matrix(shape, dtype, decades):
    rng = np.random.default_rng(0)
    U, V = (np.linalg.qr(normal(rng, (size, 60), dtype))[0] for size in shape)
    A = U * np.logspace(0, -decades, 60) @ V.conj().T
    x = V @ normal(rng, 60, dtype)
    result = solve(A, A @ x, method="factored")
    assert result.converged
    assert_close(result.x, x, max(1e-5, 10.0**decades * 1e-14))
    assert result.rank == 60
    assert 0.1 < result.condition / np.linalg.cond(A / norm(A, axis=0)) < 10
    assert ("damp" in result.message) == (decades > 4)


def test_kahans_matrix_hides_its_least_singular_value_from_the_pivots():
    sine, n = 0.95, 70
    A = sine ** np.arange(n)[:, None] * (np.eye(n) - np.sqrt(1 - sine**2) * np.tri(n, k=-1).T)
    A *= 1 - 1e-7 * np.arange(n)
    assert np.linalg.cond(A) > 1e9
    assert_close(solve(A, A @ np.ones(n), method="factored").x, np.ones(n), 1e-4)


def test_dummies_beside_columns_of_extreme_size_get_the_least_norm():
    rng = np.random.default_rng(0)
    plain = np.c_[np.ones(500), np.eye(4)[rng.integers(4, size=500)], normal(rng, (500, 2))]
    b = normal(rng, 500)
    for units in (1e9, 1e140):
        scales = np.r_[np.ones(5), units, 1 / units]
        assert_allclose(solve(plain * scales, b).x * scales, np.linalg.pinv(plain) @ b, rtol=1e-9)


@pytest.mark.parametrize("shape", [(300, 20), (20, 300)])
@pytest.mark.parametrize("damp", [1e-9, 1e-6, 1e-3])
def test_faint_damping_leaves_the_null_space_alone(shape, damp):
    A, b, _ = system(*shape, noise=0.3)
    A[:, -1] = A[:, 0]
    A[-1] = A[0]
    U, s, Vh = scipy.linalg.svd(A, full_matrices=False)
    ridge = Vh[:19].T @ (s[:19] / (s[:19] ** 2 + damp**2) * (b @ U[:, :19]))
    assert_close(solve(A, b, damp=damp, method="factored").x, ridge, 1e-8)


def blur(size):
    taps = np.exp(-(np.arange(-7, 8) ** 2) / 8)
    operator = pylops.signalprocessing.Convolve2D((size, size), np.outer(taps, taps), (7, 7))
    image = np.zeros((size, size))
    image[size // 4 : size // 2, size // 5 : -size // 4] = 1
    b = operator.matvec(image.ravel())
    return operator, b + 0.01 * norm(b) / size * normal(np.random.default_rng(0), len(b))


def test_deblurring_stops_and_asks_for_damping():
    operator, b = blur(32)
    with pytest.warns(ConvergenceWarning, match="ill-posed.*damp"):
        result = solve(operator, b)
    assert result.status is Status.STALLED
    assert result.iterations <= 32**2
    assert solve(operator, b, damp=0.5).converged


@pytest.mark.parametrize("rough", [False, True])
def test_a_slow_but_well_posed_system_is_finished(rough):
    laplacian = linalg.LaplacianNd((130, 130), boundary_conditions="dirichlet").tosparse() * 1.0
    b = normal(np.random.default_rng(0), 130**2) if rough else np.ones(130**2)
    result = solve(laplacian, b, method="lsqr", rtol=1e-9)
    assert result.iterations > 2048
    assert_close(result.x, linalg.spsolve(laplacian.tocsc(), b), 1e-5)


def test_atol_still_regularises_by_stopping_early():
    t = np.linspace(0, 1, 60)
    A, x = np.exp(-((np.subtract.outer(t, t) / 0.05) ** 2)), np.sin(9 * t)
    noise = np.random.default_rng(0).normal(0, 0.01, 60)
    assert_close(solve(A, A @ x + noise, atol=1.2 * norm(noise)).x, x, 0.1)


def regression(m, n):
    A, b, _ = system(m, n, noise=0.3)
    A[:, 0], A[:, 1], A[:, 2] = 1, 1.7e9 + 1e6 * A[:, 1], A[:, 3] + A[:, 4]
    return A * np.logspace(-4, 4, n), b


def test_a_rank_deficient_regression_is_read_fewer_than_four_times():
    A, b = regression(100_000, 30)
    rows = UserRows(A)
    assert_fits(A, b, solve(rows, b, rtol=1e-8).x, 1e-8)
    assert sum(rows.requests) < 4 * len(A)


@pytest.mark.parametrize("method", ["auto", "factored"])
def test_prepare_keeps_the_factor(method):
    A, b = regression(100_000, 30)
    rows = UserRows(A)
    prepared = prepare(rows, method=method)
    rows.requests.clear()
    assert_fits(A, b, prepared.solve(b).x)
    assert sum(rows.requests) < 2.5 * len(A)


def test_the_factor_keeps_to_the_budget():
    A, b, _ = system(300, 200, noise=0.1)
    rows = as_row_operator(A, memory=2**20)
    with pytest.raises(ValueError, match="order 200 needs at least 1,920,000 bytes"):
        solve(rows, b, method="factored")
    assert_fits(A, b, solve(rows, b).x)


def test_a_wide_matrix_beyond_the_budget():
    A, b, _ = system(40, 20_000)
    A[7] = A[8]
    result = solve(as_row_operator(UserRows(A), memory=2**21), b, method="factored", rtol=1e-10)
    assert_close(result.x, np.linalg.pinv(A, rcond=1e-10) @ b, 1e-9)


def test_a_small_matrix_compiles_nothing():
    code = """
        import numpy as np, ko_linop
        from numba.core import event
        from scipy import sparse
        A = np.random.default_rng(0).random((3000, 20)) * np.logspace(0, 8, 20)
        b = np.sin(np.arange(3000))
        with event.install_recorder("numba:compiler_lock") as recorder:
            ko_linop.solve([[1, 0], [1, 1], [1, 2]], [1, 2, 4])
            ko_linop.solve(A, b, rtol=1e-10)
            ko_linop.solve(sparse.csr_array(A[:40]), b[:40])
            ko_linop.prepare(A[:9]).solve(b[:9])
        print(len(recorder.buffer))
    """
    assert run_python(code) == "0\n"


def test_a_result_pickled_without_the_newer_fields_loads():
    result = solve([[2.0]], [4.0])
    del vars(result)["rank"], vars(result)["condition"]
    with warnings.catch_warnings(action="error"):
        loaded = pickle.loads(pickle.dumps(result))
    assert (type(loaded), loaded.x[0], loaded.rank, loaded.condition) == (Result, 2, None, None)


def test_sparse_input_is_not_changed():
    A, b, _ = system(300, 80, density=0.1, noise=0.1)
    for matrix in (sparse.csr_array(A), sparse.csr_array(A.T)):
        before = pickle.dumps(matrix)
        solve(matrix, b[: matrix.shape[0]], method="factored")
        assert pickle.dumps(matrix) == before


@pytest.mark.parametrize("n", [7, 24, 128])
def test_the_thin_gram_kernel_on_any_cpu(monkeypatch, n):
    monkeypatch.setattr("ko_linop._rows.normal.has_wide_vectors", lambda: True)
    A, b, _ = system(2**17 // n + 3, n, noise=0.1)
    result = solve(A, b, method="factored", rtol=1e-10)
    assert result.iterations == 1
    assert_close(result.x, np.linalg.lstsq(A, b)[0])
