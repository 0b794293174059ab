"""Checks of the keyword options."""

import dataclasses
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from .._checks import count, one_of
from .._methods.options import Options
from .._rows.base import Rows

_DEFAULTS = Options()
_ALL = {field.name for field in dataclasses.fields(Options)}
_COMMON = {"rng", "show", "damp"}
_HONOURED = {
    "auto": _ALL,
    "ko": _ALL,
    "rko": _ALL,
    "kaczmarz": _ALL - {"depth"},
    "rk": _ALL - {"depth"},
    "kocg": _COMMON,
    "lsqr": _COMMON,
}


def check_options(arguments: Mapping[str, Any], rows: Rows) -> Options:
    """The options among a public function's `arguments`, checked."""
    return Options(
        **{
            name: check(arguments[name], rows)
            for name, check in _CHECKS.items()
            if name in arguments and arguments[name] is not getattr(_DEFAULTS, name)
        }
    )


def check_method(method: Any, options: Options) -> str:
    """`method`, if it names a method that can honour the options."""
    if refused := options.in_use - _HONOURED[one_of(method, "method", (*_HONOURED,))]:
        able = [name for name, honoured in _HONOURED.items() if refused <= honoured]
        raise ValueError(
            f"method {method!r} cannot honour {', '.join(sorted(refused))}; "
            f"use one of {', '.join(map(repr, able))}"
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


_CHECKS: dict[str, Callable[[Any, Rows], Any]] = {
    "rng": _rng,
    "max_steps": lambda value, rows: count(value, "max_steps"),
    "callback_every": lambda value, rows: count(value, "callback_every"),
    "show": lambda value, rows: bool(value),
    "depth": lambda value, rows: count(value, "depth", least=0),
    "verify": lambda value, rows: one_of(value, "verify", ("full", "sample")),
}
