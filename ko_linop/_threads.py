"""Threads for passes over a matrix in memory.

numba's own threading layers are unsafe either after `fork` or under concurrent callers, so the
kernels are serial, release the GIL, and are run from plain Python threads.
"""

import contextlib
import functools
import os
import sys
from collections import deque
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numba

_LIMIT_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "MKL_NUM_THREADS",
    "NUMBA_NUM_THREADS",
)


@functools.cache
def _pool() -> ThreadPoolExecutor:
    return ThreadPoolExecutor(os.cpu_count(), thread_name_prefix="ko_linop")


if hasattr(os, "register_at_fork"):
    # A child inherits the pool but none of its threads.
    os.register_at_fork(after_in_child=_pool.cache_clear)


@functools.cache
def _blas_libraries() -> list[Any]:
    controller = sys.modules["threadpoolctl"].ThreadpoolController()
    return list(controller.select(user_api="blas").lib_controllers)


def thread_limit() -> int:
    """The lowest limit that the user has set, in any of the usual ways."""
    limits = [len(os.sched_getaffinity(0)) if sys.platform == "linux" else os.cpu_count() or 1]
    for name in _LIMIT_VARIABLES:
        value = os.environ.get(name, "").partition(",")[0].strip()
        if value.isdigit():
            limits.append(int(value))
    if "threadpoolctl" in sys.modules:
        limits.extend(library.num_threads for library in _blas_libraries())
    with contextlib.suppress(ValueError):
        # Raises unless numba's threads are running; asking for their number would start them.
        numba.threading_layer()
        limits.append(numba.get_num_threads())
    return min(limit for limit in limits if limit)


def map_threaded(function: Callable[[Any], Any], items: Sequence[Any]) -> list[Any]:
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
