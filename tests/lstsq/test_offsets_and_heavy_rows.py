"""Where one part of b is huge, a residual that is small beside b proves nothing."""

import re

import numpy as np
import pytest
import scipy.linalg
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import aslinearoperator

from ko_linop import ConvergenceWarning, Status, as_row_operator, ko, prepare, solve

from ..helpers import assert_close, normal, system
from ..stress import lopsided as stress_lopsided
from ..stress.lopsided import KINDS, minimiser, misfit

pytestmark = pytest.mark.usefixtures("one_thread")

TAPER = np.hanning(3002)[1:-1]
LINE, RISE = np.array([[1.0, 0], [1, 1], [1, 2]]), np.array([1.0, 3, 5])
STORES = pytest.mark.parametrize("store", [np.asarray, sparse.csr_array, aslinearoperator])
RTOLS = pytest.mark.parametrize("rtol", [None, 1e-5])


@RTOLS
@STORES
@pytest.mark.parametrize("options", [{}, {"bounds": (0, None)}, {"method": "lsqr"}])
def test_a_firm_prior(store, options, rtol):
    result = solve(store(LINE), RISE, damp=[1e6, 0], prior=[1, 0], rtol=rtol, **options)
    assert result.converged
    assert_close(result.x, [1, 2], 1e-5)


@pytest.mark.parametrize("method", ["auto", "lsqr", "ko", "rko", "kaczmarz", "kocg", "block_ko"])
def test_a_start_that_has_the_level_right(method):
    result = solve(LINE, RISE + 1e6, x0=[1e6, 0], method=method, rng=0)
    assert result.status is Status.CONVERGED
    assert result.x[1] == pytest.approx(2, abs=1e-3)


@pytest.mark.parametrize("options", [{}, {"method": "factored"}, {"bounds": (0, None)}])
def test_an_exact_method_takes_its_step_at_any_rtol(options):
    result = solve(LINE, RISE + 1e6, x0=[1e6, 0], rtol=1e-3, **options)
    assert result.x[1] == pytest.approx(2, abs=1e-8)


def test_so_does_a_prepared_factor_on_a_system_that_suits_sweeps():
    A, x = normal(np.random.default_rng(0), (20_000, 40)), np.r_[1e7, np.ones(39)]
    assert abs(prepare(A).solve(A @ x, x * (x > 1), rtol=1e-5).x - x).max() < 1e-6


def test_a_factor_finishes_what_lsqr_has_no_time_for():
    rng = np.random.default_rng(0)
    A = normal(rng, (800, 400))
    A, x0 = np.c_[np.ones(800), (A * np.logspace(-1, 1, 400))[:, 1:]], 1e7 * np.eye(1, 400)[0]
    b = A @ (x0 + normal(rng, 400)) + 0.1 * normal(rng, 800)
    assert abs(solve(sparse.csr_array(A), b, x0).x - minimiser(A, b)).max() < 1e-4


@RTOLS
@STORES
def test_a_levelling_network_with_one_benchmark(store, rtol):
    rng, n = np.random.default_rng(0), 1000
    heights = 500 + 10 * normal(rng, n)
    ends = np.r_[np.c_[:n, 1 : n + 1] % n, [rng.choice(n, 2, replace=False) for _ in range(2 * n)]]
    A = np.r_[np.eye(n)[ends[:, 0]] - np.eye(n)[ends[:, 1]], np.eye(1, n)]
    b = A @ heights + np.r_[0.002 * normal(rng, 3 * n), 0]
    result = solve(store(A), b, weights=np.r_[np.ones(3 * n), 1e12], rtol=rtol)
    assert result.converged
    assert norm(result.x - heights) < 0.002 * np.sqrt(n)


@STORES
@pytest.mark.parametrize(("factor", "weight"), [(1, 1e12), (1e6, 1)])
def test_a_row_that_makes_x_add_up_to_one(store, factor, weight):
    rng = np.random.default_rng(0)
    A = np.r_[rng.random((3000, 300)), np.full((1, 300), factor)]
    b = np.r_[A[:-1] @ rng.dirichlet(np.ones(300)) + 0.01 * normal(rng, 3000), factor]
    weights = np.r_[np.ones(3000), weight]
    result = solve(store(A), b, weights=None if weight == 1 else weights)
    assert_close(result.x, minimiser(A, b, weights), 1e-5)


