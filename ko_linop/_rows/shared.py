"""Rows whose reads and passes are shared by the solves of a `Lockstep`."""

import functools
import math
import pkgutil
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._kernels import passes
from .._lockstep import Lockstep, Request
from .._threads import serial_blas
from .._typing import Array, Block, Indices, Matrix
from .base import Rows, Sums, Tall, Visitor
from .blocks import is_sparse

#: Sweeps go first, so that all solves are ready when a pass begins.
_READ, _PASS, LAST = range(3)
Task = Callable[..., Any]
_resolve = functools.cache(pkgutil.resolve_name)


class Call(NamedTuple):
    tall: tuple[Tall, ...]
    args: tuple[Any, ...]


def _name(task: Task) -> str:
    return f"{task.__module__}:{task.__name__}"


def _batch(block: Block, *arguments: Any) -> Sums:
    """Several calls of one task. The tall vectors come by position, and then by call."""
    *tall, name, merged, args = arguments
    calls = [(*tall[k :: len(args)], *own) for k, own in enumerate(args)]
    if merged and not is_sparse(block):
        return Sums(_resolve(merged)(block, *zip(*calls, strict=True)))
    return Sums(_resolve(name)(block, *call) for call in calls)


class SharedRows:
    """Stands in for `base`. For some tasks `merged` has a version for many calls on dense rows."""

    def __init__(self, base: Rows, lockstep: Lockstep, merged: Mapping[Task, Task]) -> None:
        self._base, self._lockstep, self._merged = base, lockstep, merged

    def __getattr__(self, name: str) -> Any:
        return getattr(self._base, name)

    def _turn(self, indices: Indices, serve: Callable[[], Any]) -> Any:
        # The solve that is furthest behind goes first, and so catches up with the others.
        rank, key = (_READ, int(indices[0])), (_READ, indices.tobytes())
        return self._lockstep.wait(Request(rank, key, lambda items: [serve()] * len(items), None))

    def read(self, indices: Indices) -> Matrix:
        return self._turn(indices, lambda: self._base.read(indices))

    def visit(self, sequence: Any, visitor: Visitor, b: Tall, v: Tall) -> int:
        base = self._base
        if base.partition:
            return base.visit(sequence, visitor, b, v)
        sequence = sequence[: base.block_rows]  # few enough to be in cache for the next solve
        block, rows = self._turn(sequence, lambda: base.gathered(sequence))
        return visitor.walk(block, rows, sequence, b, v)

    def accumulate(self, task: Task, tall: tuple[Tall, ...], *args: Any, writes: int = 0) -> Any:
        serve = functools.partial(self._serve, task, writes)
        return self._lockstep.wait(Request((_PASS,), (_PASS, task), serve, Call(tall, args)))

    def _serve(self, task: Task, writes: int, calls: list[Call]) -> Sums:
        base, merged = self._base, self._merged.get(task) if len(calls) > 2 else None
        tall = tuple(
            vector for same in zip(*(c.tall for c in calls), strict=True) for vector in same
        )
        arguments = _name(task), merged and _name(merged), [call.args for call in calls]
        has_threads = not base.partition and base.resident is not None and len(base.parts) > 1
        with serial_blas if has_threads else np.errstate():
            return base.accumulate(_batch, tall, *arguments, writes=writes * len(calls))

    def reduce(self, task: Task, tall: tuple[Tall, ...], *args: Any, **cost: Any) -> Any:
        if task not in self._merged:
            return self._base.reduce(task, tall, *args, **cost)
        return self.accumulate(task, tall, *args)

    def own_products(self, dtype: np.dtype[Any]) -> Any:
        """Not those of an array: BLAS does better with all the vectors at once."""
        return self._base.own_products(dtype) if self._base.products else None

    def residual_norm(self, b: Tall, x: Array, v: Tall, damp: float) -> float:
        if self._base.products:
            return self._base.residual_norm(b, x, v, damp)
        return math.sqrt(self.accumulate(passes.squared_residual, (b, v), x, damp))
