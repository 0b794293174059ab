"""What an operator that offers only products really is.

Its dtype is a label, and it may be linear over the reals alone, so both are found by experiment.
An operator that is only real-linear is replaced by the real matrix that acts on interleaved real
and imaginary parts.
"""

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

from .._checks import matrix_shape, working_dtype
from .._typing import Array
from .layout import Space, interleave

Product = Callable[[Array], Array]


def checked_product(function: Any, name: str, size: int, dtype: np.dtype[Any]) -> Product:
    """`function` for flat vectors of any type, where the operator's entries are of `dtype`."""

    def product(vector: Array) -> Array:
        if vector.dtype.kind == "c" and dtype.kind != "c":
            # Real operators often drop imaginary parts, or raise.
            return product(vector.real) + 1j * product(vector.imag)
        wanted = np.promote_types(vector.dtype, dtype)
        result = _call(function, name, size, vector.astype(wanted))
        if result.dtype.kind == "c" and wanted.kind != "c":
            if result.imag.any():
                raise TypeError(f"A.{name} returned complex values, but A is real ({dtype})")
            result = result.real
        return result.astype(wanted, copy=False)

    return product


def _call(function: Any, name: str, size: int, vector: Array) -> Array:
    # Copied both ways: operators may work in place, return their input, or reuse a buffer.
    result = np.array(function(vector.copy())).ravel()
    if len(result) != size:
        raise ValueError(f"A.{name} returned {len(result)} values; expected {size}")
    return result


def agree(a: Array, b: Array, rtol: float) -> bool:
    scale = max(abs(a).max(), abs(b).max())
    return bool(abs(a - b).max() <= rtol * scale)


class LinearMap:
    """A matrix of `shape` and `dtype` known by `matvec` and, unless that is None, `rmatvec`.

    `sample` is a fixed random vector and `image` is its product, for checking rows against.
    """

    def __init__(self, operator: Any) -> None:
        m, n = matrix_shape(operator.shape)
        self._operator, self._sizes = operator, {"matvec": m, "rmatvec": n}
        declared = working_dtype(getattr(operator, "dtype", None) or float, "A")
        self._rng = np.random.default_rng(0)
        x = self._draw(n, np.finfo(declared).dtype)
        y = _call(operator.matvec, "matvec", m, x)
        if not np.isfinite(y).all():
            raise ValueError("A.matvec returned NaN or infinity; the entries of A must be finite")
        dtype = np.promote_types(declared, working_dtype(y.dtype, "the result of A.matvec"))
        self.rtol = float(np.sqrt(np.finfo(declared).eps))
        split_data, split_model = self._splits(x, y, dtype)
        self.data_space = Space(m, grid_of(operator, "dimsd", m), split_data)
        self.model_space = Space(n, grid_of(operator, "dims", n), split_model)
        self.shape = m * (1 + split_data), n * (1 + split_model)
        self.dtype = np.finfo(dtype).dtype if split_data else dtype
        self.matvec = self._product("matvec", self.model_space, self.data_space)
        self.sample = self._draw(self.shape[1], self.dtype) if split_data else x
        self.image = self.matvec(self.sample) if split_data else y.astype(dtype)
        self.rmatvec: Product | None = None
        self.adjoint_is_true = False
        self._examine_adjoint()

    def _draw(self, size: int, dtype: Any) -> Array:
        """Whole numbers, which survive an operator that was declared to be of integers."""
        parts = self._rng.integers(1, 64, (2, size)) * self._rng.choice([-1, 1], (2, size))
        return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)

    def _attempt(self, name: str, vector: Array) -> Array | None:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            try:
                return _call(getattr(self._operator, name), name, self._sizes[name], vector)
            except (AttributeError, NotImplementedError, TypeError, ValueError):
                return None

    def _splits(self, x: Array, y: Array, dtype: np.dtype[Any]) -> tuple[bool, bool]:
        """Whether the data, and the model, must be split into real and imaginary parts."""
        is_complex = dtype.kind == "c"
        if not is_complex and getattr(self._operator, "clinear", True):
            return False, False
        back = self._attempt("rmatvec", self._draw(len(y), dtype)) if is_complex else None
        if back is not None and back.any() and not back.imag.any():
            return True, False
        turned = self._attempt("matvec", 1j * x)
        if turned is not None and agree(turned, 1j * y, self.rtol):
            return False, False
        if turned is None or not turned.any():
            return is_complex, False
        return True, True

    def _product(self, name: str, source: Space, target: Space) -> Product:
        function = getattr(self._operator, name)
        if not self.data_space.split:
            return checked_product(function, name, target.size, self.dtype)

        def real_form(vector: Array) -> Array:
            result = _call(function, name, target.size, source.restore(vector))
            return interleave(result, name) if target.split else result.real

        return checked_product(real_form, name, target.size * (1 + target.split), self.dtype)

    def _examine_adjoint(self) -> None:
        y = self._draw(self.shape[0], self.dtype)
        back = self._attempt("rmatvec", self.data_space.restore(y))
        if back is None or (
            back.imag.any() and self.dtype.kind != "c" and not self.data_space.split
        ):
            return
        self.rmatvec = self._product("rmatvec", self.data_space, self.model_space)
        if self.data_space.split:
            back = interleave(back, "rmatvec") if self.model_space.split else back.real
        terms = y.conj() * self.image
        error = abs(terms.sum() - (back.conj() * self.sample).sum())
        self.adjoint_is_true = bool(error <= self.rtol * abs(terms).max() * np.sqrt(len(y)))

    def block_product(self, adjoint: bool) -> Callable[[Array], Array]:
        """A function from vectors, one to a row, to their products, one to a row."""
        single = self.rmatvec if adjoint else self.matvec
        assert single is not None
        many = getattr(self._operator, "rmatmat" if adjoint else "matmat", None)

        def in_turn(vectors: Array) -> Array:
            return np.array([single(vector) for vector in vectors])

        def at_once(vectors: Array) -> Array:
            return np.array(many(vectors.T.copy())).T  # type: ignore[misc]

        if many is None or self.data_space.split:
            return in_turn
        # SciPy's default matmat hands columns to a matvec that may have been written for vectors.
        x = self._draw(self.shape[0], self.dtype) if adjoint else self.sample
        y = single(x) if adjoint else self.image
        try:
            works = agree(at_once(np.array([x, -x])), np.array([y, -y]), self.rtol)
        except (AttributeError, IndexError, NotImplementedError, TypeError, ValueError):
            works = False
        return at_once if works else in_turn


def grid_of(operator: Any, name: str, size: int) -> tuple[int, ...] | None:
    grid = getattr(operator, name, None)
    return tuple(map(int, grid)) if isinstance(grid, tuple) and np.prod(grid) == size else None
