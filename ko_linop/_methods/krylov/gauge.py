"""How far LSQR's fit is from the best: estimated, then computed or bounded."""

import math
from collections.abc import Callable

import numpy as np

from ..._lazy import cached_property
from ..._linalg import double
from ..._typing import Array
from ..factored.method import Iterate, problem_of
from ..factored.sides import Factorisation
from .lsqr import Lsqr
from .scaling import column_weights
from .survey import survey, survey_share

#: A factorisation, if it adds little to so many iterations of LSQR.
Affordable = Callable[[int], Factorisation | None]

#: Iterating until the error has fallen by this factor costs less than a survey.
_CHEAP_FALL = 1e4
#: Rounding that the weakest direction magnifies by no more than this counts as plain rounding.
_BENIGN = 256


class Gauge:
    """Measures |A (x - x*)| / |r| for the x of a recurrence.

    The estimate is |A^H r| over the least singular value that LSQR has met. That overlooks columns
    so small that it has not yet touched them, which the cosines show. Both overlook columns that
    are nearly parallel, so they only say when to look closer. Without `affordable` it never does,
    and x is fit only to be a start.
    """

    def __init__(self, lsqr: Lsqr, affordable: Affordable | None) -> None:
        self._lsqr, self._system, self._affordable = lsqr, lsqr.system, affordable
        self.side: Factorisation | None = None
        #: As in `Survey`.
        self._gains: Array | None = None
        self.is_sure = True

    @cached_property
    def weights(self) -> Array:
        return column_weights(self._system, probes=6)

    def estimate(self) -> float:
        state = self._lsqr.state
        return float(state["arnorm"] * math.sqrt(state["dnorm2"]) / (state["rnorm"] or 1))

    def cosine(self) -> float:
        """The norm of the cosines between r and the columns."""
        return self._lsqr.gradient(self.weights)

    def bound(self) -> float:
        """Zero until there is one."""
        return 0.0 if self._gains is None else self._lsqr.gradient(self._gains)

    def error(self) -> float:
        return max(self.estimate(), self.bound())

    def unseen(self) -> float:
        """What single precision can hide along a weak direction, and a factor would not."""
        growth = 0.0 if self._gains is None else float((self.weights / self._gains).min())
        return 4 * (self._system.eps - 2.0**-52) * growth if growth > _BENIGN else 0.0

    @property
    def is_computed(self) -> bool:
        return self.side is not None and self.side.factor.resolved

    def get_factor(self, iterations: int) -> Factorisation | None:
        if self.side is None and self._affordable:
            self.side = self._affordable(iterations)
        return self.side

    def compute(self, x: Array) -> tuple[float, float]:
        """|A (x - x*)| by the factor, and the part of it that rounding could explain."""
        system, side, x = self._system, self.side, x.astype(double(x.dtype))
        assert side is not None
        found = side.assess(problem_of(system), x, None)
        return float(found.error), Iterate.of(system, side, x, found).floor

    def look_closer(self) -> bool:
        """Get a factor or a bound, without which no error counts as small. True if it surveyed."""
        if self._gains is not None or not self._affordable:
            return False
        system, spent = self._system, self._lsqr.iterations
        side = self.get_factor(int(spent * (1 + survey_share(system.rows))))
        if side and self.is_computed:
            self._gains = self.weights / (side.condition or 1)  # tells when to compute it again
            return False
        if system.damp and self._is_within_reach(gains := np.full(len(self.weights), system.damp)):
            self._gains = gains
            return False
        self._gains, self.is_sure, _ = survey(system, spent, self._lsqr.scale is not None)
        if not self.is_sure or self.bound() > _CHEAP_FALL * self.estimate():
            self.get_factor(256 + 16 * spent)  # LSQR has far to go, and rounding may stop it
        return True

    def _is_within_reach(self, gains: Array) -> bool:
        """Whether the bound from these will soon meet `rtol`, well clear of rounding."""
        fall = min(max(self.cosine() / (1024 * self._system.eps), 1), _CHEAP_FALL)
        return self._lsqr.gradient(gains) <= max(fall * self._system.rtol, 2 * self.estimate())
