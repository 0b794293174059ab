"""The row-action methods: KO, RKO and their orthogonal baselines."""

import math
from functools import partial

import numpy as np

from .._kernels import passes
from .._kernels.tally import OUT_OF_RANGE, QUIET
from .._kernels.window import Rule
from .._result import Status
from .._typing import Array
from .base import Method, rows_per_call
from .options import Options
from .orders import ORDERS, Cursor, Pool
from .sampling import CAUTION, sample_size, sampled_residual_norm
from .stopping import Lookout, StallTest
from .system import System
from .walkers import PaperWalker, Walker, WindowWalker

#: For each name, whether the step is oblique and which order is the default.
VARIANTS = {
    "ko": (True, "cyclic"),
    "rko": (True, "uniform"),
    "kaczmarz": (False, "cyclic"),
    "rk": (False, "uniform"),
}


class Sweeps(Method):
    def __init__(self, name: str, system: System, options: Options) -> None:
        super().__init__(system)
        self.name, self._options = name, options
        self._oblique, order = VARIANTS[name]
        self._m = system.rows.shape[0]
        cap = system.maxiter or (options.max_steps and -(-options.max_steps // self._m))
        self._lookout, self._stall = Lookout(system), StallTest(system, cap)
        self.meters = [self._lookout.meter, self._stall.meter]
        self._rows, self._b, self._v = system.rows, system.tall_b, system.absent
        self._walker = self._new_walker(system.x0, self._lookout.new_tally())
        norms = partial(self._rows.per_row, passes.row_norms)
        pool = Pool(self._m, self._oblique, lambda: options.generator, norms)
        self._cursor = Cursor(ORDERS[order](pool))
        self._equilibrated = False
        self._checked: tuple[int, Status | None] = (-1, None)

    def _new_walker(self, x: Array, tally: Array) -> Walker:
        if self._options.depth == 1:
            return PaperWalker(x, tally, self._oblique)
        rule = Rule(min(self._options.depth, self._m), 0.0, 1.0, 0.0)
        return WindowWalker(x, tally, rule, None)

    def begin(self) -> Status | None:
        if self.system.a_exponent:
            self._equilibrate()
        return self.check() if self._start_looks_solved() else None

    def _start_looks_solved(self) -> bool:
        system = self.system
        if system.b_norm <= system.tolerance:
            return True
        if not (system.tolerance and system.x0.any()):
            return False
        block, count = system.rows.head
        b = system.b[:count]
        squares = passes.squared_residual(block, b, np.empty(0, b.dtype), system.x0, 0.0)
        return math.sqrt(squares) <= system.tolerance

    def advance(self, iterations: int, steps: int) -> Status | None:
        review = self._lookout.due * self._m
        stop = min(iterations * self._m, steps, review, self.steps + rows_per_call(self._rows))
        signal = self._walk(stop - self.steps)
        if signal == OUT_OF_RANGE:
            return None if self._equilibrate() else self.check() or Status.BREAKDOWN
        at_review = self.steps == review
        close = at_review and self._lookout.review()
        if close or signal == QUIET:
            if status := self.check():
                return status
            if signal == QUIET:
                cost = self._m if self._options.verify == "full" else sample_size(self.system)
                self._lookout.missed(self._walker.tally, self.residual, self.steps, cost // 2)
        if at_review and self._has_stalled():
            return self.check() or Status.STALLED
        return None

    def _walk(self, most: int) -> int:
        """Take up to `most` steps, and return the kernel's signal."""
        taken = self._rows.visit(self._cursor.peek(most), self._walker, self._b, self._v)
        self._cursor.skip(taken)
        self.steps += taken
        self.iterations = -(-self.steps // self._m)
        self.mid_iteration = self.steps % self._m != 0
        tally = self._walker.tally[0]
        squares, signal = float(tally["squares"]), int(tally["signal"])
        for meter in self.meters:
            meter.add(squares, taken)
        self._stall.decrease += float(tally["decrease"])
        tally["squares"] = tally["decrease"] = tally["signal"] = 0
        if taken:
            self.residual = math.sqrt(squares * self._m / taken)
        return signal

    def _equilibrate(self) -> bool:
        """Go on with rows whose norms are in range, if that has not been tried. Raises on NaN."""
        if self._equilibrated or self.system.damp:
            return False
        self._equilibrated = True
        self._rows, b = self.system.equilibrated()
        self._b = self._rows.spread(b)
        return True

    def _has_stalled(self) -> bool:
        stall = self._stall
        return stall.is_due(self.iterations) and stall.has_stalled(self.iterations, self.solution())

    def check(self) -> Status | None:
        if self._checked[0] != self.steps:
            self._checked = self.steps, self._verify(self.solution())
        return self._checked[1]

    def _verify(self, x: Array) -> Status | None:
        if self._options.verify == "full":
            return self.judge(self.system.residual_norm(x, self._v))
        status = self.judge(sampled_residual_norm(self.system, x, self._v, self._options.generator))
        if status is not Status.CONVERGED:
            return status
        return Status.ESTIMATED if self.residual <= CAUTION * self.system.tolerance else None

    def solution(self) -> Array:
        return self._walker.solution()
