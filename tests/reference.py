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


def general(A, b, rows, depth, x0=None, damp=0.0, bounds=None, relaxation=lambda sweep: 1.0):
    """Relaxed projections onto the last depth + 1 rows of [A, damp I], each by a pseudoinverse.

    `rows` is a sequence, or a function from the residual to the next row and then None.
    """
    m, n = A.shape
    augmented = np.hstack([A, damp * np.eye(m)])
    z = np.r_[np.zeros(n) if x0 is None else x0, np.zeros(m)].astype(np.result_type(A, b))

    def clipped():
        return z if bounds is None else np.r_[np.clip(z[:n].real, *bounds), z[n:]]

    if not callable(rows):
        remaining = iter(rows)
        rows = lambda r: next(remaining, None)  # noqa: E731
    window, iterates = [], []
    while (i := rows(r := b - augmented @ clipped())) is not None:
        if augmented[i].any():
            window = [*window, i][-depth - 1 :]
            step = np.linalg.pinv(augmented[window], rcond=1e-9) @ r[window]
            z = (z if damp else clipped()) + relaxation(len(iterates) // m + 1) * step
        iterates.append(clipped()[:n] if bounds is None else clipped()[:n].real)
    return np.array(iterates)


def kocg(A, b, iterations):
    """CG on the forward-and-back sweep."""
    there_and_back = [*range(len(b)), *range(len(b) - 2, -1, -1)]
    x = np.zeros(A.shape[1], b.dtype)
    r = p = paper(A, b, there_and_back, True)[-1]
    for _ in range(iterations):
        q = p - paper(A, 0 * b, there_and_back, True, p)[-1]
        rho = np.vdot(r, r)
        alpha = rho / np.vdot(p, q)
        x, r = x + alpha * p, r - alpha * q
        p = r + np.vdot(r, r) / rho * p
    return x
