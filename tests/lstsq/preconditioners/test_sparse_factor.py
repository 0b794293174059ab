"""Large sparse problems: the sparse factor, and what is done where none fits."""

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse import csgraph, linalg

from ko_linop import ConvergenceWarning, Status, as_row_operator, prepare, solve

from ...helpers import (
    UserRows,
    assert_close,
    best_fit,
    normal,
    one_thread,
    read_problem,
    run_python,
)
from ...stress import judge

pytestmark = pytest.mark.usefixtures("kernels")

PROBLEMS = """insteval flights_fe lp_stocfor3 sherman5 ex40 wang4 bal_ladybug49 pose_garage
tomo_usa"""


def scattered(rng, m, n, per_row, dtype=float):
    rows = np.repeat(np.arange(m), per_row)
    columns = (rows * n // m + rng.geometric(0.1, len(rows)) - 1) % n
    return sparse.csr_array((normal(rng, len(rows), dtype), (rows, columns)), shape=(m, n))


def dummies(*factors):
    blocks = [sparse.csr_array((np.ones(len(f)), (np.arange(len(f)), f))) for f in factors]
    return sparse.hstack(blocks, format="csr")


def sparse_only(A):
    """With too small a budget for a dense factor to step in."""
    return as_row_operator(A, memory=40 * min(A.shape) ** 2)


def tight_lsqr(A, b, **options):
    return linalg.lsqr(A, b, atol=1e-13, btol=1e-13, conlim=0, iter_lim=10**5, **options)[0]


@pytest.mark.parametrize("name", PROBLEMS.split())
def test_real_problems(data, name):
    A, b, x = read_problem(data, name)
    result = solve(A, b, rtol=1e-6)
    yardstick = norm(b if result.status is Status.CONVERGED else b - A @ x)
    assert result.converged
    assert norm(A @ (result.x - x)) <= 1e-6 * yardstick


def test_insteval_gets_the_least_norm(data):
    A, b, _ = read_problem(data, "insteval")
    result = solve(A, b, rtol=1e-10)
    factored = solve(A, b, rtol=1e-10, method="factored")
    assert factored.rank == A.shape[1] - 22
    assert_close(result.x, expected := tight_lsqr(A, b), 1e-8)
    assert_close(factored.x, expected, 1e-8)


def test_ill_posed_tomography(data):
    A, b, _ = read_problem(data, "tomo_australia")
    damp = 0.01 * linalg.norm(A, axis=0).max()
    for method in ("auto", "factored"):
        assert_close(
            solve(A, b, damp=damp, rtol=1e-9, method=method).x, tight_lsqr(A, b, damp=damp), 1e-6
        )
        with pytest.warns(ConvergenceWarning, match="ill-posed.*needs damp"):
            solve(A, b, method=method)


@settings(max_examples=30)
@given(
    seed=st.integers(0, 2**32),
    shape=st.sampled_from([(900, 400), (400, 400), (400, 700)]),
    dtypes=st.sampled_from(["dd", "DD", "dD"]),
    features=st.sets(st.sampled_from(["intercept", "dense_rows", "empty", "twins", "units"])),
    damp=st.sampled_from([0, 0, 0.1]),
    warm=st.booleans(),
)
@example(seed=0, shape=(400, 400), dtypes="dd", features={"empty"}, damp=0, warm=False)
def test_against_an_svd(seed, shape, dtypes, features, damp, warm):
    rng, (m, n) = np.random.default_rng(seed), shape
    A = (scattered(rng, m, n, 5, dtypes[0]) + 3 * sparse.eye_array(m, n)).toarray()
    if "intercept" in features:
        A[:, 0] = 1
    if "dense_rows" in features:
        A[:3] = normal(rng, (3, n), dtypes[0])
    if "twins" in features:
        A[:, 10:20] = 2 * A[:, 20:30]
        A[30:35] = A[35:40]
    if "empty" in features:
        A[50:55] = A[:, 60:65] = 0
    if "units" in features:
        A *= 10 ** rng.uniform(-1.5, 1.5, n)
    b, x0 = normal(rng, m, dtypes[1]), warm * normal(rng, n, dtypes[1])
    used = A.any(axis=1)  # the SVD would let the residual of the empty rows leak into x
    with one_thread():
        U, s, Vh = np.linalg.svd(A[used], full_matrices=False)
    gain = np.where(s > 1e-13 * s[0], s / np.maximum(s**2 + damp**2, 1e-300), 0)
    expected = x0 + Vh.conj().T @ (gain * (U.conj().T @ (b - A @ x0)[used]))
    result = solve(sparse_only(sparse.csr_array(A)), b, x0, damp=damp, method="factored", rtol=1e-9)
    assert result.converged
    assert_close(result.x, expected, 1e-6)
    assert result.rank in (None, np.count_nonzero(gain))


def test_dummies_beside_an_ill_conditioned_polynomial():
    rng = np.random.default_rng(0)
    year = rng.uniform(1990, 2025, 3000)
    A = sparse.hstack([dummies(rng.integers(400, size=3000)), np.vander(year, 5)], format="csr")
    b = np.sin(year / 5) + normal(rng, 3000) / 10
    result, fit = solve(sparse_only(A), b, method="factored"), best_fit(A.toarray(), b)
    assert result.condition > 1e9
    assert norm(A @ result.x - fit) <= 1e-4 * norm(b - fit)


def separate_markets(rng, markets):
    """Workers and firms that never leave their market, each of which adds a null vector."""
    market = rng.integers(markets, size=30 * markets)
    return dummies(*(size * market + rng.integers(size, size=len(market)) for size in (4, 2)))


@pytest.mark.parametrize("wide", [False, True])
def test_a_null_space_of_thousands(wide):
    rng = np.random.default_rng(0)
    A = separate_markets(rng, 2000)
    A = A.T.tocsr() if wide else A
    b, x0 = normal(rng, A.shape[0]), normal(rng, A.shape[1])
    result = solve(A, b, x0, method="factored", rtol=1e-10)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, tight_lsqr(A, b, x0=x0), 1e-8)


