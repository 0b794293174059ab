"""Regret, and the prices that the policy goes by beside the clock."""

import statistics
import time
from collections.abc import Callable, Mapping
from itertools import islice
from typing import Any

from ko_linop._lstsq.lsqr import lsqr
from ko_linop._lstsq.preconditioners import costs
from ko_linop._lstsq.setup import SetupCache
from ko_linop._matrix import as_rows
from ko_linop._problem.driver import public_call
from ko_linop._problem.inputs import Call, build_system
from ko_linop._problem.options import Options
from ko_linop._problem.system import System, Tolerance

from ..benchmarks.common import SMALL, Regret, in_new_process, race, size
from ..benchmarks.problem_sets import fields, least_squares_regret, square, square_regret
from ..benchmarks.problem_sets.data import available
from ..tables import Table, figure, ms

#: No dearer set-up is timed, in nanoseconds.
_DEAREST = 2.5e9


def _table(
    problems: Mapping[str, tuple[Callable[[], Any], str]], regret: Callable[..., Regret]
) -> Table:
    yield ["problem", "SciPy's best", "its ms", "`solve`, ms", "finished with", "regret"]
    ratios = []
    for name, problem in available({name: make for name, (make, _) in problems.items()}):
        recipe = problems[name][1]
        ours, theirs, result = regret(*problem, recipe)
        ratios.append(ours / theirs)
        route = ", ".join(filter(None, [result.method, result.preconditioner]))
        yield [name, recipe, ms(theirs), ms(ours), route, figure(ratios[-1])]
    yield ["**median**", *[""] * 4, figure(statistics.median(ratios))]


def many_fields() -> Table:
    return _table(fields.PROBLEMS, least_squares_regret.regret)


def dependent_columns() -> Table:
    return _table(fields.DEPENDENT, least_squares_regret.regret)


def square_systems() -> Table:
    return _table(square.PROBLEMS, square_regret.regret)


def _set_up(system: System, index: int) -> tuple[str, float, float] | None:
    """A builder's name, its last price and its seconds, if it succeeds and is worth timing."""
    builder, start = SetupCache().builders[index], time.perf_counter()
    while not builder.result:
        if not 0 < (price := builder.cost(system)) <= _DEAREST:
            return None
        builder.advance(system)
    seconds = time.perf_counter() - start
    price -= builder.cost(system)  # which is now that of a solve
    return (type(builder).__name__.removesuffix("Builder"), price, seconds) if price > 1e7 else None


def square_growth() -> Table:
    """Two square systems with ten times the unknowns, each solve in a process of its own."""
    yield ["problem", "by", "unknowns", "seconds", "MB", "growth in time", "in memory"]
    for name, sides in (("convection_2d", (300, 950)), ("rivers", (700, 2214))):
        for is_ours in (True, False):
            small, large = (
                in_new_process(square_regret.cost, name, size(side), is_ours) for side in sides
            )
            figures = *large, large.seconds / small.seconds, large.megabytes / small.megabytes
            solver = "`solve`" if is_ours else square.PROBLEMS[name][1]
            yield [name, solver, f"{size(sides[1]) ** 2:,}", *map(figure, figures)]


def prices() -> Table:
    """The policy needs the last column to be within a factor of about two of its median."""
    yield ["problem", "work", "price, ms", "time, ms", "time over price"]
    makers = {name: make for name, (make, _) in fields.PROBLEMS.items()}
    for name, (A, b, _) in islice(available(makers), 2 if SMALL else None):
        with public_call(False):
            call = Call(
                b.reshape(len(b), -1)[:, 0], None, Tolerance(least_squares_regret.RTOL), None
            )
            system = build_system(as_rows(A), call, Options())
            steps = lsqr(system, system.prior)
            seconds = race(lambda steps=steps: next(steps, None), rounds=8, patience=0)[0][0]
            found = [("an iteration", costs.iteration_time(system.rows), seconds)]
            for index in range(len(SetupCache().builders)):
                if _set_up(system, index):  # which compiles
                    found.append(_set_up(system, index))
        for work, price, seconds in found:
            yield [name, work, ms(price / 1e9), ms(seconds), figure(1e9 * seconds / price)]
