"""Systems on which LSQR is quick but for a few directions, which A^H r hardly shows."""

import dask.array as da
import numpy as np
import pytest
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse import linalg
from scipy.sparse.linalg import aslinearoperator

from ko_linop import Status, as_row_operator, prepare, solve

from ..helpers import Counted, UserRows, assert_close, best_fit, nearest, normal, one_thread, system

pytestmark = pytest.mark.usefixtures("one_thread", "no_factor_in_place")


def nearly_parallel(m, n, gap, signal, density=1.0):
    """A, a noisy b, and its best fit. b has `signal` times what tells two columns apart."""
    rng = np.random.default_rng(0)
    A = normal(rng, (m, n)) * (rng.random((m, n)) < density)
    A[:, 1] = A[:, 0] + gap * normal(rng, m) * (A[:, 0] != 0)
    # The difference is exact, so the reference has the same range and is well conditioned.
    plain = np.c_[A[:, :1], (A[:, 1] - A[:, 0]) / gap, A[:, 2:]]
    b = A @ normal(rng, n) + normal(rng, m) + signal * plain[:, 1]
    with one_thread():
        return A, b, plain @ np.linalg.lstsq(plain, b)[0]


def assert_fit(A, b, x, fit):
    assert norm(A @ x - fit) <= 1e-5 * norm(b - fit)


def without_factor(A):
    """The budget is just too small for one."""
    return as_row_operator(A, memory=47 * min(A.shape) ** 2)


@pytest.mark.parametrize(("gap", "signal"), [(1e-9, 3), (1e-7, 0)])
@pytest.mark.parametrize("method", ["auto", "lsqr"])
@pytest.mark.parametrize(
    ("m", "density", "store"),
    [
        (8000, 1, np.asarray),
        (1500, 1, np.asarray),
        (1500, 1, aslinearoperator),
        (1500, 1, without_factor),
        (5000, 0.02, sparse.csr_array),
    ],
)
@pytest.mark.usefixtures("kernels")
def test_nearly_parallel_columns(m, density, store, method, gap, signal):
    A, b, fit = nearly_parallel(m, 400, gap, signal, density)
    result = solve(store(A), b, method=method)
    assert result.status is Status.LEAST_SQUARES
    assert_fit(A, b, result.x, fit)


def test_beside_dependent_columns():
    A, b, fit = nearly_parallel(4000, 300, 1e-8, 0)
    A = np.c_[A, A[:, 5] - A[:, 6], np.zeros(4000)]
    for held in (A, without_factor(A)):
        result = solve(held, b)
        assert result.status is Status.LEAST_SQUARES
        assert_fit(A, b, result.x, fit)


def test_nearly_parallel_rows_of_a_wide_matrix():
    A = nearly_parallel(3000, 300, 1e-9, 0)[0].T
    b = normal(np.random.default_rng(1), 300)
    result = solve(A, b)
    assert result.status is Status.CONVERGED
    assert norm(b - A @ result.x) <= 1e-5 * norm(b)


def test_a_start_that_fits_all_but_the_weak_direction():
    A, b, fit = nearly_parallel(1500, 300, 1e-8, 3)
    x0 = np.linalg.lstsq(A, b, 1e-5)[0]
    assert_fit(A, b, solve(without_factor(A), b, x0).x, fit)


def test_faint_damping_does_not_hide_the_direction():
    A, b, _ = nearly_parallel(3000, 300, 1e-8, 3)
    A_damped, b_damped = np.r_[A, 1e-7 * np.eye(300)], np.r_[b, np.zeros(300)]
    assert_fit(A_damped, b_damped, solve(A, b, damp=1e-7).x, best_fit(A_damped, b_damped))


def test_on_dask_and_for_many_right_hand_sides():
    A, b, fit = nearly_parallel(3000, 300, 1e-8, 3)
    assert_fit(A, b, solve(da.from_array(A, (1500, -1)), b).x, fit)
    X = solve(without_factor(A), np.c_[b, -2 * b]).x
    assert_fit(A, b, X[:, 0], fit)
    assert_fit(A, b, X[:, 1] / -2, fit)


