"""What the iteration needs from a factor."""

import abc
from typing import Any, Protocol

from ..._typing import Array


class NullSpace(Protocol):
    def remove(self, values: Array) -> Array:
        """The part of a vector that is orthogonal to the null space."""


class GramFactor(abc.ABC):
    """A generalised inverse of B^H B + damp^2 I, where B is A if that is tall and A^H if wide."""

    #: What gives the columns of [B; damp I] unit norm, and 0 for an empty one.
    scale: Array
    #: With unit columns: the rank, and estimates of the largest singular value and of its ratio to
    #: the least that is not null.
    rank: int | None
    largest: float
    condition: float
    #: The null space of B, without its empty columns.
    null: NullSpace | None = None
    #: Whether it could tell the null directions from those that are only weak. Then `solve` is
    #: right to a few digits in every direction.
    resolved = True

    @abc.abstractmethod
    def solve(self, s: Array) -> tuple[Array, Any]:
        """z with (B^H B + damp^2 I) z = s, and the square root of s^H z."""

    def without_null(self, vector: Array) -> Array:
        return vector if self.null is None else self.null.remove(vector)
