"""The policy of ``method="auto"``.

1. `ko`, on a tall system, while it is on course to beat a factor.
2. LSQR, while it is on course to beat a factor.
3. The factor.
"""

import math
from collections.abc import Iterator
from functools import partial

from .._methods.base import Method
from .._methods.factored.method import Factored
from .._methods.krylov.verified import VerifiedLsqr
from .._methods.options import Options
from .._methods.sweeps.method import Sweeps
from .._methods.system import System
from .._typing import Array
from . import costs
from .staged import Staged, Trial
from .trials import KO_SWEEPS, KoTrial, LsqrTrial, suits_ko

#: A factor that takes no longer than this is not worth trying anything else for, or compiling.
SMALL = 3 * costs.START
#: LSQR, with its checks, seldom needs fewer passes than this.
FEWEST_ITERATIONS = 12
#: LSQR gets at least this many iterations where stopping it early regularises x.
REGULARISING_ITERATIONS = 512


def auto(system: System, options: Options) -> Method:
    if not options.for_sweeps and goes_to_factor(system) and not _tries_ko(system):
        return Factored(system)
    return Staged(system, _plan(system, options))


def checked_lsqr(system: System, start: Array) -> VerifiedLsqr:
    return VerifiedLsqr(system, start, partial(costs.affordable_factorisation, system))


def _stops_at_noise(system: System) -> bool:
    return system.b_norm > 0 and system.tolerance > system.rtol * system.b_norm


def goes_to_factor(system: System) -> bool:
    """Whether LSQR cannot hope to be quicker."""
    limit = max(SMALL, FEWEST_ITERATIONS * costs.iteration_time(system.rows))
    return costs.factor_time(system) <= limit and not _stops_at_noise(system)


def _tries_ko(system: System) -> bool:
    return suits_ko(system) and costs.factor_time(system) > SMALL


def _plan(system: System, options: Options) -> Iterator[Trial]:
    rows, x, chosen = system.rows, system.x0, options.for_sweeps
    if chosen or _tries_ko(system):
        ko = Sweeps("ko", system, options)
        if chosen - {"verify"}:  # these are honoured for as long as `ko` makes any progress
            yield Trial(ko)
        else:
            sweeps = costs.factor_time(system) / (rows.shape[0] * costs.step_time(rows))
            yield KoTrial(ko, min(sweeps, KO_SWEEPS))
        if chosen & {"bounds", "callback_every"}:
            return
        if ko.residual < system.b_norm:
            x = ko.solution()
    if not goes_to_factor(system):
        lsqr = checked_lsqr(system, x)
        if costs.factor_time(system) == math.inf:
            yield Trial(lsqr)
            return

        def budget() -> float:
            return costs.factor_time(system) / costs.iteration_time(rows)

        least = max(FEWEST_ITERATIONS // 3, int(budget() / 8))
        if rows.costly:  # the forecast of a probe is too rough to cut this short
            least = int(budget())
        if _stops_at_noise(system):
            least = max(least, REGULARISING_ITERATIONS)
        yield LsqrTrial(lsqr, budget, least)
        if lsqr.findings().ill_posed:
            return
    yield Trial(Factored(system))
