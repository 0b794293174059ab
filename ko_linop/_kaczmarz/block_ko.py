"""The oblique step on blocks of rows, from each block's product and adjoint alone.

For block J with residual r_J, and y = r_J / |r_J|, every solution satisfies the one equation

    (y^H A_J) x = y^H b_J.

The step is that of `window_kernels` on these equations. It projects x onto a *window* of them: the
new one, and those of the `depth` before it that are independent of it. With damping, each row is
that of [A, damp I]. Blocks of one row give the iterates of `ko`.

A projection is blind to the scale of its block. So without damping, a block that is faint beside
the others takes only a fraction of the orthogonal step, and later steps need not keep to it.

The blocks are those that A came in, or else a `Division` of its rows.
"""

import math
from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .._matrix.normal import row_squares
from .._matrix.products import as_products, products_of_rows
from .._matrix.row_kernels import DOUBLE_PARALLEL, SINGLE_PARALLEL
from .._matrix.rows import Products
from .._matrix.scaled import scaled_products
from .._problem.options import Options
from .._problem.system import System
from .._result import Status
from .._support.linalg import dot, double, norm, squared_norm
from .._support.threads import cached_property
from .._support.typing import Array, Indices
from .orders import ORDERS, Cursor, Population, repeat
from .relaxation import relaxation_at
from .selectors import chosen_indices
from .stopping import CheckSchedule, StallTest
from .sweeper import Sweeper, sweep_cap
from .window_kernels import MIN_INVOLVEMENT

#: A block is faint if the mean squared norm of its rows is below this share of the usual one.
_FAINT_SHARE = 0.01
#: The number of blocks if the caller does not say, unless they would be too large to read.
_DEFAULT_BLOCK_COUNT = 16


class Equation(NamedTuple):
    """The equation g^H x + damp y^H v[rows] = value, which combines the rows of one block."""

    rows: slice | Indices
    #: The unit vector of the rows' coefficients.
    y: Array
    #: A_J^H y.
    g: Array
    #: y^H b_J.
    value: complex
    #: How many equations entered the window before it. A block of zeros adds none.
    born: int


