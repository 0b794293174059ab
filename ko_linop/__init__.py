"""Row-action solvers built on the Kaczmarz method with oblique projection."""

from . import problems
from ._api.functions import kaczmarz, ko, rk, rko
from ._api.solve import solve
from ._result import ConvergenceWarning, Result, Status

__version__ = "0.1.0"

__all__ = [
    "ConvergenceWarning",
    "Result",
    "Status",
    "kaczmarz",
    "ko",
    "problems",
    "rk",
    "rko",
    "solve",
]
