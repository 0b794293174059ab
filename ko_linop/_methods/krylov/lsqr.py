"""LSQR, as SciPy runs it."""

import math

import numpy as np

from ..._kernels import lsqr as kernels
from ..._kernels.lsqr import PRODUCT, SCALE, TAIL, D, V, W
from ..._linalg import norm, squared_norm
from ..._result import Status
from ..._rows.local import over
from ..._rows.passes import DataVector
from ..._typing import Array, Block
from ..base import Method, iterations_per_call
from ..system import System
from .team import Team


def normal_share(block: Block, u: Array, v: Array, shrink: float) -> Array:
    """A block's share of A^H u, followed by its share of |u|^2."""
    out = np.zeros(len(v) + 1, v.dtype)
    out[-1] = kernels.normal_pass(block, 0, len(u), u, v, shrink, out[:-1])
    return out


class Lsqr(Method):
    """Stops on the recurrences' own estimates, by the tests that the caller puts in `state`.

    With `scale` it iterates on A with its columns times that, which changes which minimiser it
    finds if there are several.
    """

    name = "lsqr"

    def __init__(
        self, system: System, start: Array, calc_var: bool = False, scale: Array | None = None
    ) -> None:
        super().__init__(system)
        rows, n = system.rows, len(start)
        self._states = np.zeros(1, kernels.STATE)
        self.state = self._states[0]
        self.state["damp"], self.state["bnorm"] = system.damp, system.b_norm
        self.state["floor"] = system.eps / 2
        self.state["roundoff"] = 2.0**-24 if start.dtype.char in "fF" else 2.0**-53
        self.var = np.zeros(n if calc_var else 0)
        self.istop = 0
        self._start, self._vectors = start, np.zeros((5 if scale is None else 7, n), start.dtype)
        self.scale = None if scale is None else scale.astype(np.finfo(start.dtype).dtype)
        if scale is not None:
            self._vectors[SCALE] = scale
        self._products = over(rows).own_products(start.dtype)
        self._cuts = cuts = None if self._products else over(rows).kernel_parts()
        self._block = rows.whole() if cuts is not None and len(cuts) == 2 else None

    def begin(self) -> Status | None:
        self._restart()
        return Status.CONVERGED if self.state["arnorm"] == 0 else self._breakdown()

    def _restart(self) -> float:
        """Start the recurrence from the true residual of x, and return its undamped norm."""
        system, state, vectors = self.system, self.state, self._vectors
        if self.iterations:
            self._start = self.solution()
            vectors[D] = vectors[TAIL] = 0
        self._u = over(system.rows).clone(system.data_b)
        self._team: Team | None = None
        u2 = self._pass(self._start, 1.0, self._u)  # so u is minus the residual
        v, product = vectors[V], vectors[PRODUCT]
        with np.errstate(all="ignore"):  # `diagnose` reports the cause
            beta = math.sqrt(u2)
            if system.damp:
                vectors[TAIL] = tail = system.damp * (self._start - system.x0)
                product += system.damp * tail
                beta = math.sqrt(u2 + squared_norm(tail))
            v[:] = product if self.scale is None else self.scale * product
            size = math.sqrt(squared_norm(v))
            v /= np.float64(size or 1)
        alpha = size / beta if beta else 0.0
        if self.scale is not None:
            vectors[-1] = self.scale * v
        vectors[W], product[:] = v, 0
        state["alpha"], state["beta"], state["spectral"] = (
            alpha,
            beta,
            max(state["spectral"], alpha),
        )
        state["rhobar"], state["phibar"] = alpha, -beta
        state["rnorm"], state["arnorm"] = beta, system.diagnose(alpha * beta)
        state["least_arnorm"], self.residual = math.inf, math.sqrt(u2)
        return self.residual

    def _pass(self, v: Array, shrink: float, u: DataVector) -> float:
        """Set u = A v - shrink u and row PRODUCT to A^H u, and return |u|^2."""
        product = self._vectors[PRODUCT]
        if self._block is not None:
            return kernels.normal_pass(self._block, 0, len(u), u, v, shrink, product)
        if self._products is None:
            total = over(self.system.rows).accumulate(normal_share, (u,), v, shrink, writes=1)
            product[:] = total[:-1]
            return float(total[-1].real)
        matvec, rmatvec = self._products
        assert rmatvec is not None
        with np.errstate(invalid="ignore", over="ignore"):  # `diagnose` reports the cause
            u *= -shrink
            if v.any():
                u += matvec(v)
            product[:] = rmatvec(u)
        return squared_norm(u)

    def advance(self, iterations: int, steps: int) -> Status | None:
        state, rows = self.state, self.system.rows
        if self._cuts is None:
            u2 = self._pass(self._vectors[-1], float(state["alpha"] / state["beta"]), self._u)
            self.istop = kernels.update(self._vectors, self.var, self._states, u2)
        else:
            self._team = self._team or Team(rows, self._cuts, self._u, self._vectors, self._states)
            stop = min(iterations, self.iterations + iterations_per_call(rows))
            self.istop = self._team.iterate(self.var, stop)
        self.iterations, self.residual = int(state["iterations"]), float(state["rnorm"])
        return (self._breakdown() or self._stopped()) if self.istop else None

    def _stopped(self) -> Status | None:
        return Status.STALLED if self.istop in (3, 6) else Status.CONVERGED

    def _breakdown(self) -> Status | None:
        return (
            None if math.isfinite(self.system.diagnose(self.state["arnorm"])) else Status.BREAKDOWN
        )

    def check(self) -> Status | None:
        return None

    def gradient(self, weights: Array) -> float:
        """The recurrence's |A^H r / weights| / |r|."""
        state, weights = self.state, weights if self.scale is None else weights * self.scale
        return float(state["arnorm"] / (state["rnorm"] or 1)) * norm(self._vectors[V] / weights)

    def solution(self) -> Array:
        change = self._vectors[D]
        return self._start + (change if self.scale is None else self.scale * change)
