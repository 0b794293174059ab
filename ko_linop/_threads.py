"""Threads for passes over a matrix in memory.

numba's own threading layers are unsafe either after `fork` or under concurrent callers, so the
kernels are serial, release the GIL, and are run from plain Python threads.
"""

import contextlib
import functools
import os
import sys
import threading
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numba
import threadpoolctl

T = TypeVar("T")

_LIMIT_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ko_linop")


@functools.cache
def _blas_libraries() -> list[Any]:
    return list(threadpoolctl.ThreadpoolController().select(user_api="blas").lib_controllers)


class _SerialBlas:
    """A context in which BLAS has one thread. It may be nested, and entered from many threads.

    BLAS shares the products of a tall, thin matrix badly between its threads, so we share out the
    rows instead. NumPy and SciPy also have a BLAS each, whose idle threads spin and hold up the
    other's for milliseconds.
    """

    def __init__(self) -> None:
        self._lock, self._depth = threading.Lock(), 0
        self._limits: list[int] = []

    def limits(self) -> list[int]:
        """The numbers of threads that the libraries have outside this context."""
        with self._lock:
            return self._limits if self._depth else [lib.num_threads for lib in _blas_libraries()]

    def __enter__(self) -> None:
        with self._lock:
            if not self._depth:
                self._limits = [library.num_threads for library in _blas_libraries()]
                for library in _blas_libraries():
                    library.set_num_threads(1)
            self._depth += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._depth -= 1
            if not self._depth:
                self._restore()

    def _restore(self) -> None:
        for library, limit in zip(_blas_libraries(), self._limits, strict=True):
            library.set_num_threads(limit)

    def reset(self) -> None:
        if self._depth:
            self._restore()
        self._lock, self._depth = threading.Lock(), 0


serial_blas = _SerialBlas()

if hasattr(os, "register_at_fork"):
    # A child inherits the state of the threads, but none of them.
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=serial_blas.reset)


class Lock:
    """A lock that does not keep its owner from being pickled. A copy starts out released."""

    def __init__(self) -> None:
        self._lock = threading.RLock()

    def __enter__(self) -> None:
        self._lock.acquire()

    def __exit__(self, *error: object) -> None:
        self._lock.release()

    def __reduce__(self) -> tuple[type, tuple[()]]:
        return Lock, ()


def thread_limit() -> int:
    """The lowest limit that the user has set, in any of the usual ways."""
    limits = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    for name in _LIMIT_VARIABLES:
        value = os.environ.get(name, "").partition(",")[0].strip()
        if value.isdigit():
            limits.append(int(value))
    limits.extend(serial_blas.limits())
    with contextlib.suppress(ValueError):
        # Raises unless numba's threads are running; asking for their number would start them.
        numba.threading_layer()
        limits.append(numba.get_num_threads())
    return min(limit for limit in limits if limit)


def map_threaded(function: Callable[[Any], T], items: Sequence[Any]) -> list[T]:
    """``[function(item) for item in items]``, shared between the caller and idle pool threads."""
    results: list[Any] = [None] * len(items)
    queue = deque(enumerate(items))

    def work() -> None:
        while True:
            try:
                index, item = queue.popleft()
            except IndexError:
                return
            results[index] = function(item)

    helpers = [_pool().submit(work) for _ in range(min(thread_limit(), len(items)) - 1)]
    try:
        work()
    finally:
        queue.clear()
        for helper in helpers:
            if not helper.cancel():
                helper.result()
    return results


def interruptible(function: Callable[[], T]) -> T:
    """Wait for a long call that releases the GIL. After Ctrl-C it runs out in the background."""
    return _pool().submit(function).result()
