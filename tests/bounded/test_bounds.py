"""Bounded least squares in `solve`, against SciPy's solvers."""

import dask.array as da
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.linalg import norm
from numpy.testing import assert_array_equal
from scipy import optimize, sparse
from scipy.sparse.linalg import aslinearoperator

from ko_linop import Status, as_row_operator, prepare, solve

from ..helpers import UserRows, assert_close, best_fit, normal, read_problem, system
from ..kaczmarz.test_sweep_options import bounded_ridge


def real_form(A, b):
    return np.r_[A.real, A.imag], np.r_[b.real, b.imag]


def bvls(A, b, lower, upper):
    """With unit columns, and without the unknowns that are fixed, which SciPy refuses."""
    A, b = real_form(A, b)
    x, upper = (np.broadcast_to(bound, A.shape[1]).astype(float) for bound in (lower, upper))
    moves = x < upper
    if moves.any():
        sizes, rest = norm(A[:, moves], axis=0) + 1e-300, b - A[:, ~moves] @ x[~moves]
        bounds = x[moves] * sizes, upper[moves] * sizes
        x[moves] = (
            optimize.lsq_linear(A[:, moves] / sizes, rest, bounds, "bvls", 1e-14, max_iter=999).x
            / sizes
        )
    return x


def draw_bounds(rng, kind, units):
    n = len(units)
    lower, upper = -rng.random(n) / units, rng.random(n) / units
    if kind == "equal":
        upper = np.where(rng.random(n) < 0.4, lower, upper)
    if kind == "mixed":
        lower[rng.random(n) < 0.4], upper[rng.random(n) < 0.4] = -np.inf, np.inf
    fixed = {"positive": (0, np.inf), "upper": (-np.inf, upper), "scalar": (-0.2, 0.3)}
    return fixed.get(kind, (lower, upper))


#: With no memory for a factor, the last takes the path of a large problem.
STORES = [
    np.asarray,
    sparse.csr_array,
    aslinearoperator,
    UserRows,
    lambda A: as_row_operator(A, memory=1),
]


