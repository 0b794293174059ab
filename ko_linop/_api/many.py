"""Solves for the columns of a matrix b: together where the method can, and within the budget."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from .._auto.policy import method_for, takes_blocks
from .._auto.table import Kept
from .._checks import as_numbers, check_finite
from .._methods.driver import Run
from .._methods.options import Options
from .._methods.progress import column_bar
from .._result import ConvergenceWarning, Result
from .._rows.base import Rows
from .._rows.derived import loaded
from .._rows.local import over
from .._system import System
from .._typing import Array
from .._warn import warn
from .inputs import Call, block_system, build_system, plain_columns
from .report import Outcome, describe
from .run import run as run_one

#: What a right-hand side takes: so many vectors of length m, and of length n.
_DATA_VECTORS, _MODEL_VECTORS = 4, 24


def run_any(name: str, rows: Rows, options: Options, call: Call, kept: Kept) -> Result:
    """For one right-hand side or for several."""
    b, space = as_numbers(call.b, "b"), rows.data_space
    if (
        b.ndim < 2
        or b.shape == space.grid
        or b.shape[-1] < 2
        or b.shape[:-1] not in ((space.size,), space.grid)
    ):
        return run_one(name, rows, options, call._replace(b=b), kept)
    b = b.reshape(space.size, -1)
    x0 = None if call.x0 is None else _starts(as_numbers(call.x0, "x0"), rows, b.shape[1])
    if not (takes_blocks(name, options) or options.verify == "sample"):
        rows = loaded(rows)  # or each column would read them again
    with over(rows).session() as live:
        return _Columns(name, live, options, call, b, x0, kept).solve()


def _starts(x0: Array, rows: Rows, k: int) -> Array:
    space = rows.model_space
    if x0.shape not in ((space.size, k), (*(space.grid or ()), k)) or x0.ndim < 2:
        raise ValueError(f"x0 has shape {x0.shape}; expected ({space.size}, {k}) to match A and b")
    check_finite(x0, "x0")
    return x0.reshape(space.size, k)


@dataclasses.dataclass
class _Columns:
    name: str
    rows: Rows
    options: Options
    call: Call
    b: Array
    x0: Array | None
    kept: Kept

    def solve(self) -> Result:
        options, k, seed = self.options, self.b.shape[1], self.options.rng
        # Every column starts from the same seed.
        if not isinstance(seed, int | np.random.SeedSequence) and (
            seed or self.name != "auto" or options.in_use
        ):
            is_fixed = seed is None and self.name == "auto"
            seed = 0 if is_fixed else int(options.generator.integers(2**63))
        self.options = dataclasses.replace(options, rng=seed)
        self._x: Array | None = None
        outcomes, is_stopped, callback = [], False, self.call.callback
        with column_bar(k, options.show) as (refresh, count):
            for wave in self._waves():
                runs = [(columns, run, run.whole(refresh)) for columns, run in wave]
                while runs:  # each goes on to its next callback, or to its end
                    going = [entry for entry in runs if next(entry[2], False) is None]
                    for columns, run, _ in runs:
                        self._note(columns, run.method.system.restore_x(run.method.solution()))
                    if going and callback and not is_stopped:
                        try:
                            callback(self._note(slice(0), None).copy())
                        except StopIteration:
                            is_stopped = True
                    for _, run, _ in going:
                        run.is_stopped = is_stopped
                    runs = going
                for columns, run in wave:
                    outcomes.append((np.atleast_1d(columns), describe(run.method, run.status)))
                    count(np.size(columns))
        return _combined(self._note(slice(0), None), outcomes)

    def _note(self, columns: Array | int | slice, x: Array | None) -> Array:
        """The latest iterates of all the columns, after setting those of some."""
        if self._x is None:
            assert x is not None
            self._x = np.zeros((len(x), self.b.shape[1]), x.dtype)
            if self.x0 is not None:
                self._x[:] = self.x0 if x.dtype.kind == "c" else self.x0.real
        if x is not None:
            self._x[:, columns] = x
        return self._x

    def _waves(self) -> Iterator[list[tuple[Array | int, Run]]]:
        """The solves that are alive at once. A callback sees them advance side by side."""
        rows, options, call, b, x0 = self.rows, self.options, self.call, self.b, self.x0
        (m, n), is_watched = rows.shape, call.callback is not None
        size = _DATA_VECTORS * m + _MODEL_VECTORS * n
        if self.name == "auto" and options.in_use & {"bounds", "quantile"}:
            size += int(m * rows.row_entries)  # each has a matrix of its own
        most = max(1, rows.memory // 2 // (size * max(8, rows.dtype.itemsize, b.itemsize)))

        def started(system: System) -> Run:
            own = dataclasses.replace(options)  # a copy starts from the seed again
            return Run(method_for(self.name, system, own, self.kept.about(system)), own, is_watched)

        is_plain, b_norms = plain_columns(rows, b, x0, options.damp)
        is_plain &= takes_blocks(self.name, options)
        together, alone = np.flatnonzero(is_plain), np.flatnonzero(~is_plain).tolist()
        for columns in np.array_split(together, -(-len(together) // most)) if len(together) else ():
            part = slice(None) if len(columns) == b.shape[1] else columns
            given = call._replace(b=b[:, part], x0=None if x0 is None else x0[:, part])
            yield [(columns, started(block_system(rows, given, options, b_norms[part])))]
        step = most if is_watched else 1
        for wave in (alone[first : first + step] for first in range(0, len(alone), step)):
            calls = (call._replace(b=b[:, j], x0=None if x0 is None else x0[:, j]) for j in wave)
            yield [
                (j, started(build_system(rows, c, options)))
                for j, c in zip(wave, calls, strict=True)
            ]


def _combined(x: Array, outcomes: list[tuple[Array, Outcome]]) -> Result:
    k, results = x.shape[1], [outcome.result for _, outcome in outcomes]
    residuals = np.empty(k)
    for columns, outcome in outcomes:
        residuals[columns] = outcome.result.residual_norm

    def message(columns: Array, outcome: Outcome) -> str:
        solved = sum(other.solved for _, other in outcomes)
        text = f"Column {columns[outcome.column]}: {outcome.result.message}"
        return f"{solved} of {k} columns were solved. {text}"

    worst = max(outcomes, key=lambda pair: (pair[1].result.status.value, pair[1].is_owed))
    for owed in [pair for pair in (worst, *outcomes) if pair[1].is_owed][:1]:
        warn(message(*owed), ConvergenceWarning)
    learnt = max(results, key=lambda result: result.rank or -1)
    return dataclasses.replace(
        worst[1].result,
        x=x,
        message=message(*worst),
        iterations=max(result.iterations for result in results),
        steps=sum(result.steps for result in results),
        residual_norm=residuals,
        rank=learnt.rank,
        condition=learnt.condition,
        outliers=None if learnt.outliers is None else [result.outliers for result in results],
    )
