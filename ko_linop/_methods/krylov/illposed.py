"""Recognising an iteration that is fitting noise."""

from ..._linalg import norm
from ..._typing import Array


class NoiseFitting:
    """Compares LSQR's progress over successive doublings of the iteration count.

    Iteration k reaches singular values of about 1 / k. Where b holds only noise along those, each
    doubling moves x twice as far as the last, for little gain in the fit. On a slow but well-posed
    system the moves shrink, or the residual falls quickly, or b is still to be fitted and the gains
    are growing.
    """

    def __init__(self, b_norm: float) -> None:
        #: The iteration at which `record` is next due.
        self.due = 32
        self._b_norm = b_norm
        self._x: Array | None = None
        self._moves: list[float] = []
        self._squares: list[float] = []

    def record(self, x: Array, residual: float) -> bool:
        """Whether the last two doublings fitted noise. `x` is for A with unit columns."""
        moves, squares = self._moves, self._squares
        if self._x is not None:
            moves.append(norm(x - self._x))
        self._x, self.due = x, 2 * self.due
        squares.append(residual**2)
        if len(moves) < 3 or moves[-1] < 2.5 * moves[-3]:
            return False
        if residual < self._b_norm / 10:
            return squares[-1] > squares[-3] / 2
        gain, earlier = squares[-2] - squares[-1], squares[-4] - squares[-3]
        return gain < min(1.5 * earlier, squares[-2] / 8)
