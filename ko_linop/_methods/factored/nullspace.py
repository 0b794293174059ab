"""The null space of a matrix, found with unit columns and removed in the caller's units."""

from typing import Any

import numpy as np

from ..._linalg import adjoint, graded_qr, scale_rows
from ..._typing import Array


def rank_tolerance(dtype: np.dtype[Any]) -> float:
    """With unit columns, a direction that A shrinks by more than this counts as null.

    In double precision that keeps a condition number of 1e12 well clear of the rounding in a
    product with A. In single precision it is where rounding x would undo the gain in the fit.
    """
    return 2.0**-21 if dtype.char in "fF" else 2.0**-44


class NullBasis:
    """The span of the columns of `basis`, which are null vectors of ``A * scale``."""

    def __init__(self, basis: Array, scale: Array) -> None:
        self.dimension = basis.shape[1]
        # Rounding noise on a column that takes no part would outweigh the rest, if that column is
        # small enough in the caller's units.
        sizes = abs(basis)
        basis = np.where(sizes > 2.0**-46 * sizes.max(axis=0), basis, 0)
        self._support = np.flatnonzero(basis.any(axis=1))
        self._Q = graded_qr(scale_rows(scale, basis)[self._support])[0]

    def remove(self, values: Array) -> Array:
        """The part of a vector, or of each column, that is orthogonal to the null space."""
        values, Q = values.astype(np.result_type(values, self._Q)), self._Q
        part = values[self._support]
        for _ in range(2):  # the first pass may cancel nearly all of it
            part -= Q @ (adjoint(Q) @ part)
        values[self._support] = part
        return values
