"""LSQR with the stopping tests of `solve`."""

import math
import weakref
from typing import NamedTuple

from ..._kernels.lsqr import PRODUCT, D
from ..._linalg import norm, squared_norm
from ..._result import Status
from ..._rows.local import over
from ..._typing import Array
from ..base import Findings
from ..factored.base import GramFactor
from ..system import System
from .gauge import Affordable, Gauge
from .illposed import NoiseFitting
from .lsqr import Lsqr

#: Without a factor, noise fitting is endured for this many iterations, which finish a system whose
#: condition number is about 1,000. With one, an operator is ill-posed above this condition number.
_PATIENCE, _ILL_POSED = 2048, 1e6


class Checkpoint(NamedTuple):
    x: Array
    residual: float
    objective: float
    #: |A (x - x*)|, and the part of it that rounding could explain.
    error: float
    floor: float
    #: |A^H r| with unit columns.
    gradient: float

    def beats(self, other: "Checkpoint") -> bool:
        """A fall in the residual counts only if it is more than rounding."""
        if self.objective < other.objective - self.floor:
            return True
        return self.error < other.error and self.objective <= other.objective + other.floor


class VerifiedLsqr(Lsqr):
    """Confirms a stop on the true residual, and otherwise refines x by starting again from it."""

    def __init__(
        self,
        system: System,
        start: Array,
        affordable: Affordable | None,
        scale: Array | None = None,
    ) -> None:
        super().__init__(system, start, scale=scale)
        state, rtol, eps = self.state, system.rtol, system.eps
        self._gauge = Gauge(weakref.proxy(self), affordable)  # a cycle would hold on to A
        self._is_endless = not (rtol or system.tolerance)
        # Aim a little past the tests, since the estimates drift from the true values.
        self._goal = 0.95 * rtol
        state["small"], state["gtol"] = 0.95 * system.tolerance, self._goal
        state["conlim"], state["strict"] = math.inf, True
        self._cosine_goal = rtol / 10
        # Past the level of rounding x diverges if A is rank deficient, so near it keep checkpoints.
        self._level = state["floor"] = eps / 2 if self._is_endless else 1024 * eps
        self._best: Checkpoint | None = None
        self._restarted = math.inf, math.inf
        self._checked: tuple[int, Status | None] = (-1, None)
        watch = system.maxiter is None and not (system.damp or self._is_endless)
        self._noise = NoiseFitting(system.b_norm) if watch else None
        self._at_floor = self._ill_posed = False

    @property
    def default_maxiter(self) -> int:
        return 5 * self.system.default_maxiter  # an iteration does less than a sweep

    def begin(self) -> Status | None:
        residual = self._restart()
        self.state["bnorm"] = self.state["rnorm"]
        status = self._breakdown() or self.judge(float(self.state["rnorm"]))
        self.residual = residual
        status = status or (None if self.state["arnorm"] else Status.LEAST_SQUARES)
        self._checked = self.iterations, status
        return status

    def advance(self, iterations: int, steps: int) -> Status | None:
        noise = self._noise
        status = super().advance(min(iterations, noise.due) if noise else iterations, steps)
        if status or not noise or self.iterations < noise.due:
            return status
        if noise.record(self._gauge.weights * self.solution(), self.residual):
            side = self._gauge.get_factor(4 * self.iterations)
            if self._confirms(side.factor) if side else self.iterations >= _PATIENCE:
                self._ill_posed = True
                return self.check() or Status.STALLED
        return None

    def _confirms(self, factor: GramFactor) -> bool:
        """A matrix that the factor resolves is solved regardless, as `lstsq` would solve it."""
        is_operator = self.system.rows.matrix_free
        return not factor.resolved or (is_operator and factor.condition > _ILL_POSED)

    def steady_error(self) -> float:
        """The relative error from the least |A^H r| so far, which forecasts better."""
        state = self.state
        return float(self._gauge.error() * state["least_arnorm"] / (state["arnorm"] or 1))

    def _is_done(self) -> bool:
        return self._gauge.error() <= self._goal and self._gauge.cosine() <= self._cosine_goal

    def _look_closer(self) -> None:
        if self._gauge.look_closer() and self._best:  # whose error was only an estimate
            self._best = self._best._replace(error=self._best.objective)

    def check(self) -> Status | None:
        if self._checked[0] != self.iterations:
            self._checked = self.iterations, self._verify()
        return self._checked[1]

    def _verify(self) -> Status | None:
        system, x, product = self.system, self.solution(), self._vectors[PRODUCT]
        squares = self._pass(x, 1.0, over(system.rows).clone(system.data_b))
        gradient, product[:] = product.copy(), 0
        residual = objective = system.diagnose(math.sqrt(squares))
        if system.damp:
            tail = system.damp * (x - system.x0)
            objective, gradient = (
                math.sqrt(squares + squared_norm(tail)),
                gradient + system.damp * tail,
            )
        status, self.residual = self.judge(objective), residual
        if status or self._is_endless:
            return status
        self._latest = latest = self._checkpoint(x, residual, objective, gradient)
        self._at_floor = latest.floor > system.rtol * objective
        passes = latest.error <= system.rtol * objective
        is_trusted = self._gauge.is_computed or self._is_done()
        return Status.LEAST_SQUARES if passes and is_trusted else None

    def _checkpoint(
        self, x: Array, residual: float, objective: float, gradient: Array
    ) -> Checkpoint:
        system, gauge = self.system, self._gauge
        if self.istop > 1:
            gauge.get_factor(self.iterations)
        scaled, size = norm(gradient / gauge.weights), math.sqrt(len(x)) * norm(gauge.weights * x)
        floor = 2 * system.eps * (size + system.b_norm)
        small = max(system.rtol * objective, floor)  # an error that could count as a success
        if max(gauge.error() * objective, scaled) <= small < objective:
            self._look_closer()
        if gauge.is_computed:
            error, floor = gauge.compute(x)
        else:
            error = min(max((gauge.error() + gauge.unseen()) * objective, scaled), objective)
        return Checkpoint(x, residual, objective, error, floor, scaled)

    def _stopped(self) -> Status | None:
        if self._is_endless:
            return self.check() or self._start_again()
        if self.istop in (1, 4):
            return self.check() or self._end_cycle()
        gauge, cosine = self._gauge, self._gauge.cosine()
        if is_due := self._is_done():
            self._look_closer()
            is_due = gauge.is_computed or self._is_done()
        if is_due or cosine <= self._level:
            if status := self.check():
                return status
            latest = self._latest
            # Along weak directions the recurrence still gains after it has drifted along the rest.
            is_gaining = gauge.bound() > max(latest.floor / latest.objective, self._goal)
            has_drifted = latest.gradient > 4 * cosine * latest.objective and not is_gaining
            if has_drifted or cosine <= self.system.eps or not self._keep(latest):
                return self._end_cycle()
            self._level = min(self._level, cosine / 8)
            if self._is_done():  # and yet the check failed
                self._goal = gauge.error() / 8
        # Tell the kernel where the next of the two thresholds should be crossed.
        state = self.state
        fall = min(self._goal / gauge.error(), 0.9 * self._cosine_goal / cosine)
        state["gtol"] = fall * gauge.estimate()
        gradient = state["arnorm"] / (state["spectral"] * state["rnorm"])
        state["floor"] = 0.9 * gradient * self._level / cosine
        return None

    def _keep(self, latest: Checkpoint) -> bool:
        if self._best is None or latest.beats(self._best):
            self._best = latest
        return self._best is latest

    def _end_cycle(self) -> Status | None:
        """The recurrence has no more to give. Go back to the best iterate, to refine it or stop."""
        system = self.system
        self._keep(self._latest)
        best = self._best or self._latest
        self._start, self._vectors[D], self.residual = best.x, 0, best.residual
        now, before = (best.objective, best.error), self._restarted
        self._restarted = min(now[0], before[0]), min(now[1], before[1])
        if now[0] < 0.7 * before[0] or now[1] < 0.7 * before[1]:
            return self._start_again()
        if best.error <= system.rtol * best.objective:
            self._at_floor = best.floor > system.rtol * best.objective
            return Status.LEAST_SQUARES
        # If rounding is most of a residual that is far from zero, x has diverged in the null space.
        is_sound = best.error <= max(best.objective / 100, 64 * system.eps * system.b_norm)
        self._at_floor = is_sound and system.is_rounding(best.error, best.floor, best.objective)
        return Status.LEAST_SQUARES if self._at_floor else Status.STALLED

    def _start_again(self) -> Status | None:
        self.state["floor"] = self._level = max(self._level, self.system.eps / 2)
        return self.begin()

    def findings(self) -> Findings:
        gauge, side = self._gauge, self._gauge.side
        rank, condition = (side.rank, side.condition) if side else (None, None)
        at_floor = self._at_floor or not (gauge.is_sure or gauge.is_computed)
        return Findings(rank, condition, gauge.is_computed, at_floor, ill_posed=self._ill_posed)