@pytest.mark.usefixtures("one_thread")
def test_thousands_of_twins_in_mixed_units():
    rng = np.random.default_rng(0)
    half, units = scattered(rng, 14_000, 2000, 4), 10 ** rng.uniform(-4, 4, 2000)
    A, b = sparse.hstack([half * units, 2 * half * units], format="csr"), normal(rng, 14_000)
    x = solve(A, b, method="factored", rtol=1e-10).x
    assert_close(x, np.outer([0.2, 0.4], tight_lsqr(half, b) / units).ravel(), 1e-7)


def test_thousands_of_null_directions_and_a_few_weak_ones():
    rng = np.random.default_rng(0)
    effects = separate_markets(rng, 1000)
    u, v, b = normal(rng, (3, effects.shape[0]))
    x = solve(sparse.hstack([effects, np.c_[u, u + 1e-7 * v]], "csr"), b, method="factored").x
    plain = tight_lsqr(sparse.hstack([effects, np.c_[u, v]], "csr"), b)
    assert_close(x[:-2], plain[:-2], 1e-5)
    assert x[-1] == pytest.approx(1e7 * plain[-1], rel=1e-4)


@pytest.mark.parametrize("gap", [1e-3, 1e-4, 3e-5, 1e-5, 3e-6])
@pytest.mark.parametrize("wide", [False, True])
def test_a_direction_that_is_barely_weak_beside_a_large_null_space(wide, gap):
    rng = np.random.default_rng(0)
    B = scattered(rng, 1200, 330, 4).toarray()
    apart, twins = normal(rng, 1200) * (B[:, 0] != 0), B[:, :280] * rng.uniform(1, 9, 280)
    A = np.c_[B, twins, B[:, 0] + gap * apart]
    A = A.T if wide else A
    b = normal(rng, len(A))
    result, x = solve(sparse.csr_array(A), b, method="factored"), np.linalg.lstsq(A, b, 1e-12)[0]
    assert result.status is Status.LEAST_SQUARES
    assert norm(A @ (result.x - x)) <= 1e-5 * norm(b - A @ x)
    assert_close(result.x, x, 1e-5)


def test_a_dense_row_that_alone_fixes_the_level():
    n = 20_000
    rng, path = (
        np.random.default_rng(0),
        sparse.eye_array(n - 1, n) - sparse.eye_array(n - 1, n, k=1),
    )
    A, x = sparse.vstack([path, np.ones((1, n))], format="csr"), 5 + normal(rng, n)
    result = solve(as_row_operator(A, memory=2**25), A @ x, method="factored", rtol=1e-12)
    assert result.rank == n
    assert_close(result.x, x, 1e-9)


def test_rank_counts_the_components_of_a_graph():
    rng, n = np.random.default_rng(0), 3000
    ends = rng.integers(n, size=(2, 6000))
    A = dummies(np.r_[ends[0], n - 1]) - dummies(np.r_[ends[1], n - 1])
    components = csgraph.connected_components(A.T @ A)[0]
    assert solve(A, normal(rng, 6001), method="factored").rank == n - components


def test_single_precision():
    rng = np.random.default_rng(0)
    A = dummies(rng.integers(500, size=9000), rng.integers(30, size=9000))
    b = normal(rng, 9000, "f")
    result = solve(sparse_only(A.astype("f")), b, method="factored")
    assert (result.x.dtype, result.status) == ("f", Status.LEAST_SQUARES)
    assert_close(result.x, tight_lsqr(A, b.astype("d")), 1e-6)


def test_prepare_keeps_a_users_rows_and_the_factor():
    rng = np.random.default_rng(0)
    A, b = scattered(rng, 30_000, 6000, 5), normal(rng, 30_000)
    rows = UserRows(A)
    prepared = prepare(rows, method="factored")
    rows.requests.clear()
    assert_close(prepared.solve(b, rtol=1e-10).x, tight_lsqr(A, b), 1e-8)
    assert sum(rows.requests) < 100


