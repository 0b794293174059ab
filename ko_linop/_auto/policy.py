"""Which method a name and the options call for."""

from functools import partial

from .._methods.base import Method
from .._methods.krylov.kocg import Kocg
from .._methods.options import Options
from .._methods.sweeps.method import VARIANTS, Sweeps
from .._methods.sweeps.quantile import QuantileSweeps
from .._system import System
from .bounded import bounded
from .ladder import Ladder
from .table import Known
from .trimmed import Trimmed


def method_for(name: str, system: System, options: Options, known: Known) -> Method:
    if name in VARIANTS:
        return (Sweeps if options.quantile is None else QuantileSweeps)(name, system, options)
    if name == "kocg":
        return Kocg(system, known.sweeps)
    if options.quantile is not None:
        inner = partial(method_for, options=Options(bounds=options.bounds))
        return Trimmed(system, options, known, inner)
    if options.for_sweeps == {"bounds"}:
        return bounded(system, known)
    return Ladder(name, system, options, known)


def takes_blocks(name: str, options: Options) -> bool:
    """Whether the method solves for the columns of a matrix b together."""
    return name in ("auto", "lsqr", "factored") and not (options.for_sweeps or options.quantile)
