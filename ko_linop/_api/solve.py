"""`solve`, the front door."""

from numpy.typing import ArrayLike

from .._checks import one_of
from .._result import Result
from .._rows import as_rows
from .._typing import Callback, Operator, Seed
from .docs import documented
from .options import check_options
from .run import METHODS, run


@documented
def solve(
    A: Operator,
    b: ArrayLike,
    x0: ArrayLike | None = None,
    *,
    method: str = "ko",
    rtol: float = 1e-5,
    atol: float = 0.0,
    maxiter: int | None = None,
    callback: Callback | None = None,
    rng: Seed = None,
    max_steps: int | None = None,
    callback_every: int | None = None,
    show: bool = False,
    verify: str = "full",
) -> Result:
    """Solve ``A x = b`` by the named method.

    {parameters}
    """
    arguments = locals()
    rows = as_rows(A)
    return run(
        one_of(method, "method", (*METHODS,)), rows, check_options(arguments, rows), arguments
    )
