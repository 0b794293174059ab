"""LSQR (Paige and Saunders), with one pass over the rows in each iteration.

The left vector u is kept unnormalised, so that row i can contribute to A^H u as soon as u_i is
known. Damping is the extra block of rows ``damp I``, whose part of u is the vector TAIL; unlike
the usual extra rotation, that allows a restart from any x.
"""

import math

import numpy as np

from .._typing import Array, Block
from .jit import inline, keep_small, kernel
from .storage import axpy, axpy_measure, lookahead, row, square

STATE = np.dtype(
    [
        ("iterations", "i8"),
        *[(name, "f8") for name in ("alpha", "beta", "rhobar", "phibar", "dnorm2", "damp")],
        # Estimates, named as in SciPy. `spectral` never exceeds the largest singular value.
        *[(name, "f8") for name in ("anorm", "spectral", "acond", "rnorm", "arnorm", "xnorm")],
        # Stop at rnorm <= small + atol anorm xnorm, arnorm <= gtol anorm rnorm or acond >= conlim.
        *[(name, "f8") for name in ("small", "atol", "gtol", "conlim", "bnorm")],
        ("floor", "f8"),  # the gtol that is the level of rounding
        # The second test is then on |A (x - x*)|, and the others use `spectral` for anorm.
        ("strict", "?"),
    ]
)
#: The rows of the array of vectors. D is what has been added to x, and PRODUCT is A^H u.
#: With two more rows the iteration is on A times the diagonal SCALE, and SCALED is that times V.
#: Either way, the last row is what the next pass multiplies A by.
W, D, PRODUCT, TAIL, V, SCALE, SCALED = range(7)


@kernel
def normal_pass(A: Block, u: Array, v: Array, shrink: float, product: Array) -> float:
    """u = A v - shrink u, then product += A^H u. Returns |u|^2."""
    keep_small(A)
    factor, ahead, total = u.dtype.type(shrink).real, lookahead(A), 0.0
    previous, t = row(A, 0), u.dtype.type(0)
    for i in range(len(u)):
        a, later = row(A, i), row(A, min(i + ahead, len(u) - 1))
        t = u[i] = axpy_measure(t, previous, product, a, v, later)[0] - factor * u[i]
        total += square(t)
        previous = a
    axpy(t, previous, product)
    return total


@inline
def _extend(vectors: Array, states: Array, u2: float, shrink: float) -> None:
    """Finish a step of the bidiagonalisation after `normal_pass`: the next beta, alpha and v."""
    v, product, tail, state = vectors[V], vectors[PRODUCT], vectors[TAIL], states[0]
    is_scaled, applied = len(vectors) > SCALE, vectors[-1]
    if state.damp:
        for j in range(len(v)):
            tail[j] = state.damp * applied[j] - shrink * tail[j]
            product[j] += state.damp * tail[j]
            u2 += square(tail[j])
    for j in range(len(v) if is_scaled else 0):
        product[j] *= vectors[SCALE, j].real
    beta, v2 = math.sqrt(u2), 0.0
    scale, keep = 1 / beta if beta else 0.0, beta
    for j in range(len(v)):
        v[j] = scale * product[j] - keep * v[j]
        v2 += square(v[j])
    alpha = math.sqrt(v2)
    scale = 1 / alpha if alpha else 0.0
    for j in range(len(v)):
        v[j] *= scale
        product[j] = 0
    for j in range(len(v) if is_scaled else 0):
        applied[j] = v[j] * vectors[SCALE, j].real
    state.alpha, state.beta = alpha, beta
    state.spectral = max(state.spectral, alpha)


@kernel
def update(vectors: Array, var: Array, states: Array, u2: float) -> int:
    """The rest of an iteration after `normal_pass`. Returns SciPy's istop, or 0 to go on."""
    v, w, d, state = vectors[V], vectors[W], vectors[D], states[0]
    state.iterations += 1
    alpha = state.alpha
    _extend(vectors, states, u2, alpha / state.beta)
    column = math.hypot(alpha, state.beta)
    state.anorm = math.hypot(state.anorm, column)
    state.spectral = max(state.spectral, column)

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

    anorm = state.spectral if state.strict else state.anorm
    least = 1 / math.sqrt(state.dnorm2) if state.strict else state.anorm
    roundoff = np.finfo(v.dtype).eps / 2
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


@kernel
def iterate(A: Block, u: Array, vectors: Array, var: Array, states: Array, stop: int) -> int:
    """Iterate until a test holds or there have been `stop` iterations."""
    state, istop = states[0], 0
    while not istop and state.iterations < stop:
        u2 = normal_pass(A, u, vectors[-1], state.alpha / state.beta, vectors[PRODUCT])
        istop = update(vectors, var, states, u2)
    return istop
