"""Right answers on data as people have it: in mixed units, with offsets, and rank deficient."""

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from numpy.testing import assert_allclose
from scipy.sparse import linalg

from ko_linop import ConvergenceWarning, Status, as_row_operator, lsqr, solve

from ..helpers import (
    assert_close,
    assert_fits,
    normal,
    read_problem,
    system,
)
from ..stress import plain as stress
from ..stress.judge import assert_mostly_solved

every_method = pytest.mark.parametrize("method", ["auto", "factored", "lsqr"])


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


def test_generated_systems():
    seeds = range(250)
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


def test_generated_damped_operators():
    verdicts = {stress.run_damped_operator(seed) for seed in range(4000150, 4000190)}
    assert verdicts <= {"ok", "unclear", "gave up"}


def test_a_factor_that_judges_lsqr_counts_the_damped_null_part_of_x():
    A, b, _ = system(30, 5, noise=1)
    A[:, 0] = A[:, 1]
    start, options = np.array([5.0, -5, 0, 0, 0]), {"damp": 1e-6, "rtol": 1e-11, "method": "lsqr"}
    result = solve(A, b, start, prior=np.zeros(5), **options)
    assert_close(result.x, np.linalg.lstsq(A, b)[0], 1e-5)


def test_lsqr_claims_no_false_success_on_generated_systems():
    seeds = [s for s in range(100) if stress.draw(s).store in ("array", "csr")]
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


def test_lsqr_in_single_precision_does_not_trust_a_bound_below_its_rounding():
    """The condition number is 5e4, and no factor fits. A sixth to a third of the solves give up."""
    assert_mostly_solved(stress.draw(337)._replace(store="array"), orders=60)


def test_nor_does_it_on_an_operator_whose_products_are_in_single_precision():
    assert stress.run_damped_operator(901737) in ("ok", "gave up")


def test_damping_does_not_give_lsqr_the_millions_of_iterations_that_sweeps_get(monkeypatch):
    """Single precision keeps LSQR from ever finishing on this 14 x 13 matrix."""
    monkeypatch.setattr("ko_linop._api.methods._MINIMISER_CAP_FACTOR", 1)
    ended = []
    monkeypatch.setattr("tests.stress.judge.judge", lambda case, result: ended.append(result))
    stress.run_damped_single(902150)
    assert ended[0].iterations <= 10_000
