"""The policy of ``method="auto"``. It sees the shape, the storage, the options and progress.

1. `ko`, on a tall system, while it is on course to finish within a few sweeps.
2. LSQR, while it is on course to finish within two dozen iterations.
3. `ko` with depth n, briefly, if n is so small that this costs only a few passes.
4. `kocg`, unless it falls behind LSQR, until its residual levels off.
5. LSQR, to the end.

Stages 2 to 4 need the matrix in memory. A small one skips the first stage and gets a longer second,
since changing method would cost more than it saves.
"""

import math
from collections.abc import Iterator

from .._methods.base import Method
from .._methods.krylov.kocg import Kocg
from .._methods.krylov.lsqr import VerifiedLsqr
from .._methods.options import Options
from .._methods.sweeps.method import Sweeps
from .._methods.sweeps.stopping import Meter
from .._methods.system import System
from .staged import Staged, Trial, remaining

TALL = 4  # rows for each column
KO_SWEEPS = 12
LSQR_ITERATIONS = 24
#: Starting a method costs about as much time as reading this many entries of A.
START = 100_000


def auto(system: System, options: Options) -> Method:
    return Staged(system, _plan(system, options))


def suits_ko(system: System) -> bool:
    m, n = system.rows.shape
    if m < TALL * n or system.damp or system.rows.costly:
        return False
    return _passes_in_a_start(system) < 10


def _passes_in_a_start(system: System) -> int:
    """How many passes over A take as long as changing method: none, unless A is small."""
    m, n = system.rows.shape
    return int(START / (m * system.rows.row_entries + n))


def _plan(system: System, options: Options) -> Iterator[Trial]:
    x = system.x0
    chosen = options.in_use - {"rng", "show", "damp"}
    if chosen or suits_ko(system):
        ko = Sweeps("ko", system, options)
        # Options of the row-action methods are honoured for as long as `ko` makes any progress.
        yield Trial(ko) if chosen - {"verify"} else KoTrial(ko)
        if chosen & {"bounds", "callback_every"}:
            return
        if ko.residual < system.b_norm:
            x = ko.solution()
    lsqr = VerifiedLsqr(system, x)
    only_lsqr = system.damp or options.max_steps or system.rows.costly
    if not only_lsqr and system.rows.whole() is not None:
        yield LsqrTrial(lsqr)
        m, n = system.rows.shape
        if m >= 2 * n * n and suits_ko(system):
            # This solves n rows exactly, which is worthless on noisy data.
            deep = Sweeps("ko", system, Options(depth=n))
            yield Trial(deep, steps=3 * max(n, 64), fallback=lsqr)
        kocg = Kocg(system, lsqr.solution(), on_trial=True)
        yield from _race(kocg, lsqr)
        if kocg.best < lsqr.residual / 100:
            lsqr = VerifiedLsqr(system, kocg.solution())
    yield Trial(lsqr)


def _race(kocg: Kocg, lsqr: VerifiedLsqr) -> Iterator[Trial]:
    """`kocg` usually wins, but loses by far where the singular values cluster.

    So until it is clearly ahead, each of its stints is followed by half as much work for LSQR.
    """
    before = lsqr.residual
    for iterations in (4, 32):
        yield (stint := Trial(kocg, iterations))
        if stint.ended or kocg.best > 0.75 * before:
            return
        if kocg.best < lsqr.residual / 10:
            break
        yield Trial(lsqr, lsqr.iterations + 3 * iterations // 2)
        if kocg.best > 2 * lsqr.residual:
            return
        before = kocg.best
    yield Trial(kocg)


class KoTrial(Trial):
    """Judges by the residuals that the steps meet, so a failed trial makes no pass over A."""

    def __init__(self, ko: Sweeps) -> None:
        m, n = ko.system.rows.shape
        # Long enough to judge by, yet short beside a pass, which all the parts would share.
        parts = len(ko.system.rows.partition or [0])
        self._period = max(4 * n, m // (8 * parts), 256)
        super().__init__(ko, steps=self._period)
        self._allowance = KO_SWEEPS * m / self._period
        self._meter, self._before = Meter(m), math.inf
        ko.meters.append(self._meter)

    def passes(self) -> bool:
        self.steps += self._period
        before, self._before = self._before, self._meter.read()
        return remaining(before, self._before, self.method.system.tolerance) <= self._allowance


class LsqrTrial(Trial):
    """Progress towards either test counts, since the system may or may not be consistent."""

    def __init__(self, lsqr: VerifiedLsqr) -> None:
        self._period = max(4, _passes_in_a_start(lsqr.system))
        self._allowance = max(LSQR_ITERATIONS, 2 * self._period)
        super().__init__(lsqr, iterations=self._period)
        self._lsqr, self._before = lsqr, (lsqr.system.b_norm, 1.0)

    def passes(self) -> bool:
        lsqr, before = self._lsqr, self._before
        self._before = after = lsqr.residual, lsqr.gradient()
        periods = map(remaining, before, after, (lsqr.system.tolerance, lsqr.system.rtol))
        # Without rounding, LSQR would need at most min(m, n) iterations.
        at_most = 1.5 * min(lsqr.system.rows.shape) - lsqr.iterations
        needed = min(min(periods) * self._period, at_most if at_most > 0 else math.inf)
        self._period = min(2 * self._period, self._allowance // 2)
        self.iterations += self._period
        return needed <= self._allowance
