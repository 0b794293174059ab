"""LSQR (Paige and Saunders), with one pass over the rows in each iteration.

The left vector u is kept unnormalised, so that row i can contribute to A^H u as soon as u_i is
known. Damping is the extra block of rows ``damp I``, whose part of u is the vector TAIL; unlike
the usual extra rotation, that allows a restart from any x.
"""

import math
from typing import NamedTuple

import numpy as np

from .._typing import Array, Block
from .atomic import add, load, pause, swap
from .jit import keep_small, kernel
from .storage import axpy, axpy_measure, lookahead, row, square

STATE = np.dtype(
    [
        ("iterations", "i8"),
        *[(name, "f8") for name in ("alpha", "beta", "rhobar", "phibar", "dnorm2", "damp")],
        # Estimates, named as in SciPy. `spectral` never exceeds the largest singular value.
        *[(name, "f8") for name in ("anorm", "spectral", "acond", "rnorm", "arnorm", "xnorm")],
        # Stop at rnorm <= small + atol anorm xnorm, arnorm <= gtol anorm rnorm or acond >= conlim.
        *[(name, "f8") for name in ("small", "atol", "gtol", "conlim", "bnorm")],
        ("least_arnorm", "f8"),  # so far, since arnorm itself rises and falls
        ("floor", "f8"),  # the gtol that is the level of rounding
        ("roundoff", "f8"),  # half the spacing of the vectors' numbers
        # The second test is then on |A (x - x*)|, and the others use `spectral` for anorm.
        ("strict", "?"),
    ]
)
#: The rows of the array of vectors. D is what has been added to x, and PRODUCT is A^H u.
#: With two more rows the iteration is on A times the diagonal SCALE, and SCALED is that times V.
#: Either way, the last row is what the next pass multiplies A by.
W, D, PRODUCT, TAIL, V, SCALE, SCALED = range(7)


@kernel
def normal_pass(
    A: Block, low: int, high: int, u: Array, v: Array, shrink: float, product: Array
) -> float:
    """On these rows: u = A v - shrink u, then product += A^H u. Returns |u|^2."""
    keep_small(A)
    factor, ahead, total = u.dtype.type(shrink).real, lookahead(A), 0.0
    previous, t = row(A, low), u.dtype.type(0)
    for i in range(low, high):
        a, later, at = row(A, i), row(A, min(i + ahead, high - 1)), np.uint64(i)
        t = u[at] = axpy_measure(t, previous, product, a, v, later)[0] - factor * u[at]
        total += square(t)
        previous = a
    axpy(t, previous, product)
    return total


