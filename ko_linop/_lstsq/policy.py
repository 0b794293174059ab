"""The policy of `solve`: which method and which preconditioner to use, and when to change them.

1. Try `ko` where it can win.
2. Bring widely differing rows to one size, if the system is likely to be consistent.
3. Begin with a preconditioner that costs less than LSQR could, or else with none.
4. Solve with it, and change to a stronger one as soon as that is forecast to finish sooner.
5. If the solve stalls, balance the rows, or else change to a stronger one at any price.

`LeastSquares._solve` takes these steps. The preconditioner decides the method: a `Factor` is used
for iterative refinement, an `Unsquared` for an iteration on a square A itself, and any other for
LSQR. All times are the estimates of `costs`, so the same input always takes the same path.

Here and in the rest of this folder, x0 means `System.prior`: the caller's `prior` if there is one,
and otherwise their `x0`.
"""

import math
import sys

import numpy as np
from scipy.sparse import issparse

from .._kaczmarz.sweeps import Sweeps
from .._matrix.rows import Rows
from .._problem.compose import Patience, amended, never_worse, relayed, resting, unsolved, until
from .._problem.method import UNLIMITED, Meter, Method, Outcome, Progress, Work
from .._problem.options import Options
from .._problem.system import System
from .._result import Status
from .._support.notices import logger
from .._support.typing import Array, Norm
from .balanced import (
    better_by_column,
    can_balance,
    may_gain_by_balancing,
    needs_balancing_first,
    solved_with_balanced_rows,
)
from .dependent import nearest_minimiser
from .error_bound import FINE_NORM_SAMPLES, ROUGH_NORM_SAMPLES
from .ill_posed import NoiseFitting, early_iterate
from .ko_trial import ko_can_win, ko_trial
from .lsqr import vectors_to_keep
from .pacing import Pacing
from .preconditioners import costs
from .preconditioners.base import Builder, Factor, Preconditioner
from .preconditioners.dense import MAX_DENSIFIED_ENTRIES
from .preconditioners.given import Given
from .refinement import refine
from .restarted import RestartedLsqr
from .setup import Setup, SetupCache
from .square.choices import Unsquared
from .square.iteration import UnsquaredSolver

#: LSQR, with the estimate of sigma_min, seldom needs fewer passes than this.
_FEWEST_ITERATIONS = 20
#: With `atol` above the tolerance of `rtol`, the caller is regularising by stopping at the noise. A
#: factor would go straight past that point, so LSQR first gets this many iterations.
_REGULARISING_ITERATIONS = 512
#: Without a factor, noise fitting is endured for this many iterations, which finish a system whose
#: condition number is about 1,000.
_MAX_NOISY_ITERATIONS = 2048
#: An operator that seems to fit noise is ill-posed if its factor shows a larger condition number.
_ILL_POSED_CONDITION = 1e6
#: With this few columns, or rows, a factor costs so little that it always checks ``method="lsqr"``.
_FEW_COLUMNS = 100
#: The steps between these iterations show whether a preconditioner mostly adds null vectors to x.
_NULL_STEP_CHECKS = 8, 16, 32
#: On a wide A with uneven rows, LSQR gets this many iterations before the rows are balanced.
_UNBALANCED_ITERATIONS = 16
#: It gets this many on any other A. Balancing is in vain if the system is inconsistent, as a tall
#: one usually is.
_TALL_UNBALANCED_ITERATIONS = 256
#: For the same reason, the rows of such an A must also differ by more than this factor.
_TALL_SPREAD = 100
#: Projections need a few dozen times n steps, so they need this many rows for each column.
_KO_ROWS_PER_COLUMN = 4
#: With fewer entries than this, LSQR is done before another method has started.
_FEW_ENTRIES = 10_000
#: A limit that every finite price is within.
_ANY_PRICE = sys.float_info.max

Solver = RestartedLsqr | UnsquaredSolver


def suits_ko(system: System) -> bool:
    """Return whether A is an unregularised matrix that is tall and large enough for `ko`."""
    rows = system.rows
    m, n = system.rows.shape
    if m < _KO_ROWS_PER_COLUMN * n or system.is_regularised or rows.matrix_free:
        return False
    return m * rows.row_entries + n > _FEW_ENTRIES


