"""`solve`, the front door, and `prepare`, the same for many right-hand sides."""

import contextlib
import dataclasses

from numpy.typing import ArrayLike

from .._auto.ladder import opening_allowance
from .._auto.table import Kept, Table
from .._methods.krylov.symmetric import OutOfRangeError, symmetric_sweep
from .._methods.options import Options
from .._methods.progress import compile_notice
from .._result import Result
from .._rows import as_rows
from .._rows.base import Rows
from .._rows.local import over
from .._typing import Bounds, Callback, Operator, Order, Relaxation, Seed
from .docs import documented
from .inputs import Call, blank_system
from .many import run_any
from .options import check_method, check_options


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
    quantile: float | None = None,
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
    call = Call.of(given := locals())
    with compile_notice(bool(show)):
        rows = as_rows(A)
        options = check_options(rows, given)
        return run_any(check_method(method, options), rows, options, call, Kept())


class Prepared:
    """A matrix and options, ready to solve for any right-hand side. Made by `prepare`."""

    def __init__(self, rows: Rows, method: str, options: Options) -> None:
        self._rows, self._method, self._options = rows, check_method(method, options), options
        self._kept = Kept()
        if rows.matrix_free and self._method in ("auto", "lsqr"):
            return
        with over(rows).session() as live:
            system = blank_system(live, options)
            known = self._kept.about(system)
            # Make the factor now, if a solve would make it without trying anything else.
            if self._method == "factored":
                Table(system, known).required_factor()
            elif self._method == "auto" and not (options.for_sweeps or options.quantile):
                Table(system, known).factorise(opening_allowance(system))
        if not known.factor and rows.whole() is not None:
            over(rows).peak()
            if self._method == "kocg":
                with contextlib.suppress(OutOfRangeError):  # each solve will rescale the rows
                    known.sweeps[rows.dtype] = symmetric_sweep(rows, rows.dtype, options.damp)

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
        call = Call.of(locals())
        options = dataclasses.replace(self._options)  # a copy starts from the seed again
        with compile_notice(options.show):
            return run_any(self._method, self._rows, options, call, self._kept)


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
    quantile: float | None = None,
) -> Prepared:
    """Do once what depends on `A` alone, to solve for many right-hand sides.

    That is checking and converting `A`, probing an operator's rows, the tables that `kocg` sweeps
    with, and the factor. If ``"auto"`` would try LSQR first, the factor is made by the first solve
    that needs it, and the later ones use it. `A` is not copied, and must not change while the
    result is in use. The result can be pickled if `A` can, for the same version of this library.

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
    with compile_notice(bool(show)):
        rows = as_rows(A)
        return Prepared(rows, method, check_options(rows, locals()))
