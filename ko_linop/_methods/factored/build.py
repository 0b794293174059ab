"""Which factor a matrix gets."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from scipy import sparse

from ..._linalg import column_squares, double, scale_rows, spectral_norm
from ..._rows.adjoint import adjoint_rows
from ..._rows.base import Rows
from ..._rows.blocks import as_array, as_matrix, is_sparse
from ..._rows.dense import DenseRows
from ..._rows.derived import held
from ..._rows.local import over
from ..._rows.sparse import SparseRows
from ..._threads import Lock
from ..._typing import Array
from .analysis import Analysis, TooLargeError
from .base import GramFactor
from .cholesky import Cholesky
from .dense import COPIES, DenseFactor
from .normal import column_norms, dense_gram
from .nullspace import FINEST, rank_tolerance
from .sides import Assessment, ByColumns, ByOrthogonalRows, ByRows, Factorisation, Problem
from .sparse import sparse_factor

#: A sparse matrix with no more entries than this, zeros included, is quicker as a dense one.
TINY = 2**14
#: Up to the first order, the Gram matrix of a sparse matrix is factored as a dense one. So it is up
#: to the second, if its cube is within `_ANALYSIS` times the entries that would be analysed.
_LOW_ORDER, _MODEST_ORDER, _ANALYSIS = 200, 1000, 512
#: Up to this condition number, a factor of the Gram matrix needs no second opinion.
_BENIGN = 1e4
#: A wide matrix with up to this many rows gets a second factor just to tell its condition number.
FEW_ROWS = 512


def dense_bytes(order: int, dtype: np.dtype[Any]) -> int:
    return COPIES * order**2 * double(dtype).itemsize


def fits_dense(rows: Rows) -> bool:
    return dense_bytes(order_of(rows), rows.dtype) <= rows.memory


def order_of(rows: Rows) -> int:
    """The order of the Gram matrix. Rows in sections stay there if that of the columns fits."""
    n = rows.shape[1]
    return (
        n if over(rows).sections and dense_bytes(n, rows.dtype) <= rows.memory else min(rows.shape)
    )


def suits_sparse(rows: Rows) -> bool:
    """Whether to try a sparse factor, for which all the rows must be loaded."""
    order = order_of(rows)
    if fits_dense(rows) and (over(rows).sections or order <= _LOW_ORDER):
        return False
    is_modest = order <= _MODEST_ORDER and order**3 <= _ANALYSIS * rows.shape[0] * rows.row_entries
    return rows.is_sparse and not (is_modest and fits_dense(rows))


class Factoriser:
    """Makes the factorisation of one matrix, at most once, and keeps it.

    A sparse factor is made in stages, each of which tells more of what the rest will cost. The
    problem is an argument, since the rows of a session last for only one solve.
    """

    def __init__(self) -> None:
        self._lock = Lock()
        self.result: Factorisation | None = None
        #: The latest stage of a sparse factor.
        self.stage: Analysis | Cholesky | None = None
        #: Whether a sparse factor may yet be made, and its bytes if those were too many.
        self.may_be_sparse, self._needs = True, math.inf

    def advance(self, problem: Problem) -> bool:
        """Do the next stage of a sparse factor. False if there is none."""
        with self._lock:
            if self.result or not (self.may_be_sparse and suits_sparse(problem.rows)):
                return False
            try:
                if self.stage is None:
                    self.stage = self._analyse(problem.rows)
                elif isinstance(self.stage, Analysis):
                    self._analysis, self.stage = self.stage, Cholesky(self.stage, problem.damp)
                else:
                    self.result, self.stage = self._finish(problem, self.stage), None
            except MemoryError:  # the process has less than the budget
                self.stage = None
            if self.stage is None:
                self.may_be_sparse = False
                vars(self).pop("_analysis", None)
                vars(self).pop("_tall", None)
            return True

    def factorise(self, problem: Problem) -> tuple[Factorisation, Assessment | None]:
        """The factorisation, and the assessment of x0 if that came with it."""
        with self._lock:
            first = None
            while self.advance(problem):
                pass
            if self.result is None:
                self.result, first = self._dense(problem)
            return self.result, first

    def _analyse(self, rows: Rows) -> Analysis | None:
        if (matrix := rows.load()) is None:
            return None
        tall: Rows = rows if isinstance(rows, SparseRows) else SparseRows(sparse.csr_array(matrix))
        tall = adjoint_rows(tall) if rows.shape[0] < rows.shape[1] else tall
        try:
            analysis = Analysis(tall.load(), rows.memory)
        except TooLargeError as error:
            self._needs = error.args[1]
            return None
        if not analysis.is_in_range:
            over(rows).peak()  # raises if A is not finite
            return None
        self._tall = tall
        return analysis

    def _finish(self, problem: Problem, cholesky: Cholesky) -> Factorisation | None:
        """None if a dense factor would do better."""
        rows, damp, B = problem.rows, problem.damp, self._tall

        def make(damp: float, tolerance: float) -> GramFactor:
            made = cholesky if damp == cholesky.damp else Cholesky(self._analysis, damp)
            return sparse_factor(B, made, tolerance)

        is_wide = B.shape != rows.shape
        factor = _factor(make, damp, FINEST if is_wide else rank_tolerance(problem.x0.dtype))
        # A A^H depends on the units of the columns. `_by_rows` can make up for that.
        is_doubtful = is_wide and factor.condition > 100 * _BENIGN and _fits_orthogonal_rows(B)
        if (is_doubtful or not factor.resolved) and fits_dense(rows):
            return None
        if not is_wide:
            return ByColumns(factor, B, damp)
        result = ByRows(factor, B, _row_norms(B))
        result.rank = None if damp else factor.rank
        return result

    def _dense(self, problem: Problem) -> tuple[Factorisation, Assessment | None]:
        rows, damp, order = problem.rows, problem.damp, order_of(problem.rows)
        if not fits_dense(rows):
            raise TooLargeError(
                order, min(self._needs, dense_bytes(order, rows.dtype)), rows.memory
            )
        tolerance, own = rank_tolerance(problem.x0.dtype), None
        if math.prod(rows.shape) <= TINY and is_sparse(block := rows.whole()):
            rows = own = DenseRows(as_array(block, rows.shape[1]))
        if order < rows.shape[1]:
            return _by_rows(rows, damp, tolerance), None
        x0 = problem.x0.astype(double(problem.x0.dtype), copy=False)
        gram, prescale, first = dense_gram(rows, problem.data_b, x0)
        factor = _factor(partial(DenseFactor, rows, gram, prescale), damp, tolerance)
        side = ByColumns(factor, own, damp)
        return side, side.conclude(problem, x0, *first)


def _factor(
    make: Callable[[float, float], GramFactor], damp: float, tolerance: float
) -> GramFactor:
    factor = make(damp, tolerance)
    if damp and (factor.condition > _BENIGN or factor.null):
        # Faint damping would magnify rounding in the null space, where the solution has no part.
        may_be_null = factor.largest / factor.condition <= 4 * damp * factor.scale.max()
        factor.null = make(0.0, FINEST).null if may_be_null else factor.null
    return factor


def _gram(rows: Rows) -> tuple[Array, Array]:
    nothing = np.zeros(rows.shape[1], double(rows.dtype))
    return dense_gram(rows, nothing[:0], nothing)[:2]


def _row_norms(rows: Rows) -> Array:
    matrix = as_matrix(rows.in_memory(), rows.shape[1])
    if sparse.issparse(matrix):
        entries = np.square(abs(matrix.data), dtype=float), matrix.indices, matrix.indptr
        return np.sqrt(sparse.csr_array(entries, matrix.shape) @ np.ones(matrix.shape[1]))
    return np.sqrt(column_squares(matrix.T))


def _fits_orthogonal_rows(B: Rows) -> bool:
    n, m = B.shape
    return B.in_memory() is not None and 4 * (m + n) * m * double(B.dtype).itemsize <= B.memory


def _by_rows(rows: Rows, damp: float, tolerance: float) -> Factorisation:
    """A A^H depends on the units of the columns, so it may need help from A with unit columns."""
    m, B = rows.shape[0], adjoint_rows(rows)
    weights = column_norms(rows) if B.in_memory() is None else _row_norms(B)
    plain = _factor(partial(DenseFactor, B, *_gram(B)), damp, FINEST)
    result, benign = ByRows(plain, B, weights), plain.condition <= _BENIGN
    if benign and plain.rank == np.count_nonzero(plain.scale) and (damp or m > FEW_ROWS):
        result.rank = None if damp else plain.rank
        return result
    if not _fits_orthogonal_rows(B):
        return result
    matrix = as_matrix(B.in_memory(), m)
    inverse = 1 / np.where(weights > 0, weights, np.inf)
    scaled = held(matrix * inverse[:, None], rows)
    gram, prescale = _gram(scaled)
    unit = DenseFactor(scaled, gram, prescale, 0.0, FINEST if damp else tolerance)
    T = unit.without_null(scale_rows(unit.scale, unit.T))
    if unit.rank and not (benign and unit.rank == plain.rank):
        result = ByOrthogonalRows(unit, B, weights, matrix, T, damp)
    if not damp:
        largest = spectral_norm(gram / prescale / prescale[:, None]) ** 0.5
        result.rank, result.condition = unit.rank, max(largest * spectral_norm(T), 1.0)
    return result
