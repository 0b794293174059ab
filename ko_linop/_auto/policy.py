"""The rule of ``method="auto"``: run the method that is cheapest, for as long as it is on course.

1. `ko`, on a tall system, while it is on course to beat a factor.
2. LSQR, while it is on course to beat a factor. A wide system first has its rows scaled.
3. The factor. If none fits in memory: LSQR on scaled columns, or `kocg` on a square system.

`bounded` and `trimmed` have the rules for ``bounds`` and ``quantile``.
"""

from collections.abc import Generator, Iterator
from functools import partial

from .._methods.base import Method
from .._methods.factored.method import Factored, factoriser_of
from .._methods.krylov.kocg import Kocg
from .._methods.krylov.scaling import column_weights, safe_scale, with_unit_rows
from .._methods.krylov.verified import VerifiedLsqr
from .._methods.options import Options
from .._methods.sweeps.method import Sweeps
from .._methods.system import System
from . import costs, limits
from .bounded import bounded
from .factoring import can_factor, checked_lsqr, goes_to_factor, is_small, stops_at_noise
from .staged import Staged, Trial
from .trials import (
    KocgTrial,
    KoTrial,
    LsqrTrial,
    ScaledTrial,
    UnitRowsTrial,
    ko_can_win,
)
from .trimmed import Trimmed


def auto(system: System, options: Options) -> Method:
    if options.quantile is not None:
        return Trimmed(system, options, partial(auto, options=Options(bounds=options.bounds)))
    if options.for_sweeps == {"bounds"}:
        return bounded(system)
    time = costs.factor_time(system)
    if is_small(system, time) and not options.for_sweeps:
        return Factored(system)
    return Staged(system, _stages(system, options, time))


def _stages(system: System, options: Options, factor_time: float) -> Iterator[Trial]:
    x, asked = system.x0, options.for_sweeps
    if asked or ko_can_win(system, factor_time):
        ko = Sweeps("ko", system, options)
        # The options of sweeps are honoured for as long as `ko` makes any progress.
        yield Trial(ko) if asked - {"verify"} else KoTrial(ko, factor_time)
        if asked & {"bounds", "callback_every"}:
            return
        x = ko.solution() if ko.residual < system.b_norm else x
    if not (goes_to_factor(system, factor_time) and can_factor(system)):
        lsqr = checked_lsqr(system, x)
        if _may_scale_rows(system, factor_time):
            lsqr = yield from _with_unit_rows(system, lsqr, factor_time)
        yield (trial := LsqrTrial(lsqr, system, factor_time))
        if lsqr.findings().ill_posed:
            return
        if not can_factor(system):
            yield from () if trial.ended else _without_factor(system, lsqr)
            return
    yield Trial(Factored(system))


def _may_scale_rows(system: System, factor_time: float) -> bool:
    rows, (m, n) = system.rows, system.rows.shape
    if m >= n or system.damp or rows.matrix_free or stops_at_noise(system) or system.width > 1:
        return False
    return factor_time > limits.QUICK_ITERATIONS * (costs.iteration_time(rows) + costs.START)


def _with_unit_rows(
    system: System, lsqr: VerifiedLsqr, factor_time: float
) -> Generator[Trial, None, VerifiedLsqr]:
    """Scaling the rows of a consistent system changes neither its solutions nor the nearest one."""
    yield (trial := Trial(lsqr, limits.QUICK_ITERATIONS))
    scaled = None if trial.ended else with_unit_rows(system, limits.UNEVEN_ROWS)
    if scaled is not None:
        lsqr = VerifiedLsqr(scaled, lsqr.solution(), affordable=None)
        yield UnitRowsTrial(lsqr, system, factor_time)
    return checked_lsqr(system, lsqr.solution()) if scaled or trial.ended else lsqr


def _without_factor(system: System, lsqr: VerifiedLsqr) -> Iterator[Trial]:
    rows, (m, n) = system.rows, system.rows.shape
    # Stopping early regularises only in the caller's units, and a wide A always has a null space.
    may_scale = m >= n and not (stops_at_noise(system) or factoriser_of(system).result)
    if may_scale and (weights := column_weights(system)).max() > limits.UNEVEN * weights.min():
        yield (trial := ScaledTrial(checked_lsqr(system, system.x0, 1 / weights)))
        if trial.dependent.any():
            yield Trial(checked_lsqr(system, system.x0, safe_scale(system, trial.dependent)))
            return
    elif m == n and not (system.damp or rows.matrix_free) and rows.whole() is not None:
        yield KocgTrial(Kocg(system, lsqr.solution(), on_trial=True))
    yield Trial(lsqr)
