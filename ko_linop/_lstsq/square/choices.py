"""The choice of an iteration on a square A itself, which does not square its condition number.

To the policy that is one more preconditioner, with a price and a place in the table.
"""

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy import sparse

from ..._matrix.rows import Rows
from ..._problem.system import DampedMatrix, System
from ..._support.typing import Array
from ..preconditioners import costs
from ..preconditioners.base import Builder, Preconditioner, SteppedBuilder, Steps
from ..preconditioners.graph import approximate
from ..preconditioners.null_vectors import NullVectors
from .structure import FEW_UNKNOWNS, Square, known_entries, slack

#: A diagonal whose entries differ by less than this factor is not worth dividing by.
_EVEN_DIAGONAL = 2
#: BiCGSTAB divides by the diagonal unless an entry is below this share of its row's norm.
_FAINT_DIAGONAL = 1e-6
#: BiCGSTAB is priced as this many iterations of LSQR. On an easy system, LSQR can be far quicker.
_BICGSTAB_ITERATIONS = 50
#: A is nearly a graph's Laplacian if its diagonal falls short by no more than this share.
_MAX_SHORTFALL = 0.05
#: The time of a step of conjugate gradients, over that of an iteration of LSQR.
_CG_COST = 0.65
#: The same for a step of BiCGSTAB.
BICGSTAB_COST = 1.3


class Unsquared(Preconditioner):
    """The choice of an iteration on A itself, ``"cg"`` or ``"bicgstab"``, and its preconditioner.

    Unlike that of other preconditioners, its `solve` approximates A^-1.
    """

    def __init__(
        self,
        method: str,
        square: Square,
        solve: Callable[[Array], Array] | None,
        name: str | None,
        iteration_cost: float,
    ) -> None:
        self.method = method
        self.square = square
        self.solve = solve
        self.name = name
        self.iteration_cost = iteration_cost


def suits_unsquared(damped: DampedMatrix) -> bool:
    """Return whether the problem is a plain square one, that is too large to factor at once."""
    m, n = damped.rows.shape
    if not isinstance(damped, System):  # an iteration has nothing to set up ahead of b
        return False
    is_plain = not (damped.is_regularised or damped.stops_at_noise or damped.has_no_tolerance)
    return m == n > FEW_UNKNOWNS and is_plain and damped.b.ndim == 1 and damped.start is None


def jacobi_cg(square: Square) -> Unsquared:
    """Return conjugate gradients, preconditioned by the diagonal unless that is nearly constant."""
    if square.sizes.max() <= _EVEN_DIAGONAL * square.sizes.min():
        return Unsquared("cg", square, None, None, _CG_COST)
    return Unsquared("cg", square, partial(np.multiply, 1 / square.sizes), "diagonal", _CG_COST)


def jacobi_bicgstab(damped: DampedMatrix, square: Square) -> Unsquared:
    """Return BiCGSTAB, preconditioned by the diagonal.

    If the diagonal is unknown or has a faint entry, the norms of the rows take its place.
    """
    divisors = damped.row_sizes
    if square.diagonal is not None:
        diagonal = square.diagonal * (1 if damped.row_factors is None else damped.row_factors)
        if (abs(diagonal) > _FAINT_DIAGONAL * divisors).all():
            divisors = diagonal
    if (divisors == divisors[0]).all():
        return Unsquared("bicgstab", square, None, None, BICGSTAB_COST)
    return Unsquared(
        "bicgstab", square, partial(np.multiply, 1 / divisors), "diagonal", BICGSTAB_COST
    )


class CgBuilder(Builder):
    """Offers conjugate gradients for a Hermitian A. There is nothing to set up, so it is free."""

    is_for_square = True
    activity = "choosing conjugate gradients"

    def may_go_first(self, damped: DampedMatrix) -> bool:
        return True

    def setup_cost(self, damped: DampedMatrix) -> float:
        is_apt = suits_unsquared(damped) and self.structure.square(damped).is_hermitian
        return 0.0 if is_apt else math.inf

    def setup(self, damped: DampedMatrix) -> None:
        self.result = jacobi_cg(self.structure.square(damped))


