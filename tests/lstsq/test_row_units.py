"""Success means that x is right, whatever the units of the equations."""

import warnings

import numpy as np
import pylops
import pytest
import scipy.linalg
from numpy.linalg import norm
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator, spsolve

from ko_linop import ConvergenceWarning, Status, as_row_operator, prepare, solve

from ..helpers import SOLVERS, UserRows, assert_close, dense, normal, read_market
from ..stress import units as stress_units

pytestmark = pytest.mark.usefixtures("one_thread")

STORES = pytest.mark.parametrize("store", [dense, sparse.csr_array, aslinearoperator])


def differences(n, order=1):
    stencil = np.diff(np.eye(order + 1), order)[:, 0]
    return sparse.diags_array(list(stencil), offsets=range(order + 1), shape=(n - order, n)).tocsr()


def plate(side):
    """The Laplacian with free edges, which points lie on two opposite edges, and the profile."""
    line, same = differences(side).T @ differences(side), sparse.eye_array(side)
    laplacian = sparse.kron(line, same) + sparse.kron(same, line)
    is_edge = np.repeat(np.isin(np.arange(side), [0, side - 1]), side)
    return laplacian.tocsr(), is_edge, np.repeat(np.linspace(300, 400, side), side)


def by_scaled_rows(A, b):
    scale = 1 / abs(A).max(axis=1).toarray().ravel()
    return spsolve((sparse.diags_array(scale) @ A).tocsc(), scale * b)


def solved_or_refused(A, b, **options):
    """The x of a success, or None after an honest failure."""
    with warnings.catch_warnings(record=True) as seen:
        warnings.simplefilter("always")
        result = solve(A, b, **options)
    assert result.converged or any(w.category is ConvergenceWarning for w in seen)
    return result.x if result.converged else None


SIDES = pytest.mark.parametrize(
    ("store", "side"), [(dense, 20), (sparse.csr_array, 100), (aslinearoperator, 30)]
)


@SIDES
@pytest.mark.parametrize("penalty", [1e10, 1e30])
@pytest.mark.parametrize("kind", ["diffusion", "convection", "negated"])
def test_boundary_values_by_a_penalty(store, side, penalty, kind):
    laplacian, is_edge, profile = plate(side)
    A = laplacian + sparse.diags_array(penalty * is_edge)
    b = penalty * is_edge * profile
    if kind == "convection":
        A += 0.01 * (sparse.eye_array(side**2, k=side) - sparse.eye_array(side**2))
        profile = by_scaled_rows(A.tocsr(), b)
    sign = -1 if kind == "negated" else 1
    result = solve(store(sign * A.tocsr()), sign * b)
    assert result.status is Status.CONVERGED
    assert abs(result.x - profile).max() < 1e-6


@SIDES
@pytest.mark.parametrize("unit", [8.85e-12, 2e11])
@pytest.mark.parametrize("rtol", [None, 1e-10])
def test_boundary_values_by_rows_of_the_identity(store, side, unit, rtol):
    laplacian, is_edge, profile = plate(side)
    A = sparse.diags_array(unit * ~is_edge) @ laplacian + sparse.diags_array(1.0 * is_edge)
    result = solve(store(A.tocsr()), is_edge * profile, rtol=rtol)
    assert result.converged
    assert abs(result.x - profile).max() < 1e-4


@STORES
@pytest.mark.parametrize("tiny", [1e-14, 1e-30, 1e-200])
@pytest.mark.parametrize("rtol", [None, 1e-8])
def test_a_tiny_row_counts(store, tiny, rtol):
    A = np.array([[1, 1], [tiny, -tiny]])
    assert_close(solve(store(A), A @ [3, 1], rtol=rtol).x, [3, 1], 1e-8)


@pytest.mark.parametrize("solver", SOLVERS)
def test_a_tiny_row_counts_in_the_functions_like_cg(solver):
    A = np.array([[1, 1], [1e-14, -1e-14], [2, 2]])
    x, info = solver(A, A @ [3, 1], x0=[2, 2], rng=0)
    assert info == 0
    assert_close(x, [3, 1])


def test_a_number_as_rtol_keeps_its_meaning_in_the_functions_like_cg():
    A = np.array([[1, 1], [1e-14, -1e-14]])
    x, info = SOLVERS[0](A, A @ [3, 1], x0=[2, 2], rtol=1e-8)
    assert (x.tolist(), info) == ([2, 2], 0)


def test_a_sample_of_the_rows_is_brought_to_one_size_too():
    A = normal(np.random.default_rng(0), (5000, 10))
    A[::2, 5:] = 0
    A[1::2] *= 1e-15
    start = np.r_[np.ones(5), np.zeros(5)]
    result = solve(A, A @ np.ones(10), start, method="ko", verify="sample")
    assert result.status is Status.ESTIMATED
    assert_close(result.x, np.ones(10))


