"""Conjugate gradients on forward-and-back oblique sweeps.

Write D(z, b) for the result of sweeping from z down the rows and up again. The way up undoes the
order of the projections on the way down, which makes z - D(z, 0) symmetric and semidefinite in z.
CG equates it to D(0, b). With orthogonal steps this is Bjorck and Elfving's CGMN.
"""

import math
from typing import Any

import numpy as np

from ..._kernels import kocg as kernels
from ..._kernels.kocg import BEST, P, Q, R, Z
from ..._linalg import squared_norm
from ..._result import Status
from ..._rows.base import Rows
from ..._rows.local import over
from ..._rows.passes import DataVector
from ..._typing import Array
from ..base import Method, iterations_per_call
from ..system import System
from .symmetric import OutOfRangeError, Sweep, WholeSweep, symmetric_sweep


def cached_sweep(cache: dict[Any, Any], rows: Rows, dtype: np.dtype[Any], damp: float) -> Sweep:
    key = rows, dtype, damp
    if key not in cache:
        cache[key] = symmetric_sweep(*key)
    return cache[key]


class Kocg(Method):
    """Gives up when CG's own residual has fallen a long way and the true one has not halved.

    On inconsistent data CG converges to the minimiser of a differently weighted residual, so
    that is what happens. With no tolerance it starts again instead, unless it is `on_trial` in
    `solve`. There it also skips some true residuals, since another method will take over its best.
    """

    name = "kocg"

    def __init__(self, system: System, start: Array, on_trial: bool = False) -> None:
        super().__init__(system)
        self._m, self._n = system.rows.shape
        self._vectors = np.zeros((5, self._n + (self._m if system.damp else 0)), start.dtype)
        self._vectors[Z, : self._n] = start
        self._states = np.zeros(1, kernels.STATE)
        self._state = state = self._states[0]
        state["tolerance"] = system.tolerance or -1.0
        state["best"] = self._restarted_at = math.inf
        state["sparing"], self._persist = on_trial, not (on_trial or system.tolerance)

    @property
    def best(self) -> float:
        """The smallest true residual norm so far."""
        return float(self._state["best"])

    def begin(self) -> Status | None:
        kernels.review(self._vectors, self._states, self._true_residual())
        if status := self.check():
            return status
        try:
            self._sweep, self._b = self._prepare()
        except OutOfRangeError:
            return Status.BREAKDOWN
        self._restart()
        return None

    def _prepare(self) -> tuple[Sweep, DataVector]:
        system = self.system
        # Scaling a row would change its damping, so only undamped rows can be equilibrated.
        if system.damp or not system.a_exponent:
            lasts = (
                system.rows is over(system.unscaled_rows).unshared()
                and not over(system.rows).sections
            )
            cache = system.cache if lasts else {}
            try:
                return cached_sweep(cache, system.rows, system.b.dtype, system.damp), system.data_b
            except OutOfRangeError:
                if system.damp:
                    raise
        rows, b = system.equilibrated()
        return symmetric_sweep(rows, b.dtype, 0.0), over(rows).spread(b)

    def _true_residual(self) -> float:
        x, v = self._vectors[Z, : self._n], self._vectors[Z, self._n :]
        return self.system.residual_norm(x, over(self.system.rows).spread(v))

    def _restart(self) -> None:
        """Start CG from the best iterate."""
        vectors, state = self._vectors, self._state
        vectors[Z] = vectors[Q] = vectors[BEST]
        self._sweep(self._b, vectors[Q, : self._n], vectors[Q, self._n :])
        vectors[Q] -= vectors[Z]
        vectors[R] = vectors[P] = vectors[Q]
        state["rho"] = state["mark_rho"] = squared_norm(vectors[R])
        state["mark"] = state["residual"] = self._restarted_at = self.residual = float(
            state["best"]
        )
        self.steps += 2 * self._m

    def advance(self, iterations: int, steps: int) -> Status | None:
        system, sweep, vectors = self.system, self._sweep, self._vectors
        if isinstance(sweep, WholeSweep) and self._b is system.b:
            stop = min(iterations, self.iterations + iterations_per_call(system.rows))
            arguments = sweep.block, sweep.chain, system.b, self._n, system.damp
            verdict = kernels.iterate(*arguments, vectors, self._states, stop)
        else:
            sweep(None, vectors[Q, : self._n], vectors[Q, self._n :])
            kernels.cg_update(vectors, self._states)
            verdict = kernels.review(vectors, self._states, self._true_residual())
        done = int(self._state["iterations"])
        self.steps += 2 * self._m * (done - self.iterations)
        self.iterations, self.residual = done, float(self._state["residual"])
        if verdict in (kernels.RUNNING, kernels.CONVERGED):
            return Status.CONVERGED if verdict else None
        if self._persist or (verdict == kernels.EXHAUSTED and self.best < self._restarted_at / 2):
            self._restart()
            return None
        vectors[Z] = vectors[BEST]
        self._state["residual"] = self.residual = self.best
        return Status.STALLED

    def check(self) -> Status | None:
        is_known = self._state["reviewed"] == self.iterations
        return self.judge(float(self._state["residual"]) if is_known else self._true_residual())

    def solution(self) -> Array:
        return self._vectors[Z, : self._n]
