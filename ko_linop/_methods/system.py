"""The system that a method solves: checked, of one dtype, and far from overflow."""

import math
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._lazy import cached_property
from .._rows.base import Rows
from .._rows.blocks import read_only
from .._rows.local import over
from .._rows.passes import DataVector
from .._rows.scaled import shift, shift_number
from .._typing import Array


def safe_exponent(dtype: np.dtype[Any]) -> int:
    """Data between ``2**-e`` and ``2**e`` needs no scaling: no product of the methods overflows."""
    return 30 if dtype.char in "fF" else 150


@dataclass
class System:
    """The caller's A times ``2**a_exponent`` and b times ``2**b_exponent``; usually both are 1."""

    rows: Rows
    b: Array
    x0: Array
    b_norm: float
    rtol: float
    tolerance: float
    damp: float
    bounds: tuple[Array, Array] | None
    #: The caller's cap on iterations.
    maxiter: int | None
    a_exponent: int
    b_exponent: int
    unscaled_rows: Rows
    unscaled_b: Array
    #: For whatever depends on A alone. `prepare` shares it between solves.
    cache: dict[Any, Any] = field(default_factory=dict)
    #: How many right-hand sides are being solved for together.
    width: int = 1
    #: Whether b is already known to be inconsistent beyond rounding.
    is_noisy: bool = False

    @cached_property
    def eps(self) -> float:
        """The spacing of numbers in the working precision, or in an operator's if that is lower."""
        return max(2.0**-23 if self.b.dtype.char in "fF" else 2.0**-52, self.rows.rounding)

    @cached_property
    def data_b(self) -> DataVector:
        return over(self.rows).spread(self.b)

    @cached_property
    def no_vector(self) -> DataVector:
        """What kernels take in place of a data vector that is not in use."""
        return over(self.rows).spread(np.empty(0, self.b.dtype))

    @property
    def default_maxiter(self) -> int:
        # Damped sweeps always converge, however slowly, and a small system can afford to wait.
        patience = 10**7 // self.rows.shape[0] if self.damp else 0
        return max(10_000, 10 * min(self.rows.shape), patience)

    def residual_norm(self, x: Array, v: DataVector) -> float:
        """The norm of b - A x - damp v. Being a pass over A, it also finds any NaN there."""
        return self.diagnose(over(self.rows).residual_norm(self.data_b, x, v, self.damp))

    def diagnose(self, value: float) -> float:
        """Return `value`, after ruling out bad input as the cause if it is not finite."""
        if not math.isfinite(value):
            over(self.unscaled_rows).peak()
        return value

    def is_rounding(self, error: float, floor: float, residual: float) -> bool:
        """Whether a fit with this error is as near as rounding, at the level `floor`, allows.

        It is not if the floor leaves nothing of the fit, or if no number could have met `rtol`.
        """
        return error <= min(floor, 0.01 * max(self.b_norm, residual)) and self.rtol >= self.eps

    def equilibrated(self) -> tuple[Rows, Array]:
        """A and b with every row in the safe range. A projection is blind to its row's scale."""
        exponents = -np.frexp(over(self.unscaled_rows).magnitudes())[1]
        safe = abs(exponents - self.a_exponent) <= safe_exponent(self.b.dtype)
        exponents[safe] = self.a_exponent
        b = shift(self.unscaled_b, exponents + (self.b_exponent - self.a_exponent))
        return over(self.unscaled_rows).scaled(exponents), read_only(b)

    def restore_x(self, x: Array) -> Array:
        """A new array with the caller's x for the system's x."""
        exponent = self.a_exponent - self.b_exponent
        x = shift(x, exponent) if exponent else x
        x = self.unscaled_rows.model_space.restore(x)
        return x.copy() if self.bounds is None else x.real.copy()

    def admit_x(self, x: Array) -> Array:
        """Undo `restore_x`."""
        x = self.unscaled_rows.model_space.flatten(x, "x").astype(self.b.dtype)
        return shift(x, self.b_exponent - self.a_exponent)

    def can_restore(self, x: Array) -> bool:
        """Whether the caller's x is within the floating-point range."""
        exponent = self.a_exponent - self.b_exponent
        if not exponent:
            return True
        lost = shift(shift(x, exponent), -exponent) - x
        return bool(abs(lost).max() <= np.finfo(x.dtype).eps * abs(x).max())

    def restore_residual(self, norm: float) -> float:
        return shift_number(norm, -self.b_exponent)
