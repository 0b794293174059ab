"""LSQR's iterations on rows in memory, shared between threads that stay in a kernel."""

from functools import partial

import numpy as np

from ..._kernels import lsqr as kernels
from ..._rows.base import Rows
from ..._threads import start, thread_limit
from ..._typing import Array, Indices

#: With more entries a pass hides Python's overhead, and the loop around it need not be compiled.
_FEW_ENTRIES = 60_000
#: Entries that fill two lines of cache in any dtype.
_PADDING = 32


class Team:
    """The calling thread and its helpers, for one set of arrays. `cuts` divide the rows."""

    def __init__(self, rows: Rows, cuts: Indices, u: Array, vectors: Array, states: Array) -> None:
        parts, self._vectors, self._states = len(cuts) - 1, vectors, states
        shares = np.zeros((parts, vectors.shape[1] + _PADDING), vectors.dtype)
        self._counters = np.zeros(3, np.int64)
        board = kernels.Board(cuts, shares, np.zeros(parts), self._counters)
        self._arguments = rows.whole(), u, vectors, states, board
        self._is_brief = rows.shape[0] * rows.row_entries < _FEW_ENTRIES
        self._helpers, self._started = min(thread_limit(), parts) - 1 if parts > 1 else 0, 0

    def iterate(self, var: Array, stop: int) -> int:
        """Until a test holds or there have been `stop` iterations. Returns istop."""
        while self._started - self._counters[kernels.DEPARTED] < self._helpers:
            self._started += 1
            start(partial(kernels.shared_pass, *self._arguments, True))
        if self._is_brief:
            return kernels.iterate(*self._arguments, var, stop)
        for _ in range(self._states[0]["iterations"], stop):
            u2 = kernels.shared_pass(*self._arguments, False)
            if istop := kernels.update(self._vectors, var, self._states, u2):
                return istop
        return 0
