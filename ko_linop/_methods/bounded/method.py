"""Bounded least squares. It succeeds when no step on the face of x improves the fit.

That face has every unknown that is inside its bounds or is pulled inside, so this is the Karush,
Kuhn and Tucker conditions, measured as the least-squares test is and as blind to units.
"""

import math

import numpy as np

from ..._linalg import norm, squared_norm
from ..._result import Status
from ..._system import System
from ..._typing import Array
from ..base import Findings, Method
from ..krylov.rule import is_rounding, rounding_floor
from .faces import Compressed, Point, Stepper, normal_products

#: The passes over A in the first iteration without a factor, and in the longest.
_LEAST_EFFORT, _MOST_EFFORT = 16, 1024
#: How many iterations in a row may fail to improve the fit.
_PATIENCE = 3


def feasible(system: System, x: Array) -> Array:
    """The nearest point within the bounds that the working precision can hold."""
    assert system.bounds is not None
    return np.clip(x.real, *system.bounds).astype(system.b.real.dtype).astype(float)


class Bounded(Method):
    """`first` is `normal_products` at ``feasible(x0)``, if a pass has already found that."""

    name = "bounded"

    def __init__(
        self, system: System, stepper: Stepper, first: tuple[float, Array] | None = None
    ) -> None:
        super().__init__(system)
        assert system.bounds is not None
        self._stepper, self._effort, self._first = stepper, _LEAST_EFFORT, first
        n = len(system.x0)
        self._lower, self._upper = (np.broadcast_to(v.astype(float), n) for v in system.bounds)
        self._newton: tuple[Array, float] | None = None
        self._gain, self._idle, self._at_floor = math.inf, 0, False

    @property
    def default_maxiter(self) -> int:
        return self.system.default_maxiter * 5 // _MOST_EFFORT  # as many passes as LSQR gets

    def _at(self, x: Array, known: tuple[float, Array] | None = None) -> Point:
        system, x = self.system, feasible(self.system, x)
        squares, gradient = known or normal_products(system, x, True)
        tail = system.damp * (x - system.x0.real)
        gradient = gradient - system.damp * tail
        low, high, pull = self._lower - x, self._upper - x, gradient.real
        is_free = ((low < 0) | (pull > 0)) & ((high > 0) | (pull < 0)) & (low < high)
        norms = math.sqrt(system.diagnose(squares)), math.sqrt(squares + squared_norm(tail))
        return Point(x, *norms, gradient, low, high, is_free)

    def begin(self) -> Status | None:
        self._point = self._at(self.system.x0, self._first)
        return self.check()

    def _gain_to(self, other: Point) -> float:
        """The fall in the squared objective, from the gradients, which do not cancel as it does."""
        point = self._point
        return float(np.einsum("i,i", other.x - point.x, (point.gradient + other.gradient).real))

    def _along(self, step: Array) -> Point:
        """The first of a few ever shorter steps that, once clipped, improves the fit.

        The last ends on the first bound in its way, so that a long step along a weak direction
        still changes the face.
        """
        point = self._point
        with np.errstate(all="ignore"):
            room = np.where(step > 0, point.high, point.low) / step
        first = room[room > 0].min(initial=1.0)
        blocked = np.where(room == first, np.copysign(np.inf, step), first * step)
        for change in [length * step for length in (1, 1 / 4, 1 / 16) if length > first] + [
            blocked
        ]:
            if self._gain_to(found := self._at(point.x + change)) > 0:
                return found
        return point

    def advance(self, iterations: int, steps: int) -> Status | None:
        self.iterations += 1
        start, stepper, gain = self._point, self._stepper, 0.0
        if self.iterations == 1 and isinstance(stepper, Compressed):
            # If the bounds do not bind, the answer is the one without them.
            x = stepper.free_minimiser(start, self.system.x0.real)
            if x is not None and (self._lower <= x).all() and (x <= self._upper).all():
                self._point = start = self._at(x)
                self._newton = stepper.newton(start)
                return self.check()
        if self._newton is not None:
            moved = self._along(self._newton[0])
            gain, self._point = self._gain_to(moved), moved
        # A whole Newton step that meets no bound needs nothing more.
        if self._point is start or (self._point.is_free != start.is_free).any():
            moved = self._at(self._point.x + stepper.descend(self._point, self._effort))
            self._effort = min(2 * self._effort, _MOST_EFFORT)
            if (more := self._gain_to(moved)) > 0:
                gain, self._point = gain + more, moved
        self._newton, self._gain = stepper.newton(self._point), gain
        return self.check() or self._stalled()

    def _error(self, goal: float) -> float:
        """|A (x - x*)|: computed on the face, or estimated from the last gain and the cosines.

        Those overlook columns that are nearly parallel, so an estimate within `goal` is checked.
        """
        if self._newton is not None:
            return self._newton[1]
        point = self._point
        cosines = norm((point.gradient.real / self._stepper.weights)[point.is_free])
        estimate = max(10 * cosines, self._gain**0.5) if cosines else 0.0
        return max(estimate, self._stepper.bound(point)) if estimate <= goal else estimate

    def _stalled(self) -> Status | None:
        system, point = self.system, self._point
        size = math.sqrt(len(point.x)) * norm(self._stepper.weights * point.x)
        floor = rounding_floor(system, size, point.objective, self._stepper.condition)
        self._idle = self._idle + 1 if self._gain <= floor**2 else 0
        if system.is_endless or self._idle == 0:
            return None
        floor *= 1 if self._newton else 10  # the margin of the estimate
        self._at_floor = bool(is_rounding(system, self._error(floor), floor, point.objective))
        if self._at_floor:
            return Status.LEAST_SQUARES
        return Status.STALLED if self._idle >= _PATIENCE else None

    def check(self) -> Status | None:
        system, point = self.system, self._point
        status, self.residual = self.judge(point.objective), point.residual
        if status or not system.rtol:
            return status
        goal = system.rtol * point.objective
        return Status.LEAST_SQUARES if self._error(goal) <= goal else None

    def solution(self) -> Array:
        return self._point.x.astype(self.system.b.dtype)

    def findings(self) -> Findings:
        return Findings(computed=self._newton is not None, at_floor=self._at_floor)
