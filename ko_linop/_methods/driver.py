"""The loop that runs every method: caps, callbacks and the progress bar."""

import sys

from .._result import SUCCESSES, Status
from .._typing import Callback
from .base import Method
from .options import Options
from .progress import progress_bar

UNLIMITED = sys.maxsize


def drive(method: Method, options: Options, callback: Callback | None) -> Status:
    """Run a new method to its end. Its `residual` is then that of its solution."""
    system = method.system
    maxiter = system.maxiter or (UNLIMITED if options.max_steps else method.default_maxiter)
    status = method.begin() or resume(method, maxiter, options, callback)
    if status in SUCCESSES and not system.can_restore(method.solution()):
        return Status.BREAKDOWN
    return status


def resume(method: Method, maxiter: int, options: Options, callback: Callback | None) -> Status:
    """Run a method that has begun until it ends or has done `maxiter` iterations in all."""
    max_steps = options.max_steps or UNLIMITED
    every = options.callback_every
    # The callback is due at this count: of steps with `every`, and of iterations without.
    due = UNLIMITED if callback is None else every or method.iterations + 1
    status = cap = None
    with progress_bar(method, options.show) as refresh:
        while not (status or cap):
            if every:
                status = method.advance(maxiter, min(max_steps, due))
            else:
                status = method.advance(min(maxiter, due), max_steps)
            if method.steps >= max_steps:
                cap = Status.STEP_LIMIT
            elif method.iterations >= maxiter and not method.mid_iteration:
                cap = Status.ITERATION_LIMIT
            complete = status or cap or not method.mid_iteration
            if callback is not None and (
                method.steps >= due if every else complete and method.iterations >= due
            ):
                due += every or 1
                try:
                    callback(method.system.restore_x(method.solution()))
                except StopIteration:
                    cap = Status.STOPPED
            refresh()
        return status or method.check() or cap or Status.STOPPED
