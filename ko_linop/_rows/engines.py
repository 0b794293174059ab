"""The two ways to run a function on the chunks of a Dask array: on a cluster, and without one.

`map` returns handles, which later calls take as arguments and `fetch` turns into values.
"""

import functools
import operator
import sys
import uuid
import weakref
from collections.abc import Callable, Sequence
from typing import Any

import dask


class LocalEngine:
    """Keeps nothing: a chunk is computed whenever it is needed, so A need not fit in memory."""

    keeps_data = False

    def __init__(self, array: Any) -> None:
        self.chunks = array.to_delayed().tolist()

    def map(self, function: Callable[..., Any], *columns: Sequence[Any]) -> list[Any]:
        task = _delayed(function)
        return list(dask.compute(*(task(*row) for row in zip(*columns, strict=True))))

    def sum(self, function: Callable[..., Any], *columns: Sequence[Any]) -> Any:
        task, add = _delayed(function), _delayed(_add)
        terms = [task(*row) for row in zip(*columns, strict=True)]
        while len(terms) > 1:
            terms = [add(group) for group in _groups(terms)]
        return terms[0].compute()

    def fetch(self, handles: list[Any], pick: Callable[[Any], Any]) -> list[Any]:
        return [pick(handle) for handle in handles]

    def place(self, values: list[Any]) -> list[Any]:
        return values

    def close(self) -> None:
        pass


class ClusterEngine:
    """Keeps the chunks and all results on the workers until it is closed."""

    keeps_data = True

    def __init__(self, array: Any, client: Any) -> None:
        self._client = client
        self._held: weakref.WeakValueDictionary[int, Any] = weakref.WeakValueDictionary()
        rows = array.to_delayed().tolist()
        futures = iter(self._hold(client.compute([chunk for row in rows for chunk in row])))
        self.chunks = [[next(futures) for _ in row] for row in rows]

    def _hold(self, futures: list[Any]) -> list[Any]:
        self._held.update({id(future): future for future in futures})
        return futures

    def map(
        self, function: Callable[..., Any], *columns: Sequence[Any], key: str = "ko_linop"
    ) -> list[Any]:
        return self._hold(self._client.map(function, *columns, key=key, pure=False))

    def sum(self, function: Callable[..., Any], *columns: Sequence[Any]) -> Any:
        """The sum of what `map` would give, formed on the workers."""
        terms = self.map(function, *columns, key="ko_linop-pass")
        while len(terms) > 1:
            terms = self.map(_add, _groups(terms))
        return self._client.gather(terms)[0]

    def fetch(self, handles: list[Any], pick: Callable[[Any], Any]) -> list[Any]:
        """``pick(value)`` for each handle. The rest of the value stays where it is."""
        return list(self._client.gather(self.map(pick, handles)))

    def place(self, values: list[Any]) -> list[Any]:
        # As tasks, because scattered data cannot be recomputed when a worker dies.
        return self.map(_identity, values)

    def close(self) -> None:
        # Not left to the garbage collector, which a stored traceback would hold up.
        for future in list(self._held.values()):
            future.release()


def _delayed(function: Callable[..., Any]) -> Any:
    return dask.delayed(function, name=f"ko_linop-{uuid.uuid4().hex}", pure=False)


def _groups(terms: list[Any]) -> list[list[Any]]:
    return [terms[start : start + 8] for start in range(0, len(terms), 8)]


def _add(terms: list[Any]) -> Any:
    return functools.reduce(operator.add, terms)


def _identity(value: Any) -> Any:
    return value


def active_engine(array: Any) -> LocalEngine | ClusterEngine:
    if "distributed" not in sys.modules:
        return LocalEngine(array)
    try:
        client = sys.modules["distributed"].get_client()
    except ValueError:
        return LocalEngine(array)
    return ClusterEngine(array, client)
