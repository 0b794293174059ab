"""How an order leads a walker through the rows."""

import bisect
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from ..._kernels.passes import row_norms
from ..._rows.base import Rows, Tall
from ..._typing import Array, Block, Indices
from ..system import System
from .greedy import CHOICES, GreedyRoute
from .orders import ORDERS, Cursor, Pool, repeat

ORDER_NAMES = (*ORDERS, *CHOICES)


class Route(Protocol):
    def walk(self, rows: Rows, most: int, walker: Any, b: Tall, v: Tall) -> int:
        """Take up to `most` steps, and return how many were taken."""


class FixedRoute(Cursor):
    """Rows that are known in advance, so that they can be read in blocks."""

    def walk(self, rows: Rows, most: int, walker: Any, b: Tall, v: Tall) -> int:
        taken = rows.visit(self.peek(most), walker, b, v)
        self.skip(taken)
        return taken


@dataclass
class Leg:
    """A stretch of a sweep within one part of the rows, which is spelled out where they are."""

    part: int
    order: str
    oblique: bool
    damp: float
    seed: tuple[int, ...]
    steps: slice

    def rows(self, block: Block, m: int) -> Indices:
        def squared_norms() -> Array:
            norms = np.empty(m)
            row_norms(block, norms)
            return norms + self.damp**2

        pool = Pool(m, self.oblique, lambda: np.random.default_rng(self.seed), squared_norms)
        batches = ORDERS[self.order](pool)
        drawn = [next(batches)]
        while sum(len(batch) for batch in drawn) < self.steps.stop:
            drawn.append(next(batches))
        return np.concatenate(drawn)[self.steps]


class PartitionedRoute:
    """Visits the parts in turn, for as many steps as each has rows, in the order within each."""

    def __init__(self, order: str, pool: Pool, system: System) -> None:
        self._leg = partial(Leg, order=order, oblique=pool.oblique, damp=system.damp)
        self._seed = 0 if order == "cyclic" else int(pool.generator().integers(2**63))
        self._same_every_sweep, self._steps = order == "shuffled", 0

    def walk(self, rows: Rows, most: int, walker: Any, b: Tall, v: Tall) -> int:
        assert rows.partition is not None
        sweep, position = divmod(self._steps, rows.shape[0])
        part = bisect.bisect(rows.partition, position) - 1
        start, stop = rows.partition[part : part + 2]
        if position == start:
            walker.forget_labels()
        seed = self._seed, part, 0 if self._same_every_sweep else sweep
        steps = slice(position - start, min(position + most, stop) - start)
        taken = rows.visit(self._leg(part, seed=seed, steps=steps), walker, b, v)
        self._steps += taken
        return taken


def make_route(order: str | Indices, pool: Pool, system: System) -> Route:
    if not isinstance(order, str):
        return FixedRoute(repeat(order))
    if order in CHOICES:
        return GreedyRoute(order, pool, system)
    if system.rows.partition:
        return PartitionedRoute(order, pool, system)
    return FixedRoute(ORDERS[order](pool))
