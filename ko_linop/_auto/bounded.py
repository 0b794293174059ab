"""What ``bounds`` does in `solve`: SciPy's solvers on a dense factor if the columns are few, and a
projected method if not.
"""

from functools import partial

import numpy as np

from .._linalg import double
from .._methods.bounded.faces import Compressed, Projected
from .._methods.bounded.method import Bounded, feasible
from .._methods.factored.build import dense_bytes
from .._methods.factored.normal import dense_gram
from .._methods.krylov.scaling import column_weights
from .._methods.system import System
from .._rows.local import over
from . import costs, limits


def bounded(system: System) -> Bounded:
    rows, n = system.rows, system.rows.shape[1]
    assert system.bounds is not None
    is_one_sided = (np.isfinite(system.bounds[0]) != np.isfinite(system.bounds[1])).all()
    is_dense = not (rows.matrix_free or rows.is_sparse)
    most = limits.NNLS_COLUMNS if is_one_sided and is_dense else limits.BVLS_COLUMNS
    if n > most or dense_bytes(n, rows.dtype) > rows.memory:
        return Bounded(system, Projected(system, column_weights(system), partial(_repaid, system)))
    key = "compressed", system.a_exponent, system.b.dtype.char in "fF"
    if key in system.cache:
        return Bounded(system, system.cache[key])
    start = feasible(system, system.x0).astype(double(system.b.dtype))
    gram, prescale, first = dense_gram(rows, system.data_b, start)
    system.cache[key] = compressed = Compressed(system, gram, prescale)
    return Bounded(system, compressed, first)


def _repaid(system: System, passes: int) -> bool:
    """Whether a factor of some of the columns, which must be loaded, costs less than the passes."""
    spent = max(passes, limits.FEWEST_ITERATIONS) * costs.iteration_time(system.rows)
    return not over(system.rows).sections and costs.factor_time(system) <= spent
