"""What a sweep notes about the residuals that it meets, at no cost in passes over A."""

from typing import Any

import numpy as np

from .jit import inline

TALLY = np.dtype(
    [
        ("squares", "f8"),  # sum of |r_q|^2 before each step
        ("decrease", "f8"),  # sum of the steps' gains in squared error (the paper's Remark 1)
        ("span", "i8"),  # steps in a stretch
        ("span_steps", "i8"),
        ("span_squares", "f8"),
        ("target", "f8"),  # a stretch whose squares sum to no more than this is quiet...
        ("pause", "i8"),  # ...once this many stretches have passed
        ("signal", "i8"),  # why the kernel returned early
    ]
)
QUIET, OUT_OF_RANGE = 1, 2


@inline
def note(tally: Any, square: float, decrease: float) -> bool:
    """Count one step. True if it ends a quiet stretch, so that the true residual is due."""
    tally.squares += square
    tally.decrease += decrease
    tally.span_squares += square
    tally.span_steps += 1
    if tally.span_steps < tally.span:
        return False
    quiet = tally.pause <= 0 and tally.span_squares <= tally.target
    tally.pause -= 1
    tally.span_steps = 0
    tally.span_squares = 0.0
    if quiet:
        tally.signal = QUIET
    return bool(quiet)
