"""Problems for ``damp="auto"``: classic integral equations, well-posed systems and regressions.

The equations are of the first kind, by the midpoint rule, and each gives A and x. Many are among
those that Hansen's Regularization Tools collects. The rule was set on `TUNED`, and on other
well-posed systems and regressions than these. Whoever changes it after seeing how it does on the
rest must write down new ones.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, signal, special

Equation = Callable[[int], tuple[np.ndarray, np.ndarray]]


def _points(n: int, low: float = 0.0, high: float = 1.0) -> tuple[np.ndarray, np.ndarray]:
    """As a column and as a row."""
    t = low + (high - low) * (np.arange(n) + 0.5) / n
    return t[:, None], t


def shaw(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, -np.pi / 2, np.pi / 2)
    A = ((np.cos(s) + np.cos(t)) * np.sinc(np.sin(s) + np.sin(t))) ** 2
    return A, 2 * np.exp(-6 * (t - 0.8) ** 2) + np.exp(-2 * (t + 0.5) ** 2)


def gravity(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return (0.25**2 + (s - t) ** 2) ** -1.5, np.sin(np.pi * t) + np.sin(2 * np.pi * t) / 2


def phillips(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, -6, 6)
    A, x = ((1 + np.cos(np.pi * u / 3)) * (abs(u) < 3) for u in (s - t, t))
    return A, x


def second_derivative(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return np.minimum(s, t) * (np.maximum(s, t) - 1), t


def baart(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, 0, np.pi)
    return np.exp(s / 2 * np.cos(t)), np.sin(t)


def fox_goodwin(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return np.hypot(s, t), t


def heat(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    lag = np.maximum(s - t + 0.5 / n, 1e-9)
    return lag**-1.5 * np.exp(-1 / (4 * lag)), np.exp(-(((t - 0.2) / 0.07) ** 2))


def wing(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return t * np.exp(-s * t**2), 1.0 * (abs(t - 0.5) < 1 / 6)


def laplace(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, 0, 10)
    return np.exp(-s * t), t**2 * np.exp(-t)


def abel(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    A = np.maximum(s - t + 1 / n, 0) ** 0.5 - np.maximum(s - t, 0) ** 0.5
    return A, np.sin(5 * t) + t


def blur(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return np.exp(-(((s - t) / 0.04) ** 2)), np.sin(9 * t) + (t > 0.6)


def lorentz(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Two spectral lines and the broadening of an instrument."""
    s, t = _points(n)
    x = np.exp(-(((t - 0.4) / 0.05) ** 2)) + 0.6 * np.exp(-(((t - 0.58) / 0.08) ** 2))
    return 1 / (1 + ((s - t) / 0.05) ** 2), x


def stieltjes(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, 0, 5)
    return 1 / (0.2 + s + t), t * np.exp(-t)


def band_limited(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, -1, 1)
    return np.sinc(5 * (s - t)), np.maximum(1 - 2 * abs(t), 0)


def picard(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, -3, 3)
    return np.exp(-abs(s - t)), np.cos(2 * t) / (1 + t**2)


def differentiation(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return 1.0 * (s >= t), np.exp(t) * np.cos(7 * t)


def hankel(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, 0, 5)
    return t * special.j0(s * t), np.exp(-((t - 2) ** 2))


def baker(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return np.exp(s * t), np.exp(t)


def groetsch(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, 0, 100)
    x = 40 + 5 * np.cos((100 - t) / 5) + 2.5 * np.cos((100 - t) / 1.25)
    return s * np.exp(-(s**2) / (4 * t)) / t**1.5, x


TUNED: tuple[Equation, ...] = (
    *(shaw, gravity, phillips, second_derivative, baart),
    *(fox_goodwin, heat, wing, laplace, abel, blur),
)
HELD_OUT: tuple[Equation, ...] = (
    *(lorentz, stieltjes, band_limited, picard),
    *(differentiation, hankel, baker, groetsch),
)


def well_posed(side: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Eight matrices with the square of `side` columns, each with four kinds of x."""
    n, (s, t) = side**2, _points(side**2)

    def bands(order: int, *values: float) -> np.ndarray:
        return sum(v * np.eye(order, k=k) for k, v in enumerate(values, -(len(values) // 2)))

    flow, links = bands(side, -1.4, 2, -0.6), np.triu(rng.random((n, n)) < 5 / n, 1) * 1.0
    left, right = (np.linalg.qr(rng.standard_normal((n, n)))[0] for _ in range(2))
    for A in (
        np.kron(flow, np.eye(side)) + np.kron(np.eye(side), flow),  # convection and diffusion
        bands(n, 1, 4, 1),  # a cubic spline
        bands(n, -8, 17, -8),  # an implicit step of the heat equation
        np.diag(0.1 + (links + links.T).sum(axis=1)) - links - links.T,  # a grounded network
        np.eye(n) - 3 / n * np.exp(-abs(s - t)),  # an equation of the second kind
        left * np.geomspace(1, 0.01, n) @ right,
        linalg.toeplitz(0.8 ** np.arange(n)),
        np.vstack([bands(n, 0, -1, 1), np.eye(n)[::side]]),  # a levelling with some heights
    ):
        walk = np.cumsum(rng.standard_normal(n))
        for x in (rng.standard_normal(n), walk, np.exp(-t) * np.sin(8 * t), 1.0 + (t > 0.3)):
            yield A, x


def regression(m: int, n: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Features with heavy tails, five common factors and means. The noise is 0.7 of the signal."""
    X = rng.standard_t(5, (m, n)) + rng.standard_normal((m, 5)) @ rng.normal(0, 0.5, (5, n))
    X += rng.uniform(0, 1, n)
    y = X @ rng.laplace(size=n)
    return X, y + 0.7 * y.std() * rng.standard_normal(m)


def noisy(b: np.ndarray, level: float, correlation: float, seed: int) -> np.ndarray:
    """With noise of this relative norm, and this correlation between neighbours."""
    white = np.random.default_rng(seed).standard_normal(len(b))
    noise = signal.lfilter([1], [1, -correlation], white)
    return b + level * np.linalg.norm(b) / np.linalg.norm(noise) * noise
