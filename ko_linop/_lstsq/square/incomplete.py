"""An incomplete LU factor, to precondition BiCGSTAB where the complete one does not fit in memory.

Most entries of a large sparse factor are tiny. SuperLU drops those, and as many more as the memory
budget demands. That takes no longer than making the complete factor, whose price it is given.
"""

import math
from functools import partial

import numpy as np
from scipy import sparse

from ..._matrix.rows import Rows
from ..._problem.system import DampedMatrix
from ..._support.linalg import by_parts, double
from ..._support.typing import Array
from ..preconditioners.base import Budget, Preconditioner, SteppedBuilder, Steps
from . import lu
from .choices import BICGSTAB_COST, Unsquared, suits_unsquared
from .inverses import IncompleteLu, Reordered, Scaled
from .structure import Square, known_entries

#: SuperLU's `drop_tol`, the relative size below which it drops an entry. On a 2-D mesh this halves
#: the factor, and leaves a handful of iterations.
_DROP_TOLERANCE = 1e-5
#: If the complete factor is over this many times the budget, too little of it would fit to help.
_MAX_OVERSIZE = 4
#: To be of use, the factor must have room for this many times the entries of A.
_MIN_FILL_FACTOR = 2
#: The bytes of work space that SuperLU takes for each column, if it works on one at a time.
_COLUMN_BYTES = 128


class IncompleteBuilder(SteppedBuilder):
    """Builds an incomplete LU factor of a sparse A that is not Hermitian."""

    is_for_square = is_for_sparse = True
    activity = "making an incomplete LU factor"

    def guess(self, damped: DampedMatrix) -> float:
        rows = damped.rows
        if not (self.structure.is_lu_too_large and suits_unsquared(damped)):
            return math.inf
        if not (rows.allows_kernels and sparse.issparse(known_entries(rows))):
            return math.inf
        square = self.structure.square(damped)
        if square.is_hermitian or square.diagonal is None or lu.is_hollow(square.diagonal):
            return math.inf
        return lu.sparse_guess(rows)

    def solving_time(self, damped: DampedMatrix) -> float:
        return super().solving_time(damped) if suits_unsquared(damped) else math.inf

    def begin(self, damped: DampedMatrix) -> Steps[Preconditioner | None]:
        return _steps(damped.rows, damped.row_sizes, self.structure.square(damped))


def _steps(rows: Rows, row_sizes: Array, square: Square) -> Steps[Preconditioner]:
    """Make the factor with as much fill as the budget allows."""
    A = known_entries(rows)
    assert A is not None
    n = rows.shape[0]
    dtype = double(rows.dtype)
    entry_bytes = dtype.itemsize + 4
    budget = Budget(n, rows.memory)
    matrix_bytes = A.nnz * entry_bytes
    budget.spend(2 * matrix_bytes + _COLUMN_BYTES * n)  # A is copied to scale and to reorder it
    budget.afford(_MIN_FILL_FACTOR * matrix_bytes)
    fill_factor = budget.left / matrix_bytes

    row_scale = 1 / row_sizes
    scaled = lu.with_scaled_rows(A, row_scale)
    lu.check_transversal(scaled)
    # The analysis is that of the complete factor, and gives up once that is seen to be too large.
    order = yield from lu.fill_reducing_order(
        scaled,
        lu.symmetric_pattern(scaled),
        needs_pivots=False,
        budget=Budget(n, _MAX_OVERSIZE * rows.memory),
    )
    reordered = scaled[order][:, order].tocsc()
    del scaled
    factor = IncompleteLu(
        reordered,
        drop_tol=_DROP_TOLERANCE,
        fill_factor=fill_factor,
        panel_size=1,
        permc_spec="NATURAL",
        diag_pivot_thresh=lu.PIVOT_THRESHOLD,
        options={"SymmetricMode": True},
    )
    inverse = Scaled(Reordered(factor, order), row_scale, np.ones(n))
    solve = partial(by_parts, partial(inverse.solve, adjoint=False), dtype=dtype)
    iteration_cost = BICGSTAB_COST * (1 + factor.entries / A.nnz)
    return Unsquared("bicgstab", square, solve, factor.name, iteration_cost)
