"""What is set up for a matrix, which `prepare` keeps from one solve to the next.

A `SetupCache` holds the builders of preconditioners, and whatever else has been learnt about one
matrix. A `Setup` is one solve's view of it, which prices the builders and advances the cheapest.
`SetupCaches` finds the right cache for a system. All prices are in nanoseconds, as
`costs` estimates them.
"""

import dataclasses
import logging
import math
from collections.abc import Iterable
from typing import Any, TypeVar

import numpy as np

from .._kaczmarz.kocg import Sweep
from .._matrix.rows import Rows
from .._problem.method import Progress, Work
from .._problem.system import DampedMatrix, Norms
from .._support.linalg import is_single
from .._support.notices import logger
from .preconditioners import costs, table
from .preconditioners.base import (
    Builder,
    Correction,
    Factor,
    Plain,
    Preconditioner,
    Structure,
    TooLargeError,
)
from .preconditioners.dense import dense_bytes
from .sigma_min import SigmaMinEstimate

Damped = TypeVar("Damped", bound=DampedMatrix)


class SetupCache:
    """What has been worked out about one matrix, at one scale, precision and damping.

    It shares what does not depend on the damping with the cache that it is `like`.
    """

    def __init__(self, like: "SetupCache | None" = None) -> None:
        self.structure: Structure = like.structure if like else Structure()
        #: A builder for each kind of preconditioner, from the least to the most robust.
        self.builders = [make(self.structure) for make in table.BUILDERS]
        #: The builders of exact factors.
        self.exact = [builder for builder in self.builders if builder.is_exact]
        self.norms: Norms = like.norms if like else Norms()
        #: The nanoseconds that a factor would have saved in the solves so far.
        self.savings = 0.0
        #: No preconditioner, for a run from x0.
        self.plain = Plain()
        #: No preconditioner, for a run from a start that may differ from x0 by a null vector.
        self.identity = Preconditioner()
        #: The caller's own preconditioner.
        self.given: Preconditioner | None = None
        #: What the estimate of sigma_min has found beside each preconditioner.
        self.estimates: dict[Preconditioner, SigmaMinEstimate] = {}
        self._fallbacks: dict[Preconditioner, Preconditioner] = {}
        #: The tables of `kocg`, for each dtype of b.
        self.sweeps: dict[np.dtype[Any], Sweep] = {}
        #: A as the exact method for bounds holds it.
        self.columns: Any = None
        #: Whether some column is too sparse for `ko`, or None if that is not known yet.
        self.has_rare_column: bool | None = None
        #: The cache for A with its rows brought to one size.
        self.balanced: SetupCache | None = None
        #: Those rows, if they can be kept.
        self.balanced_rows: Rows | None = None

    def fallback(self, M: Preconditioner) -> Preconditioner:
        """Return the preconditioner to use in place of M, which adds null vectors to x.

        This is for when the estimate of sigma_min beside M has found that they cannot be removed.
        """
        if M not in self._fallbacks:
            estimate = self.estimates[M]
            assert estimate.dependent is not None
            fallback = M.fallback(estimate.dependent)
            if M.scale is not None:  # it was found with unit columns, as it would be again
                self.estimates[fallback] = estimate
            self._fallbacks[M] = fallback
        return self._fallbacks[M]

    def rule_out(self, M: Preconditioner) -> None:
        """Keep the builder that made M from being chosen again, and let go of M's memory."""
        for builder in self.builders:
            if builder.result is M:
                builder.is_ruled_out = True
                builder.result = None

    @property
    def factor(self) -> Factor | None:
        """The most robust factor that has been made, whether or not it is resolved."""
        made = [builder.result for builder in self.exact if isinstance(builder.result, Factor)]
        return made[-1] if made else None


