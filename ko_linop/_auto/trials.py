"""When `ko` and LSQR are given up."""

import math
from collections.abc import Callable

from .._methods.krylov.verified import VerifiedLsqr
from .._methods.sweeps.method import Sweeps
from .._methods.sweeps.stopping import Meter
from .._methods.system import System
from .staged import Trial, remaining

#: Projections can win with this many rows for each column, if they finish in this many sweeps.
TALL, KO_SWEEPS = 4, 12
#: With fewer entries than this, LSQR is done before another method has started.
_FEW_ENTRIES = 10_000


def suits_ko(system: System) -> bool:
    rows, (m, n) = system.rows, system.rows.shape
    if m < TALL * n or system.damp or rows.costly:
        return False
    return m * rows.row_entries + n > _FEW_ENTRIES


class KoTrial(Trial):
    """Judges by the residuals that the steps meet, so a failed trial makes no pass over A."""

    def __init__(self, ko: Sweeps, sweeps: float = KO_SWEEPS) -> None:
        m, n = ko.system.rows.shape
        # Long enough to judge by, yet short beside a pass, which all the parts would share.
        parts = len(ko.system.rows.partition or [0])
        self._period = max(4 * n, int(m * sweeps / KO_SWEEPS) // (8 * parts), 256)
        super().__init__(ko, steps=self._period)
        self._allowance = sweeps * m / self._period
        self._ko, self._meter, self._before = ko, Meter(m), math.inf
        ko.meters.append(self._meter)

    def passes(self) -> bool:
        self.steps += self._period
        before, self._before = self._before, self._meter.read()
        return remaining(before, self._before, self.method.system.tolerance) <= self._allowance

    def accepts(self) -> bool:
        """Whether the residual is still falling.

        If it has levelled off at noise below the tolerance, x fits the last few rows and not all.
        """
        ko, system = self._ko, self._ko.system
        (m, n), residual, steps = system.rows.shape, ko.residual, ko.steps
        rounding = min(1024 * system.eps, 2e-6) * system.b_norm
        if residual <= rounding or not steps:
            return True
        # Ask for half the fall, in logarithms, that two stretches would give at the rate so far.
        stretch = max(n, 64, steps // 24)
        fall = min(max((residual / (system.b_norm or 1)) ** (stretch / steps), 1 / 30), 1 / 2)
        for count, estimate in enumerate(ko.look_ahead(stretch, 12)):
            if count == 0 and steps < m and estimate < residual / 100:
                return False  # the residual is in rows that the steps have not met
            if estimate <= max(fall * residual, rounding):
                return True
        return False


class LsqrTrial(Trial):
    """Lasts while LSQR is on course to finish in fewer iterations than `budget` returns.

    It never lasts longer than that, so a wrong forecast loses at most a factor of two. Progress
    towards either test counts, since the system may or may not be consistent.
    """

    def __init__(self, lsqr: VerifiedLsqr, budget: Callable[[], float], least: int) -> None:
        super().__init__(lsqr, iterations=max(2, least // 2))
        self._lsqr, self._budget, self._least = lsqr, budget, least
        self._before: tuple[float, float] | None = None
        self._period = 0

    def passes(self) -> bool:
        lsqr, before, budget = self._lsqr, self._before, self._budget()
        self._before = after = lsqr.residual, lsqr.relative_error()
        needed = 0.0
        if before is not None:
            goals = lsqr.system.tolerance, lsqr.system.rtol
            needed = min(map(remaining, before, after, goals)) * self._period
        self._period = lsqr.iterations
        self.iterations += self._period
        return lsqr.iterations < self._least or max(needed, lsqr.iterations) <= budget
