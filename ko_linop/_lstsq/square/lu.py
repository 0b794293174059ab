"""The LU factor of a square A, by LAPACK or SuperLU. It needs no Gram matrix.

One builder takes the cheapest form that A allows:

- A triangle is its own factor.
- A narrow band gets LAPACK's banded factor, after reordering if that is what makes it narrow.
- Any other sparse matrix goes to SuperLU. SuperLU tells nothing beforehand, so the order of the
  columns, and with it the size and the price, come from the analysis for a Cholesky factor.
- A dense matrix gets LAPACK's factor.

The rows and columns are scaled first, so that their units do not choose the pivots.
"""

import math
from functools import partial

import numpy as np
import scipy.linalg
from numpy.linalg import LinAlgError
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee, structural_rank

from ..._matrix.blocks import FEW_ENTRIES
from ..._matrix.rows import Rows
from ..._problem.compose import relayed
from ..._problem.system import DampedMatrix
from ..._support.linalg import (
    by_parts,
    column_squares,
    double,
    rank_tolerance,
)
from ..._support.typing import Array, Indices, Matrix
from ..preconditioners import costs
from ..preconditioners.banded.factor import BAND_COLUMN
from ..preconditioners.base import Budget, Factor, SteppedBuilder, Steps
from ..preconditioners.dense import MAX_DENSIFIED_ENTRIES
from ..preconditioners.sparse.analysis import analyse, analyse_gram
from ..preconditioners.sparse.prices import least_factor_time
from .direct import DirectFactor
from .inverses import (
    BandedLu,
    DenseLu,
    Inverse,
    Reordered,
    Scaled,
    SparseLu,
    Triangle,
    TridiagonalLu,
)
from .structure import MAX_SAFE_SIZE, MIN_SAFE_SIZE, ZERO_SUM_UNITS, known_entries

#: With a larger share of zeros on the diagonal, SuperLU must be free to pivot on any row.
_MAX_ZERO_SHARE = 0.1
#: With fewer zeros, it keeps to a diagonal pivot that is at least this share of the largest in its
#: column.
PIVOT_THRESHOLD = 1e-4
#: SuperLU takes about this many times as long as a Cholesky factor with the same pattern.
_SUPERLU_SLOWNESS = 3.0
#: Up to this order, a matrix with few entries is factored without an analysis.
_MODEST_ORDER = 2000
#: The number of rows from which the price is first guessed.
_SAMPLED_ROWS = 64


class LuFactor(DirectFactor):
    """Any form of the LU factor, as a `Factor` that works in double precision."""

    def __init__(self, inverse: Inverse, dtype: np.dtype, column_norms: Array) -> None:
        self._inverse = inverse
        self._dtype = double(dtype)
        self.name = inverse.name
        self.column_norms = column_norms

    def solve(self, r: Array, adjoint: bool = False) -> Array:
        r = r.astype(np.result_type(r, self._dtype), copy=False)
        return by_parts(partial(self._inverse.solve, adjoint=adjoint), r, self._dtype)


class LuBuilder(SteppedBuilder):
    """Builds the cheapest form of LU factor for a square A with no damping."""

    is_exact = is_for_square = True
    activity = "making an LU factor"

    def suits(self, damped: DampedMatrix) -> bool:
        rows = damped.rows
        m, n = damped.rows.shape
        return m == n and not (damped.damp or rows.sections)

    def guess(self, damped: DampedMatrix) -> float:
        rows = damped.rows
        n = damped.rows.shape[0]
        if not self.suits(damped):
            return math.inf
        if rows.matrix_free:
            return costs.probing_time(rows) + _dense_time(rows)
        A = known_entries(rows)
        if A is None:
            rest = sparse_guess(rows) if rows.is_sparse else _dense_time(rows)
            return costs.pass_time(rows) + rest
        if n * n <= MAX_DENSIFIED_ENTRIES:
            return _dense_time(rows)
        below, above = _typical_bandwidths(A) if sparse.issparse(A) else _bandwidths(A)
        if not (below and above):  # a triangle
            return _testing_time(rows)
        if not sparse.issparse(A):
            return _dense_time(rows)
        return min(_band_time(rows, below, above), sparse_guess(rows))

    def begin(self, damped: DampedMatrix) -> Steps[Factor | None]:
        return _steps(damped.rows, damped.row_sizes, rank_tolerance(damped.dtype))

    def setup(self, damped: DampedMatrix) -> None:
        super().setup(damped)
        if self.needs < math.inf:  # it has been ruled out for its size
            self.structure.is_lu_too_large = True


def _testing_time(rows: Rows) -> float:
    """Return the nanoseconds for scaling A, testing a factor and refining x, without its solves."""
    return costs.START_TIME + 5 * costs.pass_time(rows) + 40 * rows.shape[0] * costs.VECTOR_ENTRY


def _dense_time(rows: Rows) -> float:
    """Return the nanoseconds for a dense factor."""
    n = rows.shape[0]
    arithmetic = n**3 * 2 / 3 * costs.PRODUCT_FLOP * costs.parts(rows) ** 2
    return costs.START_TIME + arithmetic + 4 * n**2 * costs.VECTOR_ENTRY


