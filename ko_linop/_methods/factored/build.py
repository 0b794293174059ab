"""Which factor a matrix gets."""

import math
from typing import Any

import numpy as np
from scipy import sparse

from ..._linalg import column_squares, double, scale_rows, spectral_norm
from ..._rows.adjoint import adjoint_rows
from ..._rows.base import Rows
from ..._rows.blocks import as_matrix, is_sparse
from ..._rows.dense import DenseRows
from ..._rows.sparse import SparseRows
from ..._typing import Array
from .base import GramFactor
from .dense import COPIES, DenseFactor
from .normal import column_norms, dense_gram
from .nullspace import rank_tolerance
from .sides import Assessment, ByColumns, ByOrthogonalRows, ByRows, Factorisation, Problem

#: A sparse matrix with no more entries than this, zeros included, is quicker as a dense one.
_TINY = 2**14
_FINEST = rank_tolerance(np.dtype(float))
#: Up to this condition number, a factor of the Gram matrix needs no second opinion.
_BENIGN = 1e4
#: A wide matrix with up to this many rows gets a second factor just to tell its condition number.
FEW_ROWS = 512


def dense_bytes(order: int, dtype: np.dtype[Any]) -> int:
    return COPIES * order**2 * double(dtype).itemsize


def order_of(rows: Rows) -> int:
    """The order of the Gram matrix. Rows on a cluster stay there if that of the columns fits."""
    n = rows.shape[1]
    return n if rows.partition and dense_bytes(n, rows.dtype) <= rows.memory else min(rows.shape)


def factorise(problem: Problem) -> tuple[Factorisation, Assessment | None]:
    """The factorisation, and the assessment of x0 if that came with it."""
    rows, order = problem.rows, order_of(problem.rows)
    if (size := dense_bytes(order, rows.dtype)) > rows.memory:
        raise ValueError(
            f"A factor of order {order:,} needs {size:,} bytes, against a budget of "
            f"{rows.memory:,}. Use method='auto', or as_row_operator(A, memory=...)"
        )
    tolerance, own = rank_tolerance(problem.x0.dtype), None
    block = rows.in_memory() if math.prod(rows.shape) > _TINY else rows.whole()
    if is_sparse(block) and math.prod(rows.shape) <= _TINY:
        rows = own = DenseRows(as_matrix(block, rows.shape[1]).toarray())
    if order < rows.shape[1]:
        return _by_rows(rows, problem.damp, tolerance), None
    x0 = problem.x0.astype(double(problem.x0.dtype), copy=False)
    gram, prescale, first = dense_gram(rows, problem.tall_b, x0)
    side = ByColumns(_dense(rows, gram, prescale, problem.damp, tolerance), own, problem.damp)
    return side, side.conclude(problem, x0, *first)


def _dense(rows: Rows, gram: Array, prescale: Array, damp: float, tolerance: float) -> GramFactor:
    factor = DenseFactor(rows, gram, prescale, damp, tolerance)
    if damp and (factor.condition > _BENIGN or factor.null):
        # Faint damping would magnify rounding in the null space, where the solution has no part.
        factor.null = DenseFactor(rows, gram, prescale, 0.0, _FINEST).null
    return factor


def _gram(rows: Rows) -> tuple[Array, Array]:
    nothing = np.zeros(rows.shape[1], double(rows.dtype))
    return dense_gram(rows, nothing[:0], nothing)[:2]


def _row_norms(rows: Rows) -> Array:
    matrix = as_matrix(rows.in_memory(), rows.shape[1])
    if sparse.issparse(matrix):
        return np.sqrt((abs(matrix).astype(float) ** 2).sum(axis=1))
    return np.sqrt(column_squares(matrix.T))


def _by_rows(rows: Rows, damp: float, tolerance: float) -> Factorisation:
    """A A^H depends on the units of the columns, so it may need help from A with unit columns."""
    (m, n), B = rows.shape, adjoint_rows(rows)
    weights = column_norms(rows) if B.in_memory() is None else _row_norms(B)
    plain = _dense(B, *_gram(B), damp, _FINEST)
    result = ByRows(plain, B, weights)
    benign = plain.condition <= _BENIGN
    if benign and plain.rank == np.count_nonzero(plain.scale) and (damp or m > FEW_ROWS):
        result.rank = None if damp else plain.rank
        return result
    block = B.in_memory()
    if block is None or 4 * (m + n) * m * double(B.dtype).itemsize > rows.memory:
        return result
    matrix, inverse = as_matrix(block, m), 1 / np.where(weights > 0, weights, np.inf)
    is_csr = sparse.issparse(matrix)
    scaled = (
        SparseRows(matrix * inverse[:, None]) if is_csr else DenseRows(matrix * inverse[:, None])
    )
    gram, prescale = _gram(scaled)
    unit = DenseFactor(scaled, gram, prescale, 0.0, _FINEST if damp else tolerance)
    T = unit.without_null(scale_rows(unit.scale, unit.T))
    if unit.rank and not (benign and unit.rank == plain.rank):
        result = ByOrthogonalRows(unit, B, weights, matrix, T, damp)
    if not damp:
        largest = spectral_norm(gram / prescale / prescale[:, None]) ** 0.5
        result.rank, result.condition = unit.rank, max(largest * spectral_norm(T), 1.0)
    return result
