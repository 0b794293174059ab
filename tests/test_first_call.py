"""What a newcomer meets first: no compiler on small problems, and a Result that prints."""

import pickle

import numpy as np
import pytest
from scipy import sparse

from ko_linop import Result, Status, solve

from .helpers import assert_close, nearest, normal, run_python

WATCH = """
    import numpy as np, ko_linop
    from scipy import sparse
    from ko_linop._kernels import cache
    load = cache.DiskCache.load_overload
    cache.DiskCache.load_overload = lambda self, *args: print(self._name) or load(self, *args)
    rng = np.random.default_rng(0)
    def matrix(m, n, entries):
        places = np.unravel_index(rng.choice(m * n, entries, replace=False), (m, n))
        return sparse.csr_array((rng.standard_normal(entries), places), (m, n))
"""


def test_a_small_sparse_matrix_compiles_nothing():
    code = """
    for shape in [(9000, 1000, 50_000), (1000, 9000, 50_000), (700, 700, 4000), (900, 60, 40_000)]:
        A, b = matrix(*shape), rng.standard_normal(shape[0])
        uneven = sparse.csc_array(A * np.logspace(0, 4, shape[1]) * abs(b)[:, None])
        for held in (A, uneven, A.astype("F")):
            ko_linop.solve(held, b)
        ko_linop.solve(A, A @ np.ones(shape[1]))
        ko_linop.prepare(A, damp=0.1, weights=abs(b)).solve(np.c_[b, b**2])
    ko_linop.solve(A, b, bounds=(0, None))
    ko_linop.solve(A, b, stderr=True)
    ko_linop.solve(A, b, damp="auto")
    """
    assert run_python(WATCH + code) == ""


@pytest.mark.parametrize(("n", "entries"), [(1000, 50_000), (1001, 50_000), (1000, 50_001)])
def test_each_side_of_that_size(n, entries):
    rng = np.random.default_rng(0)
    places = np.unravel_index(rng.choice(1300 * n, entries, replace=False), (1300, n))
    A, b = sparse.csr_array((normal(rng, entries), places), (1300, n)), normal(rng, 1300)
    assert_close(solve(A, b, rtol=1e-9).x, nearest(A.toarray(), b, np.zeros(n)), 1e-7)


def test_a_result_prints_as_a_few_lines():
    lines = repr(solve(np.eye(400, 300), np.ones(400), stderr=True)).splitlines()
    assert len(lines) <= 12
    assert max(map(len, lines)) <= 88
    assert "       status: LEAST_SQUARES" in lines
    assert "            x: [1. 1. ... 1. 1.]" in lines


def test_a_pickle_without_the_later_fields_loads_and_prints():
    result = Result(np.ones(2), Status.CONVERGED, True, "Solved.", "ko", 1, 7, 0.5)
    for name in ("rank", "condition", "outliers", "damp", "stderr"):
        del vars(result)[name]
    loaded = pickle.loads(pickle.dumps(result))
    assert (loaded.damp, loaded.stderr) == (None, None)
    assert str(loaded).endswith("residual_norm: 0.5\n   iterations: 1\n        steps: 7")
