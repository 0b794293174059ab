"""The rule for the damping supposes that x has no preference for the weak directions of A.

Those of a Laplacian or a derivative are the smooth ones, which hold most of any ordinary x. Exact
data then have the spectrum of noise. The sign of such an A is that it shrinks a constant far more
than it does random signs. So does a wavelet, but that is ill posed and does need damping.
"""

import math

import numpy as np

from .._rows.base import Rows
from .._rows.operator import as_piece
from .._support.lazy import cached_property
from .._support.linalg import norm
from .curves import Curves
from .rule import Caveat, Choice

#: A is well posed if fewer than the first share of its rows are spare, or have singular values
#: below the second share of a typical one.
_FEW_WEAK, _WEAK = 0.2, 0.05


class DifferenceGuard:
    def __init__(self, rows: Rows, is_noise_known: bool) -> None:
        self._rows, (m, n) = rows, rows.shape
        self._applies = not is_noise_known and abs(m - n) < _FEW_WEAK * m

    @cached_property
    def _weak(self) -> float:
        """The singular value below which directions are weak. 0 if A takes no differences."""
        matvec, (m, n) = as_piece(self._rows).matvec, self._rows.shape
        signs = np.random.default_rng(0).choice([-1.0, 1.0], n)
        typical = norm(matvec(signs))
        return _WEAK * typical / math.sqrt(m) if 2 * norm(matvec(np.ones(n))) < typical else 0.0

    def checked(self, choice: Choice | None, curves: Curves) -> Choice | None:
        """None if the curves must go further."""
        if not (choice and choice.value and self._applies and self._weak):
            return choice
        filtered = curves.filtered[curves.damps >= self._weak]
        if (filtered < _FEW_WEAK * self._rows.shape[0]).any():
            return Choice(0.0, Caveat.DIFFERENCES)
        return choice if curves.is_whole or curves.damps[-1] < self._weak else None
