"""The path that every solve takes from checked options to a `Result`."""

import dataclasses
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from .._auto.factoring import checked_lsqr
from .._auto.policy import auto
from .._methods.base import Method
from .._methods.driver import drive
from .._methods.factored.method import Factored
from .._methods.krylov.kocg import Kocg
from .._methods.options import Options
from .._methods.sweeps.method import VARIANTS, Sweeps
from .._methods.sweeps.quantile import QuantileSweeps
from .._methods.system import System
from .._result import Result
from .._rows.base import Rows
from .._rows.local import over
from .inputs import Call, build_system
from .report import report


def _sweeps(name: str, system: System, options: Options) -> Method:
    return (Sweeps if options.quantile is None else QuantileSweeps)(name, system, options)


METHODS: dict[str, Callable[[System, Options], Method]] = {
    "auto": auto,
    **{name: partial(_sweeps, name) for name in VARIANTS},
    "kocg": lambda system, options: Kocg(system, system.x0),
    "lsqr": lambda system, options: checked_lsqr(system, system.x0),
    "factored": lambda system, options: Factored(system),
}


def run(
    name: str,
    rows: Rows,
    options: Options,
    call: Call,
    cache: dict[Any, Any],
    like_cg: bool = False,
) -> Result:
    if name == "auto" and options.rng is None and options.in_use:
        options = dataclasses.replace(options, rng=0)
    with over(rows).session() as live:
        system = build_system(live, call, options)
        system.cache = cache
        if like_cg and system.b_norm == 0 and not system.damp:
            system.x0 = np.zeros_like(system.x0)
        method = METHODS[name](system, options)
        return report(method, drive(method, options, call.callback))
