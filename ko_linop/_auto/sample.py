"""Many consistent right-hand sides at once, from one factor of a few of the rows.

This is a projection onto all those rows together. For one right-hand side `ko` is quicker.
"""

import numpy as np

from .._linalg import column_squares, double
from .._methods.factored.build import dense_bytes
from .._methods.factored.dense import DenseFactor
from .._methods.factored.normal import dense_gram, residual, residual_norms
from .._methods.factored.nullspace import rank_tolerance
from .._rows.base import Rows
from .._rows.dense import DenseRows
from .._rows.local import over
from .._typing import Array
from .trials import rounding_level

#: The sample has this many rows for each column, and is at most this share of the rows.
_ROWS, _SHARE = 2, 1 / 8


def solve_from_sample(
    rows: Rows, B: Array, rtol: float, atol: float
) -> dict[int, tuple[Array, float]] | None:
    """x and the residual norm of each column of B that this solves to the level of rounding.

    None if a sample cannot tell.
    """
    (m, n), k = rows.shape, B.shape[1]
    size = _ROWS * n + 32
    if rows.matrix_free or size > _SHARE * m or rows.is_sparse:
        return None
    # The factor takes about as long as sweeps for n / 32 right-hand sides.
    if n > 32 * k or dense_bytes(n, rows.dtype) > rows.memory:
        return None
    chosen = np.arange(size)
    if rows.in_memory() is not None:
        chosen = np.sort(np.random.default_rng(0).choice(m, size, replace=False))
    matrix = rows.read(chosen)
    if not (
        isinstance(matrix, np.ndarray)
        and 1e-30 < abs(matrix).max() < 1e30
        and np.isfinite(B[chosen]).all()
    ):
        return None
    sample, X = DenseRows(matrix.copy()), np.zeros((n, k), double(B.dtype))
    gram, prescale, (_, gradient) = dense_gram(sample, B[chosen], X)
    factor = DenseFactor(sample, gram, prescale, 0.0, rank_tolerance(B.dtype))
    if factor.rank < n:
        return None
    for _ in range(2):
        X += factor.solve(gradient)[0]
        squares, gradient = residual(sample, B[chosen], X)
    level = rounding_level(float(np.finfo(B.dtype).eps))
    columns = np.flatnonzero(squares <= level**2 * column_squares(B[chosen]))
    if not len(columns):
        return {}
    X, B = X[:, columns].astype(B.dtype), B if len(columns) == k else B[:, columns]
    found, sizes = residual_norms(rows, over(rows).spread(B), X.astype(double(X.dtype)))
    is_solved = found <= np.minimum(level * sizes, np.maximum(rtol * sizes, atol))
    is_solved &= (sizes > 1e-100) & (sizes < 1e100)
    return {int(columns[j]): (X[:, j], float(found[j])) for j in np.flatnonzero(is_solved)}
