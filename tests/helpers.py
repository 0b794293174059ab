"""Problems and small tools that several test files use."""

import contextlib
import subprocess
import sys
import textwrap
import warnings
from functools import partial
from unittest import mock

import numpy as np
import threadpoolctl
from numpy.linalg import norm
from scipy import io, sparse
from scipy.sparse.linalg import LinearOperator

import ko_linop
from ko_linop._lstsq.preconditioners.in_place import InPlaceBuilder
from ko_linop._matrix import sparse as small

ROW_ACTION = [ko_linop.ko, ko_linop.rko, ko_linop.kaczmarz, ko_linop.rk]
SOLVERS = [*ROW_ACTION, ko_linop.kocg]


def without_fallback(solver):
    """The solver as the published method alone."""
    return partial(solver, fallback=False) if solver in (ko_linop.ko, ko_linop.rko) else solver


def solve_like_cg(A, b, **options):
    result = ko_linop.solve(A, b, **options)
    return result.x, int(not result.converged)


def lsqr_like_cg(A, b, rtol=1e-5, maxiter=None, rng=None):
    x, istop, *_ = ko_linop.lsqr(A, b, atol=0, btol=rtol, iter_lim=maxiter)
    return x, istop - 1


EVERY_FUNCTION = [*SOLVERS, solve_like_cg, lsqr_like_cg]
STORAGE = [np.asarray, sparse.csr_array]
_BLAS = threadpoolctl.ThreadpoolController()


class UserRows:
    """The least that a user must write. It holds the solvers to their side of the protocol."""

    def __init__(self, A):
        self._A, self.shape, self.dtype = A, A.shape, A.dtype
        self.requests = []

    def get_rows(self, indices):
        assert indices.dtype == np.intp
        assert (np.diff(indices) > 0).all()
        self.requests.append(len(indices))
        return self._A[indices]


class Counted(LinearOperator):
    def __init__(self, A):
        super().__init__(A.dtype, A.shape)
        self.A, self.products = A, 0

    def _matvec(self, x):
        self.products += 1
        return self.A @ x

    def _rmatvec(self, y):
        self.products += 1
        return self.A.conj().T @ y


def with_kernels():
    """A context in which a small sparse matrix is solved as a large one would be."""
    return mock.patch.object(small, "_MAX_SMALL_ORDER", 0)


def no_factor_in_place():
    """A context in which a budget that is too small for the dense factor leaves no other."""
    return mock.patch.object(InPlaceBuilder, "suits", lambda self, system: False)


def dense(matrix):
    return matrix.toarray() if sparse.issparse(matrix) else matrix


def normal(rng, shape, dtype=float):
    values = rng.standard_normal(shape)
    if np.dtype(dtype).kind == "c":
        values = values + 1j * rng.standard_normal(shape)
    return values.astype(dtype, copy=False)


def system(m=60, n=12, dtype=float, seed=0, density=1.0, noise=0.0):
    """A, b and the x that b was made from. `noise` is relative to b."""
    rng = np.random.default_rng(seed)
    A = normal(rng, (m, n), dtype)
    A *= rng.random((m, n)) < density
    x = normal(rng, n, dtype)
    b, e = A @ x, normal(rng, m, dtype)
    return A, b + float(noise * norm(b) / norm(e)) * e, x


def with_noise(b, level, seed=0):
    noise = normal(np.random.default_rng(seed), b.shape, b.dtype)
    return b + level * norm(b) / norm(noise) * noise


@contextlib.contextmanager
def one_thread():
    """For reference answers. LAPACK's threads are very slow while other tests hold the cores."""
    with _BLAS.limit(limits=1, user_api="blas"):
        yield


@one_thread()
def nearest(A, b, x0):
    """The least-squares solution nearest x0."""
    return x0 + np.linalg.lstsq(A, b - A @ x0, rcond=1e-12)[0]


@one_thread()
def best_fit(A, b):
    """A x for a least-squares solution x, from an SVD with unit columns."""
    U, s, _ = np.linalg.svd(A / np.where(A.any(axis=0), norm(A, axis=0), 1), full_matrices=False)
    U = U[:, s > 1e-13 * s[0]]
    return U @ (U.conj().T @ b)


def assert_fits(A, b, x, rtol=1e-5):
    fit = best_fit(A, b)
    assert norm(A @ x - fit) <= rtol * norm(b - fit)


def assert_close(x, expected, rtol=1e-10):
    assert np.shape(x) == np.shape(expected)
    assert norm(np.subtract(x, expected)) <= rtol * norm(expected)


def trajectory(solver, A, b, steps, **options):
    """The iterate after each of the first row steps."""
    seen = []
    solver(A, b, rtol=0, max_steps=steps, callback=seen.append, callback_every=1, **options)
    assert len(seen) == steps
    return np.array(seen)


def read_market(path):
    """A Matrix Market file. SciPy 1.18 asks for `spmatrix=False`, which 1.14 does not take."""
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):
        matrix = io.mmread(path)
    return sparse.csr_array(matrix) * 1.0 if sparse.issparse(matrix) else matrix.ravel()


def read_matrix(data, name):
    return read_market(data / "matrices" / f"{name}.mtx.gz")


def read_problem(data, name):
    """A, b and, if it has one, a least-squares solution."""
    with np.load(data / "problems" / f"{name}.npz") as file:
        if "A" in file:
            return file["A"].astype(float), file["b"], file["x"]
        A = sparse.csr_array((file["data"], file["indices"], file["indptr"]), tuple(file["shape"]))
        return A, file["b"], file.get("x")


def run_python(code, **kwargs):
    command = [sys.executable, "-c", textwrap.dedent(code)]
    done = subprocess.run(command, capture_output=True, text=True, timeout=300, **kwargs)
    assert done.returncode == 0, done.stderr
    return done.stdout


@contextlib.contextmanager
def peak_memory():
    """Yields a list that ends up holding the most bytes allocated at once."""
    import tracemalloc

    peak = []
    tracemalloc.start()
    try:
        yield peak
        peak.append(tracemalloc.get_traced_memory()[1])
    finally:
        tracemalloc.stop()
