"""How the kernels are compiled and cached."""

import os
import zlib
from collections.abc import Callable
from typing import Any, TypeVar, cast

import numba
from numba.extending import overload, register_jitable

F = TypeVar("F", bound=Callable[..., Any])

_OPTIONS = {
    # Enough to vectorise sums. Full fastmath would assume away the NaNs that reveal bad input.
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
    # Kernels never allocate, and counting references to rows would cost more than a short row.
    "_nrt": False,
}


def _sources_stamp() -> str:
    try:
        with os.scandir(os.path.dirname(__file__)) as entries:
            files = [(e.name, e.stat().st_mtime) for e in entries if e.name.endswith(".py")]
    except OSError:  # imported from an archive, which is only ever replaced whole
        files = []
    return f"{zlib.crc32(repr(sorted(files)).encode()):08x}"


_STAMP = _sources_stamp()


def kernel(function: F) -> F:
    """Compile `function` on first use, without the GIL, and cache it on disk if possible."""
    # numba notices edits only to a kernel's own file, and names its cache after the function.
    function.__qualname__ += f"_{_STAMP}"
    try:
        return cast(F, numba.njit(function, cache=True, nogil=True, **_OPTIONS))
    except RuntimeError:  # no cache folder is writable
        return cast(F, numba.njit(function, nogil=True, **_OPTIONS))


def inline(function: F) -> F:
    """Make `function` part of every kernel that calls it."""
    return cast(F, register_jitable(forceinline=True, **_OPTIONS)(function))


def helper(function: F) -> F:
    """Make `function` callable from kernels. For one that is too large to repeat in each."""
    return cast(F, register_jitable(**_OPTIONS)(function))


def by_type(choose: Callable[..., Callable[..., Any]]) -> Callable[..., Any]:
    """Like `inline`, where `choose` gets the argument types and returns the body for them."""

    def compiled_only(*args: Any) -> Any:
        raise TypeError(f"{choose.__name__} can only be called from a kernel")

    overload(compiled_only, jit_options={"forceinline": True, **_OPTIONS}, strict=False)(choose)
    return compiled_only
