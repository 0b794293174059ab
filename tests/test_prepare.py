"""`prepare`: what it keeps, and sharing it between threads and processes."""

import copy
import pickle
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import dask.array as da
import numpy as np
import pylops
import pytest
from numpy.testing import assert_allclose
from scipy import sparse
from scipy.sparse import linalg

from ko_linop import (
    prepare,
    solve,
)

from .helpers import (
    STORAGE,
    Counted,
    UserRows,
    assert_close,
    normal,
    system,
)


@pytest.mark.parametrize("method", ["auto", "ko", "rko", "kocg", "lsqr"])
@pytest.mark.parametrize("store", [*STORAGE, Counted])
@pytest.mark.usefixtures("kernels")
def test_prepared_solves_from_many_threads(method, store):
    A = system(300, 150)[0]
    sides = [A @ normal(np.random.default_rng(k), 150, "dD"[k % 2]) for k in range(12)]
    prepared = prepare(store(A), method=method, rng=0)
    with ThreadPoolExecutor(4) as pool:
        results = list(pool.map(prepared.solve, sides))
    for b, result in zip(sides, results, strict=True):
        assert result.converged
        assert_close(result.x, solve(store(A), b, method=method, rng=0).x)


def test_prepare_does_the_work_on_a_once():
    A, b, _ = system(300, 40)
    operator = Counted(A)
    prepared = prepare(operator, method="kocg")
    assert operator.products >= 40
    operator.products = 0
    assert prepared.solve(b).converged
    assert operator.products < 10
    with pytest.raises(ValueError, match="NaN"):
        prepare(sparse.csr_array(A * np.nan))


HOLDERS = {
    "array": np.asarray,
    "huge": lambda A: linalg.aslinearoperator(A * 1e200),
    "csr": sparse.csr_array,
    "operator": linalg.aslinearoperator,
    "pylops": lambda A: pylops.VStack([A]),
    "real_linear": lambda A: pylops.MatrixMult(A * (1 + 1j), dtype="D").toreal(adj=False),
    "user": UserRows,
    "dask": lambda A: da.from_array(A, (20, -1)),
}


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("method", ["auto", "ko", "kocg", "factored"])
def test_what_is_prepared_can_be_pickled_and_copied(holder, method):
    A, b, _ = system()
    prepared = prepare(HOLDERS[holder](A), method=method)
    for _ in range(2):  # before and after a solve has added to what it keeps
        copies = pickle.loads(pickle.dumps(prepared)), copy.deepcopy(prepared)
        expected = prepared.solve(b).x
        for other in copies:
            assert_allclose(other.solve(b).x, expected, rtol=1e-10)


@pytest.mark.usefixtures("kernels")
def test_a_sparse_factor_goes_to_a_process_pool():
    A = linalg.LaplacianNd((20, 20), boundary_conditions="dirichlet").tosparse() * 1.0
    x = normal(np.random.default_rng(0), 400)
    with ProcessPoolExecutor(1) as pool:
        assert_close(pool.submit(prepare(A, method="factored").solve, A @ x).result().x, x)


def test_a_pickle_holds_the_matrix_once():
    A = system(2000, 20)[0]
    assert len(pickle.dumps(prepare(A))) < 1.1 * A.nbytes
