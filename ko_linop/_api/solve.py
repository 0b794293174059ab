"""`solve`, the front door, and `prepare`, the same for many right-hand sides."""

import contextlib
import dataclasses
from typing import Any

from numpy.typing import ArrayLike

from .._auto.costs import factor_time
from .._auto.policy import goes_to_factor
from .._methods.factored.method import factorisation_of
from .._methods.krylov.kocg import cached_sweep
from .._methods.krylov.symmetric import OutOfRangeError
from .._result import Result
from .._rows import as_rows
from .._typing import Bounds, Callback, Operator, Order, Relaxation, Seed
from .docs import documented
from .inputs import blank_system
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
    ``norm(A @ (x - x_best)) <= rtol * norm(r)`` for a true minimiser ``x_best``, whatever the units
    of the columns. The status is then ``LEAST_SQUARES``.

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
    (array([0.833, 1.5  ]), 'LEAST_SQUARES', 'factored')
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
        if rows.costly and self._method in ("auto", "lsqr"):
            return
        if not self._factorise() and rows.whole() is not None:
            rows.peak()
            if self._method == "kocg":
                with contextlib.suppress(OutOfRangeError):  # each solve will rescale the rows
                    cached_sweep(self._cache, rows, rows.dtype, self._options.damp)

    def _factorise(self) -> bool:
        """Make the factor now, if a solve would make it without trying anything else."""
        options = self._options
        if self._method not in ("auto", "factored") or options.for_sweeps:
            return False
        with self._rows.session() as rows:
            system = blank_system(rows, options)
            system.cache = self._cache
            wanted = self._method == "factored" or goes_to_factor(system, factor_time(system))
            return wanted and bool(factorisation_of(system))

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

    That is checking and converting `A`, probing an operator's rows, the tables that `kocg` sweeps
    with, and the factor. If ``"auto"`` would try LSQR first, the factor is made by the first solve
    that needs it, and the later ones use it. `A` is not copied, and must not change while the
    result is in use.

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
