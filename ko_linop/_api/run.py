"""The path that every solve takes from checked options to a `Result`."""

import dataclasses
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np

from .._auto.policy import auto, checked_lsqr
from .._methods.base import Method
from .._methods.driver import drive
from .._methods.factored.method import Factored
from .._methods.krylov.kocg import Kocg
from .._methods.options import Options
from .._methods.sweeps.method import VARIANTS, Sweeps
from .._methods.system import System
from .._result import Result
from .._rows.base import Rows
from .._typing import Callback
from .inputs import build_system
from .report import report

METHODS: dict[str, Callable[[System, Options], Method]] = {
    "auto": auto,
    **{name: partial(Sweeps, name) for name in VARIANTS},
    "kocg": lambda system, options: Kocg(system, system.x0),
    "lsqr": lambda system, options: checked_lsqr(system, system.x0),
    "factored": lambda system, options: Factored(system),
}


def check_callback(callback: Any) -> Callback | None:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback is {callback!r}; expected a function of the iterate, or None")
    return callback


def run(
    name: str,
    rows: Rows,
    options: Options,
    arguments: Mapping[str, Any],
    cache: dict[Any, Any] | None = None,
    like_cg: bool = False,
) -> Result:
    """Solve for the b, x0, rtol, atol, maxiter and callback among `arguments`."""
    callback = check_callback(arguments["callback"])
    b, x0, rtol, atol, maxiter = (arguments[key] for key in ("b", "x0", "rtol", "atol", "maxiter"))
    if name == "auto" and options.rng is None and options.in_use:
        options = dataclasses.replace(options, rng=0)
    with rows.session() as live:
        system = build_system(live, b, x0, rtol, atol, maxiter, options)
        if cache is not None:
            system.cache = cache
        if like_cg and system.b_norm == 0 and not system.damp:
            system.x0 = np.zeros_like(system.x0)
        method = METHODS[name](system, options)
        return report(method, drive(method, options, callback))
