"""The Gram matrix A^H A of a sparse block, summed in double precision."""

import numpy as np

from .._typing import Array, Block
from .jit import kernel
from .storage import square


@kernel
def add_column_squares(A: Block, squares: Array) -> None:
    """Add the diagonal of the Gram matrix to `squares`."""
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
