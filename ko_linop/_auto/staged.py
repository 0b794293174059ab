"""Several methods in turn, each until it finishes or its trial finds it wanting."""

import math
from collections.abc import Iterator

from .._methods.base import Findings, Method
from .._methods.driver import UNLIMITED
from .._methods.system import System
from .._result import SUCCESSES, Status
from .._typing import Array


class Trial:
    """A method, and the totals of its iterations or steps at which `passes` is next due."""

    #: The status with which the method itself ended the stage, if it did.
    ended: Status | None = None

    def __init__(self, method: Method, iterations: int = UNLIMITED, steps: int = UNLIMITED) -> None:
        self.method, self.iterations, self.steps = method, iterations, steps

    def passes(self) -> bool:
        """Whether to go on. A subclass that says so must also move the next review."""
        return False

    def accepts(self) -> bool:
        """Whether to keep the result, now that the method has succeeded."""
        return True


def remaining(before: float, after: float, goal: float) -> float:
    """How many more periods it would take to reach `goal` at the rate of the last one."""
    if after <= goal:
        return 0.0
    return (
        math.log(after / goal) / math.log(before / after) if after < before and goal else math.inf
    )


class Staged(Method):
    """Ends with the first success, or as the last stage does. A method may have several stages."""

    def __init__(self, system: System, trials: Iterator[Trial]) -> None:
        super().__init__(system)
        self._trials, self._trial = trials, next(trials)
        #: The iterations and steps of the method at hand that have been counted.
        self._counted = 0, 0
        self._next: Trial | None = None

    @property
    def default_maxiter(self) -> int:
        return 5 * self.system.default_maxiter  # as for LSQR, which may be the last stage

    def begin(self) -> Status | None:
        method = self._trial.method
        self._counted = method.iterations, method.steps
        if method.iterations:
            return self._settle(None)
        self._trial.ended = method.begin()
        return self._settle(self._trial.ended)

    def advance(self, iterations: int, steps: int) -> Status | None:
        if self._next:
            # Only now, so that the callback has seen the last iterate of the stage before.
            self._trial, self._next = self._next, None
            return self.begin()
        trial, method = self._trial, self._trial.method
        trial.ended = status = method.advance(
            min(iterations - self.iterations + method.iterations, trial.iterations),
            min(steps - self.steps + method.steps, trial.steps),
        )
        is_due = method.iterations >= trial.iterations or method.steps >= trial.steps
        return self._settle(status or (Status.STALLED if is_due and not trial.passes() else None))

    def _settle(self, status: Status | None) -> Status | None:
        method = self._trial.method
        if status in SUCCESSES and not self._trial.accepts():
            status = Status.STALLED
        self.name, self.residual = method.name, method.residual
        self.iterations += method.iterations - self._counted[0]
        self.steps += method.steps - self._counted[1]
        self._counted = method.iterations, method.steps
        self.mid_iteration = method.mid_iteration and status is None
        if status is not None and status not in SUCCESSES:
            self._next = next(self._trials, None)
        return None if self._next else status

    def check(self) -> Status | None:
        status = self._trial.method.check()
        self.residual = self._trial.method.residual
        return None if status in SUCCESSES and not self._trial.accepts() else status

    def findings(self) -> Findings:
        return self._trial.method.findings()

    def solution(self) -> Array:
        return self._trial.method.solution()
