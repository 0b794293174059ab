"""Conjugate gradients or BiCGSTAB on a square A itself, restarted from true residuals.

If A is singular, either can add a null vector to x. So x counts as a solution only once that has
been ruled out, in the first of these ways that works.

1. Conjugate gradients with no preconditioner add only a known multiple of the residual's null part.
2. The diagonal dominates.
3. A second run brings a random z to nothing on A z = 0, which it cannot if z has a null part.

A *floating part* of a Hermitian A is a connected part whose rows add up to zero. A vector that is
constant on it is a known null vector, and is kept out of x and r.
"""

import itertools
import math
from collections.abc import Callable, Generator, Iterator

import numpy as np

from ..._matrix.products import multiplier
from ..._problem.method import Diagnostics, Meter, Method, Outcome, Progress, Work
from ..._problem.system import System
from ..._result import SUCCESSES, Status
from ..._support.cg import conjugate_gradients, with_curvature
from ..._support.linalg import double, norm, probe_rng, rank_tolerance
from ..._support.notices import logger
from ..._support.typing import Array
from .. import kernels
from ..error_bound import AIM_SHARE
from ..refinement import NULL_SHARE
from ..sigma_min import NEGLIGIBLE
from ..stopping import MAX_EXCUSED_SHARE, Accuracy, StoppingTest, attainable_error
from .bicgstab import bicgstab
from .choices import Unsquared

#: Once in this many steps, the size of x is measured, which takes a product.
_CHECK_PERIOD = 32
#: A run has diverged if its residual is this many times the least that it has had.
_MAX_GROWTH = 1e8
#: A run on A z = 0 is restarted once it has lowered its residual by this factor.
_RESTART_FACTOR = 1e-12
#: A may be singular if it shrinks z this much. A run that went further could remove a null vector,
#: by resolving the tiny eigenvalue that rounding has given it.
_NEARLY_NULL = 1e-10


