"""The forms that an LU factor can take, each behind the one method of `Inverse`.

LAPACK and SuperLU do the factorising. `Reordered` and `Scaled` wrap another form, and undo what
was done to the matrix before it was factored.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, Protocol

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.linalg import get_lapack_funcs
from scipy.sparse.linalg import spilu, splu

from ..._matrix.blocks import as_block
from ..._support.linalg import double, lapack_threads, scale_rows
from ..._support.threads import serial_blas
from ..._support.typing import Array, Indices, Matrix
from . import kernels


class Inverse(Protocol):
    """One form of the factor."""

    name: str

    def solve(self, r: Array, adjoint: bool) -> Array:
        """Return A^-1 r, or A^-H r."""


class Triangle:
    """A triangular matrix, dense or sparse, which is solved by substitution."""

    name = "triangle"

    def __init__(self, A: Matrix, is_lower: bool) -> None:
        self._A = A if sparse.issparse(A) else A.astype(double(A.dtype), copy=False)
        self._is_lower = is_lower

    def solve(self, r: Array, adjoint: bool) -> Array:
        if not sparse.issparse(self._A):
            return scipy.linalg.solve_triangular(
                self._A, r, "C" if adjoint else "N", self._is_lower, check_finite=False
            )
        columns = np.array(r.T, order="C")
        for column in np.atleast_2d(columns):
            kernels.substitute(as_block(self._A), column, self._is_lower, adjoint)
        return columns.T


class DenseLu:
    """LAPACK's factor of a dense matrix."""

    name = "dense LU"

    def __init__(self, A: Array) -> None:
        """Overwrite A. LAPACK can work in place on its transpose, so that is what is factored."""
        with lapack_threads(len(A)):
            getrf = get_lapack_funcs("getrf", (A,))
            self._lu, self._pivots, _ = getrf(A.T, overwrite_a=True)

    def solve(self, r: Array, adjoint: bool) -> Array:
        getrs = get_lapack_funcs("getrs", (self._lu,))
        # The wrapper shifts the pivots in place while it runs, and threads may share them.
        pivots = self._pivots.copy()
        with serial_blas if r.ndim == 1 and len(r) >= 64 else lapack_threads(len(r)):
            if adjoint:
                return getrs(self._lu, pivots, r.conj())[0].conj()
            return getrs(self._lu, pivots, r, 1)[0]


class TridiagonalLu:
    """LAPACK's factor of a tridiagonal matrix.

    Its routine for general bands calls BLAS for each column, which takes three times as long.
    """

    name = "banded LU"

    def __init__(self, A: Matrix) -> None:
        gttrf = get_lapack_funcs("gttrf", dtype=A.dtype)
        *self._factor, _ = gttrf(A.diagonal(-1), A.diagonal(), A.diagonal(1), True, True, True)

    def solve(self, r: Array, adjoint: bool) -> Array:
        gttrs = get_lapack_funcs("gttrs", (self._factor[0],))
        return gttrs(*self._factor, r, "C" if adjoint else "N")[0]


class BandedLu:
    """LAPACK's factor of a sparse matrix whose entries lie in a band."""

    name = "banded LU"

    def __init__(self, A: Matrix, places: Indices, below: int, above: int) -> None:
        """Factor A with each row and column i moved to ``places[i]``.

        It then has `below` diagonals under the main one, and `above` over it.
        """
        self._widths = below, above
        rows = np.repeat(places, np.diff(A.indptr))
        columns = places[A.indices]
        bands = np.zeros((len(places), 2 * below + above + 1), A.dtype)
        bands[columns, below + above + rows - columns] = A.data
        gbtrf = get_lapack_funcs("gbtrf", (bands,))
        with serial_blas:
            self._lu, self._pivots, _ = gbtrf(bands.T, below, above, overwrite_ab=True)

    def solve(self, r: Array, adjoint: bool) -> Array:
        gbtrs = get_lapack_funcs("gbtrs", (self._lu,))
        trans = 2 if adjoint else 0  # LAPACK's code for A^H, or for A itself
        return gbtrs(self._lu, *self._widths, r, self._pivots.copy(), trans)[0]


class SparseLu:
    """SuperLU's factor of a sparse matrix. The options are those of `splu`."""

    name = "sparse LU"
    _factorise = staticmethod(splu)

    def __init__(self, A: Matrix, **options: Any) -> None:
        self._A = A
        self._options = options
        try:
            with serial_blas:
                self._lu = self._factorise(A.tocsc(), **options)
        except RuntimeError as error:  # that is how it reports a zero pivot
            raise LinAlgError(str(error)) from None

    @property
    def entries(self) -> int:
        return int(self._lu.nnz)

    def __reduce__(self) -> tuple[Callable[..., "SparseLu"], tuple[Matrix]]:
        """SuperLU's object cannot be pickled, so a copy factors the matrix again."""
        return partial(type(self), **self._options), (self._A,)

    def solve(self, r: Array, adjoint: bool) -> Array:
        with serial_blas:
            return self._lu.solve(r, "H" if adjoint else "N")


class IncompleteLu(SparseLu):
    """SuperLU's factor without its small entries. The options are those of `spilu`."""

    name = "incomplete LU"
    _factorise = staticmethod(spilu)


class Reordered:
    """The factor of a matrix whose rows and columns were both taken in this order."""

    def __init__(self, inverse: Inverse, order: Indices) -> None:
        self._inverse = inverse
        self._order = order
        self.name = inverse.name

    def solve(self, r: Array, adjoint: bool) -> Array:
        result = np.empty_like(r)
        result[self._order] = self._inverse.solve(r[self._order], adjoint)
        return result


class Scaled:
    """The factor of a matrix whose rows and columns were multiplied by these scales."""

    def __init__(self, inverse: Inverse, row_scale: Array, column_scale: Array) -> None:
        self._inverse = inverse
        self._scales = (row_scale, column_scale)
        self.name = inverse.name

    def solve(self, r: Array, adjoint: bool) -> Array:
        first, last = self._scales[::-1] if adjoint else self._scales
        return scale_rows(last, self._inverse.solve(scale_rows(first, r), adjoint))