@pytest.mark.parametrize("method", ["factored", "lsqr"])
def test_the_message_says_when_rounding_is_the_limit(method):
    for gap, verdict in (1e-3, "within rtol"), (1e-11, "as small as rounding allows"):
        A, b, fit = nearly_parallel(1500, 300, gap, 3)
        result = solve(A if method == "factored" else without_factor(A), b, method=method)
        assert verdict in result.message
        assert norm(A @ result.x - fit) <= max(1e-5, 1e-14 / gap) * norm(b - fit)


@pytest.mark.parametrize("dependent", [False, True])
def test_checking_a_tall_easy_system_adds_few_passes(dependent):
    A, b, _ = system(8000, 200, noise=0.1)
    A[:, 0] = A[:, 1] - A[:, 2] if dependent else A[:, 0]
    rows = UserRows(A)
    result = solve(rows, b, method="lsqr")
    assert_close(result.x, nearest(A, b, np.zeros(200)), 1e-5)
    assert sum(rows.requests) < (result.iterations + 8) * len(A)


@pytest.mark.parametrize("store", [np.asarray, sparse.csr_array])
def test_the_estimate_of_sigma_min_adds_few_iterations_to_those_that_lsqr_needs(store):
    A, b, _ = system(4000, 400, density=0.1, noise=0.01)
    fit = best_fit(A, b)
    result = solve(store(A), b, rtol=1e-6, method="lsqr")
    assert "estimated" in result.message
    assert norm(A @ result.x - fit) <= 1e-6 * norm(b - fit)
    early = linalg.lsqr(A, b, atol=0, btol=0, iter_lim=int(result.iterations / 1.5))[0]
    assert norm(A @ early - fit) > 1e-6 * norm(b - fit)


@pytest.mark.parametrize("store", [UserRows, Counted])
def test_callbacks_keep_coming_while_sigma_min_is_estimated(store):
    A, b, _ = system(3000, 300, noise=0.1)
    held, work = store(A), []

    def passes():
        return sum(held.requests) / len(A) if store is UserRows else held.products / 2

    solve(without_factor(held), b, callback=lambda x: work.append(passes()))
    assert np.diff([*work, passes()]).max() <= 4


def test_prepare_estimates_sigma_min_once():
    A, b, _ = system(3000, 300, noise=0.1)
    prepared = prepare(without_factor(UserRows(A)), method="lsqr")
    first, second = (prepared.solve(b, rtol=1e-2) for _ in range(2))
    assert second.iterations < first.iterations - 5
    fit = best_fit(A, b)
    assert norm(A @ second.x - fit) <= 1e-2 * norm(b - fit)


@pytest.mark.parametrize("rtol", [1e-5, 1e-14])
def test_a_large_null_space_without_a_factor_does_not_diverge(rtol):
    rng = np.random.default_rng(0)
    half = np.eye(150)[np.sort(rng.integers(150, size=6000))] + 0.1
    A, b = np.c_[half, half], np.sort(normal(rng, 6000)) + normal(rng, 6000)
    result = solve(without_factor(A), b, rtol=rtol)
    assert (result.method, result.status) == ("lsqr", Status.LEAST_SQUARES)
    assert_close(result.x, np.tile(np.linalg.lstsq(half, b)[0] / 2, 2), 1e-4)


@pytest.mark.parametrize("part", [1, 1e-9])
def test_repeated_columns_are_not_solved_for_twice(part, caplog):
    """With a tiny `part`, one column is hardly seen to belong to its dependency."""
    rng, n = np.random.default_rng(0), 1500
    counts = 1.0 * (rng.random((4000, n)) < 0.9 / (1 + np.arange(n)) ** 0.7)
    counts[rng.permutation(4000)[:n], np.arange(n)] = 1
    mixing = np.eye(n, 40, -700)
    mixing[5, 0] = part
    A, b = np.c_[counts, counts @ mixing], rng.standard_normal(4000)
    with caplog.at_level("DEBUG", "ko_linop"):
        x = solve(as_row_operator(sparse.csr_array(A), memory=2**24), b, rtol=1e-8).x
    assert part < 1 or "81 dependent columns" in caplog.text
    fit = np.linalg.solve(counts.T @ counts, b @ counts)
    assert_close(x, np.linalg.lstsq(np.c_[np.eye(n), mixing], fit)[0], 1e-6)