def _band_time(rows: Rows, below: int, above: int) -> float:
    """Return the nanoseconds for making and testing a factor with these bandwidths."""
    width = 2 * below + above + 1
    arithmetic = 4 * below * (below + above) * costs.FACTOR_FLOP * costs.parts(rows) ** 2
    column = BAND_COLUMN * (1 if width <= 4 else 3) + width * 3 * costs.VECTOR_ENTRY
    return _testing_time(rows) + rows.shape[0] * (column + arithmetic)


def sparse_guess(rows: Rows) -> float:
    """Return the nanoseconds for SuperLU, if there is little fill."""
    n = rows.shape[0]
    return _testing_time(rows) + 1.5 * least_factor_time(n, n * rows.row_entries)


def _bandwidths(A: Matrix) -> tuple[int, int]:
    """Return the number of diagonals below and above the main one that A reaches to."""
    if not sparse.issparse(A):
        if A[0, -1] and A[-1, 0]:
            return len(A) - 1, len(A) - 1
        return scipy.linalg.bandwidth(A.astype(bool))
    return _reach(A, np.flatnonzero(np.diff(A.indptr)))


def _typical_bandwidths(A: Matrix) -> tuple[int, int]:
    """Return the bandwidths of a sample of the rows of a sparse A.

    Reordering can mend a few other rows that reach further, as on a ring.
    """
    sample = np.random.default_rng(0).integers(A.shape[0], size=_SAMPLED_ROWS)
    return _reach(A, sample[A.indptr[sample] < A.indptr[sample + 1]])


def _reach(A: Matrix, rows: Indices) -> tuple[int, int]:
    """Return how far these rows reach below and above the diagonal. None may be empty."""
    below = rows - A.indices[A.indptr[rows]]
    above = A.indices[A.indptr[rows + 1] - 1] - rows
    return int(below.max(initial=0)), int(above.max(initial=0))


def _steps(rows: Rows, row_sizes: Array, tolerance: float) -> Steps[Factor | None]:
    """Factor A, and return the factor if it passes its test.

    Return None if A cannot be held in memory, is out of range, or seems singular.
    """
    A = rows.matrix(may_read=True)
    n = rows.shape[0]
    if A is None:
        return None
    if sparse.issparse(A) and (n * n <= MAX_DENSIFIED_ENTRIES or 4 * A.nnz > n * n):
        Budget(n, rows.memory).afford(2 * n * n * double(rows.dtype).itemsize)
        A = A.toarray()
    norms = _column_norms(A)
    if not MIN_SAFE_SIZE < norms.min() <= norms.max() < MAX_SAFE_SIZE:
        return None
    # Rows or columns that add up to zero may all be rounded one way, and so pass for regular.
    with np.errstate(all="ignore"):
        level = ZERO_SUM_UNITS * np.finfo(rows.dtype).eps
        ones = np.ones(n, rows.dtype)
        if (abs(A @ ones) <= level * row_sizes).all() or (abs(ones @ A) <= level * norms).all():
            return None
    inverse = yield from _inverse(rows, A, row_sizes)
    factor = LuFactor(inverse, rows.dtype, norms)
    return factor if factor.works(rows, np.ones(n), norms, tolerance) else None


def _column_norms(A: Matrix) -> Array:
    with np.errstate(over="ignore"):
        if not sparse.issparse(A):
            return np.sqrt(column_squares(A))
        squares = np.square(abs(A.data[: A.nnz]), dtype=float)
    return np.sqrt(np.bincount(A.indices[: A.nnz], squares, A.shape[1]))


