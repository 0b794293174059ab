"""The interfaces between the preconditioners and the rest of the solver.

A `Preconditioner` is an approximation M of the normal matrix A^H A + damp^2 I, which LSQR applies
at each step. A `Factor` is accurate enough to need no LSQR: iterative refinement asks it for the
`Correction` of an iterate.

The policy gets either kind from a `Builder`, which quotes a price before it does any work. A
`SteppedBuilder` revises that price as it learns more of A, so that the policy can pause a set-up
that proves dear. The builders of one matrix share what they learn through its `Structure`.
"""

import abc
import math
from collections.abc import Callable, Generator
from typing import TYPE_CHECKING, Any, NamedTuple, TypeAlias, TypeVar

import numpy as np
from numpy.linalg import LinAlgError

from ..._matrix.rows import Rows
from ..._problem.system import DampedMatrix, System
from ..._support.linalg import double
from ..._support.threads import Lock
from ..._support.typing import Array, Norm
from ..square.structure import Square
from . import costs
from .graph.recognition import find_graph, looks_like_a_graph
from .null_vectors import NullVectors

if TYPE_CHECKING:
    from .gram.factor import GramFactor

T = TypeVar("T")
#: A set-up that can pause. Before each step it yields what it now expects to cost in all, with the
#: steps already taken and a solve, in nanoseconds.
Steps: TypeAlias = Generator[float, None, T]


class Preconditioner:
    """An approximation M of A^H A + damp^2 I. This base class is the identity.

    Nothing writes to one after it has been made, so solves can share it.
    """

    #: What `Result.preconditioner` calls it.
    name: str | None = None
    #: A function that returns M^-1 times a vector, as a new array. None stands for the identity.
    solve: Callable[[Array], Array] | None = None
    #: If M is diagonal, the square root of its inverse.
    scale: Array | None = None
    #: The time of an iteration with M, over that of one without.
    iteration_cost = 1.0
    #: Null vectors of A that are known from the start. The estimate of sigma_min finds the others.
    null = NullVectors()
    #: Whether the preconditioned steps add no null vector to x, even if A has some.
    preserves_minimum_norm = False
    #: Whether M is near the normal matrix only when that includes the damping.
    needs_damping = True
    #: The share of `rtol` that the iteration should aim for.
    rtol_factor = 1.0

    @property
    def is_diagonal(self) -> bool:
        return self.solve is None or self.scale is not None

    def working_dtype(self, system: System) -> np.dtype:
        """Return the type of the vectors in an iteration on `system` with this preconditioner.

        It is double precision if there is an M or a damping. In single precision, M could magnify
        rounding into null vectors, and light damping could magnify it into the fit. But a damped
        operator keeps to its own precision, in which its products may be much quicker.
        """
        if system.damp:
            needs_double = system.rows.is_small or not system.rows.products
        else:
            needs_double = self.solve is not None
        return double(system.b.dtype) if needs_double else system.b.dtype

    def steps_are_mostly_null(self, step: Array, gain: float) -> bool:
        """Return whether LSQR has moved so much along null vectors that it should do without M.

        `step` is the change in x over a stretch of iterations, and `gain` is the fall in |r|^2.
        """
        return False

    def fallback(self, dependent: Array) -> "Preconditioner":
        """Return a replacement for M that preserves the minimum norm.

        `dependent` is a mask of the columns that may take part in null vectors.
        """
        return Plain()


class Plain(Preconditioner):
    """The identity, for an iteration whose start differs from x0 by no null vector."""

    preserves_minimum_norm = True


class Correction(NamedTuple):
    """The residual and the error of an iterate x, and the step that takes it to the solution x*."""

    #: |b - A x|.
    residual_norm: Norm
    #: The same, with the residual of the damping included.
    rnorm: Norm
    #: |A (x - x*)|, with the rows ``damp I`` counted as part of A.
    error: Norm
    #: What to add to x.
    dx: Array
    #: What to add to v, if a wide, damped problem is being solved as A x + damp v = b.
    dv: Array | float = 0.0


