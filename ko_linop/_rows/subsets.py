"""Some of the rows of a matrix."""

import numpy as np
from scipy import sparse

from .._typing import Array, Matrix
from .base import Rows
from .blocks import nbytes
from .dense import DenseRows
from .sparse import SparseRows

#: Any number times two to this power is zero.
_VANISH = -5000


def held(matrix: Matrix, like: Rows) -> Rows:
    """Rows for a matrix in memory, with the budget of `like`."""
    rows = SparseRows(matrix) if sparse.issparse(matrix) else DenseRows(matrix)
    rows.memory = like.memory
    return rows


def with_rows(rows: Rows, is_kept: Array, exponent: int, b: Array) -> tuple[Rows, Array]:
    """The kept rows times ``2**exponent``, and their b. Unless in memory, the rest become zeros."""
    matrix = rows.load() if rows.in_memory() is not None and not exponent else None
    if matrix is None or nbytes(matrix) > rows.memory:
        return rows.scaled(np.where(is_kept, exponent, _VANISH)), np.where(is_kept, b, 0)
    return held(matrix[is_kept], rows), b[is_kept]