def opening_allowance(system: System) -> float:
    """Return the nanoseconds that a set-up may take before any iteration.

    A factor that takes no longer is made at once, since LSQR cannot be quicker.
    """
    return 0.0 if system.stops_at_noise else least_iterating_time(system.rows)


def least_iterating_time(rows: Rows) -> float:
    """Return the nanoseconds that LSQR would take at the least, with its checks."""
    needs_kernel = rows.allows_kernels and issparse(rows.matrix())
    time = _FEWEST_ITERATIONS * costs.iteration_time(rows)
    if (
        needs_kernel and math.prod(rows.shape) > MAX_DENSIFIED_ENTRIES
    ):  # even a small factor must be compiled
        return time
    return max(time, costs.NEGLIGIBLE_TIME)


def keeps_to_lsqr(method: str, system: System, options: Options) -> bool:
    """Return whether the solve must use LSQR alone, with no preconditioner but the caller's.

    Besides ``method="lsqr"``, that is so if the caller gives M. It is also so for an operator with
    a cap and no damping, since that caller wants the early iterates of LSQR.
    """
    stops_early = system.unscaled_rows.is_operator and system.maxiter and not system.is_regularised
    return method == "lsqr" or (method == "auto" and bool(stops_early or options.M))


def _wastes_steps(solver: Solver, earlier: list[tuple[Array, float]]) -> bool:
    """Return whether the steps since the last call have mostly added null vectors to x.

    `earlier` has x and |r|^2 from each earlier call, and the current ones are appended to it.
    """
    if solver.M.is_diagonal or isinstance(solver, UnsquaredSolver):
        return False
    earlier.append((solver.solution(), solver.step.rnorm**2))
    if len(earlier) < 2:
        return False
    start, before = earlier[-2]
    x, after = earlier[-1]
    return solver.M.steps_are_mostly_null(x - start, before - after)


def _is_final(outcome: Outcome) -> bool:
    """Return whether no other method could do better."""
    return outcome.is_success or outcome.diagnostics.ill_posed