class Factor(abc.ABC):
    """An exact preconditioner. It computes the error of an iterate, and the step that removes it.

    It may outlive a solve, so it keeps a reference to rows only if they are in memory.
    """

    #: What `Result.preconditioner` calls it.
    name: str
    #: The norms of the columns of A.
    column_norms: Array
    #: The norm of the matrix that was factored.
    sigma_max: float
    #: The factor by which that matrix magnifies rounding.
    factored_condition: float
    #: The rank of A with unit columns, if it was learnt.
    rank: int | None = None
    #: The condition number of A with unit columns, if it was learnt.
    condition: float | None = None
    #: Whether the factor could tell the null directions from those that are only weak.
    resolved = True
    #: Whether only single precision made some direction count as null.
    is_coarse = False
    #: Whether the factor is known to add no null vector to x, however large x is.
    is_regular = False
    #: The entries that a solve reads, if those can be many more than A has.
    entries = 0

    @abc.abstractmethod
    def correction(self, system: System, x: Array, v: Array | float | None) -> Correction:
        """Measure the iterate x, and compute the step from it to the solution.

        `v` is the sum of the `dv` of the corrections that led to x. It is None if x came from
        another method.
        """

    def null_part(self, values: Array) -> Array | None:
        """Return the part of `values` in the factor's null space, or None if it has none."""
        return None

    def null_uncertainty(self, values: Array) -> Norm:
        """Estimate how much of a null vector is left in a step after its null part was removed."""
        return 0.0

    def a_priori_bound(
        self, system: System, x: Array, first: Correction, size: Norm
    ) -> Correction | None:
        """Return cheap bounds on the residual and the error of x, or None if there are none.

        x is x0 plus the `first` correction, and `size` is the sum of the norms of x and x0, with
        unit columns. The `dx` of the result is empty.
        """
        return None


class TooLargeError(ValueError):
    """A factor would exceed the memory budget. The arguments are its order, bytes and budget."""

    def __str__(self) -> str:
        order, size, budget = self.args
        return (
            f"A factor of order {order:,} needs at least {int(size):,} bytes, against a budget of "
            f"{budget:,}. Use method='auto', or as_row_operator(A, memory=...)"
        )


class Budget:
    """An account of the bytes that a factor may take. Its `order` is only for the error message."""

    def __init__(self, order: int, memory: int) -> None:
        self._order = order
        self._memory = memory
        #: The bytes that have not been spent.
        self.left = memory

    def afford(self, size: float) -> None:
        """Raise `TooLargeError` unless `size` bytes are left. This spends none of them."""
        if size > self.left:
            raise TooLargeError(self._order, self._memory - self.left + size, self._memory)

    def spend(self, size: float) -> None:
        """Take `size` bytes from what is left, or raise `TooLargeError`."""
        self.afford(size)
        self.left -= int(size)


class Structure:
    """What has been learnt about one matrix. Its builders share it, whatever their damping."""

    def __init__(self) -> None:
        self._square: Square | None = None
        self._is_graph_like: bool | None = None
        self._graph: tuple[Array | None, NullVectors] | None = None
        #: Whether the LU factor of a square A has been found to exceed the memory budget.
        self.is_lu_too_large = False
        #: A damping, and its factor, which has too many weak directions to be exact.
        self.unresolved_factor: tuple[float, GramFactor] | None = None
        #: For each builder, its work that does not depend on the damping. This is None unless
        #: other dampings are expected, since that work takes as much memory as a factor.
        self.plans: dict[type, Any] | None = None
        #: The nanoseconds that a factor would have saved in the solves so far, with any damping.
        self.savings = 0.0
        #: The nanoseconds of the latest solve that ended without a factor.
        self.iterating = math.inf

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "plans": None}

    def square(self, damped: DampedMatrix) -> Square:
        """Return what is known of A, which must be square."""
        if self._square is None:
            self._square = Square(damped)
        return self._square

    def is_graph_like(self, rows: Rows) -> bool:
        """Return whether a sample of the rows suggests that they are the edges of a graph."""
        if self._is_graph_like is None:
            self._is_graph_like = looks_like_a_graph(rows)
        return self._is_graph_like

    def is_large_graph(self, rows: Rows) -> bool:
        """Return whether A is a graph that is too large to be factored without risk.

        Its exact factor may well fill in, and the cheaper builders have a good chance.
        """
        if min(rows.shape) <= costs.SAFE_ORDER or not self.is_graph_like(rows):
            return False
        if self._graph is None and rows.matrix() is None:
            return True  # rows that would have to be loaded are taken on trust until they have been
        return self.graph(rows)[0] is not None

    def graph(self, rows: Rows) -> tuple[Array | None, NullVectors]:
        """Return the columns that make the best graph, or None, and all graphs' null vectors."""
        if self._graph is None:
            self._graph = find_graph(rows) if self.is_graph_like(rows) else (None, NullVectors())
        return self._graph


