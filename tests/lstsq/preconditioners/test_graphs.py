"""Differences, comparisons and fixed effects that are past the reach of an exact factor."""

import pickle

import dask.array as da
import numpy as np
import pytest
from scipy import sparse

from ko_linop import Status, as_row_operator, prepare, solve
from ko_linop._lstsq.preconditioners.graph import elimination_kernels as sampled
from ko_linop._lstsq.preconditioners.graph.approximate import LaplacianBuilder
from ko_linop._lstsq.preconditioners.sparse.factor import SparseBuilder

from ...graphs import comparisons, fixed_effects, grid, treated_as_large
from ...helpers import assert_close, nearest, normal, peak_memory
from ...stress import judge
from ...stress import plain as stress
from .test_sparse_factor import expander


def weighted(A, rng, decades=1.0):
    return sparse.csr_array(A * 10 ** rng.uniform(-decades, decades, (A.shape[0], 1)))


def with_columns(A, *columns):
    return sparse.hstack([A, sparse.csr_array(np.transpose(columns))], "csr")


def shuffled(A, rng):
    return sparse.csr_array(
        (A * rng.choice([-1, 1], A.shape[1])).tocsc()[:, rng.permutation(A.shape[1])]
    )


MATRICES = {
    "grid": lambda rng: weighted(grid(rng, (24, 25)), rng),
    "grid in 3-D": lambda rng: weighted(grid(rng, (8, 8, 9)), rng),
    "grid in pieces": lambda rng: weighted(grid(rng, (24, 25), 0.55), rng),
    "grid and its mean": lambda rng: sparse.vstack(
        [weighted(grid(rng, (24, 25)), rng), np.ones((1, 600))], "csr"
    ),
    "comparisons": lambda rng: comparisons(rng, 600, 3000, 0.01),
    "comparisons at home": lambda rng: with_columns(
        A := comparisons(rng, 600, 3000, 0.01), np.ones(A.shape[0])
    ),
    "sums": lambda rng: abs(weighted(comparisons(rng, 600, 1000, 0.01), rng)),
    "fixed effects": lambda rng: weighted(fixed_effects(rng, 500, 120), rng),
    "nested effects": lambda rng: fixed_effects(rng, 500, 120, industries=30),
    "shuffled effects": lambda rng: shuffled(fixed_effects(rng, 500, 120), rng),
    "a covariate of the worker": lambda rng: with_columns(
        fixed_effects(rng, 500, 120), normal(rng, 500).repeat(4)
    ),
}


@pytest.mark.parametrize("name", MATRICES)
@pytest.mark.parametrize("approximate", [True, False])
def test_the_least_norm_at_a_tight_tolerance(name, approximate):
    rng = np.random.default_rng(0)
    A = MATRICES[name](rng)
    b, x0 = normal(rng, A.shape[0]), normal(rng, A.shape[1])
    with treated_as_large(approximate):
        result = solve(A, b, x0, rtol=1e-10)
    assert result.status is Status.LEAST_SQUARES
    assert_close(result.x, nearest(A.toarray(), b, x0), 1e-7)
    assert result.iterations < 300 or not approximate


def test_generated_graphs():
    verdicts = {seed: stress.run_graph(seed) for seed in range(100)}
    assert {s: v for s, v in verdicts.items() if v not in ("ok", "unclear", "gave up")} == {}
    assert list(verdicts.values()).count("gave up") <= 3


@pytest.mark.parametrize("dtypes", ["dd", "dD", "DD", "ff"])
@pytest.mark.parametrize("damp", [0, 1e-3])
def test_types_damping_and_several_columns(dtypes, damp):
    rng = np.random.default_rng(0)
    A = weighted(grid(rng, (20, 21), 0.8), rng, 0.7).astype(dtypes[0])
    B = normal(rng, (A.shape[0], 3), dtypes[1])
    with treated_as_large():
        result = solve(A, B, damp=damp, rtol=1e-4 if dtypes == "ff" else 1e-9)
    assert (result.converged, result.x.dtype) == (True, dtypes[1])
    stacked = np.r_[A.toarray(), damp * np.eye(420)], np.r_[B, np.zeros((420, 3))]
    assert_close(result.x, nearest(*stacked, np.zeros((420, 3))), 1e-3 if dtypes == "ff" else 1e-6)


