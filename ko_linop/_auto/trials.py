"""When each stage of ``method="auto"`` is given up, and whether its result is kept."""

import math

import numpy as np

from .._linalg import column_squares
from .._methods.krylov.kocg import Kocg
from .._methods.krylov.scaling import column_weights
from .._methods.krylov.survey import survey
from .._methods.krylov.verified import VerifiedLsqr
from .._methods.sweeps.method import Sweeps
from .._methods.sweeps.stopping import ResidualEstimator
from .._methods.system import System
from .._result import Status
from .._rows.base import Rows
from .._rows.local import over
from . import costs, limits
from .factoring import can_factor, outlasts, stops_at_noise
from .staged import Trial, remaining


def suits_ko(system: System) -> bool:
    rows, (m, n) = system.rows, system.rows.shape
    if m < limits.TALL * n or system.damp or rows.matrix_free:
        return False
    return m * rows.row_entries + n > limits.FEW_ENTRIES


def ko_can_win(system: System, factor_time: float) -> bool:
    """Whether a trial is worth its steps, and its compiling.

    A step removes of an unknown's error about that entry's share of the row's squared norm.
    """
    rows = system.rows
    if factor_time <= limits.SMALL or system.is_noisy or not suits_ko(system):
        return False
    if rows.is_sparse:
        return not _has_rare_column(system)
    # The oblique step cancels the largest column, and an empty one may fill up in later rows.
    squares = np.sort(column_squares(rows.head[0]))[:-1]
    squares = squares[squares > 0]
    steps = _sweeps_allowed(rows, factor_time) * rows.shape[0]
    return not len(squares) or limits.E_FOLDS * float(squares.sum()) <= steps * float(squares[0])


def _sweeps_allowed(rows: Rows, factor_time: float) -> float:
    return min(factor_time / (rows.shape[0] * costs.step_time(rows)), limits.KO_SWEEPS)


def _has_rare_column(system: System) -> bool:
    """One with fewer entries than a row has, and so less than one e-fold in a sweep."""
    rows, n = system.rows, system.rows.shape[1]
    if (block := rows.resident) is None:
        return False
    if "rare" not in system.cache:
        columns = block[1][: block[3][-1]].view(f"i{block[1].itemsize}")
        counts, step = np.zeros(n, np.intp), max(2**16, 4 * n)
        for start in range(0, len(columns), step):
            counts += np.bincount(columns[start : start + step], minlength=n)
            if counts.min() >= rows.row_entries:
                break
        system.cache["rare"] = bool(((counts > 0) & (counts < rows.row_entries)).any())
    return bool(system.cache["rare"])


def rounding_level(eps: float) -> float:
    """The relative residual below which projections have nothing left to gain."""
    return min(1024 * eps, 2e-6)


class KoTrial(Trial):
    """Judges by the residuals that the steps meet, so a failed trial makes no pass over A."""

    def __init__(self, ko: Sweeps, factor_time: float = math.inf) -> None:
        rows, (m, n) = ko.system.rows, ko.system.rows.shape
        sweeps = _sweeps_allowed(rows, factor_time)
        # Long enough to judge by, yet short beside a pass, which all the parts would share.
        parts = len(over(rows).sections or [0])
        self._period = max(4 * n, int(m * sweeps / limits.KO_SWEEPS) // (8 * parts), 256)
        super().__init__(ko, steps=self._period)
        self._allowance = sweeps * m / self._period
        self._ko, self._estimator, self._before = ko, ResidualEstimator(m), math.inf
        ko.estimators.append(self._estimator)

    def passes(self) -> bool:
        self.steps += self._period
        before, self._before = self._before, self._estimator.read()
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
    """Lasts while LSQR is forecast to finish before a factor would."""

    def __init__(self, lsqr: VerifiedLsqr, system: System, factor_time: float) -> None:
        # An earlier review could not end the trial, or would cost more than the iterations.
        wait = max(factor_time / (2 * limits.FORECAST_REACH), costs.START)
        first = min(max(wait / costs.iteration_time(lsqr.system.rows), 2), limits.FIRST_REVIEW)
        super().__init__(lsqr, iterations=max(int(first), 2 * lsqr.iterations))
        self._lsqr, self._system = lsqr, system
        self._history: list[tuple[float, float]] = []

    def passes(self) -> bool:
        lsqr, system, done = self._lsqr, self._system, self._lsqr.iterations
        self._history.append((lsqr.residual, lsqr.steady_error()))
        self.iterations *= 2
        if stops_at_noise(system) and done < limits.REGULARISING_ITERATIONS:
            return True
        if system.rows.matrix_free:  # its products are too uncertain a cost to act on a forecast
            return outlasts(system, self.iterations)
        # However hopeful the forecast, it gets little longer than the factor would take.
        forecast = min(self._needed(), limits.FORECAST_REACH * done)
        is_slow = done >= limits.MANY_ITERATIONS
        return outlasts(system, done + forecast if is_slow else max(0.75 * done, forecast))

    def accepts(self) -> bool:
        """A factor that was made to check the result may as well improve it."""
        return not (self.ended is Status.LEAST_SQUARES and self._lsqr.findings().computed)

    def _needed(self) -> float:
        """Progress towards either test counts, since the system may or may not be consistent."""
        system, done = self._lsqr.system, self._lsqr.iterations
        goals = system.tolerance, system.rtol
        needed = (min(map(_forecast, zip(*self._history, strict=True), goals)) - 1) * done
        needed /= limits.FORECAST_BIAS
        # Without rounding, LSQR would need at most min(m, n) iterations. A forecast far beyond that
        # means a condition number at which it needs many more.
        at_most = min(system.rows.shape) - done
        return min(needed, max(at_most, needed / limits.FORECAST_REACH)) if at_most > 0 else needed


class UnitRowsTrial(LsqrTrial):
    """LSQR on rows of about unit norm, whose result is a start for the system itself."""

    def passes(self) -> bool:
        return super().passes() or not can_factor(self._system)

    def accepts(self) -> bool:
        return False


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
        system = self.method.system
        if system.damp < limits.FIRM * column_weights(system).max():
            self.dependent = survey(system, self.method.iterations).dependent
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
