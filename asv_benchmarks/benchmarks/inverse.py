"""Problems for ``damp="auto"``: classic integral equations, well-posed systems and regressions.

The equations are of the first kind, by the midpoint rule, and each gives A and x. Many are among
those that Hansen's Regularization Tools collects. The rule was set on `TUNED`, and on other
well-posed systems and regressions than these. Whoever changes it after seeing how it does on the
rest must write down new ones.
"""

from collections.abc import Callable, Iterator

import numpy as np
from scipy import signal, special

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


def poisson(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A harmonic function on a circle, from its values on one inside it."""
    s, t = _points(n, 0, 2 * np.pi)
    return 1 / (1.49 - 1.4 * np.cos(s - t)), np.exp(np.cos(2 * t)) + np.sin(t)


def twomey(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Sounding the atmosphere."""
    s, t = _points(n)
    return 20 * s * t * np.exp(-20 * s * t), 1 + 4 * (t - 0.5) ** 2


def symm(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, 0, 2 * np.pi)
    return -np.log(np.hypot(np.sin((s - t) / 2), 1 / n)), 1 + np.cos(3 * t) * np.sin(t / 2)


def beam(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The load on a cantilever, from its deflection."""
    s, t = _points(n)
    near, far = np.minimum(s, t), np.maximum(s, t)
    return near**2 * (3 * far - near), np.sin(np.pi * t) ** 2


def backward_heat(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n, 0, np.pi)
    k = np.arange(1, n + 1)
    return np.sin(s * k) * np.exp(-0.02 * k**2) @ np.sin(s * k).T, np.minimum(t, np.pi - t) * t


def fraunhofer(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of particles, from the light that they scatter."""
    s, t = _points(n, 0.2, 5)
    return (special.j1(s * t) * t / s) ** 2, np.exp(-8 * np.log(t / 2) ** 2)


def motion(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return 1.0 * (abs(s - t) < 0.043), np.sin(6 * t) ** 2 + (abs(t - 0.3) < 0.1)


def potential(n: int) -> tuple[np.ndarray, np.ndarray]:
    s, t = _points(n)
    return 1 / np.hypot(s - t, 0.1), np.cos(10 * t) * (1 - t)


def radial(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The profile of a round flame, from its projection."""
    s, t = _points(n)
    outer, inner = (np.maximum((t + side / n) ** 2 - s**2, 0) ** 0.5 for side in (0.5, -0.5))
    return outer - inner, (1 - t**2) ** 2 * (1 + 8 * t**2)


def debye(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A spectrum of relaxation times, on a logarithmic scale."""
    s, t = _points(n, -6, 6)
    return 1 / np.cosh(s - t), np.exp(-((t + 1.5) ** 2)) + 0.7 * np.exp(-((t - 2) ** 2) / 2)


def fermi(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Analytic continuation from imaginary time."""
    s, t = _points(n)[0], _points(n, -4, 4)[1]
    return np.exp(-10 * s * t) * special.expit(10 * t), np.exp(-((abs(t) - 1.2) ** 2))


def tracer(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The input to an organ, from the concentration in it."""
    s, t = _points(n)
    lag = np.maximum(s - t + 0.5 / n, 0)
    return lag * np.exp(-12 * lag), (5 * t) ** 2 * np.exp(-10 * t)


def airy(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A slit."""
    s, t = _points(n)
    return np.sinc(14 * (s - t)) ** 2, 1 + np.cos(16 * t) * (t < 0.7)


def moments(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Hausdorff's problem."""
    t = _points(n)[1]
    return t ** np.arange(n)[:, None], t * (1 - t) ** 2


def magnetic(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A layer of dipoles, from the field above it."""
    s, t = _points(n)
    return (0.02 - (s - t) ** 2) / (0.01 + (s - t) ** 2) ** 2.5, np.sin(2 * np.pi * t) ** 3


def planck(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The temperatures of a body, from its radiation."""
    s, t = _points(n, 0.1, 20)[0], _points(n, 0.5, 4)[1]
    return s**3 / np.expm1(s / t), np.exp(-2 * (t - 2) ** 2)


def recovery(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Relaxation times in magnetic resonance, from an inversion recovery."""
    s, t = _points(n, -5, 4)[0], _points(n, -4, 3)[1]
    return 1 - 2 * np.exp(-np.exp(s - t)), np.exp(-((t + 2) ** 2)) + np.exp(-((t - 1) ** 2)) / 2


def scattering(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances within a sphere, from X-rays at small angles."""
    s, t = _points(n, 0, 8)[0], _points(n)[1]
    return np.sinc(s * t), t**2 * (2 - 3 * t + t**3)


def fujita(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Molecular weights, from an ultracentrifuge."""
    s, t = _points(n)[0], _points(n, 0, 12)[1]
    return -t * np.exp(-s * t) / np.expm1(-t), t**2 * (12 - t) ** 2


def fractional(n: int) -> tuple[np.ndarray, np.ndarray]:
    """An integral of order 3/2."""
    s, t = _points(n)
    return np.maximum(s - t + 0.5 / n, 0) ** 0.5, np.sin(4 * np.pi * t) * np.exp(-2 * t)


def plume(n: int) -> tuple[np.ndarray, np.ndarray]:
    """When a pollutant was released, from where the groundwater has carried it."""
    s, age = _points(n, 0, 300)[0], _points(n, 50, 300)[1]
    A = s / age**1.5 * np.exp(-((s - age) ** 2) / (4 * age))
    return A, np.exp(-(((age - 170) / 25) ** 2)) + np.exp(-(((age - 100) / 15) ** 2)) / 2


def induction(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The conductivity of soil, from coils at several heights."""
    s, t = _points(n, 0, 2)
    return (s + t) / (4 * (s + t) ** 2 + 1) ** 1.5, np.exp(-4 * (t - 0.7) ** 2)


def extinction(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of aerosols, in van de Hulst's approximation."""
    s, t = _points(n, 0.5, 4)[0], _points(n, 0.1, 5)[1]
    A = 1 - 2 * np.sin(s * t) / (s * t) + 2 * (1 - np.cos(s * t)) / (s * t) ** 2
    return A, np.exp(-3 * np.log(t / 1.5) ** 2)


def seepage(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The sources along a line in a leaky aquifer."""
    s, t = _points(n)
    return special.k0(8 * np.hypot(s - t, 0.03)), np.sin(np.pi * t) * (2 + np.cos(13 * t))


def voigt(n: int) -> tuple[np.ndarray, np.ndarray]:
    """An absorption band, broadened by motion and by collisions."""
    s, t = _points(n, -5, 5)
    return special.voigt_profile(s - t, 0.3, 0.15), special.expit(3 * t + 6) * np.exp(-t / 3)


def borehole(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Past temperatures of the ground, from those at depth."""
    s, t = _points(n, 0, 2)[0], _points(n)[1]
    return s / t**1.5 * np.exp(-(s**2) / t), np.exp(-6 * t) - 0.4 * np.exp(-20 * (t - 0.4) ** 2)


def adsorption(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The energies of the sites on a surface, from an isotherm of Langmuir's kind."""
    s, t = _points(n, -10, 10)
    return special.expit(s + t), np.exp(-((t + 3) ** 2) / 5) + np.exp(-((t - 4) ** 2) / 3)


def mobility(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of particles, from a classifier that also passes those with two charges."""
    s, t = _points(n)
    single, double = (np.maximum(1 - abs(s - t + shift) / 0.07, 0) for shift in (0, 0.15))
    return single + 0.3 * double, np.exp(-30 * (t - 0.45) ** 2)


def coil(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The current along a tapered solenoid, from the field on its axis."""
    s, t = _points(n, -1, 1)
    radius = 0.3 + 0.1 * t
    return radius**2 / np.hypot(radius, s - t) ** 3, 1 + t**4 - 0.3 * np.sin(4 * t)


def hydrograph(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Rainfall, from the flow out of Nash's cascade of four reservoirs."""
    s, t = _points(n, 0, 40)
    lag = np.maximum(s - t, 0)
    return lag**3 * np.exp(-lag), np.maximum(np.sin(t / 3), 0) ** 2 * (t < 29)


def bremsstrahlung(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A spectrum of electrons, from that of their X-rays."""
    s, t = _points(n, 1, 10)
    root = np.sqrt(np.maximum(1 - s / t, 0))
    return np.arctanh(root) / (s * t), (t - 1) * np.exp(-t / 1.5)


def limb(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The source function in a star, from the darkening of its limb."""
    s, t = _points(n, 0.02, 1)[0], _points(n, 0, 3)[1]
    return np.exp(-t / s) / s, (1 + t) * np.exp(-t / 2)


TUNED: tuple[Equation, ...] = (
    *(shaw, gravity, phillips, second_derivative, baart, fox_goodwin, heat, wing, laplace, abel),
    *(blur, lorentz, stieltjes, band_limited, picard, differentiation, hankel, baker, groetsch),
    *(poisson, twomey, symm, beam, backward_heat, fraunhofer, motion, potential),
    *(radial, debye, fermi, tracer, airy, moments, magnetic, planck, recovery, scattering),
    *(fujita, fractional, plume, induction, extinction, seepage),
)
HELD_OUT: tuple[Equation, ...] = (
    *(voigt, borehole, adsorption, mobility),
    *(coil, hydrograph, bremsstrahlung, limb),
)


def _bands(order: int, *values: float) -> np.ndarray:
    return sum(v * np.eye(order, k=k) for k, v in enumerate(values, -(len(values) // 2)))


def _differential(side: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    n, (s, t) = side**2, _points(side**2)
    first, second, identity = _bands(n, -0.5, 0, 0.5), _bands(n, 1, -2, 1), np.eye(n)
    # A well in a harmonic potential, to fourth order.
    yield _bands(n, 1, -16, 30, -16, 1) / 12 + np.diag((t - 0.5) ** 2)
    # Heat in a cooling fin that is a disc.
    yield 0.001 * identity - second - first / (n * s + 5)
    # An implicit step of transport in a flow that turns, with a little diffusion.
    yield identity + 4 * np.cos(5 * s) * first - 0.5 * second
    # A chain of uneven springs and masses, shaken below its resonance.
    steps = np.diff(identity, axis=0, prepend=0)
    yield steps.T * rng.uniform(1, 10, n) @ steps - np.diag(rng.random(n)) / n**2
    # A clamped plate.
    line = _bands(side, 1, -2, 1)
    plane = np.kron(line, np.eye(side)) + np.kron(np.eye(side), line)
    yield plane @ plane
    # Upwind transport across a plane.
    yield 5 * np.kron(_bands(side, -1, 1, 0), np.eye(side)) - plane


def well_posed(side: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Twelve matrices with the square of `side` columns, each with four kinds of x."""
    n, (s, t) = side**2, _points(side**2)
    noise, links = rng.standard_normal((n, n)), (rng.random((n, n)) < 0.05) + np.eye(n, k=1)
    for A in (
        *_differential(side, rng),
        _bands(n, 1, 10, 1),  # Numerov's weights
        np.eye(n) - 0.85 * links / np.maximum(links.sum(axis=0), 1),  # the ranks of pages
        np.eye(n) + 4 * np.exp(-3 * abs(s - t)) / n,  # an equation of the second kind
        np.linalg.qr(noise)[0] * np.geomspace(1, 30, n) @ np.linalg.qr(noise.T)[0],
        np.polynomial.legendre.legvander(np.cos(np.pi * t), n - 1),
        np.vstack([noise, rng.random((n // 2, n))]),
    ):
        walk = np.cumsum(rng.standard_normal(n))
        for x in (rng.standard_normal(n), walk, np.exp(-t) * np.sin(8 * t), 1.0 + (t < 0.4)):
            yield A, x


def regression(
    m: int, n: int, noise: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Skewed features that share three factors. The noise is relative to the signal."""
    X = rng.gamma(2, size=(m, n)) + rng.standard_normal((m, 3)) @ rng.uniform(-0.5, 1.5, (3, n))
    y = X @ rng.laplace(0.3, 1, n)
    return X, y + noise * y.std() * rng.standard_normal(m)


def noisy(b: np.ndarray, level: float, correlation: float, seed: int) -> np.ndarray:
    """With noise of this relative norm, and this correlation between neighbours."""
    white = np.random.default_rng(seed).standard_normal(len(b))
    noise = signal.lfilter([1], [1, -correlation], white)
    return b + level * np.linalg.norm(b) / np.linalg.norm(noise) * noise
