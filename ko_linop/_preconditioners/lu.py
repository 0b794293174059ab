"""The LU factor of a square A that is clearly not singular. It needs no Gram matrix."""

import math

import numpy as np
from scipy import sparse
from scipy.linalg import get_lapack_funcs

from .._rows.local import over
from .._support.linalg import (
    by_parts,
    column_squares,
    double,
    lapack_threads,
    norms,
    scale_rows,
    spectral_norm,
)
from .._support.stepwise import lu_factor
from .._support.threads import serial_blas
from .._support.typing import Array
from .._system import System
from . import costs
from .base import Builder, SquareFactor
from .gram.nullspace import null_level, rank_tolerance

#: The least singular value must be so many times above counting as null, since it is an estimate.
_MARGIN = 64


class LU(SquareFactor):
    """Of A with its columns divided by `column_norms`, which is `unit` and is overwritten."""

    def __init__(self, unit: Array, column_norms: Array) -> None:
        n = self.rank = len(unit)
        with lapack_threads(min(n, 64)):  # or NumPy's threads would spin beside those of LAPACK
            self.column_norms, self.sigma_max = column_norms, spectral_norm(unit)
        # LAPACK can work on the transpose in place.
        with lapack_threads(n):
            self._lu, self._pivots = lu_factor(unit.T)
        z = np.cos(np.arange(4.0 * n) ** 2).reshape(n, 4).astype(unit.dtype)
        with np.errstate(all="ignore"):
            for turn in range(3):  # inverse iteration, with the transpose every other time
                z = self._solve(z.conj() / norms(z), turn % 2)
            inverse = float(norms(z).max())
        self.condition = self.factored_condition = max(self.sigma_max * inverse, 1.0)

    def _solve(self, r: Array, transposed: int = 0) -> Array:
        getrs = get_lapack_funcs("getrs", (self._lu,))
        with serial_blas if r.ndim == 1 and len(r) >= 64 else lapack_threads(len(r)):
            # The wrapper shifts the pivots in place while it runs, and threads may share them.
            return getrs(self._lu, self._pivots.copy(), r, 1 - transposed)[0]

    def solve(self, r: Array) -> Array:
        return scale_rows(1 / self.column_norms, by_parts(self._solve, r, self._lu.dtype))


class LuBuilder(Builder):
    is_exact, activity = True, "making an LU factor"

    def setup_cost(self, system: System) -> float:
        rows, n = system.rows, len(system.b)
        if self.result:
            return costs.ready_time(rows)
        fits = 2 * n**2 * double(rows.dtype).itemsize <= rows.memory
        if rows.shape != (n, n) or system.damp or over(rows).sections or not fits:
            return math.inf
        passes = costs.probing_time(rows) if rows.matrix_free else 2 * costs.pass_time(rows)
        arithmetic = n**3 * 2 / 3 * costs.PRODUCT_FLOP * costs.parts(rows) ** 2
        return costs.START + passes + arithmetic + 4 * n**2 * costs.VECTOR_ENTRY

    def setup(self, system: System) -> None:
        self.result = _factor(system) if self.setup_cost(system) < math.inf else None
        self.is_ruled_out = not self.result


def _factor(system: System) -> LU | None:
    if (matrix := system.rows.load()) is None:
        return None
    matrix = matrix.toarray() if sparse.issparse(matrix) else matrix
    column_norms = np.sqrt(column_squares(matrix))
    if not 1e-125 < column_norms.min() <= column_norms.max() < 1e125:
        return None
    lu = LU(np.multiply(matrix, 1 / column_norms, order="C"), column_norms)
    level = null_level(rank_tolerance(system.b.dtype), lu.sigma_max)
    return lu if _MARGIN * level * lu.factored_condition < lu.sigma_max else None