@pytest.mark.parametrize("n", [300, 20_000])
def test_smoothing_on_an_offset(n):
    signal = np.sin(np.linspace(0, 20, n)) + 0.1 * normal(np.random.default_rng(0), n)
    D = 10 * sparse.diags_array([1.0, -2, 1], offsets=[0, 1, 2], shape=(n - 2, n))
    smooth = sparse.linalg.spsolve((sparse.eye_array(n) + D.T @ D).tocsc(), signal)
    x = solve(sparse.eye_array(n), 101_325 + signal, penalty=D).x
    assert abs(x - 101_325 - smooth).max() < 1e-4


@pytest.mark.parametrize("method", ["auto", "lsqr", "ko", "kocg"])
@pytest.mark.parametrize("heavy", [1, 20, 150])
def test_weights_do_not_loosen_the_residual_test(method, heavy):
    """The heavy rows, even if they are most, say nothing of half the unknowns."""
    A = normal(np.random.default_rng(0), (200, 20))
    A[:heavy, 10:] = 0
    b, weights = A @ np.ones(20), np.where(np.arange(200) < heavy, 1e10, 1)
    result = solve(A, b, weights=weights, rtol=1e-4, method=method)
    assert result.converged
    assert norm(b - A @ result.x) <= 1e-4 * norm(b)


@pytest.mark.parametrize("method", ["auto", "lsqr"])
def test_nor_do_heavy_rows_that_conflict_loosen_the_other_test(method):
    rng = np.random.default_rng(0)
    A, b = np.r_[np.eye(1, 150), np.eye(1, 150), normal(rng, (600, 150))], normal(rng, 602)
    weights, b[:2] = np.r_[1e12, 1e12, np.ones(600)], [0, 2]
    rest = scipy.linalg.lstsq(A[2:, 1:], b[2:] - A[2:, 0])[0]
    held = as_row_operator(aslinearoperator(A), memory=10_000)
    result = solve(held, b, weights=weights, method=method)
    assert result.converged
    assert_close(result.x, np.r_[1, rest], 1e-4)


def test_each_right_hand_side_has_its_own_yardstick():
    prior = np.array([[1, 1e-9], [0, 0]])
    for method in ("auto", "lsqr"):
        sides = np.c_[RISE, 1e-9 * RISE]
        x = solve(LINE, sides, damp=[1e6, 0], prior=prior, rtol=1e-5, method=method).x
        assert_close(x / [1, 1e-9], [[1, 1], [2, 2]], 1e-5)


def test_quantile_on_an_offset():
    A, b = normal(rng := np.random.default_rng(0), (2000, 30)), 0.1 * normal(rng, 2000)
    A[:, 0], b = 1, b + 1e6 + A[:, 1:].sum(axis=1) + 50 * (np.arange(2000) < 100)
    result = solve(A, b, quantile=0.8)
    assert result.outliers.tolist() == list(range(100))
    assert abs(result.x - scipy.linalg.lstsq(A[100:], b[100:])[0]).max() < 1e-5


def blur(n=3000):
    A = sparse.diags_array(
        np.exp(-(np.arange(-25, 26) ** 2) / 50), offsets=range(-25, 26), shape=(n, n)
    ).tocsr()
    return A, A @ (np.sin(np.linspace(0, 9, n)) > 0.3)


@pytest.mark.parametrize(
    ("method", "is_tapered"), [("lsqr", 0), ("auto", 0), ("auto", 1), ("kocg", 0), ("kocg", 1)]
)
def test_a_blur_without_noise_ends_unsolved_after_bounded_work(method, is_tapered):
    weights = TAPER if is_tapered else None
    A, b = blur()
    held = as_row_operator(A if method == "kocg" else aslinearoperator(A), memory=2**22)
    options = {"weights": weights, "method": method}
    with pytest.warns(ConvergenceWarning, match="Not solved.*would accept it") as seen:
        result = solve(held, b, **options)
    assert len(str(seen[0].message)) < 200
    rtol = float(re.search(r"rtol=(\S+)", result.message)[1])
    assert rtol < 1e-3
    assert solve(held, b, result.x, rtol=rtol, **options).iterations == 0
    if weights is not None:
        A, b = sparse.diags_array(weights**0.5) @ A, weights**0.5 * b
    needed = sparse.linalg.lsqr(A, b, atol=0, btol=1e-5, conlim=0)[2]
    assert result.iterations <= 6 * needed + 560


