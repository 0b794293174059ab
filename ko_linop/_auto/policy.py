"""The policy of ``method="auto"``: the cheapest method that is on course to finish.

1. `ko`, on a tall system, while it is on course to beat a factor.
2. LSQR, while it is on course to beat a factor.
3. The factor. If none fits in memory, LSQR on scaled columns, or `kocg` on a square system.
"""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from .._methods.base import Method
from .._methods.bounded.faces import Compressed, Projected
from .._methods.bounded.method import Bounded
from .._methods.factored.build import TINY, dense_bytes
from .._methods.factored.method import Factored, factoriser_of, unshared_problem
from .._methods.krylov.kocg import Kocg
from .._methods.krylov.scaling import column_weights, safe_scale
from .._methods.krylov.verified import VerifiedLsqr
from .._methods.options import Options
from .._methods.sweeps.method import Sweeps
from .._methods.system import System
from .._rows.blocks import is_sparse
from .._typing import Array
from . import costs
from .staged import Staged, Trial
from .trials import KO_SWEEPS, KocgTrial, KoTrial, LsqrTrial, ScaledTrial, suits_ko
from .trimmed import Trimmed

#: A factor that takes no longer than this is not worth trying anything else for, or compiling.
SMALL = 3 * costs.START
#: LSQR, with its checks, seldom needs fewer passes than this.
FEWEST_ITERATIONS = 12
#: Half a forecast is believed, up to this many times the iterations that it rests on.
FORECAST_REACH = 12
#: Without a factor, something else is tried if LSQR is forecast to need more iterations than this.
MANY_ITERATIONS = 256
#: Scaling the columns is tried if their norms differ by more than this factor.
UNEVEN = 16
#: SciPy's dense solvers take about a second for so many columns, with one bound each or with two.
NNLS_COLUMNS, BVLS_COLUMNS = 1000, 200
#: LSQR gets at least this many iterations where stopping it early regularises x.
REGULARISING_ITERATIONS = 512


def auto(system: System, options: Options) -> Method:
    if options.quantile is not None:
        return Trimmed(system, options, partial(auto, options=Options(bounds=options.bounds)))
    if options.for_sweeps == {"bounds"}:
        return _bounded(system)
    time = costs.factor_time(system)
    if _is_small(system, time) and not (options.for_sweeps or _stops_at_noise(system)):
        return Factored(system)
    return Staged(system, _plan(system, options, time))


def _bounded(system: System) -> Method:
    """SciPy's solvers on a dense factor if the columns are few, and a projected method if not."""
    rows, n = system.rows, system.rows.shape[1]
    assert system.bounds is not None
    is_one_sided = (np.isfinite(system.bounds[0]) != np.isfinite(system.bounds[1])).all()
    is_dense = not (rows.costly or is_sparse(rows.head[0]))
    most = NNLS_COLUMNS if is_one_sided and is_dense else BVLS_COLUMNS
    if n <= most and dense_bytes(n, rows.dtype) <= rows.memory:
        key = "compressed", system.a_exponent, system.b.dtype.char in "fF"
        if key not in system.cache:
            system.cache[key] = Compressed(system)
        return Bounded(system, system.cache[key])

    def worth_factoring(passes: int) -> bool:
        time = costs.factor_time(system)
        return not rows.partition and time <= max(passes, FEWEST_ITERATIONS) * costs.iteration_time(
            rows
        )

    return Bounded(system, Projected(system, column_weights(system), worth_factoring))


def checked_lsqr(system: System, start: Array, scale: Array | None = None) -> VerifiedLsqr:
    return VerifiedLsqr(system, start, partial(costs.affordable_factorisation, system), scale)


def _stops_at_noise(system: System) -> bool:
    return system.b_norm > 0 and system.tolerance > system.rtol * system.b_norm


def _is_small(system: System, time: float) -> bool:
    """Whether a factor that takes this `time` is done before anything else has been compiled."""
    rows = system.rows
    if time > SMALL or factoriser_of(system).result:
        return False
    return math.prod(rows.shape) <= TINY or rows.costly or not is_sparse(rows.in_memory())


