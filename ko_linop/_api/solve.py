"""`solve`, the front door, and `prepare`, the same for many right-hand sides."""

import contextlib
import dataclasses
from typing import Any

from numpy.typing import ArrayLike

from .._methods.krylov.kocg import cached_sweep
from .._methods.krylov.symmetric import OutOfRangeError
from .._result import Result
from .._rows import as_rows
from .._typing import Bounds, Callback, Operator, Order, Relaxation, Seed
from .docs import documented
from .options import check_method, check_options
from .run import run


@documented
def solve(
    A: Operator,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    method: str = "auto",
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callback | None = None,
    rng: Seed = None,
    order: Order = None,
    max_steps: int | None = None,
    callback_every: int | None = None,
    show: bool = False,
    depth: int = 1,
    damp: float = 0.0,
    bounds: Bounds | None = None,
    relaxation: Relaxation = 1.0,
    verify: str = "full",
) -> Result:
    """Find the least-squares solution of ``A x = b`` that is nearest `x0`.

    The method is chosen from the shape and storage of `A`, and changed if it makes poor progress.
    The choice is deterministic unless `rng` says otherwise. An inconsistent system is solved when
    ``norm(A.H @ r) <= rtol * norm(A) * norm(r)``, with the status ``LEAST_SQUARES``.

    {parameters}

    Returns
    -------
    Result
        The solution, how the solve ended, and which method finished it.

    {warns}

    Examples
    --------
    >>> from ko_linop import solve
    >>> result = solve([[1, 0], [1, 1], [1, 2]], [1, 2, 4])
    >>> result.x.round(3), result.status.name, result.method
    (array([0.833, 1.5  ]), 'LEAST_SQUARES', 'lsqr')
    """
    arguments = locals()
    rows = as_rows(A)
    options = check_options(arguments, rows)
    return run(check_method(method, options), rows, options, arguments)


class Prepared:
    """A matrix and options, ready to solve for any right-hand side. Made by `prepare`."""

    def __init__(self, arguments: dict[str, Any]) -> None:
        self._rows = rows = as_rows(arguments["A"])
        self._options = check_options(arguments, rows)
        self._method = check_method(arguments["method"], self._options)
        self._cache: dict[Any, Any] = {}
        needs_rows = self._method not in ("auto", "lsqr") or not rows.costly
        if needs_rows and rows.whole() is not None:
            rows.peak()
            if self._method == "kocg" or (self._method == "auto" and not self._options.in_use):
                with contextlib.suppress(OutOfRangeError):  # each solve will rescale the rows
                    cached_sweep(self._cache, rows, rows.dtype, self._options.damp)

    @documented
    def solve(
        self,
        b: ArrayLike,
        x0: ArrayLike | None = None,
        *,
        rtol: float = 1e-5,
        atol: float = 0.0,
        maxiter: int | None = None,
        callback: Callback | None = None,
    ) -> Result:
        """Do what `ko_linop.solve` does. Several threads may call this at once.

        {parameters}

        Returns
        -------
        Result
        """
        arguments = locals()
        # A copy of the options starts from the seed again.
        return run(
            self._method, self._rows, dataclasses.replace(self._options), arguments, self._cache
        )


@documented
def prepare(
    A: Operator,
    *,
    method: str = "auto",
    rng: Seed = None,
    order: Order = None,
    max_steps: int | None = None,
    callback_every: int | None = None,
    show: bool = False,
    depth: int = 1,
    damp: float = 0.0,
    bounds: Bounds | None = None,
    relaxation: Relaxation = 1.0,
    verify: str = "full",
) -> Prepared:
    """Do once what depends on `A` alone, to solve for many right-hand sides.

    That is checking and converting `A`, probing an operator's rows, and the paper's preprocessing:
    the row norms and the inner products of neighbouring rows that `kocg` sweeps with. `A` is not
    copied, and must not change while the result is in use.

    {parameters}

    Returns
    -------
    Prepared
        Its ``solve(b, x0=None, *, rtol, atol, maxiter, callback)`` returns a `Result`.

    Examples
    --------
    >>> from ko_linop import prepare
    >>> prepared = prepare([[2, 1], [1, 3]])
    >>> [prepared.solve(b).x.round(6) for b in ([3, 4], [4, 7])]
    [array([1., 1.]), array([1., 2.])]
    """
    return Prepared(locals())
