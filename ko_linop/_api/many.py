"""Solves for the columns of a matrix b. They run in lockstep, and share every pass over A."""

import dataclasses
from functools import partial
from typing import Any, cast

import numpy as np

from .._auto.sample import solve_from_sample
from .._checks import as_numbers, check_finite, working_dtype
from .._lockstep import Lockstep, Request
from .._methods.driver import drive
from .._methods.options import Options
from .._methods.progress import column_bar
from .._methods.together import TOGETHER
from .._result import ConvergenceWarning, Result, Status
from .._rows.base import Rows
from .._rows.blocks import read_only
from .._rows.local import over
from .._rows.shared import LAST, SharedRows
from .._typing import Array
from .._warn import warn
from .inputs import Call, build_system
from .report import describe
from .run import METHODS, run


def run_any(name: str, rows: Rows, options: Options, call: Call, cache: dict[Any, Any]) -> Result:
    """For one right-hand side or for several."""
    b, space = as_numbers(call.b, "b"), rows.data_space
    if (
        b.ndim < 2
        or b.shape == space.grid
        or b.shape[-1] < 2
        or b.shape[:-1] not in ((space.size,), space.grid)
    ):
        return run(name, rows, options, call._replace(b=b), cache)
    b = b.reshape(space.size, -1)
    x0 = None if call.x0 is None else _starts(as_numbers(call.x0, "x0"), rows, b.shape[1])
    with over(rows).session() as live:
        return _Columns(name, live, options, call._replace(b=b, x0=x0), cache).solve()


def _starts(x0: Array, rows: Rows, k: int) -> Array:
    space = rows.model_space
    if x0.shape not in ((space.size, k), (*(space.grid or ()), k)) or x0.ndim < 2:
        raise ValueError(f"x0 has shape {x0.shape}; expected ({space.size}, {k}) to match A and b")
    check_finite(x0, "x0")
    return x0.reshape(space.size, k)


class _Columns:
    def __init__(
        self, name: str, rows: Rows, options: Options, call: Call, cache: dict[Any, Any]
    ) -> None:
        self._name, self._rows, self._call, self._cache = name, rows, call, cache
        self._b: Array = np.asarray(call.b)
        # With one seed, all the columns ask for the same rows.
        seed = options.rng
        if not isinstance(seed, int | np.random.SeedSequence) and (
            seed or name != "auto" or options.in_use
        ):
            seed = 0 if seed is None and name == "auto" else int(options.generator.integers(2**63))
        self._options, self._show = dataclasses.replace(options, rng=seed, show=False), options.show
        self._lockstep = Lockstep()
        self._results: dict[int, tuple[Result, bool]] = {}
        self._latest: dict[int, Array] = {}
        #: Whether the columns that a sample of the rows did not solve are known to be noisy.
        self._are_noisy = False

    def solve(self) -> Result:
        k, call = self._b.shape[1], self._call
        with column_bar(k, self._show) as self._count_one:
            if self._name == "auto" and self._options.in_use <= {"rng"} and call.x0 is None:
                self._try_sample()
            left = [j for j in range(k) if j not in self._results]
            if left:
                check_finite(self._b, "b")
                # Bounds and outliers give each column a matrix of its own.
                is_alone = self._name == "auto" and self._options.in_use & {"bounds", "quantile"}
                shared = cast(Rows, SharedRows(self._rows, self._lockstep, TOGETHER))
                rows, columns = self._rows if is_alone else shared, _transposed(self._b, left)
                self._lockstep.run(
                    [
                        partial(self._solve_one, rows, *pair)
                        for pair in zip(left, columns, strict=True)
                    ]
                )
            elif call.callback:
                self._watch([])
        return _combined([self._results[j] for j in range(k)])

    def _try_sample(self) -> None:
        rows, call, b = self._rows, self._call, self._b
        dtype = np.promote_types(rows.dtype, working_dtype(b.dtype, "b"))
        if rows.data_space.split:
            return
        solved = solve_from_sample(
            rows, read_only(b.astype(dtype, copy=False)), call.rtol, call.atol
        )
        self._are_noisy = solved is not None
        for j, (x, residual) in (solved or {}).items():
            message = (
                f"factored met the tolerance from a few rows, with residual norm {residual:.3g}."
            )
            self._finish(
                j, Result(x, Status.CONVERGED, True, message, "factored", 1, 0, residual), False
            )

    def _solve_one(self, rows: Rows, j: int, b: Array) -> None:
        call, options = self._call, dataclasses.replace(self._options)
        x0 = None if call.x0 is None else np.asarray(call.x0)[:, j]
        system = build_system(rows, call._replace(b=b, x0=x0), options)
        system.cache, system.width, system.is_noisy = self._cache, self._b.shape[1], self._are_noisy
        method = METHODS[self._name](system, options)
        status = drive(method, options, call.callback and partial(self._iterated, j))
        self._finish(j, *describe(method, status))

    def _finish(self, j: int, result: Result, is_owed: bool) -> None:
        self._results[j], self._latest[j] = (result, is_owed), result.x
        self._count_one()

    def _iterated(self, j: int, x: Array) -> None:
        self._latest[j] = x
        if self._lockstep.wait(Request((LAST,), LAST, self._watch, j)):
            raise StopIteration

    def _watch(self, waiting: list[int]) -> list[bool]:
        """Call back once every column has done an iteration or finished. Tells each to stop."""
        assert self._call.callback is not None
        try:
            self._call.callback(np.column_stack([x for _, x in sorted(self._latest.items())]))
        except StopIteration:
            return [True] * len(waiting)
        return [False] * len(waiting)


def _transposed(b: Array, columns: list[int]) -> Array:
    """These columns as rows. In pieces that fit the cache, that is several times faster."""
    result, step = np.empty((len(columns), len(b)), b.dtype), max(16, 2**14 // b.shape[1])
    for start in range(0, len(b), step):
        result[:, start : start + step] = b[start : start + step].T[columns]
    return result


def _combined(outcomes: list[tuple[Result, bool]]) -> Result:
    results = [result for result, _ in outcomes]
    at = max(range(len(results)), key=lambda j: (results[j].status.value, outcomes[j][1]))
    solved, learnt = sum(r.converged for r in results), max(results, key=lambda r: r.rank or -1)
    message = f"{solved} of {len(results)} columns were solved. Column {at}: {results[at].message}"
    for j in [j for j, (_, is_owed) in enumerate(outcomes) if is_owed][:1]:
        warn(
            message if outcomes[at][1] else f"Column {j}: {results[j].message}", ConvergenceWarning
        )
    return dataclasses.replace(
        results[at],
        x=np.column_stack([result.x for result in results]),
        message=message,
        iterations=max(result.iterations for result in results),
        steps=sum(result.steps for result in results),
        residual_norm=np.array([result.residual_norm for result in results]),
        rank=learnt.rank,
        condition=learnt.condition,
        outliers=None if results[at].outliers is None else [r.outliers for r in results],
    )