def goes_to_factor(system: System, time: float) -> bool:
    """Whether LSQR cannot hope to beat a factor that takes this `time`."""
    is_quick = time <= FEWEST_ITERATIONS * costs.iteration_time(system.rows)
    is_ready = factoriser_of(system).result and time < math.inf
    return bool(is_quick or is_ready or _is_small(system, time)) and not _stops_at_noise(system)


def _plan(system: System, options: Options, time: float) -> Iterator[Trial]:
    rows, x, chosen = system.rows, system.x0, options.for_sweeps
    if chosen or (time > SMALL and suits_ko(system)):
        ko = Sweeps("ko", system, options)
        if chosen - {"verify"}:  # these are honoured for as long as `ko` makes any progress
            yield Trial(ko)
        else:
            sweeps = time / (rows.shape[0] * costs.step_time(rows))
            yield KoTrial(ko, min(sweeps, KO_SWEEPS))
        if chosen & {"bounds", "callback_every"}:
            return
        if ko.residual < system.b_norm:
            x = ko.solution()
    if not (goes_to_factor(system, time) and _can_factor(system)):
        lsqr = checked_lsqr(system, x)
        # An earlier review could not end the trial, or would cost more than the iterations.
        first = max(time / (2 * FORECAST_REACH), costs.START) / costs.iteration_time(rows)
        yield (
            trial := LsqrTrial(
                lsqr, int(min(max(first, 2), 32)), partial(_is_worth_waiting, system, lsqr)
            )
        )
        if lsqr.findings().ill_posed:
            return
        if not _can_factor(system):
            if not trial.ended:
                yield from _without_factor(system, lsqr)
            return
    yield Trial(Factored(system))


def _without_factor(system: System, lsqr: VerifiedLsqr) -> Iterator[Trial]:
    rows, (m, n), weights = system.rows, system.rows.shape, column_weights(system)
    # Stopping early regularises only in the caller's units, and a wide A always has a null space.
    may_scale = m >= n and not _stops_at_noise(system) and factoriser_of(system).result is None
    if may_scale and weights.max() > UNEVEN * weights.min():
        yield (trial := ScaledTrial(checked_lsqr(system, system.x0, 1 / weights)))
        if trial.dependent.any():
            yield Trial(checked_lsqr(system, system.x0, safe_scale(system, trial.dependent)))
            return
    elif m == n and not (system.damp or rows.costly) and rows.whole() is not None:
        yield KocgTrial(Kocg(system, lsqr.solution(), on_trial=True))
    yield Trial(lsqr)


def _is_worth_waiting(system: System, lsqr: VerifiedLsqr, forecast: float) -> bool:
    """Whether LSQR should go on, if it is forecast to need so many more iterations.

    It never gets longer than the factor would take, so a wrong forecast loses a factor of two.
    """
    rows, done = system.rows, lsqr.iterations
    if _stops_at_noise(system) and done < REGULARISING_ITERATIONS:
        return True
    needed = 2.0 * done  # at the next review
    if not rows.costly:  # an operator's products are too uncertain a cost to act on a forecast
        needed = max(needed, min(forecast / 2, FORECAST_REACH * done))

    while needed > _budget(system):
        # A stage of a sparse factor may show that the rest costs more than was guessed.
        if not factoriser_of(system).advance(unshared_problem(system)):
            return False
    return True


def _budget(system: System) -> float:
    """The iterations of LSQR that the factor is worth."""
    time = costs.factor_time(system)
    return time / costs.iteration_time(system.rows) if time < math.inf else MANY_ITERATIONS


def _can_factor(system: System) -> bool:
    """Make a sparse factor, if that is the kind, since only then is it known to be of use."""
    while factoriser_of(system).advance(unshared_problem(system)):
        pass
    return costs.factor_time(system) < math.inf