class LeastSquares:
    """One least-squares solve, which may pass through several methods and preconditioners.

    `method` is ``"auto"``, or else ``"lsqr"`` or ``"factored"`` to keep to that method.
    """

    def __init__(
        self, method: str, system: System, options: Options, cache: SetupCache, meter: Meter
    ) -> None:
        self._system = system
        self._options = options
        self._cache = cache
        self._meter = meter
        self._method = method
        self._keeps_to_lsqr = keeps_to_lsqr(method, system, options)
        self._setup = Setup(system, cache)
        #: The builders that may still be chosen. If `atol` stops the solve at the noise, those are
        #: the exact ones, since a preconditioner would change the early iterates.
        self._builders = cache.builders
        if system.stops_at_noise or method == "factored":
            self._builders = cache.exact
        #: Where LSQR can start, and still end on the minimiser nearest x0.
        self._start = system.prior
        #: The latest iterate of an iteration on A itself, which only another such can go on from.
        self._unsquared_start: Array | None = None
        #: The best x that a solver has left behind.
        self._best = resting(system, method, system.prior, math.inf)
        #: The nanoseconds that LSQR has taken, by `costs`.
        self._work = 0.0
        self._patience = Patience(system, meter)
        self._has_balanced = False

    def run(self, may_sweep: bool = True) -> Method:
        """Solve the system, and count the work towards a factor for later solves with this A."""
        system = self._system
        meter = self._meter
        counts_work = not (self._keeps_to_lsqr or system.stops_at_noise) and system.sharing == 1
        if counts_work:
            yield from self._setup.repaid_factor(self._best)
        outcome = yield from self._solve(may_sweep)
        if counts_work and outcome.is_success and outcome.name != "factored":
            sweeping = 0.0
            if meter.steps and may_sweep:
                sweeping = meter.steps * costs.step_time(system.rows)
            self._setup.note_iterating(self._work + sweeping)
        return outcome

    def _solve(self, may_sweep: bool) -> Method:
        """Take the five steps of the policy. The first is left out unless it `may_sweep`."""
        system = self._system

        # 1. Try `ko` where it can win.
        sweeps = self._sweeps() if may_sweep else None
        if sweeps:
            outcome = yield from sweeps
            if outcome.is_success:
                return outcome
            logger.debug("ko: given up after %d steps", self._meter.steps)
            outcome = self._best_of_sweeps_and_start(outcome)
            self._start = outcome.x
            self._best = resting(system, outcome.name, outcome.x, math.inf)
            yield self._best
        system.rows.keep()
        self._setup.forget_prices()  # keeping the rows may have lowered them

        # 2. Bring widely differing rows to one size, if the system is likely to be consistent.
        if not self._keeps_to_lsqr and needs_balancing_first(system):
            balanced = yield from self._solve_balanced()
            if _is_final(balanced) or balanced.diagnostics.too_slow:
                return balanced

        # 3. Begin with a preconditioner that costs less than LSQR could, or else with none.
        M = yield from self._first_preconditioner()
        may_warm_start = system.start is not None

        # 4. Solve with it. LSQR gives way as soon as a stronger one is forecast to finish sooner.
        while True:
            ended: Outcome | Preconditioner | Factor
            if isinstance(M, Factor):
                logger.debug("refining with the factor %s", M.name)
                method = refine(system, M, self._meter, self._setup.first_correction)
                ended = yield from self._never_worse(method)
            elif isinstance(M, Unsquared):
                ended = yield from self._run_unsquared(M)
            else:
                ended = yield from self._run_lsqr(M, may_warm_start)
            may_warm_start = False
            if not isinstance(ended, Outcome):
                M = ended
                continue

            # 5. If it stalls, balance the rows, or else change to a stronger one at any price.
            if may_gain_by_balancing(ended) and self._may_balance():
                self._remember(ended.name, ended.x, system.rnorm(ended.x, ended.residual_norm))
                ended = better_by_column(ended, (yield from self._solve_balanced()))
            if _is_final(ended) or self._keeps_to_lsqr:
                return ended
            self._remember(ended.name, ended.x, system.rnorm(ended.x, ended.residual_norm))
            if self._patience.has_run_out:
                self._builders = [builder for builder in self._builders if builder.is_exact]
            logger.debug("%s has stalled: seeking a stronger preconditioner", ended.name)
            stronger = yield from self._build(self._builders, _ANY_PRICE)
            if not stronger:
                return ended
            M = stronger

    def _may_balance(self) -> bool:
        return not (self._keeps_to_lsqr or self._has_balanced) and can_balance(self._system)

    def _is_balancing_due(self, iterations: int) -> bool:
        """Return whether LSQR has been slow for long enough to suspect the sizes of the rows."""
        m, n = self._system.rows.shape
        if m < n:
            return iterations >= _UNBALANCED_ITERATIONS and self._may_balance()
        is_slow = iterations >= _TALL_UNBALANCED_ITERATIONS
        return is_slow and self._may_balance() and self._system.row_spread > _TALL_SPREAD

    def _solve_balanced(self) -> Method:
        """Solve the system again by this same policy, with its rows brought to one size."""

        def solver(system: System, cache: SetupCache) -> Method:
            return LeastSquares(self._method, system, Options(), cache, self._meter).run(
                may_sweep=False
            )

        self._has_balanced = True
        method = solved_with_balanced_rows(self._system, self._cache, solver)
        return self._never_worse(method)

    def _sweeps(self) -> Method | None:
        """Return a trial of `ko`, or None if it is not worth making."""
        system = self._system
        options = self._options
        meter = self._meter
        if self._method != "auto" or options.M or system.start is not None:
            return None
        if options.verify != "sample" and (self._cache.factor or not suits_ko(system)):
            return None
        time = self._setup.factor_time()
        if not (options.verify == "sample" or ko_can_win(system, self._cache, time)):
            return None
        logger.debug("ko: trying oblique projections, since A is tall")
        trial = ko_trial(Sweeps("ko", system, options), meter, time)
        return amended(trial, lambda outcome, _: self._best_of_sweeps_and_start(outcome))

    def _best_of_sweeps_and_start(self, outcome: Outcome) -> Outcome:
        """Return the sweeps' outcome or one for x0, whichever has the smaller residual.

        On noisy data, projections can make a good start worse.
        """
        system = self._system
        if outcome.is_success:
            return outcome
        start = Outcome(outcome.name, outcome.status, system.prior, system.b_norm)
        if system.prior.any():
            start = unsolved(system, outcome.name, system.prior, outcome.status)
        return outcome if outcome.residual_norm < start.residual_norm else start

    def _first_preconditioner(self) -> Work[Preconditioner | Factor]:
        """Return the preconditioner or factor to begin with, building it if that is cheap."""
        system = self._system
        cache = self._cache
        if self._options.M:
            cache.given = cache.given or Given(self._options.M)
            return cache.given
        if self._keeps_to_lsqr:
            return cache.plain
        if self._method == "factored":
            found = yield from self._build(self._builders, math.inf)
            return found or self._setup.required_factor()
        max_price = opening_allowance(system)
        # A factor from an earlier solve would go straight past the noise.
        if cache.factor and not system.stops_at_noise:
            solving = costs.factored_solve_time(system.rows, cache.factor.entries)
            max_price = max(max_price, min(solving, cache.structure.iterating))
        found = yield from self._build(cache.exact, max_price)
        if not found:
            first = [builder for builder in self._builders if builder.may_go_first(system)]
            found = yield from self._build(first, max_price)
        return found or cache.plain

    def _build(
        self, builders: list[Builder], max_price: float, shown: Progress | None = None
    ) -> Work[Preconditioner | Factor | None]:
        """Build the cheapest of `builders`, or return None if it would cost more than `max_price`.

        The price is in nanoseconds. Once one has been built, less robust ones are no longer
        considered. `shown` is the progress to yield meanwhile, by default that of the best x.
        """
        maxiter = self._system.maxiter
        rows = self._system.rows
        if maxiter and rows.matrix_free and max_price < math.inf:  # or a short solve could be long
            iterations_left = maxiter - self._meter.iterations
            max_price = min(max_price, iterations_left * costs.iteration_time(rows))
        builder = yield from self._setup.build(builders, max_price, shown or self._best)
        if not builder:
            return None
        self._builders = self._builders[self._builders.index(builder) + 1 :]
        return builder.result

    def _run_lsqr(
        self, M: Preconditioner, is_warm: bool
    ) -> Work[Outcome | Preconditioner | Factor]:
        """Run LSQR with M, and return its outcome or else a better preconditioner to go on with.

        If the run `is_warm`, it begins from the caller's start, if there is one.
        """
        system = self._system
        cache = self._cache
        start = self._start
        logger.debug("lsqr: starting with the preconditioner %s", M.name)
        if is_warm and system.start is not None:
            # Any null vector in the caller's start must be found and removed.
            can_keep_M = system.damp or self._options.M or not M.preserves_minimum_norm
            if not can_keep_M:
                M = cache.identity
            start = system.start
        kept = vectors_to_keep(system) if system.is_regularised and not self._keeps_to_lsqr else 0
        solver = RestartedLsqr(system, M, cache.estimates, kept=kept)
        method = self._patience.applied_to(solver.run(start, self._meter))
        ended = yield from self._run_with_reviews(solver, self._never_worse(method))
        # A review may have built a factor, which starts from x0, or solved the balanced system.
        is_replaced = isinstance(ended, Factor) or (isinstance(ended, Outcome) and ended.is_success)
        if solver.needs_fallback and not is_replaced:
            nearest = nearest_minimiser(
                system, solver.solution(), cache.estimates[M], self._work / 2
            )
            if nearest is not None:
                self._start = nearest
            return cache.fallback(M)
        if not isinstance(ended, Outcome):
            return ended
        if not (ended.is_success and solver.is_nearest):
            self._carry(solver)
        if self._keeps_to_lsqr:
            return (yield from self._checked_by_factor(solver, ended))
        return ended

    def _run_unsquared(self, M: Unsquared) -> Work[Outcome | Preconditioner | Factor]:
        """Iterate on A itself, and return the outcome or else a preconditioner to go on with."""
        logger.debug("%s: starting with the preconditioner %s", M.method, M.name)
        self._builders = [builder for builder in self._builders if builder.is_for_square]
        solver = UnsquaredSolver(self._system, M)
        if self._unsquared_start is None:
            method = solver.run(self._start, self._meter)
        else:
            method = solver.run(self._unsquared_start, self._meter, has_null_part=True)
        method = self._patience.applied_to(method)
        ended = yield from self._run_with_reviews(solver, self._never_worse(method))
        if not isinstance(ended, Outcome):
            self._unsquared_start = solver.solution()
            return ended
        self._builders = self._cache.builders
        if _is_final(ended) or self._patience.has_run_out:
            return ended

        logger.debug("%s has failed, so A may be singular: going on by least squares", M.method)
        self._remember(ended.name, ended.x, ended.residual_norm)
        self._cache.rule_out(M)
        # BiCGSTAB may yet succeed with another preconditioner. Conjugate gradients fail because A
        # is singular or indefinite, which no preconditioner changes.
        if M.method == "cg":
            for builder in self._builders:
                if builder.is_for_square and not builder.is_exact:
                    builder.is_ruled_out = True
        return (yield from self._first_preconditioner())

    def _run_with_reviews(
        self, solver: Solver, method: Method
    ) -> Work[Outcome | Preconditioner | Factor]:
        """Run the solver's method until it ends, or a review finds something better to do.

        At each pause it looks for noise fitting, for steps that are mostly null and for rows that
        need balancing. Then it advances a stronger preconditioner as far as the pacing allows, and
        returns that if it is ready.
        """
        system = self._system
        M = solver.M
        iteration_time = costs.iteration_time(system.rows) * M.iteration_cost
        pacing = Pacing(self._meter, iteration_time, self._work)
        noise = NoiseFitting(float(system.b_norm))
        earlier: list[tuple[Array, float]] = []
        while True:
            ended = yield from until(method, pacing.is_pause_due)
            self._work = pacing.work
            if isinstance(ended, Outcome):
                return ended
            if (yield from self._fits_noise(solver, noise, ended)):
                return (yield from self._early_outcome(ended.conclude(Status.STALLED)))
            if pacing.is_review_due:
                if pacing.due in _NULL_STEP_CHECKS and _wastes_steps(solver, earlier):
                    return self._start_again(solver)
                if system.rows.matrix_free:
                    # An operator's products are too uncertain a cost to act on a forecast.
                    pacing.review()
                else:
                    pacing.review(*solver.errors_and_goals())
            is_regularising = system.stops_at_noise and pacing.iterations < _REGULARISING_ITERATIONS
            if self._keeps_to_lsqr or is_regularising:
                continue
            if not isinstance(M, Unsquared) and self._is_balancing_due(pacing.iterations):
                self._carry(solver)
                balanced = yield from self._solve_balanced()
                self._patience.has_run_out = balanced.diagnostics.too_slow
                if _is_final(balanced) or self._patience.has_run_out:
                    return balanced
                continue
            better = yield from self._build(self._builders, pacing.allowance, ended)
            if better:
                self._carry(solver)
                return better
            pacing.price = self._setup.cheapest(self._builders)[1]
            if pacing.price == math.inf and self._has_failed_to_factor_A():
                # A is probably singular, so the iteration may never end. A Gram factor can cope.
                self._builders = self._cache.exact
                pacing.price = self._setup.cheapest(self._builders)[1]

    def _has_failed_to_factor_A(self) -> bool:
        """Return whether only methods on A itself are considered, and a factor of A has failed."""
        are_for_square = all(builder.is_for_square for builder in self._builders)
        return are_for_square and any(b.is_exact and b.is_ruled_out for b in self._builders)

    def _start_again(self, solver: Solver) -> Preconditioner:
        """Rule out the solver's preconditioner, and return the identity to go on with from x0."""
        logger.debug("lsqr: dropping %s, whose steps are mostly null", solver.M.name)
        self._carry(solver)
        self._cache.rule_out(solver.M)
        self._builders = self._cache.builders
        self._start = self._system.prior
        return self._cache.plain

    def _carry(self, solver: Solver) -> None:
        """Keep the solver's x, to show meanwhile and, if it is safe, for the next to start from."""
        x = solver.solution()
        self._remember(solver.name, x, solver.rnorm)
        if solver.can_be_carried:
            self._start = x

    def _fits_noise(self, solver: Solver, noise: NoiseFitting, shown: Progress) -> Work[bool]:
        """Return whether the solve should end because the iteration is fitting noise.

        If the iterates suggest so, a factor is consulted, unless it costs too much. A matrix that a
        factor resolves is solved regardless, as `lstsq` would solve it.
        """
        system = self._system
        # A cap, damping or rtol=0 says how far to go on an ill-posed problem.
        if system.maxiter or system.is_regularised or system.has_no_tolerance:
            return False
        if solver.iterations < noise.due or solver.is_near_rounding:
            return False
        x = solver.solution()
        if isinstance(solver, RestartedLsqr):
            samples = ROUGH_NORM_SAMPLES if solver.M.scale is None else FINE_NORM_SAMPLES
            x = x * system.column_norms(samples)
        elif not system.rows.matrix_free:  # a matrix will get its factor, or go on to LSQR
            noise.due = UNLIMITED
            return False
        if not noise.is_seen(solver.iterations, x, solver.least_rnorm):
            return False
        self._carry(solver)
        yield shown._replace(activity="making a factor")
        factor = self._factor_within(2 * solver.iterations)
        if not factor:
            return solver.iterations >= _MAX_NOISY_ITERATIONS
        if not factor.resolved:
            return True
        return system.rows.matrix_free and factor.factored_condition > _ILL_POSED_CONDITION

    def _early_outcome(self, outcome: Outcome) -> Method:
        """Return the outcome of an ill-posed solve, with the iterate where it should have ended."""
        logger.debug("the iteration is fitting noise: going back to an early iterate")
        work = early_iterate(self._system, self._meter.iterations)
        x = yield from relayed(work, lambda _: self._best._replace(activity="going back"))
        diagnostics = outcome.diagnostics._replace(ill_posed=True)
        return unsolved(self._system, "lsqr", x, Status.STALLED)._replace(diagnostics=diagnostics)

    def _checked_by_factor(self, solver: RestartedLsqr, outcome: Outcome) -> Method:
        """Go on with LSQR from its outcome, with a factor to compute the errors, if one is cheap.

        This is for a solve that keeps to LSQR, so the factor itself takes no step.
        """
        facts = outcome.diagnostics
        if outcome.status is Status.CONVERGED or facts.ill_posed or facts.too_slow:
            return outcome
        iterations = 0 if outcome.is_success else 256 + 8 * solver.iterations
        factor = self._factor_within(iterations)
        if not (factor and factor.resolved):
            return outcome
        judged = RestartedLsqr(self._system, solver.M, {}, error_estimator=factor)
        return (yield from judged.run(outcome.x, self._meter))

    def _factor_within(self, iterations: float) -> Factor | None:
        """Return a factor to consult, or None if it would cost more than `iterations` of LSQR."""
        rows = self._system.rows
        if min(rows.shape) <= _FEW_COLUMNS:
            return self._setup.factorise(_ANY_PRICE)
        return self._setup.factorise(iterations * costs.iteration_time(rows))

    def _remember(self, name: str, x: Array, rnorm: Norm) -> None:
        """Keep x as the best so far, if it fits every right-hand side at least as well."""
        if np.all(rnorm <= self._best.rnorm):
            self._best = resting(self._system, name, x, rnorm)

    def _never_worse(self, method: Method) -> Method:
        """Return the method, made to show the best earlier x until its own fits as well."""
        is_first = np.isinf(self._best.rnorm).all()
        return method if is_first else never_worse(self._system, method, self._best)
