"""The row-action methods: KO, RKO and their orthogonal baselines."""

import math
from collections.abc import Iterator
from functools import partial

import numpy as np

from ..._kernels import passes
from ..._kernels.tally import OUT_OF_RANGE, QUIET
from ..._kernels.window import Rule
from ..._result import Status
from ..._typing import Array
from ..base import Method, rows_per_call
from ..driver import UNLIMITED
from ..options import Options
from ..system import System
from .greedy import CHOICES
from .orders import Pool, is_cycle
from .relaxation import Floor, relaxation_at
from .routes import make_route
from .sampling import CAUTION, sample_size, sampled_residual_norm
from .stopping import Lookout, StallTest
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
        self._m = m = system.rows.shape[0]
        oblique, default = VARIANTS[name]
        depth = min(options.depth, m) if oblique else 0
        order = default if options.order is None else options.order
        cap = system.maxiter or (options.max_steps and -(-options.max_steps // m))
        self._lookout, self._stall = Lookout(system), StallTest(system, cap)
        self.meters = [self._lookout.meter, self._stall.meter]
        self._rows, self._b = system.rows, system.tall_b
        self._v = system.rows.spread(np.zeros_like(system.b)) if system.damp else system.absent

        tempered = bool(options.in_use & {"relaxation", "bounds"})
        self._floor = None
        if tempered and not system.damp:  # damping is a floor of its own
            self._floor = Floor(system, options.verify == "full")
        self._walker: Walker
        tally = self._lookout.new_tally()
        if tempered or system.damp or depth > 1 or (isinstance(order, str) and order in CHOICES):
            rule = Rule(depth, system.damp, 1.0, 0.0)
            self._walker = WindowWalker(system.x0, tally, rule, system.bounds)
        else:
            self._walker = PaperWalker(system.x0, tally, depth == 1)
        pool = Pool(m, depth > 0, lambda: options.generator, partial(_weights, system))
        self._route = make_route(order, pool, system)
        if cap != 1 and not system.rows.partition and is_cycle(order):
            self._walker.cycle = m
        #: The iteration for which the walker's relaxation and floor were set.
        self._tuned = 0
        self._equilibrated = False
        self._final: Array | None = None
        self._checked: tuple[int, Status | None] = (-1, None)

    def begin(self) -> Status | None:
        if self.system.a_exponent and not self._floor:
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
        squares = passes.squared_residual(block, b, np.empty(0, b.dtype), self.solution(), 0.0)
        return math.sqrt(squares) <= system.tolerance

    def advance(self, iterations: int, steps: int) -> Status | None:
        review = self._lookout.due * self._m if self.system.tolerance or self._floor else UNLIMITED
        if callable(self._options.relaxation):
            iterations = min(iterations, self.steps // self._m + 1)
        self._tune()
        stride = max(1, rows_per_call(self._rows) // max(1, self._options.depth))
        stop = min(iterations * self._m, steps, review, self.steps + stride)
        signal = self._walk(stop - self.steps)
        if signal == OUT_OF_RANGE:
            return None if self._equilibrate() else self._measure() or Status.BREAKDOWN
        at_review = self.steps == review
        if at_review and self._floor:
            self._floor.update(self.solution())
        close = at_review and self._lookout.review()
        if close or signal == QUIET:
            if status := self._measure():
                return status
            if signal == QUIET:
                cost = self._m if self._options.verify == "full" else sample_size(self.system)
                self._lookout.missed(self._walker.tally, self.residual, self.steps, cost // 2)
        if at_review and self._has_stalled():
            return self._measure() or Status.STALLED
        return None

    def _tune(self) -> None:
        """Set the relaxation and the floor for the iteration that the next step belongs to."""
        walker, iteration = self._walker, self.steps // self._m + 1
        if isinstance(walker, WindowWalker) and self._tuned != iteration:
            self._tuned = iteration
            walker.rule = walker.rule._replace(
                omega=relaxation_at(self._options.relaxation, iteration),
                floor=self._floor.level if self._floor else 0.0,
            )

    def _walk(self, most: int) -> int:
        """Take up to `most` steps, and return the kernel's signal."""
        taken = self._route.walk(self._rows, most, self._walker, self._b, self._v)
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

    def _restart_from(self, x: Array) -> None:
        self._walker.restart(x)
        self._checked = -1, None

    def _equilibrate(self) -> bool:
        """Go on with rows whose norms are in range, if that has not been tried. Raises on NaN."""
        if self._equilibrated or self.system.damp:
            return False
        self._equilibrated, self._walker.cycle = True, 0
        self._rows, b = self.system.equilibrated()
        self._b = self._rows.spread(b)
        return True

    def _has_stalled(self) -> bool:
        if not self._stall.is_due(self.iterations):
            return False
        position = self._walker.position()
        if self.system.damp:
            position = np.concatenate((position, self._rows.gather(self._v)))
        return self._stall.has_stalled(self.iterations, position)

    def check(self) -> Status | None:
        return self._measure()

    def _measure(self) -> Status | None:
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
        return self._walker.solution() if self._final is None else self._final

    def look_ahead(self, stretch: int, count: int) -> Iterator[float]:
        """Estimate the residual norm over each of the next stretches of steps, had it gone on.

        The solve must have ended. Its solution and its counts stay as they are.
        """
        self._final, walker = self.solution().copy(), self._walker
        walker.tally["target"] = -1.0
        tally = walker.tally[0]
        for _ in range(count):
            left, tally["squares"] = stretch, 0.0
            while left and not tally["signal"]:
                left -= self._route.walk(self._rows, left, walker, self._b, self._v)
                tally = walker.tally[0]
            yield math.sqrt(tally["squares"] * self._m / stretch) if not left else math.inf


def _weights(system: System) -> Array:
    norms = system.rows.per_row(passes.row_norms)
    system.vouch(norms.sum())
    return norms + system.damp**2