@STORES
def test_a_saddle_point_keeps_its_pressure(store):
    rng = np.random.default_rng(0)
    laplacian = plate(12)[0] + sparse.eye_array(144)
    divergence = differences(144)[::3]
    A = sparse.block_array([[1e12 * laplacian, divergence.T], [divergence, None]]).tocsr()
    b = np.r_[normal(rng, 144), np.zeros(48)]
    x, expected = solve(store(A), b).x, spsolve(A.tocsc(), b)
    assert_close(x[:144], expected[:144], 1e-8)
    assert_close(x[144:], expected[144:], 1e-8)


@STORES
def test_the_stationary_law_of_a_queue(store):
    n, load = 1000, 0.99
    rates = sparse.diags_array([1, load], offsets=[-1, 1], shape=(n, n))
    balance = (rates - sparse.diags_array(rates.sum(axis=1))).T.tocsr()
    A = sparse.vstack([balance[:-1], np.ones((1, n))], "csr")
    law = load ** np.arange(n) * (1 - load) / (1 - load**n)
    assert_close(solve(store(A), np.eye(1, n, n - 1)[0]).x, law, 1e-8)


@pytest.mark.parametrize("store", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("name", ["watt_2", "mahindas"])
def test_real_matrices_whose_rows_differ_in_size(data, name, store):
    A = read_market(data / "square" / f"{name}.mtx.gz")
    result = solve(store(A), A @ np.ones(A.shape[1]))
    assert result.converged
    assert abs(result.x - 1).max() < 1e-5


@STORES
@pytest.mark.parametrize("shape", [(2000, 5), (20_000, 60)])
def test_a_regression_on_unix_time_in_milliseconds(store, shape):
    rng = np.random.default_rng(0)
    A = np.c_[np.ones(shape[0]), normal(rng, shape)]
    b = 1.7e12 + A[:, 1:].sum(axis=1) + 10 * normal(rng, shape[0])
    result = solve(store(A), b)
    assert result.converged
    assert abs(result.x[1:] - scipy.linalg.lstsq(A, b - 1.7e12)[0][1:]).max() < 1e-3


@STORES
def test_a_cubic_in_the_raw_year_for_each_group(store):
    rng = np.random.default_rng(0)
    year, group = rng.integers(1990, 2025, 1000), rng.integers(4, size=1000)
    b = np.sin(year / 7) + group + 0.1 * normal(rng, 1000)

    def design(t):
        common = t[:, None] ** np.arange(4.0)
        return np.hstack([common, *(common * (group == k)[:, None] for k in range(4))])

    centred = design((year - 2007) / 10)[:, 4:]
    result = solve(store(design(year)), b)
    assert result.converged
    assert_close(design(year) @ result.x, centred @ scipy.linalg.lstsq(centred, b)[0], 1e-5)


@pytest.mark.parametrize(("scale", "is_shuffled"), [(1e6, False), (1e8, False), (1e6, True)])
def test_heavy_smoothing(scale, is_shuffled):
    n, rng = 100_000, np.random.default_rng(0)
    t = np.linspace(0, 1, n)
    # Third differences leave a quadratic alone. Away from the ends, a sine only shrinks.
    frequency = 0.01
    wave, quadratic = np.sin(frequency * np.arange(n)), 3 - t + 2 * t**2
    gain = 1 / (1 + (scale * (2 * np.sin(frequency / 2)) ** 3) ** 2)
    order = rng.permutation(n) if is_shuffled else np.arange(n)
    A, penalty = sparse.eye_array(n, format="csr")[:, order], differences(n, 3)[:, order]
    result = solve(A, quadratic + wave, penalty=penalty, penalty_scale=scale)
    assert result.converged
    assert result.iterations < 1000
    assert abs(A @ result.x - quadratic - gain * wave)[10_000:-10_000].max() < 1e-3


@pytest.mark.parametrize(("times", "offset"), [(1, 10), (2, 0)])
def test_exact_integrals(times, offset):
    x = offset + normal(np.random.default_rng(0), 2000)
    A = pylops.CausalIntegration(2000) ** times
    result = solve(A, A @ x)
    assert result.converged
    assert_close(result.x, x, 1e-5)


@STORES
@pytest.mark.parametrize("count", [3, 6, 72, 3000])
def test_single_precision_does_not_drop_a_curvature_in_silence(store, count):
    year = np.linspace(2018, 2023, count)
    A = (year[:, None] ** np.arange(3)).astype(np.float32)
    b = (year - 2020) ** 2 + 0.01 * normal(np.random.default_rng(0), count)
    x = solved_or_refused(store(A), b.astype(np.float32))
    assert x is None or x[2] == pytest.approx(1, abs=0.05)


@STORES
def test_but_it_drops_a_direction_that_holds_only_noise(store):
    rng = np.random.default_rng(0)
    A = normal(rng, (500, 4), "f")
    A[:, 3] = A[:, :3].sum(axis=1)
    b = normal(rng, 500, "f")
    result = solve(store(A), b)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, np.linalg.lstsq(A, b, rcond=1e-5)[0], 1e-4)


