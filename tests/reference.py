"""The methods in plain NumPy, sharing no code with the package."""

import numpy as np


def paper(A, b, rows, oblique, x0=None):
    """The iterates of K, or of Algorithms 2.1 and 3.1, on a given sequence of rows."""
    x = np.zeros(A.shape[1], np.result_type(A, b)) if x0 is None else x0
    previous, iterates = None, []
    for i in rows:
        a = A[i].conj()
        if a.any():
            w = a
            if oblique and previous is not None:
                w = a - np.vdot(previous, a) / np.vdot(previous, previous) * previous
                if np.vdot(w, w).real <= 1e-10 * np.vdot(a, a).real:
                    w = a
            x = x + (b[i] - A[i] @ x) / np.vdot(w, w).real * w
            previous = a
        iterates.append(x)
    return np.array(iterates)


def rows_taken(solver, m, steps, **options):
    """The rows that a random order picks, read off a system whose b names each row.

    With one column all rows are parallel, so each step sets x to its row's b.
    """
    seen = []
    options.update(rtol=0, max_steps=steps, callback=seen.append, callback_every=1)
    solver(np.ones((m, 1)), np.arange(1.0, m + 1), **options)
    return np.rint(np.ravel(seen)).astype(int) - 1
