"""What a new process pays before its first answer."""

from ..benchmarks.common import SMALL
from ..benchmarks.startup import CASES, first_call, warm_process
from ..tables import Table, figure


def new_process() -> Table:
    yield ["case", "seconds", "units"]
    for case in list(CASES)[: 3 if SMALL else None]:
        seconds, unit = first_call(case)
        yield [f"first call: {case}", figure(seconds), figure(seconds / unit)]
    seconds, unit = warm_process()
    yield ["whole process: `ko`, cached", figure(seconds), figure(seconds / unit)]
