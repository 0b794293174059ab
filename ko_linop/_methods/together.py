"""The passes of several solves over one dense block, as matrix products.

Each function takes, for each argument of the task that it replaces, a sequence with one for each
solve, and returns a result for each.
"""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from .._kernels.passes import squared_residual
from .._linalg import adjoint, column_squares, squared_norm
from .._rows.passes import Sums
from .._typing import Array
from .factored.normal import residual_share
from .krylov.lsqr import normal_share

_SLAB = 2**15
Vectors = Sequence[Array]


def _images(block: Array, xs: Vectors) -> Iterator[tuple[slice, Array, Array]]:
    """For each slab of the block: where it is, its rows, and a row of products for each x."""
    X, height = np.array(xs), max(64, _SLAB // block.shape[1])
    moved = np.flatnonzero(X.any(axis=1))  # in the first pass, most or all are still zero
    for start in range(0, len(block), height):
        part = slice(start, start + height)
        a = block[part].astype(np.promote_types(block.dtype, X.real.dtype), copy=False)
        if len(moved) == len(X):
            yield part, a, X @ a.T
        else:
            Y = np.zeros((len(X), len(a)), X.dtype)
            Y[moved] = X[moved] @ a.T
            yield part, a, Y


def _normal(
    block: Array, us: Vectors, vs: Vectors, shrinks: Any, writes: bool
) -> tuple[Array, Array]:
    """|y|^2 and A^H y for each y = A v - shrink u. With `writes`, y replaces u."""
    U = np.array([u if len(u) else np.zeros(len(block), u.dtype) for u in us])
    products = np.zeros_like(vs)
    with np.errstate(all="ignore"):
        U *= -shrinks
        for part, a, Y in _images(block, vs):
            U[:, part] += Y
            products += U[:, part] @ adjoint(a).T
        squares = np.array([squared_norm(row) for row in U])
    for u, row in zip(us if writes else (), U, strict=False):
        u[:] = row
    return squares, products


def _normal_shares(block: Array, us: Vectors, vs: Vectors, shrinks: Sequence[float]) -> Array:
    squares, products = _normal(block, us, vs, np.array(shrinks, vs[0].real.dtype)[:, None], True)
    return np.column_stack([products, squares]).astype(products.dtype)


def _residual_shares(block: Array, bs: Vectors, xs: Vectors) -> list[Sums]:
    squares, products = _normal(block, bs, xs, 1, False)
    return [Sums(pair) for pair in zip(squares.tolist(), -products, strict=True)]


def _squared_residuals(
    block: Array, bs: Vectors, vs: Vectors, xs: Vectors, damps: Sequence[float]
) -> list[float]:
    B = np.array([b - damp * v if len(v) else b for b, v, damp in zip(bs, vs, damps, strict=True)])
    with np.errstate(all="ignore"):
        squares = [column_squares((B[:, part] - Y).T) for part, _, Y in _images(block, xs)]
    return list(np.sum(squares, axis=0))


TOGETHER: dict[Any, Any] = {
    normal_share: _normal_shares,
    residual_share: _residual_shares,
    squared_residual: _squared_residuals,
}