def test_rows_that_are_balanced_from_the_start_get_no_second_try(caplog):
    A, b = blur()
    held = as_row_operator(aslinearoperator(A), memory=2**22)
    with caplog.at_level("DEBUG", "ko_linop"), pytest.warns(ConvergenceWarning, match="ill-posed"):
        weighted = solve(held, b, weights=TAPER**3)
    assert caplog.messages[0].startswith("balancing")
    assert caplog.text.count("choosing BiCGSTAB") == 1
    # LSQR starts afresh after BiCGSTAB has failed, and its slowness must be noticed too.
    assert weighted.iterations < 10_000


@STORES
def test_but_a_factor_is_tried_first(store):
    i = np.arange(900)
    A, x = np.exp(-((i[:, None] - i) ** 2) / 8), np.sin(i / 100) > 0.3
    result = solve(store(A * (A > 1e-17)), A @ x)
    assert result.status is Status.CONVERGED
    assert abs(result.x - x).max() < 1e-6
    assert "magnified" in result.message and "dominate" not in result.message


@pytest.mark.parametrize("noise", [0, 1], ids=["exact", "noisy"])
def test_an_offset_does_not_cut_a_slow_solve_short(noise):
    rng, n = np.random.default_rng(0), 2000
    slopes = sparse.diags_array(np.linspace(1, 200, n))
    A = sparse.block_array([[np.full((1, 1), 100), None], [None, slopes], [None, slopes]])
    x = np.r_[1e9, normal(rng, n)]
    b = A @ x + noise * np.r_[0, (error := normal(rng, n)), -error]
    result = solve(A, b, method="lsqr")
    assert result.converged and result.iterations > 600
    assert abs(result.x - x).max() < 0.01


def test_meanwhile_the_iterates_are_those_of_lsqr():
    A, b, *_ = system(400, 200)
    count = solve(A, b, method="lsqr", rtol=1e-5).iterations + 5
    result = solve(aslinearoperator(A), b, maxiter=count)
    assert (result.status, result.iterations) == (Status.ITERATION_LIMIT, count)
    assert_close(result.x, sparse.linalg.lsqr(A, b, atol=0, btol=0, iter_lim=count)[0], 1e-8)


@pytest.mark.parametrize("method", ["auto", "lsqr", "ko", "rk", "kocg", "block_ko"])
@pytest.mark.parametrize(("dtype", "level"), [("d", 1e-13), ("f", 2e-6)])
def test_the_default_takes_the_residual_near_to_rounding(method, dtype, level):
    A, b, x = system(1500, 300, dtype)
    result = solve(A, b, method=method, rng=0)
    assert result.status is Status.CONVERGED
    assert norm(b - A @ result.x) <= 1.1 * level * norm(b)
    assert_close(result.x, x, 5 * level)


@pytest.mark.parametrize("method", ["ko", "rk", "kocg", "block_ko"])
def test_a_residual_that_is_only_small_is_no_success(method):
    A, b, _ = system(300, 30, noise=1e-7)
    with pytest.warns(ConvergenceWarning, match=r"rtol=\de-07 would accept it"):
        assert not solve(A, b, method=method, rng=0).converged


@pytest.mark.parametrize("method", ["ko", "kaczmarz", "block_ko"])
def test_sweeps_go_on_with_the_same_iterates_however_they_are_watched(method):
    A, b, *_ = system(40, 30)
    result = solve(A, b, method=method, rng=0)
    fixed = solve(A, b, method=method, rng=0, rtol=0, max_steps=result.steps)
    watched = solve(A, b, method=method, rng=0, callback=id, callback_every=7)
    assert result.steps > solve(A, b, method=method, rng=0, rtol=1e-5).steps
    assert_close(result.x, fixed.x, 1e-13)
    assert_close(result.x, watched.x, 1e-13)


def test_the_functions_like_cg_keep_its_contract_if_they_are_given_rtol():
    x, info = ko(LINE, RISE + 1e6, x0=[1e6, 0], rtol=1e-5)
    assert (x.tolist(), info) == ([1e6, 0], 0)
    assert ko(LINE, RISE + 1e6, x0=[1e6, 0])[0][1] == pytest.approx(2, abs=1e-6)


@pytest.mark.parametrize("kind", KINDS)
def test_the_judge_sees_what_a_loose_test_misses(kind):
    case = stress_lopsided.draw(np.random.default_rng(1), kind, 1e6)
    best = minimiser(case.A, case.b, **case.options)
    assert misfit(case, best + 0.1) > 0.01 > misfit(case, solve(*case[:2], **case.options).x)


def test_generated_systems():
    assert {stress_lopsided.run(seed) for seed in range(150)} == {"ok"}