def test_nan_is_found():
    A = scattered(np.random.default_rng(0), 900, 400, 5)
    A.data[-1] = np.nan
    with pytest.raises(ValueError, match="NaN or infinity in row 899"):
        solve(A, np.ones(900), method="factored")


def expander(rng, m, n):
    """Random columns, so that any factor is nearly dense."""
    rows = np.repeat(np.arange(m), 6)
    return sparse.csr_array((normal(rng, 6 * m), (rows, rng.integers(n, size=6 * m))), (m, n))


def test_a_factor_beyond_the_budget_is_refused_with_the_numbers():
    A = expander(np.random.default_rng(0), 60_000, 20_000)
    with pytest.raises(ValueError, match=r"order 20,000 needs at least .* budget of 268,435,456"):
        solve(as_row_operator(A, memory=2**28), np.ones(60_000), method="factored")


@pytest.mark.parametrize("store", [sparse.csr_array, linalg.aslinearoperator])
@pytest.mark.parametrize("twins", [False, True])
def test_columns_are_scaled_where_no_factor_fits(store, twins):
    rng = np.random.default_rng(0)
    plain, units = expander(rng, 12_000, 3000), 10 ** rng.uniform(-4, 4, 3000)
    units[0], b = 1, normal(rng, 12_000)
    A, expected = (plain * units).tocsr(), tight_lsqr(plain, b) / units
    if twins:  # the least norm shares the coefficient out in proportion to the columns' sizes
        A = sparse.hstack([A, 3 * A[:, [0]]], format="csr")
        expected = np.r_[expected[0] / 10, expected[1:], 0.3 * expected[0]]
    result = solve(as_row_operator(store(A), memory=2**22), b, rtol=1e-9)
    assert (result.method, result.status) == ("lsqr", Status.LEAST_SQUARES)
    assert result.iterations < 1000
    sizes = linalg.norm(A, axis=0)
    assert_close(result.x * sizes, expected * sizes, 1e-7)


def test_a_large_operator_is_never_probed():
    d = np.linspace(1, 300, 200_000)
    operator = linalg.LinearOperator((len(d),) * 2, d.__mul__, d.__mul__, dtype=float)
    assert_close(solve(operator, d, rtol=1e-9).x, np.ones(len(d)), 1e-6)


@pytest.mark.parametrize("repeated", [False, True])
def test_the_rows_of_a_wide_system_are_scaled(repeated):
    rng = np.random.default_rng(0)
    plain, sizes = expander(rng, 3000, 9000), 10 ** rng.uniform(0, 2.5, (3000, 1))
    A, b = (plain * sizes).tocsr(), normal(rng, 3000)
    expected = tight_lsqr(plain, b / sizes.ravel())
    if repeated:  # an inconsistent pair of rows, whose mean is to be fitted
        A, b = sparse.vstack([A, A[[0]]], "csr"), np.r_[b[0] + 1, b[1:], b[0] - 1]
    result = solve(as_row_operator(A, memory=2**22), b, rtol=1e-9)
    assert_close(result.x, expected, 1e-6)
    assert repeated or result.iterations < 300


def test_a_square_system_without_a_factor():
    grid = linalg.LaplacianNd((20, 20, 20), boundary_conditions="dirichlet", dtype=float)
    A, x = grid.tosparse().tocsr(), normal(np.random.default_rng(0), 8000)
    result = solve(as_row_operator(A, memory=2**22), A @ x, rtol=1e-10)
    assert (result.method, result.status) == ("cg", Status.CONVERGED)
    assert_close(result.x, x, 1e-7)


def test_a_long_factorisation_can_be_interrupted():
    code = """
        import signal, numpy as np, ko_linop
        from ko_linop._lstsq.preconditioners.sparse import factor_kernels as cholesky
        from scipy.sparse.linalg import LaplacianNd
        A = LaplacianNd((26, 26, 26), boundary_conditions="dirichlet").tosparse() * 1.0
        calls, kernel = [], cholesky.factor_supernodes
        def counted(*arguments):
            calls.append(arguments[-2:])
            if len(calls) == 5:
                signal.raise_signal(signal.SIGINT)
            return kernel(*arguments)
        cholesky.factor_supernodes = counted
        signal.signal(signal.SIGINT, signal.default_int_handler)
        try:
            ko_linop.solve(A, np.ones(26**3), damp=0.1, method="factored")
        except KeyboardInterrupt:
            print(len(calls))
    """
    assert run_python(code) == "5\n"


@pytest.mark.parametrize("memory", [6144, 10240])
def test_a_weak_and_a_null_direction_of_a_wide_matrix_with_no_memory_to_spare(memory):
    verdicts = []
    for rng in map(np.random.default_rng, range(40)):
        A = normal(rng, (12, 120))
        A[10], A[11] = A[0] - A[1], A[2] + 2e-11 * normal(rng, 120)
        A[:, 0] *= 1e3
        case = judge.Case(A, normal(rng, 12), np.zeros(120), 0.0, 1e-5, "csr", memory)
        verdicts.append(judge.verdict(case))
    assert set(verdicts) <= {"ok", "gave up"}
