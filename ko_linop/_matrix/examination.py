"""Finding out by experiment what an operator that offers only products really is.

Its dtype is only a label, it may be linear over the reals alone, and its rmatvec may be missing or
not be the adjoint. A few products with random vectors settle all of these. An operator that is only
real-linear is replaced by the real matrix that acts on interleaved real and imaginary parts. Its
vectors are then said to be *split*. The *data* are the vectors that A returns, and the *model* is
the vector that it takes.
"""

import copy
import math
import time
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from numba.core.errors import NumbaError

from .._support.checks import as_numbers, matrix_shape, working_dtype
from .._support.threads import cached_property
from .._support.typing import Array
from .products import seems_hermitian
from .rows import Products, Space, grid_of, interleave

Product = Callable[[Array], Array]

#: How an operator says that it has no such product, or takes no such vector.
_REFUSALS = AttributeError, NotImplementedError, TypeError, ValueError, NumbaError, Warning
#: The machine epsilon of single precision.
_SINGLE_EPS = float(np.finfo(np.float32).eps)
#: A relative error above this is too large to be rounding in double precision.
_MAX_DOUBLE_ERROR = 1e-11
#: The relative error at which an operator is refused as not linear. It is loose, since a Jacobian
#: by finite differences is linear to only a few digits.
_MAX_NONLINEARITY = 0.01


def checked_product(function: Any, name: str, size: int, dtype: np.dtype[Any]) -> Product:
    """Wrap an operator's method so that it takes flat vectors of any type, and check its results.

    The operator's entries are of `dtype`, and a result must have `size` values. `name` is for
    messages.
    """
    return partial(_product, function, name, size, dtype)


def _product(function: Any, name: str, size: int, dtype: np.dtype[Any], vector: Array) -> Array:
    if vector.dtype.kind == "c" and dtype.kind != "c":
        # Real operators often drop imaginary parts, or raise.
        real, imag = (_product(function, name, size, dtype, v) for v in (vector.real, vector.imag))
        return real + 1j * imag
    wanted = np.promote_types(vector.dtype, dtype)
    result = _call(function, name, size, vector.astype(wanted))
    if not np.isfinite(result).all():
        if not vector.any():  # a Jacobian by finite differences divides by the norm of the vector
            return np.zeros(size, wanted)
        _check_is_overflow(function, name, size, vector.astype(wanted))
    if result.dtype.kind == "c" and wanted.kind != "c":
        if result.imag.any():
            raise TypeError(f"{name} returned complex values, but its dtype is real")
        result = result.real
    return result.astype(wanted, copy=False)


def _check_is_overflow(function: Any, name: str, size: int, vector: Array) -> None:
    """Raise `ValueError` unless overflow explains why the product with `vector` is not finite.

    The solvers cope with overflow. The product with a scaled-down copy shows how large the result
    should have been.
    """
    peak = float(abs(vector).max())
    if not math.isfinite(peak):
        return
    divisor = max(peak, 1)
    # A sum of this many terms cannot overflow, if each has been divided by their number.
    terms = max(size, len(vector))
    image = _call(function, name, size, vector / divisor / terms)
    largest = max(peak, float(abs(image).max()) * terms * divisor)
    is_safe = largest * terms < math.sqrt(np.finfo(vector.dtype).max)  # even to square and add up
    if is_safe or not np.isfinite(image).all():
        raise ValueError(f"{name} returned NaN or infinity for a finite vector")


def _call(function: Any, name: str, size: int, vector: Array) -> Array:
    """Call a user's product, and return its result as a flat array of `size` numbers."""
    # Copied both ways: operators may work in place, return their input, or reuse a buffer.
    result = as_numbers(function(vector.copy()), f"the result of {name}").flatten()
    if len(result) != size:
        raise ValueError(f"{name} returned {len(result)} values; expected {size}")
    return result


