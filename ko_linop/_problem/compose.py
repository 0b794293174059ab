"""Ways to make a method out of other methods.

A method is a generator, as `method.py` explains, so another generator can wrap it. The wrappers
here change what a method shows, pause it, or correct its outcome when it is cut short. `Patience`
is the wrapper that gives up on a residual that falls ever more slowly.
"""

import bisect
import math
from collections.abc import Callable, Generator
from functools import partial
from typing import TypeVar

import numpy as np

from .._matrix.sizes import weighted_residual_norm
from .._result import Status
from .._support.typing import Array, Norm
from .method import UNLIMITED, Meter, Method, Outcome, Progress, Work
from .system import DEFAULT_RTOL, System
from .verdict import judged, statuses_of

S = TypeVar("S")
T = TypeVar("T")
U = TypeVar("U")

#: Estimates of the residual norm that are within this factor count as equal.
_SAME_FIT_FACTOR = 1.001
#: If it took k iterations to bring the residual to `DEFAULT_RTOL` times b, `Patience` first
#: examines its rate after ``_REVIEW_FACTOR * k + _REVIEW_DELAY`` iterations.
_REVIEW_FACTOR = 5
#: The iterations by which that first review is put off further.
_REVIEW_DELAY = 500
#: The residual has levelled off if its logarithm falls by less than this as the iterations double.
_LEVELLED_FALL = 0.1
#: It is converging geometrically if that fall is this many times the one before. The ideal is 2.
_GEOMETRIC_RATIO = 1.35


def relayed(work: Generator[S, None, T], show: Callable[[S], U]) -> Generator[U, None, T]:
    """Run `work` and return its result, yielding ``show(item)`` for each item that it yields."""
    while True:
        try:
            yielded = next(work)
        except StopIteration as end:
            return end.value
        yield show(yielded)


def run_to_end(work: Generator[S, None, T]) -> T:
    """Run `work` to its end, ignoring what it yields, and return its result."""
    while True:
        try:
            next(work)
        except StopIteration as end:
            return end.value


def amended(work: Work[T], amend: Callable[[Outcome, Status], Outcome]) -> Work[T]:
    """Run `work`, and if it is cut short, let `amend` correct its outcome.

    `amend` gets that outcome and the reason why the work was cut short. It is not called if the
    work ends by itself.
    """

    def show(progress: Progress) -> Progress:
        return progress._replace(conclude=lambda reason: amend(progress.conclude(reason), reason))

    return relayed(work, show)


def until(method: Method, is_due: Callable[[], bool]) -> Work[Outcome | Progress]:
    """Run a method until it ends or `is_due` asks for a pause.

    Return its `Outcome` if it has ended. Otherwise return its latest `Progress`, and the method can
    be run further.
    """
    while True:
        try:
            progress = next(method)
        except StopIteration as end:
            return end.value
        yield progress
        if is_due():
            return progress


def provisional(system: System, outcome: Outcome, reason: Status) -> Outcome:
    """Return the outcome of one stage as that of a whole solve, which ends there for `reason`."""
    diagnostics = outcome.diagnostics._replace(is_provisional=True)
    return judged(system, outcome._replace(diagnostics=diagnostics), reason)


def paused(system: System, outcome: Outcome) -> Progress:
    """Return the progress to show after one method has ended, when another is to follow."""

    def conclude(reason: Status) -> Outcome:
        return provisional(system, outcome, reason)

    return Progress(outcome.name, outcome.residual_norm, lambda: outcome.x, conclude)


def unsolved(system: System, name: str, x: Array, reason: Status) -> Outcome:
    """Return an outcome for x, with its true residual."""
    if system.rows.products and not system.rows.is_small:  # A may have no adjoint
        squares = weighted_residual_norm(system.rows, np.ones(len(system.b)), system.b, x) ** 2
    else:
        squares = system.residual_and_gradient(x)[0]
    system.check_finite(float(np.sum(squares)))
    return Outcome(name, reason, x, squares**0.5)


def resting(system: System, name: str, x: Array, rnorm: Norm) -> Progress:
    """Return the progress to show for an x that no method is working on."""
    return Progress(name, rnorm, lambda: x, partial(unsolved, system, name, x))