@STORES
@pytest.mark.parametrize("n", [50, 1100])
@pytest.mark.parametrize("scale", [1e9, 1e11, 1e13, 1e15, 1e20])
def test_a_huge_penalty_does_not_erase_the_mean(store, n, scale):
    b = 5 + normal(np.random.default_rng(0), n)
    identity = sparse.eye_array(n, format="csr")
    x = solved_or_refused(store(identity), b, penalty=store(differences(n)), penalty_scale=scale)
    assert x is None or abs(x - b.mean()).max() < 1e-3


@STORES
@pytest.mark.parametrize("degree", [2, 3, 4])
def test_age_year_and_cohort_leave_no_null_vector_in_x(store, degree):
    rng = np.random.default_rng(0)
    age, year = rng.integers(18, 80, 2000), rng.integers(1970, 2024, 2000)
    powers = np.arange(1.0, degree + 1)
    A = np.hstack([np.ones((2000, 1)), *(t[:, None] ** powers for t in (age, year, year - age))])
    null = np.zeros(A.shape[1])
    null[[1, 1 + degree, 1 + 2 * degree]] = [1, -1, 1]
    x = solved_or_refused(store(A), np.sin(age / 20) + 0.01 * year + 0.1 * normal(rng, 2000))
    assert x is None or abs(null @ x) <= 1e-6 * norm(x[null != 0])


@pytest.mark.parametrize("options", [{}, {"damp": 0.1}, {"weights": np.arange(1, 12_001)}])
def test_a_false_adjoint_proves_no_least_squares_solution(options):
    rng, n = np.random.default_rng(0), 6000
    A = sparse.vstack([sparse.eye_array(n), differences(n + 1)[:, 1:]], "csr")
    wrong = A.copy()
    wrong.data *= 1 + 0.03 * normal(rng, A.nnz)
    operator = LinearOperator(A.shape, A.dot, wrong.T.dot, dtype=float)
    with pytest.warns(UserWarning, match="not the adjoint") as seen:
        result = solve(as_row_operator(operator, memory=2**24), normal(rng, 2 * n), **options)
    assert not result.converged
    assert seen[-1].category is ConvergenceWarning


def test_a_false_adjoint_beside_get_rows_is_ignored():
    rng = np.random.default_rng(0)
    A, b = normal(rng, (400, 150)), normal(rng, 400)
    rows = UserRows(A)
    rows.matvec, rows.rmatvec = A.dot, (A + 0.03 * normal(rng, A.shape)).T.dot
    assert_close(solve(rows, b, method="lsqr").x, scipy.linalg.lstsq(A, b)[0], 1e-4)


@pytest.mark.parametrize("store", [dense, sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("memory", [None, 10_000])
def test_a_row_that_holds_only_rounding_does_no_harm(store, memory):
    t = np.linspace(0, 1, 301)
    A = np.sin(np.pi * np.outer(t, np.arange(1, 121)))
    b = A @ np.ones(120)
    b[-1] = 0
    result = solve(as_row_operator(store(A), memory=memory), b)
    assert result.converged
    assert_close(result.x, np.ones(120))


def test_each_right_hand_side_keeps_or_loses_the_weights_by_itself():
    rng = np.random.default_rng(0)
    A = normal(rng, (40, 6)) * np.r_[1e20, np.ones(39)][:, None]
    sides = np.c_[A @ np.ones(6), A @ np.arange(6.0)]
    for result in (solve(A, sides), prepare(A).solve(sides)):
        assert result.converged
        assert_close(result.x, np.c_[np.ones(6), np.arange(6.0)])


def test_bounds_with_a_tiny_row():
    A = np.array([[1, 1], [1e-18, -1e-18]])
    assert_close(solve(A, A @ [3, 1], bounds=(0, None)).x, [3, 1], 1e-8)


def test_the_judge_sees_a_residual_that_is_small_only_as_given():
    A, columns = np.array([[1, 1], [1e-14, -1e-14]]), np.ones(2)
    case = stress_units.Case(A, A @ [3, 1], columns, False, None, "array", None)
    careless = solve(A, case.b, [2, 2], atol=1e-10, method="lsqr")
    assert stress_units.verdict(case, careless) == "false success"


@pytest.mark.parametrize("first", [0, 150])
def test_generated_systems(first):
    verdicts = {stress_units.run(seed) for seed in range(first, first + 150)}
    assert "ok" in verdicts
    assert not verdicts & {"false success", "gave up on a matrix"}


@pytest.mark.parametrize("seed", [0, 1])
def test_a_probe_for_dropped_directions_is_no_row_of_a_random_matrix(seed):
    rng = np.random.default_rng(seed)
    A = rng.standard_normal((300, 30))
    b = A @ np.ones(30) + 0.1 * rng.standard_normal(300)
    A[:3] *= 1e17
    b[:3] *= 1e17
    with warnings.catch_warnings(action="ignore"):
        result = solve(as_row_operator(A, memory=44 * 30**2), b)
    assert not result.converged or abs(result.x - 1).max() < 0.1


def test_a_wide_dask_array_whose_columns_are_tiny_once_the_rows_are_balanced():
    assert stress_units.run(702566) == "ok"