def large_grid(side):
    rng = np.random.default_rng(0)
    A, x = weighted(grid(rng, (side,) * 3), rng), normal(rng, side**3)
    return A, A @ x, x - x.mean()


@pytest.mark.parametrize("side", [21, 22, 42])
def test_each_side_of_the_order_at_which_no_ordering_is_paid_for(monkeypatch, side):
    A, b, x = large_grid(side)
    if side > 40:
        monkeypatch.setattr(
            SparseBuilder, "setup", lambda *args: pytest.fail("ordered the columns")
        )
    result = solve(A, b, rtol=1e-11)
    assert_close(result.x, x, 1e-7)
    assert result.iterations < 200 or result.method == "factored"


def test_prepare_keeps_the_approximate_factor_and_can_be_pickled(monkeypatch):
    A, b, x = large_grid(30)
    prepared = prepare(A)
    prepared.solve(b)
    monkeypatch.setattr(LaplacianBuilder, "setup", lambda *args: pytest.fail("made it again"))
    result = pickle.loads(pickle.dumps(prepared)).solve(2 * b, rtol=1e-11)
    assert_close(result.x, 2 * x, 1e-7)
    assert result.iterations < 100


def test_an_interrupted_factor_is_begun_again(monkeypatch):
    (A, b, x), eliminate = large_grid(30), sampled.eliminate

    def interrupted(*arguments):
        eliminate(*arguments)
        raise KeyboardInterrupt

    prepared = prepare(A)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(sampled, "eliminate", interrupted)
        prepared.solve(b)
    assert_close(prepared.solve(b, rtol=1e-11).x, x, 1e-7)


def test_a_budget_too_small_for_the_approximate_factor():
    A, b, x = large_grid(30)
    rows, vectors = as_row_operator(A, memory=2**21), 8 * (6 * len(b) + 60 * len(x))
    solve(rows, b, maxiter=40)  # which compiles
    with peak_memory() as peak:
        result = solve(rows, b, rtol=1e-10)
    assert_close(result.x, x, 1e-6)
    assert peak[0] < 2**21 + vectors


@pytest.mark.parametrize("dependent", [1, 5, 40])
def test_scaling_beside_dependencies_that_make_no_graph(dependent):
    rng = np.random.default_rng(0)
    A = sparse.csc_array(expander(rng, 2400, 500) * 10 ** rng.uniform(-1.5, 1.5, 500))
    A = sparse.hstack([A, A[:, :dependent] * 30 + A[:, -dependent:]], "csr")
    b = normal(rng, 2400)
    result = solve(as_row_operator(A, memory=2**19), b, rtol=1e-10)
    assert_close(result.x, nearest(A.toarray(), b, np.zeros(A.shape[1])), 1e-7)


def test_dask_scales_too_without_bringing_the_rows_to_the_client():
    rng = np.random.default_rng(0)
    A = normal(rng, (1200, 150)) * np.logspace(0, 3, 150)
    A[:, 0], b = A[:, 1:].sum(axis=1), normal(rng, 1200)
    result = solve(as_row_operator(da.from_array(A, (600, -1)), memory=2**17), b, rtol=1e-9)
    assert_close(result.x, nearest(A, b, np.zeros(150)), 1e-7)
    assert result.iterations < 300


@pytest.mark.parametrize("seed", [15, 104, 127, 156])
def test_a_singular_value_below_rounding_leaves_no_null_vector_in_silence(seed):
    """It is that small once the dependent columns share a scale."""
    rng = np.random.default_rng(seed)
    A = fixed_effects(rng, 25, 12, industries=4).toarray()
    A = np.c_[A, A @ (7 * normal(rng, A.shape[1])) + 2e-7 * normal(rng, len(A))]
    A *= 10 ** rng.uniform(-2, 2, (len(A), 1))
    b = A @ normal(rng, A.shape[1]) + normal(rng, len(A))
    case = judge.Case(A, b, np.zeros(A.shape[1]), 0.0, 1e-8, "csr")
    with treated_as_large():
        assert judge.verdict(case) in ("ok", "gave up")
    assert judge.verdict(case) == "ok"
