"""Recognising an iteration that is fitting noise."""

from ..._linalg import norm
from ..._typing import Array


class NoiseFitting:
    """Compares LSQR's progress over successive doublings of the iteration count.

    Iteration k reaches singular values of about 1 / k. Where b holds only noise along those, each
    doubling moves x twice as far as the last, for a small gain in the fit that does not grow. On a
    slow but well-posed system the moves shrink, or the gains are large or growing.
    """

    def __init__(self) -> None:
        #: The iteration at which `record` is next due.
        self.due = 64
        self._x: Array | None = None
        self._squares = self._move = self._gain = 0.0
        self._streak = 0

    def record(self, x: Array, residual: float) -> bool:
        """Whether the last two doublings fitted noise. `x` is for A with unit columns."""
        if self._x is not None:
            move, gain = norm(x - self._x), self._squares - residual**2
            suspect = move > 1.5 * self._move and gain < min(1.25 * self._gain, self._squares / 8)
            self._streak = self._streak + 1 if suspect else 0
            self._move, self._gain = move, gain
        self._x, self._squares = x, residual**2
        self.due *= 2
        return self._streak >= 2
