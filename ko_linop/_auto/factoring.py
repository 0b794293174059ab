"""Whether a factor is worth making. `time` is always the estimate of `costs.factor_time`."""

import math
import sys
from functools import partial

from .._methods.factored.build import TINY
from .._methods.factored.method import factorisation_of, factoriser_of, unshared_problem
from .._methods.factored.sides import Factorisation
from .._methods.krylov.verified import VerifiedLsqr
from .._methods.system import System
from .._rows.blocks import is_sparse
from .._typing import Array
from . import costs, limits


def stops_at_noise(system: System) -> bool:
    return system.b_norm > 0 and system.tolerance > system.rtol * system.b_norm


def is_small(system: System, time: float) -> bool:
    """Whether the factor is done before anything else has started, and needs no kernel."""
    rows = system.rows
    if time > limits.SMALL or factoriser_of(system).result or stops_at_noise(system):
        return False
    return math.prod(rows.shape) <= TINY or rows.matrix_free or not is_sparse(rows.in_memory())


def goes_to_factor(system: System, time: float) -> bool:
    """Whether LSQR cannot hope to be quicker."""
    is_quick = time <= limits.FEWEST_ITERATIONS * costs.iteration_time(system.rows)
    is_ready = factoriser_of(system).result is not None and time < math.inf
    return (is_quick or is_ready or is_small(system, time)) and not stops_at_noise(system)


def _next_stage(system: System) -> bool:
    """Do a stage of a sparse factor, which may show that the rest costs more than was guessed."""
    if system.rows.matrix_free and costs.factor_time(system) == math.inf:
        return False  # even to see whether it is sparse, it would have to be probed
    return factoriser_of(system).advance(unshared_problem(system))


def can_factor(system: System) -> bool:
    """A sparse factor is made here, since only then is it known to be of use."""
    while _next_stage(system):
        pass
    return costs.factor_time(system) < math.inf


def outlasts(system: System, iterations: float) -> bool:
    """Whether the factor, or what stands in for one, takes longer than so many of LSQR's."""
    while True:
        budget = costs.factor_time(system) / costs.iteration_time(system.rows)
        if iterations <= (budget if budget < math.inf else limits.MANY_ITERATIONS):
            return True
        if not _next_stage(system):
            return False


def _affordable(system: System, iterations: int) -> Factorisation | None:
    """A factorisation, if it adds no more than half to so many iterations of LSQR."""
    factoriser, allowed = factoriser_of(system), iterations * costs.iteration_time(system.rows) / 2
    if min(system.rows.shape) <= limits.FEW_COLUMNS:
        allowed = sys.float_info.max
    elif not (system.rows.matrix_free or system.rows.is_sparse):
        allowed = max(allowed, limits.UNNOTICED)
    while not factoriser.result and costs.factor_time(system) <= allowed:
        if not _next_stage(system):
            factorisation_of(system)
    return factoriser.result


def checked_lsqr(system: System, start: Array, scale: Array | None = None) -> VerifiedLsqr:
    return VerifiedLsqr(system, start, partial(_affordable, system), scale)
