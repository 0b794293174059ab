"""Dask arrays. The chunks stay where they are, and the work goes to them.

Every task is pure: it copies what it changes, and returns ``(what stays, what travels)``.
"""

import contextlib
import copy
import math
import operator
import pkgutil
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from .._typing import Array, Block, Indices, Matrix
from .base import Rows, Visitor
from .blocks import as_block, stack
from .engines import ClusterEngine, LocalEngine, active_engine
from .scaled import shift_rows
from .user import checked_rows

#: Joining the chunks of a row of chunks should not make anything larger than this.
_LARGEST_CHUNK = 2**28
_stays, _travels = operator.itemgetter(0), operator.itemgetter(1)


@dataclass
class Spread:
    """For each row of chunks, the handle of a pair whose first item is that row's part."""

    handles: list[Any]


class DaskRows(Rows):
    partition: tuple[int, ...]

    def __init__(self, array: Any) -> None:
        if any(map(math.isnan, array.shape)):
            raise ValueError(
                "A is a Dask array with unknown chunk sizes; call A.compute_chunk_sizes() first, "
                "or make it with to_dask_array(lengths=True)"
            )
        super().__init__(array.shape, array.dtype)
        height = max(1, _LARGEST_CHUNK // (self.shape[1] * self.dtype.itemsize))
        is_dense = not sparse.issparse(array._meta)
        if is_dense and array.numblocks[1] > 1 and max(array.chunks[0]) > height:
            array = array.rechunk({0: height})
        heights = np.array(array.chunks[0])
        self._array, self._used = array, np.flatnonzero(heights)
        self.partition = (0, *np.cumsum(heights[self._used]).tolist())
        self._parts = [slice(*ends) for ends in pairwise(self.partition)]
        self._exponents: Array | None = None

    @contextlib.contextmanager
    def session(self) -> Iterator[Rows]:
        with contextlib.closing(active_engine(self._array)) as engine:
            yield self._on(engine)

    def _on(self, engine: LocalEngine | ClusterEngine) -> "DaskRows":
        live = copy.copy(self)
        live._engine = engine
        live._chunks = [engine.chunks[i] for i in self._used]
        live._recipes = [
            _Recipe(
                (part.stop - part.start, self.shape[1]),
                self.dtype,
                None if self._exponents is None else self._exponents[part],
            )
            for part in self._parts
        ]
        if engine.keeps_data:
            live._recipes = engine.map(_prepare, live._recipes, live._chunks)
        return live

    _engine: LocalEngine | ClusterEngine | None = None
    _chunks: list[Any]
    _recipes: list[Any]

    def scaled(self, exponents: Any) -> Rows:
        assert self._engine is not None
        rows = copy.copy(self)
        rows._exponents = np.broadcast_to(exponents, self.shape[:1])
        vars(rows).pop("head", None)
        return rows._on(self._engine)

    def _run(self, task: Callable[..., Any], parts: Any, *columns: list[Any]) -> tuple[Any, Any]:
        """Call ``task(matrix, *its item of each column)`` for these rows of chunks.

        Return the handles of the results, and the part of each that travels.
        """
        if self._engine is None:
            return self._on(LocalEngine(self._array))._run(task, parts, *columns)
        sources = ([source[i] for i in parts] for source in (self._recipes, self._chunks))
        handles = self._engine.map(partial(_with_matrix, task), *sources, *columns)
        return handles, self._engine.fetch(handles, _travels)

    def read(self, indices: Indices) -> Matrix:
        groups = np.split(indices, np.searchsorted(indices, self.partition[1:-1]))
        parts = [i for i, group in enumerate(groups) if len(group)]
        return stack(self._run(_read, parts, [groups[i] - self.partition[i] for i in parts])[1])

    def whole(self) -> None:
        return None

    def visit(self, sequence: Any, visitor: Visitor, b: Spread, v: Spread) -> int:
        """`sequence` names a row of chunks as its `part`, and picks the rows there."""
        i = sequence.part
        task = partial(_visit, sequence, visitor)
        (v.handles[i],), ((moved, taken),) = self._run(task, [i], [b.handles[i]], [v.handles[i]])
        vars(visitor).update(vars(copy.deepcopy(moved)))
        return int(taken)

    def spread(self, vector: Array) -> Spread:
        pairs = [(vector[part], None) for part in self._parts]
        return Spread(self._engine.place(pairs) if len(vector) and self._engine else pairs)

    def gather(self, tall: Spread) -> Array:
        engine = self._engine or LocalEngine(self._array)
        return np.concatenate(engine.fetch(tall.handles, _stays))

    def clone(self, tall: Spread) -> Spread:
        return Spread(list(tall.handles))

    def accumulate(
        self, task: Callable[..., Any], tall: tuple[Spread, ...], *args: Any, writes: bool = False
    ) -> Any:
        call = partial(_accumulate, _name(task), args, writes)
        handles, shares = self._run(call, range(len(self._parts)), *(t.handles for t in tall))
        if writes:
            tall[0].handles = handles
        return sum(shares)

    def reduce(
        self, task: Callable[..., Any], tall: tuple[Spread, ...], *args: Any, **cost: float
    ) -> Any:
        if self._engine is None:
            return self._on(LocalEngine(self._array)).reduce(task, tall, *args)
        call = partial(_with_matrix, partial(_share, _name(task), args))
        return self._engine.sum(call, self._recipes, self._chunks, *(t.handles for t in tall))

    def derive(self, function: Callable[[Block, tuple[int, int]], Any]) -> Spread:
        """``function(block, its shape)`` for every row of chunks, left on the workers."""
        return Spread(self._run(partial(_derive, function), range(len(self._parts)))[0])


@dataclass
class _Recipe:
    """How a row of chunks becomes a matrix that the kernels can read."""

    shape: tuple[int, int]
    dtype: np.dtype[Any]
    exponents: Array | None

    def matrix(self, chunks: list[Any]) -> Matrix:
        if len(chunks) > 1 and any(map(sparse.issparse, chunks)):
            chunks = [sparse.hstack([sparse.csr_array(chunk) for chunk in chunks], format="csr")]
        elif len(chunks) > 1:
            chunks = [np.ma.hstack(chunks) if any(map(np.ma.isMA, chunks)) else np.hstack(chunks)]
        matrix = checked_rows(chunks[0], self.shape, self.dtype, "a task of A")
        return matrix if self.exponents is None else shift_rows(matrix, self.exponents)


def _prepare(recipe: _Recipe, chunks: list[Any]) -> Matrix | None:
    """None for a chunk that is fine as it is, which Dask would otherwise count twice."""
    matrix = recipe.matrix(chunks)
    return None if matrix is chunks[0] else matrix


def _with_matrix(task: Callable[..., Any], prepared: Any, chunks: list[Any], *args: Any) -> Any:
    if isinstance(prepared, _Recipe):
        return task(prepared.matrix(chunks), *args)
    return task(chunks[0] if prepared is None else prepared, *args)


def _read(matrix: Matrix, indices: Indices) -> tuple[None, Matrix]:
    return None, matrix[indices]


def _derive(function: Callable[..., Any], matrix: Matrix) -> tuple[Any, None]:
    return function(as_block(matrix), matrix.shape), None


def _name(task: Callable[..., Any]) -> str:
    """Tasks go by name: a pickled kernel would be compiled again, not loaded from the cache."""
    return f"{task.__module__}:{task.__name__}"


def _share(name: str, args: Any, matrix: Matrix, *pairs: Any) -> Any:
    return _accumulate(name, args, False, matrix, *pairs)[1]


def _accumulate(name: str, args: Any, writes: bool, matrix: Matrix, *pairs: Any) -> tuple[Any, Any]:
    parts = [pair[0] for pair in pairs]
    if writes:
        parts[0] = parts[0].copy()
    share = pkgutil.resolve_name(name)(as_block(matrix), *parts, *args)
    return parts[0] if writes else None, share


def _visit(sequence: Any, visitor: Visitor, matrix: Matrix, b: Any, v: Any) -> tuple[Array, Any]:
    block, visitor, v = as_block(matrix), copy.deepcopy(visitor), v[0].copy()
    rows = sequence.rows(block, matrix.shape[0])
    return v, (visitor, visitor.walk(block, rows, rows, b[0], v))
