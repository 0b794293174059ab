"""Square systems for each route that works on A itself, which only a large A would take.

They may be singular, nearly singular, inconsistent or indefinite. They are judged by an SVD, so a
null vector in x shows. Whatever a route cannot solve goes on to the least-squares methods.
"""

import contextlib
import dataclasses
import math
import warnings
from unittest import mock

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, aslinearoperator

from ko_linop import ConvergenceWarning, Status, solve
from ko_linop._lstsq import policy as least_squares
from ko_linop._lstsq.square import choices as unsquared
from ko_linop._lstsq.square import definite, incomplete, lu
from ko_linop._lstsq.square import standalone as square_policy

from ..helpers import UserRows, normal, with_kernels
from .judge import Case, judge
from .routes import weakened

STORES = {
    "array": np.asarray,
    "csr": sparse.csr_array,
    "user": lambda A: UserRows(sparse.csr_array(A)),
    "operator": aslinearoperator,
    "matvec": lambda A: LinearOperator(A.shape, A.dot, dtype=A.dtype),
}
ROUTES = {
    "cg": (unsquared.CgBuilder,),
    "approximate": (unsquared.ApproximateBuilder,),
    "bicgstab": (unsquared.BicgstabBuilder,),
    "cholesky": (definite.DefiniteBuilder,),
    "lu": (lu.LuBuilder,),
    "incomplete": (incomplete.IncompleteBuilder,),
}


def hermitian(rng, dtype):
    """Definite, singular or indefinite, and of either sign."""
    n, kind, digits = rng.integers(5, 70), rng.integers(5), np.finfo(dtype).precision
    if kind <= 1:  # a graph's Laplacian, which may be in pieces and need not be grounded
        B = np.diff(np.eye(n)[rng.integers(n, size=(2, n * rng.integers(1, 4)))], axis=0)[0]
        ground = (rng.random(n) < rng.choice([0, 0, 0.05, 0.5])) | ~B.any(axis=0)
        A = B.T * 10 ** rng.uniform(-2, 2, len(B)) @ B
        # A square keeps the rows' sums, but loses their dominance.
        A = (A @ A / 100 if rng.random() < 0.2 else A) + np.diag(ground)
    elif kind == 2:
        B = weakened(rng, np.triu(np.tril(normal(rng, (n + 2, n), dtype)), -3), dtype, 1)
        A = B.conj().T @ B
    else:
        values = np.logspace(0, -rng.uniform(0, 0.75 * digits), n)
        values[rng.integers(1, n, rng.choice([0, 0, 1, 3]))] *= rng.choice([0, -0.1])
        Q = np.linalg.qr(normal(rng, (n, n), dtype))[0]
        A = Q * values @ Q.conj().T
    units = 10 ** (rng.uniform(-1, 1, n) * rng.choice([0, 0, 0, 1, 3]))
    return (A + A.conj().T) * np.outer(units, units) * rng.choice([1, -1])


def general(rng, dtype):
    """A triangle, a band, a ring, a Markov chain or a scattered matrix, perhaps out of order."""
    n, kind = rng.integers(5, 70), rng.integers(6)
    offsets = np.arange(n) - np.arange(n)[:, None]
    scattered = rng.random((n, n)) < 3 / n
    pattern = [
        scattered & (offsets * rng.choice([1, -1]) > 0),
        abs(offsets) <= rng.integers(1, 4),
        np.minimum(offsets % n, -offsets % n) <= 2,
        scattered,
        scattered,
        np.ones((n, n), bool),
    ][kind]
    A = normal(rng, (n, n), dtype) * pattern * (offsets != 0)
    if kind == 3:  # its rows, or its columns, add up to zero unless some of them leak
        A = abs(A) + np.roll(np.eye(n), 1, axis=1)
        leaks = rng.random(n) < rng.choice([0, 0.1])
        A = np.diag(A.sum(axis=rng.integers(2)) + leaks) - A
    else:
        A += np.diag(abs(A).sum(axis=1) * rng.choice([0.3, 0.6, 1]) + rng.uniform(0.2, 1, n))
    if rng.random() < 0.4:
        A = weakened(rng, A, dtype, 1)
        A = A.T.copy() if rng.random() < 0.5 else A
    if rng.random() < 0.3:
        order = rng.permutation(n)
        A = A[order][:, order] if rng.random() < 0.5 else A[order]
    rows, columns = 10 ** (rng.uniform(-1, 1, (2, n)) * rng.choice([0, 0, 1, 3], (2, 1)))
    return A * np.outer(rows, columns) if dtype in "dD" else A


