"""What a solve reports: its `Result`, the `Status` in that, and the warnings that it may issue.

Pickles name this module and the fields of `Result`, so neither may be renamed.
"""

import enum
import textwrap
from dataclasses import dataclass
from typing import Any

import numpy as np

from ._support.typing import Array

#: The width of the column of field names when a `Result` is printed.
_NAME_WIDTH = 14
#: The width at which the values beside those names are wrapped.
_VALUE_WIDTH = 72


class ConvergenceWarning(UserWarning):
    """A solve stalled, broke down, or used up the default number of iterations."""


class FallbackWarning(UserWarning):
    """`ko` or `rko` handed over to `solve`. The answer is not in doubt, but `solve` is quicker."""


class Status(enum.Enum):
    """Why a solve ended. The first three members count as converged.

    With several right-hand sides, the status is whichever of theirs comes last in this list.
    """

    #: The residual of the returned x is within `rtol` of b, or within `atol`. By default it is near
    #: the level of rounding, with the rows brought to one size.
    CONVERGED = enum.auto()
    #: ``norm(A @ (x - x_best)) <= rtol * norm(r)`` for a true minimiser ``x_best``, or as nearly as
    #: rounding allows. `Result.message` says whether that was computed or estimated.
    LEAST_SQUARES = enum.auto()
    #: The residual test held on a random sample of the rows (``verify="sample"``).
    ESTIMATED = enum.auto()
    #: ``maxiter``, or its default, was reached.
    ITERATION_LIMIT = enum.auto()
    #: ``max_steps`` was reached.
    STEP_LIMIT = enum.auto()
    #: The callback raised `StopIteration`.
    STOPPED = enum.auto()
    #: The residual stopped falling short of the tolerance.
    STALLED = enum.auto()
    #: The iteration left the floating-point range.
    BREAKDOWN = enum.auto()


#: The statuses that count as converged.
SUCCESSES = frozenset({Status.CONVERGED, Status.LEAST_SQUARES, Status.ESTIMATED})


@dataclass(frozen=True, eq=False, repr=False)
class Result:
    """The outcome of `solve`.

    Attributes
    ----------
    x : ndarray
        The solution, of shape ``(n,)``, or ``(n, k)`` for k right-hand sides. If LSQR or a factor
        did not finish, the best iterate so far. If BiCGSTAB did not, one that is nearly the best.
    status : Status
        Why the solve ended; for several right-hand sides, the worst.
    converged : bool
        Whether a stopping test was met.
    message : str
        Whether the problem was solved and, if not, what to try.
    method : str
        The method that produced `x`.
    iterations : int
        Iterations begun, over all the methods that ran.
    steps : int
        Single row steps taken. LSQR takes none.
    residual_norm : float or ndarray
        ``norm(b - A @ x)``, computed for `x`, with each row times the square root of any weight.
        For a damped row-action method it is the residual of the augmented system, and with
        ``verify="sample"`` it is estimated from the sample.
    rank : int or None
        The numerical rank of `A` with its columns scaled to unit norm.
    condition : float or None
        An estimate of the condition number of the same matrix, without its null space, or of a
        positive definite one with unit diagonal. If the system was solved with its rows brought to
        one size, it is for those rows. Both come from a factor, and are None if the solve made
        none, or with `damp` or `penalty`.
    outliers : ndarray or None
        With `quantile`, the sorted indices of the rows that were left out. `residual_norm` is then
        over the others. For several right-hand sides it is a list of such arrays.
    damp : float or ndarray
        The damping that was used, whether the caller chose it or ``damp="auto"`` did.
    stderr : ndarray or None
        With `stderr`, the classical standard errors of the coefficients that were asked for, in
        that order. One that the data do not determine is NaN.
    penalty_scale : float
        The factor on `penalty` that was used, whether the caller chose it or ``"auto"`` did.
    preconditioner : str or None
        The name of the preconditioner or factorisation that finished the solve, if there was one.

    See Also
    --------
    solve, Prepared.solve : The functions that return it.
    Status : The ways in which a solve can end.
    """

    x: Array
    status: Status
    converged: bool
    message: str
    method: str
    iterations: int
    steps: int
    residual_norm: Any
    rank: int | None = None
    condition: float | None = None
    outliers: Any = None
    damp: Any = None
    stderr: Any = None
    penalty_scale: float = 1.0
    preconditioner: str | None = None

    def __repr__(self) -> str:
        """Return a line for each field, leaving out those that do not apply to this solve."""
        names = ["message", "status", "method", "preconditioner", "x", "stderr", "residual_norm"]
        names += ["iterations"]
        names += [name for name in ("steps", "damp") if np.any(getattr(self, name))]
        if self.penalty_scale != 1:
            names += ["penalty_scale"]
        names += ["rank", "condition", "outliers"]

        indent = " " * (_NAME_WIDTH + len(": "))
        lines = []
        for name in names:
            value = getattr(self, name)
            if value is not None:
                text = _format_value(value).replace("\n", "\n" + indent)
                lines.append(f"{name:>{_NAME_WIDTH}}: {text}")
        return "\n".join(lines)


def _format_value(value: Any) -> str:
    """Return the text for one field of a `Result`, with long arrays abridged."""
    if isinstance(value, Status):
        return value.name
    if isinstance(value, str):
        return textwrap.fill(value, _VALUE_WIDTH)
    if isinstance(value, list):
        return f"{len(value)} arrays"
    if isinstance(value, np.ndarray):
        return np.array2string(value, _VALUE_WIDTH, precision=4, threshold=8, edgeitems=2)
    return f"{value:.4g}" if isinstance(value, float) else str(value)
