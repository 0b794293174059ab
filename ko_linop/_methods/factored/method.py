"""Iterative refinement with a factor. Each iteration takes the true residual from A."""

import math
from typing import NamedTuple

import numpy as np

from ..._linalg import double, norm
from ..._result import Status
from ..._rows.local import over
from ..._typing import Array
from ..base import Findings, Method
from ..system import System
from .build import Factoriser
from .nullspace import rank_tolerance
from .sides import Assessment, Factorisation, Problem

_EPS = float(np.finfo(float).eps)


def problem_of(system: System) -> Problem:
    return Problem(system.rows, system.b, system.data_b, system.x0, system.damp)


def unshared_problem(system: System) -> Problem:
    """For making the factor, which other right-hand sides will find ready."""
    return Problem(over(system.rows).unshared(), system.b, system.data_b, system.x0, system.damp)


def factoriser_of(system: System) -> Factoriser:
    """Which lasts as long as the system's cache."""
    key = "factor", system.a_exponent, rank_tolerance(system.b.dtype)
    return system.cache.get(key) or system.cache.setdefault(key, Factoriser())


def factorisation_of(system: System) -> tuple[Factorisation, Assessment | None]:
    return factoriser_of(system).factorise(unshared_problem(system))


class Iterate(NamedTuple):
    x: Array
    residual: float
    objective: float
    error: float
    #: The error that rounding alone could explain.
    floor: float
    #: The norms of x and of its correction, with unit columns.
    size: float
    change: float

    @classmethod
    def of(cls, system: System, side: Factorisation, x: Array, found: Assessment) -> "Iterate":
        size, factor = norm(side.weights * x), side.factor
        floor = system.eps * (factor.largest * size + system.b_norm)
        floor = 4 * (floor + _EPS * factor.condition * found.objective)
        norms = float(found.residual), float(found.objective), float(found.error)
        return cls(x, *norms, floor, size, norm(side.weights * found.dx))


class Refinement:
    """Keeps the best iterate for one right-hand side, and decides when to stop.

    A small residual can hide a large error in x, so it goes on until the correction is small too.
    """

    def __init__(self, system: System, side: Factorisation, first: Iterate) -> None:
        self._system, self._side, self.best = system, side, first
        self._least = first.error, first.change
        self._strikes, self._at_floor = 0, False

    def _merit(self, iterate: Iterate) -> tuple[float, float]:
        """Less is better. Between fits that are good enough, the smaller correction decides."""
        goal = max(self._system.rtol * iterate.objective, self._system.tolerance, iterate.floor)
        is_good = iterate.error <= min(goal, 16 * self._least[0])
        return 0.0 if is_good else iterate.error, iterate.change

    def verdict(self) -> Status | None:
        """The test that the best iterate passes."""
        system, best = self._system, self.best
        if not math.isfinite(system.diagnose(best.objective + best.error)):
            return Status.BREAKDOWN
        if best.objective <= system.tolerance:
            return Status.CONVERGED
        fits = best.error <= system.rtol * best.objective and self._side.factor.resolved
        return Status.LEAST_SQUARES if fits else None

    def at_start(self) -> Status | None:
        status = self.verdict()
        return None if status is Status.LEAST_SQUARES and not self._is_settled() else status

    def _is_settled(self) -> bool:
        return self.best.change <= self._system.rtol * self.best.size

    def record(self, new: Iterate) -> Status | None:
        system, (error, change) = self._system, self._least
        self._least = min(error, new.error), min(change, new.change)
        if self._merit(new) <= self._merit(self.best):
            self.best = new
        if not (system.rtol or system.tolerance):
            return None
        status = self.verdict()
        if status and self._is_settled():
            return status
        if not status and system.rtol < system.eps and new.change <= system.eps * new.size:
            # Only luck in the last bits of x could still meet such a tolerance.
            return Status.STALLED
        if new.error < error / 2 or new.change < change / 2:
            return None
        self._strikes += 1
        if status:
            return status
        best = self.best
        self._at_floor = system.is_rounding(best.error, best.floor, best.objective)
        self._at_floor &= self._side.factor.resolved
        if self._at_floor:
            return Status.LEAST_SQUARES
        return Status.STALLED if self._strikes > 2 else None

    def findings(self) -> Findings:
        side, best, factor = self._side, self.best, self._side.factor
        condition, noisy = side.condition or 0.0, False
        if condition > 1e3:
            # What noise of the size of the residual adds to x along the weakest direction.
            spare = self._system.rows.shape[0] - (side.rank or 0)
            noise = best.residual / math.sqrt(spare) if spare else 0.0
            noisy = condition > 1e6 or noise * condition / factor.largest > best.size / 3
        # An error that is computed to be below the floor is known only to be near it.
        at_floor = self._at_floor or best.floor > self._system.rtol * best.objective
        found = Findings(side.rank, side.condition, factor.resolved, at_floor, noisy)
        return found if factor.resolved else found._replace(unresolved=True)


class Factored(Method):
    name = "factored"

    def begin(self) -> Status | None:
        system = self.system
        self._problem = problem_of(system)
        self._v: Array | float = 0.0
        self._side, first = factorisation_of(system)
        self._x = system.x0.astype(double(system.x0.dtype))
        self._refinement = Refinement(system, self._side, self._assess(first))
        self.residual = self._refinement.best.residual
        return self._refinement.at_start()

    def _assess(self, found: Assessment | None = None) -> Iterate:
        self._found = found or self._side.assess(self._problem, self._x, self._v)
        return Iterate.of(self.system, self._side, self._x, self._found)

    def advance(self, iterations: int, steps: int) -> Status | None:
        self.iterations += 1
        self._x, self._v = self._x + self._found.dx, self._v + self._found.dv
        if self._x.dtype != self.system.x0.dtype:  # the tests are on the x that is returned
            with np.errstate(over="ignore"):
                self._x = self._x.astype(self.system.x0.dtype).astype(self._x.dtype)
        status = self._refinement.record(self._assess())
        self.residual = self._refinement.best.residual
        return status

    def check(self) -> Status | None:
        return self._refinement.verdict() if self.system.rtol or self.system.tolerance else None

    def solution(self) -> Array:
        return self._refinement.best.x.astype(self.system.x0.dtype, copy=False)

    def findings(self) -> Findings:
        return self._refinement.findings()