def check_maps_zero_to_zero(image_of_zero: Array | None, image: Array) -> None:
    """Raise if the product with zero is more than rounding beside the `image` of another vector."""
    if image_of_zero is None:
        return
    eps = np.finfo(working_dtype(image.dtype, "the result of A.matvec")).eps
    if abs(image_of_zero).max() > eps * abs(image).max():
        raise ValueError(
            "A is not linear, since A.matvec does not send zero to zero. If it adds a constant, "
            "subtract that from b instead"
        )


def _in_turn(single: Product, vectors: Array) -> Array:
    """Return the product with each row of `vectors`, one call at a time."""
    return np.array([single(vector) for vector in vectors])


def _at_once(many: Any, vectors: Array) -> Array:
    """Return the product with each row of `vectors`, from one call of matmat or rmatmat."""
    # PyLops hands each column on as it lies, and its numba engines need them contiguous.
    return np.array(many(vectors.copy().T)).T


def _relative_difference(a: Array, b: Array) -> float:
    size = max(abs(a).max(), abs(b).max())
    return float(abs(a - b).max() / (size or 1))


def _solved_size(space: Space) -> int:
    """Return the length of the space's vectors in the system that is solved."""
    return 2 * space.size if space.split else space.size


class Examination:
    """An operator as a matrix of `shape` and `dtype`, known by its checked products.

    These are `matvec`, and `rmatvec` unless that is None. `adjoint_is_true` says whether `rmatvec`
    passed the dot test. `sample` is a fixed random vector and `image` is its product, for checking
    rows against. If there is an rmatvec, `_data` and `_back` are such a pair for that.
    """

    def __init__(self, operator: Any) -> None:
        m, n = matrix_shape(operator.shape)
        self._operator = operator
        #: The length of the result of each of the operator's methods.
        self._sizes = {"matvec": m, "rmatvec": n}
        declared = working_dtype(getattr(operator, "dtype", None) or float, "A")
        self._rng = np.random.default_rng(0)
        # A real vector and its product, as the operator itself takes and returns them.
        self._x = self._draw(n, np.finfo(declared).dtype)
        start = time.perf_counter()
        self._y = _call(operator.matvec, "A.matvec", m, self._x)
        #: The time of the first product, which may include compiling it.
        self.seconds = time.perf_counter() - start
        if not np.isfinite(self._y).all():
            raise ValueError("A.matvec returned NaN or infinity; the entries of A must be finite")
        dtype = np.promote_types(declared, working_dtype(self._y.dtype, "the result of A.matvec"))
        #: The precision of the operator's arithmetic, as far as it has shown itself.
        self.eps = float(np.finfo(declared).eps)
        #: Whether the operator returns real data even for a complex model.
        self._is_real_valued = False
        #: Whether matvec stands in for a missing rmatvec.
        self._is_own_adjoint = False
        self._block_products: dict[bool, Product] = {}
        if not self._describe(dtype, *self._splits(dtype)):
            self._describe(dtype, *self._splits(dtype, has_complex_model=True))
        # The test of the adjoint shows a constant too, but in single precision only a large one.
        if not self.adjoint_is_true or self.eps >= _SINGLE_EPS:
            self._check_linearity()

    def _check_linearity(self) -> None:
        """Raise `ValueError` if matvec adds a constant, or does not scale with its argument."""
        check_maps_zero_to_zero(self._attempt("matvec", 0 * self._x), self._y)
        if self.adjoint_is_true:
            return
        scaled = self._attempt("matvec", -3 * self._x)
        if scaled is not None and _relative_difference(scaled, -3 * self._y) > _MAX_NONLINEARITY:
            raise ValueError("A is not linear, since A.matvec(-3 * x) is not -3 * A.matvec(x)")

    def _describe(self, dtype: np.dtype[Any], split_data: bool, split_model: bool) -> bool:
        """Set the shape, dtype, spaces and products for this choice of what is split.

        Return False if the adjoint shows that a model that was taken for real is complex.
        """
        operator = self._operator
        m, n = self._sizes.values()
        self.data_space = Space(m, grid_of(operator, "dimsd", m), split_data)
        self.model_space = Space(n, grid_of(operator, "dims", n), split_model)
        self.shape = _solved_size(self.data_space), _solved_size(self.model_space)
        self.dtype = np.finfo(dtype).dtype if split_data else dtype
        self.matvec = self._product("matvec", self.data_space)
        self.sample = self._draw(self.shape[1], self.dtype) if split_data else self._x
        self.image = self.matvec(self.sample) if split_data else self._y.astype(dtype)
        self.rmatvec: Product | None = None
        self.adjoint_is_true = False
        return self._examine_adjoint()

    def products_of(self, part: Any) -> Products:
        """Return the checked products of `part`, an operator that gives some of this one's rows."""
        own = copy.copy(self)
        own._operator = part
        own.data_space = Space(part.shape[0], None, self.data_space.split)
        return Products(
            own._product("matvec", own.data_space), own._product("rmatvec", own.model_space)
        )

    def agree(self, a: Array, b: Array) -> bool:
        """Return whether two products are equal up to the operator's rounding."""
        return self._is_rounding(_relative_difference(a, b))

    def _is_rounding(self, error: float, adjoint: tuple[Array, Array] | None = None) -> bool:
        """Return whether a relative error can be put down to rounding.

        An operator that is labelled double may have parts in single precision. If the error
        suggests that and a further product confirms it, this raises `eps`. `adjoint` is a vector
        and its product by rmatvec, with which to test that too.
        """
        if self.eps < _SINGLE_EPS and _MAX_DOUBLE_ERROR < error <= _SINGLE_EPS**0.5:
            is_single = self._rounds_coarsely("matvec", self._x, self._y)
            if not is_single and adjoint is not None:
                is_single = self._rounds_coarsely("rmatvec", *adjoint)
            if is_single:
                self.eps = _SINGLE_EPS
        return error <= self.eps**0.5

    def _rounds_coarsely(self, name: str, vector: Array, image: Array) -> bool:
        """Return whether the method that sends `vector` to `image` is coarser than double.

        Whole numbers may have survived single precision, but their multiples by pi do not.
        """
        scaled = self._attempt(name, vector * np.pi)
        if scaled is None:
            return False
        return _relative_difference(scaled, image * np.pi) > _MAX_DOUBLE_ERROR

    def _draw(self, size: int, dtype: Any) -> Array:
        """Draw random whole numbers, which survive an operator whose dtype is an integer."""
        parts = self._rng.integers(1, 64, (2, size)) * self._rng.choice([-1, 1], (2, size))
        return (parts[0] + 1j * parts[1] if np.dtype(dtype).kind == "c" else parts[0]).astype(dtype)

    def _attempt(self, name: str, vector: Array) -> Array | None:
        """Return the product by the operator's method `name`, or None if there is none."""
        try:
            return _call(getattr(self._operator, name), f"A.{name}", self._sizes[name], vector)
        except _REFUSALS:
            return None

    def _splits(self, dtype: np.dtype[Any], has_complex_model: bool = False) -> tuple[bool, bool]:
        """Return whether the data, and whether the model, must be split."""
        x = self._x
        y = self._y
        is_complex = dtype.kind == "c"
        # A real operator may warn of a complex vector. Any adjoint will show if it takes one.
        if not (is_complex or has_complex_model) and (
            getattr(self._operator, "clinear", True) or self._attempt("rmatvec", y) is not None
        ):
            return False, False
        back = self._attempt("rmatvec", self._draw(len(y), dtype)) if is_complex else None
        if back is not None and back.any() and not back.imag.any():
            return True, False  # the adjoint takes complex data to a real model
        turned = self._attempt("matvec", 1j * x)
        if turned is not None and self.agree(turned, 1j * y):
            return False, False  # it is linear over the complex numbers
        if turned is None or not turned.any():
            return is_complex, False  # it refuses or drops an imaginary model
        self._is_real_valued = not (y.imag.any() or turned.imag.any())
        return True, True

    def _product(self, name: str, target: Space) -> Product:
        """Return the method `name`, whose results lie in `target`, as a checked product."""
        function = getattr(self._operator, name)
        if self.data_space.split:
            function = partial(self._real_form, name)
        return checked_product(function, f"A.{name}", _solved_size(target), self.dtype)

    def _real_form(self, name: str, vector: Array) -> Array:
        """Apply the method `name` of a real-linear operator to a real vector, giving a real one."""
        source = self.model_space
        target = self.data_space
        if name == "rmatvec":
            source, target = target, source
        vector = source.restore(vector)
        if name == "rmatvec" and self._is_real_valued:
            vector = vector.real  # it need not be an adjoint for data that it cannot produce
        result = _call(getattr(self._operator, name), f"A.{name}", target.size, vector)
        return interleave(result, name) if target.split else result.real

    def _examine_adjoint(self) -> bool:
        """Set `rmatvec` and `adjoint_is_true`.

        Return False if the adjoint shows that a model that was taken for real is complex.
        """
        y = self._draw(self.shape[0], self.dtype)
        given = self.data_space.restore(y)
        if self._is_real_valued:
            given = given.real
        raw = self._attempt("rmatvec", given)
        if raw is None:
            if self._is_hermitian():
                self.rmatvec = self.matvec
                self.adjoint_is_true = True
                self._is_own_adjoint = True
                self._data = self.sample
                self._back = self.image
            return True
        back = raw
        if back.imag.any() and self.dtype.kind != "c" and not self.data_space.split:
            return bool(_relative_difference(back, back.real) <= self.eps**0.5)
        self.rmatvec = self._product("rmatvec", self.model_space)
        if self.data_space.split:
            back = interleave(back, "rmatvec") if self.model_space.split else back.real
        self._data = y
        self._back = back

        # The dot test: y^H (A x) = (A^H y)^H x.
        terms = y.conj() * self.image
        error = abs(terms.sum() - (back.conj() * self.sample).sum())
        size = abs(terms).max() * np.sqrt(len(y))
        if size:
            self.adjoint_is_true = self._is_rounding(error / size, (given, raw))
        else:
            self.adjoint_is_true = not error
        return True

    def _is_hermitian(self) -> bool:
        """Return whether matvec can stand in for a missing rmatvec, as users of `cg` expect."""
        if self.shape[0] != self.shape[1] or self.data_space.split or not self.image.any():
            return False
        sizes = np.hypot(abs(self.image), abs(self.matvec(self._draw(self.shape[1], self.dtype))))
        return seems_hermitian(self.matvec, np.where(sizes > 0, sizes, sizes.max()), self.eps)

    @cached_property
    def _tripled_back(self) -> Array:
        """The product of rmatvec with ``3 * _data``, which is ``3 * _back`` up to rounding."""
        assert self.rmatvec is not None
        return self.rmatvec(3 * self._data)

    def column_sizes(self) -> Array:
        """Return a rough norm for each column, or infinity for a column of rounding noise.

        Noise is recognised because it does not scale with the vector.
        """
        is_linear = abs(self._tripled_back - 3 * self._back) < 1e-3 * abs(self._back)
        return np.where(is_linear, abs(self._back) / abs(self._data).mean(), np.inf)

    def block_product(self, adjoint: bool) -> Product:
        """Return a function that applies A, or its adjoint, to each row of an array."""
        if adjoint not in self._block_products:
            self._block_products[adjoint] = self._choose_block_product(adjoint)
        return self._block_products[adjoint]

    def _choose_block_product(self, adjoint: bool) -> Product:
        """Choose matmat or rmatmat if it passes a check, and otherwise single products."""
        single = self.rmatvec if adjoint else self.matvec
        assert single is not None
        needs_adjoint = adjoint and not self._is_own_adjoint
        many = getattr(self._operator, "rmatmat" if needs_adjoint else "matmat", None)
        if many is None or self.data_space.split:
            return partial(_in_turn, single)
        # SciPy's default matmat hands columns to a matvec that may have been written for vectors.
        x, y = (3 * self._data, self._tripled_back) if adjoint else (self.sample, self.image)
        try:
            works = self.agree(_at_once(many, np.array([x, -x])), np.array([y, -y]))
        except Exception:  # the products of single vectors will show a real fault
            works = False
        return partial(_at_once, many) if works else partial(_in_turn, single)
