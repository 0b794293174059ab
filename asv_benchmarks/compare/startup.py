"""A new process that imports the package and solves a tiny system."""

from functools import partial

from ..benchmarks.common import race
from ..benchmarks.startup import TINY, first_call_ever, run
from ..tables import Table, figure, times


def new_process() -> Table:
    yield ["function", "cached, s", "over `import scipy.sparse.linalg`", "first call ever, s"]
    for function in ("ko", "solve"):
        code = TINY.format(function)
        (peer, ours), _ = race(partial(run, "import scipy.sparse.linalg"), partial(run, code))
        yield [f"`{function}`", figure(ours), times(ours / peer), figure(first_call_ever(code))]
