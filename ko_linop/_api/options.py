"""Checks of the keyword options."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import as_numbers, as_vector, count, non_negative, one_of, real_number
from .._methods.options import DEFAULTS, Options
from .._methods.sweeps.greedy import CHOICES
from .._methods.sweeps.orders import ORDERS
from .._methods.sweeps.relaxation import check_relaxation
from .._methods.sweeps.selectors import ORDER_NAMES
from .._rows.base import Rows
from .._rows.layout import Space, interleave
from .._rows.local import over
from .._typing import Array, Indices

_ALL = set(DEFAULTS)
_COMMON = {"rng", "show", "damp"}
_HONOURED = {
    "auto": _ALL,
    "ko": _ALL,
    "rko": _ALL,
    "kaczmarz": _ALL - {"depth"},
    "rk": _ALL - {"depth"},
    "kocg": _COMMON,
    "lsqr": _COMMON,
    "factored": _COMMON,
}


def check_options(rows: Rows, given: Mapping[str, Any]) -> Options:
    """The options among the arguments of a public function."""
    checked = {
        name: _CHECKS[name](value, rows)
        for name, value in given.items()
        if name in DEFAULTS and not _is_default(value, DEFAULTS[name])
    }
    options = Options(**checked)
    if options.quantile is not None:
        if isinstance(options.order, str) and options.order in CHOICES:
            raise ValueError(
                f"order={options.order!r} seeks the very rows that quantile leaves out"
            )
        if options.verify != "full":
            raise ValueError("verify='sample' cannot honour quantile, which must see every row")
    if over(rows).sections:
        order = options.order
        if order is not None and not (isinstance(order, str) and order in ORDERS):
            raise ValueError(
                f"order={order if isinstance(order, str) else '[...]'!r} cannot work across the "
                f"chunks of a Dask array; use one of {', '.join(map(repr, ORDERS))}"
            )
        if options.verify != "full":
            raise ValueError("verify='sample' cannot work across the chunks of a Dask array")
    return options


def _is_default(value: Any, default: Any) -> bool:
    return value is default or (type(value) is type(default) and bool(value == default))


def check_method(method: Any, options: Options) -> str:
    """`method`, if it names a method that can honour the options."""
    if refused := options.in_use - _HONOURED[one_of(method, "method", (*_HONOURED,))]:
        able = [name for name, honoured in _HONOURED.items() if refused <= honoured]
        raise ValueError(
            f"method {method!r} cannot honour {', '.join(sorted(refused))}; "
            f"use one of {', '.join(map(repr, able))}"
        )
    if options.quantile is not None and options.damp and method != "auto":
        raise ValueError(
            f"method {method!r} cannot honour both damp and quantile, since a damped sweep fits "
            "every row; use ko_linop.solve with method='auto'"
        )
    return str(method)


def _rng(value: Any, rows: Rows) -> Any:
    if not (isinstance(value, int) and value >= 0):
        try:
            np.random.default_rng(value)
        except (TypeError, ValueError) as error:
            raise type(error)(
                f"rng is {value!r}; expected a non-negative seed or a numpy.random.Generator"
            ) from None
    return value


def _order(value: Any, rows: Rows) -> str | Indices:
    if isinstance(value, str):
        return one_of(value, "order", ORDER_NAMES)
    order, m = as_numbers(value, "order"), rows.shape[0]
    if order.ndim != 1 or not len(order):
        raise ValueError(f"order has shape {order.shape}; expected a name or a list of row indices")
    if order.dtype.kind not in "iu":
        raise TypeError(f"order has dtype {order.dtype}; expected a name or integer row indices")
    outside = order[(order < 0) | (order >= m)]
    if len(outside):
        raise ValueError(f"order has the index {outside[0]} out of range; expected range({m})")
    return order.astype(np.intp)


def _quantile(value: Any, rows: Rows) -> float:
    if isinstance(value, bool) or not 0 < real_number(value, "quantile") <= 1:
        raise ValueError(
            f"quantile is {value}; expected the share of sound rows, above 0 and up to 1"
        )
    return float(value)


def _bounds(value: Any, rows: Rows) -> tuple[Array, Array]:
    """Two real vectors, both of length 1 or both of length n."""
    try:
        lower, upper = (value.lb, value.ub) if hasattr(value, "lb") else value
    except (TypeError, ValueError):
        raise TypeError(f"bounds is {value!r}; expected a pair (lower, upper)") from None
    space = rows.model_space
    lower, upper = np.broadcast_arrays(
        _bound(-np.inf if lower is None else lower, space),
        _bound(np.inf if upper is None else upper, space),
    )
    empty = ~(lower <= upper) | (lower == np.inf) | (upper == -np.inf)
    if empty.any():
        at = empty.argmax()
        raise ValueError(
            f"bounds has lower {lower[at]} and upper {upper[at]} for x[{at}]; "
            "expected lower <= upper, with a finite number between them"
        )
    if space.split:  # x is real, so both bounds on its imaginary parts are zero
        lower, upper = (interleave(np.resize(v, space.size), "bounds") for v in (lower, upper))
    return lower.copy(), upper.copy()


def _bound(value: Any, space: Space) -> Array:
    bound = as_numbers(value, "bounds")
    if bound.dtype.kind == "c":
        raise TypeError(f"bounds has dtype {bound.dtype}; expected real numbers")
    flat = bound.ravel() if bound.size == 1 else as_vector(bound, "bounds", space.size, space.grid)
    return flat.astype(float)


_CHECKS: dict[str, Callable[[Any, Rows], Any]] = {
    "rng": _rng,
    "order": _order,
    "bounds": _bounds,
    "quantile": _quantile,
    "damp": lambda value, rows: non_negative(value, "damp"),
    "relaxation": lambda value, rows: value if callable(value) else check_relaxation(value),
    "max_steps": lambda value, rows: count(value, "max_steps"),
    "callback_every": lambda value, rows: count(value, "callback_every"),
    "show": lambda value, rows: bool(value),
    "depth": lambda value, rows: count(value, "depth", least=0),
    "verify": lambda value, rows: one_of(value, "verify", ("full", "sample")),
}
