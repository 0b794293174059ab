"""The progress bar of ``show=True``."""

import contextlib
import sys
from collections.abc import Callable, Iterator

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
