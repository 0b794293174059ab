"""LSQR's iterations for one or both of two columns, by threads that stay in the kernel.

Waking a thread can take longer than a pass, so helpers wait here for parts of one to do. A helper
may lose its core for milliseconds, as to a thread of BLAS that is still spinning. So it works on
copies, and the leader does a part itself rather than wait long. Who does which changes nothing.
"""

from typing import Any, NamedTuple

import numpy as np

from .._typing import Array, Block
from .atomic import add, claim, load, pause, swap
from .jit import inline, kernel
from .lsqr import PRODUCT, P, update
from .normal import normal_pass, paired_pass, strides
from .storage import cut


class Board(NamedTuple):
    """What the threads have in common."""

    #: The rows at which the parts begin and end.
    cuts: Array
    #: For each part, its share of A^H u, padded to keep the threads apart, and its share of |u|^2.
    shares: Array
    squares: Array
    #: For each part, the number of the pass until some thread's result is taken, and then zero.
    tickets: Array
    #: Both columns' V, for `paired_pass`.
    pair: Array
    counters: Array


#: The counters: the parts that no thread has taken, those not finished, the passes, the helpers
#: that left, and the idle turns that take about as long as a part.
UNTAKEN, UNFINISHED, PASSES, DEPARTED, TURNS = range(5)
#: A helper leaves after so many idle turns, about a millisecond, and more if the vectors are long.
_PATIENCE = 2**16


@kernel
def iterate(
    A: Block, us: Any, board: Board, arrays: Any, halves: Any, most: int, own: Array
) -> int:
    """Passes and `update` of its `arrays`, until a column stops or `most` times. Says how often.

    A thread with a workspace of its `own` helps instead: a row for each u, and one for a share.
    """
    (vectors, scales, var, states), counters, helps = arrays, board.counters, len(own) > 0
    for done in range(most):
        if not helps:
            _open(A, vectors, states, board)
        idle, patience = 0, _PATIENCE + board.shares.size
        while idle < patience if helps else load(counters, UNFINISHED) > 0:
            k = add(counters, UNTAKEN, -1) - 1 if load(counters, UNTAKEN) > 0 else -1
            if k < 0 and not helps and idle > counters[TURNS]:
                k = idle % len(board.tickets)
            if k >= 0 and _do_part(A, us, vectors, states, board, k, own):
                add(counters, UNFINISHED, -1)
                idle = 0
            idle += 1
            pause()
        if helps:
            return add(counters, DEPARTED, 1)
        _collect(A, vectors, states, board)
        if update(vectors, scales, var, states, halves):
            return done + 1
    return most


@inline
def _open(A: Block, vectors: Array, states: Array, board: Board) -> None:
    step, gap = strides(A, vectors.shape[2])
    for c in range(0 if states[0].istop or states[1].istop else 2):
        v = vectors[c, P + states[c].is_preconditioned]
        for j in range(len(v)):
            board.pair[np.uint64(j * step + c * gap)] = v[j]
    swap(board.counters, UNFINISHED, len(board.tickets))
    number = add(board.counters, PASSES, 1) + 1
    for k in range(len(board.tickets)):
        swap(board.tickets, k, number)
    swap(board.counters, UNTAKEN, len(board.tickets))


@inline
def _do_part(
    A: Block, us: Any, vectors: Array, states: Array, board: Board, k: int, own: Array
) -> bool:
    """False if another thread got there first."""
    ticket, helps = load(board.tickets, k), len(own) > 0
    if not (ticket and (helps or claim(board.tickets, k, ticket))):
        return False
    low, high = board.cuts[k], board.cuts[k + 1]
    first, last = int(states[0].istop > 0), int(states[1].istop == 0)
    shared = (
        us[0][low:high],
        us[1][low:high],
        board.shares[k, : (last + 1 - first) * vectors.shape[2]],
    )
    work = (
        (own[0, : high - low], own[1, : high - low], own[2, : len(shared[2])]) if helps else shared
    )
    for c in range(first, last + 1 if helps else 0):
        _copy(shared[c], work[c])
    for j in range(len(work[2])):
        work[2][j] = 0
    rows, totals = cut(A, low, high)[0], (0.0, 0.0)
    if first < last:
        shrinks = states[0].shrink, states[1].shrink
        totals = paired_pass(rows, 0, high - low, work[:2], board.pair, shrinks, work[2])
    elif first == last:
        v = vectors[first, P + states[first].is_preconditioned]
        total = normal_pass(rows, 0, high - low, work[first], v, states[first].shrink, work[2])
        totals = total, total
    if helps:
        if not claim(board.tickets, k, ticket):
            return False
        for c in range(first, last + 1):
            _copy(work[c], shared[c])
        _copy(work[2], shared[2])
    board.squares[k, 0], board.squares[k, 1] = totals
    return True


@inline
def _copy(source: Array, target: Array) -> None:
    for j in range(len(source)):
        target[j] = source[j]


@inline
def _collect(A: Block, vectors: Array, states: Array, board: Board) -> None:
    is_paired, (step, gap) = not (states[0].istop or states[1].istop), strides(A, vectors.shape[2])
    for c in range(2):
        product, states[c].squares = vectors[c, PRODUCT], 0.0
        for k in range(0 if states[c].istop else len(board.shares)):
            states[c].squares += board.squares[k, c]
            share = board.shares[k, c * gap * is_paired :]
            for j in range(len(product) * is_paired):
                product[j] += share[np.uint64(j * step)]
            for j in range(len(product) * (not is_paired)):
                product[j] += share[j]
