"""The progress bars of ``show=True``."""

import contextlib
import sys
from collections.abc import Callable, Iterator

from .._kernels.jit import on_compile
from .base import Method


@contextlib.contextmanager
def progress_bar(method: Method, show: bool) -> Iterator[Callable[[], None]]:
    """Yield a function that brings the bar up to date."""
    if not show:
        yield lambda: None
        return
    # The text bar also works in notebooks, and needs no widget package.
    from tqdm import tqdm

    def refresh() -> None:
        residual = method.system.restore_residual(method.residual)
        steps = f", {method.steps:,} steps" if method.steps else ""
        bar.set_description_str(method.name, refresh=False)
        bar.set_postfix_str(f"residual {residual:.2e}{steps}", refresh=False)
        bar.update(method.iterations - bar.n)

    with tqdm(desc=method.name, total=method.system.maxiter, miniters=0, file=sys.stderr) as bar:
        yield refresh
        refresh()


@contextlib.contextmanager
def column_bar(columns: int, show: bool) -> Iterator[Callable[[], object]]:
    """Yield a function that counts one more right-hand side as finished."""
    if not show:
        yield lambda: None
        return
    from tqdm import tqdm

    with tqdm(desc="columns", total=columns, file=sys.stderr) as bar:
        yield bar.update


def compile_notice(show: bool) -> contextlib.AbstractContextManager[None]:
    """Say so, once, if the solve has to wait for the compiler."""
    return _noticing() if show else contextlib.nullcontext()


@contextlib.contextmanager
def _noticing() -> Iterator[None]:
    said: list[bool] = []

    def notice() -> None:
        if said:
            return
        said.append(True)
        print(
            "ko_linop: compiling for this kind of problem, which takes a few seconds and is then "
            "cached. `python -m ko_linop` does it ahead of time.",
            file=sys.stderr,
        )

    token = on_compile.set(notice)
    try:
        yield
    finally:
        on_compile.reset(token)