class Setup:
    """The builders as one solve sees them. It reckons a cost again only if it may have changed."""

    def __init__(self, damped: DampedMatrix, cache: SetupCache) -> None:
        self._damped = damped
        self.cache = cache
        self._costs: dict[Builder, float] = {}
        #: The builder that took the last step, unless it has been paused since.
        self._latest: Builder | None = None
        #: The correction of x0, if it came with the factor that `build` has just made.
        self.first_correction: Correction | None = None

    def cheapest(self, builders: Iterable[Builder]) -> tuple[Builder | None, float]:
        """Return the cheapest of the builders that are not ruled out, and its cost.

        They are compared by the most that they might cost. The cost that is returned is the plain
        estimate, which may be infinite.
        """
        best = None
        least = math.inf
        has_direct_factor = False
        for builder in builders:
            # A Gram matrix is for a square A only once A itself has proved singular or too large.
            if builder.is_ruled_out or (has_direct_factor and not builder.is_for_square):
                continue
            if builder not in self._costs:
                self._costs[builder] = builder.cost(self._damped)
            if builder.is_exact and builder.is_for_square and self._costs[builder] < math.inf:
                has_direct_factor = True
            worst_case = builder.cost_uncertainty(self._damped) * self._costs[builder]
            if builder.is_exact and builder.result and worst_case < math.inf:
                worst_case = 0  # no other is worth making beside it
            if best is None or worst_case < least:
                best = builder
                least = worst_case
        return best, self._costs[best] if best else math.inf

    def forget_prices(self) -> None:
        self._costs.clear()

    def advance(self, builder: Builder) -> None:
        """Take the next step of a builder, and forget the costs that this may have changed."""
        if builder is not self._latest and logger.isEnabledFor(logging.DEBUG):
            price = builder.cost(self._damped) / 1e6
            logger.debug("%s, at a price of %.3g ms", builder.activity, price)
        self._latest = builder
        self.first_correction = builder.advance(self._damped)
        if builder.is_ruled_out:
            reason = "it does not suit A"
            if builder.needs < math.inf:
                reason = f"it needs {builder.needs:,.0f} bytes, which is over the budget"
            logger.debug("stopped %s: %s", builder.activity, reason)
        if builder.result or builder.is_ruled_out:  # what it has learnt may bear on the others
            self._costs.clear()
        self._costs.pop(builder, None)

    def build(
        self, builders: list[Builder], max_price: float, shown: Progress
    ) -> Work[Builder | None]:
        """Advance the cheapest builder, a step at a time, and return it once it has a result.

        Return None as soon as the lowest price exceeds `max_price`. The work so far is kept for a
        later call. `shown` is the progress to yield before each step.
        """
        self.first_correction = None
        while True:
            builder, cost = self.cheapest(builders)
            if builder and builder is self._latest and max_price < cost:
                logger.debug("paused %s, at a price of %.3g ms", builder.activity, cost / 1e6)
                self._latest = None
            if not builder or cost > max_price:
                return None
            if builder.result:
                return builder
            yield shown._replace(activity=builder.activity)
            self.advance(builder)

    def repaid_factor(self, shown: Progress) -> Work[None]:
        """Make a factor if the earlier solves with this matrix suggest that it will be repaid.

        It is taken that twice as many solves are still to come. A factor that is only for this
        damping counts only the solves that had this damping.
        """
        cache = self.cache
        if cache.factor or not cache.structure.savings:
            return
        yield from self.build(cache.exact, 2 * cache.savings, shown)
        if cache.structure.plans is not None and not cache.factor:
            reusable = [
                builder
                for builder in cache.exact
                if builder.cost_for_another_damping(self._damped) < cache.structure.iterating
            ]
            yield from self.build(reusable, 2 * cache.structure.savings, shown)

    def note_iterating(self, time: float) -> None:
        """Record that a solve has taken this many nanoseconds without a factor."""
        saving = max(time - costs.factored_solve_time(self._damped.rows), 0)
        self.cache.structure.iterating = time
        self.cache.savings += saving
        self.cache.structure.savings += saving

    def factor_time(self) -> float:
        """Return the cost of the cheapest exact factor."""
        return self.cheapest(self.cache.exact)[1]

    def factorise(self, most: float = math.inf) -> Factor | None:
        """Return a factor, making it now if need be, or None if its price exceeds `most`."""
        while not self.cache.factor:
            builder, time = self.cheapest(self.cache.exact)
            if not builder or time > most:
                break
            self.advance(builder)
        return self.cache.factor

    def required_factor(self) -> Factor:
        """Return a factor at any price, or raise `TooLargeError` if none fits in memory."""
        factor = self.factorise()
        if factor:
            return factor
        rows = self._damped.rows
        order = min(rows.shape)
        needs = [builder.needs for builder in self.cache.exact]
        size = min(dense_bytes(order, rows.dtype), *needs)
        raise TooLargeError(order, size, rows.memory)


class SetupCaches:
    """A `SetupCache` for each way in which the right-hand sides have had A scaled and rounded."""

    def __init__(self, like: "SetupCaches | None" = None) -> None:
        """Share what does not depend on the damping with the caches that these are `like`."""
        self._like = like
        self._known: dict[tuple[int, bool], SetupCache] = {}

    def attach(self, system: Damped) -> tuple[Damped, SetupCache]:
        """Return the system, now sharing the norms of A with the others, and its cache."""
        cache = self._cache_for((system.a_exponent, is_single(system.dtype)))
        return dataclasses.replace(system, norms=cache.norms), cache

    def _cache_for(self, key: tuple[int, bool]) -> SetupCache:
        """Return the cache for an exponent of A's scale, and for single precision or not."""
        if key not in self._known:
            like = self._like._cache_for(key) if self._like else None
            if like and like.structure.plans is None:
                like.structure.plans = {}  # other dampings are now expected
            self._known.setdefault(key, SetupCache(like))
        return self._known[key]
