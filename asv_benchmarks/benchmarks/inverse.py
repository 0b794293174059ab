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


def chromatogram(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Tung's equation, with a spreading that widens along the column."""
    s, t = _points(n)
    width = 0.02 + 0.04 * t
    x = np.exp(-(((t - 0.35) / 0.1) ** 2)) + 0.8 * np.exp(-(((t - 0.65) / 0.06) ** 2))
    return np.exp(-(((s - t) / width) ** 2) / 2) / width, x


def wicksell(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The sizes of spheres, from how many of their sections exceed each size."""
    s, t = _points(n)
    return np.sqrt(np.maximum((t + 0.5 / n) ** 2 - s**2, 0)), t**3 * (1 - t) ** 2


def creep(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A spectrum of retardation times."""
    s, t = _points(n, -5, 5)
    return -np.expm1(-np.exp(s - t)), 1 / np.cosh(t - 1) + np.exp(-((t + 2.5) ** 2)) / 2


def sounding(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Resistivity by depth, from electrodes at several spacings."""
    s, t = _points(n, 0.1, 3)
    return s * t * ((s**2 + 4 * t**2) ** -1.5 - (4 * s**2 + 4 * t**2) ** -1.5), 2 + np.sin(3 * t)


def fluorescence(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A pulse of light, from the glow of a dye with two lifetimes."""
    s, t = _points(n)
    lag = np.maximum(s - t, 0)
    A = (np.exp(-4 * lag) + np.exp(-15 * lag)) * -np.expm1(-40 * lag)
    return A, np.exp(-4 * np.log(t / 0.25) ** 2)


def antenna(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The current on an aperture, from its far field."""
    s, t = _points(n, -1, 1)
    return np.cos(18 * s * t) + np.sin(18 * s * t), np.cos(np.pi * t / 2) ** 2 * (1 + t)


def contact(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Hertz's pressure on an elastic layer, from the settlement below it."""
    s, t = _points(n, -2, 2)
    return np.log1p(1 / (0.04 + (s - t) ** 2)), np.sqrt(np.maximum(1 - t**2, 0))


def mixture(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A distribution of rates, from that of Poisson counts."""
    s, t = _points(n, 0, 40)
    return np.exp(s * np.log(t) - t - special.gammaln(s + 1)), t**3 * np.exp(-t / 3)


def calorimeter(n: int) -> tuple[np.ndarray, np.ndarray]:
    """A spectrum of energies, with a resolution that goes as their root."""
    s, t = _points(n, 1, 20)
    x = np.exp(-t / 6) + 0.4 * np.exp(-((t - 11) ** 2) / 4)
    return np.exp(-((s - t) ** 2) / (0.18 * t)) / t**0.5, x


def gaussian_decay(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Diffusivities, from spin echoes under stronger and stronger gradients."""
    s, t = _points(n, 0, 8)[0], _points(n, -4, 2)[1]
    return np.exp(-(s**2) * np.exp(t)), np.exp(-((t + 1) ** 2))


def dipolar(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The distances between pairs of spins."""
    s, t = _points(n, 0, 3)[0], _points(n, 2, 6)[1]
    angles = 1 - 3 * _points(400)[1] ** 2
    A = np.array([np.cos(np.outer(327 * time / t**3, angles)).mean(axis=1) for time in s[:, 0]])
    return A, np.exp(-(((t - 3.8) / 0.4) ** 2))


def disc(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Rings of charge in a disc, from the potential on its axis."""
    s, t = _points(n, 0.05, 2)[0], _points(n)[1]
    return t / np.hypot(s, t), np.cos(np.pi * t / 2)


def oscillator(n: int) -> tuple[np.ndarray, np.ndarray]:
    """The force on a damped oscillator, from its motion."""
    s, t = _points(n, 0, 12)
    lag = np.maximum(s - t + 6 / n, 0)
    return np.exp(-0.4 * lag) * np.sin(2 * lag), np.exp(-((t - 4) ** 2)) - np.exp(-((t - 7) ** 2))


def defocus(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Stripes, seen through a round aperture that is out of focus."""
    s, t = _points(n)
    return np.sqrt(np.maximum(1 - ((s - t) / 0.08) ** 2, 0)), special.expit(8 * np.sin(11 * t))


def weighting(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Temperature by height, through Chapman's layers."""
    s, t = _points(n, 0, 10)
    return np.exp(s - t - np.exp(s - t)), 2.5 + 0.4 * np.cos(1.1 * t) - 0.05 * t


def strip(n: int) -> tuple[np.ndarray, np.ndarray]:
    """Cauchy's problem for Laplace's equation in a square."""
    s, t = _points(n, 0, np.pi)
    k = np.arange(1, 61)
    return np.sin(s * k) / np.cosh(0.4 * k) @ np.sin(s * k).T, t * np.sin(t) ** 2


TUNED: tuple[Equation, ...] = (
    *(shaw, gravity, phillips, second_derivative, baart, fox_goodwin, heat, wing, laplace, abel),
    *(blur, lorentz, stieltjes, band_limited, picard, differentiation, hankel, baker, groetsch),
    *(poisson, twomey, symm, beam, backward_heat, fraunhofer, motion, potential),
    *(radial, debye, fermi, tracer, airy, moments, magnetic, planck, recovery, scattering),
    *(fujita, fractional, plume, induction, extinction, seepage, voigt, borehole, adsorption),
    *(mobility, coil, hydrograph, bremsstrahlung, limb, chromatogram, wicksell, creep, sounding),
    *(fluorescence, antenna, contact, mixture),
)
HELD_OUT: tuple[Equation, ...] = (
    *(calorimeter, gaussian_decay, dipolar, disc),
    *(oscillator, defocus, weighting, strip),
)


def _bands(order: int, *values: float) -> np.ndarray:
    return sum(v * np.eye(order, k=k) for k, v in enumerate(values, -(len(values) // 2)))


def _differential(side: int, rng: np.random.Generator) -> Iterator[np.ndarray]:
    n, (s, t) = side**2, _points(side**2)
    first, second, identity = _bands(n, -0.5, 0, 0.5), _bands(n, 1, -2, 1), np.eye(n)
    # Legendre's operator, shifted.
    steps = np.diff(identity, axis=0)
    yield steps.T * (t[1:] * (1 - t[:-1])) @ steps + 3 * identity / n**2
    # Fokker and Planck's equation in a well, with decay.
    yield 0.02 * identity - second + first * (1 - 2 * t)
    # A beam under tension.
    yield second @ second - 0.05 * second
    # A cable with uneven leaks, driven near one end.
    yield np.diag(rng.exponential(0.01, n) + (t < 0.05)) - (1 + 9 * s) * second
    # The Laplacian on a cylinder.
    line, one = _bands(side, -1, 2, -1), np.eye(side)
    ring = 2 * one - np.roll(one, 1, 0) - np.roll(one, -1, 0)
    yield np.kron(line, one) + 4 * np.kron(one, ring)
    # Heat in space and time at once.
    yield np.kron(_bands(side, -1, 1, 0), one) + 3 * np.kron(one, line)


def well_posed(side: int, rng: np.random.Generator) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """Twelve matrices with the square of `side` columns, each with four kinds of x."""
    n, (s, t) = side**2, _points(side**2)
    noise, mass = rng.standard_normal((n, n)), _bands(side, 1, 4, 1)
    for A in (
        *_differential(side, rng),
        np.kron(mass, mass),  # bilinear elements
        np.eye(n) - 0.6 * rng.dirichlet(np.ones(n), n) * rng.random((n, 1)),  # radiosity
        np.eye(n) + 1 / (np.pi * n * (1 + (2 * (s - t)) ** 2)),  # Love's equation
        np.tril(noise) / side + 1.5 * np.eye(n),
        np.sinc(n * (s - t) + rng.uniform(-0.2, 0.2, (n, 1))),  # jittered samples
        np.vstack([noise, rng.laplace(size=(n, n))]) + 1,
    ):
        walk = np.cumsum(rng.standard_normal(n))
        for x in (rng.standard_normal(n), walk, np.sin(7 * t) / (1 + t), 1.0 + 2 * (t > 0.3)):
            yield A, x


def regression(
    m: int, n: int, noise: float, rng: np.random.Generator
) -> tuple[np.ndarray, np.ndarray]:
    """Indicators and amounts with two common causes. `noise` is relative to the signal."""
    X = rng.standard_normal((m, n)) + rng.standard_normal((m, 2)) @ rng.random((2, n))
    X = np.where(np.arange(n) % 2, X > 0.3, np.exp(X / 2))
    y = X @ (0.2 + rng.standard_t(5, n))
    return X, y + noise * y.std() * rng.standard_normal(m)


def noisy(b: np.ndarray, level: float, correlation: float, seed: int) -> np.ndarray:
    """With noise of this relative norm, and this correlation between neighbours."""
    white = np.random.default_rng(seed).standard_normal(len(b))
    noise = signal.lfilter([1], [1, -correlation], white)
    return b + level * np.linalg.norm(b) / np.linalg.norm(noise) * noise
