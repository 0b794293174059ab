"""From the caller's b, x0 and tolerances to a `System`."""

import math
from typing import Any

import numpy as np

from .._checks import check_finite, count, non_negative, working_dtype
from .._linalg import squared_norm
from .._methods.options import Options
from .._methods.system import System, safe_exponent
from .._rows.base import Rows
from .._rows.blocks import read_only
from .._rows.scaled import shift, shift_number
from .._typing import Array


def build_system(
    rows: Rows, b: Any, x0: Any, rtol: Any, atol: Any, maxiter: Any, options: Options
) -> System:
    rtol, atol = non_negative(rtol, "rtol"), non_negative(atol, "atol")
    maxiter = None if maxiter is None else count(maxiter, "maxiter")
    b, x0 = _vectors(rows, b, x0)
    b_norm = math.sqrt(squared_norm(b))
    a_exponent, b_exponent = _exponents(rows, b, b_norm, x0, options.damp)
    scaled_b, bounds = b, options.bounds
    if b_exponent:
        scaled_b = read_only(shift(b, b_exponent))
        b_norm = math.sqrt(squared_norm(scaled_b))
        atol = min(shift_number(atol, b_exponent), 1e100)
    if x_exponent := b_exponent - a_exponent:
        x0 = shift(x0, x_exponent)
        if not np.isfinite(x0).all():
            raise ValueError("x0 is too large beside the solution that A and b imply; omit it")
        if bounds is not None:
            bounds = shift(bounds[0], x_exponent), shift(bounds[1], x_exponent)
    if bounds is not None:
        bounds = _inward(bounds[0], b.dtype, np.inf), _inward(bounds[1], b.dtype, -np.inf)
    system = System(
        rows=rows.scaled(a_exponent) if a_exponent else rows,
        b=scaled_b,
        x0=x0,
        b_norm=b_norm,
        rtol=rtol,
        tolerance=min(max(rtol * b_norm, atol), 1e100),
        damp=math.ldexp(options.damp, a_exponent),
        bounds=bounds,
        maxiter=maxiter,
        a_exponent=a_exponent,
        b_exponent=b_exponent,
        unscaled_rows=rows,
        unscaled_b=b,
    )
    if b_norm == 0:
        # Nothing is small relative to zero, so take the first residual as the yardstick.
        start = x0 if bounds is None else np.clip(x0.real, *bounds).astype(x0.dtype)
        if start.any():
            system.tolerance = max(rtol * system.residual_norm(start, system.absent), atol)
    return system


def blank_system(rows: Rows, options: Options) -> System:
    """A system with b = 0, for the work that depends on A alone."""
    b = np.zeros(rows.data_space.size, np.finfo(rows.dtype).dtype)
    return build_system(rows, b, None, 0.0, 0.0, None, options)


def _inward(bound: Array, dtype: np.dtype[Any], inside: float) -> Array:
    """`bound` in the working precision, rounded towards `inside` so that x never crosses it."""
    with np.errstate(over="ignore"):
        rounded = bound.astype(np.finfo(dtype).dtype)
    crossed = rounded < bound if inside > 0 else rounded > bound
    return np.where(crossed, np.nextafter(rounded, inside), rounded)


def _vectors(rows: Rows, b: Any, x0: Any) -> tuple[Array, Array]:
    """b (read-only) and x0 (a copy), flat and of the working type."""
    b = rows.data_space.flatten(b, "b")
    dtype = np.promote_types(rows.dtype, working_dtype(b.dtype, "b"))
    if x0 is None:
        x0 = np.zeros(rows.shape[1], dtype)
    else:
        x0 = rows.model_space.flatten(x0, "x0")
        dtype = np.promote_types(dtype, working_dtype(x0.dtype, "x0"))
        x0 = x0.astype(dtype)
        check_finite(x0, "x0")
    return read_only(np.array(b, dtype, order="C", copy=None if b.flags.aligned else True)), x0


def _exponents(rows: Rows, b: Array, b_norm: float, x0: Array, damp: float) -> tuple[int, int]:
    """The powers of two by which to multiply A and b. Ordinary data costs no pass over A."""
    limit = 2.0 ** safe_exponent(b.dtype)

    def is_safe(size: float) -> bool:
        return 1 / limit < size < limit

    def exponent(size: float) -> int:
        return 0 if is_safe(size) else -math.frexp(size)[1]

    if (is_safe(b_norm) or not (b.any() or x0.any())) and is_safe(max(rows.magnitude(), damp)):
        return 0, 0
    check_finite(b, "b")
    a_exponent = exponent(max(rows.peak(), damp))
    if not b.any():
        return a_exponent, a_exponent + exponent(_peak(x0))
    return a_exponent, exponent(_peak(b))


def _peak(vector: Array) -> float:
    return float(max(abs(vector.real).max(), abs(vector.imag).max()))
