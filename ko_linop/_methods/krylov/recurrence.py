"""The arrays of LSQR for the columns of b and for one more, which share each pass over A."""

import contextlib
import math
import sys
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._kernels import lsqr as kernels
from ..._kernels.lsqr import IDLE, PRODUCT, TAIL, D, P, V, W
from ..._linalg import squared_norm
from ..._preconditioners.base import Preconditioner
from ..._rows.local import over
from ..._rows.normal import normal_share
from ..._system import System
from ..._threads import serial_blas, start, thread_limit
from ..._typing import Array
from ..base import iterations_per_call

#: With more entries a pass hides Python's overhead, and the loop around it need not be compiled.
_FEW_ENTRIES = 60_000
#: Entries that fill two lines of cache in any dtype.
_PADDING = 32


class Recurrence:
    """`state` is for the columns of b, with fields shaped like ``b[0]``. `spare` is for the last.

    The caller sets the thresholds in them; see `ko_linop._kernels.lsqr`.
    """

    def __init__(self, system: System, M: Preconditioner, calc_var: bool = False) -> None:
        rows, k, n = system.rows, system.width, len(system.x0)
        self._system, self._solve = system, M.solve
        self._own: Any = 0 if system.b.ndim == 1 else slice(k)
        self._vectors = np.zeros((k + 1, 6, n), system.b.dtype)
        self._scales = np.ones((2, n), system.b.real.dtype)
        self._states = states = np.zeros(k + 1, kernels.STATE)
        self.state: Any = states[self._own]
        self.spare, self.var = states[k], np.zeros(n * calc_var)
        states["istop"], states["limit"], states["conlim"] = IDLE, sys.maxsize, math.inf
        states["damp"], states["roundoff"] = system.damp, np.finfo(system.b.dtype).epsneg
        states["is_preconditioned"] = M.scale is not None or M.solve is not None
        if M.scale is not None:
            self._scales[0] = M.scale
        self._start, self._us = system.x0, [system.no_vector] * 2
        self._products = rows.products if rows.products and rows.products.rmatvec else None
        cuts = None if self._products or system.b.ndim > 1 else over(rows).kernel_parts()
        self._board = None
        if cuts is not None:
            count, dtype = len(cuts) - 1, system.b.dtype
            shares, pair = np.zeros((count, 2 * n + _PADDING), dtype), np.zeros(2 * n, dtype)
            counters = np.zeros(3, np.int64)
            self._board = kernels.Board(cuts, shares, np.zeros((count, 2)), pair, counters)
            self._us = list(np.zeros((2, len(system.b)), dtype))
            self._helpers, self._started = min(thread_limit(), count) - 1 if count > 1 else 0, 0

    @property
    def shares_passes(self) -> bool:
        """Whether the spare column costs less than one of its own would."""
        return self._products is None

    def restart(self, x: Array) -> None:
        """Start the columns of b from x, with a pass that finds their true residual."""
        system, resting = self._system, self.spare["istop"]
        self._start, self.spare["istop"] = x, IDLE
        self._load(0, self._own, x, system.data_b, system.x0)
        self.advance(1)
        self.spare["istop"] = resting

    def start_spare(self, z: Array, scale: Array | None) -> None:
        """Have the next pass start the spare column on A z = 0, with this diagonal M if any."""
        system = self._system
        if scale is not None:
            self._scales[1], self.spare["is_preconditioned"] = scale, True
        self._spare_start = z
        self._load(1, -1, z, over(system.rows).spread(np.zeros(len(system.b), z.dtype)), 0)

    def _load(self, side: int, columns: Any, x: Array, b: Any, x0: Any) -> None:
        state, vectors = self._states[columns], self._vectors[columns]
        if self._board:  # the threads in the kernel hold these arrays
            self._us[side][:] = b
        else:
            self._us[side] = over(self._system.rows).clone(b)
        vectors[..., P, :] = vectors[..., V, :] = x.T
        vectors[..., D, :] = 0
        if self._system.damp:
            vectors[..., TAIL, :] = (state["damp"] * (x0 - x)).T
        state["istop"], state["is_fresh"], state["shrink"] = 0, True, 1

    def advance(self, most: int) -> int:
        """Iterate until a column stops, at most so often and for a bounded time. Says how often."""
        most = min(most, iterations_per_call(self._system.rows)) if self._board else 1
        arrays, rows = (self._vectors, self._scales, self.var, self._states), self._system.rows
        share: Callable[[], None] = self._pass
        if board := self._board:
            arguments = rows.whole(), tuple(self._us), self._vectors, self._states, board
            while self._started - board.counters[kernels.DEPARTED] < self._helpers:
                self._started += 1
                start(partial(kernels.shared_pass, *arguments, True))
            if rows.shape[0] * rows.row_entries < _FEW_ENTRIES and not self._solve:
                return kernels.iterate(*arguments, self._scales, self.var, most)
            share = partial(kernels.shared_pass, *arguments, False)
        for done in range(most):
            share()
            if self._solve:
                kernels.update(*arrays, (True, False))
                self._precondition()
            if kernels.update(*arrays, (not self._solve, True)):
                return done + 1
        return most

    def _precondition(self) -> None:
        assert self._solve is not None
        live = np.flatnonzero(self._states["istop"] == 0)
        p = self._vectors[live, P]
        self._vectors[live, V] = v = self._solve(p.T).T
        self._states["alpha2"][live] = np.einsum("ij,ij->i", p.conj(), v).real

    def _pass(self) -> None:
        """Set u = A v - shrink u, PRODUCT = A^H u and `squares`, for the columns that are live."""
        states, vectors, rows = self._states, self._vectors, self._system.rows
        is_live = states["istop"] == 0
        if self._products:
            us = [*self._us[0].reshape(-1, len(states) - 1).T, self._us[1]]
            for c in np.flatnonzero(is_live):
                self._operator_pass(us[c], vectors[c], states[c])
            return
        sides = [is_live[:-1].any(), is_live[-1]]
        columns = np.flatnonzero(np.repeat(sides, [len(states) - 1, 1]))
        live, state = is_live[columns], states[columns]
        # A column that rests beside live ones keeps its u.
        v = vectors[columns, P + state["is_preconditioned"]]
        v[~live], shrinks = 0, np.where(live, state["shrink"], -1)
        us = [u for u, is_used in zip(self._us, sides, strict=True) if is_used]
        uses_blas = len(states) > 2 and rows.resident is not None
        with serial_blas if uses_blas else contextlib.nullcontext():
            squares, products = over(rows).accumulate(
                normal_share, tuple(us), v, shrinks, writes=len(us)
            )
        states["squares"][columns], vectors[columns, PRODUCT] = squares, products

    def _operator_pass(self, u: Array, vectors: Array, state: Any) -> None:
        assert self._products is not None and self._products.rmatvec is not None
        v = vectors[P + state["is_preconditioned"]]
        with np.errstate(invalid="ignore", over="ignore"):  # `diagnose` reports the cause
            u *= -float(state["shrink"])
            if v.any():
                u += self._products.matvec(v)
            vectors[PRODUCT] = self._products.rmatvec(u)
        state["squares"] = squared_norm(u)

    def solution(self) -> Array:
        return self._start + self._vectors[self._own, D].T

    def spare_solution(self) -> Array:
        return self._spare_start + self._vectors[-1, D]

    def gradient(self) -> Array:
        """The direction of A^H r, whose length in the norm of M^-1 is `arnorm`."""
        return self._vectors[self._own, P].T

    def direction(self) -> Array:
        """That of the next step, whose squared length in the norm of M is `wnorm2`."""
        return self._vectors[self._own, W].T
