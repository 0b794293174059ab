"""The bound on LSQR's error, |A (x - x*)| <= |A^H r| / sigma_min, and where sigma_min comes from.

LSQR's own sigma_min overlooks the singular values that it has not met, as where columns are nearly
parallel. So that only gives a *guess*, which says when to find the true one.
"""

import math
from collections.abc import Iterator

import numpy as np

from .._problem.method import UNLIMITED
from .._problem.system import System
from .._support.linalg import DOUBLE_EPS, norm
from .._support.threads import Ahead, cached_property, serial_blas
from .._support.typing import Array
from .lsqr import Step
from .preconditioners.base import Preconditioner
from .preconditioners.fourier import DRAWS
from .preconditioners.scaling import FIRM_DAMPING
from .sigma_min import ROUNDING_UNITS, SigmaMinEstimate, SigmaMinEstimator, max_draw_iterations
from .stopping import Accuracy, attainable_error

#: Aim this far inside the tests, since the estimates drift from the true values.
AIM_SHARE = 0.95
#: The rounding in A^H r can be up to this many times its usual size.
NEAR_ROUNDING = 1024
#: The products from which an operator's column norms are estimated, if M scales the columns.
FINE_NORM_SAMPLES = 32
#: The same, if rough norms will do.
ROUGH_NORM_SAMPLES = 6
#: With the guess below this, the residual has levelled off and the system is taken to be
#: inconsistent. The estimate of sigma_min may then begin in a second thread.
_LEVELLED_GUESS = 0.1
#: The second thread may take up to this many steps more than the solve has taken beside it.
_MAX_LEAD = 4
#: A step is mostly null if A shrinks it this many times more than sigma_min would. That leaves room
#: for error in the estimate of sigma_min.
_NULL_STEP_MARGIN = 4


