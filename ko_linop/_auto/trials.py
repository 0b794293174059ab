"""When `ko` and LSQR are given up."""

import math
from collections.abc import Callable

import numpy as np

from .._methods.krylov.kocg import Kocg
from .._methods.krylov.scaling import dependent_columns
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


def rounding_level(eps: float) -> float:
    """The relative residual below which projections have nothing left to gain."""
    return min(1024 * eps, 2e-6)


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
        rounding = rounding_level(system.eps) * system.b_norm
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
    """Lasts while `is_worth_waiting` for the iterations that LSQR is forecast to need.

    Progress towards either test counts, since the system may or may not be consistent.
    """

    def __init__(
        self, lsqr: VerifiedLsqr, first: int, is_worth_waiting: Callable[[float], bool]
    ) -> None:
        super().__init__(lsqr, iterations=first)
        self._lsqr, self._is_worth_waiting = lsqr, is_worth_waiting
        self._history: list[tuple[float, float]] = []

    def passes(self) -> bool:
        lsqr = self._lsqr
        self._history.append((lsqr.residual, lsqr.relative_error()))
        goals = lsqr.system.tolerance, lsqr.system.rtol
        growth = min(map(_forecast, zip(*self._history, strict=True), goals))
        self.iterations *= 2
        # Without rounding, LSQR would need at most min(m, n) iterations.
        at_most = min(lsqr.system.rows.shape) - lsqr.iterations
        forecast = min((growth - 1) * lsqr.iterations, at_most if at_most > 0 else math.inf)
        return self._is_worth_waiting(forecast)


def _forecast(errors: tuple[float, ...], goal: float) -> float:
    """By what factor the iterations must grow to reach `goal`, from the error at each doubling.

    The fall in its logarithm doubles with the iterations if convergence is linear. Until LSQR has
    reached the least singular value, it grows far more slowly.
    """
    if len(errors) < 2:
        return 1.0
    periods = remaining(errors[-2], errors[-1], goal)
    if periods in (0, math.inf):
        return 1 + periods
    rate = 2.0
    if len(errors) > 2 and errors[-3] > errors[-2]:
        rate = math.log(errors[-2] / errors[-1]) / math.log(errors[-3] / errors[-2])
        rate = min(1.2 * max(rate, 1), 2)
    return float((1 + periods * (rate - 1) / rate) ** (1 / math.log2(rate)))


class ScaledTrial(Trial):
    """LSQR on unit columns, whose result is kept only if they prove to be independent."""

    def __init__(self, lsqr: VerifiedLsqr) -> None:
        super().__init__(lsqr)
        self.dependent = np.zeros(0, bool)

    def accepts(self) -> bool:
        self.dependent = dependent_columns(self.method.system, 64 + 4 * self.method.iterations)
        return not self.dependent.any()


class KocgTrial(Trial):
    """Lasts while each doubling of the iterations halves the residual."""

    def __init__(self, kocg: Kocg) -> None:
        super().__init__(kocg, iterations=8)
        self._kocg, self._before = kocg, math.inf

    def passes(self) -> bool:
        before, self._before = self._before, self._kocg.best
        self.iterations *= 2
        return self._before < before / 2
