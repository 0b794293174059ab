"""What is wrong with a result of `solve`, by an SVD of the matrix with unit columns."""

import warnings
from typing import NamedTuple

import dask
import numpy as np
import scipy.linalg
from numpy.linalg import norm

from ko_linop import ConvergenceWarning, Status, as_row_operator, solve

from ..helpers import no_factor_in_place, normal, one_thread, with_kernels
from .stores import STORES


class Case(NamedTuple):
    A: np.ndarray
    b: np.ndarray
    x0: np.ndarray
    damp: float
    rtol: float
    store: str
    #: The budget in bytes, if it is to rule out a factor.
    memory: int | None = None


def _least_norm(unit, norms, rank):
    """A function from r to the least d that minimises |(unit * norms) d - r|, and its fit."""
    U, s, Vh = scipy.linalg.svd(unit, full_matrices=False, lapack_driver="gesvd")
    order = np.argsort(-norms)
    Q, R, pivots = scipy.linalg.qr(
        (Vh[:rank] * norms).conj().T[order], pivoting=True, mode="economic"
    )

    def solved(r):
        along, d = U[:, :rank].conj().T @ r, np.empty(len(norms), Q.dtype)
        d[order] = Q @ scipy.linalg.solve_triangular(R, (along / s[:rank])[pivots], trans="C")
        return d, U[:, :rank] @ along

    return solved


@one_thread()
def judge(case, result):
    """What is wrong with `result`, or "ok", or "unclear" where the rank is a matter of opinion."""
    eps, wide = np.finfo(case.A.dtype).eps, np.promote_types(case.A.dtype, float)
    A, b, x0, x = (v.astype(wide) for v in (case.A, case.b, case.x0, result.x))
    (m, n), r0 = A.shape, b - A @ x0
    residual = norm(b - A @ x)
    if case.damp:
        A, r0 = np.vstack([A, case.damp * np.eye(n)]), np.r_[r0, np.zeros(n)]
    norms = np.where(A.any(axis=0), norm(A, axis=0), 1)
    unit = A / norms
    s = scipy.linalg.svdvals(unit)
    rounding = 30 * eps * (s[0] * norm(norms * x) + norm(b))
    if abs(result.residual_norm - residual) > 1e-3 * residual + rounding:
        return "wrong residual"
    if result.status is Status.CONVERGED and residual > 1.001 * case.rtol * norm(b) + rounding:
        return "false success"
    rank = int((s > (1e-12 if eps < 1e-10 else 1e-5) * s[0]).sum())
    if (s[rank:] > (10 if eps < 1e-10 else 1) * eps * s[0]).any():
        return "unclear"
    # With unit rows too, a tiny row is no longer lost in the rounding of the others.
    sizes = norm(unit, axis=1, keepdims=True)
    if np.linalg.matrix_rank(unit / np.where(sizes, sizes, 1), rtol=20 * eps) > rank:
        return "unclear"
    if not result.converged:
        return "gave up"
    if not rank:
        return "ok" if (x == x0).all() else "wrong x"
    solved = _least_norm(unit, norms, rank)
    d, fit = solved(r0)
    condition, least = s[0] / s[rank - 1], norm(r0 - fit)
    rounding = 30 * eps * (s[0] * norm(norms * (abs(d) + abs(x0))) + norm(b))
    rounding += 30 * np.finfo(float).eps * condition * least
    error = norm(A @ (x - x0) - fit)
    if result.status is Status.LEAST_SQUARES and error > 1.01 * case.rtol * least + rounding:
        return "false success"
    # x may be off by what its error in the fit explains, and by what rounding A moves the answer.
    rng = np.random.default_rng(0)
    shaken = [
        _least_norm(unit + eps * normal(rng, unit.shape) / np.sqrt(m), norms, rank)(r0)[0]
        for _ in range(2)
    ]
    explained = solved(A @ (x - x0))[0]
    slack = 300 * max(norm(other - d) for other in shaken) + 300 * eps * (norm(d) + norm(x0))
    if norm(x - x0 - explained) > slack + case.rtol * norm(d):
        return "not nearest x0"
    # With balanced rows, a factor refines x and finds the rank in those units and not in these.
    lengths = norm(A, axis=1)
    if (
        result.status is Status.CONVERGED
        and m <= n
        and lengths.max() > 1e4 * lengths[lengths > 0].min()
    ):
        return "ok"
    if result.method == "factored" and result.iterations:  # which also refines x itself
        miss, allowed = x - x0 - d, 10 * case.rtol
        if norm(miss) > slack + allowed * norm(d) and norm(norms * miss) > allowed * norm(
            norms * x
        ):
            return "wrong x"
    if result.rank not in (None, rank):
        return "wrong rank"
    if result.condition and not 0.1 < result.condition / condition < 10:
        return (
            "ok" if _is_condition_with_even_rows(A, rank, result.condition) else "wrong condition"
        )
    return "ok"


def _is_condition_with_even_rows(A, rank, estimate):
    even = A / np.where(A.any(axis=1), norm(A, axis=1), 1)[:, None]
    s = scipy.linalg.svdvals(even / np.where(A.any(axis=0), norm(even, axis=0), 1))
    return 0.05 < estimate * s[rank - 1] / s[0] < 20


def verdict(case, method="auto"):
    held, options = STORES[case.store][0](case.A), {"damp": case.damp, "rtol": case.rtol}
    with warnings.catch_warnings(), dask.config.set(scheduler="synchronous"):
        warnings.simplefilter("ignore", ConvergenceWarning)
        if case.memory:
            with no_factor_in_place():
                held = as_row_operator(held, memory=case.memory)
                return judge(case, solve(held, case.b, case.x0, method=method, **options))
        return judge(case, solve(held, case.b, case.x0, method=method, **options))


def verdict_on_both_paths(case, method="auto"):
    """A small sparse matrix has a path of its own, so it also takes that of a large one."""
    found = verdict(case, method)
    if found not in ("ok", "unclear") or case.store != "csr":
        return found
    with with_kernels():
        return verdict(case, method)


def shuffled(case, orders):
    """The case with its rows in this many orders. Each rounds anew, as another processor would."""
    rng = np.random.default_rng(0)
    shuffles = [rng.permutation(len(case.b)) for _ in range(orders)]
    return [case._replace(A=case.A[rows], b=case.b[rows]) for rows in shuffles]


def assert_mostly_solved(case, orders):
    """In this many orders of the rows, the case is mostly solved, and never wrongly."""
    verdicts = [verdict(other) for other in shuffled(case, orders)]
    assert set(verdicts) <= {"ok", "gave up"}, verdicts
    assert verdicts.count("ok") > orders / 2, verdicts