def never_worse(system: System, method: Method, earlier: Progress) -> Method:
    """Run a method that starts afresh, but show an `earlier` x until the method fits as well.

    `earlier` comes from `resting`. If the method ends while it is still behind, the earlier x is
    also the result, unless the method solved some column or stopped because it was fitting noise.
    """

    def is_behind(rnorm: Norm) -> bool:
        return not np.all(rnorm <= _SAME_FIT_FACTOR * earlier.rnorm)

    def show(progress: Progress) -> Progress:
        if is_behind(progress.rnorm):
            # The method still concludes, since it may have been ahead at an earlier step.
            return earlier._replace(activity=progress.activity, conclude=progress.conclude)
        return progress

    def better(outcome: Outcome, reason: Status) -> Outcome:
        is_partly_solved = np.any(statuses_of(outcome) <= Status.ESTIMATED.value)
        if is_partly_solved or outcome.diagnostics.ill_posed:
            return outcome
        rnorm = system.rnorm(outcome.x, outcome.residual_norm)
        if not is_behind(rnorm):
            return outcome
        diagnostics = outcome.diagnostics._replace(statuses=None)
        return earlier.conclude(reason)._replace(diagnostics=diagnostics)

    outcome = yield from relayed(amended(method, better), show)
    return better(outcome, outcome.status)


class Patience:
    """A watch on the residual that ends a solve if it falls ever more slowly.

    On exact data for an ill-posed problem, such as a blur, the residual falls like a power of the
    number of iterations, and would take millions of them to get near rounding. On a well-posed
    problem it comes to fall geometrically, and on noisy data it levels off. Both of those end by
    themselves.

    One watch serves a whole solve, whichever methods take part in it. A caller who gives `rtol` or
    `maxiter` has said how far to go, and is never cut short.
    """

    def __init__(self, system: System, meter: Meter) -> None:
        self._meter = meter
        self._small = DEFAULT_RTOL * float(np.max(system.yardstick_norm))
        self._is_watching = system.tolerance.is_default and system.maxiter is None
        #: Whether a method has been ended for being too slow.
        self.has_run_out = False
        self._begin_watching()

    def _begin_watching(self) -> None:
        self._first = self._meter.iterations
        #: The iterations since then at which the residual reached a new low, and those lows.
        self._iterations = [0]
        self._lows = [math.inf]
        #: The iteration of the next review. None is due until the residual is small.
        self._due = UNLIMITED

    @property
    def _now(self) -> int:
        return self._meter.iterations - self._first

    def applied_to(self, method: Method) -> Method:
        """Run the method, and end it as stalled if it proves too slow."""
        if not self._is_watching:
            return (yield from method)
        is_first = True
        while True:
            ended = yield from until(method, lambda: True)
            if isinstance(ended, Outcome):
                return ended
            rnorm = float(np.max(ended.rnorm))
            # A method that starts afresh would seem to have levelled off at the last one's low.
            if is_first and rnorm > 2 * self._lows[-1]:
                self._begin_watching()
            is_first = False
            self._note(rnorm)
            if self._now < self._due:
                continue
            self._due *= 2
            if self._falls_like_a_power():
                self.has_run_out = True
                outcome = ended.conclude(Status.STALLED)
                method.close()
                return outcome._replace(diagnostics=outcome.diagnostics._replace(too_slow=True))

    def _note(self, rnorm: float) -> None:
        """Record a new low, and schedule the first review once the residual is small."""
        if rnorm < self._lows[-1]:
            self._iterations.append(self._now)
            self._lows.append(rnorm)
        if rnorm <= self._small and self._due == UNLIMITED:
            self._due = _REVIEW_FACTOR * self._now + _REVIEW_DELAY

    def _falls_like_a_power(self) -> bool:
        """Return whether the residual is still falling, but too slowly for that to be geometric."""
        now = self._now
        earlier_fall = self._fall(now // 4, now // 2)
        latest_fall = self._fall(now // 2, now)
        return _LEVELLED_FALL < latest_fall < _GEOMETRIC_RATIO * earlier_fall

    def _fall(self, first: int, last: int) -> float:
        """Return the fall in the logarithm of the least residual between these two iterations."""
        before = self._lows[bisect.bisect(self._iterations, first) - 1]
        after = self._lows[bisect.bisect(self._iterations, last) - 1]
        return math.log(before / after) if after else math.inf