class ErrorBound:
    """The bound on the error of one solve with the preconditioner M, as a share of |r|.

    `estimates` holds the estimate of sigma_min beside each preconditioner. It is shared with other
    solves, and an estimate that is made here is added to it.
    """

    def __init__(
        self, system: System, M: Preconditioner, estimates: dict[Preconditioner, SigmaMinEstimate]
    ) -> None:
        self._system = system
        self._M = M
        self._estimates = estimates
        #: The estimate of sigma_min beside M, once there is one.
        self.estimate = estimates.get(M)
        self._relative_goal = AIM_SHARE * M.rtol_factor * system.rtol
        #: The finest rounding worth going down to. Without damping, b's decides what is null.
        self.eps = system.eps
        if system.damp:
            self.eps = max(float(np.finfo(M.working_dtype(system)).eps), system.rows.rounding)
        #: The extreme singular values that the solve has met.
        self.sigma_min = math.inf
        self.sigma_max = 0.0
        #: Whether some step was mostly a null vector, which may have made x needlessly large.
        self._has_drifted = False
        # Good norms cost an operator many products, and damping evens out rough ones.
        if M.scale is not None:
            self._samples = FINE_NORM_SAMPLES
        elif system.is_regularised:
            self._samples = DRAWS
        else:
            self._samples = ROUGH_NORM_SAMPLES
        # A caller's products, or M, may not be fit to call from two threads.
        is_thread_safe = (
            not system.rows.products and system.rows.matrix() is not None and M.is_diagonal
        )
        needs_no_estimate = M.preserves_minimum_norm and (system.damp or not system.rtol)
        self._may_overlap = is_thread_safe and system.sharing == 1 and not needs_no_estimate
        #: The steps that the solve has taken since the estimate was allowed to run beside it.
        self._steps_beside = 0

    @cached_property
    def column_norms(self) -> Array:
        return self._system.column_norms(self._samples)

    def note(self, step: Step) -> None:
        """Record the singular values that a step has met, and whether it has drifted.

        Once the estimate of sigma_min looks likely to be needed, also let a second thread advance
        it.
        """
        self.sigma_min = min(self.sigma_min, step.sigma_min)
        self.sigma_max = max(self.sigma_max, step.sigma_max)
        self._has_drifted = self._has_drifted or self._is_mostly_null(step)
        if self.estimate or not self._may_overlap:
            return
        is_needed = 0 < self.guess(step) <= _LEVELLED_GUESS
        if not self._M.preserves_minimum_norm:  # then a consistent system needs it too
            is_needed |= step.rnorm <= _LEVELLED_GUESS**2 * self._system.b_norm
        if self._steps_beside or is_needed:
            self._steps_beside += 1
            if serial_blas.is_complete:  # the estimate's norms call BLAS
                self._estimating.allow(self._steps_beside + _MAX_LEAD)

    @property
    def _may_drift(self) -> bool:
        """Whether A has been found to have null vectors that nothing keeps out of x."""
        return bool(self.estimate and self.estimate.has_unknown_null and not self._system.damp)

    def _is_mostly_null(self, step: Step) -> bool:
        """Return whether A shrinks a step by more than any nonzero singular value explains."""
        sigma_by_column = self.estimate.sigma_by_column if self.estimate else None
        if sigma_by_column is None or not self._may_drift:
            return False
        return _NULL_STEP_MARGIN * step.rho < norm(sigma_by_column * step.w)

    @property
    def has_met_null(self) -> bool:
        """Whether LSQR has gone below its own rounding, where it cannot tell weak from null.

        The fit is then right, but x may hold a huge null vector.
        """
        eps = np.finfo(self._M.working_dtype(self._system)).eps
        return bool(self._may_drift and self.sigma_min < eps * self.sigma_max)

    def stop(self) -> None:
        """Call off the second thread, in case it has fallen behind and is still working."""
        if self._steps_beside:
            self._estimating.allow(0)

    def goal(self, step: Step) -> float:
        """Return the relative error to aim for, which heavy rows must not loosen."""
        return self._relative_goal * min(1.0, self._system.data_norm / (step.rnorm or 1))

    def guess(self, step: Step) -> float:
        """Return the relative error, supposing that LSQR has met the least singular value."""
        return step.arnorm / (self.sigma_min * step.rnorm or math.nan)

    def cosine(self, step: Step, divisors: Array | float | None = None) -> float:
        """Return |A^H r / divisors| / |r|. By default the divisors are the column norms."""
        with np.errstate(all="ignore"):
            direction = step.p / (self.column_norms if divisors is None else divisors)
        return step.arnorm / (step.rnorm or 1) * norm(direction)

    def at(self, step: Step) -> float:
        """Return the bound on the relative error of a step. There must be an `estimate`."""
        assert self.estimate is not None
        if self.estimate.sigma_by_column is None:
            return step.arnorm / (self.estimate.sigma_min * step.rnorm or 1)
        return self.cosine(step, self.estimate.sigma_by_column)

    def estimate_sigma_min(self, step: Step, spent: int) -> Iterator[bool]:
        """Set `estimate`, after the solve has taken `spent` iterations.

        Before each pass over A, yield whether it counts as an iteration. Passes that could run
        beside the solve's own do not count, nor do those that several right-hand sides share.
        """
        system = self._system
        M = self._M
        if M.preserves_minimum_norm and not system.rtol:  # then no bound is of use
            self.estimate = SigmaMinEstimate(1.0, self.column_norms, is_sure=False)
        elif M.preserves_minimum_norm and system.damp and self._damping_will_do(step):
            # An operator's norms are rough, so the least of them would understate the rounding.
            sigma_min = system.damp / float(np.median(self.column_norms))
            self.estimate = SigmaMinEstimate(sigma_min, np.full(len(system.prior), system.damp))
        else:
            if M not in self._estimates:
                self._estimator.maxiter = max_draw_iterations(spent)
                for done in self._estimating.rest():
                    yield done >= self._steps_beside and system.sharing == 1
                    if M in self._estimates:  # from another right-hand side
                        break
                else:
                    self._estimates[M] = self._estimating.result
            self.estimate = self._estimates[M]

    def _damping_will_do(self, step: Step) -> bool:
        """Return whether the damping, which bounds sigma_min from below, can stand in for it.

        It can if the bound that it gives is about sharp, or if the goal can be met with that bound
        before A^H r is down to rounding.
        """
        damp = self._system.damp
        share = damp / self.column_norms.max()
        is_sharp = self.cosine(step, damp) <= 4 * self.guess(step)
        rounding = (16 if share >= FIRM_DAMPING else NEAR_ROUNDING) * self.eps
        return is_sharp or share * self.goal(step) >= rounding

    @cached_property
    def _estimator(self) -> SigmaMinEstimator:
        norms = self._system.norms.of(self._system.rows, self._samples)
        return SigmaMinEstimator(self._system, self._M, norms, UNLIMITED)

    @cached_property
    def _estimating(self) -> Ahead[SigmaMinEstimate]:
        """The run of the estimator, which a second thread may begin."""
        return Ahead(self._estimator.run())

    def _max_size_without_null(self) -> float:
        """Return a bound on the norm of a minimiser with unit columns, if it has no null part.

        Removing a null vector that is known only roughly can make x far larger, and spoil its fit.
        """
        system = self._system
        estimate = self.estimate
        if not (estimate and estimate.null and estimate.sigma_by_column is not None):
            return math.inf
        prior_size = norm(self.column_norms * system.prior)
        return float(system.b_norm + prior_size) / estimate.sigma_min

    def accuracy(self, x: Array, first: Step, bound: float) -> Accuracy:
        """Return the accuracy of x, given the `first` step of a run of LSQR that starts there.

        `bound` is the bound on the relative error of x that the previous run ended with.
        """
        system = self._system
        estimate = self.estimate
        scale = self._M.scale
        rnorm = first.rnorm
        # An operator may return NaN, and b may be orthogonal to every column.
        if not math.isfinite(first.arnorm):
            error = math.nan
        elif first.arnorm:
            error = rnorm
        else:
            error = 0.0
        if not estimate:
            condition = 0.0
            size = self.sigma_max * norm(x if scale is None else x / scale)
        else:
            condition = 1 / estimate.sigma_min
            size = min(norm(self.column_norms * x), self._max_size_without_null())
            size *= math.sqrt(len(x)) / 2
            # On a damped, rank-deficient operator the recurrence can understate the gradient.
            bound = max(bound, self.cosine(first))
            if system.damp and estimate.has_unknown_null:
                # To an operator in single precision, a direction that light damping would keep
                # can seem null. Noise has about 1 / sqrt(m) of its norm along each direction.
                hidden = ROUNDING_UNITS * (self.eps - DOUBLE_EPS) * self.column_norms.max()
                bound += hidden / system.damp * min(1, 4 / math.sqrt(len(system.b)))
            error = min(error, bound * rnorm)
        # The rounding of a large x excuses an error, unless x is large because it has diverged. It
        # may have if a step was mostly null, or if that rounding is over a hundredth of r.
        max_attainable = 64 * system.eps * system.b_norm
        if not self._has_drifted:
            max_attainable = max(max_attainable, rnorm / 100)
        attainable = np.minimum(attainable_error(system, size, rnorm, condition), max_attainable)
        found = Accuracy(x, first.beta_undamped, rnorm, error, attainable, size)
        if estimate and estimate.is_sure and estimate.sigma_by_column is not None:
            # Fixed signs with no pattern give a vector of the size that the error in x may have.
            signs = np.sign(np.cos(np.arange(len(x)) ** 2.0))
            return found._replace(dx=error * signs / estimate.sigma_by_column)
        return found