class BlockSweeps(Sweeper):
    """The method `block_ko`. A step uses one block, and an iteration has a step for each block."""

    name = "block_ko"
    #: The norm of b - A x, once `check` has found it.
    misfit = math.nan

    def __init__(self, system: System, options: Options) -> None:
        super().__init__(system)
        self._options = options
        self._blocks = Division(system, options.blocks)
        self.length = len(self._blocks)
        self._order = Cursor(self._block_indices())
        self._x = self._clipped(system.prior.copy())
        #: The sum of the start and the steps. With damping, clipping that sum, and not x itself, is
        #: what reaches the minimiser. Without damping it is x.
        self._z = system.prior.copy() if system.damp else self._x
        self._v = np.zeros_like(system.b, shape=len(system.b) if system.damp else 0)
        #: Zeros like v, in which `_inner_products` lines up the rows of two blocks.
        self._scratch = np.zeros_like(self._v)
        #: The equations that the next step keeps to, the oldest first, and their Gram matrix.
        self._window: list[Equation] = []
        self._gram = np.zeros((0, 0), double(system.b.dtype))
        self._schedule = CheckSchedule(system)
        self._stall = StallTest(system, sweep_cap(system, options, self.length))

    def _block_indices(self) -> Iterator[Indices]:
        """Return an endless stream of batches of block numbers, in the caller's order."""
        options = self._options
        count = self.length
        order = "shuffled" if options.order is None else options.order
        if isinstance(order, str):
            return ORDERS[order](Population(count, options.depth > 0, lambda: options.generator))
        if callable(order):
            return self._chosen(order)
        if order.max() >= count:
            raise ValueError(f"order has the index {order.max()}, but there are {count} blocks")
        return repeat(order)

    def _chosen(self, choose: Callable[[Array], Any]) -> Iterator[Indices]:
        """Yield the blocks that the caller's function chooses, each time from the current x."""
        while True:
            yield chosen_indices(choose, self.system, self._x, self.length)

    def begin(self) -> Status | None:
        system = self.system
        if self._options.prox and system.target:  # even a start that fits must go through `prox`
            return None
        may_be_solved = system.b_norm <= system.target or (system.target and self._x.any())
        return self.check() if may_be_solved else None

    def advance(self, iterations: int, steps: int) -> Status | None:
        index = int(self._order.peek(1)[0])
        self._order.skip(1)
        self.iterations = self.steps // self.length + 1
        with np.errstate(all="ignore"):
            is_finite = self._step(index, relaxation_at(self._options.relaxation, self.iterations))
        self.steps += 1
        self.mid_iteration = self.steps % self.length != 0
        if not is_finite:
            return self.check() or Status.BREAKDOWN
        if self._options.prox and not self.mid_iteration:
            denoised = self._options.prox(self.system.restore_x(self._x))
            self._move_to(self._z + (self.system.admit_x(denoised) - self._x))
        return self._review() if self.steps == self._schedule.due * self.length else None

    def check(self) -> Status | None:
        if self._steps_at_check != self.steps:
            system = self.system
            r = system.b.copy()
            with np.errstate(all="ignore"):
                for block in self._blocks.cover():
                    r[block.rows] = system.b[block.rows] - block.matvec(self._x)
                self.misfit = norm(r)
                r_norm = norm(r - system.damp * self._v) if system.damp else self.misfit
            self.residual_norm = system.check_finite(r_norm)
            self._status_at_check = self.residual_test(self._x)
            self._steps_at_check = self.steps
        return self._status_at_check

    def solution(self) -> Array:
        return self._x

    def slack(self) -> Array | None:
        return self.system.damp * self._v if self.system.damp else None

    def _review(self) -> Status | None:
        """Take the tests that are due at the end of this sweep, and return any status they give."""
        if self._schedule.review():
            status = self.check()
            if status:
                return status
        if self._stall.is_due(self.iterations) and self._stall.has_stalled(
            self.iterations, np.concatenate((self._z, self._v))
        ):
            return self.stall()
        return None

    def _step(self, index: int, omega: float) -> bool:
        """Take the step for one block, relaxed by `omega`. Return False if it is not finite."""
        block = self._blocks[index]
        system = self.system
        damp = system.damp
        b = system.b[block.rows]
        r = b - block.matvec(self._x) - (damp * self._v[block.rows] if damp else 0)
        r_norm = norm(r)
        for estimator in (self._schedule.estimator, self._stall.estimator):
            estimator.add(r_norm**2, len(r))
        self.residual_norm = r_norm * math.sqrt(len(system.b) / len(r))

        # If x satisfies the whole block, the next step should still keep to it.
        y = r / r_norm if r_norm else np.full_like(r, len(r) ** -0.5)
        born = self._window[-1].born + 1 if self._window else 0
        new = Equation(block.rows, y, block.rmatvec(y), dot(y, b), born)
        # The new equation has the squared norm N, and the residual r_norm.
        N = squared_norm(new.g) + damp**2
        if not math.isfinite(N + r_norm):
            return False
        if not N:
            return True

        share = 1.0 if damp else self._share_of_step(index, N / len(r))
        if share < 1:
            self._stall.decrease += omega * share * (2 - omega * share) * r_norm**2 / N
            self._move_to(self._z + omega * share * r_norm / N * new.g)
        else:
            self._admit(new, N)
            self._project_onto_window(r_norm, omega)
        return True

    def _share_of_step(self, index: int, at_least: float) -> float:
        """Return the share of a full step that a block may take. It is below 1 for a faint one.

        `at_least` is a lower bound on the mean squared norm of the block's rows, which for an
        operator is otherwise only estimated.
        """
        mean_squares, usual = self._blocks.mean_squares
        if usual > 0:
            return max(float(mean_squares[index]), at_least) / (_FAINT_SHARE * usual)
        return 1.0

    def _admit(self, new: Equation, N: float) -> None:
        """Add an equation of squared norm N to the window.

        The equations that are too old leave first. Then, for as long as the new one depends on the
        rest, so does the oldest that the dependence involves.
        """
        window = self._window
        kept = [i for i, old in enumerate(window) if old.born >= new.born - self._options.depth]
        products = self._inner_products(new, kept)
        parallel = SINGLE_PARALLEL if self.system.is_single else DOUBLE_PARALLEL
        while kept:
            # The new equation is c times those that are kept, plus a part of squared length h.
            gram = self._gram[np.ix_(kept, kept)]
            c = _solve(gram, products[kept])
            terms = abs(c) ** 2 * gram.diagonal().real
            h = N - np.vdot(products[kept], c).real
            if h > parallel * max(N, terms.sum()):
                break
            del kept[int(np.argmax(terms >= MIN_INVOLVEMENT * terms.sum()))]

        size = len(kept) + 1
        gram = np.full((size, size), N, self._gram.dtype)
        gram[:-1, :-1] = self._gram[np.ix_(kept, kept)]
        gram[:-1, -1] = products[kept]
        gram[-1, :-1] = products[kept].conj()
        self._window = [*(window[i] for i in kept), new]
        self._gram = gram

    def _inner_products(self, new: Equation, kept: list[int]) -> Array:
        """Return each equation's inner product with `new`, or zero for one that is not `kept`."""
        window = self._window
        damp = self.system.damp
        products = np.zeros(len(window), self._gram.dtype)
        products[kept] = [dot(window[i].g, new.g) for i in kept]
        if damp and kept:  # blocks that share rows also meet in v
            self._scratch[new.rows] = damp**2 * new.y
            products[kept] += [dot(window[i].y, self._scratch[window[i].rows]) for i in kept]
            self._scratch[new.rows] = 0
        return products

    def _project_onto_window(self, newest_residual: float, omega: float) -> None:
        """Move `omega` of the way to the nearest point that satisfies the window's equations."""
        damp = self.system.damp
        residuals = [*map(self._residual, self._window[:-1]), newest_residual]
        t = _solve(self._gram, np.array(residuals))
        self._stall.decrease += omega * (2 - omega) * np.vdot(t, residuals).real
        for equation, factor in zip(self._window, (omega * t).tolist(), strict=True):
            self._z += factor * equation.g
            if damp:
                self._v[equation.rows] += damp * factor * equation.y
        self._move_to(self._z)

    def _residual(self, equation: Equation) -> complex:
        damp = self.system.damp
        slack = damp * dot(equation.y, self._v[equation.rows]) if damp else 0
        return equation.value - dot(equation.g, self._x) - slack

    def _move_to(self, z: Array) -> None:
        """Set x to z, clipped to any bounds. With damping, also keep z as it is."""
        self._x = self._clipped(z)
        self._z = z if self.system.damp else self._x

    def _clipped(self, x: Array) -> Array:
        bounds = self.system.bounds
        return x if bounds is None else np.clip(x.real, *bounds).astype(x.dtype, copy=False)


