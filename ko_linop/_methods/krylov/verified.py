"""LSQR with the stopping tests of `solve`."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._kernels.lsqr import PRODUCT, D, V
from ..._lazy import cached_property
from ..._linalg import double, norm, squared_norm
from ..._result import Status
from ..._rows.local import over
from ..._typing import Array
from ..base import Findings
from ..factored.base import GramFactor
from ..factored.method import Iterate, problem_of
from ..factored.sides import Factorisation
from ..system import System
from .illposed import NoiseFitting
from .lsqr import Lsqr
from .probe import probe, probe_share
from .scaling import column_weights

#: Without a factor, noise fitting is endured for this many iterations, which finish a system whose
#: condition number is about 1,000. With one, an operator is ill-posed above this condition number.
_PATIENCE, _ILL_POSED = 2048, 1e6
#: Iterating until the error has fallen by this factor costs less than a probe.
_CHEAP_FALL = 1e4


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
    """Confirms a stop on the true residual, and otherwise refines x by starting again from it.

    The error |A (x - x*)| is estimated as |A^H r| over the least singular value that LSQR has met.
    That overlooks columns so small that it has not yet touched them, so r must also be nearly
    orthogonal to each column. Both overlook columns that are nearly parallel, so they only say when
    to look closer. The error is then computed, if ``affordable(iterations)`` gives a factorisation,
    or else bounded with the least singular value that a probe finds.
    """

    def __init__(
        self,
        system: System,
        start: Array,
        affordable: Callable[[int], Factorisation | None],
        scale: Array | None = None,
    ) -> None:
        super().__init__(system, start, scale=scale)
        state, rtol, eps = self.state, system.rtol, system.eps
        self._affordable = affordable
        self._side: Factorisation | None = None
        self._is_endless = not (rtol or system.tolerance)
        # Aim a little past the tests, since the estimates drift from the true values.
        self._goal = 0.95 * rtol
        state["small"], state["gtol"] = 0.95 * system.tolerance, self._goal
        state["conlim"], state["strict"] = math.inf, True
        self._cosine_goal = rtol / 10
        #: What bounds the error, as in `Probe`, and whether it does so only down to rounding.
        self._gains: Array | None = None
        self._is_blind = False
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
        if noise.record(self._weights * self.solution(), self.residual):
            side = self._side = self._affordable(4 * self.iterations)
            if self._confirms(side.factor) if side else self.iterations >= _PATIENCE:
                self._ill_posed = True
                return self.check() or Status.STALLED
        return None

    def _confirms(self, factor: GramFactor) -> bool:
        """A matrix that the factor resolves is solved regardless, as `lstsq` would solve it."""
        is_operator = self.system.rows.matrix_free
        return not factor.resolved or (is_operator and factor.condition > _ILL_POSED)

    def _own_estimate(self) -> float:
        """|A (x - x*)| / |r|, if the recurrence has met the least singular value."""
        state = self.state
        return float(state["arnorm"] * math.sqrt(state["dnorm2"]) / (state["rnorm"] or 1))

    def _bound(self) -> float:
        return 0.0 if self._gains is None else self._gradient(self._gains)

    def _relative_error(self) -> float:
        return max(self._own_estimate(), self._bound())

    def steady_error(self) -> float:
        """The relative error from the least |A^H r| so far, which forecasts better."""
        state = self.state
        return float(self._relative_error() * state["least_arnorm"] / (state["arnorm"] or 1))

    @cached_property
    def _weights(self) -> Array:
        return column_weights(self.system, probes=6)

    def _cosine(self) -> float:
        """The norm of the cosines between the recurrence's r and the columns."""
        return self._gradient(self._weights)

    def _gradient(self, weights: Array) -> float:
        """The recurrence's |A^H r / weights| / |r|."""
        weights = weights if self._scale is None else weights * self._scale
        gradient = self.state["arnorm"] / (self.state["rnorm"] or 1)
        return float(gradient) * norm(self._vectors[V] / weights)

    @property
    def _is_computed(self) -> bool:
        return self._side is not None and self._side.factor.resolved

    def _is_done(self) -> bool:
        return self._relative_error() <= self._goal and self._cosine() <= self._cosine_goal

    def _look_closer(self) -> None:
        """Get a factor or a bound, without which no error counts as small."""
        if self._gains is not None or self._is_computed:
            return
        system, spent = self.system, self.iterations
        self._side = self._side or self._affordable(int(spent * (1 + probe_share(system.rows))))
        if self._is_computed:
            return
        if system.damp and self._is_within_reach(gains := np.full(len(self._weights), system.damp)):
            self._gains = gains
            return
        found = probe(system, spent, self._scale is not None)
        self._gains, self._is_blind = found.gains, not found.is_sure
        if self._is_blind or self._bound() > _CHEAP_FALL * self._own_estimate():
            self._side = self._side or self._affordable(256 + 16 * spent)
        if self._is_computed:
            self._gains, self._is_blind = None, False
        elif best := self._best:
            self._best = best._replace(error=best.objective)

    def _is_within_reach(self, gains: Array) -> bool:
        """Whether the bound from these will soon meet the goal, well clear of rounding."""
        bound, room = self._gradient(gains), self._cosine() / (1024 * self.system.eps)
        return bound <= max(self._goal * min(max(room, 1), _CHEAP_FALL), 2 * self._own_estimate())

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
        self._side = self._side or (self._affordable(self.iterations) if self.istop > 1 else None)
        scaled, size = norm(gradient / self._weights), math.sqrt(len(x)) * norm(self._weights * x)
        floor = 2 * system.eps * (size + system.b_norm)
        error = max(self._relative_error() * objective, scaled)
        if error <= max(system.rtol * objective, floor) < objective:
            self._look_closer()
        if self._side and self._is_computed:
            error, floor = self._computed_error(self._side, x)
        else:
            error = min(max(self._relative_error() * objective, scaled), objective)
        self._latest = Checkpoint(x, residual, objective, error, floor, scaled)
        passes = (self._is_computed or self._is_done()) and error <= system.rtol * objective
        return Status.LEAST_SQUARES if passes else None

    def _computed_error(self, side: Factorisation, x: Array) -> tuple[float, float]:
        system, x = self.system, x.astype(double(x.dtype))
        found = side.assess(problem_of(system), x, None)
        return float(found.error), Iterate.of(system, side, x, found).floor

    def _stopped(self) -> Status | None:
        if self._is_endless:
            return self.check() or self._start_again()
        if self.istop in (1, 4):
            return self.check() or self._end_cycle()
        if self._is_done():
            self._look_closer()
        cosine, is_done = self._cosine(), self._is_done()
        if is_done or cosine <= self._level:
            if status := self.check():
                return status
            latest = self._latest
            # Along weak directions the recurrence still gains after it has drifted along the rest.
            is_gaining = self._bound() > max(latest.floor / latest.objective, self._goal)
            has_drifted = latest.gradient > 4 * cosine * latest.objective and not is_gaining
            if has_drifted or cosine <= self.system.eps or not self._keep(latest):
                return self._end_cycle()
            self._level = min(self._level, cosine / 8)
            if is_done:  # and yet the check failed
                self._goal = self._relative_error() / 8
        # Tell the kernel where the next of the two thresholds should be crossed.
        state = self.state
        fall = min(self._goal / self._relative_error(), 0.9 * self._cosine_goal / cosine)
        state["gtol"] = fall * self._own_estimate()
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
            return Status.LEAST_SQUARES
        # If rounding is most of a residual that is far from zero, x has diverged in the null space.
        is_sound = best.error <= max(best.objective / 100, system.eps**0.5 * system.b_norm)
        self._at_floor = is_sound and system.is_rounding(best.error, best.floor, best.objective)
        return Status.LEAST_SQUARES if self._at_floor else Status.STALLED

    def _start_again(self) -> Status | None:
        self.state["floor"] = self._level = max(self._level, self.system.eps / 2)
        return self.begin()

    def findings(self) -> Findings:
        side = self._side
        rank, condition = (side.rank, side.condition) if side else (None, None)
        at_floor = self._at_floor or (self._is_blind and not self._is_computed)
        return Findings(rank, condition, self._is_computed, at_floor, ill_posed=self._ill_posed)
