"""What ``quantile`` does in `solve`: sweeps for a first x, then least squares on the sound rows.

Sweeps can settle on an x at which a whole group of sound rows looks wrong. So a few rounds of least
squares with Huber's weights come between. They leave no row out, and their problem is convex.
"""

import dataclasses
from collections.abc import Callable

import numpy as np

from .._linalg import norm
from .._methods.base import Doubt, Findings, Method
from .._methods.options import Options
from .._methods.outliers import deviations, repair, smallest, sound_limit
from .._methods.plan import Planned, Work
from .._methods.sweeps.quantile import QuantileSweeps
from .._preconditioners import costs
from .._result import SUCCESSES, Status
from .._rows.derived import VANISH, weighted
from .._rows.local import over
from .._rows.scaled import shift
from .._system import System
from .._typing import Array
from .ko import KoTrial
from .table import Known, Table

#: The most rounds of weighting, and of taking rows back.
_ROUNDS = 30
#: A factor tells whether the kept rows determine x, which is worth so many passes.
_RANK_PASSES = 100


class Trimmed(Planned):
    """``method_for(name, system, known=...)`` makes the method for a system of the kept rows."""

    def __init__(
        self, system: System, options: Options, known: Known, method_for: Callable[..., Method]
    ) -> None:
        super().__init__(system)
        assert options.quantile is not None
        self._options, self._quantile = options, options.quantile
        self._known, self._method_for = known, method_for
        self._is_kept, self._doubt = np.ones(system.rows.shape[0], bool), Doubt.NONE

    def plan(self) -> Work[Status]:
        options = dataclasses.replace(self._options, damp=0.0)
        sweeps = QuantileSweeps("rko", dataclasses.replace(self.system, damp=0.0), options)
        yield from self.run(sweeps if options.for_sweeps - {"bounds"} else KoTrial(sweeps))
        r = self._residual(sweeps.solution())
        for _ in range(_ROUNDS):
            yield from self.run(self._weighted(self._huber(r)))
            before, r = r, self._residual(self.solution())
            if not self._may_change_sides(r, abs(r - before)):
                break
        self._is_kept = self._is_sound(self._repaired(r))
        for done in range(1, _ROUNDS + 1):
            status = yield from self.run(self._weighted(np.where(self._is_kept, 0, VANISH)))
            if status not in SUCCESSES or self._is_settled(done == _ROUNDS):
                break
        has_failed = self._doubt in (Doubt.UNDETERMINED, Doubt.TOO_MANY)
        return Status.STALLED if status in SUCCESSES and has_failed else Status(status)

    def accepts(self) -> bool:
        return False  # a round's success is not yet one of the whole

    def _huber(self, r: Array) -> Array:
        """The exponents of two that come nearest to the square roots of Huber's weights."""
        typical = smallest(abs(r), min(0.5, 0.8 * self._quantile))
        level = max(typical, self._limits(0 * r).min(), 1e-300)
        exponents = (np.log2(level) - np.log2(np.maximum(abs(r), level, dtype=float))) / 2
        return exponents.round().astype(int)

    def _may_change_sides(self, r: Array, moves: Array) -> bool:
        """Whether more rounds that move the residuals so far could make a row sound, or not."""
        most = self._limits(r)
        if (moves <= np.maximum(most / 2, abs(r) / 8)).all():
            return False
        wrong = abs(r[abs(r) > most])
        return not len(wrong) or moves.max() > wrong.min() / 100

    def _residual(self, x: Array) -> Array:
        self._fit = over(self.system.rows).multiply(x)
        return self.system.b - self._fit

    def _limits(self, r: Array) -> Array:
        """No residual is gross if it is what rounding, or the tolerance, leaves of the fit."""
        system, (m, n) = self.system, self.system.rows.shape
        # A fit to few rows leaves them smaller residuals than the noise.
        inflation = 1 / np.sqrt(max(1 - n / (self._quantile * m), 0.25))
        floor = max(min(system.rtol, 1e-9), 32 * system.eps)
        typical = smallest(abs(self._fit), 0.5)
        return np.maximum(
            inflation * sound_limit(abs(r), self._quantile), floor * (abs(self._fit) + typical)
        )

    def _is_sound(self, r: Array) -> Array:
        return abs(r) <= self._limits(r)

    def _repaired(self, r: Array) -> Array:
        found = repair(self.system.rows, r, self._limits(r))
        self._is_undetermined = bool(found.undetermined)
        if found.lone:
            self._doubt = Doubt.LONE_ROW
        return r - over(self.system.rows).multiply(found.change) if found.change.any() else r

    def _weighted(self, exponents: Array) -> Method:
        """For the rows times two to these powers."""
        system = self.system
        rows = weighted(system.unscaled_rows, exponents + system.a_exponent)
        b = shift(system.b, exponents)
        tolerance = max(system.tolerance, system.rtol * norm(b))
        kept, known = system.with_rows(rows, b, tolerance=tolerance), Known()
        allowed = _RANK_PASSES * (costs.iteration_time(rows) + costs.START)
        is_cheap = kept.bounds is None and Table(kept, known).factor_time() <= allowed
        return self._method_for("factored" if is_cheap else "auto", kept, known=known)

    def _is_settled(self, is_last: bool) -> bool:
        """Whether the rows that were kept are the sound ones for their own solution."""
        method, (m, n) = self.stage, self.system.rows.shape
        r = self._residual(method.solution())
        is_sound = self._is_sound(self._repaired(r))
        # Noise has no sharp edge, and one row more or less on it changes nothing.
        changes = abs(r[is_sound != self._is_kept]) / self._limits(r)[is_sound != self._is_kept]
        if not is_last and (len(changes) > m / 1000 or (abs(changes - 1) > 0.2).any()):
            self._is_kept = is_sound
            return False
        rank, kept = method.findings().rank, int(self._is_kept.sum())
        lost_rank = kept < m and rank is not None and rank < min(m, n) and rank < self._whole_rank()
        # The best quarter of the rows may show that the noise is far less than the median suggests.
        best = min(max(0.25, 2 * n / m), self._quantile)
        usual = deviations(self._quantile) / deviations(best) * smallest(abs(r[r != 0]), best)
        tight = np.maximum(3 * usual, self._limits(0 * r))
        if self._is_undetermined or lost_rank or m > kept <= (rank or n):
            self._doubt = Doubt.UNDETERMINED
        elif min(kept, (abs(r) <= tight).sum()) < self._quantile * m - 1 - m / 200:
            self._doubt = Doubt.TOO_MANY
        return True

    def _whole_rank(self) -> int:
        factor = Table(self.system, self._known).factorise()
        return (factor and factor.rank) or 0

    def findings(self) -> Findings:
        found = super().findings()
        if found.outliers is not None:  # the solve was ended during the sweeps
            return found
        return found._replace(outliers=np.flatnonzero(~self._is_kept), doubt=self._doubt)
