"""LSQR with the stopping tests of `solve`."""

import math
from collections.abc import Callable
from typing import NamedTuple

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
from .scaling import column_weights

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
    """Confirms a stop on the true residual, and otherwise refines x by starting again from it.

    The error |A (x - x*)| is estimated as |A^H r| over the least singular value that LSQR has met.
    That overlooks columns so small that it has not yet touched them, so r must also be nearly
    orthogonal to each column. Both overlook columns that are nearly parallel, so the error is
    computed instead if ``affordable(iterations)`` gives a factorisation.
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
        # A wider margin sees more nearly parallel columns, and is cheap unless rtol is tight.
        self._cosine_goal = min(rtol / 10, max(rtol / 1000, 1e-8, 8 * eps))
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

    def _relative_error(self) -> float:
        """The recurrence's estimate of |A (x - x*)| / |r|."""
        state = self.state
        return float(state["arnorm"] * math.sqrt(state["dnorm2"]) / (state["rnorm"] or 1))

    def steady_error(self) -> float:
        """The same from the least |A^H r| so far, which forecasts better."""
        state = self.state
        return float(state["least_arnorm"] * math.sqrt(state["dnorm2"]) / (state["rnorm"] or 1))

    @cached_property
    def _weights(self) -> Array:
        return column_weights(self.system, probes=6)

    def _cosine(self) -> float:
        """The norm of the cosines between the recurrence's r and the columns."""
        weights = self._weights if self._scale is None else self._weights * self._scale
        gradient = self.state["arnorm"] / (self.state["rnorm"] or 1)
        return float(gradient) * norm(self._vectors[V] / weights)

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
        estimate = self._relative_error()
        is_done = estimate <= self._goal and self._cosine() <= self._cosine_goal
        self._side = self._side or (self._affordable(self.iterations) if self.istop > 1 else None)
        scaled = norm(gradient / self._weights)
        is_computed = self._side is not None and self._side.factor.resolved
        if self._side and is_computed:
            error, floor = self._computed_error(self._side, x)
        else:
            size = math.sqrt(len(x)) * norm(self._weights * x)
            error = min(max(estimate * objective, scaled), objective)
            floor = 2 * system.eps * (size + system.b_norm)
        self._latest = Checkpoint(x, residual, objective, error, floor, scaled)
        passes = (is_done or is_computed) and error <= system.rtol * objective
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
        cosine, estimate = self._cosine(), self._relative_error()
        is_done = estimate <= self._goal and cosine <= self._cosine_goal
        if is_done or cosine <= self._level:
            if status := self.check():
                return status
            latest = self._latest
            has_drifted = latest.gradient > 4 * cosine * latest.objective
            if has_drifted or cosine <= self.system.eps or not self._keep(latest):
                return self._end_cycle()
            self._level = min(self._level, cosine / 8)
            if is_done:  # and yet the check failed
                self._goal = estimate / 8
        # Tell the kernel where the next of the two thresholds should be crossed.
        state = self.state
        state["gtol"] = min(self._goal, 0.9 * estimate * self._cosine_goal / cosine)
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
        self._at_floor = system.is_rounding(best.error, best.floor, best.objective)
        return Status.LEAST_SQUARES if self._at_floor else Status.STALLED

    def _start_again(self) -> Status | None:
        self.state["floor"] = self._level = max(self._level, self.system.eps / 2)
        return self.begin()

    def findings(self) -> Findings:
        side = self._side
        rank, condition = (side.rank, side.condition) if side else (None, None)
        computed = side is not None and side.factor.resolved
        return Findings(rank, condition, computed, self._at_floor, ill_posed=self._ill_posed)