class Builder(abc.ABC):
    """The maker of one kind of preconditioner for one matrix. It makes it once, and keeps it.

    Each method takes the damped matrix as an argument, since a builder may outlive a solve, and the
    rows of a session last for only one.
    """

    #: Whether it makes a `Factor` of A itself.
    is_exact = False
    #: What the progress bar says while it works.
    activity: str
    #: Whether it works on a square A itself, and not on A^H A.
    is_for_square = False
    #: Whether it needs a sparse A, or an operator that may prove to be one.
    is_for_sparse = False
    #: What it has made.
    result: Preconditioner | Factor | None = None
    #: Whether it has proved to be of no use for this matrix.
    is_ruled_out = False
    #: The bytes that it needs, if it was ruled out because those were too many.
    needs = math.inf

    def __init__(self, structure: Structure) -> None:
        self.structure = structure
        self._lock = Lock()

    @abc.abstractmethod
    def setup_cost(self, damped: DampedMatrix) -> float:
        """Return the nanoseconds for making the result, unless that is done, and for a solve.

        The unit times are in `costs`. The price is infinite if the builder does not suit A.
        """

    @abc.abstractmethod
    def setup(self, damped: DampedMatrix) -> Correction | None:
        """Do the next step of the set-up. The last step sets `result` or `is_ruled_out`.

        A factor's builder may return the correction of x0, if that came with the same pass over A.
        """

    def may_go_first(self, damped: DampedMatrix) -> bool:
        """Return whether it may be worth running before LSQR starts. For a large graph any may."""
        return self.is_exact or self.structure.is_large_graph(damped.rows)

    def cost_uncertainty(self, damped: DampedMatrix) -> float:
        """Return the factor by which the price may be too low.

        To be chosen, the builder must be cheaper than the others by this factor.
        """
        return 1

    def cost_for_another_damping(self, damped: DampedMatrix) -> float:
        """Return the nanoseconds for making it again, once it has been made with some damping."""
        return math.inf

    def cost(self, damped: DampedMatrix) -> float:
        """Return the price for one right-hand side.

        Nearly all of the work of a factor is shared with the other right-hand sides.
        """
        if self.is_ruled_out or not self._suits_kind(damped.rows):
            return math.inf
        return self.setup_cost(damped) / (damped.sharing if self.is_exact else 1)

    def _suits_kind(self, rows: Rows) -> bool:
        """Return whether A has the shape and the storage that the builder asks for."""
        if self.is_for_square and rows.shape[0] != rows.shape[1]:
            return False
        return not self.is_for_sparse or rows.matrix_free or rows.is_sparse

    def advance(self, damped: DampedMatrix) -> Correction | None:
        """Call `setup`, in one thread at a time, unless the set-up has already ended."""
        with self._lock:
            if self.result or self.is_ruled_out:
                return None
            return self.setup(damped)


class SteppedBuilder(Builder):
    """A builder whose steps each tell more of its price, so that the policy can pause it."""

    #: The set-up, while it is paused.
    _steps: Steps[Preconditioner | Factor | None] | None = None
    #: The price that the set-up yielded last.
    _price: float | None = None

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "_steps": None}  # a copy begins again

    @abc.abstractmethod
    def guess(self, damped: DampedMatrix) -> float:
        """Estimate the price, before any pass over A."""

    @abc.abstractmethod
    def begin(self, damped: DampedMatrix) -> Steps[Preconditioner | Factor | None]:
        """Return the steps of the set-up, which end in the result, or in None if A is unsuitable.

        They may outlive a solve, so they must hold on to neither `damped` nor this builder.
        """

    def suits(self, damped: DampedMatrix) -> bool:
        """Return whether the set-up is worth trying when a factor is wanted at any price."""
        return self.guess(damped) < math.inf

    def solving_time(self, damped: DampedMatrix) -> float:
        """Return the nanoseconds for a solve with the finished `result`."""
        if not isinstance(self.result, Factor):
            return costs.factored_solve_time(damped.rows)
        if not self.result.resolved:
            return math.inf
        return costs.factored_solve_time(damped.rows, self.result.entries)

    def setup_cost(self, damped: DampedMatrix) -> float:
        if self.result:
            return self.solving_time(damped)
        return self._price or self.guess(damped)

    def setup(self, damped: DampedMatrix) -> None:
        if not (self._price or self.suits(damped)):
            self.is_ruled_out = True
            return
        steps = self._steps or self.begin(damped)
        # Ctrl-C would end the generator, so it is kept only between steps.
        self._steps = None
        try:
            self._price = next(steps)
            self._steps = steps
            return
        except StopIteration as end:
            self.result = end.value
        except TooLargeError as error:
            self.needs = error.args[1]
        except (MemoryError, LinAlgError):
            pass  # the process has less memory than the budget, or the factorisation failed
        self.is_ruled_out = not self.result
