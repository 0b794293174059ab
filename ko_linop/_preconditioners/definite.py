"""Factors of A itself, for conjugate gradients, where A seems to be positive definite."""

import math
from functools import partial

import numpy as np
from scipy import sparse

from .._rows.base import Rows
from .._rows.blocks import as_matrix
from .._rows.normal import product
from .._support.linalg import adjoint, double, norm, scale_rows
from .._support.typing import Array, Matrix
from .._system import System
from . import costs, laplacian
from .base import Budget, Factor, Preconditioner, SquareFactor, SteppedBuilder, Steps
from .gram.analysis import analyse
from .gram.cholesky import Banded, Cholesky, InPlace
from .gram.nullspace import rank_tolerance
from .gram.supernodal import Supernodal
from .nullvectors import NullVectors
from .structure import spans

#: A is not squared, so a few units of rounding will do as the shift.
_SHIFT = 2.0**-50
#: An eigenvalue must be so many times above counting as null, since it is an estimate.
MARGIN = 16
#: A is nearly a graph's Laplacian if its diagonal falls short by no more than this share.
_SHORTFALL = 0.05


def matrix_of(rows: Rows) -> Matrix:
    return as_matrix(rows.in_memory(), rows.shape[1])


def slack(A: Matrix) -> Array:
    """By how much each diagonal entry of a sparse A exceeds the rest of its row."""
    sizes = sparse.csr_array((abs(A.data), A.indices, A.indptr), A.shape)
    return 2 * A.diagonal().real - sizes @ np.ones(A.shape[1])


class DefiniteFactor(SquareFactor):
    """Its condition number is that of A with unit diagonal."""

    def __init__(self, rows: Rows, C: Cholesky, column_norms: Array) -> None:
        self._C, self.column_norms, self.rank = C, column_norms, len(column_norms)
        start = 1 + C.draw
        self.sigma_max = max(norm(C.scale * product(rows, C.scale * start)) / norm(start), 1.0)
        self.condition = self.factored_condition = max(self.sigma_max * C.kept / C.shift, 1.0)

    def solve(self, r: Array) -> Array:
        C = self._C
        return scale_rows(C.scale, C.backward(C.forward(scale_rows(C.scale, r))))


class DefiniteBuilder(SteppedBuilder):
    """If it `has_failed`, A is indefinite or singular."""

    is_exact, activity = True, "making a Cholesky factor"

    def guess(self, system: System) -> float:
        rows, n = system.rows, len(system.b)
        if not rows.is_sparse:
            return _dense_time(rows)
        width = spans(rows.resident, sampled=True).max() // 2 + 1
        general = costs.doubt(n) * costs.analysis_guess(n, n * rows.row_entries)
        return min(costs.band_time(rows, width), general)

    def begin(self, system: System) -> Steps[Factor | None]:
        return _exact_steps(system.rows, system.column_norms(), rank_tolerance(system.b.dtype))


def _dense_time(rows: Rows) -> float:
    n, parts = rows.shape[0], costs.parts(rows)
    return costs.START + n**3 / 3 * costs.PRODUCT_FLOP * parts**2 + 14 * costs.pass_time(rows)


def _exact_steps(rows: Rows, column_norms: Array, tolerance: float) -> Steps[Factor | None]:
    A, n, dtype = matrix_of(rows), rows.shape[0], double(rows.dtype)
    budget = Budget(n, rows.memory)
    C: Cholesky | None = None
    if not sparse.issparse(A):
        budget.afford(InPlace.size(n, dtype))
        form = partial(np.array, adjoint(A) if A.flags.c_contiguous else A, dtype, order="F")
        C = InPlace(form, rows.memory, 0.0, _SHIFT)
    else:
        width = int((np.arange(n) - A.indices[A.indptr[:-1]]).max()) + 1
        if costs.band_time(rows, width) <= costs.analysis_guess(n, A.nnz):
            budget.afford(2 * n * width * dtype.itemsize)
            bands, lower = np.zeros((n, width), dtype), sparse.tril(A, format="coo")
            bands[lower.col, lower.row - lower.col] = lower.data
            C = Banded(bands, rows.memory, 0.0, _SHIFT)
    if not C:
        budget.spend(A.nnz * (dtype.itemsize + 4))
        arrays = A.data.astype(dtype), A.indices.astype(np.uint32), A.indptr.astype(np.int64)
        analysis = yield from analyse(arrays, np.zeros((0, n), dtype), budget, 0.0)
        yield analysis.price
        C = Supernodal(analysis, 0.0, _SHIFT)
    if C.weak_directions():
        return None
    factor = DefiniteFactor(rows, C, column_norms)
    return factor if MARGIN * tolerance * factor.factored_condition < factor.sigma_max else None


class ApproximateBuilder(SteppedBuilder):
    """For a real A whose diagonal about dominates it, which makes it a graph's Laplacian."""

    activity = laplacian.LaplacianBuilder.activity

    def guess(self, system: System) -> float:
        rows, n = system.rows, len(system.b)
        if not rows.is_sparse or rows.dtype.kind == "c" or n * rows.row_entries > 2**30:
            return math.inf
        return laplacian.price(rows, int(n * (rows.row_entries - 1) / 2), 0)

    def solving_time(self, system: System) -> float:
        return laplacian.solving_time(system.rows)

    def begin(self, system: System) -> Steps[Preconditioner | None]:
        return _approximate_steps(system.rows)


def _approximate_steps(rows: Rows) -> Steps[Preconditioner | None]:
    """From B with B^T B = A: a row for each pair of entries, and what is left on the diagonal."""
    A, n = matrix_of(rows), rows.shape[0]
    spare, diagonal = slack(A), A.diagonal().astype(float)
    if np.mean(np.maximum(-spare, 0) / diagonal) > _SHORTFALL or 32 * A.nnz > rows.memory:
        return None
    owners = np.repeat(np.arange(n, dtype=np.int32), np.diff(A.indptr))
    upper = np.flatnonzero((owners < A.indices) & (A.data != 0))
    roots = np.sqrt(abs(A.data[upper]), dtype=float)
    values = np.column_stack([roots, np.copysign(roots, A.data[upper])]).ravel()
    ends = np.column_stack([owners[upper], A.indices[upper].astype(np.int32)]).ravel()
    starts = np.arange(0, len(ends) + 1, 2, dtype=np.int32)
    B = sparse.csr_array((values, ends, starts), (len(upper), n))
    steps = laplacian.eliminated(rows, B, np.ones(n, bool), np.maximum(spare, 0), diagonal)
    del A, B, owners, upper, roots, values, ends, starts
    L = yield from steps
    return laplacian.ApproximateFactor(L, NullVectors(), np.sqrt(diagonal), 0.0) if L else None