def _inverse(rows: Rows, A: Matrix, row_sizes: Array) -> Steps[Inverse]:
    """Return A itself if it is a triangle, or else a factor of A with its rows scaled."""
    n = rows.shape[0]
    dtype = double(rows.dtype)
    budget = Budget(rows.shape[0], rows.memory)
    below, above = _bandwidths(A)
    if not (below and above) and (rows.allows_kernels or not sparse.issparse(A)):
        if not A.diagonal().all():
            raise LinAlgError("a triangle with a zero on its diagonal")
        budget.afford(0 if sparse.issparse(A) or A.dtype == dtype else n * n * dtype.itemsize)
        return Triangle(A, is_lower=not above)

    row_scale = 1 / row_sizes
    if not sparse.issparse(A):
        budget.afford(n * n * dtype.itemsize * 3 // 2)
        yield _dense_time(rows)
        scaled = np.multiply(A, row_scale[:, None], order="C")
        column_scale = 1 / np.maximum(_column_norms(scaled), 1e-150)
        scaled *= column_scale
        return Scaled(DenseLu(scaled), row_scale, column_scale)

    # The pivots are chosen within a column, so its scale only keeps the numbers in range.
    budget.spend(3 * A.nnz * (dtype.itemsize + 4))
    inverse = yield from _sparse_inverse(rows, with_scaled_rows(A, row_scale), below, above, budget)
    return Scaled(inverse, row_scale, np.ones(n))


def with_scaled_rows(A: Matrix, row_scale: Array) -> Matrix:
    """Return a sparse A with each row times its scale. The two share their indices."""
    values = A.data[: A.nnz] * np.repeat(row_scale, np.diff(A.indptr))
    return sparse.csr_array((values, A.indices[: A.nnz], A.indptr), A.shape)


def symmetric_pattern(A: Matrix) -> Matrix:
    """Return the pattern of A + A^T, for a sparse A."""
    links = sparse.csr_array((np.ones(A.nnz, np.int8), A.indices, A.indptr), A.shape)
    return links + links.T


def is_hollow(diagonal: Array) -> bool:
    """Return whether there are so many zeros that the pivots cannot keep to the diagonal."""
    return bool(np.mean(diagonal == 0) > _MAX_ZERO_SHARE)


def _sparse_inverse(
    rows: Rows, A: Matrix, below: int, above: int, budget: Budget
) -> Steps[Inverse]:
    """Factor a sparse A with these bandwidths, as a band if it can be, or else by SuperLU."""
    n = A.shape[0]
    if below <= 1 and above <= 1:
        return TridiagonalLu(A)
    if _prefers_band(rows, below, above, budget, sparse_guess(rows)):
        return BandedLu(A, np.arange(n), below, above)

    needs_pivots = is_hollow(A.diagonal())
    check_transversal(A)
    is_modest = n <= _MODEST_ORDER and A.nnz <= FEW_ENTRIES
    if rows.is_small or (is_modest and n * n * (A.dtype.itemsize + 4) <= budget.left):
        return SparseLu(A)

    # See whether reordering makes the band narrow.
    links = symmetric_pattern(A)
    order = reverse_cuthill_mckee(links, symmetric_mode=True)
    places = np.empty(n, np.intp)
    places[order] = np.arange(n)
    offsets = np.repeat(places, np.diff(A.indptr)) - places[A.indices]
    reordered = int(offsets.max(initial=0)), -int(offsets.min(initial=0))
    del offsets
    if _band_time(rows, *reordered) < _band_time(rows, below, above):
        below, above = reordered
    else:
        order = places = np.arange(n)

    # SuperLU's price rises as the analysis meets fill. The band is taken if it becomes the cheaper.
    price = sparse_guess(rows)
    ordering = fill_reducing_order(A, links, needs_pivots, budget)
    while not _prefers_band(rows, below, above, budget, price):
        yield price
        try:
            price = next(ordering)
        except StopIteration as end:
            return _ordered_sparse_lu(A, end.value, needs_pivots)
    yield _band_time(rows, below, above)
    return Reordered(BandedLu(A, places, below, above), order)


def check_transversal(A: Matrix) -> None:
    """Raise `LinAlgError` if the pattern of A makes it singular. SuperLU can crash on such an A."""
    if A.diagonal().all():
        return
    # SciPy 1.14 needs 32-bit indices.
    arrays = A.data, A.indices.astype(np.int32), A.indptr.astype(np.int32)
    if structural_rank(sparse.csr_array(arrays, A.shape)) < A.shape[0]:
        raise LinAlgError("singular whatever its entries are")


def _prefers_band(rows: Rows, below: int, above: int, budget: Budget, other_price: float) -> bool:
    """Return whether a banded factor fits in the budget, and costs no more than `other_price`."""
    size = rows.shape[0] * (2 * below + above + 1) * double(rows.dtype).itemsize
    return size <= budget.left and _band_time(rows, below, above) <= other_price


def _ordered_sparse_lu(A: Matrix, order: Indices, needs_pivots: bool) -> Inverse:
    """Return SuperLU's factor of A, with its rows and columns taken in this order."""
    inverse = SparseLu(
        A[order][:, order],
        permc_spec="NATURAL",
        diag_pivot_thresh=1.0 if needs_pivots else PIVOT_THRESHOLD,
        options={"SymmetricMode": not needs_pivots},
    )
    return Reordered(inverse, order)


def fill_reducing_order(
    A: Matrix, links: Matrix, needs_pivots: bool, budget: Budget
) -> Steps[Indices]:
    """Order the columns, and see that the factor will fit. `links` is the pattern of A + A^T.

    With pivots on the diagonal, L and U each have the pattern of the Cholesky factor of `links`.
    With any pivots, each is within that of A^H A, and they fill about half of it.
    """
    n = A.shape[0]
    if needs_pivots:
        analysing = analyse_gram(A, budget.left)
    else:
        pattern = np.ones(links.nnz), links.indices.astype(np.uint32), links.indptr.astype(np.int64)
        analysing = analyse(pattern, np.zeros((0, n), A.dtype), Budget(n, budget.left // 2), 0.0)
    slowness = _SUPERLU_SLOWNESS / 2 if needs_pivots else _SUPERLU_SLOWNESS
    analysis = yield from relayed(analysing, lambda price: slowness * price)
    copies = 1.5 if needs_pivots else 2
    budget.afford(copies * int(analysis.structure.offsets[-1]) * (A.dtype.itemsize + 1))
    yield slowness * analysis.price
    return analysis.structure.order
