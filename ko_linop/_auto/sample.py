"""Many consistent right-hand sides at once, from one factor of a few of the rows.

This is a projection onto all those rows together. For one right-hand side `ko` is quicker.
"""

import numpy as np

from .._linalg import double
from .._methods.base import Method
from .._preconditioners.base import Factor
from .._preconditioners.dense import DenseRung
from .._result import Status
from .._rows.derived import held
from .._rows.normal import residual_norms
from .._system import System
from .._typing import Array
from .ko import rounding_level

#: The sample has this many rows for each column, and is at most this share of the rows.
_ROWS, _SHARE = 2, 1 / 8


def _size(system: System) -> int:
    return _ROWS * len(system.x0) + 32


def suits_sample(system: System) -> bool:
    rows = system.rows
    if rows.matrix_free or system.damp or _size(system) > _SHARE * len(system.b):
        return False
    # The factor takes about as long as a few passes for n / 128 right-hand sides.
    return not rows.is_sparse and len(system.x0) <= 128 * system.width


class FromSample(Method):
    """Succeeds only at the level of rounding, since any noise should be averaged over all rows."""

    name = "factored"

    def begin(self) -> Status:
        system, rung, chosen = self.system, DenseRung(), np.arange(_size(self.system))
        if system.rows.in_memory() is not None:
            chosen = np.sort(np.random.default_rng(0).choice(len(system.b), len(chosen), False))
        matrix = system.rows.read(chosen).copy()
        sample = system.with_rows(held(matrix, system.rows), system.b[chosen])
        self._x, level = system.x0, rounding_level(system.eps)
        if not np.isfinite(matrix.sum()):
            return Status.STALLED  # the error should name the row of A, not of the sample
        found, factor = rung.advance(sample), rung.result
        if not (found and isinstance(factor, Factor) and factor.rank == len(self._x)):
            return Status.STALLED
        x = self._x + found.dx
        x += factor.assess(sample, x, None).dx
        if not (residual_norms(sample.rows, sample.b, x) <= level * sample.b_norm).all():
            return Status.STALLED
        self._x = x.astype(system.b.dtype)
        self.residual = residual_norms(system.rows, system.data_b, self._x.astype(double(x.dtype)))
        if not (self.residual <= np.minimum(level * system.b_norm, system.tolerance)).all():
            return Status.STALLED
        self.iterations = 1
        return Status.CONVERGED

    def advance(self, iterations: int, steps: int) -> None:
        raise NotImplementedError("begin has always ended it")

    def check(self) -> None:
        return None

    def solution(self) -> Array:
        return self._x
