"""Rows whose reads and passes are shared by the solves of a `Lockstep`."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple, cast

from .._lockstep import Lockstep, Request
from .._threads import serial_blas
from .._typing import Array, Block, Indices, Matrix
from .base import Rows
from .blocks import is_sparse
from .local import over
from .passes import DataVector, Passes, RowAction, Sums, Task, named_task, task_name

#: Sweeps go first, so that all solves are ready when a pass begins.
_READ, _PASS, LAST = range(3)


class Call(NamedTuple):
    vectors: tuple[DataVector, ...]
    args: tuple[Any, ...]


def _batch(block: Block, *arguments: Any) -> Sums:
    """Several calls of one task. The data vectors come by position, and then by call."""
    *vectors, name, merged, args = arguments
    calls = [(*vectors[k :: len(args)], *own) for k, own in enumerate(args)]
    if merged and not is_sparse(block):
        return Sums(named_task(merged)(block, *zip(*calls, strict=True)))
    return Sums(named_task(name)(block, *call) for call in calls)


class SharedRows(Passes):
    """Stands in for `base`. For some tasks `merged` has a version for many calls on dense rows."""

    def __init__(self, base: Rows, lockstep: Lockstep, merged: Mapping[Task, Task]) -> None:
        self._base, self._lockstep, self._merged = base, lockstep, merged
        self._passes, self.sections = over(base), over(base).sections

    def __getattr__(self, name: str) -> Any:
        return getattr(self._base, name)

    @property
    def rows(self) -> Rows:  # type: ignore[override]
        return cast(Rows, self)

    def unshared(self) -> Rows:
        return self._base

    def scaled(self, exponents: Array | int) -> Rows:
        return self._passes.scaled(exponents)

    def spread(self, vector: Array) -> DataVector:
        return self._passes.spread(vector)

    def gather(self, vectors: DataVector) -> Array:
        return self._passes.gather(vectors)

    def clone(self, vectors: DataVector) -> DataVector:
        return self._passes.clone(vectors)

    def derive(self, function: Callable[[Block, tuple[int, int]], object]) -> DataVector:
        return self._passes.derive(function)

    def per_row(self, task: Callable[[Block, Array], float]) -> Array:
        return self._passes.per_row(task)

    def multiply(self, x: Array) -> Array:
        return self._passes.multiply(x)

    def single_block(self) -> Block | None:
        return self._passes.single_block()

    def _turn(self, indices: Indices, serve: Callable[[], Any]) -> Any:
        # The solve that is furthest behind goes first, and so catches up with the others.
        rank, key = (_READ, int(indices[0])), (_READ, indices.tobytes())
        return self._lockstep.wait(Request(rank, key, lambda items: [serve()] * len(items), None))

    def read(self, indices: Indices) -> Matrix:
        return self._turn(indices, lambda: self._base.read(indices))

    def visit(self, sequence: Any, action: RowAction, b: DataVector, v: DataVector) -> int:
        if self.sections:
            return self._passes.visit(sequence, action, b, v)
        sequence = sequence[: self._base.block_rows]  # so few are still in cache for the next solve
        block, rows = self._turn(sequence, lambda: self._base.gathered(sequence))
        return action.project(block, rows, sequence, b, v)

    def accumulate(
        self, task: Task, vectors: tuple[DataVector, ...], *args: Any, writes: int = 0
    ) -> Any:
        serve = functools.partial(self._serve, task, writes)
        return self._lockstep.wait(Request((_PASS,), (_PASS, task), serve, Call(vectors, args)))

    def _serve(self, task: Task, writes: int, calls: list[Call]) -> Sums:
        merged = self._merged.get(task) if len(calls) > 2 else None
        vectors = tuple(itertools.chain(*zip(*(call.vectors for call in calls), strict=True)))
        arguments = task_name(task), merged and task_name(merged), [call.args for call in calls]
        has_threads = self._base.resident is not None and self.single_block() is None
        with serial_blas if has_threads else contextlib.nullcontext():
            return self._passes.accumulate(_batch, vectors, *arguments, writes=writes * len(calls))

    def reduce(
        self, task: Task, vectors: tuple[DataVector, ...], *args: Any, flops: float, size: int
    ) -> Any:
        if task in self._merged:
            return self.accumulate(task, vectors, *args)
        return self._passes.reduce(task, vectors, *args, flops=flops, size=size)