def draw(seed):
    rng = np.random.default_rng([seed, 8])
    route = ("cg", "approximate", "bicgstab", "cholesky", "lu")[seed % 5]
    dtype = rng.choice(list("dDfF"), p=[0.65, 0.2, 0.1, 0.05])
    is_hermitian = route != "bicgstab" and (route != "lu" or rng.random() < 0.2)
    A = (hermitian if is_hermitian else general)(rng, dtype).astype(dtype)
    b = A @ normal(rng, len(A), dtype) if rng.random() < 0.6 else normal(rng, len(A), dtype)
    x0 = normal(rng, len(A), dtype) * (rng.random() < 0.25)
    rtol = rng.choice([None, 1e-3, 1e-5] if dtype in "fF" else [None, None, 1e-3, 1e-5, 1e-11])
    is_iteration = route in ("cg", "bicgstab")
    store = rng.choice(list(STORES) if is_iteration else ["array", "csr", "csr"])
    if route == "bicgstab" and seed % 2:
        route, store = "incomplete", "csr"
    return route, Case(A, b, x0, 0.0, rtol, str(store))


@contextlib.contextmanager
def only(route, has_bands=True, drop_tolerance=1e-5):
    """A context in which this route is tried first whatever the size of A, and no other such is."""

    def priced(builder):
        own = builder.setup_cost

        def cost(self, system):
            self.structure.is_lu_too_large = True
            is_apt = builder in ROUTES[route] and own(self, system) < math.inf
            return 0.0 if is_apt else math.inf

        return mock.patch.multiple(builder, setup_cost=cost, may_go_first=lambda *_: True)

    with contextlib.ExitStack() as stack:
        for (builder,) in ROUTES.values():
            stack.enter_context(priced(builder))
        for module in (definite, unsquared, square_policy):
            stack.enter_context(mock.patch.object(module, "FEW_UNKNOWNS", 0))
        stack.enter_context(mock.patch.multiple(lu, MAX_DENSIFIED_ENTRIES=0, _MODEST_ORDER=0))
        stack.enter_context(mock.patch.object(lu, "_prefers_band", lambda *_: has_bands))
        stack.enter_context(mock.patch.object(least_squares, "opening_allowance", lambda _: 0.0))
        stack.enter_context(mock.patch.object(incomplete, "_DROP_TOLERANCE", drop_tolerance))
        stack.enter_context(with_kernels())
        yield


def run(seed, method="auto"):
    route, case = draw(seed)
    with (
        only(route, has_bands=seed % 2, drop_tolerance=[1e-5, 1e-2, 0.3][seed % 3]),
        warnings.catch_warnings(action="ignore", category=ConvergenceWarning),
    ):
        found = solve(STORES[case.store](case.A), case.b, case.x0, rtol=case.rtol, method=method)
    # The condition number of a definite matrix is for a unit diagonal.
    is_definite = "Cholesky" in (found.preconditioner or "")
    found = dataclasses.replace(found, condition=None) if is_definite else found
    verdict = judge(case._replace(rtol=case.rtol or 1e-5), found)
    rests_on_rank = verdict == "not nearest x0" or (
        verdict == "false success" and found.status is Status.LEAST_SQUARES
    )
    if rests_on_rank and _is_right_at_a_higher_rank(case, found.x):
        return "unclear"
    return verdict


def _is_right_at_a_higher_rank(case, x):
    """Whether A has a higher rank once rescaled than with unit columns, and x is right for that.

    A Hermitian A is scaled to a unit diagonal, and any other by its rows and then its columns. The
    error of x comes from a residual in extended precision. It may be a tenth of x, since the
    condition number of such an A can be a quarter of 1 / eps.
    """
    eps = np.finfo(case.A.dtype).eps
    A = case.A.astype(np.promote_types(case.A.dtype, float))
    rows = columns = np.sqrt(abs(A.diagonal()))
    if not (np.array_equal(A, A.conj().T) and rows.all()):
        rows = _lengths(A.T)
        columns = _lengths(A / rows[:, None])
    U, s, Vh = np.linalg.svd(A / np.outer(rows, columns))
    rank = (s > 4 * eps * s[0]).sum()
    if rank <= np.linalg.matrix_rank(A / _lengths(A), rtol=10 * eps):
        return False
    residual = (case.b - A.astype(np.clongdouble) @ x).astype(complex)
    step = Vh[:rank].conj().T @ (U[:, :rank].conj().T @ (residual / rows) / s[:rank]) / columns
    null_space = np.linalg.qr(Vh[rank:].conj().T / columns[:, None])[0]
    nearest = x - case.x0 + step
    nearest -= null_space @ (null_space.conj().T @ nearest)
    return np.linalg.norm(x - case.x0 - nearest) < 0.1 * np.linalg.norm(nearest)


def _lengths(A):
    return np.where(A.any(axis=0), np.linalg.norm(A, axis=0), 1)
