"""Rows for matrices that are made from A."""

import numpy as np
from scipy import sparse

from .._typing import Array, Matrix
from .base import Rows
from .blocks import nbytes
from .dense import DenseRows
from .local import over
from .scaled import shift_rows
from .sparse import SparseRows

#: Any number times two to this power is zero.
VANISH = -5000


def held(matrix: Matrix, like: Rows) -> Rows:
    """Rows for a matrix in memory, with the budget of `like`."""
    rows = SparseRows(matrix) if sparse.issparse(matrix) else DenseRows(matrix)
    rows.memory = like.memory
    return rows


def loaded(rows: Rows) -> Rows:
    """The same rows in memory, if they would otherwise be read again and again, and fit."""
    if over(rows).sections or rows.products or rows.in_memory() is not None:
        return rows
    fits = 2 * rows.shape[0] * rows.row_entries * rows.dtype.itemsize <= rows.memory
    matrix = rows.load() if fits else None
    if matrix is None:
        return rows
    copy = held(matrix, rows)
    copy.data_space, copy.model_space = rows.data_space, rows.model_space
    return copy


def weighted(rows: Rows, exponents: Array) -> Rows:
    """Each row times two to its exponent: a copy in memory, if the budget allows."""
    is_plain = rows.in_memory() is not None and exponents.max() == 0
    matrix = rows.load() if is_plain else None
    if matrix is None or nbytes(matrix) > rows.memory:
        return over(rows).scaled(exponents)
    if sparse.issparse(matrix):
        return held(shift_rows(matrix, exponents), rows)
    return held(matrix * np.ldexp(np.ones(1, matrix.real.dtype), exponents)[:, None], rows)