@kernel
def update(vectors: Array, var: Array, states: Array, u2: float) -> int:
    """The rest of an iteration after `normal_pass`. Returns SciPy's istop, or 0 to go on."""
    v, w, d, product, tail = vectors[V], vectors[W], vectors[D], vectors[PRODUCT], vectors[TAIL]
    state, is_scaled, applied = states[0], len(vectors) > SCALE, vectors[-1]
    state.iterations += 1

    # Finish the step of the bidiagonalisation: the next beta, v and alpha.
    damp, shrink = state.damp, state.alpha / state.beta
    for j in range(len(v) if damp else 0):
        tail[j] = damp * applied[j] - shrink * tail[j]
        product[j] += damp * tail[j]
        u2 += square(tail[j])
    for j in range(len(v) if is_scaled else 0):
        product[j] *= vectors[SCALE, j].real
    beta, v2 = math.sqrt(u2), 0.0
    scale = 1 / beta if beta else 0.0
    for j in range(len(v)):
        v[j] = scale * product[j] - beta * v[j]
        v2 += square(v[j])
    alpha = math.sqrt(v2)
    scale = 1 / alpha if alpha else 0.0
    for j in range(len(v)):
        v[j] *= scale
        product[j] = 0
    for j in range(len(v) if is_scaled else 0):
        applied[j] = v[j] * vectors[SCALE, j].real
    column = math.hypot(state.alpha, beta)
    state.alpha, state.beta = alpha, beta
    state.anorm = math.hypot(state.anorm, column)
    state.spectral = max(state.spectral, max(alpha, column))

    # Rotate it away, and move x.
    rho = math.hypot(state.rhobar, state.beta)
    cosine, sine = state.rhobar / rho, state.beta / rho
    along, back = cosine * state.phibar / rho, sine * state.alpha / rho
    state.rhobar, state.phibar = -cosine * state.alpha, sine * state.phibar
    for j in range(len(var)):
        var[j] += square(w[j]) / (rho * rho)
    w2 = d2 = 0.0
    for j in range(len(v)):
        w2 += square(w[j])
        d[j] += along * w[j]
        d2 += square(d[j])
        w[j] = v[j] - back * w[j]
    state.dnorm2 += w2 / (rho * rho)
    state.acond = state.anorm * math.sqrt(state.dnorm2)
    state.rnorm, state.xnorm = abs(state.phibar), math.sqrt(d2)
    state.arnorm = state.rnorm * abs(state.rhobar)
    if state.arnorm < state.least_arnorm:
        state.least_arnorm = state.arnorm

    anorm = state.spectral if state.strict else state.anorm
    least = 1 / math.sqrt(state.dnorm2) if state.strict else state.anorm
    roundoff = state.roundoff
    # Each test is written so that NaN ends the iteration.
    if not state.rnorm > state.small + state.atol * state.anorm * state.xnorm:
        return 1
    if not state.arnorm > state.gtol * least * state.rnorm:
        return 2
    if not state.acond < state.conlim:
        return 3
    if not state.rnorm > roundoff * (state.bnorm + anorm * state.xnorm):
        return 4
    if not state.arnorm > state.floor * anorm * state.rnorm:
        return 5
    return 0 if state.acond * roundoff < 1 or state.strict else 6


class Board(NamedTuple):
    """What the threads in `shared_pass` have in common. Who does which part changes nothing."""

    #: The rows at which the parts of a pass begin and end.
    cuts: Array
    #: For each part, its share of A^H u, padded to keep the threads apart, and its share of |u|^2.
    shares: Array
    squares: Array
    counters: Array


#: The counters: the parts that no thread has taken, those not finished, and the helpers that left.
UNTAKEN, UNFINISHED, DEPARTED = range(3)
#: A helper leaves after so many idle turns, about a millisecond, and more if the vectors are long.
_PATIENCE = 2**15


@kernel
def shared_pass(
    A: Block, u: Array, vectors: Array, states: Array, board: Board, helps: bool
) -> float:
    """The `normal_pass` of the next iteration. A thread that `helps` stays for the later ones.

    Waking a thread can take longer than a pass, so helpers wait here for parts to do. The leader
    does whichever they leave, and so waits only for those that they have begun.
    """
    (cuts, shares, squares, counters), state, n = board, states[0], vectors.shape[1]
    if not helps:
        swap(counters, UNFINISHED, len(shares))
        swap(counters, UNTAKEN, len(shares))
    idle = 0
    while idle < _PATIENCE + shares.size if helps else load(counters, UNFINISHED) > 0:
        k = add(counters, UNTAKEN, -1) - 1 if load(counters, UNTAKEN) > 0 else -1
        if k >= 0:
            shrink = state.alpha / state.beta
            squares[k] = normal_pass(A, cuts[k], cuts[k + 1], u, vectors[-1], shrink, shares[k, :n])
            add(counters, UNFINISHED, -1)
            idle = 0
        idle += 1
        pause()
    if helps:
        add(counters, DEPARTED, 1)
        return 0.0
    total = 0.0
    for k in range(len(shares)):
        total += squares[k]
        for j in range(n):
            vectors[PRODUCT, j] += shares[k, j]
            shares[k, j] = 0
    return total


@kernel
def iterate(
    A: Block, u: Array, vectors: Array, states: Array, board: Board, var: Array, stop: int
) -> int:
    """Iterate until a test holds or there have been `stop` iterations."""
    keep_small(None)
    istop = 0
    while not istop and states[0].iterations < stop:
        istop = update(vectors, var, states, shared_pass(A, u, vectors, states, board, False))
    return istop
