"""The Gram matrix A^H A of a block, summed in double precision."""

import numpy as np

from .._typing import Array, Block
from .jit import kernel
from .simd import TILE, add_tile, prefetch
from .storage import axpy, row, square


@kernel
def add_column_squares(A: Block, squares: Array) -> None:
    """Add the diagonal of a sparse block's Gram matrix to `squares`."""
    data, indices, starts, stops = A
    for k in range(np.uint64(starts[0]), np.uint64(stops[-1])):
        squares[indices[k]] += square(data[k])


@kernel
def add_outer_products(A: Block, scale: Array, gram: Array) -> None:
    """Add the upper triangle of the Gram matrix of ``A * scale`` to the dense `gram`."""
    data, indices, starts, stops = A
    for i in range(len(starts)):
        stop = np.uint64(stops[i])
        for k in range(np.uint64(starts[i]), stop):
            j = indices[k]
            left = data[k].conjugate() * scale[j]
            for at in range(k, stop):
                gram[j, indices[at]] += left * (data[at] * scale[indices[at]])


@kernel
def add_thin_gram(A: Block, b: Array, gram: Array, gradient: Array) -> None:
    """Add the lower triangle of A^T A to the padded `gram`, and A^T b to `gradient`. A is real.

    For a few dozen columns, BLAS spends longer on rearranging A than on multiplying.
    """
    m, n = A.shape
    height = max(16, 2048 // n)  # a slab stays in the first level of cache
    tiles = -(-n // TILE)
    stride = -(-height * n // (tiles * (tiles + 1) // 2))
    for start in range(0, m, height):
        slab, ahead = A[start : start + height], (start + height) * n
        for j in range(0, n, TILE):
            for k in range(0, j + 1, TILE):
                for at in range(ahead, ahead + stride, TILE):
                    prefetch(A, at)
                ahead += stride
                add_tile(gram, slab, j, k)
        for i in range(start, min(start + height, len(b))):
            axpy(b[i], row(A, i), gradient)
