"""How a factor measures and corrects an iterate: by columns if A is tall, by rows if it is wide.

Everything here takes one vector, or a matrix with a column for each right-hand side.
"""

import abc
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import solve_triangular

from ..._linalg import adjoint, graded_qr, norms, scale_rows, squares
from ..._rows.base import Rows
from ..._rows.passes import DataVector
from ..._typing import Array, Matrix
from .base import GramFactor
from .normal import product, residual


class Problem(NamedTuple):
    """Minimise |b - A x|^2 + damp^2 |x - x0|^2."""

    rows: Rows
    b: Array
    data_b: DataVector
    x0: Array
    damp: float


class Assessment(NamedTuple):
    """The norms are numbers, or arrays with one for each right-hand side."""

    #: |b - A x|, and the same with the penalty.
    residual: Any
    objective: Any
    #: |A (x - x*)|, with the rows ``damp I`` counted as part of A.
    error: Any
    #: What to add to x, and to the v of a wide, damped problem.
    dx: Array
    dv: Array | float


class Factorisation(abc.ABC):
    """All that depends on A alone. It holds no rows but those in memory."""

    #: The norms of the columns of A.
    weights: Array
    #: Of A with unit columns, if they were learnt.
    rank: int | None = None
    condition: float | None = None

    def __init__(self, factor: GramFactor, rows: Rows | None) -> None:
        self.factor, self._rows = factor, rows

    @abc.abstractmethod
    def assess(self, problem: Problem, x: Array, v: Array | float | None) -> Assessment:
        """`v` is the sum of the `dv` that came with the steps to x, or None if x has others."""


class ByColumns(Factorisation):
    """The normal equations A^H A x = A^H b, with residuals from A itself."""

    def __init__(self, factor: GramFactor, rows: Rows | None, damp: float) -> None:
        super().__init__(factor, rows)
        self.weights = 1 / np.where(factor.scale > 0, factor.scale, np.inf)
        if not damp and factor.rank is not None:
            self.rank, self.condition = factor.rank, factor.condition

    def assess(self, problem: Problem, x: Array, v: Array | float | None) -> Assessment:
        return self.conclude(problem, x, *residual(self._rows or problem.rows, problem.data_b, x))

    def conclude(self, problem: Problem, x: Array, r2: Any, gradient: Array) -> Assessment:
        """The rest of `assess`, after its pass over A."""
        factor, objective = self.factor, r2
        if problem.damp:
            tail = problem.damp * (x - problem.x0)
            objective = r2 + squares(tail)
            gradient = factor.without_null(gradient - problem.damp * tail)
        dx, error = factor.solve(gradient)
        return Assessment(r2**0.5, objective**0.5, error, factor.without_null(dx), 0.0)


class ByRows(Factorisation):
    """The least (x - x0, v) with A x + damp v = b, for the part of b in the range of A.

    `rows` is A^H. The factor's null space is what that range leaves out.
    """

    def __init__(self, factor: GramFactor, rows: Rows, weights: Array) -> None:
        super().__init__(factor, rows)
        self._adjoint, self.weights = rows, weights

    def assess(self, problem: Problem, x: Array, v: Array | float | None) -> Assessment:
        r, damp = problem.b, problem.damp
        if x.any():
            r = r - residual(self._adjoint, x, np.zeros(r.shape, x.dtype))[1]
        r2 = objective = squares(r)
        if damp:
            objective = r2 + squares(damp * (x - problem.x0))
        if damp and v is None:
            return self._assess_any(problem, x, r, r2, objective)
        gap = self._in_range(r if v is None else r - damp * v, x.dtype)
        return Assessment(r2**0.5, objective**0.5, norms(gap), *self._step(gap, damp))

    def _assess_any(self, problem: Problem, x: Array, r: Array, r2: Any, total: Any) -> Assessment:
        """Find the step to the minimiser from x0, by refinement, and measure what is left of it."""
        dx, v = problem.x0 - x, np.zeros(r.shape, x.dtype)
        for _ in range(3):
            more = self.assess(problem, x + dx, v)
            dx, v = dx + more.dx, v + more.dv
        image = residual(self._adjoint, dx, np.zeros(r.shape, x.dtype))[1]
        error = (squares(image) + squares(problem.damp * dx)) ** 0.5
        return Assessment(r2**0.5, total**0.5, error, dx, v)

    def _in_range(self, r: Array, dtype: np.dtype[Any]) -> Array:
        return self.factor.without_null(scale_rows(self.factor.scale > 0, r).astype(dtype))

    def _step(self, gap: Array, damp: float) -> tuple[Array, Array]:
        y = self.factor.solve(gap)[0]
        if damp:
            y = self.factor.without_null(y)
        return product(self._adjoint, y), damp * y


class ByOrthogonalRows(ByRows):
    """For a wide A that is ill-conditioned in the caller's units, where A^H y would cancel.

    The factor is that of A with unit columns, and only tells which combinations `T` of the rows
    matter. Those are then formed, and orthogonalised in the caller's units.
    """

    def __init__(
        self, factor: GramFactor, rows: Rows, weights: Array, matrix: Matrix, T: Array, damp: float
    ) -> None:
        super().__init__(factor, rows, weights)
        combined = matrix @ T if sparse.issparse(matrix) else product(rows, T)
        self._Q, self._R, order = graded_qr(np.vstack([combined, damp * T]) if damp else combined)
        self._T = T[:, order]

    def _step(self, gap: Array, damp: float) -> tuple[Array, Array]:
        y = solve_triangular(self._R, adjoint(self._T) @ gap, trans="C", check_finite=False)
        step, n = self._Q @ y, len(self.weights)
        return step[:n], step[n:] if damp else np.zeros_like(gap)
