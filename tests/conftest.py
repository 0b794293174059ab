import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
# Idle BLAS threads would otherwise spin on the cores that the other test processes need.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # Compiling ahead is quick once the other tests have cached most of the kernels.
    items.sort(key=lambda item: item.name.startswith("test_compiling_ahead"))
    # The libraries and the compiler leave millions of objects, which are slow to search.
    gc.freeze()
    gc.set_threshold(20_000, 20, 100)


@pytest.fixture(scope="session")
def data():
    """The folder of real matrices and measurements; docs/data.md says how to build it."""
    if not os.environ.get("KO_LINOP_DATA"):
        pytest.skip("KO_LINOP_DATA is unset")
    return Path(os.environ["KO_LINOP_DATA"])


@pytest.fixture
def kernels():
    from .helpers import with_kernels  # NumPy must not be imported before the settings above

    with with_kernels():
        yield


@pytest.fixture
def no_factor_in_place():
    from .helpers import no_factor_in_place

    with no_factor_in_place():
        yield


@pytest.fixture
def one_thread():
    """For tests of numerics alone. Threads are slow while the other tests hold the cores."""
    from . import helpers

    with helpers.one_thread():
        yield
