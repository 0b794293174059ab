"""What a new process pays before its first answer."""

import os
import subprocess
import sys
import tempfile
import time

TINY = "import ko_linop; ko_linop.{}([[7.0, 8.0], [140.0, 159.0]], [15.0, 299.0])"


def run(code: str, **environment: str) -> None:
    subprocess.run([sys.executable, "-c", code], check=True, env={**os.environ, **environment})


def first_call_ever(code: str) -> float:
    """Seconds for a process that finds no compiled kernels."""
    with tempfile.TemporaryDirectory() as empty:
        start = time.perf_counter()
        run(code, NUMBA_CACHE_DIR=empty)
        return time.perf_counter() - start


class Startup:
    param_names = ("function",)
    params = (["ko", "solve"],)

    def setup(self, function: str) -> None:
        run(TINY.format(function))  # fills the cache

    def timeraw_cached(self, function: str) -> str:
        return TINY.format(function)

    def track_first_call_ever(self, function: str) -> float:
        return first_call_ever(TINY.format(function))

    track_first_call_ever.unit = "seconds"