class UnsquaredSolver:
    """One solve with one `Unsquared` preconditioner."""

    #: Unlike `RestartedLsqr`, it never has a saved step to go back to.
    is_near_rounding = False
    #: Its iterate may hold a null vector until the end, so LSQR cannot go on from it.
    can_be_carried = False
    #: The iterate and its residual, which the steps overwrite.
    _x: Array
    _r: Array

    def __init__(self, system: System, M: Unsquared) -> None:
        self.system = system
        self.M = M
        self.name = M.method
        self._square = M.square
        # Balancing the rows would destroy the symmetry, so it only weights the residual.
        is_cg = M.method == "cg"
        self._iterated_system = system.as_given if is_cg else system
        self._weights = system.row_factors if is_cg else None
        self._multiply = multiplier(self._iterated_system.rows)
        self._dtype = double(system.b.dtype)
        # The kernel takes only real factors.
        has_real_factors = is_cg or self._dtype.kind == "f"
        has_kernel = not system.rows.products and system.rows.is_sparse and has_real_factors
        self._axpby: Callable[..., object] = kernels.axpby if has_kernel else _axpby
        #: Random factors of about 1 or -1, with which the terms of A x do not cancel. Signs alone
        #: would often leave a null vector of two entries as it is.
        uniform = probe_rng().uniform(-1, 1, len(system.b))
        self._scramble = np.copysign(0.75, uniform) + uniform / 2
        #: The multiple of the residual's null part that the steps have added to x, if known.
        self._null_factor = 0.0
        #: Whether the start may differ from x0 by a null vector.
        self._has_null_start = False
        #: Whether the second run has begun.
        self._is_checking = False
        #: Whether x is known to differ from x0 by no null vector.
        self._is_nearest = False
        self.iterations = 0
        #: The estimate of the residual norm for the latest iterate.
        self.rnorm = math.inf
        #: The least error so far. The error is the part of the residual that some x can remove.
        self._least_error = math.inf
        #: Whether a step can make x worse. Conjugate gradients on a definite A never do.
        self._is_erratic = not is_cg
        #: An earlier iterate of an erratic run, with an error of at most twice the least.
        self._saved_x: Array | None = None
        self._saved_error = math.inf

    def run(self, start: Array, meter: Meter, has_null_part: bool = False) -> Method:
        """Solve from `start`, and then rule out a null vector in x.

        `has_null_part` says that the start may differ from x0 by a null vector.
        """
        self._has_null_start = has_null_part
        if has_null_part or self.M.solve or self.M.method != "cg":
            self._null_factor = math.inf
        test = StoppingTest(self.system, self._measure(start), is_regular=True)
        self._test = test
        while not test.status:
            has_ended_well = yield from self._cycle(meter)
            test.record(self._measure(self._x))
            if not has_ended_well:
                self._fall_back_on_saved()
                break
        self._x = test.best.x
        if test.status in SUCCESSES:
            self._is_nearest = self._lacks_null_part(float(test.best.error))
            if not self._is_nearest:
                yield from self._prove_regular(meter)
        return self._outcome(Status.STALLED)

    def errors_and_goals(self) -> tuple[tuple[float, ...], tuple[float, ...]]:
        """Return what the pacing forecasts from: the error, and the goal that ends the run."""
        error = 0.0 if self._is_checking else self._least_error
        return (error,), (self._goal(),)

    @property
    def least_rnorm(self) -> float:
        """The least norm that the residual has had. Unlike LSQR's, it can rise again."""
        return math.hypot(self._least_error, self._irreducible)

    def solution(self) -> Array:
        with np.errstate(over="ignore"):
            return self._centred(self._x).astype(self.system.b.dtype)

    def _centred(self, x: Array) -> Array:
        """Return x without the constants that it has gained on the floating parts."""
        if not self._square.floating:
            return x
        return self.system.prior + self._square.centred(x - self.system.prior)

    def _norm(self, r: Array) -> float:
        """Return the norm of a residual of the iterated system, in the units of `system`."""
        return norm(r if self._weights is None else self._weights * r)

    def _terms_norm(self, x: Array) -> float:
        """Return the norm of the terms of A x, by which its rounding is measured."""
        return self._norm(self._multiply(self._scramble * x)) if x.any() else 0.0

    def _measure(self, x: Array) -> Accuracy:
        """Make x the current iterate, compute its residual from A, and return its accuracy.

        x is first rounded to the precision in which it will be returned.
        """
        system = self.system
        with np.errstate(all="ignore"):
            x = self._centred(x).astype(system.b.dtype).astype(self._dtype)
            b = self._iterated_system.b
            r = b - self._multiply(x) if x.any() else b.astype(self._dtype)
            self._x = x
            self._r = self._square.centred(r)
            self.rnorm = system.check_finite(self._norm(r))
            #: The part of the residual that no x can remove.
            self._irreducible = self._norm(r - self._r) if self._square.floating else 0.0
            error = self._norm(self._r) if self._square.floating else self.rnorm
            terms = self._terms_norm(x)
        self._least_error = min(self._least_error, error)
        attainable = attainable_error(system, 2 * terms, self.rnorm, 0.0)
        attainable = min(attainable, MAX_EXCUSED_SHARE * system.yardstick_norm)
        return Accuracy(x.copy(), self.rnorm, self.rnorm, error, attainable, terms)

    def _goal(self) -> float:
        """Return the error at which one of the stopping tests should hold."""
        aim = self._test.aim
        if self._irreducible < aim:
            return AIM_SHARE * aim * math.sqrt(1 - (self._irreducible / aim) ** 2)
        return AIM_SHARE * float(self.system.allowed_error(self._irreducible))

    def _cycle(self, meter: Meter) -> Work[bool]:
        """Step until x is worth measuring. Return False if the iteration has failed instead."""
        system = self.system
        goal = self._goal()
        rounding = float(self._test.best.attainable) / 16
        for count, error in enumerate(self._steps(self._x, self._r)):
            self.rnorm = math.hypot(error, self._irreducible)
            self._least_error = min(self._least_error, error)
            if self._is_erratic and error < self._saved_error / 2:
                self._saved_x = self._x.copy()
                self._saved_error = error
            if count % _CHECK_PERIOD == _CHECK_PERIOD - 1:
                terms = self._terms_norm(self._x)
                rounding = system.eps * terms / 2
                if terms * rank_tolerance(system.b.dtype) > system.yardstick_norm + error:
                    return False  # x is running off along a null vector
            if count and error <= rounding:
                return True
            if count and error <= goal and not self._gains_by_going_on(error):
                return True
            yield Progress(self.name, self.rnorm, self.solution, self._conclude)
            meter.iterations += 1
            self.iterations += 1
        return self._norm(self._r) <= max(goal, rounding)

    def _steps(self, x: Array, r: Array) -> Iterator[float]:
        """Overwrite x and r, and yield the norm of r until they stall, diverge or break down."""
        if self.M.method == "cg":
            steps = self._conjugate_gradients(x, r)
            patience = max(2048, 4 * len(x))  # the residual of a long chain falls only at the end
        else:
            steps = bicgstab(self._multiply, x, r, self.M.solve, self._axpby)
            patience = max(128, 2 * math.isqrt(len(x)))
        # The error when it last halved, and the step at which it did.
        mark = math.inf
        marked_at = 0
        for count, _ in enumerate(steps):
            if self._square.floating and count % _CHECK_PERIOD == _CHECK_PERIOD - 1:
                r[:] = self._square.centred(r)
            error = self._norm(r)
            yield error
            if error <= mark / 2:
                mark = error
                marked_at = count
            if count > max(patience, 4 * marked_at) or not error < _MAX_GROWTH * mark:
                return

    def _conjugate_gradients(self, x: Array, r: Array) -> Iterator[None]:
        """Take the steps, and follow what they would make of a null part of r.

        Step lengths of both signs show that A is indefinite.
        """
        product = with_curvature(self._multiply)
        in_direction = 0.0  # the multiple of that null part in the search direction
        last_alpha = 0.0
        for step in conjugate_gradients(
            product, x, r, self.M.solve, self._axpby, is_definite=False
        ):
            self._null_factor += step.alpha * in_direction
            in_direction = 1 + step.beta * in_direction
            if np.sign(step.alpha) * np.sign(last_alpha) < 0:
                self._is_erratic = True
            last_alpha = step.alpha
            yield

    def _gains_by_going_on(self, error: float) -> bool:
        """Return whether a lower residual would rule out a null vector, and spare a second run."""
        return math.isfinite(self._null_factor) and not self._lacks_null_part(error)

    def _lacks_null_part(self, error: float) -> bool:
        """Return whether x is the nearest solution, by a way that takes no second run."""
        if self._square.is_regular:
            return True
        if not self._has_null_start and (self.M.preserves_minimum_norm or not self.iterations):
            return True
        share = max(NULL_SHARE, self.system.rtol)
        if abs(self._null_factor) * error <= share * norm(self._x - self.system.prior):
            return True
        self._square.prove_regular_by_dominance(self.system, self._x)
        return self._square.is_regular

    def _prove_regular(self, meter: Meter) -> Work[None]:
        """Make the second run. Its steps count as iterations only beyond those of the first."""
        logger.debug("%s: checking that A is not singular", self.name)
        self._is_checking = True
        check = self._can_remove_a_random_vector()
        for done in itertools.count():
            try:
                next(check)
            except StopIteration as end:
                self._is_nearest = self._square.is_regular = end.value
                return
            yield Progress(self.name, self.rnorm, self.solution, self._outcome)
            if done >= self.iterations:
                meter.iterations += 1

    def _can_remove_a_random_vector(self) -> Generator[None, None, bool]:
        """Iterate on A z = 0 from a random z, and return whether z becomes negligible.

        If it does, A has no null vector but those of its floating parts. Yield between the steps.
        """
        square = self._square
        units = np.sqrt(square.sizes) if self.M.method == "cg" else np.ones(len(square.sizes))
        draw = probe_rng(1).standard_normal(len(units))
        z = (draw / units).astype(self._dtype)
        size = norm(draw)
        null_level = max(16 * rank_tolerance(self.system.b.dtype), _NEARLY_NULL)
        while True:  # each run sheds the rounding of the larger z that the last began from
            # Rounding to single precision leaves a singular A barely regular, so a good
            # preconditioner could remove all of z. So A z is rounded to the precision of the data
            # too. The nearly null direction magnifies that error, so z keeps a part along it.
            image = self._multiply(z).astype(self.system.b.dtype)
            r = square.centred(-image.astype(self._dtype, copy=False))
            first_error = self._norm(r)
            null_residual = null_level * self._terms_norm(square.centred(z))
            if not first_error > null_residual:
                return False
            for error in self._steps(z, r):
                left = norm(units * square.centred(z))
                if left <= NEGLIGIBLE:
                    return True
                if error <= max(_RESTART_FACTOR * first_error, null_residual * left / size):
                    break
                yield
            before = size
            size = norm(units * square.centred(z))
            if not size < before / 10:
                return size <= NEGLIGIBLE

    def _conclude(self, reason: Status) -> Outcome:
        """End the solve in the middle of a run, after measuring the latest iterate."""
        self._test.keep(self._measure(self._x))
        if reason is not Status.STOPPED:  # a callback stops at the iterate that it wants
            self._fall_back_on_saved()
        self._is_nearest = self._lacks_null_part(float(self._test.best.error))
        return self._outcome(reason)

    def _fall_back_on_saved(self) -> None:
        """Measure the saved iterate if it may be the best, as when a run ends on a peak."""
        if self._saved_x is not None and self._saved_error < self._test.best.error:
            self._test.keep(self._measure(self._saved_x))
            self._null_factor = math.inf  # it was known only for the latest iterate

    def _outcome(self, reason: Status) -> Outcome:
        diagnostics = Diagnostics(
            computed=True, preconditioner=self.M.name, may_hold_null=not self._is_nearest
        )
        return self._test.outcome(self.name, reason, diagnostics)


def _axpby(a: complex, x: Array, b: complex, y: Array) -> None:
    """Set y = a x + b y, for factors that may be complex."""
    if b != 1:
        y *= b
    y += a * x