@settings(max_examples=300)
@given(
    seed=st.integers(0, 2**32),
    shape=st.tuples(st.sampled_from([1, 6, 40, 200]), st.sampled_from([1, 3, 12, 30])),
    kind=st.sampled_from(["positive", "upper", "scalar", "vector", "equal", "mixed"]),
    dtypes=st.sampled_from(["dd", "dd", "DD", "dD"]),
    decades=st.sampled_from([0, 4]),
    deficient=st.booleans(),
    damp=st.sampled_from([0, 0, 0.7]),
    store=st.sampled_from(STORES),
)
def test_against_bvls(seed, shape, kind, dtypes, decades, deficient, damp, store):
    rng, n = np.random.default_rng(seed), shape[1]
    A, units = normal(rng, shape, dtypes[0]), 10 ** rng.uniform(-decades, decades, n)
    if deficient:
        A[:, -1] = A[:, 0] - A[:, n // 2] / 2
    A, b, bounds = A * units, 3 * normal(rng, shape[0], dtypes[1]), draw_bounds(rng, kind, units)
    x0 = normal(rng, n) / units * rng.integers(2)
    result = solve(store(A), b, x0, bounds=bounds, damp=damp, rtol=1e-8)
    assert result.converged
    assert_array_equal(result.x, np.clip(result.x, *bounds), strict=True)
    assert result.residual_norm == pytest.approx(norm(b - A @ result.x), rel=1e-6, abs=1e-9)
    A, b = np.r_[A, damp * np.eye(n)], np.r_[b, damp * x0]
    expected = bvls(A, b, *bounds)
    assert norm(A @ (result.x - expected)) <= 1e-6 * norm(b) or norm(b - A @ result.x) < norm(
        b - A @ expected
    )
    if kind == "positive":
        assert norm(b - A @ result.x) <= optimize.nnls(*real_form(A / units, b))[1] + 1e-7 * norm(b)


@pytest.mark.parametrize("name", ["diamonds", "kc_house"])
def test_real_regressions(data, name):
    A, b, _ = read_problem(data, name)
    result = solve(A, b, bounds=(0, np.inf))
    unit = A / norm(A, axis=0)
    fit = unit @ optimize.lsq_linear(unit, b, (0, np.inf), method="bvls", tol=1e-14).x
    assert result.status is Status.LEAST_SQUARES
    assert norm(A @ result.x - fit) <= 1e-7 * norm(b - fit)


@pytest.mark.parametrize("phantom", range(5))
def test_measured_mpi_data_with_little_damping(data, phantom):
    measured = np.load(data / "measured" / "mpi_buaa.npz")
    A, b = measured["A"], measured["b"][:, phantom]
    x = solve(A, b, damp=30, bounds=(0, np.inf)).x
    assert_close(x, bounded_ridge(A, b, 30, np.zeros(64), (0, np.inf)), 1e-6)


@pytest.mark.parametrize("store", [sparse.csr_array, aslinearoperator])
@pytest.mark.parametrize("damp", [0, 0.1])
def test_many_columns(store, damp):
    A, b, _ = system(1500, 400, density=0.02, noise=0.5)
    A[:, 0], A[:, 1] = 1, 2000 + 10 * A[:, 1]
    A *= np.logspace(-1, 3, 400)
    result = solve(store(A), b, bounds=(0, np.inf), damp=damp, rtol=1e-7)
    A, b = np.r_[A, damp * np.eye(400)], np.r_[b, np.zeros(400)]
    x, least = optimize.nnls(A, b, maxiter=10**5)
    assert result.status is Status.LEAST_SQUARES
    assert norm(A @ (result.x - x)) <= 1e-6 * least


def test_a_face_whose_factor_is_beyond_the_budget():
    A, b, _ = system(1500, 600, density=0.01, noise=0.5)
    result = solve(as_row_operator(sparse.csr_array(A), memory=10**4), b, bounds=(-1, None))
    shift, least = optimize.nnls(A, b + A.sum(axis=1), maxiter=10**5)
    assert result.status is Status.LEAST_SQUARES
    assert norm(A @ (result.x + 1 - shift)) <= 1e-5 * least


@pytest.mark.parametrize("gap", [1e-5, 1e-9, 1e-11])
def test_no_success_short_of_the_fit_with_nearly_parallel_columns(gap):
    A, b, _ = system(600, 30, noise=0.1)
    A[:, 1] = A[:, 0] + gap * np.random.default_rng(1).standard_normal(600)
    result = solve(as_row_operator(A, memory=1), b, bounds=(-1e14, None), maxiter=8)
    fit = best_fit(A, b)
    assert result.converged == (norm(A @ result.x - fit) <= 1e-5 * norm(b - fit))


def test_bounds_that_do_not_bind_give_the_nearest_minimiser():
    A, b, x0 = system(noise=0.3)
    A[:, 0] = 100 * A[:, 1]
    assert_close(solve(A, b, x0, bounds=(-50, 50)).x, solve(A, b, x0).x)


def test_single_precision_dask_and_prepare():
    A, b, _ = system(300, 10, noise=0.5)
    expected = optimize.nnls(A, b)[0]
    single = solve(A.astype("f"), b.astype("f"), bounds=(0, None))
    assert (single.x.dtype, single.converged) == ("f", True)
    assert_close(single.x, expected, 1e-5)
    prepared = prepare(da.from_array(A, (100, -1)), bounds=(0, None))
    for factor in (1, 2):
        assert_close(prepared.solve(factor * b).x, factor * expected)


@pytest.mark.parametrize("option", [{"order": "cyclic"}, {"relaxation": 0.5}, {"max_steps": 99}])
def test_an_option_for_sweeps_needs_a_method_that_sweeps(option):
    A, b, _ = system(noise=0.1)
    with pytest.raises(ValueError, match='method="ko"'):
        solve(A, b, bounds=(0, 1), **option)
    assert solve(A, b, method="ko", bounds=(0, 1), maxiter=2, **option).method == "ko"