def _solve(gram: Array, values: Array) -> Array:
    """Solve ``gram @ t = values``, scaled to a unit diagonal since rows may differ in length."""
    scale = gram.diagonal().real ** -0.5
    return scale * np.linalg.solve(gram * scale * scale[:, None], scale * values)


class Division:
    """The blocks of A, as a sequence of `Products`.

    `blocks` is their number, or the row indices of each. If it is None, an operator that came as a
    stack keeps its own pieces. A block of a matrix is read whenever it is needed, so that only one
    is held.
    """

    def __init__(self, system: System, blocks: int | tuple[Indices, ...] | None) -> None:
        rows = system.unscaled_rows
        m = len(system.b)
        self._rows = system.rows
        pieces = rows.pieces() if blocks is None else None
        if not pieces and rows.matrix_free:
            if blocks not in (None, 1):
                raise ValueError(
                    "blocks divides rows, but A is an operator that offers only products. Pass its "
                    "blocks as a list of operators or a pylops.VStack, and leave blocks out"
                )
            pieces = [as_products(rows)]
        #: The blocks, if they are an operator's own.
        self._pieces = [scaled_products(piece, system.a_exponent) for piece in pieces or ()]
        #: Otherwise, the rows of each block.
        self._parts: list[slice | Indices] = []
        if pieces:
            return
        # By default, a block that has to be read takes at most a quarter of the memory budget.
        to_read = 0 if rows.matrix() is not None else m * rows.row_entries * rows.dtype.itemsize
        default_count = max(_DEFAULT_BLOCK_COUNT, math.ceil(4 * to_read / rows.memory))
        self._cover = _slices(m, blocks if isinstance(blocks, int) else default_count)
        self._parts = [*blocks] if isinstance(blocks, tuple) else [*self._cover]

    def __len__(self) -> int:
        return len(self._pieces or self._parts)

    def __getitem__(self, i: int) -> Products:
        return self._pieces[i] if self._pieces else products_of_rows(self._rows, self._parts[i])

    def cover(self) -> Iterator[Products]:
        """Return blocks that have every row exactly once, which the caller's blocks need not."""
        if self._pieces:
            return iter(self._pieces)
        return (products_of_rows(self._rows, part) for part in self._cover)

    @cached_property
    def mean_squares(self) -> tuple[Array, float]:
        """The mean squared norm of the rows in each block, and the usual value of that.

        The usual value is the mean over the blocks, each weighted by its squared Frobenius norm.
        """
        squares = self._squared_row_norms()
        parts = self._parts or [piece.rows for piece in self._pieces]
        by_block = [squares[part] for part in parts]
        means = np.array([np.mean(block) for block in by_block])
        totals = np.array([np.sum(block) for block in by_block])
        return means, float(means @ (totals / (totals.sum() or 1)))

    def _squared_row_norms(self) -> Array:
        """Return each row's squared norm, for an operator estimated from one random product."""
        rows = self._rows
        if not rows.products:
            return np.concatenate(
                [row_squares(rows.read(np.arange(part.start, part.stop))) for part in rows.spans()]
            )
        signs = np.random.default_rng(0).choice([-1, 1], rows.shape[1]).astype(rows.dtype)
        image = rows.sample_image()
        return np.square(abs(rows.products.matvec(signs) if image is None else image), dtype=float)


def _slices(m: int, count: int) -> list[slice]:
    """Cut m rows into `count` slices as `numpy.array_split` does, but with none that is empty."""
    count = min(count, m)
    size, longer = divmod(m, count)
    ends = np.arange(count + 1) * size + np.minimum(np.arange(count + 1), longer)
    return [slice(*pair) for pair in pairwise(ends.tolist())]
