"""Null vectors of A that are known one by one, so that a minimiser can be moved to the nearest."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import cg

from .._linalg import adjoint, norm
from .._typing import Array, Matrix


class NullVectors:
    """The columns of a sparse matrix. They may overlap and depend on one another."""

    def __init__(self, vectors: Matrix) -> None:
        lengths = np.sqrt(abs(vectors.multiply(vectors.conj())).sum(axis=0))
        self._N = N = sparse.csc_array(
            vectors @ sparse.diags_array(1 / lengths, shape=(len(lengths),) * 2)
        )
        self._gram = sparse.csr_array(adjoint(N) @ N)

    @classmethod
    def none(cls, n: int) -> "NullVectors":
        return cls(sparse.csc_array((n, 0)))

    def __len__(self) -> int:
        return int(self._N.shape[1])

    def extended(self, vector: Array) -> "NullVectors":
        return NullVectors(sparse.hstack([self._N, sparse.csc_array(vector[:, None])], "csc"))

    def support(self) -> Array:
        """Which unknowns take part."""
        return np.bincount(self._N.indices, minlength=self._N.shape[0]) > 0

    def remove(self, values: Array) -> Array:
        """The part of a vector, or of each column, that is orthogonal to them."""
        if not len(self):
            return values
        if values.ndim == 2:
            return np.column_stack([self.remove(column) for column in values.T])
        rest, N = values, self._N
        for _ in range(3):  # a pass may cancel nearly all of it
            along = adjoint(N) @ rest
            # Less than this is rounding, on which CG would diverge if the vectors are dependent.
            if not norm(along) > (noise := 1e-13 * norm(rest)):
                break
            rest = rest - N @ cg(self._gram, along, rtol=1e-10, atol=noise, maxiter=2000)[0]
        return rest.astype(values.dtype, copy=False)
