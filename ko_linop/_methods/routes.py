"""How an order leads a walker through the rows."""

from typing import Any, Protocol

from .._rows.base import Rows, Tall
from .._typing import Indices
from .greedy import CHOICES, GreedyRoute
from .orders import ORDERS, Cursor, Pool, repeat
from .system import System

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


def make_route(order: str | Indices, pool: Pool, system: System) -> Route:
    if not isinstance(order, str):
        return FixedRoute(repeat(order))
    if order in CHOICES:
        return GreedyRoute(order, pool, system)
    return FixedRoute(ORDERS[order](pool))