class BicgstabBuilder(Builder):
    """Offers BiCGSTAB for an A that is not Hermitian, at a price that lets LSQR go first."""

    is_for_square = True
    activity = "choosing BiCGSTAB"

    def setup_cost(self, damped: DampedMatrix) -> float:
        if not suits_unsquared(damped) or self.structure.square(damped).is_hermitian:
            return math.inf
        iterations = 0 if self.result else _BICGSTAB_ITERATIONS
        return iterations * costs.iteration_time(damped.rows)

    def setup(self, damped: DampedMatrix) -> None:
        self.result = jacobi_bicgstab(damped, self.structure.square(damped))


class ApproximateBuilder(SteppedBuilder):
    """Builds an approximate Cholesky factor of A, to precondition conjugate gradients.

    A must be real, sparse and symmetric. Its diagonal must about dominate it, which makes it a
    graph's Laplacian.
    """

    is_for_square = True
    activity = approximate.LaplacianBuilder.activity

    def guess(self, damped: DampedMatrix) -> float:
        rows = damped.as_given.rows
        n = damped.rows.shape[0]
        if not (suits_unsquared(damped) and rows.allows_kernels and rows.dtype.kind == "f"):
            return math.inf
        if not sparse.issparse(known_entries(rows)) or n * rows.row_entries > 2**30:
            return math.inf
        square = self.structure.square(damped)
        if not (square.is_hermitian and square.sign):
            return math.inf
        edges = int(n * (rows.row_entries - 1) / 2)
        return approximate.price(rows, edges, 0)

    def solving_time(self, damped: DampedMatrix) -> float:
        return approximate.solving_time(damped.rows) if suits_unsquared(damped) else math.inf

    def begin(self, damped: DampedMatrix) -> Steps[Preconditioner | None]:
        return _approximate_steps(damped.as_given.rows, self.structure.square(damped))


def _approximate_steps(rows: Rows, square: Square) -> Steps[Preconditioner | None]:
    """Build the approximate factor, or return None if A does not suit it or it is too large.

    A is written as B^T B plus a diagonal. B has a row for each symmetric pair of entries off the
    diagonal. What is left is the slack of each row, which ties its unknown to the ground.
    """
    A = known_entries(rows)
    n = rows.shape[0]
    assert A is not None
    spare = slack(A, np.ones(n))
    if np.mean(np.maximum(-spare, 0) / square.sizes) > _MAX_SHORTFALL or 32 * A.nnz > rows.memory:
        return None
    if square.floating:  # rounding would leave a faint ground, whose inverse is huge
        spare[square.floating.is_floating[square.floating.labels]] = 0

    # `owners` has the row of each stored entry. Each entry above the diagonal is an edge.
    owners = np.repeat(np.arange(n, dtype=np.int32), np.diff(A.indptr))
    upper = np.flatnonzero((owners < A.indices) & (A.data != 0))
    roots = np.sqrt(abs(A.data[upper]), dtype=float)
    values = np.column_stack([roots, np.copysign(roots, square.sign * A.data[upper])]).ravel()
    ends = np.column_stack([owners[upper], A.indices[upper].astype(np.int32)]).ravel()
    starts = np.arange(0, len(ends) + 1, 2, dtype=np.int32)
    B = sparse.csr_array((values, ends, starts), (len(upper), n))
    steps = approximate.eliminated(rows, B, np.ones(n, bool), np.maximum(spare, 0), square.sizes)
    del A, B, owners, upper, roots, values, ends, starts
    L = yield from steps
    if not L:
        return None
    factor = approximate.ApproximateFactor(L, NullVectors(), np.sqrt(square.sizes), 0.0)
    return Unsquared("cg", square, factor.solve, factor.name, factor.iteration_cost)
